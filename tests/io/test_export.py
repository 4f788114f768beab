"""OIFITS, chains and tables, written for other programs."""

import json
import os
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import NIRISS_M, closure_data, observe, plain_visibility, random_mask

import kpwidgets as kp
from kpwidgets.phases.blocks import Block

SOURCE = (130.0, 40.0, 3.0)
NEAR = kp.Companion(128, 41, 3.1)


@pytest.fixture(scope="module")
def data():
    return closure_data(NIRISS_M, [SOURCE], 0.5, np.random.default_rng(0), (0, 12, 30))


@pytest.fixture(scope="module")
def posterior(data):
    return kp.sample(data, kp.fit_companions(data, max_sep_mas=200), n_steps=60, seed=0)


def assert_same(data, path):
    back = kp.read(kp.write(data, path))
    for key in ("n_data", "n_observables", "simulated"):
        assert back.to_dict()[key] == data.to_dict()[key]
    for model in (None, NEAR):  # the standard keeps wavelengths in single precision
        assert back.chi2(model) == pytest.approx(data.chi2(model), rel=1e-5)
    return back


def test_a_calibrated_night_comes_back_with_its_shared_errors(tmp_path):
    data = kp.calibrate(kp.datasets.simulated_sets(), check=False)
    assert data.to_dict()["n_rejected"]
    assert data.blocks[0].shared_rad is not None
    with pytest.warns(kp.KpwidgetsWarning) as caught:
        back = assert_same(data, tmp_path / "night.oifits")
    said = " ".join(str(each.message) for each in caught)
    assert "rejected combinations" in said
    assert "window's attenuation" in said
    assert back.meta["telescope"] == "Keck"
    assert len(back.snapshots) == len(data.snapshots)
    ours, theirs = (kp.fit_companions(d, max_sep_mas=200).companions[0] for d in (data, back))
    assert vars(theirs) == pytest.approx(vars(ours), rel=1e-4)


def test_channels_gaps_repeats_and_several_masks_come_back(data, tmp_path):
    seen = observe(random_mask(5, np.random.default_rng(1)), [SOURCE], angles_deg=(0, 0, 20))
    phases_rad = seen["phases_rad"][:, None] + np.random.default_rng(2).normal(0, 0.01, (30, 3))
    phases_rad[::4, 1] = phases_rad[3] = np.nan
    seen |= {"phases_rad": phases_rad, "wavelength_um": [2.0, 2.2, 2.4], "mjd": np.nan}
    three = closure_data(NIRISS_M[:3], [SOURCE])
    mixed = kp.KernelPhases.from_closure_phases(**seen) + data + data + three
    name = "α Oph's \\ name, longer than sixteen"
    assert assert_same(replace(mixed, target=name), tmp_path / "a.oifits.gz").target == name
    assert_same(three, tmp_path / "three.oifits")


def test_the_export_follows_the_standard(tmp_path):
    data = closure_data(NIRISS_M, [SOURCE], angles_deg=(0, 25))
    with fits.open(kp.write(data, tmp_path / "a.fits", format="oifits"), checksum=True) as hdus:
        hdus.verify("exception")
        required = "ORIGIN DATE DATE-OBS TELESCOP INSTRUME OBSERVER OBJECT INSMODE"
        assert all(hdus[0].header[keyword] for keyword in required.split())
        assert hdus[0].header["CONTENT"] == "OIFITS2"
        t3, array, corr = (hdus[name].data for name in ("OI_T3", "OI_ARRAY", "OI_CORR"))
        assert hdus["OI_CORR"].header["NDATA"] == 2 * (21 + 35)
        assert (corr["IINDX"] < corr["JINDX"]).all()
        assert np.abs(corr["CORR"]) == pytest.approx(1 / 3)
        assert set(map(tuple, t3["STA_INDEX"])) == set(combinations(range(1, 8), 3))
        uv1, uv2 = (np.column_stack([t3[f"U{n}COORD"], t3[f"V{n}COORD"]]) for n in "12")
        a, b, c = (array["STAXYZ"][t3["STA_INDEX"][:35, k] - 1, :2] for k in range(3))
        assert np.allclose([b - a, c - b], [uv1[:35], uv2[:35]])
        first, second, third = (plain_visibility(uv, [SOURCE], 2.2) for uv in (uv1, uv2, uv1 + uv2))
        assert np.allclose(t3["T3PHI"].ravel(), np.angle(first * second * third.conj(), deg=True))


def test_uncalibrated_phases_stay_marked(data, tmp_path):
    raw = replace(data, meta={"calibration": {"method": "none"}})
    assert "not calibrated" in kp.read(kp.write(raw, tmp_path / "raw.oifits")).notes[0]


def test_what_a_format_cannot_take_is_refused(data, posterior, tmp_path):
    kernel = replace(data, blocks=(Block((replace(data.snapshots[0], wraps=False),)),))
    with pytest.raises(kp.InputError, match=r"a\.oifits: .*kernel phases.*\.kpfits"):
        kp.write(kernel, tmp_path / "a.oifits")
    for result, name in ((posterior, "a.fits"), (data, "a.npz")):
        with pytest.raises(kp.InputError, match=r"chain is saved as \.npz"):
            kp.write(result, tmp_path / name)
    assert not list(tmp_path.iterdir())
    assert kp.read(kp.write(kernel, tmp_path / "a.kpfits")).chi2() == pytest.approx(kernel.chi2())


def test_a_chain_is_arrays_with_names(posterior, tmp_path):
    with np.load(kp.write(posterior, tmp_path / "chain.npz"), allow_pickle=False) as saved:
        assert (saved["format"], saved["version"]) == ("kpwidgets chain", 1)
        assert tuple(saved["names"]) == posterior.names
        assert np.array_equal(saved["chain"], posterior.chain)
        assert np.array_equal(saved["samples"], posterior.samples)
        assert json.loads(str(saved["about"]))["seed"] == 0


def test_tables_hold_the_result(posterior, tmp_path):
    for ending, kind in (("ecsv", "ascii.ecsv"), ("csv", "ascii.csv"), ("tex", "ascii.latex")):
        kp.write_table(posterior, tmp_path / f"table.{ending}")
        lines = (tmp_path / f"table.{ending}").read_text("utf-8").splitlines()
        table = Table.read(lines, format=kind)
        assert list(table["median"]) == pytest.approx(list(posterior.to_table()["median"]), 1e-4)


@pytest.mark.parametrize("ending", ["fits", "oifits", "kpfits", "npz", "ecsv", "csv", "tex"])
def test_an_interrupted_write_leaves_the_old_file(data, posterior, tmp_path, monkeypatch, ending):
    def interrupt(descriptor):
        os.ftruncate(descriptor, 10)
        raise KeyboardInterrupt

    path = tmp_path / f"old.{ending}"
    path.write_bytes(b"old and whole")
    write = kp.write_table if ending in ("ecsv", "csv", "tex") else kp.write
    result = data if ending.endswith("fits") else posterior
    with pytest.raises(kp.InputError, match="exists"):
        write(result, path)
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write(result, path, overwrite=True)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old and whole"]
