"""What the JWST pipeline, AMICAL, fouriever, jwst-kpi and XARA put in their files."""

import numpy as np
import pytest
from astropy.io import fits
from foreign_files import (
    binary_phases,
    closure,
    on_sky,
    table,
    triangles,
    write_kernel_file,
    write_oifits,
    write_v1,
    write_xara,
)
from helpers import NIRISS_M

import kpwidgets as kp
from kpwidgets.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::kpwidgets.base.errors.KpwidgetsWarning")

TRUTH = (210.0, 70.0, 4.0)
CORNERS = triangles(7)
FIRST, SECOND = np.triu_indices(7, 1)
UV_M = NIRISS_M[SECOND] - NIRISS_M[FIRST]
T = np.rint(closure(1e-3 * np.eye(21), CORNERS).T * 1e3)
KERNEL = np.linalg.svd(T)[2][:15]


def mask_file(path, phases_rad, errors_rad=0.002, *more, header=(), star="A", **options):
    wavelength_um = options.pop("wavelength_um", 4.8)
    write_oifits(path, star, NIRISS_M, CORNERS, phases_rad, errors_rad, wavelength_um, **options)
    with fits.open(path, mode="update") as hdus:
        hdus[0].header.update(header)
        for hdu in more:
            hdus.append(hdu)
    return path


def add_column(path, name, values, **keywords):
    with fits.open(path, mode="update") as hdus:
        old = hdus["OI_T3"]
        columns = {column: np.array(old.data[column]) for column in old.columns.names}
        hdus["OI_T3"] = table(
            "OI_T3", {"INSNAME": "CAMERA", **keywords}, **columns, **{name: values}
        )
    return path


def has_note(result, words):
    return any(words in note for note in result.notes)


@pytest.mark.parametrize("source", ["OI_CORR", "CPCOV"])
def test_a_calibration_carries_the_stated_correlations(tmp_path, source):
    rng = np.random.default_rng(0)
    wavelength_um = np.array([4.8, 4.3])
    causes = np.kron(T, np.eye(2)) @ rng.normal(size=(42, 50)) * 1e-3
    covariance = causes @ causes.T
    errors_rad = np.sqrt(np.diag(covariance))
    row, column = np.triu_indices(70, 1)
    correlations = (covariance / np.outer(errors_rad, errors_rad))[row, column]
    values_rad = (causes @ rng.normal(size=(50, 2))).T
    paths = []
    for star, values in zip("AB", values_rad, strict=True):
        stated = fits.ImageHDU(covariance[None], name="CPCOV")
        if source == "OI_CORR":
            stated = table(
                source, {"CORRNAME": "C"}, IINDX=row + 1, JINDX=column + 1, CORR=correlations
            )
        columns = values.reshape(35, 2), errors_rad.reshape(35, 2)
        path = mask_file(tmp_path / star, *columns, stated, star=star, wavelength_um=wavelength_um)
        if source == "OI_CORR":
            add_column(path, "CORRINDX_T3PHI", 1 + 2 * np.arange(35), CORRNAME="C")
        paths.append(path)
    data = kp.calibrate(kp.extract(paths[0], calibrators=paths[1]), "nearest", check=False)
    apart_rad = values_rad[0] - values_rad[1]
    expected = apart_rad @ np.linalg.pinv(2 * covariance, 1e-10) @ apart_rad
    assert data.chi2() == pytest.approx(expected, rel=1e-3)


def test_a_calibration_accepts_stated_correlations_with_gaps(tmp_path):
    """One triangle is flagged, and the matrix gives one combination no variance."""
    causes = T @ KERNEL[1:].T * 1e-3
    stated = causes @ causes.T
    paths = []
    for seed, star in enumerate("AB"):
        values_rad = causes @ np.random.default_rng(seed).normal(size=14)
        more = np.sqrt(np.diag(stated)), fits.ImageHDU(stated[None], name="CPCOV")
        paths.append(
            mask_file(tmp_path / star, values_rad, *more, star=star, flags=np.arange(35) == 3)
        )
    sets = kp.extract(paths[0], calibrators=paths[1])
    assert has_note(sets, "some combinations no error")
    assert 2 < kp.calibrate(sets, "nearest", check=False).chi2() < 50


