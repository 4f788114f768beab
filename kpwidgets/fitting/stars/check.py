"""Check a significant fit of the phases against the amplitudes that the data holds.

Phases alone take every star as a point. So a resolved star passes for an equal pair, and a pair of
resolved stars comes out too bright, or in the wrong place. Most files show at a glance that none of
this can be so. For the others we search again with the amplitudes, and compare.

Every comparison uses the variance components that the residuals show, so poorly calibrated
amplitudes have little to say.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.base.result import with_error
from kpwidgets.fitting.companion_fit import CompanionFit
from kpwidgets.fitting.errors.verdict import is_detection
from kpwidgets.fitting.false_alarm import gaussian_sigma
from kpwidgets.fitting.point_fit import evidence_of
from kpwidgets.fitting.scenes.model import SceneModel
from kpwidgets.fitting.search import COMPARABLE_DELTA_CHI2
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.fitting.stars.fitted import Fitted, residuals_of, settle
from kpwidgets.fitting.stars.hosted_fit import CLEAR_PREFERENCE, HostedSearch
from kpwidgets.fitting.stars.nulls import plausible_diameters_mas
from kpwidgets.fitting.stars.pairs import (
    companion_names,
    companions_of,
    error_from_size,
    with_companions,
)
from kpwidgets.fitting.stars.single import DIAMETER, MOST_FALL_BY_SEEING, may_be_seeing
from kpwidgets.phases.amplitudes.holding import looks_resolved
from kpwidgets.phases.binning import n_uv_after_binning
from kpwidgets.phases.blocks import is_single_telescope
from kpwidgets.phases.closure.blocks import epoch_numbers
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.scene_phases import scene_phases
from kpwidgets.phases.stacks import coordinates_of
from kpwidgets.scenes.frequencies import Frequencies
from kpwidgets.scenes.scene import STAR, Scene
from kpwidgets.scenes.stars import Companion, Star

_RUN_AMPLITUDES = "fit the amplitudes too, with amplitudes=True or --amplitudes"

# These are rules of thumb. The amplitudes plainly agree with a fit if, against its V², they are
# lower by no more than the first figure overall, fall by no more than the second towards the
# longest baseline, and scatter by no more than the third.
_MOST_LOSS = 0.25
_MOST_FALL = 0.08
_MOST_SCATTER = 0.05
# A search with the amplitudes goes out to this many λ/B, or twice as far as the fit. It takes only
# so many exposures that the fit would have this significance, if that leaves these frequencies.
_NEAR_RESOLUTIONS = 10
_AMPLE_SIGMA = 20
_FEW_FREQUENCIES = 1000
_FEWEST_EXPOSURES = 6
_CONFIRMATION = 50  # the Λ by which they must prefer a fit's own pair, to spare a blind search
# They can contradict a pair if the star alone fits them with this reduced χ², or so many times
# better.
_SOUND_CHI2_REDUCED = 2
_FAR_BETTER = 4
_POOR_CHI2_REDUCED = 30
# A resolved star explains the phases if it gains this share of what the companions gain.
_EXPLAINED_SHARE = 0.5
_N_DIAMETERS = 25
_SAME_PLACE_RESOLUTIONS = 0.5
_EQUAL_DMAG = 0.3  # the phases of a pair this nearly equal cannot tell which is the brighter
# A brightness is corrected if the stars' sizes change it by more than this, and than its error.
_LEAST_CORRECTION_DMAG = 0.05
_MEASURED_SIGMA = 3  # a diameter that is smaller than so many errors is not known to differ from 0


def checked_against_amplitudes(
    fit: CompanionFit, field: SearchRange, scale_errors: bool, may_move: bool
) -> CompanionFit:
    """Return the fit as it is, with an objection, or fitted again with the stars' sizes.

    Parameters
    ----------
    fit : CompanionFit
        A strong fit of point sources, to data that has `unfitted_amplitudes`.
    field : SearchRange
        The range that it searched.
    scale_errors : bool
        As it was given.
    may_move : bool
        Whether another local minimum may be reported instead.

    Returns
    -------
    CompanionFit
        The fit to report, still of the phases alone.
    """
    if _plainly_agree(fit):
        return fit
    try:
        joint = _fit_with_amplitudes(fit, field)
    except InputError:  # too few data to fit the star's size too
        return fit

    found = companions_of(joint.steps[-1].best.scene, len(fit.companions))
    is_confirmed = joint.is_detected and _are_in_same_place(fit.companions[0], found[0], field)
    is_supported = joint.is_detected and joint.support > CLEAR_PREFERENCE
    if _is_resolved(joint) if is_confirmed else (may_move and is_supported):
        sized = _with_sizes(fit, joint, found, field, scale_errors)
        tolerance = COMPARABLE_DELTA_CHI2 * fit.error_scale**2
        # A blur of the amplitudes passes for a size too, but the phases then fit worse with it.
        is_as_good = _chi2_of(fit, sized.scene) < _chi2_of(fit, fit.scene) + tolerance
        if is_as_good and not is_confirmed:
            fit = replace(sized, _remark=_move_remark(fit.companions[0]))
            is_confirmed = True
        elif is_as_good and _needs_correction(fit, sized):
            fit = replace(sized, rivals=fit.rivals, _remark=_correction_remark(fit, sized))
        elif is_as_good:  # too small a change to report, but the errors must reach it
            pairs = zip(fit.companions, sized.companions, strict=True)
            fit = _with_more_error(fit, [one.dmag - other.dmag for one, other in pairs])

    if is_confirmed and is_supported:  # they settle whatever the phases alone left in doubt
        fit = replace(fit, _objection="")
        return fit if is_detection(fit.false_alarm) else _with_significance_of(joint, fit)
    objection = _objection_of_amplitudes(fit, joint, is_confirmed)
    return replace(fit, _objection=objection or fit._objection)


def _objection_of_amplitudes(fit: CompanionFit, joint: HostedSearch, is_confirmed: bool) -> str:
    """Return why the amplitudes speak against a fit that they do not plainly support, or ""."""
    if not is_confirmed and _star_explains_phases(fit, joint.alone):
        diameter_mas = joint.alone.scene.parameters[DIAMETER]
        return (
            f"one resolved star, about {diameter_mas:.3g} mas across by its amplitudes, explains "
            f"most of the phases; {_RUN_AMPLITUDES}"
        )
    if joint.other_explanation:
        return joint.other_explanation
    is_poor = fit.chi2_reduced > _POOR_CHI2_REDUCED and not is_confirmed
    is_symmetric = fit.companions[0].dmag < _EQUAL_DMAG  # as any resolved star is
    if (is_poor or is_symmetric) and looks_resolved(fit.data):
        return f"the source is resolved, and its amplitudes show no pair; {_RUN_AMPLITUDES}"
    if _amplitudes_prefer_no_companion(fit, joint):
        return (
            f"the amplitudes do not show such a pair; {_RUN_AMPLITUDES}, and check the calibration "
            "of both"
        )
    return ""


def _plainly_agree(fit: CompanionFit) -> bool:
    """Return whether the amplitudes are those of the fit, but for a little scaling and blur."""
    snapshots = [each for block in fit.data.unfitted_amplitudes for each in block.snapshots]
    at = Frequencies(*coordinates_of(snapshots))
    scene = fit.scene
    model = np.abs(scene._light(at) / scene._flux(at))[:, 0] ** 2
    ripple = model - 1
    squared = np.sum(at.uv_per_mas**2, axis=1)
    smooth = model[:, None] * np.column_stack([np.ones(len(model)), squared / squared.max()])

    misfit = np.concatenate([each.values_rad for each in snapshots]) - model
    coefficients = np.linalg.lstsq(smooth, misfit)[0]
    loss, fall = -coefficients
    left = misfit - smooth @ coefficients
    most_fall = MOST_FALL_BY_SEEING if is_single_telescope(snapshots) else _MOST_FALL
    if loss > _MOST_LOSS or fall > most_fall or np.std(left) > _MOST_SCATTER:
        return False
    # The pair's own ripple must also be there, at least by half.
    own_ripple = ripple - smooth @ np.linalg.lstsq(smooth, ripple)[0]
    return bool(np.sum(left**2) <= np.sum((left + own_ripple) ** 2))


def _fit_with_amplitudes(fit: CompanionFit, field: SearchRange) -> HostedSearch:
    """Fit the phases and amplitudes together: from the fit if they bear it out, or else blindly."""
    data = _enough_data(fit)
    near = _near(fit, field)
    count = len(fit.companions)
    if count > 1:  # the first companion is sought blindly all the same
        return HostedSearch(data, near, count, start=fit.companions)
    if not fit.rivals and fit.companions[0].dmag > _EQUAL_DMAG:
        local = HostedSearch(data, near, count, start=fit.companions)
        found = companions_of(local.steps[-1].best.scene, count)
        stayed = _are_in_same_place(fit.companions[0], found[0], field)
        # With exposures to spare, the phases have no alias for the amplitudes to choose instead.
        is_ample = len(data.blocks) < len(fit.data.blocks) + len(fit.data.unfitted_amplitudes)
        if stayed and (is_ample or local.support > _CONFIRMATION):
            return local
    return HostedSearch(data, near, count)


def _enough_data(fit: CompanionFit) -> KernelPhases:
    """Return the phases and amplitudes of as many exposures as it takes to check a fit."""
    data = fit.data.with_amplitudes()
    n_uv = n_uv_after_binning(fit.data._white, fit.max_sep_mas)
    share = max((_AMPLE_SIGMA / max(fit.evidence[-1].sigma, 1)) ** 2, _FEW_FREQUENCIES / n_uv)
    if share >= 1:
        return data
    exposures = epoch_numbers(block.snapshots[0] for block in data.blocks)
    n_exposures = exposures.max() + 1
    n_kept = max(int(share * n_exposures), _FEWEST_EXPOSURES)
    is_kept = np.isin(exposures, np.linspace(0, n_exposures - 1, n_kept).round())
    some = replace(data, blocks=tuple(compress(data.blocks, is_kept)))
    has_both = len({block.is_amplitude for block in some.blocks}) == 2
    return some if has_both else data


def _near(fit: CompanionFit, field: SearchRange) -> SearchRange:
    """Return the part of a range in which the amplitudes seek a better place than the fit's."""
    outermost_mas = max(each.sep_mas for each in fit.companions)
    near_mas = max(2 * outermost_mas, _NEAR_RESOLUTIONS * field.resolution_mas)
    return replace(field, max_sep_mas=min(near_mas, field.max_sep_mas))


