import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import NIRISS_M, observe, oifits_hdus

from kpwidgets.lab import copy_tutorials


@pytest.fixture
def binary(tmp_path):
    observed = observe(NIRISS_M, [(130, 40, 3)], 0.5, np.random.default_rng(0), (0, 12))
    observed["errors_rad"] /= 2
    oifits_hdus(observed).writeto(tmp_path / "binary.fits")
    return tmp_path / "binary.fits"


def test_fit_prints_json_alone_and_warns_on_standard_error(command, binary):
    code, out, err = command("fit", binary, "--json", "--mcmc", "--max-sep", 190)
    result = json.loads(out)
    assert code == 0
    assert {"chi2_reduced", "n_data", "false_alarm", "sigma"} <= set(result)
    assert result["posterior"]["companions"][0]["sep_mas"] == pytest.approx(130, abs=2)
    assert "warning: The reduced χ²" in err


def test_limits_and_info(command, binary):
    limits = json.loads(command("limits", binary, "--json", "--subtract", "--max-sep", 150)[1])
    assert len(limits["sep_mas"]) == len(limits["dmag"])
    assert limits["sep_mas"][-1] == 150
    assert "dmag_high" in command("limits", binary)[1]
    assert "70 closure phases, 30 independent" in command("info", binary)[1]


def test_bad_input_exits_2_without_a_traceback(tmp_path):
    arguments = [sys.executable, "-m", "kpwidgets", "fit", tmp_path / "absent.fits"]
    done = subprocess.run(arguments, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert "absent.fits" in done.stderr


def test_import_loads_no_plotting_or_widget_library():
    code = "import sys, kpwidgets as kp; kp.datasets.simulated_binary(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "ipywidgets", "bqplot", "astropy"} & set(loaded)


def test_copying_tutorials_keeps_edits(tmp_path):
    copy_tutorials(tmp_path / "course")
    tour = tmp_path / "course" / "01_tour.ipynb"
    assert "CompanionFitter" in tour.read_text(encoding="utf-8")
    tour.write_text("mine")
    copy_tutorials(tmp_path / "course")
    assert tour.read_text() == "mine"


def test_amplitudes_that_a_file_lacks_are_refused_by_name(command, binary):
    for verb in ("fit", "limits", "survey"):
        code, _, err = command(verb, binary, "--amplitudes")
        assert code == 2
        assert "no OI_VIS2" in err
    assert "No amplitudes checked" in json.loads(command("fit", binary, "--json")[1])["notes"][-1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--calibrator-diameter", "2"], "Add --amplitudes"),
        (["--amplitudes", "--calibrator-diameter", "2", "3"], "NAME=MAS"),
        (["--amplitudes", "--calibrator-diameter", "Vega=wide"], "NAME=MAS"),
    ],
)
def test_a_calibrators_diameter_is_checked_first(command, tmp_path, flags, message):
    files = ("--target", "a.fits", "--calibrator", "b.fits", "-o", tmp_path / "out.fits")
    code, _, err = command("reduce", *files, *flags)
    assert code == 2
    assert message in err
