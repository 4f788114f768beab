"""From the frames of one set to their phases.

`extract_set` cleans the frames, windows each about its own centre, and reads its Fourier transform
at the pupil's baselines. It then combines the Fourier phases into closure or kernel phases, and
rejects the frames that are outliers. If asked, it has `amplitudes/` measure the same frames.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.extraction.amplitudes.measure import Powers, measure_powers, squared_visibilities
from kpwidgets.extraction.cleaning import Cleaned, Cleaner
from kpwidgets.extraction.cutout import WELL_INSIDE_WINDOW, Cutout
from kpwidgets.extraction.frames import Frames
from kpwidgets.extraction.fringe_crosstalk import (
    Unmixer,
    choose_unmixer,
    is_aliased,
    is_tight,
    unaliased_modes,
)
from kpwidgets.extraction.image_set import ImageSet, unwrap_about_mean
from kpwidgets.extraction.outliers import count_reasons, rejection_reasons
from kpwidgets.extraction.window_centre import centroids, primary_offset
from kpwidgets.pupils import fourier
from kpwidgets.pupils.pupil import Pupil

_MOST_HOLES_FOR_CLOSURE = 24  # beyond it there are too many triangles to list
_N_PICTURES = 8  # cleaned frames that a set keeps for display


@dataclass(frozen=True, eq=False)
class _Observables:
    """How a pupil's Fourier phases become observables. The fields are those of `ImageSet`."""

    operator: np.ndarray
    wraps: bool
    projection: np.ndarray

    def of(self, fringes: np.ndarray) -> np.ndarray:
        """Return each frame's observables in radians, from its flux and fringes."""
        phases_rad = np.angle(fringes[:, 1:])
        if self.wraps:
            return unwrap_about_mean(phases_rad @ self.operator.T)
        # A kernel's coefficients are not whole numbers, so the wraps must be removed first.
        return unwrap_about_mean(phases_rad) @ self.operator.T


@dataclass(frozen=True, eq=False)
class _Measured:
    """What is kept of a set's cleaned frames, which are too many to hold at once.

    Attributes
    ----------
    numbers : ndarray of int, shape (n_frames,)
        The index of each frame in the set.
    fringes : ndarray of complex, shape (n_frames, 1 + n_baselines)
        Each frame's flux, and then its transform at each baseline.
    image, variance, centre : ndarray
        Of the first batch: its mean cutout, its pixels' noise, and its mean centre.
    has_zero_region : bool
        Whether that noise was measured. Otherwise it is a guess.
    n_repaired : int
        The bad pixels well inside the window, in all frames together.
    pictures : list of ndarray
        A few of the frames, for display.
    powers : list of Powers
        What each batch gives for the amplitudes, if they were asked for.
    """

    numbers: np.ndarray
    fringes: np.ndarray
    image: np.ndarray
    variance: np.ndarray
    centre: np.ndarray
    has_zero_region: bool
    n_repaired: int
    pictures: list[np.ndarray]
    powers: list[Powers]


def extract_set(
    frames: Frames, window_pixels: float | None = None, amplitudes: bool = False
) -> ImageSet:
    """Clean one set, and take each frame's Fourier phases at the pupil's exact baselines.

    Parameters
    ----------
    frames : Frames
        The set.
    window_pixels : float, optional
        The window's radius, as for `kpwidgets.extract`.
    amplitudes : bool, default False
        Whether to measure the squared visibilities too.

    Returns
    -------
    ImageSet
        The closure or kernel phases of the frames that were kept. Warnings are in its notes.

    Raises
    ------
    InputError
        If no frame is usable, or the pupil has no kernel phase.
    """
    cleaner = Cleaner(frames, window_pixels)
    observables, unmixer = _choose_method(cleaner)
    measured = _measure(cleaner, observables, unmixer, amplitudes)
    kept, rejected = _reject_outliers(cleaner, measured, observables)
    if not measured.has_zero_region and kept.sum() == 1:
        cleaner.note("With one frame and no zero region, the errors take a count as a photon.")
        if amplitudes:
            cleaner.note("That noise cannot be measured, so the amplitudes keep its bias.")

    n_baselines = frames.pupil.n_baselines
    phase_covariance = _phase_covariance(measured, cleaner.cutout, unmixer)
    return ImageSet(
        name=frames.name,
        star=frames.star,
        role=frames.role,
        values_rad=observables.of(measured.fringes[kept]),
        uv_m=frames.uv_m,
        wavelength_um=np.full(n_baselines, frames.filter.wavelength_um),
        # The transform is read at one frequency, so a companion's fringe does not smear.
        bandwidth_um=np.zeros(n_baselines),
        operator=observables.operator,
        wraps=observables.wraps,
        projection=observables.projection,
        noise=partial(_kernel_covariance, phase_covariance, observables),
        dimming=unmixer.attenuation if unmixer else cleaner.cutout.attenuation,
        setup=_describe_setup(frames, cleaner.cutout),
        pa_deg=frames.pa_deg,
        mjd=frames.mjd,
        airmass=frames.airmass,
        ra_deg=frames.ra_deg,
        dec_deg=frames.dec_deg,
        rejected=tuple(sorted(rejected)),
        n_repaired=round(measured.n_repaired / len(measured.numbers), 1),
        pictures=np.array(measured.pictures),
        simulated=frames.simulated,
        notes=tuple(cleaner.notes),
        amplitudes=squared_visibilities(measured.powers, kept, frames) if amplitudes else None,
    )