def _are_in_same_place(one: Companion, other: Companion, field: SearchRange) -> bool:
    apart_mas = np.linalg.norm(one.offset_mas - other.offset_mas)
    return bool(apart_mas < _SAME_PLACE_RESOLUTIONS * field.resolution_mas)


def _chi2_of(fit: CompanionFit, scene: Scene) -> float:
    """Return a scene's χ² on the phases, with the weights of a fit."""
    return float(np.sum(residuals_of(fit._weighted(fit.data), scene) ** 2))


def _star_explains_phases(fit: CompanionFit, star: Fitted) -> bool:
    """Return whether a disc's closure phases, of 0° and 180°, do much of what the companions do."""
    white = fit._weighted(fit.data)
    point, with_pair = _chi2_of(fit, Scene()), _chi2_of(fit, fit.scene)
    # The phases jump at a null, so they fix the diameter more closely than the amplitudes can.
    discs = scene_phases(white, star.scene, {DIAMETER: plausible_diameters_mas(star, _N_DIAMETERS)})
    with_disc = np.sum(white.residuals(discs) ** 2, axis=0).min()
    return bool(point - with_disc > _EXPLAINED_SHARE * (point - with_pair))


def _with_sizes(
    fit: CompanionFit,
    joint: HostedSearch,
    found: list[Companion],
    field: SearchRange,
    scale_errors: bool,
) -> CompanionFit:
    """Fit the phases again, from the companions `found`, with the diameters held at theirs."""
    best = joint.steps[-1].best
    star = best.scene.components[STAR]
    assert isinstance(star, Star)
    search = HostedSearch(fit.data, field, len(found), found, Scene(star))
    sized = search.fit(scale_errors, fit.detection_map)

    # The sizes are uncertain, and that adds to the error of each brightness.
    names = companion_names(len(found))
    errors = [
        np.hypot(best.error_of(f"{name}.dmag"), error_from_size(best, name)) for name in names
    ]
    sized = _with_more_error(sized, errors)
    companions = [
        replace(companion, diameter_err_mas=best.error_of(f"{name}.diameter_mas"))
        for name, companion in zip(names, sized.companions, strict=True)
    ]
    return replace(
        sized,
        companions=tuple(companions),
        star_diameter_mas=star.uniform_diameter_mas,
        star_diameter_err_mas=best.error_of(DIAMETER),
    )


