import inspect
import json
import re

import numpy as np
import pytest
import traitlets
from astropy.table import Table
from helpers import NIRISS_M, closure_data, observe, oifits_hdus, run_code

import kpwidgets as kp
from kpwidgets.widgets import background
from kpwidgets.widgets.picker import data_picker, expand
from kpwidgets.widgets.signature import AUTOMATIC


@pytest.fixture
def file(tmp_path):
    path = tmp_path / 'it\'s "odd" $x.fits'
    oifits_hdus(observe(NIRISS_M, [(130, 40, 3)], 0.5, np.random.default_rng(0), (0, 9))).writeto(
        path
    )
    return path


@pytest.mark.parametrize("kind", ["ContrastExplorer", "CalibratorSelector"])
def test_the_defaults_in_a_signature_are_the_true_and_the_documented_ones(kind, monkeypatch):
    monkeypatch.setattr(background, "_START_DELAY_S", 600)  # no comparison of methods in a thread
    widget = getattr(kp, kind)
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(widget).parameters.items()
        if parameter.default is not parameter.empty and parameter.default is not AUTOMATIC
    }
    assert widget(**defaults).to_dict() == widget().to_dict()
    for name, default in defaults.items():
        if isinstance(default, int | float | str):
            written = re.escape(repr(default).replace("'", '"'))
            assert re.search(rf"{name} : .*, default {written}\n", widget.__doc__), name


def test_a_signature_shows_no_default_that_depends_on_the_data():
    assert "in_order=<automatic>" in str(inspect.signature(kp.CalibratorSelector))


def test_a_subclass_shows_the_signature_of_its_own_init():
    class Same(kp.ContrastExplorer):
        pass

    class Strict(kp.ContrastExplorer):
        def __init__(self, path):
            super().__init__(path, sigma=7)

    assert inspect.signature(Same) == inspect.signature(kp.ContrastExplorer)
    assert list(inspect.signature(Strict).parameters) == ["path"]


def test_placing_and_refining():
    fitter = kp.CompanionFitter()
    best = fitter.fit
    fitter.place(100, 60)
    assert fitter.sources[0].offset_mas == pytest.approx([100, 60])
    assert fitter.fit is best
    fitter.refine()
    assert fitter.fit.chi2 == pytest.approx(best.chi2, abs=1e-3)
    fitter.place(-1e6, 0)
    assert fitter.sources[0].sep_mas == pytest.approx(best.max_sep_mas)
    fitter.refine()
    assert fitter.fit.chi2 > best.chi2 + 50
    fitter.search()
    assert fitter.fit.chi2 == best.chi2


def test_an_error_raises_from_code_shows_in_the_widget_and_changes_nothing():
    fitter = kp.CompanionFitter(max_sep_mas=200)
    before = fitter.fit
    with pytest.raises(kp.InputError, match="max_sep_mas"):
        fitter.max_sep_mas = -1
    assert (fitter.max_sep_mas, fitter.error) == (200, "")
    (box,) = (c for c, _ in fitter._bindings if "kp-max_sep_mas" in c._dom_classes)
    box.value = -1
    assert "max_sep_mas" in fitter.error
    assert (fitter.max_sep_mas, box.value, fitter.fit) == (200, 200, before)
    with pytest.raises(kp.InputError, match="max_sep"):
        kp.CompanionFitter(max_sep=3)


def test_fitter_code_and_saved_state_give_its_numbers(file, tmp_path):
    fitter = kp.CompanionFitter(file, max_sep_mas=180, n_steps=30, priors=kp.Priors(dmag=(1, 5)))
    fitter.place(80, 100)
    fitter.run(wait=True)
    fitter.resume(wait=True)
    numbers = [fitter.fit.to_dict(), fitter.posterior.to_dict()]
    assert numbers[1]["n_steps"] == 60
    assert run_code(fitter, "[fit.to_dict(), posterior.to_dict()]") == numbers

    fitter.save(tmp_path / "state.json")
    restored = kp.CompanionFitter()
    restored.load(tmp_path / "state.json")
    assert [restored.fit.to_dict(), restored.posterior.to_dict()] == numbers
    file.unlink()
    with pytest.raises(kp.InputError, match=r"odd.*No such file"):
        restored.load(tmp_path / "state.json")


def test_new_data_ends_a_running_chain():
    fitter = kp.CompanionFitter(n_steps=100_000)
    fitter.run()
    fitter.data = kp.datasets.simulated_binary(80)
    assert (fitter.running, fitter.posterior, fitter.steps_taken) == (False, None, 0)
    assert fitter.sources[0].sep_mas == pytest.approx(80, abs=5)


def test_explorer_code_and_saved_state_give_its_numbers(file):
    explorer = kp.ContrastExplorer(file, kp.datasets.simulated_binary(), sigma=3, subtract=True)
    numbers = [curve.to_dict() for curve in explorer.curves]
    assert run_code(explorer, "[curve.to_dict(), curve_2.to_dict()]") == numbers
    restored = kp.ContrastExplorer()
    restored.from_dict(json.loads(json.dumps(explorer.to_dict())))
    assert [curve.to_dict() for curve in restored.curves] == numbers


