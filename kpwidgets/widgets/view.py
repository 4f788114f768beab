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
import numpy as np
import traitlets

from kpwidgets.base.errors import InputError, collect_warnings
from kpwidgets.base.result import escape
from kpwidgets.plots.common import GREY, figure_bytes
from kpwidgets.widgets.state import State

_STYLE = f"<style>{files('kpwidgets.widgets').joinpath('style.css').read_text('utf-8')}</style>"
_MOST_LINKED_BYTES = 5 * 2**20
_PATIENCE_S = 0.6  # before an action is shown to be at work
_EXPORTS = {
    "data": (".fits",),
    "table": (".ecsv", ".csv", ".tex"),
    "figure": (".pdf", ".png", ".svg"),
    "code": (".py",),
    "state": (".json",),
}


def row(*children: Any) -> ipywidgets.Box:
    """Lay controls side by side, wrapping when the page is narrow."""
    return ipywidgets.HBox(children).add_class("kp-row")


def panels(*children: Any) -> ipywidgets.Box:
    """Lay plots side by side, wrapping when the page is narrow."""
    return ipywidgets.HBox(children).add_class("kp-panels")


def column(*children: Any, width_px: int = 410) -> ipywidgets.Box:
    """Stack children in a panel."""
    return ipywidgets.VBox(children, layout={"width": f"{width_px}px"})


def heading(text: str) -> ipywidgets.HTML:
    """Return a section's heading."""
    return ipywidgets.HTML(f'<div class="kp-heading">{escape(text)}</div>')


def control(kind: Any, label: str, tooltip: str, width_px: int, **options: Any) -> Any:
    """Return a labelled control with a tooltip."""
    if kind is ipywidgets.Checkbox:
        options["indent"] = False
    made = kind(description=label, tooltip=tooltip, layout={"width": f"{width_px}px"}, **options)
    if hasattr(made.style, "description_width"):
        made.style.description_width = "initial"
    return made


def muted(text: str) -> str:
    """Return text as HTML, in the colour of a caption."""
    return f'<span class="kp-muted">{escape(text)}</span>'


def chip(text: str, colour: str) -> str:
    """Return a short verdict as HTML, in a coloured outline."""
    style = f"border-color:{colour};background:{colour}26"
    return f'<span class="kp-chip" style="{style}">{escape(text)}</span>'


def notes_html(notes: Iterable[str]) -> str:
    """Return doubts as HTML."""
    return "".join(f'<div class="kp-note">{escape(note)}</div>' for note in notes)


def error_html(text: str) -> str:
    """Return an error as HTML."""
    return text and f'<div class="kp-error" role="alert">{escape(text)}</div>'


def _download_html(path: Path) -> str:
    """Return a link that holds a file: a page under Voilà has no file browser."""
    if path.stat().st_size > _MOST_LINKED_BYTES:
        return ""
    address = f"data:application/octet-stream;base64,{base64.b64encode(path.read_bytes()).decode()}"
    return f' <a class="kp-link" download="{html.escape(path.name)}" href="{address}">Download</a>'


def show(widget: Any, visible: Any) -> None:
    """Show or hide a widget."""
    widget.layout.display = None if visible else "none"


def _is_within_step(slider: Any, one: Any, other: Any) -> bool:
    """Whether a control is a slider that would round two values to the same place."""
    if isinstance(slider, ipywidgets.FloatLogSlider):
        with np.errstate(divide="ignore"):
            one, other = np.log([one, other]) / np.log(slider.base)
    elif not isinstance(slider, ipywidgets.FloatSlider | ipywidgets.FloatRangeSlider):
        return False
    return bool(np.abs(np.subtract(one, other)).max() <= slider.step / 1.99)


@contextmanager
def _all_at_once(slider: Any) -> Iterator[None]:
    """Send a slider's new ends and then its value, in one message and in that order.

    Otherwise the browser clips the value to the wrong ends, and reports that as the user's doing.
    """
    with slider.hold_sync():
        before = slider.min, slider.max, slider.step
        yield
        if before != (slider.min, slider.max, slider.step):
            slider.send_state(["min", "max", "step", "value"])


