"""Controls that choose a file, on disk or by upload."""

import glob
import os
from collections.abc import Callable
from itertools import count, islice
from pathlib import Path, PureWindowsPath
from typing import Any

import ipywidgets

from kpwidgets.base.errors import InputError, collect_warnings, warn
from kpwidgets.io.files import writing
from kpwidgets.io.fits.cards import header_text
from kpwidgets.io.fits.open import named, open_fits
from kpwidgets.io.read import read, targets_in
from kpwidgets.widgets.view import View, control, row, show

UPLOAD_FOLDER = Path("uploads")
_ALL = "(all)"
_FITS_ENDINGS = (".fits", ".oifits", ".fit", ".fts", ".gz")


def keep_upload(name: str, content: bytes) -> Path:
    """Save an upload in the working folder, so that code and saved states can find it again."""
    UPLOAD_FOLDER.mkdir(exist_ok=True)
    name = PureWindowsPath(name).name.lstrip(".") or "upload"
    for number in count(1):
        path = UPLOAD_FOLDER / (name if number == 1 else f"{number}_{name}")
        if not os.path.lexists(path):
            with writing(path) as scratch:
                scratch.write_bytes(content)
        if path.is_file() and path.read_bytes() == content:
            break
    return path


def expand(text: str) -> list[Path]:
    """Return the files that `text` names or matches. Semicolons part several names or patterns."""
    name = os.path.expanduser(text.strip().strip("'\""))
    if not name.strip("; "):
        raise InputError("Type the name of a file first, or upload one.")
    if os.path.exists(name):
        return [Path(name)]
    if matches := sorted(glob.glob(name)):
        return list(map(Path, matches))
    if ";" not in name:
        return [Path(name)]
    parts = filter(str.strip, text.split(";"))
    return list(dict.fromkeys(path for part in parts for path in expand(part)))


def _instruments_in(paths: list[Path]) -> list[str]:
    """Return the OIFITS instruments among which there is a choice."""
    names: list[str] = []
    for path in paths:
        with open_fits(path) as hdus:
            names += [header_text(hdu.header, "INSNAME") for hdu in named(hdus, "OI_T3")]
    names = list(dict.fromkeys(filter(None, names)))
    return names if len(names) > 1 else []


class FilePicker:
    """A box for a path or pattern that suggests files, and an upload button."""

    def __init__(
        self,
        view: View,
        label: str,
        chosen: Callable[[list[Path]], None],
        endings: tuple[str, ...] = _FITS_ENDINGS,
    ) -> None:
        self._endings, self._chosen = endings, chosen
        tooltip = "A path, or a pattern such as night/*.fits. Put ; between several"
        self.text = control(ipywidgets.Combobox, label, tooltip, 240).add_class("kp-path")
        self.text.placeholder = "path or pattern"
        self.text.observe(lambda _: self._suggest(), "value")
        self._suggest()
        self.upload = ipywidgets.FileUpload(
            multiple=True, tooltip=f"Copy files into {UPLOAD_FOLDER}/ and open them"
        )
        self.upload.layout.width = "110px"
        self.upload.observe(lambda _: view._attempt(self._take_upload), "value")

    def _suggest(self) -> None:
        folder = os.path.dirname(self.text.value)
        try:
            entries = list(islice(os.scandir(os.path.expanduser(folder) or "."), 2000))
        except (OSError, ValueError):
            entries = []
        self.text.options = sorted(
            os.path.join(folder, entry.name) + (os.sep if entry.is_dir() else "")
            for entry in entries
            if entry.name[0] != "."
            and (entry.is_dir() or entry.name.lower().endswith(self._endings))
        )

    def _take_upload(self) -> None:
        uploaded, self.upload.value = self.upload.value, ()
        paths = [keep_upload(item["name"], bytes(item["content"])) for item in uploaded]
        if paths:
            self.text.value = str(paths[0]) if len(paths) == 1 else ""
            self._chosen(paths)

    def paths(self) -> list[Path]:
        """Return the files that the box names."""
        return expand(self.text.value)


def data_picker(view: View, **actions: tuple[str, Callable[[Any], None]]) -> Any:
    """Return a row that reads closure or kernel phases.

    Each of `actions` is a button's label, with its tooltip and what to do with the data. The first
    also serves uploads.
    """
    target = control(ipywidgets.Dropdown, "Target", "The file holds several targets", 180)
    instrument = control(ipywidgets.Dropdown, "Instrument", "The file's INSNAME", 215)
    last: dict[str, Any] = {}

    def offer(menu: Any, names: list[str], first: str | None) -> None:
        options = (first, *names) if first and names else tuple(names)
        if options != menu.options:
            with view._quietly():
                menu.options = options
                menu.value = first if names else None
        show(menu, names)

    def open_files(paths: list[Path], use: Callable[[Any], None]) -> None:
        with collect_warnings():
            targets, instruments = targets_in(paths[0]), _instruments_in(paths)
        last.update(paths=paths, use=use)
        offer(target, targets, None)
        offer(instrument, instruments, _ALL)
        if targets and target.value is None:
            return warn(f"{paths[0]} holds {len(targets)} targets. Choose one under Target.")
        chosen = instrument.value if instrument.index else None
        with collect_warnings():
            data = read(paths, target=target.value, instrument=chosen)
        use(data)

    for menu in (target, instrument):
        show(menu, False)
        menu.observe(lambda _: view._attempt(lambda: open_files(**last)), "value")
    picker = FilePicker(
        view, "File", lambda paths: open_files(paths, next(iter(actions.values()))[1])
    )

    def button(label: str, tooltip: str, use: Callable[[Any], None]) -> Any:
        return view._button(label, tooltip, lambda: open_files(picker.paths(), use))

    buttons = [button(label, *action) for label, action in actions.items()]
    whole = row(picker.text, *buttons, picker.upload, target, instrument).add_class("kp-wide")
    # The Workbench hides these, since it opens files for all its tabs.
    for part in (whole,) if len(buttons) == 1 else (buttons[0], picker.upload):
        part.add_class("kp-opens")
    return whole
