"""MaskDesigner, without a browser."""

import json
from dataclasses import replace
from itertools import repeat

import numpy as np
import pytest
import traitlets
from helpers import run_code

import kpwidgets as kp
from kpwidgets.base.recipe import recipe_of
from kpwidgets.prediction.mask_search import MaskSearch
from kpwidgets.widgets.recipes import Builder, Script

SQUARE_M = [[0, 0], [3, 0], [0, 3], [3, 3], [-2.2, 1.1]]


@pytest.fixture
def designer():
    return kp.MaskDesigner()


def box(widget, name):
    """Return the control that has the CSS class ``kp-<name>``."""
    (found,) = (each for each, _ in widget._bindings if f"kp-{name}" in each._dom_classes)
    return found


def drag(designer, index, *positions_m):
    """Send the messages that the browser sends as a hole is dragged through these positions."""
    handles = designer._mirror.handles
    handles._handle_custom_msgs(None, {"event": "drag_start", "index": index})
    for position_m in positions_m:
        handles._handle_custom_msgs(None, {"event": "drag", "index": index})
        holes_m = np.array([handles.x, handles.y])
        holes_m[:, index] = position_m
        handles.set_state(dict(zip("xy", holes_m.tolist(), strict=True)))
    point = dict(zip("xy", positions_m[-1], strict=True))
    handles._handle_custom_msgs(None, {"event": "drag_end", "index": index, "point": point})


def test_the_limit_is_that_of_the_plain_functions_and_the_reference_stays(designer):
    pinned = designer.reference_dmag
    designer.move_hole(2, 1.0, 2.9)
    assert designer.pupil.holes_m[2].tolist() == [1.0, 2.9]
    data = kp.error_budget(designer.pupil).data
    plain = kp.contrast_curve(data, min_sep_mas=50, max_sep_mas=150)
    assert designer.dmag == pytest.approx(plain.dmag.mean(), abs=0.02)
    assert designer.reference_dmag == pinned != designer.dmag
    designer.pin()
    assert designer.reference_dmag == designer.dmag


def test_both_curves_follow_the_conditions():
    designer = kp.MaskDesigner(
        "keck-18", kp.Observation.ideal(photon_noise=True), reference="keck-9"
    )
    before = np.array([designer.dmag, designer.reference_dmag])
    box(designer, "photons_per_m2").value = 1e7
    assert [designer.dmag, designer.reference_dmag] == pytest.approx(before + 2.5, abs=0.01)
    designer.sigma = 0.5
    assert [designer.dmag, designer.reference_dmag] == pytest.approx(before + 5, abs=0.01)


def test_one_drag_is_one_undo(designer):
    start = designer.pupil
    drag(designer, 0, (1, 3), (1.1, 3), (1.2, 3))
    first = designer.pupil
    drag(designer, 0, (2, 2), (2, 2.5))
    designer.undo()
    assert designer.pupil is first
    designer.undo()
    designer.undo()
    assert designer.pupil is start
    assert designer._mirror.handles.x == pytest.approx(start.holes_m[:, 0])
    designer.redo()
    assert designer.pupil is first
    designer.remove_hole()
    designer.redo()
    assert designer.pupil.n_holes == 8


def test_bad_positions_are_shown_and_break_nothing(designer):
    other_m = designer.pupil.holes_m[5].tolist()
    drag(designer, 0, (other_m[0] + 0.2, other_m[1]))
    assert "2 holes overlap" in designer._counts.value
    drag(designer, 0, other_m)
    assert "coincide" in designer.error
    assert designer._mirror.handles.x[0] == pytest.approx(other_m[0] + 0.2)
    drag(designer, 0, (1e6, -1e6))
    assert "1 hole off the mirror" in designer._counts.value
    assert np.abs(designer.pupil.holes_m[0]).max() < 5.7
    assert designer.error == ""
    assert np.isfinite(designer.dmag)
    with pytest.raises(kp.InputError, match="NaN"):
        designer.move_hole(0, np.nan, 0)


def test_snapping_takes_the_nearest_free_segment():
    designer = kp.MaskDesigner("niriss", snap=True)
    drag(designer, 0, (0.2, 1.2))
    assert designer.pupil.holes_m[0] == pytest.approx([0, 1.32])
    assert designer._mirror.handles.y[0] == pytest.approx(1.32)
    designer.move_hole(0, *designer.pupil.holes_m[1])
    assert not designer.pupil.holes_touching.any()


def test_adding_and_removing():
    designer = kp.MaskDesigner(kp.Pupil.named("naco-7").with_holes([[3, 0], [0, 3], [-2, -1]], 0.5))
    with pytest.raises(kp.InputError, match="at least 3"):
        designer.remove_hole()
    for _ in range(4):
        designer.add_hole()
    pupil = designer.pupil
    assert (pupil.n_kernel_phases, designer.selected) == (15, 6)
    assert not pupil.overlapping.any()
    assert not pupil.holes_outside.any()
    box(designer, "size").value = 1.0
    assert designer.pupil.throughput == pytest.approx(4 * pupil.throughput)


