"""What all views share: controls bound to the state, errors shown in place, and export."""

import base64
import html
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any

import ipywidgets
import traitlets
from matplotlib.figure import Figure

from kpwidgets.base.errors import InputError, collect_warnings
from kpwidgets.base.result import escape
from kpwidgets.plots.common import GREY, figure_bytes
from kpwidgets.widgets.sliders import in_one_message, is_within_step
from kpwidgets.widgets.state import FIGURE_ENDINGS, TABLE_ENDINGS, State

_STYLE = f"<style>{files('kpwidgets.widgets').joinpath('style.css').read_text('utf-8')}</style>"
_MAX_LINKED_BYTES = 5 * 2**20  # a download link puts the whole file into the page
_BUSY_AFTER_S = 0.6  # an action that takes longer than this shows "Working…"
_EXPORTS = {
    "data": (".fits",),
    "table": TABLE_ENDINGS,
    "figure": FIGURE_ENDINGS,
    "code": (".py",),
    "state": (".json",),
}


def row(*children: ipywidgets.Widget) -> ipywidgets.Box:
    """Lay controls side by side, wrapping when the page is narrow."""
    return ipywidgets.HBox(children).add_class("kp-row")


def panels(*children: ipywidgets.Widget) -> ipywidgets.Box:
    """Lay plots side by side, wrapping when the page is narrow."""
    return ipywidgets.HBox(children).add_class("kp-panels")


def column(*children: ipywidgets.Widget, width_px: int = 410) -> ipywidgets.Box:
    """Stack children in a panel."""
    return ipywidgets.VBox(children, layout={"width": f"{width_px}px"})


def heading(text: str) -> ipywidgets.HTML:
    """Return a section's heading."""
    return ipywidgets.HTML(f'<div class="kp-heading">{escape(text)}</div>')


def control(
    kind: type[ipywidgets.Widget], label: str, tooltip: str, width_px: int, **options: object
) -> ipywidgets.Widget:
    """Return a control of class `kind` with a label and a tooltip. `options` go to that class."""
    if kind is ipywidgets.Checkbox:
        options["indent"] = False
    made = kind(description=label, tooltip=tooltip, layout={"width": f"{width_px}px"}, **options)
    if hasattr(made.style, "description_width"):
        made.style.description_width = "initial"
    return made


def muted(text: str) -> str:
    """Return text as HTML, in the colour of a caption.

    Parameters
    ----------
    text : str
        Plain text. Any markup in it is escaped.

    Returns
    -------
    str
        HTML, for the value of an `ipywidgets.HTML`.
    """
    return f'<span class="kp-muted">{escape(text)}</span>'


def chip(text: str, colour: str) -> str:
    """Return a short verdict as HTML, in a coloured outline."""
    style = f"border-color:{colour};background:{colour}26"
    return f'<span class="kp-chip" style="{style}">{escape(text)}</span>'


def notes_html(notes: Iterable[str]) -> str:
    """Return warnings as HTML."""
    return "".join(f'<div class="kp-note">{escape(note)}</div>' for note in notes)


def error_html(text: str) -> str:
    """Return an error message as HTML, or nothing if it is empty."""
    if not text:
        return ""
    return f'<div class="kp-error" role="alert">{escape(text)}</div>'


def _download_html(path: Path) -> str:
    """Return a link that holds a file: a page under Voilà has no file browser."""
    if path.stat().st_size > _MAX_LINKED_BYTES:
        return ""
    address = f"data:application/octet-stream;base64,{base64.b64encode(path.read_bytes()).decode()}"
    return f' <a class="kp-link" download="{html.escape(path.name)}" href="{address}">Download</a>'


def show(widget: ipywidgets.Widget, visible: object) -> None:
    """Show a widget if `visible` is true, and otherwise hide it."""
    widget.layout.display = None if visible else "none"


