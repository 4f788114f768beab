"""`ModelFit`: the result of fitting any scene."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from kpwidgets.base.recipe import Recipe
from kpwidgets.base.result import Result, plain, with_error
from kpwidgets.fitting.errors.scaling import with_weights_of
from kpwidgets.fitting.scenes.model import SceneModel
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.whitening import Whitened
from kpwidgets.scenes.custom import WholeScene
from kpwidgets.scenes.scene import Scene
from kpwidgets.scenes.stars import Companion


@dataclass(frozen=True, eq=False, repr=False)
class ModelFit(Result):
    """The result of `fit_scene`, `fit_model` or `fit_ring`. It serves wherever a scene does.

    Attributes
    ----------
    data : KernelPhases
        The phases that were fitted.
    name : str
        The names of the scene's components, or that of the visibility function.
    function : callable
        The visibility function, ``function(u, v, **parameters)``.
    parameters : dict of str to float
        The best value of each parameter, the fixed ones too.
    errors : dict of str to float
        The 1σ error of each, which includes `error_scale`. It is 0 for a fixed parameter, and at
        most the width of the bounds for a free one.
    covariance : ndarray, shape (n_free, n_free)
        Of the free parameters, in the order of the bounds. It includes `error_scale`.
    chi2, chi2_reduced : float
        χ² against the errors as given, and that over the degrees of freedom.
    error_scale : float
        The factor, at least 1, by which the errors were scaled up.
    notes : tuple of str
        The warnings that the fit gave.
    """

    data: KernelPhases
    name: str
    function: Callable[..., np.ndarray]
    parameters: dict[str, float]
    errors: dict[str, float]
    covariance: np.ndarray
    chi2: float
    chi2_reduced: float
    error_scale: float
    notes: tuple[str, ...]
    # The scene at the best fit with its bounds, and the covariance of all that is free in it.
    _model: SceneModel | None = None
    _model_covariance: np.ndarray | None = None
    # The relative variance of each component, which `covariance` includes beside `error_scale`.
    _variances: np.ndarray | None = None
    # `fit_ring` and `fit_model` name their parameters without this, such as "ring.".
    _prefix: str = ""
    _recipe: Recipe | None = field(default=None, init=False)

    @cached_property
    def scene(self) -> Scene:
        """The fitted scene, with any resolved flux that was added as a nuisance term."""
        if self._model is None:
            return Scene(WholeScene(self.function, **self.parameters))
        return self._model.scene._with_errors(self._free_errors)

    @property
    def companions(self) -> tuple[Companion, ...]:
        """The scene's components that are a `Companion`, with their errors."""
        return self.scene.companions

    @property
    def _free_errors(self) -> dict[str, float]:
        """The error of each free parameter, by its name in the scene."""
        if self._model is None or self._model_covariance is None:
            return {}
        return errors_within_bounds(self._model, self._model_covariance)

    @property
    def _listed(self) -> dict[str, tuple[float, float]]:
        """The values and errors to display. A scene's many fixed parameters are left out."""
        listed = {}
        if self._prefix or self._model is None:
            listed = {name: (value, self.errors[name]) for name, value in self.parameters.items()}
        for name, error in self._free_errors.items():
            listed[name.removeprefix(self._prefix)] = (self.scene.parameters[name], error)
        return listed

    def _weighted(self, data: KernelPhases) -> Whitened:
        """Return the fitted data, or a copy, with the weights behind `covariance`.

        Its errors are to be multiplied by `error_scale`. Other data keeps its stated weights.
        """
        return with_weights_of(data, self.data, self._variances)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion: χ² plus ln(n_data) for each free parameter.

        Lower is better, and a difference of 6 or more matters if the stated errors are right.
        `compare_models` does not need them to be.
        """
        n_free = len(self._free_errors or self.covariance)
        return self.chi2 + n_free * float(np.log(self.data.n_data))

    def visibility(self, u_per_mas: np.ndarray, v_per_mas: np.ndarray) -> np.ndarray:
        """Return the fitted model's visibility.

        Parameters
        ----------
        u_per_mas, v_per_mas : ndarray, shape (n,)
            Spatial frequencies east and north, in cycles per milliarcsecond.

        Returns
        -------
        ndarray of complex, shape (n,)
            The visibility of the whole scene, star included.
        """
        return self.function(u_per_mas, v_per_mas, **self.parameters)

    def summary(self) -> str:
        """Return the fit in words.

        Returns
        -------
        str
            The target, the model, each parameter with its error, and the reduced χ².
        """
        values = ", ".join(
            f"{name} {with_error(value, error)}" for name, (value, error) in self._listed.items()
        )
        return (
            f"{self.data.label}, {self.name}: {values}. "
            f"Reduced χ² {self.chi2_reduced:.2f} for {self.data.n_data} data."
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the fit as plain values, ready for JSON.

        Returns
        -------
        dict
            The target's name, `bic` and the attributes, without the data, function and covariance.
        """
        names = "name parameters errors chi2 chi2_reduced bic error_scale notes"
        about = {"target": self.data.target, "simulated": self.data.simulated}
        return plain(about | {name: getattr(self, name) for name in names.split()})

    def _columns(self) -> dict[str, Any]:
        values, errors = zip(*self._listed.values(), strict=True)
        return {"parameter": list(self._listed), "value": list(values), "value_err": list(errors)}


def errors_within_bounds(model: SceneModel, covariance: np.ndarray) -> dict[str, float]:
    """Return each free parameter's 1σ error, which is never more than the width of its bounds."""
    errors = np.minimum(np.sqrt(np.diag(covariance)), model.high - model.low)
    return dict(zip(model.names, errors.tolist(), strict=True))