def test_another_instrument_resets_what_no_longer_suits(designer):
    designer.set_conditions(filter="Lp", read_noise=9)
    designer.max_sep_mas = 120
    box(designer, "preset").value = "keck-18"
    assert (designer.reference.name, designer.observation.filter) == ("keck-9", "Lp")
    box(designer, "preset").value = "niriss"
    assert (designer.error, designer.reference.name, designer.max_sep_mas) == ("", "niriss", None)
    assert designer.observation == kp.Observation(read_noise=9, piston_rad=0, altitude_m=None)
    designer.pupil = kp.Pupil(SQUARE_M, 0.6)
    assert designer.observation.filter.name == "F480M"  # a bare table has no camera of its own
    designer.pupil = "keck-9"
    assert designer.observation == kp.Observation(read_noise=9)
    with pytest.raises(kp.InputError, match="keck-18"):
        designer.pupil = "keck-99"


def test_a_full_aperture_shows_and_refuses_edits():
    designer = kp.MaskDesigner("pharo")
    assert len(designer._uv.discs.x) == 2 * designer.pupil.n_baselines
    for action in (designer.add_hole, designer.remove_hole, designer.optimise):
        with pytest.raises(kp.InputError, match="full aperture"):
            action()


def test_code_and_state_of_an_edited_table_give_its_numbers(tmp_path):
    folder = tmp_path / "before"
    folder.mkdir()
    path = folder / "it's $x.csv"
    path.write_text("x,y,diameter\n" + "".join(f"{x},{y},0.6\n" for x, y in SQUARE_M))
    designer = kp.MaskDesigner(path)
    assert "4 baselines overlap" in designer._counts.value
    designer.move_hole(3, 3.9, 2.2)
    designer.set_conditions(filter=kp.Filter("mine", 1.2, 0.1), altitude_m=None)
    numbers = [designer.curve.to_dict(), designer.reference_curve.to_dict()]
    assert run_code(designer, "[curve.to_dict(), reference_curve.to_dict()]") == numbers

    designer.save(folder / "state.json")
    designer.save_mask(tmp_path / "mask.csv")
    restored = kp.MaskDesigner()
    restored.load(folder.rename(tmp_path / "after") / "state.json")
    assert [restored.curve.to_dict(), restored.reference_curve.to_dict()] == numbers
    assert (kp.Pupil.read(tmp_path / "mask.csv").holes_m == designer.pupil.holes_m).all()


def test_its_data_feeds_the_explorer_whose_code_and_state_work():
    designer = kp.MaskDesigner(kp.Pupil.named("naco-7").turned(20).mirrored().scaled(1.1))
    explorer = kp.ContrastExplorer()
    traitlets.dlink((designer, "data"), (explorer, "data"))
    designer.remove_hole()
    assert explorer.data.n_data == 10
    assert run_code(explorer, "curve.to_dict()") == explorer.curve.to_dict()
    restored = kp.ContrastExplorer()
    restored.from_dict(json.loads(json.dumps(explorer.to_dict())))
    assert restored.curve.to_dict() == explorer.curve.to_dict()


def test_optimise_repairs_a_redundant_mask_and_is_one_undo():
    start = kp.Pupil(SQUARE_M, 0.6, telescope=kp.Telescope("round", 10))
    designer = kp.MaskDesigner(start)
    designer.optimise(wait=True)
    assert (designer.running, designer.progress, designer.error) == (False, 1, "")
    assert not designer.pupil.overlapping.any()
    assert designer.dmag > designer.reference_dmag
    designer.undo()
    assert designer.pupil is start


def test_a_new_hole_overlaps_no_other():
    designer = kp.MaskDesigner("niriss")
    designer.add_hole()
    assert "holes overlap" not in designer._counts.value


def test_stop_and_an_edit_each_end_the_search(designer, monkeypatch):
    endless = repeat((0.5, designer.pupil))  # a real search might finish first
    monkeypatch.setattr(MaskSearch, "run", lambda _: endless)
    designer.optimise()
    designer.stop()
    assert not designer.running
    assert designer.progress < 1
    designer.optimise()
    mine = replace(designer.pupil, name="mine")
    designer.pupil = mine
    assert not designer.running
    designer.wait()
    assert designer.pupil is mine


def test_the_figure_exports_and_has_a_disc_for_each_baseline_and_its_negative(designer, tmp_path):
    designer.remove_hole()
    designer.export(tmp_path / "mask.pdf")
    assert (tmp_path / "mask.pdf").read_bytes().startswith(b"%PDF")
    discs = kp.plots.plot_baselines(designer.pupil).collections[0]
    assert len(discs.get_offsets()) == 8 * 7


def test_simulated_frames_can_be_made_again_from_their_recipe():
    night = kp.simulate_night("niriss", kp.Observation(n_frames=1), progress=False)
    frames = kp.simulate("niriss", kp.Observation.ideal(), aberrations=kp.Kolmogorov(0.2))
    for made in (night[1], frames):
        how = json.loads(json.dumps(recipe_of(made)))
        script = Script()
        script.assign("again", how)
        names = {}
        exec(str(script), names)
        for again in (names["again"], Builder()(how)):
            assert np.array_equal(again.images, made.images)
