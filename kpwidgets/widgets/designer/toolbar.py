"""The controls of `MaskDesigner` that choose, edit and optimise the mask."""

from typing import Any

import ipywidgets
import numpy as np

from kpwidgets.pupils.pupil import Pupil
from kpwidgets.pupils.telescope import Filter
from kpwidgets.widgets.designer.defaults import filter_of
from kpwidgets.widgets.designer.edits import has_segments
from kpwidgets.widgets.view import column, control, panels, row, show

_NO_PRESET = "(your own)"
_MIN_HOLES = 3  # the fewest that give a closure phase


class Toolbar:
    """Three rows of controls, each enabled when it applies to the pupil.

    Parameters
    ----------
    designer : MaskDesigner
        The widget that the controls act on.

    Attributes
    ----------
    choices, actions, options : ipywidgets.Box
        The preset, filter and hole size; the buttons; and the threshold and optimiser's options.
    """

    def __init__(self, designer: Any) -> None:
        self._designer = designer
        self.choices = self._build_choices()
        self.actions = panels(
            column(self._build_edit_buttons()),
            column(self._build_search_controls(), width_px=420),
        )
        self.options = self._build_options()

    def _build_choices(self) -> ipywidgets.Box:
        designer = self._designer
        self._snap = designer._setting(
            "snap",
            ipywidgets.Checkbox,
            "Snap to segments",
            "Put a dragged hole at a segment's centre",
            140,
        )
        preset = self._build_preset_menu()

        self._filter = control(ipywidgets.Dropdown, "Filter", "The camera's filters", 130)
        designer._bind(self._filter, self._current_filter, self._choose_filter)

        tooltip = "The diameter of every hole"
        self._size = control(
            ipywidgets.FloatSlider, "Hole size (m)", tooltip, 290, readout_format=".3g"
        )
        designer._bind(self._size.add_class("kp-size"), self._hole_size_m, designer.resize_holes)
        return row(preset, self._filter, self._size, self._snap)

    def _build_preset_menu(self) -> ipywidgets.Dropdown:
        designer = self._designer
        presets = Pupil.presets()

        def current() -> str:
            return designer.pupil.name if designer.pupil.name in presets else _NO_PRESET

        def choose(name: str) -> None:
            designer.update(pupil=designer.pupil if name == _NO_PRESET else name)

        options = [*presets, _NO_PRESET]
        menu = control(ipywidgets.Dropdown, "Preset", "A known pupil", 175, options=options)
        return designer._bind(menu.add_class("kp-preset"), current, choose)

    def _current_filter(self) -> Filter:
        return filter_of(self._designer.pupil, self._designer.observation)

    def _choose_filter(self, band: Filter) -> None:
        # One of the camera's own filters is set by its name, which reads better in exported code.
        if band in self._designer.pupil.filters:
            self._designer.set_conditions(filter=band.name)
        else:
            self._designer.set_conditions(filter=band)

    def _hole_size_m(self) -> float:
        pupil = self._designer.pupil
        if not pupil.n_holes:
            return self._size.min  # the slider is hidden, but must hold some value
        return float(np.median(pupil.diameter_m))

    def _build_edit_buttons(self) -> ipywidgets.Box:
        designer = self._designer
        button = designer._button
        self._add = button("Add", "Add a hole where the uv plane has most room", designer.add_hole)
        self._remove = button("Remove", "Remove the hole last touched", designer.remove_hole)
        self._undo = button("Undo", "Take back the last change of the pupil", designer.undo)
        self._redo = button("Redo", "Take back an undo", designer.redo)
        pin = button("Pin as reference", "Compare with the present mask from now on", designer.pin)
        return row(self._add, self._remove, self._undo, self._redo, pin)

    def _build_search_controls(self) -> ipywidgets.Box:
        designer = self._designer
        tooltip = "Search for the deepest non-redundant mask in this range"
        self._optimise = designer._button(
            "Optimise", tooltip, designer.optimise, button_style="primary"
        )
        inner = designer._bind(
            control(ipywidgets.FloatText, "at", "The smallest separation of interest, in mas", 78),
            lambda: designer.range_mas[0],
            lambda sep_mas: designer.update(min_sep_mas=sep_mas),
        )
        outer = designer._bind(
            control(ipywidgets.FloatText, "to", "The largest separation of interest, in mas", 80),
            lambda: designer.range_mas[1],
            lambda sep_mas: designer.update(max_sep_mas=sep_mas),
        )
        self._stop = designer._button("Stop", "Stop, and keep the best mask so far", designer.stop)
        self._progress = ipywidgets.FloatProgress(max=1, layout={"width": "70px"})
        return row(
            self._optimise,
            inner.add_class("kp-min_sep_mas"),
            outer.add_class("kp-max_sep_mas"),
            ipywidgets.Label("mas"),
            self._stop,
            self._progress,
        ).add_class("kp-tight")

    def _build_options(self) -> ipywidgets.Box:
        setting = self._designer._setting
        tooltip = "The optimiser keeps each hole off the edges of the segments"
        self._in_segments = setting(
            "in_segments", ipywidgets.Checkbox, "Optimise within segments", tooltip, 220
        )
        tooltip = "The significance of the contrast limit"
        sigma = setting("sigma", ipywidgets.FloatText, "Threshold (σ)", tooltip, 150)
        seed = setting("seed", ipywidgets.IntText, "Seed", "Fixes the optimiser's search", 100)
        return row(sigma, seed, self._in_segments)

    def draw(self, changed: set[str]) -> None:
        """Bring the controls up to date with the designer's `changed` traits."""
        designer = self._designer
        if changed & {"running", "progress"}:
            self._progress.value = designer.progress if designer.running else 0
            self._stop.disabled = not designer.running
        self._optimise.disabled = designer.running or not designer.pupil.n_holes
        if "budget" in changed:  # the pupil or the conditions are new
            self._scale_size_slider(designer.pupil, designer._mirror_radius_m)
            self._list_filters(designer.pupil)
            self._enable_for(designer.pupil)
        if "dmag" in changed:  # as it is after any change of a setting
            self._undo.disabled = not designer._history.past
            self._redo.disabled = not designer._history.future

    def _scale_size_slider(self, pupil: Pupil, mirror_radius_m: float) -> None:
        """Let the slider reach a fifth of the mirror's diameter, or the largest hole if wider."""
        step_m = 10 ** np.floor(np.log10(mirror_radius_m / 1000))
        largest_m = np.max(pupil.diameter_m, initial=mirror_radius_m / 2.5)
        with self._size.hold_trait_notifications():
            self._size.step = step_m
            self._size.min = 20 * step_m
            self._size.max = step_m * np.ceil(largest_m / step_m)

    def _list_filters(self, pupil: Pupil) -> None:
        """Offer the camera's filters, and the one in use if it is not among them."""
        bands = dict.fromkeys([*pupil.filters, self._current_filter()])
        options = tuple((band.name, band) for band in bands)
        if options != self._filter.options:
            self._filter.options = options

    def _enable_for(self, pupil: Pupil) -> None:
        is_mask = pupil.n_holes > 0
        is_segmented_mask = is_mask and has_segments(pupil)
        show(self._size, is_mask)
        self._add.disabled = not is_mask
        self._remove.disabled = pupil.n_holes <= _MIN_HOLES
        self._snap.disabled = not is_segmented_mask
        self._in_segments.disabled = not is_segmented_mask
