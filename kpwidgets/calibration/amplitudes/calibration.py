"""Calibrate a night's squared visibilities by the method that was chosen for its phases.

The paper has no amplitudes, so its own errors and its fitted weights apply to the phases alone.
Nothing here is tuned on the target, whose signal therefore stays whole.
"""

from typing import Any

import numpy as np

from kpwidgets.calibration.amplitudes.conversion import Conversion
from kpwidgets.calibration.amplitudes.log_sets import LogNight, amplitudes_of, positive_means
from kpwidgets.calibration.nearest import Nearest, Uncalibrated
from kpwidgets.calibration.night import Night
from kpwidgets.calibration.optimised import FreeWeights
from kpwidgets.calibration.poise import KEEP_ALL_MODES, AllModesRejected
from kpwidgets.calibration.poise_errors import CrossValidatedPoise
from kpwidgets.calibration.settings import Settings, Solver
from kpwidgets.phases.blocks import Block

# When a known source is taken out, its V² counts as at least this. Nearer to a null, dividing by it
# would only magnify the noise.
_LEAST_DIVISOR = 0.1

_UNCALIBRATED = (
    "The amplitudes are not calibrated: the instrument's own loss of contrast can pass for a "
    "resolved star or a disc."
)
_ALL_MODES_KEPT = (
    "POISE would reject every combination of the amplitudes as systematic. They are kept instead, "
    "with the errors that the scatter between the calibrator sets gives them."
)


class AmplitudeCalibration:
    """The calibration of a night's squared visibilities.

    Parameters
    ----------
    night : Night
        Sets that have amplitudes, with the calibrators' diameters taken out.
    settings : Settings
        The method and its options.

    Attributes
    ----------
    block : Block
        The calibrated V², with a snapshot for each target set.
    about : dict
        What goes into ``meta["calibration"]["amplitudes"]``.
    notes : list of str
        Warnings about the result.
    """

    def __init__(self, night: Night, settings: Settings) -> None:
        self.notes: list[str] = []
        calibrators = [] if settings.method == "none" else night.calibrators
        self._night = LogNight(night.targets, calibrators)
        self._measured = [amplitudes_of(each) for each in night.targets]
        self._means = np.array([each.mean for each in self._measured])
        self._solver = self._choose_solver(settings)
        self._conversion = Conversion(self._night)
        self.block = self._calibrated(self._means)

        solution = self._solver.solve(self._night.target_means_rad)
        self._transfer = np.exp(self._night.target_means_rad - solution.values_rad)
        is_used = self._night.is_used
        self.about: dict[str, Any] = {
            "calibrated": bool(calibrators),
            "n_baselines": np.count_nonzero(is_used),
            "n_rejected": np.count_nonzero(is_used) - len(solution.projection),
            "weights": solution.about["weights"],
            "transfer": self._transfer.mean(axis=0),
        }
        if outliers := solution.about.get("outliers"):
            self.about["outliers"] = outliers
            self.notes.append(f"Left out as outliers in amplitude: {', '.join(outliers)}.")
        if not is_used.all():
            self.notes.append(
                f"{np.sum(~is_used)} of {len(is_used)} baselines have no amplitude, since the "
                "calibrators' fringes are lost in the noise there."
            )

    def _choose_solver(self, settings: Settings) -> Solver:
        night = self._night
        if settings.method == "none":
            self.notes.append(_UNCALIBRATED)
            return Uncalibrated(night)
        if settings.method == "nearest":
            return Nearest(night, settings.n_nearest, settings.nearest_by)
        if settings.method == "optimised":
            return FreeWeights(night)
        # No combination of amplitudes is free of the instrument, so their mean is always taken out.
        try:
            return CrossValidatedPoise(night, settings.beta, centred=True)
        except AllModesRejected:
            self.notes.append(_ALL_MODES_KEPT)
            return CrossValidatedPoise(night, KEEP_ALL_MODES, centred=True)

    def _calibrated(self, means: np.ndarray) -> Block:
        """Calibrate the target sets' mean V², shape (n_target_sets, n_uv)."""
        is_used = self._night.is_used
        positive = np.array(list(map(positive_means, means, self._measured)))
        solution = self._solver.solve(np.log(positive[:, is_used]))
        remainders = (means / positive)[:, is_used]
        return self._conversion.to_squared_visibilities(solution.block(), remainders)

    def with_source(self, added: np.ndarray, removed: np.ndarray) -> Block:
        """Give the target another source, and calibrate again.

        Parameters
        ----------
        added, removed : ndarray, shape (n_target_sets, n_baselines)
            The V² of the new source, and of the one that the target is known to have, on the
            baselines of `block`.

        Returns
        -------
        Block
            Like `block`. The target's own departures from its known source stay in it.
        """
        is_used = self._night.is_used
        departures = self._means[:, is_used] - self._transfer * removed
        as_point = self._transfer + departures / np.maximum(removed, _LEAST_DIVISOR)
        means = self._means.copy()
        means[:, is_used] = as_point * added
        return self._calibrated(means)

    def throughput(self, added: np.ndarray) -> float:
        """Return the fraction of a source's signal that is left, given its V² as for `with_source`.

        The signal is what it adds to ln V². What lies in rejected modes counts as lost.
        """
        signal = np.log(np.maximum(added, _LEAST_DIVISOR))
        before = self._solver.solve(self._night.target_means_rad)
        after = self._solver.solve(self._night.target_means_rad + signal)
        change = (after.values_rad - before.values_rad) @ after.projection.T
        return float(np.vdot(change, signal @ after.projection.T) / np.sum(signal**2))
