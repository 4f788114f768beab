"""The Workbench, without a browser."""

import inspect
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import run_code

import kpwidgets as kp
from kpwidgets.widgets import background
from kpwidgets.widgets.signature import AUTOMATIC

QUICK = {"n_frames": 6, "frame_pixels": 64, "pixel_scale_mas": 20, "photons_per_m2": 1e6}
NUMBERS = "[{0}.to_dict(), {1}.to_dict(), {2}.to_dict()]"
OF_BENCH = NUMBERS.format("bench.fitter.fit", "bench.explorer.curve", "bench.imager.image")
OF_CODE = NUMBERS.format("fit", "curve", "image")


@pytest.fixture(autouse=True)
def work_only_when_waited_for(monkeypatch):
    monkeypatch.setattr(
        background, "_START_DELAY_S", 600
    )  # so that no thread outlives its test at work


def numbers_of(bench):
    """Return the fit, the curve and the image as they are after a trip through JSON."""
    return json.loads(json.dumps(eval(OF_BENCH, {"bench": bench})))


def restored_elsewhere(path, expression):
    """Load a saved state as ``bench`` in a fresh process, which prints `expression` as JSON."""
    code = (
        "import json, sys, kpwidgets as kp\nbench = kp.Workbench()\nbench.load(sys.argv[1])\n"
        f"print(json.dumps({expression}))"
    )
    return subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "it's a binary.fits"
    kp.write(kp.datasets.simulated_binary(), path)
    return path


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    """The target's files and the calibrators' files of a short simulated night."""
    folder = tmp_path_factory.mktemp("frames")
    how = {"n_target_sets": 2, "n_calibrator_sets": 3, "progress": False}
    night = kp.simulate_night("keck-9", kp.Observation(**QUICK), kp.Companion(110, 200, 3), **how)
    for number, each in enumerate(night):
        kp.write_frames(each, folder / f"{each.role}_{number}.fits")
    return sorted(folder.glob("target*")), sorted(folder.glob("calibrator*"))


@pytest.mark.parametrize("kind", ["MaskDesigner", "CompanionFitter", "ImageExplorer", "Workbench"])
def test_giving_the_defaults_that_shift_tab_shows_changes_nothing(kind):
    widget_class = getattr(kp, kind)
    first, *others = inspect.signature(widget_class).parameters.values()
    defaults = {each.name: each.default for each in others if each.default is not AUTOMATIC}
    # With these the widgets choose some settings for themselves.
    given = "niriss" if first.name == "pupil" else kp.datasets.simulated_binary()
    assert widget_class(given, **defaults).to_dict() == widget_class(given).to_dict()


def test_a_tab_is_made_when_first_needed():
    bench = kp.Workbench()
    assert list(bench._widgets) == ["mask"]
    bench = kp.Workbench(kp.datasets.simulated_binary())
    assert (bench.tab, list(bench._widgets)) == ("fit", ["fit"])
    with pytest.raises(kp.InputError, match="calibrated already"):
        bench.selector.wait()


def test_a_change_marks_hidden_tabs_stale_and_updates_the_one_on_show(frames):
    bench = kp.Workbench(*frames, tab="limits")
    selector = bench.selector
    fitter = bench.fitter
    explorer = bench.explorer
    assert explorer.curve.subtracted == fitter.fit.companions
    assert fitter.sources[0].pa_deg == pytest.approx(200, abs=3)
    selector.method = "nearest"
    assert bench.stale == ()
    assert explorer.data is fitter.data is selector.data

    bench.tab = "calibrators"
    selector.drop(4)
    assert bench.stale == ("limits", "fit")
    assert bench._tabs.titles[2:4] == ("Limits (stale)", "Fit (stale)")
    assert fitter.data is not selector.data
    bench.tab = "fit"
    assert (bench.stale, fitter.data) == (("limits",), selector.data)
    assert (bench.explorer.fit, bench.stale) == (fitter.fit, ())


def test_frames_without_calibrators_open_uncalibrated(frames):
    bench = kp.Workbench(frames[0])
    assert bench.selector.method == "none"
    bench.start(*frames)
    assert bench.selector.method == "poise"


def test_another_target_starts_with_one_source(frames):
    bench = kp.Workbench(kp.datasets.simulated_binary())
    bench.fitter.add_source(0, 200)
    bench.start(kp.calibrate(kp.extract(frames[0], calibrators=frames[1], progress=False)))
    assert len(bench.fitter.sources) == 1


def test_a_fit_feeds_the_limits_and_the_image_only_if_it_is_clear():
    bench = kp.Workbench(kp.datasets.simulated_binary())
    assert bench.imager.fit is bench.explorer.fit is bench.fitter.fit
    bench.fitter.data = kp.datasets.simulated_binary(dmag=15)  # data for one tab is data for all
    assert (bench.source, bench.stale) == (bench.fitter.data, ("limits", "image"))
    assert bench.imager.fit is bench.explorer.fit is None
    assert bench.explorer.curve.subtracted == ()


def test_a_tabs_own_overlay_holds_until_the_fit_changes():
    bench = kp.Workbench(kp.datasets.simulated_binary())
    own = kp.fit_companions(bench.data, max_sep_mas=200)
    bench.imager.fit = own
    assert (bench.imager.fit, bench.stale) == (own, ())
    bench.from_dict(json.loads(json.dumps(bench.to_dict())))
    assert (bench.imager.fit.max_sep_mas, bench.imager.fit.data) == (200, bench.data)
    bench.fitter.refine()
    assert bench.imager.fit is bench.fitter.fit


