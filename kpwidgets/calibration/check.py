"""Check each calibrator against the others, for a companion or a poor match."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, collect_warnings, warn
from kpwidgets.base.result import Result, plain
from kpwidgets.calibration.nearest import calibrator_misfits
from kpwidgets.calibration.night import Night
from kpwidgets.calibration.poise_errors import Poise
from kpwidgets.fitting.companions import CompanionFit, describe, fit_companions
from kpwidgets.fitting.false_alarm import is_detection
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import Companion

_MOST_STARS_SEARCHED = 8
_KEEP_ALL_MODES = 1e30
# A search of many data finds "significant" peaks in any small mismatch of two stars.
_SHARE_EXPLAINED = 0.6


@dataclass(frozen=True)
class Verdict:
    """One calibrator set. `flag` is "", "outlier" or "companion".

    `chi2_reduced` is against the median calibrator, with random errors alone. `false_alarm` is
    that of a companion to its star, or NaN if it was not searched.
    """

    name: str
    star: str
    chi2_reduced: float
    false_alarm: float
    flag: str
    companion: Companion | None


@dataclass(frozen=True, eq=False, repr=False)
class CalibratorCheck(Result):
    """The result of `check_calibrators`: a `Verdict` for each calibrator set."""

    verdicts: tuple[Verdict, ...]
    simulated: bool
    notes: tuple[str, ...]

    @property
    def flagged(self) -> tuple[str, ...]:
        """The names of the suspect sets."""
        return tuple(verdict.name for verdict in self.verdicts if verdict.flag)

    def summary(self) -> str:
        if len(self.verdicts) < 2:
            return "With fewer than two calibrator sets there is nothing to compare."
        label = "simulated " * self.simulated
        return f"{len(self.flagged)} of {len(self.verdicts)} {label}calibrator sets are suspect."

    def to_dict(self) -> dict[str, Any]:
        verdicts = [asdict(verdict) for verdict in self.verdicts]
        return plain({"verdicts": verdicts, "simulated": self.simulated, "notes": self.notes})

    def _columns(self) -> dict[str, Any]:
        names = ("name", "star", "chi2_reduced", "false_alarm", "flag")
        return {name: [getattr(verdict, name) for verdict in self.verdicts] for name in names}


def _search(
    night: Night, suspects: list[int], others: list[int], max_sep_mas: float | None
) -> CompanionFit | None:
    apart = Night(*([night.calibrators[j] for j in group] for group in (suspects, others)))
    solution = Poise(apart, _KEEP_ALL_MODES, True).solve(apart.target_means_rad)
    data = KernelPhases((solution.block(),))
    with collect_warnings():
        return fit_companions(data, max_sep_mas=max_sep_mas) if data.n_data > 3 else None


def check_night(night: Night, max_sep_mas: float | None) -> CalibratorCheck:
    """Do the work of `check_calibrators`, without warning."""
    sets = night.calibrators
    simulated = any(each.simulated for each in sets)
    if len(sets) < 2:
        alone = tuple(Verdict(s.name, s.star, np.nan, np.nan, "", None) for s in sets)
        return CalibratorCheck(alone, simulated, ())
    chi2, outliers = calibrator_misfits(night)
    stars: dict[str, list[int]] = {}
    for index, each in enumerate(sets):
        stars.setdefault(each.star or each.name, []).append(index)

    false_alarms, notes = np.full(len(sets), np.nan), []
    binaries: dict[int, Companion] = {}
    while len(stars) > 1:
        worst_first = sorted(stars, key=lambda star: -chi2[stars[star]].mean())
        clear = {}
        for star in worst_first[:_MOST_STARS_SEARCHED]:
            others = [j for name, members in stars.items() if name != star for j in members]
            if fit := _search(night, stars[star], others, max_sep_mas):
                false_alarms[stars[star]] = fit.false_alarm
                explained = 1 - fit.chi2 / max(fit.data.chi2(), 1e-300)
                is_good = explained > _SHARE_EXPLAINED or fit.chi2_reduced < 1.5
                is_good &= fit.companions[0].dmag_err < 0.5
                if is_detection(fit.false_alarm * len(stars)) and is_good:
                    clear[star] = fit
        if not clear:
            break
        # A binary also shows, turned by 180°, in every star that it calibrates. Take it out first.
        star = max(clear, key=lambda name: clear[name].sigma)
        found = clear[star].companions[0]
        notes.append(f"Among the calibrators, {star} seems to have a companion: {describe(found)}.")
        binaries |= dict.fromkeys(stars.pop(star), found)
        if len(stars) == 1:
            other = next(iter(stars))
            notes[-1] += f" Or {other} has it, turned by 180°: a third star would tell."
        notes[-1] += " It would show in the target too, so leave it out."

    flags = [
        "companion" if j in binaries else "outlier" * int(outliers[j]) for j in range(len(sets))
    ]
    if odd := [each.name for each, flag in zip(sets, flags, strict=True) if flag == "outlier"]:
        notes.append(f"These calibrator sets are unlike the others: {', '.join(odd)}.")
    verdicts = (
        Verdict(s.name, s.star, float(chi2[j]), float(false_alarms[j]), flags[j], binaries.get(j))
        for j, s in enumerate(sets)
    )
    return CalibratorCheck(tuple(verdicts), simulated, tuple(notes))


def check_calibrators(
    sets: Any, *, roles: Mapping[str, str | None] | None = None, max_sep_mas: float | None = None
) -> CalibratorCheck:
    """Compare each calibrator set with the rest, and search each calibrator star for a companion.

    A star is calibrated by all the others. Sets with no star's name count as different stars.
    `sets` and `roles` are as for `calibrate`.
    """
    night = Night.of(sets, roles)
    if not night.calibrators:
        raise InputError(f"{night.first.name}: There is no calibrator to check. Give some.")
    checked = check_night(night, max_sep_mas)
    warn(*checked.notes)
    return checked
