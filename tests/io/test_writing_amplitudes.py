"""Squared visibilities in the files that we write."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import kpwidgets as kp
from kpwidgets.phases.blocks import Block

TRUTH = kp.Companion(120, 65, 3)


@pytest.fixture(scope="module")
def data():
    return kp.datasets.simulated_binary(dmag=3, amplitudes=True)


def split(data):
    aside = data.with_amplitudes(False)
    return aside.blocks, aside.unfitted_amplitudes


@pytest.fixture(scope="module")
def calibrated(data):
    """Amplitudes as from frames: with rejected modes, full covariances and shared errors."""
    rng = np.random.default_rng(1)
    phases, amplitudes = split(data)
    snapshots = []
    for block in amplitudes:
        projection = np.linalg.qr(rng.normal(size=(36, 33)))[0].T
        root = rng.normal(0, 0.002, (33, 60))
        snapshots.append(
            replace(block.snapshots[0], projection=projection, covariance_rad2=root @ root.T)
        )
    block = Block(tuple(snapshots), rng.normal(0, 0.02, (99, 2)))
    return replace(data, blocks=(*phases, block))


def assert_comes_back(data, path):
    back = kp.read(kp.write(data, path), amplitudes=True)
    data = data.with_amplitudes()
    assert back.n_data == data.n_data
    for model in (None, TRUTH):  # OIFITS keeps wavelengths in single precision
        assert back.chi2(model) == pytest.approx(data.chi2(model), rel=1e-5)
    return back


def test_simulated_amplitudes_have_their_stated_noise_and_leave_the_phases_alone(data):
    plain = kp.datasets.simulated_binary(dmag=3)
    assert np.array_equal(data.with_amplitudes(False).residuals(), plain.residuals())
    assert data.n_data == 84 + 108
    assert data.chi2(TRUTH) - plain.chi2(TRUTH) == pytest.approx(108, abs=3 * np.sqrt(2 * 108))
    assert data.chi2() - plain.chi2() > 1000


@pytest.mark.parametrize("ending", ["fits", "oifits"])
def test_amplitudes_come_back_fitted_set_aside_or_alone(data, calibrated, tmp_path, ending):
    assert_comes_back(data, tmp_path / f"fitted.{ending}")
    assert_comes_back(calibrated.with_amplitudes(False), tmp_path / f"aside.{ending}")
    assert_comes_back(replace(data, blocks=split(calibrated)[1]), tmp_path / f"alone.{ending}")


def test_the_export_has_the_stations_of_its_triangles(calibrated, tmp_path):
    with pytest.warns(kp.KpwidgetsWarning, match="9 rejected combinations of squared vis"):
        path = kp.write(replace(calibrated, meta={"aperture_m": 1.1}), tmp_path / "a.oifits")
    assert kp.read(path).meta["aperture_m"] == 1.1
    with fits.open(path, checksum=True) as hdus:
        hdus.verify("exception")
        assert [hdu.name for hdu in hdus].count("OI_VIS2") == 1
        rows = hdus["OI_VIS2"].data
        assert not rows["FLAG"].any()
        uv_m = {(row["MJD"], *row["STA_INDEX"]): (row["UCOORD"], row["VCOORD"]) for row in rows}
        for row in hdus["OI_T3"].data:
            a, b, c = row["STA_INDEX"]
            assert uv_m[row["MJD"], a, b] == pytest.approx((row["U1COORD"], row["V1COORD"]))
            assert uv_m[row["MJD"], b, c] == pytest.approx((row["U2COORD"], row["V2COORD"]))
        numbers = [*rows["CORRINDX_VIS2DATA"], *hdus["OI_T3"].data["CORRINDX_T3PHI"]]
        assert sorted(numbers) == list(range(1, hdus["OI_CORR"].header["NDATA"] + 1))


def test_amplitudes_with_no_row_beside_the_triangles_come_back_too(data, tmp_path):
    phases, amplitudes = split(data)
    one = amplitudes[0].snapshots[0]
    others = [
        one,  # a second measurement of the same baselines
        replace(one, wavelength_um=one.wavelength_um * 1.1),
        replace(one, uv_m=one.uv_m * 0.77),
        replace(one, dimming=(1e-6, 0.0)),
        replace(one, epoch="first", mjd=np.nan),
        replace(one, epoch="second", mjd=np.nan),
    ]
    mixed = replace(data, blocks=(*phases, *amplitudes, *(Block((each,)) for each in others)))
    back = assert_comes_back(mixed, tmp_path / "mixed.oifits")
    assert back.to_dict()["n_epochs"] == 5


def test_an_export_of_phases_alone_has_no_note_on_its_flagged_baselines(tmp_path):
    back = kp.read(kp.write(kp.datasets.simulated_binary(), tmp_path / "a.oifits"))
    assert (back.notes, back.unfitted_amplitudes) == ((), ())


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [("VIS2DATA", 1, "placeholders"), ("VIS2DATA", np.arange(108), "outside"), ("FLAG", 1, "flag")],
)
def test_an_edited_export_is_judged_like_any_other_file(data, tmp_path, name, value, cause):
    path = kp.write(data, tmp_path / "a.oifits")
    with fits.open(path, mode="update") as hdus:
        hdus["OI_VIS2"].data[name][:] = value
    with pytest.raises(kp.InputError, match=cause):
        kp.read(path, amplitudes=True)


def test_an_export_is_recognised_as_a_repeat(data, tmp_path):
    alone = replace(data, blocks=split(data)[1])
    paths = [kp.write(data, tmp_path / "a.oifits"), kp.write(alone, tmp_path / "a.fits")]
    with pytest.raises(kp.InputError, match="hold the same squared visibilities"):
        kp.read(paths, amplitudes=True)


def test_kpfits_says_that_it_cannot_hold_amplitudes(data, tmp_path):
    with pytest.warns(kp.KpwidgetsWarning, match="cannot hold the squared visibilities"):
        path = kp.write(data, tmp_path / "a.kpfits")
    assert kp.read(path).n_data == 84
    with pytest.raises(kp.InputError, match="holds only phases"):
        kp.write(replace(data, blocks=split(data)[1]), tmp_path / "b.kpfits")


def test_our_format_is_version_2_only_if_amplitudes_are_fitted(calibrated, tmp_path):
    fitted = kp.write(calibrated, tmp_path / "fitted.fits")
    aside = kp.write(calibrated.with_amplitudes(False), tmp_path / "aside.fits")
    plain = kp.write(kp.datasets.simulated_binary(dmag=3), tmp_path / "plain.fits")
    assert [fits.getval(path, "KPVERS") for path in (fitted, aside, plain)] == [2, 1, 1]
    # A reader of version 1 finds the same in the HDUs that it knows.
    for name in ("ABOUT", "BLOCKS", "SNAPSHOTS", "ARRAYS", "NUMBERS"):
        assert fits.getdata(aside, name).tobytes() == fits.getdata(plain, name).tobytes()

    assert np.array_equal(kp.read(fitted).residuals(), calibrated.residuals())
    assert kp.read(aside).n_data == kp.read(fitted, amplitudes=False).n_data == 84
    assert kp.read(aside, mjd=(60000.29, 60000.31), amplitudes=True).n_data == 28 + 33
    with pytest.raises(kp.InputError, match=r"plain\.fits.*phases alone"):
        kp.read(plain, amplitudes=True)


@pytest.mark.parametrize("name", ["canopus", "iota-peg", "beta-lyr", "hd142527", "94-aqr"])
def test_real_amplitudes_come_back_from_oifits(real, tmp_path, name):
    assert_comes_back(kp.read(kp.datasets.fetch(name)), tmp_path / "a.oifits")
