"""The slow half of `CalibratorSelector`: each method tried in full, in a thread."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from kpwidgets.base.errors import InputError
from kpwidgets.calibration.check import CalibratorCheck, check_calibrators
from kpwidgets.extraction.image_set import ImageSets
from kpwidgets.limits.comparison import Trial, try_calibration, with_survival
from kpwidgets.widgets.background import BackgroundState, Task

COMPARED = ("poise", "optimised", "nearest")


@dataclass(frozen=True)
class Request:
    """The comparison that the settings ask for.

    Attributes
    ----------
    sets : ImageSets
        The night.
    roles : dict
        The sets whose role is changed, as for `calibrate`.
    max_sep_mas : float or None
        How far out to search for a companion.
    options : dict
        Each method to try, in order, with its own keyword arguments of `calibrate`.
    """

    sets: ImageSets
    roles: dict[str, str | None]
    max_sep_mas: float | None
    options: dict[str, dict[str, Any]]

    def has_night_of(self, other: "Request") -> bool:
        """Whether the two differ in nothing but the methods' own options."""
        return (
            other.sets is self.sets
            and other.roles == self.roles
            and other.max_sep_mas == self.max_sep_mas
        )


class Comparison(Task[Request]):
    """Tries each method and checks the calibrators, and announces each result as it comes.

    Parameters
    ----------
    state, request
        As for `Task`.
    trials : dict of str to Trial
        The methods that have been tried already, perhaps without their throughput.
    check : CalibratorCheck or None
        The check of the calibrators, if it has been made already.
    """

    def __init__(
        self,
        state: BackgroundState,
        request: Request,
        trials: dict[str, Trial],
        check: CalibratorCheck | None,
    ) -> None:
        super().__init__(state, request)
        self._trials = trials
        self._is_checked = check is not None

    def _work(self) -> Iterator[None]:
        methods = list(self.request.options)
        for method in methods:
            if method not in self._trials:
                self._add_trial(method, try_calibration(*self._arguments(method), run=self._call))
                yield

        if not self._is_checked:
            self._check_calibrators()

        # The throughputs are slow and so come last, with the slowest method's at the very end.
        for method in sorted(methods, key=lambda method: method == "optimised"):
            trial = self._trials[method]
            if not trial.error and trial.survival is None:
                trial = self._call(with_survival, trial, *self._arguments(method), executor=self)
                self._add_trial(method, trial)
                yield

    def _add_trial(self, method: str, trial: Trial) -> None:
        self._trials = {**self._trials, method: trial}  # a new dict, so that observers hear of it
        self._announce(comparison=self._trials)

    def _check_calibrators(self) -> None:
        request = self.request
        with suppress(InputError):  # There is no calibrator, or a fault that the trials show.
            check = self._call(
                check_calibrators,
                request.sets,
                roles=request.roles,
                max_sep_mas=request.max_sep_mas,
            )
            self._announce(check=check)

    def _arguments(self, method: str) -> tuple[ImageSets, dict[str, Any], float | None]:
        """Return the arguments that `try_calibration` and `with_survival` share."""
        request = self.request
        options = {"method": method, "roles": request.roles, **request.options[method]}
        return request.sets, options, request.max_sep_mas
