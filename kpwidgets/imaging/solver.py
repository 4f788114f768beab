"""The minimum of χ² + α·Σ p·ln(p/q) for a linear model of phases (section 4.4).

The function minimised is `kpwidgets.core.maxent.objective`, for whitened data d. The paper descends
its gradient in the pixels p. This solver reaches the same image by a faster route, on which neither
the objective nor the entropy is ever evaluated. tests/core/test_imaging_and_core.py holds its image
to `objective` and `entropy`.

Where the gradient vanishes, p = (q/e)·exp(Aᵀy) with y = 2·(d − A·p)/α. So the unknowns are the y,
one for each datum, and not the thousands of pixels. They minimise the smooth, convex dual
Σp − d·y + α·|y|²/4, on which Newton's method converges in a few steps, with p always positive.

A is odd: a pixel and its mirror image through the star have opposite columns. Only the first half
of the columns is kept, and the last pixel mirrors the first.
"""

from dataclasses import dataclass

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.imaging.alpha_search import AlphaSearch, Solution

WEAKEST_MODE = 1e-5  # of the strongest; to use a weaker one would take more flux than the star's

# The other constants are rules of thumb.
# With more data than this, random projections in blocks of this size find the modes that matter.
_SKETCH_ABOVE = 700
_SKETCH_BLOCK = 128

# Newton's method stops when the dual's gradient is this share of the residuals' length.
_ROUGH = 1e-2
_EXACT = 1e-7
_MOST_NEWTON_STEPS = 200
# The Hessian is the costly part, so it is kept while each step shrinks the gradient to this share.
# It is also taken over from a solution whose α is within these ratios of the new one.
_GOOD_SHRINKAGE = 0.4
_NEARBY_ALPHA_RATIOS = (0.7, 1.4)
# If the Hessian's trace is over this many α, single precision would lose the α in its rounding.
_SINGLE_PRECISION_TRACE = 1e6
# A step is halved until the dual falls by a tenth of what its slope promises, so the curvature may
# cancel this share. No step may take a pixel's log above this, which keeps exp from overflowing.
_MOST_CANCELLED = 0.9
_LARGEST_LOG_PIXEL = 50
_MOST_HALVINGS = 60

# The search for α stops when an image could remove under this share of the χ² that must go.
_HOPELESS_SHARE = 1e-4


@dataclass(frozen=True, eq=False)
class DualSolution(Solution):
    """The image at one α, with what is needed to go on from it.

    Attributes
    ----------
    dual : ndarray, shape (n_modes,)
        y, the unknowns of the dual problem.
    cholesky : ndarray, shape (n_modes, n_modes)
        The lower factor of the dual's Hessian there, or nearby. It is empty at infinite α.
    """

    dual: np.ndarray
    cholesky: np.ndarray


