"""Colours, axes and figures shared by all plots."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Wedge
from scipy import ndimage

from kpwidgets.base.errors import check_choice
from kpwidgets.base.result import printable

# Distinct for colour-blind readers, and legible on white and on black.
COLOURS = ("#2b8cd6", "#e8710a", "#1aa37a", "#cc6fa8", "#b59b00", "#8c8c8c")
BLUE, ORANGE, GREEN, PINK, OLIVE, GREY = COLOURS
MAP_COLOURS = "magma"
LIMIT_COLOURS = "viridis"


class NotebookFigure(Figure):
    """A figure that pyplot does not track, and that a notebook can show all the same."""

    def _repr_png_(self) -> bytes:
        return figure_bytes(self)


def new_figure(width_in: float, height_in: float) -> Figure:
    """Return an empty figure outside pyplot."""
    return NotebookFigure((width_in, height_in), layout="constrained")


def figure_bytes(figure: Figure, name: str = ".png", dpi: int = 90, **options: Any) -> bytes:
    """Render a figure in the format that `name` ends in."""
    kind = check_choice("figure format", Path(f"_{name}").suffix[1:].lower(), ("png", "pdf", "svg"))
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi, **options)
    return buffer.getvalue()


def axes_or_new(ax: Axes | None, size_in: tuple[float, float] = (6, 4)) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size_in, layout="constrained")[1]


def literal(text: str) -> str:
    """Return text that matplotlib shows as it is, not as mathematics."""
    return printable(text).replace("$", r"\$")


def show_sky(
    ax: Axes,
    axis_mas: np.ndarray,
    image: np.ndarray,
    label: str,
    ring_mas: tuple[float, float] | None = None,
    **style: Any,
) -> None:
    """Draw a [north, east] image with north up, east left, a colour bar and the star.

    With `ring_mas`, only what lies between those two separations is shown.
    """
    if ring_mas:  # fill the blanks, so that the edge is the ring's and not the pixels'
        nearest = ndimage.distance_transform_edt(np.isnan(image), return_indices=True)[1]
        image = image[tuple(nearest)]
    half_pixel_mas = (axis_mas[1] - axis_mas[0]) / 2
    low, high = axis_mas[0] - half_pixel_mas, axis_mas[-1] + half_pixel_mas
    shown = ax.imshow(image, origin="lower", extent=(low, high, low, high), **style)
    if ring_mas:
        inner_mas, outer_mas = ring_mas
        ring = Wedge((0, 0), outer_mas, 0, 360, width=outer_mas - inner_mas, transform=ax.transData)
        shown.set_clip_path(ring)
    ax.figure.colorbar(shown, cax=ax.inset_axes((1.03, 0, 0.045, 1)), label=label)
    ax.plot(0, 0, "*", color="gold", markeredgecolor="black", markeredgewidth=0.5, markersize=10)
    ax.set(xlim=(high, low), ylim=(low, high), xlabel="East (mas)", ylabel="North (mas)")


def mark_companions(ax: Axes, companions: Any, marker: str = "o") -> None:
    """Ring each companion on a sky plot."""
    for companion in companions:
        ax.plot(*companion.offset_mas, marker, mfc="none", mec="cyan", ms=14, mew=1.3)
