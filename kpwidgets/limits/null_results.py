"""`NullTests`, the result of `null_tests`: the significances that single stars reach."""

from collections import Counter
from dataclasses import asdict, dataclass, fields
from typing import Any

from kpwidgets.base.errors import counted
from kpwidgets.base.result import Result, plain
from kpwidgets.fitting.companions import CompanionFit
from kpwidgets.limits.null_splits import KINDS


@dataclass(frozen=True)
class NullTrial:
    """One null test: a blind fit to calibrators that were treated as a target.

    Attributes
    ----------
    kind : {"star", "run", "random", "halves"}
        How the pretended target was chosen. `null_tests` describes each.
    target_sets : tuple of str
        The names of the pretended target's sets.
    n_calibrator_sets : int
        How many sets calibrated them.
    false_alarm, sigma : float
        The fit's false-alarm probability, and its two-sided Gaussian equivalent.
    detected : bool
        Whether the fit claims a companion, which a single star does not have.
    sep_mas, pa_deg, dmag : float
        The best companion's separation, position angle and magnitude difference.
    """

    kind: str
    target_sets: tuple[str, ...]
    n_calibrator_sets: int
    false_alarm: float
    sigma: float
    detected: bool
    sep_mas: float
    pa_deg: float
    dmag: float


@dataclass(frozen=True, eq=False, repr=False)
class NullTests(Result):
    """The result of `null_tests`. Its table has a row for each trial.

    Attributes
    ----------
    label : str
        The name of the data.
    method : str
        The calibration's method.
    trials : tuple of NullTrial
        The null tests, with the most significant first.
    target_fit : CompanionFit or None
        The blind fit to the real target, made in the same way. It is None with no target.
    n_skipped : int
        How many splits could not be calibrated or fitted. They are not among the `trials`.
    min_sep_mas, max_sep_mas : float
        The range of separations that was searched.
    simulated : bool
        Whether the data is simulated.
    notes : tuple of str
        The warnings, and then what to bear in mind when reading the numbers.
    """

    label: str
    method: str
    trials: tuple[NullTrial, ...]
    target_fit: CompanionFit | None
    n_skipped: int
    min_sep_mas: float
    max_sep_mas: float
    simulated: bool
    notes: tuple[str, ...]

    @property
    def highest_sigma(self) -> float:
        """The highest significance that any null reached."""
        return max(trial.sigma for trial in self.trials)

    @property
    def n_detected(self) -> int:
        """How many nulls claim a companion."""
        return sum(trial.detected for trial in self.trials)

    @property
    def n_reaching_target(self) -> int | None:
        """How many nulls are at least as significant as the target, or None with no target."""
        if self.target_fit is None:
            return None
        return sum(trial.sigma >= self.target_fit.sigma for trial in self.trials)

    def summary(self) -> str:
        """Describe the null tests in words.

        Returns
        -------
        str
            How many passed false alarms of 0.05 and 0.01, the highest significance among them,
            and where the target stands.
        """
        n_of_kind = Counter(trial.kind for trial in self.trials)
        kinds = ", ".join(f"{n_of_kind[kind]} {kind}" for kind in KINDS if n_of_kind[kind])
        tried = f"{counted(len(self.trials), 'null test')} ({kinds})"
        if self.n_skipped:
            tried += f", and {self.n_skipped} skipped"
        return (
            f"{self.label}, {self.method}: {tried}. "
            f"In false alarm, {self._passing(0.05)} and {self._passing(0.01)}. "
            f"The highest that a single star reached is {self.highest_sigma:.1f}σ. "
            f"{self._where_the_target_stands()}"
        )

    def _passing(self, false_alarm: float) -> str:
        """Say how many nulls have a smaller false alarm than this, and how many should."""
        n_passed = sum(trial.false_alarm < false_alarm for trial in self.trials)
        n_by_chance = false_alarm * len(self.trials)
        return f"{n_passed} passed {false_alarm:g} (chance gives {n_by_chance:.3g})"

    def _where_the_target_stands(self) -> str:
        fit = self.target_fit
        if fit is None:
            return "There is no target to compare."
        standing = "above every null"
        if self.n_reaching_target:
            standing = f"which {self.n_reaching_target} of the nulls reached too"
        return f"The target is at {fit.sigma:.1f}σ, {standing}."

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain values, ready for JSON.

        Returns
        -------
        dict
            The attributes and the properties, with a dictionary for each trial and for the fit.
        """
        names = (
            *("label", "method", "highest_sigma", "n_detected", "n_reaching_target", "n_skipped"),
            *("min_sep_mas", "max_sep_mas", "simulated", "notes"),
        )
        about = {name: getattr(self, name) for name in names}
        about["trials"] = [asdict(trial) for trial in self.trials]
        about["target_fit"] = None if self.target_fit is None else self.target_fit.to_dict()
        return plain(about)

    def _columns(self) -> dict[str, Any]:
        names = [field.name for field in fields(NullTrial)]
        columns = {name: [getattr(trial, name) for trial in self.trials] for name in names}
        columns["target_sets"] = [", ".join(trial.target_sets) for trial in self.trials]
        return columns

    def __str__(self) -> str:
        return str(_Digest(self))

    def _repr_html_(self) -> str:
        return _Digest(self)._repr_html_()


class _Digest(Result):
    """Null tests as they fit on a screen, with only the first name of each pretended target."""

    def __init__(self, whole: NullTests) -> None:
        self._whole = whole
        self.notes = whole.notes

    def summary(self) -> str:
        return self._whole.summary()

    def _columns(self) -> dict[str, Any]:
        short_names = []
        for trial in self._whole.trials:
            first, *others = trial.target_sets
            short_names.append(f"{first} and {len(others)} more" if others else first)
        return self._whole._columns() | {"target_sets": short_names}
