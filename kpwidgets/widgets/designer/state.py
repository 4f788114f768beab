"""The state of `MaskDesigner`: its settings, and the predictions that follow from them."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import traitlets
from matplotlib.figure import Figure

from kpwidgets import plots
from kpwidgets.base.errors import (
    PathLike,
    check_choice,
    check_count,
    check_positive,
    collect_warnings,
)
from kpwidgets.base.recipe import recipe, recipe_of
from kpwidgets.io.mask_table import write_mask
from kpwidgets.limits.curve import ContrastCurve, mean_limit_dmag
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.plots.common import new_figure
from kpwidgets.prediction.budget import ErrorBudget, error_budget
from kpwidgets.prediction.mask_search import MaskSearch
from kpwidgets.prediction.observation import Observation
from kpwidgets.pupils.pupil import Pupil, PupilLike, as_pupil
from kpwidgets.pupils.telescope import Filter
from kpwidgets.widgets.designer.defaults import (
    adapt_observation,
    averaged_range_mas,
    filter_of,
    is_same_instrument,
    lambda_over_d_mas,
    mirror_radius_m,
    plotted_range_mas,
)
from kpwidgets.widgets.designer.edits import EditingState, PupilTrait
from kpwidgets.widgets.recipes import Script
from kpwidgets.widgets.state import Number

_DEFAULT_PUPIL = "keck-9"
# A search is for these settings, so a change to any of them ends it.
_SEARCH_SETTINGS = {"pupil", "observation", "in_segments", "seed", "min_sep_mas", "max_sep_mas"}
# These suit one instrument only, so a pupil for another resets them.
_INSTRUMENT_SETTINGS = ("reference", "min_sep_mas", "max_sep_mas")


class DesignerState(EditingState):
    """A mask, the conditions that it is used in, and the contrast predicted for it.

    `MaskDesigner` describes the arguments and the traits.
    """

    _kind = "MaskDesigner"

    observation: Any = traitlets.Instance(Observation, args=()).tag(setting=True)
    reference: Any = PupilTrait(allow_none=True, help="The pupil to compare with.").tag(
        setting=True
    )
    sigma: Any = Number(5.0).tag(setting=True)
    min_sep_mas: Any = Number(None, allow_none=True).tag(setting=True)
    max_sep_mas: Any = Number(None, allow_none=True).tag(setting=True)
    in_segments = traitlets.Bool(True, help="Optimise off segments' edges.").tag(setting=True)
    seed = traitlets.Int(0).tag(setting=True)

    budget: Any = traitlets.Instance(ErrorBudget, allow_none=True, read_only=True)
    data: Any = traitlets.Instance(KernelPhases, allow_none=True, read_only=True)
    curve: Any = traitlets.Instance(ContrastCurve, allow_none=True, read_only=True)
    reference_curve: Any = traitlets.Instance(ContrastCurve, allow_none=True, read_only=True)
    range_mas: Any = traitlets.Tuple(read_only=True, help="The separations that matter.")
    dmag = traitlets.Float(read_only=True, help="The mean limit over `range_mas`.")
    reference_dmag = traitlets.Float(read_only=True)

    # What the present curves were computed for.
    _plotted_mas: dict[str, float] | None = None
    _reference_observation: Observation | None = None
    _mirror_radius_m = 0.0

    def __init__(
        self,
        pupil: PupilLike | None = None,
        observation: Observation | None = None,
        **settings: object,
    ) -> None:
        super().__init__()
        self._was_given_observation = observation is not None
        if observation is not None:
            settings["observation"] = observation
        if pupil is None:
            pupil = _DEFAULT_PUPIL
        self._begin(pupil=pupil, **settings)

    def _compute(self, changed: set[str]) -> dict[str, Any]:
        check_positive("sigma", self.sigma)
        check_count("seed", self.seed, 0, 2**63)
        pupil = as_pupil(self.pupil)

        # The settings, as they stand once they suit the instrument.
        results = self._follow_instrument(pupil, changed)
        observation = results.get("observation", self.observation)
        min_sep_mas = results.get("min_sep_mas", self.min_sep_mas)
        max_sep_mas = results.get("max_sep_mas", self.max_sep_mas)
        reference = results.get("reference", self.reference) or pupil
        results["reference"] = reference

        # The separations to average over, and those to plot.
        band = filter_of(pupil, observation)
        radius_m = mirror_radius_m(pupil, reference)
        resolution_mas = lambda_over_d_mas(band, radius_m)
        range_mas = averaged_range_mas(min_sep_mas, max_sep_mas, resolution_mas)
        plotted_mas = plotted_range_mas(range_mas, resolution_mas)

        # The predictions. Each is computed only if its inputs changed, which keeps a drag smooth.
        are_both_curves_stale = (
            bool(changed & {"observation", "sigma"})
            or plotted_mas != self._plotted_mas
            or observation != self.observation
        )
        budget = self.budget
        if changed & {"pupil", "observation"}:
            budget = error_budget(pupil, observation)
            results |= {"budget": budget, "data": budget.data}
        curve = self.curve
        if are_both_curves_stale or "pupil" in changed:
            curve = budget.contrast_curve(self.sigma, **plotted_mas)
            results["curve"] = curve

        # The reference may have other filters, but a fair comparison needs the same one.
        reference_observation = replace(observation, filter=band)
        is_reference_stale = (
            are_both_curves_stale
            or "reference" in changed
            or reference_observation != self._reference_observation
        )
        reference_curve = self.reference_curve
        if reference is pupil:
            reference_curve = curve
        elif is_reference_stale:
            reference_budget = error_budget(reference, reference_observation)
            reference_curve = reference_budget.contrast_curve(self.sigma, **plotted_mas)
        if reference_curve is not self.reference_curve:
            results["reference_curve"] = reference_curve

        last_hole = max(pupil.n_holes - 1, 0)
        results |= {
            "range_mas": range_mas,
            "dmag": mean_limit_dmag(curve, range_mas),
            "reference_dmag": mean_limit_dmag(reference_curve, range_mas),
            "selected": int(np.clip(self.selected, 0, last_hole)),
            "notes": tuple(dict.fromkeys([*pupil.notes, *budget.notes, *curve.notes])),
        }

        # The rest comes last, so that a change that is refused leaves no trace.
        results |= self._end_outdated_search(changed)
        self._plotted_mas = plotted_mas
        self._reference_observation = reference_observation
        self._mirror_radius_m = radius_m
        self._history.record(pupil, self._gesture)
        return results

    def _follow_instrument(self, pupil: Pupil, changed: set[str]) -> dict[str, Any]:
        """Return new values for the settings that do not suit a new telescope or camera.

        A setting that the user gives together with the pupil is left as given.
        """
        earlier = self._history.present
        if earlier is not None and is_same_instrument(pupil, earlier):
            return {}
        results: dict[str, Any] = {
            name: None for name in _INSTRUMENT_SETTINGS if name not in changed
        }
        # In a new widget every setting counts as changed, whether the user gave it or not.
        has_default_observation = earlier is None and not self._was_given_observation
        if has_default_observation or "observation" not in changed:
            results["observation"] = adapt_observation(self.observation, pupil, earlier)
        return results

    def _end_outdated_search(self, changed: set[str]) -> dict[str, Any]:
        """End a search whose inputs the user has changed, and return the traits that say so."""
        if self._search is None or self._gesture is self._search:
            return {}
        if not changed & _SEARCH_SETTINGS:
            return {}
        self._abandon_search()
        return {"running": False, "progress": 0.0}

    def pin(self) -> None:
        """Make the present pupil the `reference`, which later designs are compared with."""
        self._edit(None, reference=self.pupil)

    def set_conditions(self, **changes: float | str | Filter | None) -> None:
        """Change some fields of `observation`, and keep the others.

        Parameters
        ----------
        **changes
            Fields of `Observation`, as in ``set_conditions(filter="Lp", piston_rad=0.2)``.

        Raises
        ------
        InputError
            If `Observation` has no such field, or refuses the value.
        """
        known_names = [field.name for field in fields(Observation)]
        for name in changes:
            check_choice("condition", name, known_names)
        self._edit(None, observation=replace(self.observation, **changes))

    def save_mask(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the holes as a mask table, in metres, which `Pupil.read` opens.

        Parameters
        ----------
        path : str or path
            The file to write, such as ``"mask.csv"``.
        overwrite : bool, default False
            Whether to replace a file of that name.
        """
        write_mask(self.pupil, path, overwrite=overwrite)

    def optimise(self, *, wait: bool = False) -> None:
        """Search in the background for the deepest non-redundant mask over `range_mas`.

        The search is that of `optimise_mask`, and keeps the number of holes. `pupil` follows the
        best mask so far. A change to the pupil, the conditions, the range, `in_segments` or `seed`
        ends the search, and so does `stop`.

        Parameters
        ----------
        wait : bool, default False
            Whether to return only when the search has ended.

        Raises
        ------
        InputError
            If the pupil is a full aperture.
        """
        self._check_is_mask()
        with self._lock, collect_warnings():
            min_sep_mas, max_sep_mas = self.range_mas
            search = MaskSearch(
                self.pupil,
                self.observation,
                min_sep_mas=min_sep_mas,
                max_sep_mas=max_sep_mas,
                in_segments=self.in_segments,
                seed=self.seed,
            )
            self._launch(search)
        if wait:
            self.wait()

    def _write_code(self, script: Script, curve_name: str = "curve") -> None:
        script.assign("pupil", recipe_of(self.pupil))
        script.assign("observation", recipe_of(self.observation))
        budget_name = script.assign("budget", recipe("error_budget", self.pupil, self.observation))

        plotted_mas = self._plotted_mas or {}
        ends = ", ".join(f"{name}={value!r}" for name, value in plotted_mas.items())
        call = f"contrast_curve({self.sigma!r}, {ends})"
        script.add(f"{curve_name} = {budget_name}.{call}")

        if self.reference is not self.pupil:
            script.assign("reference", recipe_of(self.reference))
            budget_recipe = recipe("error_budget", self.reference, self._reference_observation)
            reference_budget_name = script.assign("reference_budget", budget_recipe)
            script.add(f"reference_curve = {reference_budget_name}.{call}")
        script.add(f"print({budget_name})\nprint({curve_name})")

    def _table_result(self) -> ContrastCurve:
        return self.curve

    def figure(self) -> Figure:
        """Draw the pupil, its baselines, the error budget and the predicted curves.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure of four panels. `range_mas` is shaded under the curves.
        """
        figure = new_figure(10, 7.6)
        halves: Any = figure.subfigures(2, 1, height_ratios=[8, 7])
        pupil_ax, baselines_ax = halves[0].subplots(1, 2)
        budget_ax, curve_ax = halves[1].subplots(1, 2)

        plots.plot_pupil(self.pupil, pupil_ax)
        plots.plot_baselines(self.pupil, baselines_ax)
        plots.plot_budget(self.budget, budget_ax)
        label = f"{self.pupil.name}, predicted {self.sigma:g}σ"
        plots.plot_contrast_curve(self.curve, curve_ax, label=label)
        if self.reference is not self.pupil:
            label = f"{self.reference.name}, reference"
            plots.plot_contrast_curve(self.reference_curve, curve_ax, label=label)
        curve_ax.axvspan(*self.range_mas, color="grey", alpha=0.1, lw=0)
        return figure
