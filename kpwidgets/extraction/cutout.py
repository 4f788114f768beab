"""Find the star, cut it out, take off the background, and lay a window on it."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from kpwidgets.base.errors import InputError, check_number
from kpwidgets.extraction.frames import Frames
from kpwidgets.pupils import fourier
from kpwidgets.pupils.fourier import interferogram
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.pupils.telescope import Filter

_LARGEST_RADIUS_PIXELS = 128


@dataclass(frozen=True, eq=False)
class Cutout:
    """The square round the star and its window: the same for every set of one instrument.

    Positions are (x, y) in pixels from the pixel ``size // 2``.
    """

    pupil: Pupil
    band: Filter
    pixel_scale_mas: float
    radius_pixels: float
    size: int

    @cached_property
    def cycles_per_m(self) -> float:
        """The frequency, in cycles per pixel, of a baseline of 1 m."""
        return float(fourier.cycles_per_pixel(1, self.band.wavelength_um, self.pixel_scale_mas))

    @cached_property
    def frequencies(self) -> np.ndarray:
        """The pupil's baselines in cycles per pixel."""
        return self.pupil.baselines_m * self.cycles_per_m

    @cached_property
    def steps(self) -> np.ndarray:
        """The positions of the columns, or of the rows."""
        return np.arange(self.size, dtype=float) - self.size // 2

    @cached_property
    def radii(self) -> np.ndarray:
        """Each pixel's distance from the middle."""
        return np.hypot(self.steps, self.steps[:, None])

    @property
    def core_pixels(self) -> float:
        """The rms width of the image's central peak."""
        return max(0.45 / float(np.hypot(*self.frequencies.T).max()), 0.8)

    @property
    def envelope_pixels(self) -> float:
        """The rms width of the light as a whole: one hole's image, for a mask."""
        if not self.pupil.n_holes:
            return self.core_pixels
        width = 0.42 / (self.cycles_per_m * float(np.median(self.pupil.diameter_m)))
        return min(width, self.size / 5)

    def windows(self, centres: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """Return exp(−(r/radius)⁴) about each centre (n, 2), brought to zero at the edge."""
        x, y = (self.steps - centres.T[..., None]).astype(dtype)
        exponent = ((x / self.radius_pixels)[:, None] ** 2) + (y / self.radius_pixels)[
            ..., None
        ] ** 2
        np.square(exponent, out=exponent)
        # A hard edge would spread every fringe over its neighbours.
        exponent += np.square((x / (0.44 * self.size)) ** 2)[:, None] ** 4
        exponent += np.square((y / (0.44 * self.size)) ** 2)[..., None] ** 4
        np.minimum(exponent, 60, out=exponent)
        return np.exp(np.negative(exponent, out=exponent), out=exponent)

    @cached_property
    def star(self) -> np.ndarray:
        """A perfect star's image in the middle."""
        return interferogram(self.pupil, self.band, self.pixel_scale_mas, self.size)

    @property
    def trial_shifts(self) -> np.ndarray:
        """The places (8, 2) at which the window's dimming is measured, from the middle outwards."""
        fractions = np.linspace(0, 0.7, 8)
        return fractions[:, None] * min(self.radius_pixels, self.size / 2) * [0.92, 0.39]

    @cached_property
    def dimming(self) -> tuple[float, float]:
        """How the window dims the fringes of a source r mas away: exp(−a·r² − b·r⁴)."""
        some = self.frequencies[:: len(self.frequencies) // 40 + 1]
        windowed = self.star * self.windows(self.trial_shifts)
        fringes = fourier.transform(windowed, some, [self.size // 2] * 2)
        return fitted_dimming(self, fringes.real.sum(axis=1))


def fitted_dimming(cutout: Cutout, strengths: np.ndarray) -> tuple[float, float]:
    """Return a and b of `Cutout.dimming` from the fringes' strength at the trial shifts."""
    left = np.maximum(strengths / strengths[0], 1e-3)
    squared = (np.hypot(*cutout.trial_shifts.T) * cutout.pixel_scale_mas) ** 2
    powers = (squared[:, None] / squared[-1]) ** [1, 2]
    a, b = np.linalg.lstsq(powers, -np.log(left))[0]
    if min(a, b) < 0:
        a, b = np.maximum(-np.log(left[-1]), 0) * np.array([b < 0, b >= 0])
    return float(a / squared[-1]), float(b / squared[-1] ** 2)


def choose_cutout(frames: Frames, window_pixels: float | None) -> Cutout:
    """Return the cutout for a set. The window takes in what the pupil's points can describe."""
    pupil, side = frames.pupil, min(frames.images.shape[1:])
    finest = float(np.hypot(*frames.frequencies.T).max())
    if not 2 / side < finest < 3:
        raise InputError(
            f"At {frames.filter.wavelength_um:g} µm and {frames.pixel_scale_mas:g} mas a pixel, "
            f"the finest fringe would span {1 / finest:.3g} pixels of these {side}. Check that "
            "the wavelength is in µm, the pixel scale in mas and the pupil in metres."
        )
    if window_pixels is None:
        per_m = float(
            fourier.cycles_per_pixel(1, frames.filter.wavelength_um, frames.pixel_scale_mas)
        )
        holes = 1.6 / (per_m * float(pupil.diameter_m.min())) if pupil.n_holes else 0
        grid = 0.5 / (per_m * pupil.pitch_m) if pupil.pitch_m else 0
        window_pixels = min(max(holes, grid, 4), _LARGEST_RADIUS_PIXELS, side / 2)
    radius = check_number("window_pixels", window_pixels, 2, 4 * _LARGEST_RADIUS_PIXELS)
    size = min(16 * int(np.ceil(radius * 4.2 / 16)), side, 1024)
    return _cutout(pupil, frames.filter, float(frames.pixel_scale_mas), radius, size)


_cutout = lru_cache(maxsize=4)(Cutout)


def despiked(images: np.ndarray) -> np.ndarray:
    """Return the median of three along the rows, and then along the columns."""
    # A neighbour is a fixed step away in the flat array, and one long run is far quicker than many
    # rows. What wraps round lands on the edges, which then take the values next to them.
    for step, axis in ((1, -1), (images.shape[-1], -2)):
        flat, images = images.ravel(), np.empty(images.shape, images.dtype)
        before, here, after = flat[: -2 * step], flat[step:-step], flat[2 * step :]
        middle = np.maximum(before, here, out=images.ravel()[step:-step])
        np.minimum(middle, after, out=middle)
        np.maximum(middle, np.minimum(before, here), out=middle)
        lines = images.swapaxes(0, axis)
        lines[0], lines[-1] = lines[1], lines[-2]
    return images


def _eroded(images: np.ndarray) -> np.ndarray:
    """Return the least of the nine pixels about each, which at an edge includes some far ones."""
    flat, width = images.ravel(), images.shape[-1]
    flat = np.minimum(np.minimum(flat[:-2], flat[2:]), flat[1:-1])
    eroded = np.zeros_like(images, order="C")
    least = np.minimum(flat[: -2 * width], flat[2 * width :])
    np.minimum(least, flat[width:-width], out=eroded.ravel()[width + 1 : -width - 1])
    return eroded


def _slopes(images: np.ndarray, unknown: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how each frame rises for each row, and whether that is clearly a slope of the sky."""
    step = int(np.clip(min(images.shape[1:]) // 20, 1, 8))
    values, usable = images[:, ::step, ::step], ~unknown[:, ::step, ::step]
    width = values.shape[1] // 4
    starts = np.array([0, (values.shape[1] - width) // 2, values.shape[1] - width])
    bands = [
        [a[:, first : first + width].reshape(len(a), -1) for a in (values, usable)]
        for first in starts
    ]
    rises = np.diff([medians(*band) for band in bands], axis=0)
    rises *= np.all([known.any(axis=1) for _, known in bands], axis=0)
    outer, known = bands[0]
    noise = medians(np.abs(np.diff(outer)), known[:, 1:] & known[:, :-1]) / np.sqrt(outer.shape[1])
    # A star raises one band, and a slope each in turn.
    low, high = np.sort(np.abs(rises), axis=0)
    is_clear = (np.sign(rises[0]) == np.sign(rises[1])) & (low > np.maximum(8 * noise, high / 3))
    return rises.sum(axis=0) / (step * starts[-1]), is_clear


def remove_slopes(images: np.ndarray, unknown: np.ndarray) -> None:
    """Take a sloping sky off the frames, in place, where it stands clear of the noise."""
    is_sloped = np.zeros(len(images), dtype=bool)
    for _ in range(3):  # the star's wings bias a median less once the sky is flatter
        for lines, flags in ((images, unknown), (images.swapaxes(1, 2), unknown.swapaxes(1, 2))):
            slopes, is_clear = _slopes(lines, flags)
            is_sloped |= is_clear
            places = np.arange(lines.shape[1])[:, None] - lines.shape[1] / 2
            lines[is_sloped] -= slopes[is_sloped, None, None] * places
        if not is_sloped.any():
            return


def locate(images: np.ndarray, unknown: np.ndarray, cutout: Cutout) -> np.ndarray:
    """Return the place (x, y) of the brightest blob of light in each frame, to about a pixel."""
    step = max(min(images.shape[1:]) // 20, 1)
    level = medians(*(a[:, ::step, ::step].reshape(len(a), -1) for a in (images, ~unknown)))
    light = despiked(np.where(unknown, 0, images - level[:, None, None]))
    width = max(cutout.envelope_pixels / 1.5, 2.0)
    step = max(int(width / 1.5), 1)
    blurs = [
        np.exp(-0.5 * ((np.arange(n) - np.arange(0, n, step)[:, None]) / width) ** 2).astype(
            light.dtype
        )
        for n in light.shape[1:]
    ]
    blurs = [np.where(blur > 1e-6, blur, 0) for blur in blurs]  # denormal numbers are slow
    # A cosmic ray two pixels wide outlasts the median, and may outshine a full pupil's small core.
    is_broad = not cutout.pupil.n_holes and cutout.core_pixels > 1.1
    smooth = blurs[0] @ (_eroded(light) if is_broad else light) @ blurs[1].T
    rows, columns = np.unravel_index(smooth.reshape(len(smooth), -1).argmax(1), smooth.shape[1:])
    start = np.column_stack([columns, rows]) * float(step)
    # Where the star is still in its usual place, a brighter blob elsewhere is something else.
    usual = np.median(start, axis=0)
    column, row = np.rint(usual / step).astype(int)
    is_there = smooth[:, row, column] > 0.6 * np.median(smooth.max(axis=(1, 2)))
    start[is_there & (np.hypot(*(start - usual).T) > 3 * width)] = usual
    return centroids(light, start, max(cutout.envelope_pixels, 2.0), 4)


def centroids(images: np.ndarray, start: np.ndarray, width: float, n_steps: int) -> np.ndarray:
    """Walk from `start` (n, 2) to the peak of each image as blurred by a Gaussian of `width`."""
    centres = start.astype(float)
    for _ in range(n_steps):
        weights = []
        for axis, n_pixels in enumerate(images.shape[:0:-1]):
            away = np.arange(n_pixels) - centres[:, [axis]]
            gaussian = np.exp(-0.5 * (away / width) ** 2) * (np.abs(away) < 7 * width)
            weights.append(np.stack([gaussian, gaussian * away], axis=-1).astype(images.dtype))
        moments = weights[1].swapaxes(1, 2) @ images @ weights[0]
        flux = np.where(moments[:, 0, 0] > 0, moments[:, 0, 0], np.inf)
        # A blob as wide as the Gaussian pulls only half of the way.
        shift = 1.7 * np.column_stack([moments[:, 0, 1], moments[:, 1, 0]]) / flux[:, None]
        centres += np.clip(shift, -width, width)
    return np.clip(centres, 0, np.subtract(images.shape[:0:-1], 1))


def cut(arrays: np.ndarray, centres: np.ndarray, size: int, outside: float) -> np.ndarray:
    """Return squares about whole-pixel centres (n, 2), with `outside` beyond the frame's edge."""
    squares = np.full((len(arrays), size, size), outside, arrays.dtype)
    for square, array, (left, low) in zip(squares, arrays, centres - size // 2, strict=True):
        part = array[max(low, 0) : max(low + size, 0), max(left, 0) : max(left + size, 0)]
        square[max(-low, 0) :, max(-left, 0) :][: len(part), : part.shape[1]] = part
    return squares


def medians(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return the median of each row's usable values, or 0 if it has none."""
    ordered, counts = np.sort(np.where(usable, values, np.inf), axis=1), usable.sum(axis=1)
    rows = np.arange(len(values))
    middle = (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2
    return np.where(counts > 0, middle, 0)


def backgrounds(squares: np.ndarray, usable: np.ndarray, cutout: Cutout) -> np.ndarray:
    """Return the median of each square's outskirts."""
    rows, columns = np.nonzero(cutout.radii >= min(1.3 * cutout.radius_pixels, 0.52 * cutout.size))
    some = slice(None), rows[:: len(rows) // 1500 + 1], columns[:: len(rows) // 1500 + 1]
    return medians(squares[some], usable[some])
