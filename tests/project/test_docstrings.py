"""Every public function, class and method explains itself, in numpydoc's layout."""

import dataclasses
import inspect
import re
from functools import cached_property

import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate
from released import find, is_ours, public_names

import kpwidgets as kp

# We ask for no extended summary and no See Also. The summary starts on the line of the quotes, and
# a description may start with a symbol, such as θ, in place of a capital.
NOT_ASKED_FOR = {"ES01", "SA01", "EX01", "GL01", "PR08", "RT04"}
WIDGETS = [
    *("MaskDesigner", "CalibratorSelector", "ContrastExplorer"),
    *("CompanionFitter", "ImageExplorer", "Workbench"),
]
# numpydoc looks at every attribute of a class, and ipywidgets warns of four of its own.
pytestmark = pytest.mark.filterwarnings(r"ignore:Widget\.\w+ is deprecated")
MAIN_CLASSES = ["Companion", "KernelPhases", "Observation", "Pupil", "Ring", "Sampler", *WIDGETS]


def public_objects():
    """Return each public function, class, method and property, by the place of its definition."""
    found = {}
    for thing in map(find, public_names()):
        if not (callable(thing) and is_ours(thing)):
            continue
        found[f"{thing.__module__}.{thing.__qualname__}"] = thing
        for base in filter(is_ours, getattr(thing, "__mro__", ())):
            for name, member in vars(base).items():
                function = function_of(member)
                if inspect.isfunction(function) and not name.startswith("_"):
                    found[f"{base.__module__}.{base.__qualname__}.{name}"] = getattr(base, name)
    return found


def function_of(member):
    if isinstance(member, property):
        return member.fget
    if isinstance(member, cached_property):
        return member.func
    return getattr(member, "__func__", member)


def names_in(docstring, *sections):
    parsed = NumpyDocString(docstring)
    entries = [entry for section in sections for entry in parsed[section]]
    return {name.strip(" *") for entry in entries for name in entry.name.split(",")}


PUBLIC = public_objects()


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_gives_each_parameter_and_the_result(name):
    thing = PUBLIC[name]
    if isinstance(thing, property | cached_property):
        assert inspect.getdoc(function_of(thing)), "A property needs a line on what it is."
        return
    problems = dict(validate(name)["errors"])
    if dataclasses.is_dataclass(thing):
        # Users build some dataclasses and are handed others, so a field may be in either section.
        fields = {field.name for field in dataclasses.fields(thing) if field.name[0] != "_"}
        assert fields <= names_in(inspect.getdoc(thing), "Parameters", "Attributes")
        problems.pop("PR01", None)
        problems.pop("PR03", None)
    assert not {code: text for code, text in problems.items() if code not in NOT_ASKED_FOR}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_signature_says_what_is_meant(name):
    function = function_of(PUBLIC[name])
    if inspect.isclass(function):
        function = function.__init__
    for parameter, annotation in getattr(function, "__annotations__", {}).items():
        # A dictionary such as `to_dict` gives really does hold values of any type.
        written = str(annotation).replace("[str, typing.Any]", "")
        # So does NumPy's own ArrayLike.
        written = re.sub(r"(dtype|_NestedSequence)\[typing\.Any\]", "", written)
        if not parameter.startswith("_"):
            assert not re.search(r"\bAny\b", written), parameter


def test_the_main_names_have_an_example():
    functions = [name for name in kp.__all__ if inspect.isfunction(getattr(kp, name))]
    assert len(functions) > 20
    docstrings = {name: getattr(kp, name).__doc__ for name in [*functions, *MAIN_CLASSES]}
    assert not [name for name, text in docstrings.items() if ">>> " not in text]


@pytest.mark.parametrize("name", WIDGETS)
def test_shift_tab_shows_a_widgets_arguments_and_help_its_traits(name):
    widget = getattr(kp, name)
    parameters = inspect.signature(widget).parameters
    assert set(widget.class_trait_names(setting=True)) <= set(parameters)
    assert not {"args", "kwargs", "settings"} & set(parameters)

    ours = {trait for base in filter(is_ours, widget.__mro__) for trait in base.class_own_traits()}
    public = {trait for trait in ours if not trait.startswith("_")}
    assert public <= names_in(inspect.getdoc(widget), "Parameters", "Attributes")
