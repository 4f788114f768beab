"""Errors from the scatter between epochs or image sets, whatever the stated errors say."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, check_count, make_rng, warn
from kpwidgets.base.jobs import progress_bar
from kpwidgets.base.result import Result, plain
from kpwidgets.calibration.calibrate import Recalibration
from kpwidgets.fitting.companions import CompanionFit, describe, fit_companions
from kpwidgets.fitting.false_alarm import is_detection
from kpwidgets.fitting.least_squares import Variants, refine_each
from kpwidgets.fitting.search_range import choose_range
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.point_sources import Companion, as_parameters

MAX_DRAWS = 100_000
_FEW_EPOCHS = 8
_DRAWS_AT_ONCE = 100


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Result):
    """The result of `bootstrap`.

    Attributes
    ----------
    companions : tuple of Companion
        The fit's, with half the central 68% of the draws as their errors.
    draws : ndarray, shape (n_draws, n_companions, 3)
        Separation, position angle (running on past 0° and 360°) and dmag.
    """

    label: str
    simulated: bool
    companions: tuple[Companion, ...]
    draws: np.ndarray
    n_epochs: int
    notes: tuple[str, ...]

    def summary(self) -> str:
        return (
            f"{self.label}: {'; '.join(map(describe, self.companions))}. Errors from "
            f"{len(self.draws)} resamplings of {self.n_epochs} epochs or sets."
        )

    def to_dict(self) -> dict[str, Any]:
        about = {name: getattr(self, name) for name in ("label", "simulated", "n_epochs", "notes")}
        companions = [asdict(companion) for companion in self.companions]
        return plain({"companions": companions, "n_draws": len(self.draws), **about})

    def _columns(self) -> dict[str, Any]:
        names = ("sep_mas", "sep_err_mas", "pa_deg", "pa_err_deg", "dmag", "dmag_err")
        return {name: [getattr(c, name) for c in self.companions] for name in names}


def _set_shifts(
    again: Recalibration, fit: CompanionFit, times: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return what drawing all the sets anew does to the whitened data, (n_data, n_draws).

    `times` says how often each target set is drawn. Of the calibrators only what all target sets
    have in common counts, since the rest is in those sets' own scatter.
    """
    night, (n_targets, n_draws) = again.night, times.shape
    left_rad = night.first.independent(again.solution.values_rad - again.signal_rad(fit))
    extra = times * n_targets / (n_targets - 1) - 1
    shifts_rad = (left_rad - left_rad.mean(axis=0))[..., None] * extra[:, None]

    weights, offsets_rad = again.solution.about["weights"].mean(0), night.calibrator_offsets_rad
    n_sets = len(weights)
    scatter_rad = (offsets_rad - offsets_rad.mean(axis=0)) * np.sqrt(n_sets / (n_sets - 1))
    shifts_rad += (weights @ scatter_rad[rng.integers(n_sets, size=(n_draws, n_sets))]).T
    return again.data._white.whiten([night.first.projection.T @ shifts_rad])


def bootstrap(
    data: Any,
    fit: CompanionFit | None = None,
    *,
    n_draws: int = 500,
    calibration: Mapping[str, Any] | None = None,
    seed: int | None = 0,
    progress: bool = True,
) -> Bootstrap:
    """Draw the epochs or image sets anew, with replacement, and fit each draw from `fit`.

    The stated errors only weight the data. The channels of one epoch are drawn together.

    Parameters
    ----------
    data : KernelPhases, or image sets
        Image sets are calibrated first, and their calibrators are drawn anew too.
    fit : CompanionFit, optional
        By default a blind fit of one companion.
    calibration : dict, optional
        Options of `calibrate`, for image sets.
    """
    again = None
    if isinstance(data, list | tuple) and data and not isinstance(data[0], KernelPhases):
        again = Recalibration(data, calibration or {})
        data = again.data
    white, rng = check_data(data), make_rng(seed)
    n_draws = check_count("n_draws", n_draws, 20, MAX_DRAWS)
    names, numbers = np.unique([s.epoch for s in data.snapshots], return_inverse=True)
    if (n_epochs := len(names)) < 3:
        raise InputError(
            f"{data.label} has too few epochs or sets, {n_epochs}: a bootstrap needs at least 3. "
            "Add data, or use kp.sample."
        )
    fit = fit_companions(data) if fit is None else fit
    if not isinstance(fit, CompanionFit) or not fit.companions:
        raise InputError("A bootstrap needs a fit with a companion. Run fit_companions first.")
    epoch_of_row = np.empty(white.n_data, dtype=int)
    for number, rows in zip(numbers, white.data_rows, strict=True):
        epoch_of_row[rows] = number
    draws_calibrators = again is not None and len(again.night.calibrators) > 2

    field, best, parts = (
        choose_range(data, fit.min_sep_mas, fit.max_sep_mas),
        as_parameters(fit),
        [],
    )
    for first in progress_bar(range(0, n_draws, _DRAWS_AT_ONCE), "Resampling", None, progress):
        count = min(_DRAWS_AT_ONCE, n_draws - first)
        # Drawing one fewer than there are makes up for the scatter that a small sample hides.
        times = rng.multinomial(n_epochs - 1, np.full(n_epochs, 1 / n_epochs), count).T
        if again and draws_calibrators:
            versions = Variants(_set_shifts(again, fit, times[numbers], rng))
        else:
            versions = Variants(np.zeros((white.n_data, count)), np.sqrt(times[epoch_of_row]))
        parts.append(refine_each(white, np.tile(best, (count, 1, 1)), field, versions)[0])
    draws = np.concatenate(parts)

    low, high = np.percentile(draws, [15.865, 84.135], axis=0)
    companions = tuple(
        replace(c, sep_err_mas=sep_mas, pa_err_deg=pa_deg, dmag_err=dmag)
        for c, (sep_mas, pa_deg, dmag) in zip(
            fit.companions, ((high - low) / 2).tolist(), strict=True
        )
    )
    is_shared = any(block.shared_rad is not None for block in data.blocks)
    n_calibrators = len(again.night.calibrators) if again and draws_calibrators else np.inf
    doubts = {
        f"{n_calibrators} calibrator sets show too little of their own scatter, so the errors may "
        "be a quarter too small.": n_calibrators <= _FEW_EPOCHS,
        f"With only {n_epochs} epochs or sets the errors are themselves uncertain by "
        f"{(2 * n_epochs - 2) ** -0.5:.0%}.": n_epochs < _FEW_EPOCHS,
        "The sets share an error of calibration, whose size is taken as stated. To resample it, "
        "give the image sets, with three calibrator sets or more.": is_shared
        and not draws_calibrators,
        "The fit is no detection, so these errors mean little.": not is_detection(fit.false_alarm),
    }
    notes = tuple(text for text, applies in doubts.items() if applies)
    warn(*notes)
    return Bootstrap(data.label, data.simulated, companions, draws, n_epochs, notes)
