"""Fit one star to squared visibilities: its diameter, its limb darkening and any resolved flux."""

import numpy as np

from kpwidgets.fitting.scenes.model import SceneModel
from kpwidgets.fitting.stars.fitted import Fitted, prefers, settle, without_phases
from kpwidgets.fitting.stars.symmetric import disc_from_phases
from kpwidgets.phases.blocks import is_single_telescope
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.whitening import Whitened, column_dot
from kpwidgets.scenes.extended import LEAST_RESOLVED_FLUX_RATIO, ResolvedFlux
from kpwidgets.scenes.scene import STAR, Scene
from kpwidgets.scenes.stars import Star, disc_visibility

DIAMETER = "star.diameter_mas"
DARKENING = "star.limb_darkening"
RESOLVED = "resolved.flux_ratio"

# Sizes here are in λ/B. A diameter of 0 has no derivative, so a fit keeps to this one or more. It
# lowers V² by 2 parts in 100,000.
SMALLEST_DIAMETER = 0.003
# A darkened disc looks like a smaller uniform one, until the baselines come near its first null.
_DARKENING_SHOWS_FROM = 1.0
_TYPICAL_DARKENING = 0.3
_MOST_RESOLVED_FLUX_RATIO = 100.0
MOST_FALL_BY_SEEING = 0.5  # of V² on the longest baseline of a mask; a rule of thumb

# The diameters that are tried go up in these steps, to this many times the largest that the
# amplitudes allow, and to the last size at most. The best few minima are then refined.
_STEP = 0.05
_MARGIN = 1.5
_LARGEST_DIAMETER = 15.0
_N_STARTS = 3
# Beyond its first null, at 1.22 cycles across it, a disc's V² stays far under this.
FIRST_NULL = 1.22
_MAIN_LOBE_V2 = 0.1
# The phases point to a diameter if it leaves under this share of their χ². The amplitudes' diameter
# agrees with it if it is within this share.
_UNEXPLAINED_SHARE = 0.1
_SAME_DIAMETER = 0.1


def fit_single_star(white: Whitened) -> Fitted:
    """Return the star that fits the amplitudes best, with no companion.

    Its phases are 0° or 180° and give no gradient, so they take no part in the fit. But if they
    point to quite another diameter, and that suits all the data better, it is taken instead.
    """
    star = _fit_to_amplitudes(white)
    by_phases = disc_from_phases(white)
    if by_phases is None or by_phases.chi2 > _UNEXPLAINED_SHARE * by_phases.chi2_of_point:
        return star
    uniform_mas = star.scene.components[STAR].uniform_diameter_mas  # type: ignore[attr-defined]
    if abs(uniform_mas / by_phases.diameter_mas - 1) < _SAME_DIAMETER:
        return star
    limits_mas = (
        by_phases.diameter_mas * (1 - _SAME_DIAMETER),
        by_phases.diameter_mas * (1 + _SAME_DIAMETER),
    )
    scene = Scene(Star(by_phases.diameter_mas), resolved=ResolvedFlux())
    bounds = {DIAMETER: limits_mas, RESOLVED: star.model.bounds[RESOLVED]}
    other = settle(SceneModel(scene, {RESOLVED: bounds[RESOLVED]}), star.white, ignores_phases=True)
    other = Fitted.at(SceneModel(other.scene, bounds), other.white)
    return other if prefers(other, star.scene) > 0 else star


