"""Binder's last build step, with a home of its own and with downloads mocked."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import pooch
from traitlets.config.loader import PyFileConfigLoader

import kpwidgets as kp

ROOT = Path(__file__).parents[2]
OFFLINE = """
import pooch

def refuse(*args, **options):
    raise ConnectionError

pooch.retrieve = refuse
"""


def test_failed_downloads_leave_a_build_that_opens_the_index(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(OFFLINE)
    path = os.pathsep.join([os.path.dirname(sys.executable), os.defpath])
    environment = {"HOME": str(tmp_path), "PYTHONPATH": str(tmp_path), "PATH": path}
    done = subprocess.run(
        [ROOT / "binder/postBuild"], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("not fetched") == len(set(kp.datasets.available()) - {"lkca15"})
    settings = PyFileConfigLoader("jupyter_server_config.py", str(tmp_path / ".jupyter"))
    opened = settings.load_config().LabApp.default_url.removeprefix("/lab/tree/")
    assert opened == "notebooks/00_index.ipynb"
    assert (ROOT / opened).is_file()


def test_prefetch_finds_the_real_data(real, monkeypatch, capsys):
    def refuse(*args, **options):
        raise ConnectionError

    monkeypatch.setattr(pooch, "retrieve", refuse)
    runpy.run_path(str(ROOT / "binder/prefetch.py"))
    assert f"alpha-oph: {len(kp.datasets.fetch('alpha-oph'))} file(s)" in capsys.readouterr().out
