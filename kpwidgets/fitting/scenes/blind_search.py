"""Find the least χ² of any scene within its bounds.

A random draw costs one model and a descent costs many, so only the best draws are descended from.
One draw will rarely put several components in place at once. So each component is then drawn anew
with the others held, until that no longer helps.
"""

import numpy as np

from kpwidgets.base.jobs import progress_bar
from kpwidgets.base.sky import dmag_of, flux_ratio_of
from kpwidgets.fitting.scenes.model import SceneModel
from kpwidgets.phases.scene_phases import scene_phases
from kpwidgets.phases.whitening import Whitened, column_dot
from kpwidgets.scenes.component import LARGEST_DMAG
from kpwidgets.scenes.extended import ResolvedFlux

# These are rules of thumb.
_DRAWS_PER_START = 24
# A component that can move gets this many draws in each (λ/B)² at its widest separation, unless
# draws times spatial frequencies would then exceed this work.
_DRAWS_PER_RESOLUTION_AREA = 9
_MOST_WORK = 5e7
_MOST_ROUNDS = 5
_LEAST_GAIN = 0.5  # a round must lower χ² by this many times the reduced χ² to earn another
_PROBE_DMAG = 15.0  # so faint that a component's signal is linear in its flux
_TINY = 1e-300  # keeps 0/0 away


def search(
    white: Whitened, model: SceneModel, n_starts: int, rng: np.random.Generator, progress: bool
) -> SceneModel:
    """Return the model at the lowest minimum found. With no starts that is the nearest one."""
    best, chi2 = descend(white, model, model.point[None])
    groups = _names_by_component(model)
    if not n_starts or not groups:
        return best

    # All the components are drawn together first, and then one at a time.
    everything = [name for group in groups for name in group]
    starts = _best_draws(white, model, everything, None, n_starts, rng)
    best, chi2 = descend(white, model, np.vstack([best.point, starts]))
    if len(groups) == 1 and _brightness_among(everything) is None:
        return best
    for _ in progress_bar(range(_MOST_ROUNDS), "Fitting", None, progress):
        chi2_before = chi2
        for group in groups:
            starts = _best_draws(white, best, group, _brightness_among(group), n_starts, rng)
            best, chi2 = descend(white, model, np.vstack([best.point, starts]))
        if len(groups) == 1 or chi2_before - chi2 < _LEAST_GAIN * max(chi2 / white.n_data, 1):
            break
    return descend(white, model, best.point[None])[0]


def descend(white: Whitened, model: SceneModel, starts: np.ndarray) -> tuple[SceneModel, float]:
    """Descend from each start. Return the model at the lowest minimum, and its χ²."""
    points, chi2 = model.descend(white, starts)
    return model.at(points[chi2.argmin()]), float(chi2.min())


def _names_by_component(model: SceneModel) -> list[list[str]]:
    """Return the free parameters of each component. Resolved flux needs no search."""
    groups: dict[str, list[str]] = {}
    for name in model.names:
        component = name.partition(".")[0]
        if not isinstance(model.scene.components[component], ResolvedFlux):
            groups.setdefault(component, []).append(name)
    return list(groups.values())


def _brightness_among(names: list[str]) -> str | None:
    """Return the name of a component's `dmag`, if that is among its free parameters."""
    for name in names:
        if name.endswith(".dmag") and name != "star.dmag":  # that one is a user's own parameter
            return name
    return None


def _best_draws(
    white: Whitened,
    model: SceneModel,
    names: list[str],
    brightness: str | None,
    n_starts: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw many values of some parameters, and return the `n_starts` whole points of least χ².

    The other parameters keep their values, but may absorb what they can to first order. If
    `brightness` names a `dmag`, that is solved for at each draw.
    """
    drawn = model.with_free(names)
    n_draws = _DRAWS_PER_START * n_starts
    if brightness is not None:
        n_draws = max(n_draws, _draws_to_cover(white, drawn))
    draws = rng.uniform(drawn.low, drawn.high, (n_draws, len(names)))

    scene = model.scene
    if brightness is not None:
        scene = scene.with_parameters({brightness: LARGEST_DMAG})
    others = {name: model.bounds[name] for name in model.names if name not in names}
    less_scene = SceneModel(scene, others).as_host(white)
    scene_rad = scene_phases(white, scene)

    chi2 = np.empty(n_draws)
    for chunk in white.chunks(n_draws):
        if brightness is not None:
            probes = dict(zip(names, draws[chunk].T, strict=True))
            probes[brightness] = np.full(len(draws[chunk]), _PROBE_DMAG)
            signals = less_scene.project(scene_phases(white, scene, probes) - scene_rad)
            draws[chunk, names.index(brightness)] = _best_dmag(signals, less_scene.values)
        residuals = less_scene.residuals(drawn.phases(white, draws[chunk]) - scene_rad)
        chi2[chunk] = column_dot(residuals, residuals)

    starts = np.tile(model.point, (n_starts, 1))
    starts[:, [model.names.index(name) for name in names]] = draws[np.argsort(chi2)[:n_starts]]
    return model.within_bounds(starts)


def _best_dmag(signals: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the brightness at which each probe's whitened signal best fits the whitened data."""
    multiples = values @ signals / (column_dot(signals, signals) + _TINY)
    return dmag_of(np.maximum(multiples * flux_ratio_of(_PROBE_DMAG), _TINY))


def _draws_to_cover(white: Whitened, model: SceneModel) -> int:
    """Return how many draws of one component leave no gap in the annulus where it may lie."""
    resolution_mas = white.resolution_mas
    for name, (inner_mas, outer_mas) in model.bounds.items():
        if name.endswith(".sep_mas"):
            area = 2 * np.pi * outer_mas * (outer_mas - inner_mas) / resolution_mas**2
            return int(min(_DRAWS_PER_RESOLUTION_AREA * area, _MOST_WORK / white.n_uv))
    return 0