class View(State, ipywidgets.VBox):
    """Base of the widgets. A subclass inherits its state too, and writes `_build` and `_draw`."""

    error = traitlets.Unicode(read_only=True, help="What the last action with the mouse raised.")
    _built = False

    def __init__(self, *args: Any, **settings: Any) -> None:
        super().__init__(*args, **settings)
        self._bindings: list[tuple[Any, Callable[[], Any]]] = []
        self._this_thread = threading.local()
        self._title, self._error_box, self._notes_box = (ipywidgets.HTML() for _ in range(3))
        style = ipywidgets.HTML(_STYLE, layout={"display": "none"})
        self._busy = ipywidgets.HTML().add_class("kp-busy")
        self.children = (style, self._busy, self._title, *self._build(), self._export_row())
        self.add_class("kp-widget")
        self._built = True
        self._redraw(set(self.trait_names()))

    def _build(self) -> list[Any]:
        """Return the children. They include `_error_box` and `_notes_box`."""
        raise NotImplementedError

    def _draw(self, changed: set[str]) -> None:
        raise NotImplementedError

    def _subtitle(self) -> str:
        raise NotImplementedError

    def _reworded(self, note: str) -> str:
        return note

    def _redraw(self, changed: set[str]) -> None:
        if not self._built:
            return
        # A thread's results leave the controls alone, since the user may be moving one.
        if threading.current_thread() is not threading.main_thread() and not changed & set(
            self._setting_names()
        ):
            return self._draw(changed)
        with self._quietly(), ExitStack() as held:
            for bound, _ in self._bindings:
                if hasattr(bound, "readout"):
                    held.enter_context(_all_at_once(bound))
            self._draw(changed)
            self._title.value = (
                f'<span class="kp-title">{self._kind}</span>'
                f'<span class="kp-muted">{escape(self._subtitle())}</span>'
            )
            self._notes_box.value = notes_html(map(self._reworded, self.notes))
            for bound, current in self._bindings:
                value = current()
                # The answer to a drag reaches the browser late, and would pull the handle back.
                is_moving = bound is getattr(self._this_thread, "moving", None)
                if not (is_moving and _is_within_step(bound, bound.value, value)):
                    bound.value = value

    @property
    def _drawing(self) -> int:
        """Counted for each thread, so that one that redraws does not swallow the user's click."""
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
        text = "" if error is None else str(error)
        if error is not None and not isinstance(error, InputError):
            text = f"{type(error).__name__}: {text}"
        self.set_trait("error", text)
        self._error_box.value = error_html(text)

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Say so, and fade the plots, if what is done inside is slow. A drag sends nothing more."""
        timer = threading.Timer(_PATIENCE_S, setattr, (self._busy, "value", chip("Working…", GREY)))
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            self._busy.value = ""

    def _attempt(self, action: Callable[[], Any]) -> None:
        """Act for the user. JupyterLab would hide an exception or a warning, so show it here."""
        if self._drawing:
            return
        try:
            self._report(None)
            with self._working(), collect_warnings() as doubts:
                action()
            if news := [doubt for doubt in dict.fromkeys(doubts) if doubt not in self.notes]:
                self._error_box.value += notes_html(news)
        except Exception as error:
            self._report(error)
            self._redraw(set(self._setting_names()))

    def _bind(self, bound: Any, current: Callable[[], Any], change: Callable[[Any], Any]) -> Any:
        """Keep a control at `current()`, and call `change` with what the user sets it to."""
        self._bindings.append((bound, current))

        def on_value(event: Any) -> None:
            # A slider rounds what it is given to its step, and reports that as if it were moved.
            if self._drawing or _is_within_step(bound, event.new, current()):
                return
            self._this_thread.moving = bound
            try:
                self._attempt(lambda: change(event.new))
            finally:
                self._this_thread.moving = None

        bound.observe(on_value, "value")
        return bound

    def _setting(self, name: str, kind: Any, *args: Any, **options: Any) -> Any:
        """Return a control for a setting."""
        made = control(kind, *args, **options).add_class(f"kp-{name}")
        return self._bind(made, lambda: getattr(self, name), lambda v: self.update(**{name: v}))

    def _button(self, label: str, tooltip: str, action: Callable[[], Any], **options: Any) -> Any:
        made = ipywidgets.Button(description=label, tooltip=tooltip, **options)
        made.layout.width = "auto"
        made.on_click(lambda _: self._attempt(action))
        return made

    def _export_row(self) -> Any:
        offered = [kind for kind, endings in _EXPORTS.items() if endings[0] in self._endings()]
        hint = "The ending picks what: " + "; ".join(
            f"{kind} {' '.join(_EXPORTS[kind])}" for kind in offered
        )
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
            with collect_warnings() as doubts:
                yield
        except Exception as error:
            self._done.value = error_html(str(error))
            raise
        self._done.value = notes_html(dict.fromkeys(doubts)) + escape(success)

    def _picture(self) -> Any:
        return self.figure()

    def __repr__(self) -> str:
        return f"<{self._kind}>"

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        # The picture stands in for the widget where there is no kernel, as on GitHub.
        picture = base64.b64encode(figure_bytes(self._picture(), dpi=75)).decode()
        return {**super()._repr_mimebundle_(**options), "image/png": picture}
