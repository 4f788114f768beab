"""`fit_companions`, the blind fit of point sources, and its result."""

import dataclasses
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, check_count, counted, warn
from kpwidgets.base.recipe import Recipe, made_by, recipe
from kpwidgets.base.result import Result, plain, with_error
from kpwidgets.fitting import fit_notes
from kpwidgets.fitting.detection_map import DetectionMap
from kpwidgets.fitting.errors.final_weights import final_model_and_errors
from kpwidgets.fitting.errors.scaling import ScaledErrors, scaling_note
from kpwidgets.fitting.errors.verdict import (
    FitVerdict,
    VerdictProperty,
    goodness_of_fit,
    is_detection,
    objection_to,
    verdict_on,
)
from kpwidgets.fitting.false_alarm import gaussian_sigma
from kpwidgets.fitting.joint_search import (
    JointSearch,
    SearchStep,
    add_sources,
    overall_log_false_alarm,
)
from kpwidgets.fitting.least_squares import covariance_and_errors
from kpwidgets.fitting.search import COMPARABLE_DELTA_CHI2, Minima, innermost_alias
from kpwidgets.fitting.search_range import SearchRange, choose_range
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.point_sources import (
    Background,
    Companion,
    CompanionsLike,
    as_companions,
    as_parameters,
)
from kpwidgets.phases.whitening import Whitened

MAX_COMPANIONS = 6  # each one more makes the search slower and less sure
_MOST_MINIMA_LISTED = 12  # besides the one reported
_COMPANION_FIELDS = ("sep_mas", "sep_err_mas", "pa_deg", "pa_err_deg", "dmag", "dmag_err")


@dataclass(frozen=True)
class Rival:
    """Another local minimum of χ², which fits about as well as the solution reported.

    Attributes
    ----------
    companions : tuple of Companion
        Its sources, without errors.
    delta_chi2 : float
        Its χ² minus that of the solution reported, with the scaled errors. It may be negative.
    is_alias : bool
        Whether it lies over λ/B away, yet gives nearly the same phases.
    """

    companions: tuple[Companion, ...]
    delta_chi2: float
    is_alias: bool


@dataclass(frozen=True)
class Evidence:
    """How much better the best model of `n_companions` is than the best with one fewer.

    Attributes
    ----------
    n_companions : int
        The number of companions after this step.
    chi2, delta_chi2 : float
        The best χ² with that many, and how far this step lowered it, with the errors as given.
    false_alarm, sigma : float
        The chance that noise alone lowers it as far, and its two-sided Gaussian equivalent.
    """

    n_companions: int
    chi2: float
    delta_chi2: float
    false_alarm: float
    sigma: float


