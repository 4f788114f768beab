"""The plots of `CalibratorSelector`: the night, and its modes, weights, phases and limits."""

import math
from collections.abc import Callable, Container
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.fitting.companions import CompanionFit
from kpwidgets.limits.comparison import Trial
from kpwidgets.limits.curve import ContrastCurve
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.plots.calibration import METHOD_COLOURS
from kpwidgets.plots.common import BLUE, GREY, ORANGE, PINK
from kpwidgets.plots.pupils import FAULT
from kpwidgets.widgets.charts import (
    TRANSPARENT,
    Chart,
    bqplot,
    evenly_thinned,
    set_points,
    set_range,
)

_MAX_POINTS = 240  # in one mark, so that the browser redraws it at once
_MAX_DECADES = 7  # the axis of variances ignores any that is further than this below the top


def _set_dots(mark: bqplot.Scatter, x: ArrayLike, y: ArrayLike, colours: Any) -> None:
    """Move and colour a mark's dots in one message."""
    with mark.hold_sync():
        set_points(mark, x, y)
        mark.colors = list(map(str, colours)) or [GREY]


def _fit_axis(shown: bqplot.Axis, values: np.ndarray, pad: float, min_margin: float) -> None:
    """Set a timeline axis to hold `values`, with a margin of `pad` times their spread."""
    spread = np.ptp(values)
    margin = max(pad * spread, min_margin) if spread else 1
    set_range(shown, values.min() - margin, values.max() + margin, min(len(values), 6))


class _SmallChart(Chart):
    """One of three plots in a row, whose x axis counts from 1."""

    def __init__(self, x_label: str, y_label: str, css_class: str) -> None:
        super().__init__(x_label, y_label, 200, 272, left=54, right=6, top=6, bottom=38)
        self.figure.add_class(css_class)

    def _count_to(self, n_points: int) -> None:
        set_range(self.x, 0.5 - n_points / 50, 0.5 + 1.02 * n_points, min(5, n_points))

    def _fit_y(self, values: ArrayLike) -> None:
        low = float(np.min(values))
        high = float(np.max(values))
        margin = 0.08 * (high - low)
        set_range(self.y, low - margin, high + margin, 5)


class TimelineChart(Chart):
    """The night's sets. A click on one gives its index to `clicked`."""

    def __init__(self, clicked: Callable[[int], None]) -> None:
        super().__init__("", "", 250, 590, top=6, bottom=38, right=8)
        self.figure.add_class("kp-timeline")
        self.y.label_offset = "46px"
        outline = {"fill": False, "stroke_width": 2}
        self._selected = self.add("Scatter", marker="square", colors=[GREY], **outline)
        self._mark_of_role = {
            "calibrator": self.add("Scatter"),
            "target": self.add("Scatter", marker="diamond"),
            None: self.add("Scatter", **outline),
        }
        self.suspects = self.add("Scatter", colors=[FAULT], **outline)
        # Invisible dots on top take the clicks, so that a set keeps its index whatever its role.
        self.buttons = self.add("Scatter", colors=[TRANSPARENT], stroke=TRANSPARENT)
        self.buttons.on_element_click(lambda _, event: clicked(int(event["data"]["index"])))
        self._positions = np.empty((2, 0))

    def lay_out(self, x: np.ndarray, y: np.ndarray, x_label: str, y_label: str) -> None:
        """Take each set's position and the axes' labels, as `timeline` returns them."""
        self._positions = np.array([x, y])
        self.x.label = x_label
        self.y.label = y_label
        _fit_axis(self.x, x, pad=0.04, min_margin=1e-3)
        _fit_axis(self.y, y, pad=0.12, min_margin=0.01)
        size = 130 if len(x) <= 30 else 70
        for mark in self._mark_of_role.values():
            mark.default_size = size
        self.buttons.default_size = int(1.8 * size)
        self.suspects.default_size = int(2.4 * size)
        self._selected.default_size = int(4.2 * size)
        set_points(self.buttons, *self._positions)

    def show(self, roles: list[str | None], colours: list[str]) -> None:
        """Draw each set with the marker of its role."""
        for role, mark in self._mark_of_role.items():
            has_role = np.array([other == role for other in roles])
            x, y = self._positions[:, has_role]
            _set_dots(mark, x, y, np.array(colours)[has_role])

    def select(self, index: int) -> None:
        """Draw a square around one set."""
        set_points(self._selected, *self._positions[:, [index]])

    def ring(self, indices: list[int]) -> None:
        """Draw a ring around each suspect set."""
        set_points(self.suspects, *self._positions[:, indices])


