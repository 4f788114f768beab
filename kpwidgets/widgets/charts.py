"""bqplot charts with the project's look."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import ipywidgets
import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from PIL import Image

from kpwidgets.base.result import escape

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # it warns as it is imported
    import bqplot

TRANSPARENT = "#00000000"
_MARGIN_PX = {"left": 58, "right": 14, "top": 10, "bottom": 42}


def axis(scale: bqplot.Scale, label: str, side: str = "bottom", **options: object) -> bqplot.Axis:
    """Return a labelled axis on one side of a figure. `options` go to `bqplot.Axis`."""
    label_offset = "42px" if side in ("left", "right") else "32px"
    options = {"label_offset": label_offset, "grid_lines": "none", **options}
    return bqplot.Axis(scale=scale, label=label, side=side, **options)


def set_range(shown: bqplot.Axis, low: float, high: float, n_ticks: int = 6) -> None:
    """Set an axis's range, with round ticks at no more than `n_ticks` intervals."""
    if not high > low:
        high = low + 0.5
        low = low - 0.5
    ticks = np.asarray(MaxNLocator(n_ticks, steps=[1, 2, 5, 10]).tick_values(low, high))
    with shown.scale.hold_sync():
        shown.scale.min = float(low)
        shown.scale.max = float(high)
    shown.tick_values = ticks[(ticks >= low) & (ticks <= high)]


def about_zero(largest: float) -> np.ndarray:
    """Return a range that holds ±`largest` and moves in steps: a new one redraws a whole chart."""
    end = 0.0
    if largest > 0:
        end = 2 ** (np.ceil(2 * np.log2(largest)) / 2)  # the next power of √2
    return np.array([-end, end])


def evenly_thinned(n_points: int, max_points: int) -> np.ndarray:
    """Return the indices of at most `max_points` evenly spaced points out of `n_points`."""
    step = max(math.ceil(n_points / max_points), 1)
    return np.arange(0, n_points, step)


def set_points(mark: bqplot.Mark, x: ArrayLike, y: ArrayLike) -> None:
    """Move a mark's points, in one message to the browser."""
    with mark.hold_sync():
        mark.x = np.asarray(x, dtype=float)
        mark.y = np.asarray(y, dtype=float)


def legend_html(names: Sequence[str], colours: Sequence[str]) -> str:
    """Return a legend that wraps with the page."""
    return " ".join(
        f'<span class="kp-key" style="background:{colour}"></span>{escape(name)}'
        for name, colour in zip(names, colours, strict=False)
    )


class Chart:
    """A figure of fixed size with two linear axes.

    Parameters
    ----------
    x_label, y_label : str
        The axes' labels.
    height_px, width_px : int
        The size of the whole figure, with its margins.
    flip_x, flip_y : bool, default False
        Whether an axis runs backwards, as for east or for magnitudes.
    **margin_px : int
        Any of the margins ``left``, ``right``, ``top`` and ``bottom``.

    Attributes
    ----------
    figure : bqplot.Figure
        The widget to display.
    x, y : bqplot.Axis
        The axes.
    scales : dict
        Their scales, under "x" and "y".
    """

    def __init__(
        self,
        x_label: str,
        y_label: str,
        height_px: int,
        width_px: int = 405,
        *,
        flip_x: bool = False,
        flip_y: bool = False,
        **margin_px: int,
    ) -> None:
        self.scales = {
            "x": bqplot.LinearScale(reverse=flip_x, allow_padding=False),
            "y": bqplot.LinearScale(reverse=flip_y, allow_padding=False),
        }
        self.x = axis(self.scales["x"], x_label, tick_format="~g")
        self.y = axis(self.scales["y"], y_label, "left", tick_format="~g")
        self.figure = bqplot.Figure(
            axes=[self.x, self.y],
            fig_margin={**_MARGIN_PX, **margin_px},
            padding_y=0,
            layout={"width": f"{width_px}px", "height": f"{height_px}px"},
        )

    def add(self, kind: str, **options: object) -> bqplot.Mark:
        """Add a bqplot mark, by its class's name, and return it."""
        options = {"scales": self.scales, "x": np.empty(0), "y": np.empty(0), **options}
        mark = getattr(bqplot, kind)(**options)
        self.figure.marks = [*self.figure.marks, mark]
        return mark

    def add_handles(
        self, moved: Callable[[int, float, float], None], **style: object
    ) -> "_Handles":
        """Add points that can be dragged. `moved` gets the index, x and y of the one that was.

        This follows the traits and not bqplot's drag events. The browser holds back trait updates
        while the kernel is busy, so a fast drag builds no backlog.
        """
        mark = _Handles(scales=self.scales, enable_move=True, update_on_move=True, **style)
        mark.moved = moved
        self.figure.marks = [*self.figure.marks, mark]
        self.figure.add_class("kp-drag")
        return mark

    def fit(self, x: ArrayLike, y: ArrayLike, pad: float = 0.05) -> None:
        """Set both ranges to hold these values, with a margin of `pad` times their spread."""
        is_short = int(self.figure.layout.height.removesuffix("px")) < 220
        n_y_ticks = 4 if is_short else 6
        for shown, values, n_ticks in ((self.x, x, 6), (self.y, y, n_y_ticks)):
            low = float(np.min(values))
            high = float(np.max(values))
            margin = pad * (high - low)
            set_range(shown, low - margin, high + margin, n_ticks)


