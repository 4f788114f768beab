"""`Workbench`: the tabs on screen, and the captions that say which feeds which."""

from pathlib import Path

import ipywidgets
import traitlets
from matplotlib.figure import Figure

from kpwidgets.io.extract import FramesLike
from kpwidgets.plots.common import GREEN, GREY, ORANGE
from kpwidgets.widgets.picker import FilePicker
from kpwidgets.widgets.state import settings_in_signature
from kpwidgets.widgets.view import View, chip, heading, muted, notes_html, row
from kpwidgets.widgets.workbench.inputs import SourceLike
from kpwidgets.widgets.workbench.source import SourcePanel
from kpwidgets.widgets.workbench.state import WorkbenchState
from kpwidgets.widgets.workbench.tabs import TABS

_STATUS_COLOURS = {"up to date": GREEN, "stale": ORANGE, "not opened": GREY, "not used": GREY}
_STALE_NIGHT_NOTE = "The night was simulated from an earlier design. Press Simulate to renew it."


@settings_in_signature
class Workbench(View, WorkbenchState):
    """The whole analysis in tabs: mask, calibrators, limits, fit and image.

    Each tab holds one of the other five widgets, which is made when it is first needed. The
    calibrated phases go to the fit, the limits and the image. A fit that is detected is subtracted
    for the limits and marked on the image. After a change, the tab on show follows at once. The
    others are marked stale, and follow when you show, read, save or export them.

    Each parameter but `calibrators` is also a trait: set it, or call `update`.

    Parameters
    ----------
    source : KernelPhases, ImageSets, Frames, or paths of phases or frames, optional
        The data. Calibrated phases skip the calibrators tab. By default it is the simulated night
        of `datasets.simulated_sets`.
    calibrators : Frames or paths, optional
        The calibrators' frames, if `source` is the target's.
    tab : {"mask", "calibrators", "limits", "fit", "image"}, optional
        The tab on show. By default it is ``"fit"`` for phases, ``"calibrators"`` for frames or
        image sets, and ``"mask"`` with no source.
    companions : tuple of Companion, default (Companion(120, 65, 5.5),)
        The target's companions in the night that `simulate` makes.
    n_sets : int, default 6
        The number of the target's image sets in that night. The calibrators get one more.
    seed : int, default 0
        The seed of that night.
    start_from : {"simulation", "phases", "frames"}, optional
        The controls on show above the tabs. By default they are those that suit `source`.

    Attributes
    ----------
    designer : MaskDesigner
        The widget of the mask tab.
    selector : CalibratorSelector
        That of the calibrators tab. It and the next three are up to date whenever you read them.
    explorer : ContrastExplorer
        That of the limits tab.
    fitter : CompanionFitter
        That of the fit tab.
    imager : ImageExplorer
        That of the image tab.
    data : KernelPhases
        The calibrated phases.
    stale : tuple of str
        The opened tabs whose input has changed since they were computed.
    notes : tuple of str
        Always empty, since each tab's widget has its own warnings.
    error : str
        The error that the last action with the mouse raised, or ``""``.

    Examples
    --------
    In a notebook, end a cell with ``bench`` to show it. This one starts from the phases of a
    simulated binary whose companion is at 120 mas.

    >>> import kpwidgets as kp
    >>> bench = kp.Workbench(kp.datasets.simulated_binary())
    >>> bench.tab
    'fit'
    >>> round(bench.fitter.fit.companions[0].sep_mas, -1)
    120.0
    >>> bench.explorer.curve.subtracted == bench.fitter.fit.companions
    True
    """

    def __init__(
        self,
        source: SourceLike | None = None,
        calibrators: FramesLike | None = None,
        **settings: object,
    ) -> None:
        super().__init__(source, calibrators, **settings)

    def _subtitle(self) -> str:
        if self.source is None:
            return "An example night (simulated)"
        return self.source.label if self._has_phases else self.source.summary()

    def _build(self) -> list[ipywidgets.Widget]:
        self._source_panel = SourcePanel(self)
        self._flow = ipywidgets.HTML()
        self._captions = {tab: ipywidgets.HTML() for tab in TABS}
        self._pages = {tab: ipywidgets.VBox([self._captions[tab]]) for tab in TABS}
        self._tabs = ipywidgets.Tab(list(self._pages.values())).add_class("kp-tabs")
        self._tabs.observe(self._on_tab, "selected_index")
        return [
            *self._source_panel.children,
            self._flow,
            self._error_box,
            self._tabs,
            heading("The whole analysis"),
        ]

    def _export_row(self) -> ipywidgets.Box:
        """Return the usual row, with a button that uploads a state: Voilà has no file browser."""
        upload = FilePicker(self, "State", self._load_uploads).upload
        upload.description = "Upload state"
        upload.tooltip = "Restore a saved state. Choose its data files with it"
        upload.layout.width = "150px"
        *controls, outcome = super()._export_row().children
        return row(*controls, upload, outcome).add_class("kp-whole")

    def _load_uploads(self, paths: list[Path]) -> None:
        """Load the state among uploaded files. The others are its data, which it finds itself."""
        json_paths = [path for path in paths if path.suffix.lower() == ".json"]
        state_path = json_paths[0] if json_paths else paths[0]
        with self._telling(f"Loaded {state_path.name}."):
            self.load(state_path)

    def _on_tab(self, event: traitlets.Bunch) -> None:
        if event.new is not None:
            self._attempt(lambda: self.update(tab=TABS[event.new]))

    def _picture(self) -> Figure:
        """Return the picture of the tab on show, which needs no other tab to be computed."""
        tab = self.tab if self.tab in self._usable_tabs() else "fit"
        return self._widget(tab)._picture()

    def _draw(self, changed: set[str]) -> None:
        self._source_panel.draw()
        self._flow.value = self._flow_html()
        self._tabs.titles = [self._tab_title(tab) for tab in TABS]
        for tab in TABS:
            self._draw_page(tab)
        if "tab" in changed:
            self._tabs.selected_index = TABS.index(self.tab)

    def _tab_title(self, tab: str) -> str:
        if tab in self.stale:
            return f"{tab.capitalize()} (stale)"
        return tab.capitalize()

    def _draw_page(self, tab: str) -> None:
        """Fill a tab with its caption and, once it has been shown, its widget."""
        caption_html = muted(self._caption(tab))
        if tab != "mask" and self._is_night_stale:
            caption_html += notes_html([_STALE_NIGHT_NOTE])
        caption = self._captions[tab]
        caption.value = caption_html

        page = self._pages[tab]
        widget = self._widgets.get(tab) if tab in self._usable_tabs() else None
        # Plots that are first drawn out of sight get the wrong size.
        if widget is not None and (tab == self.tab or widget in page.children):
            page.children = (caption, widget)
        else:
            page.children = (caption,)

    def _flow_html(self) -> str:
        """Return each tab's status, with arrows in the order that the results flow."""
        stages = [
            self._status_chip("mask"),
            self._status_chip("calibrators"),
            self._status_chip("fit"),
            self._status_chip("limits") + self._status_chip("image"),
        ]
        return f'<div class="kp-flow">{"→".join(stages)}</div>'

    def _status_chip(self, tab: str) -> str:
        status = self._status(tab)
        return chip(f"{tab.capitalize()}: {status}", _STATUS_COLOURS[status])

    def _status(self, tab: str) -> str:
        if tab not in self._usable_tabs() or (tab == "mask" and not self._is_from_mask):
            return "not used"
        if tab not in self._widgets:
            return "not opened"
        return "stale" if tab in self.stale else "up to date"

    def _caption(self, tab: str) -> str:
        """Say what feeds a tab, and what it feeds."""
        if tab == "mask":
            return "Simulate, above, turns this design into a night for the other tabs."
        if tab == "calibrators":
            return self._calibrators_caption()

        origin = "as opened" if self._has_phases else "from Calibrators"
        takes = f"Takes the phases {origin}"
        if tab == "fit":
            return f"{takes}. A fit that is detected goes to Limits and Image."
        if self._last_inputs.get(tab, {}).get("fit") is None:
            fitter = self._widgets.get("fit")
            if fitter is None or fitter.fit.detected:  # this tab has yet to take the fit
                return f"{takes}. The sources from Fit are used only if they are detected."
            return f"{takes}. The sources from Fit are not used. {fitter.fit.verdict}"
        use = "subtract" if tab == "limits" else "mark"
        return f"{takes}, and from Fit the sources to {use}."

    def _calibrators_caption(self) -> str:
        if self._has_phases:
            return "These phases are calibrated already. Start from frames or a simulated night."
        if self.source is None:
            origin = "the example night"
        elif self._is_from_mask:
            origin = "the night simulated from Mask"
        else:
            origin = "the frames"
        return f"Takes {origin}. Its phases go to Fit, Limits and Image."
