"""Separate a mask's fringes where the transform mixes them: in a tight window, or by aliasing.

The image is a sum of known patterns, one for each baseline, and what each adds to the transform
at every other baseline can be computed. Solving that linear system gives each its own phase.

Frequencies are in cycles per pixel, and centres are (x, y) in pixels from the cutout's middle.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg

from kpwidgets.extraction.cutout import Cutout, fit_attenuation
from kpwidgets.pupils import fourier
from kpwidgets.pupils.shapes import radial_extent, square_grid

# Aliasing repeats from pixel to pixel, and three positions along an axis fix its first harmonic.
_THIRDS = np.array([0, 1, -1]) / 3

# The rest are rules of thumb.
# A window is tight if its radius holds fewer beats than this between the two closest fringes.
_FEWEST_BEATS = 0.95
# The fringes are not separated if that would multiply their noise by more than this.
_MOST_NOISE_GAIN = 30.0
# The band gets this many wavelengths for each cycle by which the finest fringe smears within the
# window, up to a limit.
_WAVELENGTHS_PER_CYCLE = 4
_MOST_WAVELENGTHS = 31
# A hole is drawn on a grid of this many points a side, of which this many span its diameter.
_HOLE_GRID_POINTS = 48
_POINTS_PER_DIAMETER = 40
# A full pupil drops its aliased baselines only if that leaves this many kernel phases.
_FEWEST_MODES = 20


def _stretches(cutout: Cutout) -> np.ndarray:
    """Return λ₀/λ across the band: the factors by which the frequencies are stretched."""
    width = cutout.band.bandwidth_um / cutout.band.wavelength_um
    smear_cycles = width * np.hypot(*cutout.frequencies.T).max() * cutout.radius_pixels
    count = min(1 + int(np.ceil(_WAVELENGTHS_PER_CYCLE * smear_cycles)), _MOST_WAVELENGTHS)
    return 1 / (1 + width * ((np.arange(count) + 0.5) / count - 0.5))


def _hole_frequency(cutout: Cutout) -> float:
    """Return a typical hole's diameter as a frequency: the radius of a fringe's Fourier peak."""
    return cutout.cycles_per_m * float(np.median(cutout.pupil.diameter_m))


def is_tight(cutout: Cutout) -> bool:
    """Return whether the window is too narrow to tell a mask's neighbouring fringes apart."""
    frequencies = cutout.frequencies @ [1, 1j]
    all_peaks = np.concatenate([frequencies, -frequencies, [0]])
    gaps = np.abs(frequencies[:, None] - all_peaks)
    np.fill_diagonal(gaps, np.inf)
    return cutout.radius_pixels * max(gaps.min(), _hole_frequency(cutout)) < _FEWEST_BEATS


def is_aliased(cutout: Cutout) -> bool:
    """Return whether the pixels alias some of a mask's fringes onto frequencies that are read."""
    frequencies = cutout.frequencies
    stretches = _stretches(cutout)
    peak_radius = _hole_frequency(cutout)
    if (2 * np.abs(frequencies).max() + peak_radius) * stretches.max() < 1:
        return False
    for stretch in stretches:
        apart = frequencies[:, None] - stretch * np.concatenate([frequencies, -frequencies])
        # Pixels cannot tell apart frequencies that differ by whole cycles.
        whole_cycles = np.rint(apart)
        gaps = np.linalg.norm(apart - whole_cycles, axis=-1)[whole_cycles.any(axis=-1)]
        if gaps.min(initial=np.inf) < stretch * peak_radius:
            return True
    return False


def _envelopes(cutout: Cutout, phase_x: np.ndarray, phase_y: np.ndarray) -> np.ndarray:
    """Return one hole's image at each wavelength, with a peak of 1: (n_wavelengths, size, size).

    `phase_x` and `phase_y` are 2πi·(λ₀/λ) times the positions of the columns and of the rows.
    """
    pupil = cutout.pupil
    n_points = _HOLE_GRID_POINTS
    across = (np.arange(n_points) - (n_points - 1) / 2) / _POINTS_PER_DIAMETER  # in diameters
    hole = radial_extent(square_grid(across), pupil.shape, pupil.angle_deg) <= 0.5
    hole = hole.reshape(n_points, n_points)
    along_x = np.exp(phase_x[..., None] * across * _hole_frequency(cutout))
    along_y = np.exp(phase_y[..., None] * across * _hole_frequency(cutout))
    return np.abs(along_y @ hole @ along_x.swapaxes(1, 2) / hole.sum()) ** 2


