"""The slow half of `ContrastExplorer`: injection and recovery, in a thread."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.base.recipe import recipe_of
from kpwidgets.calibration.calibrate import Recalibration
from kpwidgets.extraction.image_set import ImageSets
from kpwidgets.limits.curve import ContrastCurve
from kpwidgets.limits.injection import injection_curve
from kpwidgets.limits.sensitivity import Sensitivity
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.widgets.background import BackgroundState, Task


def calibration_of(data: KernelPhases, sets: ImageSets | None) -> dict[str, Any] | None:
    """Return the options with which `calibrate` made `data` from `sets`, or None if it did not."""
    how = recipe_of(data)
    if sets is None or how["call"] != "calibrate" or how["args"] != [recipe_of(sets)]:
        return None
    return how["kwargs"]


@dataclass(frozen=True)
class Request:
    """The injections that the settings ask for.

    Attributes
    ----------
    sensitivities : tuple of Sensitivity
        That of the main data, and then those of the overlays.
    options : dict
        Keyword arguments of `injection_curve`.
    sets : ImageSets or None
        If given, the main data's companions are injected into these, before the calibration.
    """

    sensitivities: tuple[Sensitivity, ...]
    options: dict[str, Any]
    sets: ImageSets | None


class Injection(Task[Request]):
    """Finds the contrast curves of a request.

    Parameters
    ----------
    state, request
        As for `Task`.
    results_for : callable
        Given the curves, returns the traits to announce.
    """

    def __init__(
        self,
        state: BackgroundState,
        request: Request,
        results_for: Callable[[tuple[ContrastCurve, ...]], dict[str, Any]],
    ) -> None:
        super().__init__(state, request)
        self._results_for = results_for

    def _work(self) -> Iterator[None]:
        curves = []
        for index, sensitivity in enumerate(self.request.sensitivities):
            recalibration = None
            if index == 0:  # Overlays are always injected after their calibration.
                recalibration = self._call(self._recalibration, sensitivity.data)
            options = {"recalibration": recalibration, "executor": self, **self.request.options}
            curves.append(self._call(injection_curve, sensitivity, **options))
            yield
        self._announce(**self._results_for(tuple(curves)))

    def _recalibration(self, data: KernelPhases) -> Recalibration | None:
        """Return the calibration that made `data`, ready to repeat, or None if it is not known."""
        sets = self.request.sets
        options = calibration_of(data, sets)
        if sets is None or options is None:
            return None
        recalibration = Recalibration(sets, options)
        # All sets that were made in memory have the same recipe, so compare the result too.
        if not np.isclose(recalibration.data.chi2(), data.chi2()):
            raise InputError("The data was calibrated from other sets than these. Give its own.")
        return recalibration
