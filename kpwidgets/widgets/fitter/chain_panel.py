"""The sampling half of `CompanionFitter`: priors, buttons, live traces and the posterior."""

from dataclasses import replace
from typing import Any

import ipywidgets

from kpwidgets.base.result import escape, html_table, with_error
from kpwidgets.plots.common import COLOURS, figure_bytes, new_figure
from kpwidgets.plots.fits import corner_size_in, parameter_label, plot_corner
from kpwidgets.widgets.charts import Chart, set_points
from kpwidgets.widgets.view import column, control, heading, notes_html, panels, row, show

_TRACED_WALKERS, _TRACE_POINTS = 5, 200


class ChainPanel:
    """A view of the chain of `fitter`."""

    def __init__(self, fitter: Any) -> None:
        self._fitter = fitter
        self._run = fitter._button("Run", "Start a new chain", fitter.run, button_style="primary")
        self._stop = fitter._button("Stop", "Stop, and summarise the chain so far", fitter.stop)
        self._resume = fitter._button("Continue", "Go on with the same chain", fitter.resume)
        self._progress = ipywidgets.FloatProgress(max=1, layout={"width": "100px"})
        self._status = ipywidgets.HTML().add_class("kp-status")
        self._charts = [Chart("Step", "", 160, 272, left=64) for _ in range(3)]
        self._traces = []
        for chart in self._charts:
            chart.y.label_offset = "48px"
            self._traces.append(chart.add("Lines", colors=list(COLOURS), stroke_width=0.8))
        self._trace_row = panels(*(chart.figure for chart in self._charts))
        self._corner = ipywidgets.Image(format="png").add_class("kp-picture")
        self._table = ipywidgets.HTML()
        self._corner_box = column(self._corner)
        self._summary = panels(self._corner_box, column(self._table))
        self.children = [
            heading("Posterior"),
            row(
                *self._prior("sep_mas", "Priors: separation (mas)", 238),
                *self._prior("pa_deg", "PA (°)", 112),
                *self._prior("dmag", "Δmag", 115),
            ),
            row(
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
            ),
            self._trace_row,
            self._summary,
        ]

    def _prior(self, name: str, label: str, width_px: int) -> list[Any]:
        fitter = self._fitter

        def bounds() -> list[float]:
            return list(
                getattr(fitter.priors, name) or (fitter.fit.min_sep_mas, fitter.fit.max_sep_mas)
            )

        def end(which: int, *args: Any) -> Any:
            def change(value: float) -> None:
                changed = bounds()
                changed[which] = value
                fitter.priors = replace(fitter.priors, **{name: tuple(changed)})

            box = control(ipywidgets.FloatText, *args)
            return fitter._bind(box, lambda: float(f"{bounds()[which]:.4g}"), change)

        return [
            end(0, label, "The uniform prior's lower end", width_px),
            end(1, "to", "The uniform prior's upper end", 96),
        ]

    def draw(self, changed: set[str]) -> None:
        """Follow the fitter's traits."""
        fitter = self._fitter
        if "posterior" in changed:
            self._draw_posterior(fitter.posterior)
        if changed & {"steps_taken", "selected"}:
            self._draw_traces(fitter._sampler)
        if changed & {"steps_taken", "running", "posterior"}:
            self._run.disabled, self._stop.disabled = fitter.running, not fitter.running
            self._resume.disabled = fitter.running or fitter.posterior is None
            goal = fitter._sampler.goal_steps if fitter._sampler else 0
            self._progress.value = fitter.steps_taken / max(goal, 1)
            self._status.value = f"{fitter.steps_taken} of {goal} steps" if goal else ""

    def _draw_traces(self, sampler: Any) -> None:
        has_steps = sampler is not None and sampler.n_steps > 1
        show(self._trace_row, has_steps)
        if not has_steps:
            return
        numbers, positions = sampler.trace(_TRACE_POINTS, _TRACED_WALKERS)
        first = 3 * min(self._fitter.selected, len(sampler.names) // 3 - 1)
        for index, (chart, trace) in enumerate(zip(self._charts, self._traces, strict=True), first):
            set_points(trace, numbers, positions[..., index].T)
            chart.fit(numbers, positions[..., index], 0.02)
            chart.y.label = parameter_label(sampler.names[index])

    def _draw_posterior(self, posterior: Any) -> None:
        show(self._summary, False)  # until the picture is ready, which takes seconds for many
        if posterior is None:
            return
        self._status.value = "Drawing…"
        columns = posterior._columns()
        errors = (columns["minus_err"] + columns["plus_err"]) / 2
        table = {
            "Parameter": map(parameter_label, posterior.names),
            "Median ± 1σ": map(with_error, columns["median"], errors),
            "Autocorrelation": [f"{steps:.0f} steps" for steps in posterior.autocorrelation_steps],
        }
        verdict = (
            f"{posterior.effective_samples:.0f} effective samples, after a burn-in of "
            f"{posterior.n_burn} steps. {'The chain has converged.' * posterior.converged}"
        )
        self._table.value = html_table(table) + escape(verdict) + notes_html(posterior.notes)
        size_in = corner_size_in(posterior)
        figure = new_figure(size_in, size_in)
        plot_corner(posterior, figure.subplots())
        self._corner_box.layout.width = f"{min(int(80 * size_in), 820)}px"
        self._corner.value = figure_bytes(figure, dpi=110 if size_in < 8 else 80)
        show(self._summary, True)
