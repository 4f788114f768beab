"""Optimised calibrator weighting (section 4.2, `core.optimised`), applied to a night.

The paper alternates between fitting the weights and fitting the model, which can take hundreds of
rounds. We fit the model with the weights left free (`free_weights.py`), which gives the result that
the alternation converges to. Only Δ² is then iterated.
"""

from functools import partial

import numpy as np

from kpwidgets.base.errors import InputError, collect_warnings
from kpwidgets.calibration.free_weights import covariance_with_free_weights, fast_weights
from kpwidgets.calibration.night import Night, Solution
from kpwidgets.calibration.random_errors import SetNoise, as_correlation, variance_along
from kpwidgets.core.kernel import independent_kernel
from kpwidgets.core.optimised import floor_at_median, pooled_covariance, weights_and_delta2
from kpwidgets.fitting.companions import CompanionFit, fit_companions
from kpwidgets.fitting.least_squares import refine
from kpwidgets.fitting.search_range import choose_range
from kpwidgets.phases.blocks import Block
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import PARAMETERS, Companion, as_parameters

# The model is subtracted only if its false alarm is under this. Weights that are fitted round a
# peak of noise would make a detection of it.
_MOST_FALSE_ALARM = 0.05
# Δ² has converged when it changes by this fraction of the smallest variance.
_DELTA2_TOLERANCE = 0.01
_MOST_ROUNDS = 12
# With fewer frames than these, the modes that the frames miss would seem to have no error.
_MIN_FRAMES_PER_KERNEL_PHASE = 2
_MIN_FRAMES_IN_SET = 4
_TINY = 1e-300  # keeps 0/0 away where all of a set's weights are 0

_NO_MODEL_NOTE = (
    "The weights were fitted to a single star, so they take away part of any companion's signal. "
    "signal_survival measures how much."
)


