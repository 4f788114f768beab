"""The state of `CalibratorSelector`."""

import threading
from collections.abc import Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import traitlets
from matplotlib.figure import Figure

from kpwidgets import plots
from kpwidgets.base.errors import InputError, check_choice, check_count, collect_warnings
from kpwidgets.base.recipe import made_by, recipe, recipe_of
from kpwidgets.calibration.calibrate import Settings, calibrate
from kpwidgets.calibration.check import CalibratorCheck
from kpwidgets.datasets import simulated_sets
from kpwidgets.extraction.image_set import ImageSet, ImageSets
from kpwidgets.io.extract import extract
from kpwidgets.io.write import write
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.plots.calibration import HEIGHTS, METHOD_NAMES
from kpwidgets.plots.common import new_figure
from kpwidgets.widgets.recipes import Script
from kpwidgets.widgets.selector.comparison import COMPARED, Comparison, Request
from kpwidgets.widgets.state import Number, State

CLICKS = {"drop": "drops or restores", "swap": "swaps the role", "show": "only shows"}
_OPTIONS = {
    "poise": ("beta", "centred"),
    "optimised": ("companions", "max_sep_mas"),
    "nearest": ("n_nearest", "nearest_by"),
    "none": (),
}


def as_sets(given: Any) -> ImageSets:
    """Accept image sets, frames or paths, or None for the simulated example."""
    if given is None:
        return simulated_sets()
    if isinstance(given, ImageSets):
        return given
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    listed = list(given) if is_several and not hasattr(given, "shape") else given
    sets = listed if isinstance(listed, list) else [listed]
    if sets and all(isinstance(each, ImageSet) for each in sets):
        return made_by(ImageSets(sets), recipe("ImageSets", sets))
    with collect_warnings():  # the widget shows them, from the sets' notes
        return extract(listed)


def _is_crowded(sets: ImageSets) -> bool:
    """Whether some sets are too close in time to be clicked apart."""
    mjd = np.sort([each.mjd for each in sets])
    return bool((np.diff(mjd) < np.ptp(mjd) / 80).any())


class _Sets(traitlets.TraitType):
    def validate(self, obj: Any, value: Any) -> Any:
        return as_sets(value)


class _Roles(traitlets.Dict):
    def validate(self, obj: Any, value: Any) -> Any:
        if not isinstance(value, Mapping | None):
            raise InputError('roles must be a dict of names to "target", "calibrator" or None.')
        return dict(value or {})


class _Count(traitlets.Int):
    def validate(self, obj: Any, value: Any) -> Any:
        return check_count(self.name or "The value", value, 0, 10_000)


