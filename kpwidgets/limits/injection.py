"""Limits by injection and recovery, which go beyond the paper.

This file chooses where to inject. `recovery.py` tries each companion, and `completeness.py` turns
the outcomes into a limit.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from kpwidgets.base.errors import InputError, check_count, check_number, make_rng
from kpwidgets.base.jobs import map_in_order, progress_bar
from kpwidgets.base.sky import dmag_of, offsets_mas
from kpwidgets.calibration.calibrate import Recalibration
from kpwidgets.fitting.false_alarm import gaussian_sigma
from kpwidgets.limits.completeness import Completeness
from kpwidgets.limits.curve import ContrastCurve
from kpwidgets.limits.recovery import (
    Batch,
    BlindSearch,
    recovered_after_calibration,
    recovered_in_noise,
)
from kpwidgets.limits.sensitivity import Sensitivity

MAX_TRIALS = 1_000_000
_MIN_TRIALS = 30
_FALSE_ALARM_BOUNDS = (1e-30, 0.5)
_COMPLETENESS_BOUNDS = (0.05, 0.995)  # the trials say little of the curve's far tails
_MIN_DEGREES_OF_FREEDOM = 6  # twice a companion's parameters

# A trial before calibration costs a calibration and a whole search, so there are few, in small
# jobs.
_N_TRIALS_BEFORE_CALIBRATION = 240
_BATCH_BEFORE_CALIBRATION = 6
# A trial in noise costs in proportion to the baselines. The default is this number over theirs, in
# hundreds of trials, within bounds.
_BASELINES_FOR_A_HUNDRED_TRIALS = 8000
_HUNDREDS_OF_TRIALS = (4, 24)
_BATCH_IN_NOISE = 600

# The first quarter of the trials looks widely for the limit, and the rest lie close to it. These
# are their ranges of ln(flux) about the limit so far. A calibration can cost much of the signal.
_WIDE_RANGE_IN_NOISE = (-0.7, 0.4)
_WIDE_RANGE_BEFORE_CALIBRATION = (-0.7, 1.2)
_NARROW_RANGE = (-0.3, 0.1)
# A uniform number to this power puts more trials near the star, where the limit changes fastest.
_SEPARATION_POWER = 1.5
_FAINTEST_DMAG = 99


@dataclass(frozen=True)
class _Plan:
    """How the trials are run: by what function, in what batches, and first over what range."""

    recovered: Callable[[Batch], np.ndarray]
    batch_size: int
    wide_range: tuple[float, float]
    default_n_trials: int
    description: str


def check_recovery(false_alarm: float, completeness: float) -> tuple[float, float]:
    """Return the two thresholds of an injection as floats, if it can work with them."""
    return (
        check_number("false_alarm", false_alarm, *_FALSE_ALARM_BOUNDS),
        check_number("completeness", completeness, *_COMPLETENESS_BOUNDS),
    )


def injection_curve(
    sensitivity: Sensitivity,
    false_alarm: float = 0.01,
    completeness: float = 0.9,
    *,
    recalibration: Recalibration | None = None,
    n_trials: int | None = None,
    seed: int | None = 0,
    executor: Executor | None = None,
    progress: bool = False,
) -> ContrastCurve:
    """Return the companion that a blind search recovers so often, at that false alarm.

    Parameters
    ----------
    sensitivity : Sensitivity
        The data, its range and its known companions.
    false_alarm, completeness, n_trials, seed, executor, progress
        As for `contrast_curve`.
    recalibration : Recalibration, optional
        The calibration that made the data. With it, companions are injected before calibration.
        Without it, they are injected into Gaussian noise with the data's covariance.

    Returns
    -------
    ContrastCurve
        Its `dmag` is the limit at a random position angle.
    """
    false_alarm, completeness = check_recovery(false_alarm, completeness)
    n_free = sensitivity.false_alarms.n_free
    if n_free < _MIN_DEGREES_OF_FREEDOM:
        raise InputError(
            f"{sensitivity.data.label} has too few independent phases for a blind search to be "
            'significant. Add data, or use method="sigma".'
        )
    search = BlindSearch.of(sensitivity)
    chi2_ratio = sensitivity.false_alarms.chi2_ratio_for(false_alarm)
    if recalibration is None:
        plan = _plan_in_noise(search, sensitivity.error_scale, false_alarm)
    else:
        plan = _plan_before_calibration(search, recalibration, false_alarm)
    if n_trials is None:
        n_trials = plan.default_n_trials
    n_trials = check_count("n_trials", n_trials, _MIN_TRIALS, MAX_TRIALS)

    rng = make_rng(seed)
    model = Completeness(chi2_ratio, n_free, search.search_range)
    needed_log_snr = model.log_snr(completeness)
    n_wide = n_trials // 4
    outcomes = np.empty((3, 0))  # each trial's separation, ln(S/N), and 1 if it was recovered
    for count, log_flux_range in ((n_wide, plan.wide_range), (n_trials - n_wide, _NARROW_RANGE)):
        sep_mas, pa_deg = _random_positions(search, count, rng)
        flux_error = sensitivity.error_scale * search.flux_errors(offsets_mas(sep_mas, pa_deg))
        if recalibration is not None:  # Gaussian noise has no speckles, and real frames do
            flux_error *= sensitivity.ring_scale_at(sep_mas)
        log_limit = np.log(flux_error) + needed_log_snr + model.shift(sep_mas)
        log_flux = np.minimum(log_limit + rng.uniform(*log_flux_range, count), 0)
        dmag = np.minimum(dmag_of(np.exp(log_flux)), _FAINTEST_DMAG)
        sources = np.column_stack([sep_mas, pa_deg, dmag])
        recovered = _run(plan, sources, rng, executor, progress)

        # Where the limit would be brighter than the star there is none, and nothing to learn.
        new_outcomes = np.array([sep_mas, log_flux - np.log(flux_error), recovered])
        outcomes = np.hstack([outcomes, new_outcomes[:, log_flux < 0]])
        model.fit(sep_mas=outcomes[0], log_snr=outcomes[1], recovered=outcomes[2] > 0)

    log_errors = _log_errors_on_map(sensitivity, search) + model.shift(sensitivity.sep_mas)[:, None]
    ring_limits = np.exp(model.log_flux_on_rings(log_errors, completeness))
    return sensitivity.curve_from(
        np.exp(log_errors + needed_log_snr),
        gaussian_sigma(np.log(false_alarm)),
        f"A blind search recovers {100 * completeness:g}% of companions this bright with a "
        f"false alarm under {false_alarm:g}, by {n_trials} injections {plan.description}.",
        method="injection",
        false_alarm=false_alarm,
        completeness=completeness,
        _dmag=dmag_of(np.minimum(ring_limits, 1)),
    )


def _plan_in_noise(search: BlindSearch, error_scale: float, false_alarm: float) -> _Plan:
    hundreds = _BASELINES_FOR_A_HUNDRED_TRIALS // search.background.white.n_uv
    return _Plan(
        recovered=partial(recovered_in_noise, search, error_scale, false_alarm),
        batch_size=_BATCH_IN_NOISE,
        wide_range=_WIDE_RANGE_IN_NOISE,
        default_n_trials=100 * int(np.clip(hundreds, *_HUNDREDS_OF_TRIALS)),
        description="into Gaussian noise like the data's",
    )


def _plan_before_calibration(
    search: BlindSearch, recalibration: Recalibration, false_alarm: float
) -> _Plan:
    return _Plan(
        recovered=partial(recovered_after_calibration, search, recalibration, false_alarm),
        batch_size=_BATCH_BEFORE_CALIBRATION,
        wide_range=_WIDE_RANGE_BEFORE_CALIBRATION,
        default_n_trials=_N_TRIALS_BEFORE_CALIBRATION,
        description="before calibration",
    )


def _random_positions(
    search: BlindSearch, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return separations and position angles across the range."""
    inner_mas = search.search_range.min_sep_mas
    outer_mas = search.search_range.max_sep_mas
    sep_mas = inner_mas + (outer_mas - inner_mas) * rng.random(count) ** _SEPARATION_POWER
    return sep_mas, rng.uniform(0, 360, count)


def _run(
    plan: _Plan,
    sources: np.ndarray,
    rng: np.random.Generator,
    executor: Executor | None,
    progress: bool,
) -> np.ndarray:
    """Return whether each source is recovered. Each batch has its own seed, whoever runs it."""
    batches = [
        Batch(sources[first : first + plan.batch_size], seed=int(rng.integers(2**62)))
        for first in range(0, len(sources), plan.batch_size)
    ]
    outcomes = map_in_order(plan.recovered, batches, executor)
    return np.concatenate(list(progress_bar(outcomes, "Injecting", len(batches), progress)))


def _log_errors_on_map(sensitivity: Sensitivity, search: BlindSearch) -> np.ndarray:
    """Return ln σ_c on the map, for the scaled errors and with the known companions free."""
    scale = sensitivity.error_scale * sensitivity.ring_scale[:, None]
    if search.absorbed is None:
        return np.log(scale * sensitivity.flux_error)
    return np.log(scale * search.flux_errors(sensitivity.offsets))
