"""What other writers' OIFITS files do."""

import gzip
import json

import numpy as np
import pytest
from astropy.io import fits
from helpers import NIRISS_M, observe, oifits_hdus, table_hdu

import kpwidgets as kp

SOURCE = (130.0, 40.0, 3.0)
NEAR = kp.Companion(128, 41, 3.1)


@pytest.fixture
def observed():
    seen = observe(NIRISS_M, [SOURCE], 0.5, np.random.default_rng(0), (0, 12))
    seen["errors_rad"] *= np.random.default_rng(1).uniform(0.8, 1.3, 70)
    return seen


@pytest.fixture
def save(tmp_path):
    def write(hdus, name="data.fits"):
        hdus.writeto(tmp_path / name, overwrite=True)
        return tmp_path / name

    return write


def rows(observed, chosen):
    return {key: value[chosen] if np.ndim(value) else value for key, value in observed.items()}


def with_channels(observed, wavelengths_um):
    repeated = ("phases_rad", "errors_rad")
    wide = {key: np.tile(observed[key][:, None], len(wavelengths_um)) for key in repeated}
    return observed | wide | {"wavelength_um": np.array(wavelengths_um)}


def reversed_or_cycled(seen):
    """Give the triangles in turn as ABC, CBA and BCA."""
    uv1 = seen["uv1_m"]
    uv2 = seen["uv2_m"]
    kind = np.arange(70)[:, None] % 3
    return seen | {
        "uv1_m": np.choose(kind, [uv1, -uv2, uv2]),
        "uv2_m": np.choose(kind, [uv2, -uv1, -uv1 - uv2]),
        "phases_rad": np.where(kind[:, 0] == 1, -1, 1) * seen["phases_rad"],
    }


SAME = {
    "rows in any order": lambda seen: rows(seen, np.random.default_rng(2).permutation(70)),
    "either direction": reversed_or_cycled,
    "one date": lambda seen: seen | {"mjd": np.full(70, 60000.0)},
    "0 to 360": lambda seen: seen | {"phases_rad": seen["phases_rad"] % (2 * np.pi)},
}
SAME["all at once"] = lambda seen: SAME["rows in any order"](
    SAME["0 to 360"](SAME["one date"](reversed_or_cycled(seen)))
)


@pytest.mark.parametrize("change", SAME)
def test_the_layout_does_not_change_the_answer(observed, save, change):
    clean = kp.KernelPhases.from_closure_phases(**observed)
    data = kp.read(save(oifits_hdus(SAME[change](observed))))  # none of these has an OI_ARRAY
    assert (data.n_data, data.notes) == (30, ())
    assert data.chi2(NEAR) == pytest.approx(clean.chi2(NEAR))


@pytest.mark.parametrize("name", ["data.oifits.gz", "no ending", "data.txt"])
def test_gzip_under_any_name(observed, save, tmp_path, command, name):
    plain = save(oifits_hdus(observed))
    (tmp_path / name).write_bytes(gzip.compress(plain.read_bytes()))
    assert kp.read(tmp_path / name).chi2(NEAR) == kp.read(plain).chi2(NEAR)
    assert "30 independent" in command("info", tmp_path / name)[1]


def test_bad_values_act_as_absent_rows(observed, save):
    without = kp.read(save(oifits_hdus(rows(observed, np.arange(4, 70)))))
    observed["phases_rad"][:3] = np.nan, np.inf, 1e30
    observed["errors_rad"][2:4] = -1, 0
    data = kp.read(save(oifits_hdus(observed, FLAG=np.arange(70) == 2)))
    assert data.dropped == {"flagged": 1, "not finite": 2, "error not positive": 1}
    assert data.chi2(NEAR) == pytest.approx(without.chi2(NEAR))


def test_wavelengths_in_a_stated_unit(observed, save):
    hdus = oifits_hdus(observed)
    expected = kp.read(save(hdus)).chi2(NEAR)
    hdus[2].data["EFF_WAVE"] *= 1e6
    with pytest.raises(kp.InputError, match="not in metres"):
        kp.read(save(hdus))
    hdus[2].columns["EFF_WAVE"].unit = "micron"
    assert kp.read(save(hdus)).chi2(NEAR) == pytest.approx(expected)


