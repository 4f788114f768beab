"""Optimised calibrator weighting (section 4.2, `core.optimised`), applied to a night.

The paper fits the weights, and then takes them as exact. Weights that were fitted round a peak of
noise make a detection of it. So the data that we return leaves them free (`free_weights.py`): only
the calibrators' mean is subtracted, and all that other weights could absorb is in the covariance.
Any later fit then chooses its own weights, and pays for them.

The paper alternates between fitting the weights and fitting the model, which can take hundreds of
rounds. A fit with free weights gives at once the model that the alternation converges to. The
weights that we report are the paper's for that model.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, collect_warnings
from kpwidgets.calibration.free_weights import covariance_of_free_weights, fast_weights
from kpwidgets.calibration.night import Night, Solution
from kpwidgets.calibration.random_errors import SetNoise, as_correlation, variance_along
from kpwidgets.calibration.systematic_errors import systematic_error
from kpwidgets.core.kernel import independent_kernel
from kpwidgets.core.optimised import floor_at_median, pooled_covariance, weights_and_delta2
from kpwidgets.fitting.companions import CompanionFit, fit_companions
from kpwidgets.phases.blocks import Block
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import PARAMETERS, Companion

# With fewer frames than these, the modes that the frames miss would seem to have no error.
_MIN_FRAMES_PER_KERNEL_PHASE = 2
_MIN_FRAMES_IN_SET = 4
_TINY = 1e-300  # keeps 0/0 away where all of a set's weights are 0

_NO_MODEL_NOTE = (
    "The weights were fitted to a single star, so they take away part of any companion's signal. "
    "signal_survival measures how much."
)
_EXACT_WEIGHTS_NOTE = (
    "The weights were fitted with a companion subtracted and are then taken as exact, as in the "
    "paper, so a fit overstates its significance and its precision. To claim a companion, leave "
    "out paper_errors."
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
    paper_errors : bool
        Whether to subtract the fitted weights and take them as exact, as 0 companions do too.
    """

    def __init__(
        self, night: Night, n_companions: int, max_sep_mas: float | None, paper_errors: bool
    ) -> None:
        self._has_exact_weights = paper_errors or not n_companions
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
        night = self._night
        less_mean_rad = night.subtract(means_rad, night.calibrator_offsets_rad.mean(axis=0))
        weights, delta2_rad2 = self._weights_and_delta2(means_rad)
        model: tuple[Companion, ...] = ()
        about: dict[str, Any] = {}
        if self._n_companions:
            free_block = self._block_with_free_weights(less_mean_rad)
            fit = self._blind_fit(KernelPhases((free_block,)))
            about["false_alarm"] = fit.false_alarm
            if fit.detected:
                model = fit.companions
                signal_rad = np.array(list(fit.data._observables(model)))
                weights, delta2_rad2 = self._weights_and_delta2(means_rad - signal_rad)

        subtracted = [{name: getattr(each, name) for name in PARAMETERS} for each in model]
        delta_deg = np.sqrt(delta2_rad2) * night.deg_per_unit
        about |= {"weights": weights, "delta_deg": delta_deg, "subtracted": subtracted}
        if not self._has_exact_weights:
            return Solution(less_mean_rad, self._projection, partial(replace, free_block), about)

        values_rad = means_rad - weights @ self._calibrators_rad @ self._projection
        block = partial(self._block_with_exact_weights, values_rad, weights, delta2_rad2)
        note = _EXACT_WEIGHTS_NOTE if model else _NO_MODEL_NOTE
        return Solution(values_rad, self._projection, block, about, (note,))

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

    def _beyond_weights_rad2(self) -> np.ndarray:
        """Return the paper's Δ², as a covariance. The weights stand for the drifts that show."""
        return systematic_error(self._night).unforeseen_rad2

    @cached_property
    def _errors_with_free_weights(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Each set's own covariance, and that of the calibrators' mean. The target has no say."""
        night = self._night
        n_calibrators = len(night.calibrators)
        unforeseen_rad2 = self._beyond_weights_rad2()
        of_weights_rad2 = covariance_of_free_weights(
            self._target_rad2, self._calibrators_rad, self._calibrators_rad2
        )
        own_rad2 = [
            self._modes @ (night.target_noise.of_mean(index) + unforeseen_rad2) @ self._modes.T
            + more
            for index, more in enumerate(of_weights_rad2)
        ]
        random_rad2 = night.error_of_mean_rad2(np.full(n_calibrators, 1 / n_calibrators))
        of_mean_rad2 = random_rad2 + unforeseen_rad2 / n_calibrators
        return own_rad2, self._modes @ of_mean_rad2 @ self._modes.T

    def _block_with_free_weights(self, values_rad: np.ndarray) -> Block:
        """Return data whose χ² for any model is what is left once the weights adapt to it."""
        own_rad2, of_mean_rad2 = self._errors_with_free_weights
        common = self._night.common_error(np.linalg.cholesky(of_mean_rad2))
        return self._night.block(values_rad, self._projection, own_rad2, [common])

    def _blind_fit(self, data: KernelPhases) -> CompanionFit:
        try:
            with collect_warnings():
                return fit_companions(data, self._n_companions, max_sep_mas=self._max_sep_mas)
        except InputError as error:
            raise InputError(f"The optimised calibration's own fit failed. {error}") from None

    def _block_with_exact_weights(
        self, values_rad: np.ndarray, weights: np.ndarray, delta2_rad2: float
    ) -> Block:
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


class FreeWeights(Optimised):
    """Optimised weighting that only leaves the weights free, and never fits them to the target.

    The weights add up to 1. Otherwise they could absorb any multiple of what all the calibrators
    have in common. For amplitudes that is the instrument's blur, which looks just like a disc.

    Parameters
    ----------
    night : Night
        The sets.
    """

    def __init__(self, night: Night) -> None:
        super().__init__(night, n_companions=0, max_sep_mas=None, paper_errors=False)
        self._calibrators_rad -= self._calibrators_rad.mean(axis=0)

    def _beyond_weights_rad2(self) -> np.ndarray:
        """Return the whole systematic error. The prior lets few weights cover little of it."""
        factor_rad = systematic_error(self._night).factor_rad
        return factor_rad @ factor_rad.T

    def solve(self, means_rad: np.ndarray) -> Solution:
        """Subtract the calibrators' mean from the target sets' means."""
        night = self._night
        values_rad = night.subtract(means_rad, night.calibrator_offsets_rad.mean(axis=0))
        n_calibrators = len(night.calibrators)
        about = {"weights": np.full((len(means_rad), n_calibrators), 1 / n_calibrators)}
        block = partial(self._block_with_free_weights, values_rad)
        return Solution(values_rad, self._projection, block, about)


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
