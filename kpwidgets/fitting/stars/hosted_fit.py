"""Turn a search beside a resolved star, or beside any background, into a `CompanionFit`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.fitting.companion_fit import CompanionFit, Rival
from kpwidgets.fitting.detection_map import DetectionMap
from kpwidgets.fitting.errors.scaling import ScaledErrors
from kpwidgets.fitting.errors.verdict import is_detection, objection_to, objection_to_misfit
from kpwidgets.fitting.false_alarm import gaussian_sigma
from kpwidgets.fitting.joint_search import JointSearch, overall_log_false_alarm
from kpwidgets.fitting.point_fit import choose_minimum, evidence_of
from kpwidgets.fitting.scenes.model import SceneModel
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.fitting.stars import rivals
from kpwidgets.fitting.stars.fitted import Fitted, descended, residuals_of, settle, without_phases
from kpwidgets.fitting.stars.nulls import away_from_nulls
from kpwidgets.fitting.stars.pairs import (
    HostedStep,
    companion_names,
    companions_of,
    error_from_size,
    search_beside,
)
from kpwidgets.fitting.stars.single import (
    DIAMETER,
    RESOLVED,
    fit_single_star,
    may_be_seeing,
    with_nuisance_terms,
)
from kpwidgets.phases.binning import binned
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.point_sources import as_parameters
from kpwidgets.phases.whitening import Whitened
from kpwidgets.scenes.scene import STAR, ModelLike, Scene, as_scene
from kpwidgets.scenes.stars import Companion, Star

# A nuisance term keeps its fitted value if it lowers χ² by this much, which is 4σ. The usual 3σ is
# too little, since the amplitudes' errors are themselves estimated. Otherwise it is set to zero.
_NEEDED_DELTA_CHI2 = 16
CLEAR_PREFERENCE = 16  # a Λ of 4σ, by which amplitudes support a pair or contradict it
_LEAST_DELTA_CHI2 = 9  # what a companion must gain, with errors no smaller than the stated ones
# Other weights may move a source by this many λ/B, and it is still the same source.
_SAME_RESOLUTIONS = 1 / 8


class _Final(NamedTuple):
    """A model as it is reported, with its errors and the covariance of its free parameters."""

    model: SceneModel
    errors: ScaledErrors
    covariance: np.ndarray

    def error_of(self, name: str) -> float:
        """Return a parameter's error: 0 if it is fixed, and never more than its range."""
        return self.model.error_of(name, self.covariance)


def _background_model(background: ModelLike) -> SceneModel:
    """Return a user's background, with a fit's parameters free."""
    model = getattr(background, "_model", None) or SceneModel(as_scene(background), {})
    # The search gives these names to the companions that it adds.
    components = model.scene.components
    names = {name: f"known_{name}" if "companion" in name else name for name in components}
    scene = Scene(**{names[name]: component for name, component in components.items()})
    bounds = {}
    for full_name, limits in model.bounds.items():
        name, _, parameter = full_name.partition(".")
        bounds[f"{names[name]}.{parameter}"] = limits
    return SceneModel(scene, bounds)


def fit_host(data: KernelPhases, field: SearchRange, background: ModelLike) -> Fitted:
    """Return the best model with no further companion: the background, or else a single star.

    Its data is what a search of the field should use: binned, and with no weight near a null.
    """
    white = binned(check_data(data), field.max_sep_mas)
    if background is None:
        host = fit_single_star(white)
    else:
        model = _background_model(background)
        host = settle(with_nuisance_terms(model, white) if white.has_amplitudes else model, white)

    blocks = None if host.scene.companions else away_from_nulls(white.blocks, host)
    if blocks is None:
        return host
    loosened = Fitted.at(host.model, Whitened(blocks))
    return Fitted.at(host.model, loosened.residuals.best_weights())