def test_thousands_of_channels(save):
    seen = with_channels(observe(NIRISS_M[:4]), np.linspace(2, 2.4, 2001))
    path = save(oifits_hdus(seen))
    assert kp.read(path).n_data == 3 * 2001
    assert kp.read(path, wavelength_um=(2.1001, 2.2001)).n_data == 3 * 500


def test_commands_choose_instrument_wavelength_and_time(observed, save, command):
    hdus = oifits_hdus(with_channels(observed, [2.0, 2.2, 2.4]))
    for hdu in oifits_hdus(observed)[2:]:
        hdu.header["INSNAME"] = "OTHER(1.6/1.8)"
        hdus.append(hdu)
    path = save(hdus)

    def n_data(*arguments):
        return json.loads(command(*arguments, "--json")[1])["n_data"]

    assert n_data("info", path) == 120
    assert n_data("info", path, "--instrument", "other") == 30
    narrow = ["--instrument", "CAMERA", "--wavelength-range", 2.1, 2.3, "--mjd-range", 0, 60000.105]
    assert n_data("fit", path, *narrow, "--max-sep", 150) == 15
    assert n_data("survey", path, *narrow, "--max-sep", 150) == [15]
    assert "Choose from 'CAMERA', 'OTHER" in command("limits", path, "--instrument", "X")[2]


def random_covariance(observed):
    """Return a covariance that links two exposures of triangles, and give `observed` its errors."""
    closure = kp.core.closure_matrix(7)
    causes = np.kron(np.eye(2), closure) @ np.random.default_rng(3).normal(0, 1e-3, (42, 60))
    observed["errors_rad"] = np.linalg.norm(causes, axis=1)
    return causes @ causes.T


def plain_chi2(observed, covariance):
    return observed["phases_rad"] @ np.linalg.pinv(covariance, 1e-10) @ observed["phases_rad"]


def with_oi_corr(observed, correlation, starts):
    hdus = oifits_hdus(observed, CORRINDX_T3PHI=starts)
    hdus[-1].header["CORRNAME"] = "C"
    index = (starts[:, None] + np.arange(np.size(observed["wavelength_um"]))).ravel()
    i, j = np.nonzero(np.triu(correlation, 1))
    pairs = {"IINDX": [1, *index[i]], "JINDX": [2, *index[j]], "CORR": [0.5, *correlation[i, j]]}
    hdus.append(table_hdu("OI_CORR", pairs, CORRNAME="C", NDATA=1000))
    return hdus


def test_oi_corr_gives_the_generalised_chi2(observed, save):
    covariance = random_covariance(observed)
    correlation = covariance / np.outer(observed["errors_rad"], observed["errors_rad"])
    starts = 100 + np.random.default_rng(4).permutation(70)  # other observables come first
    path = save(with_oi_corr(observed, correlation, starts))
    data = kp.read(path)
    assert (data.to_dict()["n_epochs"], data.meta["correlations"]) == (2, "OI_CORR")
    assert data.chi2() == pytest.approx(plain_chi2(observed, covariance))
    late = plain_chi2(rows(observed, slice(35, 70)), covariance[35:, 35:])
    assert kp.read(path, mjd=(60000.105, 70000)).chi2() == pytest.approx(late)


def test_oi_corr_of_channels_alone_keeps_the_triangles_correlated(observed, save):
    one = kp.read(save(oifits_hdus(observed))).chi2()
    for between in (0.6, 1.0):
        correlation = np.kron(np.eye(70), [[1, between], [between, 1]])
        hdus = with_oi_corr(with_channels(observed, [2.2, 2.3]), correlation, 3 + 2 * np.arange(70))
        assert kp.read(save(hdus)).chi2() == pytest.approx(one * 2 / (1 + between))


