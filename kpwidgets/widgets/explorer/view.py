"""The controls and plots of `ContrastExplorer`."""

from collections.abc import Sequence
from dataclasses import replace

import ipywidgets
import numpy as np
from matplotlib.figure import Figure

from kpwidgets.base.sky import sep_and_pa
from kpwidgets.fitting.search_range import default_max_sep_mas
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.plots.common import COLOURS, LIMIT_COLOURS, ORANGE, PINK
from kpwidgets.plots.limits import colour_range
from kpwidgets.widgets.charts import (
    Chart,
    ImageChart,
    about_zero,
    axis,
    bqplot,
    evenly_thinned,
    set_points,
    set_range,
)
from kpwidgets.widgets.explorer.injection import calibration_of
from kpwidgets.widgets.explorer.readout import curves_legend_html, readout_html
from kpwidgets.widgets.explorer.state import ExplorerState
from kpwidgets.widgets.picker import data_picker
from kpwidgets.widgets.state import DataLike, settings_in_signature
from kpwidgets.widgets.view import View, chip, column, control, notes_html, panels, row, show

_MAX_SIGNAL_POINTS = 400  # more make the browser slow
_POINTS_PER_CURVE = 300  # bqplot draws the curves from one array, so all get the same length
_METHODS = {"Flux error": "sigma", "χ² ratio": "ratio", "Injection": "injection"}
_HANDLE = {"colors": ["#ff4fa3"], "stroke": "white", "default_size": 170, "marker": "diamond"}
_SET_BY_INJECTION = {"curves", "curve", "notes", "pending"}


