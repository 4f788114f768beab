"""The error budget as bars."""

import numpy as np
from matplotlib.axes import Axes

from kpwidgets.plots.common import BLUE, GREY, ORANGE, axes_or_new, literal
from kpwidgets.prediction.budget import ErrorBudget

KIND_COLOURS = {"random": BLUE, "static": GREY, "calibration": ORANGE}
# The axis starts this many times below the total. A smaller term has a label but no bar.
_RANGE_BELOW_TOTAL = 300


def plot_budget(budget: ErrorBudget, ax: Axes | None = None) -> Axes:
    """Draw each term on a logarithmic scale, coloured by its kind, and the calibrated total.

    Parameters
    ----------
    budget : ErrorBudget
        The result of `kpwidgets.error_budget`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = axes_or_new(ax, (6.4, 3.6))
    errors_deg = np.degrees([term.sigma_rad for term in budget.terms])
    total_deg = np.degrees(budget.total_rad)
    # A logarithmic axis needs positive ends, even if every error is zero.
    highest_deg = max(errors_deg.max(), total_deg) or 1.0
    lowest_deg = (total_deg or highest_deg) / _RANGE_BELOW_TOTAL

    for kind, colour in KIND_COLOURS.items():
        rows = [row for row, term in enumerate(budget.terms) if term.kind == kind]
        ax.barh(rows, errors_deg[rows], color=colour, label=kind)
    if total_deg:
        ax.axvline(total_deg, color=GREY, linestyle="--", label=f"calibrated: {total_deg:.2g}°")
    for row, error_deg in enumerate(errors_deg):
        text = f" {error_deg:.2g}°" if error_deg else " none"
        label = ax.text(1.04 * max(error_deg, lowest_deg), row, text, va="center", size="small")
        # A plain background keeps the total's line from crossing the text.
        label.set_bbox({"color": ax.get_facecolor(), "linewidth": 0, "pad": 0.5})

    ax.set_xlim(lowest_deg, 4 * highest_deg)
    ax.set_yticks(range(len(errors_deg)), [term.name for term in budget.terms])
    ax.set(xscale="log", xlabel="Closure-phase error (°)", ylim=(len(errors_deg) - 0.4, -0.6))
    ax.set_title(literal(f"{budget.pupil.name}: predicted errors"))
    ax.legend(loc="lower right", fontsize="small")
    return ax