def test_a_bad_file_changes_nothing(file, tmp_path):
    bench = kp.Workbench(file)
    data = bench.data
    (tmp_path / "bad.fits").write_text("not FITS")
    with pytest.raises(kp.InputError, match=r"bad\.fits"):
        bench.start(tmp_path / "bad.fits")
    with pytest.raises(kp.InputError, match="tab"):
        bench.tab = "limit"
    assert (bench.data, bench.fitter.data, bench.tab, bench.stale) == (data, data, "fit", ())


def test_from_a_design_to_one_script_and_a_state_for_a_new_process(tmp_path):
    bench = kp.Workbench(companions=(kp.Companion(100, 300, 4.5),), n_sets=2)
    bench.designer.set_conditions(**QUICK)
    bench.designer.remove_hole(8)
    bench.simulate()
    assert bench.selector.sets[0].n_kernel_phases == 21
    assert bench.fitter.sources[0].pa_deg == pytest.approx(300, abs=3)
    bench.selector.method = "nearest"
    bench.explorer.sigma = 3
    bench.fitter.n_steps = 20
    bench.fitter.run(wait=True)
    bench.imager.prior_flux = 0.01
    bench.designer.undo()
    numbers = numbers_of(bench)
    assert bench.stale == ("calibrators", "limits", "fit", "image")  # until it is simulated again

    others = [bench.designer.curve.to_dict(), bench.fitter.posterior.to_dict()]
    in_code = "[predicted_curve.to_dict(), posterior.to_dict()]"
    assert run_code(bench, f"{OF_CODE} + {in_code}") == numbers + others
    assert bench.code().count("simulate_night") == 1

    bench.save(tmp_path / "state.json")
    in_bench = "[bench.designer.curve.to_dict(), bench.fitter.posterior.to_dict(), bench.stale]"
    done = restored_elsewhere(tmp_path / "state.json", f"{OF_BENCH} + {in_bench}")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == [*numbers, *others, list(bench.stale)]
    bench.designer.redo()
    assert bench.stale == ()


def test_a_state_names_its_missing_file_and_changes_nothing(file, tmp_path):
    kp.Workbench(file).save(tmp_path / "state.json")
    file.unlink()
    done = restored_elsewhere(tmp_path / "state.json", "0")
    assert f"{file}: No such file" in done.stderr.splitlines()[-1]

    bench = kp.Workbench(kp.datasets.simulated_binary(80))
    fitter = bench.fitter
    state = kp.Workbench(kp.datasets.simulated_binary()).to_dict()
    state["tabs"]["fit"]["max_sep_mas"] = -1
    with pytest.raises(kp.InputError, match="max_sep_mas"):
        bench.from_dict(state)
    assert (bench.fitter, bench.source, bench.stale) == (fitter, fitter.data, ())


def test_a_state_names_a_file_that_has_changed_since_it_was_read(file, tmp_path):
    other = tmp_path / "other.fits"
    state = tmp_path / "state.json"
    shutil.copy(file, other)
    bench = kp.Workbench(file)
    bench.explorer.overlays = (kp.read(other),)
    (tmp_path / "kept").mkdir()
    shutil.copy(file, tmp_path / "kept")
    for path in (file, other):  # before the state is saved, but after its numbers were found
        kp.write(kp.datasets.simulated_binary(80), path, overwrite=True)
    bench.save(state)
    with pytest.warns(kp.KpwidgetsWarning) as caught:
        bench.load(state)
    named = [str(each.message).partition(": The file has changed")[0] for each in caught]
    assert named == [str(file), str(other)]

    shutil.copy(state, tmp_path / "kept")  # the copy beside it is the one that it was made from
    bench._attempt(lambda: bench._load_uploads([tmp_path / "kept" / "state.json"]))
    assert bench.fitter.sources[0].sep_mas == pytest.approx(120, abs=5)
    assert bench._done.value.count("has changed") == 1


def test_a_state_of_version_1_still_loads(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "support" / "workbench_state_v1.json", tmp_path)
    bench = kp.Workbench(kp.datasets.simulated_binary())
    bench.load(tmp_path / "workbench_state_v1.json")
    assert (bench.tab, bench.designer.pupil.n_holes) == ("limits", 8)
    assert (bench.selector.beta, bench.selector.role_of(4)) == (0.5, None)
    assert (bench.explorer.sigma, len(bench.fitter.posterior.chain)) == (3, 20)
    assert bench.imager.data is bench.selector.data
    (found,) = bench.explorer.curve.subtracted  # the night has one at 120 mas and PA 65°
    assert (found.sep_mas, found.pa_deg) == pytest.approx((120, 65), abs=5)


def test_exports(file, tmp_path):
    bench = kp.Workbench(file)
    for ending in ("fits", "png", "csv"):
        bench.export(tmp_path / f"all.{ending}")
    assert kp.read(tmp_path / "all.fits").chi2() == pytest.approx(bench.data.chi2())
    assert (tmp_path / "all.png").read_bytes().startswith(b"\x89PNG")
    table = np.genfromtxt(tmp_path / "all.csv", delimiter=",", names=True)
    assert table["sep_mas"] == pytest.approx(bench.fitter.sources[0].sep_mas)


@pytest.mark.parametrize(
    ("kind", "settings", "name", "numbers"),
    [
        ("MaskDesigner", {"sigma": 3}, "curve", "to_dict()"),
        ("CalibratorSelector", {"beta": 0.3}, "data", "residuals(()).tolist()"),
        ("ImageExplorer", {}, "image", "to_dict()"),
    ],  # test_widgets.py has the other two
)
def test_code_gives_a_widgets_numbers_in_a_fresh_process(kind, settings, name, numbers):
    widget = getattr(kp, kind)(**settings)
    expected = eval(f"result.{numbers}", {"result": getattr(widget, name)})
    assert run_code(widget, f"{name}.{numbers}") == expected
