"""The simulated telescope and camera, which `simulate` and `simulate_night` point at stars."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kpwidgets.base.errors import (
    InputError,
    check_count,
    check_number,
    check_positive,
    warn,
)
from kpwidgets.base.jobs import keep_freed_memory, progress_bar
from kpwidgets.extraction.frames import Frames
from kpwidgets.phases.point_sources import Companion
from kpwidgets.prediction.aberrations import (
    Aberration,
    Kolmogorov,
    as_aberrations,
    finest_step_m,
    is_static,
    total_phase_rad,
)
from kpwidgets.prediction.detector import Detector
from kpwidgets.prediction.fourier_optics import (
    Basis,
    FringeRenderer,
    piston_coherence,
    sample_pupil,
)
from kpwidgets.prediction.observation import Observation, fill_defaults
from kpwidgets.prediction.refraction import refraction_mas
from kpwidgets.prediction.spectrum import Spectrum, sample_band
from kpwidgets.pupils.fourier import cycles_per_pixel
from kpwidgets.pupils.pupil import Pupil

MAX_PIXELS_IN_SET = 50_000_000
MAX_PISTONS_IN_SET = 200_000_000
MAX_WAVELENGTHS = 200
MAX_PHOTONS = 1e18

_PIXELS_AT_ONCE = 2_000_000
_WAVES_KEPT = 8_000_000


@dataclass(frozen=True)
class Pointing:
    """A star, and where and when one set of it is taken."""

    companions: tuple[Companion, ...]
    spectrum: Spectrum
    red_share: float
    start_s: float
    offset_pixels: np.ndarray
    zenith_deg: float
    to_zenith: np.ndarray  # a unit vector on the detector


class Simulator:
    """All that the sets of a night share: the sampled pupil, the aberrations and the detector."""

    def __init__(
        self,
        pupil: Pupil,
        observation: Observation | None,
        companions: Sequence[Companion],
        rng: np.random.Generator,
        *,
        aberrations: Any,
        amplitude_errors: Any,
        steps_per_frame: int,
        pupil_step_m: float | None,
        bad_pixel_fraction: float,
        saturation: float | None,
        cosmic_rays: float,
    ) -> None:
        keep_freed_memory()
        self.pupil = pupil
        self.observation, self.band, self.scale_mas, self.n_pixels = fill_defaults(
            pupil, observation
        )
        given = self.observation
        self.photons = given.photons_per_m2 * pupil.area_m2
        self._n_pistons = max(round(given.cutoff_hz * given.exposure_s), 1)
        self._steps_per_frame = check_count("steps_per_frame", steps_per_frame, 0, 10_000)
        screen_rng, detector_rng = rng.spawn(2)

        static_seed, drift_seed = map(int, screen_rng.integers(2**62, size=2))
        scales_m = given.outer_scale_m, min(0.2, given.outer_scale_m / 5)
        static = Kolmogorov(given.static_rad, *scales_m, seed=static_seed)
        drift_s = 3600 * given.drift_hours
        drift = Kolmogorov(given.drift_rad, *scales_m, drift_time_s=drift_s, seed=drift_seed)
        self._drift: tuple[Aberration, ...] = (drift,) if drift.rms_rad else ()
        phases = as_aberrations("aberrations", aberrations) + ((static,) if static.rms_rad else ())
        self._moving = tuple(screen for screen in phases if not is_static(screen))
        if not steps_per_frame:
            self._drift, self._moving, self._steps_per_frame = self._drift + self._moving, (), 1
        self._amplitude_errors = as_aberrations("amplitude_errors", amplitude_errors)

        # A grid with the step d repeats each source every λ/d. Keep the copies far from the frame.
        widest_mas = max((companion.sep_mas for companion in companions), default=0.0)
        self._reach_pixels = self.n_pixels / 2 + widest_mas / self.scale_mas
        bluest_um = self.band.wavelength_um - self.band.bandwidth_um / 2
        self._cycles_per_m = float(cycles_per_pixel(1, bluest_um, self.scale_mas))
        step_m = min(
            1 / (3 * self._reach_pixels * self._cycles_per_m),
            finest_step_m(phases + self._drift + self._amplitude_errors),
            math.inf if pupil_step_m is None else check_positive("pupil_step_m", pupil_step_m),
        )
        self.patches = sample_pupil(pupil, step_m, in_cells=given.piston_rad > 0)
        self._check_size()
        self._static_rad = self._screens([s for s in phases if is_static(s)], 0.0)
        span_m = np.abs(self.patches.baselines_m).max() + self.patches.lags_m.max()
        self._basis = Basis(self.n_pixels, 2 * np.pi * span_m * self._cycles_per_m)
        self._imagers: dict[tuple[float, ...], list[FringeRenderer]] = {}
        self.detector = Detector.draw(
            self.n_pixels,
            given.flat_error,
            check_number("bad_pixel_fraction", bad_pixel_fraction, 0, 0.5),
            None if saturation is None else check_positive("saturation", saturation),
            check_number("cosmic_rays", cosmic_rays, 0, self.n_pixels**2),
            detector_rng,
        )
        self.notes: tuple[str, ...] = ()
        if pupil.holes_touching.any():
            self.notes = ("Some holes overlap, and the light that they share is counted twice.",)
            warn(*self.notes)

    def _check_size(self) -> None:
        given = self.observation
        if given.n_frames * self.n_pixels**2 > MAX_PIXELS_IN_SET:
            raise InputError(
                f"{given.n_frames:,} frames of {self.n_pixels}×{self.n_pixels} exceed the limit of "
                f"{MAX_PIXELS_IN_SET:,} pixels in a set. Lower n_frames or frame_pixels."
            )
        n_pistons = given.n_frames * self._n_pistons * len(self.patches.centres_m)
        if given.piston_rad and n_pistons > MAX_PISTONS_IN_SET:
            raise InputError(
                f"The set needs {n_pistons:.3g} pistons, and the limit is {MAX_PISTONS_IN_SET:,}. "
                "Lower cutoff_hz, exposure_s or n_frames."
            )
        if given.photon_noise and self.photons > MAX_PHOTONS:
            raise InputError(f"The limit is {MAX_PHOTONS:g} photons a frame. Lower photons_per_m2.")

    def _screens(self, screens: Sequence[Aberration], time_s: float) -> np.ndarray:
        return total_phase_rad(screens, *self.patches.coordinates_m, time_s)

    def _refraction_pixels(self, wavelengths_um: np.ndarray, zenith_deg: float) -> np.ndarray:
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
        slide_pixels = half_width * (self._reach_pixels + np.hypot(*pointing.offset_pixels))
        slide_pixels += np.abs(self._refraction_pixels(edges_um, pointing.zenith_deg)).max()
        count = math.ceil(np.pi * span_m * self._cycles_per_m * slide_pixels + 2)
        if count > MAX_WAVELENGTHS:
            raise InputError(
                f"The simulation needs {count:,} wavelengths, and the limit is {MAX_WAVELENGTHS}. "
                "Use a narrower filter, a smaller field or closer companions."
            )
        return count

    def _imagers_at(self, wavelengths_um: np.ndarray) -> list[FringeRenderer]:
        """Return an imager for each wavelength. The sets of a night share them."""
        key = tuple(wavelengths_um)
        if key not in self._imagers:
            patches = self.patches
            size = len(key) * len(patches.baselines_m) * len(patches.lags_m) * self._basis.size
            keep = size * (len(self._imagers) + 1) < _WAVES_KEPT
            rad_per_m = [2 * np.pi * float(cycles_per_pixel(1, w, self.scale_mas)) for w in key]
            self._imagers[key] = [
                FringeRenderer(patches, self._basis, rad, keep) for rad in rad_per_m
            ]
        return self._imagers[key]

    def _transfers(self, held_rad: np.ndarray, start_s: float, scales: np.ndarray) -> list[Any]:
        """Return T at each wavelength, averaged over the exposure that begins at `start_s`."""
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
        return bool(self._moving) or not all(map(is_static, self._amplitude_errors))

    def _images(
        self, pointing: Pointing, to_sky: np.ndarray, rng: np.random.Generator, progress: bool
    ) -> np.ndarray:
        """Return the photons expected from the star in each frame."""
        given, n_frames = self.observation, self.observation.n_frames
        wavelengths_um, shares = sample_band(
            self.band, pointing.spectrum, self._count_wavelengths(pointing), pointing.red_share
        )
        scales = self.band.wavelength_um / wavelengths_um
        offsets_mas = np.array([(0, 0), *(source.offset_mas for source in pointing.companions)])
        fluxes = np.array([1, *(source.flux_ratio for source in pointing.companions)])
        sources = offsets_mas @ np.linalg.inv(to_sky).T / self.scale_mas + pointing.offset_pixels
        lifts = self._refraction_pixels(wavelengths_um, pointing.zenith_deg)
        imagers = self._imagers_at(wavelengths_um)
        # The image spreads as λ², so its brightness goes as the square of the scale.
        scenes = [
            share * scale**2 * imager.visibility(sources + lift * pointing.to_zenith, fluxes)
            for imager, share, scale, lift in zip(imagers, shares, scales, lifts, strict=True)
        ]
        middle_s = pointing.start_s + n_frames * given.exposure_s / 2
        held_rad = self._static_rad + self._screens(self._drift, middle_s)

        n_distinct = n_frames if given.piston_rad or self._changes_in_set else 1
        images = np.zeros((n_distinct, self.n_pixels, self.n_pixels))
        n_baselines = len(self.patches.baselines_m)
        batch = max(_PIXELS_AT_ONCE // max(self.n_pixels**2, n_baselines * len(scales)), 1)
        batch = 1 if self._changes_in_set else batch
        firsts = range(0, n_distinct, batch)
        for first in progress_bar(firsts, "Simulating", None, progress and len(firsts) > 1):
            part = np.zeros((min(batch, n_distinct - first), self._basis.size, self._basis.size))
            weights = np.ones((len(scales), len(part), n_baselines), dtype=complex)
            for frame in range(len(part) if given.piston_rad else 0):
                weights[:, frame] = piston_coherence(
                    self.patches, given.piston_rad, scales, self._n_pistons, rng
                )
            transfers = self._transfers(
                held_rad, pointing.start_s + first * given.exposure_s, scales
            )
            for imager, transfer, scene, weight in zip(
                imagers, transfers, scenes, weights, strict=True
            ):
                imager.add(part, transfer * scene, weight)
            images[first : first + batch] = self._basis.to_images(part)
        totals = images.sum(axis=(1, 2), keepdims=True)
        if not np.all(np.isfinite(totals) & (totals > 0)):
            raise InputError("No finite light reaches the frame. Check amplitude_errors.")
        images *= self.photons / totals
        return np.broadcast_to(images, (n_frames, self.n_pixels, self.n_pixels))

    def observe(
        self, pointing: Pointing, rng: np.random.Generator, progress: bool, **labels: Any
    ) -> Frames:
        """Return one set. `labels` are the fields of `Frames` that describe it."""
        # Building the set first checks the labels before the long work.
        blank = Frames(np.zeros((1, 1)), self.pupil, self.band, self.scale_mas, **labels)
        piston_rng, detector_rng = rng.spawn(2)
        given, detector = self.observation, self.detector
        images = self._images(pointing, blank.to_sky, piston_rng, progress)
        return replace(
            blank,
            images=detector.read(images, given, detector_rng),
            bad=detector.bad.copy() if detector.bad.any() else None,
            saturation=detector.saturation or math.inf,
            simulated=True,
            notes=self.notes,
        )
