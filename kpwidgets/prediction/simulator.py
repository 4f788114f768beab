"""The simulated telescope and camera, which `simulate` and `simulate_night` point at stars."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, check_count, check_number, check_positive, warn
from kpwidgets.base.jobs import keep_freed_memory, progress_bar
from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.extraction.frames import Frames
from kpwidgets.prediction.aberrations import (
    Aberration,
    AberrationsLike,
    Kolmogorov,
    as_aberrations,
    finest_step_m,
    is_static,
    total_phase_rad,
)
from kpwidgets.prediction.detector import Detector
from kpwidgets.prediction.observation import (
    HOLES_OVERLAP,
    Observation,
    default_filter_notes,
    fill_defaults,
    screen_scales_m,
)
from kpwidgets.prediction.refraction import refraction_mas
from kpwidgets.prediction.rendering.fourier_optics import (
    Basis,
    FringeRenderer,
    piston_coherence,
    sample_pupil,
)
from kpwidgets.prediction.rendering.scene_light import light_on_grid, scene_notes, widest_mas
from kpwidgets.prediction.spectrum import Spectrum, sample_band
from kpwidgets.pupils.fourier import cycles_per_pixel
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.scenes.scene import Scene

# Limits that refuse a set which would take too much memory or time.
MAX_PIXELS_IN_SET = 50_000_000
MAX_PISTONS_IN_SET = 200_000_000
MAX_WAVELENGTHS = 200
MAX_PHOTONS = 1e18  # NumPy draws Poisson counts as 64-bit integers

# A pupil sampled with the step d repeats each source every λ/d. That period is at least this many
# times the reach of the field, which keeps the copies far from the frame.
_PERIOD_OVER_REACH = 3
_SPARE_WAVELENGTHS = 2  # a rule of thumb: more than the sweep of the finest fringe asks for

_PIXELS_AT_ONCE = 2_000_000  # in one batch of frames
_WAVES_KEPT = 8_000_000  # the most numbers that renderers store from one set to the next


@dataclass(frozen=True)
class Pointing:
    """A star, and where and when one set of it is taken."""

    scene: Scene
    mjd: float  # at which the scene is seen, or NaN
    spectrum: Spectrum
    red_share: float  # of the light, moved to the red edge of the filter
    start_s: float
    offset_pixels: np.ndarray  # the star's (x, y), from the centre of the frame
    zenith_deg: float
    to_zenith: np.ndarray  # a unit vector on the detector


def _draw_screens(
    observation: Observation, rng: np.random.Generator
) -> tuple[tuple[Aberration, ...], tuple[Aberration, ...]]:
    """Return the observation's static and drifting screens, each in a tuple that may be empty."""
    static_seed, drift_seed = map(int, rng.integers(2**62, size=2))
    scales_m = screen_scales_m(observation)
    drift_s = 3600 * observation.drift_hours
    static = Kolmogorov(observation.static_rad, *scales_m, seed=static_seed)
    drift = Kolmogorov(observation.drift_rad, *scales_m, drift_time_s=drift_s, seed=drift_seed)
    static_screens = (static,) if static.rms_rad else ()
    drifting_screens = (drift,) if drift.rms_rad else ()
    return static_screens, drifting_screens


