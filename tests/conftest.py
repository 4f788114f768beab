import os
from pathlib import Path

import pytest
from hypothesis import settings
from jupyterlab_driver import find_chromium, jupyterlab

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real():
    """The folder of real observations."""
    folder = os.environ.get("KPWIDGETS_DATA", "")
    if not os.path.isdir(folder):
        pytest.skip("needs real data: set KPWIDGETS_DATA")
    return Path(folder)


@pytest.fixture(scope="session")
def needs_chromium():
    if not find_chromium():
        pytest.skip("needs a browser: install Chromium, or name one in KPWIDGETS_CHROMIUM")


@pytest.fixture(scope="module")
def open_notebook(needs_chromium, tmp_path_factory):
    with jupyterlab(tmp_path_factory.mktemp("lab")) as opener:
        yield opener


@pytest.fixture
def command(capsys):
    """Run the command line; return its exit code, output and errors."""
    from kpwidgets.cli import main

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run
