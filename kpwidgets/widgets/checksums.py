"""The checksums of the files that recipes read, by which a saved state notices a changed file."""

import hashlib
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

from kpwidgets.base.recipe import Recipe

# Calls whose first argument, and whose `calibrators`, name files.
TAKE_PATHS = ("Pupil.read", "extract", "read", "read_frames")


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
    """Return a file's SHA-256. `version` is only a key of the cache, and changes with the file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _calls_on_files(value: Any) -> Iterator[Recipe]:
    """Yield each call that reads files, however deep in `value` it lies."""
    if isinstance(value, dict):
        if value.get("call") in TAKE_PATHS:
            yield value
        for part in value.values():
            yield from _calls_on_files(part)
    elif isinstance(value, list):
        for part in value:
            yield from _calls_on_files(part)


def _paths(call: Recipe) -> Iterator[str]:
    """Yield the name of each file that a call reads."""
    for given in (call["args"][0], call["kwargs"].get("calibrators")):
        listed = given if isinstance(given, list) else [given]
        yield from (name for name in listed if isinstance(name, str))


class Checksums:
    """Remembers each file as it was when a widget first got its data, since it may change later."""

    def __init__(self) -> None:
        # By the id of a call: the call itself, so that its id is not reused, and its checksums.
        self._seen: dict[int, tuple[Recipe, dict[str, str | None]]] = {}

    def of(self, recipes: list[Any]) -> dict[str, str]:
        """Return the checksum of each file that the recipes read, by the file's name."""
        found: dict[str, str | None] = {}
        for call in _calls_on_files(recipes):
            if id(call) not in self._seen:
                self._seen[id(call)] = call, {name: checksum(Path(name)) for name in _paths(call)}
            _, checksums = self._seen[id(call)]
            found |= checksums
        return {name: digest for name, digest in found.items() if digest}