class ModesChart(_SmallChart):
    """Each POISE mode's systematic variance, with its random variance and the threshold."""

    def __init__(self) -> None:
        super().__init__("Mode", "Variance (deg²)", "kp-modes")
        self.y.scale = self.scales["y"] = bqplot.LogScale(min=0.1, max=1, allow_padding=False)
        self._random = self.add("Lines", colors=[GREY], stroke_width=2)
        self._threshold = self.add("Lines", colors=[ORANGE], line_style="dashed", stroke_width=1.2)
        self.dots = self.add("Scatter")

    def show(self, data: KernelPhases) -> None:
        """Draw POISE's result. A variance too small for the axis lies on its floor."""
        about = data.meta["calibration"]
        random_deg2 = np.array(about["random_variance_deg2"])
        systematic_deg2 = np.array(about["systematic_variance_deg2"])
        is_rejected = np.array(about["rejected"])
        n_modes = len(random_deg2)
        numbers = np.arange(1, n_modes + 1)

        floor_deg2 = self._fit_log_axis(random_deg2, systematic_deg2)
        self._count_to(n_modes)
        set_points(self._random, numbers, np.maximum(random_deg2, floor_deg2))
        set_points(self._threshold, numbers, np.maximum(about["beta"] * random_deg2, floor_deg2))

        # Thin the rejected modes separately, so that a few among many are all shown.
        rejected = np.flatnonzero(is_rejected)
        rejected = rejected[evenly_thinned(len(rejected), _MAX_POINTS)]
        shown = np.union1d(evenly_thinned(n_modes, _MAX_POINTS), rejected)
        self.dots.default_size = 36 if n_modes < 60 else 10
        heights_deg2 = np.maximum(systematic_deg2, floor_deg2)[shown]
        colours = np.where(is_rejected[shown], ORANGE, BLUE)
        _set_dots(self.dots, numbers[shown], heights_deg2, colours)

    def _fit_log_axis(self, random_deg2: np.ndarray, systematic_deg2: np.ndarray) -> float:
        """Set the y axis to hold the variances, and return a variance just above its bottom."""
        log_top = np.log10(max(random_deg2.max(), systematic_deg2.max(), 1e-30)) + 0.3
        low_deg2 = max(np.percentile(random_deg2, 5), 10 ** (log_top - _MAX_DECADES))
        log_bottom = np.log10(low_deg2) - 1.7
        with self.y.scale.hold_sync():
            self.y.scale.min = 10**log_bottom
            self.y.scale.max = 10**log_top
        decades = np.arange(np.ceil(log_bottom), log_top)
        self.y.tick_values = 10 ** decades[:: math.ceil(len(decades) / 5)]
        self.y.tick_format = "~g" if log_bottom > -4 else ".0e"
        return 10 ** (log_bottom + 0.03 * (log_top - log_bottom))


class WeightsChart(_SmallChart):
    """The calibrators' weights, for one target set."""

    def __init__(self) -> None:
        super().__init__("Set", "Weight", "kp-weights")
        self._zero = self.add("Lines", colors=[GREY], stroke_width=1)
        self._stems = self.add("Lines", colors=[GREY], stroke_width=1)
        self.dots = self.add("Scatter", default_size=40)

    def show(self, indices: list[int], weights: list[float], colours: list[str]) -> None:
        """Draw the weights of the sets at `indices`. `colours` are those of all the sets."""
        numbers = np.array(indices) + 1
        self._count_to(len(colours))
        self._fit_y([0, *weights])
        set_points(self._zero, [self.x.scale.min, self.x.scale.max], [0, 0])
        # One line draws all the stems: from zero to each weight, and back.
        set_points(self._stems, np.repeat(numbers, 3), np.outer(weights, [0, 1, 0]).ravel())
        _set_dots(self.dots, numbers, weights, [colours[index] for index in indices])


