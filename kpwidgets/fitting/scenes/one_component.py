"""`fit_model` and `fit_ring`: short ways to call `fit_scene` for a scene of one component."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypedDict, Unpack

import numpy as np

from kpwidgets.base.errors import InputError, Seed, check_array, check_count, collect_warnings, warn
from kpwidgets.fitting.scenes.bounds import Bounds, checked_ranges
from kpwidgets.fitting.scenes.fit import MOST_STARTS, fit_scene
from kpwidgets.fitting.scenes.model_fit import ModelFit
from kpwidgets.fitting.search_range import choose_range
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.scenes.custom import WholeScene
from kpwidgets.scenes.ring import Ring
from kpwidgets.scenes.scene import STAR, Scene

# These defaults are rules of thumb.
_LARGEST_INCLINATION_DEG = 85  # a ring seen edge on is symmetric, and so gives no phase
_FAINTEST_DMAG = 10
_N_STARTS = 24  # more than `fit_model` takes, for a blind search in five parameters
# With no `start`, the first guess lies this far along each range. The middle is often 0, where a
# user's function may be undefined.
_FIRST_GUESS_SHARE = 0.382


class _FitOptions(TypedDict, total=False):
    """The keywords that `fit_ring` shares with `fit_model`."""

    start: Mapping[str, float] | None
    n_starts: int
    resolved_flux: bool
    scale_errors: bool
    seed: Seed
    progress: bool


def fit_model(
    data: KernelPhases,
    visibility: Callable[..., np.ndarray],
    bounds: Bounds,
    *,
    start: Mapping[str, float] | None = None,
    n_starts: int = 16,
    resolved_flux: bool = True,
    scale_errors: bool = True,
    seed: Seed = 0,
    progress: bool = True,
) -> ModelFit:
    """Fit a visibility function of your own, from many starting points.

    Parameters
    ----------
    data : KernelPhases
        Calibrated closure or kernel phases.
    visibility : callable
        ``visibility(u, v, **parameters)`` returns the complex visibility of the whole scene, star
        included: Σ f·exp(−2πi(u·x + v·y)), with u east and v north in cycles per mas. It is
        averaged over each channel. The attenuation by a window on the frames is not applied.
    bounds : dict
        Each parameter's (low, high), or one number to fix it. A parameter whose name ends in
        ``_deg`` and whose bounds span 360 wraps round.
    start : dict of str to float, optional
        A value for each free parameter. If it is given, the fit descends from there alone.
    n_starts : int, default 16
        The number of descents. They start from the best of 24 times as many random draws.
    resolved_flux : bool, default True
        Whether resolved flux is a free nuisance term if the data has amplitudes. Its value is in
        the result's `scene`, and not among its `parameters`.
    scale_errors : bool, default True
        Whether to scale the errors up when the reduced χ² exceeds 1.
    seed : int, numpy.random.Generator or None, default 0
        The seed of the random draws. None gives different draws each time.
    progress : bool, default True
        Whether to show a progress bar when the fit takes more than a second.

    Returns
    -------
    ModelFit
        The best parameters, with errors from the curvature of χ².

    Raises
    ------
    InputError
        If no parameter is free, the phases are too few, or the visibility is not finite.

    Examples
    --------
    Fit the position of a companion of known brightness, in simulated data.

    >>> import kpwidgets as kp
    >>> import numpy as np
    >>> def binary(u, v, east_mas, north_mas, flux_ratio):
    ...     return 1 + flux_ratio * np.exp(-2j * np.pi * (u * east_mas + v * north_mas))
    >>> data = kp.datasets.simulated_binary(sep_mas=100, pa_deg=90, dmag=2.5)
    >>> bounds = {"east_mas": (50, 150), "north_mas": (-50, 50), "flux_ratio": 0.1}
    >>> fit = kp.fit_model(data, binary, bounds, n_starts=4, progress=False)
    >>> round(fit.parameters["east_mas"]), round(fit.parameters["north_mas"])
    (100, 0)
    """
    if not callable(visibility):
        raise InputError("visibility must be a function of (u, v, **parameters).")
    scene = Scene(WholeScene(visibility, **dict.fromkeys(checked_ranges(bounds), 0.0)))
    return _fit_component(
        data,
        scene,
        STAR,
        visibility,
        bounds,
        start=start,
        n_starts=n_starts,
        resolved_flux=resolved_flux,
        scale_errors=scale_errors,
        seed=seed,
        progress=progress,
    )


def ring(u_per_mas: np.ndarray, v_per_mas: np.ndarray, **parameters: float) -> np.ndarray:
    """Return the visibility of `Ring(**parameters)`. The fit takes its name from this function."""
    return Ring(**parameters).visibility(u_per_mas, v_per_mas)


def fit_ring(
    data: KernelPhases,
    *,
    max_sep_mas: float | None = None,
    bounds: Bounds | None = None,
    **options: Unpack[_FitOptions],
) -> ModelFit:
    """Search blindly for the `Ring` that fits best.

    Parameters
    ----------
    data : KernelPhases
        Calibrated closure or kernel phases.
    max_sep_mas : float, optional
        The largest radius. By default it is as for `fit_companions`.
    bounds : dict, optional
        A new (low, high) for any parameter of `Ring`, or one number to fix it. By default the
        radius starts at λ/4B, the inclination runs to 85°, `dmag` to 10 and the width to λ/B. The
        asymmetry is fixed at 1, which gives the least flux that can make the phases.
    **options
        `start`, `n_starts` (24 by default), `resolved_flux`, `scale_errors`, `seed` and `progress`
        of `fit_model`.

    Returns
    -------
    ModelFit
        The fit. The ring itself is ``Ring(**fit.parameters)``.

    Raises
    ------
    InputError
        If `bounds` names a parameter that a ring does not have.

    Examples
    --------
    Add a ring to simulated data of a single star, and find it again.

    >>> import kpwidgets as kp
    >>> star = kp.datasets.simulated_binary(dmag=30)
    >>> data = star.inject(kp.Ring(radius_mas=80, inclination_deg=50, pa_deg=330, dmag=2))
    >>> thin = {"width_mas": 0}
    >>> fit = kp.fit_ring(data, max_sep_mas=120, bounds=thin, n_starts=6, progress=False)
    >>> round(fit.parameters["radius_mas"], -1), round(fit.parameters["pa_deg"], -1)
    (80.0, 330.0)
    """
    field = choose_range(data, None, max_sep_mas)
    defaults: Bounds = {
        "radius_mas": (field.min_sep_mas, field.max_sep_mas),
        "inclination_deg": (0, _LARGEST_INCLINATION_DEG),
        "pa_deg": (0, 360),
        "dmag": (0, _FAINTEST_DMAG),
        "asymmetry": 1.0,
        "width_mas": (0, field.resolution_mas),
    }
    given = bounds or {}
    unknown = set(given) - set(defaults)
    if unknown:
        raise InputError(f"A ring has no {unknown.pop()!r}. It has: {', '.join(defaults)}.")
    scene = Scene(Ring(radius_mas=1, inclination_deg=0, pa_deg=0, dmag=0))  # the bounds set these
    return _fit_component(data, scene, "ring", ring, {**defaults, **given}, **options)


def _fit_component(
    data: KernelPhases,
    scene: Scene,
    component: str,
    function: Callable[..., np.ndarray],
    bounds: Bounds,
    start: Mapping[str, float] | None = None,
    n_starts: int = _N_STARTS,
    **options: Any,
) -> ModelFit:
    """Fit one component, whose parameters go by their own short names in `bounds` and `start`."""
    prefix = f"{component}."
    ranges = checked_ranges(bounds)
    guess = _first_guess(ranges, start)
    with collect_warnings() as warnings:
        fit = fit_scene(
            data,
            scene.with_parameters({prefix + name: value for name, value in guess.items()}),
            {prefix + name: given for name, given in ranges.items()},
            n_starts=check_count("n_starts", n_starts, 1, MOST_STARTS) if start is None else 0,
            **options,
        )
    notes = tuple(note.replace(f" {prefix}", " ") for note in warnings)
    warn(*notes)
    return replace(
        fit,
        name=getattr(function, "__name__", "model"),
        function=function,
        parameters={name: fit.parameters[prefix + name] for name in ranges},
        errors={name: fit.errors[prefix + name] for name in ranges},
        covariance=fit.covariance[: len(guess), : len(guess)],  # a nuisance term comes last
        notes=notes,
        _prefix=prefix,
    )


def _first_guess(
    ranges: Mapping[str, tuple[float, float]], start: Mapping[str, float] | None
) -> dict[str, float]:
    """Return a value for each free parameter: that of `start`, if there is one."""
    free = {name: (low, high) for name, (low, high) in ranges.items() if low < high}
    if start is None:
        return {name: low + _FIRST_GUESS_SHARE * (high - low) for name, (low, high) in free.items()}
    missing = set(free) - set(start)
    if missing:
        raise InputError(f"start has no value for {missing.pop()}. Give every free parameter one.")
    values = check_array("start", [start[name] for name in free], (None,))
    guess = dict(zip(free, values.tolist(), strict=True))
    for name, (low, high) in free.items():
        may_wrap = name.endswith("_deg") and name != "inclination_deg"
        if not may_wrap:
            guess[name] = min(max(guess[name], low), high)
    return guess
