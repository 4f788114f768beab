"""The covariance that each cause of error gives a pupil's Fourier phases (section 2).

These are the formulas of `core.phase_errors`, taken baseline by baseline for one image set, so that
they cover a wide band and baselines that overlap. Where the paper's formula applies, to separate
baselines in a narrow band, tests/core/test_prediction_and_core.py holds each term to it.
"""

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
from kpwidgets.prediction.observation import Observation, fill_defaults, screen_scales_m
from kpwidgets.prediction.refraction import refraction_mas, refractivity
from kpwidgets.pupils import fourier
from kpwidgets.pupils.pupil import Pupil, PupilLike, as_pupil
from kpwidgets.pupils.shapes import rotate, square_grid

# Each term's name and kind, in the order of the budget.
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
_FAINTEST_VISIBILITY = 1e-6  # keeps the errors finite when the fringes vanish
_ENVELOPE_POWER = np.pi / 4 - 4 / (3 * np.pi)  # ∫ disc_overlap² over the plane
_DISC_OVER_LONGEST_BASELINE = 1.02  # leaves some light on a full aperture's longest baseline

# How finely things are sampled. These are rules of thumb, which trade accuracy against time.
_N_WAVELENGTHS = 15
_N_ZENITH_DIRECTIONS = 8
_N_OVERLAP_SIZES = 8


class Conditions:
    """An observation through a pupil, reduced to the few numbers that the errors depend on."""

    def __init__(self, pupil: Pupil, observation: Observation | None) -> None:
        observation, band, pixel_scale_mas, frame_pixels = fill_defaults(pupil, observation)
        self.pupil = pupil
        self.observation = observation
        self.band = band
        self.pixel_scale_mas = pixel_scale_mas
        self.frame_pixels = frame_pixels
        self.relative_bandwidth = band.bandwidth_um / band.wavelength_um
        # The cycles across one pixel of the fringe of a baseline of 1 m.
        self.cycles_per_m = float(fourier.cycles_per_pixel(1, band.wavelength_um, pixel_scale_mas))

        # Totals over the whole image set.
        n_frames = observation.n_frames
        self.n_photons = observation.photons_per_m2 * pupil.area_m2 * n_frames
        background_variance = observation.background_per_pixel if observation.photon_noise else 0.0
        self.pixel_variance = (background_variance + observation.read_noise**2) * n_frames
        self.n_pistons = max(observation.cutoff_hz * observation.exposure_s, 1) * n_frames

        # The aperture is a disc with the area of a mean hole, or of the whole of a full pupil.
        area_m2 = pupil.area_m2 / max(pupil.n_holes, 1)
        self.aperture_m = float(np.sqrt(4 / np.pi * area_m2))
        self.screen_scales_m = screen_scales_m(observation)
        self.phase = hole_phase(self.aperture_m, *self.screen_scales_m)

        # Times `phase.cube`, these give a baseline's share of the variances of
        # `theory.spatial_error_rad` and `theory.drift_error_rad`. The second is total³ − static³.
        static_rad2 = observation.static_rad**2
        drift_rad2 = observation.drift_rad**2
        total_rad2 = static_rad2 + drift_rad2
        self.static_cube = static_rad2**3
        self.drift_cube = 3 * static_rad2 * drift_rad2 * total_rad2 + drift_rad2**3

        # What phase errors leave of every fringe: the Strehl ratio.
        self.aperture_rms_rad = np.sqrt(total_rad2 * self.phase.variance)
        blur_rad2 = observation.piston_rad**2 + self.aperture_rms_rad**2
        self.coherence = max(float(np.exp(-blur_rad2)), _FAINTEST_VISIBILITY)

    def temporal_variance_rad2(self) -> float:
        """Return a baseline's share, a third, of the closure phase's variance (section 2.2)."""
        observation = self.observation
        frame_error_rad = theory.long_exposure_error_rad(
            observation.piston_rad, observation.cutoff_hz, observation.exposure_s
        )
        return frame_error_rad**2 / 3 / observation.n_frames

    @property
    def frame_envelopes(self) -> float:
        """The side of the frame in units of λ/d, for an aperture of diameter d."""
        return self.frame_pixels * self.cycles_per_m * self.aperture_m

    def visibility(self, lengths_m: np.ndarray, *, in_frame: bool) -> np.ndarray:
        """Return what the bandwidth leaves of lone fringes, on baselines of these lengths.

        The frame loses the far rings, where the fringes are washed out. Against the light that
        is `in_frame` they are a little stronger: the cusp of `disc_overlap` is rounded off.
        """
        offsets = band_offsets(self.relative_bandwidth, _N_WAVELENGTHS)
        shifts = lengths_m[..., None] * offsets / self.aperture_m
        rounding = 0.0
        if in_frame:
            # Beyond a radius of ρ·λ/d lies 2/(π²ρ) of the light, and the cusp's slope is 4/π.
            rounding = min(1 / (2 * np.sqrt(np.pi) * self.frame_envelopes), 0.5)
        overlap = disc_overlap(np.hypot(shifts, rounding)).mean(axis=-1)
        return overlap / disc_overlap(np.asarray(rounding))


