"""`ContrastExplorer`."""

from dataclasses import replace
from itertools import cycle
from typing import Any

import ipywidgets
import numpy as np

from kpwidgets.base.sky import sep_and_pa
from kpwidgets.fitting.companions import describe
from kpwidgets.fitting.search_range import default_max_sep_mas
from kpwidgets.phases.point_sources import PARAMETERS
from kpwidgets.plots.common import COLOURS, LIMIT_COLOURS, ORANGE, PINK
from kpwidgets.plots.limits import colour_range
from kpwidgets.widgets.charts import (
    Chart,
    ImageChart,
    about_zero,
    axis,
    bqplot,
    legend_html,
    set_points,
    set_range,
)
from kpwidgets.widgets.explorer.injection import calibration_of
from kpwidgets.widgets.explorer.state import ExplorerState
from kpwidgets.widgets.picker import data_picker
from kpwidgets.widgets.view import View, chip, column, control, muted, notes_html, panels, row, show

_MOST_POINTS = 400
_METHODS = {"Flux error": "sigma", "χ² ratio": "ratio", "Injection": "injection"}
_HANDLE = {"colors": ["#ff4fa3"], "stroke": "white", "default_size": 170, "marker": "diamond"}


class ContrastExplorer(View, ExplorerState):
    """Explore contrast limits, and drag a test companion across them.

    Parameters
    ----------
    data, *overlays : KernelPhases or path, optional
        By default a simulated binary.
    **settings
        First values of the traits, such as ``subtract=True``.
    """

    def _subtitle(self) -> str:
        return self.data.label

    def _build(self) -> list[Any]:
        self._chart = Chart("Separation (mas)", "Limit, Δmag", 345, flip_y=True, top=44)
        self._chart.figure.add_class("kp-curve")
        self._resolutions = axis(
            bqplot.LinearScale(),
            "Separation (λ/D, D the longest baseline)",
            "top",
            tick_format="~g",
        )
        self._chart.figure.axes = [*self._chart.figure.axes, self._resolutions]
        self._band = self._chart.add(
            "Lines", fill="between", fill_colors=[COLOURS[0]], fill_opacities=[0.2], stroke_width=0
        )
        self._lines = self._chart.add("Lines", colors=list(COLOURS))
        self._on_curve = self._chart.add_handles(
            lambda _, *place: self._attempt(lambda: self._move_on_curve(*place)), **_HANDLE
        )
        self._au = Chart("Projected separation (au)", "", 52, top=2, bottom=42)
        self._au.figure.axes = [self._au.x]
        self._legend = ipywidgets.HTML()

        self._map = ImageChart(LIMIT_COLOURS)
        self._map.add_star()
        self._map.on_click(lambda *offset: self._attempt(lambda: self._move_on_sky(*offset)))
        self._on_sky = self._map.add_handles(
            lambda _, *offset: self._attempt(lambda: self._move_on_sky(*offset)), **_HANDLE
        )
        self._signal_chart = Chart("Observable", "Signal (°)", 135)
        self._signal = self._signal_chart.add("Lines", colors=[PINK], stroke_width=1)
        self._readout = ipywidgets.HTML().add_class("kp-result")
        self._range = control(
            ipywidgets.FloatRangeSlider, "Range (mas)", "The separations covered", 420
        )
        self._range.readout_format = ".3r"
        distance = control(
            ipywidgets.FloatText, "Distance (pc)", "Adds an axis in au; 0: none", 160
        )
        self._clear = self._button(
            "Clear overlays", "Show one data set", lambda: self.update(overlays=())
        )
        return [
            row(
                data_picker(
                    self,
                    Open=("Show this file's limits", lambda data: self.update(data=data)),
                    Overlay=("Add this file's curve to the plot", self._overlay),
                ),
                self._clear,
            ),
            self._method_row(),
            row(
                self._bind(
                    self._range, lambda: tuple(self.curve.sep_mas[[0, -1]]), self._set_range
                ),
                self._setting(
                    "subtract",
                    ipywidgets.Checkbox,
                    "Subtract fit",
                    "Take out companions first",
                    105,
                ),
                self._bind(
                    distance,
                    lambda: self.distance_pc or 0,
                    lambda value: self.update(distance_pc=value or None),
                ),
            ),
            self._error_box,
            panels(
                column(self._chart.figure, self._au.figure, self._legend), column(self._map.box)
            ),
            panels(column(self._signal_chart.figure), column(self._readout)),
            self._notes_box,
        ]

    def _method_row(self) -> Any:
        def setting(name: str, kind: str, *args: Any, **options: Any) -> Any:
            made = self._setting(name, getattr(ipywidgets, kind), *args, **options)
            self._of_method[name] = made
            return made

        self._of_method: dict[str, Any] = {}
        self._status = ipywidgets.HTML().add_class("kp-status")
        threshold = "σ", "The threshold, in standard deviations", 260
        false_alarm = "False alarm", "The chance that noise passes, anywhere in the range", 165
        completeness = "Completeness", "The share of companions to be recovered", 170
        before = "Before calibration", "Inject into the image sets, and calibrate again", 140
        tooltip, methods = "What the limit stands for", list(_METHODS.items())
        return row(
            self._setting("method", ipywidgets.Dropdown, "Method", tooltip, 165, options=methods),
            setting("sigma", "FloatSlider", *threshold, min=1, max=10, readout_format=".1f"),
            setting("false_alarm", "FloatText", *false_alarm, step=0.001),
            setting("completeness", "FloatText", *completeness, step=0.01),
            setting("before_calibration", "Checkbox", *before),
            self._status,
        )

    def _picture(self) -> Any:
        return self._figure_so_far()

    def _overlay(self, data: Any) -> None:
        self.overlays = (*self.overlays, data)

    def _set_range(self, range_mas: tuple[float, float]) -> None:
        self.update(min_sep_mas=range_mas[0], max_sep_mas=range_mas[1])

    def _move(self, sep_mas: float, **others: float) -> None:
        sep_mas = float(np.clip(sep_mas, *self.curve.sep_mas[[0, -1]]))
        self.test_companion = replace(self.test_companion, sep_mas=sep_mas, **others)
        self._draw({"test_companion"})  # brings back a handle dragged past an edge

    def _move_on_curve(self, sep_mas: float, dmag: float) -> None:
        scale = self._chart.y.scale
        self._move(sep_mas, dmag=float(np.clip(dmag, scale.min, scale.max)))

    def _move_on_sky(self, east_mas: float, north_mas: float) -> None:
        sep_mas, pa_deg = sep_and_pa([east_mas, north_mas])
        self._move(float(sep_mas), pa_deg=float(pa_deg))

    def _draw(self, changed: set[str]) -> None:
        if "curves" in changed:
            self._draw_curves()
            self._notes_box.value = notes_html(self.notes)
        if changed & {"method", "data", "sets"}:
            is_injection = self.method == "injection"
            for name, made in self._of_method.items():
                show(made, is_injection != (name == "sigma"))
            if calibration_of(self.data, self.sets) is None:
                show(self._of_method["before_calibration"], False)
        self._status.value = chip("Injecting…", ORANGE) if self.pending else ""
        if changed & {"curves", "distance_pc"}:
            show(self._au.figure, self.distance_pc)
            set_range(self._au.x, 0, self._chart.x.scale.max * (self.distance_pc or 1) / 1000)
        if changed - {"curves", "curve", "notes", "pending"}:  # an injection may end in mid-drag
            self._draw_test()
        self._readout.value = self._readout_html()

    def _draw_test(self) -> None:
        test = self.test_companion
        self._on_curve.show([test.sep_mas, test.dmag])
        self._on_sky.show(test.offset_mas)
        signal_deg = self._test_signal_deg
        numbers = np.arange(0, len(signal_deg), -(-len(signal_deg) // _MOST_POINTS))
        set_points(self._signal, numbers, signal_deg[numbers])
        self._signal_chart.fit(numbers, about_zero(np.abs(signal_deg).max()), 0.02)

    def _readout_html(self) -> str:
        test, curve = self.test_companion, self.curve
        verdict = f"{'above' if self.test_sigma >= self.sigma else 'below'} the threshold"
        if curve.method != "sigma":
            spoke = round(test.pa_deg / 360 * len(curve.pa_deg)) % len(curve.pa_deg)
            limit = np.interp(test.sep_mas, curve.sep_mas, curve.dmag_map[:, spoke])
            verdict = f"{'brighter' if test.dmag <= limit else 'fainter'} than the limit there"
        rounded = replace(test, **{k: round(getattr(test, k), 2) for k in PARAMETERS})
        rms_deg = np.sqrt(np.mean(self._test_signal_deg**2))
        line = "its median over" if curve.method != "injection" else "the limit at a random"
        meanings = ["Limit until the injection is done:" if self.pending else "Limit:"]
        meanings += [
            curve.meaning,
            f"The line is {line} position angle, and the band its 16–84% spread.",
        ]
        meanings += [f"{c.label}: {c.meaning}" for c in self.curves if c.meaning != curve.meaning]
        return (
            f"Test companion ◆ at {describe(rounded)}:<br><b>{self.test_sigma:.1f}σ</b>, "
            f"{verdict}, with a signal of {rms_deg:.2g}° rms.<br>"
            + muted("Drag it on either plot.")
            + f'<div class="kp-small">{muted(" ".join(meanings))}</div>'
        )

    def _draw_curves(self) -> None:
        curve, curves = self.curve, self.curves
        sep_mas = np.array([np.linspace(c.sep_mas[0], c.sep_mas[-1], 300) for c in curves])
        dmag = np.array(
            [np.interp(s, c.sep_mas, c.dmag) for s, c in zip(sep_mas, curves, strict=True)]
        )
        set_points(self._lines, sep_mas, dmag)
        set_points(self._band, curve.sep_mas, [curve.dmag_low, curve.dmag_high])
        set_range(self._chart.x, 0, sep_mas.max())
        set_range(self._resolutions, 0, sep_mas.max() / curve.resolution_mas)
        brightest = min(np.floor(dmag.min()) - 1, self.test_companion.dmag - 0.3)
        faintest = max(np.ceil(dmag.max()) + 1, self.test_companion.dmag + 0.3)
        set_range(self._chart.y, max(brightest, 0), faintest)
        colours = [colour for colour, _ in zip(cycle(COLOURS), curves)]
        self._legend.value = legend_html([c.label for c in curves], colours) + "".join(
            f"<br>Subtracted: {c.sep_mas:.4g} mas, PA {c.pa_deg:.1f}°, Δmag {c.dmag:.2f}"
            for c in curve.subtracted
        )
        self._clear.disabled = not self.overlays
        axis_mas, image = curve.on_sky()
        self._map.show(axis_mas, image, "Limit, Δmag", *colour_range(curve))
        if curve.sep_mas[-1] != self._range.value[1]:  # not while it is being dragged
            self._range.max = max(2 * default_max_sep_mas(self.data), curve.sep_mas[-1])
            self._range.step = 10 ** np.floor(np.log10(self._range.max / 1000))