class HostedSearch:
    """A blind search beside a host, on data with as few channels as its field needs.

    Parameters
    ----------
    data : KernelPhases
        The data. It must fit amplitudes if there is no background.
    field : SearchRange
        The separations to search.
    n : int
        The number of companions.
    start : sequence of Companion, optional
        Where the last step starts, if it is not to search.
    background : Scene, component or fit, optional
        The host. By default it is a star, whose size is fitted.

    Attributes
    ----------
    alone : Fitted
        The host with no companion.
    steps : list of HostedStep
        The outcome of adding each one.
    """

    def __init__(
        self,
        data: KernelPhases,
        field: SearchRange,
        n: int,
        start: Sequence[Companion] | None = None,
        background: ModelLike = None,
    ) -> None:
        self.data = data
        self.field = field
        self._is_star = background is None
        self.alone = fit_host(data, field, background)
        n_parameters = 3 * n + len(self.alone.model.names)
        if data.n_data < n_parameters:
            raise InputError(
                f"{data.label} has {data.n_data} independent data, too few to fix {n_parameters} "
                "parameters. Add more data or fit fewer companions."
            )
        self.steps: list[HostedStep] = search_beside(self.alone, field, n, start) if n else []

    @cached_property
    def log_false_alarm(self) -> float:
        """The natural log of the chance that the host alone does as well as all the steps."""
        return overall_log_false_alarm([step.log_false_alarm for step in self.steps])

    @cached_property
    def objection(self) -> str:
        """Why significant companions are not to be claimed, if so."""
        if not is_detection(np.exp(self.log_false_alarm)):
            return ""
        best = self.steps[-1].best
        sources = as_parameters(companions_of(best.scene, len(self.steps)))
        on_host = self.alone.model.as_host(self.alone.white.reweighted(None))
        return (
            objection_to(self.data, on_host, np.empty((0, 3)), sources)
            or objection_to_misfit(self.data, best.scene)
            or self._objection_to_gain()
            or self.other_explanation
        )

    def _objection_to_gain(self) -> str:
        """Object if only a part of the data that is far quieter than its errors gains anything."""
        best = self.steps[-1].best
        errors = best.residuals.errors_with_best_weights()
        without = self.steps[0].without.as_host(errors.white).values
        gain = without @ without - np.sum(residuals_of(errors.white, best.scene) ** 2)
        if gain < _LEAST_DELTA_CHI2 * errors.error_scale**2:
            return "its signal is within the stated errors"
        return ""

    @cached_property
    def other_explanation(self) -> str:
        """What else than a companion explains a significant fit beside a star, if anything."""
        if not self._is_star or not is_detection(np.exp(self.log_false_alarm)):
            return ""
        best = self.steps[-1].best
        sigma = gaussian_sigma(self.log_false_alarm)
        if self.support < CLEAR_PREFERENCE:
            white = check_data(self.data)
            if by_symmetry := rivals.objection_by_symmetry(white, best.scene):
                return by_symmetry
        by_surface = rivals.objection_by_surface(best, sigma, self.field)
        return by_surface or rivals.objection_by_extended_light(
            self.data, self.alone, best, self.field
        )

    @cached_property
    def support(self) -> float:
        """The Λ by which the amplitudes prefer the companions to the host alone."""
        best = self.steps[-1].best
        alone = residuals_of(best.white, self.alone.scene)
        return best.white.components.preference(best.residuals.values, alone)[1]

    @property
    def is_detected(self) -> bool:
        """Whether the companions are claimed."""
        return is_detection(np.exp(self.log_false_alarm)) and not self.objection

    def _chosen(self) -> tuple[Fitted, tuple[Rival, ...]]:
        """Return the minimum to report, and the others that fit about as well."""
        if not self.steps:
            return self.alone, ()
        last = self.steps[-1]
        best = last.best
        minima = last.minima
        n_free = best.white.n_data - len(best.model.names)
        sources, others = choose_minimum(last.on_host.white, self.field, minima, n_free)
        if not np.array_equal(sources, minima.models[0]):
            point = best.model.point
            point[: sources.size] = sources.ravel()
            best = Fitted.at(descended(best.model.at(point), best.white), best.white)
        return best, others

    def _final(self, found: Fitted, scale_errors: bool) -> _Final:
        """Fit a model to every channel, with the weights that it is reported with."""
        white = check_data(self.data)
        names = [] if found is self.alone else companion_names(len(self.steps))
        is_single_star = self._is_star and not names
        least_error_scale = 1.0
        if found.white.blocks is not white.blocks:
            if not white.has_amplitudes:  # whose own variance components would show it
                # An error that neighbouring channels share stands out once they are averaged.
                least_error_scale = found.residuals.errors_by_kind().error_scale
            weighted = Fitted.at(found.model, white).residuals.best_weights()
            found = settle(found.model, weighted, ignores_phases=is_single_star)

        errors = found.residuals.errors_by_kind()
        fitted_to = without_phases(errors.white) if is_single_star else errors.white
        free = Fitted.at(descended(found.model, fitted_to, is_rough=False), fitted_to)
        if self._has_moved(found.scene, free.scene):  # a shared error has pulled it away
            errors = found.residuals.errors_with_best_weights()
            free = Fitted.at(descended(found.model, errors.white, is_rough=False), errors.white)

        model = self._without_needless_terms(free, errors.error_scale)
        errors = ScaledErrors(errors.white, max(errors.error_scale, least_error_scale))
        if not scale_errors:
            errors = ScaledErrors(white, 1.0)
        # The errors are those with every term free, and reach the values that they had then.
        shift = model.point - free.model.point
        shift = np.where(model.wraps, (shift + 180) % 360 - 180, shift)
        covariance = Fitted.at(free.model, errors.white).covariance(errors)
        covariance += np.outer(shift, shift)
        for number, name in enumerate(names):
            covariance[3 * number + 2, 3 * number + 2] += error_from_size(free, name) ** 2
        return _Final(model, errors, covariance)

    def _has_moved(self, before: Scene, after: Scene) -> bool:
        pairs = zip(before.companions, after.companions, strict=True)
        moved_mas = [np.linalg.norm(one.offset_mas - other.offset_mas) for one, other in pairs]
        return bool(max(moved_mas, default=0) > _SAME_RESOLUTIONS * self.field.resolution_mas)

    def _without_needless_terms(self, fitted: Fitted, error_scale: float) -> SceneModel:
        """Set to zero the nuisance terms that the data does not need, and fit the rest again."""
        if not self._is_star:
            return fitted.model
        optional = [RESOLVED]
        if may_be_seeing(self.data, fitted.scene.parameters[DIAMETER]):
            optional = [DIAMETER, RESOLVED]
        all_bounds = fitted.model.bounds
        for name in optional:
            bounds = {key: limits for key, limits in fitted.model.bounds.items() if key != name}
            model = SceneModel(fitted.scene.with_parameters({name: 0}), bounds)
            simpler = Fitted.at(descended(model, fitted.white, is_rough=False), fitted.white)
            if simpler.chi2 - fitted.chi2 < _NEEDED_DELTA_CHI2 * error_scale**2:
                fitted = simpler
        return SceneModel(fitted.scene, all_bounds)

    def _map(self) -> DetectionMap:
        if self.steps:
            return self.steps[-1].on_host.search.scanned.map
        return JointSearch(self.alone.model.as_host(self.alone.white), self.field).scanned.map

    def fit(self, scale_errors: bool, detection_map: DetectionMap | None = None) -> CompanionFit:
        """Return the result, which has no notes yet. Giving it a map saves making one."""
        white = check_data(self.data)
        best, others = self._chosen()
        final = self._final(best, scale_errors)
        companions = _with_errors(final, len(self.steps))
        scenes = [*(step.without.scene for step in self.steps), final.model.scene]
        chi2 = [float(np.sum(residuals_of(white, scene) ** 2)) for scene in scenes]

        n_positions = 3 * len(companions)
        fit = CompanionFit(
            self.data,
            companions=companions,
            covariance=final.covariance[:n_positions, :n_positions],
            chi2=chi2[-1],
            chi2_reduced=chi2[-1] / max(white.n_data - len(final.model.names), 1),
            error_scale=final.errors.error_scale,
            false_alarm=float(np.exp(self.log_false_alarm)),
            sigma=gaussian_sigma(self.log_false_alarm),
            evidence=evidence_of(chi2, [step.log_false_alarm for step in self.steps]),
            rivals=others,
            detection_map=detection_map or self._map(),
            min_sep_mas=self.field.min_sep_mas,
            max_sep_mas=self.field.max_sep_mas,
            notes=(),
            _objection=self.objection,
            _model=final.model,
            _model_covariance=final.covariance,
            _variances=final.errors.white.variances,
        )
        if DIAMETER not in final.model.names:
            return fit
        if self.steps and not fit.detected:
            final = self._final(self.alone, scale_errors)
        diameter_mas = final.model.scene.parameters[DIAMETER]
        star = final.model.scene.components[STAR]
        if fit.detected and isinstance(star, Star):
            diameter_mas = star.uniform_diameter_mas
        error_mas = final.error_of(DIAMETER)
        return replace(fit, star_diameter_mas=diameter_mas, star_diameter_err_mas=error_mas)


def _with_errors(final: _Final, count: int) -> tuple[Companion, ...]:
    """Return the companions that the search added, with their errors."""
    found = zip(companion_names(count), companions_of(final.model.scene, count), strict=True)
    return tuple(
        replace(
            companion,
            sep_err_mas=final.error_of(f"{name}.sep_mas"),
            pa_err_deg=min(final.error_of(f"{name}.pa_deg"), 180),
            dmag_err=final.error_of(f"{name}.dmag"),
            diameter_err_mas=final.error_of(f"{name}.diameter_mas"),
        )
        for name, companion in found
    )


def fit_beside(
    data: KernelPhases,
    field: SearchRange,
    n: int,
    start: Sequence[Companion] | None,
    scale_errors: bool,
    background: ModelLike,
) -> CompanionFit:
    """Return the fit for arguments that have been checked. It has no notes yet."""
    return HostedSearch(data, field, n, start, background).fit(scale_errors)
