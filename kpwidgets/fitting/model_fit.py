"""Fit any visibility function to the phases, so that a disc can be set against point sources."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, check_array, check_count, counted, make_rng, warn
from kpwidgets.base.jobs import progress_bar
from kpwidgets.base.result import Result, plain, with_error
from kpwidgets.fitting.companions import error_scale_for, scaling_note
from kpwidgets.fitting.least_squares import covariance_of
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.point_sources import function_phases

_DRAWS_PER_START = 24


@dataclass(frozen=True, eq=False, repr=False)
class ModelFit(Result):
    """The result of `fit_model` or `fit_ring`. Give it to `data.chi2`, `compare` or `inject`.

    Attributes
    ----------
    parameters, errors : dict
        The errors, and `covariance`, include `error_scale`.
    chi2, chi2_reduced : float
        Against the errors as given.
    """

    data: KernelPhases
    name: str
    function: Callable[..., Any]
    parameters: dict[str, float]
    errors: dict[str, float]
    covariance: np.ndarray
    chi2: float
    chi2_reduced: float
    error_scale: float
    notes: tuple[str, ...]

    @property
    def bic(self) -> float:
        """χ² plus ln(n_data) for each parameter. Lower is better, by 6 or more to matter."""
        return self.chi2 + len(self.covariance) * float(np.log(self.data.n_data))

    def visibility(self, u_per_mas: np.ndarray, v_per_mas: np.ndarray) -> np.ndarray:
        """Return the fitted model's visibility."""
        return self.function(u_per_mas, v_per_mas, **self.parameters)

    def summary(self) -> str:
        values = ", ".join(
            f"{k} {with_error(v, self.errors[k])}" for k, v in self.parameters.items()
        )
        return (
            f"{self.data.label}, {self.name}: {values}. "
            f"Reduced χ² {self.chi2_reduced:.2f} for {self.data.n_data} data."
        )

    def to_dict(self) -> dict[str, Any]:
        names = "name parameters errors chi2 chi2_reduced bic error_scale notes"
        about = {"target": self.data.target, "simulated": self.data.simulated}
        return plain(about | {name: getattr(self, name) for name in names.split()})

    def _columns(self) -> dict[str, Any]:
        return {
            "parameter": list(self.parameters),
            "value": list(self.parameters.values()),
            "value_err": list(self.errors.values()),
        }


def _ranges(bounds: Any) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """Sort the parameters into the fixed and the free."""
    if not isinstance(bounds, Mapping):
        raise InputError("bounds must be a dict that gives each parameter its (low, high).")
    ranges = {name: check_array(f"The bounds of {name}", b, (2,)) for name, b in bounds.items()}
    for name, (low, high) in ranges.items():
        if low > high:
            raise InputError(
                f"The bounds of {name} are {low:g} to {high:g}. Give the low one first."
            )
    free = {name: both for name, both in ranges.items() if both[0] < both[1]}
    if not free:
        raise InputError("No parameter is free. Give at least one a range, (low, high).")
    return {name: float(both[0]) for name, both in ranges.items() if name not in free}, free


def fit_model(
    data: KernelPhases,
    visibility: Callable[..., Any],
    bounds: Mapping[str, Any],
    *,
    start: Mapping[str, float] | None = None,
    n_starts: int = 16,
    scale_errors: bool = True,
    seed: int | None = 0,
    progress: bool = True,
) -> ModelFit:
    """Fit a visibility function of your own, from many starting points.

    Parameters
    ----------
    visibility : function
        ``visibility(u, v, **parameters)`` returns the complex visibility of the whole scene, star
        included: Σ f·exp(−2πi(u·x + v·y)), with u east and v north in cycles per mas. It is
        averaged over each channel. The dimming by a window on the frames is not applied.
    bounds : dict
        Each parameter's (low, high), or one number to fix it. One whose name ends in ``_deg`` and
        that spans 360 wraps round.
    start : dict, optional
        Descend from these values alone.
    n_starts : int
        How many of the best of 24 times as many random draws to descend from.
    """
    from scipy.optimize import least_squares

    white, (fixed, free) = check_data(data), _ranges(bounds)
    if not callable(visibility):
        raise InputError("visibility must be a function of (u, v, **parameters).")
    if white.n_data <= len(free):
        raise InputError(
            f"{data.label} has {counted(white.n_data, 'independent phase')}, "
            f"too few to fix {len(free)} "
            "parameters. Add data, or fix some."
        )
    low, high = np.transpose(list(free.values()))
    wraps = np.array([name.endswith("_deg") for name in free]) & (high - low == 360)

    def parameters_at(unit: np.ndarray) -> dict[str, float]:
        values = low + (high - low) * np.where(wraps, unit % 1, unit)
        merged = fixed | dict(zip(free, values.tolist(), strict=True))
        return {name: merged[name] for name in bounds}

    def residuals(unit: np.ndarray) -> np.ndarray:
        values = parameters_at(unit)
        return white.residuals(function_phases(white, lambda u, v: visibility(u, v, **values)))[
            :, 0
        ]

    if start is None:
        n_draws = _DRAWS_PER_START * check_count("n_starts", n_starts, 1, 10_000)
        draws = make_rng(seed).random((n_draws, len(free)))
        starts = draws[np.argsort([np.sum(residuals(draw) ** 2) for draw in draws])[:n_starts]]
    elif missing := set(free) - set(start):
        raise InputError(f"start has no value for {missing.pop()}. Give every free parameter one.")
    else:
        given = (check_array("start", [start[name] for name in free], (None,)) - low) / (high - low)
        starts = np.where(wraps, given % 1, np.clip(given, 0, 1))[None]
    limits = np.where(wraps, -np.inf, 0), np.where(wraps, np.inf, 1)
    rough = (
        least_squares(residuals, unit, bounds=limits, ftol=1e-4, max_nfev=25)
        for unit in progress_bar(starts, "Fitting", len(starts), progress)
    )
    best = least_squares(residuals, min(rough, key=lambda found: found.cost).x, bounds=limits)

    chi2, n_free = 2 * float(best.cost), white.n_data - len(free)
    scale = error_scale_for(chi2, n_free) if scale_errors else 1.0
    covariance = covariance_of(best.jac.T @ best.jac) * np.outer(high - low, high - low) * scale**2
    errors = dict(
        zip(free, np.minimum(np.sqrt(np.diag(covariance)), high - low).tolist(), strict=True)
    )
    notes = [scaling_note(scale)] * (scale > 1)
    on_edge = ~wraps & (np.minimum(best.x, 1 - best.x) < 1e-4)
    if names := [name for name, edge in zip(free, on_edge, strict=True) if edge]:
        notes.append(f"On a bound, so with unreliable errors: {', '.join(names)}.")
    warn(*notes)
    return ModelFit(
        data,
        getattr(visibility, "__name__", "model"),
        visibility,
        parameters_at(best.x),
        {name: errors.get(name, 0.0) for name in bounds},
        covariance,
        chi2,
        chi2 / n_free,
        scale,
        tuple(notes),
    )
