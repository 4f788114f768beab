"""The lower rows of `MaskDesigner`: the observing conditions, and the mask's file."""

from pathlib import Path
from typing import Any

import ipywidgets
import numpy as np

from kpwidgets.base.errors import InputError, collect_warnings
from kpwidgets.base.result import escape
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.widgets.designer.state import space_conditions
from kpwidgets.widgets.picker import FilePicker
from kpwidgets.widgets.view import control, error_html, row

# Each slider's field, label, tooltip and ends. Those of `_LOG_SLIDERS` are powers of ten.
_LOG_SLIDERS = [
    ("photons_per_m2", "Photons / m²", "Detected in one frame, per m² of open pupil", 2, 9),
    ("exposure_s", "Exposure (s)", "Of one frame; the photons are set apart", -3, 2.5),
]
_SLIDERS = [
    ("piston_rad", "Piston (rad)", "The rms of each hole's fast piston", 1.0, 0.01),
    ("static_rad", "Static (rad)", "The rms of the aberration that stays all night", 1.0, 0.01),
    ("drift_rad", "Drift (rad)", "The rms of the aberration that changes", 0.3, 0.005),
    ("flat_error", "Flat error", "The rms error of the flat field, as a fraction", 0.03, 0.001),
]
_BOXES = [
    ("background_per_pixel", "Background", "Photons per pixel and frame", 150),
    ("read_noise", "Read noise", "In photons, per pixel and frame", 135),
    ("zenith_deg", "Zenith (°)", "The angle from the zenith, for dispersion", 125),
    (
        "spectral_difference",
        "Colour",
        "The share of the target's light that its calibrator lacks at the filter's red edge",
        115,
    ),
]


def _condition(view: Any, name: str, kind: Any, *args: Any, **options: Any) -> Any:
    made = control(kind, *args, **options).add_class(f"kp-{name}")
    if hasattr(made, "readout"):
        made.style.description_width = "84px"

    def change(value: Any) -> None:
        if kind is ipywidgets.FloatLogSlider:
            value = float(f"{value:.3g}")
        view.set_conditions(**{name: value})

    def current() -> float:
        now = getattr(view.observation, name)
        if hasattr(made, "readout"):  # stretch the slider to a value that code has set
            place = np.log10(now) if kind is ipywidgets.FloatLogSlider else now
            made.min, made.max = min(made.min, np.floor(place)), max(made.max, place)
        return now

    return view._bind(made, current, change)


def condition_rows(view: Any) -> list[Any]:
    """Return the rows that set the fields of the observation."""
    sliders = [
        _condition(
            view,
            name,
            ipywidgets.FloatLogSlider,
            label,
            tip,
            270,
            min=low,
            max=high,
            step=0.05,
            readout_format=".2g",
        )
        for name, label, tip, low, high in _LOG_SLIDERS
    ] + [
        _condition(
            view,
            name,
            ipywidgets.FloatSlider,
            label,
            tip,
            270,
            max=high,
            step=step,
            readout_format=".3f",
        )
        for name, label, tip, high, step in _SLIDERS
    ]
    space = view._bind(
        control(ipywidgets.Checkbox, "In space", "No atmosphere: no piston or dispersion", 85),
        lambda: view.observation.altitude_m is None,
        lambda in_space: view.set_conditions(**space_conditions(in_space)),
    )
    return [
        row(*sliders),
        row(
            _condition(view, "n_frames", ipywidgets.IntText, "Frames", "In the image set", 120),
            *(_condition(view, name, ipywidgets.FloatText, *rest) for name, *rest in _BOXES),
            space,
        ),
    ]


def file_row(view: Any) -> Any:
    """Return the row that opens and saves mask tables."""

    def open_mask(paths: list[Path]) -> None:
        if len(paths) > 1:
            raise InputError(f"That is {len(paths)} files. Give one mask table.")
        with collect_warnings():
            view.pupil = Pupil.read(paths[0])
        done.value = escape(f"Opened {paths[0].name}.")

    def save() -> None:
        path = picker.paths()[0]
        view.save_mask(path, overwrite=overwrite.value)
        done.value = escape(f"Wrote {path.name}.")

    def act(action: Any) -> None:
        try:
            action()
        except InputError as error:  # beside the button, since the pupil may be out of sight
            done.value = error_html(str(error))
            raise

    endings = (".csv", ".ecsv", ".txt", ".dat", ".tsv")
    picker = FilePicker(view, "Mask table", lambda paths: act(lambda: open_mask(paths)), endings)
    picker.text.placeholder, picker.text.tooltip = "mask.csv", "Columns x, y and diameter"
    picker.text.layout.width, picker.upload.multiple = "300px", False
    overwrite = control(ipywidgets.Checkbox, "Overwrite", "Replace a file of that name", 95)
    done = ipywidgets.HTML()
    return row(
        picker.text,
        view._button("Open", "Load this table", lambda: act(lambda: open_mask(picker.paths()))),
        view._button("Save mask", "Write the holes to this table", lambda: act(save)),
        picker.upload,
        overwrite,
        done,
    )
