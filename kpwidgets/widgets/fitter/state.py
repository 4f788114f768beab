"""The state of `CompanionFitter`."""

from typing import Any

import numpy as np
import traitlets
from matplotlib.figure import Figure

from kpwidgets.base.errors import InputError, check_array, check_count
from kpwidgets.base.recipe import recipe, recipe_of
from kpwidgets.fitting.companions import MAX_COMPANIONS, CompanionFit, fit_companions
from kpwidgets.fitting.detection_map import best_source_at, scan
from kpwidgets.fitting.mcmc import MAX_STEPS, Sampler
from kpwidgets.fitting.posterior import Posterior, Priors
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import Companion, Scene, as_companions, as_parameters
from kpwidgets.plots import plot_corner, plot_detection_map, plot_model
from kpwidgets.plots.common import new_figure
from kpwidgets.widgets.background import Job
from kpwidgets.widgets.recipes import Builder, Script
from kpwidgets.widgets.state import Number, State, as_data

_SEARCH = {"data", "n_companions", "min_sep_mas", "max_sep_mas"}
_CHAIN = {"priors", "sample_error_scale", "seed"}


class FitterState(State):
    """Find, place, refine and sample companions."""

    _kind = "CompanionFitter"

    data: Any = traitlets.Instance(KernelPhases, allow_none=True).tag(setting=True)
    n_companions = traitlets.Int(1).tag(setting=True)
    min_sep_mas: Any = Number(None, allow_none=True).tag(setting=True)
    max_sep_mas: Any = Number(None, allow_none=True).tag(setting=True)
    start: Any = traitlets.Tuple(help="Where the fit started; empty if it was blind.").tag(
        setting=True
    )
    sources: Any = traitlets.Tuple(help="The companions on the map, fitted or placed.").tag(
        setting=True
    )
    selected = traitlets.Int(0, help="Which source a click moves.").tag(setting=True)
    priors: Any = traitlets.Instance(Priors, args=()).tag(setting=True)
    sample_error_scale = traitlets.Bool(False).tag(setting=True)
    seed = traitlets.Int(0).tag(setting=True)
    n_steps = traitlets.Int(0, help="Steps per run; 0 runs until converged.").tag(setting=True)

    fit: Any = traitlets.Instance(CompanionFit, allow_none=True, read_only=True)
    posterior: Any = traitlets.Instance(Posterior, allow_none=True, read_only=True)
    running = traitlets.Bool(False, read_only=True)
    steps_taken = traitlets.Int(0, read_only=True)

    _sampler: Sampler | None = None
    _job: Job | None = None

    def __init__(self, data: Any = None, **settings: Any) -> None:
        super().__init__()
        self._begin(data=as_data(data), **settings)

    def _compute(self, changed: set[str]) -> dict[str, Any]:
        results: dict[str, Any] = {}
        check_count("n_steps", self.n_steps, 0, MAX_STEPS)
        check_count("seed", self.seed, 0, 2**63)
        sources = as_companions(self.sources)
        if changed & {*_SEARCH, "start"}:
            check_count("n_companions", self.n_companions, 1, MAX_COMPANIONS)
            start = self.start if "start" in changed else ()
            if "data" in changed:  # a range chosen for other data seldom suits
                results = {n: None for n in ("min_sep_mas", "max_sep_mas") if n not in changed}
            bounds = {n: results.get(n, getattr(self, n)) for n in ("min_sep_mas", "max_sep_mas")}
            fit = fit_companions(self.data, self.n_companions, start=start or None, **bounds)
            if "sources" not in changed or not sources:
                sources = fit.companions
            results |= {"fit": fit, "start": start, "n_companions": len(fit.companions)}
            results |= {"sources": sources, "notes": self.data.notes + fit.notes}
        check_count("The number of sources", len(sources), 1, MAX_COMPANIONS)
        results["selected"] = int(np.clip(self.selected, 0, len(sources) - 1))
        if "fit" in results or changed & _CHAIN:
            self._drop_chain()
            results |= {"posterior": None, "steps_taken": 0}
        return results

    def search(self) -> None:
        """Search blindly again, for as many companions as there are on the map."""
        with self._changing() as before:
            before["start"] = self.start
            self._set({"start": (), "n_companions": len(self.sources)})

    def place(self, east_mas: float, north_mas: float, index: int | None = None) -> None:
        """Move a source, by default the selected one, and give it its best brightness there."""
        index = self.selected if index is None else index
        check_count("index", index, 0, min(len(self.sources), MAX_COMPANIONS - 1))
        before, after = self.sources[:index], self.sources[index + 1 :]
        source = self._source_at(east_mas, north_mas, before + after)
        self.update(sources=(*before, source, *after), selected=index)

    def _source_at(self, east_mas: Any, north_mas: Any, others: Any) -> Companion:
        offset_mas = check_array("The position", (east_mas, north_mas), (2,))
        sep_mas = np.hypot(*offset_mas)
        direction = offset_mas / sep_mas if sep_mas else np.array([0.0, 1.0])
        offset_mas = direction * np.clip(sep_mas, self.fit.min_sep_mas, self.fit.max_sep_mas)
        return best_source_at(self._scene(others), offset_mas)

    def _scene(self, sources: Any) -> Scene:
        return Scene(self.data._white, as_parameters(sources))

    def _field(self) -> SearchRange:
        return SearchRange(self.fit.min_sep_mas, self.fit.max_sep_mas, self.data.resolution_mas)

    def add_source(self, east_mas: float | None = None, north_mas: float | None = None) -> None:
        """Fit one more source, starting at a given place or else where it helps most.

        A blind fit stays blind: all its sources are sought again, jointly.
        """
        if len(self.sources) >= MAX_COMPANIONS:
            raise InputError(f"A fit takes at most {MAX_COMPANIONS} sources. Remove one first.")
        earlier_mas = np.array([source.offset_mas for source in self.sources])
        if east_mas is not None or north_mas is not None:
            self._fit_from((*self.sources, self._source_at(east_mas, north_mas, self.sources)))
        elif self.sources_are_fitted and not self.start:
            self.n_companions = len(self.sources) + 1
        else:
            peak = scan(self._scene(self.sources), self._field()).peaks[0]
            self._fit_from((*self.sources, Companion(*peak.tolist())))
        gaps_mas = [np.hypot(*(earlier_mas - c.offset_mas).T).min() for c in self.sources]
        self.selected = int(np.argmax(gaps_mas))  # the fit lists them by brightness

    def remove_source(self, index: int | None = None) -> None:
        """Take away a source, by default the selected one, and fit the others from their places."""
        index = self.selected if index is None else index
        check_count("index", index, 0, len(self.sources) - 1)
        if len(self.sources) == 1:
            raise InputError("The last source stays. Its evidence compares it with a single star.")
        self._fit_from(self.sources[:index] + self.sources[index + 1 :])

    def refine(self) -> None:
        """Fit, starting from the sources on the map."""
        self._fit_from(self.sources)

    def _fit_from(self, sources: Any) -> None:
        with self._changing() as before:
            before["start"] = self.start
            self.start = tuple(Companion(c.sep_mas, c.pa_deg, c.dmag) for c in sources)

    def run(self, *, wait: bool = False) -> None:
        """Start a new chain in the background. Sources that were moved are refined first."""
        if not self.sources_are_fitted:
            self.refine()
        self._new_chain()
        self.resume(wait=wait)

    @property
    def sources_are_fitted(self) -> bool:
        """Whether the sources on the map are those of `fit`."""
        return np.array_equal(as_parameters(self.sources), as_parameters(self.fit))

    def resume(self, *, wait: bool = False) -> None:
        """Continue the chain: by `n_steps`, or until converged, or else by as much again."""
        if self._sampler is None:
            raise InputError("There is no chain to continue. Run one first.")
        if not self.running:
            converged = self.posterior is not None and self.posterior.converged
            self._launch(self.n_steps or (min(self.steps_taken, MAX_STEPS) if converged else None))
        if wait:
            self.wait()

    def stop(self) -> None:
        """Stop the chain, and summarise it so far."""
        if self._job:
            self._job.stop()

    def wait(self) -> None:
        """Wait until the chain ends."""
        if self._job:
            self._job.wait()

    def _drop_chain(self) -> None:
        self._sampler = None
        self.stop()

    def _new_chain(self) -> None:
        options = {name: getattr(self, name) for name in _CHAIN}
        sampler = Sampler(self.data, self.fit, **options)
        self._drop_chain()
        self._sampler = sampler
        self._announce(posterior=None, steps_taken=0)

    def _launch(self, n_steps: int | None) -> None:
        sampler = self._sampler
        assert sampler is not None

        def finish(error: Exception | None) -> None:
            try:
                if error is None and sampler is self._sampler:
                    self._announce(steps_taken=sampler.n_steps, posterior=sampler.posterior())
            finally:
                self._announce(running=False)
                self._report(error)

        self._job = Job(sampler.run(n_steps), lambda n: self._announce(steps_taken=n), finish)
        self._announce(running=True)
        self._job.start()

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "steps_taken": self._posterior_steps()}

    def _posterior_steps(self) -> int:
        return 0 if self.posterior is None else len(self.posterior.chain)

    def _take(self, state: dict[str, Any], build: Builder) -> None:
        super()._take(state, build)
        self._take_results(state)

    def _take_results(self, state: dict[str, Any]) -> None:
        if state.get("steps_taken"):  # the seed gives the same chain again
            self._new_chain()
            self._launch(state["steps_taken"])
            self.wait()

    def _write_code(self, script: Script) -> None:
        script.assign("data", recipe_of(self.data))
        script.add(f"print({script.assign('fit', recipe_of(self.fit))})")
        if self.posterior is not None:
            options = {name: getattr(self, name) for name in sorted(_CHAIN)}
            how = recipe("sample", self.data, self.fit, n_steps=self._posterior_steps(), **options)
            script.add(f"print({script.assign('posterior', how)})")

    def _table_result(self) -> Any:
        return self.posterior or self.fit

    def figure(self) -> Figure:
        """Return the detection map, the data against the model and any corner plot."""
        size_in = 0 if self.posterior is None else 1.2 + 1.1 * len(self.posterior.names)
        figure = new_figure(9.6 + size_in, max(4.2, size_in))
        widths = [5.2, 4.4, size_in][: 3 if size_in else 2]
        axes = figure.subplots(1, len(widths), width_ratios=widths)
        plot_detection_map(self.fit, axes[0])
        plot_model(self.data, self.fit, axes[1]).set_box_aspect(1)
        axes[1].set_title(f"Reduced χ² {self.fit.chi2_reduced:.2f}")
        if self.posterior is not None:
            plot_corner(self.posterior, axes[2])
        return figure
