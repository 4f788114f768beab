"""The blind search for companions beside a host, which is a resolved star or any other scene.

The search of `joint_search.py` runs on the data less the host, whose free parameters absorb what
they can to first order. Its best minima are then fitted exactly, together with the host.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kpwidgets.fitting.errors.map_scatter import ring_noise
from kpwidgets.fitting.errors.spectra import cautious_preference
from kpwidgets.fitting.false_alarm import FalseAlarm
from kpwidgets.fitting.joint_search import NO_SOURCES, JointSearch, SearchStep, add_sources
from kpwidgets.fitting.scenes.model import SceneModel
from kpwidgets.fitting.search import Minima, distinct, promising
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.fitting.stars.fitted import (
    Fitted,
    descended,
    only_phases,
    prefers,
    residuals_of,
    settle,
)
from kpwidgets.fitting.stars.nulls import may_have_nulls
from kpwidgets.fitting.stars.single import DIAMETER, RESOLVED, SMALLEST_DIAMETER
from kpwidgets.phases.point_sources import FAINTEST_DMAG, PARAMETERS, Background, as_parameters
from kpwidgets.phases.whitening import Whitened
from kpwidgets.scenes.scene import Scene
from kpwidgets.scenes.stars import Companion

# These are rules of thumb.
# A companion brighter than this distorts a fit of the host alone, so the search is run again.
_DISTORTING_DMAG = 3.0
# One brighter than this may be the primary, so the opposite position is tried too.
_NEARLY_EQUAL_DMAG = 1.0
# A fit with this reduced χ², that leaves this share of the host's, also starts from so many of the
# minima of the phases alone.
_POOR_CHI2_REDUCED = 5
_UNEXPLAINED_SHARE = 0.02
_FROM_PHASES = 8
_FIRST_STAR_DIAMETERS = (0.2, 0.8, 1.4)  # in λ/B
# A companion brighter than this is tried as a disc, from this many λ/B across. It stays one if that
# lowers χ² by this many times the reduced χ², which is 3σ.
_DISC_DMAG = 4.0
_FIRST_DIAMETER = 0.2
_DISC_DELTA_CHI2 = 9
_TYPICAL_SIZE_RATIO = 0.7  # of a companion to its star; an error in Δmag goes as its square
# The fainter star is seldom the larger, and an error of calibration can make it seem so. It then
# needs this Λ, which is 4σ, even if the channels share their errors.
_LARGER_THAN_STAR = 16


def companion_names(count: int) -> list[str]:
    """Return the names, in a scene, of the companions that a search adds."""
    return ["companion", *(f"companion_{number}" for number in range(2, count + 1))][:count]


def position_names(count: int) -> list[str]:
    """Return the names of their separations, position angles and Δmag, source by source."""
    return [f"{name}.{parameter}" for name in companion_names(count) for parameter in PARAMETERS]


def with_companions(
    host: SceneModel, companions: Sequence[Companion], field: SearchRange
) -> SceneModel:
    """Return a host with companions added. Their positions and fluxes are its first parameters."""
    added = dict(zip(companion_names(len(companions)), companions, strict=True))
    ranges = [(field.min_sep_mas, field.max_sep_mas), (0, 360), (0, FAINTEST_DMAG)] * len(added)
    bounds = dict(zip(position_names(len(added)), ranges, strict=True))
    return SceneModel(Scene(**host.scene.components, **added), bounds | host.bounds)


def companions_of(scene: Scene, count: int) -> list[Companion]:
    """Return the companions that a search added to a scene."""
    return [scene.components[name] for name in companion_names(count)]  # type: ignore[misc]


@dataclass(frozen=True, eq=False)
class HostedStep:
    """The outcome of adding one companion to a host.

    Attributes
    ----------
    best : Fitted
        The best model with it.
    minima : Minima
        The companions of that and of other local minima, with χ² for the weights of the best.
    without : SceneModel
        The best model without it.
    on_host : SearchStep
        The step of the search that led to it.
    """

    best: Fitted
    minima: Minima
    without: SceneModel
    on_host: SearchStep

    @cached_property
    def log_false_alarm(self) -> float:
        """The natural log of the probability that noise alone does as well."""
        white = self.best.white
        without = Background(self.without.as_host(white))
        sources = self.minima.models[0]
        ring = ring_noise(self.on_host.white, self.on_host.minima.models[0], sources[-1, 0])
        false_alarms = FalseAlarm(without, self.on_host.search.field)
        both = (without.residuals[:, None], self.best.residuals.values[:, None])
        log_probability = false_alarms.log_probability(*both, ring)
        if may_have_nulls(self.without, white):
            # Phases that were given no weight look noiseless, so their scatter is no guide.
            log_probability = np.maximum(log_probability, false_alarms.against_stated_errors(*both))
        return min(float(log_probability[0]) + self.on_host.log_penalty, 0)


def search_beside(
    host: Fitted, field: SearchRange, n_sources: int, start: Sequence[Companion] | None = None
) -> list[HostedStep]:
    """Return the outcome for one companion, for two, and so on.

    Parameters
    ----------
    host : Fitted
        The best model with no companion.
    field : SearchRange
        The separations to search.
    n_sources : int
        The number of companions, at least 1.
    start : sequence of Companion, optional
        The last step descends from these, and does not search. They keep their diameters, unless
        there are amplitudes to fit those to.

    Returns
    -------
    list of HostedStep
        One for each source added.
    """
    if start is not None:
        beside_start, white = _host_beside(start, host, field)
        return _search_once(host.model, beside_start, white, field, n_sources, start)
    steps = _search_once(host.model, host.model, host.white, field, n_sources, start)
    best = steps[-1].best
    if host.model.names and steps[-1].minima.models[0, 0, 2] < _DISTORTING_DMAG:
        beside_pair = _host_in(best, host.model)
        again = _search_once(host.model, beside_pair, best.white, field, n_sources, start)
        if prefers(best, again[-1].best.scene) < 1:
            steps = again
    return steps


def _host_beside(
    companions: Sequence[Companion], host: Fitted, field: SearchRange
) -> tuple[SceneModel, Whitened]:
    """Fit the host again beside companions that are held, and return it with the best weights."""
    if not host.model.names:
        return host.model, host.white
    held = SceneModel(with_companions(host.model, companions, field).scene, host.model.bounds)
    starts = np.array([model.point for model in (held, *_with_other_stars(held, field))])
    fitted = settle(held, host.white, starts)
    return _host_in(fitted, host.model), fitted.white


def _with_other_stars(model: SceneModel, field: SearchRange) -> list[SceneModel]:
    """Return models with stars of several sizes and no resolved flux, where those are free."""
    models = []
    for diameter in _FIRST_STAR_DIAMETERS:
        first_values = {DIAMETER: diameter * field.resolution_mas, RESOLVED: 0}
        free_values = {name: first_values[name] for name in model.names if name in first_values}
        models.append(SceneModel(model.scene.with_parameters(free_values), model.bounds))
    return models


def _search_once(
    alone: SceneModel,
    host: SceneModel,
    white: Whitened,
    field: SearchRange,
    n_sources: int,
    start: Sequence[Companion] | None,
) -> list[HostedStep]:
    """Search beside `host`. The significance is measured from the host as it is fitted `alone`."""
    start_model = None if start is None else as_parameters(start)
    steps: list[HostedStep] = []
    for on_host in add_sources(host.as_host(white), field, n_sources, start_model):
        count = len(steps) + 1
        weighted = white.reweighted(on_host.white.variances)
        sources = promising(on_host.minima, white.n_data)
        companions = [Companion(*row) for row in sources[0].tolist()]
        if start is not None and count == n_sources and not white.has_amplitudes:
            by_brightness = sorted(start, key=lambda each: each.dmag)
            sizes = zip(companions, by_brightness, strict=True)
            companions = [replace(each, diameter_mas=given.diameter_mas) for each, given in sizes]

        model = with_companions(host, companions, field)
        is_first_and_blind = count == 1 and (start is None or n_sources > 1)
        if is_first_and_blind:
            sources = _with_mirrors(sources)
        best, minima = _fit_exactly(model, weighted, sources, field)
        has_both_kinds = 0 < white.n_phases < white.n_uv
        if is_first_and_blind and has_both_kinds and _is_poor(best, alone):
            # A bright pair may have given the host a size that misleads the search.
            best, minima = _better(_from_phases(model, best.white, field), (best, minima))
        if count == 1 and alone.names:
            alone = _best_without(alone, best)
        steps.append(HostedStep(best, minima, steps[-1].best.model if steps else alone, on_host))
    return steps


def _from_phases(model: SceneModel, white: Whitened, field: SearchRange) -> tuple[Fitted, Minima]:
    """Fit one companion from the minima of the phases alone, with stars of several sizes."""
    by_phases = JointSearch(only_phases(white), field).one_more(NO_SOURCES)
    sources = _with_mirrors(by_phases.models[:_FROM_PHASES])
    return _better(
        *(_fit_exactly(each, white, sources, field) for each in _with_other_stars(model, field))
    )


def _better(*results: tuple[Fitted, Minima]) -> tuple[Fitted, Minima]:
    """Return the result that the data prefers."""
    best = results[0]
    for other in results[1:]:
        if prefers(best[0], other[0].scene) < 0:
            best = other
    return best


def _best_without(alone: SceneModel, best: Fitted) -> SceneModel:
    """Return the host with no companion: as it was fitted alone, or as it is beside the best one.

    The phases of a resolved star jump with its diameter. A fit with a companion may find a better
    diameter, and what that gains is not the companion's doing.
    """
    beside = _host_in(best, alone)
    return beside if prefers(Fitted.at(beside, best.white), alone.scene) > 0 else alone


def _host_in(best: Fitted, host: SceneModel) -> SceneModel:
    """Return the host, with the values that it has in a fit with companions."""
    values = best.scene.parameters
    return host.at(np.array([values[name] for name in host.names]))


def _with_mirrors(sources: np.ndarray) -> np.ndarray:
    """Add to single companions, (n, 1, 3), the opposite positions of the nearly equal ones."""
    mirrored = sources[sources[:, 0, 2] < _NEARLY_EQUAL_DMAG] + [0, 180, 0]
    return np.vstack([sources, mirrored])


def _is_poor(best: Fitted, alone: SceneModel) -> bool:
    """Return whether a fit is poor, and leaves much of the χ² that the host alone does."""
    chi2_reduced = best.residuals.chi2_reduced
    if chi2_reduced <= _POOR_CHI2_REDUCED:
        return False
    return chi2_reduced > _UNEXPLAINED_SHARE * alone.residuals(best.white).chi2_reduced


def _fit_exactly(
    model: SceneModel, white: Whitened, sources: np.ndarray, field: SearchRange
) -> tuple[Fitted, Minima]:
    """Fit the host and its companions from each start. Return the best, and the distinct minima."""
    count = sources.shape[1]
    starts = np.tile(model.point, (len(sources), 1))
    starts[:, : 3 * count] = sources.reshape(len(sources), -1)
    points, chi2 = model.descend(white, starts, is_rough=True)
    first = model.at(points[chi2.argmin()])
    best = settle(first, white)
    if best.white is not white:  # other weights may favour another minimum
        points, chi2 = model.descend(
            best.white, np.vstack([best.model.point, points]), is_rough=True
        )
        best = Fitted.at(model.at(points[chi2.argmin()]), best.white)

    order = np.argsort(chi2, kind="stable")
    sources = model.within_bounds(points[order])[:, : 3 * count].reshape(len(points), count, 3)
    minima = distinct(sources, chi2[order], field)
    if white.has_amplitudes:
        best = _with_discs(best, field, count)
    return best, minima


def error_from_size(best: Fitted, name: str) -> float:
    """Return the error of a companion's Δmag from its diameter, if it was taken as a point.

    That is how far Δmag moves if it has a typical size beside the star, as far as the data allow.
    """
    values = best.scene.parameters
    diameter = f"{name}.diameter_mas"
    is_point = DIAMETER in best.model.names and not values[diameter]
    if not is_point or values[f"{name}.dmag"] > _DISC_DMAG:
        return 0.0
    scene = best.scene.with_parameters({diameter: _TYPICAL_SIZE_RATIO * values[DIAMETER]})
    disc = descended(SceneModel(scene, best.model.bounds), best.white)
    rise = np.sum(residuals_of(best.white, disc.scene) ** 2) - best.chi2
    n_sigma = np.sqrt(max(rise * best.white.n_data / (best.chi2 + 1e-300), 1))
    return abs(disc.scene.parameters[f"{name}.dmag"] - values[f"{name}.dmag"]) / float(n_sigma)


def _with_discs(best: Fitted, field: SearchRange, count: int) -> Fitted:
    """Fit a diameter to each companion that is bright enough to show one."""
    for name in companion_names(count):
        values = best.scene.parameters
        diameter = f"{name}.diameter_mas"
        if values[f"{name}.dmag"] > _DISC_DMAG or diameter in best.model.names:
            continue
        largest_mas = max(field.resolution_mas, values.get(DIAMETER, 0))
        bounds = best.model.bounds | {
            diameter: (SMALLEST_DIAMETER * field.resolution_mas, largest_mas)
        }
        scene = best.scene.with_parameters({diameter: _FIRST_DIAMETER * field.resolution_mas})
        disc = Fitted.at(descended(SceneModel(scene, bounds), best.white), best.white)
        is_needed = best.chi2 - disc.chi2 > _DISC_DELTA_CHI2 * disc.chi2 / best.white.n_data
        if is_needed and disc.scene.parameters[diameter] > disc.scene.parameters.get(DIAMETER, 0):
            both = (disc.residuals.values, best.residuals.values)
            is_needed = cautious_preference(best.white, *both) > _LARGER_THAN_STAR
        if is_needed:
            best = settle(disc.model, disc.white)
    return best
