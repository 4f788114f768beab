"""Turn recipes into Python source, or back into the objects that they record.

A recipe (see `kpwidgets.base.recipe`) records the call that made an object. `Script` writes it for
a widget's `code`, and `Builder` makes the call again for its `load`.
"""

import operator
import re
from pathlib import Path
from typing import Any

import kpwidgets as kp
from kpwidgets.base.errors import InputError
from kpwidgets.base.recipe import Recipe, recipe_of
from kpwidgets.widgets.checksums import TAKE_PATHS, checksum

# Calls whose first argument is the object that they are called on.
_METHODS = {
    "ErrorBudget.to_data",
    "KernelPhases.inject",
    "KernelPhases.with_amplitudes",
    "Pupil.mirrored",
    "Pupil.sampled",
    "Pupil.scaled",
    "Pupil.turned",
    "Pupil.with_holes",
}
_ITEM = "list.__getitem__"  # one set of a night
_SUMS = {"ImageSets.__add__", "KernelPhases.__add__"}
# A saved state may call these and nothing else.
_CALLS = {
    "Companion",
    "Filter",
    "Gaussian",
    "ImageSets",
    "Kolmogorov",
    "Observation",
    "Priors",
    "Pupil",
    "Pupil.named",
    "Pupil.read",
    "ResolvedFlux",
    "Ring",
    "Scene",
    "Sinusoid",
    "Star",
    "Telescope",
    "calibrate",
    "datasets.simulated_binary",
    "datasets.simulated_sets",
    "error_budget",
    "extract",
    "fit_companions",
    "fit_scene",
    _ITEM,
    "maxent",
    "optimise_mask",
    "read",
    "read_frames",
    "simulate",
    "simulate_night",
    *_METHODS,
    *_SUMS,
}
# Users run the code that a widget writes, so it too may hold only known calls.
_WRITTEN_CALLS = {*_CALLS, "contrast_curve", "sample"}
_MAX_LISTED_PATHS = 4  # a longer list is written with its common parts taken out
_LINE_LENGTH = 96
_ROOM_FOR_CALL = 24  # the characters left free on a line for the call around a list
_INDENT = "    "


def _is_recipe(value: object) -> bool:
    # A dict of roles may name a set "call", but holds no list.
    return isinstance(value, dict) and "call" in value and isinstance(value.get("args"), list)


def _is_item(value: Any) -> bool:
    """Whether a value is the recipe of one set taken from a night."""
    return _is_recipe(value) and value["call"] == _ITEM


def is_complete(value: Any) -> bool:
    """Whether everything in a recipe can be made again, which an object made in memory cannot."""
    if _is_recipe(value):
        return bool(value["call"]) and is_complete([value["args"], *value["kwargs"].values()])
    if isinstance(value, list):
        return all(map(is_complete, value))
    return True


def _filled_list(parts: list[str], indent: str) -> str:
    """Return the source of a list of short parts, with as many on a line as fit."""
    if len(indent + ", ".join(parts)) < _LINE_LENGTH - _ROOM_FOR_CALL:
        return f"[{', '.join(parts)}]"
    new_line = indent + _INDENT[:-1]  # each part brings its own space
    lines = [new_line]
    for part in parts:
        entry = f" {part},"
        if len(lines[-1] + entry) > _LINE_LENGTH and lines[-1].strip():
            lines.append(new_line)
        lines[-1] += entry
    return "\n".join(["[", *lines, indent + "]"])


def _common_start(texts: list[str]) -> str:
    """Return the longest text with which all of `texts` start."""
    start = texts[0]
    for text in texts:
        while not text.startswith(start):
            start = start[:-1]
    return start


