"""Plots of a pupil and of the baselines that it forms."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from kpwidgets.plots.common import BLUE, GREY, ORANGE, axes_or_new, literal
from kpwidgets.pupils.pupil import Pupil, PupilLike, as_pupil, outer_radius_m, pairs_of

FAULT = "#e0364b"  # the red of a hole that overlaps another, or leaves the mirror
_SHADOW = "#777777"
# A hole has room for its number if it is wider than this fraction of the pupil's radius.
_NUMBERED_HOLE_FRACTION = 0.15


def mirror_lines_m(pupil: Pupil) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the outlines of the mirror's glass, and those of the shadows on it, in metres."""
    if pupil.telescope is None:
        return [], []
    outlines_m = pupil.telescope.outlines_m()
    n_pieces = max(len(pupil.telescope.segments_m), 1)  # a mirror with no segments is one piece
    return outlines_m[:n_pieces], outlines_m[n_pieces:]


def strengths(pupil: Pupil) -> np.ndarray:
    """Return an opacity from 0.1 to 1 for each baseline, which rises with its redundancy."""
    return 0.1 + 0.9 * np.sqrt(pupil.redundancy / pupil.redundancy.max())


def plot_pupil(pupil: PupilLike, ax: Axes | None = None) -> Axes:
    """Draw the holes on the mirror, red if they overlap or leave it, and any sampling points.

    Parameters
    ----------
    pupil : Pupil, str or path
        A pupil, the name of a preset or the path of a mask table.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    pupil = as_pupil(pupil)
    ax = axes_or_new(ax, (4.4, 4.4))
    glass, shadows = mirror_lines_m(pupil)
    ax.add_collection(PolyCollection(glass, fc=to_rgba(GREY, 0.2), ec=to_rgba(GREY, 0.7), lw=0.6))
    ax.add_collection(PolyCollection(shadows, fc=_SHADOW, lw=0))

    if pupil.n_holes:
        colours = np.where(pupil.holes_touching | pupil.holes_outside, FAULT, BLUE).tolist()
        alpha = 0.25 if pupil.pitch_m else 0.9  # pale, if sampling points are drawn on them
        ax.add_collection(PolyCollection(list(pupil.outlines_m()), fc=colours, alpha=alpha))
    if pupil.pitch_m:
        # The area of each point shows its weight.
        diameters_m = 0.7 * pupil.pitch_m * np.sqrt(pupil.weights)
        _draw_discs(ax, pupil.points_m, diameters_m, BLUE, alpha=1)
    elif pupil.diameter_m.min() > _NUMBERED_HOLE_FRACTION * outer_radius_m(pupil):
        for number, (x_m, y_m) in enumerate(pupil.holes_m, start=1):
            ax.text(x_m, y_m, str(number), color="white", size=8, ha="center", va="center_baseline")

    _set_square_axes(ax, 1.05 * outer_radius_m(pupil), "x", "y", pupil.name)
    return ax


def plot_baselines(pupil: PupilLike, ax: Axes | None = None) -> Axes:
    """Draw the uv coverage.

    Each of a mask's baselines is a disc as wide as a hole, orange where two discs overlap. A
    sampled pupil's baselines are shaded by their redundancy.

    Parameters
    ----------
    pupil : Pupil, str or path
        A pupil, the name of a preset or the path of a mask table.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    pupil = as_pupil(pupil)
    ax = axes_or_new(ax, (4.4, 4.4))
    # Each baseline is drawn twice, at (u, v) and at (−u, −v).
    if pupil.pitch_m:
        uv_m = np.concatenate([pupil.baselines_m, -pupil.baselines_m])
        _draw_discs(ax, uv_m, 0.9 * pupil.pitch_m, BLUE, alpha=np.tile(strengths(pupil), 2))
    else:
        first, second, baselines_m = pairs_of(pupil)
        uv_m = np.concatenate([baselines_m, -baselines_m])
        diameters_m = np.tile((pupil.diameter_m[first] + pupil.diameter_m[second]) / 2, 2)
        colours = np.tile(np.where(pupil.overlapping, ORANGE, BLUE), 2).tolist()
        _draw_discs(ax, uv_m, diameters_m, colours, alpha=0.75)
        if pupil.overlapping.any():
            key = Patch(color=ORANGE, label=f"{pupil.overlapping.sum()} overlap")
            ax.legend(handles=[key], loc="upper right", frameon=False, handlelength=0.8, fontsize=9)
    ax.plot(0, 0, "+", color=GREY)
    _set_square_axes(ax, 2.1 * outer_radius_m(pupil), "u", "v", f"{pupil.n_baselines} baselines")
    return ax


def _draw_discs(
    ax: Axes,
    centres_m: np.ndarray,
    diameters_m: np.ndarray | float,
    colours: list[str] | str,
    alpha: np.ndarray | float,
) -> None:
    """Draw discs whose sizes are in the units of the axes, unlike those of markers."""
    discs = EllipseCollection(
        widths=diameters_m,
        heights=diameters_m,
        angles=0,
        units="xy",
        offsets=centres_m,
        offset_transform=ax.transData,
        facecolor=colours,
        alpha=alpha,
    )
    ax.add_collection(discs)


def _set_square_axes(ax: Axes, half_side_m: float, x_name: str, y_name: str, title: str) -> None:
    """Centre the axes on the origin, at one scale in both directions, and label them in metres."""
    limits_m = (-half_side_m, half_side_m)
    ax.set(xlim=limits_m, ylim=limits_m, aspect="equal", title=literal(title))
    ax.set(xlabel=f"{x_name} (m)", ylabel=f"{y_name} (m)")
