"""Controls that choose a file, on disk or by upload."""

import glob
import os
from collections.abc import Callable
from itertools import count, islice
from pathlib import Path, PureWindowsPath

import ipywidgets

from kpwidgets.base.errors import InputError, collect_warnings, warn
from kpwidgets.io.files import writing
from kpwidgets.io.fits.cards import header_text
from kpwidgets.io.fits.open import named, open_fits
from kpwidgets.io.read import read, targets_in
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.widgets.view import View, control, row, show

UPLOAD_FOLDER = Path("uploads")
_ALL = "(all)"
_FITS_ENDINGS = (".fits", ".oifits", ".fit", ".fts", ".gz")
_MAX_SUGGESTIONS = 2000  # a folder is listed at each keystroke, so a huge one is cut short

UseData = Callable[[KernelPhases], None]


def keep_upload(name: str, content: bytes) -> Path:
    """Save an upload in the working folder, so that code and saved states can find it again.

    No file is replaced. If the name is taken by another content, a number is put before it.
    """
    UPLOAD_FOLDER.mkdir(exist_ok=True)
    # Keep the last part alone, after either kind of slash, so that the file stays in the folder.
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
    """Return the files that `text` names or matches. Semicolons separate several of those."""
    name = os.path.expanduser(text.strip().strip("'\""))
    if not name.strip("; "):
        raise InputError("Type the name of a file first, or upload one.")
    if os.path.exists(name):
        return [Path(name)]
    matches = sorted(glob.glob(name))
    if matches:
        return list(map(Path, matches))
    if ";" not in name:
        return [Path(name)]  # The reader will say that it is missing.
    parts = filter(str.strip, text.split(";"))
    return list(dict.fromkeys(path for part in parts for path in expand(part)))


def _instruments_in(paths: list[Path]) -> list[str]:
    """Return the OIFITS instruments in the files, or none unless there is a choice."""
    names: list[str] = []
    for path in paths:
        with open_fits(path) as hdus:
            names += [header_text(hdu.header, "INSNAME") for hdu in named(hdus, "OI_T3")]
    names = list(dict.fromkeys(filter(None, names)))
    return names if len(names) > 1 else []


class FilePicker:
    """A box for a path or pattern that suggests files, and an upload button.

    Parameters
    ----------
    view : View
        The widget that holds the picker, and shows its errors.
    label : str
        The box's label.
    chosen : callable
        Called with the paths of uploaded files, once they are saved.
    endings : tuple of str
        The endings of the files to suggest; by default those of FITS.

    Attributes
    ----------
    text, upload : ipywidgets.Widget
        The box and the button.
    """

    def __init__(
        self,
        view: View,
        label: str,
        chosen: Callable[[list[Path]], None],
        endings: tuple[str, ...] = _FITS_ENDINGS,
    ) -> None:
        self._endings = endings
        self._chosen = chosen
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
        """Offer the files and folders that lie in the folder typed so far."""
        folder = os.path.dirname(self.text.value)
        try:
            entries = list(islice(os.scandir(os.path.expanduser(folder) or "."), _MAX_SUGGESTIONS))
        except (OSError, ValueError):
            entries = []
        suggestions = []
        for entry in entries:
            if entry.name.startswith("."):
                continue
            if entry.is_dir():
                suggestions.append(os.path.join(folder, entry.name) + os.sep)
            elif entry.name.lower().endswith(self._endings):
                suggestions.append(os.path.join(folder, entry.name))
        self.text.options = sorted(suggestions)

    def _take_upload(self) -> None:
        uploaded = self.upload.value
        self.upload.value = ()  # so that uploading the same file again counts as a change
        paths = [keep_upload(item["name"], bytes(item["content"])) for item in uploaded]
        if paths:
            self.text.value = str(paths[0]) if len(paths) == 1 else ""
            self._chosen(paths)

    def paths(self) -> list[Path]:
        """Return the files that the box names."""
        return expand(self.text.value)


class _PhasesReader:
    """Reads files of phases, with menus for a file that holds several targets or instruments."""

    def __init__(self, view: View) -> None:
        self._view = view
        self.target = control(ipywidgets.Dropdown, "Target", "The file holds several targets", 180)
        self.instrument = control(ipywidgets.Dropdown, "Instrument", "The file's INSNAME", 215)
        for menu in (self.target, self.instrument):
            show(menu, False)
            menu.observe(lambda _: view._attempt(self._open_again), "value")

    def open(self, paths: list[Path], use: UseData) -> None:
        """Read the files and pass their data to `use`, unless a target must be chosen first."""
        with collect_warnings():
            targets = targets_in(paths[0])
            instruments = _instruments_in(paths)
        self._last_opened = paths, use
        self._offer(self.target, targets, None)
        self._offer(self.instrument, instruments, _ALL)
        if targets and self.target.value is None:
            warn(f"{paths[0]} holds {len(targets)} targets. Choose one under Target.")
            return
        instrument = self.instrument.value if self.instrument.index else None  # 0 stands for all
        with collect_warnings():  # the widget shows them, from the data's notes
            data = read(paths, target=self.target.value, instrument=instrument)
        use(data)

    def _open_again(self) -> None:
        self.open(*self._last_opened)

    def _offer(self, menu: ipywidgets.Dropdown, names: list[str], default: str | None) -> None:
        """Show a menu of `names`, if there are any. The same names keep the user's choice."""
        options = (default, *names) if default and names else tuple(names)
        if options != menu.options:
            with self._view._quietly():
                menu.options = options
                menu.value = default if names else None
        show(menu, names)


def data_picker(view: View, **actions: tuple[str, UseData]) -> ipywidgets.Box:
    """Return a row of controls that reads closure or kernel phases.

    Parameters
    ----------
    view : View
        The widget that holds the row, and shows its errors.
    **actions : tuple of (str, callable)
        By each button's label, its tooltip and what to do with the data. Uploads get the first.

    Returns
    -------
    ipywidgets.Box
        The box for a path, the buttons, and menus that appear when a file offers a choice.
    """
    reader = _PhasesReader(view)
    _, use_upload = next(iter(actions.values()))
    picker = FilePicker(view, "File", lambda paths: reader.open(paths, use_upload))

    def button(label: str, tooltip: str, use: UseData) -> ipywidgets.Button:
        return view._button(label, tooltip, lambda: reader.open(picker.paths(), use))

    buttons = [button(label, *action) for label, action in actions.items()]
    whole = row(picker.text, *buttons, picker.upload, reader.target, reader.instrument)
    whole.add_class("kp-wide")
    # The Workbench hides the class kp-opens, since it opens files for all its tabs.
    if len(buttons) == 1:
        whole.add_class("kp-opens")
    else:
        buttons[0].add_class("kp-opens")
        picker.upload.add_class("kp-opens")
    return whole