def _paths_source(paths: list[str], indent: str) -> str:
    """Return source that names every file, unlike a pattern, but writes what they share once."""
    # Cut only at punctuation, so that a file's number or name stays whole.
    head = re.sub(r"[^\W_]*\Z", "", _common_start(paths))
    rests = [path.removeprefix(head) for path in paths]
    common_end = _common_start([rest[::-1] for rest in rests])[::-1]
    tail = re.sub(r"\A[^\W_]*", "", common_end)
    parts = [repr(rest.removesuffix(tail)) for rest in rests]
    if not head and not tail:
        return _filled_list(parts, indent)

    whole_path = "part"
    if head:
        whole_path = f"{head!r} + {whole_path}"
    if tail:
        whole_path = f"{whole_path} + {tail!r}"
    inner = indent + _INDENT
    return f"[\n{inner}{whole_path}\n{inner}for part in {_filled_list(parts, inner)}\n{indent}]"


class Script:
    """Plain Python, built up line by line. Text from files only ever appears as a literal.

    ``str(script)`` gives the source.
    """

    def __init__(self) -> None:
        self._lines = ["import kpwidgets as kp", ""]
        self._named: list[tuple[Recipe, str]] = []

    def assign(self, name: str, value: Recipe) -> str:
        """Add the line ``name = value``, unless the value has a name already.

        Parameters
        ----------
        name : str
            The variable's name. If it is taken, a number is added, as in ``data_2``.
        value : dict
            A recipe. For an object made in memory, a comment asks the user to define it.

        Returns
        -------
        str
            The name that the value has in the script.
        """
        is_known = bool(value["call"])  # all objects made in memory have the same recipe
        for earlier, earlier_name in self._named:
            if is_known and earlier == value:
                return earlier_name
        name = self._unused_name(name)
        if is_known:
            source = self._source(value, len(f"{name} = "), "")
            self._lines.append(f"{name} = {source}")
        else:
            self._lines.append(f"# `{name}` was made in memory, so it must be defined here.")
        self._named.append((value, name))
        return name

    def add(self, line: str) -> None:
        """Add a line as it is."""
        self._lines.append(line)

    def __str__(self) -> str:
        return "\n".join(self._lines) + "\n"

    def _unused_name(self, stem: str) -> str:
        taken = {name for _, name in self._named}
        name = stem
        number = 1
        while name in taken:
            number += 1
            name = f"{stem}_{number}"
        return name

    def _source(self, value: Any, column: int, indent: str) -> str:
        """Return the source of a value that starts at `column` of a line with this `indent`."""
        for earlier, name in reversed(self._named):
            if earlier == value:
                return name
        if _is_recipe(value):
            return self._call_source(value, column, indent)
        if isinstance(value, list):
            short = self._short_list(value, indent)
            if short:
                return short
            return self._bracketed("[", [("", item) for item in value], "]", column, indent)
        if isinstance(value, dict):
            items = [(f"{key!r}: ", item) for key, item in value.items()]
            return self._bracketed("{", items, "}", column, indent)
        return repr(value)

    def _call_source(self, how: Recipe, column: int, indent: str) -> str:
        """Return the source of a recipe's call."""
        call = how["call"]
        if not call:
            return self.assign("given", how)
        if call not in _WRITTEN_CALLS or not all(map(str.isidentifier, how["kwargs"])):
            raise InputError(f"Code cannot hold this call of {call!r}. Open the data anew.")
        args = how["args"]
        if call == _ITEM:
            night, index = args
            return f"{self._name_of_night(night)}[{index!r}]"
        if call in _SUMS:
            return " + ".join(self._source(part, column, indent) for part in args)

        function = f"kp.{call}"
        if call in _METHODS:
            owner, *args = args
            owner_source = self._source(owner, column, indent)
            if owner["call"] == "KernelPhases.__add__":
                owner_source = f"({owner_source})"
            _, _, method = call.partition(".")
            function = f"{owner_source}.{method}"
        items = [("", item) for item in args]
        items += [(f"{key}=", item) for key, item in how["kwargs"].items()]
        return self._bracketed(f"{function}(", items, ")", column, indent)

    def _bracketed(
        self, opening: str, items: list[tuple[str, Any]], closing: str, column: int, indent: str
    ) -> str:
        """Return (prefix, value) items in brackets: on one line if they fit, or else one a line."""
        inner = indent + _INDENT
        parts = [prefix + self._source(item, len(inner + prefix), inner) for prefix, item in items]
        one_line = opening + ", ".join(parts)
        if not parts or column + len(one_line) < _LINE_LENGTH:
            return one_line + closing
        lines = [f"{inner}{part}," for part in parts]
        return "\n".join([opening, *lines, indent + closing])

    def _name_of_night(self, how: Recipe) -> str:
        """Give a whole night a name, so that it is made once for all the sets taken from it."""
        return self.assign("night" if how["call"] == "simulate_night" else "sets", how)

    def _short_list(self, items: list[Any], indent: str) -> str | None:
        """Return short source for many files or for several sets of one night, or else None."""
        if len(items) > _MAX_LISTED_PATHS and all(isinstance(item, str) for item in items):
            return _paths_source(items, indent)
        if len(items) < 2 or not all(map(_is_item, items)):
            return None
        nights, indices = zip(*(item["args"] for item in items), strict=True)
        if any(night != nights[0] for night in nights):
            return None
        name = self._name_of_night(nights[0])
        start = indices[0]
        stop = indices[-1] + 1
        if indices == tuple(range(start, stop)):
            return f"{name}[{start or ''}:{stop}]"
        return f"[{name}[k] for k in {_filled_list(list(map(repr, indices)), indent)}]"


