"""Maximum-entropy imaging (Ireland 2013, section 4.4).

Around a bright star, the kernel phases are linear in the faint pixels p: θ ≈ A·p. This A is not
that of section 1.1. There are more pixels than phases, so the image is the one that minimises

    χ² − α·S,   χ² = Σ_i (θ_i − (A·p)_i)² / σ_i²,   S = −Σ_j p_j·ln(p_j/q_j),

for a prior image q. The weight α is usually chosen for a reduced χ² of 1.
"""

import numpy as np

from kpwidgets.core.contrast import companion_phase


def image_matrix(kernel: np.ndarray, uv_per_mas: np.ndarray, pixels_mas: np.ndarray) -> np.ndarray:
    """Return A = K·M, which takes an image to its kernel phases.

    Each column of M holds the Fourier phases of a faint source in one pixel. They are odd in the
    position, so flux that is symmetric through the star gives no phase.

    Parameters
    ----------
    kernel : ndarray, shape (n_kernel, n_baselines)
        K.
    uv_per_mas : ndarray, shape (n_baselines, 2)
        Each baseline over the wavelength, in cycles per milliarcsecond.
    pixels_mas : ndarray, shape (n_pixels, 2)
        Each pixel's position, east and north of the star.

    Returns
    -------
    ndarray, shape (n_kernel, n_pixels)
        A, in radians for a pixel as bright as the star.

    Examples
    --------
    >>> image_matrix(np.eye(1), np.array([[0.01, 0.0]]), np.array([[25.0, 0], [-25, 0]]))
    array([[-1.,  1.]])
    """
    return kernel @ companion_phase(uv_per_mas, pixels_mas).T


def entropy(image: np.ndarray, prior: np.ndarray) -> float:
    """Return S = −Σ_j p_j·ln(p_j/q_j).

    It is largest at p = q/e, and not at q. So with no data the image holds 37% of the prior's flux.

    Parameters
    ----------
    image, prior : ndarray, shape (n_pixels,)
        p and q, above 0, in units of the star's flux.

    Returns
    -------
    float
        S.

    Examples
    --------
    >>> prior = np.array([0.01, 0.01])
    >>> entropy(prior / np.e, prior) > entropy(prior, prior)
    True
    """
    return float(-np.sum(image * np.log(image / prior)))


def objective(
    image: np.ndarray,
    response_rad: np.ndarray,
    phases_rad: np.ndarray,
    variance_rad2: np.ndarray,
    prior: np.ndarray,
    alpha: float,
) -> tuple[float, np.ndarray]:
    """Return χ² − α·S, which the image minimises, and its gradient.

        ∂/∂p_j = −2·Σ_i A_ij·(θ_i − (A·p)_i) / σ_i² + α·(ln(p_j/q_j) + 1).

    Parameters
    ----------
    image : ndarray, shape (n_pixels,)
        p.
    response_rad : ndarray, shape (n_kernel, n_pixels)
        A, from `image_matrix`.
    phases_rad, variance_rad2 : ndarray, shape (n_kernel,)
        θ and σ², of statistically independent kernel phases.
    prior : ndarray, shape (n_pixels,)
        q.
    alpha : float
        α, the weight of the entropy.

    Returns
    -------
    value : float
        χ² − α·S.
    gradient : ndarray, shape (n_pixels,)
        Its derivative by each pixel.

    Examples
    --------
    Descend the gradient, as the paper does. One phase of 0.05 rad puts flux in the second pixel.

    >>> from scipy.optimize import minimize
    >>> prior = np.array([0.01, 0.01])
    >>> problem = np.array([[-1.0, 1.0]]), np.array([0.05]), np.array([1e-6]), prior, 100.0
    >>> minimize(objective, prior, problem, jac=True, bounds=[(1e-9, 1)] * 2).x.round(3)
    array([0.  , 0.05])
    """
    residuals_rad = phases_rad - response_rad @ image
    chi2 = np.sum(residuals_rad**2 / variance_rad2)
    chi2_gradient = -2 * (residuals_rad / variance_rad2) @ response_rad
    entropy_gradient = -(np.log(image / prior) + 1)
    return float(chi2 - alpha * entropy(image, prior)), chi2_gradient - alpha * entropy_gradient
