"""The plot of a reconstructed image."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.patches import Circle

from kpwidgets.base.errors import check_choice
from kpwidgets.imaging.sky_image import SkyImage
from kpwidgets.phases.point_sources import CompanionsLike, as_companions
from kpwidgets.plots.common import (
    MAP_COLOURS,
    SKY_SIZE_IN,
    axes_or_new,
    literal,
    mark_companions,
    show_sky,
)

# The power to which each stretch raises the flux.
STRETCHES = {"linear": 1.0, "sqrt": 0.5}
FLUX_LABEL = "Flux per pixel (ppm)"
_BEAM_COLOUR = "#9aa5b1"
# The beam's outer edge lies this fraction of the field from the centre, just inside the frame.
_BEAM_EDGE = 0.46


def beam(image: SkyImage) -> tuple[np.ndarray, float]:
    """Return the centre and radius, in mas, of a circle λ/2B across in the south-east corner."""
    radius_mas = image.data.resolution_mas / 4
    offset_mas = max(_BEAM_EDGE * image.field_mas - radius_mas, 0)
    return np.array([1, -1]) * offset_mas, radius_mas


def plot_image(
    image: SkyImage, ax: Axes | None = None, *, fit: CompanionsLike = None, stretch: str = "linear"
) -> Axes:
    """Draw an image, with north up, east left, and its resolution, λ/2B, in a corner.

    Parameters
    ----------
    image : SkyImage
        The result of `kpwidgets.maxent`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.
    fit : CompanionFit, ModelFit, Posterior, Companion or sequence of Companion, optional
        Sources to mark with circles. By default there are none.
    stretch : {"linear", "sqrt"}, default "linear"
        How the colour follows the flux. A square root brings out faint structure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    companions = as_companions(fit)
    power = STRETCHES[check_choice("stretch", stretch, STRETCHES)]
    ax = axes_or_new(ax, SKY_SIZE_IN)
    flux_ppm = 1e6 * image.flux
    norm = PowerNorm(power, 0, flux_ppm.max())
    show_sky(ax, image.axis_mas, flux_ppm, FLUX_LABEL, cmap=MAP_COLOURS, norm=norm)
    mark_companions(ax, companions)

    (east_mas, north_mas), radius_mas = beam(image)
    ax.add_patch(Circle((east_mas, north_mas), radius_mas, fill=False, color=_BEAM_COLOUR))
    ax.annotate(
        "λ/2B",
        xy=(east_mas - radius_mas, north_mas),
        xytext=(4, 0),
        textcoords="offset points",
        color=_BEAM_COLOUR,
        va="center",
    )
    ax.set_title(literal(image.data.label))
    return ax
