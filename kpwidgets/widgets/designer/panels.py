"""The charts of `MaskDesigner`: the pupil, the uv plane, the contrast curve and the fringes."""

from collections.abc import Callable, Sequence
from typing import Any

import ipywidgets
import numpy as np

from kpwidgets.limits.curve import ContrastCurve
from kpwidgets.plots.common import BLUE, GREEN, GREY, MAP_COLOURS, ORANGE
from kpwidgets.plots.pupils import FAULT, mirror_lines_m, strengths
from kpwidgets.pupils.fourier import interferogram
from kpwidgets.pupils.pupil import Pupil, pairs_of
from kpwidgets.pupils.telescope import Filter
from kpwidgets.widgets.charts import TRANSPARENT, Chart, legend_html, png_of, set_points, set_range
from kpwidgets.widgets.designer.defaults import lambda_over_d_mas
from kpwidgets.widgets.view import muted

_MARGIN_PX: dict[str, Any] = {"left": 44, "right": 6, "top": 4, "bottom": 38}
_SMALLEST_HANDLE_PX = 15  # so that a small hole can still be picked up
_LARGE_LABEL_AREA_PX2 = 400  # a hole of more than this area has room for a larger number
_NOTHING_DRAWN = object()  # unlike None, this differs from the telescope of every pupil

# The interferogram's size, and how many of its pixels span λ/D.
_IMAGE_PIXELS = 81
_PIXELS_PER_RESOLUTION = 3.6


class _Plane(Chart):
    """A square chart about the origin, in metres."""

    def __init__(self, x_label: str, y_label: str, side_px: int) -> None:
        height_px = side_px + _MARGIN_PX["top"] + _MARGIN_PX["bottom"]
        width_px = side_px + _MARGIN_PX["left"] + _MARGIN_PX["right"]
        super().__init__(x_label, y_label, height_px, width_px, **_MARGIN_PX)
        self.y.label_offset = "30px"
        self.half_width_m = 1.0
        self._side_px = side_px

    def set_half_width(self, half_width_m: float) -> None:
        """Make both axes run this far from the origin."""
        self.half_width_m = half_width_m
        for axis in (self.x, self.y):
            set_range(axis, -half_width_m, half_width_m)

    def disc_px2(self, diameter_m: float, at_least_px: float = 2) -> int:
        """Return bqplot's size, an area, for a marker of this diameter."""
        fraction_of_side = min(diameter_m / (2 * self.half_width_m), 1)
        diameter_px = max(fraction_of_side * self._side_px, at_least_px)
        return round(np.pi / 4 * diameter_px**2)


