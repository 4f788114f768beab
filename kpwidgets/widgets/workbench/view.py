"""`Workbench`."""

from typing import Any

import ipywidgets

from kpwidgets.plots.common import GREEN, GREY, ORANGE
from kpwidgets.widgets.picker import FilePicker
from kpwidgets.widgets.view import View, chip, heading, muted, notes_html, row
from kpwidgets.widgets.workbench.source import SourcePanel
from kpwidgets.widgets.workbench.state import TABS, WorkbenchState

_COLOURS = {"up to date": GREEN, "stale": ORANGE}
_OLD_NIGHT = "The night was simulated from an earlier design. Press Simulate to renew it."


class Workbench(View, WorkbenchState):
    """The whole analysis in tabs: mask, calibrators, limits, fit and image.

    Parameters
    ----------
    source : KernelPhases, ImageSets, Frames, or paths of phases or frames, optional
        By default `datasets.simulated_sets()`.
    calibrators : Frames or paths, optional
        The calibrators' frames, if `source` is the target's.
    **settings
        First values of the traits, such as ``tab="fit"``.
    """

    def _subtitle(self) -> str:
        if self.source is None:
            return "An example night (simulated)"
        return self.source.label if self._has_phases else self.source.summary()

    def _build(self) -> list[Any]:
        self._start = SourcePanel(self)
        self._flow = ipywidgets.HTML()
        self._captions = {tab: ipywidgets.HTML() for tab in TABS}
        self._pages = {tab: ipywidgets.VBox([self._captions[tab]]) for tab in TABS}
        self._tabs = ipywidgets.Tab(list(self._pages.values())).add_class("kp-tabs")
        self._tabs.observe(self._on_tab, "selected_index")
        return [
            *self._start.children,
            self._flow,
            self._error_box,
            self._tabs,
            heading("The whole analysis"),
        ]

    def _export_row(self) -> Any:
        upload = FilePicker(self, "State", self._load_uploads).upload
        upload.description, upload.layout.width = "Upload state", "150px"
        upload.tooltip = "Restore a saved state. Choose its data files with it"
        *controls, done = super()._export_row().children
        return row(*controls, upload, done).add_class("kp-whole")

    def _load_uploads(self, paths: list[Any]) -> None:
        state = next((path for path in paths if path.suffix.lower() == ".json"), paths[0])
        with self._telling(f"Loaded {state.name}."):
            self.load(state)

    def _on_tab(self, event: Any) -> None:
        if event.new is not None:
            self._attempt(lambda: self.update(tab=TABS[event.new]))

    def _picture(self) -> Any:
        return self._widget(self.tab if self.tab in self._steps() else "fit")._picture()

    def _draw(self, changed: set[str]) -> None:
        self._start.draw()
        self._flow.value = self._flow_html()
        self._tabs.titles = [tab.capitalize() + " (stale)" * (tab in self.stale) for tab in TABS]
        for tab, page in self._pages.items():
            caption = self._captions[tab]
            is_old = tab != "mask" and self._is_night_stale
            caption.value = muted(self._caption(tab)) + notes_html([_OLD_NIGHT] * is_old)
            widget = self._widgets.get(tab) if tab in self._steps() else None
            # Plots that are first drawn out of sight get the wrong size.
            is_on_page = widget is not None and (tab == self.tab or widget in page.children)
            page.children = (caption, widget) if is_on_page else (caption,)
        if "tab" in changed:
            self._tabs.selected_index = TABS.index(self.tab)

    def _status(self, tab: str) -> str:
        if tab not in self._steps() or (tab == "mask" and not self._is_from_mask):
            return "not used"
        if tab not in self._widgets:
            return "not opened"
        return "stale" if tab in self.stale else "up to date"

    def _flow_html(self) -> str:
        def one(tab: str) -> str:
            status = self._status(tab)
            return chip(f"{tab.capitalize()}: {status}", _COLOURS.get(status, GREY))

        parts = [one("mask"), one("calibrators"), one("fit"), one("limits") + one("image")]
        return f'<div class="kp-flow">{"→".join(parts)}</div>'

    def _caption(self, tab: str) -> str:
        """Say what feeds a tab, and what it feeds."""
        if tab == "mask":
            return "Simulate, above, turns this design into a night for the other tabs."
        if tab == "calibrators" and self._has_phases:
            return "These phases are calibrated already. Start from frames or a simulated night."
        if tab == "calibrators":
            origin = "the night simulated from Mask" if self._is_from_mask else "the frames"
            origin = "the example night" if self.source is None else origin
            return f"Takes {origin}. Its phases go to Fit, Limits and Image."
        takes = "Takes the phases " + ("as opened" if self._has_phases else "from Calibrators")
        if tab == "fit":
            return f"{takes}. A fit that reaches 3σ goes to Limits and Image."
        if self._fed.get(tab, {}).get("fit") is None:
            return f"{takes}. The sources from Fit are not used unless they reach 3σ."
        use = "subtract" if tab == "limits" else "mark"
        return f"{takes}, and from Fit the sources to {use}."
