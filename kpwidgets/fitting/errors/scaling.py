"""Scale the stated errors to what a fit's residuals show, one variance component at a time.

The result is always whitened data and a number, whose product is the errors. There are two ways to
split them:

- The data keeps the stated weights, and the number is the rms excess of the components that fix the
  parameters. The fit is then the one that other programs give, with honest errors.
- The data has each component divided by its own standard deviation. That is more precise, and a
  search needs it to see past a large shared error, but it leans harder on the model being exact.

Where no component stands out the two are the same, and the number is √(reduced χ²).
"""

from typing import NamedTuple

import numpy as np

from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.point_sources import model_phases, phases_and_slopes
from kpwidgets.phases.whitening import Whitened

# Weights that are within this factor of the best cost a fit at most 2% of its precision.
_NEARLY_SAME_WEIGHTS = 1.5
# The stated weights are kept if they give at most this many times the least variance, which is
# errors three times as large, and the model still has this signal-to-noise ratio.
_MOST_LOSS = 10
_WELL_MEASURED = 5
_TINY = 1e-300  # keeps 0/0 away


class ScaledErrors(NamedTuple):
    """Data with its components reweighted, and the factor on all of its errors after that."""

    white: Whitened
    error_scale: float


class Residuals(NamedTuple):
    """What a fitted model leaves of some data.

    Attributes
    ----------
    white : Whitened
        The data, with the weights that the fit used.
    values : ndarray, shape (n_data,)
        The whitened data minus the model.
    slopes : ndarray, shape (n_data, n_parameters)
        The whitened model's derivatives.
    """

    white: Whitened
    values: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of_sources(cls, white: Whitened, model: np.ndarray) -> "Residuals":
        """Return the residuals of point sources, shape (n, 3). There may be none."""
        values = white.residuals(model_phases(white, model[None]))[:, 0]
        return cls(white, values, whitened_slopes(white, model))

    @property
    def chi2_reduced(self) -> float:
        """The reduced χ², against the stated errors."""
        n_free = max(self.white.n_data - self.slopes.shape[1], 1)
        return float(as_stated(self.white, self.values[:, None]).sum()) / n_free

    def variances(self) -> np.ndarray:
        """Return each component's variance over the stated one."""
        components = self.white.components
        chi2 = as_stated(self.white, self.values[:, None])[:, 0]
        return components.variances(chi2, components.degrees_of_freedom(self.slopes))

    def best_weights(self) -> Whitened:
        """Return the data as it should be fitted. It is the same object if little would change."""
        variances = self.variances()
        change = variances / variances_of(self.white)
        if change.max() < _NEARLY_SAME_WEIGHTS * change.min():
            return self.white
        return self._with(variances, self.signal()).white

    def signal_to_noise(self) -> float:
        """Return the model's flux over its error, for stated weights and the measured variances."""
        power = as_stated(self.white, self.signal())[:, 0] + _TINY
        return float(power.sum() / np.sqrt(power @ self.variances() + _TINY))

    def prefers_stated_weights(self) -> bool:
        """Return whether the stated weights measure the model well, and not far worse than any."""
        variances = self.variances()
        shares = self._shares_of_parameters()
        loss = (shares @ variances) * (shares @ (1 / variances))
        return bool(loss < _MOST_LOSS and self.signal_to_noise() > _WELL_MEASURED)

    def errors_with_stated_weights(self) -> ScaledErrors:
        """Return the errors that the residuals show, or the stated ones if those are larger."""
        variance = self._shares_of_parameters() @ self.variances()
        return ScaledErrors(self.white.reweighted(None), float(np.sqrt(max(variance, 1))))

    def errors_with_best_weights(self, signals: np.ndarray | None = None) -> ScaledErrors:
        """Return each component's errors as the residuals show them, and at least as stated.

        `signals`, shape (n_data, n), keep the significance that they have with the stated errors,
        so that the error scale is the factor on their flux's error. By default it is the model.
        """
        variances = np.maximum(self.variances(), 1)
        return self._with(variances, self.signal() if signals is None else signals)

    def errors_by_kind(self) -> ScaledErrors:
        """Return the errors of phases and amplitudes, each with its stated weights if they will do.

        The two kinds are then weighted against each other by the errors that they show.
        """
        variances = self.variances()
        all_shares = self._shares_of_parameters()
        of_amplitudes = self.white.components.of_amplitudes
        for own in (of_amplitudes, ~of_amplitudes):
            shares = all_shares[own] / (all_shares[own].sum() + _TINY)
            mean_variance = shares @ variances[own]
            if 0 < mean_variance * (shares @ (1 / variances[own])) < _MOST_LOSS:
                variances[own] = mean_variance
        return self._with(np.maximum(variances, 1), self.signal())

    def _shares_of_parameters(self) -> np.ndarray:
        """Return how much each component has to say about the parameters, with stated weights."""
        components = self.white.components
        if not self.slopes.size or len(components.sizes) == 1:
            return components.sizes / components.sizes.sum()
        slopes = components.multiply(self.slopes, np.sqrt(variances_of(self.white)))
        taken = components.sizes - components.degrees_of_freedom(slopes)
        return taken / taken.sum()

    def curvature_with(self, other: Whitened) -> np.ndarray:
        """Return the model's JᵀJ for the same data with other weights."""
        slopes = self.slopes
        if other is not self.white:
            factors = np.sqrt(variances_of(self.white) / variances_of(other))
            slopes = other.components.multiply(slopes, factors)
        return slopes.T @ slopes

    def signal(self) -> np.ndarray:
        """Return the whitened model, as one column."""
        return (self.white.values - self.values)[:, None]

    def _with(self, variances: np.ndarray, signals: np.ndarray) -> ScaledErrors:
        """Split the components' variances into relative weights and one factor."""
        common = variances[0]
        if np.ptp(variances):
            power = as_stated(self.white, signals).sum(axis=1) + _TINY
            common = 1 / np.average(1 / variances, weights=power / power.max())
        return ScaledErrors(self.white.reweighted(variances / common), float(np.sqrt(common)))


