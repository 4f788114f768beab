"""One job of a `survey`: search the targets of one input, and return a row for each."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, collect_warnings
from kpwidgets.base.repeats import Fingerprints
from kpwidgets.fitting.companions import fit_companions
from kpwidgets.fitting.errors.verdict import is_detection
from kpwidgets.io.read import read, targets_in
from kpwidgets.io.selection import Selection
from kpwidgets.limits.contrast import contrast_curve
from kpwidgets.phases.kernel_phases import KernelPhases

# One input of a survey: phases in memory, or a file.
Source = KernelPhases | Path

# The attributes of the fit, and of its companion, that become columns of the table.
FIT_COLUMNS = ("chi2_reduced", "false_alarm", "sigma")
RANGE_COLUMNS = ("min_sep_mas", "max_sep_mas")
COMPANION_COLUMNS = ("sep_mas", "sep_err_mas", "pa_deg", "pa_err_deg", "dmag", "dmag_err")


@dataclass(frozen=True)
class Row:
    """One target's outcome. It is small, since it travels back from a worker.

    Attributes
    ----------
    source, target : str
        The names of the input and of the star.
    status : {"detection", "limit", "failed"}
        Whether a companion was found, none was, or an error stopped the analysis.
    numbers : dict
        The numbers of the fit, by the name of their column. One that does not apply is absent.
    curve : tuple of ndarray, or None
        The contrast curve: separations in milliarcseconds, and limits in magnitudes.
    meaning : str
        What the limits stand for, in words.
    simulated : bool
        Whether the data is simulated.
    notes : tuple of str
        Warnings about the data, the detection and the limits.
    error : str
        Why the row failed, if it did.
    fingerprints : Fingerprints or None
        What shows whether another row has the same data.
    verdict : str
        Why the fit claims a companion, or does not. It is empty if the row failed.
    """

    source: str = ""
    target: str = ""
    status: str = "failed"
    numbers: dict[str, float] = field(default_factory=dict)
    curve: tuple[np.ndarray, np.ndarray] | None = None
    meaning: str = ""
    simulated: bool = False
    notes: tuple[str, ...] = ()
    error: str = ""
    fingerprints: Fingerprints | None = None
    verdict: str = ""

    @property
    def name(self) -> str:
        """The input's name and, if it is known, the target's."""
        return f"{self.source}, {self.target}" if self.target else self.source

    def limit_at(self, sep_mas: float) -> float:
        """Return the limit in magnitudes, or NaN outside the range searched."""
        if self.curve is None:
            return np.nan
        curve_sep_mas, curve_dmag = self.curve
        return float(np.interp(sep_mas, curve_sep_mas, curve_dmag, left=np.nan, right=np.nan))


def rows_of(
    source: Source,
    selection: Selection,
    reading: dict[str, Any],
    search_range: dict[str, Any],
    limit_options: dict[str, Any],
) -> list[Row]:
    """Return a row for each target of one input. Whatever goes wrong with one stays in its row.

    Parameters
    ----------
    source : KernelPhases or Path
        The input.
    selection : Selection
        What to take from a file. If it names no target, every target is searched.
    reading : dict
        The options `north` and `amplitudes` of `read`.
    search_range : dict
        The options `min_sep_mas` and `max_sep_mas`, of both the fit and the limits.
    limit_options : dict
        The other options of `contrast_curve`.

    Returns
    -------
    list of Row
        At least one row. The caller fills in each row's `source`.
    """

    def row_for(target: str | None) -> Row:
        try:
            if isinstance(source, Path):
                data = read(source, **reading, **vars(replace(selection, target=target)))
            elif reading["amplitudes"] is None:
                data = source
            else:
                data = source.with_amplitudes(reading["amplitudes"])
            return _search(data, search_range, limit_options)
        except Exception as error:
            return failed_row(source, error, target)

    with collect_warnings():  # they are in the rows' notes
        if selection.target is not None:
            return [row_for(selection.target)]
        try:
            targets = targets_in(source) if isinstance(source, Path) else []
        except Exception as error:
            return [failed_row(source, error)]
        if not targets:
            return [row_for(None)]
        return [row_for(target) for target in targets]


def _search(data: KernelPhases, search_range: dict[str, Any], limit_options: dict[str, Any]) -> Row:
    """Fit one companion, subtract it if it is a detection, and set limits."""
    fit = fit_companions(data, **search_range)
    subtract = fit if fit.detected else None
    curve = contrast_curve(data, subtract=subtract, progress=False, **search_range, **limit_options)

    numbers = {name: getattr(fit, name) for name in ("n_data", *FIT_COLUMNS, *RANGE_COLUMNS)}
    numbers["error_scale"] = curve.error_scale
    notes = list(data.notes)
    # Without a detection, the fit's position and notes are not those of a companion.
    if fit.detected:
        numbers |= {name: getattr(fit.companions[0], name) for name in COMPANION_COLUMNS}
        notes += fit.notes
    elif is_detection(fit.false_alarm):  # a check has objected, which the numbers do not show
        notes.append(str(fit.verdict))
    notes += curve.notes
    return Row(
        target=data.target,
        status="detection" if fit.detected else "limit",
        verdict=str(fit.verdict),
        numbers=numbers,
        curve=(curve.sep_mas, curve.dmag),
        meaning=curve.meaning,
        simulated=data.simulated,
        notes=tuple(dict.fromkeys(notes)),  # each note once, in order
        fingerprints=data._fingerprints,
    )


def failed_row(source: Source, error: Exception, target: str | None = None) -> Row:
    """Return the row that reports an error."""
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    if isinstance(source, Path):
        # The table names the file in a column of its own.
        return Row(target=target or "", error=text.removeprefix(f"{source}: "))
    return Row(target=source.target, simulated=source.simulated, error=text)
