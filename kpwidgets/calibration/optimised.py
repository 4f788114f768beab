"""Optimised calibrator weighting (section 4.2)."""

from functools import partial

import numpy as np

from kpwidgets.base.errors import InputError, collect_warnings
from kpwidgets.calibration.night import Night, Solution
from kpwidgets.calibration.random_errors import SetNoise
from kpwidgets.fitting.companions import CompanionFit, fit_companions
from kpwidgets.fitting.least_squares import refine
from kpwidgets.fitting.search_range import choose_range
from kpwidgets.phases.blocks import Block
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import PARAMETERS, Companion, as_parameters

_WORTH_SUBTRACTING = 0.05  # a false alarm
_MOST_ROUNDS = 12


def pooled_covariance(night: Night) -> np.ndarray:
    """Return the mean of the sets' sample covariances, each weighted by its inverse trace."""
    sets = [s for s in (*night.targets, *night.calibrators) if s.scatter_rad.any()]
    if sum(each.n_frames - 1 for each in sets) < 2 * night.first.n_kernel_phases:
        # Too few frames: the modes that they miss would seem to have no error.
        covariances = [night.target_noise.shape, night.calibrator_noise.shape]
    else:
        covariances = [each.scatter_rad.T @ each.scatter_rad for each in sets]
    return np.mean([covariance / np.trace(covariance) for covariance in covariances], axis=0)


def floored_variances(noise: SetNoise, rows: np.ndarray, n_pooled: int) -> np.ndarray:
    """Return the variance of each set's mean along `rows`, with none under that set's median."""
    variances = []
    for index, each in enumerate(noise.sets):
        if each.n_frames > 3 and n_pooled >= 2 * len(rows) and each.scatter_rad.any():
            variances.append(np.var(each.scatter_rad @ rows.T, axis=0, ddof=1) / each.n_frames)
        else:
            variances.append(np.sum(rows @ noise.of_mean(index) * rows, axis=1))
    return np.maximum(variances, np.median(variances, axis=1, keepdims=True))


