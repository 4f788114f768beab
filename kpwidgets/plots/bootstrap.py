"""The draws of a bootstrap."""

import numpy as np
from matplotlib.axes import Axes

from kpwidgets.base.sky import offsets_mas
from kpwidgets.limits.bootstrap import Bootstrap
from kpwidgets.plots.common import axes_or_new, literal
from kpwidgets.plots.fits import draw_corner


def plot_bootstrap(result: Bootstrap, ax: Axes | None = None) -> Axes | np.ndarray:
    """Draw where each resampling puts each companion, with north up and east left.

    The bootstrap of a `ModelFit`, or of a single star, gets a corner plot of its draws instead.

    Parameters
    ----------
    result : Bootstrap
        The result of `kpwidgets.bootstrap`. A cross marks each of its companions.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes, or ndarray of them
        The axes that were drawn on.
    """
    title = f"{result.label}: bootstrap"
    is_of_companion_fit = result.companions and result.names[0].startswith("sep_mas")
    if not is_of_companion_fit:
        return draw_corner(result, title, ax)
    ax = axes_or_new(ax, (4.8, 4.4))
    draws_by_companion = result.draws.swapaxes(0, 1)
    for draws, companion in zip(draws_by_companion, result.companions, strict=True):
        east_mas, north_mas = offsets_mas(sep_mas=draws[:, 0], pa_deg=draws[:, 1]).T
        ax.plot(east_mas, north_mas, ".", markersize=3, alpha=0.5)
        ax.plot(*companion.offset_mas, "k+", markersize=12)
    ax.set(xlabel="East (mas)", ylabel="North (mas)", title=literal(title))
    ax.set_aspect("equal", adjustable="datalim")
    ax.xaxis.set_inverted(True)
    return ax
