"""`maxent` against the paper's matrix, entropy and objective (section 4.4)."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import minimize

import kpwidgets as kp
from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.core.contrast import companion_phase
from kpwidgets.core.kernel import independent_kernel
from kpwidgets.core.maxent import entropy, image_matrix, objective
from kpwidgets.imaging.canvas import whitened_response

WAVELENGTH_UM = 2.2
FIELD_MAS = 130
PRIOR_FLUX = 0.02
PUPIL = kp.Pupil.named("keck-9")
UV_PER_MAS = PUPIL.baselines_m * RAD_PER_MAS / (WAVELENGTH_UM * 1e-6)


@dataclass
class Observation:
    """One snapshot, as the package takes it and as the core's independent kernel phases."""

    data: kp.KernelPhases
    kernel: np.ndarray
    phases_rad: np.ndarray
    variance_rad2: np.ndarray


@pytest.fixture(scope="module")
def observed():
    """Simulate a faint companion at one wavelength, with correlated noise."""
    rng = np.random.default_rng(0)
    mixing_rad = rng.normal(0, 3e-4, (len(UV_PER_MAS),) * 2)
    covariance_rad2 = mixing_rad @ mixing_rad.T
    phases_rad = 0.01 * companion_phase(UV_PER_MAS, np.array([-20.0, -45.0]))
    phases_rad += 0.7 * mixing_rad @ rng.normal(size=len(UV_PER_MAS))
    data = kp.KernelPhases.from_kernel(
        PUPIL.baselines_m,
        PUPIL.kernel,
        PUPIL.kernel @ phases_rad,
        PUPIL.kernel @ covariance_rad2 @ PUPIL.kernel.T,
        WAVELENGTH_UM,
    )
    kernel, variance_rad2 = independent_kernel(PUPIL.kernel, covariance_rad2)
    return Observation(data, kernel, kernel @ phases_rad, variance_rad2)


def solve(observed, side, alpha):
    """Return the package's image, its pixels p, and the other arguments of `objective`."""
    shape = np.random.default_rng(1).uniform(0.2, 1, (side, side))
    image = kp.maxent(
        observed.data, field_mas=FIELD_MAS, prior=shape, prior_flux=PRIOR_FLUX, alpha=alpha
    )
    pixels = image.flux.ravel() / (1 - image.total_flux)
    pixels_mas = np.array([(east, north) for north in image.axis_mas for east in image.axis_mas])
    response_rad = image_matrix(observed.kernel, UV_PER_MAS, pixels_mas)
    prior = PRIOR_FLUX * shape.ravel() / shape.sum()
    problem = (response_rad, observed.phases_rad, observed.variance_rad2, prior, image.alpha)
    return image, pixels, problem


def test_the_response_is_the_cores_image_matrix(observed):
    pixels_mas = np.random.default_rng(2).uniform(-200, 200, (40, 2))
    white = observed.data._white
    ours = whitened_response(white, pixels_mas)
    sigma_rad = np.sqrt(observed.variance_rad2)
    papers = image_matrix(observed.kernel, UV_PER_MAS, pixels_mas) / sigma_rad[:, None]
    # The two whitenings differ by a rotation, which leaves these products as they are.
    assert ours.T @ ours == pytest.approx(papers.T @ papers, rel=1e-8)
    assert white.values @ ours == pytest.approx(observed.phases_rad / sigma_rad @ papers, rel=1e-8)


@pytest.mark.parametrize("side", [12, 13])
@pytest.mark.parametrize("alpha", [None, 3000])
def test_the_gradient_of_the_cores_objective_vanishes_at_the_image(observed, side, alpha):
    image, pixels, problem = solve(observed, side, alpha)
    assert image.alpha_from == ("chi2" if alpha is None else "given")
    _, gradient = objective(pixels, *problem)
    # The gradient over α is the error in the log of each pixel.
    assert np.abs(gradient).max() < 1e-3 * image.alpha


@pytest.mark.parametrize("side", [12, 13])
def test_a_plain_minimiser_of_the_cores_objective_finds_the_same_image(observed, side):
    image, pixels, problem = solve(observed, side, 3000)
    prior = problem[3]

    def in_square_roots(root):  # which keeps the pixels positive
        value, gradient = objective(root**2, *problem)
        return value, 2 * root * gradient

    options = {"ftol": 1e-15, "gtol": 1e-10}
    best = minimize(in_square_roots, np.sqrt(prior), jac=True, method="L-BFGS-B", options=options)
    assert pixels == pytest.approx(best.x**2, rel=1e-3)
    assert image.chi2 - image.alpha * entropy(pixels, prior) == pytest.approx(best.fun, abs=1e-3)
