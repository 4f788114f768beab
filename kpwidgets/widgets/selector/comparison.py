"""The slow half of `CalibratorSelector`: each method tried in full, in a thread."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from kpwidgets.base.errors import InputError
from kpwidgets.calibration.check import check_calibrators
from kpwidgets.extraction.image_set import ImageSets
from kpwidgets.limits.comparison import Trial, try_calibration, with_survival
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

    def _arguments(self, method: str) -> tuple[ImageSets, dict[str, Any], float | None]:
        request = self.request
        options = {"method": method, "roles": request.roles, **request.options[method]}
        return request.sets, options, request.max_sep_mas

    def _try(self, method: str) -> Trial:
        return try_calibration(*self._arguments(method), run=self._do)

    def _with_survival(self, method: str, trial: Trial) -> Trial:
        return self._do(with_survival, trial, *self._arguments(method), executor=self)
