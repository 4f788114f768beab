"""Clean the frames of one set: cut out the star, and repair or reject what is wrong."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kpwidgets.base.errors import InputError, warn
from kpwidgets.base.jobs import keep_freed_memory
from kpwidgets.extraction.bad_pixels.repair import Repair, Solved
from kpwidgets.extraction.bad_pixels.zero_region import ZeroRegion, depth_in_zero_region
from kpwidgets.extraction.cutout import (
    Cutout,
    backgrounds,
    choose_cutout,
    cut,
    despiked,
    medians,
    remove_slopes,
    some_pixels,
)
from kpwidgets.extraction.frames import Frames
from kpwidgets.extraction.outliers import SIGMA_PER_MEDIAN_DEVIATION, count_reasons
from kpwidgets.extraction.pupil_check import mismatch
from kpwidgets.extraction.window_centre import locate

# Frames are cleaned in batches of about this many pixels, which bounds the memory.
_PIXELS_AT_ONCE = 3_000_000
# A pixel beyond this is bad, like NaN. Its square would come near the limit of single precision.
_LARGEST_VALUE = 1e17

# The rest are rules of thumb.
_SMALLEST_FRAME_PIXELS = 12
# Frames share one cutout if the star moves by less than this share of the window's radius.
_SAME_CUTOUT_IN_RADII = 1 / 8
# The user is warned if the detector's edge is nearer to the star than this share of that radius.
_NEAR_EDGE_IN_RADII = 0.5
# A frame is rejected if more than this share of the pixels near the star are bad.
_MOST_BAD_SHARE = 0.4
# A frame has a star if the light in its middle is this many σ above the sky.
_STAR_SIGMA = 5
# For that test, the sky's level is taken to be wrong by the noise of a pixel over this number.
_SKY_PRECISION = 20
# A detector has clipped if this many pixels of one frame hold the highest value, and if that value
# is this many times as common as the next.
_FEWEST_CLIPPED = 3
_CLIPPED_EXCESS = 5

_CLIPPED = "The brightest pixels all hold one value, so they are taken as saturated."
_NEAR_EDGE = (
    "The star is so near the detector's edge that much of its light is missing, which adds errors. "
    "A smaller window_pixels (--window), about 1.3 times the star's distance from the edge, may do "
    "better."
)
_NO_ZERO_REGION = (
    "The sampling leaves too little of the zero region for the Fourier method, so bad pixels are "
    "filled from their neighbours, and only obvious ones are found. One in the star's core spoils "
    "the phases: leave such frames out."
)


@dataclass(frozen=True, eq=False)
class Cleaned:
    """A batch of a set's frames, cut out and repaired.

    Attributes
    ----------
    numbers : ndarray of int, shape (n,)
        The index of each frame in its set.
    images : ndarray, shape (n, size, size)
        The cutouts, with no background.
    bad : ndarray of bool, shape (n, size, size)
        The pixels that were given new values.
    variance : ndarray, shape (size, size), or None
        Each pixel's noise in one frame, if the zero region shows it.
    zero : ZeroRegion
        The frequencies that the repair emptied.
    solved : dict of int to Solved
        The pixels that it solved for, by the frame's index in this batch.
    """

    numbers: np.ndarray
    images: np.ndarray
    bad: np.ndarray
    variance: np.ndarray | None
    zero: ZeroRegion
    solved: dict[int, Solved]

    def variance_or_guess(self) -> np.ndarray:
        """Return `variance`. Without it, take a count as a photon, and add the sky's noise."""
        if self.variance is not None:
            return self.variance
        image = self.images.mean(axis=0)
        return np.abs(image) + np.median((image - despiked(image)) ** 2)


