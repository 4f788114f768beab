"""`Settings`: the choice of a calibration, and the solver that carries it out for the phases."""

from dataclasses import asdict, dataclass
from typing import Any, Protocol

import numpy as np

from kpwidgets.base.errors import (
    InputError,
    check_choice,
    check_count,
    check_number,
    check_positive,
)
from kpwidgets.calibration.diameters import Diameters, checked_diameters
from kpwidgets.calibration.nearest import Nearest, Uncalibrated
from kpwidgets.calibration.night import Night, Solution
from kpwidgets.calibration.optimised import Optimised
from kpwidgets.calibration.poise import Poise
from kpwidgets.calibration.poise_errors import CrossValidatedPoise
from kpwidgets.fitting.companions import MAX_COMPANIONS

METHODS = ("poise", "optimised", "nearest", "none")
_MOST_NEAREST = 10_000


class Solver(Protocol):
    """A calibration that has seen the calibrators, and is ready for the target."""

    def solve(self, means_rad: np.ndarray) -> Solution:
        """Calibrate the target sets' means, shape (n_target_sets, n_observables)."""


@dataclass(frozen=True)
class Settings:
    """The arguments of `calibrate` that choose a calibration, checked. It describes each."""

    method: str = "poise"
    beta: float = 1.0
    centred: bool = True
    paper_errors: bool = False
    companions: int = 1
    max_sep_mas: float | None = None
    n_nearest: int = 3
    nearest_by: str = "time"
    calibrator_diameter_mas: Diameters = 0.0

    def __post_init__(self) -> None:
        if self.method == "optimized":
            object.__setattr__(self, "method", "optimised")
        check_choice("method", self.method, METHODS)
        check_number("beta", self.beta, 0)
        check_count("companions", self.companions, 0, MAX_COMPANIONS)
        if self.max_sep_mas is not None:
            check_positive("max_sep_mas", self.max_sep_mas)
        check_count("n_nearest", self.n_nearest, 1, _MOST_NEAREST)
        check_choice("nearest_by", self.nearest_by, ("time", "sky"))
        diameters = checked_diameters(self.calibrator_diameter_mas)
        object.__setattr__(self, "calibrator_diameter_mas", diameters)
        if self.paper_errors and self.method not in ("poise", "optimised"):
            raise InputError(
                "paper_errors applies to POISE and optimised weighting, and the method is "
                f"{self.method!r}. Leave it out."
            )

    def changed_from_default(self) -> dict[str, Any]:
        """Return the settings that differ from their defaults."""
        defaults = asdict(Settings())
        return {name: value for name, value in asdict(self).items() if value != defaults[name]}

    def solver(self, night: Night) -> Solver:
        """Return the calibration of `night` that these settings ask for."""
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
        if self.method == "nearest":
            return Nearest(night, self.n_nearest, self.nearest_by)
        if self.method == "optimised":
            return Optimised(night, self.companions, self.max_sep_mas, self.paper_errors)
        if self.paper_errors:
            return Poise(night, self.beta, self.centred)
        return CrossValidatedPoise(night, self.beta, self.centred)
