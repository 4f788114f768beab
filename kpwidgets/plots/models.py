"""Fits of scenes, and their comparison."""

from matplotlib.axes import Axes

from kpwidgets.fitting.comparison import DECISIVE_DELTA_BIC, ModelComparison
from kpwidgets.fitting.scenes.model_fit import ModelFit
from kpwidgets.plots.common import BLUE, GREY, add_caption, axes_or_new, literal
from kpwidgets.plots.fits import plot_model


def plot_model_fit(fit: ModelFit, ax: Axes | None = None) -> Axes:
    """Draw the data against the fitted model's, with the reduced χ² in the title.

    Parameters
    ----------
    fit : ModelFit
        The result of `kpwidgets.fit_scene`, `kpwidgets.fit_model` or `kpwidgets.fit_ring`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on. With phases and amplitudes it is the first of two.
    """
    ax = plot_model(fit.data, fit, ax)
    separator = "\n" if fit.data.fits_amplitudes else ", "  # the second panel takes room
    ax.set_title(
        literal(f"{fit.data.label}: {fit.name}{separator}reduced χ² {fit.chi2_reduced:.2f}")
    )
    return ax


def plot_model_comparison(comparison: ModelComparison, ax: Axes | None = None) -> Axes:
    """Draw each model's ΔBIC as a bar, with a line where the difference starts to matter.

    Parameters
    ----------
    comparison : ModelComparison
        The result of `kpwidgets.compare_models`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = axes_or_new(ax, (6, 1.8 + 0.4 * len(comparison.names)))
    rows = range(len(comparison.names))
    bars = ax.barh(rows, comparison.delta_bic, color=BLUE)
    ax.bar_label(bars, fmt="%.1f", padding=3)
    ax.axvline(DECISIVE_DELTA_BIC, color=GREY, linestyle="--", linewidth=1)
    ax.set_xscale("symlog", linthresh=DECISIVE_DELTA_BIC)
    ax.set_xlim(0, 5 * max(comparison.delta_bic.max(), DECISIVE_DELTA_BIC))  # room for the labels
    ax.set_yticks(rows, [literal(name) for name in comparison.names])
    ax.yaxis.set_inverted(True)
    ax.set(xlabel=f"ΔBIC (dashed: {DECISIVE_DELTA_BIC})", title=literal(comparison.label))
    add_caption(ax, comparison.verdict)
    return ax
