"""`calibrate`: from image sets to `KernelPhases` (section 4)."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol

import numpy as np

from kpwidgets.base.errors import (
    InputError,
    check_choice,
    check_count,
    check_number,
    check_positive,
    warn,
)
from kpwidgets.base.recipe import made_by, recipe
from kpwidgets.base.result import plain
from kpwidgets.calibration.check import check_night
from kpwidgets.calibration.nearest import Nearest, Uncalibrated
from kpwidgets.calibration.night import Night, Solution
from kpwidgets.calibration.optimised import Optimised
from kpwidgets.calibration.poise_errors import Poise
from kpwidgets.extraction.image_set import ImageSets
from kpwidgets.fitting.companions import MAX_COMPANIONS
from kpwidgets.phases.kernel_phases import KernelPhases

METHODS = ("poise", "optimised", "nearest", "none")


class Solver(Protocol):
    """A calibration that has seen the calibrators, ready for the target."""

    def solve(self, means_rad: np.ndarray) -> Solution:
        """Calibrate the target sets' means, (n_target_sets, n_observables)."""


@dataclass(frozen=True)
class Settings:
    """The choices of `calibrate`."""

    method: str = "poise"
    beta: float = 1.0
    centred: bool = True
    companions: int = 1
    max_sep_mas: float | None = None
    n_nearest: int = 3
    nearest_by: str = "time"

    def __post_init__(self) -> None:
        if self.method == "optimized":
            object.__setattr__(self, "method", "optimised")
        check_choice("method", self.method, METHODS)
        check_number("beta", self.beta, 0)
        check_count("companions", self.companions, 0, MAX_COMPANIONS)
        if self.max_sep_mas is not None:
            check_positive("max_sep_mas", self.max_sep_mas)
        check_count("n_nearest", self.n_nearest, 1, 10_000)
        check_choice("nearest_by", self.nearest_by, ("time", "sky"))

    def solver(self, night: Night) -> Solver:
        """Return the calibration that these settings ask for."""
        if not night.targets:
            raise InputError(
                f"{night.first.name}: This and all other sets are calibrators. Give a target."
            )
        if self.method == "none":
            return Uncalibrated(night)
        if not night.calibrators:
            raise InputError(
                f"{night.first.name}: There is no calibrator for it. Give one, or ask for an "
                'uncalibrated analysis with method="none" (--method none).'
            )
        if self.method == "poise":
            return Poise(night, self.beta, self.centred)
        if self.method == "optimised":
            return Optimised(night, self.companions, self.max_sep_mas)
        return Nearest(night, self.n_nearest, self.nearest_by)


def as_data(night: Night, solution: Solution, settings: Settings) -> KernelPhases:
    """Return a solution as data, with its settings and inputs in `meta`."""
    sets = ImageSets((*night.targets, *night.calibrators))
    stars = {re.sub(r"[\W_]", "", s.star).casefold(): s.star for s in night.targets if s.star}
    notes = [*sets.notes, *solution.notes]
    if len(stars) > 1:
        notes.append(f"The target's sets name different stars: {', '.join(stars.values())}.")
    n_kernel_phases = night.first.n_kernel_phases
    about = {
        **asdict(settings),
        "counts": {
            "n_target_sets": len(night.targets),
            "n_calibrator_sets": len(night.calibrators),
            "n_kernel_phases": n_kernel_phases,
            "n_rejected": n_kernel_phases - len(solution.projection),
        },
        "targets": [each.name for each in night.targets],
        "calibrators": [each.name for each in night.calibrators],
        **solution.about,
    }
    dropped = Counter(f"frames {why}" for each in night.targets for _, why in each.rejected)
    return KernelPhases(
        (solution.block(),),
        " + ".join(stars.values()),
        any(each.simulated for each in sets),
        dict(dropped),
        tuple(notes),
        plain({"calibration": about, "sets": [each.to_dict() for each in sets]}),
    )


def calibrate(
    sets: Any,
    method: str = "poise",
    beta: float = 1.0,
    *,
    roles: Mapping[str, str | None] | None = None,
    centred: bool = True,
    companions: int = 1,
    max_sep_mas: float | None = None,
    n_nearest: int = 3,
    nearest_by: str = "time",
    check: bool = True,
) -> KernelPhases:
    """Calibrate the target's image sets with the calibrators' (Ireland 2013, section 4).

    The result's ``meta["calibration"]`` holds the settings, the weights and each mode's variances.

    Parameters
    ----------
    sets : sequence of ImageSet
        From `extract`.
    method : "poise", "optimised", "nearest" or "none"
        Sections 4.3, 4.2 and 4.1. "none" leaves the target uncalibrated.
    beta : float
        POISE rejects a mode whose systematic variance exceeds `beta` times its random one.
    roles : dict, optional
        Gives the sets named another role: "target", "calibrator", or None to leave one out.
    centred : bool
        Whether POISE subtracts the calibrators' mean, as the author's program does. False
        diagonalises X·Xᵀ and subtracts nothing, as the paper's text has it.
    companions, max_sep_mas
        For the optimised weights: how many companions the blind fit seeks, and how far out.
        0 gives the paper's null model.
    n_nearest, nearest_by : int, "time" or "sky"
        For the nearest neighbours.
    check : bool
        Whether to warn of calibrators that `check_calibrators` flags.
    """
    settings = Settings(method, beta, centred, companions, max_sep_mas, n_nearest, nearest_by)
    night = Night.of(sets, roles)
    solution = settings.solver(night).solve(night.target_means_rad)
    if check and settings.method != "none":
        doubts = (*solution.notes, *check_night(night, max_sep_mas).notes)
        solution = replace(solution, notes=doubts)
    data = as_data(night, solution, settings)
    # The sets' own notes were given when they were extracted.
    warn(*data.notes[len(ImageSets((*night.targets, *night.calibrators)).notes) :])
    changed = {k: v for k, v in asdict(settings).items() if v != getattr(Settings, k)}
    changed |= {"method": settings.method, "roles": dict(roles) if roles else None}
    return made_by(data, recipe("calibrate", sets, **changed))


class Recalibration:
    """Image sets, calibrated with the `options` of `calibrate`. `data` is the plain result."""

    def __init__(self, sets: Any, options: Mapping[str, Any]) -> None:
        chosen = {name: value for name, value in options.items() if name not in ("roles", "check")}
        if unknown := set(chosen) - set(vars(Settings())):
            raise InputError(f"Unknown option {unknown.pop()!r}. The options are calibrate's.")
        self.settings, self.night = Settings(**chosen), Night.of(sets, options.get("roles"))
        self._solver = self.settings.solver(self.night)
        self.solution = self._solver.solve(self.night.target_means_rad)
        self.data = as_data(self.night, self.solution, self.settings)

    def signal_rad(self, companions: Any) -> np.ndarray:
        """Return the observables of companions in each target set."""
        return np.array(list(self.data._observables(companions)))

    def with_added(self, signal_rad: np.ndarray) -> Solution:
        """Calibrate again."""
        return self._solver.solve(self.night.target_means_rad + signal_rad)