class Simulator:
    """All that the sets of a night share: the sampled pupil, the aberrations and the detector.

    The arguments are those of `simulate`. `scenes` are those of every star to be observed, and
    `mjd` holds every date, since the widest of them decides how finely the pupil is sampled.
    """

    def __init__(
        self,
        pupil: Pupil,
        observation: Observation | None,
        scenes: Sequence[Scene],
        mjd: np.ndarray,
        rng: np.random.Generator,
        *,
        aberrations: AberrationsLike,
        amplitude_errors: AberrationsLike,
        steps_per_frame: int,
        pupil_step_m: float | None,
        bad_pixel_fraction: float,
        saturation: float | None,
        cosmic_rays: float,
    ) -> None:
        keep_freed_memory()
        self.pupil = pupil
        setup = fill_defaults(pupil, observation)
        self.observation = setup.observation
        self.band = setup.band
        self.scale_mas = setup.pixel_scale_mas
        self.n_pixels = setup.frame_pixels
        self.photons = self.observation.photons_per_m2 * pupil.area_m2
        self._n_pistons = max(round(self.observation.cutoff_hz * self.observation.exposure_s), 1)
        self._steps_per_frame = check_count("steps_per_frame", steps_per_frame, 0, 10_000)
        screen_rng, detector_rng = rng.spawn(2)

        # Sort the screens by how often they are evaluated: once, for each set, or for each step.
        static, self._held_in_set = _draw_screens(self.observation, screen_rng)
        screens = as_aberrations("aberrations", aberrations) + static
        self._moving = tuple(screen for screen in screens if not is_static(screen))
        if not steps_per_frame:
            self._held_in_set += self._moving
            self._moving = ()
            self._steps_per_frame = 1
        self._amplitude_errors = as_aberrations("amplitude_errors", amplitude_errors)

        # Sample the pupil finely enough for the field and for every screen.
        band_um = self.band.wavelength_um + self.band.bandwidth_um * np.array([-0.5, 0, 0.5])
        half_frame_mas = self.n_pixels / 2 * self.scale_mas
        reach_mas = max(widest_mas(scene, band_um, mjd, half_frame_mas) for scene in scenes)
        self._reach_pixels = self.n_pixels / 2 + reach_mas / self.scale_mas
        bluest_um = self.band.wavelength_um - self.band.bandwidth_um / 2
        # The cycles across one pixel of the bluest fringe of a baseline of 1 m.
        self._cycles_per_m = float(cycles_per_pixel(1, bluest_um, self.scale_mas))
        step_m = min(
            1 / (_PERIOD_OVER_REACH * self._reach_pixels * self._cycles_per_m),
            finest_step_m(screens + self._held_in_set + self._amplitude_errors),
        )
        if pupil_step_m is not None:
            step_m = min(step_m, check_positive("pupil_step_m", pupil_step_m))
        self.patches = sample_pupil(pupil, step_m, in_cells=self.observation.piston_rad > 0)
        self._check_size()
        self._static_rad = self._screens([screen for screen in screens if is_static(screen)], 0.0)

        span_m = np.abs(self.patches.baselines_m).max() + self.patches.lags_m.max()
        self._basis = Basis(self.n_pixels, 2 * np.pi * span_m * self._cycles_per_m)
        self._renderers: dict[tuple[float, ...], list[FringeRenderer]] = {}
        self.detector = Detector.draw(
            self.n_pixels,
            self.observation.flat_error,
            check_number("bad_pixel_fraction", bad_pixel_fraction, 0, 0.5),
            None if saturation is None else check_positive("saturation", saturation),
            check_number("cosmic_rays", cosmic_rays, 0, self.n_pixels**2),
            detector_rng,
        )

        notes = []
        if pupil.holes_touching.any():
            notes.append(HOLES_OVERLAP)
        notes += default_filter_notes(pupil, observation)
        for scene in scenes:
            notes += scene_notes(scene, band_um, mjd, is_mask=bool(pupil.n_holes))
        self.notes = tuple(dict.fromkeys(notes))
        warn(*self.notes)

    def _check_size(self) -> None:
        """Refuse a set with too many pixels, pistons or photons."""
        n_frames = self.observation.n_frames
        if n_frames * self.n_pixels**2 > MAX_PIXELS_IN_SET:
            raise InputError(
                f"{n_frames:,} frames of {self.n_pixels}×{self.n_pixels} exceed the limit of "
                f"{MAX_PIXELS_IN_SET:,} pixels in a set. Lower n_frames or frame_pixels."
            )
        n_pistons = n_frames * self._n_pistons * len(self.patches.centres_m)
        if self.observation.piston_rad and n_pistons > MAX_PISTONS_IN_SET:
            raise InputError(
                f"The set needs {n_pistons:.3g} pistons, and the limit is {MAX_PISTONS_IN_SET:,}. "
                "Lower cutoff_hz, exposure_s or n_frames."
            )
        if self.observation.photon_noise and self.photons > MAX_PHOTONS:
            raise InputError(f"The limit is {MAX_PHOTONS:g} photons a frame. Lower photons_per_m2.")

    def _screens(self, screens: Sequence[Aberration], time_s: float) -> np.ndarray:
        """Return the sum of the screens at every sample of the pupil."""
        return total_phase_rad(screens, *self.patches.coordinates_m, time_s)

    def _refraction_pixels(self, wavelengths_um: np.ndarray, zenith_deg: float) -> np.ndarray:
        """Return how far the air lifts each wavelength above the centre of the filter."""
        both_um = np.append(wavelengths_um, self.band.wavelength_um)
        lift_mas = refraction_mas(both_um, zenith_deg, self.observation.altitude_m)
        return (lift_mas[:-1] - lift_mas[-1]) / self.scale_mas

    def _count_wavelengths(self, pointing: Pointing) -> int:
        """Return enough to follow the finest fringe across the band, at the edge of the field."""
        band = self.band
        if not band.bandwidth_um:
            return 1
        span_m = np.hypot(*self.patches.baselines_m.T).max() + self.patches.lags_m.max()
        half_width = band.bandwidth_um / band.wavelength_um / 2
        edges_um = band.wavelength_um * (1 + half_width * np.array([-1, 1]))
        # How far the pattern slides between the centre and the edge of the band: it grows with
        # the wavelength, and the air disperses it.
        slide_pixels = half_width * (self._reach_pixels + np.hypot(*pointing.offset_pixels))
        slide_pixels += np.abs(self._refraction_pixels(edges_um, pointing.zenith_deg)).max()
        count = math.ceil(np.pi * span_m * self._cycles_per_m * slide_pixels + _SPARE_WAVELENGTHS)
        if count > MAX_WAVELENGTHS:
            raise InputError(
                f"The simulation needs {count:,} wavelengths, and the limit is {MAX_WAVELENGTHS}. "
                "Use a narrower filter, a smaller field or closer companions."
            )
        return count

    def _renderers_at(self, wavelengths_um: np.ndarray) -> list[FringeRenderer]:
        """Return a renderer for each wavelength. The sets of a night share them."""
        key = tuple(wavelengths_um)
        if key not in self._renderers:
            patches = self.patches
            size = len(key) * len(patches.baselines_m) * len(patches.lags_m) * self._basis.size
            keep = size * (len(self._renderers) + 1) < _WAVES_KEPT
            renderers = []
            for wavelength_um in key:
                rad_per_m = 2 * np.pi * float(cycles_per_pixel(1, wavelength_um, self.scale_mas))
                renderers.append(FringeRenderer(patches, self._basis, rad_per_m, keep))
            self._renderers[key] = renderers
        return self._renderers[key]

    def _transfers(self, held_rad: np.ndarray, start_s: float, scales: np.ndarray) -> list[Any]:
        """Return T at each wavelength, summed over the exposure that begins at `start_s`.

        `held_rad` is the phase that stays through the set. `scales` is λ₀/λ for each wavelength.
        """
        n_steps = self._steps_per_frame if self._changes_in_set else 1
        transfers: list[Any] = [0] * len(scales)
        for step in range(n_steps):
            time_s = start_s + self.observation.exposure_s * (step + 0.5) / n_steps
            phase_rad = held_rad + self._screens(self._moving, time_s)
            gain = np.exp(self._screens(self._amplitude_errors, time_s))
            for index, scale in enumerate(scales):
                fields = self.patches.amplitudes * gain * np.exp(1j * scale * phase_rad)
                transfers[index] += self.patches.transfer(fields)
        return transfers

    @property
    def _changes_in_set(self) -> bool:
        """Whether the pupil's field, apart from the fast piston, differs between frames."""
        return bool(self._moving) or not all(map(is_static, self._amplitude_errors))

    def _visibilities(
        self, pointing: Pointing, to_sky: np.ndarray, wavelengths_um: np.ndarray, shares: np.ndarray
    ) -> list[np.ndarray]:
        """Return the scene's visibility at each wavelength, times that wavelength's brightness."""
        scene = pointing.scene
        points = scene.companions if scene._is_points else ()
        offsets_mas = np.array([(0, 0), *(source.offset_mas for source in points)])
        fluxes = np.array([1, *(source.flux_ratio for source in points)])
        sources_pixels = offsets_mas @ np.linalg.inv(to_sky).T / self.scale_mas
        sources_pixels = sources_pixels + pointing.offset_pixels
        lifts_pixels = self._refraction_pixels(wavelengths_um, pointing.zenith_deg)

        visibilities = []
        for index, renderer in enumerate(self._renderers_at(wavelengths_um)):
            # The image's area goes as λ², so its brightness goes as 1/λ².
            brightness = shares[index] * (self.band.wavelength_um / wavelengths_um[index]) ** 2
            refracted_pixels = sources_pixels + lifts_pixels[index] * pointing.to_zenith
            visibility = renderer.visibility(refracted_pixels, fluxes)
            if not scene._is_points:  # the one point then moves the whole scene to its place
                visibility *= self._light(pointing, to_sky, wavelengths_um[index])
            visibilities.append(brightness * visibility)
        return visibilities

    def _light(self, pointing: Pointing, to_sky: np.ndarray, wavelength_um: float) -> np.ndarray:
        """Return any scene's correlated flux at one wavelength, with the star at the origin."""
        to_uv_per_mas = np.linalg.inv(to_sky) * RAD_PER_MAS * 1e6 / wavelength_um
        is_mask = bool(self.pupil.n_holes)
        return light_on_grid(
            pointing.scene, self.patches, to_uv_per_mas, wavelength_um, pointing.mjd, is_mask
        )

    def _piston_weights(
        self, n_frames: int, scales: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return what fast piston does to fringes, shape (n_wavelengths, n_frames, n_baselines)."""
        piston_rad = self.observation.piston_rad
        weights = np.ones((len(scales), n_frames, len(self.patches.baselines_m)), dtype=complex)
        if piston_rad:
            for frame in range(n_frames):
                weights[:, frame] = piston_coherence(
                    self.patches, piston_rad, scales, self._n_pistons, rng
                )
        return weights

    def _frames_per_batch(self, n_wavelengths: int) -> int:
        """Return how many frames to render at once. They share one transfer function."""
        if self._changes_in_set:
            return 1
        frame_size = max(self.n_pixels**2, len(self.patches.baselines_m) * n_wavelengths)
        return max(_PIXELS_AT_ONCE // frame_size, 1)

    def _images(
        self, pointing: Pointing, to_sky: np.ndarray, rng: np.random.Generator, progress: bool
    ) -> np.ndarray:
        """Return the photons expected from the star in each frame."""
        n_frames = self.observation.n_frames
        exposure_s = self.observation.exposure_s
        wavelengths_um, shares = sample_band(
            self.band, pointing.spectrum, self._count_wavelengths(pointing), pointing.red_share
        )
        scales = self.band.wavelength_um / wavelengths_um  # a path difference's phase goes as 1/λ
        renderers = self._renderers_at(wavelengths_um)
        visibilities = self._visibilities(pointing, to_sky, wavelengths_um, shares)
        middle_s = pointing.start_s + n_frames * exposure_s / 2
        held_rad = self._static_rad + self._screens(self._held_in_set, middle_s)

        # If nothing changes from frame to frame, one image serves for all of them.
        n_distinct = n_frames if self.observation.piston_rad or self._changes_in_set else 1
        images = np.zeros((n_distinct, self.n_pixels, self.n_pixels))
        batch = self._frames_per_batch(len(scales))
        firsts = range(0, n_distinct, batch)
        for first in progress_bar(firsts, "Simulating", None, progress and len(firsts) > 1):
            n_in_batch = min(batch, n_distinct - first)
            weights = self._piston_weights(n_in_batch, scales, rng)
            transfers = self._transfers(held_rad, pointing.start_s + first * exposure_s, scales)
            coefficients = np.zeros((n_in_batch, self._basis.size, self._basis.size))
            for index, renderer in enumerate(renderers):
                renderer.add(coefficients, transfers[index] * visibilities[index], weights[index])
            images[first : first + batch] = self._basis.to_images(coefficients)

        totals = images.sum(axis=(1, 2), keepdims=True)
        if not np.all(np.isfinite(totals) & (totals > 0)):
            raise InputError("No finite light reaches the frame. Check amplitude_errors.")
        images *= self.photons / totals
        return np.broadcast_to(images, (n_frames, self.n_pixels, self.n_pixels))

    def observe(
        self, pointing: Pointing, rng: np.random.Generator, progress: bool, **labels: Any
    ) -> Frames:
        """Return one set. `labels` are the other fields of `Frames` that describe it."""
        if self.observation.altitude_m is None:  # in space
            airmass = math.nan
        else:
            airmass = 1 / math.cos(math.radians(pointing.zenith_deg))
        labels |= {"airmass": airmass, "mjd": pointing.mjd}
        # Building the set first checks the labels before the long work.
        blank = Frames(np.zeros((1, 1)), self.pupil, self.band, self.scale_mas, **labels)
        piston_rng, detector_rng = rng.spawn(2)
        images = self._images(pointing, blank.to_sky, piston_rng, progress)
        detector = self.detector
        return replace(
            blank,
            images=detector.read(images, self.observation, detector_rng),
            bad=detector.bad.copy() if detector.bad.any() else None,
            saturation=detector.saturation or math.inf,
            simulated=True,
            notes=self.notes,
        )
