"""Other things than a companion that can lower χ² beside a resolved star."""

import numpy as np

from kpwidgets.fitting.scenes.model import SceneModel
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.fitting.stars.fitted import Fitted, residuals_of, settle
from kpwidgets.fitting.stars.single import DIAMETER, FIRST_NULL, RESOLVED, may_be_seeing
from kpwidgets.fitting.stars.symmetric import chi2_of_phases, disc_from_phases
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.scene_phases import scene_phases
from kpwidgets.phases.whitening import Whitened
from kpwidgets.scenes.extended import Gaussian, ResolvedFlux
from kpwidgets.scenes.scene import Scene

# These are all rules of thumb.
_SIGMA_BEYOND_NULL = 5
_DMAG_BEYOND_NULL = 6
_WIDE_DISC = 0.95  # in λ/B, which is the most that a fit allows
# A disc is tried in place of a pair this nearly equal. It may leave this share of the pair's gain.
_NEARLY_EQUAL_DMAG = 0.5
_NEARLY_AS_WELL = 0.1
# Extended light is tried as a rival if the star alone needs a diameter of
# this many λ/B, or this much resolved flux, and if the pair leaves this share of the star's χ².
_LARGE_DIAMETER = 0.3
_MUCH_RESOLVED_FLUX = 0.4
_UNEXPLAINED_SHARE = 0.003
# It wins if it fits better by this Λ, which pays for its three more parameters, without fitting
# the phases worse by this Λ. A real companion inside a disc has phases that the light cannot match.
_BETTER = 6
_NO_WORSE = 16
_LEAST_CORRELATION = 0.5  # between its V² and those measured
_ANGLES_DEG = (0, 60, 120)
_WIDTHS = (0.6, 1.5)  # in λ/B


def objection_by_symmetry(white: Whitened, scene: Scene) -> str:
    """Return an objection if one disc explains the phases about as well as a nearly equal pair."""
    if scene.companions[0].dmag > _NEARLY_EQUAL_DMAG:
        return ""
    disc = disc_from_phases(white)
    if disc is None:
        return ""
    chi2 = chi2_of_phases(white, scene_phases(white, scene))[0]
    if disc.chi2 - chi2 > _NEARLY_AS_WELL * (disc.chi2_of_point - chi2):
        return ""
    return (
        f"one resolved star, about {disc.diameter_mas:.2g} mas across, gives the same phases of 0° "
        "and 180°, and only good amplitudes can tell the two apart"
    )


def objection_by_surface(best: Fitted, sigma: float, field: SearchRange) -> str:
    """Return why the brightest companion of a fit may be no separate star, or ""."""
    values = best.scene.parameters
    if values["companion.sep_mas"] < values[DIAMETER] / 2:
        return "it lies on the star's own disc, as a spot would"
    if values["companion.diameter_mas"] > max(_WIDE_DISC * field.resolution_mas, values[DIAMETER]):
        return "it is as wide as λ/B and wider than the star, as extended light would be"
    is_slight = sigma < _SIGMA_BEYOND_NULL or values["companion.dmag"] > _DMAG_BEYOND_NULL
    if is_slight and values[DIAMETER] > FIRST_NULL * field.resolution_mas:
        return (
            "the star is resolved beyond its first null, where its own surface shows, and a claim "
            f"then needs {_SIGMA_BEYOND_NULL}σ and a Δmag under {_DMAG_BEYOND_NULL}"
        )
    return ""


def objection_by_extended_light(
    data: KernelPhases, alone: Fitted, best: Fitted, field: SearchRange
) -> str:
    """Return an objection if extended light fits better than the companions of `best`, or ""."""
    star = alone.scene.parameters
    is_large = star[DIAMETER] > _LARGE_DIAMETER * field.resolution_mas
    is_large = is_large and not may_be_seeing(data, star[DIAMETER])
    without = np.sum(residuals_of(best.white, alone.scene) ** 2)
    if not (is_large or star[RESOLVED] > _MUCH_RESOLVED_FLUX):
        return ""
    if best.chi2 < _UNEXPLAINED_SHARE * without:
        return ""

    extended = _fit_extended(best, field)
    light = extended.scene.parameters
    covers_star = light["extended.fwhm_mas"] > light["extended.sep_mas"]
    other = residuals_of(best.white, extended.scene)
    by_phases, by_amplitudes = best.white.components.preference(other, best.residuals.values)
    is_better = by_phases + by_amplitudes > _BETTER and by_phases > -_NO_WORSE
    if covers_star and is_better and _follows_amplitudes(extended):
        return (
            f"extended light, about {light['extended.fwhm_mas']:.3g} mas across, explains the data "
            "better; make an image with `kpwidgets image --amplitudes`, or use kp.fit_scene"
        )
    return ""


def _follows_amplitudes(fitted: Fitted) -> bool:
    """Return whether a model has anything of the amplitudes' pattern. Nothing has, of bad ones."""
    white = fitted.white
    model = 1 + scene_phases(white, fitted.scene)[white.n_phases :, 0]
    measured = white.squared_visibilities
    covariance = np.mean((model - model.mean()) * measured)
    return bool(covariance > _LEAST_CORRELATION * model.std() * measured.std())


def _fit_extended(best: Fitted, field: SearchRange) -> Fitted:
    """Fit the star with an elliptical Gaussian in place of its companions."""
    resolution_mas = field.resolution_mas
    bounds = {
        "extended.fwhm_mas": (0.05 * resolution_mas, 10 * resolution_mas),
        "extended.dmag": (-5, 8),
        "extended.axis_ratio": (0.05, 1),
        "extended.major_axis_deg": (0, 360),
        "extended.sep_mas": (0, 5 * resolution_mas),
        "extended.pa_deg": (0, 360),
        DIAMETER: best.model.bounds[DIAMETER],
        RESOLVED: best.model.bounds[RESOLVED],
    }
    model = SceneModel(Scene(extended=Gaussian(0, 0), resolved=ResolvedFlux()), bounds)
    starts = [
        [
            width * resolution_mas,
            0,
            0.6,
            angle_deg,
            0.1 * resolution_mas,
            angle_deg + side_deg,
            0,
            0,
        ]
        for width in _WIDTHS
        for angle_deg in _ANGLES_DEG
        for side_deg in (0, 180)
    ]
    return settle(model, best.white, model.within_bounds(np.array(starts)))
