"""The state of `ContrastExplorer`."""

import threading
from functools import partial
from typing import Any

import numpy as np
import traitlets
from matplotlib.figure import Figure

from kpwidgets.base.errors import check_choice, check_count, check_number, check_positive
from kpwidgets.base.recipe import recipe, recipe_of
from kpwidgets.extraction.image_set import ImageSets
from kpwidgets.fitting.companions import CompanionFit, fit_companions
from kpwidgets.fitting.false_alarm import is_detection
from kpwidgets.fitting.search_range import choose_range
from kpwidgets.io.selection import name_key
from kpwidgets.limits.contrast import METHODS
from kpwidgets.limits.curve import ContrastCurve
from kpwidgets.limits.sensitivity import Sensitivity
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import Companion
from kpwidgets.plots import plot_contrast_curve, plot_contrast_map
from kpwidgets.plots.common import new_figure
from kpwidgets.widgets.explorer.injection import Injection, Request, calibration_of
from kpwidgets.widgets.recipes import Script
from kpwidgets.widgets.state import Number, State, as_data

_RANGE = ("min_sep_mas", "max_sep_mas")
_COSTLY = {"data", "overlays", "fit", "subtract", *_RANGE}
_OF_INJECTION = ("false_alarm", "completeness", "seed")


class ExplorerState(State):
    """Contrast limits of one data set, with others overlaid, and a test companion."""

    _kind = "ContrastExplorer"

    data: Any = traitlets.Instance(KernelPhases, allow_none=True).tag(setting=True)
    overlays: Any = traitlets.Tuple(help="More KernelPhases, to compare.").tag(setting=True)
    method = traitlets.Unicode("sigma", help="As for `contrast_curve`.").tag(setting=True)
    sigma: Any = Number(5.0).tag(setting=True)
    false_alarm: Any = Number(0.01).tag(setting=True)
    completeness: Any = Number(0.9).tag(setting=True)
    seed = traitlets.Int(0).tag(setting=True)
    sets: Any = traitlets.Instance(
        ImageSets, allow_none=True, help="Those that `data` was calibrated from."
    ).tag(setting=True)
    before_calibration = traitlets.Bool(True, help="Inject into `sets`, if any.").tag(setting=True)
    min_sep_mas: Any = Number(None, allow_none=True).tag(setting=True)
    max_sep_mas: Any = Number(None, allow_none=True).tag(setting=True)
    subtract = traitlets.Bool(False, help="Take out fitted companions first.").tag(setting=True)
    fit: Any = traitlets.Instance(
        CompanionFit, allow_none=True, help="What to subtract; by default a clear blind fit."
    ).tag(setting=True)
    distance_pc: Any = Number(None, allow_none=True).tag(setting=True)
    test_companion: Any = traitlets.Instance(Companion, allow_none=True).tag(setting=True)

    curve: Any = traitlets.Instance(ContrastCurve, allow_none=True, read_only=True)
    curves: Any = traitlets.Tuple(read_only=True, help="That of `data`, then those of `overlays`.")
    test_sigma = traitlets.Float(read_only=True, help="The test companion's signal-to-noise.")
    pending = traitlets.Bool(read_only=True, help="Whether the curves await an injection.")

    _work: Injection | None = None
    _next: tuple[Request | None] | None = None
    _sensitivities: tuple[Sensitivity, ...] = ()
    _fits: tuple[CompanionFit | None, ...] = ()

    def __init__(self, data: Any = None, *overlays: Any, **settings: Any) -> None:
        super().__init__()
        self._turn = threading.Lock()
        if isinstance(data, list | tuple) and data and isinstance(data[0], KernelPhases):
            data, overlays = data[0], (*data[1:], *overlays)
        self._begin(
            **{"data": as_data(data), "overlays": tuple(map(as_data, overlays)), **settings}
        )

    def _compute(self, changed: set[str]) -> dict[str, Any]:
        results: dict[str, Any] = {}
        check_choice("method", self.method, METHODS)
        check_positive("sigma", self.sigma)
        check_number("false_alarm", self.false_alarm, 1e-30, 0.5)
        check_number("completeness", self.completeness, 0.05, 0.995)
        check_count("seed", self.seed, 0, 2**63)
        if self.distance_pc is not None:
            check_positive("distance_pc", self.distance_pc)
        sensitivities, fits, curve = self._sensitivities, self._fits, self.curve
        if changed & _COSTLY:
            if "data" in changed and not self._suits_range():
                results = {name: None for name in _RANGE if name not in changed}
            if "data" in changed and "distance_pc" not in changed and self._is_another_star():
                results["distance_pc"] = None
            bounds = {name: results.get(name, getattr(self, name)) for name in _RANGE}
            data_sets = (self.data, *self.overlays)
            fits = tuple(self._to_subtract(data, bounds) for data in data_sets)
            sensitivities = tuple(
                Sensitivity(data, choose_range(data, **bounds), fit)
                for data, fit in zip(data_sets, fits, strict=True)
            )
        is_injection = self.method == "injection"
        if changed & {*_COSTLY, "method"} or ("sigma" in changed and not is_injection):
            # The first method stands in until an injection is done.
            limit = Sensitivity.ratio_curve if self.method == "ratio" else Sensitivity.curve
            results |= self._results_for(fits, tuple(limit(s, self.sigma) for s in sensitivities))
            curve = results["curve"]

        test = self.test_companion
        if test is None or ("test_companion" not in changed and self._is_lost(curve, changed)):
            middle = len(curve.sep_mas) // 2
            dmag = max(np.floor(curve.dmag[middle] - 0.5), 0)
            test = results["test_companion"] = Companion(curve.sep_mas[middle], 270, dmag)
        self._test_signal_deg, results["test_sigma"] = sensitivities[0].signal_of(test)
        self._sensitivities, self._fits = sensitivities, fits
        options = {name: getattr(self, name) for name in _OF_INJECTION}
        self._next = (
            Request(sensitivities, options, self._injected_sets) if is_injection else None,
        )
        return results

    @property
    def _injected_sets(self) -> ImageSets | None:
        is_possible = calibration_of(self.data, self.sets) is not None
        return self.sets if self.before_calibration and is_possible else None

    def _results_for(self, fits: tuple, curves: tuple) -> dict[str, Any]:
        notes = [*self.data.notes, *curves[0].notes]
        notes += [f"{other.label}: {note}" for other in curves[1:] for note in other.notes]
        if self.subtract and fits[0] is None:
            notes.append("There is no clear companion to subtract.")
        return {"curves": curves, "curve": curves[0], "notes": tuple(notes)}

    def _publish(self, results: dict[str, Any], changed: set[str] | None = None) -> None:
        if self._next:
            (request,), self._next = self._next, None
            if "curves" in results or request != (self._work and self._work.request):
                self._ask(request)
                results = {**results, "pending": request is not None}
        try:
            super()._publish(results, changed)
        finally:
            if self._work:
                self._work.start()

    def _ask(self, request: Request | None) -> None:
        """Put a request, or none, in the place of the last."""
        if self._work:
            self._work.cancel()
        listeners = self._announce, self._report, self._turn
        results_for = partial(self._results_for, self._fits)
        self._work = Injection(request, results_for, *listeners) if request else None

    def wait(self) -> None:
        """Wait until the curves are those of the present settings."""
        waited = None
        while self._work is not waited and (waited := self._work):
            waited.wait()

    def _suits_range(self) -> bool:
        """Whether new data is like enough to the old to keep the range that was chosen."""
        if self.curve is None or self.data is None:
            return False
        return 0.5 < self.data.resolution_mas / self.curve.resolution_mas < 2

    def _is_another_star(self) -> bool:
        """Whether new data is of another real target, to which the distance does not apply."""
        old = self._sensitivities[0].data if self._sensitivities else None
        if old is None or old.simulated or self.data is None:
            return False
        return name_key(old.target) != name_key(self.data.target)

    def _is_lost(self, curve: ContrastCurve, changed: set[str]) -> bool:
        """Whether the test companion is outside the range, or was placed for unlike data."""
        inner_mas, outer_mas = curve.sep_mas[[0, -1]]
        if self.test_companion.sep_mas > outer_mas:
            return True
        is_inside = self.test_companion.sep_mas < inner_mas and bool(changed & _COSTLY)
        return is_inside or ("data" in changed and not self._suits_range())

    def _to_subtract(self, data: KernelPhases, bounds: dict[str, Any]) -> CompanionFit | None:
        if not self.subtract:
            return None
        if self.fit is not None and self.fit.data is data:
            return self.fit
        # The whole default field too, so that narrowing the view does not lose the companion.
        outer_mas = max(bounds["max_sep_mas"] or 0, choose_range(data, None, None).max_sep_mas)
        for earlier in self._fits:
            is_blind = earlier is not None and earlier is not self.fit
            if earlier and is_blind and earlier.data is data and earlier.max_sep_mas == outer_mas:
                return earlier
        fit = fit_companions(data, max_sep_mas=outer_mas)
        return fit if is_detection(fit.false_alarm) else None

    def _write_code(self, script: Script) -> None:
        for data, fit in zip((self.data, *self.overlays), self._fits, strict=True):
            script.assign("data", recipe_of(data))
            if fit is not None:
                script.assign("fit", recipe_of(fit))
            names = _OF_INJECTION if self.method == "injection" else ("sigma",)
            options: dict[str, Any] = {"method": None if self.method == "sigma" else self.method}
            options |= {name: getattr(self, name) for name in (*names, *_RANGE)}
            if self.method == "injection" and data is self.data and self._injected_sets:
                script.assign("sets", recipe_of(self.sets))
                data, options = (
                    self.sets,
                    {**options, "calibration": calibration_of(data, self.sets)},
                )
            how = recipe("contrast_curve", data, subtract=fit, **options)
            script.add(f"print({script.assign('curve', how)})")

    def _table_result(self) -> Any:
        self.wait()
        return self.curve

    def figure(self) -> Figure:
        """Return the curves, and the first one's map."""
        self.wait()
        return self._figure_so_far()

    def _figure_so_far(self) -> Figure:
        figure = new_figure(10.5, 4.6)
        left, right = figure.subplots(1, 2, width_ratios=[1.15, 1])
        curves = self.curves
        for curve in curves:
            plot_contrast_curve(curve, left, distance_pc=self.distance_pc)
        plot_contrast_map(curves[0], right)
        return figure
