"""The controls that open files of frames."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import ipywidgets
import traitlets

from kpwidgets.base.errors import InputError, collect_warnings
from kpwidgets.extraction.image_set import ImageSets
from kpwidgets.io.extract import extract
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.widgets.picker import FilePicker
from kpwidgets.widgets.view import View, control, error_html, muted, row, show


class _Box(NamedTuple):
    """How a text box looks. Its `placeholder` says what an empty box stands for."""

    label: str
    tooltip: str
    width_px: int
    placeholder: str


# The boxes, by the argument of `extract` that each gives.
_BOXES = {
    "wavelength_um": _Box("Wavelength (µm)", "The band's centre", 185, "header"),
    "pixel_scale_mas": _Box("Pixel (mas)", "The pixel scale", 150, "header"),
}
_MORE_BOXES = {
    "bandwidth_um": _Box("Bandwidth (µm)", "The band's full width", 175, "header"),
    "pa_deg": _Box("Sky angle (°)", "The position angle of +y, east of north", 155, "header"),
    "window_pixels": _Box("Window (pixels)", "The radius of the window on each frame", 160, "auto"),
    "target": _Box("Star", "In files of phases: the star that the others calibrate", 130, "any"),
    "instrument": _Box("Instrument", "In OIFITS files: the INSNAME to use", 155, "all"),
}
_TAKE_TEXT = ("target", "instrument")  # the other boxes take numbers


class _Files(FilePicker):
    """A picker that gathers uploads until they are opened. A typed name replaces them."""

    def __init__(self, view: View, label: str) -> None:
        super().__init__(view, label, self._keep)
        self._uploads: list[Path] = []
        self.text.style.description_width = "72px"
        self.text.observe(self._on_typing, "value")

    def _on_typing(self, change: traitlets.Bunch) -> None:
        if change.new:
            self.forget()

    def _take_upload(self) -> None:
        if self.upload.value:
            earlier = self._uploads
            super()._take_upload()  # keeps the new files alone
            self._keep([*earlier, *self._uploads])

    def _keep(self, paths: list[Path] | None) -> None:
        self._uploads = list(dict.fromkeys(paths or ()))
        self.text.placeholder = f"{len(self._uploads)} uploaded" if paths else "path or pattern"
        if paths:
            self.text.value = ""

    def paths(self) -> list[Path]:
        """Return the files that the box names or, if it is empty, the uploads."""
        return super().paths() if self.text.value.strip() else self._uploads

    def forget(self) -> None:
        """Let the next upload begin a new list."""
        self._keep(None)


class FilesPanel:
    """Target and calibrator files, and what their headers may lack.

    Parameters
    ----------
    view : View
        The widget that holds the panel, and shows its errors.
    use : callable
        Called with the image sets that were extracted.
    tells : bool, default False
        Whether the outcome shows in the panel too, since the view's error box may be out of sight.

    Attributes
    ----------
    box : ipywidgets.VBox
        The widget to display.
    """

    def __init__(
        self, view: View, use: Callable[[ImageSets], None], *, tells: bool = False
    ) -> None:
        self._use = use
        self._tells = tells
        self.targets = _Files(view, "Target")
        self.calibrators = _Files(view, "Calibrators")
        tooltip = "A preset's name, or the path of a mask table"
        self.pupil = control(ipywidgets.Combobox, "Pupil", tooltip, 175, options=Pupil.presets())
        self.pupil.placeholder = "header"
        self.boxes = {}
        for name, (label, tooltip, width_px, placeholder) in (_BOXES | _MORE_BOXES).items():
            self.boxes[name] = control(
                ipywidgets.Text, label, tooltip, width_px, placeholder=placeholder
            )
        self._status = ipywidgets.HTML()
        self._build_more()

        tooltip = "Clean the frames and take their phases, or read extracted ones"
        last_row = row(
            self.pupil,
            *(self.boxes[name] for name in _BOXES),
            self._more,
            view._button("Extract", tooltip, self.open, button_style="primary"),
            view._button("Clear", "Empty all these boxes", self._clear),
        )
        file_rows = [row(picker.text, picker.upload) for picker in (self.targets, self.calibrators)]
        self.box = ipywidgets.VBox([*file_rows, last_row, self._more_row, self._status])

    def _build_more(self) -> None:
        """Make the row of seldom-used boxes, and the button that shows it."""
        self._more_row = row(*(self.boxes[name] for name in _MORE_BOXES))
        tooltip = "Bandwidth, sky angle, window, star and instrument"
        self._more = control(ipywidgets.ToggleButton, "More", tooltip, 90)
        for each in (self._more, *self._more_row.children):
            each.observe(lambda _: self._draw_more(), "value")
        self._draw_more()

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
        """Return what a box holds, or None if it is empty."""
        text = self.boxes[name].value.strip()
        if not text:
            return None
        if name in _TAKE_TEXT:
            return text
        try:
            return float(text)
        except ValueError:
            raise InputError(f"{self.boxes[name].description} must be a number.") from None

    def _extract(self) -> ImageSets:
        targets = self.targets.paths()
        calibrators = self.calibrators.paths()
        if not targets:
            raise InputError("Type the name of the target's files first, or upload them.")
        options: dict[str, Any] = {name: self._value(name) for name in self.boxes}
        options |= {"pupil": self.pupil.value.strip() or None, "progress": False}
        self._status.value = muted(f"Extracting {len(targets) + len(calibrators)} files…")
        try:
            with collect_warnings():
                return extract(targets, calibrators=calibrators or None, **options)
        except InputError as error:
            raise InputError(with_box_labels(str(error))) from None

    def open(self) -> None:
        """Extract the files, and hand on their sets."""
        try:
            sets = self._extract()
            self._use(sets)
        except Exception as error:
            self._status.value = error_html(str(error)) if self._tells else ""
            raise
        self._status.value = muted(sets.summary()) if self._tells else ""


def with_box_labels(message: str) -> str:
    """Put the boxes' labels where a message asks for ``argument (--flag VALUE)``."""
    labels = {"pupil": "Pupil"}
    labels |= {name: box.label for name, box in _BOXES.items()}
    labels |= {name: f"{box.label} under More" for name, box in _MORE_BOXES.items()}
    message = message.replace("with kp.extract(files, target=)", "as Star under More")
    return re.sub(r"(\w+) \(--[^)]*\)", lambda asked: labels.get(asked[1], asked[0]), message)
