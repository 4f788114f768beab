"""`ImageExplorer`."""

from typing import Any

import ipywidgets
import numpy as np

from kpwidgets.fitting.companions import fit_companions
from kpwidgets.imaging.maxent import choose_axis
from kpwidgets.imaging.sky_image import percent
from kpwidgets.phases.point_sources import as_companions
from kpwidgets.plots.common import GREEN, GREY, MAP_COLOURS, ORANGE
from kpwidgets.plots.image import FLUX_LABEL, STRETCHES, beam
from kpwidgets.widgets.charts import ImageChart, set_points
from kpwidgets.widgets.imager.state import ImagerState
from kpwidgets.widgets.picker import data_picker
from kpwidgets.widgets.view import View, chip, column, control, heading, muted, panels, row

_ALPHA_FROM = {
    "chi2": ("α gives a reduced χ² of 1", GREEN),
    "prior": ("The prior fits already", ORANGE),
    "cross-validation": ("A reduced χ² of 1 is out of reach", ORANGE),
    "given": ("α set by hand", GREY),
}
_SYMMETRY = (
    "Flux that is symmetric through the star gives no phase: any amount of it could be added with "
    "no change in χ². The data bear only on the right panel, each pixel less its mirror image; the "
    "rest is the prior's. The grey circle is λ/2B across."
)


class _Panel(ImageChart):
    """An image with the star, the fitted sources and the resolution."""

    def __init__(self) -> None:
        super().__init__(MAP_COLOURS)
        self.add_star()
        self.beam = self.add("Lines", colors=["#9aa5b1"], stroke_width=1.5)
        self.sources = self.add("Scatter", colors=["cyan"], fill=False, default_size=260)


