"""The causes of closure-phase error, one function for each (Ireland 2013, section 2).

Every error is the standard deviation of one closure phase. Divide by √3 to compare it with an
orthonormal kernel phase. A formula used outside its range of validity warns, and still answers.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import (
    InputError,
    check_array,
    check_count,
    check_number,
    check_positive,
    warn,
)
from kpwidgets.base.sky import RAD_PER_MAS

__all__ = [
    "bispectrum",
    "dispersion_angle_mas",
    "dispersion_phase_rad",
    "drift_error_rad",
    "flat_field_error_rad",
    "long_exposure_error_rad",
    "photon_error_rad",
    "short_exposure_error_rad",
    "spatial_error_rad",
    "third_order_bispectrum",
    "third_order_error_rad",
]

# Where each formula stops holding. `docs/error-budget.md` compares them with simulations.
_LARGEST_PISTON_RAD = 0.7
_LARGEST_HOLE_RMS_RAD = 0.35  # a smooth phase has few modes, so higher orders enter sooner
_FEWEST_PISTONS = 30
_LARGEST_NOISE_RAD = 0.5
_LARGEST_AIRMASS = 3.0


def _triangle(name: str, values: ArrayLike) -> np.ndarray:
    """Check that an argument holds a row for each of three apertures."""
    try:
        shape = np.shape(values)
    except ValueError:
        shape = ()
    if len(shape) < 2 or shape[-2] != 3 or not shape[-1]:
        raise InputError(
            f"{name} must have shape (..., 3, n): apertures A, B and C, each at the same n "
            f"positions or times; got shape {shape}."
        )
    return check_array(name, values, (None,) * len(shape))


def bispectrum(phases_rad: ArrayLike, amplitudes: ArrayLike | None = None) -> np.ndarray:
    """Return the exact bispectrum V₁V₂V₃ of a triangle (section 2.1).

    Its angle is the closure phase. V₁ is the mean of exp(i·(φ_B − φ_A)), and V₂ and V₃ are the same
    for B→C and C→A.

    Parameters
    ----------
    phases_rad : array, shape (..., 3, n)
        The phase in apertures A, B and C at n matching positions or times.
    amplitudes : array, shape (..., 3, n), optional
        The amplitude there, 1 by default. Zeros give the apertures different shapes.

    Returns
    -------
    ndarray of complex, shape (...)
        b_ABC.

    Examples
    --------
    Pistons cancel exactly, however large.

    >>> bool(np.isclose(bispectrum([[1.0], [2.0], [-3.0]]), 1))
    True
    """
    field = np.exp(1j * _triangle("phases_rad", phases_rad))
    if amplitudes is not None:
        amplitude = _triangle("amplitudes", amplitudes)
        try:
            field = field * amplitude
        except ValueError:
            raise InputError(
                f"amplitudes must match the phases' shape, {field.shape}; got {amplitude.shape}."
            ) from None
    visibilities = np.mean(np.roll(field, -1, axis=-2) * field.conj(), axis=-1)
    return visibilities.prod(axis=-1)


def third_order_bispectrum(phases_rad: ArrayLike) -> np.ndarray:
    """Return the bispectrum to third order in phase (section 2.1 and Appendix A).

        b ≈ 1 − ½·Σ ⟨(φ′_B − φ′_A)²⟩ − (i/6)·Σ ⟨(φ′_B − φ′_A)³⟩,

    summed over the three baselines, where φ′ is the phase without its piston. So the imaginary
    part, which is the closure phase, starts at third order.

    Parameters
    ----------
    phases_rad : array, shape (..., 3, n)
        As for `bispectrum`.

    Returns
    -------
    ndarray of complex, shape (...)
        b_ABC.

    Examples
    --------
    >>> phases_rad = [[0.6, 0.0, 0.0], [0.0, 0.0, 0.3], [0.0, 0.0, 0.0]]
    >>> complex(third_order_bispectrum(phases_rad).round(3))
    (0.88+0.001j)
    """
    phases = _triangle("phases_rad", phases_rad)
    corrected = phases - phases.mean(axis=-1, keepdims=True)
    differences = np.roll(corrected, -1, axis=-2) - corrected
    squares = differences**2
    if np.sqrt(squares.mean() / 2) > _LARGEST_PISTON_RAD:
        warn(
            f"The third-order bispectrum fails for phases that vary by over "
            f"{_LARGEST_PISTON_RAD} rad rms within an aperture. Use the exact one."
        )
    second = squares.mean(axis=-1).sum(axis=-1)
    third = (squares * differences).mean(axis=-1).sum(axis=-1)
    return 1 - second / 2 - 1j * third / 6


def _without_piston(covariance_rad2: np.ndarray) -> np.ndarray:
    """Return C′, the covariance of φ′ = φ − ⟨φ⟩."""
    centred = covariance_rad2 - covariance_rad2.mean(axis=0)
    return centred - centred.mean(axis=1, keepdims=True)


def third_order_error_rad(covariance_rad2: ArrayLike) -> float:
    """Return √(3⟨C′³⟩), the error that any Gaussian phase gives: Appendix B made general.

    The three apertures are independent. C′ is the covariance with the piston removed, and it is
    cubed element by element. White noise gives `long_exposure_error_rad`, and a Kolmogorov
    covariance `short_exposure_error_rad` in time and `spatial_error_rad` in space.

    Parameters
    ----------
    covariance_rad2 : array, shape (n, n)
        Of the phase in one aperture, between n positions or times. Minus half a structure
        function serves as well.

    Returns
    -------
    float
        The closure phase's standard deviation, in radians.

    Examples
    --------
    >>> round(third_order_error_rad(0.3**2 * np.eye(1000)), 4)
    0.0015
    """
    covariance = check_array("covariance_rad2", covariance_rad2, (None, None))
    if not covariance.size or covariance.shape[0] != covariance.shape[1]:
        raise InputError(f"covariance_rad2 must be square; got shape {covariance.shape}.")
    corrected = _without_piston(covariance)
    variance_rad2 = np.diag(corrected).mean()
    if variance_rad2 < -1e-12 * np.abs(covariance).max():
        raise InputError(
            "covariance_rad2 has negative variances. For a structure function D, give −D/2."
        )
    _check_third_order("The phase in an aperture", abs(variance_rad2) ** 0.5, _LARGEST_HOLE_RMS_RAD)
    return float(np.sqrt(abs(3 * np.mean(corrected**3))))


def _check_third_order(what: str, rms_rad: float, largest_rad: float) -> None:
    """Warn of a phase too large for an expansion to third order."""
    if rms_rad > largest_rad:
        warn(
            f"{what} is {rms_rad:.2g} rad rms. The third-order formula holds up to "
            f"{largest_rad} rad; beyond that it is only a guide."
        )


def long_exposure_error_rad(piston_rad: float, cutoff_hz: float, exposure_s: float) -> float:
    """Return σφ³·√(3/(f_c·T)), the error from piston noise behind adaptive optics (section 2.2).

    Parameters
    ----------
    piston_rad : float
        σφ, the rms piston of each aperture. The formula holds up to 0.7 rad.
    cutoff_hz : float
        f_c, the rate at which the pistons take new, independent values.
    exposure_s : float
        T. The formula needs f_c·T ≫ 1, and is 5% too high at 30.

    Returns
    -------
    float
        The closure phase's standard deviation, in radians.

    Examples
    --------
    The good seeing of section 2.8 gives 0.085°.

    >>> round(long_exposure_error_rad(0.3, cutoff_hz=10, exposure_s=100), 4)
    0.0015
    """
    piston_rad = check_number("piston_rad", piston_rad, 0, 1e6)
    n_pistons = check_positive("cutoff_hz", cutoff_hz) * check_positive("exposure_s", exposure_s)
    _check_third_order("The piston noise", piston_rad, _LARGEST_PISTON_RAD)
    if n_pistons < _FEWEST_PISTONS and piston_rad:
        warn(
            f"An exposure holds only {n_pistons:.3g} independent pistons. The long-exposure "
            f"formula needs {_FEWEST_PISTONS} or more, and overstates the error here."
        )
    return float(piston_rad**3 * np.sqrt(3 / n_pistons))


def short_exposure_error_rad(exposure_s: float, t0_s: float, coefficient: float = 0.0188) -> float:
    """Return 0.0188·(Δt/t₀)^(5/2), the error of one short exposure in open air (section 2.2).

    Parameters
    ----------
    exposure_s : float
        Δt. The formula holds up to t₀/2. At t₀, the paper's limit, the error is twice as large.
    t0_s : float
        The coherence time: each aperture's piston has the structure function (t/t₀)^(5/3).
    coefficient : float
        The default is what `third_order_error_rad` gives for that function. The paper has 0.0177.

    Returns
    -------
    float
        The closure phase's standard deviation, in radians.

    Examples
    --------
    >>> round(short_exposure_error_rad(0.02, t0_s=0.05), 4)
    0.0019
    """
    ratio = check_positive("exposure_s", exposure_s) / check_positive("t0_s", t0_s)
    if ratio > 0.5:
        warn(
            f"The exposure is {ratio:.3g} coherence times. The short-exposure formula holds up "
            "to half of one, and understates the error here."
        )
    return float(check_positive("coefficient", coefficient) * ratio**2.5)


@cache
def _kolmogorov_coefficient() -> float:
    """Return √(3⟨C′³⟩) for Kolmogorov phase of 1 rad rms within a round hole."""
    rank = np.arange(200)
    # A sunflower's spiral, which steps by the golden angle, covers the hole evenly.
    spiral = np.sqrt(rank + 0.5) * np.exp(1j * rank * np.pi * (3 - np.sqrt(5)))
    structure_function = np.abs(spiral[:, None] - spiral) ** (5 / 3)
    corrected = _without_piston(-structure_function)
    return float(np.sqrt(3 * np.mean(corrected**3) / np.diag(corrected).mean() ** 3))


def spatial_error_rad(hole_rms_rad: float) -> float:
    """Return the closure phase of a frozen Kolmogorov aberration: the cube law (section 2.3).

    Parameters
    ----------
    hole_rms_rad : float
        The rms phase within one round hole, without its piston: √(1.03·(d/r₀)^(5/3)) for a
        diameter d. The holes are taken as independent. The formula holds up to 0.35 rad.

    Returns
    -------
    float
        The closure phase's standard deviation, in radians.

    Examples
    --------
    >>> round(spatial_error_rad(0.2) / spatial_error_rad(0.1))
    8
    """
    hole_rms_rad = check_number("hole_rms_rad", hole_rms_rad, 0, 1e6)
    _check_third_order("The aberration within a hole", hole_rms_rad, _LARGEST_HOLE_RMS_RAD)
    return _kolmogorov_coefficient() * hole_rms_rad**3


def drift_error_rad(static_rms_rad: float, drift_rms_rad: float) -> float:
    """Return what a drift adds to the closure phase of a static aberration (sections 2.3, 2.8).

    A calibrator removes the static closure phase and leaves √(3⟨(Cs+Cd)³ − Cs³⟩). For a small
    drift that is first order in the drift and second order in the static aberration.

    Parameters
    ----------
    static_rms_rad, drift_rms_rad : float
        Kolmogorov aberrations within a hole, as for `spatial_error_rad`.

    Returns
    -------
    float
        The closure phase's standard deviation, in radians.

    Examples
    --------
    >>> drift_error_rad(0.2, 0.02) > 100 * drift_error_rad(0.0, 0.02)
    True
    """
    static_rad2 = check_number("static_rms_rad", static_rms_rad, 0, 1e6) ** 2
    drift_rad2 = check_number("drift_rms_rad", drift_rms_rad, 0, 1e6) ** 2
    total_rad2 = static_rad2 + drift_rad2
    _check_third_order("The aberration within a hole", total_rad2**0.5, _LARGEST_HOLE_RMS_RAD)
    # This is total³ − static³, written so that rounding cannot swallow a small drift.
    added = 3 * static_rad2 * drift_rad2 * total_rad2 + drift_rad2**3
    return _kolmogorov_coefficient() * added**0.5


def flat_field_error_rad(
    flat_error: float, visibility: float = 1.0, coefficient: float = 0.3
) -> float:
    """Return 0.3·σF/V, the paper's bound on the error from a flat field (section 2.4).

    Parameters
    ----------
    flat_error : float
        σF, the rms error of each pixel's gain.
    visibility : float
        V, against a perfect interferogram of a point source.
    coefficient : float
        It depends on the mask, the filter and the pixel scale. `error_budget` computes it.

    Returns
    -------
    float
        The closure phase's standard deviation, in radians.

    Examples
    --------
    >>> round(flat_field_error_rad(1e-3, visibility=0.3), 4)
    0.001
    """
    error_rad = (
        check_positive("coefficient", coefficient)
        * check_number("flat_error", flat_error, 0)
        / check_number("visibility", visibility, 0, 1, above=True)
    )
    _check_small("flat-field", error_rad)
    return error_rad


def dispersion_angle_mas(delta_n: float, zenith_deg: float) -> float:
    """Return Δα = Δn·tan z, how far the air spreads an image across a filter (section 2.6).

    Parameters
    ----------
    delta_n : float
        The refractive index of air at the filter's blue edge, less that at its red edge.
    zenith_deg : float
        z. The formula holds up to an airmass of 3.

    Returns
    -------
    float
        Δα, in milliarcseconds.

    Examples
    --------
    >>> round(dispersion_angle_mas(1.5e-7, zenith_deg=45))
    31
    """
    zenith_rad = np.radians(check_number("zenith_deg", zenith_deg, 0, 89.9))
    if np.cos(zenith_rad) * _LARGEST_AIRMASS < 1 - 1e-9:
        warn(
            f"The airmass is {1 / np.cos(zenith_rad):.3g}. The dispersion formula holds up to "
            f"{_LARGEST_AIRMASS:g}."
        )
    return float(check_number("delta_n", delta_n, 0, 1) * np.tan(zenith_rad) / RAD_PER_MAS)


def dispersion_phase_rad(
    flux_change: float,
    band_fraction: float,
    angle_mas: float,
    baseline_m: float,
    wavelength_um: float,
) -> float:
    """Return Δφ = 2π·ΔF·f·Δα·B/λ, the Fourier phase of a change of spectrum (section 2.6).

    The change looks like a companion of flux ratio ΔF·f at the separation Δα. So the phase
    saturates near that ratio, and the formula warns once it exceeds it. It is an upper estimate
    below that too, as the extra light lies only Δα/2 from the middle of the image.

    Parameters
    ----------
    flux_change, band_fraction : float
        ΔF and f: the target's spectrum differs from the calibrator's by ΔF over the fraction f
        of the band.
    angle_mas : float
        Δα, from `dispersion_angle_mas`.
    baseline_m, wavelength_um : float
        The longest baseline and the mean wavelength.

    Returns
    -------
    float
        Δφ, in radians.

    Examples
    --------
    >>> round(dispersion_phase_rad(0.1, 0.1, angle_mas=5, baseline_m=8, wavelength_um=1.6), 4)
    0.0076
    """
    flux_ratio = check_number("flux_change", flux_change, 0)
    flux_ratio *= check_number("band_fraction", band_fraction, 0, 1)
    angle_rad = check_number("angle_mas", angle_mas, 0) * RAD_PER_MAS
    wavelength_m = check_positive("wavelength_um", wavelength_um) * 1e-6
    fringe_rad = 2 * np.pi * angle_rad * check_positive("baseline_m", baseline_m) / wavelength_m
    if fringe_rad > 1 and flux_ratio:
        warn(
            f"The dispersion is {fringe_rad / (2 * np.pi):.2g} λ/B, too much for the linear "
            f"formula. The phase saturates near the flux ratio, {flux_ratio:.2g} rad."
        )
    return float(flux_ratio * fringe_rad)


def photon_error_rad(
    n_holes: int,
    n_photons: float,
    visibility: float = 1.0,
    n_background: float = 0.0,
    n_pixels: float = 0.0,
    read_noise: float = 0.0,
) -> float:
    """Return N_h/(N_p·V)·√(1.5·(N_p + N_b + n_p·σ_ro²)), the detector's noise (section 2.7).

    Parameters
    ----------
    n_holes : int
        N_h.
    n_photons : float
        N_p, the photons from the star in the interferogram.
    visibility : float
        V, against a perfect interferogram of a point source.
    n_background : float
        N_b, the photons from the background there.
    n_pixels : float
        How many pixels are read, over all frames.
    read_noise : float
        In photons rms, for each pixel.

    Returns
    -------
    float
        The closure phase's standard deviation, in radians.

    Examples
    --------
    A million photons through nine holes give 0.63°.

    >>> round(photon_error_rad(9, 1e6), 3)
    0.011
    """
    n_holes = check_count("n_holes", n_holes, 3, 1_000_000)
    n_photons = check_positive("n_photons", n_photons)
    visibility = check_number("visibility", visibility, 0, 1, above=True)
    read = check_number("n_pixels", n_pixels, 0) * check_number("read_noise", read_noise, 0) ** 2
    variance = n_photons + check_number("n_background", n_background, 0) + read
    error_rad = float(n_holes / (n_photons * visibility) * np.sqrt(1.5 * variance))
    _check_small("photon-noise", error_rad)
    return error_rad


def _check_small(cause: str, error_rad: float) -> None:
    """Warn of an error too large for a linear formula."""
    if error_rad > _LARGEST_NOISE_RAD:
        warn(
            f"The {cause} formula gives {np.degrees(error_rad):.3g}°. It assumes fringes well "
            f"above the noise, and holds up to {np.degrees(_LARGEST_NOISE_RAD):.0f}°."
        )