@dataclass(frozen=True, eq=False, repr=False)
class CompanionFit(Result):
    """The result of `fit_companions`.

    Attributes
    ----------
    data : KernelPhases
        The phases that were fitted.
    companions : tuple of Companion
        The sources, brightest first. Their errors include `error_scale`.
    covariance : ndarray, shape (3n, 3n)
        Of (sep_mas, pa_deg, dmag) for each companion in turn. It includes `error_scale`.
    chi2, chi2_reduced : float
        χ² against the errors as given, and that over the degrees of freedom.
    error_scale : float
        The factor, at least 1, by which the errors were scaled up. It is √`chi2_reduced`, unless
        the sets share an error that the stated ones miss.
    false_alarm, sigma : float
        The chance that noise alone does as well anywhere in the field, and its two-sided Gaussian
        equivalent. `false_alarm` underflows to 0 beyond 38σ; `sigma` has no cap.
    evidence : tuple of Evidence
        The same for each source added.
    rivals : tuple of Rival
        Up to 12 aliases and other local minima, within a scaled Δχ² of 11.8 of the best.
    detection_map : DetectionMap
        Δχ² of a single companion at each position.
    min_sep_mas, max_sep_mas : float
        The range of separations that was searched.
    notes : tuple of str
        The warnings that the fit gave.
    is_local : bool
        Whether the fit only descended from a start, and did not search.
    """

    data: KernelPhases
    companions: tuple[Companion, ...]
    covariance: np.ndarray
    chi2: float
    chi2_reduced: float
    error_scale: float
    false_alarm: float
    sigma: float
    evidence: tuple[Evidence, ...]
    rivals: tuple[Rival, ...]
    detection_map: DetectionMap
    min_sep_mas: float
    max_sep_mas: float
    notes: tuple[str, ...]
    is_local: bool = False
    # The relative variance of each component, which `covariance` includes beside `error_scale`.
    _variances: np.ndarray | None = None
    _recipe: Recipe | None = dataclasses.field(default=None, init=False)

    @property
    def n_data(self) -> int:
        """The number of independent observables."""
        return self.data.n_data

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, χ² + n_parameters·ln(n_data), as `ModelFit.bic`."""
        return self.chi2 + 3 * len(self.companions) * float(np.log(self.n_data))

    @property
    def detected(self) -> bool:
        """Whether a companion is claimed: the false alarm is under 0.0027, and no check objects."""
        return is_detection(self.false_alarm) and not self._objection

    @cached_property
    def _objection(self) -> str:
        """Why the companions are not to be claimed, however significant they are, if so."""
        return objection_to(self.data, as_parameters(None), as_parameters(self))

    @VerdictProperty
    def verdict(self) -> FitVerdict:
        """Say in one sentence why a companion is claimed or is not, and on what the claim rests.

        Read it as an attribute, ``fit.verdict``. Calling it gives the statistics in words.

        Returns
        -------
        str
            The sentence.
        """
        return verdict_on(self)

    def _weighted(self, data: KernelPhases) -> Whitened:
        """Return the fitted data, or a copy, with the weights behind `covariance`.

        Its errors are to be multiplied by `error_scale`. Other data keeps its stated weights.
        """
        stated = check_data(data)
        is_alike = np.array_equal(stated.components.sizes, self.data._white.components.sizes)
        return stated.reweighted(self._variances if is_alike else None)

    def summary(self) -> str:
        """Return the fit in words.

        Returns
        -------
        str
            The target, each companion's position and brightness, the reduced χ² and the `verdict`.
        """
        sources = "; ".join(map(describe, self.companions)) or "a single star"
        return f"{self.data.label}: {sources}. {goodness_of_fit(self)} {self.verdict}"

    def to_dict(self) -> dict[str, Any]:
        """Return the fit as plain values, ready for JSON.

        Returns
        -------
        dict
            The target's name and the attributes, without the data, the covariance and the map.
        """
        names = "chi2 chi2_reduced n_data error_scale false_alarm sigma min_sep_mas max_sep_mas"
        return plain(
            {
                "target": self.data.target,
                "simulated": self.data.simulated,
                "companions": [{**asdict(c), "flux_ratio": c.flux_ratio} for c in self.companions],
                "detected": self.detected,
                "verdict": str(self.verdict),
                "is_local": self.is_local,
                **{name: getattr(self, name) for name in names.split()},
                "evidence": [asdict(step) for step in self.evidence],
                "rivals": [asdict(minimum) for minimum in self.rivals],
                "notes": self.notes,
            }
        )

    def _columns(self) -> dict[str, Any]:
        return {name: [getattr(c, name) for c in self.companions] for name in _COMPANION_FIELDS}


def fit_companions(
    data: KernelPhases,
    n: int = 1,
    *,
    min_sep_mas: float | None = None,
    max_sep_mas: float | None = None,
    start: CompanionsLike = None,
    scale_errors: bool = True,
) -> CompanionFit:
    """Search blindly for `n` point-source companions, and fit them with the exact model.

    Parameters
    ----------
    data : KernelPhases
        Calibrated closure or kernel phases.
    n : int, default 1
        The number of companions, at most 6. 0 gives the single star.
    min_sep_mas, max_sep_mas : float, optional
        The range searched, which also bounds the fit. By default it runs from λ/4B to a radius
        set by the shortest baseline and the bandwidth.
    start : Companion, sequence of Companion or a fit, optional
        Descend from these to the nearest minimum instead, which makes the fit local. Their number
        replaces `n`.
    scale_errors : bool, default True
        Whether to scale the errors up to what the residuals show. The position and the false
        alarm are the same either way.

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
    start_model = None
    if start is not None:
        start_model = as_parameters(start)
        n = len(start_model)
    n = check_count("The number of companions", n, 0, MAX_COMPANIONS)
    if white.n_data < 3 * n:
        raise InputError(
            f"{data.label} has {counted(white.n_data, 'independent phase')}, too few to fix the "
            f"{3 * n} parameters of {counted(n, 'companion')}. Add more data or fit fewer "
            "companions."
        )

    fit = _fit(data, field, n, start_model, scale_errors)
    notes = _notes_on(fit, field)
    warn(*notes)
    how = recipe(
        "fit_companions",
        data,
        n=n,
        min_sep_mas=min_sep_mas,
        max_sep_mas=max_sep_mas,
        start=as_companions(start) or None,
        scale_errors=None if scale_errors else False,
    )
    return made_by(replace(fit, notes=tuple(notes)), how)


