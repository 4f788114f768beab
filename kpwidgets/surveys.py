"""`survey`: a blind search and contrast limits for many targets, as one table."""

import os
import re
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import (
    InputError,
    PathLike,
    check_array,
    check_choice,
    check_count,
    check_number,
    check_positive,
    counted,
    warn,
)
from kpwidgets.base.jobs import map_in_order, progress_bar
from kpwidgets.base.repeats import find_repeats
from kpwidgets.base.result import Result, plain
from kpwidgets.fitting.errors.verdict import DETECTION_FALSE_ALARM, is_detection
from kpwidgets.io.files import as_paths
from kpwidgets.io.implane import NORTH
from kpwidgets.io.selection import Selection
from kpwidgets.limits.contrast import METHODS
from kpwidgets.limits.injection import check_recovery
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.survey_rows import (
    COMPANION_COLUMNS,
    FIT_COLUMNS,
    RANGE_COLUMNS,
    Row,
    Source,
    failed_row,
    rows_of,
)

# With the limits, these are the columns that fit on a screen.
_PRINTED = ("source", "target", "status", "chi2_reduced", "sigma", "sep_mas", "pa_deg", "dmag")
# By default the table gives the limits at up to this many separations.
_N_DEFAULT_SEPARATIONS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Survey(Result):
    """The result of `survey`: a row for each target of each input, in the order given.

    Printing shows the main columns, and `to_table` gives them all. Each row's "status" is
    "detection", "limit" or "failed". Its "detected" and "verdict" are those of its fit.

    Attributes
    ----------
    at_mas : tuple of float
        The separations at which limits are tabulated, in milliarcseconds.
    settings : dict
        The options of the selection, of the search and of the limits.
    notes : tuple of str
        The errors of the rows that failed, and the rows that repeat another's data. Each row's own
        warnings are in the table.
    """

    _rows: tuple[Row, ...]
    at_mas: tuple[float, ...]
    settings: dict[str, Any]
    notes: tuple[str, ...]

    @property
    def n_detections(self) -> int:
        """How many targets have a fit that is `detected`."""
        return sum(row.status == "detection" for row in self._rows)

    @property
    def n_failed(self) -> int:
        """How many rows hold an error."""
        return sum(row.status == "failed" for row in self._rows)

    @property
    def meaning(self) -> str:
        """What the limits stand for, in words."""
        meanings = {row.meaning for row in self._rows if row.meaning}
        if len(meanings) == 1:
            return meanings.pop()
        # They differ only in the number of injections, so we leave that out.
        return re.sub(r"by \d+ ", "by ", min(meanings, default=""))

    def summary(self) -> str:
        """Describe the survey in words.

        Returns
        -------
        str
            The numbers of targets, failures and detections, how many detections noise alone would
            give, and what the limits stand for.
        """
        n_searched = len(self._rows) - self.n_failed
        n_simulated = sum(row.simulated for row in self._rows)
        text = f"{counted(n_searched, 'target')} searched"
        if n_simulated:
            text += f" ({n_simulated} simulated)"
        if self.n_failed:
            text += f", {self.n_failed} failed"
        if not n_searched:
            return f"{text}."
        n_by_chance = n_searched * DETECTION_FALSE_ALARM
        return (
            f"{text}: {counted(self.n_detections, 'detection')}, "
            f"where noise alone would give up to {n_by_chance:.2g}. "
            f"Limits are medians over position angle, after subtracting a detection. {self.meaning}"
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the survey as plain values, ready for JSON.

        Returns
        -------
        dict
            Each column of the table as a list, with None for a missing number. It also holds
            `at_mas`, `n_detections`, `n_failed`, `meaning` and `settings`.
        """
        names = ("at_mas", "n_detections", "n_failed", "meaning", "settings")
        return plain(self._columns() | {name: getattr(self, name) for name in names})

    def _columns(self) -> dict[str, Any]:
        rows = self._rows
        columns: dict[str, Any] = {
            "source": [row.source for row in rows],
            "target": [row.target for row in rows],
            "status": [row.status for row in rows],
            "n_data": [row.numbers.get("n_data", 0) for row in rows],
        }
        for name in (*FIT_COLUMNS, *COMPANION_COLUMNS):
            columns[name] = [row.numbers.get(name, np.nan) for row in rows]
        for sep_mas in self.at_mas:
            columns[f"dmag_at_{sep_mas:.10g}_mas"] = [row.limit_at(sep_mas) for row in rows]
        for name in (*RANGE_COLUMNS, "error_scale"):
            columns[name] = [row.numbers.get(name, np.nan) for row in rows]
        columns["origin"] = ["simulated" if row.simulated else "" for row in rows]
        columns["notes"] = [" ".join(row.notes) for row in rows]
        columns["error"] = [row.error for row in rows]
        columns["detected"] = [row.status == "detection" for row in rows]
        columns["verdict"] = [row.verdict for row in rows]
        return columns

    def __str__(self) -> str:
        return str(_Digest(self))

    def _repr_html_(self) -> str:
        return _Digest(self)._repr_html_()


class _Digest(Result):
    """The columns of a survey that fit on a screen, with a dash for each empty cell."""

    def __init__(self, whole: Survey) -> None:
        self._whole = whole
        # The table would show these rows as limits of high significance, with no reason given.
        self._verdicts = []
        for row in whole._rows:
            if row.status == "limit" and is_detection(row.numbers["false_alarm"]):
                self._verdicts.append(f"{row.name}: {row.verdict}")
        self.notes = (*whole.notes, *self._verdicts)

    def __str__(self) -> str:
        return "\n\n".join([super().__str__(), *self._verdicts])

    def summary(self) -> str:
        return self._whole.summary()

    def _columns(self) -> dict[str, Any]:
        columns = {}
        for name, values in self._whole._columns().items():
            if name in _PRINTED or name.startswith("dmag_at"):
                columns[name] = ["–" if _is_blank(value) else value for value in values]
        return columns


def _is_blank(value: str | float) -> bool:
    """Return whether a cell is empty text or NaN."""
    return not value if isinstance(value, str) else bool(np.isnan(value))


def survey(
    inputs: PathLike | KernelPhases | Iterable[PathLike | KernelPhases],
    *,
    at_mas: ArrayLike | None = None,
    min_sep_mas: float | None = None,
    max_sep_mas: float | None = None,
    method: str = "sigma",
    sigma: float = 5.0,
    false_alarm: float = 0.01,
    completeness: float = 0.9,
    seed: int = 0,
    target: str | None = None,
    instrument: str | None = None,
    wavelength_um: tuple[float, float] | None = None,
    mjd: tuple[float, float] | None = None,
    north: str = "up",
    amplitudes: bool | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Survey:
    """Search each target for one companion, subtract it if it is detected, and set limits.

    An input that fails is reported in its row and by a warning, and the rest finish.

    Parameters
    ----------
    inputs : path or KernelPhases, or several
        The data. Each input is analysed alone. A file with several targets gives a row for each.
    at_mas : float or sequence of float, optional
        The separations at which to tabulate the limits, in milliarcseconds. By default there are
        up to four round ones.
    min_sep_mas, max_sep_mas : float, optional
        The range to search, as for `fit_companions`. By default each target has its own.
    method : {"sigma", "ratio", "injection"}, default "sigma"
        How to set the limits, as for `contrast_curve`.
    sigma : float, default 5
        The threshold of the methods "sigma" and "ratio". It does not change what is a detection.
    false_alarm : float, default 0.01
        For "injection": the false-alarm probability under which a companion counts as recovered.
    completeness : float, default 0.9
        For "injection": the fraction of companions that are recovered at the limit.
    seed : int, default 0
        For "injection": the seed of the random draws.
    target : str, optional
        The one target to take from each file. A file that lacks it, or lacks what the next three
        options ask for, gets a failed row.
    instrument : str, optional
        An OIFITS ``INSNAME``, or the start of several. By default all are used.
    wavelength_um, mjd : tuple of float, optional
        The (low, high) ranges of wavelength, in microns, and of modified Julian date to use.
    north : {"up", "down"}, default "up"
        For image-plane files: whether north is increasing or decreasing row.
    amplitudes : bool, optional
        Whether to fit squared visibilities too, as for `read`. A target with none then fails.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run. Each input is one job. Workers must see the files under the same absolute
        paths. By default the inputs are analysed here, one after another.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    Survey
        The table of detections and limits.

    Raises
    ------
    InputError
        If there are no inputs or an option is bad, or if `target`, `instrument`, `wavelength_um`
        or `mjd` is given for data that is already read.

    Examples
    --------
    Of these two simulated stars, only the first has a companion that is bright enough to find.

    >>> import kpwidgets as kp
    >>> stars = [kp.datasets.simulated_binary(dmag=dmag) for dmag in (5, 20)]
    >>> found = kp.survey(stars, at_mas=100, max_sep_mas=150, progress=False)
    >>> found.to_dict()["status"]
    ['detection', 'limit']
    """
    sources = _as_sources(inputs)
    # A bad option would fail in every row, so it is refused here.
    selection = Selection(target, instrument, wavelength_um, mjd)
    chosen = _checked_selection(selection, sources)
    separations_mas = None if at_mas is None else _checked_separations(at_mas)
    search_range = _checked_range(min_sep_mas, max_sep_mas)
    limit_options = _checked_limit_options(method, sigma, false_alarm, completeness, seed)
    check_choice("direction of north", north, NORTH)

    work = partial(
        rows_of,
        selection=selection,
        reading={"north": north, "amplitudes": amplitudes},
        search_range=search_range,
        limit_options=limit_options,
    )
    # A worker may run in another folder.
    jobs = [source.absolute() if isinstance(source, Path) else source for source in sources]
    outcomes = map_in_order(work, jobs, executor, lambda job, error: [failed_row(job, error)])
    outcomes_with_bar = progress_bar(outcomes, "Surveying", len(jobs), progress)
    rows: list[Row] = []
    for name, found in zip(_names_of(sources), outcomes_with_bar, strict=True):
        rows += [replace(row, source=name) for row in found]

    notes = tuple(f"{row.name}: {row.error}" for row in rows if row.error)
    notes += _repeated_rows(rows)
    warn(*notes)
    if separations_mas is None:
        separations_mas = _round_separations(rows)
    settings = {**chosen, **search_range, **limit_options}
    return Survey(tuple(rows), tuple(separations_mas), settings, notes)


def _repeated_rows(rows: list[Row]) -> tuple[str, ...]:
    """Return a warning for each row that has an earlier row's data, and so adds to the totals."""
    names = [row.name for row in rows if row.fingerprints]
    notes: dict[int, str] = {}
    for repeat in find_repeats([row.fingerprints for row in rows if row.fingerprints]):
        both_names = f"{names[repeat.first]} and {names[repeat.second]}"
        notes.setdefault(repeat.second, repeat.warning(both_names))
    return tuple(notes.values())


def _as_sources(given: Any) -> list[Source]:
    """Return one input or several as a list of phases and paths."""
    is_one = isinstance(given, KernelPhases | str | os.PathLike) or not isinstance(given, Iterable)
    listed = [given] if is_one else list(given)
    if not listed:
        raise InputError(
            "Nothing was given to survey. If you used a pattern, check that it matches."
        )
    return [each if isinstance(each, KernelPhases) else as_paths([each])[0] for each in listed]


def _names_of(sources: list[Source]) -> list[str]:
    """Name each file by its path, and phases in memory by their number among the inputs."""
    return [
        str(source) if isinstance(source, Path) else f"input {number}"
        for number, source in enumerate(sources, start=1)
    ]


def _checked_selection(selection: Selection, sources: list[Source]) -> dict[str, Any]:
    """Return the parts of the selection that were given. They can apply only to files."""
    chosen = {name: value for name, value in vars(selection).items() if value is not None}
    if chosen and not all(isinstance(source, Path) for source in sources):
        raise InputError(
            f"{' and '.join(chosen)} can only choose within files, and some inputs are already "
            "read. Give their paths, or make the choice in kp.read."
        )
    return chosen


def _checked_separations(at_mas: ArrayLike) -> list[float]:
    """Return one separation or several as a rising list, without repeats."""
    listed_mas = check_array("at_mas", at_mas if np.iterable(at_mas) else [at_mas], (None,))
    return sorted({check_positive("at_mas", sep_mas) for sep_mas in listed_mas.tolist()})


def _checked_range(min_sep_mas: float | None, max_sep_mas: float | None) -> dict[str, Any]:
    """Return the range of separations, as options of the fit and of the limits."""
    inner_mas = 0.0 if min_sep_mas is None else check_number("min_sep_mas", min_sep_mas, 0)
    if max_sep_mas is not None:
        check_number("max_sep_mas", max_sep_mas, inner_mas, above=True)
    return {"min_sep_mas": min_sep_mas, "max_sep_mas": max_sep_mas}


def _checked_limit_options(
    method: str, sigma: float, false_alarm: float, completeness: float, seed: int
) -> dict[str, Any]:
    """Return the options of `contrast_curve` that this method uses, within the bounds it sets."""
    options: dict[str, Any] = {"method": check_choice("method", method, METHODS)}
    if method == "injection":
        options["false_alarm"], options["completeness"] = check_recovery(false_alarm, completeness)
        options["seed"] = check_count("seed", seed, 0, 2**63)
    else:
        options["sigma"] = check_positive("sigma", sigma)
        if method == "ratio":
            check_number("sigma", sigma, 1, 37)
    return options


def _round_separations(rows: list[Row]) -> list[float]:
    """Return a few separations from the series 1, 2, 5, 10, spread over the ranges searched."""
    searched_mas = [row.curve[0] for row in rows if row.curve]
    if not searched_mas:
        return []

    # Reading each from text gives exactly the number that a user would type.
    series_mas = [float(f"{digit}e{power}") for power in range(-3, 7) for digit in (1, 2, 5)]
    inside_mas = []
    for sep_mas in series_mas:
        if any(each[0] <= sep_mas <= each[-1] for each in searched_mas):
            inside_mas.append(sep_mas)
    if not inside_mas:
        middle_mas = (searched_mas[0][0] + searched_mas[0][-1]) / 2
        return [float(f"{middle_mas:.4g}")]

    n_picks = min(len(inside_mas), _N_DEFAULT_SEPARATIONS)
    picks = np.linspace(0, len(inside_mas) - 1, n_picks).round().astype(int)
    return [inside_mas[pick] for pick in picks]
