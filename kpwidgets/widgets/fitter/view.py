"""`CompanionFitter`: the widget's layout, and the controls of the fit."""

from dataclasses import replace
from typing import Any

import ipywidgets

from kpwidgets.fitting.companions import MAX_COMPANIONS
from kpwidgets.fitting.sampling.posterior import Priors
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.widgets.fitter.chain_panel import ChainPanel
from kpwidgets.widgets.fitter.panels import (
    MapChart,
    ModelChart,
    ResidualChart,
    evidence_html,
    fitted_html,
    placed_html,
)
from kpwidgets.widgets.fitter.state import FitterState
from kpwidgets.widgets.picker import data_picker
from kpwidgets.widgets.state import DataLike, settings_in_signature
from kpwidgets.widgets.view import View, column, control, panels, row


@settings_in_signature
class CompanionFitter(View, FitterState):
    """Find companions on a detection map, refine them and sample their posterior.

    The widget opens on a blind fit by `fit_companions`. A click or a drag tries a source at another
    position, `refine` fits from there, and `run` samples the posterior as `sample` does. Each
    parameter is also a trait: set it, or call `update`, and the results follow.

    New data resets the range of separations. A new fit discards the Markov chain, and so does a
    change of `priors`, `sample_error_scale` or `seed`.

    Parameters
    ----------
    data : KernelPhases, path or paths, optional
        Calibrated phases, or files of them. By default a simulated binary.
    priors : Priors, default Priors()
        The uniform priors of the chain, which hold for every companion.
    sample_error_scale : bool, default False
        Whether the chain also samples a common factor on the errors.
    seed : int, default 0
        The seed of the chain.
    n_steps : int, default 0
        The steps that each `run` or `resume` takes. With 0 the chain runs until it has converged.
    n_companions : int, default 1
        The number of companions that a blind search looks for.
    min_sep_mas, max_sep_mas : float, optional
        The inner and outer edges of the search, in mas, which also bound the fit. By default it
        runs from λ/4B out to a radius set by the shortest baseline and the bandwidth.
    start : tuple of Companion, default ()
        Where the fit starts. Their number replaces `n_companions`. With none the search is blind.
    sources : tuple of Companion, default ()
        The companions drawn on the map, fitted or placed. By default they are those of the fit.
    selected : int, default 0
        The source, counted from 0, that a click moves. The map and the traces are of this one.

    Attributes
    ----------
    fit : CompanionFit
        The last fit. Moving a source does not change it: see `sources_are_fitted`.
    posterior : Posterior or None
        The chain and its summary, once a run has ended or been stopped.
    running : bool
        Whether the chain is running.
    steps_taken : int
        The length of the chain so far.
    notes : tuple of str
        The warnings about the data and the fit.
    error : str
        The error that the last action with the mouse raised, or ``""``.

    Examples
    --------
    In a notebook, end a cell with ``fitter`` to show it. This one fits a simulated binary whose
    companion is at 120 mas.

    >>> import kpwidgets as kp
    >>> fitter = kp.CompanionFitter(kp.datasets.simulated_binary(), max_sep_mas=200)
    >>> round(fitter.fit.companions[0].sep_mas, -1)
    120.0
    >>> fitter.place(east_mas=100, north_mas=60)  # as a click on the map does
    >>> fitter.sources_are_fitted
    False
    >>> fitter.refine()
    >>> round(fitter.sources[0].sep_mas, -1)
    120.0
    """

    def __init__(self, data: DataLike = None, **settings: object) -> None:
        super().__init__(data, **settings)

    def _subtitle(self) -> str:
        kinds = "phases and amplitudes" if self.data.fits_amplitudes else "phases"
        return f"{self.data.label}, {self.data.n_data} independent {kinds}"

    def _build(self) -> list[ipywidgets.Widget]:
        self._map = self._build_map()
        self._handles = self._map.handles
        self._model_chart = ModelChart()
        self._residual_chart = ResidualChart()
        self._result = ipywidgets.HTML().add_class("kp-result")
        self._evidence = ipywidgets.HTML().add_class("kp-evidence")
        self._chain_panel = ChainPanel(self)
        return [
            data_picker(self, Open=("Read the file and search it", self._open)),
            self._build_search_row(),
            self._build_source_row(),
            self._error_box,
            panels(
                column(self._map.box),
                column(self._model_chart.figure, self._residual_chart.figure),
            ),
            self._result,
            self._evidence,
            self._notes_box,
            *self._chain_panel.children,
        ]

    def _build_map(self) -> MapChart:
        """Return the detection map, on which a click or a drag moves a source."""

        def on_click(east_mas: float, north_mas: float) -> None:
            self._attempt(lambda: self.place(east_mas, north_mas))

        def on_press(_handles: object, event: dict[str, Any]) -> None:
            self._attempt(lambda: self.update(selected=int(event["index"])))

        def on_handle_move(index: int, east_mas: float, north_mas: float) -> None:
            self._attempt(lambda: self.place(east_mas, north_mas, index))

        chart = MapChart(on_handle_move)
        chart.on_click(on_click)
        chart.handles.on_drag_start(on_press)
        return chart

    def _build_search_row(self) -> ipywidgets.Box:
        return row(
            self._edge_box("min_sep_mas", "Search from (mas)", "The inner edge of the search", 195),
            self._edge_box("max_sep_mas", "to", "The outer edge of the search, in mas", 100),
            self._button("Search", "Search blindly, for all sources jointly", self.search),
            self._button("Refine", "Fit, starting from the circles on the map", self.refine),
        )

    def _edge_box(self, name: str, label: str, tooltip: str, width_px: int) -> ipywidgets.FloatText:
        """Return a box for an edge of the search. It shows the fit's, as a setting may be None."""
        return self._bind(
            control(ipywidgets.FloatText, label, tooltip, width_px).add_class(f"kp-{name}"),
            lambda: float(f"{getattr(self.fit, name):.4g}"),
            lambda sep_mas: self.update(**{name: sep_mas}),
        )

    def _build_source_row(self) -> ipywidgets.Box:
        self._source_menu = self._bind(
            control(ipywidgets.Dropdown, "Source", "The one that a click moves", 125),
            lambda: self.selected,
            lambda index: self.update(selected=index),
        )
        self._add = self._button("Add", "Fit one more source", self.add_source)
        self._remove = self._button("Remove", "Fit without this source", self.remove_source)
        tooltip = "The selected source's contrast"
        dmag_slider = self._bind(
            control(ipywidgets.FloatSlider, "Δmag", tooltip, 270, max=15, step=0.01),
            lambda: self.sources[self.selected].dmag,
            self._set_dmag,
        )
        return row(self._source_menu.add_class("kp-source"), self._add, self._remove, dmag_slider)

    def _open(self, data: KernelPhases) -> None:
        """Take the data of a file. What was chosen for one real target does not suit another."""
        if data.target != self.data.target and not self.data.simulated:
            self.update(data=data, n_companions=1, priors=Priors())
        else:
            self.update(data=data)

    def _set_dmag(self, dmag: float) -> None:
        sources = list(self.sources)
        sources[self.selected] = replace(sources[self.selected], dmag=dmag)
        self.sources = tuple(sources)

    def _draw(self, changed: set[str]) -> None:
        if changed & {"fit", "sources", "selected"}:
            self._map.draw(self)
            self._draw_source_row()
            self._draw_model()
        if "fit" in changed:
            self._evidence.value = evidence_html(self.fit)
        self._chain_panel.draw(changed)

    def _draw_source_row(self) -> None:
        n_sources = len(self.sources)
        options = tuple((str(index + 1), index) for index in range(n_sources))
        if options != self._source_menu.options:
            self._source_menu.options = options
        self._add.disabled = n_sources >= MAX_COMPANIONS
        self._remove.disabled = n_sources == 1

    def _draw_model(self) -> None:
        """Show how well the sources on the map fit the data."""
        scene = sum(self.sources, self.fit._host)
        residuals_sigma = self.data.residuals(scene)
        self._model_chart.show(self.data, scene)
        self._residual_chart.show(residuals_sigma)
        if self.sources_are_fitted:
            self._result.value = fitted_html(self.fit)
        else:
            self._result.value = placed_html(self.sources, self.fit)
