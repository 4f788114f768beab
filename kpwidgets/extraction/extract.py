"""From the frames of one set to their phases."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.extraction.cleaning import Cleaner, reasons
from kpwidgets.extraction.cutout import (
    Cutout,
    centroids,
    despiked,
)
from kpwidgets.extraction.frames import Frames
from kpwidgets.extraction.fringe_crosstalk import (
    Unmixer,
    choose_unmixer,
    is_folded,
    is_tight,
    unfolded_modes,
)
from kpwidgets.extraction.image_set import ImageSet, unwrap_about_mean
from kpwidgets.extraction.window_centre import primary_offset
from kpwidgets.pupils import fourier
from kpwidgets.pupils.pupil import Pupil

_MOST_HOLES_FOR_CLOSURE = 24  # beyond it there are too many triangles to list
_N_PICTURES = 8


@lru_cache(maxsize=4)
def _observables(pupil: Pupil) -> tuple[np.ndarray, bool, np.ndarray]:
    """Return the operator, whether it wraps, and the projection onto independent combinations."""
    if not len(pupil.kernel):
        raise InputError(f"The pupil {pupil.name} has no kernel phase. Check its holes.")
    if pupil.non_redundant and not pupil.pitch_m and pupil.n_holes <= _MOST_HOLES_FOR_CLOSURE:
        # Closure phases stay exact however large the pistons, since whole turns drop out of them.
        closure = pupil.closure_matrix
        return closure, True, pupil.kernel @ closure.T / np.sqrt(pupil.n_holes)
    return pupil.kernel, False, np.eye(len(pupil.kernel))


def _fringes(
    images: np.ndarray, cutout: Cutout, wraps: bool, unmixer: Unmixer | None, offset: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each frame's transform about its own centre, with the flux first, and the centres.

    The window lies at `offset` from the centroid.
    """
    middle = np.full((len(images), 2), cutout.size // 2)
    centres = centroids(images, middle, cutout.envelope_pixels, 5) - middle + offset
    windowed = images * cutout.windows(centres, images.dtype.type)
    if unmixer:
        return unmixer.fringes(windowed, centres), centres
    if not wraps:  # phases must be small, so refer them to the brightest peak
        near = cutout.radii < max(cutout.envelope_pixels, 3)
        peaks = np.argwhere(near)[images[:, near].argmax(axis=1), ::-1]
        centres = centroids(images, peaks, cutout.core_pixels, 6) - middle
    frequencies = np.vstack([[0, 0], cutout.frequencies])
    fringes = fourier.transform(windowed, frequencies, middle[0])
    return fringes * np.exp(2j * np.pi * centres @ frequencies.T), centres


def _outliers(fringes: np.ndarray, kernel_rad: np.ndarray) -> np.ndarray:
    """Return the reason to reject each frame, or "". It must be far out, by enough to harm."""
    flux = fringes[:, 0].real
    contrast = np.abs(fringes[:, 1:]).mean(axis=1) / np.abs(flux)
    off_rad = kernel_rad - np.median(kernel_rad, axis=0)
    miss = np.mean(
        off_rad**2 / (np.median(off_rad**2, axis=0).clip(1e-10) + np.median(off_rad**2)), 1
    )

    def far(values: np.ndarray, factor: float) -> np.ndarray:
        """+1 for far above the rest, −1 for far below."""
        logs = np.log(np.maximum(values, 1e-300))
        logs -= np.median(logs)
        limit = max(5 * 1.48 * np.median(np.abs(logs)), np.log(factor))
        return np.sign(logs) * (np.abs(logs) > limit)

    if len(flux) < 4:
        return np.where(flux > 0.2 * flux.max(), "", "too faint")
    faults = [(far(flux, 1.5) < 0) | (flux <= 0), far(flux, 1.5) > 0, far(contrast, 1.5) < 0]
    names = ["too faint", "too bright", "with weak fringes", "with outlying phases"]
    return np.select([*faults, far(miss, 4 + 40 / kernel_rad.shape[1]) > 0], names, "")


def _pixel_noise(of_phases: Callable[[], np.ndarray], *operators: np.ndarray) -> np.ndarray:
    response = operators[0] @ operators[1]
    return response @ of_phases() @ response.T


def extract_set(frames: Frames, window_pixels: float | None = None) -> ImageSet:
    """Clean one set, and take each frame's Fourier phases at the pupil's exact baselines."""
    cleaner = Cleaner(frames, window_pixels)
    cutout, band = cleaner.cutout, frames.filter
    operator, wraps, projection = _observables(frames.pupil)
    unmixer = choose_unmixer(cutout) if wraps else None
    if wraps and not unmixer and (is_folded(cutout) or is_tight(cutout)):
        cleaner.note(
            "The pixels are too coarse, or the window too small, to keep the fringes apart. The "
            "phases then depend on where the star lies in its pixel, and a companion is biased."
        )
    if (modes := unfolded_modes(cutout)) is not None:
        cleaner.note(f"Only the {len(modes)} kernel phases that aliasing does not touch are used.")
        projection = modes

    def observables(chosen: np.ndarray) -> np.ndarray:
        phases_rad = np.angle(chosen[:, 1:])
        return (
            unwrap_about_mean(phases_rad @ operator.T)
            if wraps
            else unwrap_about_mean(phases_rad) @ operator.T
        )

    window, offset = cutout.windows(np.zeros((1, 2)))[0], np.zeros(2)
    shown = np.flatnonzero(np.abs(cutout.steps) < cutout.radius_pixels)
    measured, pictures, n_repaired = list[tuple[np.ndarray, np.ndarray]](), list[np.ndarray](), 0
    for part in cleaner:
        fringes, centres = _fringes(part.images, cutout, wraps, unmixer, offset)
        if not measured:
            image, variance = part.images.mean(axis=0), part.variance
            if wraps and cleaner.holes_match:
                typical_rad = np.median(observables(fringes), axis=0)
                offset = primary_offset(image, centres.mean(axis=0), typical_rad, cutout)
            if offset.any():
                fringes, centres = _fringes(part.images, cutout, wraps, unmixer, offset)
            centre = centres.mean(axis=0)
        measured.append((part.numbers, fringes))
        n_repaired += int(np.count_nonzero(part.bad[:, window > 0.1]))
        if len(pictures) < _N_PICTURES:
            picked = part.images[:: -(-len(frames.images) // _N_PICTURES)][:, shown][..., shown]
            pictures += [(p / np.abs(p).max()).astype(np.float16) for p in picked]
    numbers, fringes = (np.concatenate(parts) for parts in zip(*measured, strict=True))

    verdicts = _outliers(fringes, observables(fringes) @ projection.T)
    kept = verdicts == ""
    rejected = cleaner.rejected + list(
        zip(numbers[~kept].tolist(), verdicts[~kept].tolist(), strict=True)
    )
    if not kept.any():
        raise InputError(f"No frame is usable: {reasons(rejected)}. Leave this file out.")
    if rejected:
        cleaner.note(f"Frames were rejected: {reasons(rejected)}.")
    if variance is None:
        variance = np.abs(image) + np.median((image - despiked(image)) ** 2)
        if kept.sum() == 1:
            cleaner.note("With one frame and no zero region, the errors take a count as a photon.")
    pixels = (image * window).astype(np.float32), variance * window**2
    noise = partial(fourier.phase_covariance, *pixels, cutout.frequencies)
    if unmixer:
        noise = partial(unmixer.phase_covariance, centre, *pixels)
    pupil = frames.pupil
    return ImageSet(
        frames.name,
        frames.star,
        frames.role,
        observables(fringes[kept]),
        frames.uv_m,
        np.full(pupil.n_baselines, band.wavelength_um),
        # The transform is read at one frequency, so a companion's fringe does not smear.
        np.zeros(pupil.n_baselines),
        operator,
        wraps,
        projection,
        partial(_pixel_noise, noise, projection, operator),
        (unmixer or cutout).dimming,
        {
            "filter": f"{band.wavelength_um:.4g} µm",
            "frame size": "{2}×{1} pixels".format(*frames.images.shape),
            "pixel scale": f"{frames.pixel_scale_mas:.4g} mas",
            "pupil": f"{pupil.name} ({pupil.n_baselines} baselines)",
            "window": f"{cutout.radius_pixels:.4g} pixels",
        },
        frames.pa_deg,
        frames.mjd,
        frames.airmass,
        frames.ra_deg,
        frames.dec_deg,
        tuple(sorted(rejected)),
        round(n_repaired / len(numbers), 1),
        np.array(pictures[:_N_PICTURES]),
        frames.simulated,
        tuple(cleaner.notes),
    )