class PhasesChart(_SmallChart):
    """One target set's calibrated phases, over their errors and the best companion's signal."""

    def __init__(self) -> None:
        super().__init__("", "Phase (°)", "kp-phases")
        self._band = self.add(
            "Lines", fill="between", fill_colors=[GREY], fill_opacities=[0.3], stroke_width=0
        )
        self._model = self.add("Lines", colors=[PINK], stroke_width=1)
        self.dots = self.add("Scatter", colors=[BLUE], default_size=12)

    def show(self, data: KernelPhases, target_index: int, fit: CompanionFit | None) -> None:
        """Draw the snapshot at `target_index`, and the model of `fit` if there is one."""
        snapshot = data.snapshots[target_index]
        n_phases = len(snapshot.values_rad)
        shown = evenly_thinned(n_phases, _MAX_POINTS)
        columns = data.compare(fit)  # of all the snapshots, end to end
        rows = target_index * n_phases + shown
        data_deg = columns["data_deg"][rows]
        error_deg = columns["error_deg"][rows]
        largest_deg = max(np.abs(data_deg).max(), error_deg.max())

        self.x.label = "Triangle" if snapshot.wraps else "Kernel phase"
        self._count_to(n_phases)
        self._fit_y([-largest_deg, largest_deg])
        set_points(self._band, shown + 1, [-error_deg, error_deg])
        self._model.visible = fit is not None
        set_points(self._model, shown + 1, columns["model_deg"][rows])
        set_points(self.dots, shown + 1, data_deg)


class LimitsChart(Chart):
    """Each method's contrast curve."""

    def __init__(self) -> None:
        super().__init__(
            "Separation (mas)", "5σ limit, Δmag", 235, 380, flip_y=True, top=6, left=54, bottom=38
        )
        self.figure.add_class("kp-limits")
        self.y.grid_lines = "solid"
        self.y.grid_color = "#8c8c8c30"
        self.lines = {
            method: self.add("Lines", colors=[colour]) for method, colour in METHOD_COLOURS.items()
        }

    def show(self, trials: dict[str, Trial], current: Container[str], chosen: str) -> None:
        """Draw the trials' curves: faint if the method is not `current`, and thick if `chosen`."""
        curves = {method: trial.curve for method, trial in trials.items() if trial.curve}
        for method, line in self.lines.items():
            with line.hold_sync():
                line.visible = method in curves
                line.opacities = [1.0 if method in current else 0.25]
                line.stroke_width = 3 if method == chosen else 1.5
                if method in curves:
                    set_points(line, curves[method].sep_mas, curves[method].dmag)
        self.figure.layout.visibility = None if curves else "hidden"
        if curves:
            self._fit_axes(list(curves.values()))

    def _fit_axes(self, curves: list[ContrastCurve]) -> None:
        """Show all of each curve but its steep inner end, and at least a magnitude of it."""
        set_range(self.x, 0, max(curve.sep_mas[-1] for curve in curves))
        deepest_dmag = [curve.dmag.max() for curve in curves]
        inner_dmag = min(np.percentile(curve.dmag, 10) for curve in curves)
        brightest = min(min(deepest_dmag) - 1, inner_dmag)
        faintest = max(deepest_dmag)
        # Round outwards to half a magnitude, so that a small change leaves the axis still.
        brightest = np.floor(2 * brightest) / 2 - 0.1
        faintest = np.ceil(2 * faintest) / 2 + 0.1
        set_range(self.y, max(brightest, 0), faintest, 5)
