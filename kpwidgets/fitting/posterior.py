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

CONVERGED_AUTOCORRELATIONS = 50

Range = tuple[float, float]


@dataclass(frozen=True)
class Priors:
    """Uniform priors, each a (low, high) pair that holds for every companion.

    Attributes
    ----------
    sep_mas, pa_deg, dmag : tuple, optional
        By default the range that the fit searched, the whole circle, and 0 to 20. `pa_deg` runs
        eastward from its first value, so (350, 10) is the 20° about north.
    error_scale : tuple
        Uniform in the logarithm. Used only when the error scale is sampled.
    """

    sep_mas: Range | None = None
    pa_deg: Range = (0.0, 360.0)
    dmag: Range = (0.0, 20.0)
    error_scale: Range = (0.01, 1000.0)

    def __post_init__(self) -> None:
        for name, lowest in (("sep_mas", 0), ("pa_deg", None), ("dmag", 0), ("error_scale", 1e-9)):
            if name == "sep_mas" and self.sep_mas is None:
                continue
            low, high = check_array(f"The prior on {name}", getattr(self, name), (2,)).tolist()
            if low == high or (lowest is not None and not lowest <= low < high):
                raise InputError(
                    f"The prior on {name}, {low:g} to {high:g}, is empty or negative. "
                    "Give a low and then a higher value."
                )
            object.__setattr__(self, name, (low, high))

    @property
    def _recipe(self) -> Recipe:
        changed = {k: v for k, v in asdict(self).items() if v != getattr(Priors, k)}
        return recipe("Priors", **changed)

    @property
    def pa_width_deg(self) -> float:
        """The angle that the prior on position angle spans."""
        return (self.pa_deg[1] - self.pa_deg[0]) % 360 or 360.0


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result):
    """The result of `sample`.

    Attributes
    ----------
    names : tuple of str
        The parameters, such as ``sep_mas``; with several companions, ``sep_mas_1`` and so on.
    chain : ndarray, shape (n_steps, n_walkers, n_parameters)
        With the burn-in. Position angles run on smoothly past 0° and 360°.
    error_scale : float or None
        The fixed factor on the stated errors, or None if it was sampled.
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
        """The integrated autocorrelation time of each parameter."""
        from emcee.autocorr import integrated_time

        settled = self.chain[len(self.chain) // 5 :, :32]  # more walkers add time, not precision
        with np.errstate(invalid="ignore", divide="ignore"):
            steps = integrated_time(settled, tol=0)
        # A walker that never moved gives NaN: it is correlated over the whole chain.
        return np.maximum(np.nan_to_num(steps, nan=len(self.chain)), 1)

    @property
    def n_burn(self) -> int:
        """The steps left out at the start: five autocorrelation times, at most half the chain."""
        return int(min(5 * self.autocorrelation_steps.max(), len(self.chain) // 2))

    @cached_property
    def samples(self) -> np.ndarray:
        """The chain after burn-in, shape (n, n_parameters). Each PA is centred on its own mean."""
        samples = self.chain[self.n_burn :].reshape(-1, len(self.names)).copy()
        for column, name in enumerate(self.names):
            if name.startswith("pa_deg"):
                pa_rad = np.radians(samples[:, column])
                mean_deg = wrap_pa_deg(
                    np.degrees(np.arctan2(np.sin(pa_rad).mean(), np.cos(pa_rad).mean()))
                )
                samples[:, column] = mean_deg + (samples[:, column] - mean_deg + 180) % 360 - 180
        return samples

    @property
    def effective_samples(self) -> float:
        """The number of independent samples of the slowest parameter."""
        return float(len(self.samples) / self.autocorrelation_steps.max())

    @property
    def converged(self) -> bool:
        """Whether the chain is 50 autocorrelation times long."""
        needed = CONVERGED_AUTOCORRELATIONS * self.autocorrelation_steps.max()
        return bool(len(self.chain) >= max(needed, 200))

    @cached_property
    def _percentiles(self) -> np.ndarray:
        low, median, high = np.percentile(self.samples, [15.865, 50, 84.135], axis=0)
        is_pa = [name.startswith("pa_deg") for name in self.names]
        return np.array([np.where(is_pa, wrap_pa_deg(median), median), median - low, high - median])

    @property
    def companions(self) -> tuple[Companion, ...]:
        """The medians, with half the 68% interval as the error."""
        median, minus, plus = self._percentiles[:, : len(self.names) // 3 * 3].reshape(3, -1, 3)
        return tuple(Companion(*row) for row in np.hstack([median, (minus + plus) / 2]).tolist())

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        """Doubts about the chain."""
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
        values = ", ".join(
            f"{name} {with_error(median, (minus + plus) / 2)}"
            for name, (median, minus, plus) in zip(self.names, self._percentiles.T, strict=True)
        )
        return (
            f"{self.label}: {values}. {len(self.chain)} steps, {self.effective_samples:.0f} "
            f"effective samples, {'converged' if self.converged else 'not converged'}."
        )

    def to_dict(self) -> dict[str, Any]:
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
        median, minus, plus = self._percentiles
        return {
            "parameter": list(self.names),
            "median": median,
            "minus_err": minus,
            "plus_err": plus,
            "autocorrelation_steps": self.autocorrelation_steps.round(1),
        }