@lru_cache(maxsize=4)
def _pupil_observables(pupil: Pupil) -> _Observables:
    """Choose closure phases for a non-redundant mask, and kernel phases for any other pupil."""
    if not len(pupil.kernel):
        raise InputError(f"The pupil {pupil.name} has no kernel phase. Check its holes.")
    if pupil.non_redundant and not pupil.pitch_m and pupil.n_holes <= _MOST_HOLES_FOR_CLOSURE:
        # Closure phases stay exact however large the pistons, since 2π wraps drop out of them.
        closure = pupil.closure_matrix
        # This is `core.kernel.independent_projection`, in the basis of the pupil's own kernel.
        # tests/core/test_extraction_and_core.py holds it to that function.
        projection = pupil.kernel @ closure.T / np.sqrt(pupil.n_holes)
        return _Observables(closure, wraps=True, projection=projection)
    return _Observables(pupil.kernel, wraps=False, projection=np.eye(len(pupil.kernel)))


def _choose_method(cleaner: Cleaner) -> tuple[_Observables, Unmixer | None]:
    """Return the observables, and an unmixer if the fringes overlap. Add any warnings."""
    cutout = cleaner.cutout
    observables = _pupil_observables(cutout.pupil)
    unmixer = None
    if observables.wraps:
        unmixer = choose_unmixer(cutout)
        if unmixer is None and (is_aliased(cutout) or is_tight(cutout)):
            cleaner.note(
                "The pixels are too coarse, or the window too small, to keep the fringes apart. "
                "The phases then depend on where the star lies in its pixel, and a companion is "
                "biased."
            )
    modes = unaliased_modes(cutout)
    if modes is not None:
        cleaner.note(f"Only the {len(modes)} kernel phases that aliasing does not touch are used.")
        observables = _Observables(observables.operator, observables.wraps, projection=modes)
    return observables, unmixer


def _measure(
    cleaner: Cleaner, observables: _Observables, unmixer: Unmixer | None, amplitudes: bool
) -> _Measured:
    """Clean the set batch by batch, and measure the fringes of every frame."""
    cutout = cleaner.cutout
    in_window = cutout.centred_window() > WELL_INSIDE_WINDOW
    picture_step = math.ceil(len(cleaner.frames.images) / _N_PICTURES)
    offset = np.zeros(2)
    numbers: list[np.ndarray] = []
    all_fringes: list[np.ndarray] = []
    pictures: list[np.ndarray] = []
    powers: list[Powers] = []
    n_repaired = 0
    for batch in cleaner:
        fringes, centres = _fringes(batch.images, cutout, observables.wraps, unmixer, offset)
        if not numbers:
            # The first batch stands for the set. If it shows a bright pair, the window moves from
            # the centroid to the brighter star.
            image = batch.images.mean(axis=0)
            variance = batch.variance_or_guess()
            has_zero_region = batch.variance is not None
            if observables.wraps and cleaner.holes_match:
                closure_rad = np.median(observables.of(fringes), axis=0)
                offset = primary_offset(image, centres.mean(axis=0), closure_rad, cutout)
            if offset.any():
                fringes, centres = _fringes(
                    batch.images, cutout, observables.wraps, unmixer, offset
                )
            centre = centres.mean(axis=0)
        numbers.append(batch.numbers)
        all_fringes.append(fringes)
        if amplitudes:
            powers.append(measure_powers(batch, centres, cutout, unmixer))
        n_repaired += int(np.count_nonzero(batch.bad[:, in_window]))
        if len(pictures) < _N_PICTURES:
            pictures += _pictures(batch, picture_step, cutout)
    return _Measured(
        numbers=np.concatenate(numbers),
        fringes=np.concatenate(all_fringes),
        image=image,
        variance=variance,
        centre=centre,
        has_zero_region=has_zero_region,
        n_repaired=n_repaired,
        pictures=pictures[:_N_PICTURES],
        powers=powers,
    )


