"""`ImageExplorer`: the widget's sliders and its two panels."""

import ipywidgets
import numpy as np

from kpwidgets.fitting.companions import fit_companions
from kpwidgets.imaging.maxent import choose_axis
from kpwidgets.imaging.sky_image import SkyImage, percent
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import as_companions
from kpwidgets.plots.common import GREEN, GREY, MAP_COLOURS, ORANGE
from kpwidgets.plots.image import FLUX_LABEL, STRETCHES, beam
from kpwidgets.widgets.charts import ImageChart, set_points
from kpwidgets.widgets.imager.state import ImagerState
from kpwidgets.widgets.picker import data_picker
from kpwidgets.widgets.state import DataLike, settings_in_signature
from kpwidgets.widgets.view import View, chip, column, control, heading, muted, panels, row

# The text and the colour for each value of `SkyImage.alpha_from`.
_ALPHA_VERDICTS = {
    "chi2": ("α gives a reduced χ² of 1", GREEN),
    "prior": ("The prior fits already", ORANGE),
    "cross-validation": ("A reduced χ² of 1 is out of reach", ORANGE),
    "given": ("α set by hand", GREY),
}
_SYMMETRY_CAPTION = (
    "Flux that is symmetric through the star gives no phase: any amount of it could be added with "
    "no change in χ². The data constrain only the right panel, which is each pixel minus its "
    "mirror image. The rest comes from the prior. The grey circle is λ/2B across."
)
_AMPLITUDES_CAPTION = (
    "The amplitudes see flux that is symmetric through the star, and so does their miscalibration. "
    "The right panel is each pixel minus its mirror image, which only phases constrain. The grey "
    "circle is λ/2B across."
)


class _Panel(ImageChart):
    """An image with the star, the fitted sources and the resolution."""

    def __init__(self) -> None:
        super().__init__(MAP_COLOURS)
        self.add_star()
        self.beam = self.add("Lines", colors=["#9aa5b1"], stroke_width=1.5)
        self.sources = self.add("Scatter", colors=["cyan"], fill=False, default_size=260)


