"""The minimum of χ² + α·Σ p·ln(p/q) for the exact model, which squared visibilities need.

They see flux that is even about the star, and dust can hold half of the light, so the odd, linear
response of `solver.py` will not do. Here the model is linearised anew about each image, which is
the method of Gauss and Newton, and a step is kept only if it lowers the exact objective.

The unknowns are g = ln(e·p/q), so every pixel stays positive. Let r be the whitened residuals, B
the modes, M the response to them, and P = diag(p). After a step δ the linearised objective is least
if g + δ = Bᵀz, where z has one number for each mode and solves

    (α/2 + MᵀM·G)·z = Mᵀr + MᵀM·B·P·g,   with G = B·P·Bᵀ.
"""

from dataclasses import dataclass, replace

import numpy as np

from kpwidgets.fitting.scenes.model import SceneModel
from kpwidgets.imaging.alpha_search import ALPHA_STEP, AlphaSearch, Solution
from kpwidgets.imaging.exact_model import ExactModel, PixelModes
from kpwidgets.phases.whitening import Whitened

# These are rules of thumb.
# An image has settled when the next step promises to lower the objective by under this share of χ².
_ROUGH = 3e-3
_EXACT = 1e-5
_MOST_STEPS = 60
# A step is halved until the objective falls by this share of what its slope promises.
_LEAST_SHARE_OF_PROMISE = 0.1
_MOST_HALVINGS = 30
_LARGEST_LOG_PIXEL = 5  # no trial pixel is brighter than exp(5) stars
# Cross-validation can worsen while an image is faint, and improve once it holds the source's flux.
# So the search goes this many steps in α below its choice, or the fewer if the image is too bright.
_STEPS_BEYOND_PREFERRED = 4
_STEPS_IF_TOO_BRIGHT = 2


class Linearised:
    """The matrices of one Gauss–Newton step, named as at the top of this file.

    Attributes
    ----------
    response : ndarray, shape (n_data, n_modes)
        M.
    downhill : ndarray, shape (n_modes,)
        Mᵀr.
    curvature, spread : ndarray, shape (n_modes, n_modes)
        MᵀM and G.
    """

    def __init__(self, model: ExactModel, modes: PixelModes, pixels: np.ndarray) -> None:
        self.response = model.response()
        self.downhill = model.left.values @ self.response
        self.curvature = self.response.T @ self.response
        weights = np.sqrt(pixels)
        weights[weights < 1e-10 * weights.max()] = 0  # denormal numbers are slow
        scaled = modes.patterns * weights
        self.spread = scaled @ scaled.T
        self._product = self.curvature @ self.spread

    def solve(self, alpha: float, right_side: np.ndarray) -> np.ndarray:
        """Return (α/2 + MᵀM·G)⁻¹ times a vector or a matrix."""
        return np.linalg.solve(self._product + alpha / 2 * np.eye(len(self._product)), right_side)

    def fitted_directions(self, alpha: float) -> np.ndarray:
        """Return X, for which the hat matrix X·Xᵀ takes a change in the data to that in the fit."""
        inner = self.spread @ self.solve(alpha, np.eye(len(self.spread)))  # it is symmetric
        power, rotation = np.linalg.eigh((inner + inner.T) / 2)
        return self.response @ (rotation * np.sqrt(np.maximum(power, 0)))

    def n_fitted(self, alpha: float) -> float:
        """Return the trace of the hat matrix."""
        return float(np.trace(self.solve(alpha, self._product)))


@dataclass(frozen=True, eq=False)
class ExactSolution(Solution):
    """The image at one α, with what is needed to go on from it.

    Attributes
    ----------
    log_ratios : ndarray, shape (n_pixels,)
        g.
    model : ExactModel
        The image with its star.
    linearised : Linearised
        The matrices there.
    has_settled : bool
        Whether the steps ended because the next one promised nothing.
    """

    log_ratios: np.ndarray
    model: ExactModel
    linearised: Linearised
    has_settled: bool