def _fringes(
    images: np.ndarray, cutout: Cutout, wraps: bool, unmixer: Unmixer | None, offset: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each frame's transform about its own centre, with the flux first, and the centres.

    The window lies at `offset` from the centroid. Both are in pixels.
    """
    middle = np.full((len(images), 2), cutout.size // 2)
    centres = centroids(images, middle, cutout.envelope_pixels, n_steps=5) - middle + offset
    windowed = images * cutout.windows(centres, images.dtype.type)
    if unmixer:
        return unmixer.fringes(windowed, centres), centres
    if not wraps:
        # Kernel phases need small Fourier phases, so measure them about the brightest peak.
        near = cutout.radii < max(cutout.envelope_pixels, 3)
        brightest = images[:, near].argmax(axis=1)
        peaks = np.argwhere(near)[brightest, ::-1]  # as (x, y)
        centres = centroids(images, peaks, cutout.core_pixels, n_steps=6) - middle
    frequencies = np.vstack([[0, 0], cutout.frequencies])
    fringes = fourier.transform(windowed, frequencies, middle[0])
    # The shift theorem moves the origin from the middle to each frame's centre.
    return fringes * np.exp(2j * np.pi * centres @ frequencies.T), centres


def _pictures(batch: Cleaned, step: int, cutout: Cutout) -> list[np.ndarray]:
    """Return every `step`-th frame, cropped to the window and scaled to a peak of 1."""
    shown = np.flatnonzero(np.abs(cutout.steps) < cutout.radius_pixels)
    cropped = batch.images[::step][:, shown][..., shown]
    return [(image / np.abs(image).max()).astype(np.float16) for image in cropped]


def _reject_outliers(
    cleaner: Cleaner, measured: _Measured, observables: _Observables
) -> tuple[np.ndarray, list[tuple[int, str]]]:
    """Return which measured frames are kept, and all the set's rejected frames with the reasons."""
    kernel_rad = observables.of(measured.fringes) @ observables.projection.T
    reasons = rejection_reasons(measured.fringes, kernel_rad)
    kept = reasons == ""
    outliers = zip(measured.numbers[~kept].tolist(), reasons[~kept].tolist(), strict=True)
    rejected = [*cleaner.rejected, *outliers]
    if not kept.any():
        raise InputError(f"No frame is usable: {count_reasons(rejected)}. Leave this file out.")
    if rejected:
        cleaner.note(f"Frames were rejected: {count_reasons(rejected)}.")
    return kept, rejected


def _phase_covariance(
    measured: _Measured, cutout: Cutout, unmixer: Unmixer | None
) -> Callable[[], np.ndarray]:
    """Return a function that gives the covariance of one frame's Fourier phases (section 3.1).

    The covariance is costly and not always needed, so it is computed on demand. The function is a
    `partial`, not a closure, so that a set can be pickled and sent between processes.
    """
    window = cutout.centred_window()
    windowed = (measured.image * window).astype(np.float32)
    windowed_variance = measured.variance * window**2
    if unmixer:
        return partial(unmixer.phase_covariance, measured.centre, windowed, windowed_variance)
    return partial(fourier.phase_covariance, windowed, windowed_variance, cutout.frequencies)


def _kernel_covariance(
    phase_covariance: Callable[[], np.ndarray], observables: _Observables
) -> np.ndarray:
    """Carry the covariance of the Fourier phases over to the independent observables."""
    response = observables.projection @ observables.operator
    return response @ phase_covariance() @ response.T


def _describe_setup(frames: Frames, cutout: Cutout) -> dict[str, str]:
    """Return, in words, what other sets must share with this one in order to calibrate it."""
    _, n_rows, n_columns = frames.images.shape
    return {
        "filter": f"{frames.filter.wavelength_um:.4g} µm",
        "frame size": f"{n_columns}×{n_rows} pixels",
        "pixel scale": f"{frames.pixel_scale_mas:.4g} mas",
        "pupil": f"{frames.pupil.name} ({frames.pupil.n_baselines} baselines)",
        "window": f"{cutout.radius_pixels:.4g} pixels",
    }
