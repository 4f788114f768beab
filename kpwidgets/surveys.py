"""`survey`: a blind search and contrast limits for many targets, as one table."""

import os
import re
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kpwidgets.base.errors import (
    InputError,
    check_array,
    check_choice,
    check_count,
    check_number,
    check_positive,
    collect_warnings,
    counted,
    warn,
)
from kpwidgets.base.jobs import map_in_order, progress_bar
from kpwidgets.base.result import Result, plain
from kpwidgets.fitting.companions import fit_companions
from kpwidgets.fitting.false_alarm import DETECTION_FALSE_ALARM, is_detection
from kpwidgets.io.files import as_paths
from kpwidgets.io.implane import NORTH
from kpwidgets.io.read import read, targets_in
from kpwidgets.io.selection import Selection
from kpwidgets.limits.contrast import METHODS, contrast_curve
from kpwidgets.phases.kernel_phases import KernelPhases

Source = KernelPhases | Path

_OF_COMPANION = ("sep_mas", "sep_err_mas", "pa_deg", "pa_err_deg", "dmag", "dmag_err")
_OF_FIT = ("chi2_reduced", "false_alarm", "sigma")
_OF_FIELD = ("min_sep_mas", "max_sep_mas")
_PRINTED = ("source", "target", "status", "chi2_reduced", "sigma", "sep_mas", "pa_deg", "dmag")
_MOST_DEFAULT_SEPARATIONS = 4


@dataclass(frozen=True)
class _Row:
    """One target's outcome. It is small, since it travels back from a worker."""

    source: str = ""
    target: str = ""
    status: str = "failed"
    numbers: dict[str, float] = field(default_factory=dict)
    curve: tuple[np.ndarray, np.ndarray] | None = None
    meaning: str = ""
    simulated: bool = False
    notes: tuple[str, ...] = ()
    error: str = ""

    @property
    def name(self) -> str:
        return f"{self.source}, {self.target}" if self.target else self.source

    def limit_at(self, sep_mas: float) -> float:
        return float(np.interp(sep_mas, *self.curve, np.nan, np.nan)) if self.curve else np.nan


@dataclass(frozen=True, eq=False, repr=False)
class Survey(Result):
    """The result of `survey`: a row for each target of each input, in the order given.

    Attributes
    ----------
    at_mas : tuple of float
        The separations at which limits are tabulated.
    settings : dict
        Those of the selection, of the search and of the limits.
    notes : tuple of str
        The errors of the rows that failed. Each row's own doubts are in the table.
    """

    _rows: tuple[_Row, ...]
    at_mas: tuple[float, ...]
    settings: dict[str, Any]
    notes: tuple[str, ...]

    @property
    def n_detections(self) -> int:
        """How many targets have a companion of 3σ or more."""
        return sum(row.status == "detection" for row in self._rows)

    @property
    def n_failed(self) -> int:
        """How many rows hold an error."""
        return sum(row.status == "failed" for row in self._rows)

    @property
    def meaning(self) -> str:
        """What the limits stand for, in words."""
        meanings = {row.meaning for row in self._rows if row.meaning}
        # They differ only in the number of injections.
        return (
            meanings.pop()
            if len(meanings) == 1
            else re.sub(r"by \d+ ", "by ", min(meanings, default=""))
        )

    def summary(self) -> str:
        n_done, n_simulated = len(self._rows) - self.n_failed, sum(r.simulated for r in self._rows)
        text = f"{counted(n_done, 'target')} searched" + f" ({n_simulated} simulated)" * bool(
            n_simulated
        )
        text += f", {self.n_failed} failed" * bool(self.n_failed)
        if not n_done:
            return f"{text}."
        return (
            f"{text}: {counted(self.n_detections, 'detection')} at 3σ, "
            "where noise alone would give "
            f"{n_done * DETECTION_FALSE_ALARM:.2g}. Limits are medians over position angle, after "
            f"subtracting a detection. {self.meaning}"
        )

    def to_dict(self) -> dict[str, Any]:
        names = ("at_mas", "n_detections", "n_failed", "meaning", "settings")
        return plain(self._columns() | {name: getattr(self, name) for name in names})

    def _columns(self) -> dict[str, Any]:
        rows = self._rows

        def numbers(*names: str) -> dict[str, Any]:
            return {name: [row.numbers.get(name, np.nan) for row in rows] for name in names}

        return {
            **{name: [getattr(row, name) for row in rows] for name in _PRINTED[:3]},
            "n_data": [row.numbers.get("n_data", 0) for row in rows],
            **numbers(*_OF_FIT, *_OF_COMPANION),
            **{f"dmag_at_{at:.10g}_mas": [row.limit_at(at) for row in rows] for at in self.at_mas},
            **numbers(*_OF_FIELD, "error_scale"),
            "origin": ["simulated" if row.simulated else "" for row in rows],
            "notes": [" ".join(row.notes) for row in rows],
            "error": [row.error for row in rows],
        }

    def _shown_columns(self) -> dict[str, Any]:
        columns = self._columns()
        return {n: v for n, v in columns.items() if n in _PRINTED or n.startswith("dmag_at")}

    def __str__(self) -> str:
        return str(_Digest(self))

    def _repr_html_(self) -> str:
        return _Digest(self)._repr_html_()


