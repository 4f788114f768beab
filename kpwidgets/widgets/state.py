"""What all widget states share: changes that succeed whole or not at all, saving, and export."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import traitlets
from matplotlib.figure import Figure

from kpwidgets.base.errors import InputError, PathLike, check_choice, check_number, collect_warnings
from kpwidgets.base.recipe import recipe_of
from kpwidgets.base.result import Result
from kpwidgets.datasets import simulated_binary
from kpwidgets.io.files import as_paths, reading, writing
from kpwidgets.io.read import read
from kpwidgets.io.results import table_text
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.plots.common import figure_bytes
from kpwidgets.widgets import saved_state
from kpwidgets.widgets.checksums import Checksums
from kpwidgets.widgets.recipes import Builder, Script, is_complete
from kpwidgets.widgets.signature import SettingsSignature

MAX_STATE_BYTES = 50 * 2**20  # a state is read whole, so this bounds the memory that it takes
TABLE_ENDINGS = (".ecsv", ".csv", ".tex")
FIGURE_ENDINGS = (".pdf", ".png", ".svg")
DataLike = KernelPhases | PathLike | Iterable[PathLike] | None


class Number(traitlets.Float):
    """A trait for a finite float. It takes NumPy's numbers too, and raises `InputError`.

    Parameters
    ----------
    default_value : float or None, default 0.0
        The value until another is set.
    allow_none : bool, default False
        Whether the value may be None.
    **options
        Further arguments of `traitlets.Float`, such as ``help``.
    """

    def __init__(
        self, default_value: float | None = 0.0, allow_none: bool = False, **options: object
    ) -> None:
        super().__init__(default_value, allow_none, **options)  # type: ignore[call-overload]

    def validate(self, obj: traitlets.HasTraits, value: object) -> float:
        """Check a new value. Traitlets calls this whenever the trait is set.

        Parameters
        ----------
        obj : traitlets.HasTraits
            The state that has this trait.
        value : object
            The new value.

        Returns
        -------
        float
            The value, if it is a finite number.
        """
        return check_number(self.name or "The value", value)


class State(traitlets.HasTraits):
    """A widget's settings, which are traits tagged ``setting=True``, and the results that follow.

    A subclass declares its traits, calls `_begin` from its ``__init__``, and writes `_compute`,
    `_write_code`, `_table_result` and `figure`. Each change of a setting calls `_compute`. If that
    raises, the settings go back to what they were. ``docs/extending.md`` has an example.

    Parameters
    ----------
    *args, **kwargs
        Passed on to `traitlets.HasTraits`. Give the first settings to `_begin` instead.

    Attributes
    ----------
    notes : tuple of str
        Warnings about the current result.
    """

    _kind: ClassVar[str]  # the widget's public name
    notes: Any = traitlets.Tuple(read_only=True, help="Warnings about the current result.")
    # While a change is under way, the earlier value of each setting that it has touched.
    _pending: dict[str, Any] | None = None

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self._checksums = Checksums()

    def _compute(self, changed: set[str]) -> dict[str, Any]:
        """Return the new values of the traits that depend on the `changed` settings."""
        raise NotImplementedError

    def _write_code(self, script: Script) -> None:
        """Add to `script` the calls that give the current result."""
        raise NotImplementedError

    def _table_result(self) -> Result:
        """Return the result that is exported as a table."""
        raise NotImplementedError

    def _redraw(self, changed: set[str]) -> None:
        """Bring a view, if there is one, up to date with the `changed` traits."""

    def _report(self, error: Exception | None) -> None:
        """Show, if there is a view, an error that no caller could catch."""

    def figure(self) -> Figure:
        """Draw the current result, fit for a paper.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure.
        """
        raise NotImplementedError

    def code(self) -> str:
        """Write plain Python that gives the same result with no widget.

        Returns
        -------
        str
            A script. A comment marks any data that was made in memory, which you must define.
        """
        script = Script()
        self._write_code(script)
        return str(script)

    def update(self, **settings: object) -> None:
        """Change several settings at once, and recompute once.

        Parameters
        ----------
        **settings
            The new values, by the names under Parameters in the widget's own help.

        Raises
        ------
        InputError
            If a name is unknown or a value cannot be used. No setting changes then.
        """
        with self._changing():
            self._set(settings)

    def _begin(self, **settings: Any) -> None:
        """Take the first settings, and from then on recompute at each change."""
        self.observe(self._on_setting, names=self._setting_names())
        with self._changing() as before:
            self._set(settings)
            # Count every setting as changed, so that every result is computed.
            before.update({name: getattr(self, name) for name in self._setting_names()})

    def _setting_names(self) -> list[str]:
        return self.trait_names(setting=True)

    def _set(self, settings: dict[str, Any]) -> None:
        """Assign settings by name, and raise an `InputError` for a wrong name or type."""
        for name, value in settings.items():
            check_choice(f"{self._kind} setting", name, self._setting_names())
            try:
                setattr(self, name, value)
            except traitlets.TraitError as error:
                raise InputError(str(error)) from None

    def _on_setting(self, change: traitlets.Bunch) -> None:
        with self._changing() as before:
            before.setdefault(change.name, change.old)

    @contextmanager
    def _changing(self) -> Iterator[dict[str, Any]]:
        """Gather changes, with the values before them, and compute once at the end."""
        if self._pending is not None:  # An outer change is under way, and it will compute.
            yield self._pending
            return
        before: dict[str, Any] = {}
        self._pending = before
        try:
            yield before
            with collect_warnings():  # the results carry them, as notes
                results = self._compute(set(before)) if before else {}
        except BaseException:  # an interrupt too must leave the settings as they were
            for name, value in list(before.items()):
                self.set_trait(name, value)
            raise
        finally:
            self._pending = None
        self._publish(results, set(before))

    def _publish(self, results: dict[str, Any], changed: set[str] | None = None) -> None:
        """Set traits without recomputing. Observers hear of them once all are in place."""
        names = {*(changed or ()), *results}
        outer_change = self._pending
        self._pending = {}  # so that a setting among the results starts no new computation
        try:
            with self.hold_trait_notifications():
                for name, value in results.items():
                    self.set_trait(name, value)
                # Take the checksums of new data files at once: they may change before a save.
                new_settings = names & set(self._setting_names())
                self._checksums.of([recipe_of(getattr(self, name)) for name in new_settings])
        finally:
            self._pending = outer_change
            self._redraw(names)

    def _announce(self, **results: Any) -> None:
        """Set results from any thread. Unlike `_publish`, this leaves pending changes alone."""
        for name, value in results.items():
            self.set_trait(name, value)
        self._redraw(set(results))

    def to_dict(self) -> dict[str, Any]:
        """Return the state as plain values, ready for JSON.

        Returns
        -------
        dict
            Each setting, and each data file's SHA-256. Data is recorded by how it was read or made.

        Raises
        ------
        InputError
            If some data was made in memory, so that no recorded call could make it again.
        """
        settings = {name: recipe_of(getattr(self, name)) for name in self._setting_names()}
        for name, value in settings.items():
            if not is_complete(value):
                raise InputError(
                    f"The {name} of this {self._kind} was made in memory, so a saved state could "
                    "not find it again. Open it from a file first."
                )
        checksums = self._checksums.of(list(settings.values()))
        return {**saved_state.heading_for(self._kind), **settings, "sha256": checksums}

    def from_dict(self, state: dict[str, Any]) -> None:
        """Restore a state in this widget, reading or making its data again.

        Parameters
        ----------
        state : dict
            What `to_dict` returned, from the same kind of widget.
        """
        try:
            self._restore(state, Builder())
        except InputError:
            raise
        except Exception as error:  # a call with the wrong arguments can fail in any way
            raise InputError(
                f"The state is damaged ({type(error).__name__}: {str(error)[:200]}). Save it anew."
            ) from error

    def _restore(self, state: Any, build: Builder) -> None:
        """Check a saved state, take it on, and warn of whatever no longer matches it."""
        saved_state.check_heading(state, self._kind)
        build.checksums = saved_state.checksums_in(state)
        self._take(state, build)
        saved_state.warn_of_changed_files(build.changed)
        saved_state.warn_of_unknown_keys(state, self._kind, self._setting_names())

    def _take(self, state: dict[str, Any], build: Builder) -> None:
        """Build the settings of a saved state, and apply them as one change."""
        with collect_warnings():
            settings = {name: build(state[name]) for name in self._setting_names() if name in state}
        with self._changing() as before:
            self._set(settings)
            # Count even the equal ones as changed, so that none is reset because another changed.
            for name in settings:
                before.setdefault(name, getattr(self, name))

    def _take_results(self, state: dict[str, Any]) -> None:
        """Bring back what a saved state holds besides its settings."""

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save the state as JSON, for `load`. It names the data files, and holds no copy of them.

        Parameters
        ----------
        path : str or Path
            The file to write.
        overwrite : bool, default False
            Whether to replace a file that exists.
        """
        text = json.dumps(self.to_dict(), indent=1, allow_nan=False)
        with writing(path, overwrite) as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")

    def load(self, path: PathLike) -> None:
        """Restore a saved state in this widget.

        Its data files are sought where they were, and then beside the state's file. A data file
        whose content has changed since is used, with a warning that names it.

        Parameters
        ----------
        path : str or Path
            A file that `save` wrote, from the same kind of widget.
        """
        (file,) = as_paths(path)
        with reading(file):
            state = saved_state.read_json(file, MAX_STATE_BYTES)
            self._restore(state, Builder(file.parent))

    def export(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the table, figure, code or state, as the ending of the file's name asks.

        Parameters
        ----------
        path : str or Path
            The file to write: a table (.ecsv, .csv, .tex), the figure (.pdf, .png, .svg), the code
            (.py) or the state (.json). Some widgets also write their data or image (.fits).
        overwrite : bool, default False
            Whether to replace a file that exists.
        """
        ending = check_choice("file ending", Path(path).suffix.lower(), self._endings())
        if ending == ".json":
            self.save(path, overwrite=overwrite)
            return
        with writing(path, overwrite) as scratch:
            self._export(scratch, ending)

    def _endings(self) -> list[str]:
        """Return the endings that `export` takes. A view suggests the first."""
        return [*TABLE_ENDINGS, *FIGURE_ENDINGS, ".py", ".json"]

    def _export(self, scratch: Path, ending: str) -> None:
        """Write what `ending` asks for to `scratch`, which becomes the user's file on success."""
        if ending in FIGURE_ENDINGS:
            scratch.write_bytes(figure_bytes(self.figure(), ending, dpi=200))
        elif ending == ".py":
            scratch.write_text(self.code(), encoding="utf-8")
        else:
            scratch.write_text(table_text(self._table_result(), ending[1:]), encoding="utf-8")


StateType = TypeVar("StateType", bound=type[State])


def settings_in_signature(widget: StateType) -> StateType:
    """Spell out a widget's ``**settings``, so that Shift-Tab and `help` show each with its default.

    The settings appear in the order in which their traits are declared. If ``__init__`` chooses a
    setting's first value from the data, tag that trait ``automatic=True``, so that no untrue
    default is shown.

    Parameters
    ----------
    widget : type
        A subclass of `State` that has its own ``__init__``, which ends in ``**settings``.

    Returns
    -------
    type
        The same class.
    """
    signature = SettingsSignature(vars(widget)["__init__"])
    widget.__signature__ = signature  # type: ignore[attr-defined]
    return widget


def as_data(data: DataLike) -> KernelPhases:
    """Return `KernelPhases` as they are, those read from paths, or for None a simulated binary."""
    if data is None:
        return simulated_binary()
    if isinstance(data, KernelPhases):
        return data
    with collect_warnings():  # the widget shows them, from the data's notes
        return read(data)
