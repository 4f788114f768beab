"""The state of `CalibratorSelector`."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import traitlets
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kpwidgets import plots
from kpwidgets.base.errors import InputError, PathLike, check_choice, check_count, collect_warnings
from kpwidgets.base.recipe import made_by, recipe, recipe_of
from kpwidgets.calibration.calibrate import Settings, calibrate
from kpwidgets.calibration.check import CalibratorCheck
from kpwidgets.datasets import simulated_sets
from kpwidgets.extraction.frames import Frames
from kpwidgets.extraction.image_set import ImageSet, ImageSets
from kpwidgets.io.extract import extract
from kpwidgets.io.write import write
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.plots.calibration import METHOD_NAMES, Y_AXIS_LABELS
from kpwidgets.plots.common import new_figure
from kpwidgets.widgets.background import BackgroundState
from kpwidgets.widgets.recipes import Script
from kpwidgets.widgets.selector.comparison import COMPARED, Comparison, Request
from kpwidgets.widgets.state import Number

# What a click on a set may do, with its words in the menu.
CLICKS = {"drop": "drops or restores", "swap": "swaps the role", "show": "only shows"}
# The settings that each method uses. A change in another leaves its result as it is.
_OPTIONS = {
    "poise": ("beta", "centred"),
    "optimised": ("companions", "max_sep_mas"),
    "nearest": ("n_nearest", "nearest_by"),
    "none": (),
}
# Sets closer in time than the night's length over this overlap on the timeline (a rule of thumb).
_TIMELINE_SLOTS = 80
_MAX_COUNT = 10_000  # of any whole-number setting

SetsLike = ImageSet | Frames | PathLike | Iterable[ImageSet | Frames | PathLike] | None
WhichSets = int | str | Iterable[int | str]


def as_sets(given: Any) -> ImageSets:
    """Return image sets as they are, those extracted from frames or paths, or for None an example.

    The example is `datasets.simulated_sets()`.
    """
    if given is None:
        return simulated_sets()
    if isinstance(given, ImageSets):
        return given
    is_array = hasattr(given, "shape")
    if isinstance(given, Iterable) and not isinstance(given, str) and not is_array:
        given = list(given)
    items = given if isinstance(given, list) else [given]
    if items and all(isinstance(item, ImageSet) for item in items):
        return made_by(ImageSets(items), recipe("ImageSets", items))
    with collect_warnings():  # the widget shows them, from the sets' notes
        return extract(given)


def _is_crowded(sets: ImageSets) -> bool:
    """Whether some sets are too close in time to be clicked apart."""
    mjd = np.sort([each.mjd for each in sets])
    return bool((np.diff(mjd) < np.ptp(mjd) / _TIMELINE_SLOTS).any())


class _Sets(traitlets.TraitType):
    """A trait that takes whatever `as_sets` does."""

    def validate(self, obj: traitlets.HasTraits, value: SetsLike) -> ImageSets:
        return as_sets(value)


class _Roles(traitlets.Dict):
    """A trait that keeps its own copy of a mapping, and takes None for an empty one."""

    def validate(self, obj: traitlets.HasTraits, value: object) -> dict[str, str | None]:
        if not isinstance(value, Mapping | None):
            raise InputError('roles must be a dict of names to "target", "calibrator" or None.')
        return dict(value or {})


class _Count(traitlets.Int):
    """A trait for a whole number. It takes NumPy's too, and raises `InputError`."""

    def validate(self, obj: traitlets.HasTraits, value: object) -> int:
        return check_count(self.name or "The value", value, 0, _MAX_COUNT)


