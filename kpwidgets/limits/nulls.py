"""`null_tests`: search the calibrators for companions, to see what single stars give."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from kpwidgets.base.errors import (
    InputError,
    Seed,
    check_choice,
    check_count,
    collect_warnings,
    counted,
    warn,
)
from kpwidgets.base.jobs import map_in_order, progress_bar
from kpwidgets.calibration.calibrate import Recalibration
from kpwidgets.calibration.diameters import as_point_source, check_names, checked_diameters
from kpwidgets.calibration.night import Roles
from kpwidgets.extraction.frames import ROLES
from kpwidgets.extraction.image_set import ImageSet, star_key
from kpwidgets.fitting.companions import CompanionFit, fit_companions
from kpwidgets.limits.null_results import NullTests, NullTrial
from kpwidgets.limits.null_splits import MIN_FRAMES_TO_HALVE, Split, null_splits

MAX_TRIALS = 10_000
_DEFAULT_METHOD = "poise"

_NOT_INDEPENDENT = (
    "The splits reuse the same frames, so the nulls are not independent. Their counts scatter more "
    "than those of separate observations, and they cannot confirm a very small false alarm."
)
_HALVES_ARE_WEAK = (
    "The halves of one set share its slow errors, so they test only the random noise. Errors of "
    "calibration show only between sets."
)


@dataclass(frozen=True)
class _Outcome:
    """What came of one split. It is small, since it travels back from a worker."""

    trial: NullTrial | None = None
    range_mas: tuple[float, float] = (np.nan, np.nan)
    error: str = ""


def null_tests(
    sets: Iterable[ImageSet],
    method: str = "poise",
    *,
    n_trials: int = 40,
    min_sep_mas: float | None = None,
    max_sep_mas: float | None = None,
    roles: Roles | None = None,
    calibration: Mapping[str, Any] | None = None,
    seed: Seed = 0,
    executor: Executor | None = None,
    progress: bool = True,
) -> NullTests:
    """Treat some calibrators as a target, many times, and see what significance they reach.

    Each split of the calibrators is calibrated and searched blindly for one companion, as the real
    target is. A calibrator should have none, so whatever is found shows the errors of that night.
    The real target's sets never enter a null. There are four kinds of split.

    - "star": sets of one star against the other stars, if there are several.
    - "run": sets that follow one another in time, or in order if they have no dates.
    - "random": sets drawn at random.
    - "halves": random halves of one set's frames, if the others give fewer than ten splits.

    A pretended target has from one set up to as many as the real one. With no real target, it has
    up to half of the calibrator sets.

    Parameters
    ----------
    sets : sequence of ImageSet
        From `extract`. They need not include a target. If they hold amplitudes, every fit uses
        those too.
    method : str, default "poise"
        The calibration, as for `calibrate`.
    n_trials : int, default 40
        How many splits to try. None is tried twice, so a few sets may give fewer.
    min_sep_mas, max_sep_mas : float, optional
        The range of separations, as for `fit_companions`.
    roles : dict, optional
        Other roles for some sets, as for `calibrate`.
    calibration : dict, optional
        Further arguments of `calibrate`, for the nulls and the target alike.
    seed : int, numpy.random.Generator or None, default 0
        For the choice of splits. It gives the same result with any executor.
    executor : concurrent.futures.Executor, optional
        Runs the trials in parallel.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    NullTests
        A row for each trial, and the target's own fit. A split that cannot be calibrated or fitted
        is skipped and counted.

    Raises
    ------
    InputError
        If there is nothing to split, if every split fails, or if the target cannot be fitted.

    Examples
    --------
    The third calibrator of this simulated night is a binary, so we leave it out.

    >>> import kpwidgets as kp
    >>> sets = [each for each in kp.datasets.simulated_sets() if each.star != "Calibrator 3"]
    >>> nulls = kp.null_tests(sets, n_trials=3, max_sep_mas=150, progress=False)
    >>> sorted(trial.kind for trial in nulls.trials)
    ['random', 'run', 'star']
    >>> nulls.target_fit.sigma > nulls.highest_sigma
    True
    """
    n_trials = check_count("n_trials", n_trials, 1, MAX_TRIALS)
    options = _calibration_options(method, roles, calibration)
    listed = _checked_sets(sets)
    targets, calibrators = _by_role(listed, options["roles"])
    most_target_sets = len(targets) or max(len(calibrators) // 2, 1)
    # A pretended target must be a point too, so the diameters are taken out before the splits.
    null_options = dict(options)
    diameters = checked_diameters(null_options.pop("calibrator_diameter_mas", 0.0))
    by_own_role = [each for each in listed if each.role == "calibrator"]
    check_names(diameters, [each.star for each in (*calibrators, *by_own_role)])
    points = [as_point_source(each, diameters) for each in calibrators]
    splits = null_splits(points, most_target_sets, n_trials, seed)
    if not splits:
        raise InputError(_nothing_to_split(calibrators))

    search_range = {"min_sep_mas": min_sep_mas, "max_sep_mas": max_sep_mas}
    target_fit = _blind_fit(listed, options, search_range) if targets else None
    running = map_in_order(partial(_try_split, null_options, search_range), splits, executor)
    outcomes = list(progress_bar(running, "Null tests", len(splits), progress))

    errors = [outcome.error for outcome in outcomes if outcome.trial is None]
    if len(errors) == len(outcomes):
        raise InputError(f"No split of the calibrators could be tested. {errors[0]}")
    trials = [outcome.trial for outcome in outcomes if outcome.trial is not None]
    inner_mas, outer_mas = next(outcome.range_mas for outcome in outcomes if outcome.trial)
    simulated = any(each.simulated for each in (*targets, *calibrators))
    label = "Calibrators (simulated)" if simulated else "Calibrators"
    result = NullTests(
        label=label if target_fit is None else target_fit.data.label,
        method=options["method"],
        trials=tuple(sorted(trials, key=lambda trial: -trial.sigma)),
        target_fit=target_fit,
        n_skipped=len(errors),
        min_sep_mas=inner_mas,
        max_sep_mas=outer_mas,
        simulated=simulated,
        notes=(),
    )

    warnings = _warnings(result, calibrators, errors)
    warn(*warnings)
    return replace(result, notes=(*warnings, *_caveats(result, n_trials)))


def _calibration_options(
    method: str, roles: Roles | None, calibration: Mapping[str, Any] | None
) -> dict[str, Any]:
    """Join the arguments of `calibrate`. As for `bootstrap`, `calibration` may hold any of them."""
    if not isinstance(calibration, Mapping | None):
        raise InputError("calibration must be a dict of calibrate's arguments, like {'beta': 2}.")
    options = {"method": method, "roles": roles, **(calibration or {})}
    if method not in (_DEFAULT_METHOD, options["method"]):
        raise InputError("calibration names another method. Give the method once.")
    if roles not in (None, options["roles"]):
        raise InputError("calibration holds other roles. Give the roles once.")
    return options


def _checked_sets(sets: Iterable[ImageSet]) -> list[ImageSet]:
    """Return the sets as a list, if they are image sets that differ in name."""
    listed = list(sets) if isinstance(sets, Iterable) else [sets]
    if not listed or not all(isinstance(each, ImageSet) for each in listed):
        raise InputError(
            "sets must be image sets, since calibrated phases no longer hold their calibrators. "
            "Make them with kp.extract(frames)."
        )
    names = [each.name for each in listed]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{twice}: Two sets have this name. Extract all the files together.")
    return listed


def _by_role(
    sets: Sequence[ImageSet], roles: Roles | None
) -> tuple[list[ImageSet], list[ImageSet]]:
    """Return the target's sets and the calibrators'. Unlike `calibrate`, it needs no target."""
    if not isinstance(roles, Mapping | None):
        raise InputError("roles must be a dict that gives a role for a set's name.")
    role_of: dict[str, str | None] = {each.name: each.role for each in sets}
    for name, role in (roles or {}).items():
        if name not in role_of:
            raise InputError(
                f"roles names {name!r}, which is no set. They are like {sets[0].name!r}."
            )
        role_of[name] = None if role is None else check_choice("role", role, ROLES)
    targets = [each for each in sets if role_of[each.name] == "target"]
    calibrators = [each for each in sets if role_of[each.name] == "calibrator"]
    return targets, calibrators


def _nothing_to_split(calibrators: Sequence[ImageSet]) -> str:
    """Return the message for calibrators that allow no split: there is one set at most."""
    remedy = (
        f"Null tests need two calibrator sets, or one of at least {MIN_FRAMES_TO_HALVE} frames."
    )
    if not calibrators:
        return f"No set is a calibrator, so there is nothing to split. {remedy}"
    (only,) = calibrators
    return (
        f"{only.name}: It is the only calibrator set and has {counted(only.n_frames, 'frame')}, "
        f"so there is nothing to split. {remedy}"
    )


def _blind_fit(
    sets: Sequence[ImageSet], options: Mapping[str, Any], search_range: Mapping[str, Any]
) -> CompanionFit:
    """Calibrate the sets and search them for one companion. The warnings stay in the notes."""
    with collect_warnings():
        return fit_companions(Recalibration(sets, options).data, **search_range)


def _try_split(
    options: Mapping[str, Any], search_range: Mapping[str, Any], split: Split
) -> _Outcome:
    """Run one null test."""
    try:
        fit = _blind_fit(split.sets, {**options, "roles": split.roles}, search_range)
    except (InputError, np.linalg.LinAlgError) as error:
        return _Outcome(error=str(error))
    (best,) = fit.companions
    trial = NullTrial(
        kind=split.kind,
        target_sets=tuple(each.name for each in split.targets),
        n_calibrator_sets=len(split.calibrators),
        false_alarm=fit.false_alarm,
        sigma=fit.sigma,
        detected=bool(fit.detected),
        sep_mas=best.sep_mas,
        pa_deg=best.pa_deg,
        dmag=best.dmag,
    )
    return _Outcome(trial, (fit.min_sep_mas, fit.max_sep_mas))


def _warnings(result: NullTests, calibrators: Sequence[ImageSet], errors: list[str]) -> list[str]:
    """Return the notes that the user must not miss."""
    warnings = []
    of_all = f"of {counted(len(result.trials), 'null test')}"
    if result.n_detected:
        warnings.append(
            f"A companion is detected in {result.n_detected} {of_all}. "
            f"{_cause_of_detections(result, calibrators)}"
        )
    if result.target_fit is not None and result.n_reaching_target:
        warnings.append(
            f"The target's {result.target_fit.sigma:.1f}σ is reached in {result.n_reaching_target} "
            f"{of_all}, so it does not stand out from the calibrators."
        )
    if errors:
        warnings.append(
            f"{counted(len(errors), 'split')} could not be calibrated or fitted. The first error "
            f"was: {errors[0]}"
        )
    return warnings


def _cause_of_detections(result: NullTests, calibrators: Sequence[ImageSet]) -> str:
    """Say what may lie behind the nulls that claim a companion."""
    name_of_star = {star_key(each.star): each.star for each in calibrators if each.star}
    suspects = _stars_in_every_detection(result, calibrators)
    # A star with no other to compare it with cancels its own companion, so it is no suspect.
    if len(suspects) != 1 or len(name_of_star) < 2:
        return (
            "Either a calibrator is a binary, which kp.check_calibrators may tell, or the false "
            "alarms of these data are too small."
        )
    suspect = name_of_star.pop(suspects.pop())
    cause = f"Every detection involves {suspect}, which may be a binary."
    if len(name_of_star) == 1:
        (other,) = name_of_star.values()
        return f"{cause} Or {other} has the companion, rotated by 180°: a third star would tell."
    return f"{cause} Leave it out, and run the null tests again."


def _stars_in_every_detection(result: NullTests, calibrators: Sequence[ImageSet]) -> set[str]:
    """Return the `star_key` of each star that is in the pretended target of every detection."""
    star_of_set = {each.name: star_key(each.star) for each in calibrators if each.star}
    stars = set(star_of_set.values())
    for trial in result.trials:
        if trial.detected:
            # A half is not in `star_of_set`, so it points to no star. That is right, since a
            # companion would be in both halves, and cancel.
            stars &= {star_of_set.get(name) for name in trial.target_sets}
    return stars


def _caveats(result: NullTests, n_trials: int) -> list[str]:
    """Return the notes on how to read the numbers. They are no fault, so they give no warning."""
    caveats = [_NOT_INDEPENDENT]
    if any(trial.kind == "halves" for trial in result.trials):
        caveats.append(_HALVES_ARE_WEAK)
    n_splits = len(result.trials) + result.n_skipped
    if n_splits < n_trials:
        caveats.append(f"These calibrators give only {counted(n_splits, 'different split')}.")
    return caveats
