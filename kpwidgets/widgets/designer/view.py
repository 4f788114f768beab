"""`MaskDesigner`."""

from typing import Any

import ipywidgets
import numpy as np

from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.plots.common import BLUE, GREEN, MAP_COLOURS, ORANGE
from kpwidgets.prediction.observation import fill_defaults
from kpwidgets.pupils.fourier import interferogram
from kpwidgets.pupils.pupil import Pupil, reach_m
from kpwidgets.widgets.charts import legend_html, png_of
from kpwidgets.widgets.designer.controls import condition_rows, file_row
from kpwidgets.widgets.designer.edits import has_segments
from kpwidgets.widgets.designer.panels import (
    CurveChart,
    PupilChart,
    UvChart,
    budget_html,
    counts_html,
    headline_html,
)
from kpwidgets.widgets.designer.state import DesignerState
from kpwidgets.widgets.view import View, column, control, heading, panels, row, show

_OTHER = "(your own)"
_IMAGE_PIXELS, _PIXELS_PER_RESOLUTION = 81, 3.6


class MaskDesigner(View, DesignerState):
    """Drag the holes of a mask, and watch its baselines, errors and contrast limit follow.

    Parameters
    ----------
    pupil : Pupil, str or path, optional
        A pupil, a preset's name or a mask table. By default ``"keck-9"``.
    observation : Observation, optional
    **settings
        First values of the traits, such as ``snap=True``.
    """

    _drag: object = None
    _is_dragging = False
    _is_click = False

    def _subtitle(self) -> str:
        band = fill_defaults(self.pupil, self.observation)[1]
        mirror = f" on {self.pupil.telescope.name}" if self.pupil.telescope else ""
        return f"{self.pupil.name}{mirror}, {band.name} ({band.wavelength_um:g} µm), predicted"

    def _build(self) -> list[Any]:
        self._mirror = PupilChart(lambda *move: self._attempt(lambda: self._dragged(*move)))
        self._mirror.handles.on_drag_start(
            lambda _, event: self._attempt(lambda: self._grab(event))
        )
        self._mirror.handles.on_drag_end(lambda _, event: self._attempt(lambda: self._drop(event)))
        self._mirror.handles.on_drag(lambda *_: setattr(self, "_is_click", False))
        self._uv, self._chart = UvChart(), CurveChart()
        self._image = ipywidgets.Image(format="png", width=222, height=222).add_class("kp-fringes")
        self._headline, self._counts, self._bars, self._uv_key, self._image_key = (
            ipywidgets.HTML() for _ in range(5)
        )
        return [
            self._choices(),
            self._actions(),
            panels(
                column(self._mirror.figure),
                column(self._headline, self._chart.figure, self._counts, width_px=420),
            ),
            # Below the pupil, since a message that came and went above would shift it mid-drag.
            self._error_box,
            panels(
                column(heading("Baselines"), self._uv.figure, self._uv_key, width_px=276),
                column(heading("Interferogram"), self._image, self._image_key, width_px=228),
                column(heading("Closure-phase errors"), self._bars, width_px=320),
            ),
            heading("Conditions"),
            *condition_rows(self),
            self._options(),
            self._notes_box,
            heading("Files"),
            file_row(self),
        ]

    def _choices(self) -> Any:
        presets = Pupil.presets()
        preset = control(
            ipywidgets.Dropdown, "Preset", "A known pupil", 175, options=[*presets, _OTHER]
        )
        self._filter = control(ipywidgets.Dropdown, "Filter", "The camera's filters", 130)
        tooltip = "The diameter of every hole"
        self._size = control(
            ipywidgets.FloatSlider, "Hole size (m)", tooltip, 290, readout_format=".3g"
        )
        self._snap = self._setting(
            "snap",
            ipywidgets.Checkbox,
            "Snap to segments",
            "Put a dragged hole at a segment's centre",
            140,
        )
        return row(
            self._bind(
                preset.add_class("kp-preset"),
                lambda: self.pupil.name if self.pupil.name in presets else _OTHER,
                lambda name: self.update(pupil=self.pupil if name == _OTHER else name),
            ),
            self._bind(
                self._filter,
                lambda: fill_defaults(self.pupil, self.observation)[1],
                lambda band: self.set_conditions(
                    filter=band.name if band in self.pupil.filters else band
                ),
            ),
            self._bind(self._size.add_class("kp-size"), self._hole_size_m, self.resize_holes),
            self._snap,
        )

    def _hole_size_m(self) -> float:
        return float(np.median(self.pupil.diameter_m)) if self.pupil.n_holes else self._size.min

    def _actions(self) -> Any:
        def end(which: int, *args: Any) -> Any:
            name = ("min_sep_mas", "max_sep_mas")[which]
            box = control(ipywidgets.FloatText, *args).add_class(f"kp-{name}")
            return self._bind(
                box, lambda: self.range_mas[which], lambda mas: self.update(**{name: mas})
            )

        self._add = self._button("Add", "Add a hole where there is most room", self.add_hole)
        self._remove = self._button("Remove", "Remove the hole last touched", self.remove_hole)
        self._undo = self._button("Undo", "Take back the last change of the pupil", self.undo)
        self._redo = self._button("Redo", "Take back an undo", self.redo)
        tooltip = "Search for the deepest non-redundant mask in this range"
        self._optimise = self._button("Optimise", tooltip, self.optimise, button_style="primary")
        self._stop = self._button("Stop", "Stop, and keep the best mask so far", self.stop)
        self._progress = ipywidgets.FloatProgress(max=1, layout={"width": "70px"})
        pin = self._button(
            "Pin as reference", "Compare with the present mask from now on", self.pin
        )
        return panels(
            column(row(self._add, self._remove, self._undo, self._redo, pin)),
            column(
                row(
                    self._optimise,
                    end(0, "at", "The least separation that matters, in mas", 78),
                    end(1, "to", "The greatest separation that matters, in mas", 80),
                    ipywidgets.Label("mas"),
                    self._stop,
                    self._progress,
                ).add_class("kp-tight"),
                width_px=420,
            ),
        )

    def _options(self) -> Any:
        tooltip = "The optimiser keeps each hole off the edges of the segments"
        self._in_segments = self._setting(
            "in_segments", ipywidgets.Checkbox, "Optimise within segments", tooltip, 220
        )
        return row(
            self._setting("sigma", ipywidgets.FloatText, "Threshold (σ)", "Of the limit", 150),
            self._setting("seed", ipywidgets.IntText, "Seed", "Fixes the optimiser's search", 100),
            self._in_segments,
        )

    def _grab(self, event: dict[str, Any]) -> None:
        self._drag, self._is_dragging, self._is_click = object(), True, True
        self._edit(None, selected=int(event["index"]))

    def _dragged(self, index: int, x_m: float, y_m: float) -> None:
        half_m = self._mirror.half_m - self.pupil.diameter_m[index] / 4
        try:
            x_m, y_m = np.clip([x_m, y_m], -half_m, half_m)
            if not self._is_click:  # which only selects, though bqplot reports a slight move
                self._move(index, x_m, y_m, self._drag)
        finally:
            self._place_handles()

    def _drop(self, event: dict[str, Any]) -> None:
        # This event can overtake the last position, which the browser holds while we are busy.
        self._is_dragging = False
        self._dragged(int(event["index"]), event["point"]["x"], event["point"]["y"])

    def _place_handles(self) -> None:
        handles = self._mirror.handles
        # A handle in the hand stays there, though its hole may have snapped elsewhere.
        if not self._is_dragging or len(handles.x) != self.pupil.n_holes:
            handles.show(self.pupil.holes_m)

    def _draw(self, changed: set[str]) -> None:
        pupil = self.pupil
        if changed & {"running", "progress"}:
            self._progress.value = self.progress if self.running else 0
            self._stop.disabled = not self.running
        self._optimise.disabled = self.running or not pupil.n_holes
        if "budget" in changed:
            self._draw_scales()
            self._draw_image()
            self._counts.value, self._bars.value = counts_html(pupil), budget_html(self.budget)
        if changed & {"budget", "selected"}:
            self._mirror.show(pupil, self.selected)
            self._uv.show(pupil, self.selected)
            self._place_handles()
            keys = ["clear", f"hole {self.selected + 1}", "overlapping"]
            keys = keys if pupil.n_holes else ["stronger where more redundant"]
            self._uv_key.value = legend_html(keys, [BLUE, GREEN, ORANGE])
        if "dmag" in changed:
            self._chart.show(self.curve, self.reference_curve, self.range_mas)
            self._headline.value = headline_html(self)
            self._undo.disabled, self._redo.disabled = (
                not self._history.past,
                not self._history.future,
            )

    def _draw_scales(self) -> None:
        """Fit the axes and the controls to the pupil."""
        pupil = self.pupil
        if not self._is_dragging:
            # A table has no mirror to bound it, so it gets room to grow.
            half_m = max((1.04 if pupil.telescope else 1.25) * self._reach_m, reach_m(pupil))
            self._mirror.set_half_width(half_m)
            self._uv.set_half_width(1.92 * half_m)
        step_m = 10 ** np.floor(np.log10(self._reach_m / 1000))
        with self._size.hold_trait_notifications():
            self._size.step, self._size.min = step_m, 20 * step_m
            largest_m = np.max(pupil.diameter_m, initial=self._reach_m / 2.5)
            self._size.max = step_m * np.ceil(largest_m / step_m)
        bands = dict.fromkeys([*pupil.filters, fill_defaults(pupil, self.observation)[1]])
        options = tuple((band.name, band) for band in bands)
        if options != self._filter.options:
            self._filter.options = options
        show(self._size, pupil.n_holes)
        self._add.disabled = not pupil.n_holes
        self._remove.disabled = pupil.n_holes <= 3
        self._snap.disabled = self._in_segments.disabled = not (
            pupil.n_holes and has_segments(pupil)
        )

    def _draw_image(self) -> None:
        band = fill_defaults(self.pupil, self.observation)[1]
        resolution_mas = band.wavelength_um * 1e-6 / (2 * self._reach_m) / RAD_PER_MAS
        scale_mas = resolution_mas / _PIXELS_PER_RESOLUTION
        image = interferogram(self.pupil, band, scale_mas, _IMAGE_PIXELS)
        power, stretch = (0.5, "square") if self.pupil.n_holes else (0.25, "fourth")
        self._image.value = png_of(image**power, MAP_COLOURS, 0, 0.9)
        self._image_key.value = (
            f'<span class="kp-muted">{_IMAGE_PIXELS * scale_mas / 1000:.2g}″ across, without noise '
            f"or aberrations; {stretch}-root scale.</span>"
        )