def mirror_pairs(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first half of a flattened image, and the pixels opposite those through the star.

    An image with an odd side has a pixel on the star. It gives no phase, and is in neither half.
    """
    n_half = len(pixels) // 2
    return pixels[:n_half], pixels[::-1][:n_half]


class LinearModel:
    """Whitened data and the first half of its response, cut down to the modes an image can excite.

    However many the data, a field holds only so many resolution elements. The rest of the data
    adds a constant to χ².

    Parameters
    ----------
    half_response : ndarray, shape (n_data, n_pixels // 2)
        The columns of A for the first half of the pixels.
    values : ndarray, shape (n_data,)
        d, the whitened data.

    Attributes
    ----------
    response, values : ndarray, shapes (n_modes, n_pixels // 2) and (n_modes,)
        The same two in the basis of the modes.
    response_float32 : ndarray
        `response` in single precision.
    chi2_floor : float
        The χ² that no image in this field can remove.
    n_data : int
        The number of data before the cut.
    """

    def __init__(self, half_response: np.ndarray, values: np.ndarray) -> None:
        self.n_data = len(values)
        total_chi2 = float(values @ values)
        if self.n_data > min(_SKETCH_ABOVE, half_response.shape[1]):
            basis = column_space(half_response)
            half_response = basis @ half_response
            values = basis @ values
        power, modes = np.linalg.eigh(half_response @ half_response.T)
        modes = modes[:, power > WEAKEST_MODE**2 * power.max(initial=0)].T
        self.response = modes @ half_response
        self.values = modes @ values
        if not len(self.values):
            raise InputError("The data has no response to flux in this field. Widen the field.")
        self.chi2_floor = max(total_chi2 - float(self.values @ self.values), 0.0)
        self.response_float32 = self.response.astype(np.float32)


def column_space(matrix: np.ndarray) -> np.ndarray:
    """Return orthonormal rows that span the columns, in a time that grows with the rank.

    Random mixtures of the columns are added, a block at a time, until they bring nothing new.
    """
    rng = np.random.default_rng(0)  # fixed, so that an image is reproducible
    basis = np.empty((0, len(matrix)))
    strongest = 0.0
    while len(basis) < min(matrix.shape):
        size = min(_SKETCH_BLOCK, min(matrix.shape) - len(basis))
        block = matrix @ rng.normal(size=(matrix.shape[1], size))
        block -= basis.T @ (basis @ block)
        if not len(basis):
            strongest = float(np.linalg.norm(block, 2))
        if np.linalg.norm(block) <= WEAKEST_MODE * strongest:
            break
        # The second pass removes what rounding left of the basis in the block.
        block = np.linalg.qr(block)[0]
        block = np.linalg.qr(block - basis.T @ (basis @ block))[0]
        basis = np.vstack([basis, block.T])
    return basis


class DualSolver(AlphaSearch[DualSolution]):
    """The imaging problem for one model and one prior.

    Parameters
    ----------
    model : LinearModel
        The data and its response.
    prior : ndarray, shape (n_pixels,)
        q, in units of the star's flux. A pixel of 0 stays empty.
    """

    chi2_tolerance = 1e-5

    def __init__(self, model: LinearModel, prior: np.ndarray) -> None:
        self.model = model
        self.n_data = model.n_data
        with np.errstate(divide="ignore"):
            self._log_default = np.log(prior) - 1
        default = prior / np.e
        residuals = self._residuals(default)
        self.default = DualSolution(
            np.inf, default, self._chi2(residuals), np.zeros_like(residuals), np.empty((0, 0))
        )
        self.first_alpha = max(float(np.abs(residuals @ model.response).max()), 1e-30)

    def n_fitted(self, solution: DualSolution) -> float:
        """Return the effective number of parameters: how many of the data the image follows."""
        # Not SciPy's triangular inverse: its threads and NumPy's would wait on one another.
        inverse = np.linalg.inv(solution.cholesky)
        return len(inverse) - solution.alpha / 2 * float(np.sum(inverse**2))

    def _chi2_slope(self, solution: DualSolution) -> float:
        alpha = solution.alpha
        residuals = alpha / 2 * solution.dual
        return residuals @ (2 * residuals - alpha * _solve(solution.cholesky, residuals))

    def _is_hopeless(
        self, reached: DualSolution, preferred: DualSolution, is_too_bright: bool
    ) -> bool:
        removable = reached.chi2 - self.model.chi2_floor
        return is_too_bright or removable < _HOPELESS_SHARE * (reached.chi2 - self.n_data)

    def _solve_at(self, alpha: float, start: DualSolution, is_rough: bool = False) -> DualSolution:
        """Minimise the dual at one α by Newton's method, from the solution `start`."""
        tolerance = _ROUGH if is_rough else _EXACT
        dual = start.dual
        pixels = self.pixels_of(dual)
        cholesky = start.cholesky
        rounding = 1e-11 * np.linalg.norm(self.model.values)
        # Infinity lets the first step use the Hessian of `start`, and 0 forces a new one.
        is_nearby = _NEARBY_ALPHA_RATIOS[0] < start.alpha / alpha < _NEARBY_ALPHA_RATIOS[1]
        last_norm = np.inf if is_nearby else 0.0
        for _ in range(_MOST_NEWTON_STEPS):
            gradient = self.gradient(dual, pixels, alpha)
            gradient_norm = float(np.linalg.norm(gradient))
            residuals = alpha / 2 * dual - gradient
            if cholesky.size and gradient_norm <= tolerance * np.linalg.norm(residuals) + rounding:
                return DualSolution(alpha, pixels, self._chi2(residuals), dual, cholesky)
            if gradient_norm >= _GOOD_SHRINKAGE * last_norm:
                cholesky = self.cholesky(pixels, alpha)
            last_norm = gradient_norm
            step = -_solve(cholesky, gradient)
            dual = dual + self._step_length(dual, pixels, alpha, step, gradient @ step) * step
            pixels = self.pixels_of(dual)
        raise InputError(
            f"No image was found at α = {alpha:.3g}, where the fit follows the noise with more "
            "flux than it can resolve. Raise alpha, or leave it out."
        )

    def _step_length(
        self, dual: np.ndarray, pixels: np.ndarray, alpha: float, step: np.ndarray, slope: float
    ) -> float:
        """Halve a step until the dual falls, and return the share of it that is left.

        The change in the dual is length·slope plus a rise from its curvature. That rise is summed
        on its own, since the difference of two values of the dual would be lost in rounding.
        """
        log_pixels = self._log_default + self._exponents(dual)
        full_change = self._exponents(step)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            change = length * full_change
            if (log_pixels + change).max() > _LARGEST_LOG_PIXEL:
                continue
            # Both are p·(exp(x) − 1 − x). The first is precise for small x, and the second holds
            # for a pixel that has underflowed to 0.
            if_small = pixels * (np.expm1(np.minimum(change, 1)) - change)
            if_large = np.exp(log_pixels + change) - pixels * (1 + change)
            rise_from_pixels = np.where(change < 1, if_small, if_large).sum()
            rise = rise_from_pixels + alpha / 4 * length**2 * (step @ step)
            if rise <= -_MOST_CANCELLED * length * slope:
                return float(length)
        return 0.0

    def pixels_of(self, dual: np.ndarray) -> np.ndarray:
        """Return the image that belongs to the dual's unknowns: p = (q/e)·exp(Aᵀy)."""
        return np.exp(self._log_default + self._exponents(dual))

    def gradient(self, dual: np.ndarray, pixels: np.ndarray, alpha: float) -> np.ndarray:
        """Return the dual's gradient, α·y/2 − (d − A·p)."""
        return alpha / 2 * dual - self._residuals(pixels)

    def cholesky(self, pixels: np.ndarray, alpha: float) -> np.ndarray:
        """Return the lower factor of the dual's Hessian, A·diag(p)·Aᵀ + α/2."""
        first, mirrored = mirror_pairs(pixels)
        weights = np.sqrt(first + mirrored)
        weights[weights < 1e-10 * weights.max()] = 0  # denormal numbers are slow
        # Single precision is twice as fast, and the modes are graded, so it nearly always serves.
        scaled = self.model.response_float32 * weights.astype(np.float32)
        hessian = (scaled @ scaled.T).astype(float)
        if np.trace(hessian) > _SINGLE_PRECISION_TRACE * alpha:
            scaled = self.model.response * weights
            hessian = scaled @ scaled.T
        # The second term keeps the matrix positive definite through rounding when α is tiny.
        hessian[np.diag_indices_from(hessian)] += alpha / 2 + 1e-15 * np.trace(hessian)
        return np.linalg.cholesky(hessian)

    def _exponents(self, dual: np.ndarray) -> np.ndarray:
        """Return Aᵀy for every pixel."""
        first_half = dual @ self.model.response
        on_the_star = np.zeros(len(self._log_default) % 2)  # only an odd side has such a pixel
        return np.concatenate([first_half, on_the_star, -first_half[::-1]])

    def _residuals(self, pixels: np.ndarray) -> np.ndarray:
        """Return d − A·p, in the basis of the modes."""
        first, mirrored = mirror_pairs(pixels)
        return self.model.values - self.model.response @ (first - mirrored)

    def _chi2(self, residuals: np.ndarray) -> float:
        return self.model.chi2_floor + float(residuals @ residuals)


def _solve(cholesky: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return H⁻¹·vector, given the lower Cholesky factor of H."""
    from scipy.linalg import cho_solve

    # The transpose is the upper factor in Fortran's order, which SciPy takes without a copy.
    return cho_solve((cholesky.T, False), vector, check_finite=False)
