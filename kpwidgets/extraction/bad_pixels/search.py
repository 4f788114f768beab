"""Find the bad pixels that nobody flagged: hot and dead pixels, cosmic rays, and bad rows.

A star puts no power in the zero region Z. So the part of a frame that lies in Z, transformed back
to an image, holds only noise and a peak at each bad pixel. We call that image the residual.

The paper gives no search. Every threshold here is a rule of thumb.
"""

import numpy as np
from scipy import ndimage

from kpwidgets.extraction.bad_pixels.zero_region import ZeroRegion
from kpwidgets.extraction.cutout import WELL_INSIDE_WINDOW, Cutout, despiked, medians

# A bad pixel's residual exceeds the noise by this many σ, which noise alone almost never does.
_DETECTION_SIGMA = 6.0
# It is also wrong by this share of the light on it. A flat field's smaller errors show in Z too,
# but they are not bad pixels, and the calibration removes them.
_LEAST_RELATIVE_ERROR = 0.15
# A bad pixel rings in the residual. So a pass takes only the peaks that are the highest in a box
# this wide, and that reach this share of the frame's highest. Later passes take the rest.
_PEAK_BOX_PIXELS = 5
_LEAST_SHARE_OF_PEAK = 0.25
# Of at least this many frames, a pixel that is bad in over this share is taken as bad in all.
_FEWEST_FRAMES_TO_COMPARE = 4
_PERSISTENT_SHARE = 0.4
# A pixel beside a bad one belongs to the same cosmic ray if it is this many times brighter than
# the median of the 5×5 pixels there.
_HIT_CONTRAST = 8.0

# A whole row is bad if the bad pixels found in it reach this number, plus this factor times
# the median number in the rows around it.
_BAD_PIXELS_IN_LINE = 7
_LINE_EXCESS = 4
_N_LINES_COMPARED = 7
# A row is also bad if this share of its pixels lie above both neighbouring rows, or below both,
# and the offset is this many times that of a typical row.
_OFFSET_ROW_SHARE = 0.8
_OFFSET_ROW_CONTRAST = 10.0
# A bright row this near the star is left alone, since it may be a spider's diffraction spike.
_SPIKE_HALF_WIDTH_PIXELS = 2

# The noise model is fitted in this many steps, if more than this many pixels are usable.
_N_NOISE_STEPS = 12
_FEWEST_NOISE_PIXELS = 20
# In that fit a pixel counts for at most this many times its expected variance, since it may be bad.
_LARGEST_VARIANCE_RATIO = 12
# The noise is never taken as lower than the mean residual in an annulus of this width.
_ANNULUS_PIXELS = 3

# Without Z, a bad pixel is this many times brighter than its brightest neighbour plus the noise.
_SPIKE_CONTRAST = 8
# That noise is this many times the median difference between a frame and its despiked copy.
_NOISE_PER_DEVIATION = 1.5


