"""What `CalibratorSelector` shows: the night, its modes, weights and limits, and the tables."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from kpwidgets.base.errors import counted
from kpwidgets.base.result import escape
from kpwidgets.extraction.image_set import ImageSet
from kpwidgets.fitting.false_alarm import is_detection
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.plots.calibration import METHOD_COLOURS, METHOD_NAMES
from kpwidgets.plots.common import BLUE, GREEN, GREY, ORANGE, PINK
from kpwidgets.plots.pupils import FAULT
from kpwidgets.widgets.charts import Chart, bqplot, set_points, set_range
from kpwidgets.widgets.view import chip, muted, notes_html

_CLEAR = "#00000000"
_MOST_POINTS = 240
_MOST_DECADES = 7
_ROWS = (
    "Reduced χ² after the fit",
    "Deepest limit, Δmag",
    "Signal that survives",
    "Best companion",
    "separation (mas)",
    "position angle (°)",
    "Δmag",
)


def _thinned(n_points: int) -> np.ndarray:
    """Return as many evenly spread indices as a browser redraws at once."""
    return np.arange(0, n_points, max(-(-n_points // _MOST_POINTS), 1))


def _set_dots(mark: Any, x: Any, y: Any, colours: Any) -> None:
    with mark.hold_sync():
        set_points(mark, x, y)
        mark.colors = list(map(str, colours)) or [GREY]


class _Small(Chart):
    """One of three plots in a row."""

    def __init__(self, x_label: str, y_label: str, name: str) -> None:
        super().__init__(x_label, y_label, 200, 272, left=54, right=6, top=6, bottom=38)
        self.figure.add_class(name)

    def span(self, n_points: int, y: Any) -> None:
        set_range(self.x, 0.5 - n_points / 50, 0.5 + 1.02 * n_points, min(5, n_points))
        low, high = float(np.min(y)), float(np.max(y))
        set_range(self.y, low - 0.08 * (high - low), high + 0.08 * (high - low), 5)


class TimelineChart(Chart):
    """The night's sets. A click on one gives its index to `clicked`."""

    def __init__(self, clicked: Callable[[int], None]) -> None:
        super().__init__("", "", 250, 590, top=6, bottom=38, right=8)
        self.figure.add_class("kp-timeline")
        self.y.label_offset = "46px"
        ring = {"fill": False, "stroke_width": 2}
        self._selected = self.add("Scatter", marker="square", colors=[GREY], **ring)
        self._marks = {
            "calibrator": self.add("Scatter"),
            "target": self.add("Scatter", marker="diamond"),
            None: self.add("Scatter", **ring),
        }
        self.suspects = self.add("Scatter", colors=[FAULT], **ring)
        # On top and unseen, so that each set keeps its index whatever its role.
        self.buttons = self.add("Scatter", colors=[_CLEAR], stroke=_CLEAR)
        self.buttons.on_element_click(lambda _, event: clicked(int(event["data"]["index"])))
        self._places = np.empty((2, 0))

    def place(self, along: Any, height: Any, x_label: str, y_label: str) -> None:
        """Lay out a night."""
        self._places, self.x.label, self.y.label = np.array([along, height]), x_label, y_label
        for shown, values, pad, least in (
            (self.x, along, 0.04, 1e-3),
            (self.y, height, 0.12, 0.01),
        ):
            room = max(pad * np.ptp(values), least) if np.ptp(values) else 1
            set_range(shown, values.min() - room, values.max() + room, min(len(along), 6))
        size = 130 if len(along) <= 30 else 70
        for mark in self._marks.values():
            mark.default_size = size
        self.buttons.default_size, self.suspects.default_size = int(1.8 * size), int(2.4 * size)
        self._selected.default_size = int(4.2 * size)
        set_points(self.buttons, *self._places)

    def show(self, roles: list[str | None], colours: list[str]) -> None:
        """Draw each set in its role."""
        for role, mark in self._marks.items():
            chosen = np.array([other == role for other in roles])
            along, height = self._places[:, chosen]
            _set_dots(mark, along, height, np.array(colours)[chosen])

    def select(self, index: int) -> None:
        """Frame one set."""
        set_points(self._selected, *self._places[:, [index]])

    def ring(self, indices: list[int]) -> None:
        """Ring the suspects."""
        set_points(self.suspects, *self._places[:, indices])


