"""`fit_ring`: fit a `Ring` to phases."""

from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.fitting.model_fit import ModelFit, fit_model
from kpwidgets.fitting.search_range import choose_range
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.ring import Ring


def ring(u_per_mas: np.ndarray, v_per_mas: np.ndarray, **parameters: float) -> np.ndarray:
    """Return the visibility of `Ring(**parameters)`."""
    return Ring(**parameters).visibility(u_per_mas, v_per_mas)


def fit_ring(
    data: KernelPhases,
    *,
    max_sep_mas: float | None = None,
    bounds: dict[str, Any] | None = None,
    **options: Any,
) -> ModelFit:
    """Search blindly for the `Ring` that fits best; it is ``Ring(**fit.parameters)``.

    Parameters
    ----------
    max_sep_mas : float, optional
        The largest radius. By default it is as for `fit_companions`.
    bounds : dict, optional
        Replaces the range of a parameter, or fixes it. By default the asymmetry is fixed at 1,
        which gives the least flux that can make the phases.
    **options
        For `fit_model`.
    """
    field = choose_range(data, None, max_sep_mas)
    ranges = {
        "radius_mas": (field.min_sep_mas, field.max_sep_mas),
        "inclination_deg": (0, 85),
        "pa_deg": (0, 360),
        "dmag": (0, 10),
        "asymmetry": 1.0,
        "width_mas": (0, field.resolution_mas),
    }
    if unknown := set(bounds or {}) - set(ranges):
        raise InputError(f"A ring has no {unknown.pop()!r}. It has: {', '.join(ranges)}.")
    options.setdefault("n_starts", 24)
    return fit_model(data, ring, ranges | (bounds or {}), **options)
