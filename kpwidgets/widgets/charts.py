"""bqplot charts with the project's look."""

import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import ipywidgets
import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.ticker import MaxNLocator
from PIL import Image

from kpwidgets.base.result import escape

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # it warns as it is imported
    import bqplot

_MARGIN_PX = {"left": 58, "right": 14, "top": 10, "bottom": 42}


def axis(scale: Any, label: str, side: str = "bottom", **options: Any) -> Any:
    """Return a labelled axis."""
    upright = side in ("left", "right")
    options = {"label_offset": "42px" if upright else "32px", "grid_lines": "none", **options}
    return bqplot.Axis(scale=scale, label=label, side=side, **options)


def set_range(shown: Any, low: float, high: float, n_ticks: int = 6) -> None:
    """Set an axis's range, with round ticks."""
    if not high > low:
        low, high = low - 0.5, low + 0.5
    ticks = np.asarray(MaxNLocator(n_ticks, steps=[1, 2, 5, 10]).tick_values(low, high))
    with shown.scale.hold_sync():
        shown.scale.min, shown.scale.max = float(low), float(high)
    shown.tick_values = ticks[(ticks >= low) & (ticks <= high)]


def about_zero(largest: float) -> np.ndarray:
    """Return a range that holds ±`largest` and moves in steps: a new one redraws a whole chart."""
    reach = 2 ** (np.ceil(2 * np.log2(largest)) / 2) if largest > 0 else 0.0
    return np.array([-reach, reach])


def set_points(mark: Any, x: Any, y: Any) -> None:
    """Move a mark's points in one message."""
    with mark.hold_sync():
        mark.x, mark.y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)


def legend_html(names: Sequence[str], colours: Sequence[str]) -> str:
    """Return a legend that wraps with the page."""
    return " ".join(
        f'<span class="kp-key" style="background:{colour}"></span>{escape(name)}'
        for name, colour in zip(names, colours, strict=False)
    )


class Chart:
    """A figure of fixed size with two linear axes."""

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

    def add(self, kind: str, **options: Any) -> Any:
        """Add a bqplot mark, by its class's name, and return it."""
        options = {"scales": self.scales, "x": np.empty(0), "y": np.empty(0), **options}
        mark = getattr(bqplot, kind)(**options)
        self.figure.marks = [*self.figure.marks, mark]
        return mark

    def add_handles(self, moved: Callable[[int, float, float], None], **style: Any) -> Any:
        """Add points that can be dragged. `moved` gets the number and place of the one that was.

        This follows the traits and not bqplot's drag events. The browser holds back trait updates
        while the kernel is busy, so a fast drag builds no backlog.
        """
        mark = _Handles(scales=self.scales, enable_move=True, update_on_move=True, **style)
        mark.moved = moved
        self.figure.marks = [*self.figure.marks, mark]
        self.figure.add_class("kp-drag")
        return mark

    def fit(self, x: Any, y: Any, pad: float = 0.05) -> None:
        """Set both ranges to hold these values."""
        for shown, values in ((self.x, x), (self.y, y)):
            low, high = float(np.min(values)), float(np.max(values))
            n_ticks = 4 if shown is self.y and int(self.figure.layout.height[:-2]) < 220 else 6
            set_range(shown, low - pad * (high - low), high + pad * (high - low), n_ticks)


class _Handles(bqplot.Scatter):
    moved: Any = None

    def set_state(self, sync_data: dict[str, Any]) -> None:
        """Take a message from the browser, and report once for its x and y together."""
        before = np.array([self.x, self.y], dtype=float)
        super().set_state(sync_data)
        after = np.array([self.x, self.y], dtype=float)
        if after.shape == before.shape and (after != before).any():
            number = int(np.hypot(*(after - before)).argmax())
            self.moved(number, *after[:, number].tolist())

    def show(self, points: Any) -> None:
        """Put the handles at `points` (n, 2), unless they are there: an echo would jerk a drag."""
        x, y = np.reshape(points, (-1, 2)).T
        if len(x) != len(self.x) or not np.allclose([x, y], [self.x, self.y], 1e-6, 1e-9):
            set_points(self, x, y)


def png_of(image: np.ndarray, colours: str, low: float, high: float) -> bytes:
    """Return an image as a PNG, row 0 at the bottom and NaN clear."""
    pixels = colormaps[colours]((image[::-1] - low) / (high - low or 1), bytes=True)
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "png", compress_level=1)
    return buffer.getvalue()


class ImageChart(Chart):
    """A square image with a colour bar. By default it is the sky, with east to the left."""

    def __init__(
        self,
        colours: str,
        x_label: str = "East (mas)",
        y_label: str = "North (mas)",
        side_px: int = 330,
        flip_x: bool = True,
    ) -> None:
        margin = _MARGIN_PX
        width_px = side_px + margin["left"] + margin["right"]
        super().__init__(
            x_label, y_label, side_px + margin["top"] + margin["bottom"], width_px, flip_x=flip_x
        )
        self._colours, self._flip_x, self._side_px = colours, flip_x, side_px
        # bqplot repaints only when given another Image object, so two take turns.
        blank = png_of(np.full((1, 1), np.nan), colours, 0, 1)
        self._images = [ipywidgets.Image(value=blank, format="png") for _ in range(2)]
        unit = {name: bqplot.LinearScale(min=0, max=1, allow_padding=False) for name in "xy"}
        self._mark = self.add("Image", image=self._images[0], scales=unit, x=[0, 1], y=[0, 1])
        self._bar = ipywidgets.HTML(layout={"margin": f"0 0 0 {margin['left']}px"})
        self.box = ipywidgets.VBox([self.figure, self._bar])
        self._reach = 1.0

    def on_click(self, clicked: Callable[[float, float], None]) -> None:
        """Call `clicked` with the coordinates of each click on the image."""

        def convert(_: Any, event: dict[str, Any]) -> None:
            x, y = ((2 * event["data"][key] - 1) * self._reach for key in ("click_x", "click_y"))
            clicked(-x if self._flip_x else x, y)

        self._mark.on_element_click(convert)

    def show(
        self, axis: np.ndarray, image: np.ndarray, label: str, low: float, high: float
    ) -> None:
        """Paint an image indexed [y, x], whose pixels are centred on `axis` about zero."""
        self._reach = float(axis[-1] + (axis[1] - axis[0]) / 2)
        for shown in (self.x, self.y):
            set_range(shown, -self._reach, self._reach)
        self._images.reverse()
        flipped = image[:, ::-1] if self._flip_x else image
        self._images[0].value = png_of(flipped, self._colours, low, high)
        self._mark.image = self._images[0]
        stops = ",".join(to_hex(colormaps[self._colours](x)) for x in np.linspace(0, 1, 12))
        ticks = "".join(
            f"<span>{text}</span>"
            for text in (f"{low:.3g}", escape(label), f"{float(f'{high:.3g}'):g}")
        )
        self._bar.value = (
            f'<div style="width:{self._side_px}px"><div class="kp-bar" style="background:'
            f'linear-gradient(to right,{stops})"></div><div class="kp-ticks">{ticks}</div></div>'
        )

    def add_star(self) -> None:
        """Mark the origin."""
        self.add("Scatter", x=[0.0], y=[0.0], marker="cross", colors=["#f2b705"], default_size=70)