class ExactSolver(AlphaSearch[ExactSolution]):
    """The imaging problem for one data set and one prior.

    Parameters
    ----------
    white : Whitened
        The data.
    modes : PixelModes
        What it sees of the pixels.
    star : SceneModel
        The star and the resolved flux, with the values from which they start.
    prior : ndarray, shape (n_pixels,)
        q, in units of the star's flux. A pixel of 0 stays empty.
    """

    chi2_tolerance = 1e-3

    def __init__(
        self, white: Whitened, modes: PixelModes, star: SceneModel, prior: np.ndarray
    ) -> None:
        self.n_data = white.n_data
        self._white = white
        self._modes = modes
        self._searched: tuple[ExactSolution, ExactSolution] | None = None
        with np.errstate(divide="ignore"):
            self._log_default = np.log(prior) - 1
        pixels = prior / np.e
        model = ExactModel(white, modes, pixels, star)
        self.default = self._solution(np.inf, np.zeros(len(prior)), model)
        pull = self.default.linearised.downhill @ modes.patterns
        self.first_alpha = max(float(np.abs(pull).max()), 1e-30)

    def search(self, progress: bool = False) -> tuple[ExactSolution, ExactSolution]:
        """Return the images of `AlphaSearch.search`, which are found only once."""
        self._searched = self._searched or super().search(progress)
        return self._searched

    def _solution(self, alpha: float, log_ratios: np.ndarray, model: ExactModel) -> ExactSolution:
        pixels = np.exp(self._log_default + log_ratios)
        linearised = Linearised(model, self._modes, pixels)
        return ExactSolution(alpha, pixels, model.chi2, log_ratios, model, linearised, True)

    def _solve_at(
        self, alpha: float, start: ExactSolution, is_rough: bool = False
    ) -> ExactSolution:
        tolerance = _ROUGH if is_rough else _EXACT
        reached = replace(start, alpha=alpha, has_settled=True)
        if not np.allclose(start.pixels, np.exp(self._log_default + start.log_ratios), atol=0):
            reached = self._for_this_prior(reached)
        for number in range(_MOST_STEPS):
            step, promise = self._step(reached)
            is_small = promise < tolerance * max(reached.chi2, 1)
            # A new α always gets one step, or the search for χ² = n could not move in small ones.
            if is_small and (number or alpha == start.alpha):
                return reached
            lower = self._along(reached, step, promise)
            if lower is None:
                return replace(reached, has_settled=promise < _ROUGH * max(reached.chi2, 1))
            reached = lower
        return replace(reached, has_settled=False)

    def _for_this_prior(self, other: ExactSolution) -> ExactSolution:
        """Return a start with the g of a solution for another prior."""
        pixels = np.exp(self._log_default + other.log_ratios)
        model = ExactModel(self._white, self._modes, pixels, other.model.star)
        return self._solution(other.alpha, other.log_ratios, model)

    def _step(self, here: ExactSolution) -> tuple[np.ndarray, float]:
        """Return δ, and how fast the objective falls along it."""
        patterns = self._modes.patterns
        linear = here.linearised
        amounts = patterns @ (here.pixels * here.log_ratios)
        unknowns = linear.solve(here.alpha, linear.downhill + linear.curvature @ amounts)
        step = unknowns @ patterns - here.log_ratios
        downhill = 2 * linear.downhill @ patterns - here.alpha * here.log_ratios
        return step, float(downhill @ (here.pixels * step))

    def _along(self, here: ExactSolution, step: np.ndarray, promise: float) -> ExactSolution | None:
        """Halve a step until the objective falls, and return the image there, if there is one."""
        objective = here.chi2 + here.alpha * here.pixels @ (here.log_ratios - 1)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            log_ratios = here.log_ratios + length * step
            if (self._log_default + log_ratios).max() > _LARGEST_LOG_PIXEL:
                continue
            pixels = np.exp(self._log_default + log_ratios)
            model = ExactModel(self._white, self._modes, pixels, here.model.star)
            fall = objective - model.chi2 - here.alpha * pixels @ (log_ratios - 1)
            if fall > _LEAST_SHARE_OF_PROMISE * length * max(promise, 0):
                return self._solution(here.alpha, log_ratios, model)
        return None

    def n_fitted(self, solution: ExactSolution) -> float:
        """Return the effective number of parameters, with those of the star."""
        return solution.linearised.n_fitted(solution.alpha) + solution.model.left.absorbed.shape[1]

    def _chi2_slope(self, solution: ExactSolution) -> float:
        linear = solution.linearised
        return 2 * linear.downhill @ linear.spread @ linear.solve(solution.alpha, linear.downhill)

    def _is_hopeless(
        self, reached: ExactSolution, preferred: ExactSolution, is_too_bright: bool
    ) -> bool:
        n_steps = _STEPS_IF_TOO_BRIGHT if is_too_bright else _STEPS_BEYOND_PREFERRED
        return preferred.alpha >= ALPHA_STEP**n_steps * reached.alpha
