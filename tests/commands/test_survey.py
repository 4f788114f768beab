import json

import numpy as np
import pytest
from astropy.table import Table
from helpers import NIRISS_M, closure_data, observe, oifits_hdus

import kpwidgets as kp

SEARCH_RANGE = {"max_sep_mas": 190}


def observed(sources, seed):
    return observe(NIRISS_M, sources, 0.5, np.random.default_rng(seed), (0, 12, 24))


@pytest.fixture
def files(tmp_path):
    """A binary, a damaged file, and a file of a single star, a binary and a flagged target."""
    paths = [tmp_path / name for name in ("binary.fits", "=damaged.fits", "three.fits")]
    oifits_hdus(observed([(130, 40, 3)], 0), "A").writeto(paths[0])
    paths[1].write_bytes(paths[0].read_bytes()[:4000])
    parts = observed([], 1), observed([(90, 200, 4)], 2), observed([], 3)
    joined = {
        name: np.concatenate([part[name] for part in parts]) if np.ndim(value) else value
        for name, value in parts[0].items()
    }
    ids = np.repeat([1, 2, 3], len(parts[0]["mjd"]))
    oifits_hdus(joined, ["B", "C", "D"], TARGET_ID=ids, FLAG=ids == 3).writeto(paths[2])
    return paths


def test_a_row_for_each_target_and_a_bad_one_stops_nothing(files):
    with pytest.warns(kp.KpwidgetsWarning, match="damaged.fits"):
        found = kp.survey(files, at_mas=[150, 900], **SEARCH_RANGE)
    table = found.to_table()
    assert list(table["target"]) == ["A", "", "B", "C", "D"]
    assert list(table["status"]) == ["detection", "failed", "limit", "detection", "failed"]
    assert [bool(error) for error in table["error"]] == [False, True, False, False, True]
    assert (found.n_detections, found.n_failed) == (2, 2)
    assert list(table["sep_mas"][[0, 3]]) == pytest.approx([130, 90], abs=3)
    assert np.isnan(table["sep_mas"][2])
    assert np.isnan(table["dmag_at_900_mas"]).all()  # outside the range searched

    data = kp.read(files[2], target="C")
    curve = kp.contrast_curve(
        data, subtract=kp.fit_companions(data, **SEARCH_RANGE), **SEARCH_RANGE
    )
    assert table["dmag_at_150_mas"][3] == pytest.approx(np.interp(150, curve.sep_mas, curve.dmag))
    assert curve.meaning in found.summary()
    assert len(found.plot().lines) == 4
    assert "failed" in found._repr_html_()


def test_data_in_memory_is_labelled_and_gets_default_separations(tmp_path):
    found = kp.survey([kp.datasets.simulated_binary(), closure_data(NIRISS_M)], method="ratio")
    assert "1 simulated" in found.summary()
    assert np.isfinite([found.to_table()[f"dmag_at_{at:g}_mas"][0] for at in found.at_mas]).all()
    for ending in ("ecsv", "csv", "tex"):
        kp.write_table(found, tmp_path / f"table.{ending}")
    assert Table.read(tmp_path / "table.csv")["origin"].tolist() == ["simulated", None]


@pytest.mark.parametrize(
    "bad",
    [{"at_mas": [-1]}, {"method": "best"}, {"sigma": 0}, {"min_sep_mas": 200, **SEARCH_RANGE}],
)
def test_a_bad_option_is_refused_and_not_put_in_every_row(bad):
    with pytest.raises(kp.InputError):
        kp.survey("any.fits", **bad)


def test_the_command_writes_the_same_table_with_workers(command, files, tmp_path):
    output = tmp_path / "survey.ecsv"
    code, out, err = command("survey", *files, "--at", 100, "--workers", 2, "-o", output, "--json")
    assert code == 2
    assert "damaged.fits" in err
    serial = kp.survey(files, at_mas=100).to_dict()
    assert json.loads(out)["error"] == serial["error"]
    written = Table.read(output)["dmag_at_100_mas"]
    assert written.unit == "mag"
    np.testing.assert_allclose(written, np.array(serial["dmag_at_100_mas"], float), rtol=1e-5)
    assert "exists" in command("survey", files[0], "-o", output)[2]
    assert command("survey", files[0])[0] == 0


@pytest.mark.filterwarnings("ignore::kpwidgets.base.errors.KpwidgetsWarning")
def test_a_selection_applies_to_every_file(files):
    mjd = np.unique(observed([], 0)["mjd"])
    span = (mjd[0] - 1, mjd[:2].mean())
    found = kp.survey(
        [files[0], files[2]], target="c", mjd=span, progress=False, **SEARCH_RANGE
    ).to_dict()
    assert found["source"] == [str(files[0]), str(files[2])]
    assert found["status"] == ["failed", "detection"]
    assert "no target 'c'" in found["error"][0]
    assert found["n_data"] == [0, 15]
    assert found["settings"]["target"] == "c"
    with pytest.raises(kp.InputError, match="only choose within files"):
        kp.survey(kp.read(files[0]), mjd=span)
