"""Try a calibration in full, so that the methods can be compared on one night."""

import operator
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

from kpwidgets.base.errors import InputError
from kpwidgets.calibration.calibrate import calibrate
from kpwidgets.extraction.image_set import ImageSets
from kpwidgets.fitting.companions import CompanionFit, fit_companions
from kpwidgets.limits.contrast import contrast_curve
from kpwidgets.limits.curve import ContrastCurve
from kpwidgets.limits.signal_survival import Survival, signal_survival
from kpwidgets.phases.kernel_phases import KernelPhases


@dataclass(frozen=True)
class Trial:
    """What one calibration method gives on a night.

    Attributes
    ----------
    data : KernelPhases or None
        The calibrated phases.
    fit : CompanionFit or None
        The best single companion.
    curve : ContrastCurve or None
        The 5σ limit. If the fit is a detection, its companion is subtracted first.
    survival : Survival or None
        The calibration's throughput. It is by far the slowest, so it is measured last.
    error : str
        Why the method failed, if it did. All the rest is then None.
    """

    data: KernelPhases | None = None
    fit: CompanionFit | None = None
    curve: ContrastCurve | None = None
    survival: Survival | None = None
    error: str = ""


def try_calibration(
    sets: ImageSets,
    options: Mapping[str, Any],
    max_sep_mas: float | None,
    run: Callable[..., Any] = operator.call,
) -> Trial:
    """Calibrate, search for a companion, and set limits.

    Parameters
    ----------
    sets : ImageSets
        The night.
    options : dict
        The arguments of `calibrate`, with its method.
    max_sep_mas : float or None
        How far out to search.
    run : callable
        Makes each call, given the function and its arguments. A widget gives one that can cancel.

    Returns
    -------
    Trial
        Without its `survival`.
    """
    try:
        data = run(calibrate, sets, check=False, **options)
        fit = run(fit_companions, data, max_sep_mas=max_sep_mas)
        detected = fit if fit.detected else None
        curve = run(contrast_curve, data, subtract=detected, max_sep_mas=max_sep_mas)
    except InputError as error:
        return Trial(error=str(error))
    return Trial(data, fit, curve)


def with_survival(
    trial: Trial,
    sets: ImageSets,
    options: Mapping[str, Any],
    max_sep_mas: float | None,
    executor: Executor | None = None,
) -> Trial:
    """Add the calibration's throughput to a trial.

    Parameters
    ----------
    trial : Trial
        From `try_calibration`.
    sets, options, max_sep_mas
        What `try_calibration` was given.
    executor : concurrent.futures.Executor, optional
        For the injections.

    Returns
    -------
    Trial
        With its `survival`, or with the error that stopped the measurement.
    """
    options = {**options, "max_sep_mas": max_sep_mas}
    try:
        survival = signal_survival(sets, executor=executor, progress=False, **options)
    except InputError as error:
        return Trial(error=str(error))
    return replace(trial, survival=survival)
