"""What all widget states share: changes that succeed whole or not at all, saving, and export."""

import inspect
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import traitlets
from matplotlib.figure import Figure

from kpwidgets.base.errors import (
    InputError,
    PathLike,
    check_choice,
    check_number,
    collect_warnings,
    warn,
)
from kpwidgets.base.recipe import recipe_of
from kpwidgets.datasets import simulated_binary
from kpwidgets.io.files import as_paths, check_version, reading, writing
from kpwidgets.io.read import read
from kpwidgets.io.results import table_text
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.plots.common import figure_bytes
from kpwidgets.widgets.recipes import Builder, Checksums, Script, is_complete

STATE_VERSION = 1
_FORMAT = "kpwidgets-state"
_NOT_SETTINGS = ("format", "version", "widget", "steps_taken", "simulated_from", "tabs", "sha256")
MAX_STATE_BYTES = 50 * 2**20


class Number(traitlets.Float):
    """A float that also takes NumPy's numbers, and whose errors are ours."""

    def validate(self, obj: Any, value: Any) -> Any:
        return check_number(self.name or "The value", value)


class State(traitlets.HasTraits):
    """Settings, which are traits tagged ``setting=True``, and the results that follow from them.

    A subclass writes `_compute`. If that raises, the settings go back to what they were.
    """

    _kind: ClassVar[str]
    notes: Any = traitlets.Tuple(read_only=True, help="Doubts about the current result.")
    _pending: dict[str, Any] | None = None

    def _begin(self, **settings: Any) -> None:
        """Take the first settings, and from then on recompute at each change."""
        self._checksums = Checksums()
        self.observe(self._on_setting, names=self._setting_names())
        with self._changing() as before:
            self._set(settings)
            before.update({name: getattr(self, name) for name in self._setting_names()})

    def _setting_names(self) -> list[str]:
        return self.trait_names(setting=True)

    def _compute(self, changed: set[str]) -> dict[str, Any]:
        """Return the new values of the traits that depend on the `changed` settings."""
        raise NotImplementedError

    def _redraw(self, changed: set[str]) -> None:
        """Bring a view, if there is one, up to date with the `changed` traits."""

    def _write_code(self, script: Script) -> None:
        raise NotImplementedError

    def figure(self) -> Figure:
        """Return a matplotlib figure of the current result, fit for a paper."""
        raise NotImplementedError

    def code(self) -> str:
        """Return plain Python that gives the same result with no widget."""
        script = Script()
        self._write_code(script)
        return str(script)

    def update(self, **settings: Any) -> None:
        """Change several settings at once, and recompute once."""
        with self._changing():
            self._set(settings)

    def _set(self, settings: dict[str, Any]) -> None:
        for name, value in settings.items():
            check_choice(f"{self._kind} setting", name, self._setting_names())
            try:
                setattr(self, name, value)
            except traitlets.TraitError as error:
                raise InputError(str(error)) from None

    def _on_setting(self, change: Any) -> None:
        with self._changing() as before:
            before.setdefault(change.name, change.old)

    @contextmanager
    def _changing(self) -> Iterator[dict[str, Any]]:
        """Gather changes, with the values before them, and compute once at the end."""
        if self._pending is not None:
            yield self._pending
            return
        before: dict[str, Any] = {}
        self._pending = before
        try:
            yield before
            with collect_warnings():
                results = self._compute(set(before)) if before else {}
        except BaseException:
            for name, value in list(before.items()):
                self.set_trait(name, value)
            raise
        finally:
            self._pending = None
        self._publish(results, set(before))

    def _publish(self, results: dict[str, Any], changed: set[str] | None = None) -> None:
        """Set traits without recomputing. Observers hear of them once all are in place."""
        outer, self._pending = self._pending, {}
        try:
            with self.hold_trait_notifications():
                for name, value in results.items():
                    self.set_trait(name, value)
                fresh = {*(changed or ()), *results} & set(self._setting_names())
                self._checksums.of([recipe_of(getattr(self, name)) for name in fresh])
        finally:
            self._pending = outer
            self._redraw({*(changed or ()), *results})

    def _announce(self, **results: Any) -> None:
        """Set results from any thread. Unlike `_publish`, this leaves pending changes alone."""
        for name, value in results.items():
            self.set_trait(name, value)
        self._redraw(set(results))

    def _report(self, error: Exception | None) -> None:
        """Show, if there is a view, an error that no caller could catch."""

    def to_dict(self) -> dict[str, Any]:
        """Return the state as plain values. Data is recorded by how it was read or made."""
        settings = {name: recipe_of(getattr(self, name)) for name in self._setting_names()}
        for name, value in settings.items():
            if not is_complete(value):
                raise InputError(
                    f"The {name} of this {self._kind} was made in memory, so a saved state could "
                    "not find it again. Open it from a file first."
                )
        heading = {"format": _FORMAT, "version": STATE_VERSION, "widget": self._kind}
        return {**heading, **settings, "sha256": self._checksums.of(list(settings.values()))}

    def from_dict(self, state: dict[str, Any]) -> None:
        """Take on a state from `to_dict`."""
        try:
            self._restore(state, Builder())
        except InputError:
            raise
        except Exception as error:  # a call with the wrong arguments can fail in any way
            raise InputError(
                f"The state is damaged ({type(error).__name__}: {str(error)[:200]}). Save it anew."
            ) from error

    def _restore(self, state: Any, build: Builder) -> None:
        if not isinstance(state, dict) or state.get("format") != _FORMAT:
            raise InputError("This is not a saved kpwidgets state. Give a file made by save().")
        check_version(state.get("version"), STATE_VERSION, '"version"')
        if state.get("widget") != self._kind:
            raise InputError(f"The state is of a {state.get('widget')}. Load it into one of those.")
        build.checksums = state.get("sha256", {})
        if not isinstance(build.checksums, dict):
            raise InputError("The state's sha256 must give each file's checksum. Save it anew.")
        self._take(state, build)
        for path in build.changed:
            warn(
                f"{path}: The file has changed since the state was saved, so the numbers may "
                "differ. Put the earlier file back, or save the state anew."
            )
        if unknown := sorted(set(state) - {*self._setting_names(), *_NOT_SETTINGS}):
            warn(f"A {self._kind} has no setting {unknown[0]!r}, so it is ignored. Is it misspelt?")

    def _take(self, state: dict[str, Any], build: Builder) -> None:
        with collect_warnings():
            settings = {n: build(state[n]) for n in self._setting_names() if n in state}
        with self._changing() as before:
            self._set(settings)
            # Even those that are equal, so that none is reset as a consequence of another.
            before.update({n: getattr(self, n) for n in settings if n not in before})

    def _take_results(self, state: dict[str, Any]) -> None:
        """Bring back what a saved state holds besides its settings."""

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save the state as JSON."""
        text = json.dumps(self.to_dict(), indent=1, allow_nan=False)
        with writing(path, overwrite) as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")

    def load(self, path: PathLike) -> None:
        """Take on a saved state. Its data files are sought where they were, then beside it.

        A file whose content has changed since is used, with a warning that names it.
        """
        (file,) = as_paths(path)
        with reading(file):
            if file.stat().st_size > MAX_STATE_BYTES:
                raise InputError(
                    f"The file is beyond the {MAX_STATE_BYTES >> 20} MiB limit for a state. "
                    "Is it one?"
                )
            try:
                state = json.loads(file.read_bytes())
            except ValueError as error:
                where = f" (line {error.lineno})" if isinstance(error, json.JSONDecodeError) else ""
                raise InputError(f"This is not JSON{where}. Give a file made by save().") from None
            self._restore(state, Builder(file.parent))

    def export(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write what the name's ending asks for.

        A table (.ecsv, .csv, .tex), the figure (.pdf, .png, .svg), the code (.py) or the state
        (.json).
        """
        ending = check_choice("file ending", Path(path).suffix.lower(), self._endings())
        if ending == ".json":
            return self.save(path, overwrite=overwrite)
        with writing(path, overwrite) as scratch:
            self._export(scratch, ending)

    def _endings(self) -> list[str]:
        return [".ecsv", ".csv", ".tex", ".pdf", ".png", ".svg", ".py", ".json"]

    def _table_result(self) -> Any:
        raise NotImplementedError

    def _export(self, scratch: Path, ending: str) -> None:
        if ending in (".pdf", ".png", ".svg"):
            scratch.write_bytes(figure_bytes(self.figure(), ending, dpi=200))
        elif ending == ".py":
            scratch.write_text(self.code(), encoding="utf-8")
        else:
            scratch.write_text(table_text(self._table_result(), ending[1:]), encoding="utf-8")


StateType = TypeVar("StateType", bound=type[State])


def settings_in_signature(widget: StateType) -> StateType:
    """Spell out a widget's ``**settings``, so that Shift-Tab and `help` show each with its default.

    The settings are the widget's traits, so this keeps their names and defaults in one place.

    Parameters
    ----------
    widget : type
        A subclass of `State` that has its own ``__init__``, which ends in ``**settings``.

    Returns
    -------
    type
        The same class.
    """
    signature = inspect.signature(widget.__init__)
    *parameters, _settings = signature.parameters.values()
    for name, trait in widget.class_traits(setting=True).items():
        if name not in signature.parameters:
            keyword_only = inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(name, keyword_only, default=trait.default()))
    vars(widget)["__init__"].__signature__ = signature.replace(parameters=parameters)
    return widget


def as_data(data: Any) -> KernelPhases:
    """Accept `KernelPhases`, a path or paths, or None for the simulated example."""
    if data is None:
        return simulated_binary()
    if isinstance(data, KernelPhases):
        return data
    with collect_warnings():  # the widget shows them, from the data's notes
        return read(data)
