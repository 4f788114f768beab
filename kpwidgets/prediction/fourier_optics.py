"""Fourier optics for a pupil made of congruent patches (section 2.1).

Each hole is sampled on the same small grid about its own centre, so equal holes give closure
phases with no first-order error. Two patches A and B make the fringes

    Σ_k T(k)·V(u)·exp(+2πi u·x),   u = (r_B − r_A + k)/λ,   T(k) = Σ_r P_B(r + k)·P_A*(r),

where P is the pupil's complex field and V the scene's visibility. The image is the sum over all
pairs, which `FringeRenderer` evaluates at each pixel. It holds no frequency but these.

That transform is separable, so the image of a baseline is (waves in y)ᵀ·T·(waves in x). The waves
are written in a `Basis` that is shorter than the frame, in which they are real matrices.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.pupils.shapes import reach, square_grid
from kpwidgets.pupils.telescope import Telescope

MAX_SAMPLES_ACROSS_HOLE = 128
MAX_SAMPLES_ACROSS_APERTURE = 640
CELLS_ACROSS_APERTURE = 5

_FEWEST_ACROSS_HOLE = 11
_FEWEST_ACROSS_APERTURE = 64
_CHUNK = 500_000  # numbers in a working array
_RENDER_CHUNK = 400_000  # numbers in a working array


@dataclass(frozen=True)
class Patches:
    """Square grids with one step, each about its own centre."""

    centres_m: np.ndarray  # (n_patches, 2)
    step_m: float
    amplitudes: np.ndarray  # (n_patches, n, n), the open share of each cell

    @cached_property
    def coordinates_m(self) -> tuple[np.ndarray, np.ndarray]:
        """x, shape (n_patches, 1, n), and y, shape (n_patches, n, 1)."""
        n = self.amplitudes.shape[-1]
        x_m, y_m = self.centres_m.T[:, :, None] + self.step_m * (np.arange(n) - (n - 1) / 2)
        return x_m[:, None, :], y_m[:, :, None]

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The patches A and B of each pair, with A < B."""
        first, second = np.triu_indices(len(self.centres_m), 1)
        return first, second

    @cached_property
    def baselines_m(self) -> np.ndarray:
        """Zero, for all the patches each with itself, and then A→B for each pair."""
        first, second = self.pairs
        return np.concatenate([[[0, 0]], self.centres_m[second] - self.centres_m[first]])

    @cached_property
    def lags_m(self) -> np.ndarray:
        """The values of k along one axis, in the order of a discrete Fourier transform."""
        n = self.amplitudes.shape[-1]
        return self.step_m * np.fft.ifftshift(np.arange(1 - n, n))

    def transfer(self, fields: np.ndarray) -> np.ndarray:
        """Return T for each of `baselines_m`. A pair counts twice, since B→A is its conjugate."""
        first, second = self.pairs
        n_lags = len(self.lags_m)
        waves = self._dft
        padded = waves[:, : fields.shape[-1]]
        spectra = padded @ fields @ padded.T
        own = np.sum(spectra.real**2 + spectra.imag**2, axis=0, keepdims=True)
        products = np.concatenate([own, 2 * spectra[second] * spectra[first].conj()])
        back = waves.conj() / n_lags
        return back @ (products.reshape(-1, n_lags) @ back).reshape(products.shape)

    @cached_property
    def _dft(self) -> np.ndarray:
        # The length 2n − 1 is often a prime, which a matrix handles faster than an FFT.
        return np.fft.fft(np.eye(len(self.lags_m)))


def _count_samples(width_m: float, step_m: float, limit: int, what: str) -> int:
    count = math.ceil(width_m / step_m - 1e-9)
    if count > limit:
        raise InputError(
            f"The simulation needs {count:,} samples across {what}, and the limit is {limit}. "
            "Use a smaller field, closer companions, smoother aberrations or more alike holes."
        )
    return count


def _probes(count: int, stride: int) -> np.ndarray:
    """Return a Fibonacci lattice in a unit cell. It has no rows, so no edge is weighed unfairly."""
    rank = np.arange(count)
    return np.stack([rank + 0.5, rank * stride % count + 0.5], axis=-1) / count - 0.5


