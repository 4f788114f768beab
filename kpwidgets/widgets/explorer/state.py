"""The state of `ContrastExplorer`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import traitlets
from matplotlib.figure import Figure

from kpwidgets.base.errors import check_choice, check_count, check_positive
from kpwidgets.base.recipe import recipe, recipe_of
from kpwidgets.extraction.image_set import ImageSets
from kpwidgets.fitting.companions import CompanionFit, fit_companions
from kpwidgets.fitting.search_range import choose_range
from kpwidgets.io.selection import name_key
from kpwidgets.limits.contrast import METHODS
from kpwidgets.limits.curve import ContrastCurve
from kpwidgets.limits.injection import check_recovery
from kpwidgets.limits.sensitivity import Sensitivity
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import Companion
from kpwidgets.plots import plot_contrast_curve, plot_contrast_map
from kpwidgets.plots.common import new_figure
from kpwidgets.widgets.background import BackgroundState
from kpwidgets.widgets.explorer.injection import Injection, Request, calibration_of
from kpwidgets.widgets.recipes import Script
from kpwidgets.widgets.state import DataLike, Number, as_data

_RANGE = ("min_sep_mas", "max_sep_mas")
# A change in one of these needs new sensitivities, which cost far more than a new threshold.
_COSTLY = {"data", "overlays", "fit", "subtract", *_RANGE}
_INJECTION_OPTIONS = ("false_alarm", "completeness", "seed")

# New data keeps the chosen range if its resolution is within this factor (a rule of thumb).
_SIMILAR_RESOLUTION = 2
# A new test companion starts due west, and at least this much brighter than the limit.
_TEST_PA_DEG = 270
_TEST_MARGIN_MAG = 0.5

# For the main data and each overlay, the fit that is subtracted, if any.
Fits = tuple[CompanionFit | None, ...]


class ExplorerState(BackgroundState):
    """Contrast limits of one data set, with others overlaid, and a test companion.

    `ContrastExplorer` describes the arguments and the traits.
    """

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

    _request: Request | None
    _sensitivities: tuple[Sensitivity, ...] = ()
    _searches: Fits = ()  # the blind fit of each data set, where one was needed
    _fits: Fits = ()  # what is subtracted from each

    def __init__(
        self, data: DataLike | Sequence[KernelPhases] = None, *overlays: DataLike, **settings: Any
    ) -> None:
        super().__init__()
        given: list[Any] = [data, *overlays]
        if isinstance(data, list | tuple) and data and isinstance(data[0], KernelPhases):
            given = [*data, *overlays]  # whereas a list of paths is one data set
        main, *others = map(as_data, given)
        self._begin(**{"data": main, "overlays": tuple(others), **settings})

    def _compute(self, changed: set[str]) -> dict[str, Any]:
        self._check_settings()
        results = self._reset_for_new_data(changed)

        searches = self._searches
        fits = self._fits
        sensitivities = self._sensitivities
        if changed & _COSTLY:
            bounds = {name: results.get(name, getattr(self, name)) for name in _RANGE}
            searches, fits, sensitivities = self._fits_and_sensitivities(bounds)

        is_injection = self.method == "injection"  # which has no threshold in σ
        if changed & {*_COSTLY, "method"} or ("sigma" in changed and not is_injection):
            results |= self._results_for(searches, tuple(map(self._quick_curve, sensitivities)))
        curve = results.get("curve", self.curve)

        test_companion = self.test_companion
        if self._needs_new_test_companion(curve, changed):
            test_companion = _test_companion_for(curve)
            results["test_companion"] = test_companion
        self._test_signal_deg, results["test_sigma"] = sensitivities[0].signal_of(test_companion)

        # Nothing more can fail, so these cannot be left out of step with the settings.
        self._searches = searches
        self._fits = fits
        self._sensitivities = sensitivities
        self._request = self._injection_request() if is_injection else None
        return results

    def _check_settings(self) -> None:
        check_choice("method", self.method, METHODS)
        check_positive("sigma", self.sigma)
        # The injection would refuse these too, but only later and in its thread.
        check_recovery(self.false_alarm, self.completeness)
        check_count("seed", self.seed, 0, 2**63)
        if self.distance_pc is not None:
            check_positive("distance_pc", self.distance_pc)

    def _reset_for_new_data(self, changed: set[str]) -> dict[str, Any]:
        """Return None for each setting that does not suit new data, unless it came with it."""
        if "data" not in changed:
            return {}
        unsuitable: list[str] = []
        if not self._suits_range():
            unsuitable += _RANGE
        if self._is_another_star():
            unsuitable.append("distance_pc")
        return {name: None for name in unsuitable if name not in changed}

    def _fits_and_sensitivities(
        self, bounds: dict[str, Any]
    ) -> tuple[Fits, Fits, tuple[Sensitivity, ...]]:
        """Return each data set's blind fit, what to subtract, and its sensitivity in `bounds`."""
        data_sets = (self.data, *self.overlays)
        searches = tuple(self._blind_search(data, bounds["max_sep_mas"]) for data in data_sets)
        fits = tuple(map(self._to_subtract, data_sets, searches))
        sensitivities = tuple(
            Sensitivity(data, choose_range(data, **bounds), fit)
            for data, fit in zip(data_sets, fits, strict=True)
        )
        return searches, fits, sensitivities

    def _quick_curve(self, sensitivity: Sensitivity) -> ContrastCurve:
        """Return the method's curve. The "sigma" curve stands in until an injection is done."""
        if self.method == "ratio":
            return sensitivity.ratio_curve(self.sigma)
        return sensitivity.curve(self.sigma)

    def _results_for(self, searches: Fits, curves: tuple[ContrastCurve, ...]) -> dict[str, Any]:
        """Return the result traits for new curves."""
        main, *overlays = curves
        notes = [*self.data.notes, *main.notes]
        for overlay in overlays:
            notes += [f"{overlay.label}: {note}" for note in overlay.notes]
        for search in searches:
            if search is not None and not search.detected:
                notes.append(f"Nothing is subtracted from {search.data.label}. {search.verdict}")
        return {"curves": curves, "curve": main, "notes": tuple(notes)}

    @property
    def _injected_sets(self) -> ImageSets | None:
        """The image sets to inject into, or None to inject into the calibrated data."""
        is_possible = calibration_of(self.data, self.sets) is not None
        return self.sets if self.before_calibration and is_possible else None

    def _injection_request(self) -> Request:
        options = {name: getattr(self, name) for name in _INJECTION_OPTIONS}
        return Request(self._sensitivities, options, self._injected_sets)

    def _needs_new_task(self, last_request: Request | None, results: dict[str, Any]) -> bool:
        # Quick curves overwrite the injection's, which must then be found again.
        return "curves" in results or super()._needs_new_task(last_request, results)

    def _new_task(self, kept: dict[str, Any]) -> Injection:
        assert self._request is not None
        return Injection(self, self._request, partial(self._results_for, self._searches))

    def _suits_range(self) -> bool:
        """Whether new data is like enough to the old to keep the range that was chosen."""
        if self.curve is None or self.data is None:
            return False
        ratio = self.data.resolution_mas / self.curve.resolution_mas
        return 1 / _SIMILAR_RESOLUTION < ratio < _SIMILAR_RESOLUTION

    def _is_another_star(self) -> bool:
        """Whether new data is of another real target, to which the distance does not apply."""
        old = self._sensitivities[0].data if self._sensitivities else None
        if old is None or old.simulated or self.data is None:
            return False
        return name_key(old.target) != name_key(self.data.target)

    def _needs_new_test_companion(self, curve: ContrastCurve, changed: set[str]) -> bool:
        """Whether the test companion is missing, outside the range, or left from unlike data."""
        if self.test_companion is None:
            return True
        if "test_companion" in changed:  # The user's own choice stands, wherever it is.
            return False
        inner_mas, outer_mas = curve.sep_mas[[0, -1]]
        if self.test_companion.sep_mas > outer_mas:
            return True
        if self.test_companion.sep_mas < inner_mas and changed & _COSTLY:
            return True
        return "data" in changed and not self._suits_range()

    def _blind_search(self, data: KernelPhases, max_sep_mas: float | None) -> CompanionFit | None:
        """Return a blind fit of `data`, if a subtraction is wanted and the user gave no fit."""
        if not self.subtract or self._has_fit_of(data):
            return None
        # Search the whole default field too, so that a narrower view does not lose the companion.
        outer_mas = max(max_sep_mas or 0, choose_range(data, None, None).max_sep_mas)
        for earlier in self._searches:  # A search is slow, so reuse an earlier one if it serves.
            if earlier and earlier.data is data and earlier.max_sep_mas == outer_mas:
                return earlier
        return fit_companions(data, max_sep_mas=outer_mas)

    def _has_fit_of(self, data: KernelPhases) -> bool:
        return self.fit is not None and self.fit.data is data

    def _to_subtract(self, data: KernelPhases, search: CompanionFit | None) -> CompanionFit | None:
        """Return the user's fit of `data` whatever it says, or else a blind detection."""
        if self.subtract and self._has_fit_of(data):
            return self.fit
        return search if search is not None and search.detected else None

    def _write_code(self, script: Script) -> None:
        for data, fit in zip((self.data, *self.overlays), self._fits, strict=True):
            script.assign("data", recipe_of(data))
            if fit is not None:
                script.assign("fit", recipe_of(fit))
            source = data
            options = self._curve_options()
            if self.method == "injection" and data is self.data and self._injected_sets:
                script.assign("sets", recipe_of(self.sets))
                source = self.sets
                options["calibration"] = calibration_of(data, self.sets)
            name = script.assign("curve", recipe("contrast_curve", source, subtract=fit, **options))
            script.add(f"print({name})")

    def _curve_options(self) -> dict[str, Any]:
        """Return the keyword arguments of `contrast_curve` that matter to the chosen method."""
        names = _INJECTION_OPTIONS if self.method == "injection" else ("sigma",)
        options = {name: getattr(self, name) for name in ("method", *names, *_RANGE)}
        if self.method == "sigma":  # the default
            del options["method"]
        return options

    def _table_result(self) -> ContrastCurve:
        self.wait()
        return self.curve

    def figure(self) -> Figure:
        """Wait for any injection, and draw the limits.

        Returns
        -------
        matplotlib.figure.Figure
            Every contrast curve on the left, and the contrast map of `data` on the right.
        """
        self.wait()
        return self._figure_so_far()

    def _figure_so_far(self) -> Figure:
        """Draw the curves that there are, without waiting for an injection."""
        figure = new_figure(10.5, 4.6)
        left, right = figure.subplots(1, 2, width_ratios=[1.15, 1])
        curves = self.curves  # read once, since the thread may replace them
        for curve in curves:
            plot_contrast_curve(curve, left, distance_pc=self.distance_pc)
        plot_contrast_map(curves[0], right)
        return figure


def _test_companion_for(curve: ContrastCurve) -> Companion:
    """Return a companion in the middle of the range, and a little brighter than the limit."""
    middle = len(curve.sep_mas) // 2
    dmag = max(np.floor(curve.dmag[middle] - _TEST_MARGIN_MAG), 0)
    return Companion(curve.sep_mas[middle], _TEST_PA_DEG, dmag)
