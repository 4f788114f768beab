"""The square around the star: its size, its window, and the sky that is subtracted from it."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from kpwidgets.base.errors import InputError, check_number
from kpwidgets.extraction.frames import Frames
from kpwidgets.pupils import fourier
from kpwidgets.pupils.fourier import interferogram
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.pupils.telescope import Filter

# The window's default radius for a mask, in λ over a hole's diameter. It takes in the core of one
# hole's Airy pattern, which ends at 1.22.
_RADIUS_LAMBDA_OVER_D = 1.6
# The rms width of the Gaussian that resembles an Airy core, in λ over a hole's diameter.
_ENVELOPE_LAMBDA_OVER_D = 0.42

# The rest are rules of thumb.
# The rms width of the image's central peak, in λ over the longest baseline, and its least value.
_CORE_LAMBDA_OVER_B = 0.45
_NARROWEST_CORE_PIXELS = 0.8
# Limits on the default radius, and on the cutout's side, which bounds the work for a frame.
_SMALLEST_RADIUS_PIXELS = 4
_LARGEST_RADIUS_PIXELS = 128
_LARGEST_SIZE_PIXELS = 1024
# The cutout's side in radii of the window, which has fallen below 10⁻⁸ at the edge.
_SIZE_IN_RADII = 4.2
# The window is tapered from about this share of the side outwards, in case the frame is too small.
_TAPER_SHARE_OF_SIZE = 0.44
# Pixels where the window is above this are the ones that matter to the phases.
WELL_INSIDE_WINDOW = 0.1
# The window's attenuation is measured out to this share of its radius, in a direction that lies
# along neither the rows nor the diagonal.
_LARGEST_TRIAL_SHIFT = 0.7
_TRIAL_DIRECTION = (0.92, 0.39)
# The sky is measured beyond this many radii of the window or, if that is less, in the corners.
_SKY_IN_RADII = 1.3
_SKY_SHARE_OF_SIZE = 0.52
# A slope of the sky is subtracted if both halves of the frame rise by this many times the noise,
# and neither by over this many times the other.
_SLOPE_SIGNAL_TO_NOISE = 8
_MOST_UNEVEN_SLOPE = 3


@dataclass(frozen=True, eq=False)
class Cutout:
    """The square around the star, and its window: the same for every set of one instrument.

    Positions are (x, y) in pixels from the pixel ``size // 2``.

    Attributes
    ----------
    pupil : Pupil
        The pupil, in the detector's axes.
    band : Filter
        The filter.
    pixel_scale_mas : float
        The side of a pixel.
    radius_pixels : float
        The radius of the window exp(−(r/radius)⁴).
    size : int
        The side of the square, in pixels.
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
        """The pupil's baselines in cycles per pixel, shape (n_baselines, 2)."""
        return self.pupil.baselines_m * self.cycles_per_m

    @cached_property
    def steps(self) -> np.ndarray:
        """The positions of the columns, or of the rows, shape (size,)."""
        return np.arange(self.size, dtype=float) - self.size // 2

    @cached_property
    def radii(self) -> np.ndarray:
        """Each pixel's distance from the middle, shape (size, size)."""
        return np.hypot(self.steps, self.steps[:, None])

    @cached_property
    def is_sky(self) -> np.ndarray:
        """The outskirts, in which the sky is measured, shape (size, size)."""
        return self.radii >= min(_SKY_IN_RADII * self.radius_pixels, _SKY_SHARE_OF_SIZE * self.size)

    @property
    def core_pixels(self) -> float:
        """The rms width of the image's central peak."""
        finest = float(np.hypot(*self.frequencies.T).max())
        return max(_CORE_LAMBDA_OVER_B / finest, _NARROWEST_CORE_PIXELS)

    @property
    def envelope_pixels(self) -> float:
        """The rms width of the light as a whole: for a mask, that of one hole's image."""
        if not self.pupil.n_holes:
            return self.core_pixels
        hole_frequency = self.cycles_per_m * float(np.median(self.pupil.diameter_m))
        return min(_ENVELOPE_LAMBDA_OVER_D / hole_frequency, self.size / 5)

    def windows(self, centres: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """Return exp(−(r/radius)⁴) about each centre (n, 2), tapered to zero at the square's edge.

        `frames.window` is the same function without the taper. This one runs for every frame, so
        it works in place, and in the frames' own precision.
        """
        x, y = (self.steps - centres.T[..., None]).astype(dtype)
        x_squared = (x / self.radius_pixels) ** 2
        y_squared = (y / self.radius_pixels) ** 2
        exponent = x_squared[:, None] + y_squared[..., None]
        np.square(exponent, out=exponent)
        # A hard edge would spread every fringe over its neighbours, so each axis adds (x/taper)¹⁶.
        taper_pixels = _TAPER_SHARE_OF_SIZE * self.size
        exponent += np.square((x / taper_pixels) ** 2)[:, None] ** 4
        exponent += np.square((y / taper_pixels) ** 2)[..., None] ** 4
        np.minimum(exponent, 60, out=exponent)  # so that the window stays above zero
        return np.exp(np.negative(exponent, out=exponent), out=exponent)

    def centred_window(self, dtype: type = np.float64) -> np.ndarray:
        """Return the window about the middle pixel, shape (size, size)."""
        return self.windows(np.zeros((1, 2)), dtype)[0]

    @cached_property
    def star(self) -> np.ndarray:
        """A perfect star's image, in the middle of the square."""
        return interferogram(self.pupil, self.band, self.pixel_scale_mas, self.size)

    @property
    def trial_shifts(self) -> np.ndarray:
        """The positions (8, 2) at which the window's attenuation is measured, from 0 outwards."""
        shares = np.linspace(0, _LARGEST_TRIAL_SHIFT, 8)
        return shares[:, None] * min(self.radius_pixels, self.size / 2) * _TRIAL_DIRECTION

    @cached_property
    def attenuation(self) -> tuple[float, float]:
        """The pair (a, b): the window weakens a source r mas away by exp(−a·r² − b·r⁴)."""
        some_frequencies = self.frequencies[:: len(self.frequencies) // 40 + 1]
        windowed = self.star * self.windows(self.trial_shifts)
        fringes = fourier.transform(windowed, some_frequencies, [self.size // 2] * 2)
        return fit_attenuation(self, fringes.real.sum(axis=1))


def fit_attenuation(cutout: Cutout, amplitudes: np.ndarray) -> tuple[float, float]:
    """Return a and b of `Cutout.attenuation`, from the fringes' amplitude at the trial shifts."""
    throughput = np.maximum(amplitudes / amplitudes[0], 1e-3)
    r2_mas2 = (np.hypot(*cutout.trial_shifts.T) * cutout.pixel_scale_mas) ** 2
    powers = (r2_mas2[:, None] / r2_mas2[-1]) ** [1, 2]
    a, b = np.linalg.lstsq(powers, -np.log(throughput))[0]
    if min(a, b) < 0:
        # A negative term could brighten a source. Let one term alone fit the outermost shift.
        outermost = np.maximum(-np.log(throughput[-1]), 0)
        a, b = (outermost, 0.0) if b < 0 else (0.0, outermost)
    return float(a / r2_mas2[-1]), float(b / r2_mas2[-1] ** 2)


def choose_cutout(frames: Frames, window_pixels: float | None) -> Cutout:
    """Return the cutout for a set, with a window of this radius or, if None, of the default one."""
    side = min(frames.images.shape[1:])
    finest = float(np.hypot(*frames.frequencies.T).max())
    # Fewer than two fringes across the frame, or three to a pixel, suggest a wrong unit.
    if not 2 / side < finest < 3:
        raise InputError(
            f"At {frames.filter.wavelength_um:g} µm and {frames.pixel_scale_mas:g} mas a pixel, "
            f"the finest fringe would span {1 / finest:.3g} pixels of these {side}. Check that "
            "the wavelength is in µm, the pixel scale in mas and the pupil in metres."
        )
    if window_pixels is None:
        window_pixels = min(_default_radius_pixels(frames), side / 2)
    radius_pixels = check_number("window_pixels", window_pixels, 2, 4 * _LARGEST_RADIUS_PIXELS)
    size = 16 * int(np.ceil(radius_pixels * _SIZE_IN_RADII / 16))  # a multiple of 16 suits the FFT
    size = min(size, side, _LARGEST_SIZE_PIXELS)
    scale_mas = float(frames.pixel_scale_mas)
    return _shared_cutout(frames.pupil, frames.filter, scale_mas, radius_pixels, size)


# Sets of one instrument get the same object, and so share all that is computed from it.
_shared_cutout = lru_cache(maxsize=4)(Cutout)


def _default_radius_pixels(frames: Frames) -> float:
    """Return a radius that takes in the field which the pupil's points can describe."""
    pupil = frames.pupil
    wavelength_um = frames.filter.wavelength_um
    cycles_per_m = float(fourier.cycles_per_pixel(1, wavelength_um, frames.pixel_scale_mas))
    radii_pixels: list[float] = [_SMALLEST_RADIUS_PIXELS]
    if pupil.n_holes:
        radii_pixels.append(_RADIUS_LAMBDA_OVER_D / (cycles_per_m * float(pupil.diameter_m.min())))
    if pupil.pitch_m:  # a grid cannot describe light beyond λ over twice its pitch
        radii_pixels.append(0.5 / (cycles_per_m * pupil.pitch_m))
    return min(max(radii_pixels), _LARGEST_RADIUS_PIXELS)


def cut(arrays: np.ndarray, centres: np.ndarray, size: int, outside: float) -> np.ndarray:
    """Return squares about whole-pixel centres (n, 2), with `outside` beyond the frame's edge."""
    squares = np.full((len(arrays), size, size), outside, arrays.dtype)
    for square, array, (left, low) in zip(squares, arrays, centres - size // 2, strict=True):
        part = array[max(low, 0) : max(low + size, 0), max(left, 0) : max(left + size, 0)]
        first_row = max(-low, 0)
        first_column = max(-left, 0)
        square[first_row:, first_column:][: len(part), : part.shape[1]] = part
    return squares


def despiked(images: np.ndarray) -> np.ndarray:
    """Return the median of three along the rows, and then along the columns, of each image."""
    # A neighbour is a fixed step away in the flat array, and one long run is far quicker than many
    # rows. What wraps around lands on the edges, which then take the values next to them.
    for step, axis in ((1, -1), (images.shape[-1], -2)):
        flat = images.ravel()
        before, here, after = flat[: -2 * step], flat[step:-step], flat[2 * step :]
        images = np.empty(images.shape, images.dtype)
        # The median of a, b and c is max(min(max(a, b), c), min(a, b)).
        middle = np.maximum(before, here, out=images.ravel()[step:-step])
        np.minimum(middle, after, out=middle)
        np.maximum(middle, np.minimum(before, here), out=middle)
        lines = images.swapaxes(0, axis)
        lines[0] = lines[1]
        lines[-1] = lines[-2]
    return images


def medians(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return the median of each row's usable values, or 0 if it has none."""
    ordered = np.sort(np.where(usable, values, np.inf), axis=1)
    counts = usable.sum(axis=1)
    rows = np.arange(len(values))
    middle = (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2
    return np.where(counts > 0, middle, 0)


def some_pixels(region: np.ndarray, at_most: int) -> tuple[slice, np.ndarray, np.ndarray]:
    """Return an index that takes from every frame an even sample of the pixels in `region`."""
    rows, columns = np.nonzero(region)
    step = len(rows) // at_most + 1
    return slice(None), rows[::step], columns[::step]


def backgrounds(squares: np.ndarray, usable: np.ndarray, cutout: Cutout) -> np.ndarray:
    """Return the sky's level in each square: the median of the usable pixels in its outskirts."""
    outskirts = some_pixels(cutout.is_sky, at_most=1500)
    return medians(squares[outskirts], usable[outskirts])


def _slopes(images: np.ndarray, unknown: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how much each frame rises for each row, and whether that is clearly the sky's slope.

    It compares the medians of three bands of rows: at the bottom, in the middle and at the top.
    """
    step = int(np.clip(min(images.shape[1:]) // 20, 1, 8))  # a sample of the pixels is enough
    values = images[:, ::step, ::step]
    usable = ~unknown[:, ::step, ::step]
    n_frames, n_rows, _ = values.shape
    width = n_rows // 4
    starts = np.array([0, (n_rows - width) // 2, n_rows - width])
    bands = []
    for first in starts:
        rows = np.s_[:, first : first + width]
        bands.append((values[rows].reshape(n_frames, -1), usable[rows].reshape(n_frames, -1)))

    rises = np.diff([medians(*band) for band in bands], axis=0)
    has_every_band = np.all([known.any(axis=1) for _, known in bands], axis=0)
    rises[:, ~has_every_band] = 0

    bottom, known = bands[0]
    pixel_noise = medians(np.abs(np.diff(bottom)), known[:, 1:] & known[:, :-1])
    noise = pixel_noise / np.sqrt(bottom.shape[1])
    # A star raises one band. A slope raises each band above the last, by a similar amount.
    smaller, larger = np.sort(np.abs(rises), axis=0)
    least_rise = np.maximum(_SLOPE_SIGNAL_TO_NOISE * noise, larger / _MOST_UNEVEN_SLOPE)
    is_clear = (np.sign(rises[0]) == np.sign(rises[1])) & (smaller > least_rise)
    return rises.sum(axis=0) / (step * starts[-1]), is_clear


def remove_slopes(images: np.ndarray, unknown: np.ndarray) -> None:
    """Subtract a sloping sky from the frames, in place, where it stands clear of the noise."""
    by_rows = images, unknown
    by_columns = images.swapaxes(1, 2), unknown.swapaxes(1, 2)
    is_sloped = np.zeros(len(images), dtype=bool)
    for _ in range(3):  # the star's wings bias a median less once the sky is flatter
        for lines, flags in (by_rows, by_columns):
            slopes, is_clear = _slopes(lines, flags)
            is_sloped |= is_clear
            positions = np.arange(lines.shape[1])[:, None] - lines.shape[1] / 2
            lines[is_sloped] -= slopes[is_sloped, None, None] * positions
        if not is_sloped.any():
            return
