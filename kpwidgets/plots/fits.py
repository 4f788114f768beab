"""Plots of data, fits and posteriors."""

import warnings

import numpy as np
from matplotlib.axes import Axes

from kpwidgets.fitting.companions import CompanionFit
from kpwidgets.fitting.sampling.posterior import Posterior
from kpwidgets.limits.bootstrap import Bootstrap
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import ModelLike
from kpwidgets.plots.common import (
    BLUE,
    GREY,
    MAP_COLOURS,
    ORANGE,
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
# Any other parameter's label is its own words, and its unit if it ends in one of these.
_UNITS = {"mas": "mas", "deg": "°", "um": "µm", "days": "days"}
# A corner plot draws no more samples than this, to stay quick.
_MOST_CORNER_SAMPLES = 20_000
# Its axes span these percentiles, so that a few stray samples do not stretch them.
_CORNER_RANGE_PERCENT = (0.05, 99.95)
# Its lines mark the median and ±1σ, and its contours hold these fractions of the samples.
_CORNER_QUANTILES = (0.15865, 0.5, 0.84135)
_CORNER_LEVELS = (0.68, 0.95)


def parameter_label(name: str) -> str:
    """Return an axis label for a name such as ``sep_mas_2`` or ``disc.radius_mas``."""
    component, _, parameter = name.rpartition(".")
    stem = parameter.rstrip("0123456789").rstrip("_")
    words, _, ending = parameter.rpartition("_")
    if stem in _LABELS:
        label = _LABELS[stem].format(parameter.removeprefix(stem).replace("_", " "))
    elif words and ending in _UNITS:
        label = f"{words.replace('_', ' ')} ({_UNITS[ending]})"
    else:
        label = parameter.replace("_", " ")
    return literal(f"{component}\n{label}" if component else label)


def _panels(data: KernelPhases, ax: Axes | None, size_in: tuple[float, float]) -> list[Axes]:
    """Return axes for the phases and for the amplitudes, whichever the data has.

    With both, the first is `ax` itself, which gives up part of its room to the second.
    """
    has_both = data.fits_amplitudes and data._white.n_phases > 0
    if not has_both:
        return [axes_or_new(ax, size_in)]
    ax = axes_or_new(ax, (2 * size_in[0], size_in[1]))
    place = ax.get_subplotspec()
    if place is None:  # it was placed by hand, so the second goes beside it
        return [ax, ax.inset_axes((1.3, 0, 1, 1))]
    halves = place.subgridspec(1, 2)
    ax.set_subplotspec(halves[0])
    return [ax, ax.figure.add_subplot(halves[1])]


def plot_data(data: KernelPhases, ax: Axes | None = None) -> Axes:
    """Draw each closure or kernel phase with its 1σ error.

    Squared visibilities, if they are fitted, are drawn against spatial frequency in a second panel.

    Parameters
    ----------
    data : KernelPhases
        The phases.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on, or the first of the two.
    """
    panels = _panels(data, ax, (6, 4))
    ax = panels[0]
    shown = data.compare()
    if len(shown["data_deg"]):
        numbers = np.arange(len(shown["data_deg"]))
        ax.errorbar(
            numbers, shown["data_deg"], shown["error_deg"], fmt=".", color=BLUE, elinewidth=0.5
        )
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.set(xlabel="Observable", ylabel="Phase (°)")
    if data.fits_amplitudes:
        _draw_amplitudes(panels[-1], data, shown)
    ax.set_title(literal(data.label))
    return ax


def _draw_amplitudes(
    ax: Axes, data: KernelPhases, shown: dict[str, np.ndarray], has_model: bool = False
) -> None:
    """Draw the squared visibilities of `KernelPhases.compare` against spatial frequency."""
    parts = []
    for snapshot in data.snapshots:
        if snapshot.is_amplitude:
            baseline_m = np.hypot(*snapshot.uv_m.T)
            own_baseline = np.abs(snapshot.operator).argmax(axis=1)
            parts.append((baseline_m / snapshot.wavelength_um)[own_baseline])
    frequency_mlambda = np.concatenate(parts)  # metres over microns
    style = {"fmt": ".", "color": BLUE, "lw": 0.4, "ms": 4, "label": "Data"}
    ax.errorbar(frequency_mlambda, shown["data_v2"], shown["error_v2"], **style)  # type: ignore[arg-type]
    if has_model:
        ax.plot(frequency_mlambda, shown["model_v2"], "x", c=ORANGE, ms=3, zorder=3, label="Model")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    ax.set(xlabel="Spatial frequency (Mλ)", ylabel="Squared visibility")


def plot_model(data: KernelPhases, companions: ModelLike, ax: Axes | None = None) -> Axes:
    """Draw the data against a model's prediction. A good model puts the points on the diagonal.

    Squared visibilities, if they are fitted, are drawn beside the model's in a second panel.

    Parameters
    ----------
    data : KernelPhases
        The phases.
    companions : Scene, component, sequence of components, fit or None
        What lies beside the star in the model.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on, or the first of the two.
    """
    panels = _panels(data, ax, (4.5, 4.2))
    ax = panels[0]
    shown = data.compare(companions)
    if len(shown["data_deg"]):
        phases_deg = (shown["model_deg"], shown["data_deg"], shown["error_deg"])
        ax.errorbar(*phases_deg, fmt=".", color=BLUE, lw=0.4, ms=4)
        ax.axline((0, 0), slope=1, color=GREY, linewidth=1, zorder=3)
        ax.set(xlabel="Model phase (°)", ylabel="Measured phase (°)")
    if data.fits_amplitudes:
        _draw_amplitudes(panels[-1], data, shown, has_model=True)
    ax.set_title(literal(data.label))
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
    title = posterior.label if posterior.converged else f"{posterior.label}: not converged"
    return draw_corner(posterior, title, ax)


def draw_corner(result: Posterior | Bootstrap, title: str, ax: Axes | None) -> np.ndarray:
    """Draw the corner plot of any result's `samples` in the place of `ax`, and return its grid."""
    import corner

    side_in = corner_size_in(result)
    ax = axes_or_new(ax, (side_in, side_in))
    figure = ax.figure.add_subfigure(ax.get_subplotspec())  # type: ignore[arg-type]
    ax.remove()
    grid = figure.subplots(len(result.names), len(result.names), squeeze=False)

    # We thin the samples at random, since a fixed stride can fall on the same few walkers.
    samples = np.random.default_rng(0).permutation(result.samples)[:_MOST_CORNER_SAMPLES]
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

    for number, name in enumerate(result.names):
        grid[-1, number].set_xlabel(parameter_label(name))
        if number > 0:  # the first row holds only a histogram
            grid[number, 0].set_ylabel(parameter_label(name))
    figure.suptitle(literal(title))
    return grid


def corner_size_in(result: Posterior | Bootstrap) -> float:
    """Return the side, in inches, of a figure that suits this result's corner plot."""
    return 1.7 + 1.15 * len(result.names)
