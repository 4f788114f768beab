"""Plots of contrast limits."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from kpwidgets.base.errors import check_positive
from kpwidgets.limits.curve import ContrastCurve
from kpwidgets.plots.common import (
    BLUE,
    COLOURS,
    LIMIT_COLOURS,
    ORANGE,
    SKY_SIZE_IN,
    axes_or_new,
    literal,
    mark_companions,
    show_sky,
)
from kpwidgets.surveys import Survey

# The colours of a map leave out this percentage of its shallowest limits, which lie near the star,
# unless they would then span fewer than so many magnitudes. Both are rules of thumb.
_SHALLOW_PERCENT = 20
_COLOUR_SPAN_MAG = 1.5
# Even a flat map needs a range of colours.
_LEAST_COLOUR_SPAN_MAG = 0.01


def plot_contrast_curve(
    curve: ContrastCurve,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    distance_pc: float | None = None,
) -> Axes:
    """Draw the median limit over position angle, and its 16–84% spread.

    Call it again with the same `ax` to overlay another curve. The first curve sets the second axes:
    one in λ/D, with D the longest baseline, and one in au.

    Parameters
    ----------
    curve : ContrastCurve
        The result of `kpwidgets.contrast_curve`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.
    label : str, optional
        The curve's name in the legend. By default it gives the target and the threshold.
    distance_pc : float, optional
        The star's distance in parsecs, for an axis of projected separation. By default there is no
        such axis.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = axes_or_new(ax)
    colour = COLOURS[len(ax.lines) % len(COLOURS)]
    name = literal(label or f"{curve.label}, {_threshold(curve)}")
    # Without the space, a leading underscore would hide the name from the legend.
    ax.plot(curve.sep_mas, curve.dmag, color=colour, label=f" {name}")
    ax.fill_between(curve.sep_mas, curve.dmag_low, curve.dmag_high, color=colour, alpha=0.2, lw=0)

    is_first_curve = not ax.yaxis_inverted()
    if is_first_curve:
        ax.invert_yaxis()
        ax.set(xlabel="Separation (mas)", ylabel="Limit, Δmag")
        ax.grid(alpha=0.25)
        _second_axis(ax, "top", 1 / curve.resolution_mas, "Separation (λ/D)")
        if distance_pc is not None:
            au_per_mas = check_positive("distance_pc", distance_pc) / 1000
            _second_axis(ax, -0.2, au_per_mas, f"Projected separation at {distance_pc:g} pc (au)")
    ax.legend(loc="upper right", frameon=False)
    return ax


def _threshold(curve: ContrastCurve) -> str:
    """Return in a few words what the limit stands for."""
    if curve.completeness is not None:
        return f"{100 * curve.completeness:g}% recovered at false alarm {curve.false_alarm:g}"
    if curve.method == "ratio":
        return f"{curve.sigma:g}σ in χ² ratio"
    return f"{curve.sigma:g}σ"


def _second_axis(
    ax: Axes, location: Literal["top"] | float, units_per_mas: float, label: str
) -> None:
    """Add an axis of separation in another unit, at the top or at a height within the axes."""
    functions = (lambda mas: mas * units_per_mas, lambda units: units / units_per_mas)
    ax.secondary_xaxis(location, functions=functions).set_xlabel(label)


def plot_contrast_map(curve: ContrastCurve, ax: Axes | None = None) -> Axes:
    """Draw the limit at each position on the sky, with a circle round each subtracted companion.

    Parameters
    ----------
    curve : ContrastCurve
        The result of `kpwidgets.contrast_curve`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = axes_or_new(ax, SKY_SIZE_IN)
    low_dmag, high_dmag = colour_range(curve)
    axis_mas, dmag = curve.on_sky()
    show_sky(
        ax,
        axis_mas,
        dmag,
        label="Limit, Δmag",
        annulus_mas=(curve.sep_mas[0], curve.sep_mas[-1]),
        cmap=LIMIT_COLOURS,
        vmin=low_dmag,
        vmax=high_dmag,
    )
    mark_companions(ax, curve.subtracted)
    ax.set_title(literal(curve.label))
    return ax


def colour_range(curve: ContrastCurve) -> tuple[float, float]:
    """Return the lowest and highest Δmag of the map's colours, leaving out its steep inner rise."""
    high_dmag = float(curve.dmag_map.max())
    shallow_dmag = float(np.percentile(curve.dmag_map, _SHALLOW_PERCENT))
    low_dmag = min(high_dmag - _COLOUR_SPAN_MAG, shallow_dmag)
    low_dmag = max(float(curve.dmag_map.min()), low_dmag)
    return min(low_dmag, high_dmag - _LEAST_COLOUR_SPAN_MAG), high_dmag


def plot_survey(survey: Survey, ax: Axes | None = None) -> Axes:
    """Draw the limit of each target of a survey, and the detections.

    Parameters
    ----------
    survey : Survey
        The result of `kpwidgets.survey`. The targets that failed are left out.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = axes_or_new(ax)
    rows = [row for row in survey._rows if row.curve]
    curves = [row.curve for row in rows if row.curve]
    for number, (sep_mas, dmag) in enumerate(curves):
        label = "Limits" if number == 0 else None  # one entry in the legend stands for all
        ax.plot(sep_mas, dmag, color=BLUE, alpha=0.5, lw=1, label=label)
    detections = [row.numbers for row in rows if row.status == "detection"]
    if detections:
        found_sep_mas = [each["sep_mas"] for each in detections]
        found_dmag = [each["dmag"] for each in detections]
        ax.plot(found_sep_mas, found_dmag, "o", color=ORANGE, label="Detections")

    title = f"{len(rows)} target(s)"
    n_simulated = sum(row.simulated for row in rows)
    if n_simulated:
        title += f", {n_simulated} simulated"
    if not ax.yaxis_inverted():
        ax.invert_yaxis()
    ax.set(xscale="log", xlabel="Separation (mas)", ylabel="Δmag", title=title)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.grid(alpha=0.25)
    if rows:
        ax.legend(frameon=False)
    return ax
