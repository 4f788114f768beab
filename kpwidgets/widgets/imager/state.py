"""The state of `ImageExplorer`: its settings, and the image that follows from them."""

from pathlib import Path
from typing import Any

import traitlets
from matplotlib.figure import Figure

from kpwidgets.base.errors import check_choice
from kpwidgets.base.recipe import made_by, recipe_of
from kpwidgets.fitting.companions import CompanionFit
from kpwidgets.imaging.canvas import Canvas, PointSourceSearch
from kpwidgets.imaging.maxent import choose_axis, image_recipe
from kpwidgets.imaging.sky_image import SkyImage
from kpwidgets.io.results import write_image
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.point_sources import as_companions
from kpwidgets.plots.common import new_figure
from kpwidgets.plots.image import STRETCHES, plot_image
from kpwidgets.widgets.recipes import Script
from kpwidgets.widgets.state import DataLike, Number, State, as_data

# The settings that decide the pixels and the data's response to them, and those of the image.
_CANVAS_SETTINGS = {"data", "field_mas", "n_pixels"}
_IMAGE_SETTINGS = {*_CANVAS_SETTINGS, "prior_flux", "alpha"}
# These are chosen for one data set, so data of another target or resolution resets them.
_DATA_SETTINGS = ("field_mas", "alpha", "fit")
# A rule of thumb: one field suits two data sets whose resolutions are within this factor.
_LIKE_RESOLUTION_FACTOR = 2


class ImagerState(State):
    """A maximum-entropy image of one data set, with fitted sources over it.

    `ImageExplorer` describes the arguments and the traits.
    """

    _kind = "ImageExplorer"

    data: Any = traitlets.Instance(KernelPhases, allow_none=True).tag(setting=True)
    fit: Any = traitlets.Any(None, help="A fit or companions to overlay.").tag(setting=True)
    field_mas: Any = Number(None, allow_none=True, help="The full width.").tag(setting=True)
    n_pixels = traitlets.Int(64, help="On a side, at least.").tag(setting=True)
    prior_flux: Any = Number(0.02).tag(setting=True)
    alpha: Any = Number(None, allow_none=True, help="None: for a reduced χ² of 1.").tag(
        setting=True
    )
    stretch = traitlets.Unicode("linear", help="Of the colours; or 'sqrt'.").tag(setting=True)

    image: Any = traitlets.Instance(SkyImage, allow_none=True, read_only=True)

    # Both are kept between changes, so that a slider repeats as little work as it can.
    _canvas: Canvas
    _point_source: PointSourceSearch | None = None

    def __init__(self, data: DataLike = None, **settings: object) -> None:
        super().__init__()
        self._begin(data=as_data(data), **settings)

    def _compute(self, changed: set[str]) -> dict[str, Any]:
        check_data(self.data)
        check_choice("stretch", self.stretch, STRETCHES)
        as_companions(self.fit)  # only to refuse what is neither a fit nor companions

        results = self._follow_data(changed)
        field_mas = results.get("field_mas", self.field_mas)
        alpha = results.get("alpha", self.alpha)
        fit = results.get("fit", self.fit)

        image = self.image
        if changed & _IMAGE_SETTINGS:
            canvas = self._new_canvas(field_mas) if changed & _CANVAS_SETTINGS else self._canvas
            how = image_recipe(self.data, field_mas, self.n_pixels, self.prior_flux, alpha)
            image = made_by(canvas.image(self.prior_flux, alpha), how)
            results["image"] = image
            self._canvas = canvas  # last, so that a change that is refused keeps the old one

        notes = [*self.data.notes, *image.notes]
        fitted_data = getattr(fit, "data", self.data)  # bare companions name no data
        if fitted_data is not self.data:
            notes.append("The circled sources were fitted to other data than the image.")
        if isinstance(fit, CompanionFit) and fit.companions and not fit.detected:
            notes.append(f"The circles mark a fit that is no detection. {fit.verdict}")
        results["notes"] = tuple(notes)
        return results

    def _follow_data(self, changed: set[str]) -> dict[str, Any]:
        """Return the settings to reset for new data. Those given together with the data stay."""
        if "data" not in changed or self.image is None or _are_alike(self.data, self.image.data):
            return {}
        return {name: None for name in _DATA_SETTINGS if name not in changed}

    def _new_canvas(self, field_mas: float | None) -> Canvas:
        """Return the pixels of a field, with the data's response to them."""
        if self._point_source is None or self._point_source.data is not self.data:
            self._point_source = PointSourceSearch(self.data)
        axis_mas = choose_axis(self.data, field_mas, self.n_pixels)
        return Canvas(self.data, axis_mas, self._point_source)

    def _write_code(self, script: Script) -> None:
        script.assign("data", recipe_of(self.data))
        image_name = script.assign("image", recipe_of(self.image))
        script.add(f"print({image_name})")

        options = []
        if self.stretch != "linear":
            options.append(f"stretch={self.stretch!r}")
        sources = as_companions(self.fit)
        if hasattr(self.fit, "_recipe"):  # a fit or a single companion, which one call makes
            fit_name = script.assign("fit", recipe_of(self.fit))
            options.append(f"fit={fit_name}")
        elif sources:
            names = [script.assign("source", recipe_of(source)) for source in sources]
            options.append(f"fit=[{', '.join(names)}]")
        script.add(f"{image_name}.plot({', '.join(options)})")

    def _endings(self) -> list[str]:
        return [".fits", *super()._endings()]

    def _export(self, scratch: Path, ending: str) -> None:
        if ending == ".fits":
            write_image(self.image, scratch, overwrite=True)
        else:
            super()._export(scratch, ending)

    def _table_result(self) -> SkyImage:
        return self.image

    def figure(self) -> Figure:
        """Draw the image, with the fitted sources and the resolution.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, in the colour scale of `stretch`.
        """
        figure = new_figure(6.2, 5)
        plot_image(self.image, figure.subplots(), fit=self.fit, stretch=self.stretch)
        return figure


def _are_alike(data: KernelPhases, other: KernelPhases) -> bool:
    """Return whether settings chosen for one suit the other, as after a new calibration."""
    if data.target != other.target:
        return False
    resolution_ratio = data.resolution_mas / other.resolution_mas
    return 1 / _LIKE_RESOLUTION_FACTOR < resolution_ratio < _LIKE_RESOLUTION_FACTOR