class ModesChart(_Small):
    """Each POISE mode's systematic variance, over its random one and the threshold."""

    def __init__(self) -> None:
        super().__init__("Mode", "Variance (deg²)", "kp-modes")
        self.y.scale = self.scales["y"] = bqplot.LogScale(min=0.1, max=1, allow_padding=False)
        self._random = self.add("Lines", colors=[GREY], stroke_width=2)
        self._threshold = self.add("Lines", colors=[ORANGE], line_style="dashed", stroke_width=1.2)
        self.dots = self.add("Scatter")

    def show(self, data: KernelPhases) -> None:
        """Draw POISE's result. A variance too small for the axis lies on its floor."""
        about = data.meta["calibration"]
        random, systematic = (
            np.array(about[f"{k}_variance_deg2"]) for k in ("random", "systematic")
        )
        rejected, numbers = np.array(about["rejected"]), np.arange(1, len(random) + 1)
        top = np.log10(max(random.max(), systematic.max(), 1e-30)) + 0.3
        bottom = np.log10(max(np.percentile(random, 5), 10 ** (top - _MOST_DECADES))) - 1.7
        decades = np.arange(np.ceil(bottom), top)
        with self.y.scale.hold_sync():
            self.y.scale.min, self.y.scale.max = 10**bottom, 10**top
        self.y.tick_values = 10 ** decades[:: -(-len(decades) // 5)]
        self.y.tick_format = "~g" if bottom > -4 else ".0e"
        set_range(self.x, 0.5 - len(random) / 50, 0.5 + 1.02 * len(random), min(5, len(random)))
        floor = 10 ** (bottom + 0.03 * (top - bottom))
        set_points(self._random, numbers, np.maximum(random, floor))
        set_points(self._threshold, numbers, np.maximum(about["beta"] * random, floor))
        worst = np.flatnonzero(rejected)
        shown = np.union1d(_thinned(len(random)), worst[_thinned(len(worst))])
        self.dots.default_size = 36 if len(random) < 60 else 10
        heights = np.maximum(systematic, floor)[shown]
        _set_dots(self.dots, numbers[shown], heights, np.where(rejected[shown], ORANGE, BLUE))


class WeightsChart(_Small):
    """The calibrators' weights, for one target set."""

    def __init__(self) -> None:
        super().__init__("Set", "Weight", "kp-weights")
        self._zero, self._stems = (
            self.add("Lines", colors=[GREY], stroke_width=1) for _ in range(2)
        )
        self.dots = self.add("Scatter", default_size=40)

    def show(self, indices: list[int], weights: Any, colours: list[str]) -> None:
        """Draw the weights of the sets at `indices`. `colours` are those of all the sets."""
        numbers = np.array(indices) + 1
        self.span(len(colours), [0, *weights])
        set_points(self._zero, [self.x.scale.min, self.x.scale.max], [0, 0])
        set_points(self._stems, np.repeat(numbers, 3), np.outer(weights, [0, 1, 0]).ravel())
        _set_dots(self.dots, numbers, weights, [colours[index] for index in indices])


class PhasesChart(_Small):
    """One target set's calibrated phases, over their errors and the best companion's signal."""

    def __init__(self) -> None:
        super().__init__("", "Phase (°)", "kp-phases")
        self._band = self.add(
            "Lines", fill="between", fill_colors=[GREY], fill_opacities=[0.3], stroke_width=0
        )
        self._model = self.add("Lines", colors=[PINK], stroke_width=1)
        self.dots = self.add("Scatter", colors=[BLUE], default_size=12)

    def show(self, data: KernelPhases, which: int, fit: Any) -> None:
        """Draw the snapshot at `which`."""
        size = len(data.snapshots[which].values_rad)
        numbers = _thinned(size)
        shown = {key: values[which * size + numbers] for key, values in data.compare(fit).items()}
        reach_deg = max(np.abs(shown["data_deg"]).max(), shown["error_deg"].max())
        self.x.label = "Triangle" if data.snapshots[which].wraps else "Kernel phase"
        self.span(size, [-reach_deg, reach_deg])
        set_points(self._band, numbers + 1, [-shown["error_deg"], shown["error_deg"]])
        self._model.visible = fit is not None
        set_points(self._model, numbers + 1, shown["model_deg"])
        set_points(self.dots, numbers + 1, shown["data_deg"])


class LimitsChart(Chart):
    """Each method's contrast curve."""

    def __init__(self) -> None:
        margin: Any = {"top": 6, "left": 54, "bottom": 38}
        super().__init__("Separation (mas)", "5σ limit, Δmag", 235, 380, flip_y=True, **margin)
        self.figure.add_class("kp-limits")
        self.y.grid_lines, self.y.grid_color = "solid", "#8c8c8c30"
        self.lines = {m: self.add("Lines", colors=[c]) for m, c in METHOD_COLOURS.items()}

    def show(self, trials: dict[str, Any], current: Any, chosen: str) -> None:
        """Draw the curves of `trials`, faintly if they are not among the `current` ones."""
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
            depths = [curve.dmag.max() for curve in curves.values()]
            set_range(self.x, 0, max(curve.sep_mas[-1] for curve in curves.values()))
            # All of each curve but its steep inner end.
            shallow = min(np.percentile(curve.dmag, 10) for curve in curves.values())
            brightest = max(np.floor(2 * min(min(depths) - 1, shallow)) / 2 - 0.1, 0)
            set_range(self.y, brightest, np.ceil(2 * max(depths)) / 2 + 0.1, 5)


def set_html(image_set: ImageSet) -> str:
    """Return a set's name, and what became of its frames."""
    reasons = Counter(reason for _, reason in image_set.rejected)
    frames = [counted(image_set.n_frames, "frame")]
    frames += [f"{count} rejected ({reason})" for reason, count in reasons.items()]
    frames += ["no pictures"] * (image_set.pictures is None)
    return f'<div class="kp-small">{escape(image_set.name)}<br>{muted(", ".join(frames))}</div>'


def check_html(selector: Any) -> str:
    """Return the verdict on the calibrators."""
    check = selector.check
    if check is None:
        return chip("Checking the calibrators…" if selector.pending else "Not checked", GREY)
    if len(check.verdicts) < 2:
        return chip("One calibrator set: nothing to compare", GREY)
    if not check.flagged:
        return chip("No calibrator is suspect", GREEN)
    return chip(f"{len(check.flagged)} of {len(check.verdicts)} calibrator sets suspect", FAULT)


def _cells(trial: Any) -> list[str]:
    if trial is None or trial.error:
        return ["…" if trial is None else "–"] * 7
    fit, (found,) = trial.fit, trial.fit.companions
    place = [f"{found.sep_mas:.1f}", f"{found.pa_deg:.1f}", f"{found.dmag:.2f}"]
    return [
        f"{fit.chi2_reduced:.2f}",
        f"{trial.curve.dmag.max():.2f}",
        f"{trial.survival.fraction:.0%}" if trial.survival else "…",
        f"{fit.sigma:.1f}σ",
        *(place if is_detection(fit.false_alarm) else map(muted, place)),
    ]


def comparison_html(methods: list[str], trials: dict[str, Any], current: Any, chosen: str) -> str:
    """Return a column for each method. Those not among the `current` ones are faint."""
    is_done = all(m in current and (trials[m].error or trials[m].survival) for m in methods)
    columns = [[f"<th>{chip('updating…', GREY) * (not is_done)}</th>"]]
    columns[0] += [f"<td>{name}</td>" for name in _ROWS]
    for method in methods:
        classes = "kp-chosen " * (method == chosen) + "kp-stale" * (method not in current)
        style = f"border-bottom:3px solid {METHOD_COLOURS[method]}"
        name = METHOD_NAMES[method].split()[0]
        cells = [f'<td class="{classes}">{cell}</td>' for cell in _cells(trials.get(method))]
        columns.append([f'<th class="{classes}" style="{style}">{name}</th>', *cells])
    rows = "".join(f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns, strict=True))
    failures = dict.fromkeys(trials[m].error for m in methods if m in current and trials[m].error)
    caveat = muted("The limits do not allow for the signal that a method takes away.")
    return f'<table>{rows}</table><div class="kp-small">{caveat}</div>{notes_html(failures)}'