class PixelSearch:
    """The search of some cutouts for bad pixels, by their residuals in Z.

    Parameters
    ----------
    images : ndarray, shape (n_frames, size, size)
        The cutouts. The repair changes them in place between one search and the next.
    flagged : ndarray of bool, shape (n_frames, size, size)
        The pixels that were known to be bad before any search.
    cutout : Cutout
        The geometry of the images.
    window : ndarray, shape (size, size)
        The window about the middle pixel.
    samples : ndarray of int
        The few frames from which the star's light and the noise are measured.
    """

    def __init__(
        self,
        images: np.ndarray,
        flagged: np.ndarray,
        cutout: Cutout,
        window: np.ndarray,
        samples: np.ndarray,
    ) -> None:
        self._images = images
        self._flagged = flagged
        self._cutout = cutout
        self._window = window
        self._samples = samples

    def find(
        self, residuals: np.ndarray, bad: np.ndarray, zero: ZeroRegion
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the strongest new bad pixels: in single frames or, failing that, in their mean.

        Parameters
        ----------
        residuals : ndarray, shape (n_frames, size, size)
            What the windowed frames hold in Z.
        bad : ndarray of bool, shape (n_frames, size, size)
            The bad pixels that are known so far.
        zero : ZeroRegion
            The Z that gave the residuals.

        Returns
        -------
        new : ndarray of bool, shape (n_frames, size, size)
            The bad pixels that were not known.
        variance : ndarray, shape (size, size)
            The variance of each pixel in one frame, as fitted to the residuals.
        """
        n_frames = len(residuals)
        light = np.abs(despiked(np.median(self._images[self._samples], axis=0)))
        pixel_variance, residual_variance = self._variances(residuals, light, bad, zero)
        noise_limit = _DETECTION_SIGMA * np.sqrt(residual_variance)
        # A pixel that is wrong by e has the residual e·share.
        least = zero.share * (_LEAST_RELATIVE_ERROR * self._window * light + zero.noise)

        new = _peaks(residuals, (noise_limit + least).astype(residuals.dtype), bad)
        self._add_whole_hits(new, residuals)
        if n_frames >= _FEWEST_FRAMES_TO_COMPARE:
            new |= (new | bad).mean(axis=0) > _PERSISTENT_SHARE
        if n_frames > 1 and not (new & ~bad).any():
            # A weak error that every frame shares stands out in their mean.
            threshold = noise_limit / np.sqrt(n_frames) + least
            always_bad = np.all(bad, axis=0, keepdims=True)
            new |= _peaks(residuals.mean(axis=0)[None], threshold, always_bad)

        found = (new | bad) & ~self._flagged
        found_in_most_frames = found[self._samples].mean(axis=0) > 0.5
        new |= _crowded_lines(found_in_most_frames)
        return new & ~bad, pixel_variance

    def _variances(
        self, residuals: np.ndarray, light: np.ndarray, bad: np.ndarray, zero: ZeroRegion
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fit the pixels' variance as a·light + b. Return it, and the variance of the residuals.

        The two terms are photon noise, and the noise of the background and the readout.
        """
        squares = np.mean(residuals[self._samples].astype(float) ** 2, axis=0)
        squared_window = self._window**2.0
        terms = np.stack([zero.spread(squared_window * light), zero.spread(squared_window)])
        used = (self._window > WELL_INSIDE_WINDOW) & ~bad[0] & (light > 0)
        factors = np.zeros(2)
        if used.sum() > _FEWEST_NOISE_PIXELS:
            factors = _fit_variance(squares[used], terms[:, used].T)
        pixel_variance = factors[0] * light + factors[1]

        # The ringing of a bad pixel not yet found, and the window's leak, also spread over Z.
        annuli = (self._cutout.radii / _ANNULUS_PIXELS).astype(int).ravel()
        mean_size = np.bincount(annuli, np.sqrt(squares).ravel()) / np.bincount(annuli).clip(1)
        least_variance = mean_size[annuli].reshape(light.shape) ** 2
        return pixel_variance, np.maximum(np.tensordot(factors, terms, 1), least_variance)

    def _add_whole_hits(self, new: np.ndarray, residuals: np.ndarray) -> None:
        """Add to `new`, in place, the very bright pixels beside each new bad pixel.

        A cosmic ray several pixels wide shows in Z mostly at its rim, and as strongly just outside.
        """
        peaks = np.unravel_index(np.flatnonzero(new), new.shape)
        frames, rows, columns = (part[:, None] for part in peaks)
        down, across = np.mgrid[-2:3, -2:3].reshape(2, -1)
        last = self._cutout.size - 1
        rows = np.clip(rows + down, 0, last)
        columns = np.clip(columns + across, 0, last)
        boxes = self._images[frames, rows, columns]  # 5×5 pixels about each peak

        threshold = np.maximum(
            _HIT_CONTRAST * np.median(np.abs(boxes), axis=1),
            np.abs(residuals[peaks]) / self._window[peaks[1:]],
        )
        is_adjacent = np.maximum(np.abs(down), np.abs(across)) < 2
        is_hit = (boxes > threshold[:, None]) & is_adjacent
        # A negative peak beside a hit is a good pixel just outside its rim.
        new[peaks] = ~is_hit.any(axis=1) | (residuals[peaks] > 0)
        hits = np.nonzero(is_hit)
        new[frames[hits[0], 0], rows[hits], columns[hits]] = True


def _fit_variance(squares: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return the positive factors for which ``terms @ factors`` best fits the squared residuals."""
    # The tiny numbers added here keep every divisor above zero.
    terms = terms + 1e-300
    factors = 1 / terms.mean(axis=0)
    factors *= np.median(squares / (terms @ factors)) + 1e-200
    for _ in range(_N_NOISE_STEPS):  # each step raises the likelihood
        model = terms @ factors
        ratio = np.minimum(squares / model, _LARGEST_VARIANCE_RATIO)
        factors *= (ratio / model) @ terms / ((1 / model) @ terms) + 1e-9
    return factors


def _peaks(residuals: np.ndarray, threshold: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Mark the peaks above `threshold`, except weak ones, which may be a strong one's rings."""
    sizes = np.abs(residuals)
    found = (sizes > threshold) & ~known
    for frame in np.flatnonzero(found.any(axis=(1, 2))):
        size = np.where(known[frame], 0, sizes[frame])
        found[frame] &= size >= ndimage.maximum_filter(size, _PEAK_BOX_PIXELS)
        found[frame] &= size > _LEAST_SHARE_OF_PEAK * size[found[frame]].max(initial=0)
    return found


def _crowded_lines(found: np.ndarray) -> np.ndarray:
    """Mark the whole of each row and column that has far more bad pixels than those beside it."""

    def is_crowded(counts: np.ndarray) -> np.ndarray:
        usual = ndimage.median_filter(counts, _N_LINES_COMPARED)
        return counts >= _BAD_PIXELS_IN_LINE + _LINE_EXCESS * usual

    return is_crowded(found.sum(axis=1))[:, None] | is_crowded(found.sum(axis=0))


def bad_rows(image: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Mark the rows of an image that are stuck at one value, or offset from their neighbours.

    They are found before Z is measured, since in Z such a row would pass for the window's leak.

    Parameters
    ----------
    image : ndarray, shape (size, size)
        A cutout. Transpose it to find bad columns.
    unknown : ndarray of bool, shape (size, size)
        The pixels to ignore.

    Returns
    -------
    ndarray of bool, shape (size,)
        Which rows are bad. The first and the last have one neighbour, and are never marked.
    """
    return np.pad(_offset_rows(image, unknown) | _stuck_rows(image, unknown), 1)


def _offset_rows(image: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Mark the inner rows that lie above both neighbours, or below both, nearly all along."""
    size = len(image)
    usable = ~(unknown[:-2] | unknown[1:-1] | unknown[2:])
    over_previous = image[1:-1] - image[:-2]
    over_next = image[1:-1] - image[2:]
    n_needed = np.maximum(_OFFSET_ROW_SHARE * usable.sum(axis=1), size / 2)
    is_high = ((over_previous > 0) & (over_next > 0) & usable).sum(axis=1) > n_needed
    is_low = ((over_previous < 0) & (over_next < 0) & usable).sum(axis=1) > n_needed
    is_high &= np.abs(np.arange(1, size - 1) - size // 2) > _SPIKE_HALF_WIDTH_PIXELS
    offsets = np.abs(medians(over_previous + over_next, usable))
    return (is_high | is_low) & (offsets > _OFFSET_ROW_CONTRAST * np.median(offsets))


def _stuck_rows(image: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Mark the inner rows that hold one value, while both of their neighbours vary."""
    changes = (np.diff(image) != 0) & ~unknown[:, 1:] & ~unknown[:, :-1]
    n_changes = changes.sum(axis=1)
    neighbours_vary = np.minimum(n_changes[:-2], n_changes[2:]) > len(image) / 2
    return (n_changes[1:-1] == 0) & neighbours_vary


def isolated_spikes(images: np.ndarray) -> np.ndarray:
    """Mark the pixels far brighter than any beside them. Without Z, only these are surely bad."""
    noise = _NOISE_PER_DEVIATION * np.median(np.abs(images - despiked(images)))
    neighbours = np.ones((1, 3, 3), dtype=bool)
    neighbours[0, 1, 1] = False
    brightest = ndimage.maximum_filter(np.abs(images), footprint=neighbours, mode="mirror")
    return images > _SPIKE_CONTRAST * (brightest + noise)
