"""Pictures of image sets."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from kpwidgets.base.errors import check_count
from kpwidgets.extraction.frames import Frames
from kpwidgets.plots.common import GREEN, MAP_COLOURS, add_colour_bar, axes_or_new, title_for

# The colours span these percentiles, so that a few very low pixels do not set the scale.
_COLOUR_RANGE_PERCENT = (1, 100)
# The length of the compass's arrows, as a fraction of the picture's shorter side.
_ARROW_FRACTION = 0.13


def plot_frames(frames: Frames, ax: Axes | None = None, frame: int | None = None) -> Axes:
    """Draw the mean of a set, or one frame of it, as it lies on the detector.

    The stretch is a square root, bad pixels are green, and a compass shows north and east.

    Parameters
    ----------
    frames : Frames
        The images, such as `kpwidgets.read_frames` or `kpwidgets.simulate` returns.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.
    frame : int, optional
        The frame to draw, counted from 0. By default we draw the mean of all.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    ax = axes_or_new(ax, (5, 4))
    image = _mean_of_good_pixels(frames, frame)
    if image.count():
        low, high = np.percentile(image.compressed(), _COLOUR_RANGE_PERCENT)
    else:
        low, high = 0, 1

    # The edges of the picture lie half a pixel beyond the centres of its outer pixels.
    centre_x, centre_y = frames.centre
    n_rows, n_columns = image.shape
    edges_pixels = np.array([-centre_x, n_columns - centre_x, -centre_y, n_rows - centre_y]) - 0.5
    extent_mas = tuple(frames.pixel_scale_mas * edges_pixels)
    shown = ax.imshow(
        image,
        origin="lower",
        extent=extent_mas,
        cmap=colormaps[MAP_COLOURS].with_extremes(bad=GREEN),
        norm=PowerNorm(0.5, low, high),
        interpolation="nearest",
    )
    add_colour_bar(ax, shown, "Photons" if frames.simulated else "Counts")
    _draw_compass(ax, frames, extent_mas)
    title = title_for(frames.star or frames.name or frames.pupil.name, frames.simulated)
    ax.set(xlabel="Detector x (mas)", ylabel="Detector y (mas)", title=title)
    return ax


def _mean_of_good_pixels(frames: Frames, frame: int | None) -> np.ma.MaskedArray:
    """Return the mean of all frames, or of one. A pixel that is good in none of them is masked."""
    chosen = slice(None)
    if frame is not None:
        check_count("frame", frame, 0, len(frames.images) - 1)
        chosen = slice(frame, frame + 1)
    images = frames.images[chosen]
    good = np.isfinite(images) & (images < frames.saturation)
    if frames.bad is not None:
        good &= np.logical_not(np.broadcast_to(frames.bad, frames.images.shape)[chosen])
    return np.ma.masked_array(images, ~good).mean(axis=0)


def _draw_compass(ax: Axes, frames: Frames, extent_mas: tuple[float, ...]) -> None:
    """Draw arrows to the east and the north, in the lower right corner."""
    left_mas, right_mas, bottom_mas, top_mas = extent_mas
    length_mas = _ARROW_FRACTION * min(right_mas - left_mas, top_mas - bottom_mas)
    margin_mas = 1.3 * length_mas
    origin_mas = np.array([right_mas - margin_mas, bottom_mas + margin_mas])
    east_and_north = np.linalg.inv(frames.to_sky).T  # as directions on the detector
    for letter, direction in zip("EN", east_and_north, strict=True):
        ax.annotate(
            letter,
            xy=tuple(origin_mas),
            xytext=tuple(origin_mas + length_mas * direction),
            color="white",
            ha="center",
            va="center",
            arrowprops={"arrowstyle": "<-", "color": "white", "shrinkA": 0, "shrinkB": 0},
        )
