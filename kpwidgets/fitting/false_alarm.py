"""The chance that noise alone gives a peak this strong anywhere in the field.

The statistic is the ratio of χ² without and with the source, so a common factor on the errors
cancels. As a function of position it is a Student-t random field, whose expected number of peaks
above a level has a closed form (Worsley 1994, Adv. Appl. Prob. 26, 13).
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
_GOLDEN_ANGLE_DEG = 137.50776405
_REFERENCE_PEAKS = 0.03
_FADE_DECADES = 8


def is_detection(false_alarm: float) -> bool:
    """Whether a false-alarm probability is low enough to claim a companion."""
    return false_alarm < DETECTION_FALSE_ALARM


class FalseAlarm:
    """The false-alarm probability of one more source in a scene, by the χ² that it leaves."""

    def __init__(self, scene: Scene, field: SearchRange, scanned: Scan) -> None:
        self._scene, self._field, self._scan = scene, field, scanned
        self.n_free = scene.white.n_data - scene.known.size

        # Points spread evenly over the ring measure its area in units of the field's own ripples.
        n_points = int(np.clip(150_000 // scene.white.n_uv, 128, 1024))
        inner2, outer2 = field.min_sep_mas**2, field.max_sep_mas**2
        sep_mas = np.sqrt(inner2 + (outer2 - inner2) * (np.arange(n_points) + 0.5) / n_points)
        self._points = offsets_mas(sep_mas, _GOLDEN_ANGLE_DEG * np.arange(n_points))
        self._density = np.concatenate(
            [self._frame(self._points[chunk])[1] for chunk in scene.white.chunks(n_points)]
        )
        self._area = np.pi * (outer2 - inner2) * self._density.mean()
        self._half_edge = self._half_circle(field.min_sep_mas) + self._half_circle(
            field.max_sep_mas
        )

        area, edge = (0.0, 0.0) if len(scene.known) else self._equal_pairs()
        self._area, self._half_edge = self._area + area / 2, self._half_edge + edge / 2
        self._equal_share = (area / 2 + edge / 4) / (self._area + self._half_edge / 2 + 1e-300)

    def _equal_pairs(self) -> tuple[float, float]:
        """Return the area and the edge that barely resolved, nearly equal pairs add to the field.

        Until the longest baseline reaches its null their phases are small too, and go as the
        tangent of half the fringe's angle. That is one more family of signals for noise to mimic.
        """
        white, field = self._scene.white, self._field
        n_spokes = int(np.clip(20_000 // white.n_uv, 12, 60))
        cycles = white.uv_per_mas @ offsets_mas(1.0, np.linspace(0, 180, n_spokes + 1)).T
        outer_mas = np.minimum(0.495 / np.abs(cycles).max(axis=0), field.max_sep_mas)
        if (outer_mas <= field.min_sep_mas).any():
            return 0.0, 0.0
        sep_mas = outer_mas - np.outer([1, 0.5, 0.25, 0.1, 0.03, 0], outer_mas - field.min_sep_mas)
        half_rad = (np.pi * cycles[:, None] * sep_mas).reshape(white.n_uv, -1)
        areas = []
        for phases_rad in (np.sin(2 * half_rad), np.tan(half_rad)):
            signals = white.project(phases_rad).reshape(-1, *sep_mas.shape)
            signals /= np.linalg.norm(signals, axis=0) + 1e-300
            one, other = (
                signals[:, 1:, 1:] - signals[:, :-1, :-1],
                signals[:, 1:, :-1] - signals[:, :-1, 1:],
            )
            spanned = np.sum(one**2, 0) * np.sum(other**2, 0) - np.sum(one * other, 0) ** 2
            areas.append(np.sqrt(np.maximum(spanned, 0)).sum())  # half of each cell, on both sides
        edge = 2 * np.linalg.norm(np.diff(signals[:, -1]), axis=0).sum()
        return max(float(areas[1] - areas[0]), 0.0), float(edge)

    def _unit_signals(self, offsets: np.ndarray) -> np.ndarray:
        signals = self._scene.signals(offsets.astype(self._scan.offsets.dtype))
        return signals / np.sqrt(column_dot(signals, signals) + 1e-30)

    def _frame(self, offsets: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the unit signal with its two tangents, and the area they span per mas²."""
        step_mas = min(self._field.resolution_mas / 200, self._field.min_sep_mas / 10)
        frame, density = [self._unit_signals(offsets)], np.ones(len(offsets))
        for shift_mas in step_mas * np.eye(2):
            tangent = (self._unit_signals(offsets + shift_mas) - frame[0]) / step_mas
            for earlier in frame:
                tangent -= earlier * column_dot(earlier, tangent)
            length = np.sqrt(column_dot(tangent, tangent) + 1e-30)
            frame.append(tangent / length)
            density *= length
        return frame, density

    def _half_circle(self, sep_mas: float) -> float:
        n_points, step_deg = 24, 0.5 * min(self._field.resolution_mas / sep_mas, 1)
        pa_deg = 180 * (np.arange(n_points) + 0.5) / n_points
        before, after = (
            self._unit_signals(offsets_mas(sep_mas, pa_deg + shift)) for shift in (0, step_deg)
        )
        return float(np.linalg.norm(after - before, axis=0).mean() * 180 / step_deg)

    def _log_peaks(self, log_ratio: float) -> float:
        """Return the log of the expected number of peaks that divide χ² by exp(log_ratio)."""
        nu = self.n_free - 1
        log_ratio = max(log_ratio, np.log1p(1 / nu))  # the formula counts holes too below t = 1
        t = np.sqrt(nu * np.expm1(log_ratio))
        shape = np.exp(gammaln((nu + 1) / 2) - gammaln(nu / 2)) / np.sqrt(nu / 2)
        peaks = self._area * shape * t / (2 * np.pi) ** 1.5 + self._half_edge / (2 * np.pi)
        return float(np.log(peaks + 1e-30) - (nu - 1) / 2 * log_ratio)

    @cached_property
    def _distinct_share(self) -> float:
        """The share of high peaks that are not an alias or side lobe of a higher one.

        Plant a peak in noise at each of our points, and see if it is the highest on the map.
        """
        white, scanned = self._scene.white, self._scan
        log_ratio = _solve(lambda x: self._log_peaks(x) - np.log(_REFERENCE_PEAKS))
        rng = np.random.default_rng(0)  # a fixed quadrature: the result is reproducible
        planted = []
        for chunk in white.chunks(len(self._points)):
            frame, _ = self._frame(self._points[chunk])
            noise = rng.standard_normal(frame[0].shape, dtype=np.float32)
            for direction in frame:
                noise = noise - direction * column_dot(direction, noise)
            noise /= np.sqrt(column_dot(noise, noise) + 1e-30)
            left = np.exp(-log_ratio - rng.exponential(2 / (self.n_free - 3), noise.shape[1]))
            planted.append(frame[0] * np.sqrt(1 - left) + noise * np.sqrt(left))
        where = scanned.offsets[highest_points(self._scene, scanned, np.hstack(planted))[0]]
        stays = np.linalg.norm(where - self._points, axis=1) < 0.4 * self._field.resolution_mas
        share = np.average(stays, weights=self._density + 1e-300)
        share += (1 - share) * self._equal_share  # those close pairs have no aliases to lose to
        return float(np.clip(share * (1 + _REFERENCE_PEAKS / 2), 0.01, 1))

    def log_probability(self, chi2_without: float, chi2_with: float) -> float:
        """Return the natural log of the false-alarm probability, which never underflows."""
        if self.n_free <= 3 or not chi2_with < chi2_without:
            return 0.0
        log_peaks = self._log_peaks(np.log(chi2_without / max(chi2_with, 1e-30 * chi2_without)))
        # Ever higher peaks are ever easier to tell from their aliases, so the discount fades.
        decades = (np.log(_REFERENCE_PEAKS) - log_peaks) / np.log(10)
        discount = np.clip(2 - 2 * decades / _FADE_DECADES, 0, 1)
        if discount:
            log_peaks += discount * np.log(self._distinct_share)
        return log_peaks if log_peaks < -30 else float(np.log(-np.expm1(-np.exp(log_peaks))))

    def chi2_ratio_for(self, false_alarm: float) -> float:
        """Return the χ² without a source over that with it at which `false_alarm` is reached."""
        target = np.log(false_alarm)
        return float(np.exp(_solve(lambda x: self.log_probability(np.exp(x), 1) - target)))


def _solve(falling: Callable[[float], float]) -> float:
    low, high = 1e-9, 69.0
    for _ in range(40):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if falling(middle) > 0 else (low, middle)
    return float(high)


def gaussian_sigma(log_probability: float) -> float:
    """Return the two-sided Gaussian equivalent of a probability: 0.0027 is 3σ."""
    return abs(float(ndtri_exp(log_probability - np.log(2))))
