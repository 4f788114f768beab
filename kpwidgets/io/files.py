"""Paths, errors that name their file, and writes that lose nothing."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from kpwidgets.base.errors import InputError, PathLike


class FileError(InputError):
    """An `InputError` whose message already names its file."""


def as_paths(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """Accept one path or several.

    Parameters
    ----------
    paths : path or iterable of paths
        The files. They need not exist.

    Returns
    -------
    list of Path
        At least one path, with a leading ``~`` expanded.
    """
    listed: list[PathLike]
    if isinstance(paths, Iterable) and not isinstance(paths, str | bytes):
        listed = list(paths)
    else:
        listed = [paths]
    if not listed:
        raise InputError("No file was given. If you used a pattern, check that it matches.")
    for path in listed:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Expected the path of a file; got {type(path).__name__}.")
    return [Path(os.path.expanduser(path)) for path in listed]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Check that `path` is a file with content, and name it in any error of the `with` block.

    Parameters
    ----------
    path : Path
        The file that the block reads.

    Raises
    ------
    FileError
        If the file cannot be read, or in place of any exception that the block raises.
    """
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
    """Check that a file may be written at `path`. Call it before long work, too.

    Parameters
    ----------
    path : path
        The file to write.
    overwrite : bool
        Whether a file that exists may be replaced.

    Returns
    -------
    Path
        The same path, with a leading ``~`` expanded.

    Raises
    ------
    FileError
        If the path is a folder, its folder is missing, or the file may not be replaced.
    """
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
    """Give a scratch path to write to, which replaces `path` only once the file is whole.

    Parameters
    ----------
    path : path
        The file to write.
    overwrite : bool, default False
        Whether a file that exists may be replaced.

    Yields
    ------
    Path
        A hidden file in the same folder. It is removed if the `with` block fails.
    """
    target = check_writable(path, overwrite)
    # The suffix is kept because astropy compresses a file whose name ends in .gz.
    scratch = target.with_name(f".{secrets.token_hex(6)}.part{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        check_writable(target, overwrite)  # another program may have made the file meanwhile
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

    Parameters
    ----------
    found : object
        The version as the file states it, or None if it states none.
    newest : int
        The version that this kpwidgets writes.
    stated_by : str, default "KPVERS"
        The keyword that holds the version, for the message.

    Raises
    ------
    InputError
        If the version is missing, not a whole number, or later than `newest`.
    """
    if found in range(1, newest + 1) and not isinstance(found, bool):
        return
    if found is None:
        stated = "states no version"
    elif isinstance(found, float):
        stated = f"is of version {found:g}"
    else:
        stated = f"is of version {found!r}"
    raise InputError(
        f"The file {stated} of its format ({stated_by}), and this kpwidgets reads up to "
        f"version {newest}. Upgrade to a newer kpwidgets, or write the file anew."
    )
