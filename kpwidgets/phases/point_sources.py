"""A star with point-source companions: V = Σ f·exp(−2πi u·x), averaged over each channel.

In the fitting code a set of companions is an array whose last axis is (sep_mas, pa_deg, dmag).
Each function's `white` is the data, as `Whitened`, which gives the n_uv spatial frequencies.

This is the fast path, with analytic derivatives; `scene_phases.py` takes any scene. If the data has
a host, the visibilities here are divided by the host's, so that the host alone still has V = 1.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.base.sky import flux_ratio_of, offsets_mas
from kpwidgets.phases.whitening import Whitened
from kpwidgets.scenes import attenuation
from kpwidgets.scenes.attenuation import cos_and_sin
from kpwidgets.scenes.scene import CompanionsLike as CompanionsLike
from kpwidgets.scenes.scene import ModelLike as ModelLike
from kpwidgets.scenes.stars import Companion as Companion

PARAMETERS = ("sep_mas", "pa_deg", "dmag")
# Fits go no fainter than this flux ratio of 10⁻¹⁰, which stands for no companion at all.
FAINTEST_DMAG = 25.0
_LOG_FLUX_PER_MAG = -0.4 * np.log(10)
_TINY_POWER = 1e-12  # keeps 1/V finite at a null


def as_companions(sources: CompanionsLike) -> tuple[Companion, ...]:
    """Return the companions of a fit, a posterior, one `Companion`, several, or None."""
    given = getattr(sources, "companions", sources)
    if given is None:
        return ()
    listed: tuple = tuple(given) if isinstance(given, Iterable) else (given,)
    if not all(isinstance(source, Companion) for source in listed):
        raise InputError(
            f"Expected a fit or companions such as Companion(sep_mas, pa_deg, dmag); "
            f"got {type(given).__name__}."
        )
    return listed


def as_parameters(sources: CompanionsLike) -> np.ndarray:
    """Return companions as an array of shape (n, 3), whose columns are `PARAMETERS`."""
    rows = [(each.sep_mas, each.pa_deg, each.dmag) for each in as_companions(sources)]
    return np.reshape(rows, (-1, 3))


def fringes(white: Whitened, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the visibility of sources of unit flux, attenuated by smearing and by the window.

    Parameters
    ----------
    white : Whitened
        The data.
    offsets : ndarray, shape (n, 2)
        The sources' positions east and north of the star, in milliarcseconds.

    Returns
    -------
    real, imaginary : ndarray, shape (n_uv, n)
        The two parts of each source's visibility, in the precision of `offsets`.
    """
    angle_rad = (-2 * np.pi * white.uv_per_mas).astype(offsets.dtype) @ offsets.T
    real, imaginary = cos_and_sin(angle_rad)
    if white.is_smeared:
        smearing = attenuation.smearing(white, angle_rad)
        real *= smearing
        imaginary *= smearing
    if white.is_windowed:
        sep_mas = np.hypot(*offsets.T)
        throughput = attenuation.window_throughput(white, sep_mas).astype(offsets.dtype)
        real *= throughput
        imaginary *= throughput
    return real, imaginary


