"""The slow half of `ContrastExplorer`: injection and recovery, in a thread."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.base.recipe import recipe_of
from kpwidgets.calibration.calibrate import Recalibration
from kpwidgets.extraction.image_set import ImageSets
from kpwidgets.limits.injection import injection_curve
from kpwidgets.limits.sensitivity import Sensitivity
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.widgets.background import Errand


def calibration_of(data: KernelPhases, sets: ImageSets | None) -> dict[str, Any] | None:
    """Return the options with which `calibrate` made `data` from `sets`, if it did."""
    how = recipe_of(data)
    is_theirs = sets is not None and how["call"] == "calibrate"
    return how["kwargs"] if is_theirs and how["args"] == [recipe_of(sets)] else None


@dataclass(frozen=True)
class Request:
    """The options of `injection_curve`. With `sets`, the first data set's are injected there."""

    sensitivities: tuple[Sensitivity, ...]
    options: dict[str, Any]
    sets: ImageSets | None


class Injection(Errand):
    """Finds the curves of a request, and announces what `results_for` makes of them."""

    def __init__(
        self, request: Request, results_for: Callable[[tuple], dict[str, Any]], *listeners: Any
    ) -> None:
        super().__init__(*listeners)
        self.request, self._results_for = request, results_for

    def _work(self) -> Iterator[None]:
        request, curves = self.request, []
        for number, sensitivity in enumerate(request.sensitivities):
            again = None if number else self._do(self._recalibration, sensitivity.data)
            how = {"recalibration": again, "executor": self, **request.options}
            curves.append(self._do(injection_curve, sensitivity, **how))
            yield
        self._say(**self._results_for(tuple(curves)))

    def _recalibration(self, data: KernelPhases) -> Recalibration | None:
        if (options := calibration_of(data, self.request.sets)) is None:
            return None
        again = Recalibration(self.request.sets, options)
        if not np.isclose(again.data.chi2(), data.chi2()):  # sets made in memory share a recipe
            raise InputError("The data was calibrated from other sets than these. Give its own.")
        return again