class PupilChart(_Plane):
    """The holes at their true size on the mirror, with an invisible handle on each.

    Parameters
    ----------
    moved : callable
        It is called with a handle's index and its new x and y, in metres, at each step of a drag.
    """

    def __init__(self, moved: Callable[[int, float, float], None]) -> None:
        super().__init__("x (m)", "y (m)", 356)
        self.figure.add_class("kp-pupil")
        filled = {"fill": "inside", "close_path": True, "stroke_width": 1, "visible": False}
        self._glass = self.add("Lines", colors=["#8c8c8c80"], **filled)
        self._shadows = self.add("Lines", colors=[TRANSPARENT], **filled)
        self._samples = self.add("Scatter", colors=[BLUE], stroke_width=0)
        self._holes = self.add("Lines", colors=[TRANSPARENT], **filled)
        self._numbers = self.add("Label", colors=["white"], align="middle", font_weight="normal")
        self.handles = self.add_handles(moved, colors=[TRANSPARENT], stroke=TRANSPARENT)
        self._drawn_telescope: object = _NOTHING_DRAWN

    def show(self, pupil: Pupil, selected: int) -> None:
        """Draw the pupil. The handles stay where they are, since the user may be holding one."""
        self._draw_mirror(pupil)
        self._draw_holes(pupil, selected)
        self._draw_samples(pupil)
        diameter_m = float(np.median(pupil.diameter_m)) if pupil.n_holes else 0
        area_px2 = self.disc_px2(diameter_m, _SMALLEST_HANDLE_PX)
        self.handles.default_size = area_px2
        with self._numbers.hold_sync():
            set_points(self._numbers, *pupil.holes_m.T)
            self._numbers.text = [str(index + 1) for index in range(pupil.n_holes)]
            self._numbers.default_size = 13 if area_px2 > _LARGE_LABEL_AREA_PX2 else 10

    def _draw_mirror(self, pupil: Pupil) -> None:
        """Draw the mirror, with the shadows of the secondary and spiders, if it is a new one."""
        if pupil.telescope == self._drawn_telescope:
            return
        self._drawn_telescope = pupil.telescope
        glass_m, shadows_m = mirror_lines_m(pupil)
        _set_outlines(self._glass, glass_m, ["#8c9bab38"])
        _set_outlines(self._shadows, shadows_m, ["#6b727a"])

    def _draw_holes(self, pupil: Pupil, selected: int) -> None:
        colours = np.where(np.arange(pupil.n_holes) == selected, GREEN, BLUE)
        colours = np.where(pupil.holes_touching | pupil.holes_outside, FAULT, colours)
        translucent = [f"{colour}e6" for colour in colours]
        _set_outlines(self._holes, pupil.outlines_m(), translucent)

    def _draw_samples(self, pupil: Pupil) -> None:
        """Draw the grid of points that models a full aperture. A mask shows its holes instead."""
        self._samples.visible = not pupil.n_holes
        if pupil.n_holes:
            return
        with self._samples.hold_sync():
            set_points(self._samples, *pupil.points_m.T)
            self._samples.default_size = self.disc_px2(0.6 * (pupil.pitch_m or 0))
            self._samples.opacities = pupil.weights.round(2).tolist()


def _set_outlines(mark: Any, lines: Sequence[np.ndarray] | np.ndarray, colours: list[str]) -> None:
    """Show closed lines, which need not be equally long, filled with one colour or one each."""
    n_points = max(map(len, lines), default=0)
    with mark.hold_sync():
        mark.visible = n_points > 0
        if not n_points:
            return
        # bqplot takes one rectangular array, so a short line repeats its last point.
        padded = np.array([line[np.minimum(np.arange(n_points), len(line) - 1)] for line in lines])
        mark.x = np.ascontiguousarray(padded[..., 0])
        mark.y = np.ascontiguousarray(padded[..., 1])
        n_repeats = len(lines) // len(colours)
        mark.fill_colors = colours * n_repeats


class UvChart(_Plane):
    """Each baseline as a disc as wide as a hole, so that discs touch where baselines overlap."""

    def __init__(self) -> None:
        super().__init__("u (m)", "v (m)", 222)
        self.figure.add_class("kp-uv")
        self.add("Scatter", x=[0.0], y=[0.0], marker="crosshair", colors=[GREY], default_size=30)
        self.discs = self.add("Scatter", stroke_width=0)
        self.legend = ipywidgets.HTML()

    def show(self, pupil: Pupil, selected: int) -> None:
        """Draw the baselines and their negatives, and pick out those of the selected hole."""
        if pupil.n_holes:
            first, second, uv_m = pairs_of(pupil)
            colours = np.where((first == selected) | (second == selected), GREEN, BLUE)
            colours = np.where(pupil.overlapping, ORANGE, colours)
            opacities = np.array([0.8])
            diameter_m = float(np.median(pupil.diameter_m))
            meanings = ["clear", f"hole {selected + 1}", "overlapping"]
        else:
            uv_m = pupil.baselines_m
            colours = np.array([BLUE])
            opacities = strengths(pupil).round(2)
            diameter_m = pupil.pitch_m or 0
            meanings = ["stronger where more redundant"]

        with self.discs.hold_sync():
            set_points(self.discs, *np.concatenate([uv_m, -uv_m]).T)
            # bqplot repeats these lists, so the second half of the points takes them again.
            self.discs.colors = colours.tolist()
            self.discs.opacities = opacities.tolist()
            self.discs.default_size = self.disc_px2(diameter_m)
        self.legend.value = legend_html(meanings, [BLUE, GREEN, ORANGE])


