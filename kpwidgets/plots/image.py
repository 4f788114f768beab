"""The plot of a reconstructed image."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.patches import Circle

from kpwidgets.base.errors import check_choice
from kpwidgets.imaging.sky_image import SkyImage
from kpwidgets.phases.point_sources import as_companions
from kpwidgets.plots.common import MAP_COLOURS, axes_or_new, literal, mark_companions, show_sky

STRETCHES = {"linear": 1.0, "sqrt": 0.5}
FLUX_LABEL = "Flux per pixel (ppm)"


def beam(image: SkyImage) -> tuple[np.ndarray, float]:
    """Return the centre and radius, in mas, of a circle λ/2B across in the south-east corner."""
    radius_mas = image.data.resolution_mas / 4
    return np.array([1, -1]) * max(0.46 * image.field_mas - radius_mas, 0), radius_mas


def plot_image(
    image: SkyImage, ax: Axes | None = None, *, fit: Any = None, stretch: str = "linear"
) -> Axes:
    """Draw an image with its resolution, λ/2B, and a ring at each source of `fit`.

    `fit` is a fit, a posterior or companions. `stretch` is ``"linear"`` or ``"sqrt"``.
    """
    companions, power = as_companions(fit), STRETCHES[check_choice("stretch", stretch, STRETCHES)]
    ax, flux_ppm = axes_or_new(ax, (5.6, 4.5)), 1e6 * image.flux
    norm = PowerNorm(power, 0, flux_ppm.max())
    show_sky(ax, image.axis_mas, flux_ppm, FLUX_LABEL, cmap=MAP_COLOURS, norm=norm)
    mark_companions(ax, companions)
    (east_mas, north_mas), radius_mas = beam(image)
    ax.add_patch(Circle((east_mas, north_mas), radius_mas, fill=False, color="#9aa5b1"))
    ax.annotate(
        "λ/2B",
        (east_mas - radius_mas, north_mas),
        (4, 0),
        textcoords="offset points",
        color="#9aa5b1",
        va="center",
    )
    ax.set_title(literal(image.data.label))
    return ax
