"""What any scene gives at the spatial frequencies of some data.

Each function's `white` is the data, as `Whitened`. `whitening.py` says what its "phases" are where
it holds amplitudes. A scene here is the whole sky, so `white` must have no host.
"""

import numpy as np

from kpwidgets.phases.point_sources import as_parameters, model_phases
from kpwidgets.phases.whitening import Host, Whitened
from kpwidgets.scenes.component import Values
from kpwidgets.scenes.scene import ModelLike, Scene, as_scene


def scene_phases(white: Whitened, scene: Scene, changes: Values | None = None) -> np.ndarray:
    """Return the Fourier phases of a scene, or of many versions of it at once.

    Parameters
    ----------
    white : Whitened
        The data.
    scene : Scene
        The model.
    changes : dict of str to ndarray, optional
        For some of the scene's parameters, a value in each of n_models versions.

    Returns
    -------
    ndarray, shape (n_uv, n_models)
        The phases in radians.
    """
    light = scene._light(white, changes)
    flux = scene._flux(white, changes) if white.has_amplitudes else np.ones((white.n_uv, 1))
    n_models = max(map(np.size, (changes or {}).values()), default=1)
    return phases_of_light(white, np.broadcast_to(light, (white.n_uv, n_models)), flux)


def phases_of_light(white: Whitened, light: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """Return the Fourier phases of correlated fluxes (n_uv, n), with these total fluxes."""
    first = white.n_phases
    phases_rad = np.empty(light.shape)
    phases_rad[:first] = np.arctan2(light[:first].imag, light[:first].real)
    phases_rad[first:] = (light[first:].real ** 2 + light[first:].imag ** 2) / flux[first:] ** 2 - 1
    return phases_rad


def phases_of(white: Whitened, model: ModelLike) -> np.ndarray:
    """Return the Fourier phases (n_uv, 1) of whatever a user may give as a model."""
    scene = as_scene(model)
    if scene._is_points:
        return model_phases(white, as_parameters(scene)[None])
    return scene_phases(white, scene)


def hosted(white: Whitened, scene: Scene, slopes: np.ndarray | None = None) -> Whitened:
    """Return the data with a scene as its host, so that point sources are added to that scene.

    Parameters
    ----------
    white : Whitened
        The data.
    scene : Scene
        The star, and whatever surrounds it.
    slopes : ndarray, shape (n_uv, n_free), optional
        The derivatives of the Fourier phases by the parameters that are to stay free.

    Returns
    -------
    Whitened
        The data less the scene.
    """
    if slopes is None:
        slopes = np.empty((white.n_uv, 0))
    if scene == Scene() and not slopes.size:
        return white
    flux = scene._flux(white) if white.has_amplitudes else np.ones((white.n_uv, 1))
    return white.with_host(Host(scene._light(white), flux, scene_phases(white, scene), slopes))
