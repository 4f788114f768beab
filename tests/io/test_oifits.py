"""Reading plain OIFITS files, and refusing damaged or ambiguous ones."""

import gzip

import numpy as np
import pytest
from astropy.io import fits
from helpers import NIRISS_M, observe, oifits_hdus

import kpwidgets as kp

SOURCE = (130.0, 40.0, 3.0)


@pytest.fixture
def observed():
    return observe(NIRISS_M, [SOURCE], 0.5, np.random.default_rng(0), (0, 12))


@pytest.fixture
def clean(observed, tmp_path):
    oifits_hdus(observed).writeto(tmp_path / "clean.oifits")
    return tmp_path / "clean.oifits"


def test_a_file_gives_what_its_arrays_give(observed, clean):
    data = kp.read(clean)
    assert (data.target, data.n_data) == ("Test star", 30)
    assert data.chi2() == pytest.approx(kp.KernelPhases.from_closure_phases(**observed).chi2())


def test_flags_are_counted_whatever_lies_under_them(observed, tmp_path):
    flags = np.arange(70) % 9 == 0
    observed["phases_rad"][flags] = 1e30
    observed["errors_rad"][flags] = -1
    oifits_hdus(observed, FLAG=flags).writeto(tmp_path / "flagged.fits")
    data = kp.read(tmp_path / "flagged.fits")
    assert data.dropped == {"flagged": 8}
    assert data.chi2(kp.Companion(*SOURCE)) < 2 * data.n_data


def test_several_targets_are_never_merged(observed, tmp_path):
    path = tmp_path / "two.fits"
    oifits_hdus(observed, ["HD 1", "HD 2"], TARGET_ID=np.repeat([1, 2], 35)).writeto(path)
    with pytest.raises(kp.InputError, match="2 targets: 'HD 1', 'HD 2'"):
        kp.read(path)
    with pytest.raises(kp.InputError, match="no target 'HD 3'"):
        kp.read(path, target="HD 3")
    assert kp.read(path, target="hd_2").n_data == 15


def test_files_of_different_targets_are_never_merged(observed, clean, tmp_path):
    oifits_hdus(observed, "Another").writeto(tmp_path / "other.fits")
    with pytest.raises(kp.InputError, match="different targets"):
        kp.read([clean, tmp_path / "other.fits"])
    with pytest.raises(kp.InputError, match="twice"):
        kp.read([clean, clean])


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda whole: b"", "empty"),
        (lambda whole: b"x,y\n1,2\n", "not a FITS file"),
        (lambda whole: b"<!DOCTYPE html>", "web page"),
        (lambda whole: whole[:1000], "cut off"),
        (lambda whole: whole[:2883], "cut off"),
        (lambda whole: whole[:-4000], "cut off"),
        (lambda whole: gzip.compress(whole)[:-500], "cut off"),
        (lambda whole: whole[:2880], "no closure or kernel phases"),
    ],
)
def test_a_damaged_file_is_named_with_its_cause(clean, damage, cause):
    clean.write_bytes(damage(clean.read_bytes()))
    with pytest.raises(kp.InputError, match=rf"clean\.oifits: .*{cause}"):
        kp.read(clean)


def test_missing_files_and_folders_are_named(tmp_path):
    with pytest.raises(kp.InputError, match=r"absent\.fits: No such file"):
        kp.read(tmp_path / "absent.fits")
    with pytest.raises(kp.InputError, match="folder"):
        kp.read(tmp_path)


def test_a_file_without_usable_closure_phases_says_why(observed, tmp_path):
    hdus = oifits_hdus(observed, FLAG=np.ones(70, dtype=bool))
    hdus.writeto(tmp_path / "flagged.fits")
    with pytest.raises(kp.InputError, match="70 flagged"):
        kp.read(tmp_path / "flagged.fits")
    fits.HDUList(hdus[:-1]).writeto(tmp_path / "none.fits")
    with pytest.raises(kp.InputError, match="no OI_T3"):
        kp.read(tmp_path / "none.fits")