@lru_cache(maxsize=16)
def _sample_holes(pupil: Pupil, width_m: float, n: int) -> Patches:
    cells = square_grid(np.arange(n) - (n - 1) / 2)[:, None] + _probes(144, 89)
    widths_m = 2 * reach(cells * (width_m / n), pupil.shape, pupil.angle_deg)
    lit = np.array([(widths_m <= size_m).mean(axis=1) for size_m in pupil.diameter_m])
    # Holes have point symmetry, which rounding must not break.
    return Patches(pupil.holes_m, width_m / n, (lit + lit[:, ::-1]).reshape(-1, n, n) / 2)


@lru_cache(maxsize=16)
def _sample_aperture(telescope: Telescope, n: int, across: int) -> Patches:
    step_m, side = telescope.diameter_m / n, n // across
    centres, probes = square_grid(np.arange(n) - (n - 1) / 2), _probes(34, 21)
    total = sum(telescope.transmission((centres + probe) * step_m) for probe in probes)
    lit = np.reshape(total, (n, n)) / len(probes)
    if telescope.n_spiders % 2 == 0:
        lit = (lit + lit[::-1, ::-1]) / 2
    lit = lit.reshape(across, side, across, side).swapaxes(1, 2).reshape(-1, side, side)
    centres_m = square_grid(np.arange(across) - (across - 1) / 2) * side * step_m
    kept = lit.any(axis=(1, 2))
    return Patches(centres_m[kept], step_m, lit[kept])


def sample_pupil(pupil: Pupil, step_m: float, in_cells: bool) -> Patches:
    """Return a patch for each hole, with a step of at most `step_m`.

    A full aperture is one patch, or with `in_cells` several that can each have their own piston.
    """
    if pupil.telescope and not pupil.n_holes:
        width_m, across = pupil.telescope.diameter_m, CELLS_ACROSS_APERTURE
        step_m = min(step_m, width_m / _FEWEST_ACROSS_APERTURE)
        n = _count_samples(width_m, step_m, MAX_SAMPLES_ACROSS_APERTURE, "the aperture")
        n = across * math.ceil(n / across)
        return _sample_aperture(pupil.telescope, n, across if in_cells else 1)
    width_m = float(pupil.diameter_m.max()) * (1 if pupil.shape == "round" else 2 / math.sqrt(3))
    step_m = min(step_m, pupil.diameter_m.min() / _FEWEST_ACROSS_HOLE)
    n = _count_samples(width_m, step_m, MAX_SAMPLES_ACROSS_HOLE, "a hole")
    return _sample_holes(pupil, width_m, n)