class _Digest(Result):
    """The columns of a survey that fit on a screen."""

    def __init__(self, whole: Survey) -> None:
        self._whole, self.notes = whole, whole.notes

    def summary(self) -> str:
        return self._whole.summary()

    def _columns(self) -> dict[str, Any]:
        return {
            name: ["–" if value != value or value == "" else value for value in values]
            for name, values in self._whole._shown_columns().items()
        }


def _search(data: KernelPhases, bounds: dict[str, Any], limit: dict[str, Any]) -> _Row:
    fit = fit_companions(data, **bounds)
    is_clear = is_detection(fit.false_alarm)
    subtract = fit if is_clear else None
    curve = contrast_curve(data, subtract=subtract, progress=False, **bounds, **limit)
    numbers = {name: getattr(fit, name) for name in ("n_data", *_OF_FIT, *_OF_FIELD)}
    if is_clear:  # otherwise the position is that of a peak of the noise
        numbers |= {name: getattr(fit.companions[0], name) for name in _OF_COMPANION}
    return _Row(
        target=data.target,
        status="detection" if is_clear else "limit",
        numbers={**numbers, "error_scale": curve.error_scale},
        curve=(curve.sep_mas, curve.dmag),
        meaning=curve.meaning,
        simulated=data.simulated,
        notes=tuple(dict.fromkeys([*data.notes, *(fit.notes if is_clear else ()), *curve.notes])),
    )


def _failure(source: Source, error: Exception, target: str | None = None) -> _Row:
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    if isinstance(source, Path):
        return _Row(target=target or "", error=text.removeprefix(f"{source}: "))
    return _Row(target=source.target, simulated=source.simulated, error=text)


def _rows_of(source: Source, selection: Selection, north: str, **options: Any) -> list[_Row]:
    """Return a row for each target. Whatever goes wrong with one stays in its row."""

    def row(target: str | None) -> _Row:
        try:
            if isinstance(source, Path):
                chosen = vars(replace(selection, target=target))
                return _search(read(source, north=north, **chosen), **options)
            return _search(source, **options)
        except Exception as error:
            return _failure(source, error, target)

    with collect_warnings():  # they are in the rows' notes
        if selection.target is not None:
            return [row(selection.target)]
        try:
            targets = targets_in(source) if isinstance(source, Path) else []
        except Exception as error:
            return [_failure(source, error)]
        return [row(target) for target in targets] or [row(None)]


def _as_sources(given: Any) -> list[Source]:
    is_one = isinstance(given, KernelPhases | str | os.PathLike) or not isinstance(given, Iterable)
    listed = [given] if is_one else list(given)
    if not listed:
        raise InputError(
            "Nothing was given to survey. If you used a pattern, check that it matches."
        )
    return [each if isinstance(each, KernelPhases) else as_paths([each])[0] for each in listed]


