"""How emcee's walkers start, and moves that treat many walkers at once.

emcee checks and accepts its walkers one by one in Python, which takes longer than the model does.
`BatchedEvolution` draws the same random numbers as `emcee.moves.DEMove`, and gives the same chain.
"""

from collections.abc import Callable

import numpy as np
from emcee import State
from emcee.model import Model
from emcee.moves import Move

# Takes points of shape (n, n_parameters) to their log posterior, shape (n,).
LogProbability = Callable[[np.ndarray], np.ndarray]

# The defaults of emcee's DEMove: the stride is 2.38/√(2·n_parameters), with this relative scatter.
_STRIDE = 2.38
_JITTER = 1e-5

# The other constants are rules of thumb.
_STUDENT_DEGREES = 10  # the fresh draws have heavier tails than the fit's Gaussian
# Fresh draws are used if this many of them, as an importance sample, are at least this efficient.
_N_TRIAL_DRAWS = 128
_LEAST_EFFICIENCY = 0.75
# A walker is drawn again, closer in by this factor, while its log posterior lies below the centre's
# by more than this plus the number of parameters.
_SHRINK = 0.85
_POOR_LOG_PROBABILITY = 10
_MOST_REDRAWS = 150


def starting_walkers(
    log_probability: LogProbability,
    centre: np.ndarray,
    factor: np.ndarray,
    n_walkers: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw walkers, shape (n_walkers, n_parameters), from a Gaussian, and pull in the poor ones.

    The Gaussian has the mean `centre` and the covariance ``factor @ factor.T``.
    """
    n_parameters = len(centre)
    floor = log_probability(centre[None])[0] - _POOR_LOG_PROBABILITY - n_parameters
    points = np.tile(centre, (n_walkers, 1))
    is_poor = np.ones(n_walkers, dtype=bool)
    for shrink in _SHRINK ** np.arange(_MOST_REDRAWS):
        normal = rng.standard_normal((is_poor.sum(), n_parameters))
        points[is_poor] = centre + shrink * normal @ factor.T
        is_poor = ~(log_probability(points) > floor)  # so NaN is poor too
        if not is_poor.any():
            break
    return points


class BatchedEvolution(Move):
    """Move each walker by a multiple of the difference of two others (ter Braak 2006).

    The walkers are split at random into two halves, and each half moves while the other rests.

    Parameters
    ----------
    log_probability : callable
        The log posterior of many points at once.
    n_walkers, n_parameters : int
        The shape of the ensemble.
    """

    def __init__(self, log_probability: LogProbability, n_walkers: int, n_parameters: int) -> None:
        self._log_probability = log_probability
        self._stride = _STRIDE / np.sqrt(2 * n_parameters)
        self._halves = np.arange(n_walkers) % 2
        # For each half, the pairs of walkers in the other. The first half has any odd walker.
        self._pairs = [_ordered_pairs(n_walkers // 2), _ordered_pairs((n_walkers + 1) // 2)]

    def propose(self, model: Model, state: State) -> tuple[State, np.ndarray]:
        """Advance `state` in place. Return it, and which walkers moved."""
        random = model.random
        points = state.coords
        log_p = state.log_prob
        halves = self._halves.copy()
        random.shuffle(halves)
        first = (halves == 0).nonzero()[0]
        second = halves.nonzero()[0]

        accepted = np.empty(len(points), dtype=bool)
        # On arrays this small, `take` and `compress` are faster than indexing.
        for own, others, pairs in zip((first, second), (second, first), self._pairs, strict=True):
            chosen = pairs.take(random.randint(pairs.shape[1], size=len(own)), axis=1)
            start, end = points.take(others.take(chosen), axis=0)
            stride = self._stride * (1 + _JITTER * random.randn(len(own), 1))
            trial = points.take(own, axis=0) + stride * (end - start)
            trial_log_p = self._log_probability(trial)

            is_accepted = trial_log_p - log_p[own] > np.log(random.rand(len(own)))
            accepted[own] = is_accepted
            moved = own[is_accepted]
            points[moved] = trial.compress(is_accepted, axis=0)
            log_p[moved] = trial_log_p[is_accepted]
        return state, accepted


def _ordered_pairs(n_walkers: int) -> np.ndarray:
    """Return every ordered pair of different walkers, shape (2, n_pairs), in emcee's order."""
    one_way = np.array(np.tril_indices(n_walkers, -1))
    return np.hstack([one_way, one_way[::-1]]).astype(np.int16)


class FreshDraws(Move):
    """Offer each walker a new point from a Student-t about the fit (Metropolis–Hastings).

    Where the posterior is nearly Gaussian most are accepted, and the walker forgets its past.

    Parameters
    ----------
    log_probability : callable
        The log posterior of many points at once.
    centre : ndarray, shape (n_parameters,)
        The fitted parameters.
    factor : ndarray, shape (n_parameters, n_parameters)
        A square root of their covariance, which is ``factor @ factor.T``.
    """

    def __init__(
        self, log_probability: LogProbability, centre: np.ndarray, factor: np.ndarray
    ) -> None:
        self._log_probability = log_probability
        self._centre = centre
        self._factor = factor
        self._inverse = np.linalg.inv(factor)

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density of the Student-t at `points`, up to a constant."""
        squares = np.sum(((points - self._centre) @ self._inverse.T) ** 2, axis=1)
        return -(_STUDENT_DEGREES + len(self._centre)) / 2 * np.log1p(squares / _STUDENT_DEGREES)

    def _draw(self, random: np.random.Generator | np.random.RandomState, count: int) -> np.ndarray:
        """Return `count` points from the Student-t: Gaussian draws, each of a random width."""
        widths = np.sqrt(_STUDENT_DEGREES / random.chisquare(_STUDENT_DEGREES, (count, 1)))
        normal = random.standard_normal((count, len(self._centre)))
        return self._centre + widths * normal @ self._factor.T

    def is_efficient(self, rng: np.random.Generator) -> bool:
        """Return whether trial draws resemble the posterior. On a curved one they waste time."""
        trial = self._draw(rng, _N_TRIAL_DRAWS)
        log_weights = self._log_probability(trial) - self._log_density(trial)
        if not np.isfinite(log_weights).any():
            return False
        weights = np.exp(log_weights - log_weights.max())
        return bool(weights.mean() ** 2 > _LEAST_EFFICIENCY * np.mean(weights**2))

    def propose(self, model: Model, state: State) -> tuple[State, np.ndarray]:
        """Advance `state` in place. Return it, and which walkers moved."""
        points = state.coords
        log_p = state.log_prob
        trial = self._draw(model.random, len(points))
        trial_log_p = self._log_probability(trial)
        log_odds = trial_log_p - log_p + self._log_density(points) - self._log_density(trial)
        accepted = log_odds > np.log(model.random.rand(len(points)))
        points[accepted] = trial[accepted]
        log_p[accepted] = trial_log_p[accepted]
        return state, accepted


def covariance_factor(covariance: np.ndarray, largest_errors: np.ndarray) -> np.ndarray:
    """Return an invertible square root of a covariance, with each error capped."""
    errors = np.sqrt(np.diag(covariance))
    eigenvalues, modes = np.linalg.eigh(covariance / np.outer(errors, errors))
    # The floor keeps the walkers from all starting in one plane.
    correlation_factor = modes * np.sqrt(np.maximum(eigenvalues, 1e-6))
    return correlation_factor * np.minimum(errors, largest_errors)[:, None]
