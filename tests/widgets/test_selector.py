import json
import shutil
import threading
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
import traitlets

import kpwidgets as kp
from kpwidgets.base.recipe import recipe, recipe_of
from kpwidgets.limits import comparison
from kpwidgets.plots.common import figure_bytes, new_figure
from kpwidgets.widgets import background
from kpwidgets.widgets.recipes import Builder, Script
from kpwidgets.widgets.selector.state import SelectorState

SMALL = kp.Observation(n_frames=4, frame_pixels=56, pixel_scale_mas=20)


@pytest.fixture(autouse=True)
def compare_only_when_waited_for(monkeypatch):
    monkeypatch.setattr(background, "_START_DELAY_S", 600)


@pytest.fixture(scope="module")
def sets():
    return kp.datasets.simulated_sets()


@pytest.fixture(scope="module")
def night():
    return kp.simulate_night("keck-9", SMALL, n_target_sets=2, n_calibrator_sets=4)


def click(selector, index):
    event = {"event": "element_click", "data": {"index": index}}
    selector._timeline.buttons._handle_custom_msgs(None, event)


def assert_same(first, second):
    assert first.residuals() == pytest.approx(second.residuals(), abs=1e-7)


def assert_reproducible(selector):
    names = {}
    exec(selector.code(), names)
    assert_same(names["data"], selector.data)
    restored = SelectorState()
    restored.from_dict(json.loads(json.dumps(selector.to_dict())))
    assert restored.roles == selector.roles
    assert_same(restored.data, selector.data)


def test_the_example_has_a_binary_calibrator_and_a_drift(sets):
    selector = kp.CalibratorSelector()
    assert "simulated" in selector._title.value
    assert selector.pending
    assert "updating" in selector._table.value
    selector.drop_suspects()
    assert set(selector.roles) == {each.name for each in sets if each.star == "Calibrator 3"}
    assert any(selector.data.meta["calibration"]["rejected"])
    assert (selector.comparison, selector.check) == ({}, None)
    selector.wait()
    assert not selector.pending
    assert not selector.check.flagged
    assert "updating" not in selector._table.value
    for method, trial in selector.comparison.items():
        assert_same(trial.data, kp.calibrate(sets, method, roles=selector.roles))
        assert trial.fit.companions[0].offset_mas == pytest.approx([108.8, 50.7], abs=6)
        assert f"{trial.fit.chi2_reduced:.2f}" in selector._table.value
    assert selector.comparison["nearest"].survival.fraction == pytest.approx(1)
    assert selector.comparison["poise"].survival.fraction < 0.99
    assert len(selector.figure().axes[3].lines) == 3


def test_clicks_drop_restore_and_swap_and_drive_a_linked_widget(sets):
    selector, explorer = kp.CalibratorSelector(), kp.ContrastExplorer()
    traitlets.dlink((selector, "data"), (explorer, "data"))
    click(selector, 2)
    assert (selector.selected, selector.roles) == (2, {sets[2].name: None})
    assert_same(explorer.data, kp.calibrate([*sets[:2], *sets[3:]], check=False))
    assert 3 not in selector._weights.dots.x
    click(selector, 2)
    assert selector.roles == {}
    selector.click = "swap"
    click(selector, 2)
    assert len(selector.data.snapshots) == 8
    data, selector.click = selector.data, "show"
    picture = bytes(selector._set_panel.image.value)
    click(selector, 5)
    assert selector.data is data
    assert bytes(selector._set_panel.image.value) != picture


def test_beta_redoes_poise_alone(sets):
    selector = kp.CalibratorSelector()
    selector.wait()
    before, check = selector.comparison, selector.check
    selector._beta.value = 0.1
    assert_same(selector.data, kp.calibrate(sets, beta=0.1, check=False))
    assert selector.comparison == {m: before[m] for m in ("optimised", "nearest")}
    assert selector.check is check
    selector.beta = 0
    assert selector.beta == 0  # though the slider cannot show it


def test_an_overtaken_comparison_is_never_shown(sets, monkeypatch):
    inside, go_on = threading.Event(), threading.Event()

    def held(*args, **options):
        survival = kp.signal_survival(*args, **options)
        inside.set()
        go_on.wait(60)
        return survival

    monkeypatch.setattr(comparison, "signal_survival", held)
    monkeypatch.setattr(background, "_START_DELAY_S", 0)
    state, seen = SelectorState(), []
    assert inside.wait(60)
    state.drop(0)
    state.observe(lambda change: seen.extend(change.new.values()), "comparison")
    go_on.set()
    state.wait()
    assert {len(trial.data.meta["calibration"]["calibrators"]) for trial in seen} == {7}


@pytest.mark.parametrize(
    "bad",
    [
        {"beta": -1},
        {"method": "best"},
        {"roles": {"nobody": None}},
        {"roles": ["x"]},
        {"selected": 99},
        {"sets": "missing.fits"},
        {"against": "moon"},
    ],
)
def test_a_bad_setting_changes_nothing(bad):
    state = SelectorState()
    saved, data = state.to_dict(), state.data
    with pytest.raises(kp.InputError):
        state.update(**bad)
    assert state.to_dict() == saved
    assert state.data is data


def test_the_last_calibrator_cannot_go_unless_none_is_asked_for(sets):
    selector = kp.CalibratorSelector(sets[:2])
    click(selector, 0)
    assert "no calibrator" in selector.error
    assert selector.roles == {}
    selector.method = "none"
    click(selector, 0)
    selector.wait()
    assert (selector.error, selector.check) == ("", None)
    assert "no calibrator" in selector.comparison["poise"].error
    assert selector.comparison["none"].fit
    assert_reproducible(selector)


