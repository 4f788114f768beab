"""Plots of contrast limits."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from kpwidgets.base.errors import check_positive
from kpwidgets.limits.curve import ContrastCurve
from kpwidgets.plots.common import (
    COLOURS,
    LIMIT_COLOURS,
    axes_or_new,
    literal,
    mark_companions,
    show_sky,
)


def plot_contrast_curve(
    curve: ContrastCurve,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    distance_pc: float | None = None,
) -> Axes:
    """Draw the median limit and its 16–84% spread. Call again with the same `ax` to overlay.

    The first curve sets the second axes: λ/D, with D the longest baseline, and au.
    """
    ax = axes_or_new(ax)
    colour = COLOURS[len(ax.lines) % len(COLOURS)]
    name = literal(label or f"{curve.label}, {_threshold(curve)}")
    # A leading underscore would hide the name from the legend.
    ax.plot(curve.sep_mas, curve.dmag, color=colour, label=f" {name}")
    ax.fill_between(curve.sep_mas, curve.dmag_low, curve.dmag_high, color=colour, alpha=0.2, lw=0)
    if not ax.yaxis_inverted():
        ax.invert_yaxis()
        ax.set(xlabel="Separation (mas)", ylabel="Limit, Δmag")
        ax.grid(alpha=0.25)
        _second_axis(ax, "top", 1 / curve.resolution_mas, "Separation (λ/D)")
        if distance_pc is not None:
            per_mas = check_positive("distance_pc", distance_pc) / 1000
            _second_axis(ax, -0.2, per_mas, f"Projected separation at {distance_pc:g} pc (au)")
    ax.legend(loc="upper right", frameon=False)
    return ax


def _threshold(curve: ContrastCurve) -> str:
    if curve.completeness is not None:
        return f"{100 * curve.completeness:g}% recovered at false alarm {curve.false_alarm:g}"
    return f"{curve.sigma:g}σ" + " in χ² ratio" * (curve.method == "ratio")


def _second_axis(ax: Axes, location: Any, per_mas: float, label: str) -> None:
    functions = (lambda mas: mas * per_mas, lambda other: other / per_mas)
    ax.secondary_xaxis(location, functions=functions).set_xlabel(label)


def plot_contrast_map(curve: ContrastCurve, ax: Axes | None = None) -> Axes:
    """Draw the limit at each position on the sky."""
    ax = axes_or_new(ax, (5.6, 4.5))
    low, high = colour_range(curve)
    ring_mas = curve.sep_mas[0], curve.sep_mas[-1]
    show_sky(ax, *curve.on_sky(), "Limit, Δmag", ring_mas, cmap=LIMIT_COLOURS, vmin=low, vmax=high)
    mark_companions(ax, curve.subtracted)
    ax.set_title(literal(curve.label))
    return ax


def plot_survey(survey: Any, ax: Axes | None = None) -> Axes:
    """Draw the limit of each target of a survey, and the detections."""
    ax = axes_or_new(ax)
    rows = [row for row in survey._rows if row.curve]
    for number, row in enumerate(rows):
        ax.plot(*row.curve, color=COLOURS[0], alpha=0.5, lw=1, label=None if number else "Limits")
    if found := [row.numbers for row in rows if row.status == "detection"]:
        places = ([each[name] for each in found] for name in ("sep_mas", "dmag"))
        ax.plot(*places, "o", color=COLOURS[1], label="Detections")
    if not ax.yaxis_inverted():
        ax.invert_yaxis()
    n_simulated = sum(row.simulated for row in rows)
    title = f"{len(rows)} target(s)" + f", {n_simulated} simulated" * bool(n_simulated)
    ax.set(xscale="log", xlabel="Separation (mas)", ylabel="Δmag", title=title)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.grid(alpha=0.25)
    if rows:
        ax.legend(frameon=False)
    return ax


def colour_range(curve: ContrastCurve) -> tuple[float, float]:
    """Return limits for the map's colours that the steep inner rise does not swamp."""
    high = float(curve.dmag_map.max())
    low = min(high - 1.5, float(np.percentile(curve.dmag_map, 20)))
    return min(max(float(curve.dmag_map.min()), low), high - 0.01), high
