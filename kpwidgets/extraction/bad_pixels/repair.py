"""Give bad pixels the values that empty the zero region Z of the Fourier plane (section 2.5).

Each bad pixel first gets a guess from its neighbours. The paper's least-squares solution then
corrects the guesses. What is left in Z shows further bad pixels, and the two steps alternate until
no more are found.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from kpwidgets.extraction.bad_pixels.search import PixelSearch, bad_rows, isolated_spikes
from kpwidgets.extraction.bad_pixels.zero_region import SMALLEST_SHARE, ZeroRegion
from kpwidgets.extraction.cutout import WELL_INSIDE_WINDOW, Cutout

# Limits on the work. The time of one solution grows as the cube of the number of pixels.
MOST_SOLVED = 2500  # pixels in a frame; the rest keep their first guess
_MOST_PASSES = 16  # of searching and solving
_MOST_COSTLY_PASSES = 5  # where more than `_COSTLY_PIXELS` are bad
_COSTLY_PIXELS = MOST_SOLVED / 3
_N_SAMPLES = 6  # frames from which Z and the noise are measured

# The rest are rules of thumb.
# Where the window is below this, a bad pixel has too little effect to be counted.
_WINDOW_EDGE = 1e-4
# A first guess may be wrong by this many times the brightest pixel from which it was made.
_GUESS_ERROR = 2
# A saturated core may be far brighter than all that is left: this many times the brightest pixel.
_SATURATED_GUESS_ERROR = 10
# A bad pixel near the star, with fewer good neighbours than this, is taken to be in such a core.
_FEWEST_NEIGHBOURS = 3
# A guess is kept as it is if its likely error is under this share of the noise.
_LEAST_ERROR_TO_NOISE = 0.3
# If the noise in Z falls by this factor as pixels are repaired, Z is measured again.
_NOISE_DROP = 2
# For frames with no Z: how often the weakest frequencies are measured and emptied.
_QUIET_PASSES = 5
# If their weights have a larger mean than this, none is much weaker than the rest, and the first
# guess is better than the solution.
_FLATTEST_SHARE = 0.13

# The steps (down, across) from a pixel to its eight neighbours.
_AROUND = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if x or y]).T


@dataclass(frozen=True, eq=False)
class Solved:
    """The bad pixels that one solution corrected. The fields are those of `pixel_errors`."""

    rows: np.ndarray
    columns: np.ndarray
    damping: np.ndarray


def pixel_errors(
    windowed: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    zero: ZeroRegion,
    damping: np.ndarray | float,
) -> np.ndarray:
    """Return the errors b = (B_Z*·B_Z + damping)⁻¹·B_Z*·f_Z of some bad pixels.

    Parameters
    ----------
    windowed : ndarray, shape (n_frames, size, size)
        Windowed cutouts that share their bad pixels.
    rows, columns : ndarray of int, shape (n_bad,)
        Where those pixels are.
    zero : ZeroRegion
        The weight of each frequency.
    damping : ndarray, shape (n_bad,), or float
        The variance of the noise over that of each pixel's likely error. It keeps b small where Z
        cannot tell the pixel's value. The paper has 0.

    Returns
    -------
    ndarray, shape (n_frames, n_bad)
        What to subtract from the windowed pixels.
    """
    # This is `core.bad_pixels.correct_bad_pixels` without building `bad_pixel_matrix`, which has a
    # row for every frequency in Z: B_Z*·B_Z depends only on the pixels' separations, and B_Z*·f_Z
    # is an inverse FFT. tests/core/test_extraction_and_core.py holds it to both functions.
    normal = zero.normal_matrix(rows, columns)
    normal[np.diag_indices(len(rows))] += damping
    seen = zero.part_of(windowed)[:, rows, columns]
    return linalg.cho_solve(linalg.cho_factor(normal, check_finite=False), seen.T).T


class Repair:
    """The repair of some cutouts. Making one does the work, and changes the images in place.

    Parameters
    ----------
    images : ndarray of float, shape (n_frames, size, size)
        The cutouts, with their background subtracted.
    bad : ndarray of bool, shape (n_frames, size, size)
        The pixels that are known to be bad.
    cutout : Cutout
        Gives the window.
    depth : ndarray of int, shape (size, size // 2 + 1)
        From `depth_in_zero_region`.

    Attributes
    ----------
    images : ndarray, shape (n_frames, size, size)
        The repaired cutouts.
    bad : ndarray of bool, shape (n_frames, size, size)
        The pixels given as bad, and those found.
    variance : ndarray, shape (size, size), or None
        Each pixel's noise in one frame, as Z shows it. None if Z is too small to be used. The bad
        pixels are then filled from their neighbours, or for a mask from the weakest frequencies.
    zero : ZeroRegion
        The Z that was emptied.
    solved : dict of int to Solved
        The last solution for each frame that had one.
    """

    def __init__(
        self, images: np.ndarray, bad: np.ndarray, cutout: Cutout, depth: np.ndarray
    ) -> None:
        self.images = images
        self.bad = bad.copy()
        self.variance: np.ndarray | None = None
        self.solved: dict[int, Solved] = {}
        self._cutout = cutout
        self._depth = depth
        self._window = cutout.centred_window(images.dtype.type)
        self._samples = np.unique(np.linspace(0, len(images) - 1, _N_SAMPLES).astype(int))
        self._guess = np.zeros_like(images)
        self._guess_error = np.zeros_like(images)

        mean_image = images[self._samples].mean(axis=0)
        unknown = bad[self._samples].any(axis=0)
        self.bad |= bad_rows(mean_image, unknown)[:, None]
        self.bad |= bad_rows(mean_image.T, unknown.T)  # columns
        self._make_first_guess(self.bad)

        self.zero = self._measure_zero_region()
        if self.zero.share >= SMALLEST_SHARE:
            self._solve_and_search(PixelSearch(images, bad, cutout, self._window, self._samples))
        else:
            self._add_bad_pixels(isolated_spikes(images) & ~self.bad)
            self._solve_without_zero_region()

    def _measure_zero_region(self) -> ZeroRegion:
        bad_share = float(np.mean(self.bad[self._samples] & (self._window > _WINDOW_EDGE)))
        return ZeroRegion.measure(self.images[self._samples] * self._window, self._depth, bad_share)

    def _add_bad_pixels(self, new: np.ndarray) -> None:
        self.bad |= new
        self._make_first_guess(new)

    def _neighbours(self, where: tuple[np.ndarray, ...]) -> np.ndarray:
        """Return the eight pixels around each, (n, 8), with NaN for the bad ones."""
        frames, rows, columns = (part[:, None] for part in where)
        last = self._cutout.size - 1
        rows = np.clip(rows + _AROUND[0], 0, last)
        columns = np.clip(columns + _AROUND[1], 0, last)
        return np.where(self.bad[frames, rows, columns], np.nan, self.images[frames, rows, columns])

    def _make_first_guess(self, new: np.ndarray) -> None:
        """Give new bad pixels the mean of their good neighbours, and record its likely error."""
        where = np.unravel_index(np.flatnonzero(new), new.shape)
        frames, rows, columns = where
        neighbours = self._neighbours(where)
        n_good = np.isfinite(neighbours).sum(axis=1)
        neighbours = np.nan_to_num(neighbours)

        # Inside a bad patch, the best stand-in is the pixel on the opposite side of the star.
        size = self._cutout.size
        opposite_rows = np.minimum(2 * (size // 2) - rows, size - 1)
        opposite_columns = np.minimum(2 * (size // 2) - columns, size - 1)
        has_opposite = ~self.bad[frames, opposite_rows, opposite_columns]
        stand_in = np.where(has_opposite, self.images[frames, opposite_rows, opposite_columns], 0)
        guess = np.where(n_good > 0, neighbours.sum(axis=1) / np.maximum(n_good, 1), stand_in)

        brightest = np.maximum(np.abs(neighbours).max(axis=1, initial=0), np.abs(stand_in))
        error = _GUESS_ERROR * brightest
        is_near_star = self._cutout.radii[rows, columns] < size / 4
        in_core = (n_good < _FEWEST_NEIGHBOURS) & ~has_opposite & is_near_star
        if in_core.any():
            error[in_core] = _SATURATED_GUESS_ERROR * np.abs(self.images[~self.bad]).max(initial=0)

        self.images[where] = guess
        self._guess[where] = guess
        self._guess_error[where] = error

    def _solve(self, frames: np.ndarray) -> None:
        """Correct the bad pixels of these frames. Frames with the same ones share a solution."""
        groups: dict[bytes, list[int]] = {}
        for frame in frames:
            groups.setdefault(np.packbits(self.bad[frame]).tobytes(), []).append(frame)
        for members in groups.values():
            self._solve_group(members)

    def _solve_group(self, members: list[int]) -> None:
        """Correct frames that share their bad pixels, starting from the first guesses."""
        frames = np.array(members)[:, None]
        rows, columns = np.nonzero(self.bad[members[0]])
        self.images[frames, rows, columns] = self._guess[frames, rows, columns]

        # Solve for the pixels whose errors matter most, once they are windowed.
        window = self._window[rows, columns].astype(float)
        guess_error = self._guess_error[frames, rows, columns].mean(axis=0)
        error_to_noise = window * guess_error / self.zero.noise
        n_solved = min(int(np.sum(error_to_noise > _LEAST_ERROR_TO_NOISE)), MOST_SOLVED)
        if not n_solved:
            return
        chosen = np.argsort(-error_to_noise)[:n_solved]
        rows, columns = rows[chosen], columns[chosen]

        rounding = 100 * np.finfo(self.images.dtype).eps  # keeps the matrix positive definite
        damping = error_to_noise[chosen] ** -2 + rounding
        windowed = self.images[members] * self._window
        errors = pixel_errors(windowed, rows, columns, self.zero, damping)
        self.images[frames, rows, columns] -= errors / window[chosen]
        self.solved |= dict.fromkeys(members, Solved(rows, columns, damping))

    def _solve_and_search(self, search: PixelSearch) -> None:
        """Correct the known bad pixels and look for more, until none is found."""
        n_bad = np.count_nonzero(self.bad[0] & (self._window > _WINDOW_EDGE))
        n_passes = _MOST_COSTLY_PASSES if n_bad > _COSTLY_PIXELS else _MOST_PASSES
        all_frames = np.arange(len(self.images))
        changed = all_frames
        residuals = np.zeros_like(self.images)
        for passes_left in range(n_passes, -1, -1):
            self._solve(changed)
            # With the bad pixels gone the noise floor may be lower, which calls for a deeper Z.
            zero = self._measure_zero_region()
            is_quieter = zero.noise < self.zero.noise / _NOISE_DROP
            if passes_left and is_quieter and zero.share >= SMALLEST_SHARE:
                self.zero = zero
                changed = all_frames
                continue
            residuals[changed] = self.zero.part_of(self.images[changed] * self._window)
            new, self.variance = search.find(residuals, self.bad, self.zero)
            if not passes_left or not new.any():
                return
            self._add_bad_pixels(new)
            changed = np.flatnonzero(new.any(axis=(1, 2)))

    def _solve_without_zero_region(self) -> None:
        """Empty, as far as possible, the frequencies at which a mask's frames hold least power.

        The first guesses put power at all frequencies, so each pass shows the weak ones better.
        A full pupil's image has no such gaps between its fringes, and keeps the first guesses.
        """
        if not self._cutout.pupil.n_holes:
            return
        if not (self.bad & (self._window > WELL_INSIDE_WINDOW)).any():
            return
        for _ in range(_QUIET_PASSES):
            self.zero = ZeroRegion.quietest(self.images[self._samples] * self._window)
            self._solve(self._samples)
        if self.zero.share < _FLATTEST_SHARE:
            self._solve(np.arange(len(self.images)))
        else:
            self.images[self.bad] = self._guess[self.bad]