def _inverse(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Return 1/V, which stays finite where V is 0."""
    return (real - 1j * imaginary) / (real**2 + imaginary**2 + _TINY_POWER)


def _times(
    real: np.ndarray, imaginary: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the two parts of a visibility times a complex column, in the same precision."""
    factor_real = factor.real.astype(real.dtype)
    factor_imaginary = factor.imag.astype(real.dtype)
    return (
        real * factor_real - imaginary * factor_imaginary,
        imaginary * factor_real + real * factor_imaginary,
    )


def _host_light_and_flux(white: Whitened) -> tuple[np.ndarray, np.ndarray]:
    """Return the host's correlated and total flux, each (n_uv, 1). A point has 1 for both."""
    if white.host is None:
        return np.ones((white.n_uv, 1)), np.ones((white.n_uv, 1))
    return white.host.light, white.host.flux


def _over_host(
    white: Whitened, real: np.ndarray, imaginary: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Divide the fringes of some sources by the host's correlated flux."""
    if white.host is None:
        return real, imaginary
    return _times(real, imaginary, _inverse(white.host.light.real, white.host.light.imag))


def visibility(white: Whitened, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the real and imaginary visibility, over the host's, of models (n_models, n, 3)."""
    real = np.ones((white.n_uv, len(parameters)))
    imaginary = np.zeros_like(real)
    # Each pass adds one source to every model.
    for sep_mas, pa_deg, dmag in parameters.transpose(1, 2, 0):
        fringe = fringes(white, offsets_mas(sep_mas, pa_deg))
        fringe_real, fringe_imaginary = _over_host(white, *fringe)
        flux_ratio = flux_ratio_of(dmag)
        real += flux_ratio * fringe_real
        imaginary += flux_ratio * fringe_imaginary
    return real, imaginary


def _phases(
    white: Whitened, real: np.ndarray, imaginary: np.ndarray, added_flux: np.ndarray | float
) -> np.ndarray:
    """Return the Fourier phases of a `visibility`, whose sources add so much flux to the host's."""
    if not white.has_amplitudes:
        return np.arctan2(imaginary, real)
    first = white.n_phases
    light, flux = (column[first:] for column in _host_light_and_flux(white))
    host_power = (np.abs(light) ** 2 + _TINY_POWER).astype(real.dtype)
    flux = flux.astype(real.dtype)
    gain = (real[first:] ** 2 + imaginary[first:] ** 2) / (flux + added_flux) ** 2 - 1 / flux**2
    phases_rad = np.empty_like(real)
    phases_rad[:first] = np.arctan2(imaginary[:first], real[:first])
    phases_rad[first:] = host_power * gain
    return phases_rad


def model_phases(white: Whitened, parameters: np.ndarray) -> np.ndarray:
    """Return the exact Fourier phases of many models at once.

    Parameters
    ----------
    white : Whitened
        The data.
    parameters : ndarray, shape (n_models, n_sources, 3)
        The companions of each model.

    Returns
    -------
    ndarray, shape (n_uv, n_models)
        The phases in radians.
    """
    # For one faint source this is its flux ratio times `core.companion_phase`, as
    # tests/core/test_phases_and_core.py checks. It also holds for several, and for bright ones.
    real, imaginary = visibility(white, parameters)
    added_flux = flux_ratio_of(parameters[..., 2]).sum(axis=1) if white.has_amplitudes else 0.0
    return _phases(white, real, imaginary, added_flux)


def phases_and_slopes(white: Whitened, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `model_phases` with their derivatives, for least squares.

    Parameters
    ----------
    white : Whitened
        The data.
    parameters : ndarray, shape (n_models, n_sources, 3)
        The companions of each model.

    Returns
    -------
    phases_rad : ndarray, shape (n_uv, n_models)
        The Fourier phases.
    slopes : ndarray, shape (n_uv, n_models, n_sources, 3)
        Their derivatives, in radians per milliarcsecond, per degree and per magnitude.
    """
    shape = (white.n_uv, *parameters.shape[:2])
    sep_mas, pa_deg, dmag = parameters.reshape(-1, 3).T

    # The phase of each source's fringe, and how it changes as the source moves.
    gradient_rad_per_mas = -2 * np.pi * white.uv_per_mas
    angle_per_mas = gradient_rad_per_mas @ offsets_mas(1.0, pa_deg).T
    angle_per_deg = gradient_rad_per_mas @ offsets_mas(np.radians(sep_mas), pa_deg + 90).T
    angle_rad = angle_per_mas * sep_mas

    # Each source's visibility, and its derivative with respect to that phase.
    flux_ratio = flux_ratio_of(dmag)
    cosine, sine = cos_and_sin(angle_rad)
    source = np.empty(angle_rad.shape, dtype=complex)
    source.real = flux_ratio * cosine
    source.imag = flux_ratio * sine
    if white.is_windowed:
        source *= attenuation.window_throughput(white, sep_mas)
    if white.host is not None:
        source *= _inverse(white.host.light.real, white.host.light.imag)
    source_per_angle = 1j * source
    if white.is_smeared:
        smearing, smearing_per_angle = attenuation.smearing_and_slope(white, angle_rad)
        source_per_angle = source_per_angle * smearing + source * smearing_per_angle
        source *= smearing

    # A change dV in the total visibility V changes its phase by Im(dV / V). The tiny term keeps
    # that finite where the sources cancel.
    total = 1 + source.reshape(shape).sum(axis=2)
    inverse = (total.conj() / (total.real**2 + total.imag**2 + 1e-30))[..., None]
    log_per_angle = source_per_angle.reshape(shape) * inverse
    log_per_log_flux = source.reshape(shape) * inverse
    phase_per_angle = log_per_angle.imag
    phase_per_log_flux = log_per_log_flux.imag

    flux_ratio = flux_ratio.reshape(shape[1:])
    added_flux = flux_ratio.sum(axis=1)
    phases_rad = _phases(white, total.real, total.imag, added_flux)
    dilution: np.ndarray | float = 0.0
    if white.has_amplitudes:
        # It changes V² by 2·V²·Re(dV / V). More flux also dilutes the whole scene's fringes.
        first = white.n_phases
        light, flux = (column[first:] for column in _host_light_and_flux(white))
        twice_squared = 2 * (phases_rad[first:] + np.abs(light / flux) ** 2)[..., None]
        phase_per_angle[first:] = twice_squared * log_per_angle[first:].real
        phase_per_log_flux[first:] = twice_squared * log_per_log_flux[first:].real
        dilution = twice_squared * flux_ratio / (flux + added_flux)[..., None]

    slopes = np.empty((*shape, 3))
    slopes[..., 0] = phase_per_angle * angle_per_mas.reshape(shape)
    slopes[..., 1] = phase_per_angle * angle_per_deg.reshape(shape)
    slopes[..., 2] = phase_per_log_flux * _LOG_FLUX_PER_MAG
    slopes[white.n_phases :, ..., 2] -= dilution * _LOG_FLUX_PER_MAG
    if white.is_windowed:  # a source also loses light to the window as it moves outwards
        loss_per_mas = attenuation.window_loss_per_mas(white, sep_mas)
        slopes[..., 0] -= phase_per_log_flux * loss_per_mas.reshape(-1, *shape[1:])
    return phases_rad, slopes


class Background:
    """The host and any known companions, to which one more source is to be added.

    Parameters
    ----------
    white : Whitened
        The data.
    known : ndarray, shape (n_known, 3), optional
        The known companions. By default there are none.

    Attributes
    ----------
    real, imaginary : ndarray, shape (n_uv, 1)
        Its visibility, over the host's.
    residuals : ndarray, shape (n_data,)
        The whitened data minus the background.
    chi2 : float
        The sum of their squares.
    is_odd : bool
        Whether a source on the far side of the star has exactly the opposite signal.
    """

    def __init__(self, white: Whitened, known: np.ndarray | None = None) -> None:
        self.white = white
        self.known = np.empty((0, 3)) if known is None else known
        self.real, self.imaginary = visibility(white, self.known[None])
        self._known_flux = float(flux_ratio_of(self.known[:, 2]).sum())
        phases_rad = _phases(white, self.real, self.imaginary, self._known_flux)
        self.residuals = white.residuals(phases_rad)[:, 0]
        self.chi2 = float(self.residuals @ self.residuals)
        self._is_point = not len(self.known) and white.host is None and not white.has_amplitudes
        is_symmetric = white.host is None or not white.host.light.imag.any()
        self.is_odd = not len(self.known) and is_symmetric and not white.has_amplitudes

    @cached_property
    def linear_response(self) -> tuple[np.ndarray, np.ndarray]:
        """The a and b, each (n_uv, 1), for which a faint source's Φ_m is Im(a·fringe) + b."""
        light, flux = _host_light_and_flux(self.white)
        light = light * (self.real + 1j * self.imaginary)
        factor = _inverse(light.real, light.imag)
        constant = np.zeros(factor.shape)
        # For V² = |light / flux|², and with Re(z) = Im(i·z).
        first = self.white.n_phases
        flux = flux[first:] + self._known_flux
        factor[first:] = 2j * light[first:].conj() / flux**2
        constant[first:] = -2 * np.abs(light[first:]) ** 2 / flux**3
        return factor, constant

    def phase_per_flux(self, offsets: np.ndarray) -> np.ndarray:
        """Return the paper's Φ_m: the Fourier phase of a faint source over its flux ratio.

        Parameters
        ----------
        offsets : ndarray, shape (n, 2)
            The trial positions east and north of the star, in milliarcseconds.

        Returns
        -------
        ndarray, shape (n_uv, n)
            Φ_m in radians, in the precision of `offsets`.
        """
        # This is `core.companion_phase`, with smearing, the window and the background.
        # tests/core/test_phases_and_core.py compares the two.
        real, imaginary = fringes(self.white, offsets)
        if self._is_point:
            return imaginary
        factor, constant = self.linear_response
        imaginary *= factor.real.astype(offsets.dtype)
        real *= factor.imag.astype(offsets.dtype)
        imaginary += real
        first = self.white.n_phases
        imaginary[first:] += constant[first:].astype(offsets.dtype)
        return imaginary

    def signals(self, offsets: np.ndarray) -> np.ndarray:
        """Return `phase_per_flux` as whitened observables, (n_data, n): the paper's θ_m,k / σ_k."""
        return self.white.project(self.phase_per_flux(offsets))

    def phases_with(
        self, fringe: tuple[np.ndarray, np.ndarray], flux_ratio: np.ndarray | float
    ) -> np.ndarray:
        """Return the exact Fourier phases of the background with one more source.

        Parameters
        ----------
        fringe : (ndarray, ndarray), each of shape (n_uv, n)
            The `fringes` of n trial positions.
        flux_ratio : float or ndarray, shape (n,)
            The flux ratio of the source at each position.

        Returns
        -------
        ndarray, shape (n_uv, n)
            The phases in radians.
        """
        real, imaginary = _over_host(self.white, *fringe)
        return _phases(
            self.white,
            self.real.astype(real.dtype) + flux_ratio * real,
            self.imaginary.astype(real.dtype) + flux_ratio * imaginary,
            self._known_flux + flux_ratio,
        )
