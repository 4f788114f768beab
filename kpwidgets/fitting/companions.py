"""`fit_companions`, the blind search for companions.

It chooses the range and the kind of fit. `point_fit.py` fits phases alone, and `stars/` fits them
with amplitudes or beside a background.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from kpwidgets.base.errors import InputError, check_count, counted, warn
from kpwidgets.base.recipe import made_by, recipe
from kpwidgets.fitting import fit_notes
from kpwidgets.fitting.companion_fit import CompanionFit as CompanionFit
from kpwidgets.fitting.companion_fit import Evidence as Evidence
from kpwidgets.fitting.companion_fit import Rival as Rival
from kpwidgets.fitting.companion_fit import describe as describe
from kpwidgets.fitting.errors.scaling import scaling_note
from kpwidgets.fitting.errors.verdict import is_detection
from kpwidgets.fitting.point_fit import fit_points
from kpwidgets.fitting.search import COMPARABLE_DELTA_CHI2
from kpwidgets.fitting.search_range import (
    SearchRange,
    choose_range,
    furthest_sep_mas,
    visible_radius_mas,
)
from kpwidgets.fitting.stars.check import checked_against_amplitudes
from kpwidgets.fitting.stars.hosted_fit import fit_beside
from kpwidgets.fitting.stars.rivals import objection_by_symmetry
from kpwidgets.phases.amplitudes.holding import why_left_out
from kpwidgets.phases.blocks import is_single_telescope
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.point_sources import CompanionsLike, ModelLike, as_companions
from kpwidgets.scenes.scene import as_scene

MAX_COMPANIONS = 6  # each one more makes the search slower and less sure

# These are rules of thumb. A fit that leaves under this share of the signal is in the right place.
_UNEXPLAINED_SHARE = 0.1
# Any other is poor if its χ² is this many σ too high. Under this reduced χ² the errors are
# overstated, and say nothing.
_POOR_SIGMA = 3
_OVERSTATED_CHI2_REDUCED = 0.5
_STRONG_DELTA_CHI2 = 100  # which would be 10σ if the errors were independent
_WORTH_WIDENING = 1.2  # a range is not searched again to gain less than this factor in radius


def fit_companions(
    data: KernelPhases,
    n: int = 1,
    *,
    min_sep_mas: float | None = None,
    max_sep_mas: float | None = None,
    start: CompanionsLike = None,
    scale_errors: bool = True,
    background: ModelLike = None,
) -> CompanionFit:
    """Search blindly for `n` companions, and fit them with the exact model.

    If the data fits amplitudes, the star is a disc, and so is a companion that is bright enough to
    tell. If it only holds them, they check the fit: see `docs/amplitudes.md`.

    Parameters
    ----------
    data : KernelPhases
        Calibrated closure or kernel phases.
    n : int, default 1
        The number of companions, at most 6. 0 gives the single star.
    min_sep_mas, max_sep_mas : float, optional
        The range searched, which also bounds the fit. By default it runs from λ/4B to the edge of
        the field that the data can see. A note says if the work forces a smaller one, and a poor
        fit then makes the search look further out. A range that is given is never exceeded.
    start : Companion, sequence of Companion or a fit, optional
        Descend from these to the nearest minimum instead, which makes the fit local. Their number
        replaces `n`.
    scale_errors : bool, default True
        Whether to scale the errors up to what the residuals show. The position and the false
        alarm are the same either way.
    background : Scene, component or fit, optional
        What is known to be there, such as a disc. A fit's free parameters are fitted again with
        the companions, and a scene's stay as they are.

    Returns
    -------
    CompanionFit
        The best fit, even if it is only noise: see its `detected`, `verdict` and `notes`.

    Raises
    ------
    InputError
        If the range is empty or too wide, or there are fewer phases than parameters.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> data = kp.datasets.simulated_binary(sep_mas=120, pa_deg=65, dmag=3)  # simulated
    >>> (found,) = kp.fit_companions(data).companions
    >>> round(found.sep_mas), round(found.pa_deg), round(found.dmag, 1)
    (120, 65, 3.0)
    """
    white = check_data(data)
    field = choose_range(data, min_sep_mas, max_sep_mas)
    starts = None if start is None else as_companions(start)
    if starts is not None:
        n = len(starts)
    n = check_count("The number of companions", n, 0, MAX_COMPANIONS)
    if white.n_data < 3 * n:
        raise InputError(
            f"{data.label} has {counted(white.n_data, 'independent phase')}, too few to fix the "
            f"{3 * n} parameters of {counted(n, 'companion')}. Add more data or fit fewer "
            "companions."
        )

    solver: Callable[..., CompanionFit] = fit_points
    if white.has_amplitudes or background is not None:
        solver = partial(fit_beside, background=background)
    solve = partial(solver, data, n=n, start=starts, scale_errors=scale_errors)
    fit = solve(field)
    range_notes: list[str] = []
    if max_sep_mas is None and start is None and n:
        fit, range_notes = _look_further(fit, field, solve)
        field = replace(field, max_sep_mas=fit.max_sep_mas)
    elif (
        start is None and fit.detected and not is_single_telescope(data.snapshots) and _is_poor(fit)
    ):
        range_notes = fit_notes.alias_of_outer_notes(field.max_sep_mas, visible_radius_mas(data))
    if fit.detected and fit._model is None:
        fit = replace(fit, _objection=objection_by_symmetry(white, fit.scene))
    if data.unfitted_amplitudes and background is None and _is_worth_checking(fit):
        fit = checked_against_amplitudes(fit, field, scale_errors, may_move=start is None)

    notes = _notes_on(fit, field) + range_notes
    warn(*notes)
    if fit.detected and not (white.has_amplitudes or data.unfitted_amplitudes):
        notes += fit_notes.unchecked_notes(why_left_out(data.meta))  # reading has warned of a fault
    how = recipe(
        "fit_companions",
        data,
        n=n,
        min_sep_mas=min_sep_mas,
        max_sep_mas=max_sep_mas,
        start=as_companions(start) or None,
        scale_errors=None if scale_errors else False,
        background=_as_recorded(background),
    )
    return made_by(replace(fit, notes=tuple(notes), is_local=bool(starts)), how)


def _as_recorded(background: ModelLike) -> object:
    """Return a background in the form that a recipe can hold."""
    has_recipe = (
        background is None or hasattr(background, "_recipe") or hasattr(background, "scene")
    )
    return background if has_recipe else as_scene(background)


def _is_worth_checking(fit: CompanionFit) -> bool:
    """Return whether a fit is significant, or might be once the stars' sizes are allowed for."""
    delta_chi2 = sum(step.delta_chi2 for step in fit.evidence)
    return is_detection(fit.false_alarm) or delta_chi2 > _STRONG_DELTA_CHI2 * max(
        fit.chi2_reduced, 1
    )


