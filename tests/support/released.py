"""Describe the public interface and the content of saved files, in plain values.

`tools/record_release.py` stores these descriptions for a release, and
`tests/project/test_promises.py` compares today's with them. A change to how
things are described must still match the old records.
"""

import argparse
import dataclasses
import inspect
from functools import cached_property
from importlib import import_module

import numpy as np
import traitlets

import kpwidgets as kp
from kpwidgets import cli

# The names that the first release's manual and notebooks imported by their path.
SHOWN_PATHS = {
    "kpwidgets.core.air": ["refraction_mas", "refractivity"],
    "kpwidgets.core.recipe": ["made_by", "recipe", "recipe_from_fields", "recipe_of"],
    "kpwidgets.plots.common": [
        *("BLUE", "GREEN", "GREY", "ORANGE", "PINK"),
        *("figure_bytes", "new_figure"),
    ],
    "kpwidgets.widgets.state": ["Number", "State"],
    "kpwidgets.widgets.view": ["View", "muted"],
}
OPERATORS = ("__add__", "__radd__", "__call__")


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("kpwidgets")


def parameters_of(function):
    """Return each parameter as it is written, such as "n=1", after the word for its kind."""
    described = []
    for parameter in inspect.signature(function).parameters.values():
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        described.append(f"{parameter.kind.name.lower()} {parameter.name}{default}")
    return described


def constructor_of(cls):
    """Return the parameters of the first `__init__` of ours that does more than pass them on."""
    for base in filter(is_ours, cls.__mro__):
        if "__init__" in vars(base):
            parameters = parameters_of(base.__init__)[1:]
            if parameters[:1] != ["var_positional args"]:
                return parameters
    return []


def members_of(cls):
    """Return each public method, attribute and trait that our own classes give `cls`."""
    members = {}
    for base in filter(is_ours, reversed(cls.__mro__)):
        for name, member in vars(base).items():
            if name.startswith("_") and name not in OPERATORS:
                continue
            if isinstance(member, traitlets.TraitType):
                is_plain = isinstance(member.default_value, bool | int | float | str)
                default = f"={member.default_value!r}" if is_plain else ""
                members[name] = "attribute" if member.read_only else f"trait{default}"
            elif isinstance(member, property | cached_property) or not callable(getattr(cls, name)):
                members[name] = "attribute"
            else:
                members[name] = parameters_of(getattr(cls, name))
    if dataclasses.is_dataclass(cls):
        names = [field.name for field in dataclasses.fields(cls)]
        members |= {name: "attribute" for name in names if not name.startswith("_")}
    return members


def describe(thing):
    """Return what a program may rely on in a public function, class, module or constant."""
    if inspect.isclass(thing):
        bases = [base.__name__ for base in thing.__mro__[1:] if not is_ours(base)]
        return {"parameters": constructor_of(thing), "bases": bases, "members": members_of(thing)}
    if callable(thing):
        return {"parameters": parameters_of(thing)}
    return {}


def public_names():
    """Return the dotted name of all that is public, as `find` takes it."""
    names = []
    for module in ("kpwidgets", "kpwidgets.core", "kpwidgets.datasets", "kpwidgets.plots"):
        names += [f"{module}:{name}" for name in import_module(module).__all__]
    names += [f"kpwidgets:theory.{name}" for name in kp.theory.__all__]
    for module, shown in SHOWN_PATHS.items():
        names += [f"{module}:{name}" for name in shown]
    return names


def find(name):
    """Return the object that "module:attribute.attribute" names."""
    module, _, attributes = name.partition(":")
    found = import_module(module)
    for attribute in attributes.split("."):
        found = getattr(found, attribute)
    return found


def flags():
    """Return each flag and positional argument of each command, such as "fit --max-sep"."""
    actions = cli._parser()._actions
    (commands,) = (action for action in actions if isinstance(action, argparse._SubParsersAction))
    described = {}
    for command, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                described[f"{command} {flag}"] = {
                    "nargs": action.nargs,
                    "default": action.default,
                    "required": action.required,
                    "choices": list(action.choices or []),
                }
    return described


def contents(value):
    """Return the public fields of phases, frames or a pupil, by name, with arrays summed up."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        return {name: contents(getattr(value, name)) for name in names if name[0] != "_"}
    if isinstance(value, dict):
        return {name: contents(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [contents(item) for item in value]
    if isinstance(value, np.ndarray):
        # Unequal weights, so that the sum changes with any element and with their order.
        weights = np.linspace(1, 2, value.size)
        return {"shape": list(value.shape), "sum": float(weights @ value.ravel())}
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    return value.item() if isinstance(value, np.generic) else value


def phases_contents(data):
    """Return what phases hold, leaving out the basis of their projection, which is arbitrary."""
    names = ("uv_m", "wavelength_um", "bandwidth_um", "operator", "values_rad", "mjd", "dimming")
    return {
        "target": data.target,
        "simulated": data.simulated,
        "n_data": data.n_data,
        "snapshots": [
            {name: contents(getattr(snapshot, name)) for name in names}
            for snapshot in data.snapshots
        ],
        "chi2": [data.chi2(), data.chi2(kp.Companion(120, 65, 4))],
    }


# How each saved file that we can read is opened and described.
READERS = {
    "phases.fits": lambda path: contents(kp.read(path)),
    "phases.oifits": lambda path: phases_contents(kp.read(path)),
    "phases.kpfits": lambda path: phases_contents(kp.read(path)),
    "frames.fits": lambda path: contents(kp.read_frames(path)),
    "mask.csv": lambda path: contents(kp.Pupil.read(path)),
}
