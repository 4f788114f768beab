"""The covariance that each cause of error gives a pupil's Fourier phases (section 2).

These are the formulas of `theory`, taken baseline by baseline for one image set.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import InputError, check_array, warn
from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.core import phase_errors as theory
from kpwidgets.prediction.fringe_response import (
    MaskResponse,
    band_offsets,
    disc_overlap,
    hole_phase,
    shot_noise,
)
from kpwidgets.prediction.observation import Observation, fill_defaults
from kpwidgets.prediction.refraction import refraction_mas, refractivity
from kpwidgets.pupils import fourier
from kpwidgets.pupils.fourier import interferogram
from kpwidgets.pupils.pupil import Pupil, as_pupil
from kpwidgets.pupils.shapes import rotate, square_grid

KINDS = {
    "photon noise": "random",
    "read and background": "random",
    "fast piston": "random",
    "static aberration": "static",
    "dispersion": "static",
    "drifting aberration": "calibration",
    "flat field": "calibration",
    "spectral difference": "calibration",
}
_FAINTEST_VISIBILITY = 1e-6
_ENVELOPE_POWER = np.pi / 4 - 4 / (3 * np.pi)  # ∫ disc_overlap² over the plane


class Conditions:
    """An observation through a pupil, reduced to the few numbers that the errors depend on."""

    def __init__(self, pupil: Pupil, observation: Observation | None) -> None:
        self.pupil = pupil
        seen, self.band, self.pixel_scale_mas, self.frame_pixels = fill_defaults(pupil, observation)
        self.observation = seen
        self.relative_bandwidth = self.band.bandwidth_um / self.band.wavelength_um
        self.n_photons = seen.photons_per_m2 * pupil.area_m2 * seen.n_frames
        background = seen.background_per_pixel * seen.photon_noise
        self.pixel_variance = (background + seen.read_noise**2) * seen.n_frames
        self.cycles_per_m = float(
            fourier.cycles_per_pixel(1, self.band.wavelength_um, self.pixel_scale_mas)
        )
        self.n_pistons = max(seen.cutoff_hz * seen.exposure_s, 1) * seen.n_frames
        self.scales_m = seen.outer_scale_m, min(0.2, seen.outer_scale_m / 5)
        area_m2 = pupil.area_m2 / max(pupil.n_holes, 1)
        self.aperture_m = float(np.sqrt(4 / np.pi * area_m2))
        self.phase = hole_phase(self.aperture_m, *self.scales_m)

        static, drift = seen.static_rad**2, seen.drift_rad**2
        self.static_cube = static**3
        self.drift_cube = 3 * static * drift * (static + drift) + drift**3
        self.aperture_rms_rad = np.sqrt((static + drift) * self.phase.variance)
        # What phase errors leave of every fringe: the Strehl ratio.
        blur_rad2 = seen.piston_rad**2 + self.aperture_rms_rad**2
        self.coherence = max(float(np.exp(-blur_rad2)), _FAINTEST_VISIBILITY)

    def temporal_variance_rad2(self) -> float:
        """Return a baseline's share, a third, of the closure phase's variance (section 2.2)."""
        seen = self.observation
        error_rad = theory.long_exposure_error_rad(seen.piston_rad, seen.cutoff_hz, seen.exposure_s)
        return error_rad**2 / 3 / seen.n_frames

    @property
    def frame_envelopes(self) -> float:
        """The side of the frame in units of λ/d, for an aperture of diameter d."""
        return self.frame_pixels * self.cycles_per_m * self.aperture_m

    def visibility(self, lengths_m: np.ndarray, *, in_frame: bool) -> np.ndarray:
        """Return what the bandwidth leaves of lone fringes, on baselines of these lengths.

        The frame loses the far rings, where the fringes are washed out. Against the light that
        is `in_frame` they are a little stronger: the cusp of `disc_overlap` is rounded off.
        """
        shifts = lengths_m[..., None] * band_offsets(self.relative_bandwidth, 15) / self.aperture_m
        # Beyond a radius of ρ·λ/d lies 2/(π²ρ) of the light, and the cusp's slope is 4/π.
        rounding = min(1 / (2 * np.sqrt(np.pi) * self.frame_envelopes), 0.5) * in_frame
        fading = disc_overlap(np.hypot(shifts, rounding)).mean(axis=-1)
        return fading / disc_overlap(np.asarray(rounding))


def _detector_terms(
    given: Conditions, shot: np.ndarray, white: np.ndarray, flat: np.ndarray
) -> dict[str, np.ndarray]:
    """Scale the covariances of one photon, of unit noise in each pixel and of a unit flat error."""
    seen, n_photons = given.observation, given.n_photons
    return {
        "photon noise": shot * (seen.photon_noise / n_photons),
        "read and background": white * (given.pixel_variance / n_photons**2),
        "flat field": flat * seen.flat_error**2,
    }


def _mask_noise(
    given: Conditions, response: MaskResponse, coherence: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the detector's terms for a mask, from its geometry (sections 2.4 and 2.7)."""
    pupil = given.pupil
    lengths_m = np.hypot(*pupil.baselines_m.T)
    gain = given.visibility(lengths_m, in_frame=True) / given.visibility(lengths_m, in_frame=False)
    inverse = 1 / (response.amplitude * gain * coherence)
    per_fringe = np.outer(inverse, inverse) / 2

    fringed, power_m2 = shot_noise(pupil, given.relative_bandwidth)
    envelope = _envelope_correlation(given)
    shot = (envelope + given.coherence * (fringed - envelope)) * per_fringe
    envelope_m2 = _ENVELOPE_POWER * given.aperture_m**2
    power_m2 = envelope_m2 + given.coherence**2 * max(power_m2 - envelope_m2, 0)
    # Baselines that overlap see much the same noise in the pixels.
    white = envelope * per_fringe * given.frame_pixels**2
    return _detector_terms(given, shot, white, shot * (power_m2 * given.cycles_per_m**2))


