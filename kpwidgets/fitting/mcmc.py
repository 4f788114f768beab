"""Sample the posterior of a companion fit with emcee."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from kpwidgets.base.errors import InputError, check_count, make_rng, warn
from kpwidgets.base.jobs import progress_bar
from kpwidgets.base.sky import offsets_mas
from kpwidgets.fitting.companions import CompanionFit, fit_companions
from kpwidgets.fitting.false_alarm import is_detection
from kpwidgets.fitting.posterior import CONVERGED_AUTOCORRELATIONS, Posterior, Priors
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.point_sources import PARAMETERS, as_parameters, model_phases
from kpwidgets.phases.whitening import column_dot

MAX_STEPS = 200_000
_MOST_AUTOMATIC_STEPS = 20_000


class Sampler:
    """A chain about a fit that can be stopped and continued.

    ``for step in sampler.run(1000)`` yields after each step, and may be left at any time. Another
    `run` goes on from there, and gives the chain that one long run would have given.

    Parameters
    ----------
    fit : CompanionFit, optional
        Where the walkers start. By default a blind fit of one companion.
    priors : Priors, optional
    sample_error_scale : bool
        Make the factor on the errors a parameter, instead of fixing it at the fit's.
    n_walkers : int, optional
        By default as many as cost little more than a few.
    """

    def __init__(
        self,
        data: KernelPhases,
        fit: CompanionFit | None = None,
        *,
        priors: Priors | None = None,
        sample_error_scale: bool = False,
        n_walkers: int | None = None,
        seed: int | None = None,
    ) -> None:
        import emcee  # it loads scipy.stats, which would double the time that `fit` takes to start

        from kpwidgets.fitting.mcmc_moves import BatchedEvolution, FreshDraws

        self._white, self._data, self._seed = check_data(data), data, seed
        fit = fit_companions(data) if fit is None else fit
        if not isinstance(fit, CompanionFit) or not fit.companions:
            raise InputError("Sampling needs a fit with a companion. Run fit_companions first.")
        priors = priors or Priors()
        sep_range_mas = priors.sep_mas or (fit.min_sep_mas, fit.max_sep_mas)
        self.priors = replace(priors, sep_mas=sep_range_mas)
        self._fit, self._sample_error_scale = fit, sample_error_scale

        best = as_parameters(fit)
        self._n_sources = len(best)
        self._homes_mas = offsets_mas(best[:, 0], best[:, 1])
        low, high = (
            np.tile(b, (len(best), 1)) for b in zip(sep_range_mas, (0, 0), priors.dmag, strict=True)
        )
        low[:, 1], high[:, 1] = best[:, 1] - 180, best[:, 1] + 180
        if priors.pa_width_deg < 360:
            middle_deg = priors.pa_deg[0] + priors.pa_width_deg / 2
            middle_deg = best[:, 1] + (middle_deg - best[:, 1] + 180) % 360 - 180
            low[:, 1], high[:, 1] = (middle_deg + s * priors.pa_width_deg / 2 for s in (-1, 1))
        self._low, self._high = low.ravel(), high.ravel()
        numbers = [f"_{k + 1}" for k in range(len(best))] if len(best) > 1 else [""]
        self.names = tuple(name + number for number in numbers for name in PARAMETERS)
        if sample_error_scale:
            self.names += ("error_scale",)
            self._low = np.append(self._low, priors.error_scale[0])
            self._high = np.append(self._high, priors.error_scale[1])

        fewest = max(32, 4 * len(self.names))
        if n_walkers is None:
            n_walkers = 2 * int(np.clip(4000 // self._white.n_uv, fewest // 2, 96))
        n_walkers = check_count("n_walkers", n_walkers, 2 * len(self.names) + 2, 2000)
        rng = make_rng(seed)
        points, *gaussian = self._starting_points(n_walkers, rng)
        self._state = emcee.State(points, random_state=np.random.MT19937(rng.integers(2**63)).state)
        evolve = BatchedEvolution(self.log_probability, n_walkers, len(self.names))
        redraw = FreshDraws(self.log_probability, *gaussian)
        moves = [(evolve, 0.5), (redraw, 0.5)] if redraw.pays(rng) else evolve
        self._ensemble = emcee.EnsembleSampler(
            n_walkers, len(self.names), self.log_probability, vectorize=True, moves=moves
        )
        self._steps: list[np.ndarray] = []
        self.goal_steps = 0  # where the current run expects to end

    def _starting_points(self, n_walkers: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Return draws from the fit's Gaussian, the poor ones shrunk; and its mean and factor."""
        best, covariance = as_parameters(self._fit).ravel(), self._fit.covariance
        if self._sample_error_scale:
            scale = np.clip(np.sqrt(self._fit.chi2_reduced), *self.priors.error_scale)
            best, covariance = np.append(best, scale), np.pad(covariance, (0, 1))
            covariance *= (scale / self._fit.error_scale) ** 2
            covariance[-1, -1] = scale**2 / (2 * self._white.n_data)
        errors = np.sqrt(np.diag(covariance))
        outside = np.maximum(self._low - best, best - self._high) > 5 * errors
        if outside.any():
            name, value = self.names[outside.argmax()], best[outside.argmax()]
            raise InputError(
                f"The fit's {name}, {value:.4g}, lies far outside its prior. "
                "Widen the prior, or fit within it first."
            )
        width = self._high - self._low
        margin = 0.01 * np.minimum(errors, width)
        best = np.clip(best, self._low + margin, self._high - margin)
        strengths, modes = np.linalg.eigh(covariance / np.outer(errors, errors))
        factor = modes * np.sqrt(np.maximum(strengths, 1e-6)) * np.minimum(errors, width)[:, None]
        floor = self.log_probability(best[None])[0] - 10 - len(best)
        points, poor = np.tile(best, (n_walkers, 1)), np.ones(n_walkers, dtype=bool)
        for shrink in 0.85 ** np.arange(150):
            points[poor] = best + shrink * rng.standard_normal((poor.sum(), len(best))) @ factor.T
            poor = ~(self.log_probability(points) > floor)
            if not poor.any():
                break
        return points, best, factor

    def log_probability(self, points: np.ndarray) -> np.ndarray:
        """Return the log posterior, up to a constant, at `points` (n, n_parameters)."""
        allowed = ((points >= self._low) & (points <= self._high)).all(axis=1)
        models = points[:, : 3 * self._n_sources].reshape(len(points), -1, 3)
        if self._n_sources > 1:
            allowed &= self._keeps_labels(models)
        if not allowed.all():
            result = np.full(len(points), -np.inf)
            if allowed.any():
                result[allowed] = self.log_probability(points[allowed])
            return result
        residuals = self._white.residuals(model_phases(self._white, models))
        scale = points[:, -1] if self._sample_error_scale else self._fit.error_scale
        # One power of the scale is its prior; the others normalise the likelihood.
        normalisation = (self._white.n_data + 1) * np.log(scale)
        return column_dot(residuals, residuals) * (-0.5 / scale**2) - normalisation

    def _keeps_labels(self, models: np.ndarray) -> np.ndarray:
        """Refuse a model in which two sources would be nearer their fitted places if swapped."""
        offsets, homes = offsets_mas(models[..., 0], models[..., 1]), self._homes_mas
        pairs = combinations(range(self._n_sources), 2)
        return np.all(
            [(offsets[:, i] - offsets[:, j]) @ (homes[i] - homes[j]) >= 0 for i, j in pairs], axis=0
        )

    @property
    def n_steps(self) -> int:
        """The steps taken so far."""
        return len(self._steps)

    @property
    def chain(self) -> np.ndarray:
        """All steps so far, shape (n_steps, n_walkers, n_parameters)."""
        return np.array(self._steps)

    def trace(self, n_points: int, n_walkers: int) -> tuple[np.ndarray, np.ndarray]:
        """Return at most `n_points` step numbers, and the first walkers' positions at them."""
        numbers = np.arange(0, self.n_steps, max(-(-self.n_steps // n_points), 1))
        return numbers, np.array([self._steps[number][:n_walkers] for number in numbers])

    def run(self, n_steps: int | None = None) -> Iterator[int]:
        """Take `n_steps` more steps, or go on until converged. Yield the total after each."""
        if n_steps is not None:
            return self._advance(check_count("n_steps", n_steps, 1, MAX_STEPS))
        return self._until_converged()

    def _until_converged(self) -> Iterator[int]:
        # The checks fall on steps that the chain alone decides, so a pause changes nothing.
        length = 600
        while True:
            yield from self._advance(length - self.n_steps)
            so_far = replace(self.posterior(), chain=np.array(self._steps[:length]))
            if so_far.converged or length >= _MOST_AUTOMATIC_STEPS:
                return
            needed = 1.1 * CONVERGED_AUTOCORRELATIONS * so_far.autocorrelation_steps.max()
            length = int(min(max(needed, 1.2 * length), _MOST_AUTOMATIC_STEPS))

    def _advance(self, n_steps: int) -> Iterator[int]:
        self.goal_steps = self.n_steps + n_steps
        for state in self._ensemble.sample(
            self._state, iterations=max(n_steps, 0), store=False, skip_initial_state_check=True
        ):
            self._state = state
            self._steps.append(state.coords.copy())
            yield self.n_steps

    def posterior(self) -> Posterior:
        """Return the posterior from the steps so far."""
        if not self._steps:
            raise InputError("The chain has no steps yet. Loop over sampler.run(n_steps) first.")
        chain, fit, caveats = self.chain, self._fit, []
        if not is_detection(fit.false_alarm):
            caveats.append("The fit is no detection, so this posterior mostly reflects the priors.")
        elif fit.rivals:
            caveats.append("The chain explores one solution, and not the fit's rivals or aliases.")
        moved = (np.diff(chain[..., 0], axis=0) != 0).sum() / chain[..., 0].size
        return Posterior(
            self._data.label,
            self._data.simulated,
            self.names,
            chain,
            self.priors,
            None if self._sample_error_scale else fit.error_scale,
            float(moved),
            self._seed,
            tuple(caveats),
        )


def sample(
    data: KernelPhases,
    fit: CompanionFit | None = None,
    *,
    n_steps: int | None = None,
    priors: Priors | None = None,
    sample_error_scale: bool = False,
    n_walkers: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Posterior:
    """Sample the posterior for `n_steps`, or by default until the chain has converged.

    The other arguments are those of `Sampler`, which is the form that can be stopped and
    continued. An interrupt returns the chain so far.
    """
    sampler = Sampler(
        data,
        fit,
        priors=priors,
        sample_error_scale=sample_error_scale,
        n_walkers=n_walkers,
        seed=seed,
    )
    try:
        for _ in progress_bar(sampler.run(n_steps), "Sampling", n_steps, progress):
            pass
    except KeyboardInterrupt:
        if sampler.n_steps < 2:
            raise
        warn(f"Sampling was interrupted after {sampler.n_steps} steps.")
    posterior = sampler.posterior()
    warn(*posterior.notes)
    return posterior
