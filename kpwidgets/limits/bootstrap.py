"""Errors from the scatter between epochs or image sets, whatever the stated errors say."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, check_count, make_rng, warn
from kpwidgets.base.jobs import progress_bar
from kpwidgets.base.result import Result, plain, with_error
from kpwidgets.calibration.calibrate import data_and_recalibration
from kpwidgets.extraction.image_set import ImageSet
from kpwidgets.fitting.companions import describe, fit_companions
from kpwidgets.fitting.descent import Variants
from kpwidgets.fitting.errors.scaling import variances_of
from kpwidgets.fitting.sampling.free_parameters import (
    Fit,
    FreeParameters,
    free_parameters_of,
    is_undetected,
)
from kpwidgets.phases.closure.blocks import epoch_numbers
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.point_sources import PARAMETERS, Companion, as_parameters
from kpwidgets.phases.whitening import Whitened
from kpwidgets.scenes.scene import Scene

MAX_DRAWS = 100_000
_MIN_DRAWS = 20
_DRAWS_AT_ONCE = 100  # fitted together, as one batch
# With fewer epochs than the first, there is nothing to resample. With fewer than the second,
# their scatter is itself so uncertain that the result gets a warning.
_MIN_RESAMPLED = 3
_FEW_RESAMPLED = 8
_ONE_SIGMA_PERCENTILES = (15.865, 84.135)


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Result):
    """The result of `bootstrap`.

    Attributes
    ----------
    label : str
        The name of the data.
    simulated : bool
        Whether the data is simulated.
    companions : tuple of Companion
        The fit's, with half the central 68% of the draws as their errors.
    draws : ndarray, shape (n_draws, n_companions, 3)
        Separation, position angle (running on past 0° and 360°) and dmag.
    n_epochs : int
        The number of epochs or target sets that were resampled.
    notes : tuple of str
        Warnings about the errors.
    """

    label: str
    simulated: bool
    companions: tuple[Companion, ...]
    draws: np.ndarray
    n_epochs: int
    notes: tuple[str, ...]
    _of_fit: FreeParameters | None = None
    _samples: np.ndarray | None = None

    @property
    def _free(self) -> FreeParameters:
        return self._of_fit or FreeParameters.of_points(as_parameters(self.companions))

    @property
    def names(self) -> tuple[str, ...]:
        """The fit's free parameters, named as in a `Posterior`."""
        return self._free.names

    @property
    def samples(self) -> np.ndarray:
        """Each of `names` in each draw, shape (n_draws, n_parameters). Angles run on smoothly."""
        return self.draws.reshape(len(self.draws), -1) if self._samples is None else self._samples

    @property
    def errors(self) -> dict[str, float]:
        """Half the central 68% of the draws, for each of `names`."""
        return dict(zip(self.names, _half_intervals(self.samples).tolist(), strict=True))

    @property
    def scene(self) -> Scene:
        """The fit's scene, whose companions carry the resampled errors."""
        return self._free.scene_at(self._free.model.point, _half_intervals(self.samples))

    def summary(self) -> str:
        """Describe the result in a line.

        Returns
        -------
        str
            The companions, or else all the free parameters, with their resampled errors.
        """
        values = "; ".join(map(describe, self.companions))
        if not self._free.are_point_sources:
            rows = zip(*self._parameter_columns().values(), strict=True)
            values = ", ".join(f"{name} {with_error(value, error)}" for name, value, error in rows)
        return (
            f"{self.label}: {values}. Errors from "
            f"{len(self.draws)} resamplings of {self.n_epochs} epochs or sets."
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain values.

        Returns
        -------
        dict
            The attributes, with the number of draws in place of the draws, and a table of the
            free parameters.
        """
        about = {name: getattr(self, name) for name in ("label", "simulated", "n_epochs", "notes")}
        companions = [companion._as_dict() for companion in self.companions]
        about["parameters"] = self._parameter_columns()
        return plain({"companions": companions, "n_draws": len(self.draws), **about})

    def _parameter_columns(self) -> dict[str, Any]:
        return {
            "parameter": list(self.names),
            "value": self._free.model.point,
            "value_err": _half_intervals(self.samples),
        }

    def _columns(self) -> dict[str, Any]:
        if not self._free.are_point_sources:
            return self._parameter_columns()
        names = ("sep_mas", "sep_err_mas", "pa_deg", "pa_err_deg", "dmag", "dmag_err")
        return {name: [getattr(each, name) for each in self.companions] for name in names}


def bootstrap(
    data: KernelPhases | Sequence[ImageSet],
    fit: Fit | None = None,
    *,
    n_draws: int = 500,
    calibration: Mapping[str, Any] | None = None,
    seed: int | None = 0,
    progress: bool = True,
) -> Bootstrap:
    """Resample the epochs or image sets with replacement, and fit each draw, starting from `fit`.

    The stated errors only weight the data. The channels of one epoch are drawn together. An error
    that the epochs share is measured from the fit's residuals, and is included.

    Parameters
    ----------
    data : KernelPhases or sequence of ImageSet
        With three epochs or target sets at least. Image sets are calibrated first.
    fit : CompanionFit or ModelFit, optional
        By default a blind fit of one companion.
    n_draws : int, default 500
        How many times to resample.
    calibration : dict, optional
        Arguments of `calibrate`, for image sets.
    seed : int or None, default 0
        For the draws.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    Bootstrap
        The fit's parameters, with errors from the scatter of the draws.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> sets = kp.datasets.simulated_sets()
    >>> kp.bootstrap(sets, n_draws=50, progress=False).draws.shape
    (50, 1, 3)
    """
    data, _ = data_and_recalibration(data, calibration)
    check_data(data)
    rng = make_rng(seed)
    n_draws = check_count("n_draws", n_draws, _MIN_DRAWS, MAX_DRAWS)
    epoch_of_snapshot = np.asarray(epoch_numbers(data.snapshots))
    n_epochs = int(epoch_of_snapshot.max()) + 1
    if n_epochs < _MIN_RESAMPLED:
        raise InputError(
            f"{data.label} has too few epochs or sets, {n_epochs}: a bootstrap needs at least "
            f"{_MIN_RESAMPLED}. Add data, or use kp.sample."
        )
    if fit is None:
        fit = fit_companions(data)
    free = free_parameters_of(fit, "A bootstrap")

    # Resampling sees only what differs between the epochs. What they share beyond that is measured
    # from the residuals, and is drawn anew from a Gaussian.
    white = fit._weighted(data)
    variances = free.model.residuals(white).variances() / variances_of(white)
    shared_errors = np.sqrt(np.maximum(variances - variances[white.components.rest], 0))
    batches = []
    for first in progress_bar(range(0, n_draws, _DRAWS_AT_ONCE), "Resampling", None, progress):
        count = min(_DRAWS_AT_ONCE, n_draws - first)
        weights = _resampled_weights(white, epoch_of_snapshot, count, rng)
        shifts = white.components.multiply(rng.standard_normal(weights.shape), shared_errors)
        starts = np.tile(free.model.point, (count, 1))
        batches.append(free.model.descend(white, starts, Variants(shifts, weights))[0])
    samples = np.concatenate(batches)

    companions = free.companions_in(free.scene_at(free.model.point, _half_intervals(samples)))
    draws = _draws_of_companions(free, samples)
    notes = _notes(fit, n_epochs)
    warn(*notes)
    return Bootstrap(data.label, data.simulated, companions, draws, n_epochs, notes, free, samples)


def _half_intervals(samples: np.ndarray) -> np.ndarray:
    """Return half the central 68% of each column."""
    low, high = np.percentile(samples, _ONE_SIGMA_PERCENTILES, axis=0)
    return (high - low) / 2


def _draws_of_companions(free: FreeParameters, samples: np.ndarray) -> np.ndarray:
    """Return `Bootstrap.draws`. A parameter that was not free has one value in all."""
    values = free.model.scene.parameters | dict(zip(free.model.names, samples.T, strict=True))
    draws = np.empty((len(samples), len(free.companions), len(PARAMETERS)))
    for row, companion in enumerate(free.companions):
        for column, parameter in enumerate(PARAMETERS):
            draws[:, row, column] = values[f"{companion}.{parameter}"]
    return draws


def _resampled_weights(
    white: Whitened, epoch_of_snapshot: np.ndarray, n_draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Return each residual's weight in each draw. An epoch drawn twice counts twice in χ²."""
    n_epochs = epoch_of_snapshot.max() + 1
    # Drawing one fewer than there are makes up for the scatter that a small sample hides.
    times_drawn = rng.multinomial(n_epochs - 1, np.full(n_epochs, 1 / n_epochs), n_draws).T
    epoch_of_row = np.empty(white.n_data, dtype=int)
    for epoch, rows in zip(epoch_of_snapshot, white.data_rows, strict=True):
        epoch_of_row[rows] = epoch
    return np.sqrt(times_drawn[epoch_of_row])


def _notes(fit: Fit, n_epochs: int) -> tuple[str, ...]:
    """Return the warnings about resampled errors."""
    notes = []
    if n_epochs < _FEW_RESAMPLED:
        relative_error = (2 * n_epochs - 2) ** -0.5  # of a sample's standard deviation
        notes.append(
            f"With only {n_epochs} epochs or sets the errors are themselves uncertain by "
            f"{relative_error:.0%}."
        )
    if is_undetected(fit):
        notes.append("The fit is no detection, so these errors mean little.")
    return tuple(notes)
