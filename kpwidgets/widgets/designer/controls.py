"""The lower rows of `MaskDesigner`: the observing conditions, and the mask's file.

`designer` is always the `MaskDesigner` that a control belongs to.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ipywidgets
import numpy as np

from kpwidgets.base.errors import InputError, collect_warnings
from kpwidgets.base.result import escape
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.widgets.designer.defaults import space_conditions
from kpwidgets.widgets.picker import FilePicker
from kpwidgets.widgets.view import control, error_html, row

_TABLE_ENDINGS = (".csv", ".ecsv", ".txt", ".dat", ".tsv")
_SLIDER_WIDTH_PX = 270

# The field of `Observation`, the label, the tooltip, and both ends as powers of ten.
_LOG_SLIDERS = [
    ("photons_per_m2", "Photons / m²", "Detected in one frame, per m² of open pupil", 2, 9),
    ("exposure_s", "Exposure (s)", "Of one frame. It does not change the photon count", -3, 2.5),
]
# The field, the label, the tooltip, the upper end and the step.
_LINEAR_SLIDERS = [
    ("piston_rad", "Piston (rad)", "The rms of each hole's fast piston", 1.0, 0.01),
    ("static_rad", "Static (rad)", "The rms of the aberration that stays all night", 1.0, 0.01),
    ("drift_rad", "Drift (rad)", "The rms of the aberration that changes", 0.3, 0.005),
    ("flat_error", "Flat error", "The rms error of the flat field, as a fraction", 0.03, 0.001),
]
# The field, the label, the tooltip and the width in pixels.
_BOXES = [
    ("background_per_pixel", "Background", "Photons per pixel and frame", 150),
    ("read_noise", "Read noise", "In photons, per pixel and frame", 135),
    ("zenith_deg", "Zenith (°)", "The angle from the zenith, for dispersion", 125),
    (
        "spectral_difference",
        "Colour",
        "The fraction of the target's light that its calibrator lacks at the filter's red edge",
        115,
    ),
]


def condition_rows(designer: Any) -> list[ipywidgets.Box]:
    """Return the rows that set the fields of the observation: the sliders, then the boxes."""
    sliders = []
    for name, label, tooltip, low, high in _LOG_SLIDERS:
        slider = control(
            ipywidgets.FloatLogSlider,
            label,
            tooltip,
            _SLIDER_WIDTH_PX,
            min=low,
            max=high,
            step=0.05,
            readout_format=".2g",
        )
        sliders.append(_bind_slider(designer, name, slider))
    for name, label, tooltip, high, step in _LINEAR_SLIDERS:
        slider = control(
            ipywidgets.FloatSlider,
            label,
            tooltip,
            _SLIDER_WIDTH_PX,
            max=high,
            step=step,
            readout_format=".3f",
        )
        sliders.append(_bind_slider(designer, name, slider))

    in_space = designer._bind(
        control(ipywidgets.Checkbox, "In space", "No atmosphere: no piston or dispersion", 85),
        lambda: designer.observation.altitude_m is None,
        lambda is_ticked: designer.set_conditions(**space_conditions(is_ticked)),
    )
    n_frames = control(ipywidgets.IntText, "Frames", "The number of frames in the image set", 120)
    boxes = [_bind_box(designer, "n_frames", n_frames)]
    for name, label, tooltip, width_px in _BOXES:
        box = control(ipywidgets.FloatText, label, tooltip, width_px)
        boxes.append(_bind_box(designer, name, box))
    return [row(*sliders), row(*boxes, in_space)]


def _bind_box(designer: Any, name: str, box: ipywidgets.Widget) -> ipywidgets.Widget:
    """Tie a box to the field `name` of the observation, and return the box."""
    return designer._bind(
        box.add_class(f"kp-{name}"),
        lambda: getattr(designer.observation, name),
        lambda value: designer.set_conditions(**{name: value}),
    )


def _bind_slider(designer: Any, name: str, slider: ipywidgets.Widget) -> ipywidgets.Widget:
    """Tie a slider to the field `name` of the observation, and return the slider."""
    slider.add_class(f"kp-{name}")
    slider.style.description_width = "84px"  # so that the tracks line up
    is_logarithmic = isinstance(slider, ipywidgets.FloatLogSlider)

    def current() -> float:
        value = getattr(designer.observation, name)
        # Code may have set a value beyond the slider's ends, so stretch the slider to hold it.
        position = np.log10(value) if is_logarithmic else value
        slider.min = min(slider.min, np.floor(position))
        slider.max = max(slider.max, position)
        return value

    def change(value: float) -> None:
        if is_logarithmic:
            value = float(f"{value:.3g}")  # a short number, for the exported code
        designer.set_conditions(**{name: value})

    return designer._bind(slider, current, change)


def file_row(designer: Any) -> ipywidgets.Box:
    """Return the row that opens and saves mask tables."""
    outcome = ipywidgets.HTML()
    overwrite = control(ipywidgets.Checkbox, "Overwrite", "Replace a file of that name", 95)

    @contextmanager
    def showing_errors() -> Iterator[None]:
        """Show an error beside the buttons too, since the top of the widget may be out of sight."""
        try:
            yield
        except InputError as error:
            outcome.value = error_html(str(error))
            raise

    def open_mask(uploaded: list[Path] | None = None) -> None:
        """Open the uploaded table, or else the one that the box names."""
        with showing_errors():
            paths = uploaded or picker.paths()
            if len(paths) > 1:
                raise InputError(f"That is {len(paths)} files. Give one mask table.")
            with collect_warnings():  # the widget shows them, from the pupil's notes
                designer.pupil = Pupil.read(paths[0])
        outcome.value = escape(f"Opened {paths[0].name}.")

    def save_mask() -> None:
        with showing_errors():
            path = picker.paths()[0]
            designer.save_mask(path, overwrite=overwrite.value)
        outcome.value = escape(f"Wrote {path.name}.")

    picker = FilePicker(designer, "Mask table", open_mask, _TABLE_ENDINGS)
    picker.text.placeholder = "mask.csv"
    picker.text.tooltip = "Columns x, y and diameter"
    picker.text.layout.width = "300px"
    picker.upload.multiple = False
    return row(
        picker.text,
        designer._button("Open", "Load this table", open_mask),
        designer._button("Save mask", "Write the holes to this table", save_mask),
        picker.upload,
        overwrite,
        outcome,
    )
