"""Fits of extended models."""

from matplotlib.axes import Axes

from kpwidgets.fitting.scenes.model_fit import ModelFit
from kpwidgets.plots.common import literal
from kpwidgets.plots.fits import plot_model


def plot_model_fit(fit: ModelFit, ax: Axes | None = None) -> Axes:
    """Draw the data against the fitted model's phases, with the reduced χ² in the title.

    Parameters
    ----------
    fit : ModelFit
        The result of `kpwidgets.fit_model` or `kpwidgets.fit_ring`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = plot_model(fit.data, fit, ax)
    ax.set_title(literal(f"{fit.data.label}: {fit.name}, reduced χ² {fit.chi2_reduced:.2f}"))
    return ax