def test_the_modes_that_fouriever_projects_out_stay_out(tmp_path):
    rng = np.random.default_rng(1)
    modes = T @ rng.normal(size=(21, 2)) + 0.01 * rng.normal(size=(35, 2))  # they close imperfectly
    projection = (np.eye(35) - modes @ np.linalg.pinv(modes))[2:]
    phases_rad = T @ binary_phases(UV_M, 4.8, *TRUTH) + modes @ [0.05, -0.03]
    more = [fits.ImageHDU(projection, name="CPPROJ"), fits.ImageHDU(np.eye(33)[None], name="CPCOV")]
    data = kp.read(mask_file(tmp_path / "x_ami-oi_klcal.oifits", phases_rad, 0.002, *more))
    assert data.n_data == 13
    assert data.chi2([kp.Companion(*TRUTH)]) < 1e-3 < 100 < data.chi2()
    assert not has_note(data, "not calibrated")
    assert not has_note(data, "CPCOV")
    misfit = fits.ImageHDU(projection[:, 1:], name="CPPROJ")
    with pytest.raises(kp.InputError, match="CPPROJ does not fit"):
        kp.read(mask_file(tmp_path / "misfit", phases_rad, 0.002, misfit))


def test_jwst_products(tmp_path):
    phases_rad = T @ binary_phases(UV_M, 4.8, *TRUTH)
    header = {"S_AMIANA": "COMPLETE", "S_AMINOR": "COMPLETE", "EXPMID": 59001.02}
    path = mask_file(tmp_path / "norm", phases_rad, header=header, mjd=59000.0)
    assert not kp.read(path, mjd=(59001.0, 59001.1)).notes  # the visit began the day before
    assert has_note(kp.read(add_column(path, "T3AMP", np.full(35, 0.4))), "1/T3AMP")
    calibrator = mask_file(tmp_path / "calibrator", 0.1 * phases_rad, star="B")
    assert has_note(kp.extract(path, calibrators=calibrator), "calibrated twice")
    with pytest.raises(kp.InputError, match="too few integrations"):
        kp.read(mask_file(tmp_path / "single", phases_rad, np.nan, header=header))


def test_info_names_the_raw_file_of_amical_among_several(tmp_path, capsys):
    for name, calibrator in (("raw", "A"), ("done", "B")):
        header = {"OBJECT": "A", "CALIB": calibrator, "MASK": "g7"}
        mask_file(tmp_path / name, np.zeros(35), header=header)
    assert main(["info", str(tmp_path / "raw"), str(tmp_path / "done")]) == 0
    (warning,) = capsys.readouterr().err.splitlines()
    assert f"{tmp_path / 'raw'}: The closure phases are not calibrated" in warning


def test_the_lone_frames_of_xara(tmp_path):
    signal_rad = KERNEL @ binary_phases(on_sky(UV_M, 30), 4.8, *TRUTH)
    frames_rad = signal_rad + 1e-3 * np.random.default_rng(2).normal(size=(12, 15))

    def xara(*data_sets):
        return kp.read(write_xara(tmp_path / "xara", UV_M, KERNEL, 4.8, data_sets))

    expected = xara(("A", frames_rad, -30)).chi2()
    assert xara(*(("A", f[None], -30) for f in frames_rad)).chi2() == pytest.approx(expected)
    end_to_end = [
        fits.ImageHDU(frames_rad.reshape(-1, 1), name="KP-DATA"),
        fits.ImageHDU(np.full(frames_rad.size, 30.0), name="DETPA"),
        table("CWAVEL", CWAVEL=[4.8e-6], BWIDTH=[np.nan]),
    ]
    path = write_kernel_file(tmp_path / "kpfits", UV_M, KERNEL, {}, *end_to_end)
    assert kp.read(path).chi2() == pytest.approx(expected)
    assert has_note(xara(*[("NO_NAME", frames_rad, -30)] * 2), "taken as one star")


def test_the_window_of_jwst_kpi(tmp_path):
    sep_mas, pa_deg, dmag = TRUTH
    attenuated = dmag + 2.5 * np.log10(np.e) * (sep_mas / (5 * 65)) ** 4
    values_rad = KERNEL @ binary_phases(on_sky(UV_M, 30), 4.8, sep_mas, pa_deg, attenuated)

    def read(variances_rad2, **header):
        covariance = np.diag(variances_rad2)[None, None]
        path = tmp_path / "kpfits"
        write_v1(path, "A", UV_M, KERNEL, values_rad[None, None], 30, 4.8, KP_COV=covariance)
        with fits.open(path, mode="update") as hdus:
            hdus[0].header.update(PSCALE=65, **header)
        return kp.read(path)

    even = np.full(15, 1e-6)
    collapsed = 1e-6 * np.r_[1e-5, np.ones(14)]
    assert read(even, WRAD=5).chi2([kp.Companion(*TRUTH)]) < 1e-3
    assert read(even, WRAD="NONE").chi2([kp.Companion(*TRUTH)]) > 10
    for variances, header, floor in (
        (even, {"WRAD": 5}, 0),
        (collapsed, {}, 0),
        (collapsed, {"WRAD": 5}, 0.1 * collapsed.mean()),
    ):
        data = read(variances, **header)
        assert data.chi2() == pytest.approx(np.sum(values_rad**2 / (variances + floor)))
        assert has_note(data, "tenth of the mean variance") == bool(floor)