class CurveChart(Chart):
    """The predicted limit against the reference's, with the range that is averaged over shaded."""

    def __init__(self) -> None:
        super().__init__(
            "Separation (mas)",
            "Predicted limit, Δmag",
            height_px=262,
            width_px=410,
            flip_y=True,
            top=4,
            left=50,
            bottom=38,
        )
        self.figure.add_class("kp-curve")
        self.y.grid_lines = "solid"
        self.y.grid_color = "#8c8c8c30"
        self.y.label_offset = "36px"
        between = {"fill": "between", "stroke_width": 0}
        self._range = self.add("Lines", fill_colors=[GREY], fill_opacities=[0.12], **between)
        self._band = self.add("Lines", fill_colors=[BLUE], fill_opacities=[0.2], **between)
        self.line = self.add("Lines", colors=[BLUE], stroke_width=2.5)
        self._reference = self.add("Lines", colors=[GREY], line_style="dashed", stroke_width=1.6)
        self._drawn_axes: object = None

    def show(
        self, curve: ContrastCurve, reference: ContrastCurve, range_mas: tuple[float, float]
    ) -> None:
        """Draw both curves, and shade `range_mas`."""
        brightest, faintest = _dmag_axis(curve, reference, range_mas)
        axes = (brightest, faintest, curve.sep_mas[-1], range_mas)
        if axes != self._drawn_axes:
            self._drawn_axes = axes
            set_range(self.x, 0, curve.sep_mas[-1])
            set_range(self.y, brightest, faintest)
            set_points(self._range, range_mas, [[brightest, brightest], [faintest, faintest]])
        set_points(self.line, curve.sep_mas, curve.dmag)
        set_points(self._band, curve.sep_mas, [curve.dmag_low, curve.dmag_high])
        set_points(self._reference, reference.sep_mas, reference.dmag)


def _dmag_axis(
    curve: ContrastCurve, reference: ContrastCurve, range_mas: tuple[float, float]
) -> tuple[float, float]:
    """Return the bright and faint ends of the Δmag axis.

    The ends move in steps of half a magnitude, and leave room about the reference. So during a drag
    the axis stays still, and the curve is seen to move.
    """
    deepest = curve.dmag.max()
    reference_deepest = reference.dmag.max()
    shallowest_in_range = np.interp(np.linspace(*range_mas), curve.sep_mas, curve.dmag).min()
    faintest = max(deepest, reference_deepest + 0.2)
    brightest = min(deepest - 0.6, reference_deepest - 1.2, shallowest_in_range)

    step_mag = 0.5
    margin_mag = 0.15
    faintest = step_mag * np.ceil(faintest / step_mag) + margin_mag
    brightest = step_mag * np.floor(brightest / step_mag) - margin_mag
    return max(brightest, 0), faintest


class InterferogramPanel:
    """The image of a point source through the pupil, with a caption."""

    def __init__(self) -> None:
        self.image = ipywidgets.Image(format="png", width=222, height=222).add_class("kp-fringes")
        self.caption = ipywidgets.HTML()

    def show(self, pupil: Pupil, band: Filter, mirror_radius_m: float) -> None:
        """Draw the image in this filter, over a field that scales with the mirror's λ/D."""
        pixel_scale_mas = lambda_over_d_mas(band, mirror_radius_m) / _PIXELS_PER_RESOLUTION
        image = interferogram(pupil, band, pixel_scale_mas, _IMAGE_PIXELS)
        if pupil.n_holes:
            stretched = image**0.5
            stretch = "square-root"
        else:  # a full aperture's rings are much fainter than a mask's fringes
            stretched = image**0.25
            stretch = "fourth-root"
        self.image.value = png_of(stretched, MAP_COLOURS, 0, 0.9)

        width_arcsec = _IMAGE_PIXELS * pixel_scale_mas / 1000
        self.caption.value = muted(
            f"{width_arcsec:.2g}″ across, without noise or aberrations; {stretch} scale."
        )
