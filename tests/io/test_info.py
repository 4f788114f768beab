"""`kpwidgets info` on every kind of file."""

import json
import re

import numpy as np
import pytest

import kpwidgets as kp

# The sets that this test needs, and what `info` must call their files. The folder may hold more.
KINDS = {
    "amber-deltasco": "OIFITS",
    "chara-betlyr": "OIFITS",
    "chara-spica": "OIFITS",
    "filters": "filter curve",
    "gravity-oleo": "OIFITS",
    "kpfits-v410tau": "kernel-phase|KPFITS",
    "matisse-94aqr": "OIFITS",
    "nicmos-xara": "frames",
    "nirc2-raw": "frames",
    "niriss-abdor-calints": "frames",
    "niriss-abdor-oifits": "OIFITS",
    "niriss-pipeline-layout": "frames",
    "niriss-wr137": "OIFITS",
    "oifits-variety": "OIFITS",
    "pharo-alphaoph": "frames",
    "pionier-axcir": "OIFITS",
    "pionier-canopus": "OIFITS",
    "sphere-hd142527": "OIFITS",
    "xara-model": "model",
}
# The files that cannot be described, with the cause and the remedy that each must be given.
REFUSED = {
    "README.md": "not a FITS file, a mask table or a filter curve. Give",
    "MANIFEST.tsv": "not a FITS file, a mask table or a filter curve. Give",
    "oifits-variety/NGC5128_2005.oifits": "no OI_T3 rows.*give data from three",
}


@pytest.mark.parametrize(("folder", "kind"), KINDS.items(), ids=KINDS)
def test_every_file_of_a_real_set_is_described(real, command, folder, kind):
    paths = [path for path in (real / folder).iterdir() if f"{folder}/{path.name}" not in REFUSED]
    assert paths
    for path in paths:
        code, out, err = command("info", path)
        assert code == 0, err
        assert re.search(f"{re.escape(path.name)}: .*({kind})", out, re.I), out


@pytest.mark.parametrize(("name", "message"), REFUSED.items(), ids=REFUSED)
def test_a_real_file_that_we_cannot_use_is_refused_with_a_remedy(real, command, name, message):
    code, _, err = command("info", real / name)
    assert code == 2
    assert re.search(f"{name}: .*{message}", err)


@pytest.mark.parametrize(
    "names",
    [
        ("niriss-abdor-oifits/ABDor_NIRISS_F480M.oifits", "ABDor_NIRISS_F480M_cov.oifits"),
        ("pionier-axcir/AXCir.oifits", "axcir_cov.oifits"),
    ],
)
def test_fourievers_covariance_is_the_one_that_we_assume(real, names):
    plain, stated = kp.read(real / names[0]), kp.read((real / names[0]).with_name(names[1]))
    assert stated.meta["correlations"] == "CPCOV"
    # AX Cir's rows change their order from one exposure to the next, and its CPCOV does not.
    assert any("worked out anew" in note for note in stated.notes) == ("axcir" in names[1])
    assert stated.n_data == plain.n_data
    assert stated.chi2() == pytest.approx(plain.chi2(), rel=1e-4)


def test_public_simulations_are_labelled(real):
    for name, simulated in {"abdor-simulated": 1, "amical-simulated": 1, "iota-peg": 0}.items():
        assert kp.read(kp.datasets.fetch(name)).simulated == simulated


def test_mask_tables_and_filter_curves(tmp_path, command):
    path = tmp_path / "table.txt"
    path.write_text("x;y;diameter\n0;0;0,8\n2;0;0,8\n0;3;0,8\n", encoding="utf-16")
    found = json.loads(command("info", path, "--json")[1])
    assert (found["format"], found["n_baselines"]) == ("mask table", 3)
    path.write_text("x,y,diameter\n0,0,800\n2000,0,800\n0,3000,800\n")
    assert "unit" in command("info", path)[2]
    wavelength_um = np.linspace(1.9, 2.4, 501)
    np.savetxt(path, np.column_stack([wavelength_um, 90 * (abs(wavelength_um - 2.12) < 0.15)]))
    found = json.loads(command("info", path, "--json")[1])
    assert (found["centre"], found["width"]) == pytest.approx((2.12, 0.3), abs=0.003)


@pytest.mark.parametrize(
    ("row", "decimal_sign"),
    [("{};{}", ","), ("{}\t{}", ","), ("{},{}", "."), ("{}, {}", "."), ("{},{},", ".")],
)
def test_a_filter_curve_may_be_saved_by_a_spreadsheet(tmp_path, command, row, decimal_sign):
    rows = [row.format(nm, 0.9 * (2000 <= nm <= 2300)) for nm in np.arange(1900, 2400, 12.5)]
    path = tmp_path / "filter.csv"
    path.write_text("\n".join(rows).replace(".", decimal_sign))
    found = json.loads(command("info", path, "--json")[1])
    assert (found["centre"], found["width"]) == (2150, 300)
