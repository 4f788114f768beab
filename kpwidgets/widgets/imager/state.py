"""The state of `ImageExplorer`."""

from typing import Any

import traitlets
from matplotlib.figure import Figure

from kpwidgets.base.errors import check_choice
from kpwidgets.base.recipe import made_by, recipe_of
from kpwidgets.imaging.maxent import Canvas, PointSource, choose_axis, image_recipe
from kpwidgets.imaging.sky_image import SkyImage
from kpwidgets.io.results import write_image
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.point_sources import as_companions
from kpwidgets.plots.common import new_figure
from kpwidgets.plots.image import STRETCHES, plot_image
from kpwidgets.widgets.recipes import Script
from kpwidgets.widgets.state import Number, State, as_data

_CANVAS = {"data", "field_mas", "n_pixels"}
_IMAGE = {*_CANVAS, "prior_flux", "alpha"}


class ImagerState(State):
    """A maximum-entropy image of one data set, with fitted sources over it."""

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

    _canvas: Canvas
    _point_source: PointSource | None = None  # kept, so that the field's slider searches once

    def __init__(self, data: Any = None, **settings: Any) -> None:
        super().__init__()
        self._begin(data=as_data(data), **settings)

    def _compute(self, changed: set[str]) -> dict[str, Any]:
        check_data(self.data)
        check_choice("stretch", self.stretch, STRETCHES)
        as_companions(self.fit)
        results: dict[str, Any] = {}
        image = self.image
        if "data" in changed and image is not None and not _are_alike(self.data, image.data):
            results = {name: None for name in ("field_mas", "alpha", "fit") if name not in changed}
        field_mas, alpha, fit = (
            results.get(name, getattr(self, name)) for name in ("field_mas", "alpha", "fit")
        )
        if changed & _IMAGE:
            if self._point_source is None or self._point_source.data is not self.data:
                self._point_source = PointSource(self.data)
            canvas = (
                Canvas(
                    self.data, choose_axis(self.data, field_mas, self.n_pixels), self._point_source
                )
                if changed & _CANVAS
                else self._canvas
            )
            how = image_recipe(self.data, field_mas, self.n_pixels, self.prior_flux, alpha)
            image = results["image"] = made_by(canvas.image(self.prior_flux, alpha), how)
            self._canvas = canvas
        notes = [*self.data.notes, *image.notes]
        if getattr(fit, "data", self.data) is not self.data:
            notes.append("The ringed sources were fitted to other data than the image.")
        return {**results, "notes": tuple(notes)}

    def _write_code(self, script: Script) -> None:
        script.assign("data", recipe_of(self.data))
        image = script.assign("image", recipe_of(self.image))
        script.add(f"print({image})")
        options = [f"stretch={self.stretch!r}"] * (self.stretch != "linear")
        if hasattr(self.fit, "_recipe"):
            options.append(f"fit={script.assign('fit', recipe_of(self.fit))}")
        elif sources := as_companions(self.fit):
            names = [script.assign("source", recipe_of(source)) for source in sources]
            options.append(f"fit=[{', '.join(names)}]")
        script.add(f"{image}.plot({', '.join(options)})")

    def _endings(self) -> list[str]:
        return [".fits", *super()._endings()]

    def _export(self, scratch: Any, ending: str) -> None:
        if ending == ".fits":
            write_image(self.image, scratch, overwrite=True)
        else:
            super()._export(scratch, ending)

    def _table_result(self) -> Any:
        return self.image

    def figure(self) -> Figure:
        """Return the image, with the fitted sources and the resolution."""
        figure = new_figure(6.2, 5)
        plot_image(self.image, figure.subplots(), fit=self.fit, stretch=self.stretch)
        return figure


def _are_alike(data: KernelPhases, other: KernelPhases) -> bool:
    """Whether settings chosen for one suit the other, as after a new calibration."""
    return data.target == other.target and 0.5 < data.resolution_mas / other.resolution_mas < 2
