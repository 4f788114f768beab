"""The part of the `Workbench`'s state that makes each tab's widget and keeps it up to date.

The results flow one way: calibrators → fit → limits and image. A tab is stale when the inputs that
it last took are no longer the results of the tabs that feed it. The mask tab feeds the others only
through a simulated night, which then becomes `source`.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import traitlets

import kpwidgets as kp
from kpwidgets.base.errors import InputError
from kpwidgets.base.recipe import recipe_of
from kpwidgets.calibration.calibrate import Settings
from kpwidgets.extraction.image_set import ImageSets
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.widgets.state import State
from kpwidgets.widgets.workbench.inputs import EXAMPLE_COMPANION, SourceLike, as_source

# The tabs in their order on screen.
TABS = ("mask", "calibrators", "limits", "fit", "image")
# The name of each tab's widget, with every tab after those that feed it.
WIDGET_NAMES = {
    "mask": "MaskDesigner",
    "calibrators": "CalibratorSelector",
    "fit": "CompanionFitter",
    "limits": "ContrastExplorer",
    "image": "ImageExplorer",
}
# The trait that holds each tab's result.
_RESULT_TRAITS = {
    "mask": "budget",
    "calibrators": "data",
    "fit": "fit",
    "limits": "curve",
    "image": "image",
}


class _SourceTrait(traitlets.TraitType):
    """Phases or image sets, which may be given as frames or as files."""

    def validate(self, obj: object, value: SourceLike) -> KernelPhases | ImageSets | None:
        return as_source(value)


class TabsState(State):
    """Five widgets in a chain. Each is made, and later brought up to date, when it is needed.

    `Workbench` describes the traits.
    """

    source: Any = _SourceTrait(
        None, allow_none=True, help="KernelPhases or ImageSets; None is the example night."
    ).tag(setting=True)
    tab = traitlets.Unicode("mask", help="The tab on show.").tag(setting=True, automatic=True)
    companions: Any = traitlets.Tuple(
        (EXAMPLE_COMPANION,), help="The target's, in `simulate`."
    ).tag(setting=True)
    n_sets = traitlets.Int(6, help="On the target, in `simulate`.").tag(setting=True)
    seed = traitlets.Int(0).tag(setting=True)

    stale: Any = traitlets.Tuple(read_only=True, help="The tabs whose input has changed.")

    # The last night that `simulate` made, and the design that it was made from.
    _simulated_night: object = None
    _simulated_design: object = None
    _is_feeding = False

    def __init__(self) -> None:
        super().__init__()
        self._widgets: dict[str, Any] = {}  # of the tabs that have been opened
        self._last_inputs: dict[str, dict[str, Any]] = {}  # what each of those last took
        self._lock = threading.RLock()

    @property
    def _has_phases(self) -> bool:
        """Whether the source is calibrated already, and so skips the calibrators tab."""
        return isinstance(self.source, KernelPhases)

    @property
    def _is_from_mask(self) -> bool:
        """Whether the source is the night that `simulate` made from the mask tab."""
        return self.source is not None and self.source is self._simulated_night

    @property
    def _is_night_stale(self) -> bool:
        """Whether the source was simulated from a design that has changed since."""
        return self._is_from_mask and self._design() != self._simulated_design

    def _design(self) -> object:
        """Return all that decides a simulated night, as plain values that compare and save."""
        designer = self._widgets["mask"]
        return recipe_of(
            [designer.pupil, designer.observation, self.companions, self.n_sets, self.seed]
        )

    def _usable_tabs(self) -> list[str]:
        """Return the tabs that apply to the source, each after those that feed it."""
        tabs = list(WIDGET_NAMES)
        if self._has_phases:
            tabs.remove("calibrators")
        return tabs

    def _feeders(self, tab: str) -> list[str]:
        """Return the tabs whose results a tab takes."""
        if tab in ("mask", "calibrators"):
            return []
        feeders = []
        if not self._has_phases:
            feeders.append("calibrators")
        if tab != "fit":
            feeders.append("fit")
        return feeders

    def _inputs(self, tab: str) -> dict[str, Any]:
        """Return the settings that a tab takes from the source and its feeders, as they stand."""
        if tab == "mask":
            return {}
        if tab == "calibrators":
            return {"sets": kp.datasets.simulated_sets() if self.source is None else self.source}

        data = self.source if self._has_phases else self._widgets["calibrators"].data
        if tab == "fit":
            return {"data": data}

        fit = self._widgets["fit"].fit
        if not fit.detected:
            fit = None  # only a companion that is claimed is subtracted or marked
        if tab == "image":
            return {"data": data, "fit": fit}

        # The limits also take the image sets, to inject companions into before the calibration.
        sets = None if self._has_phases else self._widgets["calibrators"].sets
        return {"data": data, "fit": fit, "sets": sets}

    def _is_behind(self, tab: str) -> bool:
        """Return whether an opened tab, or any tab that feeds it, has new inputs to take."""
        for feeder in self._feeders(tab):
            if feeder not in self._widgets or self._is_behind(feeder):
                return True
        taken = self._last_inputs[tab]
        return any(taken[name] is not value for name, value in self._inputs(tab).items())

    def _find_stale(self) -> tuple[str, ...]:
        """Return the opened tabs whose results are out of date. The mask tab takes no input."""
        stale = []
        for tab in TABS:
            is_in_use = tab != "mask" and tab in self._widgets and tab in self._usable_tabs()
            if is_in_use and (self._is_night_stale or self._is_behind(tab)):
                stale.append(tab)
        return tuple(stale)

    @contextmanager
    def _feeding(self) -> Iterator[None]:
        """Change the tabs without taking it for the user's doing, and then update `stale`."""
        with self._lock:
            was_feeding = self._is_feeding
            self._is_feeding = True
            try:
                yield
            finally:
                self._is_feeding = was_feeding
                # During a change of our own settings, `_compute` finds the stale tabs instead.
                if not was_feeding and self._pending is None:
                    self._announce(stale=self._find_stale())

    def _widget(self, tab: str) -> Any:
        """Return a tab's widget, after making or updating it and all those that feed it."""
        if tab not in self._usable_tabs():
            raise InputError(
                "These phases are calibrated already. Open frames to pick calibrators."
            )
        with self._feeding():
            self._update_feeders(tab)
            if tab not in self._widgets:
                # Unlike a ContrastExplorer on its own, this one subtracts the fitted companions.
                settings = {"subtract": True} if tab == "limits" else {}
                self._make_widget(tab, settings)
            elif self._is_behind(tab):
                widget = self._widgets[tab]
                inputs = self._inputs(tab)
                widget.update(**inputs, **_settings_to_suit(tab, inputs, widget))
                self._last_inputs[tab] = inputs
            return self._widgets[tab]

    def _update_feeders(self, tab: str) -> None:
        for feeder in self._feeders(tab):
            self._widget(feeder)

    def _update_shown_tab(self) -> None:
        if self.tab in self._usable_tabs():
            self._widget(self.tab)

    def _make_widget(self, tab: str, settings: dict[str, Any]) -> Any:
        """Make a tab's widget, and follow its result. `settings` override the tab's inputs."""
        inputs = self._inputs(tab)
        widget_class = getattr(kp, WIDGET_NAMES[tab])
        widget = widget_class(**(_settings_to_suit(tab, inputs) | inputs | settings))
        widget.observe(lambda _: self._on_result(tab, widget), _RESULT_TRAITS[tab])
        self._widgets[tab] = widget
        self._last_inputs[tab] = inputs
        return widget

    def _on_result(self, tab: str, widget: Any) -> None:
        """Follow a result that the user changed within a tab."""
        was_replaced = widget is not self._widgets.get(tab)  # as by loading a state
        if self._is_feeding or was_replaced:
            return
        if tab == "limits" and widget.curve.method == "injection":
            return  # it comes from a thread, which must not wait for our lock, and feeds nothing
        with self._feeding():
            if tab != "mask":
                self._share_new_data(tab, widget)
            if tab in self._feeders(self.tab):
                self._update_shown_tab()

    def _share_new_data(self, tab: str, widget: Any) -> None:
        """If the user gave one tab other data, make that the source of all the tabs."""
        name = "sets" if tab == "calibrators" else "data"
        data = getattr(widget, name)
        if data is not self._last_inputs[tab][name]:
            self._last_inputs[tab][name] = data
            self._publish({"source": data})


def _settings_to_suit(tab: str, inputs: dict[str, Any], widget: Any = None) -> dict[str, Any]:
    """Return the settings that must change for a tab to suit its new inputs.

    `widget` is the tab's widget, or None if that is about to be made.
    """
    if tab == "calibrators":
        has_calibrators = any(image_set.role != "target" for image_set in inputs["sets"])
        if not has_calibrators:
            return {"method": "none"}
        if widget is not None and widget.method == "none":
            return {"method": Settings.method}
    if tab == "fit" and widget is not None and inputs["data"].target != widget.data.target:
        return {"n_companions": 1, "priors": kp.Priors()}
    return {}
