"""Fit any visibility function to the phases, so that a disc can be compared with point sources."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from kpwidgets.base.errors import (
    InputError,
    Seed,
    check_array,
    check_count,
    counted,
    make_rng,
    warn,
)
from kpwidgets.base.jobs import progress_bar
from kpwidgets.base.result import Result, plain, with_error
from kpwidgets.fitting.descent import covariance_of
from kpwidgets.fitting.errors.scaling import Residuals, ScaledErrors, scaling_note
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.scene_phases import scene_phases
from kpwidgets.phases.whitening import Whitened
from kpwidgets.scenes.custom import WholeScene
from kpwidgets.scenes.scene import Scene

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# Each parameter's (low, high), or one number that fixes it.
Bounds = Mapping[str, float | tuple[float, float]]

# These are rules of thumb. A random draw costs one model and a descent costs many, so only the best
# draws are descended from. Those descents are rough, and only the best of them is finished.
_DRAWS_PER_START = 24
_ROUGH_TOLERANCE = 1e-4  # the relative change in χ² at which a rough descent stops
_ROUGH_EVALUATIONS = 25
_ON_BOUND_SHARE = 1e-4  # a parameter within this share of its range of a bound is on that bound


@dataclass(frozen=True, eq=False, repr=False)
class ModelFit(Result):
    """The result of `fit_model` or `fit_ring`. Give it to `data.chi2`, `compare` or `inject`.

    Attributes
    ----------
    data : KernelPhases
        The phases that were fitted.
    name : str
        The name of the visibility function.
    function : callable
        The visibility function, ``function(u, v, **parameters)``.
    parameters : dict of str to float
        The best value of each parameter, the fixed ones too.
    errors : dict of str to float
        The 1σ error of each, which includes `error_scale`. It is 0 for a fixed parameter, and at
        most the width of the bounds for a free one.
    covariance : ndarray, shape (n_free, n_free)
        Of the free parameters, in the order of the bounds. It includes `error_scale`.
    chi2, chi2_reduced : float
        χ² against the errors as given, and that over the degrees of freedom.
    error_scale : float
        The factor, at least 1, by which the errors were scaled up.
    notes : tuple of str
        The warnings that the fit gave.
    """

    data: KernelPhases
    name: str
    function: Callable[..., np.ndarray]
    parameters: dict[str, float]
    errors: dict[str, float]
    covariance: np.ndarray
    chi2: float
    chi2_reduced: float
    error_scale: float
    notes: tuple[str, ...]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion: χ² plus ln(n_data) for each free parameter.

        Lower is better, and a difference of 6 or more matters.
        """
        return self.chi2 + len(self.covariance) * float(np.log(self.data.n_data))

    def visibility(self, u_per_mas: np.ndarray, v_per_mas: np.ndarray) -> np.ndarray:
        """Return the fitted model's visibility.

        Parameters
        ----------
        u_per_mas, v_per_mas : ndarray, shape (n,)
            Spatial frequencies east and north, in cycles per milliarcsecond.

        Returns
        -------
        ndarray of complex, shape (n,)
            The visibility of the whole scene, star included.
        """
        return self.function(u_per_mas, v_per_mas, **self.parameters)

    def summary(self) -> str:
        """Return the fit in words.

        Returns
        -------
        str
            The target, the model, each parameter with its error, and the reduced χ².
        """
        values = ", ".join(
            f"{name} {with_error(value, self.errors[name])}"
            for name, value in self.parameters.items()
        )
        return (
            f"{self.data.label}, {self.name}: {values}. "
            f"Reduced χ² {self.chi2_reduced:.2f} for {self.data.n_data} data."
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the fit as plain values, ready for JSON.

        Returns
        -------
        dict
            The target's name, `bic` and the attributes, without the data, function and covariance.
        """
        names = "name parameters errors chi2 chi2_reduced bic error_scale notes"
        about = {"target": self.data.target, "simulated": self.data.simulated}
        return plain(about | {name: getattr(self, name) for name in names.split()})

    def _columns(self) -> dict[str, Any]:
        return {
            "parameter": list(self.parameters),
            "value": list(self.parameters.values()),
            "value_err": list(self.errors.values()),
        }


def fit_model(
    data: KernelPhases,
    visibility: Callable[..., np.ndarray],
    bounds: Bounds,
    *,
    start: Mapping[str, float] | None = None,
    n_starts: int = 16,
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
    white = check_data(data)
    space = _ParameterSpace(bounds)
    if not callable(visibility):
        raise InputError("visibility must be a function of (u, v, **parameters).")
    degrees_of_freedom = white.n_data - len(space.free)
    if degrees_of_freedom <= 0:
        raise InputError(
            f"{data.label} has {counted(white.n_data, 'independent phase')}, "
            f"too few to fix {len(space.free)} parameters. Add data, or fix some."
        )

    def residuals(weighted: Whitened, point: np.ndarray) -> np.ndarray:
        parameters = space.parameters_at(point)
        phases_rad = scene_phases(weighted, Scene(WholeScene(visibility, **parameters)))
        return weighted.residuals(phases_rad)[:, 0]

    if start is None:
        starts = _best_draws(partial(residuals, white), len(space.free), n_starts, seed)
    else:
        starts = space.point_of(start)[None]
    best = _descend(partial(residuals, white), starts, space, progress)
    fitted = Residuals(white, best.fun, best.jac)
    if fitted.prefers_stated_weights():
        scaled = fitted.errors_with_stated_weights()
    else:
        weighted = fitted.best_weights()
        if weighted is not white:  # the sets share a large error, which must count for less
            best = _descend(
                partial(residuals, weighted), np.vstack([best.x, starts]), space, progress
            )
            fitted = Residuals(weighted, best.fun, best.jac)
        scaled = fitted.errors_with_best_weights()
    if not scale_errors:
        scaled = ScaledErrors(white, 1.0)

    unit_covariance = covariance_of(fitted.curvature_with(scaled.white))
    covariance = unit_covariance * np.outer(space.width, space.width) * scaled.error_scale**2
    chi2 = fitted.chi2_reduced * degrees_of_freedom

    notes = []
    if scaled.error_scale > 1:
        notes.append(scaling_note(scaled.error_scale, fitted.chi2_reduced))
    on_a_bound = space.names_on_a_bound(best.x)
    if on_a_bound:
        notes.append(
            "These parameters ended on a bound, so their errors are unreliable: "
            f"{', '.join(on_a_bound)}. Widen their bounds, or fix them."
        )
    warn(*notes)
    return ModelFit(
        data,
        name=getattr(visibility, "__name__", "model"),
        function=visibility,
        parameters=space.parameters_at(best.x),
        errors=space.errors_from(covariance),
        covariance=covariance,
        chi2=chi2,
        chi2_reduced=chi2 / degrees_of_freedom,
        error_scale=scaled.error_scale,
        notes=tuple(notes),
    )


class _ParameterSpace:
    """A model's parameters, sorted into the fixed and the free.

    The solver sees a point in the unit cube, on which each free parameter runs from 0 at its low
    bound to 1 at its high bound. So parameters of any size and unit are treated alike.
    """

    def __init__(self, bounds: Bounds) -> None:
        if not isinstance(bounds, Mapping):
            raise InputError("bounds must be a dict that gives each parameter its (low, high).")
        ranges = {
            name: check_array(f"The bounds of {name}", given, (2,))
            for name, given in bounds.items()
        }
        self._names = list(ranges)
        self._fixed: dict[str, float] = {}
        self.free: list[str] = []
        for name, (low, high) in ranges.items():
            if low > high:
                raise InputError(
                    f"The bounds of {name} are {low:g} to {high:g}. Give the low one first."
                )
            if low == high:
                self._fixed[name] = float(low)
            else:
                self.free.append(name)
        if not self.free:
            raise InputError("No parameter is free. Give at least one a range, (low, high).")

        self._low, high = np.transpose([ranges[name] for name in self.free])
        self.width = high - self._low
        is_angle = np.array([name.endswith("_deg") for name in self.free])
        self.wraps = is_angle & (self.width == 360)

    def parameters_at(self, point: np.ndarray) -> dict[str, float]:
        """Return every parameter's value, in the order of the bounds, at a point of the cube."""
        values = self._low + self.width * np.where(self.wraps, point % 1, point)
        by_name = self._fixed | dict(zip(self.free, values.tolist(), strict=True))
        return {name: by_name[name] for name in self._names}

    def point_of(self, start: Mapping[str, float]) -> np.ndarray:
        """Return the point of the cube that is nearest to the values that a user gave."""
        missing = set(self.free) - set(start)
        if missing:
            raise InputError(
                f"start has no value for {missing.pop()}. Give every free parameter one."
            )
        values = check_array("start", [start[name] for name in self.free], (None,))
        point = (values - self._low) / self.width
        return np.where(self.wraps, point % 1, np.clip(point, 0, 1))

    def names_on_a_bound(self, point: np.ndarray) -> list[str]:
        """Return the free parameters that lie on a face of the cube."""
        is_on_bound = ~self.wraps & (np.minimum(point, 1 - point) < _ON_BOUND_SHARE)
        return [self.free[index] for index in np.flatnonzero(is_on_bound)]

    def errors_from(self, covariance: np.ndarray) -> dict[str, float]:
        """Return every parameter's error: 0 if it is fixed, and never more than its range."""
        errors = np.minimum(np.sqrt(np.diag(covariance)), self.width)
        by_name = dict(zip(self.free, errors.tolist(), strict=True))
        return {name: by_name.get(name, 0.0) for name in self._names}


def _best_draws(
    residuals: Callable[[np.ndarray], np.ndarray], n_free: int, n_starts: int, seed: Seed
) -> np.ndarray:
    """Draw many points in the unit cube, and return the `n_starts` of lowest χ²."""
    n_draws = _DRAWS_PER_START * check_count("n_starts", n_starts, 1, 10_000)
    draws = make_rng(seed).random((n_draws, n_free))
    chi2 = [np.sum(residuals(draw) ** 2) for draw in draws]
    return draws[np.argsort(chi2)[:n_starts]]


def _descend(
    residuals: Callable[[np.ndarray], np.ndarray],
    starts: np.ndarray,
    space: _ParameterSpace,
    progress: bool,
) -> "OptimizeResult":
    """Descend roughly from each start, and then to full precision from the best of them."""
    from scipy.optimize import least_squares  # here, since it is slow to import

    limits = (np.where(space.wraps, -np.inf, 0), np.where(space.wraps, np.inf, 1))

    def descend_roughly(point: np.ndarray) -> "OptimizeResult":
        return least_squares(
            residuals, point, bounds=limits, ftol=_ROUGH_TOLERANCE, max_nfev=_ROUGH_EVALUATIONS
        )

    rough_fits = map(descend_roughly, progress_bar(starts, "Fitting", len(starts), progress))
    best = min(rough_fits, key=lambda found: found.cost)
    return least_squares(residuals, best.x, bounds=limits)
