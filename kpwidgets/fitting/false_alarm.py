"""The chance that noise alone gives a peak this strong anywhere in the field.

The statistic is the ratio of χ² without and with the source, so a common factor on the errors
cancels. As a function of position it is a Student-t random field, whose expected number of peaks
above a level has a closed form (Worsley 1994, Adv. Appl. Prob. 26, 13).

That form needs the area and the edge of the field, measured by how fast the signal changes across
it. Scale each position's whitened signal to a length of 1. As the position runs over the annulus,
this unit signal traces out a surface, and the area and edge below are those of that surface.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import gammaln, ndtri_exp

from kpwidgets.base.sky import offsets_mas
from kpwidgets.fitting.detection_map import Scan, highest_points
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.phases.point_sources import Scene
from kpwidgets.phases.whitening import column_dot

DETECTION_FALSE_ALARM = 0.0027  # 3σ

# The area is measured at points on a spiral, which the golden angle spreads evenly. Their number is
# this budget over the number of spatial frequencies, within a range.
_GOLDEN_ANGLE_DEG = 137.50776405
_POINTS_BUDGET = 150_000
_POINTS_RANGE = (128, 1024)
_EDGE_POINTS = 24  # on each half circle

# Nearly equal pairs are followed along rays from the star, whose number is chosen in the same way.
_RAYS_BUDGET = 20_000
_RAYS_RANGE = (12, 60)
# Each ray ends just short of the first null, which is at half a cycle of the fastest fringe. The
# phases change fastest there, so the samples crowd towards it. They are shares of the way back in.
_LAST_CYCLES = 0.495
_RAY_SAMPLES = (1, 0.5, 0.25, 0.1, 0.03, 0)

# The formula counts a peak's aliases and side lobes as further peaks. The share that is distinct is
# simulated at the level where this many peaks are expected. All of these are rules of thumb.
_REFERENCE_PEAKS = 0.03
_SAME_PEAK_RESOLUTIONS = 0.4  # a peak found within this many λ/B is the one that was planted
_LEAST_DISTINCT_SHARE = 0.01
# Ever higher peaks are ever easier to tell from their aliases, so the correction fades. It holds in
# full for half this many decades below the reference, and is gone after all of them.
_FADE_DECADES = 8

# The ratio of χ² is capped at 10³⁰ for a perfect fit, so its natural log stays in this range.
_LEAST_CHI2_SHARE = 1e-30
_LOG_RATIO_RANGE = (1e-9, 69.0)
_BISECTIONS = 40  # these narrow that range to 2 parts in 10¹¹


def is_detection(false_alarm: float) -> bool:
    """Return whether a false-alarm probability is low enough to claim a companion: beyond 3σ."""
    return false_alarm < DETECTION_FALSE_ALARM


def gaussian_sigma(log_probability: float) -> float:
    """Return the two-sided Gaussian equivalent of a probability.

    Parameters
    ----------
    log_probability : float
        The natural log of the probability.

    Returns
    -------
    float
        The number of σ. A probability of 0.0027 gives 3.
    """
    return abs(float(ndtri_exp(log_probability - np.log(2))))


class FalseAlarm:
    """The false-alarm probability of one more source in a scene, by the χ² that it leaves.

    Parameters
    ----------
    scene : Scene
        The data, with the star and any known companions.
    field : SearchRange
        The separations searched.
    scanned : Scan
        The scan of that scene over that range.

    Attributes
    ----------
    n_free : int
        The degrees of freedom before the source is added.
    """

    def __init__(self, scene: Scene, field: SearchRange, scanned: Scan) -> None:
        self._scene = scene
        self._field = field
        self._scan = scanned
        white = scene.white
        self.n_free = white.n_data - scene.known.size

        n_points = int(np.clip(_POINTS_BUDGET // white.n_uv, *_POINTS_RANGE))
        self._points_mas = _spiral_mas(field, n_points)
        densities = [self._axes_at(self._points_mas[chunk])[1] for chunk in white.chunks(n_points)]
        self._density = np.concatenate(densities)
        annulus_mas2 = np.pi * (field.max_sep_mas**2 - field.min_sep_mas**2)
        self._area = annulus_mas2 * self._density.mean()
        inner_half_edge = self._half_circle_length(field.min_sep_mas)
        outer_half_edge = self._half_circle_length(field.max_sep_mas)
        self._half_edge = inner_half_edge + outer_half_edge

        # The share of all peaks that nearly equal pairs give. They concern the first source only.
        self._equal_pair_share = 0.0
        if not len(scene.known):
            area, edge = _equal_pair_area_and_edge(scene, field)
            self._area += area / 2
            self._half_edge += edge / 2
            whole_size = self._area + self._half_edge / 2 + 1e-300
            self._equal_pair_share = (area / 2 + edge / 4) / whole_size

    def log_probability(self, chi2_without: float, chi2_with: float) -> float:
        """Return the natural log of the false-alarm probability, which never underflows.

        Parameters
        ----------
        chi2_without, chi2_with : float
            χ² before the source is added, and at its best position and flux.

        Returns
        -------
        float
            At most 0. It is 0 if the source does not lower χ², or leaves no degree of freedom.
        """
        if self.n_free <= 3 or not chi2_with < chi2_without:
            return 0.0
        chi2_with = max(chi2_with, _LEAST_CHI2_SHARE * chi2_without)
        log_peaks = self._log_peaks(np.log(chi2_without / chi2_with))

        decades_below_reference = (np.log(_REFERENCE_PEAKS) - log_peaks) / np.log(10)
        correction_weight = np.clip(2 - 2 * decades_below_reference / _FADE_DECADES, 0, 1)
        if correction_weight != 0:  # a strong detection is spared the simulation
            log_peaks += correction_weight * np.log(self._distinct_share)

        # With N peaks expected, the chance of one or more is 1 − exp(−N), which is N when small.
        if log_peaks < -30:
            return log_peaks
        return float(np.log(-np.expm1(-np.exp(log_peaks))))

    def chi2_ratio_for(self, false_alarm: float) -> float:
        """Return the threshold of detection for a false-alarm probability.

        Parameters
        ----------
        false_alarm : float
            The probability, between 0 and 1.

        Returns
        -------
        float
            χ² without the source over χ² with it, at that probability.
        """
        log_target = np.log(false_alarm)
        log_ratio = _bisect(lambda x: self.log_probability(np.exp(x), 1) - log_target)
        return float(np.exp(log_ratio))

    def _log_peaks(self, log_ratio: float) -> float:
        """Return the log of the expected number of peaks that divide χ² by exp(log_ratio).

        This is Worsley's formula for a field with ν degrees of freedom, at the level t for which
        the ratio of χ² is 1 + t²/ν.
        """
        nu = self.n_free - 1
        log_ratio = max(log_ratio, np.log1p(1 / nu))  # the formula counts holes too below t = 1
        t = np.sqrt(nu * np.expm1(log_ratio))
        gamma_factor = np.exp(gammaln((nu + 1) / 2) - gammaln(nu / 2)) / np.sqrt(nu / 2)
        from_area = self._area * gamma_factor * t / (2 * np.pi) ** 1.5
        from_edge = self._half_edge / (2 * np.pi)
        return float(np.log(from_area + from_edge + 1e-30) - (nu - 1) / 2 * log_ratio)

    def _unit_signals(self, offsets: np.ndarray) -> np.ndarray:
        """Return the whitened signals, shape (n_data, n), scaled to a length of 1."""
        signals = self._scene.signals(offsets.astype(self._scan.offsets.dtype))
        return signals / np.sqrt(column_dot(signals, signals) + 1e-30)

    def _axes_at(self, offsets: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Return three orthonormal axes at each position, and the surface's area per mas² there.

        The axes are the unit signal and the two directions in which it changes with position.
        """
        step_mas = min(self._field.resolution_mas / 200, self._field.min_sep_mas / 10)
        signals = self._unit_signals(offsets)
        axes = [signals]
        density = np.ones(len(offsets))
        for shift_mas in step_mas * np.eye(2):
            tangent = (self._unit_signals(offsets + shift_mas) - signals) / step_mas
            for axis in axes:
                tangent -= axis * column_dot(axis, tangent)
            length = np.sqrt(column_dot(tangent, tangent) + 1e-30)
            axes.append(tangent / length)
            density *= length
        return axes, density

    def _half_circle_length(self, sep_mas: float) -> float:
        """Return the length of the unit signal's path as a source goes half way round the star."""
        step_deg = 0.5 * min(self._field.resolution_mas / sep_mas, 1)
        pa_deg = 180 * (np.arange(_EDGE_POINTS) + 0.5) / _EDGE_POINTS
        before = self._unit_signals(offsets_mas(sep_mas, pa_deg))
        after = self._unit_signals(offsets_mas(sep_mas, pa_deg + step_deg))
        return float(np.linalg.norm(after - before, axis=0).mean() * 180 / step_deg)

    @cached_property
    def _distinct_share(self) -> float:
        """The share of high peaks that are not an alias or side lobe of a higher one.

        We plant a peak in noise at each point of the spiral, and see if it is the map's highest.
        """
        log_ratio = _bisect(lambda x: self._log_peaks(x) - np.log(_REFERENCE_PEAKS))
        rng = np.random.default_rng(0)  # a fixed quadrature: the result is reproducible
        planted = []
        for chunk in self._scene.white.chunks(len(self._points_mas)):
            planted.append(self._noise_with_peaks(self._points_mas[chunk], log_ratio, rng))
        highest, _ = highest_points(self._scene, self._scan, np.hstack(planted))
        miss_mas = np.linalg.norm(self._scan.offsets[highest] - self._points_mas, axis=1)
        is_highest = miss_mas < _SAME_PEAK_RESOLUTIONS * self._field.resolution_mas

        share = np.average(is_highest, weights=self._density + 1e-300)
        share += (1 - share) * self._equal_pair_share  # those close pairs have no aliases
        # A planted peak also loses, by chance, to an unrelated higher one. That is no alias.
        share *= 1 + _REFERENCE_PEAKS / 2
        return float(np.clip(share, _LEAST_DISTINCT_SHARE, 1))

    def _noise_with_peaks(
        self, offsets: np.ndarray, log_ratio: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Return a column of noise for each position, with a peak there above `log_ratio`."""
        axes, _ = self._axes_at(offsets)
        signals = axes[0]
        # Noise with no part along the three axes changes neither the peak's height nor its slope.
        noise = rng.standard_normal(signals.shape, dtype=np.float32)
        for axis in axes:
            noise = noise - axis * column_dot(axis, noise)
        noise /= np.sqrt(column_dot(noise, noise) + 1e-30)
        # The number of peaks falls exponentially with the log of the ratio, as in `_log_peaks`.
        excess = rng.exponential(2 / (self.n_free - 3), len(offsets))
        share_left = np.exp(-log_ratio - excess)
        return signals * np.sqrt(1 - share_left) + noise * np.sqrt(share_left)


def _spiral_mas(field: SearchRange, n_points: int) -> np.ndarray:
    """Return positions, shape (n_points, 2), that each stand for an equal area of the annulus."""
    inner_mas2 = field.min_sep_mas**2
    outer_mas2 = field.max_sep_mas**2
    numbers = np.arange(n_points)
    sep_mas = np.sqrt(inner_mas2 + (outer_mas2 - inner_mas2) * (numbers + 0.5) / n_points)
    return offsets_mas(sep_mas, _GOLDEN_ANGLE_DEG * numbers)


def _equal_pair_area_and_edge(scene: Scene, field: SearchRange) -> tuple[float, float]:
    """Return the area and the edge that barely resolved, nearly equal pairs add to the field.

    Until the longest baseline reaches its null their phases are small too, and go as the tangent
    of half the fringe's angle. That is one more family of signals for noise to mimic.
    """
    white = scene.white
    n_rays = int(np.clip(_RAYS_BUDGET // white.n_uv, *_RAYS_RANGE))
    directions = offsets_mas(1.0, np.linspace(0, 180, n_rays + 1))
    cycles_per_mas = white.uv_per_mas @ directions.T
    outer_mas = np.minimum(_LAST_CYCLES / np.abs(cycles_per_mas).max(axis=0), field.max_sep_mas)
    if (outer_mas <= field.min_sep_mas).any():
        return 0.0, 0.0
    sep_mas = outer_mas - np.outer(_RAY_SAMPLES, outer_mas - field.min_sep_mas)
    half_angle_rad = (np.pi * cycles_per_mas[:, None] * sep_mas).reshape(white.n_uv, -1)

    def unit_signals(phases_rad: np.ndarray) -> np.ndarray:
        signals = white.project(phases_rad).reshape(-1, *sep_mas.shape)
        return signals / (np.linalg.norm(signals, axis=0) + 1e-300)

    faint = unit_signals(np.sin(2 * half_angle_rad))
    equal = unit_signals(np.tan(half_angle_rad))
    added_area = max(_mesh_area(equal) - _mesh_area(faint), 0.0)
    # The rays cover half of the sky, so the whole edge is twice the path through their ends.
    edge = 2 * np.linalg.norm(np.diff(equal[:, -1]), axis=0).sum()
    return added_area, float(edge)


def _mesh_area(signals: np.ndarray) -> float:
    """Return the area of a mesh of signals (n_data, n_samples, n_rays) and of its mirror image."""
    # A cell's two diagonals span a parallelogram of twice its area, which counts both sides.
    one = signals[:, 1:, 1:] - signals[:, :-1, :-1]
    other = signals[:, 1:, :-1] - signals[:, :-1, 1:]
    squared_areas = np.sum(one**2, 0) * np.sum(other**2, 0) - np.sum(one * other, 0) ** 2
    return float(np.sqrt(np.maximum(squared_areas, 0)).sum())


def _bisect(falling: Callable[[float], float]) -> float:
    """Return the log ratio at which a falling function reaches 0, or else the nearer bound."""
    # SciPy's root finders are in scipy.optimize, whose import would add about a quarter to the
    # time of the command `kpwidgets fit`. They also refuse a function that never reaches 0.
    low, high = _LOG_RATIO_RANGE
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        if falling(middle) > 0:
            low = middle
        else:
            high = middle
    return float(high)