def _mask_phases(given: Conditions, response: MaskResponse) -> dict[str, np.ndarray]:
    """Return the third-order errors of sections 2.2 and 2.3, and what leaks at first order."""
    seen, mixed = given.observation, response.mixing @ response.mixing.T
    screen = response.screen_covariance(*given.scales_m)
    cubic = mixed * given.phase.cube
    leak = response.pistons @ response.pistons.T * (seen.piston_rad**2 / given.n_pistons)
    return {
        "fast piston": mixed * given.temporal_variance_rad2() + leak,
        "static aberration": cubic * given.static_cube + screen * seen.static_rad**2,
        "drifting aberration": cubic * given.drift_cube + screen * seen.drift_rad**2,
    }


def _envelope_correlation(given: Conditions) -> np.ndarray:
    """Return what `shot_noise` would give if the fringes were washed out."""
    uv = given.pupil.baselines_m @ [1, 1j] / given.aperture_m
    correlation = np.zeros((len(uv),) * 2)
    for sign in (1, -1):
        apart = np.abs(uv[:, None] - sign * uv)
        correlation[apart < 1] += sign * disc_overlap(apart[apart < 1])
    return correlation


def _pixel_covariances(
    given: Conditions, image: np.ndarray, variances: list[np.ndarray]
) -> list[np.ndarray]:
    """Return `fourier.phase_covariance` for each map of the pixels' variance."""
    pupil = given.pupil
    frequencies = pupil.baselines_m * given.cycles_per_m
    if pupil.n_holes or not (pupil.telescope and pupil.pitch_m):
        return [fourier.phase_covariance(image, variance, frequencies) for variance in variances]
    # On one grid, the sums and differences of baselines are few: transform at those alone.
    angle_deg = pupil.telescope.angle_deg
    steps = np.rint(rotate(pupil.baselines_m, -angle_deg) / pupil.pitch_m).astype(int)
    reach = 2 * int(np.abs(steps).max())
    lattice = rotate(square_grid(np.arange(-reach, reach + 1)), angle_deg)
    lattice *= pupil.pitch_m * given.cycles_per_m
    place, origin = steps @ [1, 2 * reach + 1], len(lattice) // 2
    centre = (given.frame_pixels // 2,) * 2
    inverse = 1 / fourier.transform(image[None], frequencies, centre)[0]
    return [
        np.real(
            table[origin + place[:, None] - place] * np.outer(inverse, inverse.conj())
            - table[origin + place[:, None] + place] * np.outer(inverse, inverse)
        )
        for table in fourier.transform(np.array(variances) / 2, lattice, centre)
    ]


def _image_noise(given: Conditions, coherence: np.ndarray) -> dict[str, np.ndarray]:
    """Return the detector's terms for a pupil sampled on a grid, from its image (section 3.1)."""
    pupil, band = given.pupil, given.band
    image = interferogram(pupil, band, given.pixel_scale_mas, given.frame_pixels)
    image /= image.sum()
    shot, white, flat = (
        covariance / np.outer(coherence, coherence)
        for covariance in _pixel_covariances(given, image, [image, np.ones_like(image), image**2])
    )
    return _detector_terms(given, shot, white, flat)


def _aperture_phases(given: Conditions) -> dict[str, np.ndarray]:
    """Return third-order errors alone. The area that forms a baseline stands for the hole."""
    pupil = given.pupil
    overlap_m = np.sqrt(4 / np.pi * pupil.redundancy) * (pupil.pitch_m or 0)
    knots_m = np.geomspace(overlap_m.min(), overlap_m.max(), 8)
    cubes = [hole_phase(float(size_m), *given.scales_m).cube for size_m in knots_m]
    cubic = np.diag(np.interp(overlap_m, knots_m, cubes))
    temporal = np.diag(given.temporal_variance_rad2() / np.maximum(pupil.redundancy, 1))
    return {
        "fast piston": temporal,
        "static aberration": cubic * given.static_cube,
        "drifting aberration": cubic * given.drift_cube,
    }


def _dispersion_terms(
    given: Conditions, response: MaskResponse | None
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the terms of section 2.6, averaged over the zenith's direction, and the visibility."""
    seen, band, uv_m = given.observation, given.band, given.pupil.baselines_m
    if not (seen.zenith_deg and band.bandwidth_um) or seen.altitude_m is None:
        nothing = np.zeros((len(uv_m),) * 2)
        return {"dispersion": nothing, "spectral difference": nothing}, np.ones(len(uv_m))
    edges_um = band.wavelength_um + band.bandwidth_um * np.array([-0.5, 0.5])
    blue, red = refractivity(edges_um, seen.altitude_m)
    theory.dispersion_angle_mas(min(abs(blue - red), 1), seen.zenith_deg)  # warns of the airmass

    offsets = np.append(band_offsets(given.relative_bandwidth, 15), given.relative_bandwidth / 2)
    lift_mas = refraction_mas(band.wavelength_um * (1 + offsets), seen.zenith_deg, seen.altitude_m)
    angles_rad = np.pi * np.arange(8) / 8
    along_m = np.column_stack([np.cos(angles_rad), np.sin(angles_rad)]) @ uv_m.T
    cycles_per_m = (lift_mas - lift_mas[:-1].mean()) * RAD_PER_MAS * 1e6 / band.wavelength_um
    if response:
        weights = response.band_weights(offsets)
    else:  # a full aperture is taken as a disc
        lengths_m = np.hypot(*uv_m.T)[:, None]
        weights = disc_overlap(lengths_m * (1 + offsets) / (1.02 * lengths_m.max()))
    fringes = weights * np.exp(-2j * np.pi * along_m[..., None] * cycles_per_m)
    calibrator = fringes[..., :-1].mean(axis=-1)  # the last wavelength is the red edge
    extra = seen.spectral_difference
    target = (1 - extra) * calibrator + extra * fringes[..., -1]
    phases_rad = {
        "dispersion": np.angle(calibrator),
        "spectral difference": np.angle(target * calibrator.conj()) * (extra > 0),
    }
    visibility = np.abs(calibrator).mean(axis=0) / (weights[:, :-1].mean(axis=-1) + 1e-30)
    return {name: rows.T @ rows / len(rows) for name, rows in phases_rad.items()}, visibility


def covariances_rad2(given: Conditions) -> dict[str, np.ndarray]:
    """Return the covariance of the Fourier phases for each of `KINDS`."""
    theory.spatial_error_rad(given.aperture_rms_rad)  # warns beyond the cube law's range
    pupil = given.pupil
    response = MaskResponse(pupil, given.relative_bandwidth) if pupil.n_holes else None
    terms, visibility = _dispersion_terms(given, response)
    terms |= _mask_phases(given, response) if response else _aperture_phases(given)
    coherence = np.maximum(given.coherence * visibility, _FAINTEST_VISIBILITY)
    if response and pupil.pitch_m is None:
        return terms | _mask_noise(given, response, coherence)
    warn(
        "For a pupil sampled on a grid, the piston, aberration and dispersion terms are rough, and "
        "the errors of the sampling itself are left out. Simulate frames to check them."
    )
    return terms | _image_noise(given, coherence)


def baseline_variance_rad2(
    pupil: Any, lengths_m: ArrayLike, observation: Observation | None = None
) -> np.ndarray:
    """Return the calibrated phase variance of baselines of these lengths: a quick error budget.

    Only the number and size of the mask's holes count, not their places, so one call can tabulate
    the variance for a whole search. The baselines are taken as independent and clear of one
    another, and dispersion and first-order aberrations are left out.

    Parameters
    ----------
    lengths_m : array of any shape
    """
    pupil = as_pupil(pupil)
    if not pupil.n_holes:
        raise InputError("A full aperture has no holes. Use error_budget for it.")
    lengths = check_array("lengths_m", lengths_m, (None,) * np.ndim(lengths_m))
    given, n_holes = Conditions(pupil, observation), pupil.n_holes
    fading = given.visibility(lengths, in_frame=True)
    per_fringe = (n_holes / (fading * given.coherence)) ** 2 / 2
    # The sides of a triangle share photons, and some of that noise cancels in their sum.
    shot = per_fringe * (1 - 2 * given.coherence * fading / n_holes)
    power_m2 = _ENVELOPE_POWER * given.aperture_m**2 * (1 + given.coherence**2)
    white = per_fringe * given.frame_pixels**2
    detector = _detector_terms(given, shot, white, shot * power_m2 * given.cycles_per_m**2)
    phase_rad2 = given.temporal_variance_rad2() + given.phase.cube * given.drift_cube
    return np.sum(list(detector.values()), axis=0) + phase_rad2