def _with_more_error(fit: CompanionFit, errors_dmag: Sequence[float]) -> CompanionFit:
    """Return a fit with a further error on the Δmag of each companion."""
    variances = np.ravel([(0, 0, error**2) for error in errors_dmag])
    companions = tuple(
        replace(companion, dmag_err=float(np.hypot(companion.dmag_err, error)))
        for companion, error in zip(fit.companions, errors_dmag, strict=True)
    )
    return replace(fit, companions=companions, covariance=fit.covariance + np.diag(variances))


def _is_resolved(joint: HostedSearch) -> bool:
    """Return whether a fit with amplitudes leaves no doubt that the star has a size."""
    best = joint.steps[-1].best
    diameter_mas = best.scene.parameters[DIAMETER]
    is_measured = diameter_mas > _MEASURED_SIGMA * best.error_of(DIAMETER)
    return is_measured and not may_be_seeing(joint.data, diameter_mas)


def _needs_correction(fit: CompanionFit, sized: CompanionFit) -> bool:
    """Return whether the stars' sizes change the brightness by enough to matter."""
    change = abs(sized.companions[0].dmag - fit.companions[0].dmag)
    return change > max(_LEAST_CORRECTION_DMAG, sized.companions[0].dmag_err)


def _with_significance_of(joint: HostedSearch, fit: CompanionFit) -> CompanionFit:
    """Return a fit whose phases might be a calibration error, had the amplitudes not shown it."""
    log_false_alarms = [step.log_false_alarm for step in joint.steps]
    chi2 = [
        fit.evidence[0].chi2 + fit.evidence[0].delta_chi2,
        *(step.chi2 for step in fit.evidence),
    ]
    remark = f"that counts the amplitudes, and the phases alone reach {fit.sigma:.1f}σ"
    return replace(
        fit,
        false_alarm=float(np.exp(joint.log_false_alarm)),
        sigma=gaussian_sigma(joint.log_false_alarm),
        evidence=evidence_of(chi2, log_false_alarms),
        _remark="; ".join(filter(None, [remark, fit._remark])),
    )


