"""The χ²-ratio and injection limits in ContrastExplorer, the Workbench and the command line."""

import json

import numpy as np
import pytest
from helpers import NIRISS_M, closure_data, observe, oifits_hdus

import kpwidgets as kp
from kpwidgets.limits import contrast
from kpwidgets.widgets import background
from kpwidgets.widgets.explorer import injection

REACH = {"max_sep_mas": 150}


@pytest.fixture(autouse=True)
def work_only_when_waited_for(monkeypatch):
    monkeypatch.setattr(
        background, "_START_DELAY_S", 600
    )  # so that no thread outlives its test at work


def curve_from_code(widget):
    names = {}
    exec(widget.code(), names)
    return names["curve"]


def test_each_method_gives_the_functions_curve_and_says_what_it_means():
    explorer = kp.ContrastExplorer(subtract=True, **REACH)
    for method in ("ratio", "injection", "sigma"):
        explorer.method = method
        explorer.wait()
        assert (explorer.curve.method, explorer.pending) == (method, False)
        assert explorer.curve.dmag == pytest.approx(curve_from_code(explorer).dmag)
        assert explorer.curve.meaning[-35:-12] in explorer._readout.value


def test_the_latest_injection_wins_and_export_waits_for_it(tmp_path):
    explorer, seen = kp.ContrastExplorer(subtract=True, **REACH), []
    explorer.observe(lambda change: seen.append(change.new.completeness), "curve")
    with explorer._task_lock:  # no injection can begin meanwhile
        explorer.method = "injection"
        for completeness in (0.6, 0.7, 0.5):
            explorer.completeness = completeness
        with pytest.raises(kp.InputError, match="completeness"):
            explorer.completeness = 90
        assert explorer.pending
    explorer.export(tmp_path / "limits.ecsv")
    assert "recovers 50%" in (tmp_path / "limits.ecsv").read_text(encoding="utf-8")
    assert [each for each in seen if each] == [0.5]

    explorer.completeness = 0.8
    abandoned = explorer._task
    explorer.method = "ratio"
    abandoned.wait()
    assert (explorer.curve.method, explorer.pending) == ("ratio", False)


def test_a_failed_injection_shows_and_is_not_exported(tmp_path):
    explorer = kp.ContrastExplorer(closure_data(NIRISS_M[:4], rng=np.random.default_rng(0)))
    explorer.method = "injection"
    with pytest.raises(kp.InputError, match="too few"):
        explorer.export(tmp_path / "limits.csv")
    assert "too few" in explorer.error


def test_the_workbench_injects_before_calibration(monkeypatch):
    whole = injection.injection_curve

    def with_few_trials(*args, **options):
        return whole(*args, **options | {"n_trials": 30})

    for module in (injection, contrast):  # the widget, and the code that it writes
        monkeypatch.setattr(module, "injection_curve", with_few_trials)
    bench = kp.Workbench(tab="limits")
    bench.selector.update(method="nearest", roles={bench.selector.sets[0].name: None})
    bench.explorer.update(method="injection", **REACH)
    bench.explorer.wait()
    assert "before calibration" in bench.explorer.curve.meaning
    assert bench.explorer.curve.dmag == pytest.approx(curve_from_code(bench.explorer).dmag)
    bench.explorer.before_calibration = False
    bench.explorer.wait()
    assert "Gaussian noise" in bench.explorer.curve.meaning


def test_a_moving_slider_gets_no_echo():
    imager = kp.ImageExplorer()
    imager._prior.value = -2.22  # the setting is rounded to three figures
    assert (imager.prior_flux, imager._prior.value) == (0.00603, -2.22)
    imager.prior_flux = 0.006
    assert imager._prior.value == pytest.approx(np.log10(0.006))


def test_the_commands(command, tmp_path):
    path, rng = tmp_path / "binary.fits", np.random.default_rng(0)
    oifits_hdus(observe(NIRISS_M, [(130, 40, 3)], 0.5, rng, (0, 9, 18, 27))).writeto(path)
    data = kp.read(path)
    how = {"method": "injection", "completeness": 0.5, "n_trials": 100, "seed": 3, **REACH}
    flags = "--method injection --completeness 0.5 --trials 100 --seed 3 --max-sep 150 --json"
    printed = json.loads(command("limits", path, *flags.split())[1])
    assert printed["dmag"] == pytest.approx(kp.contrast_curve(data, **how).dmag)
    assert "Absil" in command("limits", path, "--method", "ratio")[1]
    printed = json.loads(command("fit", path, "--bootstrap", "--seed", 2, "--json")[1])
    assert printed["bootstrap"] == kp.bootstrap(data, seed=2).to_dict()