class Optimised:
    """Each target set less the weighted sum of calibrators that fits it best."""

    def __init__(self, night: Night, n_companions: int, max_sep_mas: float | None) -> None:
        self._night, self._n_companions, self._max_sep_mas = night, n_companions, max_sep_mas
        rows = np.linalg.eigh(pooled_covariance(night))[1].T
        self._projection = rows @ night.first.projection  # the paper's P₂
        n_pooled = sum(each.n_frames - 1 for each in (*night.targets, *night.calibrators))
        self._target_variances = floored_variances(night.target_noise, rows, n_pooled)
        self._variances = floored_variances(night.calibrator_noise, rows, n_pooled)
        self._rows = rows
        self._calibrators_rad = self._modes(np.array([s.mean_rad for s in night.calibrators]))

    def _modes(self, observables_rad: np.ndarray) -> np.ndarray:
        night = self._night
        base_rad = night.first.independent(night.base_rad)
        return (night.first.independent(observables_rad - night.base_rad) + base_rad) @ self._rows.T

    def _weights(self, left_rad: np.ndarray, delta2: float) -> np.ndarray:
        """Maximise the paper's likelihood, with its prior, for each target set."""
        precision = 1 / (self._target_variances + delta2)
        penalty, known_rad = precision @ self._variances.T, self._calibrators_rad
        if len(known_rad) <= known_rad.shape[1]:
            normal = (known_rad * precision[:, None]) @ known_rad.T
            normal += penalty[..., None] * np.eye(len(known_rad))
            return np.linalg.solve(normal, (left_rad * precision @ known_rad.T)[..., None])[..., 0]
        # The same by the matrix inversion lemma, so that the cost is linear in the calibrators.
        pulls = np.linalg.solve(self._spread(delta2), left_rad[..., None])[..., 0]
        return pulls @ known_rad.T / penalty

    def _spread(self, delta2: float) -> np.ndarray:
        """Return each target set's covariance if its weights are drawn from their prior."""
        variances, known_rad = self._target_variances + delta2, self._calibrators_rad
        penalty = (1 / variances) @ self._variances.T
        spread = (known_rad.T / penalty[:, None]) @ known_rad
        variances = variances + 1e-13 * np.trace(spread, axis1=1, axis2=2)[:, None]
        return spread + variances[..., None] * np.eye(variances.shape[1])

    def _settle(self, left_rad: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the weights, and the Δ² that brings the reduced χ² of `left_rad` down to 1."""
        delta2 = 0.0
        for _ in range(40):
            weights = self._weights(left_rad, delta2)
            squares = (left_rad - weights @ self._calibrators_rad) ** 2
            variances = self._target_variances + delta2 + weights**2 @ self._variances
            chi2 = np.mean(squares / variances)
            if abs(chi2 - 1) < 1e-4 or (chi2 < 1 and not delta2):
                break
            delta2 = max(delta2 + chi2 * (chi2 - 1) / np.mean(squares / variances**2), 0.0)
        return weights, float(delta2)

    def _block(self, means_rad: np.ndarray, weights: np.ndarray, delta2: float) -> Block:
        levels = np.mean(self._variances / self._variances.mean(axis=0), axis=1)
        between = (weights * levels) @ weights.T + 1e-300 * np.eye(len(weights))
        sizes = np.sqrt(np.diag(between))
        factors = [np.diag(np.sqrt(row)) for row in weights**2 @ self._variances]
        own = [np.diag(row + delta2) for row in self._target_variances]
        cause = between / sizes / sizes[:, None], factors
        return self._night.block(self._less(means_rad, weights), self._projection, own, [cause])

    def _less(self, means_rad: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return means_rad - weights @ self._calibrators_rad @ self._projection

    def _free_data(self, means_rad: np.ndarray, delta2: float) -> KernelPhases:
        """Return data whose χ² for any model is that left once the weights have adapted to it.

        The paper alternates between the weights and the model, which creeps towards the minimum
        of this χ², often in hundreds of rounds. Fitting it directly takes a few.
        """
        night = self._night
        block = night.block(means_rad, self._projection, list(self._spread(delta2)), [])
        return KernelPhases((block,))

    def _blind_fit(self, data: KernelPhases) -> CompanionFit:
        try:
            with collect_warnings():
                return fit_companions(data, self._n_companions, max_sep_mas=self._max_sep_mas)
        except InputError as error:
            raise InputError(f"The optimised calibration's own fit failed. {error}") from None

    def solve(self, means_rad: np.ndarray) -> Solution:
        """Calibrate the target sets' means."""
        weights, delta2 = self._settle(self._modes(means_rad))
        model: tuple[Companion, ...] = ()
        about, notes = {}, []
        if self._n_companions:
            free = self._free_data(means_rad, delta2)
            fit = self._blind_fit(free)
            field, model = choose_range(free, None, self._max_sep_mas), fit.companions
            for _ in range(_MOST_ROUNDS):
                signal_rad = np.array(list(free._observables(model)))
                before = delta2
                weights, delta2 = self._settle(self._modes(means_rad - signal_rad))
                free = self._free_data(means_rad, delta2)
                if abs(delta2 - before) <= 0.01 * (delta2 + self._target_variances.min()):
                    break
                found = refine(free._white, as_parameters(model)[None], field)[0][0]
                model = tuple(Companion(*source) for source in found.tolist())
            about["false_alarm"] = fit.false_alarm
            if fit.false_alarm > _WORTH_SUBTRACTING:
                # Weights fitted round a peak of noise would turn it into a detection.
                model, (weights, delta2) = (), self._settle(self._modes(means_rad))
        if model:
            notes.append(
                "The weights were fitted with a companion subtracted and are then taken as exact, "
                "as in the paper, so a fit overstates its significance and its precision. With the "
                f"weights free its false alarm is {about['false_alarm']:.2g}."
            )
        else:
            notes.append(
                "The weights were fitted to a single star, so they take away part of any "
                "companion's signal. signal_survival measures how much."
            )
        described = about | {
            "weights": weights,
            "delta_deg": np.sqrt(delta2) * self._night.deg_per_unit,
            "subtracted": [{name: getattr(c, name) for name in PARAMETERS} for c in model],
        }
        return Solution(
            self._less(means_rad, weights),
            self._projection,
            partial(self._block, means_rad, weights, delta2),
            described,
            tuple(notes),
        )
