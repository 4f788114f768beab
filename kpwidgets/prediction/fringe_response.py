"""How a mask's fringes answer to light and to phase across a band, without making an image.

A fringe is measured at one spatial frequency, b/λ₀. At the wavelength λ₀·(1+ε) that frequency
joins points b·(1+ε) apart, so only a part of each hole takes part, and other pairs of holes may
join in. Long baselines therefore fade, and the phase within the holes no longer quite closes.
Holes are taken as discs of the same area.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from kpwidgets.pupils.pupil import Pupil
from kpwidgets.pupils.shapes import unit_area

_N_MODES = 28  # the phase in a hole, to about the sixth radial order
_MAX_GRID = 384
_N_BINS = 12


def disc_diameters_m(pupil: Pupil) -> np.ndarray:
    """Return the diameters of discs as large as the holes."""
    return pupil.diameter_m * np.sqrt(unit_area(pupil.shape) / unit_area("round"))


def disc_overlap(shift: np.ndarray) -> np.ndarray:
    """Return the share of a disc that overlaps its copy, moved by `shift` diameters."""
    shift = np.minimum(np.abs(shift), 1)
    return (np.arccos(shift) - shift * np.sqrt(1 - shift**2)) * (2 / np.pi)


def band_offsets(relative_bandwidth: float, n_bins: int) -> np.ndarray:
    """Return ε = λ/λ₀ − 1 at the centres of equal bins across a band."""
    return relative_bandwidth * ((np.arange(n_bins) + 0.5) / n_bins - 0.5)


@cache
def _unit_disc() -> tuple[np.ndarray, np.ndarray]:
    """Return complex points and weights that average over a disc, closest near its rim."""
    nodes, weights = np.polynomial.legendre.leggauss(7)
    turns = (np.arange(16) + np.arange(7)[:, None] / 2) / 16
    points = np.sqrt((nodes[:, None] + 1) / 2) * np.exp(2j * np.pi * turns)
    return points.ravel(), np.repeat(weights / 32, 16)


@dataclass(frozen=True, eq=False)
class HolePhase:
    """The statistics within a hole of a `Kolmogorov` screen of 1 rad rms.

    `modes` (n_points, n_modes) are independent shapes of unit variance. `variance` and `cube` are
    the mean diagonal of C′, the covariance without the piston, and ⟨C′³⟩.
    """

    modes: np.ndarray
    variance: float
    cube: float


@lru_cache(maxsize=256)
def hole_phase(diameter_m: float, outer_scale_m: float, inner_scale_m: float) -> HolePhase:
    """Return the statistics of a screen with the von Kármán spectrum of `Kolmogorov`."""
    from scipy.special import j0

    points, weights = _unit_disc()
    per_m = np.geomspace(1 / (6 * outer_scale_m), 1 / inner_scale_m, 128)
    power = per_m**2 * (per_m**2 + outer_scale_m**-2) ** (-11 / 6)
    apart = np.linspace(0, 2, 200)
    profile = j0(np.pi * diameter_m * np.outer(apart, per_m)) @ power / power.sum()
    covariance = np.interp(np.abs(points[:, None] - points), apart, profile)
    corrected = covariance - weights @ covariance
    corrected -= (corrected @ weights)[:, None]
    root = np.sqrt(weights)[:, None]
    variances, shapes = np.linalg.eigh(root * covariance * root.T)
    modes = (shapes * np.sqrt(np.maximum(variances, 0)) / root)[:, -_N_MODES:]
    cube = weights @ corrected**3 @ weights
    return HolePhase(modes, abs(float(weights @ np.diag(corrected))), abs(float(cube)))


def _share_of_band(points_m: np.ndarray, sweep_m: np.ndarray, radius_m: np.ndarray) -> np.ndarray:
    """Return the share of a sweep along the real axis, about each point, within the radius."""
    half_m = np.sqrt(np.maximum(radius_m**2 - points_m.imag**2, 0))
    high_m = np.minimum(half_m - points_m.real, sweep_m / 2)
    low_m = np.maximum(-half_m - points_m.real, -sweep_m / 2)
    return np.maximum(high_m - low_m, 0) / sweep_m


class MaskResponse:
    """Which parts of which holes form each of a mask's fringes.

    A link is a pair of holes that adds to a baseline: its own, or a neighbour in the uv plane.

    Attributes
    ----------
    amplitude : ndarray, shape (n_baselines,)
        Of each fringe, over the star's flux: 1/M for M holes at one wavelength.
    mixing : ndarray, shape (n_baselines, n_pairs)
        Takes the phase of each pair of holes (i < j) to the Fourier phases.
    pistons : ndarray, shape (n_baselines, n_holes)
        Takes pistons to Fourier phases. It is the paper's A when no baselines overlap.
    """

    def __init__(self, pupil: Pupil, relative_bandwidth: float) -> None:
        holes_m, uv_m = pupil.holes_m @ [1, 1j], pupil.baselines_m @ [1, 1j]
        self._radius_m = radius_m = disc_diameters_m(pupil) / 2
        lengths_m = np.abs(uv_m)
        sweep_m = lengths_m * max(relative_bandwidth, 1e-6)
        first, second = np.triu_indices(len(holes_m))  # a hole makes short baselines by itself
        pairs_m = holes_m[second] - holes_m[first]

        # Each baseline has its own axes, with the real one along it.
        axis = (lengths_m / uv_m)[:, None]
        turned_m = axis * pairs_m
        along_m = np.abs(np.abs(turned_m.real) - lengths_m[:, None]) - sweep_m[:, None] / 2
        gap_m2 = np.maximum(along_m, 0) ** 2 + turned_m.imag**2
        baseline, pair = np.nonzero(gap_m2 < (radius_m[first] + radius_m[second]) ** 2)
        forward = turned_m.real[baseline, pair] > 0
        direction = np.where(forward, 1, -1)
        miss_m = (lengths_m[baseline] - direction * turned_m[baseline, pair])[:, None]
        ends = np.array([first[pair], second[pair]])
        self._baseline, self._ends = baseline, tuple(np.where(forward, ends, ends[::-1]))

        self._miss_m, self._lengths_m = miss_m, lengths_m

        points, weights = _unit_disc()
        self._parts = []
        for sign, own, other in ((1, *self._ends), (-1, *self._ends[::-1])):
            own_m, other_m = radius_m[own, None], radius_m[other, None]
            partner_m = (own_m * axis[baseline]).astype(np.complex64) * points.astype(np.complex64)
            partner_m += (sign * miss_m).astype(np.complex64)
            sizes_m = (size.astype(np.float32) for size in (sweep_m[baseline, None], other_m))
            share = _share_of_band(partner_m, *sizes_m)
            self._parts.append(share * (weights * own_m**2))
        areas = [part.sum(axis=1) for part in self._parts]
        # Both ends measure the same area. They must agree exactly, or a piston would not cancel.
        area = np.sqrt(areas[0] * areas[1])
        fringe = np.bincount(baseline, area, len(uv_m)) + 1e-12 * radius_m.min() ** 2
        self.amplitude = fringe / np.sum(radius_m**2)
        weight = area / fringe[baseline]
        for part, total in zip(self._parts, areas, strict=True):
            part *= (weight / (total + 1e-300))[:, None]

        mixing = np.zeros(turned_m.shape)
        mixing[baseline, pair] = direction * weight
        identity = np.eye(len(holes_m))
        self.pistons = mixing @ (identity[second] - identity[first])
        self.mixing = mixing[:, first < second]

    def band_weights(self, offsets: np.ndarray) -> np.ndarray:
        """Return how strongly each wavelength, ε along the last axis, forms each fringe."""
        size_m = self._radius_m[np.array(self._ends)].sum(axis=0)[:, None]
        shift_m = self._miss_m + self._lengths_m[self._baseline, None] * offsets
        weights = np.zeros((len(self.amplitude), len(offsets)))
        np.add.at(weights, self._baseline, disc_overlap(shift_m / size_m) * size_m**2)
        return weights

    def screen_covariance(self, outer_scale_m: float, inner_scale_m: float) -> np.ndarray:
        """Return the first-order covariance of the Fourier phases under a screen of 1 rad rms.

        The holes are taken as independent. Only pistons that close drop out of a kernel phase.
        """
        n_baselines, n_holes = self.pistons.shape
        response = np.zeros(n_baselines * n_holes * _N_MODES)
        for sign, holes, part in zip((-1, 1), self._ends, self._parts, strict=True):
            modal = np.empty((len(holes), _N_MODES))
            for radius_m in np.unique(self._radius_m):
                alike = self._radius_m[holes] == radius_m
                modes = hole_phase(2 * float(radius_m), outer_scale_m, inner_scale_m).modes
                modal[alike] = sign * part[alike] @ modes
            places = (self._baseline * n_holes + holes)[:, None] * _N_MODES + np.arange(_N_MODES)
            np.add.at(response, places.ravel(), modal.ravel())
        response = response.reshape(n_baselines, -1)
        return response @ response.T


@lru_cache(maxsize=16)
def _blur(size: int, step: float) -> np.ndarray:
    """Return the transform of `disc_overlap` on a grid whose step is in diameters."""
    shifts = np.fft.fftfreq(size) * size * step
    return np.fft.rfft2(disc_overlap(np.hypot(shifts, shifts[:, None]))).real.astype(np.float32)


def shot_noise(pupil: Pupil, relative_bandwidth: float) -> tuple[np.ndarray, float]:
    """Return F(a−b) − F(a+b) for every two baselines, and ∫F² in m² (section 3.1).

    F is the transform of the interferogram, 1 at the origin. The matrix is twice the covariance
    that one photon gives the fringes' imaginary parts.
    """
    from scipy import fft

    diameters_m = disc_diameters_m(pupil)
    diameter_m = float(np.sqrt(np.mean(diameters_m**2)))
    first, second = np.triu_indices(pupil.n_holes, 1)
    pairs_m = pupil.holes_m[second] - pupil.holes_m[first]
    reach_m = np.abs(pairs_m).max() * (1 + relative_bandwidth / 2) + 1.4 * diameter_m
    step = max(1 / 5, 2 * reach_m / diameter_m / (_MAX_GRID - 5))  # in hole diameters
    step_m = step * diameter_m
    size = fft.next_fast_len(int(2 * reach_m / step_m) + 5, real=True)
    centre = size // 2

    def cells(steps: np.ndarray) -> np.ndarray:
        x, y = np.clip(steps + (centre + 0.5), 0, size - 1).astype(np.intp)
        return y * size + x

    # Every pair of holes is a streak across the band, and F is those streaks blurred by a hole.
    streaks = pairs_m.T[..., None] / (1 + band_offsets(relative_bandwidth, _N_BINS)) / step_m
    areas = diameters_m[first] * diameters_m[second] / np.sum(diameters_m**2)
    areas = np.repeat(areas / _N_BINS, _N_BINS)
    spikes = np.bincount(
        np.concatenate([cells(streaks).ravel(), cells(-streaks).ravel()]),
        np.tile(areas, 2),
        size**2,
    )
    spikes[centre * size + centre] += 1
    spectrum = fft.rfft2(spikes.reshape(size, size).astype(np.float32))
    transfer = fft.irfft2(spectrum * _blur(size, step), (size, size)).ravel()

    steps = (pupil.baselines_m.T / step_m).astype(np.float32)
    own, other = steps[:, :, None], steps[:, None]
    matrix = (transfer[cells(own - other)] - transfer[cells(own + other)]).astype(float)
    return (matrix + matrix.T) / 2, float(transfer @ transfer) * min(step_m, diameter_m) ** 2
