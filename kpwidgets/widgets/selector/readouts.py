"""The words and tables of `CalibratorSelector`, as HTML."""

from collections import Counter
from typing import Any

from kpwidgets.base.errors import counted
from kpwidgets.base.result import escape
from kpwidgets.extraction.image_set import ImageSet
from kpwidgets.fitting.companions import CLEAR_FALSE_ALARM
from kpwidgets.plots.calibration import METHOD_COLOURS, METHOD_NAMES
from kpwidgets.plots.common import GREEN, GREY
from kpwidgets.plots.pupils import FAULT
from kpwidgets.widgets.view import chip, muted, notes_html


def set_html(image_set: ImageSet) -> str:
    """Return a set's name, and what became of its frames."""
    reasons = Counter(reason for _, reason in image_set.rejected)
    frames = [counted(image_set.n_frames, "frame")]
    frames += [f"{count} rejected ({reason})" for reason, count in reasons.items()]
    frames += ["no pictures"] * (image_set.pictures is None)
    return f'<div class="kp-small">{escape(image_set.name)}<br>{muted(", ".join(frames))}</div>'


def check_html(selector: Any) -> str:
    """Return the verdict on the calibrators."""
    check = selector.check
    if check is None:
        return chip("Checking the calibrators…" if selector.pending else "Not checked", GREY)
    if len(check.verdicts) < 2:
        return chip("One calibrator set: nothing to compare", GREY)
    if not check.flagged:
        return chip("No calibrator is suspect", GREEN)
    return chip(f"{len(check.flagged)} of {len(check.verdicts)} calibrator sets suspect", FAULT)


def _cells(trial: Any) -> list[str]:
    if trial is None or trial.error:
        return ["…" if trial is None else "–"] * 7
    fit, (found,) = trial.fit, trial.fit.companions
    place = [f"{found.sep_mas:.1f}", f"{found.pa_deg:.1f}", f"{found.dmag:.2f}"]
    return [
        f"{fit.chi2_reduced:.2f}",
        f"{trial.curve.dmag.max():.2f}",
        f"{trial.survival.fraction:.0%}" if trial.survival else "…",
        f"{fit.sigma:.1f}σ",
        *(place if fit.false_alarm < CLEAR_FALSE_ALARM else map(muted, place)),
    ]


_ROWS = (
    "Reduced χ² after the fit",
    "Deepest limit, Δmag",
    "Signal that survives",
    "Best companion",
    "separation (mas)",
    "position angle (°)",
    "Δmag",
)


def comparison_html(methods: list[str], trials: dict[str, Any], current: Any, chosen: str) -> str:
    """Return a column for each method. Those not among the `current` ones are faint."""
    is_done = all(m in current and (trials[m].error or trials[m].survival) for m in methods)
    columns = [[f"<th>{chip('updating…', GREY) * (not is_done)}</th>"]]
    columns[0] += [f"<td>{name}</td>" for name in _ROWS]
    for method in methods:
        classes = "kp-chosen " * (method == chosen) + "kp-stale" * (method not in current)
        style = f"border-bottom:3px solid {METHOD_COLOURS[method]}"
        name = METHOD_NAMES[method].split()[0]
        cells = [f'<td class="{classes}">{cell}</td>' for cell in _cells(trials.get(method))]
        columns.append([f'<th class="{classes}" style="{style}">{name}</th>', *cells])
    rows = "".join(f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns, strict=True))
    failures = dict.fromkeys(trials[m].error for m in methods if m in current and trials[m].error)
    caveat = muted("The limits do not allow for the signal that a method takes away.")
    return f'<table>{rows}</table><div class="kp-small">{caveat}</div>{notes_html(failures)}'
