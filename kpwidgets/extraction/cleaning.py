"""Clean the frames of one set: cut out the star, and mend or reject what is wrong."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kpwidgets.base.errors import InputError, warn
from kpwidgets.base.jobs import keep_freed_memory
from kpwidgets.extraction.bad_pixels import Repair
from kpwidgets.extraction.cutout import (
    Cutout,
    backgrounds,
    choose_cutout,
    cut,
    despiked,
    locate,
    medians,
    remove_slopes,
)
from kpwidgets.extraction.frames import Frames
from kpwidgets.extraction.pupil_check import mismatch
from kpwidgets.extraction.zero_region import depth_in_zero_region

_PIXELS_AT_ONCE = 3_000_000
_SMALLEST_FRAME = 12
_NEAR_EDGE = 0.5  # in the window's radii


@dataclass(frozen=True, eq=False)
class Cleaned:
    """Some frames of a set, cut out and repaired."""

    numbers: np.ndarray
    images: np.ndarray
    bad: np.ndarray
    variance: np.ndarray | None


class Cleaner:
    """Cleans a set, a few million pixels at a time, and keeps account of what it met."""

    def __init__(self, frames: Frames, window_pixels: float | None) -> None:
        keep_freed_memory()
        if not isinstance(frames, Frames):
            raise InputError(f"Expected Frames; got {type(frames).__name__}. Use kp.read_frames.")
        if min(frames.images.shape[1:]) < _SMALLEST_FRAME:
            raise InputError(
                f"The frames are under {_SMALLEST_FRAME} pixels across. Give the whole image."
            )
        self.frames, self.cutout = frames, choose_cutout(frames, window_pixels)
        self.rejected: list[tuple[int, str]] = []
        self.notes = dict.fromkeys(frames.notes)
        self.holes_match: bool | None = None
        self._saturation = frames.saturation
        if (plateau := _plateau(frames.images)) < frames.saturation:
            self._saturation = plateau
            self.note("The brightest pixels all hold one value, so they are taken as saturated.")
        if (finest := np.abs(self.cutout.frequencies).max()) > 0.5:
            self.note(
                f"The finest fringe spans {1 / finest:.2g} pixels, so it is aliased onto others. "
                "If that is unexpected, check the wavelength (µm) and the pixel scale (mas)."
            )

    def note(self, text: str) -> None:
        self.notes[text] = None

    def _keep(self, numbers: np.ndarray, faulty: np.ndarray, reason: str) -> np.ndarray:
        self.rejected += [(int(number), reason) for number in numbers[faulty]]
        return ~faulty

    def __iter__(self) -> Iterator[Cleaned]:
        n_frames, *shape = self.frames.images.shape
        n_runs = -(-n_frames // max(_PIXELS_AT_ONCE // int(np.prod(shape)), 1))
        for numbers in np.array_split(np.arange(n_frames), n_runs):
            if cleaned := self._clean(numbers):
                yield cleaned
        if len(self.rejected) == n_frames:
            raise InputError(f"No frame is usable: {reasons(self.rejected)}. Leave this file out.")

    def _clean(self, numbers: np.ndarray) -> Cleaned | None:
        frames, cutout = self.frames, self.cutout
        run = slice(numbers[0], numbers[-1] + 1)
        images = frames.images[run].astype(np.result_type(frames.images.dtype, np.float32))
        saturated = images >= self._saturation
        unknown = ~(np.abs(images) < 1e17)
        if frames.bad is not None:
            flags = np.asarray(frames.bad, dtype=bool)
            unknown |= flags[run] if flags.ndim == 3 else flags
        images[unknown] = 0
        known = ~unknown if unknown.any() else np.True_
        highest = images.max(axis=(1, 2), initial=-np.inf, where=known)
        lowest = images.min(axis=(1, 2), initial=np.inf, where=known)
        kept = self._keep(numbers, highest <= lowest, "blank")
        if not kept.all():
            numbers, images, unknown, saturated = (
                a[kept] for a in (numbers, images, unknown, saturated)
            )
        if not len(numbers):
            return None

        remove_slopes(images, unknown)
        places = locate(images, unknown & ~saturated, cutout)
        usual = np.median(places, axis=0)
        # One cutout for all keeps the bad pixels in the same places, which is far quicker.
        is_near = np.hypot(*(places - usual).T) < max(cutout.radius_pixels / 8, 2)
        centres = np.rint(np.where(is_near[:, None], usual, places)).astype(int)
        squares = cut(images, centres, cutout.size, 0)
        bad = cut(unknown | saturated, centres, cutout.size, True)
        squares -= backgrounds(squares, ~bad, cutout)[:, None, None]
        squares[bad] = 0

        near = cutout.radii < max(2 * cutout.envelope_pixels, cutout.radius_pixels / 2)
        is_lost = bad[:, near].mean(axis=1) > 0.4
        is_burnt = is_lost & saturated[np.arange(len(centres)), centres[:, 1], centres[:, 0]]
        kept = self._keep(numbers, is_burnt, "too saturated")
        kept &= self._keep(numbers, is_lost & ~is_burnt, "mostly bad or off the detector")
        kept[kept] = self._keep(
            numbers[kept], ~_has_star(squares[kept], bad[kept], cutout), "with no star"
        )
        if not kept.any():
            return None
        numbers, squares, bad = numbers[kept], squares[kept], bad[kept]

        room = np.minimum(centres, np.subtract(images.shape[:0:-1], 1) - centres)[kept].min(axis=1)
        if np.median(room) < _NEAR_EDGE * cutout.radius_pixels:
            self.note(
                "The star is so near the detector's edge that much of its light is missing, which "
                "adds errors. A smaller window_pixels (--window), about 1.3 times the star's "
                "distance from the edge, may do better."
            )
        if self.holes_match is None:
            doubt = _doubt(squares[:2], bad[:2], cutout)
            if doubt and len(squares) > 2:  # a cosmic ray can mislead once
                doubt = _doubt(squares[-2:], bad[-2:], cutout)
            self.holes_match = doubt is None
            self.notes |= dict.fromkeys([doubt] if doubt else [])
        repair = Repair(squares, bad, cutout, depth_in_zero_region(cutout, self.holes_match))
        if repair.bad.any():  # again, so that it does not depend on which pixels were bad
            on_detector = cut(np.ones_like(unknown), centres, cutout.size, False)[kept]
            squares -= backgrounds(squares, on_detector, cutout)[:, None, None]
        if repair.variance is None:
            self.note(
                "The sampling leaves too little of the zero region for the Fourier method, so bad "
                "pixels are filled from their neighbours, and only obvious ones are found. One in "
                "the star's core spoils the phases: leave such frames out."
            )
        return Cleaned(numbers, repair.images, repair.bad, repair.variance)


def _doubt(squares: np.ndarray, bad: np.ndarray, cutout: Cutout) -> str | None:
    """Return what these cutouts show to be wrong with the pupil, or None."""
    # Any repair that trusted a wrong pupil would wipe out the true fringes.
    rough = Repair(squares.copy(), bad, cutout, depth_in_zero_region(cutout, False))
    return mismatch(rough.images * cutout.windows(np.zeros((1, 2))), cutout)


def _plateau(images: np.ndarray) -> float:
    """Return the highest value if pixels pile up at it, as where a detector clips. Or infinity."""
    peaks = np.fmax.reduce(images.reshape(len(images), -1), axis=1)
    top = np.fmax.reduce(peaks)
    clipped = images[np.flatnonzero(peaks == top)[:8]]
    counts = np.count_nonzero(clipped == top, axis=(1, 2))
    if counts.max(initial=0) < 3 or not (clipped < top).any():
        return np.inf
    below = clipped[clipped < top]
    # Whole counts, and images with no noise, also repeat their values.
    return float(top) if counts.sum() >= 5 * np.count_nonzero(below == below.max()) else np.inf


def _has_star(squares: np.ndarray, bad: np.ndarray, cutout: Cutout) -> np.ndarray:
    """Whether the light in the middle stands out from the noise of the outskirts."""
    weights = np.exp(-0.5 * np.minimum(cutout.radii / cutout.envelope_pixels, 9) ** 2)
    rows, columns = np.nonzero(cutout.radii > 0.35 * cutout.size)
    some = slice(None), rows[:: len(rows) // 400 + 1], columns[:: len(rows) // 400 + 1]
    noise = 1.48 * medians(np.abs(squares[some]), ~bad[some])
    lit = np.flatnonzero(np.abs(cutout.steps) < 4 * cutout.envelope_pixels + 2)
    box = slice(lit[0], lit[-1] + 1)
    light = np.tensordot(despiked(squares[:, box, box]), weights[box, box].astype(squares.dtype))
    return light > 5 * noise * (
        np.linalg.norm(weights) + weights.sum() / 20
    )  # the background errs too


def reasons(rejected: list[tuple[int, str]]) -> str:
    """Return counts of rejected frames in words."""
    counts = Counter(reason for _, reason in rejected)
    return ", ".join(f"{count} {reason}" for reason, count in counts.items())


def clean_frames(frames: Frames, window_pixels: float | None = None) -> Frames:
    """Return the frames cut out about the star, with no background and no bad pixel (2.5).

    `extract` does this itself. The result is not windowed, its `bad` marks the pixels that were
    given new values, and frames with no star are left out. `window_pixels` is as for `extract`.
    """
    cleaner = Cleaner(frames, window_pixels)
    parts = list(cleaner)
    if cleaner.rejected:
        cleaner.note(f"Frames were rejected: {reasons(cleaner.rejected)}.")
    warn(*(note for note in cleaner.notes if note not in frames.notes))
    return replace(
        frames,
        images=np.concatenate([part.images for part in parts]),
        bad=np.concatenate([part.bad for part in parts]),
        saturation=np.inf,
        notes=tuple(cleaner.notes),
    )
