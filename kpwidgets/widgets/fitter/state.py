"""The state of `CompanionFitter`: the sources on the map, and the fit that starts from them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import traitlets
from matplotlib.figure import Figure

from kpwidgets.base.errors import InputError, check_array, check_count
from kpwidgets.base.recipe import recipe, recipe_of
from kpwidgets.fitting.companions import MAX_COMPANIONS, CompanionFit, fit_companions
from kpwidgets.fitting.detection_map import best_source_at, scan
from kpwidgets.fitting.sampling.mcmc import MAX_STEPS
from kpwidgets.fitting.sampling.posterior import Posterior
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.phases.point_sources import Background, Companion, as_companions, as_parameters
from kpwidgets.plots import plot_corner, plot_detection_map, plot_model
from kpwidgets.plots.common import new_figure
from kpwidgets.widgets.fitter.chain import CHAIN_SETTINGS, ChainState
from kpwidgets.widgets.recipes import Script
from kpwidgets.widgets.state import DataLike, Number, as_data

_RANGE_SETTINGS = ("min_sep_mas", "max_sep_mas")
# A change to any of these makes a new fit.
_FIT_SETTINGS = {"data", "n_companions", "start", *_RANGE_SETTINGS}


class FitterState(ChainState):
    """Find, place, refine and sample companions.

    `CompanionFitter` describes the arguments and the traits.
    """

    _kind = "CompanionFitter"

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

    def __init__(self, data: DataLike = None, **settings: object) -> None:
        super().__init__()
        self._begin(data=as_data(data), **settings)

    def _compute(self, changed: set[str]) -> dict[str, Any]:
        check_count("n_steps", self.n_steps, 0, MAX_STEPS)
        check_count("seed", self.seed, 0, 2**63)
        sources = as_companions(self.sources)

        results: dict[str, Any] = {}
        if changed & _FIT_SETTINGS:
            results = self._new_fit(changed)
            # The map shows the new fit, unless sources were given too, as by a saved state.
            if "sources" not in changed or not sources:
                sources = results["fit"].companions
            results["sources"] = sources
        check_count("The number of sources", len(sources), 1, MAX_COMPANIONS)
        results["selected"] = int(np.clip(self.selected, 0, len(sources) - 1))

        if "fit" in results or changed.intersection(CHAIN_SETTINGS):
            self._discard_chain()
            results |= {"posterior": None, "steps_taken": 0}
        return results

    def _new_fit(self, changed: set[str]) -> dict[str, Any]:
        """Fit the data, and return the fit with the traits that follow from it."""
        check_count("n_companions", self.n_companions, 1, MAX_COMPANIONS)
        results: dict[str, Any] = {}
        if "data" in changed:  # a range chosen for other data seldom suits
            results = {name: None for name in _RANGE_SETTINGS if name not in changed}
        # A start holds for one fit. After any other change the search is blind again.
        start = self.start if "start" in changed else ()
        fit = fit_companions(
            self.data,
            self.n_companions,
            start=start or None,
            min_sep_mas=results.get("min_sep_mas", self.min_sep_mas),
            max_sep_mas=results.get("max_sep_mas", self.max_sep_mas),
        )
        return results | {
            "fit": fit,
            "start": start,
            "n_companions": len(fit.companions),
            "notes": self.data.notes + fit.notes,
        }

    @property
    def sources_are_fitted(self) -> bool:
        """Whether the sources on the map are those of `fit`, and none has been moved since."""
        return np.array_equal(as_parameters(self.sources), as_parameters(self.fit))

    def search(self) -> None:
        """Search blindly again, for as many companions as there are on the map."""
        with self._changing() as before:
            before["start"] = self.start  # counts as a change even if it is equal, to force a fit
            self._set({"start": (), "n_companions": len(self.sources)})

    def refine(self) -> None:
        """Fit again, descending from the sources on the map to the nearest minimum of χ²."""
        self._fit_from(self.sources)

    def _fit_from(self, sources: Iterable[Companion]) -> None:
        with self._changing() as before:
            before["start"] = self.start  # counts as a change even if it is equal, to force a fit
            # Without their errors, which a start does not need.
            self.start = tuple(Companion(each.sep_mas, each.pa_deg, each.dmag) for each in sources)

    def place(self, east_mas: float, north_mas: float, index: int | None = None) -> None:
        """Move a source, select it, and give it the brightness that fits best there.

        A click on the map does the same. `fit` stays as it is until `refine` or `search`.

        Parameters
        ----------
        east_mas, north_mas : float
            The offset from the star, in mas. One outside the searched range moves to its edge.
        index : int, optional
            The source, counted from 0. By default it is `selected`. ``len(sources)`` adds one.
        """
        if index is None:
            index = self.selected
        check_count("index", index, 0, min(len(self.sources), MAX_COMPANIONS - 1))
        earlier = self.sources[:index]
        later = self.sources[index + 1 :]
        source = self._source_at(east_mas, north_mas, others=earlier + later)
        self.update(sources=(*earlier, source, *later), selected=index)

    def add_source(self, east_mas: float | None = None, north_mas: float | None = None) -> None:
        """Fit one more source, and select it.

        If no position is given, a blind fit stays blind: all its sources are sought again,
        jointly. Any other fit starts the new source where it lowers χ² most.

        Parameters
        ----------
        east_mas, north_mas : float, optional
            The offset from the star at which the new source starts, in mas. Give both or neither.

        Raises
        ------
        InputError
            If the fit has as many sources as it can take.
        """
        if len(self.sources) >= MAX_COMPANIONS:
            raise InputError(f"A fit takes at most {MAX_COMPANIONS} sources. Remove one first.")
        earlier = self.sources
        if east_mas is not None or north_mas is not None:
            new_source = self._source_at(east_mas, north_mas, others=earlier)
            self._fit_from((*earlier, new_source))
        elif self.sources_are_fitted and not self.start:
            self.n_companions = len(earlier) + 1
        else:
            best_peak = scan(self._background(earlier), self._search_range()).peaks[0]
            self._fit_from((*earlier, Companion(*best_peak.tolist())))
        # The fit lists its sources by brightness, so the new one need not be the last.
        self.selected = _index_of_farthest(self.sources, earlier)

    def remove_source(self, index: int | None = None) -> None:
        """Remove a source, and fit the others again from their positions.

        Parameters
        ----------
        index : int, optional
            The source, counted from 0. By default it is `selected`.

        Raises
        ------
        InputError
            If there is no such source, or it is the only one.
        """
        if index is None:
            index = self.selected
        check_count("index", index, 0, len(self.sources) - 1)
        if len(self.sources) == 1:
            raise InputError(
                "The last source cannot be removed. The fit's evidence already compares it with a "
                "single star."
            )
        self._fit_from(self._sources_except(index))

    def _sources_except(self, index: int) -> tuple[Companion, ...]:
        return self.sources[:index] + self.sources[index + 1 :]

    def _source_at(
        self, east_mas: float | None, north_mas: float | None, others: tuple[Companion, ...]
    ) -> Companion:
        """Return the best source at a position within the searched range, given the `others`."""
        offset_mas = check_array("The position", (east_mas, north_mas), (2,))
        sep_mas = np.hypot(*offset_mas)
        north = np.array([0.0, 1.0])  # for a click on the star itself, which has no direction
        direction = offset_mas / sep_mas if sep_mas else north
        sep_mas = np.clip(sep_mas, self.fit.min_sep_mas, self.fit.max_sep_mas)
        return best_source_at(self._background(others), direction * sep_mas)

    def _background(self, sources: tuple[Companion, ...]) -> Background:
        """Return the data with these sources held fixed, ready to try one more."""
        return Background(self.fit._less_host(self.data._white), as_parameters(sources))

    def _search_range(self) -> SearchRange:
        return SearchRange(self.fit.min_sep_mas, self.fit.max_sep_mas, self.data.resolution_mas)

    def run(self, *, wait: bool = False) -> None:
        """Start a new Markov chain in the background. Sources that were moved are refined first.

        The chain takes `n_steps` steps, or runs until it has converged if that is 0. `posterior`
        is set when it ends, or at `stop`.

        Parameters
        ----------
        wait : bool, default False
            Whether to return only when the chain has ended.
        """
        if not self.sources_are_fitted:
            self.refine()
        self._new_chain()
        self.resume(wait=wait)

    def _write_code(self, script: Script) -> None:
        script.assign("data", recipe_of(self.data))
        fit_name = script.assign("fit", recipe_of(self.fit))
        script.add(f"print({fit_name})")
        if self.posterior is not None:
            n_steps = self._posterior_steps()
            how = recipe("sample", self.data, self.fit, n_steps=n_steps, **self._chain_options())
            posterior_name = script.assign("posterior", how)
            script.add(f"print({posterior_name})")

    def _table_result(self) -> Posterior | CompanionFit:
        return self.posterior or self.fit

    def figure(self) -> Figure:
        """Draw the detection map, the data against the model, and any corner plot.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure of `fit`. It has the corner plot once there is a `posterior`.
        """
        widths_in = [5.2, 4.4]
        corner_in = 0.0
        if self.posterior is not None:
            corner_in = 1.2 + 1.1 * len(self.posterior.names)
            widths_in.append(corner_in)
        figure = new_figure(9.6 + corner_in, max(4.2, corner_in))
        axes = figure.subplots(1, len(widths_in), width_ratios=widths_in)

        plot_detection_map(self.fit, axes[0])
        plot_model(self.data, self.fit, axes[1]).set_box_aspect(1)
        axes[1].set_title(f"Reduced χ² {self.fit.chi2_reduced:.2f}")
        if self.posterior is not None:
            plot_corner(self.posterior, axes[2])
        return figure


def _index_of_farthest(sources: Iterable[Companion], others: Iterable[Companion]) -> int:
    """Return the index of the source that lies farthest from its nearest among `others`."""
    others_mas = np.array([other.offset_mas for other in others])
    nearest_mas = []
    for source in sources:
        distances_mas = np.hypot(*(others_mas - source.offset_mas).T)
        nearest_mas.append(distances_mas.min())
    return int(np.argmax(nearest_mas))
