"""Plots of a pupil and of the baselines that it forms."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from kpwidgets.plots.common import BLUE, GREY, ORANGE, axes_or_new, literal
from kpwidgets.pupils.pupil import Pupil, as_pupil, pairs_of, reach_m

FAULT = "#e0364b"


def mirror_lines_m(pupil: Pupil) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the outlines of the mirror's glass, and those of the shadows on it."""
    if pupil.telescope is None:
        return [], []
    lines, n_pieces = pupil.telescope.outlines_m(), max(len(pupil.telescope.segments_m), 1)
    return lines[:n_pieces], lines[n_pieces:]


def strengths(pupil: Pupil) -> np.ndarray:
    """Return a shade up to 1 for each baseline, which rises with its redundancy."""
    return 0.1 + 0.9 * np.sqrt(pupil.redundancy / pupil.redundancy.max())


def _discs(ax: Axes, centres: np.ndarray, widths: Any, colour: Any, alpha: Any) -> None:
    where: dict[str, Any] = {"units": "xy", "offsets": centres, "offset_transform": ax.transData}
    ax.add_collection(EllipseCollection(widths, widths, 0, fc=colour, alpha=alpha, **where))


def _square(ax: Axes, half_m: float, x_name: str, y_name: str, title: str) -> Axes:
    ax.set(xlim=(-half_m, half_m), ylim=(-half_m, half_m), aspect="equal", title=literal(title))
    ax.set(xlabel=f"{x_name} (m)", ylabel=f"{y_name} (m)")
    return ax


def plot_pupil(pupil: Any, ax: Axes | None = None) -> Axes:
    """Draw the holes on the mirror, red if they overlap or leave it, and any sampling points.

    `pupil` is a `Pupil`, the name of a preset or the path of a mask table.
    """
    pupil, ax = as_pupil(pupil), axes_or_new(ax, (4.4, 4.4))
    glass, shadows = mirror_lines_m(pupil)
    ax.add_collection(PolyCollection(glass, fc=to_rgba(GREY, 0.2), ec=to_rgba(GREY, 0.7), lw=0.6))
    ax.add_collection(PolyCollection(shadows, fc="#777777", lw=0))
    if pupil.n_holes:
        colours = np.where(pupil.holes_touching | pupil.holes_outside, FAULT, BLUE).tolist()
        alpha = 0.25 if pupil.pitch_m else 0.9
        ax.add_collection(PolyCollection(list(pupil.outlines_m()), fc=colours, alpha=alpha))
    if pupil.pitch_m:
        _discs(ax, pupil.points_m, 0.7 * pupil.pitch_m * np.sqrt(pupil.weights), BLUE, 1)
    elif pupil.diameter_m.min() > 0.15 * reach_m(pupil):
        for number, (x_m, y_m) in enumerate(pupil.holes_m, 1):
            ax.text(x_m, y_m, str(number), color="white", size=8, ha="center", va="center_baseline")
    return _square(ax, 1.05 * reach_m(pupil), "x", "y", pupil.name)


def plot_baselines(pupil: Any, ax: Axes | None = None) -> Axes:
    """Draw the uv coverage.

    Each of a mask's baselines is a disc as wide as a hole, orange where two discs overlap. A
    sampled pupil's baselines are shaded by their redundancy.
    """
    pupil, ax = as_pupil(pupil), axes_or_new(ax, (4.4, 4.4))
    if pupil.pitch_m:
        uv_m = np.concatenate([pupil.baselines_m, -pupil.baselines_m])
        _discs(ax, uv_m, 0.9 * pupil.pitch_m, BLUE, np.tile(strengths(pupil), 2))
    else:
        first, second, uv_m = pairs_of(pupil)
        widths_m = np.tile((pupil.diameter_m[first] + pupil.diameter_m[second]) / 2, 2)
        colours = np.tile(np.where(pupil.overlapping, ORANGE, BLUE), 2).tolist()
        _discs(ax, np.concatenate([uv_m, -uv_m]), widths_m, colours, 0.75)
        if pupil.overlapping.any():
            key = Patch(color=ORANGE, label=f"{pupil.overlapping.sum()} overlap")
            ax.legend(handles=[key], loc="upper right", frameon=False, handlelength=0.8, fontsize=9)
    ax.plot(0, 0, "+", color=GREY)
    return _square(ax, 2.1 * reach_m(pupil), "u", "v", f"{pupil.n_baselines} baselines")