def _fit(
    data: KernelPhases, field: SearchRange, n: int, start: np.ndarray | None, scale_errors: bool
) -> CompanionFit:
    """Return the fit for arguments that have been checked. It has no notes yet."""
    white = check_data(data)
    steps = list(add_sources(white, field, n, start))
    if steps:
        last = steps[-1]
    else:
        alone = Minima(np.empty((1, 0, 3)), np.array([Background(white).chi2]))
        last = SearchStep(white, JointSearch(white, field), alone, log_false_alarm=0.0)

    degrees_of_freedom = white.n_data - 3 * n
    model, other_minima = _choose(last.white, field, last.minima, degrees_of_freedom)
    model, scaled = final_model_and_errors(last.white, field, model)
    if not scale_errors:
        scaled = ScaledErrors(white, 1.0)
    chi2 = Background(white, model).chi2
    covariance, errors = covariance_and_errors(scaled.white, model, field, scaled.error_scale)
    log_false_alarm = overall_log_false_alarm(steps)
    return CompanionFit(
        data,
        companions=tuple(Companion(*row) for row in np.hstack([model, errors]).tolist()),
        covariance=covariance,
        chi2=chi2,
        chi2_reduced=chi2 / max(degrees_of_freedom, 1),
        error_scale=scaled.error_scale,
        false_alarm=float(np.exp(log_false_alarm)),
        sigma=gaussian_sigma(log_false_alarm),
        evidence=tuple(_evidence(white, steps)),
        rivals=other_minima,
        detection_map=last.search.scanned.map,
        min_sep_mas=field.min_sep_mas,
        max_sep_mas=field.max_sep_mas,
        notes=(),
        is_local=start is not None and n > 0,
        _variances=scaled.white.variances,
    )


def _evidence(white: Whitened, steps: list[SearchStep]) -> Iterator[Evidence]:
    """Yield the evidence for each source, with χ² against the errors as given."""
    chi2_before = Background(white).chi2
    for count, step in enumerate(steps, start=1):
        chi2 = Background(white, step.minima.models[0]).chi2
        false_alarm = float(np.exp(step.log_false_alarm))
        sigma = gaussian_sigma(step.log_false_alarm)
        yield Evidence(count, chi2, chi2_before - chi2, false_alarm, sigma)
        chi2_before = chi2


def _choose(
    white: Whitened, field: SearchRange, minima: Minima, degrees_of_freedom: int
) -> tuple[np.ndarray, tuple[Rival, ...]]:
    """Return the model to report, and the other minima that fit about as well."""
    variance_scale = max(minima.chi2[0] / max(degrees_of_freedom, 1), 1)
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


def _notes_on(fit: CompanionFit, field: SearchRange) -> list[str]:
    """Return the warnings that a fit deserves."""
    notes = []
    if fit.error_scale > 1:
        notes.append(scaling_note(fit.error_scale, fit.chi2_reduced))
    notes += fit_notes.poor_fit_notes(fit.chi2_reduced)
    if not fit.companions:
        return notes
    if not fit.detected:
        return [*notes, fit_notes.no_detection_note(fit.false_alarm, fit._objection)]
    notes += fit_notes.last_source_notes(fit.evidence[-1].false_alarm)
    notes += fit_notes.edge_notes(fit.companions, field)
    aliases = [minimum.companions for minimum in fit.rivals if minimum.is_alias]
    other_minima = [minimum.companions for minimum in fit.rivals if not minimum.is_alias]
    return notes + fit_notes.ambiguity_notes(aliases, other_minima)


def describe(companion: Companion) -> str:
    """Return a companion's position and brightness in words, with their errors if it has any."""
    return (
        f"{with_error(companion.sep_mas, companion.sep_err_mas)} mas, "
        f"PA {with_error(companion.pa_deg, companion.pa_err_deg)}°, "
        f"Δmag {with_error(companion.dmag, companion.dmag_err)}"
    )