def piston_coherence(
    patches: Patches, rms_rad: float, scales: np.ndarray, n_pistons: int, rng: np.random.Generator
) -> np.ndarray:
    """Return ⟨exp i(φ_B − φ_A)⟩ over one exposure, shape (n_wavelengths, n_baselines).

    Each patch takes `n_pistons` independent values (section 2.2), times each of `scales`.
    """
    n_patches = len(patches.centres_m)
    total = np.zeros((len(scales), n_patches, n_patches), dtype=complex)
    step = max(_CHUNK // (n_patches * len(scales)), 1)
    for done in range(0, n_pistons, step):
        pistons_rad = rms_rad * rng.standard_normal((min(step, n_pistons - done), n_patches))
        phasors = np.exp(1j * (scales[:, None, None] * pistons_rad))
        total += phasors.conj().swapaxes(1, 2) @ phasors
    first, second = patches.pairs
    return np.concatenate([np.ones((len(scales), 1)), total[:, first, second] / n_pistons], axis=1)


class Basis:
    """Even and odd rows of pixels that span, to rounding error, all waves up to a frequency."""

    def __init__(self, n_pixels: int, highest_rad_per_pixel: float) -> None:
        self.half = np.arange(n_pixels // 2 + 1)
        # Frequencies crowd towards the highest, which keeps the error even across the range.
        spread = np.sin(np.linspace(0, np.pi / 2, n_pixels + 16))
        angles_rad = np.outer(self.half, min(highest_rad_per_pixel, np.pi) * spread)
        self._even, self._odd = (_span(wave(angles_rad)) for wave in (np.cos, np.sin))
        self.n_even, self.size = self._even.shape[1], self._even.shape[1] + self._odd.shape[1]
        pixels = np.arange(n_pixels) - n_pixels // 2
        odd = np.sign(pixels)[:, None] * self._odd[abs(pixels)]
        self._to_pixels = np.hstack([self._even[abs(pixels)], odd])

    def project(self, waves: np.ndarray) -> np.ndarray:
        """Return the cosine's and then the sine's coefficients, of complex waves over `half`."""
        cosines, sines = np.ascontiguousarray(waves.real), np.ascontiguousarray(waves.imag)
        return np.concatenate([cosines @ self._even, sines @ self._odd], axis=-1)

    def to_images(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the images of coefficients that are indexed [frame, x, y]."""
        return self._to_pixels @ coefficients.swapaxes(1, 2) @ self._to_pixels.T


def _span(columns: np.ndarray) -> np.ndarray:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > 1e-14 * sizes[0]]


class FringeRenderer:
    """Turns the transfer function at one wavelength into images.

    `rad_per_m` is the phase, across one pixel, of the fringes of a baseline of 1 m. With `keep`,
    the waves are stored for the next call.
    """

    def __init__(self, patches: Patches, basis: Basis, rad_per_m: float, keep: bool) -> None:
        self._patches, self._basis, self._rad_per_m, self._keep = patches, basis, rad_per_m, keep
        self._kept: dict[int, np.ndarray] = {}

    def _waves(self, lengths_m: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        return np.exp(1j * self._rad_per_m * np.multiply.outer(lengths_m, pixels))

    def visibility(self, sources_pixels: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
        """Return Σ f·exp(−2πi u·x) at every frequency of T, for sources at (x, y)."""
        baselines_m, lags_m = self._patches.baselines_m, self._patches.lags_m
        total = np.zeros((len(baselines_m) * len(lags_m), len(lags_m)), dtype=complex)
        step = max(_RENDER_CHUNK // len(total), 1)
        for first in range(0, len(fluxes), step):
            sources = sources_pixels[first : first + step]
            fringes = np.exp(-1j * self._rad_per_m * (baselines_m @ sources.T))
            fringes *= fluxes[first : first + step]
            rows = fringes[:, None] * self._waves(lags_m, -sources[:, 1])
            total += rows.reshape(len(total), -1) @ self._waves(lags_m, -sources[:, 0]).T
        return total.reshape(-1, len(lags_m), len(lags_m))

    def _projected(self, part: slice) -> np.ndarray:
        """Return the waves along x and along y, shape (2, n_baselines, basis.size, n_lags)."""
        if part.start in self._kept:
            return self._kept[part.start]
        carriers = self._waves(self._patches.baselines_m[part].T, self._basis.half)
        waves = carriers[:, :, None] * self._waves(self._patches.lags_m, self._basis.half)
        projected = np.ascontiguousarray(self._basis.project(waves).swapaxes(2, 3))
        if self._keep:
            self._kept[part.start] = projected
        return projected

    def add(self, coefficients: np.ndarray, transfer: np.ndarray, weights: np.ndarray) -> None:
        """Add to each frame's `coefficients` every baseline's fringes, times a row of `weights`."""
        size, n_lags = self._basis.size, transfer.shape[-1]
        even, odd = slice(self._basis.n_even), slice(self._basis.n_even, None)
        step = max(_RENDER_CHUNK // (2 * size * max(size, 2 * n_lags)), 1)
        for first in range(0, len(transfer), step):
            part = slice(first, first + step)
            along_x, along_y = self._projected(part)
            rows = (along_y @ transfer[part].view(float)).view(complex)
            rows[:, odd] *= 1j  # a wave is cos + i·sin
            rows = np.stack([rows.real, rows.imag], axis=1).swapaxes(2, 3)
            # Frames differ only in their weights, so they share the complex fringes.
            mix = weights[:, part].conj()
            for columns, factor in ((even, 1), (odd, -1j)):
                fringes = along_x[:, None, columns] @ rows
                mixed = (factor * mix).view(float) @ fringes.reshape(2 * len(rows), -1)
                coefficients[:, columns] += mixed.reshape(len(mix), -1, size)
