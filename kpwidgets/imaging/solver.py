"""The minimum of χ² + α·Σ p·ln(p/q) for a linear model, and the choice of α (section 4.4).

Where the gradient vanishes, p = (q/e)·exp(Aᵀy) with y = 2·(d − A·p)/α. So the unknowns are the y,
one for each datum, and not the thousands of pixels. They minimise the smooth, convex dual
Σp − d·y + α·|y|²/4, on which Newton's method converges in a few steps, with p always positive.

A is odd: a pixel and its mirror image through the star have opposite columns. Only the first half
of the columns is kept, and the last pixel mirrors the first.
"""

from dataclasses import dataclass

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.base.jobs import progress_bar

_WEAKEST_MODE = 1e-5  # of the strongest; to use a weaker one would take more flux than the star's
_ALPHA_STEP = 4.0
_FEWEST_SPARE = 20  # with fewer data left unfitted, cross-validation is mostly luck
_MOST_STEPS = 60
_MOST_NEWTON_STEPS = 200
_ROUGH, _EXACT = 1e-2, 1e-7  # of the residuals' length
_SKETCH_ABOVE, _SKETCH_BLOCK = 700, 128


@dataclass(frozen=True, eq=False)
class Solution:
    """The image at one α. `cholesky` is the lower factor of the dual's Hessian there, or nearby."""

    alpha: float
    dual: np.ndarray
    pixels: np.ndarray
    chi2: float
    cholesky: np.ndarray


def _leading_rows(matrix: np.ndarray) -> np.ndarray:
    """Return orthonormal rows that span the columns, in a time that grows with the rank."""
    rng, basis, strongest = np.random.default_rng(0), np.empty((0, len(matrix))), 0.0
    while len(basis) < min(matrix.shape):
        size = min(_SKETCH_BLOCK, min(matrix.shape) - len(basis))
        block = matrix @ rng.normal(size=(matrix.shape[1], size))
        block -= basis.T @ (basis @ block)
        strongest = strongest or float(np.linalg.norm(block, 2))
        if np.linalg.norm(block) <= _WEAKEST_MODE * strongest:
            break
        block = np.linalg.qr(block)[0]
        basis = np.vstack([basis, np.linalg.qr(block - basis.T @ (basis @ block))[0].T])
    return basis


class LinearModel:
    """Whitened data and the first half of its response, cut down to the modes an image can excite.

    However many the data, a field holds only so many resolution elements. The rest of the data
    adds a constant to χ².
    """

    def __init__(self, half_response: np.ndarray, values: np.ndarray) -> None:
        self.n_data, total = len(values), float(values @ values)
        if self.n_data > min(_SKETCH_ABOVE, half_response.shape[1]):
            basis = _leading_rows(half_response)
            half_response, values = basis @ half_response, basis @ values
        power, modes = np.linalg.eigh(half_response @ half_response.T)
        modes = modes[:, power > _WEAKEST_MODE**2 * power.max(initial=0)].T
        self.response, self.values = modes @ half_response, modes @ values
        if not len(self.values):
            raise InputError("The data has no response to flux in this field. Widen the field.")
        self.chi2_floor = max(total - float(self.values @ self.values), 0.0)
        self._single = self.response.astype(np.float32)