@settings_in_signature
class ContrastExplorer(View, ExplorerState):
    """Explore contrast limits, and drag a test companion across them (section 3.1).

    Each parameter is also an attribute: assign to it, and the widget follows.

    Parameters
    ----------
    data : KernelPhases, path or paths, optional
        The calibrated phases; by default a simulated binary. In a list of `KernelPhases`, those
        after the first are overlays.
    *overlays : KernelPhases, path or paths
        More data sets, whose curves are drawn for comparison.
    method : {"sigma", "ratio", "injection"}, default "sigma"
        The kind of limit, as for `contrast_curve`: `sigma` times the error of the flux ratio, the
        χ²-ratio limit, or injection and recovery, which runs in the background.
    sigma : float, default 5.0
        The threshold of the first two methods, in standard deviations.
    false_alarm : float, default 0.01
        For injection: the chance that noise passes for a companion anywhere in the range.
    completeness : float, default 0.9
        For injection: the fraction of companions that is recovered at the limit.
    seed : int, default 0
        Seeds the injections.
    sets : ImageSets, optional
        The image sets from which `calibrate` made `data`.
    before_calibration : bool, default True
        Whether to inject into `sets`, if they are given, so that the limit allows for the signal
        that the calibration removes. That is much slower.
    min_sep_mas, max_sep_mas : float, optional
        The range of separations in milliarcseconds, by default as for `fit_companions`. New data
        resets it, unless its resolution is within a factor of 2 of the old.
    subtract : bool, default False
        Whether to subtract fitted companions before the limits are computed.
    fit : CompanionFit, optional
        What to subtract from the data set that it was fitted to. From any other, a blind fit of
        one companion is subtracted, if it is detected. Your own fit is always subtracted.
    distance_pc : float, optional
        The star's distance in parsecs, which adds an axis in au. A change from one real target to
        another clears it.
    test_companion : Companion, optional
        The companion to drag. By default it starts mid-range, a little brighter than the limit.

    Attributes
    ----------
    curve : ContrastCurve
        The limits of `data`. While `pending`, it is the last curve found or a "sigma" curve.
    curves : tuple of ContrastCurve
        The limits of `data`, and then those of `overlays`.
    test_sigma : float
        The test companion's signal-to-noise ratio, which is its significance at a known position.
    pending : bool
        Whether an injection is under way. `wait` waits for it.
    notes : tuple of str
        Warnings about the data and the curves.
    error : str
        The message of the error that the last action with the mouse raised, or "".

    Examples
    --------
    Subtract the companion of a simulated binary, and lower the threshold from 5σ to 3σ.

    >>> import kpwidgets as kp
    >>> explorer = kp.ContrastExplorer(kp.datasets.simulated_binary(), subtract=True)
    >>> dmag_5_sigma = explorer.curve.dmag.max()
    >>> explorer.sigma = 3
    >>> print(f"The limit is {explorer.curve.dmag.max() - dmag_5_sigma:.2f} mag deeper.")
    The limit is 0.55 mag deeper.
    """

    def __init__(
        self,
        data: DataLike | Sequence[KernelPhases] = None,
        *overlays: DataLike,
        **settings: object,
    ) -> None:
        super().__init__(data, *overlays, **settings)

    def _subtitle(self) -> str:
        return self.data.label

    def _picture(self) -> Figure:
        return self._figure_so_far()

    def _build(self) -> list[ipywidgets.Widget]:
        self._build_curve_chart()
        self._build_map()
        self._signal_chart = Chart("Observable", "Signal (°)", 135)
        self._signal = self._signal_chart.add("Lines", colors=[PINK], stroke_width=1)
        self._readout = ipywidgets.HTML().add_class("kp-result")
        curves = column(self._chart.figure, self._au.figure, self._legend)
        return [
            self._data_row(),
            self._method_row(),
            self._range_row(),
            self._error_box,
            panels(curves, column(self._map.box)),
            panels(column(self._signal_chart.figure), column(self._readout)),
            self._notes_box,
        ]

    def _build_curve_chart(self) -> None:
        self._chart = Chart("Separation (mas)", "Limit, Δmag", 345, flip_y=True, top=44)
        self._chart.figure.add_class("kp-curve")
        label = "Separation (λ/D, D the longest baseline)"
        self._resolutions = axis(bqplot.LinearScale(), label, "top", tick_format="~g")
        self._chart.figure.axes = [*self._chart.figure.axes, self._resolutions]
        self._band = self._chart.add(
            "Lines", fill="between", fill_colors=[COLOURS[0]], fill_opacities=[0.2], stroke_width=0
        )
        self._lines = self._chart.add("Lines", colors=list(COLOURS))
        self._on_curve = self._chart.add_handles(
            lambda _, *position: self._attempt(lambda: self._move_on_curve(*position)), **_HANDLE
        )
        # The axis in au is a chart of its own, so that it can be hidden.
        self._au = Chart("Projected separation (au)", "", 52, top=2, bottom=42)
        self._au.figure.axes = [self._au.x]
        self._legend = ipywidgets.HTML()

    def _build_map(self) -> None:
        self._map = ImageChart(LIMIT_COLOURS)
        self._map.add_star()
        self._map.on_click(lambda *offset: self._attempt(lambda: self._move_on_sky(*offset)))
        self._on_sky = self._map.add_handles(
            lambda _, *offset: self._attempt(lambda: self._move_on_sky(*offset)), **_HANDLE
        )

    def _data_row(self) -> ipywidgets.Box:
        picker = data_picker(
            self,
            Open=("Show this file's limits", lambda data: self.update(data=data)),
            Overlay=("Add this file's curve to the plot", self._overlay),
        )
        self._clear = self._button(
            "Clear overlays", "Show one data set", lambda: self.update(overlays=())
        )
        return row(picker, self._clear)

    def _method_row(self) -> ipywidgets.Box:
        """Return the menu of methods, and the controls of all of them."""
        tooltip = "What the limit stands for"
        method = self._setting(
            "method", ipywidgets.Dropdown, "Method", tooltip, 165, options=list(_METHODS.items())
        )
        tooltip = "The threshold, in standard deviations"
        self._sigma = self._setting(
            "sigma", ipywidgets.FloatSlider, "σ", tooltip, 260, min=1, max=10, readout_format=".1f"
        )
        tooltip = "The chance that noise passes for a companion, anywhere in the range"
        self._false_alarm = self._setting(
            "false_alarm", ipywidgets.FloatText, "False alarm", tooltip, 165, step=0.001
        )
        tooltip = "The fraction of companions to be recovered"
        self._completeness = self._setting(
            "completeness", ipywidgets.FloatText, "Completeness", tooltip, 170, step=0.01
        )
        tooltip = "Inject into the image sets, and calibrate again"
        self._before_calibration = self._setting(
            "before_calibration", ipywidgets.Checkbox, "Before calibration", tooltip, 140
        )
        self._status = ipywidgets.HTML().add_class("kp-status")
        of_injection = self._false_alarm, self._completeness, self._before_calibration
        return row(method, self._sigma, *of_injection, self._status)

    def _range_row(self) -> ipywidgets.Box:
        tooltip = "The separations covered"
        self._range = control(ipywidgets.FloatRangeSlider, "Range (mas)", tooltip, 420)
        self._range.readout_format = ".3r"
        self._bind(self._range, lambda: tuple(self.curve.sep_mas[[0, -1]]), self._set_range)

        tooltip = "Subtract the fitted companions first"
        subtract = self._setting("subtract", ipywidgets.Checkbox, "Subtract fit", tooltip, 105)

        distance = self._bind(
            control(ipywidgets.FloatText, "Distance (pc)", "Adds an axis in au; 0: none", 160),
            lambda: self.distance_pc or 0,
            lambda distance_pc: self.update(distance_pc=distance_pc or None),
        )
        return row(self._range, subtract, distance)

    def _overlay(self, data: KernelPhases) -> None:
        self.overlays = (*self.overlays, data)

    def _set_range(self, range_mas: tuple[float, float]) -> None:
        self.update(min_sep_mas=range_mas[0], max_sep_mas=range_mas[1])

    def _move(self, sep_mas: float, **others: float) -> None:
        """Move the test companion, but keep it within the range."""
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
            self._show_method_controls()
        self._status.value = chip("Injecting…", ORANGE) if self.pending else ""
        if changed & {"curves", "distance_pc"}:
            show(self._au.figure, self.distance_pc)
            max_sep_au = self._chart.x.scale.max * (self.distance_pc or 1) / 1000
            set_range(self._au.x, 0, max_sep_au)
        if changed - _SET_BY_INJECTION:  # An injection that ends in mid-drag moves no handle.
            self._draw_test_companion()
        self._readout.value = readout_html(self)

    def _show_method_controls(self) -> None:
        is_injection = self.method == "injection"
        has_own_sets = calibration_of(self.data, self.sets) is not None
        show(self._sigma, not is_injection)
        show(self._false_alarm, is_injection)
        show(self._completeness, is_injection)
        show(self._before_calibration, is_injection and has_own_sets)

    def _draw_test_companion(self) -> None:
        """Put both handles at the test companion, and plot its signal."""
        companion = self.test_companion
        self._on_curve.show([companion.sep_mas, companion.dmag])
        self._on_sky.show(companion.offset_mas)
        signal_deg = self._test_signal_deg
        indices = evenly_thinned(len(signal_deg), _MAX_SIGNAL_POINTS)
        set_points(self._signal, indices, signal_deg[indices])
        self._signal_chart.fit(indices, about_zero(np.abs(signal_deg).max()), 0.02)

    def _draw_curves(self) -> None:
        curve = self.curve
        curves = self.curves
        sep_mas = np.empty((len(curves), _POINTS_PER_CURVE))
        dmag = np.empty_like(sep_mas)
        for index, each in enumerate(curves):
            sep_mas[index] = np.linspace(each.sep_mas[0], each.sep_mas[-1], _POINTS_PER_CURVE)
            dmag[index] = np.interp(sep_mas[index], each.sep_mas, each.dmag)
        set_points(self._lines, sep_mas, dmag)
        set_points(self._band, curve.sep_mas, [curve.dmag_low, curve.dmag_high])

        set_range(self._chart.x, 0, sep_mas.max())
        set_range(self._resolutions, 0, sep_mas.max() / curve.resolution_mas)
        # Leave a magnitude around the curves, and keep the test companion in view.
        brightest = min(np.floor(dmag.min()) - 1, self.test_companion.dmag - 0.3)
        faintest = max(np.ceil(dmag.max()) + 1, self.test_companion.dmag + 0.3)
        set_range(self._chart.y, max(brightest, 0), faintest)

        self._legend.value = curves_legend_html(curves)
        self._clear.disabled = not self.overlays
        axis_mas, image = curve.on_sky()
        self._map.show(axis_mas, image, "Limit, Δmag", *colour_range(curve))

        if curve.sep_mas[-1] != self._range.value[1]:  # not while the slider is being dragged
            self._range.max = max(2 * default_max_sep_mas(self.data), curve.sep_mas[-1])
            self._range.step = 10 ** np.floor(np.log10(self._range.max / 1000))
