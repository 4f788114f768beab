"""`fit_companions` and its result."""

import dataclasses
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, check_count, counted, warn
from kpwidgets.base.recipe import Recipe, made_by, recipe
from kpwidgets.base.result import Result, plain, with_error
from kpwidgets.fitting.detection_map import DetectionMap, scan
from kpwidgets.fitting.false_alarm import (
    FalseAlarm,
    gaussian_sigma,
    is_detection,
)
from kpwidgets.fitting.least_squares import covariance_of, normal_equations, refine
from kpwidgets.fitting.search import (
    RIVAL_DELTA_CHI2,
    JointSearch,
    Minima,
    are_aliases,
    search_one,
)
from kpwidgets.fitting.search_range import SearchRange, choose_range
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.point_sources import Companion, Scene, as_companions, as_parameters

MAX_COMPANIONS = 6
_MOST_RIVALS = 12
_POOR_CHI2_REDUCED = 3.0
_COMPANION_FIELDS = ("sep_mas", "sep_err_mas", "pa_deg", "pa_err_deg", "dmag", "dmag_err")


@dataclass(frozen=True)
class Rival:
    """Another solution that fits about as well. `delta_chi2` uses the scaled errors."""

    companions: tuple[Companion, ...]
    delta_chi2: float
    is_alias: bool


@dataclass(frozen=True)
class Evidence:
    """How much better the best model of `n_companions` is than the best with one fewer."""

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
    companions : tuple of Companion
        Brightest first. Their errors, and `covariance`, include `error_scale`.
    covariance : ndarray, shape (3n, 3n)
        Of (sep_mas, pa_deg, dmag) for each companion in turn.
    chi2, chi2_reduced : float
        Against the errors as given.
    false_alarm, sigma : float
        The chance that noise alone does as well anywhere in the field, and its two-sided Gaussian
        equivalent. `false_alarm` underflows to 0 beyond 38σ; `sigma` has no cap.
    evidence : tuple of Evidence
        The same for each source added.
    rivals : tuple of Rival
    detection_map : DetectionMap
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
    _recipe: Recipe | None = dataclasses.field(default=None, init=False)

    @property
    def n_data(self) -> int:
        """The number of independent observables."""
        return self.data.n_data

    @property
    def bic(self) -> float:
        """χ² plus ln(n_data) for each parameter, to set against `ModelFit.bic`."""
        return self.chi2 + 3 * len(self.companions) * float(np.log(self.n_data))

    def summary(self) -> str:
        sources = "; ".join(map(describe, self.companions)) or "a single star"
        return f"{self.data.label}: {sources}. {self.verdict()}"

    def verdict(self) -> str:
        """Return the goodness of fit and the significance, in words."""
        false_alarm = f"{self.false_alarm:.2g}" if self.false_alarm > 1e-300 else "under 1e-300"
        return (
            f"Reduced χ² {self.chi2_reduced:.2f} for "
            f"{self.n_data} data. False alarm {false_alarm} ({self.sigma:.1f}σ) over "
            f"{self.min_sep_mas:.4g}–{self.max_sep_mas:.4g} mas."
        )

    def to_dict(self) -> dict[str, Any]:
        names = "chi2 chi2_reduced n_data error_scale false_alarm sigma min_sep_mas max_sep_mas"
        return plain(
            {
                "target": self.data.target,
                "simulated": self.data.simulated,
                "companions": [{**asdict(c), "flux_ratio": c.flux_ratio} for c in self.companions],
                **{name: getattr(self, name) for name in names.split()},
                "evidence": [asdict(step) for step in self.evidence],
                "rivals": [asdict(rival) for rival in self.rivals],
                "notes": self.notes,
            }
        )

    def _columns(self) -> dict[str, Any]:
        return {name: [getattr(c, name) for c in self.companions] for name in _COMPANION_FIELDS}


def describe(companion: Companion) -> str:
    """Return a companion's position and brightness in words."""
    return (
        f"{with_error(companion.sep_mas, companion.sep_err_mas)} mas, "
        f"PA {with_error(companion.pa_deg, companion.pa_err_deg)}°, "
        f"Δmag {with_error(companion.dmag, companion.dmag_err)}"
    )


def error_scale_for(chi2: float, degrees_of_freedom: int) -> float:
    """Return the factor on the errors that brings the reduced χ² down to 1, and never up."""
    return float(np.sqrt(max(chi2 / max(degrees_of_freedom, 1), 1)))


def scaling_note(error_scale: float) -> str:
    """Say that errors were scaled."""
    return (
        f"The reduced χ² is {error_scale**2:.3g}, so the errors are scaled up by {error_scale:.3g}."
    )


