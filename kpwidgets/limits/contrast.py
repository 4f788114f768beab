"""Contrast limits (Ireland 2013, section 3.1)."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

from kpwidgets.base.errors import InputError, check_choice, check_positive, warn
from kpwidgets.fitting.search_range import choose_range
from kpwidgets.limits.curve import ContrastCurve
from kpwidgets.limits.injection import injection_curve
from kpwidgets.limits.sensitivity import (
    Sensitivity,
)
from kpwidgets.phases.kernel_phases import KernelPhases

METHODS = ("sigma", "ratio", "injection")


def contrast_curve(
    data: Any,
    sigma: float = 5.0,
    *,
    method: str = "sigma",
    min_sep_mas: float | None = None,
    max_sep_mas: float | None = None,
    subtract: Any = None,
    scale_errors: bool = True,
    false_alarm: float = 0.01,
    completeness: float = 0.9,
    n_trials: int | None = None,
    calibration: Mapping[str, Any] | None = None,
    seed: int | None = 0,
    executor: Executor | None = None,
    progress: bool = True,
) -> ContrastCurve:
    """Return the faintest companion detectable at each position.

    Parameters
    ----------
    data : KernelPhases, or image sets
        Image sets are calibrated first, and an injection then goes in before the calibration, so
        that the limit pays for what the calibration takes away.
    sigma : float
        The threshold of the first two methods.
    method : "sigma", "ratio" or "injection"
        `sigma` times the paper's σ_c; the χ²-ratio limit of Absil et al. 2011; or the brightness
        at which a blind search recovers a share `completeness` of injected companions, with a
        false alarm over the whole range under `false_alarm`.
    min_sep_mas, max_sep_mas : float, optional
        As for `fit_companions`.
    subtract : CompanionFit, Companion or sequence of Companion, optional
        Known companions to take out first.
    scale_errors : bool
        Whether to scale the errors up when the reduced χ² exceeds 1, as a fit does.
    n_trials : int, optional
        The number of injections: by default 400 to 2,400, or 240 before a calibration.
    calibration : dict, optional
        Options of `calibrate`, for image sets.
    executor : concurrent.futures.Executor, optional
        For the injections.
    """
    check_choice("method", method, METHODS)
    check_positive("sigma", sigma)
    recalibration = None
    if isinstance(data, list | tuple) and data and not isinstance(data[0], KernelPhases):
        from kpwidgets.calibration.calibrate import Recalibration

        recalibration = Recalibration(data, calibration or {})
        data = recalibration.data
    elif calibration:
        raise InputError("calibration applies to image sets. Give what kp.extract returns.")
    field = choose_range(data, min_sep_mas, max_sep_mas)
    sensitivity = Sensitivity(data, field, subtract, scale_errors)
    if method == "injection":
        options = {"n_trials": n_trials, "seed": seed, "executor": executor, "progress": progress}
        curve = injection_curve(
            sensitivity, false_alarm, completeness, recalibration=recalibration, **options
        )
    else:
        curve = sensitivity.curve(sigma) if method == "sigma" else sensitivity.ratio_curve(sigma)
    warn(*curve.notes)
    return curve