@settings_in_signature
class ImageExplorer(View, ImagerState):
    """Make a maximum-entropy image, with sliders for α, the prior flux and the field.

    The image is that of `maxent` (Ireland 2013, section 4.4). The left panel shows it. The right
    one shows each pixel's excess over its mirror image, which is all that phases constrain. Each
    parameter is also a trait: set it, or call `update`, and the image follows.

    Data of another target, or of a very different resolution, resets `field_mas`, `alpha` and
    `fit`.

    Parameters
    ----------
    data : KernelPhases, path or paths, optional
        Calibrated data, with or without amplitudes, or files. By default a simulated binary.
    fit : CompanionFit, ModelFit, Posterior, Companion or sequence of Companion, optional
        Sources to circle on the image. They do not change it.
    field_mas : float, optional
        The full width of the image, in mas, with the star at the centre. By default it is
        `n_pixels` pixels of λ/4B, or the data's field of view if that is smaller.
    n_pixels : int, default 64
        The number of pixels on a side. More are used if they would be wider than λ/4B.
    prior_flux : float, default 0.02
        The total flux of the uniform prior image, as a fraction: 0.02 is 2%.
    alpha : float, optional
        α, the weight of the entropy: larger is smoother. By default it is chosen for a reduced χ²
        of 1.
    stretch : {"linear", "sqrt"}, default "linear"
        The colour scale.

    Attributes
    ----------
    image : SkyImage
        The image, with the α and the field that were used, and its χ².
    notes : tuple of str
        The warnings about the data and the image.
    error : str
        The error that the last action with the mouse raised, or ``""``.

    Examples
    --------
    In a notebook, end a cell with ``imager`` to show it. This one images a simulated binary.

    >>> import kpwidgets as kp
    >>> imager = kp.ImageExplorer(kp.datasets.simulated_binary(), field_mas=400)
    >>> round(imager.image.chi2_reduced, 2)
    1.0
    >>> imager.alpha = 10 * imager.image.alpha  # a smoother image, which fits less well
    >>> bool(imager.image.chi2_reduced > 1)
    True
    """

    def __init__(self, data: DataLike = None, **settings: object) -> None:
        super().__init__(data, **settings)

    def _subtitle(self) -> str:
        return self.data.label

    def _build(self) -> list[ipywidgets.Widget]:
        self._whole = _Panel()
        self._whole.figure.add_class("kp-image")
        self._excess = _Panel()
        self._readout = ipywidgets.HTML().add_class("kp-result")
        self._caption = ipywidgets.HTML()
        sliders = self._build_sliders()
        choices = self._build_choices()
        return [
            choices,
            sliders,
            self._error_box,
            self._readout,
            panels(
                column(heading("The image"), self._whole.box),
                column(heading("What the phases constrain: the asymmetric flux"), self._excess.box),
            ),
            self._caption,
            self._notes_box,
        ]

    def _build_sliders(self) -> ipywidgets.Box:
        """Return the row of sliders. Those of α and the prior flux hold the logarithm."""
        tooltip = "The weight of the entropy: larger is smoother"
        self._alpha = self._bind(
            _slider("alpha", "α", tooltip, min=0, max=8, step=0.02),
            self._log_alpha,
            lambda log_alpha: self.update(alpha=_from_log(log_alpha)),
        )
        tooltip = "The total flux of the uniform prior"
        self._prior = self._bind(
            _slider("prior_flux", "Prior flux", tooltip, min=-4, max=-0.5, step=0.02),
            lambda: np.log10(self.prior_flux),
            lambda log_flux: self.update(prior_flux=_from_log(log_flux)),
        )
        self._field = self._bind(
            _slider("field_mas", "Field", "The full width of the image"),
            lambda: self.image.field_mas,
            lambda field_mas: self.update(field_mas=field_mas),
        )
        find_alpha = self._bind(
            control(ipywidgets.Checkbox, "Find α", "Choose α for a reduced χ² of 1", 80),
            lambda: self.alpha is None,
            self._set_find_alpha,
        )
        return row(self._alpha, find_alpha.add_class("kp-find"), self._prior, self._field)

    def _build_choices(self) -> ipywidgets.Box:
        """Return the row that chooses the file, the number of sources and the colour scale."""

        def open_data(data: KernelPhases) -> None:
            self.update(data=data, fit=None)

        tooltip = "How many point sources to fit and circle"
        self._n_sources = self._bind(
            control(ipywidgets.Dropdown, "Sources", tooltip, 125, options=range(4)),
            lambda: len(as_companions(self.fit)),
            self._fit_sources,
        )
        stretch = self._setting(
            "stretch", ipywidgets.Dropdown, "Colours", "The stretch", 140, options=list(STRETCHES)
        )
        picker = data_picker(self, Open=("Image this file", open_data))
        return row(picker, self._n_sources.add_class("kp-sources"), stretch)

    def _log_alpha(self) -> float:
        """Return the position of the α slider. α is infinite if the prior alone fits the data."""
        if self.image.alpha < np.inf:
            return float(np.log10(self.image.alpha))
        return float(self._alpha.max)

    def _set_find_alpha(self, is_ticked: bool) -> None:
        """Let α be found, or hold it where the slider stands."""
        self.alpha = None if is_ticked else _from_log(self._log_alpha())

    def _fit_sources(self, n_sources: int) -> None:
        """Search blindly for this many sources within the image, and circle them."""
        if n_sources:
            self.fit = fit_companions(self.data, n_sources, max_sep_mas=self.image.field_mas / 2)
        else:
            self.fit = None

    def _draw(self, changed: set[str]) -> None:
        if "image" in changed:
            # Only new data moves the sliders' ends inward, so that no slider jumps during a drag.
            if "data" in changed:
                self._scale_alpha_slider()
                self._scale_field_slider()
                caption = _AMPLITUDES_CAPTION if self.data.fits_amplitudes else _SYMMETRY_CAPTION
                self._caption.value = muted(caption)
            _widen_to_hold(self._alpha, self._log_alpha())
            _widen_to_hold(self._prior, np.log10(self.prior_flux))
            _widen_to_hold(self._field, self.image.field_mas)
            self._readout.value = _readout_html(self.image)
        if changed & {"image", "stretch"}:
            self._draw_images()
        if changed & {"image", "fit"}:
            self._draw_sources()

        n_sources = len(as_companions(self.fit))
        if n_sources not in self._n_sources.options:
            self._n_sources.options = range(n_sources + 1)

    def _draw_images(self) -> None:
        """Paint the image, and beside it each pixel's excess over its mirror image."""
        image = self.image
        flux_ppm = 1e6 * image.flux
        excess_ppm = np.maximum(flux_ppm - flux_ppm[::-1, ::-1], 0)

        power = STRETCHES[self.stretch]
        label = FLUX_LABEL
        if power != 1:
            label += ", square-root colours"
        (east_mas, north_mas), radius_mas = beam(image)
        circle_mas = radius_mas * np.exp(2j * np.pi * np.linspace(0, 1, 33))

        for panel, shown_ppm in ((self._whole, flux_ppm), (self._excess, excess_ppm)):
            top_ppm = shown_ppm.max() or flux_ppm.max()  # a symmetric image has no excess
            stretched_ppm = top_ppm * (shown_ppm / top_ppm) ** power
            panel.show(image.axis_mas, stretched_ppm, label, 0, top_ppm)
            set_points(panel.beam, east_mas + circle_mas.real, north_mas + circle_mas.imag)

    def _draw_sources(self) -> None:
        """Circle the sources that lie within the field."""
        sources = as_companions(self.fit)
        offsets_mas = np.reshape([source.offset_mas for source in sources], (-1, 2))
        is_in_field = np.abs(offsets_mas).max(axis=1) < self.image.field_mas / 2
        for panel in (self._whole, self._excess):
            set_points(panel.sources, *offsets_mas[is_in_field].T)

    def _scale_alpha_slider(self) -> None:
        """Span the decades about the α at which the data begin to change the image."""
        middle_decade = round(float(np.log10(self._canvas.alpha_scale)))
        present_decade = np.floor(np.log10(self.image.alpha))
        lowest_decade = min(middle_decade - 3, present_decade - 1)
        _set_ends(self._alpha, lowest_decade, middle_decade + 2)

    def _scale_field_slider(self) -> None:
        """Span from 2 λ/B to a little more than the default field, in round steps."""
        resolution_mas = self.data.resolution_mas
        step_mas = 10 ** np.floor(np.log10(resolution_mas / 3))
        self._field.step = step_mas

        n_pixels = 64  # the default
        default_axis_mas = choose_axis(self.data, None, n_pixels)
        default_field_mas = n_pixels * (default_axis_mas[1] - default_axis_mas[0])
        widest_mas = max(1.25 * default_field_mas, 16 * resolution_mas)
        ends_mas = np.array([2 * resolution_mas, widest_mas])
        low_mas, high_mas = np.floor(ends_mas / step_mas) * step_mas
        _set_ends(self._field, float(low_mas), float(high_mas))


