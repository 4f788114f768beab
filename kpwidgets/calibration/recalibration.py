"""A calibration that can be run again with a signal added to the target's sets."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.calibration.calibrate import Settings, as_data
from kpwidgets.calibration.night import Night, Solution


class Recalibration:
    """Image sets, calibrated with the `options` of `calibrate`. `data` is the plain result."""

    def __init__(self, sets: Any, options: Mapping[str, Any]) -> None:
        chosen = {name: value for name, value in options.items() if name not in ("roles", "check")}
        if unknown := set(chosen) - set(vars(Settings())):
            raise InputError(f"Unknown option {unknown.pop()!r}. The options are calibrate's.")
        self.settings, self.night = Settings(**chosen), Night.of(sets, options.get("roles"))
        self._solver = self.settings.solver(self.night)
        self.solution = self._solver.solve(self.night.target_means_rad)
        self.data = as_data(self.night, self.solution, self.settings)

    def signal_rad(self, companions: Any) -> np.ndarray:
        """Return the observables of companions in each target set."""
        return np.array(list(self.data._observables(companions)))

    def with_added(self, signal_rad: np.ndarray) -> Solution:
        """Calibrate again."""
        return self._solver.solve(self.night.target_means_rad + signal_rad)
