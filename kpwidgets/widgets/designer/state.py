"""The state of `MaskDesigner`."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import traitlets
from matplotlib.figure import Figure

from kpwidgets import plots
from kpwidgets.base.errors import (
    InputError,
    PathLike,
    check_array,
    check_choice,
    check_count,
    check_number,
    check_positive,
    collect_warnings,
)
from kpwidgets.base.recipe import recipe, recipe_of
from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.instruments.presets import is_in_space
from kpwidgets.io.mask_table import write_mask
from kpwidgets.limits.curve import ContrastCurve
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.plots.common import new_figure
from kpwidgets.prediction.budget import ErrorBudget, error_budget
from kpwidgets.prediction.mask_search import MaskSearch, best_new_hole_m
from kpwidgets.prediction.observation import Observation, fill_defaults
from kpwidgets.pupils.pupil import Pupil, as_pupil, reach_m
from kpwidgets.widgets.designer.edits import History, has_segments, snapped
from kpwidgets.widgets.designer.search import SearchingState
from kpwidgets.widgets.recipes import Script
from kpwidgets.widgets.state import Number

_RANGE = ("min_sep_mas", "max_sep_mas")
_SEARCH = {"pupil", "observation", "in_segments", "seed", *_RANGE}
# In λ/D. For Keck in Kp, these are 50 and 150 mas.
_DEFAULT_RANGE = (1.25, 3.75)
_PLOTTED_RANGE = (0.3, 6.0)


class _Mask(traitlets.Instance):
    """A `Pupil`, which may be given as a preset's name or a table's path."""

    klass = Pupil

    def validate(self, obj: Any, value: Any) -> Any:
        with collect_warnings():  # the widget shows them, from the pupil's notes
            return as_pupil(value)


class DesignerState(SearchingState):
    """A mask, the conditions that it is used in, and the contrast predicted for it."""

    _kind = "MaskDesigner"

    pupil: Any = _Mask(allow_none=True).tag(setting=True)
    observation: Any = traitlets.Instance(Observation, args=()).tag(setting=True)
    reference: Any = _Mask(allow_none=True, help="The pupil to compare with.").tag(setting=True)
    sigma: Any = Number(5.0).tag(setting=True)
    min_sep_mas: Any = Number(None, allow_none=True).tag(setting=True)
    max_sep_mas: Any = Number(None, allow_none=True).tag(setting=True)
    selected = traitlets.Int(0, help="The index of the hole last touched.").tag(setting=True)
    snap = traitlets.Bool(False, help="Put moved holes at segments' centres.").tag(setting=True)
    in_segments = traitlets.Bool(True, help="Optimise off segments' edges.").tag(setting=True)
    seed = traitlets.Int(0).tag(setting=True)

    budget: Any = traitlets.Instance(ErrorBudget, allow_none=True, read_only=True)
    data: Any = traitlets.Instance(KernelPhases, allow_none=True, read_only=True)
    curve: Any = traitlets.Instance(ContrastCurve, allow_none=True, read_only=True)
    reference_curve: Any = traitlets.Instance(ContrastCurve, allow_none=True, read_only=True)
    range_mas: Any = traitlets.Tuple(read_only=True, help="The separations that matter.")
    dmag = traitlets.Float(read_only=True, help="The mean limit over `range_mas`.")
    reference_dmag = traitlets.Float(read_only=True)

    _plotted_mas: dict[str, float] | None = None
    _reference_observation: Observation | None = None
    _reach_m = 0.0

    def __init__(self, pupil: Any = None, observation: Any = None, **settings: Any) -> None:
        super().__init__()
        self._history = History()
        if observation is not None:
            settings["observation"] = observation
        self._given_observation = observation is not None
        self._begin(pupil="keck-9" if pupil is None else pupil, **settings)

    def _compute(self, changed: set[str]) -> dict[str, Any]:
        check_positive("sigma", self.sigma)
        check_count("seed", self.seed, 0, 2**63)
        pupil, before = as_pupil(self.pupil), self._history.present
        results = self._follow_instrument(pupil, before, changed)
        observation = results.get("observation", self.observation)
        reference = results["reference"] = results.get("reference", self.reference) or pupil
        band = fill_defaults(pupil, observation)[1]
        mirror_m = _mirror_radius_m(pupil, reference)
        resolution_mas = band.wavelength_um * 1e-6 / (2 * mirror_m) / RAD_PER_MAS
        low, high = (results.get(name, getattr(self, name)) for name in _RANGE)
        range_mas = _range_mas(low, high, resolution_mas)
        plotted_mas = {
            "min_sep_mas": float(f"{min(_PLOTTED_RANGE[0] * resolution_mas, range_mas[0]):.3g}"),
            "max_sep_mas": float(
                f"{max(_PLOTTED_RANGE[1] * resolution_mas, 1.1 * range_mas[1]):.3g}"
            ),
        }

        budget, curve, pinned = self.budget, self.curve, self.reference_curve
        both = bool(changed & {"observation", "sigma"}) or plotted_mas != self._plotted_mas
        both |= observation != self.observation
        if changed & {"pupil", "observation"}:
            budget = error_budget(pupil, observation)
            results |= {"budget": budget, "data": budget.data}
        if both or "pupil" in changed:
            curve = results["curve"] = budget.contrast_curve(self.sigma, **plotted_mas)
        # The reference may have other filters, but a fair comparison needs the same one.
        alike = replace(observation, filter=band)
        if reference is pupil:
            pinned = curve
        elif both or "reference" in changed or alike != self._reference_observation:
            pinned = error_budget(reference, alike).contrast_curve(self.sigma, **plotted_mas)
        if pinned is not self.reference_curve:
            results["reference_curve"] = pinned
        results |= {
            "range_mas": range_mas,
            "dmag": _mean_limit(curve, range_mas),
            "reference_dmag": _mean_limit(pinned, range_mas),
            "selected": int(np.clip(self.selected, 0, max(pupil.n_holes - 1, 0))),
            "notes": tuple(dict.fromkeys([*pupil.notes, *budget.notes, *curve.notes])),
        }

        if self._search and changed & _SEARCH and self._gesture is not self._search:
            self._abandon_search()
            results |= {"running": False, "progress": 0.0}
        self._plotted_mas, self._reference_observation, self._reach_m = plotted_mas, alike, mirror_m
        self._history.record(pupil, self._gesture)
        return results

    def _follow_instrument(
        self, pupil: Pupil, before: Pupil | None, changed: set[str]
    ) -> dict[str, Any]:
        """Return the settings that no longer suit, now that the telescope or camera is another."""
        if before is not None and _instrument(pupil) == _instrument(before):
            return {}
        results: dict[str, Any] = {n: None for n in ("reference", *_RANGE) if n not in changed}
        if "observation" not in changed or not (before or self._given_observation):
            observation = (
                replace(self.observation, filter=None) if pupil.filters else self.observation
            )
            if before and before.filters and not pupil.filters:
                observation = replace(observation, filter=fill_defaults(before, observation)[1])
            if pupil.telescope and is_in_space(pupil) != (observation.altitude_m is None):
                observation = replace(observation, **space_conditions(is_in_space(pupil)))
            results["observation"] = observation
        return results

    def _holes(self, index: int | None = 0) -> tuple[np.ndarray, int]:
        """Return a copy of the holes' centres, and a checked index, by default the selected."""
        if not self.pupil.n_holes:
            raise InputError(f"{self.pupil.name} is a full aperture, with no holes. Choose a mask.")
        index = self.selected if index is None else index
        return self.pupil.holes_m.copy(), check_count("index", index, 0, self.pupil.n_holes - 1)

    def _place(self, x_m: Any, y_m: Any, others_m: np.ndarray) -> np.ndarray:
        xy_m = check_array("The position", (x_m, y_m), (2,))
        return snapped(self.pupil, xy_m, others_m) if self._snaps else xy_m

    @property
    def _snaps(self) -> bool:
        return self.snap and has_segments(self.pupil)

    def move_hole(self, index: int, x_m: float, y_m: float) -> None:
        """Move a hole, counted from 0. With `snap` it goes to the nearest free segment."""
        self._move(index, x_m, y_m, None)

    def _move(self, index: int, x_m: float, y_m: float, gesture: object) -> None:
        holes_m, index = self._holes(index)
        holes_m[index] = self._place(x_m, y_m, np.delete(holes_m, index, axis=0))
        same = np.array_equal(holes_m, self.pupil.holes_m)
        self._edit(
            gesture, pupil=self.pupil if same else self.pupil.with_holes(holes_m), selected=index
        )

    def add_hole(self, x_m: float | None = None, y_m: float | None = None) -> None:
        """Add a hole, by default where its baselines have the most room."""
        holes_m, _ = self._holes()
        diameter_m = float(np.median(self.pupil.diameter_m))
        if x_m is None and y_m is None:
            xy_m = best_new_hole_m(self.pupil, diameter_m, self._snaps)
        else:
            xy_m = self._place(x_m, y_m, holes_m)
        pupil = self.pupil.with_holes([*holes_m, xy_m], [*self.pupil.diameter_m, diameter_m])
        self._edit(None, pupil=pupil, selected=len(holes_m))

    def remove_hole(self, index: int | None = None) -> None:
        """Remove a hole, by default the selected one."""
        holes_m, index = self._holes(index)
        kept = np.arange(len(holes_m)) != index
        self._edit(None, pupil=self.pupil.with_holes(holes_m[kept], self.pupil.diameter_m[kept]))

    def resize_holes(self, diameter_m: float) -> None:
        """Give every hole this diameter. Undo takes a run of these back together."""
        self._edit("resize", pupil=self.pupil.with_holes(self._holes()[0], diameter_m))

    def undo(self) -> None:
        """Go back to the pupil before the last change, if there was one."""
        with self._lock:
            if self._history.past:
                self._edit("undo", pupil=self._history.past[-1])

    def redo(self) -> None:
        """Take back an undo."""
        with self._lock:
            if self._history.future:
                self._edit("redo", pupil=self._history.future[-1])

    def pin(self) -> None:
        """Make the present pupil the reference."""
        self._edit(None, reference=self.pupil)

    def set_conditions(self, **changes: Any) -> None:
        """Change fields of `observation`, as in ``set_conditions(filter="Lp", piston_rad=0.2)``."""
        for name in changes:
            check_choice("condition", name, [entry.name for entry in fields(Observation)])
        self._edit(None, observation=replace(self.observation, **changes))

    def save_mask(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the holes as a mask table."""
        write_mask(self.pupil, path, overwrite=overwrite)

    def optimise(self, *, wait: bool = False) -> None:
        """Search in the background for the deepest non-redundant mask over `range_mas`.

        `pupil` follows the best so far. A change to it, or to what is sought, ends the search.
        """
        self._holes()
        with self._lock, collect_warnings():
            options = dict(zip(_RANGE, self.range_mas, strict=True))
            search = MaskSearch(
                self.pupil,
                self.observation,
                in_segments=self.in_segments,
                seed=self.seed,
                **options,
            )
            self._launch(search)
        if wait:
            self.wait()

    def _write_code(self, script: Script, curve: str = "curve") -> None:
        script.assign("pupil", recipe_of(self.pupil))
        script.assign("observation", recipe_of(self.observation))
        budget = script.assign("budget", recipe("error_budget", self.pupil, self.observation))
        span = ", ".join(f"{name}={value!r}" for name, value in (self._plotted_mas or {}).items())
        call = f"contrast_curve({self.sigma!r}, {span})"
        script.add(f"{curve} = {budget}.{call}")
        if self.reference is not self.pupil:
            script.assign("reference", recipe_of(self.reference))
            how = recipe("error_budget", self.reference, self._reference_observation)
            script.add(f"reference_curve = {script.assign('reference_budget', how)}.{call}")
        script.add(f"print({budget})\nprint({curve})")

    def _table_result(self) -> Any:
        return self.curve

    def figure(self) -> Figure:
        """Return the pupil, its baselines, the error budget and the predicted curves."""
        figure = new_figure(10, 7.6)
        halves: Any = figure.subfigures(2, 1, height_ratios=[8, 7])
        top, bottom = (half.subplots(1, 2) for half in halves)
        plots.plot_pupil(self.pupil, top[0])
        plots.plot_baselines(self.pupil, top[1])
        plots.plot_budget(self.budget, bottom[0])
        ax = bottom[1]
        plots.plot_contrast_curve(
            self.curve, ax, label=f"{self.pupil.name}, predicted {self.sigma:g}σ"
        )
        if self.reference is not self.pupil:
            plots.plot_contrast_curve(
                self.reference_curve, ax, label=f"{self.reference.name}, reference"
            )
        ax.axvspan(*self.range_mas, color="grey", alpha=0.1, lw=0)
        return figure


def space_conditions(in_space: bool) -> dict[str, Any]:
    """Return the fields of an `Observation` that take the atmosphere away, or put it back."""
    if in_space:
        return {"altitude_m": None, "piston_rad": 0.0}
    return {"altitude_m": Observation.altitude_m, "piston_rad": Observation.piston_rad}


def _instrument(pupil: Pupil) -> Any:
    return pupil.telescope and pupil.telescope.diameter_m, pupil.filters


def _mirror_radius_m(pupil: Pupil, reference: Pupil) -> float:
    """With no telescope a like reference sets the scale, so that axes do not follow a drag."""
    if pupil.telescope:
        return pupil.telescope.diameter_m / 2
    return reach_m(reference if 0.5 < reach_m(pupil) / reach_m(reference) < 2 else pupil)


def _range_mas(low: float | None, high: float | None, resolution_mas: float) -> tuple[float, float]:
    inner, outer = (float(f"{n * resolution_mas:.2g}") for n in _DEFAULT_RANGE)
    low = inner if low is None else check_positive("min_sep_mas", low)
    high = outer if high is None else check_number("max_sep_mas", high)
    if high <= low:
        raise InputError(
            f"The range of separations, {low:g} to {high:g} mas, is empty. "
            "Give a max_sep_mas above min_sep_mas."
        )
    return low, high


def _mean_limit(curve: ContrastCurve, range_mas: tuple[float, float]) -> float:
    return float(np.interp(np.linspace(*range_mas, 64), curve.sep_mas, curve.dmag).mean())
