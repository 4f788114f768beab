"""Colours, axes and figures shared by all plots."""

import io
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Wedge
from scipy import ndimage

from kpwidgets.base.errors import check_choice
from kpwidgets.base.result import printable
from kpwidgets.phases.point_sources import Companion

# Distinct for colour-blind readers, and legible on white and on black.
COLOURS = ("#2b8cd6", "#e8710a", "#1aa37a", "#cc6fa8", "#b59b00", "#8c8c8c")
BLUE, ORANGE, GREEN, PINK, OLIVE, GREY = COLOURS
MAP_COLOURS = "magma"
LIMIT_COLOURS = "viridis"
# The width and height of a figure that holds a square map of the sky and its colour bar.
SKY_SIZE_IN = (5.6, 4.5)
# A caption's letters are this tall, and on average this wide.
_CAPTION_SIZE_PT = 8
_CAPTION_LETTER_WIDTH_IN = 0.062
_LEAST_CAPTION_LETTERS = 30  # on a line, however narrow the axes are


class NotebookFigure(Figure):
    """A figure that pyplot does not track, and that a notebook can show all the same."""

    def _repr_png_(self) -> bytes:
        return figure_bytes(self)


def new_figure(width_in: float, height_in: float) -> Figure:
    """Return an empty figure that pyplot does not track, so that it need not be closed.

    Parameters
    ----------
    width_in, height_in : float
        Its size in inches.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with a constrained layout. A notebook shows it as a PNG image.
    """
    return NotebookFigure((width_in, height_in), layout="constrained")


def figure_bytes(figure: Figure, name: str = ".png", dpi: int = 90, **options: object) -> bytes:
    """Render a figure as the content of a file.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
        The figure.
    name : str, default ".png"
        A file name, or only its ending, which gives the format: ".png", ".pdf" or ".svg".
    dpi : int, default 90
        The resolution in dots per inch.
    **options
        Other arguments of `matplotlib.figure.Figure.savefig`.

    Returns
    -------
    bytes
        The file's content. Nothing is written to disk.

    Raises
    ------
    InputError
        If `name` has another ending.
    """
    ending = Path(f"_{name}").suffix  # the underscore gives a bare ".png" a stem
    file_format = check_choice("figure format", ending[1:].lower(), ("png", "pdf", "svg"))
    settings: dict[str, Any] = dict(options)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, dpi=dpi, **settings)
    return buffer.getvalue()


def axes_or_new(ax: Axes | None, size_in: tuple[float, float] = (6, 4)) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure of this width and height in inches."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # here, so that a caller with axes of its own never loads pyplot

    _, new_ax = pyplot.subplots(figsize=size_in, layout="constrained")
    return new_ax


def literal(text: str) -> str:
    """Return text that matplotlib shows as it is, not as mathematics."""
    return printable(text).replace("$", r"\$")


def title_for(name: str, simulated: bool) -> str:
    """Return `name` as a literal title, which says so if the data is simulated."""
    return literal(f"{name} (simulated)" if simulated else name)


def add_caption(ax: Axes, text: str) -> None:
    """Write text, such as a fit's verdict, under the x label, in lines as wide as the axes."""
    width_in = ax.get_window_extent().width / ax.figure.dpi
    n_letters = max(int(width_in / _CAPTION_LETTER_WIDTH_IN), _LEAST_CAPTION_LETTERS)
    ax.annotate(
        literal(textwrap.fill(text, n_letters)),
        xy=(0.5, 0),
        xycoords=ax.xaxis.label,
        xytext=(0, -_CAPTION_SIZE_PT / 2),
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize=_CAPTION_SIZE_PT,
    )


def add_colour_bar(ax: Axes, shown: AxesImage, label: str) -> None:
    """Draw an image's colour bar to the right of its axes, and exactly as tall."""
    ax.figure.colorbar(shown, cax=ax.inset_axes((1.03, 0, 0.045, 1)), label=label)


def show_sky(
    ax: Axes,
    axis_mas: np.ndarray,
    image: np.ndarray,
    label: str,
    annulus_mas: tuple[float, float] | None = None,
    **style: Any,
) -> None:
    """Draw a map of the sky with north up, east left, a colour bar and the star.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        The axes to draw on.
    axis_mas : ndarray, shape (n,)
        The centres of the pixels along either axis, evenly spaced and rising.
    image : ndarray, shape (n, n)
        The map, indexed as [north, east].
    label : str
        The label of the colour bar.
    annulus_mas : (float, float), optional
        Only what lies between these two separations is shown. By default all is.
    **style
        Other arguments of `matplotlib.axes.Axes.imshow`.
    """
    if annulus_mas:
        # Fill each blank from its nearest pixel, so that the edge is a circle and not a staircase.
        _, nearest = ndimage.distance_transform_edt(np.isnan(image), return_indices=True)
        image = image[tuple(nearest)]
    half_pixel_mas = (axis_mas[1] - axis_mas[0]) / 2
    low_mas = axis_mas[0] - half_pixel_mas
    high_mas = axis_mas[-1] + half_pixel_mas
    shown = ax.imshow(image, origin="lower", extent=(low_mas, high_mas, low_mas, high_mas), **style)
    if annulus_mas:
        inner_mas, outer_mas = annulus_mas
        width_mas = outer_mas - inner_mas
        annulus = Wedge((0, 0), outer_mas, 0, 360, width=width_mas, transform=ax.transData)
        shown.set_clip_path(annulus)
    add_colour_bar(ax, shown, label)
    ax.plot(0, 0, "*", color="gold", markeredgecolor="black", markeredgewidth=0.5, markersize=10)
    ax.set(xlim=(high_mas, low_mas), ylim=(low_mas, high_mas))
    ax.set(xlabel="East (mas)", ylabel="North (mas)")


def mark_companions(ax: Axes, companions: Iterable[Companion], marker: str = "o") -> None:
    """Draw an open marker round each companion on a map of the sky."""
    for companion in companions:
        ax.plot(*companion.offset_mas, marker, mfc="none", mec="cyan", ms=14, mew=1.3)
