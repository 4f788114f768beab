"""What the `Workbench` starts from: phases or image sets, and the controls that choose them."""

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
    """A choice of start, and the controls of the chosen one."""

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
            "simulation": self._simulation(),
            "phases": data_picker(bench, Open=("Read OIFITS, or a file of ours", bench.start)),
            "frames": FilesPanel(bench, bench.start).box,
        }
        self.children = [row(ipywidgets.Label("Start from"), choice), *self._panels.values()]

    def _simulation(self) -> Any:
        bench, whole = self._bench, ipywidgets.IntText

        def lkca15() -> None:
            with collect_warnings():
                bench.start(datasets.simulated_lkca15())

        tooltip = "Simulate a night with the pupil and conditions of the Mask tab"
        return row(
            self._companion("sep_mas", "Companion (mas)", "Its separation", 180),
            self._companion("pa_deg", "PA (°)", "Its position angle", 105),
            self._companion("dmag", "Δmag", "Its brightness", 105),
            bench._setting("n_sets", whole, "Sets", "On the target; calibrators get one more", 88),
            bench._setting("seed", whole, "Seed", "Fixes the night", 92),
            bench._button("Simulate", tooltip, bench.simulate, button_style="primary"),
            bench._button("LkCa 15", "Simulate a night like the paper's instead", lkca15),
        )

    def _companion(self, name: str, *args: Any) -> Any:
        bench = self._bench

        def first() -> Companion:
            return bench.companions[0] if bench.companions else EXAMPLE_COMPANION

        def change(value: Any) -> None:
            bench.companions = (replace(first(), **{name: value}), *bench.companions[1:])

        box = control(ipywidgets.FloatText, *args)
        return bench._bind(box, lambda: getattr(first(), name), change)

    def draw(self) -> None:
        """Show the chosen start's controls."""
        for name, panel in self._panels.items():
            show(panel, name == self._bench.start_from)
