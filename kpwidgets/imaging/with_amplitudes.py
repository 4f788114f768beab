"""Set up the image of data with amplitudes: its star, its nuisance terms and its weights."""

import numpy as np

from kpwidgets.base.errors import check_number
from kpwidgets.fitting.errors.scaling import as_stated
from kpwidgets.fitting.scenes.model import SceneModel
from kpwidgets.fitting.stars.single import DIAMETER, RESOLVED, SMALLEST_DIAMETER, fit_single_star
from kpwidgets.imaging.alpha_search import FEWEST_SPARE
from kpwidgets.imaging.exact_model import PixelModes
from kpwidgets.imaging.exact_solver import ExactSolution, ExactSolver
from kpwidgets.imaging.image_notes import SUSPECT_CHI2_REDUCED
from kpwidgets.imaging.sky_image import percent
from kpwidgets.phases.blocks import is_single_telescope
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.whitening import Whitened
from kpwidgets.scenes.extended import LEAST_RESOLVED_FLUX_RATIO, ResolvedFlux
from kpwidgets.scenes.scene import Scene
from kpwidgets.scenes.stars import Star

# These are rules of thumb. The diameters are in units of λ/B.
# A disc costs no entropy, so it takes all the smooth flux that it can. Behind one telescope nearly
# every star is a point, so the disc may be no wider than a pixel.
_LARGEST_DIAMETER_FOR_MASK = 0.25
# With more resolved flux than this, the pixels would change the amplitudes too little to grow.
_MOST_RESOLVED_FLUX_RATIO = 1.0
_NEAR_NULL_V2 = 0.02  # below this a visibility may have changed its sign
_NOTABLE_DIAMETER = 0.5  # a wider star may have taken flux from the image
_NOTABLE_RESOLVED_FLUX_RATIO = -0.1  # a calibration is seldom so far too high
_REFERENCE_PRIOR_FLUX = 0.02  # of the image whose residuals set the weights
_NEARLY_SAME_VARIANCE = 2  # components within this factor keep the stated weights


class AmplitudeImaging:
    """How data with amplitudes is imaged. It has the methods of `PhaseImaging`.

    Parameters
    ----------
    data : KernelPhases
        The squared visibilities, with or without phases.
    axis_mas : ndarray, shape (n,)
        The pixels' centres.
    star_diameter_mas : float or None
        The diameter at which to hold the star, or None to fit it.

    Attributes
    ----------
    alpha_scale : float
        The α near which the data begin to change the image.
    """

    def __init__(
        self, data: KernelPhases, axis_mas: np.ndarray, star_diameter_mas: float | None
    ) -> None:
        self._data = data
        self._white = check_data(data)
        self._star = _star_alone(data, star_diameter_mas)
        self._modes = PixelModes(self._white, axis_mas)

        # The weights belong to the data, so every α and prior gets the same ones.
        self._uniform = np.full(len(axis_mas) ** 2, _REFERENCE_PRIOR_FLUX / len(axis_mas) ** 2)
        self._reference = self._new_solver(self._uniform)
        self._white = _best_weights(self._white, self._reference)
        if self._white.variances is not None:
            self._reference = self._new_solver(self._uniform)
        self.alpha_scale = max(self._reference.first_alpha, 1.0)

    def _new_solver(self, prior: np.ndarray) -> ExactSolver:
        return ExactSolver(self._white, self._modes, self._star, prior)

    def solver(self, prior: np.ndarray) -> ExactSolver:
        """Return the solver for a prior, (n_pixels,), in units of the star's flux."""
        is_reference = np.allclose(prior, self._uniform, rtol=1e-12, atol=0)
        return self._reference if is_reference else self._new_solver(prior)

    def figures(self, found: ExactSolution) -> dict[str, float]:
        """Return those attributes of a `SkyImage` that depend on the model."""
        star = found.model.star
        residuals = star.residuals(self._white).values
        return {
            "chi2": float(as_stated(self._white, residuals[:, None]).sum()),
            "star_diameter_mas": star.scene.parameters[DIAMETER],
            "resolved_flux_ratio": star.scene.parameters[RESOLVED],
        }

    def notes(self, found: ExactSolution) -> list[str]:
        """Return the warnings about the model."""
        notes = []
        if self._white.variances is not None:
            notes.append(
                "The stated errors do not explain the residuals, as is usual for miscalibrated "
                "amplitudes. To make the image and choose α, parts of the data had their errors "
                f"scaled up, by as much as {np.sqrt(self._white.variances.max()):.3g}. The χ² "
                "reported is against the stated errors."
            )
        notes += _star_notes(found.model.star, self._data)
        if not self._white.n_phases:
            notes.append(
                "Amplitudes alone cannot tell an image from itself turned by 180°, so a source may "
                "appear on the wrong side of the star, or on both."
            )
        is_poor = found.chi2 > SUSPECT_CHI2_REDUCED * self._white.n_data
        is_reweighted = self._white.variances is not None
        if (is_poor or is_reweighted) and self._white.squared_visibilities.min() < _NEAR_NULL_V2:
            notes.append(
                "The visibility comes close to zero, where its phase can jump. The image may then "
                "be a false local minimum, so check it against a model from fit_scene."
            )
        if not found.has_settled:
            notes.append("The image had not settled when the steps ran out. Try a larger alpha.")
        return notes


