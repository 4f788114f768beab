"""The state of `Workbench`: what the analysis starts from, and which tab feeds which."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import traitlets
from matplotlib.figure import Figure

import kpwidgets as kp
from kpwidgets.base.errors import InputError, check_choice, check_count, collect_warnings
from kpwidgets.base.recipe import recipe_of
from kpwidgets.calibration.calibrate import Settings
from kpwidgets.fitting.false_alarm import is_detection
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import as_companions
from kpwidgets.plots.common import new_figure
from kpwidgets.widgets.recipes import Builder, Script
from kpwidgets.widgets.state import State
from kpwidgets.widgets.workbench.inputs import EXAMPLE_COMPANION, STARTS, as_source

# Each tab's widget and the trait that holds its result, with every tab after those that feed it.
STEPS = {
    "mask": ("MaskDesigner", "budget"),
    "calibrators": ("CalibratorSelector", "data"),
    "fit": ("CompanionFitter", "fit"),
    "limits": ("ContrastExplorer", "curve"),
    "image": ("ImageExplorer", "image"),
}
TABS = ("mask", "calibrators", "limits", "fit", "image")


class _Source(traitlets.TraitType):
    def validate(self, obj: Any, value: Any) -> Any:
        return as_source(value)


def _tab_widget(step: str) -> Any:
    def widget(self: "WorkbenchState") -> Any:
        return self._widget(step)

    return property(widget, doc=f"The `{STEPS[step][0]}`, brought up to date.")


class WorkbenchState(State):
    """Five widgets in a chain. Each is made, and later brought up to date, when it is needed."""

    _kind = "Workbench"

    source: Any = _Source(
        None, allow_none=True, help="KernelPhases or ImageSets; None is the example night."
    ).tag(setting=True)
    tab = traitlets.Unicode("mask", help="The tab on show.").tag(setting=True)
    start_from = traitlets.Unicode("simulation", help="The controls on show.").tag(setting=True)
    companions: Any = traitlets.Tuple(
        (EXAMPLE_COMPANION,), help="The target's, in `simulate`."
    ).tag(setting=True)
    n_sets = traitlets.Int(6, help="On the target, in `simulate`.").tag(setting=True)
    seed = traitlets.Int(0).tag(setting=True)

    stale: Any = traitlets.Tuple(read_only=True, help="The tabs whose input has changed.")

    designer, selector = _tab_widget("mask"), _tab_widget("calibrators")
    fitter, explorer, imager = _tab_widget("fit"), _tab_widget("limits"), _tab_widget("image")

    _simulated: tuple[Any, Any] = (None, None)  # a night, and the design that it was made from
    _is_feeding = False

    def __init__(self, source: Any = None, calibrators: Any = None, **settings: Any) -> None:
        super().__init__()
        self._widgets: dict[str, Any] = {}
        self._fed: dict[str, dict[str, Any]] = {}
        self._lock = threading.RLock()
        source = as_source(source, calibrators)
        self._begin(**{"source": source, **_opening(source), **settings})

    def _compute(self, changed: set[str]) -> dict[str, Any]:
        self._check_settings()
        if changed & {"source", "tab"}:
            self._update_shown()
        return {"stale": self._find_stale()}

    def _check_settings(self) -> None:
        check_choice("tab", self.tab, TABS)
        check_choice("start", self.start_from, STARTS)
        check_count("n_sets", self.n_sets, 1, 99)
        check_count("seed", self.seed, 0, 2**63)
        as_companions(self.companions)

    def start(self, source: Any, calibrators: Any = None, **options: Any) -> None:
        """Start from phases or frames, or files of either, and show the first tab that they need.

        `options` go to `kp.read` or `kp.extract`.
        """
        source = as_source(source, calibrators, **options)
        self.update(source=source, tab=_opening(source)["tab"])

    def simulate(self) -> None:
        """Start from a night simulated with the mask tab's pupil and conditions."""
        designer = self.designer
        with collect_warnings():
            night = kp.simulate_night(
                designer.pupil,
                designer.observation,
                self.companions or None,
                n_target_sets=self.n_sets,
                n_calibrator_sets=self.n_sets + 1,
                seed=self.seed,
                progress=False,
            )
        sets, earlier = as_source(night), self._simulated
        self._simulated = sets, self._design()
        try:
            self.start(sets)
        except BaseException:
            self._simulated = earlier
            raise

    @property
    def data(self) -> KernelPhases:
        """The calibrated phases that the fit, the limits and the image use."""
        return self.source if self._has_phases else self.selector.data

    @property
    def _has_phases(self) -> bool:
        return isinstance(self.source, KernelPhases)

    @property
    def _is_from_mask(self) -> bool:
        return self.source is not None and self.source is self._simulated[0]

    @property
    def _is_night_stale(self) -> bool:
        return self._is_from_mask and self._design() != self._simulated[1]

    def _design(self) -> Any:
        mask = self._widgets["mask"]
        return recipe_of([mask.pupil, mask.observation, self.companions, self.n_sets, self.seed])

    def _steps(self) -> list[str]:
        return [step for step in STEPS if step != "calibrators" or not self._has_phases]

    def _feeders(self, step: str) -> list[str]:
        """Return the steps whose results a step takes."""
        if step in ("mask", "calibrators"):
            return []
        return ["calibrators"] * (not self._has_phases) + ["fit"] * (step != "fit")

    def _inputs(self, step: str) -> dict[str, Any]:
        """Return what a step takes from its feeders, as they stand."""
        if step == "mask":
            return {}
        if step == "calibrators":
            return {"sets": kp.datasets.simulated_sets() if self.source is None else self.source}
        data = self.source if self._has_phases else self._widgets["calibrators"].data
        if step == "fit":
            return {"data": data}
        fit = self._widgets["fit"].fit  # a peak of the noise is nothing to subtract or to mark
        inputs = {"data": data, "fit": fit if is_detection(fit.false_alarm) else None}
        if step == "limits":
            inputs["sets"] = None if self._has_phases else self._widgets["calibrators"].sets
        return inputs

    def _is_behind(self, step: str) -> bool:
        feeders = self._feeders(step)
        if any(each not in self._widgets or self._is_behind(each) for each in feeders):
            return True
        return any(self._fed[step][name] is not new for name, new in self._inputs(step).items())

    def _find_stale(self) -> tuple[str, ...]:
        opened = [tab for tab in TABS[1:] if tab in self._widgets and tab in self._steps()]
        return tuple(tab for tab in opened if self._is_night_stale or self._is_behind(tab))

    @contextmanager
    def _feeding(self) -> Iterator[None]:
        """Change the tabs without taking it for the user's doing."""
        with self._lock:
            outer, self._is_feeding = self._is_feeding, True
            try:
                yield
            finally:
                self._is_feeding = outer
                if not outer and self._pending is None:
                    self._announce(stale=self._find_stale())

    def _widget(self, step: str) -> Any:
        if step not in self._steps():
            raise InputError(
                "These phases are calibrated already. Open frames to pick calibrators."
            )
        with self._feeding():
            for feeder in self._feeders(step):
                self._widget(feeder)
            if step not in self._widgets:
                self._make(step, {"subtract": True} if step == "limits" else {})
            elif self._is_behind(step):
                widget, inputs = self._widgets[step], self._inputs(step)
                widget.update(**inputs, **_suiting(step, inputs, widget))
                self._fed[step] = inputs
            return self._widgets[step]

    def _make(self, step: str, settings: dict[str, Any]) -> Any:
        (kind, result), inputs = STEPS[step], self._inputs(step)
        widget = getattr(kp, kind)(**{**_suiting(step, inputs), **inputs, **settings})
        widget.observe(lambda _: self._on_result(step, widget), result)
        self._widgets[step], self._fed[step] = widget, inputs
        return widget

    def _update_shown(self) -> None:
        if self.tab in self._steps():
            self._widget(self.tab)

    def _on_result(self, step: str, widget: Any) -> None:
        if self._is_feeding or widget is not self._widgets.get(step):
            return
        if step == "limits" and self._widgets[step].curve.method == "injection":
            return  # it comes from a thread, which must not wait for our lock, and feeds nothing
        with self._feeding():
            name = "sets" if step == "calibrators" else "data"
            if step != "mask" and getattr(widget, name) is not self._fed[step][name]:
                self._fed[step][name] = getattr(widget, name)
                self._publish({"source": getattr(widget, name)})  # data given to one is for all
            if step in self._feeders(self.tab):
                self._update_shown()

    def to_dict(self) -> dict[str, Any]:
        """Return the state as plain values, with that of each tab that has been opened."""
        state, tabs = super().to_dict(), {}
        for step in self._steps():
            if step in self._widgets:
                widget = self._widget(step)
                fed = [name for name, it in self._fed[step].items() if getattr(widget, name) is it]
                tabs[step] = {k: value for k, value in widget.to_dict().items() if k not in fed}
                state["sha256"] = tabs[step].pop("sha256") | state["sha256"]
        design = self._simulated[1] if self._is_from_mask else None
        return {**state, "simulated_from": design, "tabs": tabs}

    def _take(self, state: dict[str, Any], build: Builder) -> None:
        """Make the tabs anew, so that a state that fails leaves the present ones as they are."""
        tabs, design = state.get("tabs", {}), state.get("simulated_from")
        before = {name: getattr(self, name) for name in self._setting_names()}
        kept = self._widgets, self._fed, self._simulated
        with self._feeding(), collect_warnings():
            settings = {name: build(state[name]) for name in before if name in state}
            self._widgets, self._fed, self._pending = {}, {}, {}
            try:
                self._set(settings)
                self._check_settings()
                self._simulated = (self.source if design and "mask" in tabs else None), design
                for step in self._steps():
                    if step in tabs:
                        self._take_tab(step, tabs[step], build)
                self._update_shown()
            except BaseException:
                self._widgets, self._fed, self._simulated = kept
                self._set(before)
                raise
            finally:
                self._pending = None
            for step in {"mask", "fit"} & set(kept[0]):
                kept[0][step].stop()
            self._publish({}, set(before))

    def _take_tab(self, step: str, state: dict[str, Any], build: Builder) -> None:
        for feeder in self._feeders(step):
            self._widget(feeder)
        for given in self._inputs(step).values():
            build.reuse(given)
        names = getattr(kp, STEPS[step][0]).class_trait_names(setting=True)
        settings = {name: build(state[name]) for name in names if name in state}
        self._make(step, settings)._take_results(state)

    def _write_code(self, script: Script) -> None:
        if "mask" in self._widgets:
            script.add("# Mask")
            self.designer._write_code(script, "predicted_curve")
            script.add("")
        for step in self._steps()[1:]:
            widget = self._widget(step)
            script.add(f"# {step.capitalize()}")
            widget._write_code(script)
            if step != "image":
                script.add("")

    def _endings(self) -> list[str]:
        return [".json", ".py", ".fits", ".ecsv", ".csv", ".tex", ".pdf", ".png", ".svg"]

    def _export(self, scratch: Path, ending: str) -> None:
        if ending == ".fits":
            kp.write(self.data, scratch, overwrite=True)
        else:
            super()._export(scratch, ending)

    def _table_result(self) -> Any:
        return self.fitter._table_result()

    def figure(self) -> Figure:
        """Return the detection map, the contrast curve and the image."""
        figure = new_figure(14, 4.3)
        self.explorer.wait()
        results = self.fitter.fit, self.explorer.curve, self.imager.image
        for result, ax in zip(results, figure.subplots(1, 3), strict=True):
            result.plot(ax)
        return figure


def _opening(source: Any) -> dict[str, str]:
    """Return the tab and the controls to show first."""
    if isinstance(source, KernelPhases):
        return {"tab": "fit", "start_from": "phases"}
    if source is None:
        return {"tab": "mask", "start_from": "simulation"}
    return {"tab": "calibrators", "start_from": "frames"}


def _suiting(step: str, inputs: dict[str, Any], widget: Any = None) -> dict[str, Any]:
    """Return the settings that must change for a tab to suit its new inputs."""
    if step == "calibrators":
        if all(each.role == "target" for each in inputs["sets"]):
            return {"method": "none"}
        if widget is not None and widget.method == "none":
            return {"method": Settings.method}
    if step == "fit" and widget is not None and inputs["data"].target != widget.data.target:
        return {"n_companions": 1, "priors": kp.Priors()}
    return {}