def test_cpcov_gives_the_generalised_chi2(observed, save):
    covariance = random_covariance(observed)
    covariance[:35, 35:] = covariance[35:, :35] = 0
    stack = np.array([covariance[:35, :35], covariance[35:, 35:]])

    def read(values):
        hdus = oifits_hdus(observed)
        hdus.insert(1, fits.ImageHDU(values, fits.Header({"INSNAME": "CAMERA"}), name="CPCOV"))
        return kp.read(save(hdus))

    assert read(stack).chi2() == pytest.approx(plain_chi2(observed, covariance))
    assert read(stack).notes == ()
    assert read(4 * stack).chi2() == pytest.approx(plain_chi2(observed, 4 * covariance))
    assert "Those of CPCOV are used" in read(4 * stack).notes[0]
    assert "CPCOV is ignored" in read(stack[:1]).notes[0]


def test_a_pattern_made_for_other_rows_is_worked_out_anew(observed, save):
    pattern = kp.read(save(oifits_hdus(observed))).snapshots[0].operator
    correlation = np.kron(np.eye(2), pattern @ pattern.T / 3)
    shuffled = rows(observed, np.r_[:35, 35 + np.random.default_rng(6).permutation(35)])
    data = kp.read(save(with_oi_corr(shuffled, correlation, 3 + np.arange(70))))
    assert data.chi2() == pytest.approx(kp.KernelPhases.from_closure_phases(**observed).chi2())
    assert "In 1 of 2 exposures" in data.notes[0]


def test_integrations_are_averaged_on_the_circle(save):
    seen = observe(NIRISS_M)
    scatter_rad = np.random.default_rng(5).normal(0, 0.05, (35, 40))
    scatter_rad[0, 0] = np.nan
    seen["phases_rad"] = (scatter_rad + 2 * np.pi) % (2 * np.pi) - np.pi  # on both sides of ±180°
    seen["errors_rad"] = np.zeros((35, 40))
    with pytest.warns(kp.KpwidgetsWarning) as caught:
        data = kp.read(save(oifits_hdus(seen, FLAG=np.zeros(35, dtype=int)), "renamed.fits"))
    assert "not calibrated" in str(caught[-1].message)
    assert data.dropped == {"not finite in one integration": 1}
    counts = np.isfinite(scatter_rad).sum(axis=1)
    seen["phases_rad"] = np.pi + np.nanmean(scatter_rad, axis=1)
    seen["errors_rad"] = np.nanstd(scatter_rad, axis=1, ddof=1) / np.sqrt(counts)
    expected = kp.KernelPhases.from_closure_phases(**seen)
    assert data.chi2() == pytest.approx(expected.chi2(), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "cards", "column", "warns"),
    [
        ("jw_nis_ami-oi.fits", {}, "X", True),
        ("a.fits", {"FILENAME": "jw_psf-ami-oi.fits"}, "X", True),
        ("a.fits", {}, "PISTONS", True),
        ("a.fits", {"FILENAME": "jw_ami-oi.fits"}, "PISTON_T", False),
        ("jw_aminorm-oi.fits", {}, "X", False),
        ("a.fits", {"CALSTAT": "U"}, "X", True),
        ("a.fits", {"HIERARCH ESO PRO CATG": "TARGET_RAW_INT"}, "X", True),
        ("a.fits", {"HIERARCH ESO PRO CATG": "SINGLE_SCI_VIS"}, "X", True),
        ("a.fits", {"HIERARCH ESO PRO CATG": "SINGLE_SCI_VIS_CALIBRATED"}, "X", False),
    ],
)
def test_uncalibrated_files_are_known(observed, save, name, cards, column, warns):
    hdus = oifits_hdus(observed)
    hdus[0].header.update(cards)
    hdus.append(table_hdu("OI_ARRAY", {column: np.zeros(7)}))
    assert any("not calibrated" in note for note in kp.read(save(hdus, name)).notes) == warns


@pytest.mark.parametrize(
    ("cards", "simulated"),
    [
        ({"SIMULATE": True}, True),
        ({"INSMODE": "SYNTHETIC"}, True),
        ({"COMMENT": "Data simulated with a program"}, True),
        ({"INSMODE": "simultaneous", "COMMENT": "Calibrated against a simulated PSF"}, False),
    ],
)
def test_simulated_files_are_labelled(observed, save, cards, simulated):
    hdus = oifits_hdus(observed)
    hdus[0].header.update(cards)
    assert ("(simulated)" in kp.read(save(hdus)).label) == simulated
