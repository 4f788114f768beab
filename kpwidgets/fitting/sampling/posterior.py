"""The posterior that sampling returns."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kpwidgets.base.result import Result, plain, with_error
from kpwidgets.fitting.sampling.free_parameters import FreeParameters
from kpwidgets.fitting.sampling.priors import Priors as Priors
from kpwidgets.fitting.sampling.priors import Range
from kpwidgets.fitting.scenes.model import wrapped_about
from kpwidgets.scenes.scene import Scene
from kpwidgets.scenes.stars import Companion

# A chain has converged once it is this many autocorrelation times long, which is also emcee's own
# default for trusting that time. A very short chain underestimates the time, so it never counts.
CONVERGED_AUTOCORRELATIONS = 50
_FEWEST_CONVERGED_STEPS = 200
_BURN_IN_AUTOCORRELATIONS = 5  # a rule of thumb for the walkers to forget their start
_WALKERS_FOR_AUTOCORRELATION = 32  # more walkers add time, not precision
_ONE_SIGMA_PERCENTILES = (15.865, 50, 84.135)  # a Gaussian's −1σ, median and +1σ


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
        The parameters, such as ``sep_mas``; with several companions, ``sep_mas_1`` and so on. Any
        others have their names in the fit, such as ``disc.radius_mas``.
    chain : ndarray, shape (n_steps, n_walkers, n_parameters)
        Every step, with the burn-in. Angles run on smoothly past 0° and 360°.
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
    bounds : dict, optional
        The (low, high) of each parameter's prior, by its name.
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
    bounds: dict[str, Range] | None = None
    _of_fit: FreeParameters | None = None

    @cached_property
    def _free(self) -> FreeParameters:
        """What the columns stand for. A sampled error scale follows them."""
        return self._of_fit or FreeParameters.of_points(np.zeros((len(self.names) // 3, 3)))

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
        """The chain after burn-in, shape (n, n_parameters). Each angle is centred on its mean."""
        samples = self.chain[self.n_burn :].reshape(-1, len(self.names)).copy()
        model = self._free.model
        for column in np.flatnonzero(model.wraps).tolist():
            angles_deg = samples[:, column]
            period_deg = model.periods_deg[column]
            mean_deg = self._in_range(column, _circular_mean_deg(angles_deg, period_deg))
            samples[:, column] = wrapped_about(angles_deg, mean_deg, period_deg)
        return samples

    def _in_range(self, column: int, angle_deg: float) -> float:
        """Wrap a value of one column's angle into the fit's bounds, such as 0° to 360°."""
        low_deg = self._free.model.low[column]
        return low_deg + (angle_deg - low_deg) % self._free.model.periods_deg[column]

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
        estimates = np.array([median, median - low, high - median])
        for column in np.flatnonzero(self._free.model.wraps).tolist():
            estimates[0, column] = self._in_range(column, median[column])
        return estimates

    @cached_property
    def scene(self) -> Scene:
        """The scene with each parameter at its own median."""
        median, minus, plus = self._estimates[:, : len(self._free.names)]
        return self._free.scene_at(median, (minus + plus) / 2)

    @property
    def companions(self) -> tuple[Companion, ...]:
        """The companions at the medians, with half the 68% interval as each error."""
        return self._free.companions_in(self.scene)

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
                "companions": [companion._as_dict() for companion in self.companions],
                "parameters": self._columns(),
                "priors": asdict(self.priors),
                "bounds": self.bounds,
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


def _circular_mean_deg(angles_deg: np.ndarray, period_deg: float) -> float:
    """Return the direction of the mean unit vector, for angles that repeat with this period."""
    mean = np.exp(2j * np.pi * angles_deg / period_deg).mean()
    return float(np.angle(mean) / (2 * np.pi) * period_deg)
