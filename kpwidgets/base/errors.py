"""The project's error and warning, and the checks on arguments that raise them."""

import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

# A file's path, as text or as a `pathlib.Path`.
PathLike = str | os.PathLike[str]
# A whole number for a repeatable draw, a generator to draw from, or None for fresh randomness.
Seed = int | np.random.Generator | None

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
# The list that `warn` adds to inside `collect_warnings`. Each thread has its own.
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class InputError(ValueError):
    """A file or argument that cannot be used. The message names the cause and the remedy."""


class KpwidgetsWarning(UserWarning):
    """A problem that leaves a result usable, but that the user should know about."""


def counted(number: int, noun: str, ending: str = "s") -> str:
    """Return a number with its noun, such as "1 set" or "2 sets". `ending` makes the plural."""
    if number == 1:
        return f"{number} {noun}"
    return f"{number} {noun}{ending}"


def warn(*messages: str) -> None:
    """Issue each message as a `KpwidgetsWarning` that points at the user's own line.

    Parameters
    ----------
    *messages : str
        The warnings. Inside `collect_warnings` they go to its list instead.
    """
    collected = _collected.get()
    if collected is not None:
        collected.extend(messages)
        return

    # Climb the stack to the first caller that is not in this package.
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        level += 1
    for message in messages:
        warnings.warn(message, KpwidgetsWarning, stacklevel=level)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather our warnings in a list instead of issuing them.

    Unlike `warnings.catch_warnings`, this is safe across threads.

    Yields
    ------
    list of str
        The messages that `warn` is given inside the ``with`` block, in order.
    """
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """Check that an argument is a finite number within bounds.

    Parameters
    ----------
    name : str
        What the message calls the argument.
    value : object
        What the user gave.
    low, high : float, optional
        The least and the greatest value allowed. By default there is no bound.
    above : bool, default False
        Whether to refuse `low` itself.

    Returns
    -------
    float
        The value.

    Raises
    ------
    InputError
        If the value is not such a number.
    """
    is_number = isinstance(value, numbers.Real) and math.isfinite(value)
    if is_number and low <= value <= high and not (above and value == low):
        return float(value)

    demands = [f"{name} must be a finite number"]
    if low > -math.inf:
        demands.append(f"above {low:g}" if above else f"at least {low:g}")
    if high < math.inf:
        demands.append(f"at most {high:g}")
    shown = f"{value:g}" if isinstance(value, float) else repr(value)
    raise InputError(f"{', '.join(demands)}; got {shown}.")


def check_positive(name: str, value: object) -> float:
    """Return `value` as a float if it is finite and above zero, or raise `InputError`."""
    return check_number(name, value, 0, above=True)


def check_count(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int if it is a whole number in [low, high], or raise `InputError`."""
    if isinstance(value, numbers.Integral) and low <= int(value) <= high:
        return int(value)
    raise InputError(f"{name} must be a whole number from {low} to {high:,}; got {value!r}.")


def check_text(name: str, value: object) -> str:
    """Return `value` if it is text, or raise `InputError`."""
    if isinstance(value, str):
        return value
    raise InputError(f"{name} must be text; got {type(value).__name__}.")


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`, or raise an `InputError` that lists them."""
    if isinstance(value, str) and value in choices:
        return value
    raise InputError(f"Unknown {name} {value!r}. Choose from: {', '.join(choices)}.")


def check_array(
    name: str, value: object, shape: tuple[int | None, ...], *, finite: bool = True
) -> np.ndarray:
    """Check that an argument is an array of numbers with the right shape.

    Parameters
    ----------
    name : str
        What the message calls the argument.
    value : object
        What the user gave.
    shape : tuple of int or None
        The length of each axis, or None for any length. If every length is given, a value with
        fewer axes is broadcast, so one number may stand for all.
    finite : bool, default True
        Whether to refuse NaN and infinity.

    Returns
    -------
    ndarray of float
        A copy of the value.

    Raises
    ------
    InputError
        If the value is not such an array.
    """
    try:
        array = np.array(value, dtype=float)
        lengths = [length for length in shape if length is not None]
        if array.ndim < len(shape) and len(lengths) == len(shape):
            array = np.broadcast_to(array, lengths).copy()
    except (TypeError, ValueError):
        array = None

    if array is None or not _has_shape(array, shape):
        wanted = ", ".join("n" if length is None else str(length) for length in shape)
        got = "" if array is None else f"; got shape {array.shape}"
        raise InputError(f"{name} must be numbers of shape ({wanted}){got}.")
    if finite and not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Remove or replace those entries.")
    return array


def _has_shape(array: np.ndarray, shape: tuple[int | None, ...]) -> bool:
    """Return whether an array has this shape, where None stands for any length."""
    if array.ndim != len(shape):
        return False
    return all(wanted in (None, got) for wanted, got in zip(shape, array.shape, strict=True))


def make_rng(seed: Seed) -> np.random.Generator:
    """Return a generator for `seed`: a whole number, a generator, or None for a fresh one."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number, 0 or more; got {seed!r}.") from None
