"""POISE (section 4.3), applied to a night, with the paper's errors. `core.poise` has the equations.

This is `core.poise_calibration` for sets as they really come: with closure phases that wrap, with
fewer frames than kernel phases, or with a single frame. `tests/core/test_calibration_and_core.py`
holds it to that function. `poise_errors.py` has the errors that `calibrate` gives by default.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.calibration.night import Night, Solution
from kpwidgets.calibration.random_errors import variance_along
from kpwidgets.core.poise import (
    calibrator_covariance,
    calibrator_modes,
    is_rejected,
    systematic_variance,
    target_variance,
)
from kpwidgets.fitting.errors.verdict import MIN_CALIBRATOR_SETS
from kpwidgets.phases.blocks import Block
from kpwidgets.phases.frame_noise import SMALLEST_VARIANCE_RAD2

# This fraction of the noise is added before diagonalising. It sorts the modes that no frame
# reaches, and changes no other.
_TRACE_OF_NOISE = 1e-7
# A δ² is rounding error if it is under these fractions of its mode's variance and of the largest.
_ROUNDING_OF_OWN = 1e-6
_ROUNDING_OF_LARGEST = 1e-13

KEEP_ALL_MODES = 1e30  # a β that rejects nothing

_AVERAGED_FILES_NOTE = (
    "POISE compares the scatter between sets with that of the frames within them. An averaged file "
    "has no frames, so its stated errors stand in, and more modes are rejected. Give files with "
    'frames, or try the method "nearest" or "optimised".'
)
_PAPER_ERRORS_NOTE = (
    "These are the paper's errors, which take the target's sets as independent and the "
    "calibrators' mean as exact. A fit may overstate its significance. To claim a companion, leave "
    "out paper_errors."
)


class AllModesRejected(InputError):
    """POISE finds every mode to be systematic."""


@dataclass(frozen=True, eq=False)
class Modes:
    """The combinations of kernel phases that are uncorrelated among the calibrators' frames.

    Attributes
    ----------
    rows : ndarray, shape (n_kernel, n_kernel)
        The paper's S_c, with the mode of largest variance first.
    within_rad2, delta2_rad2 : ndarray, shape (n_kernel,)
        Each mode's mean variance within a set, and δ², by which its total variance exceeds that.
    noise_shape : ndarray, shape (n_kernel,)
        The pooled noise along each mode. Unlike `within_rad2`, it holds where no frame reached.
    mean_offset_rad : ndarray, shape (n_kernel,)
        The mean of all the frames, given like `Night.calibrator_offsets_rad`.
    """

    rows: np.ndarray
    within_rad2: np.ndarray
    delta2_rad2: np.ndarray
    noise_shape: np.ndarray
    mean_offset_rad: np.ndarray

    def kept(self, beta: float) -> np.ndarray:
        """Return which modes pass the paper's test."""
        return ~is_rejected(self.delta2_rad2, self.within_rad2, beta)


def find_modes(night: Night, centred: bool) -> Modes:
    """Diagonalise the covariance of all the frames of the calibrator sets."""
    noise = night.calibrator_noise
    counts = night.calibrator_frame_counts
    offsets_rad = night.calibrator_offsets_rad
    mean_offset_rad = counts @ offsets_rad / counts.sum()

    scatter_rad = np.concatenate([each.scatter_rad for each in night.calibrators])
    origin_rad = mean_offset_rad if centred else -night.reference_kernel_rad
    frames_rad = scatter_rad + np.repeat(offsets_rad - origin_rad, counts, axis=0)
    covariance_rad2 = calibrator_covariance(frames_rad, ddof=1 if centred else 0)
    rows = calibrator_modes(covariance_rad2 + _TRACE_OF_NOISE * noise.scales.min() * noise.shape)
    noise_shape = variance_along(rows, noise.shape)
    total_rad2 = variance_along(rows, covariance_rad2)

    # The sum of the sets' sample variances. A set of one frame has none, and gives its noise.
    frame_weights = np.repeat(1 / np.maximum(counts - 1, 1), counts)
    of_frames_rad2 = frame_weights @ (scatter_rad @ rows.T) ** 2
    of_single_frames_rad2 = noise_shape * noise.scales[counts == 1].sum()
    within_rad2 = (of_frames_rad2 + of_single_frames_rad2) / len(counts)

    delta2_rad2 = systematic_variance(total_rad2, within_rad2)
    rounding_rad2 = _ROUNDING_OF_OWN * (total_rad2 + noise_shape * noise.scales.min())
    rounding_rad2 += _ROUNDING_OF_LARGEST * total_rad2[0]
    delta2_rad2[delta2_rad2 < rounding_rad2] = 0
    return Modes(rows, within_rad2, delta2_rad2, noise_shape, mean_offset_rad)


