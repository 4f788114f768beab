"""Plots of data, fits and posteriors."""

import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kpwidgets.fitting.companions import CompanionFit
from kpwidgets.fitting.posterior import Posterior
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.plots.common import (
    BLUE,
    GREY,
    MAP_COLOURS,
    axes_or_new,
    literal,
    mark_companions,
    show_sky,
)

_LABELS = {
    "sep_mas": "Separation{} (mas)",
    "pa_deg": "PA{} (°)",
    "dmag": "Δmag{}",
    "error_scale": "Error scale{}",
}
_MOST_CORNER_SAMPLES = 20_000


def parameter_label(name: str) -> str:
    """Return an axis label for a name such as ``sep_mas_2``."""
    stem = name.rstrip("0123456789").rstrip("_")
    return _LABELS[stem].format(name[len(stem) :].replace("_", " "))


def plot_data(data: KernelPhases, ax: Axes | None = None) -> Axes:
    """Draw each observable with its error."""
    ax, shown = axes_or_new(ax), data.compare()
    numbers = np.arange(len(shown["data_deg"]))
    ax.errorbar(numbers, shown["data_deg"], shown["error_deg"], fmt=".", color=BLUE, elinewidth=0.5)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set(xlabel="Observable", ylabel="Phase (°)", title=literal(data.label))
    return ax


def plot_model(data: KernelPhases, companions: Any, ax: Axes | None = None) -> Axes:
    """Draw the data against a model's prediction."""
    ax, shown = axes_or_new(ax, (4.5, 4.2)), data.compare(companions)
    ax.errorbar(
        shown["model_deg"], shown["data_deg"], shown["error_deg"], fmt=".", color=BLUE, lw=0.4, ms=4
    )
    ax.axline((0, 0), slope=1, color=GREY, linewidth=1, zorder=3)
    ax.set(xlabel="Model phase (°)", ylabel="Measured phase (°)", title=literal(data.label))
    return ax


def plot_detection_map(fit: CompanionFit, ax: Axes | None = None) -> Axes:
    """Draw the Δχ² of one source at each position, with the fitted companions ringed."""
    ax, found = axes_or_new(ax, (5.6, 4.5)), fit.detection_map
    image = found.delta_chi2 / fit.error_scale**2
    label = "Δχ²" if fit.error_scale == 1 else "Δχ² (scaled errors)"
    style = {"cmap": MAP_COLOURS, "interpolation": "bilinear", "vmin": 0}
    show_sky(ax, found.axis_mas, image, label, (fit.min_sep_mas, fit.max_sep_mas), **style)
    mark_companions(ax, fit.companions)
    ax.set_title(literal(fit.data.label))
    return ax


def plot_corner(posterior: Posterior, ax: Any = None) -> np.ndarray:
    """Draw the corner plot in the place of `ax`, and return its grid of axes."""
    import corner

    n_parameters = len(posterior.names)
    ax = axes_or_new(ax, (corner_size_in(posterior),) * 2)
    figure = ax.figure.add_subfigure(ax.get_subplotspec())
    ax.remove()
    grid = figure.subplots(n_parameters, n_parameters)
    samples = posterior.samples
    # At random, since a fixed stride can fall on the same few walkers.
    samples = np.random.default_rng(0).permutation(samples)[:_MOST_CORNER_SAMPLES]
    low, high = np.percentile(samples, [0.05, 99.95], axis=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*layout engine.*")
        corner.corner(
            samples,
            fig=figure,
            range=list(zip(low - 1e-9, high + 1e-9, strict=True)),
            color=BLUE,
            quantiles=[0.15865, 0.5, 0.84135],
            levels=[0.68, 0.95],
            smooth=0.8,
            max_n_ticks=3,
            plot_datapoints=False,
            plot_density=False,
            fill_contours=True,
            quiet=True,
        )
    for number, name in enumerate(posterior.names):
        grid[-1, number].set_xlabel(parameter_label(name))
        grid[number, 0].set_ylabel(parameter_label(name) if number else "")
    title = literal(posterior.label) + ("" if posterior.converged else ": not converged")
    figure.suptitle(title)
    return grid


def corner_size_in(posterior: Posterior) -> float:
    """Return the side of a figure that suits this posterior's corner plot."""
    return 1.7 + 1.15 * len(posterior.names)
