"""`fit_ring`: fit a `Ring` to phases."""

from collections.abc import Mapping
from typing import TypedDict, Unpack

import numpy as np

from kpwidgets.base.errors import InputError, Seed
from kpwidgets.fitting.scenes.model_fit import Bounds, ModelFit, fit_model
from kpwidgets.fitting.search_range import choose_range
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.scenes.ring import Ring

# These defaults are rules of thumb.
_LARGEST_INCLINATION_DEG = 85  # a ring seen edge on is symmetric, and so gives no phase
_FAINTEST_DMAG = 10
_N_STARTS = 24  # more than `fit_model` takes, for a blind search in five parameters


class _FitOptions(TypedDict, total=False):
    """The keywords that `fit_ring` passes on to `fit_model`."""

    start: Mapping[str, float] | None
    n_starts: int
    scale_errors: bool
    seed: Seed
    progress: bool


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
        `start`, `n_starts` (24 by default), `scale_errors`, `seed` and `progress` of `fit_model`.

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
    options.setdefault("n_starts", _N_STARTS)
    return fit_model(data, ring, {**defaults, **given}, **options)
