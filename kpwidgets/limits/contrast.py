"""`contrast_curve`: contrast limits by any of three methods (Ireland 2013, section 3.1)."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from kpwidgets.base.errors import InputError, check_choice, check_positive, warn
from kpwidgets.calibration.calibrate import data_and_recalibration
from kpwidgets.extraction.image_set import ImageSet
from kpwidgets.fitting.search_range import choose_range
from kpwidgets.limits.curve import ContrastCurve
from kpwidgets.limits.injection import injection_curve
from kpwidgets.limits.sensitivity import Sensitivity
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import ModelLike

METHODS = ("sigma", "ratio", "injection")


def contrast_curve(
    data: KernelPhases | Sequence[ImageSet],
    sigma: float = 5.0,
    *,
    method: str = "sigma",
    min_sep_mas: float | None = None,
    max_sep_mas: float | None = None,
    subtract: ModelLike = None,
    scale_errors: bool = True,
    false_alarm: float = 0.01,
    completeness: float = 0.9,
    n_trials: int | None = None,
    calibration: Mapping[str, Any] | None = None,
    seed: int | None = 0,
    executor: Executor | None = None,
    progress: bool = True,
) -> ContrastCurve:
    """Return the faintest companion that is detectable at each position.

    Parameters
    ----------
    data : KernelPhases or sequence of ImageSet
        Image sets are calibrated first. An injection then goes in before the calibration, so that
        the limit pays for the signal that the calibration removes.
    sigma : float, default 5.0
        The threshold of the methods "sigma" and "ratio".
    method : {"sigma", "ratio", "injection"}, default "sigma"
        "sigma" gives `sigma` times the paper's σ_c. "ratio" gives the χ²-ratio limit of Absil et
        al. 2011. "injection" gives the brightness at which a blind search recovers a fraction
        `completeness` of injected companions.
    min_sep_mas, max_sep_mas : float, optional
        The range of separations, as for `fit_companions`.
    subtract : Scene, component, sequence of components or fit, optional
        What to subtract first, such as a companion or a disc. If the data fits amplitudes, the
        star's diameter and any resolved flux are fitted too.
    scale_errors : bool, default True
        Whether to scale the errors up to what the residuals show, as a fit does.
    false_alarm : float, default 0.01
        An injected companion is recovered if its false alarm over the whole range is under this.
    completeness : float, default 0.9
        The fraction of injected companions that must be recovered.
    n_trials : int, optional
        The number of injections. By default it is 400 to 2,400, or 240 before a calibration.
    calibration : dict, optional
        Arguments of `calibrate`, for image sets.
    seed : int or None, default 0
        For the injections.
    executor : concurrent.futures.Executor, optional
        Runs the injections in parallel, with the same result.
    progress : bool, default True
        Whether to show a progress bar during the injections.

    Returns
    -------
    ContrastCurve
        The limit as Δmag, at each separation and on a map.

    Examples
    --------
    Subtract the companion of a simulated binary, and find the 5σ limit on another.

    >>> import kpwidgets as kp
    >>> data = kp.datasets.simulated_binary()
    >>> curve = kp.contrast_curve(data, subtract=kp.fit_companions(data))
    >>> round(float(curve.dmag.max()), 1)
    6.2
    """
    check_choice("method", method, METHODS)
    check_positive("sigma", sigma)
    data, recalibration = data_and_recalibration(data, calibration)
    if calibration and recalibration is None:
        raise InputError("calibration applies to image sets. Give what kp.extract returns.")

    search_range = choose_range(data, min_sep_mas, max_sep_mas)
    sensitivity = Sensitivity(data, search_range, subtract, scale_errors)
    if method == "sigma":
        curve = sensitivity.curve(sigma)
    elif method == "ratio":
        curve = sensitivity.ratio_curve(sigma)
    else:
        curve = injection_curve(
            sensitivity,
            false_alarm,
            completeness,
            recalibration=recalibration,
            n_trials=n_trials,
            seed=seed,
            executor=executor,
            progress=progress,
        )
    warn(*curve.notes)
    return curve
