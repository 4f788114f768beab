"""Plots of data, fits and posteriors."""

import warnings

import numpy as np
from matplotlib.axes import Axes

from kpwidgets.fitting.companions import CompanionFit
from kpwidgets.fitting.sampling.posterior import Posterior
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import ModelLike
from kpwidgets.plots.common import (
    BLUE,
    GREY,
    MAP_COLOURS,
    SKY_SIZE_IN,
    add_caption,
    axes_or_new,
    literal,
    mark_companions,
    show_sky,
)

# The braces take the companion's number, if there are several.
_LABELS = {
    "sep_mas": "Separation{} (mas)",
    "pa_deg": "PA{} (°)",
    "dmag": "Δmag{}",
    "error_scale": "Error scale{}",
}
# A corner plot draws no more samples than this, to stay quick.
_MOST_CORNER_SAMPLES = 20_000
# Its axes span these percentiles, so that a few stray samples do not stretch them.
_CORNER_RANGE_PERCENT = (0.05, 99.95)
# Its lines mark the median and ±1σ, and its contours hold these fractions of the samples.
_CORNER_QUANTILES = (0.15865, 0.5, 0.84135)
_CORNER_LEVELS = (0.68, 0.95)


def parameter_label(name: str) -> str:
    """Return an axis label for a name such as ``sep_mas_2``."""
    stem = name.rstrip("0123456789").rstrip("_")
    number = name.removeprefix(stem).replace("_", " ")
    return _LABELS[stem].format(number)


def plot_data(data: KernelPhases, ax: Axes | None = None) -> Axes:
    """Draw each closure or kernel phase with its 1σ error.

    Parameters
    ----------
    data : KernelPhases
        The phases.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = axes_or_new(ax)
    shown = data.compare()
    numbers = np.arange(len(shown["data_deg"]))
    ax.errorbar(numbers, shown["data_deg"], shown["error_deg"], fmt=".", color=BLUE, elinewidth=0.5)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set(xlabel="Observable", ylabel="Phase (°)", title=literal(data.label))
    return ax


def plot_model(data: KernelPhases, companions: ModelLike, ax: Axes | None = None) -> Axes:
    """Draw the data against a model's prediction. A good model puts the points on the diagonal.

    Parameters
    ----------
    data : KernelPhases
        The phases.
    companions : Companion, sequence of Companion, fit, Ring, ModelFit or None
        What lies beside the star in the model.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = axes_or_new(ax, (4.5, 4.2))
    shown = data.compare(companions)
    ax.errorbar(
        shown["model_deg"], shown["data_deg"], shown["error_deg"], fmt=".", color=BLUE, lw=0.4, ms=4
    )
    ax.axline((0, 0), slope=1, color=GREY, linewidth=1, zorder=3)
    ax.set(xlabel="Model phase (°)", ylabel="Measured phase (°)", title=literal(data.label))
    return ax


def plot_detection_map(fit: CompanionFit, ax: Axes | None = None) -> Axes:
    """Draw the Δχ² of one source at each position, with the fitted sources and the verdict.

    The sources have circles if the fit is `detected`, and diamonds if it is not.

    Parameters
    ----------
    fit : CompanionFit
        The result of `kpwidgets.fit_companions`. If it scaled the errors, so does the map.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = axes_or_new(ax, SKY_SIZE_IN)
    show_sky(
        ax,
        fit.detection_map.axis_mas,
        fit.detection_map.delta_chi2 / fit.error_scale**2,
        label="Δχ²" if fit.error_scale == 1 else "Δχ² (scaled errors)",
        annulus_mas=(fit.min_sep_mas, fit.max_sep_mas),
        cmap=MAP_COLOURS,
        interpolation="bilinear",
        vmin=0,
    )
    mark_companions(ax, fit.companions, marker="o" if fit.detected else "D")
    add_caption(ax, fit.verdict)
    ax.set_title(literal(fit.data.label))
    return ax


def plot_corner(posterior: Posterior, ax: Axes | None = None) -> np.ndarray:
    """Draw the corner plot of a posterior: each parameter's histogram, and each pair's contours.

    The lines mark the median and ±1σ. The contours hold 68% and 95% of the samples.

    Parameters
    ----------
    posterior : Posterior
        The result of `kpwidgets.sample`.
    ax : matplotlib.axes.Axes, optional
        The axes that the grid of panels replaces. By default a new figure is made.

    Returns
    -------
    ndarray of matplotlib.axes.Axes, shape (n_parameters, n_parameters)
        The grid of panels.
    """
    import corner

    side_in = corner_size_in(posterior)
    ax = axes_or_new(ax, (side_in, side_in))
    figure = ax.figure.add_subfigure(ax.get_subplotspec())  # type: ignore[arg-type]
    ax.remove()
    n_parameters = len(posterior.names)
    grid = figure.subplots(n_parameters, n_parameters)

    # We thin the samples at random, since a fixed stride can fall on the same few walkers.
    samples = np.random.default_rng(0).permutation(posterior.samples)[:_MOST_CORNER_SAMPLES]
    low, high = np.percentile(samples, _CORNER_RANGE_PERCENT, axis=0)
    ranges = list(zip(low - 1e-9, high + 1e-9, strict=True))  # none may have a width of zero
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*layout engine.*")
        corner.corner(
            samples,
            fig=figure,
            range=ranges,
            color=BLUE,
            quantiles=_CORNER_QUANTILES,
            levels=_CORNER_LEVELS,
            smooth=0.8,
            max_n_ticks=3,
            plot_datapoints=False,
            plot_density=False,
            fill_contours=True,
            quiet=True,
        )

    for number, name in enumerate(posterior.names):
        grid[-1, number].set_xlabel(parameter_label(name))
        if number > 0:  # the first row holds only a histogram
            grid[number, 0].set_ylabel(parameter_label(name))
    title = literal(posterior.label)
    if not posterior.converged:
        title += ": not converged"
    figure.suptitle(title)
    return grid


def corner_size_in(posterior: Posterior) -> float:
    """Return the side, in inches, of a figure that suits this posterior's corner plot."""
    return 1.7 + 1.15 * len(posterior.names)
