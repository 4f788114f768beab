"""Install from a wheel and from a git URL, into a new environment outside the checkout.

The environment borrows this one's dependencies, so that no test uses the network.
"""

import json
import shutil
import subprocess
import sys
import sysconfig
import urllib.error
import urllib.request
import venv
from pathlib import Path

import numpy as np
import pytest
from helpers import NIRISS_M, observe, oifits_hdus
from jupyterlab_driver import free_port, serving

ROOT = Path(__file__).parents[2]


def run(*command, cwd):
    done = subprocess.run([*map(str, command)], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module", params=["wheel", "git"])
def installed(request, tmp_path_factory):
    """Return an empty folder, and the folder of the new environment's commands."""
    if not shutil.which("git"):
        pytest.skip("needs git")
    folder = tmp_path_factory.mktemp("install")
    source = folder / "source"
    for name in ("kpwidgets", "notebooks"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    if request.param == "wheel":
        run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", cwd=source)
        (wanted,) = (source / "dist").glob("*.whl")
    else:
        author = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
            run("git", *author, *step, cwd=source)
        wanted = f"git+{source.as_uri()}"

    venv.create(folder / "env")
    paths = sysconfig.get_paths(vars={"base": folder / "env", "platbase": folder / "env"})
    Path(paths["purelib"], "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    commands = Path(paths["scripts"])
    offline = "--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed"
    run(commands / "python", "-m", "pip", "install", *offline, wanted, cwd=folder)
    shutil.rmtree(source)
    (folder / "work").mkdir()
    where = run(commands / "python", "-c", "import kpwidgets as k; print(k.__file__)", cwd=folder)
    assert Path(where.strip()).is_relative_to(folder / "env")
    return folder / "work", commands


def test_fit_and_the_packaged_data(installed):
    work, commands = installed
    observed = observe(NIRISS_M, [(130, 40, 3)], 0.5, np.random.default_rng(0), (0, 12))
    oifits_hdus(observed).writeto(work / "binary.fits")
    fit = json.loads(run(commands / "kpwidgets", "fit", "binary.fits", "--json", cwd=work))
    assert fit["companions"][0]["sep_mas"] == pytest.approx(130, abs=5)
    code = "import kpwidgets as kp; kp.datasets.available(); print(kp.MaskDesigner().pupil.n_holes)"
    assert run(commands / "python", "-c", code, cwd=work).strip() == "9"


def test_lab_copies_the_tutorials_and_serves_them_behind_a_token(installed):
    (work, commands), port = installed, free_port()
    (work / "course").mkdir()
    (work / "course" / "02_closure_phase.ipynb").write_text("mine")
    command = [commands / "kpwidgets", "lab", "course", "--no-browser", f"--port={port}"]
    with serving(command, f"http://127.0.0.1:{port}/api", work):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with pytest.raises(urllib.error.HTTPError, match="403"):
            direct.open(f"http://127.0.0.1:{port}/api/contents")
        (record,) = (work / ".jupyter" / "JUPYTER_RUNTIME_DIR").glob("jpserver-*.json")
        server = json.loads(record.read_text())
        listing = direct.open(f"http://127.0.0.1:{port}/api/contents?token={server['token']}")
        served = {entry["name"] for entry in json.load(listing)["content"]}
    assert server["hostname"] == "127.0.0.1"
    assert served == {path.name for path in (ROOT / "notebooks").glob("*.ipynb")}
    assert (work / "course" / "02_closure_phase.ipynb").read_text() == "mine"
