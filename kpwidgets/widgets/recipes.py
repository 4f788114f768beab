"""Turn recipes into Python source, or back into the objects that they record.

A state also keeps the checksums of the files that it was made from, so a changed one is noticed.
"""

import hashlib
import operator
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import takewhile
from pathlib import Path
from typing import Any

import kpwidgets as kp
from kpwidgets.base.errors import InputError
from kpwidgets.base.recipe import recipe_of

# Calls whose first argument is the object that they are called on.
_METHODS = {
    "ErrorBudget.to_data",
    "KernelPhases.inject",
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
    "ImageSets",
    "Kolmogorov",
    "Observation",
    "Priors",
    "Pupil",
    "Pupil.named",
    "Pupil.read",
    "Ring",
    "Sinusoid",
    "Telescope",
    "calibrate",
    "datasets.simulated_binary",
    "datasets.simulated_sets",
    "error_budget",
    "extract",
    "fit_companions",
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
# Code is run by its reader, so it too names only what is known.
_WRITTEN_CALLS = {*_CALLS, "contrast_curve", "sample"}
_MOST_LISTED = 4
_LINE_LENGTH = 96
# Calls whose first argument, and whose `calibrators`, name files.
TAKE_PATHS = ("Pupil.read", "extract", "read", "read_frames")


def _is_recipe(value: Any) -> bool:
    # A dict of roles may name a set "call", but holds no list.
    return isinstance(value, dict) and "call" in value and isinstance(value.get("args"), list)


def _filled(parts: list[str], indent: str) -> str:
    """Return a list of short parts, with as many on a line as fit."""
    if len(indent + ", ".join(parts)) < _LINE_LENGTH - 24:
        return f"[{', '.join(parts)}]"
    lines = [indent + "   "]
    for part in parts:
        if len(lines[-1] + part) + 2 > _LINE_LENGTH and lines[-1].strip():
            lines.append(indent + "   ")
        lines[-1] += f" {part},"
    return "\n".join(["[", *lines, indent + "]"])


def _shared_start(texts: list[str]) -> str:
    same = takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    return "".join(letters[0] for letters in same)


def _paths_source(paths: list[str], indent: str) -> str:
    """Name every file, unlike a pattern, but write what the names share only once."""
    head = re.sub(r"[^\W_]*\Z", "", _shared_start(paths))
    rests = [path[len(head) :] for path in paths]
    tail = re.sub(r"\A[^\W_]*", "", _shared_start([rest[::-1] for rest in rests])[::-1])
    parts = [repr(rest[: len(rest) - len(tail)]) for rest in rests]
    if not head and not tail:
        return _filled(parts, indent)
    inner, whole = indent + "    ", [repr(head)] * bool(head) + ["part"] + [repr(tail)] * bool(tail)
    return f"[\n{inner}{' + '.join(whole)}\n{inner}for part in {_filled(parts, inner)}\n{indent}]"


def is_complete(value: Any) -> bool:
    """Whether everything in a recipe can be made again."""
    if _is_recipe(value):
        return bool(value["call"]) and is_complete([value["args"], *value["kwargs"].values()])
    return not isinstance(value, list) or all(map(is_complete, value))


class Script:
    """Plain Python, built up line by line. Text from files only ever appears as a literal."""

    def __init__(self) -> None:
        self._lines = ["import kpwidgets as kp", ""]
        self._names: list[tuple[Any, str]] = []

    def assign(self, name: str, value: Any) -> str:
        """Add ``name = value``, unless the value has a name already. Return its name."""
        for earlier, earlier_name in self._names:
            if earlier == value and value["call"]:
                return earlier_name
        taken = {earlier_name for _, earlier_name in self._names}
        name = next(n for n in (name, *(f"{name}_{k}" for k in range(2, 999))) if n not in taken)
        if not value["call"]:
            self._lines.append(f"# `{name}` was made in memory, so it must be defined here.")
        else:
            self._lines.append(f"{name} = {self._source(value, len(name) + 3, '')}")
        self._names.append((value, name))
        return name

    def add(self, line: str) -> None:
        """Add a line as it is."""
        self._lines.append(line)

    def _source(self, value: Any, used: int, indent: str) -> str:
        for earlier, name in reversed(self._names):
            if earlier == value:
                return name
        if isinstance(value, list):
            if short := self._short_list(value, indent):
                return short
            opening, closing, items = "[", "]", [("", item) for item in value]
        elif isinstance(value, dict) and not _is_recipe(value):
            opening, closing, items = "{", "}", [(f"{key!r}: ", v) for key, v in value.items()]
        elif not _is_recipe(value):
            return repr(value)
        elif not value["call"]:
            return self.assign("given", value)
        elif value["call"] not in _WRITTEN_CALLS or not all(map(str.isidentifier, value["kwargs"])):
            raise InputError(
                f"Code cannot hold this call of {value['call']!r}. Open the data anew."
            )
        elif value["call"] == _ITEM:
            whole, index = value["args"]
            return f"{self._whole(whole)}[{index!r}]"
        elif value["call"] in _SUMS:
            return " + ".join(self._source(part, used, indent) for part in value["args"])
        else:
            opening, closing = f"kp.{value['call']}(", ")"
            items = [("", item) for item in value["args"]]
            if value["call"] in _METHODS:
                owner = self._source(items.pop(0)[1], used, indent)
                owner = (
                    f"({owner})" if value["args"][0]["call"] == "KernelPhases.__add__" else owner
                )
                opening = f"{owner}.{value['call'].partition('.')[2]}("
            items += [(f"{key}=", item) for key, item in value["kwargs"].items()]
        inner = indent + "    "
        parts = [key + self._source(item, len(inner + key), inner) for key, item in items]
        if not parts or used + len(opening + ", ".join(parts)) < _LINE_LENGTH:
            return opening + ", ".join(parts) + closing
        return "".join([opening, "\n", *(f"{inner}{part},\n" for part in parts), indent, closing])

    def _whole(self, how: Any) -> str:
        return self.assign("night" if how["call"] == "simulate_night" else "sets", how)

    def _short_list(self, items: list[Any], indent: str) -> str | None:
        """Return short source for many files, or for several sets of one night."""
        if len(items) > _MOST_LISTED and all(isinstance(item, str) for item in items):
            return _paths_source(items, indent)
        if len(items) < 2 or not all(_is_recipe(item) and item["call"] == _ITEM for item in items):
            return None
        wholes, indices = zip(*(item["args"] for item in items), strict=True)
        if any(whole != wholes[0] for whole in wholes):
            return None
        name, first, end = self._whole(wholes[0]), indices[0], indices[-1] + 1
        if indices == tuple(range(first, end)):
            return f"{name}[{first or ''}:{end}]"
        return f"[{name}[k] for k in {_filled(list(map(repr, indices)), indent)}]"

    def __str__(self) -> str:
        return "\n".join(self._lines) + "\n"


class Builder:
    """Makes the objects of a saved state, each once. Files are also sought in `folder`."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._built: list[tuple[Any, Any]] = []
        self.checksums: dict[str, Any] = {}  # of the files, as the state recorded them
        self.changed: list[Path] = []  # the files that no longer have theirs

    def __call__(self, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(self, value))
        if not _is_recipe(value):
            return value
        for earlier, built in self._built:
            if earlier == value:
                return built
        if value["call"] not in _CALLS:
            raise InputError(f"The state asks for {value['call']!r}, which a state may not call.")
        args = list(self(value["args"]))
        kwargs = {key: self(item) for key, item in value["kwargs"].items()}
        if value["call"] in TAKE_PATHS:
            args[0] = self._find(args[0])
            if "calibrators" in kwargs:
                kwargs["calibrators"] = self._find(kwargs["calibrators"])
        call = (
            operator.getitem if value["call"] == _ITEM else operator.attrgetter(value["call"])(kp)
        )
        built = call(*args, **kwargs)
        self._built.append((value, built))
        return built

    def reuse(self, made: Any) -> None:
        """Answer with `made` itself wherever its recipe comes up."""
        self._built.append((recipe_of(made), made))

    def _find(self, name: Any) -> Any:
        if isinstance(name, tuple):
            return list(map(self._find, name))
        if not isinstance(name, str):
            return name
        path = Path(name)
        places = [path, self._folder / path, self._folder / path.name] if self._folder else [path]
        places = [place for place in places if place.exists()] or [path]
        if name not in self.checksums:
            return places[0]
        same = next((place for place in places if checksum(place) == self.checksums[name]), None)
        if same is None and places[0] not in self.changed:
            self.changed.append(places[0])
        return same or places[0]


def checksum(path: Path) -> str | None:
    """Return a file's SHA-256, or None if it is no ordinary file that can be read."""
    try:
        if not path.is_file():
            return None
        about = path.stat()
        return _digest(path.resolve(), about.st_ino, about.st_size, about.st_ctime_ns)
    except (OSError, ValueError):
        return None


@lru_cache(maxsize=4096)
def _digest(path: Path, *version: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _calls_on_files(value: Any) -> Iterator[dict[str, Any]]:
    if isinstance(value, dict) and value.get("call") in TAKE_PATHS:
        yield value
    if isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _calls_on_files(part)


def _paths(call: dict[str, Any]) -> Iterator[str]:
    for given in (call["args"][0], call["kwargs"].get("calibrators")):
        listed = given if isinstance(given, list) else [given]
        yield from (name for name in listed if isinstance(name, str))


class Checksums:
    """Remembers each file as it was when its data first came by, since it may change later."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, dict[str, str | None]]] = {}

    def of(self, recipes: Any) -> dict[str, str]:
        """Return the checksum of each file that the recipes read."""
        found: dict[str, str | None] = {}
        for call in _calls_on_files(recipes):
            if id(call) not in self._seen:  # the call is kept too, so that its id is not reused
                self._seen[id(call)] = call, {name: checksum(Path(name)) for name in _paths(call)}
            found |= self._seen[id(call)][1]
        return {name: digest for name, digest in found.items() if digest}
