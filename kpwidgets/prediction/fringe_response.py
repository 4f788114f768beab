"""How a mask's fringes respond to light and to phase across a band, without making an image.

A fringe is measured at one spatial frequency, b/λ₀. At the wavelength λ₀·(1+ε) that frequency
joins points b·(1+ε) apart, so only a part of each hole takes part, and other pairs of holes may
join in. Long baselines therefore fade, and the phase within the holes no longer quite closes.
Holes are taken as discs of the same area.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from kpwidgets.prediction.aberrations import LONGEST_WAVE_OUTER_SCALES, von_karman_power
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.pupils.shapes import unit_area

# How finely things are sampled. These are rules of thumb, which trade accuracy against time.
_N_RINGS = 7  # of points in a hole
_N_SPOKES = 16  # the points in each ring
_N_MODES = 28  # the phase in a hole, to about the sixth radial order
_N_FREQUENCIES = 128  # of the von Kármán spectrum
_N_DISTANCES = 200  # across a hole, at which the phase's covariance is tabulated
_N_WAVELENGTHS = 12  # across the band, for photon noise

# The grid in the uv plane on which `shot_noise` works.
_GRID_STEP_DIAMETERS = 1 / 5
_MAX_GRID_CELLS = 384  # along a side; a wider mask gets a longer step
_GRID_MARGIN_DIAMETERS = 1.4  # beyond the longest baseline, whose fringes reach one diameter more
_SPARE_GRID_CELLS = 5

_NARROWEST_BAND = 1e-6  # Δλ/λ that stands for one wavelength, since a sweep cannot be zero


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
    # Gauss-Legendre nodes in r², which is uniform over a disc. Their weights add up to 2.
    nodes, weights = np.polynomial.legendre.leggauss(_N_RINGS)
    radii = np.sqrt((nodes[:, None] + 1) / 2)
    # Each ring is rotated by half a step from the last.
    cycles = (np.arange(_N_SPOKES) + np.arange(_N_RINGS)[:, None] / 2) / _N_SPOKES
    points = radii * np.exp(2j * np.pi * cycles)
    return points.ravel(), np.repeat(weights / (2 * _N_SPOKES), _N_SPOKES)


@dataclass(frozen=True, eq=False)
class HolePhase:
    """The statistics within a hole of a `Kolmogorov` screen of 1 rad rms.

    Attributes
    ----------
    modes : ndarray, shape (n_points, n_modes)
        Shapes that add up to the phase, each with an independent coefficient of unit variance.
    variance : float
        The mean diagonal of C′, the covariance without the piston.
    cube : float
        ⟨C′³⟩. The variance of a closure phase is three times this.
    """

    modes: np.ndarray
    variance: float
    cube: float


@lru_cache(maxsize=256)
def hole_phase(diameter_m: float, outer_scale_m: float, inner_scale_m: float) -> HolePhase:
    """Return the statistics of a screen with the von Kármán spectrum of `Kolmogorov`."""
    from scipy.special import j0

    longest_m = LONGEST_WAVE_OUTER_SCALES * outer_scale_m
    cycles_per_m = np.geomspace(1 / longest_m, 1 / inner_scale_m, _N_FREQUENCIES)
    power = von_karman_power(cycles_per_m, outer_scale_m)
    # Averaged over its direction, a wave of frequency f has the covariance J₀(2π·f·r).
    distances = np.linspace(0, 2, _N_DISTANCES)  # in radii of the hole
    profile = j0(np.pi * diameter_m * np.outer(distances, cycles_per_m)) @ power / power.sum()
    points, weights = _unit_disc()
    covariance = np.interp(np.abs(points[:, None] - points), distances, profile)

    # This is `core.phase_errors.third_order_error_rad` for points of unequal weight, as
    # tests/core/test_prediction_and_core.py checks.
    without_piston = covariance - weights @ covariance
    without_piston -= (without_piston @ weights)[:, None]
    variance = abs(float(weights @ np.diag(without_piston)))
    cube = abs(float(weights @ without_piston**3 @ weights))

    # The Karhunen-Loève modes, piston included. The strongest come last.
    root_weights = np.sqrt(weights)[:, None]
    variances, shapes = np.linalg.eigh(root_weights * covariance * root_weights.T)
    modes = shapes * np.sqrt(np.maximum(variances, 0)) / root_weights
    return HolePhase(modes[:, -_N_MODES:], variance, cube)


def _share_of_band(points_m: np.ndarray, sweep_m: np.ndarray, radius_m: np.ndarray) -> np.ndarray:
    """Return the share of a sweep along the real axis, about each point, within the radius."""
    half_chord_m = np.sqrt(np.maximum(radius_m**2 - points_m.imag**2, 0))
    high_m = np.minimum(half_chord_m - points_m.real, sweep_m / 2)
    low_m = np.maximum(-half_chord_m - points_m.real, -sweep_m / 2)
    return np.maximum(high_m - low_m, 0) / sweep_m


@dataclass(frozen=True, eq=False)
class _Links:
    """The pairs of holes that add to each baseline: its own, and its neighbours in the uv plane.

    Each array has one entry for each link. Vectors are complex, with the baseline along +1.
    """

    baseline: np.ndarray  # the index of the baseline
    pair: np.ndarray  # the index of the pair of holes, among those with i ≤ j
    direction: np.ndarray  # +1 if i→j points along the baseline, and −1 if against it
    start: np.ndarray  # the hole at the baseline's tail
    end: np.ndarray  # the hole at its head
    miss_m: np.ndarray  # the baseline less the vector from start to end, shape (n_links, 1)


def _find_links(
    holes_m: np.ndarray, radius_m: np.ndarray, uv_m: np.ndarray, sweep_m: np.ndarray
) -> _Links:
    """Find the pairs of holes that each baseline touches as the band sweeps it by `sweep_m`."""
    first, second = np.triu_indices(len(holes_m))  # a hole makes short baselines by itself
    lengths_m = np.abs(uv_m)
    # Every pair in the axes of every baseline, shape (n_baselines, n_pairs).
    rotated_m = (lengths_m / uv_m)[:, None] * (holes_m[second] - holes_m[first])
    beyond_sweep_m = np.abs(np.abs(rotated_m.real) - lengths_m[:, None]) - sweep_m[:, None] / 2
    gap_m2 = np.maximum(beyond_sweep_m, 0) ** 2 + rotated_m.imag**2
    baseline, pair = np.nonzero(gap_m2 < (radius_m[first] + radius_m[second]) ** 2)

    forward = rotated_m.real[baseline, pair] > 0
    direction = np.where(forward, 1, -1)
    start = np.where(forward, first[pair], second[pair])
    end = np.where(forward, second[pair], first[pair])
    miss_m = lengths_m[baseline] - direction * rotated_m[baseline, pair]
    return _Links(baseline, pair, direction, start, end, miss_m[:, None])


class MaskResponse:
    """Which parts of which holes form each of a mask's fringes.

    Attributes
    ----------
    amplitude : ndarray, shape (n_baselines,)
        The amplitude of each fringe, over the star's flux: 1/M for M holes at one wavelength.
    mixing : ndarray, shape (n_baselines, n_pairs)
        Takes the phase of each pair of holes (i < j) to the Fourier phases.
    pistons : ndarray, shape (n_baselines, n_holes)
        Takes pistons to Fourier phases. It is the paper's A when no baselines overlap.
    """

    def __init__(self, pupil: Pupil, relative_bandwidth: float) -> None:
        holes_m = pupil.holes_m @ [1, 1j]
        self._uv_m = pupil.baselines_m @ [1, 1j]
        self._lengths_m = np.abs(self._uv_m)
        self._radius_m = disc_diameters_m(pupil) / 2
        self._sweep_m = self._lengths_m * max(relative_bandwidth, _NARROWEST_BAND)
        links = _find_links(holes_m, self._radius_m, self._uv_m, self._sweep_m)
        self._links = links
        n_baselines = len(self._uv_m)

        start_parts = self._parts_used(links.start, links.end, links.miss_m)
        end_parts = self._parts_used(links.end, links.start, -links.miss_m)
        start_area = start_parts.sum(axis=1)
        end_area = end_parts.sum(axis=1)
        # Both ends measure the same area. They must agree exactly, or a piston would not cancel.
        link_area = np.sqrt(start_area * end_area)
        fringe_area = np.bincount(links.baseline, link_area, n_baselines)
        fringe_area = fringe_area + 1e-12 * self._radius_m.min() ** 2  # never zero
        self.amplitude = fringe_area / np.sum(self._radius_m**2)

        # A Fourier phase is the mean of its links' phases, weighted by area.
        link_weight = link_area / fringe_area[links.baseline]
        self._start_weights = start_parts * (link_weight / (start_area + 1e-300))[:, None]
        self._end_weights = end_parts * (link_weight / (end_area + 1e-300))[:, None]

        first, second = np.triu_indices(pupil.n_holes)
        mixing = np.zeros((n_baselines, len(first)))
        mixing[links.baseline, links.pair] = links.direction * link_weight
        self.mixing = mixing[:, first < second]
        # tests/core/test_prediction_and_core.py holds this to `core.kernel.phase_matrix`.
        identity = np.eye(pupil.n_holes)
        self.pistons = mixing @ (identity[second] - identity[first])

    def _parts_used(self, own: np.ndarray, other: np.ndarray, miss_m: np.ndarray) -> np.ndarray:
        """Return the area, over π, that each point of the `own` hole gives to each link.

        A point counts for the share of the band in which its partner, one baseline away, lies
        within the `other` hole. The shape is (n_links, n_points).
        """
        points, weights = _unit_disc()
        baseline = self._links.baseline
        own_radius_m = self._radius_m[own, None]
        to_baseline_axes = (self._lengths_m / self._uv_m)[baseline, None]
        # Single precision is enough for a share, and quicker.
        scale_m = (own_radius_m * to_baseline_axes).astype(np.complex64)
        partner_m = scale_m * points.astype(np.complex64)
        partner_m += miss_m.astype(np.complex64)
        share = _share_of_band(
            partner_m,
            self._sweep_m[baseline, None].astype(np.float32),
            self._radius_m[other, None].astype(np.float32),
        )
        return share * (weights * own_radius_m**2)

    def band_weights(self, offsets: np.ndarray) -> np.ndarray:
        """Return how strongly each wavelength, ε along the last axis, forms each fringe."""
        links = self._links
        diameter_m = (self._radius_m[links.start] + self._radius_m[links.end])[:, None]
        shift_m = links.miss_m + self._lengths_m[links.baseline, None] * offsets
        weights = np.zeros((len(self.amplitude), len(offsets)))
        np.add.at(weights, links.baseline, disc_overlap(shift_m / diameter_m) * diameter_m**2)
        return weights

    def screen_covariance(self, outer_scale_m: float, inner_scale_m: float) -> np.ndarray:
        """Return the first-order covariance of the Fourier phases under a screen of 1 rad rms.

        The holes are taken as independent. Only pistons that close drop out of a kernel phase.
        """
        links = self._links
        n_baselines, n_holes = self.pistons.shape
        # How each Fourier phase responds to each mode of each hole, kept flat for `np.add.at`.
        response = np.zeros(n_baselines * n_holes * _N_MODES)
        # A fringe's phase is that at the end of its baseline less that at the start.
        ends = ((-1, links.start, self._start_weights), (1, links.end, self._end_weights))
        for sign, holes, weights in ends:
            link_response = np.empty((len(holes), _N_MODES))
            for radius_m in np.unique(self._radius_m):
                alike = self._radius_m[holes] == radius_m
                modes = hole_phase(2 * float(radius_m), outer_scale_m, inner_scale_m).modes
                link_response[alike] = sign * weights[alike] @ modes
            indices = (links.baseline * n_holes + holes)[:, None] * _N_MODES + np.arange(_N_MODES)
            np.add.at(response, indices.ravel(), link_response.ravel())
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

    # Lay a square grid over the uv plane.
    longest_m = np.abs(pairs_m).max() * (1 + relative_bandwidth / 2)
    reach_m = longest_m + _GRID_MARGIN_DIAMETERS * diameter_m
    step = 2 * reach_m / diameter_m / (_MAX_GRID_CELLS - _SPARE_GRID_CELLS)  # in hole diameters
    step = max(_GRID_STEP_DIAMETERS, step)
    step_m = step * diameter_m
    size = fft.next_fast_len(int(2 * reach_m / step_m) + _SPARE_GRID_CELLS, real=True)
    centre = size // 2

    def cells(steps: np.ndarray) -> np.ndarray:
        """Return the flat index of the cell at (u, v), given in steps along the first axis."""
        x, y = np.clip(steps + (centre + 0.5), 0, size - 1).astype(np.intp)
        return y * size + x

    # Every pair of holes is a streak across the band, and F is those streaks blurred by a hole.
    offsets = band_offsets(relative_bandwidth, _N_WAVELENGTHS)
    streaks = pairs_m.T[..., None] / (1 + offsets) / step_m
    areas = diameters_m[first] * diameters_m[second] / np.sum(diameters_m**2)
    areas = np.repeat(areas / _N_WAVELENGTHS, _N_WAVELENGTHS)
    both_sides = np.concatenate([cells(streaks).ravel(), cells(-streaks).ravel()])
    spikes = np.bincount(both_sides, np.tile(areas, 2), size**2)
    spikes[centre * size + centre] += 1  # each hole with itself
    spectrum = fft.rfft2(spikes.reshape(size, size).astype(np.float32))
    transfer = fft.irfft2(spectrum * _blur(size, step), (size, size)).ravel()

    steps = (pupil.baselines_m.T / step_m).astype(np.float32)
    a = steps[:, :, None]
    b = steps[:, None]
    matrix = (transfer[cells(a - b)] - transfer[cells(a + b)]).astype(float)
    power_m2 = float(transfer @ transfer) * min(step_m, diameter_m) ** 2
    return (matrix + matrix.T) / 2, power_m2