def _look_further(
    fit: CompanionFit, field: SearchRange, solve: Callable[[SearchRange], CompanionFit]
) -> tuple[CompanionFit, list[str]]:
    """Search beyond the default range if the fit is poor. Return the answer, and any note."""
    searched_mas = field.max_sep_mas
    if (
        _is_poor(fit)
        and (furthest_mas := furthest_sep_mas(fit.data)) > _WORTH_WIDENING * searched_mas
    ):
        wider = solve(replace(field, max_sep_mas=furthest_mas))
        is_outside = max(each.sep_mas for each in wider.companions) > searched_mas
        is_better = fit.chi2 - wider.chi2 > COMPARABLE_DELTA_CHI2 * wider.chi2_reduced
        if is_outside and is_better and wider.detected:
            return wider, [fit_notes.widened_note(searched_mas, furthest_mas)]
        searched_mas = furthest_mas
    return fit, fit_notes.narrowed_notes(searched_mas, visible_radius_mas(fit.data))


def _is_poor(fit: CompanionFit) -> bool:
    """Return whether a fit may be an alias of a source beyond its range, or have missed one."""
    first = fit.evidence[0]
    is_overstated = fit.chi2_reduced < _OVERSTATED_CHI2_REDUCED
    noise = 0 if is_overstated else fit.n_data
    if fit.chi2 - noise < _UNEXPLAINED_SHARE * (first.chi2 + first.delta_chi2 - noise):
        return False
    if is_overstated:
        return is_detection(fit.false_alarm)
    return bool(fit.chi2_reduced > 1 + _POOR_SIGMA * np.sqrt(2 / fit.n_data))


def _notes_on(fit: CompanionFit, field: SearchRange) -> list[str]:
    """Return the warnings that a fit deserves."""
    notes = []
    if fit.error_scale > 1:
        notes.append(scaling_note(fit.error_scale, fit.chi2_reduced))
    notes += fit_notes.poor_fit_notes(fit.chi2_reduced)
    if not fit.companions:
        return notes
    if not fit.data._white.n_phases:
        notes.append(fit_notes.NO_PHASES)
    if not fit.detected:
        return [*notes, fit_notes.no_detection_note(fit.false_alarm, fit._objection)]
    notes += fit_notes.last_source_notes(fit.evidence[-1].false_alarm)
    notes += fit_notes.edge_notes(fit.companions, field)
    aliases = [minimum.companions for minimum in fit.rivals if minimum.is_alias]
    other_minima = [minimum.companions for minimum in fit.rivals if not minimum.is_alias]
    return notes + fit_notes.ambiguity_notes(aliases, other_minima)