def test_sets_with_no_time_airmass_or_pictures(sets):
    bare = [replace(s, mjd=np.nan, airmass=np.nan, pa_deg=np.nan, pictures=None) for s in sets]
    selector = kp.CalibratorSelector(bare, method="nearest")
    assert selector._timeline.buttons.x.tolist() == list(range(1, 16))
    assert np.isfinite(selector._timeline.buttons.y).all()
    assert selector._set_panel.frames.layout.display == "none"
    with pytest.raises(kp.InputError, match="made in memory"):
        selector.to_dict()


def test_a_crowded_night_is_spaced_evenly_in_order_of_time(sets):
    crowded = [replace(each, mjd=6e4 - 1e-4 * k - (k > 7)) for k, each in enumerate(sets)]
    selector = kp.CalibratorSelector(crowded)
    assert selector._timeline.buttons.x.tolist() == list(range(15, 0, -1))
    selector.sets = sets
    assert not selector.in_order


def test_code_and_state_of_frames_slices_and_sums(night, sets):
    state = SelectorState(night, method="nearest", n_nearest=2)
    state.drop("Calibrator 2")
    assert "kp.extract(night[:6])" in state.code()
    assert_reproducible(state)
    state.sets = kp.ImageSets.__add__(kp.extract(night[:3]), kp.extract(night[3:]))
    assert state.roles == {}
    assert_reproducible(state)
    state.sets = [sets[k] for k in (0, 1, 5, 6)]
    assert_reproducible(state)


def test_hostile_names_and_moved_files(night, tmp_path):
    names = ["call", "args", "kwargs", "<img src=x>'\"$\\a$", "a\nb", "{0}"]
    (first := tmp_path / "first").mkdir()
    for frames, name in zip(night, names, strict=True):
        kp.write_frames(frames, first / "set.fits")
        (first / "set.fits").rename(first / name)
    paths = {
        r: [first / n for n, f in zip(names, night, strict=True) if f.role == r]
        for r in ("target", "calibrator")
    }
    selector = kp.CalibratorSelector(kp.extract(paths["target"], calibrators=paths["calibrator"]))
    selector.update(roles={"call": None, "args": "target", "kwargs": "calibrator", names[3]: None})
    selector.selected = [each.name for each in selector.sets].index(names[3])
    assert "<img" not in selector._set_panel.about.value
    assert_reproducible(selector)
    selector.save(first / "state.json")
    shutil.move(first, tmp_path / "second")
    restored = SelectorState()
    restored.load(tmp_path / "second" / "state.json")
    assert_same(restored.data, selector.data)


def test_many_paths_are_written_briefly_and_exactly(night, tmp_path):
    paths = [f"data/jw01093_{k // 5:03d}_{k % 5:05d}_nis_calints.fits" for k in range(43)]
    script = Script()
    script.assign("paths", recipe("extract", paths))
    assert str(script).count("\n") < 20
    listed = str(script).replace("import kpwidgets as kp", "").replace("kp.extract", "list")
    exec(listed, names := {})
    assert names["paths"] == paths
    kp.write_frames(night[0], tmp_path / "one.fits")
    frames = kp.read_frames(tmp_path / "one.fits")
    assert np.array_equal(Builder()(recipe_of(frames)).images, frames.images)


def test_uploads_without_headers_and_the_exported_file(night, tmp_path, monkeypatch):
    from astropy.io import fits

    monkeypatch.chdir(tmp_path)
    selector = kp.CalibratorSelector()
    panel, about = selector._files, {"type": "", "size": 0, "last_modified": datetime.now(UTC)}
    for number, frames in enumerate(night):
        fits.writeto(name := f"{number}.fits", frames.images)
        picker = panel.targets if frames.role == "target" else panel.calibrators
        picker.upload.value = ({**about, "name": name, "content": (tmp_path / name).read_bytes()},)
    selector._attempt(panel.open)
    assert "Pupil, Wavelength (µm)" in selector.error
    panel.pupil.value = "keck-9"
    panel.boxes["wavelength_um"].value, panel.boxes["pixel_scale_mas"].value = "2.124", "20"
    panel.boxes["bandwidth_um"].value, panel.boxes["pa_deg"].value = "0.3", "25"
    selector._attempt(panel.open)
    assert selector.error == ""
    assert (selector.sets[0].pa_deg, panel._more.description) == (pytest.approx(25), "More (2)")
    assert "bandwidth_um=0.3" in selector.code()
    assert [each.role for each in selector.sets] == ["target"] * 2 + ["calibrator"] * 4
    selector.export("out.fits")
    assert_same(kp.read("out.fits"), selector.data)


def test_plots(sets):
    data = kp.calibrate(sets, check=False)
    about = data.meta["calibration"]
    ax = kp.plots.plot_modes(data, new_figure(4, 3).subplots())
    assert ax.lines[-1].get_xdata().tolist() == (np.flatnonzero(about["rejected"]) + 1).tolist()
    ax = kp.plots.plot_weights(data, new_figure(4, 3).subplots())
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(1)
    with pytest.raises(kp.InputError, match="poise"):
        kp.plots.plot_modes(kp.calibrate(sets, "nearest", check=False))
    for result in (sets, sets[0], kp.signal_survival(sets), kp.check_calibrators(sets[:4])):
        ax = result.plot(new_figure(4, 3).subplots())
        assert "simulated" in ax.get_title()
        assert figure_bytes(ax.figure, dpi=30)
