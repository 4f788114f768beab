"""The choice of α, the weight of the entropy, for any solver that can find the image at one α."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from kpwidgets.base.jobs import progress_bar

# These are rules of thumb.
# α is lowered by this factor at a time, so that each solution is a good start for the next.
ALPHA_STEP = 4.0
_MOST_ALPHA_STEPS = 60
_NEAR_CHI2_REDUCED = 1.03  # under this, a rough solution cannot tell on which side of 1 it lies
FEWEST_SPARE = 20  # with fewer data left unfitted, cross-validation is mostly luck
# An image is too bright if its flux is twice that of the one which cross-validation prefers, plus a
# margin. The margin is wider where cross-validation is not reliable.
_FLUX_MARGIN = 0.02
_WIDE_FLUX_MARGIN = 0.2


@dataclass(frozen=True, eq=False)
class Solution:
    """The image at one α.

    Attributes
    ----------
    alpha : float
        The weight of the entropy.
    pixels : ndarray, shape (n_pixels,)
        p, in units of the star's flux.
    chi2 : float
        χ² of all the data.
    """

    alpha: float
    pixels: np.ndarray
    chi2: float


Found = TypeVar("Found", bound=Solution)


class AlphaSearch(Generic[Found]):
    """The base of the solvers. It lowers α step by step, and decides where to stop.

    Attributes
    ----------
    n_data : int
        The number of independent observables.
    default : Solution
        The image at infinite α, which is q/e.
    first_alpha : float
        An α at which no pixel is more than a few times its default, so that a solver starts well.
    chi2_tolerance : float
        How near to 0 the search brings the log of the reduced χ².
    """

    n_data: int
    default: Found
    first_alpha: float
    chi2_tolerance: float

    def _solve_at(self, alpha: float, start: Found, is_rough: bool = False) -> Found:
        """Return the image at one α, from the solution `start`. A rough one is only a step."""
        raise NotImplementedError

    def n_fitted(self, solution: Found) -> float:
        """Return the effective number of parameters: how many of the data the image follows."""
        raise NotImplementedError

    def _chi2_slope(self, solution: Found) -> float:
        """Return dχ²/d(ln α)."""
        raise NotImplementedError

    def _is_hopeless(self, reached: Found, preferred: Found, is_too_bright: bool) -> bool:
        """Return whether a lower α can neither fit the data nor please cross-validation."""
        raise NotImplementedError

    def at(self, alpha: float, near: Found | None = None) -> Found:
        """Return the image at `alpha`, by way of larger ones. `near` only saves time."""
        reached = near or self.default
        if alpha > ALPHA_STEP**2 * reached.alpha:
            reached = self.default
        # A rough step to within 1% of the goal would be wasted.
        while self._alpha_after(reached) > alpha * 1.01:
            reached = self._solve_at(self._alpha_after(reached), reached, is_rough=True)
        return self._solve_at(alpha, reached)

    def search(self, progress: bool = False) -> tuple[Found, Found]:
        """Return the image with a reduced χ² of 1, and the one that cross-validation prefers.

        If the prior fits, both are the default image. If a reduced χ² of 1 is out of reach, or
        takes far more flux than the data support, both are the preferred one. Generalised
        cross-validation, χ²/(n − n_fitted)², does not depend on the scale of the errors.
        """
        n_data = self.n_data
        reached = self.default
        if reached.chi2 <= n_data:
            return reached, reached
        preferred = reached
        least_score = np.inf
        is_reliable = False
        for _ in progress_bar(range(_MOST_ALPHA_STEPS), "Lowering α", None, progress):
            reached, fits_data = self._lower_alpha(reached)
            n_spare = max(n_data - self.n_fitted(reached), 1e-9)
            score = reached.chi2 / n_spare**2
            if score < least_score:
                preferred = reached
                least_score = score
                is_reliable = n_spare >= FEWEST_SPARE

            margin = _FLUX_MARGIN if is_reliable else _WIDE_FLUX_MARGIN
            is_too_bright = reached.pixels.sum() > 2 * preferred.pixels.sum() + margin
            if fits_data and not is_too_bright:
                return reached, (preferred if is_reliable else reached)
            if fits_data or self._is_hopeless(reached, preferred, is_too_bright):
                break
        preferred = self._solve_at(preferred.alpha, preferred)
        return preferred, preferred

    def _alpha_after(self, solution: Found) -> float:
        """Return the next α on the way down."""
        return min(solution.alpha / ALPHA_STEP, self.first_alpha)

    def _lower_alpha(self, above: Found) -> tuple[Found, bool]:
        """Take one step down in α, but stop at a reduced χ² of 1. Say whether it got there."""
        n_data = self.n_data
        reached = self._solve_at(self._alpha_after(above), above, is_rough=True)
        if reached.chi2 < _NEAR_CHI2_REDUCED * n_data:
            reached = self._solve_at(reached.alpha, reached)
        if reached.chi2 <= n_data:
            return self._match_chi2(reached, above.alpha), True
        return reached, False

    def _match_chi2(self, reached: Found, high_alpha: float) -> Found:
        """Find χ² = n by Newton's method in ln α, kept between `reached`'s α and `high_alpha`."""
        low_alpha = reached.alpha
        for _ in range(_MOST_ALPHA_STEPS):
            alpha = reached.alpha
            log_chi2_reduced = np.log(reached.chi2 / self.n_data)
            if abs(log_chi2_reduced) < self.chi2_tolerance:
                break
            if log_chi2_reduced > 0:
                high_alpha = alpha
            else:
                low_alpha = alpha
            slope = self._chi2_slope(reached)
            alpha *= np.exp(np.clip(-log_chi2_reduced * reached.chi2 / max(slope, 1e-30), -2, 2))
            if not low_alpha < alpha < high_alpha:  # bisect instead; the high end may be infinite
                alpha = min(np.sqrt(low_alpha * high_alpha), ALPHA_STEP * low_alpha)
            reached = self._solve_at(float(alpha), reached)
        return reached
