"""The state of `Workbench`: what the analysis starts from, and how it is saved and exported."""

from pathlib import Path
from typing import Any

import traitlets
from matplotlib.figure import Figure

import kpwidgets as kp
from kpwidgets.base.errors import check_choice, check_count, collect_warnings
from kpwidgets.base.result import Result
from kpwidgets.extraction.image_set import ImageSets
from kpwidgets.io.extract import FramesLike
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import as_companions
from kpwidgets.plots.common import new_figure
from kpwidgets.widgets.recipes import Builder, Script
from kpwidgets.widgets.state import FIGURE_ENDINGS, TABLE_ENDINGS
from kpwidgets.widgets.workbench.inputs import STARTS, SourceLike, as_source
from kpwidgets.widgets.workbench.tabs import TABS, WIDGET_NAMES, TabsState

_MAX_SIMULATED_SETS = 99  # on the target


class WorkbenchState(TabsState):
    """A whole analysis, from its source to the results of five widgets.

    `Workbench` describes the arguments and the traits.
    """

    _kind = "Workbench"

    start_from = traitlets.Unicode("simulation", help="The controls on show.").tag(
        setting=True, automatic=True
    )

    def __init__(
        self,
        source: SourceLike | None = None,
        calibrators: FramesLike | None = None,
        **settings: object,
    ) -> None:
        super().__init__()
        opened = as_source(source, calibrators)
        first_settings: dict[str, object] = {"source": opened, **_first_shown(opened)}
        self._begin(**(first_settings | settings))

    def _compute(self, changed: set[str]) -> dict[str, Any]:
        self._check_settings()
        if changed & {"source", "tab"}:
            self._update_shown_tab()
        return {"stale": self._find_stale()}

    def _check_settings(self) -> None:
        check_choice("tab", self.tab, TABS)
        check_choice("start", self.start_from, STARTS)
        check_count("n_sets", self.n_sets, 1, _MAX_SIMULATED_SETS)
        check_count("seed", self.seed, 0, 2**63)
        as_companions(self.companions)

    @property
    def designer(self) -> "kp.MaskDesigner":
        """The `MaskDesigner` of the mask tab."""
        return self._widget("mask")

    @property
    def selector(self) -> "kp.CalibratorSelector":
        """The `CalibratorSelector`, brought up to date. A source of calibrated phases has none."""
        return self._widget("calibrators")

    @property
    def fitter(self) -> "kp.CompanionFitter":
        """The `CompanionFitter` of the fit tab, brought up to date."""
        return self._widget("fit")

    @property
    def explorer(self) -> "kp.ContrastExplorer":
        """The `ContrastExplorer` of the limits tab, brought up to date."""
        return self._widget("limits")

    @property
    def imager(self) -> "kp.ImageExplorer":
        """The `ImageExplorer` of the image tab, brought up to date."""
        return self._widget("image")

    @property
    def data(self) -> KernelPhases:
        """The calibrated phases that the fit, the limits and the image use."""
        return self.source if self._has_phases else self.selector.data

    def start(
        self, source: SourceLike | None, calibrators: FramesLike | None = None, **options: object
    ) -> None:
        """Start from phases or frames, or files of either, and show the first tab that they need.

        Parameters
        ----------
        source : KernelPhases, ImageSets, Frames, or paths of phases or frames
            The data. None is the simulated example night.
        calibrators : Frames or paths, optional
            The calibrators' frames, if `source` is the target's.
        **options
            They go to `kp.read` for files of phases, and to `kp.extract` for frames.
        """
        opened = as_source(source, calibrators, **options)
        self.update(source=opened, tab=_first_shown(opened)["tab"])

    def simulate(self) -> None:
        """Start from a night simulated with the mask tab's pupil and conditions.

        The target has `companions`, and `n_sets` image sets. The calibrators get one set more. The
        tabs are marked stale after a change of this design, until the night is simulated again.
        """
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
        sets = as_source(night)

        # These are set first, because the tabs are drawn during `start` and say where it came from.
        earlier = (self._simulated_night, self._simulated_design)
        self._simulated_design = self._design()
        self._simulated_night = sets
        try:
            self.start(sets)
        except BaseException:
            self._simulated_night, self._simulated_design = earlier
            raise

    def to_dict(self) -> dict[str, Any]:
        """Return the state as plain values, with that of each tab that has been opened.

        Stale tabs are brought up to date first. Data is recorded by how it was read or made.

        Returns
        -------
        dict
            The settings, ready for JSON. ``"tabs"`` holds those of each opened tab, and
            ``"simulated_from"`` the design of a night that `simulate` made.

        Raises
        ------
        InputError
            If any data was made in memory, so that a saved state could not find it again.
        """
        state = super().to_dict()
        tab_states = {}
        for tab in self._usable_tabs():
            if tab in self._widgets:
                tab_states[tab] = self._tab_to_dict(tab)
                # One table holds the checksums of all the files.
                state["sha256"] = tab_states[tab].pop("sha256") | state["sha256"]
        design = self._simulated_design if self._is_from_mask else None
        return {**state, "simulated_from": design, "tabs": tab_states}

    def _tab_to_dict(self, tab: str) -> dict[str, Any]:
        """Return a tab's state, without the inputs that its feeders will give it again."""
        widget = self._widget(tab)
        state = widget.to_dict()
        for name, value in self._last_inputs[tab].items():
            if getattr(widget, name) is value:
                del state[name]
        return state

    def _take(self, state: dict[str, Any], build: Builder) -> None:
        """Make the tabs anew, so that a state that fails leaves the present ones as they are."""
        old_settings = {name: getattr(self, name) for name in self._setting_names()}
        old_widgets = self._widgets
        old_inputs = self._last_inputs
        old_simulation = (self._simulated_night, self._simulated_design)
        with self._feeding(), collect_warnings():
            settings = {name: build(state[name]) for name in old_settings if name in state}
            self._widgets = {}
            self._last_inputs = {}
            self._pending = {}  # so that setting a trait computes nothing yet
            try:
                self._set(settings)
                self._check_settings()
                self._restore_tabs(state, build)
            except BaseException:
                self._widgets = old_widgets
                self._last_inputs = old_inputs
                self._simulated_night, self._simulated_design = old_simulation
                self._set(old_settings)
                raise
            finally:
                self._pending = None
            for tab in ("mask", "fit"):  # a search or a chain may still be running
                if tab in old_widgets:
                    old_widgets[tab].stop()
            self._publish({}, set(old_settings))

    def _restore_tabs(self, state: dict[str, Any], build: Builder) -> None:
        """Make the widget of each tab that a saved state holds, and that of the tab on show."""
        tab_states = state.get("tabs", {})
        self._simulated_design = state.get("simulated_from")
        is_from_mask = self._simulated_design and "mask" in tab_states
        self._simulated_night = self.source if is_from_mask else None
        for tab in self._usable_tabs():
            if tab in tab_states:
                self._restore_tab(tab, tab_states[tab], build)
        self._update_shown_tab()

    def _restore_tab(self, tab: str, state: dict[str, Any], build: Builder) -> None:
        self._update_feeders(tab)
        # A setting that refers to an input, as a fit does to its data, must get that very object.
        for value in self._inputs(tab).values():
            build.reuse(value)
        names = getattr(kp, WIDGET_NAMES[tab]).class_trait_names(setting=True)
        settings = {name: build(state[name]) for name in names if name in state}
        widget = self._make_widget(tab, settings)
        widget._take_results(state)

    def _write_code(self, script: Script) -> None:
        if "mask" in self._widgets:
            script.add("# Mask")
            self.designer._write_code(script, "predicted_curve")
            script.add("")
        analysis_tabs = [tab for tab in self._usable_tabs() if tab != "mask"]
        for tab in analysis_tabs:
            widget = self._widget(tab)
            script.add(f"# {tab.capitalize()}")
            widget._write_code(script)
            if tab != analysis_tabs[-1]:
                script.add("")

    def _endings(self) -> list[str]:
        return [".json", ".py", ".fits", *TABLE_ENDINGS, *FIGURE_ENDINGS]

    def _export(self, scratch: Path, ending: str) -> None:
        if ending == ".fits":
            kp.write(self.data, scratch, overwrite=True)
        else:
            super()._export(scratch, ending)

    def _table_result(self) -> Result:
        return self.fitter._table_result()

    def figure(self) -> Figure:
        """Draw the detection map, the contrast curve and the image.

        Tabs that are stale or not yet opened are computed first, and injections are waited for.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure of three panels.
        """
        figure = new_figure(14, 4.3)
        self.explorer.wait()
        map_ax, curve_ax, image_ax = figure.subplots(1, 3)
        self.fitter.fit.plot(map_ax)
        self.explorer.curve.plot(curve_ax)
        self.imager.image.plot(image_ax)
        return figure


def _first_shown(source: KernelPhases | ImageSets | None) -> dict[str, str]:
    """Return the tab and the controls to show first for a source."""
    if isinstance(source, KernelPhases):
        return {"tab": "fit", "start_from": "phases"}
    if source is None:
        return {"tab": "mask", "start_from": "simulation"}
    return {"tab": "calibrators", "start_from": "frames"}