class Builder:
    """Makes the objects of a saved state from their recipes, each of them once.

    Parameters
    ----------
    folder : Path, optional
        The state's folder. Data files are sought there too.

    Attributes
    ----------
    checksums : dict
        The SHA-256 that the state recorded for each file's name. The caller fills this in.
    changed : list of Path
        The files that were read although their checksum is another.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._built: list[tuple[Recipe, Any]] = []
        self.checksums: dict[str, Any] = {}
        self.changed: list[Path] = []

    def __call__(self, value: Any) -> Any:
        """Return the object that a recipe records, a tuple for a list, or else the value itself."""
        if isinstance(value, list):
            return tuple(map(self, value))
        if not _is_recipe(value):
            return value
        for earlier, built in self._built:
            if earlier == value:
                return built
        built = self._make_call(value)
        self._built.append((value, built))
        return built

    def reuse(self, made: Any) -> None:
        """Answer with `made` itself wherever its recipe comes up."""
        self._built.append((recipe_of(made), made))

    def _make_call(self, how: Recipe) -> Any:
        """Build a recipe's arguments and make its call, if a state may."""
        call = how["call"]
        if call not in _CALLS:
            raise InputError(f"The state asks for {call!r}, which a state may not call.")
        args = list(self(how["args"]))
        kwargs = {key: self(item) for key, item in how["kwargs"].items()}
        if call in TAKE_PATHS:
            args[0] = self._find(args[0])
            if "calibrators" in kwargs:
                kwargs["calibrators"] = self._find(kwargs["calibrators"])
        function = operator.getitem if call == _ITEM else operator.attrgetter(call)(kp)
        return function(*args, **kwargs)

    def _find(self, name: Any) -> Any:
        """Return the path of a recorded file, or of several. An unchanged copy is preferred."""
        if isinstance(name, tuple):
            return list(map(self._find, name))
        if not isinstance(name, str):  # such as frames, which `extract` takes too
            return name
        candidates = self._candidates(Path(name))
        if name not in self.checksums:
            return candidates[0]
        for path in candidates:
            if checksum(path) == self.checksums[name]:
                return path
        if candidates[0] not in self.changed:
            self.changed.append(candidates[0])
        return candidates[0]

    def _candidates(self, path: Path) -> list[Path]:
        """Return the files that `path` may mean, or itself if there is none, for the error."""
        candidates = [path]
        if self._folder:
            candidates += [self._folder / path, self._folder / path.name]
        return [each for each in candidates if each.exists()] or [path]