def scaling_note(error_scale: float, chi2_reduced: float) -> str:
    """Return the note that says that the errors were scaled up by this factor, and why."""
    reduced = f"The reduced χ² is {chi2_reduced:.3g}"
    if np.isclose(error_scale**2, chi2_reduced, rtol=0.01):
        return f"{reduced}, so the errors are scaled up by {error_scale:.3g}."
    return (
        f"{reduced}. The errors are scaled up by {error_scale:.3g}, to match the residuals that "
        "can mimic a source, such as an error that the sets share."
    )


def with_weights_of(
    data: KernelPhases, fitted: KernelPhases, variances: np.ndarray | None
) -> Whitened:
    """Return `data` with the variances that a fit measured in `fitted`, if the two are alike."""
    stated = check_data(data)
    is_alike = np.array_equal(stated.components.sizes, fitted._white.components.sizes)
    return stated.reweighted(variances if is_alike else None)


def as_stated(white: Whitened, vectors: np.ndarray) -> np.ndarray:
    """Return the squares of whitened columns in each component, against the stated errors."""
    return variances_of(white)[:, None] * white.components.split(vectors)


def variances_of(white: Whitened) -> np.ndarray:
    """Return the factor on each component's stated variance that the data was whitened with."""
    return np.ones(len(white.components.sizes)) if white.variances is None else white.variances


def whitened_slopes(white: Whitened, model: np.ndarray) -> np.ndarray:
    """Return the whitened derivatives, shape (n_data, 3n), of a model of n point sources.

    Columns for the host's free parameters follow, if it has any.
    """
    if not len(model):
        return white.absorbed
    _, slopes = phases_and_slopes(white, model[None])
    return np.hstack([white.project(slopes.reshape(white.n_uv, -1)), white.absorbed])
