"""The text of `CalibratorSelector`: its legend, its verdicts, and the table of the methods."""

from collections import Counter
from collections.abc import Container

from kpwidgets.base.errors import counted
from kpwidgets.base.result import escape
from kpwidgets.calibration.check import CalibratorCheck
from kpwidgets.extraction.image_set import ImageSet
from kpwidgets.limits.comparison import Trial
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.plots.calibration import METHOD_COLOURS, METHOD_NAMES
from kpwidgets.plots.common import BLUE, GREEN, GREY, ORANGE
from kpwidgets.plots.pupils import FAULT
from kpwidgets.widgets.charts import legend_html
from kpwidgets.widgets.view import chip, muted, notes_html

_MAX_LEGEND_ENTRIES = 8
_ROWS = (
    "Reduced χ² after the fit",
    "Deepest limit, Δmag",
    "Signal throughput",
    "Best companion",
    "detected",
    "separation (mas)",
    "position angle (°)",
    "Δmag",
)


def stars_legend_html(entries: list[tuple[str, str]]) -> str:
    """Return the timeline's legend, given each set's label and colour from `star_colours`."""

    def target_first_and_dropped_last(entry: tuple[str, str]) -> tuple[bool, bool, str]:
        label, colour = entry
        return colour != ORANGE, colour == GREY, label

    distinct = sorted(set(entries), key=target_first_and_dropped_last)
    labels, colours = zip(*distinct[:_MAX_LEGEND_ENTRIES], strict=True)
    legend = legend_html(labels, colours)
    if len(distinct) > _MAX_LEGEND_ENTRIES:
        legend += muted(f" and {len(distinct) - _MAX_LEGEND_ENTRIES} more")
    return legend


def modes_legend_html(poise: KernelPhases) -> str:
    """Return the legend of the modes' variances, with the number that POISE rejected."""
    counts = poise.meta["calibration"]["counts"]
    rejected = f"{counts['n_rejected']} of {counts['n_kernel_phases']} rejected by POISE"
    variances = legend_html(["random, s²", "systematic, δ²"], [GREY, BLUE])
    threshold = legend_html([f"δ² > βs²: {rejected}"], [ORANGE])
    return f"{variances}<br>{threshold}"


def set_html(image_set: ImageSet) -> str:
    """Return a set's name, and how many of its frames were kept and rejected."""
    reasons = Counter(reason for _, reason in image_set.rejected)
    facts = [counted(image_set.n_frames, "frame")]
    facts += [f"{count} rejected ({reason})" for reason, count in reasons.items()]
    if image_set.pictures is None:
        facts.append("no pictures")
    return f'<div class="kp-small">{escape(image_set.name)}<br>{muted(", ".join(facts))}</div>'


def check_html(check: CalibratorCheck | None, is_pending: bool) -> str:
    """Return the verdict on the calibrators."""
    if check is None:
        return chip("Checking the calibrators…" if is_pending else "Not checked", GREY)
    if len(check.verdicts) < 2:
        return chip("One calibrator set: nothing to compare", GREY)
    if not check.flagged:
        return chip("No calibrator is suspect", GREEN)
    return chip(f"{len(check.flagged)} of {len(check.verdicts)} calibrator sets suspect", FAULT)


def comparison_html(
    methods: list[str], trials: dict[str, Trial], current: Container[str], chosen: str
) -> str:
    """Return the table that compares the methods, the chosen one's verdict, and any errors.

    Parameters
    ----------
    methods : list of str
        One for each column.
    trials : dict of str to Trial
        The latest trial of each method that has one.
    current : container of str
        The methods whose trial is of the present settings. The others are faint.
    chosen : str
        The method to highlight.

    Returns
    -------
    str
        HTML.
    """
    is_done = all(
        method in current and (trials[method].error or trials[method].survival)
        for method in methods
    )
    corner = "" if is_done else chip("updating…", GREY)
    columns = [[f"<th>{corner}</th>", *(f"<td>{name}</td>" for name in _ROWS)]]
    for method in methods:
        columns.append(_column(method, trials.get(method), method == chosen, method in current))
    rows = "".join(f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns, strict=True))

    errors = [trials[method].error for method in methods if method in current]
    failures = dict.fromkeys(error for error in errors if error)
    remark = muted("Each limit already allows for the signal that its method takes away.")
    verdict = _verdict_html(chosen, trials[chosen]) if chosen in current else ""
    small_print = f'<div class="kp-small">{verdict}{remark}</div>'
    return f"<table>{rows}</table>{small_print}{notes_html(failures)}"


def _verdict_html(method: str, trial: Trial) -> str:
    """Return a line on why a method's fit is a detection or is not, unless the method failed."""
    if trial.fit is None:
        return ""
    return f"{METHOD_NAMES[method]}: {escape(trial.fit.verdict)}<br>"


def _column(method: str, trial: Trial | None, is_chosen: bool, is_current: bool) -> list[str]:
    """Return a method's heading and cells, as HTML."""
    classes = ""
    if is_chosen:
        classes += "kp-chosen "
    if not is_current:
        classes += "kp-stale"
    style = f"border-bottom:3px solid {METHOD_COLOURS[method]}"
    short_name = METHOD_NAMES[method].split()[0]
    cells = [f'<td class="{classes}">{value}</td>' for value in _values(trial)]
    return [f'<th class="{classes}" style="{style}">{short_name}</th>', *cells]


def _values(trial: Trial | None) -> list[str]:
    """Return a trial's entry for each of `_ROWS`."""
    if trial is None:
        return ["…"] * len(_ROWS)
    if trial.fit is None or trial.curve is None:  # The method failed.
        return ["–"] * len(_ROWS)
    (best,) = trial.fit.companions
    parameters = [f"{best.sep_mas:.1f}", f"{best.pa_deg:.1f}", f"{best.dmag:.2f}"]
    if not trial.fit.detected:
        parameters = [muted(text) for text in parameters]
    return [
        f"{trial.fit.chi2_reduced:.2f}",
        f"{trial.curve.dmag.max():.2f}",
        f"{trial.survival.fraction:.0%}" if trial.survival else "…",
        f"{trial.fit.sigma:.1f}σ",
        "yes" if trial.fit.detected else "no",
        *parameters,
    ]
