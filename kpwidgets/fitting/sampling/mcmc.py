"""Sample the posterior of any fit with emcee."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from kpwidgets.base.errors import InputError, check_count, make_rng
from kpwidgets.base.sky import offsets_mas
from kpwidgets.fitting.companions import CompanionFit, fit_companions
from kpwidgets.fitting.descent import covariance_of
from kpwidgets.fitting.sampling.free_parameters import (
    Fit,
    FreeParameters,
    free_parameters_of,
    is_undetected,
)
from kpwidgets.fitting.sampling.posterior import CONVERGED_AUTOCORRELATIONS, Posterior
from kpwidgets.fitting.sampling.priors import Priors, prior_bounds
from kpwidgets.fitting.scenes.model_fit import ModelFit
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.whitening import column_dot

MAX_STEPS = 200_000  # in one run, to bound the memory of the chain
_MOST_WALKERS = 2000

# The other constants are rules of thumb.
# A step costs little more for many walkers than for a few, until the model's arrays grow large. So
# by default each half of the ensemble has this budget over the number of spatial frequencies.
_WALKERS_BUDGET = 4000
_DEFAULT_WALKERS_RANGE = (32, 192)
_WALKERS_PER_PARAMETER = 4  # at least, by default
# A run until convergence checks it first after this many steps. It then aims a little beyond the
# length that seems needed, and grows by a least factor so that the checks stay few.
_FIRST_CHECK_STEPS = 600
_LENGTH_MARGIN = 1.1
_LEAST_GROWTH = 1.2
_MOST_AUTOMATIC_STEPS = 20_000
_FAR_OUTSIDE_SIGMA = 5  # a fit this many errors outside its prior is refused
_INSIDE_MARGIN = 0.01  # the walkers' centre is kept this share of an error inside the prior


class Sampler:
    """A Markov chain about a fit, which can be stopped and continued.

    ``for step in sampler.run(1000)`` yields after each step, and may be left at any time. Another
    `run` goes on from there, and gives the chain that one long run would have given.

    Parameters
    ----------
    data : KernelPhases
        Calibrated closure or kernel phases.
    fit : CompanionFit or ModelFit, optional
        Where the walkers start. By default it is a blind fit of one companion.
    priors : Priors, optional
        The bounds of the companions, by default ``Priors()``. All else keeps the fit's bounds.
    sample_error_scale : bool, default False
        Whether the factor on the errors is a parameter, instead of being fixed at the fit's.
    n_walkers : int, optional
        The size of the ensemble. By default it is as many as cost little more than a few: from 32
        to 192.
    seed : int, optional
        Give one for a chain that can be repeated.

    Attributes
    ----------
    names : tuple of str
        The parameters, in the order of the chain's last axis.
    priors : Priors
        The priors, with the range of separations that a `CompanionFit` searched filled in.
    goal_steps : int
        The number of steps at which the current run expects to end.

    Raises
    ------
    InputError
        If the fit has no free parameter, or lies far outside the priors.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> sampler = kp.Sampler(kp.datasets.simulated_binary(), n_walkers=32, seed=0)  # simulated
    >>> for step in sampler.run(1000):
    ...     if step == 20:
    ...         break
    >>> sampler.chain.shape
    (20, 32, 3)
    >>> list(sampler.run(3))
    [21, 22, 23]
    """

    def __init__(
        self,
        data: KernelPhases,
        fit: Fit | None = None,
        *,
        priors: Priors | None = None,
        sample_error_scale: bool = False,
        n_walkers: int | None = None,
        seed: int | None = None,
    ) -> None:
        check_data(data)
        self._data = data
        self._seed = seed
        self._sample_error_scale = sample_error_scale
        if fit is None:
            fit = fit_companions(data)
        self._free = free_parameters_of(fit, "Sampling")
        self._fit = fit
        self._white = fit._weighted(data)
        priors = priors or Priors()
        if isinstance(fit, CompanionFit):
            priors = replace(priors, sep_mas=priors.sep_mas or (fit.min_sep_mas, fit.max_sep_mas))
        self.priors = priors

        bounds = prior_bounds(self._free, priors, keeps_fits_bounds=isinstance(fit, ModelFit))
        self._model = self._free.with_bounds(bounds)
        self._position_columns = _position_columns(self._free)
        self._fitted_offsets_mas = self._offsets_mas(self._free.model.point)
        self.names = self._free.names
        self._low = self._model.low
        self._high = self._model.high
        if sample_error_scale:
            self.names += ("error_scale",)
            self._low = np.append(self._low, priors.error_scale[0])
            self._high = np.append(self._high, priors.error_scale[1])

        self._start_ensemble(self._choose_n_walkers(n_walkers), make_rng(seed))
        self._n_accepted = 0
        self._steps: list[np.ndarray] = []
        self.goal_steps = 0

    def _choose_n_walkers(self, n_walkers: int | None) -> int:
        """Check the number of walkers, or choose an even one."""
        if n_walkers is None:
            fewest, most = _DEFAULT_WALKERS_RANGE
            fewest = max(fewest, _WALKERS_PER_PARAMETER * len(self.names))
            n_walkers = int(np.clip(2 * (_WALKERS_BUDGET // self._white.n_uv), fewest, most))
        return check_count("n_walkers", n_walkers, 2 * len(self.names) + 2, _MOST_WALKERS)

    def _start_ensemble(self, n_walkers: int, rng: np.random.Generator) -> None:
        """Draw the walkers about the fit, and choose their moves."""
        import emcee  # it loads scipy.stats, which would double the time that `fit` takes to start

        from kpwidgets.fitting.sampling import mcmc_moves

        centre, covariance = self._fitted_gaussian()
        centre = self._inside_priors(centre, errors=np.sqrt(np.diag(covariance)))
        factor = mcmc_moves.covariance_factor(covariance, self._high - self._low)
        points = mcmc_moves.starting_walkers(self.log_probability, centre, factor, n_walkers, rng)
        self._first_points = points.copy()
        self._state = emcee.State(points, random_state=np.random.MT19937(rng.integers(2**63)).state)

        evolve = mcmc_moves.BatchedEvolution(self.log_probability, n_walkers, len(self.names))
        redraw = mcmc_moves.FreshDraws(self.log_probability, centre, factor)
        moves = [(evolve, 0.5), (redraw, 0.5)] if redraw.is_efficient(rng) else evolve
        self._ensemble = emcee.EnsembleSampler(
            n_walkers, len(self.names), self.log_probability, vectorize=True, moves=moves
        )

    def _fitted_gaussian(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the fit's parameters and covariance, with the error scale if that is sampled."""
        centre = self._free.model.point
        covariance = self._free.covariance
        if not self._free.are_point_sources:
            covariance = _narrowed_by_priors(covariance, self._model.high - self._model.low)
        if not self._sample_error_scale:
            return centre, covariance
        residuals = self._white.residuals(self._free.model.phases(self._white, centre[None]))[:, 0]
        chi2 = residuals @ residuals
        scale = np.clip(
            np.sqrt(chi2 / max(self._white.n_data - centre.size, 1)), *self.priors.error_scale
        )
        covariance = np.pad(covariance, (0, 1)) * (scale / self._fit.error_scale) ** 2
        covariance[-1, -1] = scale**2 / (2 * self._white.n_data)  # the variance of an rms
        return np.append(centre, scale), covariance

    def _inside_priors(self, centre: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Return the nearest point just inside the priors. Refuse one that is far outside."""
        is_far = np.maximum(self._low - centre, centre - self._high) > _FAR_OUTSIDE_SIGMA * errors
        if is_far.any():
            first = is_far.argmax()
            raise InputError(
                f"The fit's {self.names[first]}, {centre[first]:.4g}, lies far outside its prior. "
                "Widen the prior, or fit within it first."
            )
        margin = _INSIDE_MARGIN * np.minimum(errors, self._high - self._low)
        return np.clip(centre, self._low + margin, self._high - margin)

    def log_probability(self, points: np.ndarray) -> np.ndarray:
        """Return the log posterior, up to a constant.

        Parameters
        ----------
        points : ndarray, shape (n, n_parameters)
            The parameters, in the order of `names`.

        Returns
        -------
        ndarray, shape (n,)
            The natural log. It is −inf outside the priors, and where two sources have swapped.
        """
        allowed = ((points >= self._low) & (points <= self._high)).all(axis=1)
        if len(self._position_columns) > 1:
            allowed &= self._keeps_labels(points)
        if not allowed.all():
            result = np.full(len(points), -np.inf)
            if allowed.any():
                result[allowed] = self.log_probability(points[allowed])
            return result
        phases_rad = self._model.phases(self._white, points[:, : len(self._model.names)])
        residuals = self._white.residuals(phases_rad)
        scale = points[:, -1] if self._sample_error_scale else self._fit.error_scale
        # One power of the scale is its prior; the others normalise the likelihood.
        normalisation = (self._white.n_data + 1) * np.log(scale)
        return column_dot(residuals, residuals) * (-0.5 / scale**2) - normalisation

    def _offsets_mas(self, points: np.ndarray) -> np.ndarray:
        """Return where points (..., n_parameters) put the companions that move, (..., n, 2)."""
        sep_columns, pa_columns = self._position_columns.T
        return offsets_mas(points[..., sep_columns], points[..., pa_columns])

    def _keeps_labels(self, points: np.ndarray) -> np.ndarray:
        """Return which points have no two sources that would be nearer the fit's if swapped."""
        offsets = self._offsets_mas(points)
        fitted = self._fitted_offsets_mas
        in_order = np.ones(len(points), dtype=bool)
        for i, j in combinations(range(len(fitted)), 2):
            in_order &= (offsets[:, i] - offsets[:, j]) @ (fitted[i] - fitted[j]) >= 0
        return in_order

    @property
    def n_steps(self) -> int:
        """The number of steps taken so far."""
        return len(self._steps)

    @property
    def chain(self) -> np.ndarray:
        """All steps so far, shape (n_steps, n_walkers, n_parameters)."""
        return np.array(self._steps)

    def trace(self, n_points: int, n_walkers: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a thinned part of the chain, which is cheap enough to plot while it runs.

        Parameters
        ----------
        n_points, n_walkers : int
            The greatest number of steps to return, and of walkers.

        Returns
        -------
        numbers : ndarray of int, shape (n,)
            Evenly spaced step numbers, from 0.
        positions : ndarray, shape (n, n_walkers, n_parameters)
            The first walkers' parameters at those steps.
        """
        stride = max(math.ceil(self.n_steps / n_points), 1)
        numbers = np.arange(0, self.n_steps, stride)
        return numbers, np.array([self._steps[number][:n_walkers] for number in numbers])

    def run(self, n_steps: int | None = None) -> Iterator[int]:
        """Return an iterator that takes one step each time it is advanced.

        Parameters
        ----------
        n_steps : int, optional
            How many more steps to take. By default the chain runs until it has converged, or has
            20,000 steps.

        Returns
        -------
        iterator of int
            The total number of steps, after each one.
        """
        if n_steps is not None:
            return self._advance(check_count("n_steps", n_steps, 1, MAX_STEPS))
        return self._until_converged()

    def _until_converged(self) -> Iterator[int]:
        # The checks fall on steps that the chain alone decides, so a pause changes nothing.
        length = _FIRST_CHECK_STEPS
        while True:
            yield from self._advance(length - self.n_steps)
            so_far = replace(self.posterior(), chain=np.array(self._steps[:length]))
            if so_far.converged or length >= _MOST_AUTOMATIC_STEPS:
                return
            slowest_steps = so_far.autocorrelation_steps.max()
            needed = _LENGTH_MARGIN * CONVERGED_AUTOCORRELATIONS * slowest_steps
            length = int(min(max(needed, _LEAST_GROWTH * length), _MOST_AUTOMATIC_STEPS))

    def _advance(self, n_steps: int) -> Iterator[int]:
        self.goal_steps = self.n_steps + n_steps
        for state in self._ensemble.sample(
            self._state, iterations=max(n_steps, 0), store=False, skip_initial_state_check=True
        ):
            before = self._steps[-1] if self._steps else self._first_points
            self._n_accepted += int(np.any(state.coords != before, axis=1).sum())
            self._state = state
            self._steps.append(state.coords.copy())
            yield self.n_steps

    def posterior(self) -> Posterior:
        """Return the posterior from the steps so far.

        Returns
        -------
        Posterior
            It holds a copy of the chain, so further steps do not change it.

        Raises
        ------
        InputError
            If no step has been taken.
        """
        if not self._steps:
            raise InputError("The chain has no steps yet. Loop over sampler.run(n_steps) first.")
        caveats = []
        if is_undetected(self._fit):
            caveats.append("The fit is no detection, so this posterior mostly reflects the priors.")
        elif isinstance(self._fit, CompanionFit) and self._fit.rivals:
            caveats.append(
                "The chain explores one solution, and not the fit's aliases or other local minima."
            )
        chain = self.chain
        ranges = zip(self._low.tolist(), self._high.tolist(), strict=True)
        return Posterior(
            label=self._data.label,
            simulated=self._data.simulated,
            names=self.names,
            chain=chain,
            priors=self.priors,
            error_scale=None if self._sample_error_scale else self._fit.error_scale,
            acceptance=self._n_accepted / chain[..., 0].size,
            seed=self._seed,
            caveats=tuple(caveats),
            bounds=dict(zip(self.names, ranges, strict=True)),
            _of_fit=self._free,
        )


def _position_columns(free: FreeParameters) -> np.ndarray:
    """Return the columns of `sep_mas` and `pa_deg`, (n, 2), of each companion with both free."""
    names = free.model.names
    pairs = [(f"{companion}.sep_mas", f"{companion}.pa_deg") for companion in free.companions]
    columns = [list(map(names.index, pair)) for pair in pairs if set(pair) <= set(names)]
    return np.reshape(columns, (-1, 2)).astype(int)


def _narrowed_by_priors(covariance: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return a fit's covariance, with each uniform prior added as a Gaussian of its variance.

    A scene often has a parameter that the data leave free. Its huge error would otherwise carry
    over to all that are correlated with it.
    """
    prior_precision = np.diag(12 / widths**2)  # a uniform distribution's variance is width²/12
    return covariance_of(covariance_of(covariance) + prior_precision)  # each call inverts
