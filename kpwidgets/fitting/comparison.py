"""`compare_models`: which of several fits the data prefers, whatever its stated errors."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, counted, warn
from kpwidgets.base.result import Result, plain
from kpwidgets.fitting.companions import CompanionFit
from kpwidgets.fitting.errors.scaling import Residuals
from kpwidgets.fitting.sampling.free_parameters import Fit, FreeParameters, is_undetected
from kpwidgets.fitting.scenes.model import SceneModel
from kpwidgets.phases.whitening import Whitened

DECISIVE_DELTA_BIC = 6  # odds of about 20 to 1
# With fewer degrees of freedom than this, the measured variance is uncertain by over 30%.
_FEW_DEGREES_OF_FREEDOM = 20


@dataclass(frozen=True, eq=False, repr=False)
class ModelComparison(Result):
    """The result of `compare_models`. The models are in order of preference.

    Attributes
    ----------
    label : str
        The name of the data.
    simulated : bool
        Whether the data is simulated.
    names : tuple of str
        The models.
    n_parameters : ndarray of int, shape (n_models,)
        How many free parameters each has, with its nuisance terms.
    chi2 : ndarray, shape (n_models,)
        The least χ² of each, against the one set of scaled errors.
    n_data : int
        The number of independent observables.
    error_scale : float
        The factor, at least 1, by which the errors were scaled up.
    errors_from : str
        The model whose residuals set the errors.
    notes : tuple of str
        Warnings about the comparison.
    """

    label: str
    simulated: bool
    names: tuple[str, ...]
    n_parameters: np.ndarray
    chi2: np.ndarray
    n_data: int
    error_scale: float
    errors_from: str
    notes: tuple[str, ...]

    @property
    def delta_bic(self) -> np.ndarray:
        """Each model's χ² + n_parameters·ln(n_data), minus the least."""
        bic = self.chi2 + self.n_parameters * np.log(self.n_data)
        return bic - bic.min()

    @property
    def preferred(self) -> str | None:
        """The model that leads all the others by a ΔBIC of 6 or more, or None if none does."""
        return self.names[0] if self.delta_bic[1] >= DECISIVE_DELTA_BIC else None

    @property
    def verdict(self) -> str:
        """One sentence that says which model is preferred, or that the data cannot tell."""
        lead = f"ΔBIC {self.delta_bic[1]:.1f}"
        if self.preferred is not None:
            return f"The data prefers “{self.names[0]}”, by {lead} over “{self.names[1]}”."
        n_close = int(np.sum(self.delta_bic < DECISIVE_DELTA_BIC))
        others = " or ".join(f"“{name}”" for name in self.names[1:n_close])
        return f"The data cannot tell “{self.names[0]}” from {others} ({lead})."

    def summary(self) -> str:
        """Return the comparison in words.

        Returns
        -------
        str
            The target, the `verdict`, and how the errors were scaled.
        """
        return (
            f"{self.label}: {self.verdict} Every model has the errors that the residuals of "
            f"“{self.errors_from}” show, {self.error_scale:.3g} times those stated."
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the comparison as plain values, ready for JSON.

        Returns
        -------
        dict
            The table's columns, the verdict and the other attributes.
        """
        names = "label simulated preferred verdict n_data error_scale errors_from notes"
        return plain(self._columns() | {name: getattr(self, name) for name in names.split()})

    def _columns(self) -> dict[str, Any]:
        return {
            "model": list(self.names),
            "n_parameters": self.n_parameters,
            "chi2": self.chi2,
            "delta_bic": self.delta_bic,
        }


def compare_models(fits: Iterable[Fit] | Mapping[str, Fit]) -> ModelComparison:
    """Compare fits of the same data by their BIC, with one common set of scaled errors.

    Stated errors are often several times too small, and each fit's own `bic` then overstates every
    difference. Here the errors are measured from the residuals of the model that explains the data
    best, and are never smaller than stated. Every model is then refined with those errors.

    Parameters
    ----------
    fits : sequence or dict of CompanionFit or ModelFit
        Two or more fits. The keys of a dict name them.

    Returns
    -------
    ModelComparison
        A table of χ², the number of parameters and ΔBIC, with a `verdict`.

    Raises
    ------
    InputError
        If there are fewer than two fits, or they are not of the same data.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> data = kp.datasets.simulated_binary(dmag=4)  # simulated
    >>> kp.compare_models([kp.fit_companions(data, n) for n in (0, 1)]).preferred
    '1 companion'
    """
    by_name = _named(fits)
    data = next(iter(by_name.values())).data
    models = [FreeParameters.of(fit).model for fit in by_name.values()]
    n_parameters = np.array([len(model.names) for model in models])
    penalties = n_parameters * np.log(data.n_data)

    pairs = zip(models, by_name.values(), strict=True)
    residuals = [model.residuals(fit._weighted(data)) for model, fit in pairs]
    best = int(np.argmin(penalties + [_misfit(each) for each in residuals]))
    white, error_scale = residuals[best].errors_with_best_weights()
    chi2 = np.array([_least_chi2(white, model) for model in models]) / error_scale**2

    order = np.argsort(chi2 + penalties, kind="stable")
    names = tuple(list(by_name)[index] for index in order)
    notes = _notes(names[0], by_name[names[0]], data.n_data - n_parameters[best])
    warn(*notes)
    return ModelComparison(
        data.label,
        data.simulated,
        names,
        n_parameters=n_parameters[order],
        chi2=chi2[order],
        n_data=data.n_data,
        error_scale=error_scale,
        errors_from=list(by_name)[best],
        notes=notes,
    )


def _named(fits: Iterable[Fit] | Mapping[str, Fit]) -> dict[str, Fit]:
    """Check the fits, and give each a name of its own."""
    given = fits.values() if isinstance(fits, Mapping) else fits
    listed = list(given) if isinstance(given, Iterable) else []
    if len(listed) < 2 or not all(isinstance(fit, Fit) for fit in listed):
        raise InputError("Give a list or a dict of two or more fits, such as those of fit_scene.")
    first = listed[0].data._white.values
    for fit in listed:
        values = fit.data._white.values
        if values.shape != first.shape or not np.allclose(values, first):
            raise InputError(
                "These fits are not all of the same data, so their χ² cannot be compared. Fit each "
                "model to one data set, with amplitudes in all or in none."
            )

    names = map(str, fits) if isinstance(fits, Mapping) else map(_default_name, listed)
    by_name: dict[str, Fit] = {}
    for number, (name, fit) in enumerate(zip(names, listed, strict=True), start=1):
        by_name[f"{name} (fit {number})" if name in by_name else name] = fit
    return by_name


def _default_name(fit: Fit) -> str:
    if not isinstance(fit, CompanionFit):
        return fit.name
    return counted(len(fit.companions), "companion") if fit.companions else "no companion"


def _misfit(residuals: Residuals) -> float:
    """Return −2·ln(likelihood), up to a constant, if each variance is what the residuals show."""
    return float(residuals.white.components.sizes @ np.log(residuals.variances()))


def _least_chi2(white: Whitened, model: SceneModel) -> float:
    """Return χ² at the minimum nearest to a fit, which may have had other weights."""
    if not model.names:
        return float(np.sum(model.residuals(white).values ** 2))
    return float(model.descend(white, model.point[None])[1][0])


def _notes(name: str, leader: Fit, degrees_of_freedom: int) -> tuple[str, ...]:
    """Return the warnings about a comparison that the fit `leader`, called `name`, leads."""
    notes = []
    if degrees_of_freedom < _FEW_DEGREES_OF_FREEDOM:
        notes.append(
            f"The errors were measured from only {counted(degrees_of_freedom, 'degree')} of "
            "freedom, so each ΔBIC is itself uncertain by a third or more."
        )
    if is_undetected(leader):
        notes.append(
            f"“{name}” leads, but is no detection. BIC does not allow for the size of the field "
            "that was searched, and the fit's own verdict does."
        )
    return tuple(notes)