def _star_alone(data: KernelPhases, diameter_mas: float | None) -> SceneModel:
    """Return the disc and the resolved flux from which an image starts, with their bounds."""
    resolved = {RESOLVED: (LEAST_RESOLVED_FLUX_RATIO, _MOST_RESOLVED_FLUX_RATIO)}
    if diameter_mas is not None:
        disc = Star(check_number("star_diameter_mas", diameter_mas, 0))
        return SceneModel(disc + ResolvedFlux(), resolved)
    if is_single_telescope(data.snapshots):
        smallest_mas = SMALLEST_DIAMETER * data.resolution_mas
        largest_mas = _LARGEST_DIAMETER_FOR_MASK * data.resolution_mas
        return SceneModel(Scene(ResolvedFlux()), {DIAMETER: (smallest_mas, largest_mas)} | resolved)
    star = fit_single_star(check_data(data)).model
    return SceneModel(star.scene, star.bounds | resolved)


def _star_notes(star: SceneModel, data: KernelPhases) -> list[str]:
    """Warn where the star or the resolved flux may have traded with the image."""
    notes = []
    diameter_mas = star.scene.parameters[DIAMETER]
    if DIAMETER in star.names and diameter_mas > _NOTABLE_DIAMETER * data.resolution_mas:
        notes.append(
            f"The star is fitted as a disc {diameter_mas:.3g} mas across, which takes any smooth "
            "flux that close from the image. If it is smaller, give star_diameter_mas."
        )
    elif DIAMETER in star.names and np.isclose(diameter_mas, star.bounds[DIAMETER][1]):
        notes.append(
            f"The star's diameter ended on its limit, {diameter_mas:.3g} mas. That stands for "
            "compact flux or for seeing, and is no measurement of the star."
        )
    resolved = star.scene.parameters[RESOLVED]
    if resolved < _NOTABLE_RESOLVED_FLUX_RATIO:
        notes.append(
            f"The resolved flux is {percent(resolved)} of the star's. Unless the amplitudes are "
            "calibrated that much too high, it cancels a background in the image, whose total flux "
            "is then too large."
        )
    return notes


def _best_weights(white: Whitened, solver: ExactSolver) -> Whitened:
    """Return the data with each variance component weighted by what an image leaves of it.

    The stated weights stay if an image agrees with them, or leaves too little to judge them by.
    """
    _, found = solver.search()
    if found.chi2 < SUSPECT_CHI2_REDUCED * white.n_data:
        return white
    if white.n_data - solver.n_fitted(found) < FEWEST_SPARE:
        return white

    components = white.components
    left = found.model.left
    n_fitted = components.split(left.absorbed).sum(axis=1)
    n_fitted += components.split(found.linearised.fitted_directions(found.alpha)).sum(axis=1)
    chi2 = components.split(left.values[:, None])[:, 0]
    variances = components.variances(chi2, components.sizes - n_fitted)
    # The quietest keeps its stated errors, so that a common factor on them still changes nothing.
    variances = np.maximum(variances / max(variances.min(), 1), 1)
    return white.reweighted(variances if variances.max() > _NEARLY_SAME_VARIANCE else None)
