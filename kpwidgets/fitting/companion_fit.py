"""`CompanionFit`, the result of `fit_companions`."""

import dataclasses
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from kpwidgets.base.recipe import Recipe
from kpwidgets.base.result import Result, plain, with_error
from kpwidgets.fitting.detection_map import DetectionMap
from kpwidgets.fitting.errors.scaling import with_weights_of
from kpwidgets.fitting.errors.verdict import (
    FitVerdict,
    VerdictProperty,
    goodness_of_fit,
    is_detection,
    verdict_on,
)
from kpwidgets.fitting.scenes.model import SceneModel
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.whitening import Whitened
from kpwidgets.scenes.scene import Scene
from kpwidgets.scenes.stars import Companion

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
        The data that was fitted.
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
    star_diameter_mas, star_diameter_err_mas : float or None
        The star's diameter from the amplitudes, and its 1σ error: that of a uniform disc beside a
        companion, and that of the star alone if nothing is `detected`. They are None if the fit
        took the star as a point.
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
    star_diameter_mas: float | None = None
    star_diameter_err_mas: float | None = None
    # Why the companions are not to be claimed, however significant they are, if so.
    _objection: str = ""
    # What the amplitudes add to the verdict on a detection, as a clause.
    _remark: str = ""
    # Unless the fit is of point sources alone: what was fitted, with every nuisance term free, and
    # the covariance of those parameters.
    _model: SceneModel | None = None
    _model_covariance: np.ndarray | None = None
    # The relative variance of each component, which `covariance` includes beside `error_scale`.
    _variances: np.ndarray | None = None
    _recipe: Recipe | None = dataclasses.field(default=None, init=False)

    @property
    def n_data(self) -> int:
        """The number of independent observables."""
        return self.data.n_data

    @property
    def scene(self) -> Scene:
        """The whole model: the companions, the star, and any background and resolved flux."""
        return Scene(*self.companions) if self._model is None else self._model.scene

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, χ² + n_parameters·ln(n_data), as `ModelFit.bic`."""
        n_parameters = 3 * len(self.companions) if self._model is None else len(self._model.names)
        return self.chi2 + n_parameters * float(np.log(self.n_data))

    @property
    def detected(self) -> bool:
        """Whether a companion is claimed: the false alarm is under 0.0027, and no check objects."""
        return is_detection(self.false_alarm) and not self._objection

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
        return with_weights_of(data, self.data, self._variances)

    @property
    def _host(self) -> Scene:
        """The `scene` without the `companions`."""
        parts = self.scene.components.items()
        return Scene(**{name: part for name, part in parts if not name.startswith("companion")})

    def _less_host(self, white: Whitened) -> Whitened:
        """Return the fitted data less all but the `companions`, so that they can be moved."""
        if self._model is None:
            return white
        host = self._host
        bounds = {
            name: self._model.bounds[name] for name in self._model.names if name in host.parameters
        }
        return SceneModel(host, bounds).as_host(white.reweighted(self._variances))

    def summary(self) -> str:
        """Return the fit in words.

        Returns
        -------
        str
            The target, each companion's position and brightness, the reduced χ² and the `verdict`.
        """
        sources = "; ".join(map(describe, self.companions)) or "a single star"
        if self.star_diameter_mas is not None:
            sources += (
                f". {_describe_star(self.star_diameter_mas, self.star_diameter_err_mas or 0)}"
            )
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
                "companions": [
                    {**c._as_dict(), "flux_ratio": c.flux_ratio} for c in self.companions
                ],
                "detected": self.detected,
                "verdict": str(self.verdict),
                "is_local": self.is_local,
                "star_diameter_mas": self.star_diameter_mas,
                "star_diameter_err_mas": self.star_diameter_err_mas,
                **{name: getattr(self, name) for name in names.split()},
                "evidence": [asdict(step) for step in self.evidence],
                "rivals": [asdict(minimum) for minimum in self.rivals],
                "notes": self.notes,
            }
        )

    def _columns(self) -> dict[str, Any]:
        names = list(_COMPANION_FIELDS)
        if any(companion.diameter_mas for companion in self.companions):
            names += ["diameter_mas", "diameter_err_mas"]
        return {name: [getattr(c, name) for c in self.companions] for name in names}


def _describe_star(diameter_mas: float, error_mas: float) -> str:
    """Return a star's diameter in words, or its 2σ upper limit if it is not measured."""
    if diameter_mas > 2 * error_mas:
        return f"The star is {with_error(diameter_mas, error_mas)} mas across"
    return f"The star is unresolved, under {diameter_mas + 2 * error_mas:.3g} mas across"


def describe(companion: Companion) -> str:
    """Return a companion's position and brightness in words, with their errors if it has any."""
    text = (
        f"{with_error(companion.sep_mas, companion.sep_err_mas)} mas, "
        f"PA {with_error(companion.pa_deg, companion.pa_err_deg)}°, "
        f"Δmag {with_error(companion.dmag, companion.dmag_err)}"
    )
    if companion.diameter_mas:
        text += f", {with_error(companion.diameter_mas, companion.diameter_err_mas)} mas across"
    return text
