"""What `CompanionFitter` shows of a fit: the detection map, the model and the evidence."""

from collections.abc import Callable

import numpy as np

from kpwidgets.base.result import escape, html_table
from kpwidgets.fitting.companions import CompanionFit, describe
from kpwidgets.fitting.detection_map import DetectionMap, scan
from kpwidgets.fitting.errors.verdict import goodness_of_fit, is_detection
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import Background, Companion, as_parameters
from kpwidgets.plots.common import BLUE, GREY, MAP_COLOURS
from kpwidgets.scenes.scene import Scene
from kpwidgets.widgets.charts import Chart, ImageChart, about_zero, set_points
from kpwidgets.widgets.fitter.state import FitterState
from kpwidgets.widgets.view import muted

# A chart draws a sample of the points, and always the worst few. More would make the browser slow
# and the plot no clearer.
_N_SAMPLED_POINTS = 500
_N_WORST_POINTS = 10
# The search's own grid is coarse to look at, so the map is drawn on a finer one if that is quick.
# The work is the number of pixels times the number of spatial frequencies.
_MAX_FINE_MAP_WORK = 3e6
_MAX_FINE_MAP_PIXELS = 181  # on a side
_SOURCE_COLOUR = "#22e0f0"


class MapChart(ImageChart):
    """The detection map, with a circle to drag on each source and squares on other local minima.

    Parameters
    ----------
    moved : callable
        It is called with a source's index and its offsets east and north, in mas, during a drag.
    """

    def __init__(self, moved: Callable[[int, float, float], None]) -> None:
        super().__init__(MAP_COLOURS)
        self.figure.add_class("kp-map")
        self.add_star()
        self._local_minima = self.add(
            "Scatter",
            marker="square",
            fill=False,
            colors=["#2fbf71"],
            stroke_width=2,
            default_size=330,
        )
        self.handles = self.add_handles(
            moved, colors=["#00000001"], stroke=_SOURCE_COLOUR, stroke_width=2, default_size=260
        )
        self._numbers = self.add(
            "Label", colors=[_SOURCE_COLOUR], default_size=13, x_offset=11, y_offset=-11
        )
        self._drawn_for: object = None

    def draw(self, fitter: FitterState) -> None:
        """Map the selected source's Δχ², with the others held where they are."""
        others = fitter._sources_except(fitter.selected)
        if (fitter.fit, others) != self._drawn_for:  # a drag leaves the map as it is
            self._drawn_for = (fitter.fit, others)
            self._draw_map(fitter, others)
            set_points(self._local_minima, *_local_minima_mas(fitter.fit).T)
        self._draw_sources(fitter.sources)

    def _draw_map(self, fitter: FitterState, others: tuple[Companion, ...]) -> None:
        error_scale = fitter.fit.error_scale
        detection_map = _map_given(fitter, others)
        delta_chi2 = detection_map.delta_chi2 / error_scale**2

        quantity = "Scaled Δχ²" if error_scale > 1 else "Δχ²"
        if others:
            label = f"{quantity} of source {fitter.selected + 1}, given the others"
        else:
            label = f"{quantity} of one source"
        self.show(detection_map.axis_mas, delta_chi2, label, 0, np.nanmax(delta_chi2))

    def _draw_sources(self, sources: tuple[Companion, ...]) -> None:
        offsets_mas = np.array([source.offset_mas for source in sources])
        self.handles.show(offsets_mas)
        with self._numbers.hold_sync():
            self._numbers.text = [str(index + 1) for index in range(len(sources))]
            self._numbers.visible = len(sources) > 1
            set_points(self._numbers, *offsets_mas.T)


