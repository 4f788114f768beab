"""Limits on size, files that try to run code, and the server of `kpwidgets lab`."""

import gzip
import io
import json
import os
import pickle
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import kpwidgets as kp
from kpwidgets import lab
from kpwidgets.widgets.designer.state import DesignerState
from kpwidgets.widgets.fitter.state import FitterState
from kpwidgets.widgets.recipes import Script

PACKAGE = Path(kp.__file__).parent
SOURCES = {path: path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
UNITS = {"": 1, "MB": 10**6, "MiB": 2**20, "GiB": 2**30}
CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, 2**20))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
from kpwidgets.cli import main
sys.exit(main())
"""
REDUCE = "reduce --method none -o out.fits --pupil keck-9 --wavelength 2 --pixel-scale 10 --target"


def test_the_manual_states_every_limit_once_and_rightly():
    manual = (Path(__file__).parents[2] / "docs" / "limits.md").read_text("utf-8")
    rows = re.findall(r"\| ([\d,e]+) ?(\w*) \|$", manual, re.M)
    stated = [float(number.replace(",", "")) * UNITS[unit] for number, unit in rows]
    defined = []
    for path, source in SOURCES.items():
        for name in re.findall(r"(?m)^(MAX_\w+) =", source):
            module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
            defined.append(getattr(import_module(module), name))
    assert len(defined) > 30
    assert sorted(stated) == sorted(defined)


def with_cards(hdus, **cards):
    written = io.BytesIO()
    fits.HDUList(hdus).writeto(written)
    content = written.getvalue()
    for keyword, value in cards.items():
        start = content.rindex(f"{keyword:8}=".encode())
        content = content[:start] + fits.Card(keyword, value).image.encode() + content[start + 80 :]
    return content


@pytest.fixture(scope="module")
def oversized(tmp_path_factory):
    folder, cube = tmp_path_factory.mktemp("oversized"), np.ones((2, 8, 8), np.int32)
    kp.write(kp.datasets.simulated_binary(), folder / "binary.fits")
    plain, tiled = [fits.PrimaryHDU(cube)], [fits.PrimaryHDU(), fits.CompImageHDU(cube)]
    files = {
        "terabyte.fits": with_cards(plain, NAXIS3=2**32),
        "bomb.fits.gz": gzip.compress(with_cards(plain)) + gzip.compress(bytes(2**24)) * 250,
        "tiled.fits": with_cards(tiled, ZNAXIS1=10**6, ZNAXIS2=10**6),
        "deep.fits": with_cards(tiled, ZNAXIS1=15_000, ZNAXIS2=15_000, ZBITPIX=-64),
        "frames.fits": with_cards([fits.PrimaryHDU(np.ones((200_001, 4, 4), np.uint8))]),
    }
    for n_holes in (1000, 5000):
        rows = "".join(f"{k % 70 / 10},{k // 70 / 10},0.05\n" for k in range(n_holes))
        files[f"{n_holes}.csv"] = f"x,y,diameter\n{rows}".encode()
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
@pytest.mark.parametrize(
    ("arguments", "limit"),
    [
        ("fit binary.fits --max-sep 1e9", "limit of 4,000,000 grid points"),
        ("limits binary.fits --max-sep 1e9", "limit of 4,000,000 grid points"),
        ("image binary.fits -o out.fits --field 1e9", "limit of 256 pixels"),
        ("info terabyte.fits", "claims 1,024 GiB, beyond the limit of 8 GiB"),
        ("fit bomb.fits.gz", "limit of 2 GiB"),
        ("info tiled.fits", "limit of 2 GiB"),
        (f"{REDUCE} deep.fits", "limit of 2 GiB"),
        (f"{REDUCE} frames.fits", "200,000 frames"),
        ("mask 1000.csv", "limit of 64 holes"),
        ("mask 5000.csv", "64 holes"),
    ],
)
def test_beyond_a_limit_a_command_names_it_in_little_memory(oversized, arguments, limit):
    run = subprocess.run(
        [sys.executable, "-c", CAPPED, *arguments.split()],
        cwd=oversized,
        env={**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert (run.returncode, run.stdout) == (2, ""), run.stderr
    assert limit in run.stderr
    assert not (oversized / "out.fits").exists()


def test_a_simulation_of_absurdly_many_frames_is_refused():
    with pytest.raises(kp.InputError, match="to 100,000"):
        kp.Observation(n_frames=10**9)
    with pytest.raises(kp.InputError, match="50,000,000 pixels"):
        kp.simulate("keck-9", kp.Observation(n_frames=100_000))


def test_the_package_has_no_means_to_run_or_unpickle_what_it_reads():
    means = r"(?<![\w.])(eval|exec|compile)\(|(import|from) (pickle|marshal|shelve)|allow_pickle"
    assert [path.name for path, source in SOURCES.items() if re.search(means, source)] == []


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


def test_no_reader_unpickles(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data.pkl").write_bytes(pickle.dumps(Trap(), protocol=0))
    np.save("data.npy", np.array([Trap()]))
    for read in (kp.read, kp.read_frames, kp.extract, kp.Pupil.read, FitterState().load):
        for name in ("data.pkl", "data.npy"):
            with pytest.raises(kp.InputError, match=name):
                read(name)
    assert not Path("sprung").exists()
    pickle.loads(Path("data.pkl").read_bytes())
    assert Path("sprung").exists()


def call(name, *args, **kwargs):
    return {"call": name, "args": list(args), "kwargs": kwargs}


@pytest.mark.parametrize(
    "pupil",
    [
        call("lab.os.mkdir", "sprung"),
        call("write_mask", call("Pupil.named", "keck-9"), "sprung"),
        call("list.__getitem__", [call("lab.os.mkdir", "sprung")], 0),
        call("Pupil.named", "__import__('os').mkdir('sprung')"),
        # Hidden where text belongs, a call would come out in code().
        call("Pupil", [[0, 0], [0, 2], [3, 0]], 1, source={"a": call("lab.os.mkdir", "sprung")}),
        call("Pupil", [[0, 0], [0, 2], [3, 0]], 1, notes=[{"a": call("lab.os.mkdir", "sprung")}]),
    ],
)
def test_a_state_can_call_nothing_of_its_own(pupil, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    designer = DesignerState()
    state = {**designer.to_dict(), "pupil": pupil}
    Path("state.json").write_text(json.dumps(state))
    with pytest.raises(kp.InputError):
        designer.load("state.json")
    with pytest.raises(kp.InputError):
        designer.from_dict(state)
    assert not Path("sprung").exists()


def test_slips_in_an_edited_state_are_named(tmp_path):
    designer, path = DesignerState(), tmp_path / "state.json"
    with pytest.warns(kp.KpwidgetsWarning, match="no setting 'sigam'"):
        designer.from_dict({**designer.to_dict(), "sigam": 3})
    with pytest.raises(kp.InputError, match="colour"):
        designer.from_dict({**designer.to_dict(), "pupil": call("Pupil.named", colour=1)})
    path.write_text('{\n"sigma": 3,,\n}')
    with pytest.raises(kp.InputError, match=r"not JSON \(line 2\)"):
        designer.load(path)


@pytest.mark.parametrize("how", [call("lab.os.mkdir", "a"), call("read", **{"x=print(1), y": 1})])
def test_code_holds_only_known_calls(how):
    with pytest.raises(kp.InputError):
        Script().assign("data", call("read", {"hidden": how}))


def test_lab_keeps_the_token_and_stays_on_loopback(command, tmp_path, monkeypatch):
    from jupyterlab.labapp import LabApp

    started = []
    monkeypatch.setattr(lab.os, "execve", lambda *arguments: started.extend(arguments))
    assert command("lab", tmp_path / "course", "--no-browser")[0] == 0
    # Jupyter reads the command itself, with no configuration of this machine's, and opens no port.
    for name in ("JUPYTER_TOKEN", "JUPYTER_TOKEN_FILE"):
        monkeypatch.delenv(name, raising=False)
    assert set(started[2].items()) - set(os.environ.items()) <= {
        ("PATH", started[2]["PATH"]),
        ("JUPYTER_PREFER_ENV_PATH", "1"),
    }
    server = LabApp.serverapp_class()
    server.parse_command_line(started[1][3:])
    identity = server.identity_provider_class(parent=server)
    assert (server.ip, server.allow_remote_access) == ("127.0.0.1", False)
    assert (server.allow_origin, server.disable_check_xsrf) == ("", False)
    assert "token" not in server.config.ServerApp
    assert len(identity.token) >= 32