class Poise:
    """Keep the modes that the calibrators show to be random, and give them the paper's errors.

    Parameters
    ----------
    night : Night
        The sets.
    beta : float
        The paper's β.
    centred : bool
        Whether to subtract the calibrators' mean.
    """

    def __init__(self, night: Night, beta: float, centred: bool) -> None:
        self._night = night
        self._centred = centred
        self._modes = find_modes(night, centred)
        self._kept = self._modes.kept(beta)
        if not self._kept.any():
            raise AllModesRejected(self._all_rejected_message(beta))
        self._rows = self._modes.rows[self._kept]
        self._projection = self._rows @ night.first.projection
        # Each calibrator set's weight in the mean of all their frames.
        self._weights = night.calibrator_frame_counts / night.calibrator_frame_counts.sum()

    def solve(self, means_rad: np.ndarray) -> Solution:
        """Calibrate the target sets' means."""
        values_rad = means_rad
        if self._centred:
            values_rad = self._night.subtract(means_rad, self._modes.mean_offset_rad)
        block = partial(self._block, values_rad)
        notes = (*self._calibrator_notes(), *self._error_notes())
        return Solution(values_rad, self._projection, block, self._about(), notes)

    def _block(self, values_rad: np.ndarray) -> Block:
        """Give each target set the variance of its own frames plus δ², and no correlation."""
        delta2_rad2 = self._modes.delta2_rad2[self._kept]
        own_rad2 = []
        for each in self._night.targets:
            if np.mean(each.scatter_rad**2) <= SMALLEST_VARIANCE_RAD2:
                raise InputError(
                    f"{each.name}: The paper's errors come from the scatter of a set's frames, and "
                    "this set has no two frames that differ. Leave out paper_errors."
                )
            own_rad2.append(np.diag(target_variance(each.scatter_rad @ self._rows.T, delta2_rad2)))
        return self._night.block(values_rad, self._projection, own_rad2)

    def _error_notes(self) -> list[str]:
        return [_PAPER_ERRORS_NOTE]

    def _calibrator_notes(self) -> list[str]:
        n_sets = len(self._night.calibrators)
        notes = []
        if n_sets < MIN_CALIBRATOR_SETS:
            notes.append(
                "POISE needs three calibrator sets to tell systematic from random errors, and has "
                f"{n_sets}. It is little more than a subtraction, and its errors may be too small."
            )
        if self._night.has_averaged_calibrators:
            notes.append(_AVERAGED_FILES_NOTE)
        return notes

    def _about(self) -> dict[str, Any]:
        night = self._night
        modes = self._modes
        weights = self._weights if self._centred else np.zeros_like(self._weights)
        if np.sum(night.calibrator_frame_counts - 1) > len(modes.rows):
            random_rad2 = modes.within_rad2
        else:  # too few frames to reach every mode
            random_rad2 = modes.noise_shape * night.calibrator_noise.scales.mean()
        to_deg2 = night.deg_per_unit**2
        return {
            "weights": np.tile(weights, (len(night.targets), 1)),
            "random_variance_deg2": random_rad2 * to_deg2,
            "systematic_variance_deg2": modes.delta2_rad2 * to_deg2,
            "unforeseen_variance_deg2": np.zeros(len(modes.rows)),
            "rejected": ~self._kept,
            # These two describe the stated errors, and are kept for programs that read them.
            "systematic_share_used": 1.0,
            "persistence": "independent from set to set",
        }

    def _all_rejected_message(self, beta: float) -> str:
        least_beta = np.min(self._modes.delta2_rad2 / self._modes.within_rad2)
        message = (
            f"With beta={beta:g} every kernel phase is rejected as systematic. Raise beta above "
            f"{least_beta:.3g}, or drop a poor calibrator."
        )
        if self._night.has_averaged_calibrators:
            message += f" {_AVERAGED_FILES_NOTE}"
        return message
