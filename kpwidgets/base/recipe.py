"""Recipes: a record, in plain values, of the call that made an object.

They let a widget write `code()` for, and restore, the data that it was given. An object keeps its
recipe in the attribute `_recipe`. An argument that has a recipe of its own is recorded by it, so
recipes nest as the calls did.
"""

import inspect
import secrets
from collections.abc import Callable
from dataclasses import MISSING, fields
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, overload

import numpy as np

from kpwidgets.base.errors import Seed, make_rng
from kpwidgets.base.result import plain

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

# The keys are "call", "args" and "kwargs".
Recipe = dict[str, Any]
# What JSON can hold.
PlainValue = str | int | float | list | dict | None
Made = TypeVar("Made")

# Stands for an object that was made in memory and so cannot be made again.
UNKNOWN: Recipe = {"call": None, "args": [], "kwargs": {}}


class HasRecipe(Protocol):
    """An object that keeps the record of the call that made it."""

    @property
    def _recipe(self) -> Recipe | None: ...


def recipe(call: str, /, *args: object, **kwargs: object) -> Recipe:
    """Record a call to a public function.

    Parameters
    ----------
    call : str
        The function's name without ``kp.``, such as ``"Pupil.named"``.
    *args : object
        Its positional arguments. Each is recorded by `recipe_of`.
    **kwargs : object
        Its keyword arguments. Those that are None are left out.

    Returns
    -------
    dict
        The recipe, with the keys "call", "args" and "kwargs".

    Examples
    --------
    >>> recipe("read", "star.oifits", target="Vega", mjd=None)
    {'call': 'read', 'args': ['star.oifits'], 'kwargs': {'target': 'Vega'}}
    """
    given = {name: recipe_of(value) for name, value in kwargs.items() if value is not None}
    return {"call": call, "args": [recipe_of(value) for value in args], "kwargs": given}


def made_by(made: Made, how: Recipe) -> Made:
    """Attach a recipe to a new object, even a frozen one.

    Parameters
    ----------
    made : object
        The object, which is changed in place.
    how : dict
        The call that made it, from `recipe`.

    Returns
    -------
    object
        The same object.
    """
    object.__setattr__(made, "_recipe", how)
    return made


@overload
def recipe_of(value: HasRecipe) -> Recipe: ...
@overload
def recipe_of(value: object) -> PlainValue: ...
def recipe_of(value: object) -> PlainValue:
    """Describe an argument in plain values and recipes.

    Parameters
    ----------
    value : object
        An object with a recipe, a number, text, an array, or a list or tuple of these.

    Returns
    -------
    dict, list, str, int, float or None
        The object's recipe, or else the value as JSON would hold it. An object that cannot be
        made again gives a recipe whose "call" is None.
    """
    if hasattr(value, "_recipe"):
        return value._recipe or UNKNOWN
    if isinstance(value, list | tuple):
        return [recipe_of(item) for item in value]
    value = plain(value)
    return value if isinstance(value, PlainValue) else UNKNOWN


def recipe_from_fields(made: "DataclassInstance") -> Recipe:
    """Record the call that builds a public dataclass.

    Parameters
    ----------
    made : dataclass instance
        The object, such as a `Filter`.

    Returns
    -------
    dict
        A call of its class, with each field that differs from its default as a keyword.
    """
    given = {}
    for entry in fields(made):
        value = getattr(made, entry.name)
        if not entry.init:
            continue
        if entry.default is MISSING or plain(value) != plain(entry.default):
            given[entry.name] = value
    return recipe(type(made).__name__, **given)


def call_recipe(function: Callable[..., object], *args: object, **kwargs: object) -> Recipe:
    """Record a call, leaving out the keywords that are at their defaults.

    Parameters
    ----------
    function : callable
        The public function that was called.
    *args : object
        Its positional arguments.
    **kwargs : object
        Its keyword arguments. A seed is recorded even if it is the default.

    Returns
    -------
    dict
        The recipe.
    """
    parameters = inspect.signature(function).parameters
    changed = {}
    for name, value in kwargs.items():
        if name == "seed" or recipe_of(value) != recipe_of(parameters[name].default):
            changed[name] = value
    return recipe(function.__name__, *args, **changed)


def fixed_seed(seed: Seed) -> int:
    """Return a whole number for any seed, so that a recipe can repeat the draw."""
    if seed is None:
        return secrets.randbits(32)
    rng = make_rng(seed)  # this also refuses a bad seed
    if isinstance(seed, int | np.integer):
        return int(seed)
    return int(rng.integers(2**32))
