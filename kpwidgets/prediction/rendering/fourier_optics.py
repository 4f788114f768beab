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
from kpwidgets.pupils.shapes import radial_extent, square_grid
from kpwidgets.pupils.telescope import Telescope

# Limits that refuse a grid which would take too much memory or time.
MAX_SAMPLES_ACROSS_HOLE = 128
MAX_SAMPLES_ACROSS_APERTURE = 640

# Rules of thumb. A full aperture has 5×5 cells, each with its own fast piston. The coarsest grids
# are those that still show the outline of a hole or of an aperture.
CELLS_ACROSS_APERTURE = 5
_FEWEST_ACROSS_HOLE = 11
_FEWEST_ACROSS_APERTURE = 64

# Consecutive Fibonacci numbers: how many points probe each cell's open share, and their stride.
_HOLE_PROBES = (144, 89)
_APERTURE_PROBES = (34, 21)

_CHUNK = 500_000  # numbers in a working array of pistons
_RENDER_CHUNK = 400_000  # numbers in a working array of fringes


@dataclass(frozen=True)
class Patches:
    """Square grids with one step, each about its own centre."""

    centres_m: np.ndarray  # (n_patches, 2)
    step_m: float
    amplitudes: np.ndarray  # (n_patches, n, n), the open share of each cell

    @cached_property
    def coordinates_m(self) -> tuple[np.ndarray, np.ndarray]:
        """The samples' x, shape (n_patches, 1, n), and y, shape (n_patches, n, 1)."""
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
        """Return T for each of `baselines_m`. A pair counts twice, since B→A is its conjugate.

        `fields` is P, in the shape of `amplitudes`. At k = 0 the phases of T close as those of
        `core.phase_errors.bispectrum` do, which tests/core/test_prediction_and_core.py checks.
        """
        first, second = self.pairs
        n_lags = len(self.lags_m)
        # T is a cross-correlation, so it is the inverse transform of a product of transforms.
        forward = self._dft[:, : fields.shape[-1]]  # the same as padding the fields with zeros
        spectra = forward @ fields @ forward.T
        own = np.sum(spectra.real**2 + spectra.imag**2, axis=0, keepdims=True)
        products = np.concatenate([own, 2 * spectra[second] * spectra[first].conj()])
        inverse = self._dft.conj() / n_lags
        return inverse @ (products.reshape(-1, n_lags) @ inverse).reshape(products.shape)

    @cached_property
    def _dft(self) -> np.ndarray:
        """The matrix of the discrete Fourier transform over `lags_m`."""
        # The length 2n − 1 is often a prime, which a matrix handles faster than an FFT.
        return np.fft.fft(np.eye(len(self.lags_m)))


def _count_samples(width_m: float, step_m: float, limit: int, what: str) -> int:
    """Return how many steps span a width, and refuse more than `limit`."""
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
    """Return a patch of n×n cells, `width_m` across, about each hole."""
    probes = square_grid(np.arange(n) - (n - 1) / 2)[:, None] + _probes(*_HOLE_PROBES)
    # A probe is lit if the smallest hole that would hold it is no wider than the real one.
    widths_m = 2 * radial_extent(probes * (width_m / n), pupil.shape, pupil.angle_deg)
    lit = np.array([(widths_m <= size_m).mean(axis=1) for size_m in pupil.diameter_m])
    # Holes have point symmetry, which rounding must not break.
    return Patches(pupil.holes_m, width_m / n, (lit + lit[:, ::-1]).reshape(-1, n, n) / 2)


@lru_cache(maxsize=16)
def _sample_aperture(telescope: Telescope, n: int, across: int) -> Patches:
    """Return n×n samples of an aperture, cut into across×across patches less the dark ones."""
    step_m = telescope.diameter_m / n
    side = n // across
    centres = square_grid(np.arange(n) - (n - 1) / 2)
    probes = _probes(*_APERTURE_PROBES)
    total = sum(telescope.transmission((centres + probe) * step_m) for probe in probes)
    lit = np.reshape(total, (n, n)) / len(probes)
    if telescope.n_spiders % 2 == 0:
        # Such an aperture has point symmetry, which rounding must not break.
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
        width_m = pupil.telescope.diameter_m
        step_m = min(step_m, width_m / _FEWEST_ACROSS_APERTURE)
        n = _count_samples(width_m, step_m, MAX_SAMPLES_ACROSS_APERTURE, "the aperture")
        n = CELLS_ACROSS_APERTURE * math.ceil(n / CELLS_ACROSS_APERTURE)
        return _sample_aperture(pupil.telescope, n, CELLS_ACROSS_APERTURE if in_cells else 1)
    width_m = float(pupil.diameter_m.max())
    if pupil.shape != "round":
        width_m *= 2 / math.sqrt(3)  # a hexagon is widest from corner to corner
    step_m = min(step_m, pupil.diameter_m.min() / _FEWEST_ACROSS_HOLE)
    n = _count_samples(width_m, step_m, MAX_SAMPLES_ACROSS_HOLE, "a hole")
    return _sample_holes(pupil, width_m, n)


