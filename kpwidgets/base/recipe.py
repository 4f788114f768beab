"""Recipes: a record, in plain values, of the call that made an object.

They let a widget write `code()` for, and restore, the data that it was given.
"""

import inspect
import secrets
from collections.abc import Callable
from dataclasses import MISSING, fields
from typing import Any, TypeVar

import numpy as np

from kpwidgets.base.errors import make_rng
from kpwidgets.base.result import plain

Recipe = dict[str, Any]
Made = TypeVar("Made")

# Stands for an object that was made in memory and so cannot be made again.
UNKNOWN: Recipe = {"call": None, "args": [], "kwargs": {}}


def recipe(call: str, /, *args: Any, **kwargs: Any) -> Recipe:
    """Record a call to a public function, named without ``kp.``. Arguments of None are left out."""
    given = {name: recipe_of(value) for name, value in kwargs.items() if value is not None}
    return {"call": call, "args": [recipe_of(value) for value in args], "kwargs": given}


def made_by(made: Made, how: Recipe) -> Made:
    """Attach a recipe to a new frozen object, and return the object."""
    object.__setattr__(made, "_recipe", how)
    return made


def recipe_of(value: Any) -> Any:
    """Return `value` as plain values and recipes."""
    if hasattr(value, "_recipe"):
        return value._recipe or UNKNOWN
    if isinstance(value, list | tuple):
        return [recipe_of(item) for item in value]
    value = plain(value)
    return value if isinstance(value, str | int | float | list | dict | None) else UNKNOWN


def recipe_from_fields(made: Any) -> Recipe:
    """Record the call that builds a public dataclass, leaving out what is at its default."""
    given = {}
    for entry in fields(made):
        value = getattr(made, entry.name)
        if entry.init and (entry.default is MISSING or plain(value) != plain(entry.default)):
            given[entry.name] = value
    return recipe(type(made).__name__, **given)


def call_recipe(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Recipe:
    """Record a call, leaving out the keywords that are at their defaults."""
    parameters = inspect.signature(function).parameters
    changed = {
        name: value
        for name, value in kwargs.items()
        if name == "seed" or recipe_of(value) != recipe_of(parameters[name].default)
    }
    return recipe(function.__name__, *args, **changed)


def fixed_seed(seed: Any) -> int:
    """Return a whole number for any seed, so that a recipe can repeat the draw."""
    if seed is None:
        return secrets.randbits(32)
    rng = make_rng(seed)
    return int(seed) if isinstance(seed, int | np.integer) else int(rng.integers(2**32))