class SelectorState(State):
    """Image sets in their roles, their calibration, and what the other methods would give."""

    _kind = "CalibratorSelector"

    sets: Any = _Sets(None, allow_none=True).tag(setting=True)
    roles: Any = _Roles(help="The sets whose role is changed; None drops one.").tag(setting=True)
    method = traitlets.Unicode(Settings.method).tag(setting=True)
    beta: Any = Number(Settings.beta).tag(setting=True)
    centred = traitlets.Bool(Settings.centred).tag(setting=True)
    companions = _Count(Settings.companions).tag(setting=True)
    max_sep_mas: Any = Number(None, allow_none=True).tag(setting=True)
    n_nearest = _Count(Settings.n_nearest).tag(setting=True)
    nearest_by = traitlets.Unicode(Settings.nearest_by).tag(setting=True)
    selected = _Count(0, help="The index of the set on show.").tag(setting=True)
    picture = _Count(0, help="Which of its pictures.").tag(setting=True)
    against = traitlets.Unicode("auto", help="The timeline's height.").tag(setting=True)
    in_order = traitlets.Bool(False, help="Space the timeline evenly.").tag(setting=True)
    click = traitlets.Unicode("drop", help="What a click on a set does.").tag(setting=True)

    data: Any = traitlets.Instance(KernelPhases, allow_none=True, read_only=True)
    comparison: Any = traitlets.Dict(read_only=True, help="Each method's Trial, once it is ready.")
    check: Any = traitlets.Instance(CalibratorCheck, allow_none=True, read_only=True)
    pending = traitlets.Bool(read_only=True, help="Whether those two are still being filled in.")

    _work: Comparison | None = None
    _next: tuple[Request, Any] | None = None
    _calibrated: Any = None

    def __init__(self, sets: Any = None, **settings: Any) -> None:
        super().__init__()
        self._turn = threading.Lock()
        sets = as_sets(sets)
        self._begin(**{"sets": sets, "in_order": _is_crowded(sets), **settings})

    def _compute(self, changed: set[str]) -> dict[str, Any]:
        chosen = {f.name: getattr(self, f.name) for f in fields(Settings) if self.has_trait(f.name)}
        method = Settings(**chosen).method
        check_choice("height", self.against, ("auto", *HEIGHTS))
        check_choice("click", self.click, CLICKS)
        sets, results = as_sets(self.sets), dict[str, Any](method=method)
        if "sets" in changed:
            fresh = {"roles": {}, "selected": 0, "in_order": _is_crowded(sets)}
            results |= {"sets": sets, **{k: v for k, v in fresh.items() if k not in changed}}
        roles = dict(results.get("roles", self.roles))
        options = {
            each: {name: getattr(self, name) for name in _OPTIONS[each]}
            for each in dict.fromkeys([method, *COMPARED])
        }
        calibrated = (sets, roles, method, options[method])
        if calibrated != self._calibrated:
            data = calibrate(sets, method, roles=roles, check=False, **options[method])
            results |= {"data": data, "notes": data.notes}
        check_count("selected", results.get("selected", self.selected), 0, len(sets) - 1)
        self._next = Request(sets, roles, self.max_sep_mas, options), calibrated
        return results

    def _publish(self, results: dict[str, Any], changed: set[str] | None = None) -> None:
        if self._next:
            (request, self._calibrated), self._next = self._next, None
            results = results | self._ask(request)
        try:
            super()._publish(results, changed)
        finally:
            if self._work:
                self._work.start()

    def _ask(self, request: Request) -> dict[str, Any]:
        """Put a request in the place of the last. Return those results that still hold."""
        last = self._work.request if self._work else None
        if self._work and request == last:
            return {}
        if self._work:
            self._work.cancel()
        known: dict[str, Any] = {"comparison": {}, "check": None}
        if last and request.has_night_of(last):
            same = [m for m in self.comparison if request.options.get(m) == last.options[m]]
            known = {"comparison": {m: self.comparison[m] for m in same}, "check": self.check}
        self._work = Comparison(request, known, self._announce, self._report, self._turn)
        return {**known, "pending": True}

    def wait(self) -> None:
        """Wait until `comparison` and `check` are those of the present settings."""
        waited = None
        while self._work is not waited and (waited := self._work):
            waited.wait()

    def role_of(self, which: int | str) -> str | None:
        """Return the role of a set, given by its index or name. None means that it is dropped."""
        each = self.sets[self._index(which)]
        return self.roles.get(each.name, each.role)

    def set_role(self, which: Any, role: str | None) -> None:
        """Make sets "target" or "calibrator", or drop them with None.

        `which` is a set's index or name, a star's name for all its sets, or a list of those.
        """
        self.update(roles=self._roles_with(which, role))

    def drop(self, which: Any) -> None:
        """Leave out sets, named as for `set_role`."""
        self.set_role(which, None)

    def drop_suspects(self) -> None:
        """Wait for the check of the calibrators, and leave out those that it flags."""
        if self.check is None:
            self.wait()
        self.drop(self.check.flagged if self.check else ())

    def _index(self, which: Any) -> int:
        names = [each.name for each in self.sets]
        if not isinstance(which, str):
            return check_count("A set's index", which, 0, len(names) - 1)
        if which not in names:
            raise InputError(f"No set or star is named {which!r}. They are like {names[0]!r}.")
        return names.index(which)

    def _roles_with(self, which: Any, role: str | None) -> dict[str, str | None]:
        roles = dict(self.roles)
        for one in [which] if isinstance(which, str) or not isinstance(which, Iterable) else which:
            is_set = not one or any(each.name == one for each in self.sets)
            of_star = [] if is_set else [each for each in self.sets if each.star == one]
            roles |= {each.name: role for each in of_star or [self.sets[self._index(one)]]}
        changed = (each for each in self.sets if roles.get(each.name, each.role) != each.role)
        return {each.name: roles[each.name] for each in changed}

    def _clicked(self, index: int) -> None:
        self.selected = index  # first, so that a set that cannot be dropped is still shown
        role, own = self.role_of(index), self.sets[index].role
        if self.click == "drop":
            self.set_role(index, None if role else own)
        elif self.click == "swap":
            self.set_role(index, "calibrator" if (role or own) == "target" else "target")

    def _write_code(self, script: Script) -> None:
        script.assign("sets", recipe_of(self.sets))
        script.add(f"print({script.assign('data', recipe_of(self.data))}.summary())")

    def _endings(self) -> list[str]:
        return [".fits", *super()._endings()]

    def _export(self, scratch: Path, ending: str) -> None:
        if ending == ".fits":
            write(self.data, scratch, overwrite=True)
        else:
            super()._export(scratch, ending)

    def _table_result(self) -> Any:
        return self.data

    def figure(self) -> Figure:
        """Return the timeline, modes, weights and each method's limit, once those are ready."""
        self.wait()
        return self._figure_so_far()

    def _modes_data(self) -> KernelPhases | None:
        """Return POISE's result, if there is one yet, whichever method is chosen."""
        if self.data.meta["calibration"]["method"] == "poise":
            return self.data
        trial = self.comparison.get("poise")
        return trial and trial.data

    def _figure_so_far(self) -> Figure:
        figure = new_figure(10.5, 7)
        night, modes, weights, limits = figure.subplots(2, 2).flat
        how = {"roles": self.roles, "against": self.against, "in_order": self.in_order}
        plots.plot_sets(self.sets, night, **how)
        plots.plot_weights(self.data, weights)
        if poise := self._modes_data():
            plots.plot_modes(poise, modes)
        else:
            modes.set_axis_off()
        trials = {} if self.pending else self.comparison
        for method, name in METHOD_NAMES.items():
            if (trial := trials.get(method)) and trial.survival:
                chi2, fraction = trial.fit.chi2_reduced, trial.survival.fraction
                label = f"{name}: χ² {chi2:.2f}, {fraction:.0%} survives"
                plots.plot_contrast_curve(trial.curve, limits, label=label)
        if not limits.lines:
            plots.plot_data(self.data, limits)
        return figure
