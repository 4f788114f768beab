"""Give bad pixels the values that empty the zero region of the Fourier plane (section 2.5)."""

import numpy as np
from scipy import linalg, ndimage

from kpwidgets.extraction.cutout import Cutout, despiked, medians
from kpwidgets.extraction.zero_region import SMALLEST_SHARE, ZeroRegion

MOST_SOLVED = 2500
_MOST_PASSES = 16
_QUIET_PASSES = 5
_FLATTEST_SHARE = 0.13  # with no frequencies much weaker than the rest, the first guess is better
_FAULT_SIGMA = 6.0
# A flat field's errors also show in Z, but they are not bad pixels, and calibrate out.
_FAULT_SHARE = 0.15
_GLARE = 8.0
_FAULTS_IN_LINE = 7
_LINE_CONTRAST = 10.0
_N_SAMPLES = 6
_AROUND = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if x or y]).T


class Repair:
    """The repair of some cutouts, which are changed in place.

    Attributes
    ----------
    bad : ndarray of bool
        The pixels given as bad, and those found.
    variance : ndarray or None
        Each pixel's noise in one frame, as Z shows it. None if Z is too small to be used, and the
        bad pixels are then interpolated from their neighbours.
    """

    def __init__(
        self, images: np.ndarray, bad: np.ndarray, cutout: Cutout, depth: np.ndarray
    ) -> None:
        self.images, self.bad, self.variance = images, bad.copy(), None
        self._cutout, self._depth, self._given = cutout, depth, bad
        self._window = cutout.windows(np.zeros((1, 2)), images.dtype.type)[0]
        self._samples = np.unique(np.linspace(0, len(images) - 1, _N_SAMPLES).astype(int))
        self._guess, self._doubt = np.zeros_like(images), np.zeros_like(images)
        image, unknown = images[self._samples].mean(axis=0), bad[self._samples].any(axis=0)
        self.bad |= _odd_rows(image, unknown)[:, None] | _odd_rows(image.T, unknown.T)
        self._fill(self.bad)
        self._zero = self._measure()
        if self._zero.share >= SMALLEST_SHARE:
            self._solve_and_search()
        else:
            self._search_by_neighbours()
            self._solve_without_zero_region()

    def _measure(self) -> ZeroRegion:
        bad_share = float(np.mean(self.bad[self._samples] & (self._window > 1e-4)))
        return ZeroRegion.measure(self.images[self._samples] * self._window, self._depth, bad_share)

    def _neighbours(self, where: tuple[np.ndarray, ...]) -> np.ndarray:
        """Return the eight pixels round each, (n, 8), with NaN for the bad ones."""
        frame, rows, columns = (part[:, None] for part in where)
        last = self._cutout.size - 1
        around = frame, np.clip(rows + _AROUND[0], 0, last), np.clip(columns + _AROUND[1], 0, last)
        return np.where(self.bad[around], np.nan, self.images[around])

    def _fill(self, new: np.ndarray) -> None:
        """Make a first guess at new bad pixels, and say how far off it may be."""
        frame, rows, columns = where = np.unravel_index(np.flatnonzero(new), new.shape)
        around = self._neighbours(where)
        n_good = np.isfinite(around).sum(axis=1)
        around = np.nan_to_num(around)
        # Inside a patch, the pixel opposite the star is the best stand-in.
        size = self._cutout.size
        opposite = frame, *(np.minimum(2 * (size // 2) - p, size - 1) for p in (rows, columns))
        has_opposite = ~self.bad[opposite]
        stand_in = np.where(has_opposite, self.images[opposite], 0)
        guess = np.where(n_good > 0, around.sum(axis=1) / np.maximum(n_good, 1), stand_in)
        doubt = 2 * np.maximum(np.abs(around).max(axis=1, initial=0), np.abs(stand_in))
        in_core = (n_good < 3) & ~has_opposite & (self._cutout.radii[rows, columns] < size / 4)
        if in_core.any():  # saturated, so it may be far brighter than all that is left
            doubt[in_core] = 10 * np.abs(self.images[~self.bad]).max(initial=0)
        self.images[where], self._guess[where], self._doubt[where] = guess, guess, doubt

    def _solve(self, frames: np.ndarray) -> None:
        """Correct these frames: b = (B*·B)⁻¹·B*·f, drawn to the guess where Z cannot tell."""
        groups: dict[bytes, list[int]] = {}
        for frame in frames:
            groups.setdefault(np.packbits(self.bad[frame]).tobytes(), []).append(frame)
        zero, size = self._zero, self._cutout.size
        for members in groups.values():
            rows, columns = np.nonzero(self.bad[members[0]])
            where = np.array(members)[:, None], rows, columns
            self.images[where] = self._guess[where]
            window = self._window[rows, columns].astype(float)
            worth = window * self._doubt[where].mean(axis=0) / zero.noise
            chosen = np.argsort(-worth)[: min(int(np.sum(worth > 0.3)), MOST_SOLVED)]
            if not len(chosen):
                continue
            rows, columns = rows[chosen], columns[chosen]
            normal = zero.response[
                (rows[:, None] - rows) % size, (columns[:, None] - columns) % size
            ]
            least = 100 * np.finfo(self.images.dtype).eps
            normal[np.diag_indices(len(rows))] += worth[chosen] ** -2 + least
            seen = zero.part_of(self.images[members] * self._window)[:, rows, columns]
            excess = linalg.cho_solve(linalg.cho_factor(normal, check_finite=False), seen.T)
            self.images[where[0], rows, columns] -= excess.T / window[chosen]

    def _solve_and_search(self) -> None:
        every = np.arange(len(self.images))
        changed, parts = every, np.zeros_like(self.images)
        is_costly = np.count_nonzero(self.bad[0] & (self._window > 1e-4)) > MOST_SOLVED / 3
        for passes_left in range(_MOST_PASSES // 3 if is_costly else _MOST_PASSES, -1, -1):
            self._solve(changed)
            # With the faults gone the floor of Z may be lower, which calls for a deeper Z.
            zero = self._measure()
            if passes_left and zero.noise < self._zero.noise / 2 and zero.share >= SMALLEST_SHARE:
                self._zero, changed = zero, every
                continue
            parts[changed] = self._zero.part_of(self.images[changed] * self._window)
            new = self._find(parts)
            if not passes_left or not new.any():
                return
            self.bad |= new
            self._fill(new)
            changed = np.flatnonzero(new.any(axis=(1, 2)))

    def _noise_in(self, parts: np.ndarray, light: np.ndarray) -> np.ndarray:
        """Fit the pixels' variance as a·light + b. Return the variance of the parts in Z."""
        squares = np.mean(parts[self._samples].astype(float) ** 2, axis=0)
        bases = np.stack([self._zero.spread(self._window**2.0 * x) for x in (light, 1 + 0 * light)])
        used = (self._window > 0.1) & ~self.bad[0] & (light > 0)
        factors = np.zeros(2)
        if used.sum() > 20:
            seen, design = squares[used], bases[:, used].T + 1e-300
            factors = 1 / design.mean(axis=0)
            factors *= np.median(seen / (design @ factors)) + 1e-200
            for _ in range(12):  # each step raises the likelihood, and keeps both factors positive
                model = design @ factors
                ratio = np.minimum(seen / model, 12)
                factors *= (ratio / model) @ design / ((1 / model) @ design) + 1e-9
        self.variance = factors[0] * light + factors[1]
        # The ringing of a fault not yet found, and the window's leak, also spread over Z.
        ring = (self._cutout.radii / 3).astype(int).ravel()
        typical = np.bincount(ring, np.sqrt(squares).ravel()) / np.bincount(ring).clip(1)
        return np.maximum(np.tensordot(factors, bases, 1), typical[ring].reshape(light.shape) ** 2)

    def _find(self, parts: np.ndarray) -> np.ndarray:
        """Return the strongest faults: in single frames or, failing that, in their mean."""
        light = np.abs(despiked(np.median(self.images[self._samples], axis=0)))
        noise = _FAULT_SIGMA * np.sqrt(self._noise_in(parts, light))
        least = self._zero.share * (_FAULT_SHARE * self._window * light + self._zero.noise)
        new = _peaks(parts, (noise + least).astype(parts.dtype), self.bad)
        self._take_whole_hits(new, parts)
        if len(parts) > 3:
            new |= (new | self.bad).mean(axis=0) > 0.4
        if len(parts) > 1 and not (new & ~self.bad).any():
            floor = noise / np.sqrt(len(parts)) + least
            new |= _peaks(parts.mean(axis=0)[None], floor, np.all(self.bad, axis=0, keepdims=True))
        new |= _lines(((new | self.bad) & ~self._given)[self._samples].mean(axis=0) > 0.5)
        return new & ~self.bad

    def _take_whole_hits(self, new: np.ndarray, parts: np.ndarray) -> None:
        """Add the glaring pixels beside each new fault, in place.

        A hit several pixels wide shows in Z mostly at its rim, and as strongly just outside it.
        """
        where = np.unravel_index(np.flatnonzero(new), new.shape)
        frame, rows, columns = (part[:, None] for part in where)
        down, across = np.mgrid[-2:3, -2:3].reshape(2, -1)
        last = self._cutout.size - 1
        rows, columns = np.clip(rows + down, 0, last), np.clip(columns + across, 0, last)
        values = self.images[frame, rows, columns]
        least = np.maximum(
            _GLARE * np.median(np.abs(values), axis=1),
            np.abs(parts[where]) / self._window[where[1:]],
        )
        glares = (values > least[:, None]) & (np.maximum(np.abs(down), np.abs(across)) < 2)
        new[where] = ~glares.any(axis=1) | (parts[where] > 0)
        hit = np.nonzero(glares)
        new[frame[hit[0], 0], rows[hit], columns[hit]] = True

    def _search_by_neighbours(self) -> None:
        """Without Z, only a pixel far brighter than any beside it is surely bad."""
        noise = 1.5 * np.median(np.abs(self.images - despiked(self.images)))
        ring = np.ones((1, 3, 3), dtype=bool)
        ring[0, 1, 1] = False
        brightest = ndimage.maximum_filter(np.abs(self.images), footprint=ring, mode="mirror")
        new = (self.images > 8 * (brightest + noise)) & ~self.bad
        self.bad |= new
        self._fill(new)

    def _solve_without_zero_region(self) -> None:
        """Empty, as far as can be, the frequencies at which the frames hold least.

        The first guesses put power at all frequencies, so each pass shows the weak ones better.
        A full pupil's image has no such gaps between its fringes.
        """
        if not self._cutout.pupil.n_holes or not (self.bad & (self._window > 0.1)).any():
            return
        for _ in range(_QUIET_PASSES):
            self._zero = ZeroRegion.quietest(self.images[self._samples] * self._window)
            self._solve(self._samples)
        if self._zero.share < _FLATTEST_SHARE:
            self._solve(np.arange(len(self.images)))
        else:
            self.images[self.bad] = self._guess[self.bad]


def _odd_rows(image: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Mark the rows that are stuck, or lie above or below both neighbours nearly all along.

    In Z such a row would pass for the window's leak.
    """
    usable = ~(unknown[:-2] | unknown[1:-1] | unknown[2:])
    up, down = image[1:-1] - image[:-2], image[1:-1] - image[2:]
    most = np.maximum(0.8 * usable.sum(axis=1), len(image) / 2)
    is_high, is_low = (
        ((sign * up > 0) & (sign * down > 0) & usable).sum(axis=1) > most for sign in (1, -1)
    )
    # A spider's spike is a bright line too.
    is_high &= np.abs(np.arange(1, len(image) - 1) - len(image) // 2) > 2
    sizes = np.abs(medians(up + down, usable))
    is_odd = (is_high | is_low) & (sizes > _LINE_CONTRAST * np.median(sizes))
    steps = ((np.diff(image) != 0) & ~unknown[:, 1:] & ~unknown[:, :-1]).sum(axis=1)
    is_stuck = (steps[1:-1] == 0) & (np.minimum(steps[:-2], steps[2:]) > len(image) / 2)
    return np.pad(is_odd | is_stuck, 1)


def _lines(found: np.ndarray) -> np.ndarray:
    """Mark each row and column that has far more faults than those beside it, and so is all bad."""
    is_line = []
    for counts in (found.sum(axis=1), found.sum(axis=0)):
        usual = ndimage.median_filter(counts, 7)
        is_line.append(counts >= _FAULTS_IN_LINE + 4 * usual)
    return is_line[0][:, None] | is_line[1]


def _peaks(parts: np.ndarray, floor: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Mark the peaks above `floor`, but not the weak ones, which may be a strong one's rings."""
    sizes = np.abs(parts)
    found = (sizes > floor) & ~known
    for frame in np.flatnonzero(found.any(axis=(1, 2))):
        size = np.where(known[frame], 0, sizes[frame])
        found[frame] &= size >= ndimage.maximum_filter(size, 5)
        found[frame] &= size > 0.25 * size[found[frame]].max(initial=0)
    return found