def _move_remark(old: Companion) -> str:
    return (
        f"the phases of point sources fit best at {old.sep_mas:.4g} mas, PA {old.pa_deg:.1f}°, but "
        "the amplitudes rule that out"
    )


def _correction_remark(fit: CompanionFit, sized: CompanionFit) -> str:
    corrected = sized.companions[0]
    subject = "stars are" if corrected.diameter_mas else "star is"
    return (
        f"the amplitudes show that the {subject} resolved, and the brightness corrected for that "
        f"is Δmag {with_error(corrected.dmag, corrected.dmag_err)}, where point sources give "
        f"{fit.companions[0].dmag:.2f}"
    )


def _amplitudes_prefer_no_companion(fit: CompanionFit, joint: HostedSearch) -> bool:
    """Return whether the amplitudes fit a star alone far better than with the fit's companions."""
    alone = joint.alone
    with_pair = with_companions(alone.model, fit.companions, joint.field)
    only_star_free = SceneModel(with_pair.scene, alone.model.bounds)
    paired = settle(only_star_free, alone.white, ignores_phases=True)
    other = residuals_of(alone.white, paired.scene)
    _, by_amplitudes = alone.white.components.preference(alone.residuals.values, other)

    # Amplitudes that are mere scatter also fit worse with any ripple added. So the star alone must
    # fit them as well as their errors say, or several times better than the pair does.
    components = alone.white.components
    scatter = alone.residuals.variances()[components.rest[components.of_amplitudes][0]]
    log_ratio = by_amplitudes / components.sizes[components.of_amplitudes].sum()
    are_sound = scatter < _SOUND_CHI2_REDUCED or log_ratio > np.log(_FAR_BETTER)
    return bool(by_amplitudes > CLEAR_PREFERENCE and are_sound)