def _detector_terms(
    conditions: Conditions, shot: np.ndarray, white: np.ndarray, flat: np.ndarray
) -> dict[str, np.ndarray]:
    """Scale the covariances of one photon, of unit noise in each pixel and of a unit flat error."""
    per_photon = 1 / conditions.n_photons if conditions.observation.photon_noise else 0.0
    return {
        "photon noise": shot * per_photon,
        "read and background": white * (conditions.pixel_variance / conditions.n_photons**2),
        "flat field": flat * conditions.observation.flat_error**2,
    }


def _mask_noise(
    conditions: Conditions, response: MaskResponse, coherence: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the detector's terms for a mask, from its geometry (sections 2.4 and 2.7).

    They generalise `theory.photon_error_rad` and `theory.flat_field_error_rad`.
    """
    lengths_m = np.hypot(*conditions.pupil.baselines_m.T)
    in_frame = conditions.visibility(lengths_m, in_frame=True)
    frame_gain = in_frame / conditions.visibility(lengths_m, in_frame=False)
    # Half of the noise is at right angles to a fringe, and shifts its phase by noise/amplitude.
    inverse_amplitude = 1 / (response.amplitude * frame_gain * coherence)
    per_fringe = np.outer(inverse_amplitude, inverse_amplitude) / 2

    # Photon noise follows the image: a smooth envelope, and fringes that phase errors weaken.
    fringed, fringed_power_m2 = shot_noise(conditions.pupil, conditions.relative_bandwidth)
    envelope = _envelope_correlation(conditions)
    shot = (envelope + conditions.coherence * (fringed - envelope)) * per_fringe

    # Baselines that overlap see much the same noise in the pixels.
    white = envelope * per_fringe * conditions.frame_pixels**2

    # An error of the flat field follows the image's square, whose sum Parseval's theorem gives.
    envelope_power_m2 = _ENVELOPE_POWER * conditions.aperture_m**2
    fringe_power_m2 = max(fringed_power_m2 - envelope_power_m2, 0)
    power_m2 = envelope_power_m2 + conditions.coherence**2 * fringe_power_m2
    flat = shot * (power_m2 * conditions.cycles_per_m**2)
    return _detector_terms(conditions, shot, white, flat)


def _mask_phases(conditions: Conditions, response: MaskResponse) -> dict[str, np.ndarray]:
    """Return the third-order errors of sections 2.2 and 2.3, and what leaks at first order."""
    observation = conditions.observation
    # Each pair of holes has its own third-order error, and a baseline may mix several pairs.
    mixed = response.mixing @ response.mixing.T
    cubic = mixed * conditions.phase.cube
    screen = response.screen_covariance(*conditions.screen_scales_m)
    mean_piston_rad2 = observation.piston_rad**2 / conditions.n_pistons
    piston_leak = response.pistons @ response.pistons.T * mean_piston_rad2
    return {
        "fast piston": mixed * conditions.temporal_variance_rad2() + piston_leak,
        "static aberration": cubic * conditions.static_cube + screen * observation.static_rad**2,
        "drifting aberration": cubic * conditions.drift_cube + screen * observation.drift_rad**2,
    }


def _envelope_correlation(conditions: Conditions) -> np.ndarray:
    """Return what `shot_noise` would give if the fringes were washed out."""
    uv = conditions.pupil.baselines_m @ [1, 1j] / conditions.aperture_m  # in hole diameters
    correlation = np.zeros((len(uv), len(uv)))
    for sign in (1, -1):
        distance = np.abs(uv[:, None] - sign * uv)
        overlaps = distance < 1
        correlation[overlaps] += sign * disc_overlap(distance[overlaps])
    return correlation


def _pixel_covariances(
    conditions: Conditions, image: np.ndarray, variances: list[np.ndarray]
) -> list[np.ndarray]:
    """Return `fourier.phase_covariance` for each map of the pixels' variance."""
    pupil = conditions.pupil
    frequencies = pupil.baselines_m * conditions.cycles_per_m
    if pupil.n_holes or not (pupil.telescope and pupil.pitch_m):
        return [fourier.phase_covariance(image, variance, frequencies) for variance in variances]

    # On one grid, the sums and differences of baselines are few: transform at those alone.
    angle_deg = pupil.telescope.angle_deg
    steps = np.rint(rotate(pupil.baselines_m, -angle_deg) / pupil.pitch_m).astype(int)
    reach = 2 * int(np.abs(steps).max())
    lattice = rotate(square_grid(np.arange(-reach, reach + 1)), angle_deg)
    lattice *= pupil.pitch_m * conditions.cycles_per_m
    origin = len(lattice) // 2
    index = steps @ [1, 2 * reach + 1]  # of each baseline in the lattice, from its origin
    centre = (conditions.frame_pixels // 2,) * 2
    inverse = 1 / fourier.transform(image[None], frequencies, centre)[0]
    covariances = []
    for table in fourier.transform(np.array(variances) / 2, lattice, centre):
        covariance = table[origin + index[:, None] - index] * np.outer(inverse, inverse.conj())
        covariance -= table[origin + index[:, None] + index] * np.outer(inverse, inverse)
        covariances.append(covariance.real)
    return covariances


def _image_noise(conditions: Conditions, coherence: np.ndarray) -> dict[str, np.ndarray]:
    """Return the detector's terms for a pupil sampled on a grid, from its image (section 3.1)."""
    image = fourier.interferogram(
        conditions.pupil, conditions.band, conditions.pixel_scale_mas, conditions.frame_pixels
    )
    image /= image.sum()
    covariances = _pixel_covariances(conditions, image, [image, np.ones_like(image), image**2])
    shot, white, flat = (covariance / np.outer(coherence, coherence) for covariance in covariances)
    return _detector_terms(conditions, shot, white, flat)


def _aperture_phases(conditions: Conditions) -> dict[str, np.ndarray]:
    """Return third-order errors alone. The area that forms a baseline stands for the hole."""
    pupil = conditions.pupil
    overlap_m = np.sqrt(4 / np.pi * pupil.redundancy) * (pupil.pitch_m or 0)  # as a diameter
    sizes_m = np.geomspace(overlap_m.min(), overlap_m.max(), _N_OVERLAP_SIZES)
    cubes = [hole_phase(float(size_m), *conditions.screen_scales_m).cube for size_m in sizes_m]
    cubic = np.diag(np.interp(overlap_m, sizes_m, cubes))
    temporal = np.diag(conditions.temporal_variance_rad2() / np.maximum(pupil.redundancy, 1))
    return {
        "fast piston": temporal,
        "static aberration": cubic * conditions.static_cube,
        "drifting aberration": cubic * conditions.drift_cube,
    }


def _dispersed_phasors(conditions: Conditions, offsets: np.ndarray) -> np.ndarray:
    """Return the phasor that refraction gives fringes, shape (n_directions, n_baselines, n_ε).

    The last of the `offsets` is the red edge. The star's position is the mean of the others.
    """
    observation = conditions.observation
    centre_um = conditions.band.wavelength_um
    wavelengths_um = centre_um * (1 + offsets)
    lift_mas = refraction_mas(wavelengths_um, observation.zenith_deg, observation.altitude_m)
    cycles_per_m = (lift_mas - lift_mas[:-1].mean()) * RAD_PER_MAS * 1e6 / centre_um
    angles_rad = np.pi * np.arange(_N_ZENITH_DIRECTIONS) / _N_ZENITH_DIRECTIONS
    to_zenith = np.column_stack([np.cos(angles_rad), np.sin(angles_rad)])
    along_m = to_zenith @ conditions.pupil.baselines_m.T
    return np.exp(-2j * np.pi * along_m[..., None] * cycles_per_m)


def _dispersion_terms(
    conditions: Conditions, response: MaskResponse | None
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the terms of section 2.6, averaged over the zenith's direction, and the visibility.

    The spectral difference generalises `theory.dispersion_phase_rad`, and does saturate.
    """
    observation = conditions.observation
    band = conditions.band
    uv_m = conditions.pupil.baselines_m
    if not (observation.zenith_deg and band.bandwidth_um) or observation.altitude_m is None:
        nothing = np.zeros((len(uv_m), len(uv_m)))
        return {"dispersion": nothing, "spectral difference": nothing}, np.ones(len(uv_m))
    edges_um = band.wavelength_um + band.bandwidth_um * np.array([-0.5, 0.5])
    blue, red = refractivity(edges_um, observation.altitude_m)
    theory.dispersion_angle_mas(min(abs(blue - red), 1), observation.zenith_deg)  # may warn

    red_edge = conditions.relative_bandwidth / 2
    offsets = np.append(band_offsets(conditions.relative_bandwidth, _N_WAVELENGTHS), red_edge)
    if response:
        weights = response.band_weights(offsets)
    else:  # a full aperture is taken as a disc
        lengths_m = np.hypot(*uv_m.T)[:, None]
        diameter_m = _DISC_OVER_LONGEST_BASELINE * lengths_m.max()
        weights = disc_overlap(lengths_m * (1 + offsets) / diameter_m)
    fringes = weights * _dispersed_phasors(conditions, offsets)

    # The calibrator has a flat spectrum, and the target has extra light at the red edge.
    calibrator = fringes[..., :-1].mean(axis=-1)
    extra = observation.spectral_difference
    static_rad = np.angle(calibrator)
    difference_rad = np.zeros(calibrator.shape)
    if extra > 0:
        target = (1 - extra) * calibrator + extra * fringes[..., -1]
        difference_rad = np.angle(target * calibrator.conj())
    terms = {
        "dispersion": static_rad.T @ static_rad / _N_ZENITH_DIRECTIONS,
        "spectral difference": difference_rad.T @ difference_rad / _N_ZENITH_DIRECTIONS,
    }
    visibility = np.abs(calibrator).mean(axis=0) / (weights[:, :-1].mean(axis=-1) + 1e-30)
    return terms, visibility


def covariances_rad2(conditions: Conditions) -> dict[str, np.ndarray]:
    """Return the covariance of the Fourier phases for each of `KINDS`."""
    theory.spatial_error_rad(conditions.aperture_rms_rad)  # warns beyond the cube law's range
    pupil = conditions.pupil
    response = MaskResponse(pupil, conditions.relative_bandwidth) if pupil.n_holes else None
    terms, visibility = _dispersion_terms(conditions, response)
    if response:
        terms |= _mask_phases(conditions, response)
    else:
        terms |= _aperture_phases(conditions)
    coherence = np.maximum(conditions.coherence * visibility, _FAINTEST_VISIBILITY)
    if response and pupil.pitch_m is None:
        return terms | _mask_noise(conditions, response, coherence)
    warn(
        "For a pupil sampled on a grid, the piston, aberration and dispersion terms are rough, and "
        "the errors of the sampling itself are left out. Simulate frames to check them."
    )
    return terms | _image_noise(conditions, coherence)


def baseline_variance_rad2(
    pupil: PupilLike, lengths_m: ArrayLike, observation: Observation | None = None
) -> np.ndarray:
    """Return the calibrated phase variance of baselines of these lengths: a quick error budget.

    Only the number and size of the mask's holes count, not their positions, so one call can
    tabulate the variance for a whole search. The baselines are taken as independent and clear of
    one another, and dispersion and first-order aberrations are left out. The result has the shape
    of `lengths_m`, which may be any.
    """
    pupil = as_pupil(pupil)
    if not pupil.n_holes:
        raise InputError("A full aperture has no holes. Use error_budget for it.")
    lengths = check_array("lengths_m", lengths_m, (None,) * np.ndim(lengths_m))
    conditions = Conditions(pupil, observation)
    coherence = conditions.coherence
    visibility = conditions.visibility(lengths, in_frame=True)
    per_fringe = (pupil.n_holes / (visibility * coherence)) ** 2 / 2
    # The sides of a triangle share photons, and some of that noise cancels in their sum.
    shot = per_fringe * (1 - 2 * coherence * visibility / pupil.n_holes)
    white = per_fringe * conditions.frame_pixels**2
    power_m2 = _ENVELOPE_POWER * conditions.aperture_m**2 * (1 + coherence**2)
    flat = shot * power_m2 * conditions.cycles_per_m**2
    detector_rad2 = np.sum(list(_detector_terms(conditions, shot, white, flat).values()), axis=0)
    phase_rad2 = conditions.temporal_variance_rad2() + conditions.phase.cube * conditions.drift_cube
    return detector_rad2 + phase_rad2
