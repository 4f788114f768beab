"""Any scene as the simulator needs it: its visibility at every frequency that the pupil passes.

Point sources have a faster path in `fourier_optics.py`.
"""

import numpy as np

from kpwidgets.prediction.rendering.fourier_optics import Patches
from kpwidgets.scenes.component import Component, Values
from kpwidgets.scenes.custom import Varying
from kpwidgets.scenes.extended import ResolvedFlux
from kpwidgets.scenes.frequencies import Frequencies
from kpwidgets.scenes.scene import ModelLike, Scene

# A component's light ends at this many times its radius. For a Gaussian that is 3σ.
_EXTENT_IN_RADII = 2.5

_RESOLVED_FLUX_LEFT_OUT = (
    "The scene's resolved flux is left out of the frames. Only a positive one seen through a mask "
    "makes an image: give a wide Gaussian instead."
)


def as_argument(scene: Scene) -> ModelLike:
    """Return a scene as a recipe records it: None, point sources, or the scene itself."""
    return (scene.companions or None) if scene._is_points else scene


def widest_mas(
    scene: Scene, wavelengths_um: np.ndarray, mjd: np.ndarray, unknown_mas: float
) -> float:
    """Return how far from the star a scene reaches, at any of these wavelengths and dates.

    A user's own function does not tell its size, and counts as `unknown_mas` in radius.
    """
    at = _at_origin(wavelengths_um, mjd)
    widest = 0.0
    for component, values in _plain_components(scene, at):
        if isinstance(component, ResolvedFlux):
            continue
        try:
            radius_mas = _EXTENT_IN_RADII * component._radius_mas(values)
        except NotImplementedError:
            radius_mas = unknown_mas
        widest = max(widest, float(np.max(values.get("sep_mas", 0.0) + radius_mas)))
    return widest


def light_on_grid(
    scene: Scene,
    patches: Patches,
    to_uv_per_mas: np.ndarray,
    wavelength_um: float,
    mjd: float,
    is_mask: bool,
) -> np.ndarray:
    """Return a scene's correlated flux at every frequency of T, in units of the star's flux.

    Parameters
    ----------
    scene : Scene
        The model.
    patches : Patches
        The sampled pupil.
    to_uv_per_mas : ndarray, shape (2, 2)
        Takes a row (x, y) of the pupil, in metres, to its spatial frequency east and north.
    wavelength_um, mjd : float
        At which the scene is seen.
    is_mask : bool
        Whether each patch is a hole.

    Returns
    -------
    ndarray of complex, shape (n_baselines, n_lags, n_lags)
        As from `FringeRenderer.visibility`.
    """
    lags_m = np.stack(np.meshgrid(patches.lags_m, patches.lags_m), axis=-1).reshape(-1, 2)
    light = np.empty((len(patches.baselines_m), len(lags_m)), dtype=complex)
    bands = np.full(len(lags_m), wavelength_um), np.full(len(lags_m), mjd)
    for index, baseline_m in enumerate(patches.baselines_m):  # one at a time, to save memory
        at = Frequencies((baseline_m + lags_m) @ to_uv_per_mas, *bands)
        light[index] = scene._light(at)[:, 0]
    if is_mask:
        # Resolved flux gives each hole's own image, and no fringe between two holes.
        light[0] += max(_resolved_flux(scene, np.array([wavelength_um]), np.array([mjd]))[0], 0)
    return light.reshape(len(light), len(patches.lags_m), -1)


def scene_notes(
    scene: Scene, wavelengths_um: np.ndarray, mjd: np.ndarray, is_mask: bool
) -> list[str]:
    """Return a warning if the frames cannot show all of a scene."""
    resolved = _resolved_flux(scene, wavelengths_um, mjd)
    is_left_out = (resolved < 0).any() if is_mask else resolved.any()
    return [_RESOLVED_FLUX_LEFT_OUT] if is_left_out else []


def _at_origin(wavelengths_um: np.ndarray, mjd: np.ndarray) -> Frequencies:
    """Return the zero frequency at every pair of these wavelengths and dates."""
    all_um, all_mjd = (grid.ravel() for grid in np.meshgrid(wavelengths_um, mjd))
    return Frequencies(np.zeros((len(all_um), 2)), all_um, all_mjd)


def _plain_components(scene: Scene, at: Frequencies) -> list[tuple[Component, Values]]:
    """Return each component with its parameters, after any law has set them."""
    plain = []
    for component, values in scene._values(None):
        if isinstance(component, Varying):
            plain.append((component._component, component._by_law(at, values)))
        else:
            plain.append((component, values))
    return plain


def _resolved_flux(scene: Scene, wavelengths_um: np.ndarray, mjd: np.ndarray) -> np.ndarray:
    """Return the flux that gives no fringe, at every pair of these wavelengths and dates."""
    at = _at_origin(wavelengths_um, mjd)
    total = np.zeros(len(at.mjd))
    for component, values in _plain_components(scene, at):
        if isinstance(component, ResolvedFlux):
            total += np.ravel(values["flux_ratio"])
    return total