class Optimised:
    """Subtract from each target set the weighted sum of calibrators that fits it best.

    Parameters
    ----------
    night : Night
        The sets.
    n_companions : int
        How many companions the blind fit seeks. 0 fits the weights to a single star.
    max_sep_mas : float or None
        How far out it seeks them.
    """

    def __init__(self, night: Night, n_companions: int, max_sep_mas: float | None) -> None:
        self._night = night
        self._n_companions = n_companions
        self._max_sep_mas = max_sep_mas

        n_independent_frames = sum(each.n_frames - 1 for each in night.sets)
        n_needed = _MIN_FRAMES_PER_KERNEL_PHASE * night.first.n_kernel_phases
        has_frames = n_independent_frames >= n_needed
        identity = np.eye(night.first.n_kernel_phases)
        self._modes, _ = independent_kernel(identity, _pooled_covariance(night, has_frames))
        self._projection = self._modes @ night.first.projection  # the paper's P₂
        self._target_rad2 = _variances_rad2(night.target_noise, self._modes, has_frames)
        self._calibrators_rad2 = _variances_rad2(night.calibrator_noise, self._modes, has_frames)
        self._calibrators_rad = self._kernel_phases_rad(night.calibrator_means_rad)

    def solve(self, means_rad: np.ndarray) -> Solution:
        """Calibrate the target sets' means."""
        weights, delta2_rad2 = self._weights_and_delta2(means_rad)
        model: tuple[Companion, ...] = ()
        about = {}
        note = _NO_MODEL_NOTE
        if self._n_companions:
            fit = self._blind_fit(self._data_with_free_weights(means_rad, delta2_rad2))
            about["false_alarm"] = fit.false_alarm
            if fit.companions and fit.false_alarm <= _MOST_FALSE_ALARM:
                model, weights, delta2_rad2 = self._refit(means_rad, fit, delta2_rad2)
                note = (
                    "The weights were fitted with a companion subtracted and are then taken as "
                    "exact, as in the paper, so a fit overstates its significance and its "
                    f"precision. With the weights free its false alarm is {fit.false_alarm:.2g}."
                )

        subtracted = [{name: getattr(each, name) for name in PARAMETERS} for each in model]
        delta_deg = np.sqrt(delta2_rad2) * self._night.deg_per_unit
        values_rad = means_rad - weights @ self._calibrators_rad @ self._projection
        return Solution(
            values_rad,
            self._projection,
            partial(self._block, values_rad, weights, delta2_rad2),
            about | {"weights": weights, "delta_deg": delta_deg, "subtracted": subtracted},
            (note,),
        )

    def _kernel_phases_rad(self, observables_rad: np.ndarray) -> np.ndarray:
        """Return the paper's x = P₂·φ, with closure phases unwrapped about the calibrators'."""
        night = self._night
        offsets_rad = night.first.independent(observables_rad - night.reference_rad)
        return (offsets_rad + night.reference_kernel_rad) @ self._modes.T

    def _weights_and_delta2(self, observables_rad: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the weights and Δ² if `observables_rad` are those of a single star."""
        return weights_and_delta2(
            self._kernel_phases_rad(observables_rad),
            self._target_rad2,
            self._calibrators_rad,
            self._calibrators_rad2,
            find_weights=fast_weights,
        )

    def _data_with_free_weights(self, means_rad: np.ndarray, delta2_rad2: float) -> KernelPhases:
        """Return data whose χ² for any model is what is left once the weights adapt to it."""
        covariances_rad2 = covariance_with_free_weights(
            self._target_rad2 + delta2_rad2, self._calibrators_rad, self._calibrators_rad2
        )
        block = self._night.block(means_rad, self._projection, list(covariances_rad2))
        return KernelPhases((block,))

    def _blind_fit(self, data: KernelPhases) -> CompanionFit:
        try:
            with collect_warnings():
                return fit_companions(data, self._n_companions, max_sep_mas=self._max_sep_mas)
        except InputError as error:
            raise InputError(f"The optimised calibration's own fit failed. {error}") from None

    def _refit(
        self, means_rad: np.ndarray, fit: CompanionFit, delta2_rad2: float
    ) -> tuple[tuple[Companion, ...], np.ndarray, float]:
        """Return the model, the weights and Δ², once Δ² no longer holds the model's own signal."""
        data = fit.data
        model = fit.companions
        search_range = choose_range(data, None, self._max_sep_mas)
        for _ in range(_MOST_ROUNDS):
            signal_rad = np.array(list(data._observables(model)))
            previous_rad2 = delta2_rad2
            weights, delta2_rad2 = self._weights_and_delta2(means_rad - signal_rad)
            smallest_rad2 = delta2_rad2 + self._target_rad2.min()
            if abs(delta2_rad2 - previous_rad2) <= _DELTA2_TOLERANCE * smallest_rad2:
                break
            data = self._data_with_free_weights(means_rad, delta2_rad2)
            models, _ = refine(data._white, as_parameters(model)[None], search_range)
            model = tuple(Companion(*source) for source in models[0].tolist())
        return model, weights, delta2_rad2

    def _block(self, values_rad: np.ndarray, weights: np.ndarray, delta2_rad2: float) -> Block:
        """Give each set the errors of `core.calibrated_variance`, and correlate the sets.

        Target sets that use the same calibrators share their noise, which the paper leaves out.
        `tests/core/test_calibration_and_core.py` holds each set's variances to the core's.
        """
        own_rad2 = [np.diag(variances + delta2_rad2) for variances in self._target_rad2]
        of_calibrators_rad2 = weights**2 @ self._calibrators_rad2
        factors = [np.diag(np.sqrt(variances)) for variances in of_calibrators_rad2]

        relative_noise = self._calibrators_rad2 / self._calibrators_rad2.mean(axis=0)
        between = (weights * relative_noise.mean(axis=1)) @ weights.T + _TINY * np.eye(len(weights))
        correlation = as_correlation(between)
        return self._night.block(values_rad, self._projection, own_rad2, [(correlation, factors)])


def _pooled_covariance(night: Night, has_frames: bool) -> np.ndarray:
    """Return the paper's C_cp: from the frames if there are enough, or else from the noise."""
    if not has_frames:
        return pooled_covariance([night.target_noise.shape, night.calibrator_noise.shape])
    scatters_rad = [each.scatter_rad for each in night.sets if each.scatter_rad.any()]
    return pooled_covariance([scatter.T @ scatter for scatter in scatters_rad])


def _variances_rad2(noise: SetNoise, modes: np.ndarray, has_frames: bool) -> np.ndarray:
    """Return the variance of each set's mean along `modes`, with none under that set's median."""
    variances_rad2 = []
    for index, each in enumerate(noise.sets):
        if has_frames and each.n_frames >= _MIN_FRAMES_IN_SET and each.scatter_rad.any():
            of_frame_rad2 = np.var(each.scatter_rad @ modes.T, axis=0, ddof=1)
            variances_rad2.append(of_frame_rad2 / each.n_frames)
        else:
            variances_rad2.append(variance_along(modes, noise.of_mean(index)))
    return floor_at_median(np.array(variances_rad2))