def fit_companions(
    data: KernelPhases,
    n: int = 1,
    *,
    min_sep_mas: float | None = None,
    max_sep_mas: float | None = None,
    start: Any = None,
    scale_errors: bool = True,
) -> CompanionFit:
    """Search blindly for `n` point-source companions, and fit them with the exact model.

    Parameters
    ----------
    n : int
        The number of companions. 0 gives the single star.
    min_sep_mas, max_sep_mas : float, optional
        The range searched, which also bounds the fit. By default it runs from λ/4B to a radius
        set by the shortest baseline and the bandwidth.
    start : Companion or sequence of Companion, optional
        Descend from these to the nearest minimum instead. Their number replaces `n`.
    scale_errors : bool
        Whether to scale the errors up when the reduced χ² exceeds 1.
    """
    white, field = check_data(data), choose_range(data, min_sep_mas, max_sep_mas)
    started = None if start is None else as_parameters(start)
    n = check_count(
        "The number of companions", n if started is None else len(started), 0, MAX_COMPANIONS
    )
    if white.n_data < 3 * n:
        raise InputError(
            f"{data.label} has {counted(white.n_data, 'independent phase')}, too few to fix the "
            f"{3 * n} parameters of {counted(n, 'companion')}. Add more data or fit fewer "
            "companions."
        )

    scene = Scene(white)
    scanned = scan(scene, field)
    detection_map, joint = scanned.map, JointSearch(white, field, scanned)
    minima = Minima(np.empty((1, 0, 3)), np.array([scene.chi2]))
    evidence, log_false_alarms = [], []
    for count in range(1, n + 1):
        if count > 1:
            scene = Scene(white, minima.models[0])
            scanned = scan(scene, field)
        if started is not None and count == n:
            minima = Minima(*refine(white, started[None], field))
        elif count == 1:
            minima = search_one(white, field, scanned)
        else:
            minima = joint.one_more(minima)
        chi2 = float(minima.chi2[0])
        log_p = FalseAlarm(scene, field, scanned).log_probability(scene.chi2, chi2)
        log_false_alarms.append(log_p)
        evidence.append(
            Evidence(count, chi2, scene.chi2 - chi2, float(np.exp(log_p)), gaussian_sigma(log_p))
        )
    # Any one step refutes a single star, at the price of having tried n of them.
    log_false_alarm = min(min(log_false_alarms) + np.log(n), 0) if n else 0.0

    degrees_of_freedom = white.n_data - 3 * n
    model, chi2, rivals = _choose(data, field, minima, degrees_of_freedom)
    error_scale = error_scale_for(chi2, degrees_of_freedom) if scale_errors else 1.0
    covariance = np.empty((0, 0))
    if n:
        covariance = covariance_of(normal_equations(white, model[None])[2][0]) * error_scale**2
    errors = np.minimum(np.sqrt(np.diag(covariance)).reshape(-1, 3), [field.max_sep_mas, 180, 99])
    fit = CompanionFit(
        data,
        tuple(Companion(*row) for row in np.hstack([model, errors]).tolist()),
        covariance,
        chi2,
        chi2 / max(degrees_of_freedom, 1),
        error_scale,
        float(np.exp(log_false_alarm)),
        gaussian_sigma(log_false_alarm),
        tuple(evidence),
        rivals,
        detection_map,
        field.min_sep_mas,
        field.max_sep_mas,
        notes=(),
    )
    doubts = _doubts(fit)
    warn(*doubts)
    how = recipe(
        "fit_companions",
        data,
        n=n,
        min_sep_mas=min_sep_mas,
        max_sep_mas=max_sep_mas,
        start=as_companions(start) or None,
        scale_errors=None if scale_errors else False,
    )
    return made_by(replace(fit, notes=tuple(doubts)), how)


def _choose(
    data: KernelPhases, field: SearchRange, minima: Minima, degrees_of_freedom: int
) -> tuple[np.ndarray, float, tuple[Rival, ...]]:
    """Return the model to report (the innermost of the best one's aliases), its χ², its rivals."""
    white, scale2 = data._white, error_scale_for(minima.chi2[0], degrees_of_freedom) ** 2
    close = minima.chi2 - minima.chi2[0] <= RIVAL_DELTA_CHI2 * scale2
    models, chi2 = minima.models[close], minima.chi2[close]
    if len(models) == 1:
        return models[0], float(chi2[0]), ()
    equivalent = are_aliases(white, field, models[0], models)
    equivalent[0] = True
    chosen = int(np.where(equivalent, models[..., 0].sum(axis=1), np.inf).argmin())
    rivals = [
        Rival(
            tuple(Companion(*source) for source in models[other].tolist()),
            float((chi2[other] - chi2[chosen]) / scale2),
            bool(equivalent[other]),
        )
        for other in range(len(models))
        if other != chosen
    ]
    return models[chosen], float(chi2[chosen]), tuple(rivals[:_MOST_RIVALS])


def _doubts(fit: CompanionFit) -> list[str]:
    doubts = []
    if fit.error_scale > 1:
        doubts.append(scaling_note(fit.error_scale))
    if fit.chi2_reduced > _POOR_CHI2_REDUCED:
        doubts.append(
            f"A reduced χ² of {fit.chi2_reduced:.3g} means that the stated errors are too small, "
            "the calibration is imperfect, or the model misses something."
        )
    if not fit.companions:
        return doubts
    if not is_detection(fit.false_alarm):
        return [
            *doubts,
            f"This is no detection: noise alone fits as well with probability "
            f"{fit.false_alarm:.2g}. The position and its errors mean little.",
        ]
    if not is_detection(fit.evidence[-1].false_alarm):
        doubts.append(
            f"The data does not need the last source added (false alarm "
            f"{fit.evidence[-1].false_alarm:.2g}). Try fewer companions."
        )
    for companion in fit.companions:
        if not fit.min_sep_mas < companion.sep_mas < fit.max_sep_mas:
            doubts.append(
                f"The source at {companion.sep_mas:.4g} mas is on the edge of the range searched, "
                "so its errors are unreliable. Widen the range."
            )
    if aliases := [rival for rival in fit.rivals if rival.is_alias]:
        doubts.append(
            f"The fit has {counted(len(aliases), 'alias', 'es')} that the data cannot tell from "
            f"it, {_whereabouts(aliases)}. The innermost is reported."
        )
    if others := [rival for rival in fit.rivals if not rival.is_alias]:
        doubts.append(
            f"The fit has {counted(len(others), 'rival solution')} of about the same χ², "
            f"{_whereabouts(others)}. The errors cover only the solution reported."
        )
    return doubts


def _whereabouts(rivals: list[Rival]) -> str:
    places = (f"{c.sep_mas:.4g} mas, PA {c.pa_deg:.1f}°" for c in rivals[0].companions)
    return f"{'one ' * (len(rivals) > 1)}at {' and '.join(places)}"