class SelectorState(BackgroundState):
    """Image sets in their roles, their calibration, and what the other methods would give.

    `CalibratorSelector` describes the arguments and the traits.
    """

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
    against = traitlets.Unicode("auto", help="The timeline's y axis.").tag(setting=True)
    in_order = traitlets.Bool(False, help="Space the timeline evenly.").tag(
        setting=True, automatic=True
    )
    click = traitlets.Unicode("drop", help="What a click on a set does.").tag(setting=True)

    data: Any = traitlets.Instance(KernelPhases, allow_none=True, read_only=True)
    comparison: Any = traitlets.Dict(read_only=True, help="Each method's Trial, once it is ready.")
    check: Any = traitlets.Instance(CalibratorCheck, allow_none=True, read_only=True)

    _request: Request
    _calibrated_with: tuple[Any, ...] | None = None  # all that `data` depends on

    def __init__(self, sets: SetsLike = None, **settings: Any) -> None:
        super().__init__()
        night = as_sets(sets)
        self._begin(**{"sets": night, "in_order": _is_crowded(night), **settings})

    def _compute(self, changed: set[str]) -> dict[str, Any]:
        method = self._checked_method()
        check_choice("against", self.against, ("auto", *Y_AXIS_LABELS))
        check_choice("click", self.click, CLICKS)
        sets = as_sets(self.sets)  # None stands for the example

        results: dict[str, Any] = {"method": method}
        if "sets" in changed:
            results["sets"] = sets
            # What was chosen for the old night is reset, unless it came with the new one.
            resets = {"roles": {}, "selected": 0, "in_order": _is_crowded(sets)}
            results |= {name: value for name, value in resets.items() if name not in changed}
        roles = dict(results.get("roles", self.roles))
        options = {each: self._options_of(each) for each in (method, *COMPARED)}

        calibrated_with = (sets, roles, method, options[method])
        if calibrated_with != self._calibrated_with:
            # The check of the calibrators is slow, so it is left to the background.
            data = calibrate(sets, method, roles=roles, check=False, **options[method])
            results |= {"data": data, "notes": data.notes}
        check_count("selected", results.get("selected", self.selected), 0, len(sets) - 1)

        # Nothing more can fail, so these cannot be left out of step with the settings.
        self._calibrated_with = calibrated_with
        self._request = Request(sets, roles, self.max_sep_mas, options)
        return results

    def _checked_method(self) -> str:
        """Check the options of every method, and return the chosen one in its usual spelling."""
        names = [field.name for field in fields(Settings) if self.has_trait(field.name)]
        return Settings(**{name: getattr(self, name) for name in names}).method

    def _options_of(self, method: str) -> dict[str, Any]:
        """Return the keyword arguments of `calibrate` that matter to a method."""
        return {name: getattr(self, name) for name in _OPTIONS[method]}

    def _kept_results(self, last_request: Request | None) -> dict[str, Any]:
        """Keep the check, and each trial whose options are the same, if the night is the same."""
        if last_request is None or not self._request.has_night_of(last_request):
            return {"comparison": {}, "check": None}
        trials = {
            method: trial
            for method, trial in self.comparison.items()
            if self._request.options.get(method) == last_request.options[method]
        }
        return {"comparison": trials, "check": self.check}

    def _new_task(self, kept: dict[str, Any]) -> Comparison:
        return Comparison(self, self._request, kept["comparison"], kept["check"])

    def role_of(self, which: int | str) -> str | None:
        """Return the role that a set has at present.

        Parameters
        ----------
        which : int or str
            The set's index, from 0, or its name.

        Returns
        -------
        str or None
            Either "target" or "calibrator", or None if the set is dropped.
        """
        image_set = self.sets[self._index(which)]
        return self.roles.get(image_set.name, image_set.role)

    def set_role(self, which: WhichSets, role: str | None) -> None:
        """Give sets another role, and calibrate again.

        Parameters
        ----------
        which : int, str or a list of those
            A set's index, from 0, or its name, or a star's name for all its sets.
        role : {"target", "calibrator", None}
            The new role. None drops the sets.

        Raises
        ------
        InputError
            If there is no such set, or the rest could not be calibrated. No role changes then.
        """
        self.update(roles=self._roles_with(which, role))

    def drop(self, which: WhichSets) -> None:
        """Leave out sets, and calibrate again.

        Parameters
        ----------
        which : int, str or a list of those
            A set's index, from 0, or its name, or a star's name for all its sets.
        """
        self.set_role(which, None)

    def drop_suspects(self) -> None:
        """Wait for the check of the calibrators, and leave out those that it flags."""
        if self.check is None:
            self.wait()
        self.drop(self.check.flagged if self.check else ())

    def _index(self, which: int | str) -> int:
        """Return the index of a set that is given by its index or name."""
        names = [each.name for each in self.sets]
        if not isinstance(which, str):
            return check_count("A set's index", which, 0, len(names) - 1)
        if which not in names:
            raise InputError(f"No set or star is named {which!r}. They are like {names[0]!r}.")
        return names.index(which)

    def _sets_meant_by(self, which: int | str) -> list[ImageSet]:
        """Return the set of this index or name or, if no set has the name, all of that star."""
        is_name_of_set = any(each.name == which for each in self.sets)
        if which and not is_name_of_set:  # "" must not match the sets whose star is unknown
            sets_of_star = [each for each in self.sets if each.star == which]
            if sets_of_star:
                return sets_of_star
        return [self.sets[self._index(which)]]

    def _roles_with(self, which: WhichSets, role: str | None) -> dict[str, str | None]:
        """Return `roles` with this change. A set in its own role is left out of it."""
        if isinstance(which, str) or not isinstance(which, Iterable):
            which = [which]
        roles = dict(self.roles)
        for one in which:
            for image_set in self._sets_meant_by(one):
                roles[image_set.name] = role
        changed = [each for each in self.sets if roles.get(each.name, each.role) != each.role]
        return {each.name: roles[each.name] for each in changed}

    def _clicked(self, index: int) -> None:
        """Show a set, and do to it what the setting `click` asks."""
        self.selected = index  # first, so that a set that cannot be dropped is still shown
        role = self.role_of(index)
        own_role = self.sets[index].role
        if self.click == "drop":
            self.set_role(index, None if role else own_role)
        elif self.click == "swap":
            is_target = (role or own_role) == "target"
            self.set_role(index, "calibrator" if is_target else "target")

    def _write_code(self, script: Script) -> None:
        script.assign("sets", recipe_of(self.sets))
        name = script.assign("data", recipe_of(self.data))
        script.add(f"print({name}.summary())")

    def _endings(self) -> list[str]:
        return [".fits", *super()._endings()]

    def _export(self, scratch: Path, ending: str) -> None:
        if ending == ".fits":
            write(self.data, scratch, overwrite=True)
        else:
            super()._export(scratch, ending)

    def _table_result(self) -> KernelPhases:
        return self.data

    def figure(self) -> Figure:
        """Wait for the comparison of the methods, and draw the calibration.

        Returns
        -------
        matplotlib.figure.Figure
            The night's timeline, the POISE modes, the calibrators' weights, and each method's
            contrast curve.
        """
        self.wait()
        return self._figure_so_far()

    def _modes_data(self) -> KernelPhases | None:
        """Return POISE's result, if there is one yet, whichever method is chosen."""
        if self.data.meta["calibration"]["method"] == "poise":
            return self.data
        trial = self.comparison.get("poise")
        return trial and trial.data

    def _figure_so_far(self) -> Figure:
        """Draw the results that there are, without waiting for the comparison."""
        figure = new_figure(10.5, 7)
        night, modes, weights, limits = figure.subplots(2, 2).flat
        plots.plot_sets(
            self.sets, night, roles=self.roles, against=self.against, in_order=self.in_order
        )
        plots.plot_weights(self.data, weights)
        poise = self._modes_data()
        if poise:
            plots.plot_modes(poise, modes)
        else:
            modes.set_axis_off()
        if not self.pending:
            self._plot_limits(limits)
        if not limits.lines:
            plots.plot_data(self.data, limits)
        return figure

    def _plot_limits(self, ax: Axes) -> None:
        """Draw the contrast curve of each method that succeeded, with its χ² and throughput."""
        trials = self.comparison
        for method, name in METHOD_NAMES.items():
            trial = trials.get(method)
            if trial and trial.survival:
                chi2 = trial.fit.chi2_reduced
                label = f"{name}: χ² {chi2:.2f}, throughput {trial.survival.fraction:.0%}"
                plots.plot_contrast_curve(trial.curve, ax, label=label)