class _Handles(bqplot.Scatter):
    """Points that can be dragged, and call `moved` when one is."""

    moved: Callable[[int, float, float], None]

    def set_state(self, sync_data: dict[str, Any]) -> None:
        """Take a message from the browser, and report once for its x and y together."""
        before = np.array([self.x, self.y], dtype=float)
        super().set_state(sync_data)
        after = np.array([self.x, self.y], dtype=float)
        if after.shape == before.shape and (after != before).any():
            index = int(np.hypot(*(after - before)).argmax())
            x, y = after[:, index].tolist()
            self.moved(index, x, y)

    def show(self, points: ArrayLike) -> None:
        """Put the handles at `points` (n, 2), unless they are there: an echo would jerk a drag."""
        x, y = np.reshape(points, (-1, 2)).T
        if len(x) != len(self.x) or not np.allclose([x, y], [self.x, self.y], rtol=1e-6, atol=1e-9):
            set_points(self, x, y)


def png_of(image: np.ndarray, colours: str, low: float, high: float) -> bytes:
    """Colour an image and encode it as a PNG.

    Parameters
    ----------
    image : ndarray, shape (n_y, n_x)
        Row 0 goes at the bottom, and NaN is transparent.
    colours : str
        The name of a Matplotlib colour map.
    low, high : float
        The values at the two ends of the colour map.

    Returns
    -------
    bytes
        The content of a PNG file.
    """
    levels = (image[::-1] - low) / (high - low or 1)
    pixels = colormaps[colours](levels, bytes=True)
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "png", compress_level=1)
    return buffer.getvalue()


class ImageChart(Chart):
    """A square image with a colour bar. By default it is the sky, with east to the left.

    Parameters
    ----------
    colours : str
        The name of a Matplotlib colour map.
    x_label, y_label : str
        The axes' labels.
    side_px : int, default 330
        The size of the image itself, without the margins.
    flip_x : bool, default True
        Whether x increases to the left.

    Attributes
    ----------
    box : ipywidgets.VBox
        The widget to display: the figure over its colour bar.
    """

    def __init__(
        self,
        colours: str,
        x_label: str = "East (mas)",
        y_label: str = "North (mas)",
        side_px: int = 330,
        flip_x: bool = True,
    ) -> None:
        width_px = side_px + _MARGIN_PX["left"] + _MARGIN_PX["right"]
        height_px = side_px + _MARGIN_PX["top"] + _MARGIN_PX["bottom"]
        super().__init__(x_label, y_label, height_px, width_px, flip_x=flip_x)
        self._colours = colours
        self._flip_x = flip_x
        self._side_px = side_px
        # bqplot repaints only when given another Image object, so two alternate.
        blank = png_of(np.full((1, 1), np.nan), colours, 0, 1)
        self._images = [ipywidgets.Image(value=blank, format="png") for _ in range(2)]
        # The image has its own scales, from 0 to 1, so that it always fills the axes.
        unit = {name: bqplot.LinearScale(min=0, max=1, allow_padding=False) for name in "xy"}
        self._mark = self.add("Image", image=self._images[0], scales=unit, x=[0, 1], y=[0, 1])
        self._bar = ipywidgets.HTML(layout={"margin": f"0 0 0 {_MARGIN_PX['left']}px"})
        self.box = ipywidgets.VBox([self.figure, self._bar])
        self._half_width = 1.0

    def on_click(self, clicked: Callable[[float, float], None]) -> None:
        """Call `clicked` with the coordinates of each click on the image."""

        def convert(_: bqplot.Mark, event: dict[str, Any]) -> None:
            x = (2 * event["data"]["click_x"] - 1) * self._half_width
            y = (2 * event["data"]["click_y"] - 1) * self._half_width
            clicked(-x if self._flip_x else x, y)

        self._mark.on_element_click(convert)

    def show(
        self, axis: np.ndarray, image: np.ndarray, label: str, low: float, high: float
    ) -> None:
        """Paint an image.

        Parameters
        ----------
        axis : ndarray, shape (n,)
            The centres of the pixels along either side, evenly spaced about zero.
        image : ndarray, shape (n, n)
            The values, indexed [y, x].
        label : str
            The colour bar's label.
        low, high : float
            The values at the two ends of the colour bar.
        """
        self._half_width = float(axis[-1] + (axis[1] - axis[0]) / 2)
        for shown in (self.x, self.y):
            set_range(shown, -self._half_width, self._half_width)
        self._images.reverse()
        flipped = image[:, ::-1] if self._flip_x else image
        self._images[0].value = png_of(flipped, self._colours, low, high)
        self._mark.image = self._images[0]
        self._bar.value = self._colour_bar_html(label, low, high)

    def _colour_bar_html(self, label: str, low: float, high: float) -> str:
        stops = ",".join(to_hex(colormaps[self._colours](x)) for x in np.linspace(0, 1, 12))
        rounded_high = float(f"{high:.3g}")  # so that 1234 reads 1230, and not 1.23e+03
        texts = (f"{low:.3g}", escape(label), f"{rounded_high:g}")
        ticks = "".join(f"<span>{text}</span>" for text in texts)
        return (
            f'<div style="width:{self._side_px}px"><div class="kp-bar" style="background:'
            f'linear-gradient(to right,{stops})"></div><div class="kp-ticks">{ticks}</div></div>'
        )

    def add_star(self) -> None:
        """Mark the origin."""
        self.add("Scatter", x=[0.0], y=[0.0], marker="cross", colors=["#f2b705"], default_size=70)