def _slider(name: str, label: str, tooltip: str, **ends: float) -> ipywidgets.FloatSlider:
    """Return a slider for the setting `name`. It shows no number, since the readout does."""
    slider = control(ipywidgets.FloatSlider, label, tooltip, 235, readout=False, **ends)
    return slider.add_class(f"kp-{name}")


def _from_log(log_value: float) -> float:
    """Return a power of ten to three figures, so that the exported code has short numbers."""
    return float(f"{10**log_value:.3g}")


def _widen_to_hold(slider: ipywidgets.FloatSlider, value: float) -> None:
    """Move an end of the slider out to `value`, if that lies more than half a step beyond it."""
    half_step = slider.step / 2
    if not slider.min - half_step <= value <= slider.max + half_step:
        _set_ends(slider, min(slider.min, value), max(slider.max, value))


def _set_ends(slider: ipywidgets.FloatSlider, low: float, high: float) -> None:
    with slider.hold_sync():
        slider.max = max(slider.max, high)  # first, so that the ends never cross
        slider.min = low
        slider.max = high


def _readout_html(image: SkyImage) -> str:
    """Return the image's figures as tiles, and under them how α was chosen."""
    if np.isinf(image.alpha):
        alpha_text = "∞"
    else:
        rounded_alpha = float(f"{image.alpha:.3g}")
        alpha_text = f"{rounded_alpha:g}"  # 12300, not 1.23e+04
    tiles = {
        f"reduced χ², {image.n_data:,} data": f"{image.chi2_reduced:.2f}",
        "of the flux is in the image": percent(image.total_flux),
        "would be with no data": percent(image.flux_from_prior),
        "α": alpha_text,
        "prior flux": percent(image.prior_flux),
        f"field, in {len(image.axis_mas)} pixels": f"{image.field_mas:.4g} mas",
    }
    if image.resolved_flux_ratio is not None:
        tiles["the star's diameter"] = f"{image.star_diameter_mas:.3g} mas"
        tiles["resolved flux, over the star's"] = percent(image.resolved_flux_ratio)
    cells = "".join(f"<div><b>{value}</b>{caption}</div>" for caption, value in tiles.items())
    text, colour = _ALPHA_VERDICTS[image.alpha_from]
    if image.alpha_from == "chi2" and round(image.chi2_reduced, 1) != 1:
        text, colour = f"{text}, with larger errors", ORANGE
    verdict = chip(text, colour)
    return f'<div class="kp-tiles">{cells}</div><div class="kp-chips">{verdict}</div>'
