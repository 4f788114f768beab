"""Paths, errors that name their file, and writes that lose nothing."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from kpwidgets.base.errors import InputError, PathLike


class FileError(InputError):
    """An `InputError` whose message already names its file."""


def as_paths(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """Accept one path or several."""
    several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes)
    listed: list[Any] = list(paths) if several else [paths]  # type: ignore[arg-type]
    if not listed:
        raise InputError("No file was given. If you used a pattern, check that it matches.")
    for path in listed:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Expected the path of a file; got {type(path).__name__}.")
    return [Path(os.path.expanduser(path)) for path in listed]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Check that `path` is a file with content, and turn what goes wrong inside into its error."""
    try:
        if path.is_dir():
            raise InputError("This is a folder. Give the files in it.")
        if not path.exists():
            raise InputError("No such file. Check the name and the folder.")
        if not path.is_file():
            raise InputError("This is not an ordinary file. Save the data to one first.")
        if not path.stat().st_size:
            raise InputError("The file is empty. Copy or download it again.")
        yield
    except FileError:
        raise
    except InputError as error:
        raise FileError(f"{path}: {error}") from None
    except PermissionError:
        raise FileError(f"{path}: No permission to read the file. Check its owner.") from None
    except MemoryError:
        raise FileError(f"{path}: The file does not fit in memory. Split it up.") from None
    except Exception as error:
        # Parsers fail on a damaged file with almost any type of exception.
        raise FileError(
            f"{path}: The file is damaged or breaks its format ({type(error).__name__}: "
            f"{str(error)[:200]}). Copy it again, or write it anew."
        ) from error


def check_writable(path: PathLike, overwrite: bool) -> Path:
    """Return `path` if a file may be written there. Call it before long work, too."""
    (target,) = as_paths(path)
    if os.path.isdir(target):
        raise FileError(f"{target}: This is a folder. Give the name of a file.")
    if not os.path.isdir(target.parent):
        raise FileError(f"{target}: The folder {target.parent} does not exist. Create it first.")
    if os.path.lexists(target) and not overwrite:
        raise FileError(f"{target}: The file exists. Choose another name, or ask to overwrite it.")
    return target


@contextmanager
def writing(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """Give a scratch path to write to, which takes the place of `path` only once it is whole."""
    target = check_writable(path, overwrite)
    scratch = target.with_name(f".{secrets.token_hex(6)}.part{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        check_writable(target, overwrite)
        scratch.replace(target)
    except OSError as error:
        raise FileError(
            f"{target}: Cannot write the file ({error.strerror or error}). "
            "Check the folder's permissions and free space."
        ) from error
    finally:
        scratch.unlink(missing_ok=True)


def check_version(found: object, newest: int, stated_by: str = "KPVERS") -> None:
    """Accept every version of one of our formats from 1 to `newest`, and refuse any other.

    `stated_by` names the keyword that holds the version, for the message.
    """
    if isinstance(found, bool) or found not in range(1, newest + 1):
        shown = f"{found:g}" if isinstance(found, float) else repr(found)
        stated = "states no version" if found is None else f"is of version {shown}"
        raise InputError(
            f"The file {stated} of its format ({stated_by}), and this kpwidgets reads up to "
            f"version {newest}. Upgrade to a newer kpwidgets, or write the file anew."
        )
