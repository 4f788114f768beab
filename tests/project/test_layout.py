"""The package keeps the shape that `docs/developing.md` describes. `make lint` checks imports."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import kpwidgets as kp

PACKAGE = Path(kp.__file__).parent
FOLDERS = [path.parent for path in sorted(PACKAGE.rglob("__init__.py"))]
DOCS = Path(__file__).parents[2] / "docs"
MOST_CORE_LINES = 1500
MOST_FILES_IN_A_FOLDER = 15
CORE_FUNCTIONS = [name for name in kp.core.__all__ if inspect.isfunction(getattr(kp.core, name))]


def text_of(path):
    return path.read_text(encoding="utf-8")


def test_the_core_is_small():
    n_lines = sum(len(text_of(path).splitlines()) for path in (PACKAGE / "core").glob("*.py*"))
    assert n_lines <= MOST_CORE_LINES


def test_each_function_of_the_core_has_an_example_and_a_row_in_the_map():
    assert len(CORE_FUNCTIONS) > 30
    rows = re.findall(
        r"^\|.*\(\.\./kpwidgets/core/(\w+)\.py\)(.*)", text_of(DOCS / "paper.md"), re.M
    )
    for name in CORE_FUNCTIONS:
        function = getattr(kp.core, name)
        assert ">>> " in function.__doc__, name
        file = function.__module__.removeprefix("kpwidgets.core.")
        assert any(file == linked and f"`{name}`" in rest for linked, rest in rows), name


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: str(path.relative_to(PACKAGE.parent)))
def test_a_package_is_small_and_introduces_itself(folder):
    assert len(list(folder.glob("*.py"))) <= MOST_FILES_IN_A_FOLDER
    assert ast.get_docstring(ast.parse(text_of(folder / "__init__.py")))


def test_the_architecture_names_every_package():
    page = text_of(DOCS / "developing.md")
    packages = [folder.name for folder in FOLDERS if folder.parent == PACKAGE]
    assert [name for name in packages if f"| `{name}` |" not in page] == []


def test_every_test_file_that_the_source_or_the_manual_names_exists():
    texts = map(text_of, [*PACKAGE.rglob("*.py"), *DOCS.glob("*.md"), DOCS.parent / "README.md"])
    named = {path for text in texts for path in re.findall(r"\btests/[\w/]+\.py", text)}
    assert len(named) > 5
    assert [path for path in named if not (DOCS.parent / path).exists()] == []


def test_importing_loads_no_stage_and_no_heavy_library():
    code = "import sys, kpwidgets as kp; kp.core.poise_calibration; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"astropy", "matplotlib", "ipywidgets", "bqplot", "emcee"} & set(loaded)
    ours = {name.split(".")[1] for name in loaded if name.startswith("kpwidgets.")}
    assert ours == {"base", "core"}
