"""The controls that open files of frames."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ipywidgets

from kpwidgets.base.errors import InputError, collect_warnings
from kpwidgets.io.extract import extract
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.widgets.picker import FilePicker
from kpwidgets.widgets.view import View, control, error_html, muted, row, show

# The argument of `extract` behind each box: its label, tooltip, width, and what empty stands for.
_BOXES = {
    "wavelength_um": ("Wavelength (µm)", "The band's centre", 185, "header"),
    "pixel_scale_mas": ("Pixel (mas)", "The pixel scale", 150, "header"),
}
_MORE_BOXES = {
    "bandwidth_um": ("Bandwidth (µm)", "The band's full width", 175, "header"),
    "pa_deg": ("Sky angle (°)", "The position angle of +y, east of north", 155, "header"),
    "window_pixels": ("Window (pixels)", "The radius of the window on each frame", 160, "auto"),
    "target": ("Star", "In files of phases: the star that the others calibrate", 130, "any"),
    "instrument": ("Instrument", "In OIFITS files: the INSNAME to use", 155, "all"),
}
_NAMES = ("target", "instrument")  # the rest are numbers


class _Files(FilePicker):
    """A picker that gathers uploads until they are opened. A typed name takes their place."""

    def __init__(self, view: View, label: str) -> None:
        super().__init__(view, label, self._keep)
        self._uploads: list[Path] = []
        self.text.style.description_width = "72px"
        self.text.observe(lambda change: self.forget() if change.new else None, "value")

    def _take_upload(self) -> None:
        if self.upload.value:
            earlier = self._uploads
            super()._take_upload()
            self._keep([*earlier, *self._uploads])

    def _keep(self, paths: list[Path] | None) -> None:
        self._uploads = list(dict.fromkeys(paths or ()))
        self.text.placeholder = f"{len(self._uploads)} uploaded" if paths else "path or pattern"
        if paths:
            self.text.value = ""

    def paths(self) -> list[Path]:
        return super().paths() if self.text.value.strip() else self._uploads

    def forget(self) -> None:
        """Let the next upload begin a new list."""
        self._keep(None)


class FilesPanel:
    """Target and calibrator files, and what their headers may lack.

    With `tells`, the outcome shows here too, since the view's own place for it may be out of sight.
    """

    def __init__(self, view: View, use: Callable[[Any], None], *, tells: bool = False) -> None:
        self._use, self._tells = use, tells
        self.targets, self.calibrators = _Files(view, "Target"), _Files(view, "Calibrators")
        tooltip = "A preset's name, or the path of a mask table"
        self.pupil = control(ipywidgets.Combobox, "Pupil", tooltip, 175, options=Pupil.presets())
        self.pupil.placeholder = "header"
        self.boxes = {
            name: control(ipywidgets.Text, label, tip, width_px, placeholder=empty)
            for name, (label, tip, width_px, empty) in (_BOXES | _MORE_BOXES).items()
        }
        self._status = ipywidgets.HTML()
        self._more_row = row(*(self.boxes[name] for name in _MORE_BOXES))
        tooltip = "Bandwidth, sky angle, window, star and instrument"
        self._more = control(ipywidgets.ToggleButton, "More", tooltip, 90)
        for each in (self._more, *self._more_row.children):
            each.observe(lambda _: self._draw_more(), "value")
        self._draw_more()
        tooltip = "Clean the frames and take their phases, or read extracted ones"
        rows = [
            *(row(picker.text, picker.upload) for picker in (self.targets, self.calibrators)),
            row(
                self.pupil,
                *(self.boxes[name] for name in _BOXES),
                self._more,
                view._button("Extract", tooltip, self.open, button_style="primary"),
                view._button("Clear", "Empty all these boxes", self._clear),
            ),
        ]
        self.box = ipywidgets.VBox([*rows, self._more_row, self._status])

    def _draw_more(self) -> None:
        """Count the boxes that are filled in, since they act even when out of sight."""
        n_filled = sum(bool(box.value.strip()) for box in self._more_row.children)
        self._more.description = f"More ({n_filled})" if n_filled else "More"
        show(self._more_row, self._more.value)

    def _clear(self) -> None:
        for picker in (self.targets, self.calibrators):
            picker.text.value = ""
            picker.forget()
        for box in (self.pupil, *self.boxes.values(), self._status):
            box.value = ""

    def _value(self, name: str) -> float | str | None:
        text = self.boxes[name].value.strip()
        try:
            return (text if name in _NAMES else float(text)) if text else None
        except ValueError:
            raise InputError(f"{self.boxes[name].description} must be a number.") from None

    def _extract(self) -> Any:
        targets, calibrators = self.targets.paths(), self.calibrators.paths()
        if not targets:
            raise InputError("Type the name of the target's files first, or upload them.")
        options: Any = {name: self._value(name) for name in self.boxes}
        options |= {"pupil": self.pupil.value.strip() or None, "progress": False}
        self._status.value = muted(f"Extracting {len(targets) + len(calibrators)} files…")
        try:
            with collect_warnings():
                return extract(targets, calibrators=calibrators or None, **options)
        except InputError as error:
            raise InputError(in_our_words(str(error))) from None

    def open(self) -> None:
        """Extract the files, and hand on their sets."""
        try:
            sets = self._extract()
            self._use(sets)
        except Exception as error:
            self._status.value = error_html(str(error)) * self._tells
            raise
        self._status.value = muted(sets.summary()) * self._tells


def in_our_words(message: str) -> str:
    """Put the boxes' labels where a message asks for ``argument (--flag VALUE)``."""
    labels = {"pupil": "Pupil"} | {name: about[0] for name, about in _BOXES.items()}
    labels |= {name: f"{about[0]} under More" for name, about in _MORE_BOXES.items()}
    message = message.replace("with kp.extract(files, target=)", "as Star under More")
    return re.sub(r"(\w+) \(--[^)]*\)", lambda asked: labels.get(asked[1], asked[0]), message)
