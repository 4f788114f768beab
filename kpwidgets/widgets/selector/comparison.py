"""The slow half of `CalibratorSelector`: each method tried in full, in a thread."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from kpwidgets.base.errors import InputError
from kpwidgets.calibration.calibrate import calibrate
from kpwidgets.calibration.check import check_calibrators
from kpwidgets.extraction.image_set import ImageSets
from kpwidgets.fitting.companions import CLEAR_FALSE_ALARM, fit_companions
from kpwidgets.limits.comparison import Trial
from kpwidgets.limits.contrast import contrast_curve
from kpwidgets.limits.signal_survival import signal_survival
from kpwidgets.widgets.background import Errand

COMPARED = ("poise", "optimised", "nearest")


@dataclass(frozen=True)
class Request:
    """The sets in their roles, and the options of `calibrate` for each method to be tried."""

    sets: ImageSets
    roles: dict[str, str | None]
    max_sep_mas: float | None
    options: dict[str, dict[str, Any]]

    def has_night_of(self, other: "Request | None") -> bool:
        """Whether the two differ in nothing but the methods' own options."""
        return (
            other is not None
            and other.sets is self.sets
            and (other.roles, other.max_sep_mas) == (self.roles, self.max_sep_mas)
        )


class Comparison(Errand):
    """Fills in the trials and the check that `known` lacks, and announces them."""

    def __init__(self, request: Request, known: dict[str, Any], *listeners: Any) -> None:
        super().__init__(*listeners)
        self.request, self._known = request, known

    def _work(self) -> Iterator[None]:
        request, trials = self.request, self._known["comparison"]
        for method in request.options:
            if method not in trials:
                trials = {**trials, method: self._try(method)}
                self._say(comparison=trials)
                yield
        if self._known["check"] is None:
            with suppress(InputError):  # no calibrator, or a fault that the trials show
                how = {"roles": request.roles, "max_sep_mas": request.max_sep_mas}
                self._say(check=self._do(check_calibrators, request.sets, **how))
        for method in sorted(request.options, key="optimised".__eq__):  # that one takes longest
            if not trials[method].error and trials[method].survival is None:
                trials = {**trials, method: self._with_survival(method, trials[method])}
                self._say(comparison=trials)
                yield

    def _try(self, method: str) -> Trial:
        sets, reach = self.request.sets, {"max_sep_mas": self.request.max_sep_mas}
        how = {"roles": self.request.roles, **self.request.options[method]}
        try:
            data = self._do(calibrate, sets, method, check=False, **how)
            fit = self._do(fit_companions, data, **reach)
            clear = fit if fit.false_alarm < CLEAR_FALSE_ALARM else None
            return Trial(data, fit, self._do(contrast_curve, data, subtract=clear, **reach))
        except InputError as error:
            return Trial(error=str(error))

    def _with_survival(self, method: str, trial: Trial) -> Trial:
        request = self.request
        how = {"roles": request.roles, **request.options[method], "progress": False}
        how |= {"executor": self, "max_sep_mas": request.max_sep_mas}
        try:
            return replace(trial, survival=self._do(signal_survival, request.sets, method, **how))
        except InputError as error:
            return Trial(error=str(error))
