"""Moves for emcee that treat many walkers at once.

emcee checks and accepts its walkers one by one in Python, which takes longer than the model does.
`BatchedEvolution` draws the same random numbers as `emcee.moves.DEMove`, and gives the same chain.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from emcee.moves import Move

_JITTER = 1e-5
_DEGREES = 10
_LEAST_EFFICIENCY = 0.75  # of the draws, as an importance sample


class BatchedEvolution(Move):
    """Move each walker by a multiple of the difference of two others (ter Braak 2006)."""

    def __init__(
        self, log_probability: Callable[[np.ndarray], np.ndarray], n_walkers: int, n_parameters: int
    ) -> None:
        self._log_probability = log_probability
        self._stride = 2.38 / np.sqrt(2 * n_parameters)
        self._halves = np.arange(n_walkers) % 2
        # For each half, every ordered pair of walkers in the other.
        below = (np.tril_indices(n, -1) for n in (n_walkers // 2, (n_walkers + 1) // 2))
        self._pairs = [np.hstack([pairs, pairs[::-1]]).astype(np.int16) for pairs in below]

    def propose(self, model: Any, state: Any) -> tuple[Any, np.ndarray]:
        """Advance `state` in place. Return it, and which walkers moved."""
        random, points, log_p = model.random, state.coords, state.log_prob
        halves = self._halves.copy()
        random.shuffle(halves)
        members = (halves == 0).nonzero()[0], halves.nonzero()[0]
        accepted = np.empty(len(points), dtype=bool)
        for own, others, pairs in zip(members, members[::-1], self._pairs, strict=True):
            chosen = pairs.take(random.randint(pairs.shape[1], size=len(own)), axis=1)
            start, end = points.take(others.take(chosen), axis=0)
            stride = self._stride * (1 + _JITTER * random.randn(len(own), 1))
            trial = points.take(own, axis=0) + stride * (end - start)
            trial_log_p = self._log_probability(trial)
            accepted[own] = better = trial_log_p - log_p[own] > np.log(random.rand(len(own)))
            moved = own[better]
            points[moved], log_p[moved] = trial.compress(better, axis=0), trial_log_p[better]
        return state, accepted


class FreshDraws(Move):
    """Offer each walker a new point from a Student-t about the fit (Metropolis–Hastings).

    Where the posterior is nearly Gaussian most are accepted, and the walker forgets its past.
    """

    def __init__(
        self,
        log_probability: Callable[[np.ndarray], np.ndarray],
        centre: np.ndarray,
        factor: np.ndarray,
    ) -> None:
        self._log_probability, self._centre = log_probability, centre
        self._factor, self._inverse = factor, np.linalg.inv(factor)

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        squares = np.sum(((points - self._centre) @ self._inverse.T) ** 2, axis=1)
        return -(_DEGREES + len(self._centre)) / 2 * np.log1p(squares / _DEGREES)

    def _draw(self, random: Any, count: int) -> np.ndarray:
        widths = np.sqrt(_DEGREES / random.chisquare(_DEGREES, (count, 1)))
        normal = random.standard_normal((count, len(self._centre)))
        return self._centre + widths * normal @ self._factor.T

    def pays(self, rng: np.random.Generator) -> bool:
        """Whether trial draws resemble the posterior. On a curved one the move only costs time."""
        trial = self._draw(rng, 128)
        log_weights = self._log_probability(trial) - self._log_density(trial)
        if not np.isfinite(log_weights).any():
            return False
        weights = np.exp(log_weights - log_weights.max())
        return bool(weights.mean() ** 2 > _LEAST_EFFICIENCY * np.mean(weights**2))

    def propose(self, model: Any, state: Any) -> tuple[Any, np.ndarray]:
        """Advance `state` in place. Return it, and which walkers moved."""
        points, log_p = state.coords, state.log_prob
        trial = self._draw(model.random, len(points))
        trial_log_p = self._log_probability(trial)
        gain = trial_log_p - log_p + self._log_density(points) - self._log_density(trial)
        accepted = gain > np.log(model.random.rand(len(points)))
        points[accepted], log_p[accepted] = trial[accepted], trial_log_p[accepted]
        return state, accepted
