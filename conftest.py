"""Options that hold for the tests, the examples in docstrings and the notebooks alike."""

import json
import os

import matplotlib
import pytest

matplotlib.use("agg")


def pytest_addoption(parser):
    parser.addoption("--fail-on-skip", action="store_true", help="count a skip as a failure")


def pytest_collectstart(collector):
    """Progress bars appear only on a slow run, so a notebook's standard error is not compared."""
    if hasattr(collector, "skip_compare"):
        collector.skip_compare += ("stderr",)


def pytest_collection_modifyitems(items):
    """Skip the notebooks that would download observations: tests never leave the machine."""
    if os.path.isdir(os.environ.get("KPWIDGETS_DATA", "")):
        return
    for item in items:
        if item.path.suffix == ".ipynb":
            metadata = json.loads(item.path.read_text(encoding="utf-8"))["metadata"]
            if metadata.get("kpwidgets", {}).get("real_data"):
                item.add_marker(pytest.mark.skip("needs real data: set KPWIDGETS_DATA"))


def pytest_configure():
    # Notebooks and servers run in folders of their own.
    if folder := os.environ.get("KPWIDGETS_DATA"):
        os.environ["KPWIDGETS_DATA"] = os.path.abspath(folder)


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--fail-on-skip") and reporter.stats.get("skipped"):
        reporter.write_line("\nTests were skipped, and --fail-on-skip is set.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(autouse=True)
def examples_run_in_an_empty_folder(request):
    """Some examples in docstrings write files."""
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
