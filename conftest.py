"""Settings for the examples in docstrings, which run as tests. `tests/conftest.py` has the rest."""

import matplotlib
import pytest

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def examples_run_in_an_empty_folder(request):
    """Some examples write files."""
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