class ImageExplorer(View, ImagerState):
    """Make a maximum-entropy image, with live α, prior flux and field (section 4.4).

    Parameters
    ----------
    data : KernelPhases or path, optional
        By default a simulated binary.
    **settings
        First values of the traits, such as ``fit=fit`` or ``field_mas=400``.
    """

    def _subtitle(self) -> str:
        return self.data.label

    def _build(self) -> list[Any]:
        self._whole, self._seen = _Panel(), _Panel()
        self._whole.figure.add_class("kp-image")
        self._readout = ipywidgets.HTML().add_class("kp-result")
        # The first two sliders move in decades.
        self._alpha = self._slider(
            "alpha", "α", "The weight of the entropy: larger is smoother", min=0, max=8, step=0.02
        )
        self._prior = self._slider(
            "prior_flux", "Prior flux", "The uniform prior's total", min=-4, max=-0.5, step=0.02
        )
        self._field = self._slider("field_mas", "Field", "The full width of the image")
        find = control(ipywidgets.Checkbox, "Find α", "Choose α for a reduced χ² of 1", 80)
        n_sources = control(
            ipywidgets.Dropdown, "Sources", "How many to fit and ring", 125, options=range(4)
        )
        self._n_sources = n_sources.add_class("kp-sources")
        self._bind(self._alpha, self._log_alpha, lambda log: self._set_log("alpha", log))
        self._bind(
            self._prior,
            lambda: np.log10(self.prior_flux),
            lambda log: self._set_log("prior_flux", log),
        )
        self._bind(self._field, lambda: self.image.field_mas, lambda v: self.update(field_mas=v))
        self._bind(find.add_class("kp-find"), lambda: self.alpha is None, self._set_find)
        self._bind(n_sources, lambda: len(as_companions(self.fit)), self._fit_sources)
        stretch = self._setting(
            "stretch", ipywidgets.Dropdown, "Colours", "The stretch", 140, options=list(STRETCHES)
        )
        opening = ("Image this file", lambda data: self.update(data=data, fit=None))
        return [
            row(data_picker(self, Open=opening), n_sources, stretch),
            row(self._alpha, find, self._prior, self._field),
            self._error_box,
            self._readout,
            panels(
                column(heading("The image"), self._whole.box),
                column(heading("What the data see: the excess over the far side"), self._seen.box),
            ),
            ipywidgets.HTML(muted(_SYMMETRY)),
            self._notes_box,
        ]

    def _slider(self, name: str, label: str, tooltip: str, **options: Any) -> Any:
        made = control(ipywidgets.FloatSlider, label, tooltip, 235, readout=False, **options)
        return made.add_class(f"kp-{name}")

    def _log_alpha(self) -> float:
        return float(np.log10(self.image.alpha) if self.image.alpha < np.inf else self._alpha.max)

    def _set_log(self, name: str, log: float) -> None:
        self.update(**{name: float(f"{10**log:.3g}")})

    def _set_find(self, find: bool) -> None:
        self.alpha = None if find else float(f"{10 ** self._log_alpha():.3g}")

    def _fit_sources(self, n_sources: int) -> None:
        reach_mas = self.image.field_mas / 2
        self.fit = (
            fit_companions(self.data, n_sources, max_sep_mas=reach_mas) if n_sources else None
        )

    def _draw(self, changed: set[str]) -> None:
        image, sources = self.image, as_companions(self.fit)
        if "image" in changed:
            self._set_ranges("data" in changed)
            self._readout.value = self._tiles()
        if changed & {"image", "stretch"}:
            power, flux_ppm = STRETCHES[self.stretch], 1e6 * image.flux
            excess_ppm = np.maximum(flux_ppm - flux_ppm[::-1, ::-1], 0)
            label = FLUX_LABEL + ", square-root colours" * (power != 1)
            centre, radius_mas = beam(image)
            circle = radius_mas * np.exp(2j * np.pi * np.linspace(0, 1, 33))
            for panel, shown in ((self._whole, flux_ppm), (self._seen, excess_ppm)):
                top = shown.max() or flux_ppm.max()
                panel.show(image.axis_mas, top * (shown / top) ** power, label, 0, top)
                set_points(panel.beam, centre[0] + circle.real, centre[1] + circle.imag)
        if changed & {"image", "fit"}:
            offsets = np.reshape([source.offset_mas for source in sources], (-1, 2))
            offsets = offsets[np.abs(offsets).max(axis=1) < image.field_mas / 2]
            for panel in (self._whole, self._seen):
                set_points(panel.sources, *offsets.T)
        if len(sources) not in self._n_sources.options:
            self._n_sources.options = range(len(sources) + 1)

    def _set_ranges(self, is_new_data: bool) -> None:
        """Suit the sliders to new data, and otherwise only widen them, so that no drag jumps."""
        field_mas, resolution_mas = self.image.field_mas, self.data.resolution_mas
        if is_new_data:
            middle = round(float(np.log10(self._canvas.alpha_scale)))
            lowest = min(middle - 3, np.floor(np.log10(self.image.alpha)) - 1)
            _set_limits(self._alpha, lowest, middle + 2)
            step_mas = self._field.step = 10 ** np.floor(np.log10(resolution_mas / 3))
            usual_mas = 64 * np.diff(choose_axis(self.data, None, 64))[0]
            ends_mas = np.array([2 * resolution_mas, max(1.25 * usual_mas, 16 * resolution_mas)])
            _set_limits(self._field, *map(float, np.floor(ends_mas / step_mas) * step_mas))
        for slider, value in (
            (self._alpha, self._log_alpha()),
            (self._prior, np.log10(self.prior_flux)),
            (self._field, field_mas),
        ):
            if not slider.min - slider.step / 2 <= value <= slider.max + slider.step / 2:
                _set_limits(slider, min(slider.min, value), max(slider.max, value))

    def _tiles(self) -> str:
        image = self.image
        tiles = {
            f"reduced χ², {image.n_data:,} data": f"{image.chi2_reduced:.2f}",
            "of the flux is in the image": percent(image.total_flux),
            "would be with no data": percent(image.flux_from_prior),
            "α": "∞" if np.isinf(image.alpha) else f"{float(f'{image.alpha:.3g}'):g}",
            "prior flux": percent(image.prior_flux),
            f"field, in {len(image.axis_mas)} pixels": f"{image.field_mas:.4g} mas",
        }
        cells = "".join(f"<div><b>{value}</b>{what}</div>" for what, value in tiles.items())
        verdict = chip(*_ALPHA_FROM[image.alpha_from])
        return f'<div class="kp-tiles">{cells}</div><div class="kp-chips">{verdict}</div>'


def _set_limits(slider: Any, low: float, high: float) -> None:
    with slider.hold_sync():
        slider.max = max(slider.max, high)  # first, so that the ends never cross
        slider.min, slider.max = low, high
