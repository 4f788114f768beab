"""Check each calibrator against the others, for a companion or a poor match."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, collect_warnings, warn
from kpwidgets.base.result import Result, plain
from kpwidgets.calibration.night import Night, Roles
from kpwidgets.calibration.outliers import find_outliers
from kpwidgets.calibration.poise import KEEP_ALL_MODES
from kpwidgets.calibration.poise_errors import CrossValidatedPoise
from kpwidgets.extraction.image_set import ImageSet
from kpwidgets.fitting.companions import CompanionFit, describe, fit_companions
from kpwidgets.fitting.errors.verdict import is_detection
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import PARAMETERS, Companion

# Each search takes as long as a fit, so only the stars that match the others worst are searched.
_MOST_STARS_SEARCHED = 8
# A search of many data finds "significant" peaks in any small mismatch of two stars. So a companion
# must also explain this fraction of χ², or leave a reduced χ² under this,
_LEAST_FRACTION_EXPLAINED = 0.6
_GOOD_CHI2_REDUCED = 1.5
# and its brightness must be measured to better than this. All three are rules of thumb.
_MOST_DMAG_ERROR = 0.5
_TINY = 1e-300  # keeps 0/0 away


@dataclass(frozen=True)
class Verdict:
    """What `check_calibrators` finds of one calibrator set.

    Attributes
    ----------
    name, star : str
        The names of the set and of its star.
    chi2_reduced : float
        Against the median calibrator, with random errors alone.
    false_alarm : float
        That of a companion to its star, or NaN if the star was not searched.
    flag : {"", "outlier", "companion"}
        Why the set is suspect, if it is.
    companion : Companion or None
        The companion that its star seems to have.
    """

    name: str
    star: str
    chi2_reduced: float
    false_alarm: float
    flag: str
    companion: Companion | None


@dataclass(frozen=True, eq=False, repr=False)
class CalibratorCheck(Result):
    """The result of `check_calibrators`.

    Attributes
    ----------
    verdicts : tuple of Verdict
        One for each calibrator set, in their order.
    simulated : bool
        Whether any of the sets is simulated.
    notes : tuple of str
        What was found, in words.
    """

    verdicts: tuple[Verdict, ...]
    simulated: bool
    notes: tuple[str, ...]

    @property
    def flagged(self) -> tuple[str, ...]:
        """The names of the suspect sets."""
        return tuple(verdict.name for verdict in self.verdicts if verdict.flag)

    def summary(self) -> str:
        """Say how many sets are suspect.

        Returns
        -------
        str
            One sentence.
        """
        if len(self.verdicts) < 2:
            return "With fewer than two calibrator sets there is nothing to compare."
        sets = "simulated calibrator sets" if self.simulated else "calibrator sets"
        return f"{len(self.flagged)} of {len(self.verdicts)} {sets} are suspect."

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain values.

        Returns
        -------
        dict
            The attributes, with a dictionary for each verdict.
        """
        verdicts = [asdict(verdict) for verdict in self.verdicts]
        return plain({"verdicts": verdicts, "simulated": self.simulated, "notes": self.notes})

    def _columns(self) -> dict[str, Any]:
        names = ("name", "star", "chi2_reduced", "false_alarm", "flag")
        return {name: [getattr(verdict, name) for verdict in self.verdicts] for name in names}


def check_calibrators(
    sets: Iterable[ImageSet], *, roles: Roles | None = None, max_sep_mas: float | None = None
) -> CalibratorCheck:
    """Compare each calibrator set with the rest, and search each calibrator star for a companion.

    Each star is calibrated by all the others. Sets with no star's name count as different stars.

    Parameters
    ----------
    sets : sequence of ImageSet
        From `extract`. The target's sets are not used.
    roles : dict, optional
        Other roles for some sets, as for `calibrate`.
    max_sep_mas : float, optional
        How far out to search, as for `fit_companions`.

    Returns
    -------
    CalibratorCheck
        A verdict on each calibrator set.

    Examples
    --------
    One calibrator star of this simulated night is a binary.

    >>> import kpwidgets as kp
    >>> check = kp.check_calibrators(kp.datasets.simulated_sets())
    >>> len({verdict.star for verdict in check.verdicts if verdict.flag == "companion"})
    1
    """
    night = Night.of(sets, roles)
    if not night.calibrators:
        raise InputError(f"{night.first.name}: There is no calibrator to check. Give some.")
    checked = check_night(night, max_sep_mas)
    warn(*checked.notes)
    return checked


