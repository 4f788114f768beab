"""The draws of a bootstrap."""

from matplotlib.axes import Axes

from kpwidgets.base.sky import offsets_mas
from kpwidgets.limits.bootstrap import Bootstrap
from kpwidgets.plots.common import axes_or_new, literal


def plot_bootstrap(result: Bootstrap, ax: Axes | None = None) -> Axes:
    """Draw where each resampling puts each companion, with north up and east left."""
    ax = axes_or_new(ax, (4.8, 4.4))
    for draws, companion in zip(result.draws.swapaxes(0, 1), result.companions, strict=True):
        ax.plot(*offsets_mas(draws[:, 0], draws[:, 1]).T, ".", markersize=3, alpha=0.5)
        ax.plot(*companion.offset_mas, "k+", markersize=12)
    ax.set(xlabel="East (mas)", ylabel="North (mas)", title=literal(f"{result.label}: bootstrap"))
    ax.set_aspect("equal", adjustable="datalim")
    ax.xaxis.set_inverted(True)
    return ax
