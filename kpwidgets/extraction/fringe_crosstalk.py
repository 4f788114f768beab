"""Separate a mask's fringes where the transform mixes them: in a tight window, or by aliasing.

The image is a sum of known patterns, one for each baseline, and what each adds to the transform
at every other baseline can be computed. Solving that linear system gives each its own phase.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg

from kpwidgets.extraction.cutout import Cutout, fitted_dimming
from kpwidgets.pupils import fourier
from kpwidgets.pupils.shapes import reach, square_grid

_TIGHT = 0.95  # beats between the two closest fringes, within the window's radius
_MOST_NOISE_GAIN = 30.0
_MOST_WAVELENGTHS = 31
_FEWEST_MODES = 20
# Aliasing repeats from pixel to pixel, and three places along an axis fix its first harmonic.
_THIRDS = np.array([0, 1, -1]) / 3


def _stretches(cutout: Cutout) -> np.ndarray:
    """Return λ₀/λ across the band."""
    width = cutout.band.bandwidth_um / cutout.band.wavelength_um
    turns = width * np.hypot(*cutout.frequencies.T).max() * cutout.radius_pixels
    count = min(1 + int(np.ceil(4 * turns)), _MOST_WAVELENGTHS)
    return 1 / (1 + width * ((np.arange(count) + 0.5) / count - 0.5))


def _hole_frequency(cutout: Cutout) -> float:
    return cutout.cycles_per_m * float(np.median(cutout.pupil.diameter_m))


def is_tight(cutout: Cutout) -> bool:
    """Whether the window is too narrow to tell a mask's neighbouring fringes apart."""
    own = cutout.frequencies @ [1, 1j]
    gaps = np.abs(own[:, None] - np.concatenate([own, -own, [0]]))
    np.fill_diagonal(gaps, np.inf)
    return cutout.radius_pixels * max(gaps.min(), _hole_frequency(cutout)) < _TIGHT


def is_folded(cutout: Cutout) -> bool:
    """Whether the pixels fold some of a mask's fringes onto the frequencies that are read."""
    own, stretches = cutout.frequencies, _stretches(cutout)
    if (2 * np.abs(own).max() + _hole_frequency(cutout)) * stretches.max() < 1:
        return False
    for stretch in stretches:
        apart = own[:, None] - stretch * np.concatenate([own, -own])
        folds = np.rint(apart)
        gaps = np.linalg.norm(apart - folds, axis=-1)[folds.any(axis=-1)]
        if gaps.min(initial=np.inf) < stretch * _hole_frequency(cutout):
            return True
    return False


def _patterns(cutout: Cutout, centre: np.ndarray, every: int = 1) -> Iterator[np.ndarray]:
    """Yield the complex image of the holes alone, and then that of each baseline's fringe."""
    pupil, stretches = cutout.pupil, _stretches(cutout)
    across = (np.arange(48) - 23.5) / 40  # in a hole's diameters
    hole = (reach(square_grid(across), pupil.shape, pupil.angle_deg) <= 0.5).reshape(48, 48)
    x, y = 2j * np.pi * stretches[:, None] * (cutout.steps - centre[:, None])[:, None]
    along_x, along_y = (np.exp(p[..., None] * across * _hole_frequency(cutout)) for p in (x, y))
    envelopes = np.abs(along_y @ hole @ along_x.swapaxes(1, 2) / hole.sum()) ** 2
    parts = np.array([envelopes, *np.gradient(envelopes, axis=(2, 1))], dtype=np.float32)
    parts *= (stretches**2)[:, None, None]
    for u, v in [(0, 0), *cutout.frequencies[::every]]:
        (x_mean, x_moment), (y_mean, y_moment) = (_over_pixel(f * stretches) for f in (u, v))
        weights = np.array([x_mean * y_mean, x_moment * y_mean, x_mean * y_moment])[..., None]
        rows, columns = (a.astype(np.complex64) for a in (weights * np.exp(y * v), np.exp(x * u)))
        yield ((parts * rows[..., None]).sum(axis=0) * columns[:, None]).sum(axis=0)