class View(State, ipywidgets.VBox):
    """The base class of the widgets: a box of controls and plots that follows its own state.

    A widget inherits from this class and from its state, as in ``class Meter(View, MeterState)``,
    and writes `_build`, `_draw` and `_subtitle`. ``docs/extending.md`` has an example.

    Parameters
    ----------
    *args, **settings
        Passed on to the state's ``__init__``.

    Attributes
    ----------
    error : str
        The message of the error that the last action with the mouse raised, or "".
    """

    error = traitlets.Unicode(read_only=True, help="What the last action with the mouse raised.")
    _built = False

    def __init__(self, *args: object, **settings: object) -> None:
        super().__init__(*args, **settings)
        # Each control, with the function that gives the value that it should show.
        self._bindings: list[tuple[ipywidgets.Widget, Callable[[], Any]]] = []
        self._this_thread = threading.local()
        self._title = ipywidgets.HTML()
        self._error_box = ipywidgets.HTML()
        self._notes_box = ipywidgets.HTML()
        self._busy = ipywidgets.HTML().add_class("kp-busy")
        style = ipywidgets.HTML(_STYLE, layout={"display": "none"})
        self.children = (style, self._busy, self._title, *self._build(), self._export_row())
        self.add_class("kp-widget")
        self._built = True
        self._redraw(set(self.trait_names()))

    def _build(self) -> list[ipywidgets.Widget]:
        """Return the children. They include `_error_box` and `_notes_box`."""
        raise NotImplementedError

    def _draw(self, changed: set[str]) -> None:
        """Update the plots and readouts that depend on the `changed` traits."""
        raise NotImplementedError

    def _subtitle(self) -> str:
        """Return the text beside the widget's name, which says what data is shown."""
        raise NotImplementedError

    def _reworded(self, note: str) -> str:
        """Return a warning as it is shown. A subclass may name its controls in it."""
        return note

    def _redraw(self, changed: set[str]) -> None:
        if not self._built:
            return
        is_in_background = threading.current_thread() is not threading.main_thread()
        if is_in_background and changed.isdisjoint(self._setting_names()):
            # A thread's results leave the controls alone, since the user may be moving one.
            self._draw(changed)
            return
        with self._quietly(), ExitStack() as held_messages:
            for bound, _ in self._bindings:
                if hasattr(bound, "readout"):  # only sliders have one
                    held_messages.enter_context(in_one_message(bound))
            self._draw(changed)
            self._title.value = (
                f'<span class="kp-title">{self._kind}</span>{muted(self._subtitle())}'
            )
            self._notes_box.value = notes_html(map(self._reworded, self.notes))
            self._update_controls()

    def _update_controls(self) -> None:
        """Give each bound control the value that the state has for it."""
        for bound, current in self._bindings:
            value = current()
            is_dragged = bound is getattr(self._this_thread, "dragged", None)
            if is_dragged and is_within_step(bound, bound.value, value):
                continue  # Our answer would reach the browser late, and pull the handle back.
            bound.value = value

    @property
    def _drawing(self) -> int:
        """The depth of `_quietly` in this thread. Another thread's redraw swallows no click."""
        return getattr(self._this_thread, "drawing", 0)

    @contextmanager
    def _quietly(self) -> Iterator[None]:
        """Move controls without their callbacks taking it for the user's doing."""
        self._this_thread.drawing = self._drawing + 1
        try:
            yield
        finally:
            self._this_thread.drawing -= 1

    def _report(self, error: Exception | None) -> None:
        if error is None:
            text = ""
        elif isinstance(error, InputError):
            text = str(error)
        else:
            text = f"{type(error).__name__}: {error}"
        self.set_trait("error", text)
        self._error_box.value = error_html(text)

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Show "Working…" and fade the plots if the block is slow. A quick one sends nothing."""

        def show_busy() -> None:
            self._busy.value = chip("Working…", GREY)

        timer = threading.Timer(_BUSY_AFTER_S, show_busy)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            self._busy.value = ""

    def _attempt(self, action: Callable[[], Any]) -> None:
        """Act for the user. JupyterLab would hide an exception or a warning, so show it here."""
        if self._drawing:  # We moved the control ourselves.
            return
        try:
            self._report(None)
            with self._working(), collect_warnings() as warnings:
                action()
            not_yet_shown = [each for each in dict.fromkeys(warnings) if each not in self.notes]
            if not_yet_shown:
                self._error_box.value += notes_html(not_yet_shown)
        except Exception as error:
            self._report(error)
            self._redraw(set(self._setting_names()))  # puts the refused control back

    def _bind(
        self, bound: ipywidgets.Widget, current: Callable[[], Any], change: Callable[[Any], Any]
    ) -> ipywidgets.Widget:
        """Keep a control at `current()`, and call `change` with what the user sets it to."""
        self._bindings.append((bound, current))

        def on_value(event: traitlets.Bunch) -> None:
            # A slider rounds what it is given to its step, and reports that as if it were moved.
            if self._drawing or is_within_step(bound, event.new, current()):
                return
            self._this_thread.dragged = bound
            try:
                self._attempt(lambda: change(event.new))
            finally:
                self._this_thread.dragged = None

        bound.observe(on_value, "value")
        return bound

    def _setting(
        self, name: str, kind: type[ipywidgets.Widget], *args: Any, **options: Any
    ) -> ipywidgets.Widget:
        """Return a control that is bound to the setting `name`. The rest is as for `control`."""
        made = control(kind, *args, **options).add_class(f"kp-{name}")
        return self._bind(
            made, lambda: getattr(self, name), lambda value: self.update(**{name: value})
        )

    def _button(
        self, label: str, tooltip: str, action: Callable[[], Any], **options: Any
    ) -> ipywidgets.Button:
        """Return a button that calls `action`, and shows any error in the widget."""
        made = ipywidgets.Button(description=label, tooltip=tooltip, **options)
        made.layout.width = "auto"
        made.on_click(lambda _: self._attempt(action))
        return made

    def _export_hint(self) -> str:
        """Return the line that lists what each file ending exports."""
        offered = [
            f"{kind} {' '.join(endings)}"
            for kind, endings in _EXPORTS.items()
            if endings[0] in self._endings()
        ]
        return "The ending picks what: " + "; ".join(offered)

    def _export_row(self) -> ipywidgets.Box:
        """Return the last row of every widget, which exports a file or loads a state."""
        hint = self._export_hint()
        name = control(ipywidgets.Text, "Export to", hint, 300)
        name.value = self._kind.lower() + self._endings()[0]
        overwrite = control(ipywidgets.Checkbox, "Overwrite", "Replace a file of that name", 95)
        self._done = ipywidgets.HTML(muted(hint), layout={"width": "100%"}).add_class("kp-small")

        def export() -> None:
            with self._telling(f"Wrote {name.value}."):
                self.export(name.value, overwrite=overwrite.value)
            self._done.value += _download_html(Path(name.value).expanduser())

        def load() -> None:
            with self._telling(f"Loaded {name.value}."):
                if Path(name.value).suffix.lower() in set(self._endings()) - {".json"}:
                    raise InputError("Type the name of a saved state, which ends in .json.")
                self.load(name.value)

        restore = self._button("Load state", "Restore from the .json file of this name", load)
        return row(
            name.add_class("kp-export"),
            self._button("Export", "Write the table, figure, code or state", export),
            restore.add_class("kp-opens"),
            overwrite,
            self._done,
        )

    @contextmanager
    def _telling(self, success: str) -> Iterator[None]:
        """Show how an export or a load went beside its button: the top may be out of sight."""
        try:
            with collect_warnings() as warnings:
                yield
        except Exception as error:
            self._done.value = error_html(str(error))
            raise
        self._done.value = notes_html(dict.fromkeys(warnings)) + escape(success)

    def _picture(self) -> Figure:
        """Return the figure that a saved notebook keeps in place of the widget."""
        return self.figure()

    def __repr__(self) -> str:
        return f"<{self._kind}>"

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        # The picture stands in for the widget where there is no kernel, as on GitHub.
        picture = base64.b64encode(figure_bytes(self._picture(), dpi=75)).decode()
        return {**super()._repr_mimebundle_(**options), "image/png": picture}