def _patterns(cutout: Cutout, centre: np.ndarray, every: int = 1) -> Iterator[np.ndarray]:
    """Yield the complex image of the holes alone, and then that of each baseline's fringe.

    A fringe is the envelope times a wave, averaged over each pixel and summed over the band. With
    `every` above 1, only some baselines are taken.
    """
    stretches = _stretches(cutout)
    positions = cutout.steps - centre[:, None]
    phase_x, phase_y = 2j * np.pi * stretches[:, None] * positions[:, None]
    envelopes = _envelopes(cutout, phase_x, phase_y)
    # Across a pixel the envelope is taken as a plane: its value, and its slopes along x and y.
    planes = np.array([envelopes, *np.gradient(envelopes, axis=(2, 1))], dtype=np.float32)
    planes *= (stretches**2)[:, None, None]  # every wavelength carries the same flux
    for u, v in [(0, 0), *cutout.frequencies[::every]]:
        x_mean, x_moment = _over_pixel(u * stretches)
        y_mean, y_moment = _over_pixel(v * stretches)
        weights = np.array([x_mean * y_mean, x_moment * y_mean, x_mean * y_moment])[..., None]
        rows = (weights * np.exp(phase_y * v)).astype(np.complex64)
        columns = np.exp(phase_x * u).astype(np.complex64)
        by_wavelength = (planes * rows[..., None]).sum(axis=0) * columns[:, None]
        yield by_wavelength.sum(axis=0)


