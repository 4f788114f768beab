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

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
PathLike = str | os.PathLike[str]
# A whole number for a repeatable draw, a generator to draw from, or None for fresh randomness.
Seed = int | np.random.Generator | None


class InputError(ValueError):
    """A file or argument that cannot be used. The message names the cause and the remedy."""


class KpwidgetsWarning(UserWarning):
    """A doubt that leaves a result usable."""


def counted(number: int, noun: str, ending: str = "s") -> str:
    """Return "1 set" or "2 sets"."""
    return f"{number} {noun}{ending * (number != 1)}"


def warn(*messages: str) -> None:
    """Issue each message as a `KpwidgetsWarning` that points at the user's own line."""
    collected = _collected.get()
    if collected is not None:
        collected.extend(messages)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, KpwidgetsWarning, stacklevel=level)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather our warnings in a list instead of issuing them. Safe across threads."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """Return `value` if it is a finite number in [low, high], or in (low, high] with `above`."""
    is_number = isinstance(value, numbers.Real) and math.isfinite(value)
    if is_number and low <= value <= high and not (above and value == low):
        return float(value)
    bounds = [f"{'above' if above else 'at least'} {low:g}"] if low > -math.inf else []
    bounds += [f"at most {high:g}"] if high < math.inf else []
    shown = f"{value:g}" if isinstance(value, float) else repr(value)
    raise InputError(", ".join([f"{name} must be a finite number", *bounds]) + f"; got {shown}.")


def check_positive(name: str, value: Any) -> float:
    """Return `value` if it is finite and above zero."""
    return check_number(name, value, 0, above=True)


def check_count(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` if it is a whole number in [low, high]."""
    if isinstance(value, numbers.Integral) and low <= int(value) <= high:
        return int(value)
    raise InputError(f"{name} must be a whole number from {low} to {high:,}; got {value!r}.")


def check_text(name: str, value: Any) -> str:
    """Return `value` if it is text."""
    if isinstance(value, str):
        return value
    raise InputError(f"{name} must be text; got {type(value).__name__}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if isinstance(value, str) and value in choices:
        return value
    raise InputError(f"Unknown {name} {value!r}. Choose from: {', '.join(choices)}.")


def check_array(
    name: str, value: Any, shape: tuple[int | None, ...], *, finite: bool = True
) -> np.ndarray:
    """Return a float copy of `value` with the given shape, where None stands for any length."""
    try:
        array = np.array(value, dtype=float)
        if array.ndim < len(shape) and None not in shape:
            array = np.broadcast_to(array, [n or 0 for n in shape]).copy()
    except (TypeError, ValueError):
        array = None
    if (
        array is None
        or array.ndim != len(shape)
        or any(wanted not in (None, got) for wanted, got in zip(shape, array.shape, strict=True))
    ):
        wanted = ", ".join("n" if n is None else str(n) for n in shape)
        got = "" if array is None else f"; got shape {array.shape}"
        raise InputError(f"{name} must be numbers of shape ({wanted}){got}.")
    if finite and not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Remove or replace those entries.")
    return array


def make_rng(seed: Seed) -> np.random.Generator:
    """Return a generator for `seed`: a whole number, a generator, or None for a fresh one."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number, 0 or more; got {seed!r}.") from None
