"""Priors, and the posterior that sampling returns."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, check_array
from kpwidgets.base.recipe import Recipe, recipe
from kpwidgets.base.result import Result, plain, with_error
from kpwidgets.base.sky import wrap_pa_deg
from kpwidgets.phases.point_sources import Companion

# A chain has converged once it is this many autocorrelation times long, which is also emcee's own
# default for trusting that time. A very short chain underestimates the time, so it never counts.
CONVERGED_AUTOCORRELATIONS = 50
_FEWEST_CONVERGED_STEPS = 200
_BURN_IN_AUTOCORRELATIONS = 5  # a rule of thumb for the walkers to forget their start
_WALKERS_FOR_AUTOCORRELATION = 32  # more walkers add time, not precision
_ONE_SIGMA_PERCENTILES = (15.865, 50, 84.135)  # a Gaussian's −1σ, median and +1σ
_LEAST_ERROR_SCALE = 1e-9  # the prior is uniform in the logarithm, so it cannot start at 0

Range = tuple[float, float]


@dataclass(frozen=True)
class Priors:
    """Uniform priors, each a (low, high) pair that holds for every companion.

    Parameters
    ----------
    sep_mas : (float, float), optional
        The separation. By default it is the range that the fit searched.
    pa_deg : (float, float), default (0, 360)
        The position angle. It runs eastward from the first value, so (350, 10) is the 20° about
        north.
    dmag : (float, float), default (0, 20)
        The magnitude difference.
    error_scale : (float, float), default (0.01, 1000)
        The factor on the errors, uniform in its logarithm. It is used only when that is sampled.

    Raises
    ------
    InputError
        If a range is empty, or negative where it cannot be.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> kp.Priors(pa_deg=(350, 10)).pa_width_deg
    20.0
    """

    sep_mas: Range | None = None
    pa_deg: Range = (0.0, 360.0)
    dmag: Range = (0.0, 20.0)
    error_scale: Range = (0.01, 1000.0)

    def __post_init__(self) -> None:
        if self.sep_mas is not None:
            self._check("sep_mas", lowest=0)
        self._check("pa_deg", lowest=None)
        self._check("dmag", lowest=0)
        self._check("error_scale", lowest=_LEAST_ERROR_SCALE)

    def _check(self, name: str, lowest: float | None) -> None:
        """Check one range and store it as floats. An angle has no `lowest`, and may wrap."""
        low, high = check_array(f"The prior on {name}", getattr(self, name), (2,)).tolist()
        is_valid = low != high if lowest is None else lowest <= low < high
        if not is_valid:
            raise InputError(
                f"The prior on {name}, {low:g} to {high:g}, is empty or negative. "
                "Give a low and then a higher value."
            )
        object.__setattr__(self, name, (low, high))

    @property
    def _recipe(self) -> Recipe:
        given = asdict(self)
        changed = {name: given[name] for name in given if given[name] != getattr(Priors, name)}
        return recipe("Priors", **changed)

    @property
    def pa_width_deg(self) -> float:
        """The angle that the prior on position angle spans, above 0 and up to 360."""
        width_deg = (self.pa_deg[1] - self.pa_deg[0]) % 360
        return 360.0 if width_deg == 0 else width_deg


def prior_bounds(priors: Priors, model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the low and the high bounds, each shape (3n,), of a chain about the fitted `model`.

    `priors.sep_mas` must be given. Each position angle's range is put about its fitted value, so
    that a chain which crosses north runs on smoothly.
    """
    fitted_deg = model[:, 1]
    middle_deg = fitted_deg
    if priors.pa_width_deg < 360:
        middle_deg = _wrapped_about(priors.pa_deg[0] + priors.pa_width_deg / 2, fitted_deg)

    low = np.empty(model.shape)
    high = np.empty(model.shape)
    low[:, 0], high[:, 0] = np.asarray(priors.sep_mas)
    low[:, 1] = middle_deg - priors.pa_width_deg / 2
    high[:, 1] = middle_deg + priors.pa_width_deg / 2
    low[:, 2], high[:, 2] = priors.dmag
    return low.ravel(), high.ravel()


def _wrapped_about(angle_deg: np.ndarray | float, centre_deg: np.ndarray) -> np.ndarray:
    """Add the multiple of 360° that brings an angle within 180° of `centre_deg`."""
    return centre_deg + (angle_deg - centre_deg + 180) % 360 - 180