def _map_given(fitter: FitterState, others: tuple[Companion, ...]) -> DetectionMap:
    """Return the detection map of one more source, on the finest grid that is quick enough."""
    fit_map = fitter.fit.detection_map
    search_range = fitter._search_range()
    affordable_pixels = np.sqrt(_MAX_FINE_MAP_WORK / fitter.data._white.n_uv)
    n_pixels = int(min(affordable_pixels, _MAX_FINE_MAP_PIXELS))
    if n_pixels > len(fit_map.axis_mas):
        axis_mas = search_range.axis_mas(0, n_pixels // 2)
    elif others:
        axis_mas = fit_map.axis_mas
    else:
        return fit_map
    return scan(fitter._background(others), search_range, axis_mas).map


def _local_minima_mas(fit: CompanionFit) -> np.ndarray:
    """Return the offsets, (n, 2), of the other solutions that fit about as well.

    Only a fit of one source has them marked: a solution with several is not one point on the map.
    """
    if len(fit.companions) != 1:
        return np.empty((0, 2))
    offsets_mas = [source.offset_mas for minimum in fit.rivals for source in minimum.companions]
    return np.reshape(offsets_mas, (-1, 2))


class ModelChart(Chart):
    """The measured phases against those of the model. A good fit lies along the diagonal."""

    def __init__(self) -> None:
        super().__init__("Model phase (°)", "Measured phase (°)", 235)
        self._diagonal = self.add("Lines", colors=[GREY], stroke_width=1)
        self._points = self.add("Scatter", colors=[BLUE], default_size=10)

    def show(self, data: KernelPhases, scene: Scene) -> None:
        """Draw the data against the model of a scene."""
        comparison = data.compare(scene)
        data_deg = comparison["data_deg"]
        model_deg = comparison["model_deg"]
        drawn = _indices_to_draw(data_deg - model_deg)
        set_points(self._points, model_deg[drawn], data_deg[drawn])
        ends_deg = about_zero(np.abs([data_deg, model_deg]).max(initial=0) or 1)
        set_points(self._diagonal, ends_deg, ends_deg)
        self.fit(ends_deg, ends_deg)


class ResidualChart(Chart):
    """The residual of each statistically independent observable."""

    def __init__(self) -> None:
        super().__init__("Independent observable", "Residual (σ)", 170)
        self._zero = self.add("Lines", colors=[GREY], stroke_width=1)
        self._points = self.add("Scatter", colors=[BLUE], default_size=10)

    def show(self, residuals_sigma: np.ndarray) -> None:
        """Draw the residuals, on an axis that reaches at least ±3σ."""
        drawn = _indices_to_draw(residuals_sigma)
        set_points(self._points, drawn, residuals_sigma[drawn])
        ends = [0, len(residuals_sigma)]
        set_points(self._zero, ends, [0, 0])
        largest_sigma = max(np.abs(residuals_sigma).max(), 3)
        self.fit(ends, about_zero(largest_sigma), 0.03)


def _indices_to_draw(residuals: np.ndarray) -> np.ndarray:
    """Return which points to draw: the worst, and a sample. A stride could skip a triangle."""
    sample = np.random.default_rng(0).permutation(len(residuals))[:_N_SAMPLED_POINTS]
    worst = np.argsort(np.abs(residuals))[-_N_WORST_POINTS:]
    return np.union1d(sample, worst)


def fitted_html(fit: CompanionFit) -> str:
    """Return the fitted sources, the fit's verdict, and a hint at what to try."""
    # Only the verdict speaks of what was found. A fit that was refined from a start has not
    # searched the field, so nothing here may say that the field is empty.
    lines = [describe(source) for source in fit.companions]
    if fit.detected:
        lines = [f"<b>{line}</b>" for line in lines]
    hint = "Click the map or drag a circle to try another position."
    if len(_local_minima_mas(fit)):
        hint += " Squares mark other local minima."
    return _summary_html(lines, f"{escape(fit.verdict)}<br>{goodness_of_fit(fit)}", hint)


def placed_html(sources: tuple[Companion, ...], fit: CompanionFit) -> str:
    """Return the sources that the user placed, and how much worse than `fit` they are."""
    lines = [f"Placed at {describe(source)}" for source in sources]
    # With these weights, the fit's minimum is the minimum here.
    white = fit._less_host(fit._weighted(fit.data))
    rise = (
        Background(white, as_parameters(sources)).chi2 - Background(white, as_parameters(fit)).chi2
    )
    delta_chi2 = rise / fit.error_scale**2
    return _summary_html(lines, f"Δχ² from the fit: {delta_chi2:+.1f}.", "Refine to fit from here.")


def _summary_html(source_lines: list[str], verdict: str, hint: str) -> str:
    if len(source_lines) > 1:
        source_lines = [f"{number}: {line}" for number, line in enumerate(source_lines, 1)]
    return "<br>".join([*source_lines, f"{verdict} {muted(hint)}"])


def evidence_html(fit: CompanionFit) -> str:
    """Return the evidence for each source added. For one source the verdict says it all."""
    steps = fit.evidence
    if len(steps) < 2:
        return ""
    table = {
        "Sources": [f"{step.n_companions - 1} → {step.n_companions}" for step in steps],
        "χ²": [f"{step.chi2:.1f}" for step in steps],
        "Δχ²": [f"{step.delta_chi2:.1f}" for step in steps],
        "False alarm": [_probability_text(step.false_alarm) for step in steps],
        "Evidence": [f"{step.sigma:.1f}σ" for step in steps],
        "Beyond 3σ": ["yes" if is_detection(step.false_alarm) else "no" for step in steps],
    }
    caption = (
        "Each row compares a fit with the best one that has one source fewer. The verdict above "
        "says whether a companion is claimed."
    )
    return html_table(table) + muted(caption)


def _probability_text(probability: float) -> str:
    if probability == 0:  # it is too small for a float
        return "under 1e-300"
    return f"{probability:.2g}"
