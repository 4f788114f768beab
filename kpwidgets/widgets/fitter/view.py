"""`CompanionFitter`."""

from dataclasses import replace
from typing import Any

import ipywidgets
import numpy as np

from kpwidgets.base.result import escape, html_table
from kpwidgets.fitting.companions import MAX_COMPANIONS, describe
from kpwidgets.fitting.detection_map import scan
from kpwidgets.fitting.false_alarm import is_detection
from kpwidgets.fitting.posterior import Priors
from kpwidgets.plots.common import BLUE, GREY, MAP_COLOURS
from kpwidgets.widgets.charts import Chart, ImageChart, about_zero, set_points
from kpwidgets.widgets.fitter.chain_panel import ChainPanel
from kpwidgets.widgets.fitter.state import FitterState
from kpwidgets.widgets.picker import data_picker
from kpwidgets.widgets.view import View, column, control, muted, panels, row

_MOST_POINTS = 500  # more make the browser slow and the plot no clearer
_WORST_POINTS = 10
_FINE_MAP_WORK = 3e6


class CompanionFitter(View, FitterState):
    """Find companions on a detection map, refine them and sample their posterior.

    Parameters
    ----------
    data : KernelPhases, path or paths, optional
        By default a simulated binary.
    **settings
        First values of the traits, such as ``max_sep_mas=300``.
    """

    _mapped: Any = None

    def _subtitle(self) -> str:
        return f"{self.data.label}, {self.data.n_data} independent phases"

    def _build(self) -> list[Any]:
        self._map = ImageChart(MAP_COLOURS)
        self._map.figure.add_class("kp-map")
        self._map.add_star()
        self._map.on_click(lambda *offset: self._attempt(lambda: self.place(*offset)))
        self._rivals = self._map.add(
            "Scatter",
            marker="square",
            fill=False,
            colors=["#2fbf71"],
            stroke_width=2,
            default_size=330,
        )
        self._handles = self._map.add_handles(
            lambda number, east, north: self._attempt(lambda: self.place(east, north, number)),
            colors=["#00000001"],
            stroke="#22e0f0",
            stroke_width=2,
            default_size=260,
        )
        self._handles.on_drag_start(
            lambda _, event: self._attempt(lambda: self.update(selected=int(event["index"])))
        )
        self._numbers = self._map.add(
            "Label", colors=["#22e0f0"], default_size=13, x_offset=11, y_offset=-11
        )
        self._chooser = control(
            ipywidgets.Dropdown, "Source", "The one that a click moves", 125
        ).add_class("kp-source")
        self._add = self._button("Add", "Fit one more source", self.add_source)
        self._remove = self._button("Remove", "Fit without this source", self.remove_source)
        self._evidence = ipywidgets.HTML().add_class("kp-evidence")
        self._against = Chart("Model phase (°)", "Measured phase (°)", 235)
        self._diagonal = self._against.add("Lines", colors=[GREY], stroke_width=1)
        self._points = self._against.add("Scatter", colors=[BLUE], default_size=10)
        self._residual_chart = Chart("Independent observable", "Residual (σ)", 170)
        self._zero = self._residual_chart.add("Lines", colors=[GREY], stroke_width=1)
        self._residuals = self._residual_chart.add("Scatter", colors=[BLUE], default_size=10)
        self._result = ipywidgets.HTML().add_class("kp-result")
        self._chain = ChainPanel(self)

        return [
            data_picker(self, Open=("Read the file and search it", self._open)),
            row(
                self._bound(
                    "min_sep_mas", "Search from (mas)", "The inner edge of the search", 195
                ),
                self._bound("max_sep_mas", "to", "The outer edge of the search, in mas", 100),
                self._button("Search", "Search blindly, for all sources jointly", self.search),
                self._button("Refine", "Fit, starting from the rings on the map", self.refine),
            ),
            row(
                self._bind(self._chooser, lambda: self.selected, lambda k: self.update(selected=k)),
                self._add,
                self._remove,
                self._bind(
                    control(
                        ipywidgets.FloatSlider,
                        "Δmag",
                        "The selected source's brightness",
                        270,
                        max=15,
                        step=0.01,
                    ),
                    lambda: self.sources[self.selected].dmag,
                    self._set_dmag,
                ),
            ),
            self._error_box,
            panels(
                column(self._map.box), column(self._against.figure, self._residual_chart.figure)
            ),
            self._result,
            self._evidence,
            self._notes_box,
            *self._chain.children,
        ]

    def _open(self, data: Any) -> None:
        is_another = data.target != self.data.target and not self.data.simulated
        self.update(data=data, **({"n_companions": 1, "priors": Priors()} if is_another else {}))

    def _bound(self, name: str, *args: Any) -> Any:
        return self._bind(
            control(ipywidgets.FloatText, *args).add_class(f"kp-{name}"),
            lambda: float(f"{getattr(self.fit, name):.4g}"),
            lambda value: self.update(**{name: value}),
        )

    def _set_dmag(self, dmag: float) -> None:
        self.sources = tuple(
            replace(source, dmag=dmag) if number == self.selected else source
            for number, source in enumerate(self.sources)
        )

    def _draw(self, changed: set[str]) -> None:
        if changed & {"fit", "sources", "selected"}:
            self._draw_map()
            self._draw_sources()
            self._draw_model()
        if "fit" in changed:
            self._evidence.value = _evidence_html(self.fit)
        self._chain.draw(changed)

    def _draw_map(self) -> None:
        """Map the selected source's Δχ², with the others held where they are."""
        fit, found = self.fit, self.fit.detection_map
        others = self.sources[: self.selected] + self.sources[self.selected + 1 :]
        if (fit, others) == self._mapped:
            return
        self._mapped = fit, others
        n_pixels = int(min(np.sqrt(_FINE_MAP_WORK / self.data._white.n_uv), 181))
        is_coarse = n_pixels > len(found.axis_mas)  # the search's own grid is coarse to look at
        if is_coarse or others:
            field = self._field()
            axis_mas = field.axis_mas(0, n_pixels // 2) if is_coarse else found.axis_mas
            found = scan(self._scene(others), field, axis_mas).map
        image = found.delta_chi2 / fit.error_scale**2
        label = f"source {self.selected + 1}, given the others" if others else "one source"
        label = f"{'Scaled ' * (fit.error_scale > 1)}Δχ² of {label}"
        self._map.show(found.axis_mas, image, label, 0, np.nanmax(image))
        rivals = [c.offset_mas for rival in fit.rivals for c in rival.companions]
        set_points(self._rivals, *np.reshape(rivals if len(fit.companions) == 1 else [], (-1, 2)).T)

    def _draw_sources(self) -> None:
        offsets_mas = np.array([source.offset_mas for source in self.sources])
        self._handles.show(offsets_mas)
        options = tuple((str(k + 1), k) for k in range(len(offsets_mas)))
        if options != self._chooser.options:
            self._chooser.options = options
        with self._numbers.hold_sync():
            self._numbers.text = [label for label, _ in options]
            self._numbers.visible = len(options) > 1
            set_points(self._numbers, *offsets_mas.T)
        self._add.disabled = len(options) >= MAX_COMPANIONS
        self._remove.disabled = len(options) == 1

    def _draw_model(self) -> None:
        shown, residuals = self.data.compare(self.sources), self.data.residuals(self.sources)
        some = _thinned(shown["data_deg"] - shown["model_deg"])
        set_points(self._points, shown["model_deg"][some], shown["data_deg"][some])
        reach = about_zero(np.abs([shown["data_deg"], shown["model_deg"]]).max())
        set_points(self._diagonal, reach, reach)
        self._against.fit(reach, reach)

        numbers = _thinned(residuals)
        set_points(self._residuals, numbers, residuals[numbers])
        set_points(self._zero, [0, len(residuals)], [0, 0])
        largest = max(np.abs(residuals).max(), 3)
        self._residual_chart.fit([0, len(residuals)], about_zero(largest), 0.03)

        fit = self.fit
        if self.sources_are_fitted:
            lines = [f"<b>{describe(source)}</b>" for source in fit.companions]
            if len(lines) == 1 and not is_detection(fit.false_alarm):
                lines = [f"<b>Nothing reaches 3σ.</b> The best is {describe(fit.companions[0])}"]
            hint = "Click the map or drag a ring to try another place."
            hint += " Squares are rivals." if len(self._rivals.x) else ""
            verdict = escape(fit.verdict())
        else:
            lines = [f"Placed at {describe(source)}" for source in self.sources]
            delta_chi2 = (residuals @ residuals - fit.chi2) / fit.error_scale**2
            verdict, hint = f"Δχ² from the fit: {delta_chi2:+.1f}.", "Refine to fit from here."
        if len(lines) > 1:
            lines = [f"{number}: {line}" for number, line in enumerate(lines, 1)]
        self._result.value = "<br>".join([*lines, f"{verdict} {muted(hint)}"])


def _thinned(residuals: np.ndarray) -> np.ndarray:
    """Return which points to draw: the worst, and a sample. A stride could skip a triangle."""
    some = np.random.default_rng(0).permutation(len(residuals))[:_MOST_POINTS]
    return np.union1d(some, np.argsort(np.abs(residuals))[-_WORST_POINTS:])


def _evidence_html(fit: Any) -> str:
    """Return the evidence for each source added. For one source the verdict says it all."""
    steps = fit.evidence
    if len(steps) < 2:
        return ""
    table = {
        "Sources": [f"{step.n_companions - 1} → {step.n_companions}" for step in steps],
        "χ²": [f"{step.chi2:.1f}" for step in steps],
        "Δχ²": [f"{step.delta_chi2:.1f}" for step in steps],
        "False alarm": [f"{s.false_alarm:.2g}" if s.false_alarm else "under 1e-300" for s in steps],
        "Evidence": [f"{step.sigma:.1f}σ" for step in steps],
        "Needed, at 3σ": ["yes" if is_detection(s.false_alarm) else "no" for s in steps],
    }
    return html_table(table) + muted("Each row sets a fit against the best with one source fewer.")