def _round_separations(rows: list[_Row]) -> list[float]:
    """Return a few separations from the series 1, 2, 5, 10, spread over the fields searched."""
    fields = np.array([row.curve[0][[0, -1]] for row in rows if row.curve]).reshape(-1, 2)
    series = np.array([float(f"{n}e{power}") for power in range(-3, 7) for n in (1, 2, 5)])
    inside = series[((fields[:, :1] <= series) & (series <= fields[:, 1:])).any(axis=0)]
    if not len(inside):
        return [float(f"{fields[0].mean():.4g}")] if len(fields) else []
    picks = np.linspace(0, len(inside) - 1, min(len(inside), _MOST_DEFAULT_SEPARATIONS))
    return inside[picks.round().astype(int)].tolist()


def survey(
    inputs: Any,
    *,
    at_mas: Any = None,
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
    executor: Executor | None = None,
    progress: bool = True,
) -> Survey:
    """Search each target for one companion, subtract it if it reaches 3σ, and set limits.

    An input that fails is reported in its row, and the rest finish.

    Parameters
    ----------
    inputs : path or KernelPhases, or several
        Each is analysed alone. A file with several targets gives a row for each.
    at_mas : float or sequence of float, optional
        The separations at which to tabulate the limits. By default up to four round ones.
    min_sep_mas, max_sep_mas : float, optional
        As for `fit_companions`. By default each target has its own range.
    method, sigma, false_alarm, completeness, seed
        Of the limits, as for `contrast_curve`.
    target, instrument, wavelength_um, mjd, north
        What to take from each file, as for `read`. A file that lacks it gets a failed row.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Each input is one job. Workers must see the files under the same absolute paths.
    """
    sources = _as_sources(inputs)
    # A bad option would fail in every row, so it is refused here.
    selection = Selection(target, instrument, wavelength_um, mjd)
    chosen = {name: value for name, value in vars(selection).items() if value is not None}
    if chosen and not all(isinstance(source, Path) for source in sources):
        raise InputError(
            f"{' and '.join(chosen)} can only choose within files, and some inputs are already "
            "read. Give their paths, or make the choice in kp.read."
        )
    if at_mas is not None:
        listed = check_array("at_mas", at_mas if np.iterable(at_mas) else [at_mas], (None,))
        at_mas = sorted({check_positive("at_mas", at) for at in listed.tolist()})
    inner_mas = 0.0 if min_sep_mas is None else check_number("min_sep_mas", min_sep_mas, 0)
    if max_sep_mas is not None:
        check_number("max_sep_mas", max_sep_mas, inner_mas, above=True)
    bounds = {"min_sep_mas": min_sep_mas, "max_sep_mas": max_sep_mas}
    limit: dict[str, Any] = {"method": check_choice("method", method, METHODS)}
    if method == "injection":
        limit["false_alarm"] = check_number("false_alarm", false_alarm, 1e-30, 0.5)
        limit["completeness"] = check_number("completeness", completeness, 0.05, 0.995)
        limit["seed"] = check_count("seed", seed, 0, 2**63)
    else:
        limit["sigma"] = check_positive("sigma", sigma)
        if method == "ratio":
            check_number("sigma", sigma, 1, 37)
    check_choice("direction of north", north, NORTH)

    work = partial(_rows_of, selection=selection, north=north, bounds=bounds, limit=limit)
    jobs = [each.absolute() if isinstance(each, Path) else each for each in sources]
    done = map_in_order(work, jobs, executor, lambda job, error: [_failure(job, error)])
    names = [str(s) if isinstance(s, Path) else f"input {n}" for n, s in enumerate(sources, 1)]
    rows = [
        replace(row, source=name)
        for name, found in zip(
            names, progress_bar(done, "Surveying", len(jobs), progress), strict=True
        )
        for row in found
    ]
    notes = tuple(f"{row.name}: {row.error}" for row in rows if row.error)
    warn(*notes)
    at_mas = _round_separations(rows) if at_mas is None else at_mas
    return Survey(tuple(rows), tuple(at_mas), {**chosen, **bounds, **limit}, notes)
