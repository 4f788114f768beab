"""Pictures of image sets."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from kpwidgets.base.errors import check_count
from kpwidgets.extraction.frames import Frames
from kpwidgets.plots.common import GREEN, MAP_COLOURS, axes_or_new, literal


def plot_frames(frames: Frames, ax: Axes | None = None, frame: int | None = None) -> Axes:
    """Draw the mean of a set, or one `frame` of it, as it lies on the detector.

    The stretch is a square root, bad pixels are green, and a compass shows north and east.
    """
    ax = axes_or_new(ax, (5, 4))
    chosen = slice(None)
    if frame is not None:
        chosen = slice(check_count("frame", frame, 0, len(frames.images) - 1), frame + 1)
    images = frames.images[chosen]
    good = np.isfinite(images) & (images < frames.saturation)
    if frames.bad is not None:
        good &= np.logical_not(np.broadcast_to(frames.bad, frames.images.shape)[chosen])
    image = np.ma.masked_array(images, ~good).mean(axis=0)
    low, high = np.percentile(image.compressed(), [1, 100]) if image.count() else (0, 1)

    (x, y), (n_rows, n_columns) = frames.centre, image.shape
    left, right, bottom, top = frames.pixel_scale_mas * (
        np.array([-x, n_columns - x, -y, n_rows - y]) - 0.5
    )
    shown = ax.imshow(
        image,
        origin="lower",
        extent=(left, right, bottom, top),
        cmap=colormaps[MAP_COLOURS].with_extremes(bad=GREEN),
        norm=PowerNorm(0.5, low, high),
        interpolation="nearest",
    )
    label = "Photons" if frames.simulated else "Counts"
    ax.figure.colorbar(shown, cax=ax.inset_axes((1.03, 0, 0.045, 1)), label=label)

    arm_mas = 0.13 * min(right - left, top - bottom)
    origin_mas = np.array([right, bottom]) + 1.3 * arm_mas * np.array([-1, 1])
    for letter, step in zip("EN", np.linalg.inv(frames.to_sky).T, strict=True):
        ax.annotate(
            letter,
            tuple(origin_mas),
            tuple(origin_mas + arm_mas * step),
            color="white",
            ha="center",
            va="center",
            arrowprops={"arrowstyle": "<-", "color": "white", "shrinkA": 0, "shrinkB": 0},
        )
    title = (frames.star or frames.name or frames.pupil.name) + " (simulated)" * frames.simulated
    ax.set(xlabel="Detector x (mas)", ylabel="Detector y (mas)", title=literal(title))
    return ax