def check_night(night: Night, max_sep_mas: float | None) -> CalibratorCheck:
    """Do the work of `check_calibrators`, without giving its warnings."""
    sets = night.calibrators
    simulated = any(each.simulated for each in sets)
    if len(sets) < 2:
        alone = tuple(Verdict(each.name, each.star, np.nan, np.nan, "", None) for each in sets)
        return CalibratorCheck(alone, simulated, ())

    chi2_reduced, is_outlier = find_outliers(night)
    false_alarms, companion_of_set, notes = _find_binaries(night, chi2_reduced, max_sep_mas)
    verdicts = []
    for j, each in enumerate(sets):
        companion = companion_of_set.get(j)
        flag = ""
        if companion is not None:
            flag = "companion"
        elif is_outlier[j]:
            flag = "outlier"
        figures = float(chi2_reduced[j]), float(false_alarms[j])
        verdicts.append(Verdict(each.name, each.star, *figures, flag, companion))

    outliers = [verdict.name for verdict in verdicts if verdict.flag == "outlier"]
    if outliers:
        notes.append(f"These calibrator sets are unlike the others: {', '.join(outliers)}.")
    return CalibratorCheck(tuple(verdicts), simulated, tuple(notes))


def _find_binaries(
    night: Night, chi2_reduced: np.ndarray, max_sep_mas: float | None
) -> tuple[np.ndarray, dict[int, Companion], list[str]]:
    """Return each set's false alarm, the companions by the number of the set, and notes on them."""
    sets_of_star: dict[str, list[int]] = {}
    for j, each in enumerate(night.calibrators):
        sets_of_star.setdefault(each.star or each.name, []).append(j)

    false_alarms = np.full(len(night.calibrators), np.nan)
    companion_of_set: dict[int, Companion] = {}
    notes = []
    while len(sets_of_star) > 1:
        worst_first = sorted(
            sets_of_star, key=lambda star: -chi2_reduced[sets_of_star[star]].mean()
        )
        detections = {}
        for star in worst_first[:_MOST_STARS_SEARCHED]:
            fit = _search_star(night, sets_of_star, star, max_sep_mas)
            if fit is not None:
                false_alarms[sets_of_star[star]] = fit.false_alarm
                if _is_convincing(fit, n_stars=len(sets_of_star)):
                    detections[star] = fit
        if not detections:
            break

        # A binary also shows, rotated by 180°, in every star that it calibrates. So take out only
        # the clearest, and search the rest again.
        binary = max(detections, key=lambda star: detections[star].sigma)
        companion = detections[binary].companions[0]
        companion_of_set |= dict.fromkeys(sets_of_star.pop(binary), companion)
        notes.append(_binary_note(binary, companion, list(sets_of_star)))
    return false_alarms, companion_of_set, notes


def _search_star(
    night: Night, sets_of_star: dict[str, list[int]], star: str, max_sep_mas: float | None
) -> CompanionFit | None:
    """Calibrate one star with the others and fit a companion, if there are enough phases."""
    as_target: list[ImageSet] = []
    as_calibrators: list[ImageSet] = []
    for name, numbers in sets_of_star.items():
        group = as_target if name == star else as_calibrators
        group.extend(night.calibrators[j] for j in numbers)

    trial = Night(as_target, as_calibrators)
    poise = CrossValidatedPoise(trial, KEEP_ALL_MODES, centred=True)
    data = KernelPhases((poise.solve(trial.target_means_rad).block(),))
    if data.n_data <= len(PARAMETERS):
        return None
    with collect_warnings():
        return fit_companions(data, max_sep_mas=max_sep_mas)


def _is_convincing(fit: CompanionFit, n_stars: int) -> bool:
    """Return whether a fit describes its data, and is a detection among so many stars."""
    explained = 1 - fit.chi2 / max(fit.data.chi2(), _TINY)
    fits_well = explained > _LEAST_FRACTION_EXPLAINED or fit.chi2_reduced < _GOOD_CHI2_REDUCED
    is_measured = fit.companions[0].dmag_err < _MOST_DMAG_ERROR
    return fit.detected and is_detection(fit.false_alarm * n_stars) and fits_well and is_measured


def _binary_note(star: str, companion: Companion, other_stars: list[str]) -> str:
    note = f"Among the calibrators, {star} seems to have a companion: {describe(companion)}."
    if len(other_stars) == 1:
        note += f" Or {other_stars[0]} has it, rotated by 180°: a third star would tell."
    return note + " It would show in the target too, so leave it out."