def _fit_to_amplitudes(white: Whitened) -> Fitted:
    """Return the uniform or darkened disc that fits the amplitudes best."""
    resolution_mas = white.resolution_mas
    largest_mas = min(_MARGIN * _largest_diameter_mas(white), _LARGEST_DIAMETER * resolution_mas)
    bounds = {
        DIAMETER: (SMALLEST_DIAMETER * resolution_mas, largest_mas),
        RESOLVED: (LEAST_RESOLVED_FLUX_RATIO, _MOST_RESOLVED_FLUX_RATIO),
    }
    model = SceneModel(Scene(Star(), resolved=ResolvedFlux()), bounds)
    diameters_mas = np.arange(_STEP * resolution_mas, largest_mas, _STEP * resolution_mas)
    starts = _best_of_grid(model, without_phases(white), diameters_mas)
    uniform = settle(model, white, starts, ignores_phases=True)

    if uniform.scene.parameters[DIAMETER] < _DARKENING_SHOWS_FROM * resolution_mas:
        return uniform
    darkened = Star(1, _TYPICAL_DARKENING)
    start = {
        DIAMETER: uniform.scene.parameters[DIAMETER] / darkened.uniform_diameter_mas,
        DARKENING: _TYPICAL_DARKENING,
    }
    model = SceneModel(uniform.scene.with_parameters(start), {**bounds, DARKENING: (0, 1)})
    return settle(model, uniform.white, ignores_phases=True)


def _largest_diameter_mas(white: Whitened) -> float:
    """Return the diameter whose first null lies just beyond the baselines with a high V²."""
    frequency_per_mas = np.hypot(*white.uv_per_mas[white.n_phases :].T)
    is_high = white.squared_visibilities > _MAIN_LOBE_V2
    if not is_high.any():
        return np.inf
    # A bright companion or noise can lift a few of the others, so we take the median.
    return float(FIRST_NULL / np.median(frequency_per_mas[is_high]))


def _best_of_grid(model: SceneModel, white: Whitened, diameters_mas: np.ndarray) -> np.ndarray:
    """Return the best local minima among some diameters, each with its best resolved flux."""
    # Resolved flux scales V², so the best scale follows by linear least squares.
    no_fringes = np.zeros((white.n_uv, 1))
    no_fringes[white.n_phases :] = -1
    data = white.residuals(no_fringes)[:, 0]
    points = np.column_stack([diameters_mas, np.zeros(len(diameters_mas))])
    chi2 = np.empty(len(points))
    for chunk in white.chunks(len(points)):
        phases_rad = model.phases(white, points[chunk]) - no_fringes
        phases_rad[: white.n_phases] = 0
        discs = white.project(phases_rad)
        power = column_dot(discs, discs)
        scale = np.clip(data @ discs / power, *(1 + np.array([model.high[1], model.low[1]])) ** -2)
        chi2[chunk] = scale * (scale * power - 2 * data @ discs)
        points[chunk, 1] = scale**-0.5 - 1

    padded = np.pad(chi2, 1, constant_values=np.inf)
    minima = np.flatnonzero((chi2 <= padded[:-2]) & (chi2 <= padded[2:]))
    return points[minima[np.argsort(chi2[minima])[:_N_STARTS]]]


def may_be_seeing(data: KernelPhases, diameter_mas: float) -> bool:
    """Return whether a change of seeing, behind one telescope, could pass for a star this large."""
    on_longest = disc_visibility(1 / data.resolution_mas, diameter_mas)
    return bool(1 - on_longest**2 < MOST_FALL_BY_SEEING) and is_single_telescope(data.snapshots)


def with_nuisance_terms(model: SceneModel, white: Whitened) -> SceneModel:
    """Free a point star's diameter, and add resolved flux if there is none, for amplitudes."""
    scene = model.scene
    bounds = dict(model.bounds)
    if scene.components[STAR] == Star() and DIAMETER not in bounds:
        alone = fit_single_star(white)
        bounds[DIAMETER] = alone.model.bounds[DIAMETER]
        if scene._is_points:  # or else the star alone would have swallowed the extended light
            scene = scene.with_parameters({DIAMETER: alone.scene.parameters[DIAMETER]})
    has_resolved = any(isinstance(each, ResolvedFlux) for each in scene.components.values())
    if not has_resolved and "resolved" not in scene.components:
        scene = Scene(**scene.components, resolved=ResolvedFlux())
        bounds[RESOLVED] = (LEAST_RESOLVED_FLUX_RATIO, _MOST_RESOLVED_FLUX_RATIO)
    return SceneModel(scene, bounds)
