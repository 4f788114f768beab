"""The sampling half of `CompanionFitter`: priors, buttons, live traces and the posterior."""

from dataclasses import replace
from typing import Any

import ipywidgets

from kpwidgets.base.result import escape, html_table, with_error
from kpwidgets.fitting.sampling.mcmc import Sampler
from kpwidgets.fitting.sampling.posterior import Posterior
from kpwidgets.plots.common import COLOURS, figure_bytes, new_figure
from kpwidgets.plots.fits import corner_size_in, parameter_label, plot_corner
from kpwidgets.widgets.charts import Chart, set_points
from kpwidgets.widgets.view import column, control, heading, notes_html, panels, row, show

# A trace shows only this many walkers and steps, so that it can be redrawn while the chain runs.
_N_TRACED_WALKERS = 5
_N_TRACE_POINTS = 200
_PARAMETERS_PER_SOURCE = 3  # separation, position angle and Δmag
_MAX_CORNER_WIDTH_PX = 820


class ChainPanel:
    """The controls and plots of a fitter's Markov chain.

    Parameters
    ----------
    fitter : CompanionFitter
        The widget that the controls act on.

    Attributes
    ----------
    children : list of ipywidgets.Widget
        The panel's rows, from top to bottom.
    """

    def __init__(self, fitter: Any) -> None:
        self._fitter = fitter
        self.children = [
            heading("Posterior"),
            row(
                *self._prior_boxes("sep_mas", "Priors: separation (mas)", 238),
                *self._prior_boxes("pa_deg", "PA (°)", 112),
                *self._prior_boxes("dmag", "Δmag", 115),
            ),
            self._build_run_row(),
            self._build_traces(),
            self._build_summary(),
        ]

    def _prior_boxes(self, name: str, label: str, width_px: int) -> list[ipywidgets.FloatText]:
        """Return boxes for the lower and upper ends of the prior on one parameter."""
        lower = control(ipywidgets.FloatText, label, "The uniform prior's lower end", width_px)
        upper = control(ipywidgets.FloatText, "to", "The uniform prior's upper end", 96)
        return [self._bind_prior(lower, name, end=0), self._bind_prior(upper, name, end=1)]

    def _bind_prior(self, box: ipywidgets.FloatText, name: str, end: int) -> ipywidgets.FloatText:
        """Tie a box to the lower (0) or upper (1) end of a prior, and return the box."""
        fitter = self._fitter

        def bounds() -> list[float]:
            # Only the prior on separation can be None, which means the range that was searched.
            searched_mas = (fitter.fit.min_sep_mas, fitter.fit.max_sep_mas)
            return list(getattr(fitter.priors, name) or searched_mas)

        def change(value: float) -> None:
            new_bounds = bounds()
            new_bounds[end] = value
            fitter.priors = replace(fitter.priors, **{name: tuple(new_bounds)})

        return fitter._bind(box, lambda: float(f"{bounds()[end]:.4g}"), change)

    def _build_run_row(self) -> ipywidgets.Box:
        fitter = self._fitter
        self._run = fitter._button("Run", "Start a new chain", fitter.run, button_style="primary")
        self._stop = fitter._button("Stop", "Stop, and summarise the chain so far", fitter.stop)
        self._resume = fitter._button("Continue", "Go on with the same chain", fitter.resume)
        self._progress = ipywidgets.FloatProgress(max=1, layout={"width": "100px"})
        self._status = ipywidgets.HTML().add_class("kp-status")
        return row(
            self._run,
            self._stop,
            self._resume,
            fitter._setting("n_steps", ipywidgets.IntText, "Steps", "0: until converged", 125),
            fitter._setting("seed", ipywidgets.IntText, "Seed", "Fixes the chain", 100),
            fitter._setting(
                "sample_error_scale",
                ipywidgets.Checkbox,
                "Fit error scale",
                "Sample a common factor on the errors, uniform in its logarithm",
                120,
            ),
            self._progress,
            self._status,
        )

    def _build_traces(self) -> ipywidgets.Box:
        """Return a row with a chart for each parameter of the selected source."""
        self._charts = []
        self._traces = []
        for _ in range(_PARAMETERS_PER_SOURCE):
            chart = Chart("Step", "", 160, 272, left=64)
            chart.y.label_offset = "48px"
            self._charts.append(chart)
            self._traces.append(chart.add("Lines", colors=list(COLOURS), stroke_width=0.8))
        self._trace_row = panels(*(chart.figure for chart in self._charts))
        return self._trace_row

    def _build_summary(self) -> ipywidgets.Box:
        """Return the corner plot, with the table of medians beside it."""
        self._corner = ipywidgets.Image(format="png").add_class("kp-picture")
        self._corner_box = column(self._corner)
        self._table = ipywidgets.HTML()
        self._summary = panels(self._corner_box, column(self._table))
        return self._summary

    def draw(self, changed: set[str]) -> None:
        """Bring the panel up to date with the fitter's `changed` traits."""
        fitter = self._fitter
        if "posterior" in changed:
            self._draw_posterior(fitter.posterior)
        if changed & {"steps_taken", "selected"}:
            self._draw_traces(fitter._sampler)
        if changed & {"steps_taken", "running", "posterior"}:
            self._draw_run_row()

    def _draw_run_row(self) -> None:
        fitter = self._fitter
        self._run.disabled = fitter.running
        self._stop.disabled = not fitter.running
        self._resume.disabled = fitter.running or fitter.posterior is None
        goal_steps = fitter._sampler.goal_steps if fitter._sampler else 0
        self._progress.value = fitter.steps_taken / max(goal_steps, 1)
        self._status.value = f"{fitter.steps_taken} of {goal_steps} steps" if goal_steps else ""

    def _draw_traces(self, sampler: Sampler | None) -> None:
        if sampler is None or sampler.n_steps < 2:
            show(self._trace_row, False)
            return
        show(self._trace_row, True)
        steps, positions = sampler.trace(_N_TRACE_POINTS, _N_TRACED_WALKERS)

        # The selected source may have been placed after the fit, and so not be in the chain.
        n_sampled_sources = sum(name.startswith("sep_mas") for name in sampler.names)
        source = min(self._fitter.selected, n_sampled_sources - 1)
        for offset, chart in enumerate(self._charts):
            parameter = _PARAMETERS_PER_SOURCE * source + offset
            values = positions[..., parameter]  # (n_points, n_walkers)
            set_points(self._traces[offset], steps, values.T)
            chart.fit(steps, values, 0.02)
            chart.y.label = parameter_label(sampler.names[parameter])

    def _draw_posterior(self, posterior: Posterior | None) -> None:
        # Hidden until the corner plot is ready, which takes seconds for several sources.
        show(self._summary, False)
        if posterior is None:
            return
        self._status.value = "Drawing…"
        self._table.value = _posterior_html(posterior)

        size_in = corner_size_in(posterior)
        figure = new_figure(size_in, size_in)
        plot_corner(posterior, figure.subplots())
        width_px = min(int(80 * size_in), _MAX_CORNER_WIDTH_PX)
        self._corner_box.layout.width = f"{width_px}px"
        self._corner.value = figure_bytes(figure, dpi=110 if size_in < 8 else 80)
        show(self._summary, True)


def _posterior_html(posterior: Posterior) -> str:
    """Return a table of each parameter's median and error, and whether the chain has converged."""
    columns = posterior._columns()
    errors = (columns["minus_err"] + columns["plus_err"]) / 2
    table = {
        "Parameter": map(parameter_label, posterior.names),
        "Median ± 1σ": map(with_error, columns["median"], errors),
        "Autocorrelation": [f"{steps:.0f} steps" for steps in posterior.autocorrelation_steps],
    }
    verdict = (
        f"{posterior.effective_samples:.0f} effective samples, after a burn-in of "
        f"{posterior.n_burn} steps. "
    )
    if posterior.converged:
        verdict += "The chain has converged."
    return html_table(table) + escape(verdict) + notes_html(posterior.notes)
