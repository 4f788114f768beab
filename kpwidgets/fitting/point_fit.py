"""Fit point sources beside a point star, to phases alone. This is the paper's fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kpwidgets.fitting.companion_fit import CompanionFit, Evidence, Rival
from kpwidgets.fitting.errors.final_weights import final_model_and_errors
from kpwidgets.fitting.errors.scaling import Residuals, ScaledErrors
from kpwidgets.fitting.errors.verdict import is_detection, objection_to, objection_to_misfit
from kpwidgets.fitting.false_alarm import gaussian_sigma
from kpwidgets.fitting.joint_search import (
    JointSearch,
    SearchStep,
    add_sources,
    overall_log_false_alarm,
)
from kpwidgets.fitting.least_squares import covariance_and_errors
from kpwidgets.fitting.search import COMPARABLE_DELTA_CHI2, Minima, innermost_alias, promising
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.phases.binning import binned
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.point_sources import Background, Companion, as_parameters
from kpwidgets.phases.whitening import Whitened

_MOST_MINIMA_LISTED = 12  # besides the one reported
# Minima are told apart by the data's own scatter, even if that is less than the stated errors. This
# floor on its variance keeps the exact aliases of data with no noise together.
_LEAST_VARIANCE_SCALE = 1e-3


def fit_points(
    data: KernelPhases,
    field: SearchRange,
    n: int,
    start: Sequence[Companion] | None,
    scale_errors: bool,
) -> CompanionFit:
    """Return the fit for arguments that have been checked. It has no notes yet."""
    white = check_data(data)
    coarse = binned(white, field.max_sep_mas)
    steps = list(add_sources(coarse, field, n, None if start is None else as_parameters(start)))
    if steps:
        last = steps[-1]
    else:
        alone = Minima(np.empty((1, 0, 3)), np.array([Background(white).chi2]))
        last = SearchStep(white, JointSearch(coarse, field), alone, known=alone.models[0])

    weighted, minima = last.white, last.minima
    least_error_scale = 1.0
    if steps and coarse is not white:
        # An error that neighbouring channels share stands out once they are averaged.
        least_error_scale = final_model_and_errors(weighted, field, minima.models[0])[1].error_scale
        weighted, minima = _with_every_channel(white, field, promising(minima, coarse.n_data))

    degrees_of_freedom = white.n_data - 3 * n
    model, other_minima = choose_minimum(weighted, field, minima, degrees_of_freedom)
    model, scaled = final_model_and_errors(weighted, field, model)
    scaled = ScaledErrors(scaled.white, max(scaled.error_scale, least_error_scale))
    if not scale_errors:
        scaled = ScaledErrors(white, 1.0)
    chi2 = Background(white, model).chi2
    covariance, errors = covariance_and_errors(scaled.white, model, field, scaled.error_scale)

    log_false_alarms = [step.log_false_alarm for step in steps]
    best_models = [*(step.known for step in steps), minima.models[0]]
    chi2_by_count = [Background(white, each).chi2 for each in best_models]
    log_false_alarm = overall_log_false_alarm(log_false_alarms)
    fit = CompanionFit(
        data,
        companions=tuple(Companion(*row) for row in np.hstack([model, errors]).tolist()),
        covariance=covariance,
        chi2=chi2,
        chi2_reduced=chi2 / max(degrees_of_freedom, 1),
        error_scale=scaled.error_scale,
        false_alarm=float(np.exp(log_false_alarm)),
        sigma=gaussian_sigma(log_false_alarm),
        evidence=evidence_of(chi2_by_count, log_false_alarms),
        rivals=other_minima,
        detection_map=last.search.scanned.map,
        min_sep_mas=field.min_sep_mas,
        max_sep_mas=field.max_sep_mas,
        notes=(),
        _variances=scaled.white.variances,
    )
    if not is_detection(fit.false_alarm):
        return fit
    objection = objection_to(data, white, np.empty((0, 3)), model)
    return replace(fit, _objection=objection or objection_to_misfit(data, fit.scene))


def _with_every_channel(
    white: Whitened, field: SearchRange, starts: np.ndarray
) -> tuple[Whitened, Minima]:
    """Refine the minima of binned data on the whole, with the weights that it calls for."""
    weighted = Residuals.of_sources(white, starts[0]).best_weights()
    return weighted, JointSearch(weighted, field).descend(list(starts))


def evidence_of(chi2: Sequence[float], log_false_alarms: Sequence[float]) -> tuple[Evidence, ...]:
    """Return the evidence for each source, from the best χ² with none, with one, and so on."""
    steps = []
    for count, log_false_alarm in enumerate(log_false_alarms, start=1):
        false_alarm = float(np.exp(log_false_alarm))
        sigma = gaussian_sigma(log_false_alarm)
        steps.append(
            Evidence(count, chi2[count], chi2[count - 1] - chi2[count], false_alarm, sigma)
        )
    return tuple(steps)


def choose_minimum(
    white: Whitened, field: SearchRange, minima: Minima, degrees_of_freedom: int
) -> tuple[np.ndarray, tuple[Rival, ...]]:
    """Return the model to report, and the other minima that fit about as well."""
    variance_scale = max(minima.chi2[0] / max(degrees_of_freedom, 1), _LEAST_VARIANCE_SCALE)
    is_comparable = minima.chi2 - minima.chi2[0] <= COMPARABLE_DELTA_CHI2 * variance_scale
    models = minima.models[is_comparable]
    chi2 = minima.chi2[is_comparable]
    chosen, is_alias = innermost_alias(white, field, models)

    others = []
    for index, model in enumerate(models):
        if index != chosen:
            companions = tuple(Companion(*source) for source in model.tolist())
            delta_chi2 = float((chi2[index] - chi2[chosen]) / variance_scale)
            others.append(Rival(companions, delta_chi2, bool(is_alias[index])))
    return models[chosen], tuple(others[:_MOST_MINIMA_LISTED])