def _circular_mean_deg(angles_deg: np.ndarray) -> np.ndarray:
    """Return the direction of the mean unit vector, from 0° to 360°."""
    angles_rad = np.radians(angles_deg)
    mean_rad = np.arctan2(np.sin(angles_rad).mean(), np.cos(angles_rad).mean())
    return wrap_pa_deg(np.degrees(mean_rad))


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result):
    """The result of `sample`: a Markov chain, and the estimates that follow from it.

    Attributes
    ----------
    label : str
        The target's name, marked if the data is simulated.
    simulated : bool
        Whether the data is simulated.
    names : tuple of str
        The parameters, such as ``sep_mas``; with several companions, ``sep_mas_1`` and so on.
    chain : ndarray, shape (n_steps, n_walkers, n_parameters)
        Every step, with the burn-in. Position angles run on smoothly past 0° and 360°.
    priors : Priors
        The priors that were used.
    error_scale : float or None
        The fixed factor on the stated errors, or None if it was sampled.
    acceptance : float
        The share of the proposed moves that were accepted.
    seed : int or None
        The seed that was given.
    caveats : tuple of str
        Warnings about the fit that the chain started from. `notes` includes them.
    """

    label: str
    simulated: bool
    names: tuple[str, ...]
    chain: np.ndarray
    priors: Priors
    error_scale: float | None
    acceptance: float
    seed: int | None
    caveats: tuple[str, ...] = ()

    @cached_property
    def autocorrelation_steps(self) -> np.ndarray:
        """The integrated autocorrelation time of each parameter in steps, shape (n_parameters,)."""
        from emcee.autocorr import integrated_time

        # The burn-in depends on this time, so a fixed fifth of the chain is left out here.
        settled = self.chain[len(self.chain) // 5 :, :_WALKERS_FOR_AUTOCORRELATION]
        with np.errstate(invalid="ignore", divide="ignore"):
            steps = integrated_time(settled, tol=0)
        # A walker that never moved gives NaN: it is correlated over the whole chain.
        return np.maximum(np.nan_to_num(steps, nan=len(self.chain)), 1)

    @property
    def n_burn(self) -> int:
        """The steps left out at the start: five autocorrelation times, at most half the chain."""
        wanted = _BURN_IN_AUTOCORRELATIONS * self.autocorrelation_steps.max()
        return int(min(wanted, len(self.chain) // 2))

    @cached_property
    def samples(self) -> np.ndarray:
        """The chain after burn-in, shape (n, n_parameters). Each PA is centred on its own mean."""
        samples = self.chain[self.n_burn :].reshape(-1, len(self.names)).copy()
        for column, name in enumerate(self.names):
            if name.startswith("pa_deg"):
                pa_deg = samples[:, column]
                samples[:, column] = _wrapped_about(pa_deg, _circular_mean_deg(pa_deg))
        return samples

    @property
    def effective_samples(self) -> float:
        """The number of independent samples of the slowest parameter."""
        return float(len(self.samples) / self.autocorrelation_steps.max())

    @property
    def converged(self) -> bool:
        """Whether the chain is 50 autocorrelation times long, and has at least 200 steps."""
        needed = CONVERGED_AUTOCORRELATIONS * self.autocorrelation_steps.max()
        return bool(len(self.chain) >= max(needed, _FEWEST_CONVERGED_STEPS))

    @cached_property
    def _estimates(self) -> np.ndarray:
        """Three rows: each parameter's median, and its 1σ errors below and above that."""
        low, median, high = np.percentile(self.samples, _ONE_SIGMA_PERCENTILES, axis=0)
        is_pa = [name.startswith("pa_deg") for name in self.names]
        wrapped_median = np.where(is_pa, wrap_pa_deg(median), median)
        return np.array([wrapped_median, median - low, high - median])

    @property
    def companions(self) -> tuple[Companion, ...]:
        """The sources at the medians, with half the 68% interval as each error."""
        n_sources = len(self.names) // 3  # a sampled error scale comes last, and is left out
        median, minus, plus = self._estimates[:, : 3 * n_sources].reshape(3, -1, 3)
        errors = (minus + plus) / 2
        return tuple(Companion(*row) for row in np.hstack([median, errors]).tolist())

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        """The warnings about the chain: that it has not converged, and the `caveats`."""
        if self.converged:
            return self.caveats
        steps = self.autocorrelation_steps.max()
        return (
            f"The chain has not converged: {len(self.chain)} steps are too few for an "
            f"autocorrelation time of {steps:.0f} or more. Continue it before you quote these "
            f"numbers; it needs {CONVERGED_AUTOCORRELATIONS} times that.",
            *self.caveats,
        )

    def summary(self) -> str:
        """Return the posterior in words.

        Returns
        -------
        str
            Each parameter's median and error, the chain's length, and whether it has converged.
        """
        values = ", ".join(
            f"{name} {with_error(median, (minus + plus) / 2)}"
            for name, (median, minus, plus) in zip(self.names, self._estimates.T, strict=True)
        )
        state = "converged" if self.converged else "not converged"
        return (
            f"{self.label}: {values}. {len(self.chain)} steps, {self.effective_samples:.0f} "
            f"effective samples, {state}."
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the posterior as plain values, ready for JSON.

        Returns
        -------
        dict
            The estimates, the priors and the chain's statistics, without the chain itself.
        """
        names = "label simulated error_scale n_burn effective_samples converged acceptance seed"
        return plain(
            {
                "companions": [asdict(companion) for companion in self.companions],
                "parameters": self._columns(),
                "priors": asdict(self.priors),
                "n_steps": len(self.chain),
                "n_walkers": self.chain.shape[1],
                **{name: getattr(self, name) for name in names.split()},
                "notes": self.notes,
            }
        )

    def _columns(self) -> dict[str, Any]:
        median, minus, plus = self._estimates
        return {
            "parameter": list(self.names),
            "median": median,
            "minus_err": minus,
            "plus_err": plus,
            "autocorrelation_steps": self.autocorrelation_steps.round(1),
        }
