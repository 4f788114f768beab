"""The errors that `calibrate` gives POISE by default. They go beyond the paper in two ways.

- The random errors are pooled over the sets, and include those of the calibrators' mean.
- The systematic error is the one that best predicts a calibrator set from the others.

As in the paper, the target has no say in them.
"""

from typing import Any

import numpy as np

from kpwidgets.calibration.night import Night
from kpwidgets.calibration.poise import Poise
from kpwidgets.calibration.random_errors import variance_along
from kpwidgets.calibration.systematic_errors import systematic_error
from kpwidgets.phases.blocks import Block


class CrossValidatedPoise(Poise):
    """POISE with the errors that best predict a calibrator set that is left out.

    Parameters
    ----------
    night, beta, centred
        As for `Poise`, which chooses the modes and the values.
    """

    def __init__(self, night: Night, beta: float, centred: bool) -> None:
        super().__init__(night, beta, centred)
        self._systematic = systematic_error(night)

    def _block(self, values_rad: np.ndarray) -> Block:
        night = self._night
        factor_rad = self._rows @ self._systematic.factor_rad
        systematic_rad2 = factor_rad @ factor_rad.T
        own_rad2 = [
            self._rows @ night.target_noise.of_mean(index) @ self._rows.T + systematic_rad2
            for index in range(len(values_rad))
        ]
        if self._centred:
            random_rad2 = self._rows @ night.error_of_mean_rad2(self._weights) @ self._rows.T
            of_mean_rad2 = random_rad2 + self._weights @ self._weights * systematic_rad2
            common_rad = np.linalg.cholesky(of_mean_rad2)
        else:  # δ² then has a static part, which is the same in every target set
            modes = self._modes
            static_rad = self._rows @ (modes.mean_offset_rad + night.reference_kernel_rad)
            common_rad = np.diag(np.sqrt(np.minimum(static_rad**2, modes.delta2_rad2[self._kept])))
        shared_errors = [night.common_error(common_rad)]
        return night.block(values_rad, self._projection, own_rad2, shared_errors)

    def _error_notes(self) -> list[str]:
        return []

    def _about(self) -> dict[str, Any]:
        unforeseen_rad2 = variance_along(self._modes.rows, self._systematic.unforeseen_rad2)
        unforeseen_deg2 = unforeseen_rad2 * self._night.deg_per_unit**2
        return super()._about() | {"unforeseen_variance_deg2": unforeseen_deg2}