def _over_pixel(frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the means of a wave, and of x times it, across one pixel."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    waves = np.exp(1j * np.pi * np.outer(frequencies, nodes))
    return waves @ weights / 2, waves @ (weights * nodes) / 4


def _readings(windowed: np.ndarray, centres: np.ndarray, cutout: Cutout) -> np.ndarray:
    """Return the fringes' real and imaginary parts, the flux, and its spread: (n_frames, 2n + 2).

    The spread is the flux weighted by r². It tells the star's own light from an error in the
    background.
    """
    fringes = fourier.transform(windowed, cutout.frequencies, [cutout.size // 2] * 2)
    fringes *= np.exp(2j * np.pi * centres @ cutout.frequencies.T)
    x2, y2 = ((cutout.steps - centres.T[..., None]) / cutout.radius_pixels) ** 2
    column_sums = windowed.sum(axis=1, dtype=float)
    row_sums = windowed.sum(axis=2, dtype=float)
    flux = row_sums.sum(axis=1)
    spread = (column_sums * x2).sum(axis=1) + (row_sums * y2).sum(axis=1)
    return np.column_stack([fringes.real, fringes.imag, flux, spread])


def _readings_per_pixel(cutout: Cutout, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return what pixels at (x, y) from the star add to the `_readings`: (2n + 2, n_pixels)."""
    angles_rad = 2 * np.pi * cutout.frequencies @ [x, y]
    spread = (x**2 + y**2) / cutout.radius_pixels**2
    return np.vstack([np.cos(angles_rad), -np.sin(angles_rad), np.ones_like(x), spread])


def _response(cutout: Cutout, centre: np.ndarray) -> np.ndarray:
    """Return the square matrix that takes the amounts of the patterns to the readings.

    The amounts are the fringes' real parts, their imaginary parts, the holes' own light, and a flat
    background.
    """
    window = cutout.windows(centre[None])[0]
    centres = np.array([centre, centre])
    real_parts = []
    imaginary_parts = []
    for pattern in _patterns(cutout, centre):
        # A fringe of complex amount a adds Re(a·pattern) to the image.
        images = np.array([pattern.real, -pattern.imag]) * window
        of_real, of_imaginary = _readings(images, centres, cutout)
        real_parts.append(of_real)
        imaginary_parts.append(of_imaginary)
    holes = real_parts[0]
    background = _readings(window[None], centre[None], cutout)[0]
    return np.column_stack([*real_parts[1:], *imaginary_parts[1:], holes, background])


@dataclass(frozen=True, eq=False)
class Unmixer:
    """The linear system that separates a mask's fringes.

    Attributes
    ----------
    cutout : Cutout
        The mask, its sampling and its window.
    responses : ndarray, shape (1 or 9, 2·n_baselines + 2, 2·n_baselines + 2)
        The matrix from the amounts of the patterns to what the transform reads. With aliasing it
        depends on the star's position within a pixel, and there is one for each of 3×3 positions.
    """

    cutout: Cutout
    responses: np.ndarray

    def _inverse(self, centre: np.ndarray) -> np.ndarray:
        """Return the matrix from the readings to the amounts, for a star at this centre."""
        if len(self.responses) == 1:
            return self._only_inverse
        # Interpolate between the three positions along each axis, by a constant and a sinusoid.
        x_weights, y_weights = (1 + 2 * np.cos(2 * np.pi * (centre[:, None] - _THIRDS))) / 3
        weights = np.outer(y_weights, x_weights).ravel()
        return np.linalg.inv(np.tensordot(weights, self.responses, 1))

    @cached_property
    def _only_inverse(self) -> np.ndarray:
        return np.linalg.inv(self.responses[0])

    def fringes(self, windowed: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Return each frame's flux, and then its separated fringes about its centre."""
        readings = _readings(windowed, centres, self.cutout)
        amounts = np.empty_like(readings)
        for frame, centre in enumerate(centres):
            amounts[frame] = self._inverse(centre) @ readings[frame]
        real, imaginary = np.split(amounts[:, :-2], 2, axis=1)
        flux = readings[:, -2]
        return np.column_stack([flux, real + 1j * imaginary])

    def _separation(self, centre: np.ndarray) -> np.ndarray:
        """Return the complex matrix from the readings to the result of `flux_and_fringes`."""
        inverse = self._inverse(centre)
        real, imaginary = np.split(inverse[:-2], 2)
        # The last two amounts are the holes' own light and a flat background. A companion's wider
        # image passes for some of each, so we take the flux that they make together.
        flux = self.responses[:, -2, -2:].mean(axis=0) @ inverse[-2:]
        return np.vstack([flux, real + 1j * imaginary])

    def flux_and_fringes(self, windowed: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Return what `fringes` does, but with the fringes' crosstalk taken out of the flux too."""
        readings = _readings(windowed, centres, self.cutout)
        pairs = zip(centres, readings, strict=True)
        return np.array([self._separation(centre) @ reading for centre, reading in pairs])

    def pixel_weights(self, centre: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return what pixels at (x, y) from the star add to `flux_and_fringes`, a column each."""
        return self._separation(centre) @ _readings_per_pixel(self.cutout, x, y)

    def phase_covariance(
        self, centre: np.ndarray, image: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """Return what `fourier.phase_covariance` does, for the separated fringes."""
        cutout = self.cutout
        fringes = self.fringes(image[None], centre[None])[0, 1:]
        real, imaginary = np.split(self._inverse(centre)[:-2], 2)
        # A small change δV of a fringe changes its phase by Im(δV / V).
        phase_per_reading = ((real + 1j * imaginary) / fringes[:, None]).imag

        x = cutout.steps - centre[0]
        covariance = np.zeros((len(fringes), len(fringes)))
        # One row of pixels at a time, to save memory.
        for y, row_variance in zip(cutout.steps - centre[1], np.maximum(variance, 0), strict=True):
            reading_per_pixel = _readings_per_pixel(cutout, x, np.full_like(x, y))
            phase_per_pixel = phase_per_reading @ reading_per_pixel
            covariance += (phase_per_pixel * row_variance) @ phase_per_pixel.T
        return covariance

    @cached_property
    def attenuation(self) -> tuple[float, float]:
        """As `Cutout.attenuation`, from each fringe's own pattern alone."""
        cutout = self.cutout
        every = len(cutout.frequencies) // 12 + 1  # a dozen baselines are enough
        window = cutout.centred_window()
        amplitudes = []
        for shift in cutout.trial_shifts:
            _holes, *patterns = _patterns(cutout, shift, every)
            cycles = cutout.frequencies[::every, :, None] * (cutout.steps - shift[:, None])
            along_x, along_y = np.exp(-2j * np.pi * cycles).swapaxes(0, 1)
            amplitudes.append(np.einsum("by,byx,bx->", along_y, patterns * window, along_x).real)
        return fit_attenuation(cutout, np.array(amplitudes))


@lru_cache(maxsize=4)
def choose_unmixer(cutout: Cutout) -> Unmixer | None:
    """Return a mask's unmixer, or None if its fringes are apart already or cannot be separated."""
    if is_aliased(cutout):
        positions = _THIRDS
    elif is_tight(cutout):
        positions = np.zeros(1)
    else:
        return None
    centres = [np.array([x, y]) for y in positions for x in positions]
    responses = np.array([_response(cutout, centre) for centre in centres])
    try:
        inverses = np.linalg.inv(responses)
    except np.linalg.LinAlgError:
        return None
    # The noise of each separated fringe, over what it would be with no crosstalk.
    own_response = np.abs(np.diagonal(responses.mean(axis=0)))[:-2, None]
    noise_gain = np.linalg.norm(inverses[:, :-2, :-2] * own_response, axis=-1).max()
    return Unmixer(cutout, responses) if noise_gain < _MOST_NOISE_GAIN else None


def aliased_baselines(cutout: Cutout) -> np.ndarray:
    """Mark the baselines of a full pupil onto which the pixels alias others. A mask has none."""
    pupil = cutout.pupil
    if pupil.n_holes or not pupil.telescope:
        return np.zeros(len(cutout.frequencies), dtype=bool)
    finest = pupil.telescope.diameter_m * cutout.cycles_per_m * _stretches(cutout).max()
    # The pixels repeat the pupil's disc of frequencies at every whole cycle. A baseline is aliased
    # if it lies within the nearest copy.
    frequencies = np.abs(cutout.frequencies)
    return np.hypot(1 - frequencies.max(axis=1), frequencies.min(axis=1)) < finest


@lru_cache(maxsize=4)
def unaliased_modes(cutout: Cutout) -> np.ndarray | None:
    """Return the combinations of a full pupil's kernel phases that use no aliased baseline.

    The shape is (n_modes, n_kernel). The result is None for a mask, if no baseline is aliased, or
    if next to nothing would be left.
    """
    aliased = aliased_baselines(cutout)
    if not aliased.any() or aliased.all():
        return None
    modes = linalg.null_space(cutout.pupil.kernel[:, aliased].T, rcond=1e-8).T
    return modes if len(modes) >= _FEWEST_MODES else None