class Cleaner:
    """The cleaning of one set. Iterating over it yields `Cleaned` batches.

    Parameters
    ----------
    frames : Frames
        The set.
    window_pixels : float or None
        The window's radius, or None for the default.

    Attributes
    ----------
    cutout : Cutout
        The square that is cut from each frame.
    rejected : list of (int, str)
        The frames left out so far, each with its reason.
    notes : dict
        Its keys are the warnings so far, in order, starting with the set's own.
    holes_match : bool or None
        Whether the fringes match the pupil. None until the first batch has been cleaned.
    """

    def __init__(self, frames: Frames, window_pixels: float | None) -> None:
        keep_freed_memory()
        if not isinstance(frames, Frames):
            raise InputError(f"Expected Frames; got {type(frames).__name__}. Use kp.read_frames.")
        if min(frames.images.shape[1:]) < _SMALLEST_FRAME_PIXELS:
            raise InputError(
                f"The frames are under {_SMALLEST_FRAME_PIXELS} pixels across. "
                "Give the whole image."
            )
        self.frames = frames
        self.cutout = choose_cutout(frames, window_pixels)
        self.rejected: list[tuple[int, str]] = []
        self.notes = dict.fromkeys(frames.notes)
        self.holes_match: bool | None = None

        self._saturation = frames.saturation
        clipping_level = _clipping_level(frames.images)
        if clipping_level < frames.saturation:
            self._saturation = clipping_level
            self.note(_CLIPPED)
        finest = np.abs(self.cutout.frequencies).max()
        if finest > 0.5:  # the Nyquist frequency
            self.note(
                f"The finest fringe spans {1 / finest:.2g} pixels, so it is aliased onto others. "
                "If that is unexpected, check the wavelength (µm) and the pixel scale (mas)."
            )

    def note(self, text: str) -> None:
        """Record a warning, unless it is there already."""
        self.notes[text] = None

    def __iter__(self) -> Iterator[Cleaned]:
        n_frames, n_rows, n_columns = self.frames.images.shape
        frames_at_once = max(_PIXELS_AT_ONCE // (n_rows * n_columns), 1)
        n_batches = math.ceil(n_frames / frames_at_once)
        for numbers in np.array_split(np.arange(n_frames), n_batches):
            cleaned = self._clean(numbers)
            if cleaned is not None:
                yield cleaned
        if len(self.rejected) == n_frames:
            reasons = count_reasons(self.rejected)
            raise InputError(f"No frame is usable: {reasons}. Leave this file out.")

    def _clean(self, numbers: np.ndarray) -> Cleaned | None:
        """Clean a batch of consecutive frames. Return None if all of them are rejected."""
        cutout = self.cutout
        images, unknown, saturated = self._load(numbers)
        kept = self._reject(numbers, _is_blank(images, unknown), "blank")
        if not kept.any():
            return None
        if not kept.all():  # to save a copy otherwise
            numbers, images = numbers[kept], images[kept]
            unknown, saturated = unknown[kept], saturated[kept]

        remove_slopes(images, unknown)
        centres = _cutout_centres(locate(images, unknown & ~saturated, cutout), cutout)
        squares = cut(images, centres, cutout.size, outside=0)
        bad = cut(unknown | saturated, centres, cutout.size, outside=True)
        squares -= backgrounds(squares, ~bad, cutout)[:, None, None]
        squares[bad] = 0

        centre_is_saturated = saturated[np.arange(len(centres)), centres[:, 1], centres[:, 0]]
        kept = self._reject_unusable(numbers, squares, bad, centre_is_saturated)
        if not kept.any():
            return None
        numbers, squares, bad = numbers[kept], squares[kept], bad[kept]
        self._check_edge(centres[kept])
        if self.holes_match is None:
            self.holes_match = self._check_pupil(squares, bad)

        repair = Repair(squares, bad, cutout, depth_in_zero_region(cutout, self.holes_match))
        if repair.bad.any():
            # Measure the sky again, so that it does not depend on which pixels were bad.
            on_detector = cut(np.ones_like(unknown), centres, cutout.size, outside=False)[kept]
            squares -= backgrounds(squares, on_detector, cutout)[:, None, None]
        if repair.variance is None:
            self.note(_NO_ZERO_REGION)
        return Cleaned(numbers, squares, repair.bad, repair.variance, repair.zero, repair.solved)

    def _load(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a batch as floats, its unknown pixels (set to 0), and its saturated pixels."""
        frames = self.frames
        batch = slice(numbers[0], numbers[-1] + 1)
        images = frames.images[batch].astype(np.result_type(frames.images.dtype, np.float32))
        saturated = images >= self._saturation
        unknown = ~(np.abs(images) < _LARGEST_VALUE)  # NaN too
        if frames.bad is not None:
            flags = np.asarray(frames.bad, dtype=bool)
            unknown |= flags[batch] if flags.ndim == 3 else flags
        images[unknown] = 0
        return images, unknown, saturated

    def _reject(self, numbers: np.ndarray, is_faulty: np.ndarray, reason: str) -> np.ndarray:
        """Record the faulty frames as rejected, and return which frames are kept."""
        self.rejected += [(int(number), reason) for number in numbers[is_faulty]]
        return ~is_faulty

    def _reject_unusable(
        self,
        numbers: np.ndarray,
        squares: np.ndarray,
        bad: np.ndarray,
        centre_is_saturated: np.ndarray,
    ) -> np.ndarray:
        """Reject the cutouts that are beyond repair or have no star. Return which are kept."""
        cutout = self.cutout
        near_star = cutout.radii < max(2 * cutout.envelope_pixels, cutout.radius_pixels / 2)
        is_lost = bad[:, near_star].mean(axis=1) > _MOST_BAD_SHARE
        self._reject(numbers, is_lost & centre_is_saturated, "too saturated")
        self._reject(numbers, is_lost & ~centre_is_saturated, "mostly bad or off the detector")
        kept = ~is_lost
        has_star = _has_star(squares[kept], bad[kept], cutout)
        kept[kept] = self._reject(numbers[kept], ~has_star, "with no star")
        return kept

    def _check_edge(self, centres: np.ndarray) -> None:
        """Warn if the star is usually near the detector's edge."""
        _, n_rows, n_columns = self.frames.images.shape
        last_pixel = np.array([n_columns - 1, n_rows - 1])
        to_edge_pixels = np.minimum(centres, last_pixel - centres).min(axis=1)
        if np.median(to_edge_pixels) < _NEAR_EDGE_IN_RADII * self.cutout.radius_pixels:
            self.note(_NEAR_EDGE)

    def _check_pupil(self, squares: np.ndarray, bad: np.ndarray) -> bool:
        """Return whether the fringes match the pupil, and warn if they do not."""
        warning = _pupil_warning(squares[:2], bad[:2], self.cutout)
        if warning and len(squares) > 2:  # a cosmic ray can mislead once
            warning = _pupil_warning(squares[-2:], bad[-2:], self.cutout)
        if warning:
            self.note(warning)
        return warning is None


def _pupil_warning(squares: np.ndarray, bad: np.ndarray, cutout: Cutout) -> str | None:
    """Return what these cutouts show to be wrong with the pupil, or None."""
    # Any repair that trusted a wrong pupil would wipe out the true fringes.
    trust_holes = False
    rough = Repair(squares.copy(), bad, cutout, depth_in_zero_region(cutout, trust_holes))
    return mismatch(rough.images * cutout.centred_window(), cutout)


def _is_blank(images: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Mark the frames whose known pixels all hold one value, or that have none."""
    known = ~unknown if unknown.any() else np.True_  # a scalar is quicker
    highest = images.max(axis=(1, 2), initial=-np.inf, where=known)
    lowest = images.min(axis=(1, 2), initial=np.inf, where=known)
    return highest <= lowest


def _cutout_centres(positions: np.ndarray, cutout: Cutout) -> np.ndarray:
    """Return the pixel (x, y) about which to cut each frame, given the star's positions."""
    usual = np.median(positions, axis=0)
    # One cutout for all keeps the bad pixels at the same positions, which is far quicker to repair.
    tolerance_pixels = max(_SAME_CUTOUT_IN_RADII * cutout.radius_pixels, 2)
    is_near = np.hypot(*(positions - usual).T) < tolerance_pixels
    return np.rint(np.where(is_near[:, None], usual, positions)).astype(int)


def _clipping_level(images: np.ndarray) -> float:
    """Return the highest value if pixels pile up at it, as where a detector clips. Or infinity."""
    peaks = np.fmax.reduce(images.reshape(len(images), -1), axis=1)  # fmax ignores NaN
    top = np.fmax.reduce(peaks)
    examples = images[np.flatnonzero(peaks == top)[:8]]
    n_at_top = np.count_nonzero(examples == top, axis=(1, 2))
    if n_at_top.max(initial=0) < _FEWEST_CLIPPED or not (examples < top).any():
        return np.inf
    # Whole counts, and images with no noise, also repeat their values.
    below = examples[examples < top]
    n_at_next_value = np.count_nonzero(below == below.max())
    return float(top) if n_at_top.sum() >= _CLIPPED_EXCESS * n_at_next_value else np.inf


def _has_star(squares: np.ndarray, bad: np.ndarray, cutout: Cutout) -> np.ndarray:
    """Mark the cutouts whose light in the middle stands out from the noise of the outskirts."""
    outskirts = some_pixels(cutout.radii > 0.35 * cutout.size, at_most=400)
    noise = SIGMA_PER_MEDIAN_DEVIATION * medians(np.abs(squares[outskirts]), ~bad[outskirts])

    weights = np.exp(-0.5 * np.minimum(cutout.radii / cutout.envelope_pixels, 9) ** 2)
    lit = np.flatnonzero(np.abs(cutout.steps) < 4 * cutout.envelope_pixels + 2)
    box = slice(lit[0], lit[-1] + 1)  # beyond it the weights are negligible
    light = np.tensordot(despiked(squares[:, box, box]), weights[box, box].astype(squares.dtype))
    # Each pixel has its own noise, and all of them share the error of the sky.
    noise_gain = np.linalg.norm(weights) + weights.sum() / _SKY_PRECISION
    return light > _STAR_SIGMA * noise * noise_gain


def clean_frames(frames: Frames, window_pixels: float | None = None) -> Frames:
    """Cut out the star, subtract the background, and repair the bad pixels (section 2.5).

    `extract` does this itself. Use this function to see what it does, or to pass the frames on to
    another program. It finds unflagged bad pixels and cosmic rays too.

    Parameters
    ----------
    frames : Frames
        One image set.
    window_pixels : float, optional
        The window's radius, as for `extract`. It sets the size of the cutouts.

    Returns
    -------
    Frames
        Square cutouts about the star, which are not windowed. Their `bad` marks the pixels that
        were given new values. Frames that are blank, have no star or are beyond repair are left
        out, with a warning.

    Raises
    ------
    InputError
        If no frame is usable, or the frames are too small for the fringes.

    Examples
    --------
    Spoil one pixel of some simulated frames, and see it found.

    >>> import kpwidgets as kp
    >>> frames = kp.simulate("niriss", kp.Observation(n_frames=2, frame_pixels=64), progress=False)
    >>> frames.images[0, 30, 36] += 5 * frames.images.max()
    >>> cleaned = kp.clean_frames(frames)
    >>> cleaned.bad[:, 30, 36].tolist()
    [True, False]
    """
    cleaner = Cleaner(frames, window_pixels)
    batches = list(cleaner)
    if cleaner.rejected:
        cleaner.note(f"Frames were rejected: {count_reasons(cleaner.rejected)}.")
    warn(*(note for note in cleaner.notes if note not in frames.notes))
    return replace(
        frames,
        images=np.concatenate([batch.images for batch in batches]),
        bad=np.concatenate([batch.bad for batch in batches]),
        saturation=np.inf,
        notes=tuple(cleaner.notes),
    )
