"""The controls above the tabs of the `Workbench`, which choose what the analysis starts from."""

from dataclasses import replace
from typing import Any

import ipywidgets

from kpwidgets import datasets
from kpwidgets.base.errors import collect_warnings
from kpwidgets.phases.point_sources import Companion
from kpwidgets.widgets.frame_picker import FilesPanel
from kpwidgets.widgets.picker import data_picker
from kpwidgets.widgets.view import control, row, show
from kpwidgets.widgets.workbench.inputs import EXAMPLE_COMPANION, STARTS


class SourcePanel:
    """A choice between a simulation, phases and frames, and the controls of the chosen one.

    Parameters
    ----------
    bench : Workbench
        The widget that the controls act on.

    Attributes
    ----------
    children : list of ipywidgets.Widget
        The panel's rows, from top to bottom.
    """

    def __init__(self, bench: Any) -> None:
        self._bench = bench
        choice = bench._setting(
            "start_from",
            ipywidgets.ToggleButtons,
            "",
            "What the tabs below work on",
            480,
            options=[(label, name) for name, label in STARTS.items()],
        )
        self._panels = {
            "simulation": self._build_simulation_row(),
            "phases": data_picker(bench, Open=("Read OIFITS, or a file of ours", bench.start)),
            "frames": FilesPanel(bench, bench.start).box,
        }
        self.children = [row(ipywidgets.Label("Start from"), choice), *self._panels.values()]

    def _build_simulation_row(self) -> ipywidgets.Box:
        bench = self._bench

        def start_lkca15() -> None:
            with collect_warnings():  # the tabs show them, from the notes
                bench.start(datasets.simulated_lkca15())

        sets_tooltip = "Image sets of the target. The calibrators get one more"
        simulate_tooltip = "Simulate a night with the pupil and conditions of the Mask tab"
        return row(
            self._companion_box("sep_mas", "Companion (mas)", "Its separation", 180),
            self._companion_box("pa_deg", "PA (°)", "Its position angle", 105),
            self._companion_box("dmag", "Δmag", "Its contrast", 105),
            bench._setting("n_sets", ipywidgets.IntText, "Sets", sets_tooltip, 88),
            bench._setting("seed", ipywidgets.IntText, "Seed", "Fixes the simulated night", 92),
            bench._button("Simulate", simulate_tooltip, bench.simulate, button_style="primary"),
            bench._button("LkCa 15", "Simulate a night like the paper's instead", start_lkca15),
        )

    def _companion_box(
        self, name: str, label: str, tooltip: str, width_px: int
    ) -> ipywidgets.FloatText:
        """Return a box for one field of the first companion. Only code can set any others."""
        bench = self._bench

        def first_companion() -> Companion:
            return bench.companions[0] if bench.companions else EXAMPLE_COMPANION

        def change(value: float) -> None:
            changed = replace(first_companion(), **{name: value})
            bench.companions = (changed, *bench.companions[1:])

        box = control(ipywidgets.FloatText, label, tooltip, width_px)
        return bench._bind(box, lambda: getattr(first_companion(), name), change)

    def draw(self) -> None:
        """Show the controls that the setting `start_from` names, and hide the others."""
        for name, panel in self._panels.items():
            show(panel, name == self._bench.start_from)