def test_a_slider_gets_its_new_ends_and_then_its_value_in_one_message(monkeypatch):
    explorer, sent = kp.ContrastExplorer(), []
    monkeypatch.setattr(explorer._range, "_send", lambda msg, **_: sent.append(msg["state"]))
    explorer.data = closure_data(30 * NIRISS_M, (), 0.1)
    message = sent[0]
    assert list(message) == ["min", "max", "step", "value"]
    assert message["value"] == pytest.approx(explorer.curve.sep_mas[[0, -1]])
    assert message["value"][0] < explorer.test_companion.sep_mas < message["value"][1]


def test_a_pattern_box_takes_several(tmp_path):
    paths = [tmp_path / name for name in ("a1.fits", "a2.fits", "b.fits", "c;d.fits")]
    for path in paths:
        path.touch()
    assert expand(f"{tmp_path}/a*; {paths[2]};{paths[0]}") == paths[:3]
    assert expand(str(paths[3])) == paths[3:]


def test_the_picker_offers_a_files_instruments(tmp_path):
    rng = np.random.default_rng(0)
    hdus = oifits_hdus(observe(NIRISS_M, [(130, 40, 3)], 0.5, rng, (0, 9)))
    more = oifits_hdus(observe(NIRISS_M, [(130, 40, 3)], 0.5, rng, (30,)))
    for name in ("OI_WAVELENGTH", "OI_T3"):
        more[name].header["INSNAME"] = "SECOND"
        hdus.append(more[name])
    hdus.writeto(tmp_path / "two.fits")
    fitter = kp.CompanionFitter()
    box, button, *_, instrument = data_picker(fitter, Open=("", fitter._open)).children
    box.value = str(tmp_path / "two.fits")
    button.click()
    assert (fitter.error, fitter.data.n_data) == ("", 45)
    instrument.value = "SECOND"
    assert (fitter.error, fitter.data.n_data) == ("", 15)


def test_a_test_companion_on_the_limit_has_the_threshold_significance():
    explorer = kp.ContrastExplorer(closure_data(NIRISS_M, (), 0.1), sigma=4)
    curve = explorer.curve
    explorer.test_companion = kp.Companion(curve.sep_mas[9], curve.pa_deg[5], curve.dmag_map[9, 5])
    assert explorer.test_sigma == pytest.approx(4, rel=0.01)


def test_links_carry_data_and_fit_downstream():
    fitter, explorer = kp.CompanionFitter(), kp.ContrastExplorer(subtract=True)
    for name in ("data", "fit"):
        traitlets.dlink((fitter, name), (explorer, name))
    fitter.data = kp.datasets.simulated_binary(80, error_deg=0.1)
    assert explorer.curve.subtracted == fitter.fit.companions


def test_export_never_replaces_unasked(tmp_path):
    explorer = kp.ContrastExplorer()
    explorer.export(tmp_path / "curve.pdf")
    assert (tmp_path / "curve.pdf").read_bytes().startswith(b"%PDF")
    explorer.export(tmp_path / "curve.csv")
    explorer.sigma = 2
    with pytest.raises(kp.InputError, match="exists"):
        explorer.export(tmp_path / "curve.csv")
    explorer.export(tmp_path / "curve.csv", overwrite=True)
    assert Table.read(tmp_path / "curve.csv")["dmag"].data == pytest.approx(explorer.curve.dmag)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "Upgrade"),
        ({"widget": "ContrastExplorer"}, "of a ContrastExplorer"),
        ({"data": {"call": "lab.open_lab", "args": [], "kwargs": {}}}, "may not call"),
    ],
)
def test_a_foreign_state_is_refused(change, message):
    fitter = kp.CompanionFitter()
    with pytest.raises(kp.InputError, match=message):
        fitter.from_dict({**fitter.to_dict(), **change})


def test_adding_and_removing_sources_and_sampling_several():
    second = kp.Companion(170, 250, 5.3)
    fitter = kp.CompanionFitter(kp.datasets.simulated_binary().inject(second), n_steps=20)
    fitter.add_source()
    assert fitter.start == ()  # a blind fit stays blind
    assert fitter.sources[fitter.selected].offset_mas == pytest.approx(second.offset_mas, abs=6)
    two = fitter.fit
    fitter.add_source(0, 200)
    assert [step.sigma > 3 for step in fitter.fit.evidence] == [True, True, False]
    assert f"{fitter.fit.evidence[1].sigma:.1f}σ" in fitter._evidence.value
    assert len(fitter._handles.x) == fitter.n_companions == 3
    fitter.remove_source()
    assert fitter.fit.chi2 == pytest.approx(two.chi2, abs=1e-2)

    fitter.run(wait=True)
    assert len(fitter.posterior.names) == 6
    numbers = [fitter.fit.to_dict(), fitter.posterior.to_dict()]
    assert run_code(fitter, "[fit.to_dict(), posterior.to_dict()]") == numbers

    fitter.remove_source(0)
    assert (fitter.posterior, fitter._evidence.value) == (None, "")
    with pytest.raises(kp.InputError, match="last source"):
        fitter.remove_source()
    fitter.add_source()  # from where it helps most, since this fit was not blind
    assert fitter.fit.chi2 == pytest.approx(two.chi2, abs=1e-2)