class DualSolver:
    """The problem for one model and one prior, `prior` being q for each pixel."""

    def __init__(self, model: LinearModel, prior: np.ndarray) -> None:
        self.model, self._half = model, model.response.shape[1]
        with np.errstate(divide="ignore"):
            self._log_default = np.log(prior) - 1
        default = prior / np.e
        residuals = self._residuals(default)
        self.default = Solution(
            np.inf, np.zeros_like(residuals), default, self._chi2(residuals), np.empty((0, 0))
        )
        # At this α no pixel is more than a few times its default, so Newton's method starts well.
        self._first_alpha = max(float(np.abs(residuals @ model.response).max()), 1e-30)

    def _residuals(self, pixels: np.ndarray) -> np.ndarray:
        odd = pixels[: self._half] - pixels[: -self._half - 1 : -1]
        return self.model.values - self.model.response @ odd

    def _chi2(self, residuals: np.ndarray) -> float:
        return self.model.chi2_floor + float(residuals @ residuals)

    def _exponents(self, dual: np.ndarray) -> np.ndarray:
        half = dual @ self.model.response
        return np.concatenate([half, np.zeros(len(self._log_default) % 2), -half[::-1]])

    def pixels_of(self, dual: np.ndarray) -> np.ndarray:
        """Return the image that belongs to the dual's unknowns."""
        return np.exp(self._log_default + self._exponents(dual))

    def gradient(self, dual: np.ndarray, pixels: np.ndarray, alpha: float) -> np.ndarray:
        """Return the dual's gradient."""
        return alpha / 2 * dual - self._residuals(pixels)

    def cholesky(self, pixels: np.ndarray, alpha: float) -> np.ndarray:
        """Return the lower factor of the dual's Hessian, A·diag(p)·Aᵀ + α/2."""
        weights = np.sqrt(pixels[: self._half] + pixels[: -self._half - 1 : -1])
        weights[weights < 1e-10 * weights.max()] = 0  # denormal numbers are slow
        # Single precision is twice as fast, and the modes are graded, so it nearly always serves.
        single = self.model._single * weights.astype(np.float32)
        hessian = (single @ single.T).astype(float)
        if np.trace(hessian) > 1e6 * alpha:
            scaled = self.model.response * weights
            hessian = scaled @ scaled.T
        hessian[np.diag_indices_from(hessian)] += alpha / 2 + 1e-15 * np.trace(hessian)
        return np.linalg.cholesky(hessian)

    def _newton(self, alpha: float, start: Solution, tolerance: float) -> Solution:
        dual, pixels, cholesky = start.dual, self.pixels_of(start.dual), start.cholesky
        before = np.inf if 0.7 < start.alpha / alpha < 1.4 else 0.0
        for _ in range(_MOST_NEWTON_STEPS):
            gradient = self.gradient(dual, pixels, alpha)
            size, residuals = np.linalg.norm(gradient), alpha / 2 * dual - gradient
            rounding = 1e-11 * np.linalg.norm(self.model.values)
            if cholesky.size and size <= tolerance * np.linalg.norm(residuals) + rounding:
                return Solution(alpha, dual, pixels, self._chi2(residuals), cholesky)
            if size >= 0.4 * before:  # the Hessian is the costly part: keep it while it works
                cholesky = self.cholesky(pixels, alpha)
            before, step = float(size), -_solve(cholesky, gradient)
            dual = dual + self._step_length(dual, pixels, alpha, step, gradient @ step) * step
            pixels = self.pixels_of(dual)
        raise InputError(
            f"No image was found at α = {alpha:.3g}, where the fit follows the noise with more "
            "flux than it can resolve. Raise alpha, or leave it out."
        )

    def _step_length(
        self, dual: np.ndarray, pixels: np.ndarray, alpha: float, step: np.ndarray, slope: float
    ) -> float:
        """Halve a step until the dual falls. The fall is summed so that rounding cannot hide it."""
        change, logs = self._exponents(step), self._log_default + self._exponents(dual)
        for length in 0.5 ** np.arange(60):
            moved = length * change
            if (logs + moved).max() > 50:
                continue
            small = pixels * (np.expm1(np.minimum(moved, 1)) - moved)
            curved = np.where(moved < 1, small, np.exp(logs + moved) - pixels * (1 + moved))
            if curved.sum() + alpha / 4 * length**2 * (step @ step) <= -0.9 * length * slope:
                return float(length)
        return 0.0

    def at(self, alpha: float, near: Solution | None = None) -> Solution:
        """Return the image at `alpha`, by way of larger ones. `near` only saves time."""
        reached = near or self.default
        if alpha > _ALPHA_STEP**2 * reached.alpha:
            reached = self.default
        while (between := min(reached.alpha / _ALPHA_STEP, self._first_alpha)) > alpha * 1.01:
            reached = self._newton(between, reached, _ROUGH)
        return self._newton(alpha, reached, _EXACT)

    def n_fitted(self, solution: Solution) -> float:
        """Return the effective number of parameters: how many of the data the image follows."""
        # Not SciPy's triangular inverse: its threads and NumPy's would wait on one another.
        inverse = np.linalg.inv(solution.cholesky)
        return len(inverse) - solution.alpha / 2 * float(np.sum(inverse**2))

    def search(self, progress: bool = False) -> tuple[Solution, Solution]:
        """Return the image with a reduced χ² of 1, and the one that cross-validation prefers.

        If the prior fits, both are the default image. If a reduced χ² of 1 is out of reach, or
        takes far more flux than the data support, both are the preferred one. Generalised
        cross-validation, χ²/(n − n_fitted)², does not depend on the scale of the errors.
        """
        n_data, reached = self.model.n_data, self.default
        if reached.chi2 <= n_data:
            return reached, reached
        best, best_score, is_firm = reached, np.inf, False
        for _ in progress_bar(range(_MOST_STEPS), "Lowering α", None, progress):
            above = reached
            reached = self._newton(min(above.alpha / _ALPHA_STEP, self._first_alpha), above, _ROUGH)
            if reached.chi2 < 1.03 * n_data:  # rough is too rough to tell on which side it lies
                reached = self._newton(reached.alpha, reached, _EXACT)
            is_past = reached.chi2 <= n_data
            if is_past:
                reached = self._match(reached, above.alpha)
            n_spare = max(n_data - self.n_fitted(reached), 1e-9)
            if (score := reached.chi2 / n_spare**2) < best_score:
                best, best_score, is_firm = reached, score, n_spare >= _FEWEST_SPARE
            if reached.pixels.sum() > 2 * best.pixels.sum() + (0.02 if is_firm else 0.2):
                break
            if is_past:
                return reached, best if is_firm else reached
            if reached.chi2 - self.model.chi2_floor < 1e-4 * (reached.chi2 - n_data):
                break
        best = self._newton(best.alpha, best, _EXACT)
        return best, best

    def _match(self, reached: Solution, high: float) -> Solution:
        """Find χ² = n by Newton's method in ln α, kept between `reached`'s α and `high`."""
        n_data, low = self.model.n_data, reached.alpha
        for _ in range(_MOST_STEPS):
            alpha, miss = reached.alpha, np.log(reached.chi2 / n_data)
            if abs(miss) < 1e-5:
                break
            low, high = (low, alpha) if miss > 0 else (alpha, high)
            residuals = alpha / 2 * reached.dual
            slope = residuals @ (2 * residuals - alpha * _solve(reached.cholesky, residuals))
            alpha *= np.exp(np.clip(-miss * reached.chi2 / max(slope, 1e-30), -2, 2))
            if not low < alpha < high:
                alpha = min(np.sqrt(low * high), _ALPHA_STEP * low)
            reached = self._newton(float(alpha), reached, _EXACT)
        return reached


def _solve(cholesky: np.ndarray, vector: np.ndarray) -> np.ndarray:
    from scipy.linalg import cho_solve

    return cho_solve((cholesky.T, False), vector, check_finite=False)