def _over_pixel(frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the means of a wave, and of x times it, across one pixel."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    waves = np.exp(1j * np.pi * np.outer(frequencies, nodes))
    return waves @ weights / 2, waves @ (weights * nodes) / 4


def _readings(windowed: np.ndarray, centres: np.ndarray, cutout: Cutout) -> np.ndarray:
    """Return the fringes' real and imaginary parts, the flux, and its spread: (n_frames, 2n + 2).

    The last tells the star's own light from an error in the background.
    """
    fringes = fourier.transform(windowed, cutout.frequencies, [cutout.size // 2] * 2)
    fringes *= np.exp(2j * np.pi * centres @ cutout.frequencies.T)
    x2, y2 = ((cutout.steps - centres.T[..., None]) / cutout.radius_pixels) ** 2
    columns, rows = (windowed.sum(axis=axis, dtype=float) for axis in (1, 2))
    spread = (columns * x2).sum(axis=1) + (rows * y2).sum(axis=1)
    return np.column_stack([fringes.real, fringes.imag, rows.sum(axis=1), spread])


def _response(cutout: Cutout, centre: np.ndarray) -> np.ndarray:
    """Return the matrix from the amounts of the patterns, and of background, to the readings."""
    window = cutout.windows(centre[None])[0]
    both = np.array([centre, centre])
    holes, *fringes = (
        _readings(np.array([pattern.real, -pattern.imag]) * window, both, cutout)
        for pattern in _patterns(cutout, centre)
    )
    flat = _readings(window[None], centre[None], cutout)[0]
    return np.column_stack([*np.concatenate(np.swapaxes(fringes, 0, 1)), holes[0], flat])


@dataclass(frozen=True, eq=False)
class Unmixer:
    """The responses of a cutout: one, or nine for the star's places within a pixel."""

    cutout: Cutout
    responses: np.ndarray

    def _inverse(self, centre: np.ndarray) -> np.ndarray:
        if len(self.responses) == 1:
            return self._only_inverse
        x, y = (1 + 2 * np.cos(2 * np.pi * (centre[:, None] - _THIRDS))) / 3
        return np.linalg.inv(np.tensordot(np.outer(y, x).ravel(), self.responses, 1))

    @cached_property
    def _only_inverse(self) -> np.ndarray:
        return np.linalg.inv(self.responses[0])

    def fringes(self, windowed: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Return each frame's flux, and then its separated fringes about its centre."""
        readings = _readings(windowed, centres, self.cutout)
        amounts = np.array([self._inverse(c) @ r for c, r in zip(centres, readings, strict=True)])
        real, imaginary = np.split(amounts[:, :-2], 2, axis=1)
        return np.column_stack([readings[:, -2], real + 1j * imaginary])

    def phase_covariance(
        self, centre: np.ndarray, image: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """Return what `fourier.phase_covariance` does, for the separated fringes."""
        cutout = self.cutout
        fringes = self.fringes(image[None], centre[None])[0, 1:]
        real, imaginary = np.split(self._inverse(centre)[:-2], 2)
        slopes = ((real + 1j * imaginary) / fringes[:, None]).imag
        x = cutout.steps - centre[0]
        covariance = np.zeros((len(fringes),) * 2)
        for y, row in zip(cutout.steps - centre[1], np.maximum(variance, 0), strict=True):
            angles = 2 * np.pi * cutout.frequencies @ [x, np.full_like(x, y)]
            spread = (x**2 + y**2) / cutout.radius_pixels**2
            by_pixel = slopes @ np.vstack([np.cos(angles), -np.sin(angles), 1 + 0 * x, spread])
            covariance += by_pixel * row @ by_pixel.T
        return covariance

    @cached_property
    def dimming(self) -> tuple[float, float]:
        """As `Cutout.dimming`, from each fringe's own pattern alone."""
        cutout = self.cutout
        every = len(cutout.frequencies) // 12 + 1
        window = cutout.windows(np.zeros((1, 2)))[0]
        left = []
        for shift in cutout.trial_shifts:
            _, *patterns = _patterns(cutout, shift, every)
            turns = cutout.frequencies[::every, :, None] * (cutout.steps - shift[:, None])
            x, y = np.exp(-2j * np.pi * turns).swapaxes(0, 1)
            left.append(np.einsum("by,byx,bx->", y, patterns * window, x).real)
        return fitted_dimming(cutout, np.array(left))


@lru_cache(maxsize=4)
def choose_unmixer(cutout: Cutout) -> Unmixer | None:
    """Return a mask's unmixer, or None if its fringes are apart already or cannot be separated."""
    folded = is_folded(cutout)
    if not (folded or is_tight(cutout)):
        return None
    places = _THIRDS if folded else _THIRDS[:1]
    responses = np.array([_response(cutout, np.array([x, y])) for y in places for x in places])
    own = np.abs(np.diagonal(responses.mean(axis=0)))[:-2, None]
    try:
        gain = np.linalg.norm(np.linalg.inv(responses)[:, :-2, :-2] * own, axis=-1).max()
    except np.linalg.LinAlgError:
        return None
    return Unmixer(cutout, responses) if gain < _MOST_NOISE_GAIN else None


@lru_cache(maxsize=4)
def unfolded_modes(cutout: Cutout) -> np.ndarray | None:
    """Return the combinations of a full pupil's kernel phases that use no aliased baseline.

    None if no baseline is aliased, or if that would leave next to nothing.
    """
    pupil = cutout.pupil
    if pupil.n_holes or not pupil.telescope:
        return None
    finest = pupil.telescope.diameter_m * cutout.cycles_per_m * _stretches(cutout).max()
    own = np.abs(cutout.frequencies)
    is_aliased = np.hypot(1 - own.max(axis=1), own.min(axis=1)) < finest
    if not is_aliased.any() or is_aliased.all():
        return None
    modes = linalg.null_space(pupil.kernel[:, is_aliased].T, rcond=1e-8).T
    return modes if len(modes) >= _FEWEST_MODES else None
