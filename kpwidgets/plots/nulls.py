"""The plot of null tests."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullLocator

from kpwidgets.limits.null_results import NullTests
from kpwidgets.limits.null_splits import KINDS
from kpwidgets.plots.common import BLUE, GREY, ORANGE, PINK, add_caption, axes_or_new, literal

_THRESHOLD_SIGMA = 3
# A bright companion would squeeze the nulls into a corner, so beyond this the axis is logarithmic.
_LINEAR_UP_TO_SIGMA = 10
_LINEAR_TICKS_SIGMA = (0, 3, 5)
# The points of one row are spread over this share of its height, so that none hides another.
_SPREAD = 0.6
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples fill an interval evenly


def plot_null_tests(nulls: NullTests, ax: Axes | None = None) -> Axes:
    """Draw the significance of each null, in a row for each kind of split, and the target's.

    Parameters
    ----------
    nulls : NullTests
        The result of `kpwidgets.null_tests`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = axes_or_new(ax, (6.4, 4.2))
    trials = nulls.trials
    rows = [kind for kind in KINDS if any(trial.kind == kind for trial in trials)]
    sigma = np.array([trial.sigma for trial in trials])
    is_detected = np.array([trial.detected for trial in trials])
    heights = np.array([rows.index(trial.kind) for trial in trials], dtype=float)
    heights += _SPREAD * ((np.arange(len(trials)) * _GOLDEN_RATIO + 0.5) % 1 - 0.5)

    for shown, marker, colour, label in (
        (~is_detected, "o", BLUE, "Null"),
        (is_detected, "X", PINK, "Null, detected"),
    ):
        if shown.any():
            style = {"color": colour, "alpha": 0.8, "clip_on": False, "label": label}
            ax.plot(sigma[shown], heights[shown], marker, **style)  # type: ignore[arg-type]
    ax.axvline(_THRESHOLD_SIGMA, color=GREY, linestyle="--", linewidth=1, label="3σ")

    highest_sigma = nulls.highest_sigma
    fit = nulls.target_fit
    if fit is not None:
        ax.axvline(fit.sigma, color=ORANGE, linewidth=1)
        ax.plot(fit.sigma, len(rows), "*", color=ORANGE, ms=14, clip_on=False, label="Target")
        rows.append("target")
        highest_sigma = max(highest_sigma, fit.sigma)
        add_caption(ax, f"Target: {fit.verdict}")

    _scale_sigma_axis(ax, highest_sigma)
    ax.set_yticks(range(len(rows)), rows)
    ax.set(ylim=(-0.6, len(rows) - 0.4), xlabel="Significance of the best companion (σ)")
    # The legend lies between the title and the axes, where it can hide no point.
    ax.set_title(literal(f"{nulls.label}: null tests, {nulls.method}"), pad=26)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, borderaxespad=0)
    return ax


def _scale_sigma_axis(ax: Axes, highest_sigma: float) -> None:
    """Run the axis from 0 to just beyond the highest point."""
    if highest_sigma <= 2 * _LINEAR_UP_TO_SIGMA:
        ax.set_xlim(0, 1.1 * max(highest_sigma, _THRESHOLD_SIGMA))
        return
    end_sigma = 1.3 * highest_sigma
    ax.set_xscale("symlog", linthresh=_LINEAR_UP_TO_SIGMA)
    log_ticks = np.asarray(LogLocator(subs=(1, 2, 5)).tick_values(_LINEAR_UP_TO_SIGMA, end_sigma))
    ax.set_xticks([*_LINEAR_TICKS_SIGMA, *log_ticks[log_ticks >= _LINEAR_UP_TO_SIGMA]])
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_xlim(0, end_sigma)
