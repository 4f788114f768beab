"""`calibrate`: from image sets to `KernelPhases` (section 4)."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol, cast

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
from kpwidgets.calibration.night import Night, Roles, Solution
from kpwidgets.calibration.optimised import Optimised
from kpwidgets.calibration.poise import Poise
from kpwidgets.calibration.poise_errors import CrossValidatedPoise
from kpwidgets.extraction.image_set import ImageSet, ImageSets
from kpwidgets.fitting.companions import MAX_COMPANIONS
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import CompanionsLike

METHODS = ("poise", "optimised", "nearest", "none")
_MOST_NEAREST = 10_000


def calibrate(
    sets: Iterable[ImageSet],
    method: str = "poise",
    beta: float = 1.0,
    *,
    roles: Roles | None = None,
    centred: bool = True,
    paper_errors: bool = False,
    companions: int = 1,
    max_sep_mas: float | None = None,
    n_nearest: int = 3,
    nearest_by: str = "time",
    check: bool = True,
) -> KernelPhases:
    """Calibrate the target's image sets with the calibrators' (Ireland 2013, section 4).

    Parameters
    ----------
    sets : sequence of ImageSet
        From `extract`.
    method : {"poise", "optimised", "nearest", "none"}, default "poise"
        POISE (section 4.3) leaves out the combinations of kernel phases that vary between the
        calibrator sets. "optimised" (4.2) lets each fit choose the weighted sum of calibrators
        that suits its model best. "nearest" (4.1) subtracts the mean of the nearest ones. "none"
        subtracts nothing.
    beta : float, default 1.0
        POISE rejects a mode whose systematic variance exceeds `beta` times its random one.
    roles : dict, optional
        Another role for some sets, by name: "target", "calibrator", or None to leave one out.
    centred : bool, default True
        Whether POISE subtracts the calibrators' mean, as the author's program does. False
        diagonalises X·Xᵀ and subtracts nothing, as the paper's text has it.
    paper_errors : bool, default False
        Whether to give the paper's own errors, which serve to reproduce it and can overstate a
        companion's significance. POISE's are the variance of each target set's frames plus δ².
        "optimised" subtracts the fitted weights and takes them as exact.
    companions : int, default 1
        How many companions the blind fit of "optimised" seeks, to report its weights. 0 gives the
        paper's null model: the weights are fitted to a single star, and are taken as exact.
    max_sep_mas : float, optional
        How far out that fit, and the check of the calibrators, search.
    n_nearest : int, default 3
        How many calibrator sets "nearest" uses for each target set.
    nearest_by : {"time", "sky"}, default "time"
        What "nearest" measures the distance in.
    check : bool, default True
        Whether to warn of the calibrators that `check_calibrators` flags.

    Returns
    -------
    KernelPhases
        A snapshot for each target set. ``meta["calibration"]`` holds the settings, the weights and
        each mode's variances.

    Raises
    ------
    InputError
        If the sets lack a target or a calibrator, or cannot calibrate one another.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> sets = kp.datasets.simulated_sets()
    >>> data = kp.calibrate(sets, "poise", check=False)
    >>> data.meta["calibration"]["counts"]["n_kernel_phases"]
    28

    The paper's own errors change the weight of the data, and not what is kept.

    >>> kp.calibrate(sets, "poise", paper_errors=True, check=False).n_data == data.n_data
    True
    """
    settings = Settings(
        method=method,
        beta=beta,
        centred=centred,
        paper_errors=paper_errors,
        companions=companions,
        max_sep_mas=max_sep_mas,
        n_nearest=n_nearest,
        nearest_by=nearest_by,
    )
    night = Night.of(sets, roles)
    solution = settings.solver(night).solve(night.target_means_rad)
    if check and settings.method != "none":
        checked = check_night(night, max_sep_mas)
        solution = replace(solution, notes=(*solution.notes, *checked.notes))
    data = as_data(night, solution, settings)

    # The sets' own notes come first, and were given when the sets were extracted.
    n_notes_of_sets = len(ImageSets(night.sets).notes)
    warn(*data.notes[n_notes_of_sets:])

    arguments = settings.changed_from_default()
    arguments |= {"method": settings.method, "roles": dict(roles) if roles else None}
    return made_by(data, recipe("calibrate", sets, **arguments))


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


def as_data(night: Night, solution: Solution, settings: Settings) -> KernelPhases:
    """Return a solution as data, with its settings and inputs in `meta`."""
    stars = _target_names(night)
    notes = [*ImageSets(night.sets).notes, *solution.notes]
    if len(stars) > 1:
        notes.append(f"The target's sets name different stars: {', '.join(stars)}.")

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
    dropped = Counter(f"frames {reason}" for each in night.targets for _, reason in each.rejected)
    return KernelPhases(
        blocks=(solution.block(),),
        target=" + ".join(stars),
        simulated=any(each.simulated for each in night.sets),
        dropped=dict(dropped),
        notes=tuple(notes),
        meta=plain({"calibration": about, "sets": [each.to_dict() for each in night.sets]}),
    )


def _target_names(night: Night) -> list[str]:
    """Return the stars that the target's sets name. Case, spaces and punctuation do not count."""
    by_letters = {}
    for each in night.targets:
        if each.star:
            by_letters[re.sub(r"[\W_]", "", each.star).casefold()] = each.star
    return list(by_letters.values())


class Recalibration:
    """A calibration that can be run again with a signal added to the target, for an injection.

    Parameters
    ----------
    sets : sequence of ImageSet
        From `extract`.
    options : dict
        The other arguments of `calibrate`, by name.

    Attributes
    ----------
    settings : Settings
        The options, checked.
    night : Night
        The sets in their roles.
    solution : Solution
        The calibration with nothing added.
    data : KernelPhases
        The same, as `calibrate` returns it with ``check=False``.
    """

    def __init__(self, sets: Iterable[ImageSet], options: Mapping[str, Any]) -> None:
        chosen = {name: value for name, value in options.items() if name not in ("roles", "check")}
        for name in chosen:
            if name not in asdict(Settings()):
                raise InputError(f"Unknown option {name!r}. The options are calibrate's.")
        self.settings = Settings(**chosen)
        self.night = Night.of(sets, options.get("roles"))
        self._solver = self.settings.solver(self.night)
        self.solution = self._solver.solve(self.night.target_means_rad)
        self.data = as_data(self.night, self.solution, self.settings)

    def signal_rad(self, companions: CompanionsLike) -> np.ndarray:
        """Return the observables of companions, shape (n_target_sets, n_observables)."""
        return np.array(list(self.data._observables(companions)))

    def with_added(self, signal_rad: np.ndarray) -> Solution:
        """Add a `signal_rad` to the target sets' means, and calibrate again."""
        return self._solver.solve(self.night.target_means_rad + signal_rad)


def data_and_recalibration(
    data: KernelPhases | Sequence[ImageSet], options: Mapping[str, Any] | None
) -> tuple[KernelPhases, Recalibration | None]:
    """Calibrate `data` if it is image sets, for an analysis that takes either those or phases.

    Parameters
    ----------
    data : KernelPhases or sequence of ImageSet
        What the user gave. Anything else is returned as it is, for the analysis to refuse.
    options : dict or None
        Arguments of `calibrate`.

    Returns
    -------
    data : KernelPhases
        The calibrated phases.
    recalibration : Recalibration or None
        Their calibration, if it was done here.
    """
    if isinstance(data, list | tuple) and data and not isinstance(data[0], KernelPhases):
        recalibration = Recalibration(data, options or {})
        return recalibration.data, recalibration
    return cast(KernelPhases, data), None