def piston_coherence(
    patches: Patches, rms_rad: float, scales: np.ndarray, n_pistons: int, rng: np.random.Generator
) -> np.ndarray:
    """Return ⟨exp i(φ_B − φ_A)⟩ over one exposure, shape (n_wavelengths, n_baselines).

    Each patch takes `n_pistons` independent values (section 2.2), times each of `scales`.
    tests/core/test_prediction_and_core.py holds the result to `core.phase_errors.bispectrum`.
    """
    n_patches = len(patches.centres_m)
    total = np.zeros((len(scales), n_patches, n_patches), dtype=complex)
    step = max(_CHUNK // (n_patches * len(scales)), 1)
    for done in range(0, n_pistons, step):
        pistons_rad = rms_rad * rng.standard_normal((min(step, n_pistons - done), n_patches))
        phasors = np.exp(1j * (scales[:, None, None] * pistons_rad))
        total += phasors.conj().swapaxes(1, 2) @ phasors
    first, second = patches.pairs
    own = np.ones((len(scales), 1))  # a patch's piston cancels against itself
    return np.concatenate([own, total[:, first, second] / n_pistons], axis=1)


class Basis:
    """Even and odd rows of pixels that span, to rounding error, all waves up to a frequency.

    Attributes
    ----------
    half : ndarray
        The distances in pixels from the centre of the frame to its edge.
    n_even, size : int
        The number of even rows, which come first, and of all rows.
    """

    def __init__(self, n_pixels: int, highest_rad_per_pixel: float) -> None:
        self.half = np.arange(n_pixels // 2 + 1)
        # Frequencies crowd towards the highest, which keeps the error even across the range.
        spread = np.sin(np.linspace(0, np.pi / 2, n_pixels + 16))
        angles_rad = np.outer(self.half, min(highest_rad_per_pixel, np.pi) * spread)
        self._even = _span(np.cos(angles_rad))
        self._odd = _span(np.sin(angles_rad))
        self.n_even = self._even.shape[1]
        self.size = self.n_even + self._odd.shape[1]
        pixels = np.arange(n_pixels) - n_pixels // 2
        odd = np.sign(pixels)[:, None] * self._odd[abs(pixels)]
        self._to_pixels = np.hstack([self._even[abs(pixels)], odd])

    def project(self, waves: np.ndarray) -> np.ndarray:
        """Return the cosine's and then the sine's coefficients, of complex waves over `half`."""
        cosines = np.ascontiguousarray(waves.real)
        sines = np.ascontiguousarray(waves.imag)
        return np.concatenate([cosines @ self._even, sines @ self._odd], axis=-1)

    def to_images(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the images of coefficients that are indexed [frame, x, y]."""
        return self._to_pixels @ coefficients.swapaxes(1, 2) @ self._to_pixels.T


def _span(columns: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span these, to rounding error."""
    vectors, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, singular > 1e-14 * singular[0]]


class FringeRenderer:
    """Turns the transfer function at one wavelength into images.

    `rad_per_m` is the phase, across one pixel, of the fringes of a baseline of 1 m. With `keep`,
    the waves are stored for the next call.
    """

    def __init__(self, patches: Patches, basis: Basis, rad_per_m: float, keep: bool) -> None:
        self._patches = patches
        self._basis = basis
        self._rad_per_m = rad_per_m
        self._keep = keep
        self._kept: dict[int, np.ndarray] = {}

    def _waves(self, lengths_m: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """Return exp(+2πi u·x) along one axis, for each length of baseline and each pixel."""
        return np.exp(1j * self._rad_per_m * np.multiply.outer(lengths_m, pixels))

    def visibility(self, sources_pixels: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
        """Return Σ f·exp(−2πi u·x) at every frequency of T, for sources at (x, y)."""
        baselines_m = self._patches.baselines_m
        lags_m = self._patches.lags_m
        total = np.zeros((len(baselines_m) * len(lags_m), len(lags_m)), dtype=complex)
        step = max(_RENDER_CHUNK // len(total), 1)
        for first in range(0, len(fluxes), step):
            sources = sources_pixels[first : first + step]
            # The exponential splits into a factor for the baseline and one for each axis of k.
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
        size = self._basis.size
        n_lags = transfer.shape[-1]
        even = slice(self._basis.n_even)
        odd = slice(self._basis.n_even, None)
        step = max(_RENDER_CHUNK // (2 * size * max(size, 2 * n_lags)), 1)
        for first in range(0, len(transfer), step):
            part = slice(first, first + step)
            along_x, along_y = self._projected(part)
            # Viewing complex numbers as pairs of floats makes each product a real one.
            rows = (along_y @ transfer[part].view(float)).view(complex)
            rows[:, odd] *= 1j  # a wave is cos + i·sin
            rows = np.stack([rows.real, rows.imag], axis=1).swapaxes(2, 3)
            # Frames differ only in their weights, so they share the complex fringes.
            mix = weights[:, part].conj()
            for columns, factor in ((even, 1), (odd, -1j)):
                fringes = along_x[:, None, columns] @ rows
                mixed = (factor * mix).view(float) @ fringes.reshape(2 * len(rows), -1)
                coefficients[:, columns] += mixed.reshape(len(mix), -1, size)
