"""Kernel-phase FITS: its three layouts, and KPFITS v1 as we write it."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from foreign_files import binary_phases, on_sky, table, write_kernel_file, write_v1, write_xara

import kpwidgets as kp
from kpwidgets.io.fits.open import open_fits
from kpwidgets.io.kpfits.read import describe_kpfits, read_kpfits
from kpwidgets.io.kpfits.write import write_kpfits
from kpwidgets.io.selection import Selection

pytestmark = pytest.mark.filterwarnings("ignore::kpwidgets.base.errors.KpwidgetsWarning")

TRUTH = (110.0, 50.0, 4.0)
BINARY = kp.Companion(*TRUTH)
PUPIL = kp.Pupil.named("keck-9")
MODEL = UV_M, KERNEL = PUPIL.baselines_m, PUPIL.kernel
SIGMA = 0.01


def read(path, **choices):
    with open_fits(path) as hdus:
        return read_kpfits(hdus, Selection(**choices))


def observed(angles_deg, wavelengths_um=(2.2,), seed=0):
    exact = [
        [KERNEL @ binary_phases(on_sky(UV_M, angle), um, *TRUTH) for um in wavelengths_um]
        for angle in angles_deg
    ]
    return exact + np.random.default_rng(seed).normal(0, SIGMA, np.shape(exact))


def assert_holds_the_binary(data, spread=0.35):
    assert data.chi2(BINARY) / data.n_data == pytest.approx(1, abs=spread)
    assert data.chi2(kp.Companion(110, 230, 4)) > 10 * data.chi2(BINARY)


def test_v1_averages_the_frames_of_each_angle(tmp_path):
    angles_deg = np.concatenate([np.linspace(-0.2, 0.2, 100) % 360, np.repeat([30, 200], 100)])
    values = observed(angles_deg, (1.6, 2.2))
    errors = np.full(values.shape, SIGMA)
    values[0], values[5, 1, 3], errors[7, 0, 2] = np.nan, np.inf, 0
    path = write_v1(tmp_path / "a", "T", *MODEL, values, angles_deg, (1.6, 2.2), KP_SIGM=errors)
    data = read(path)
    assert (data.target, data.n_data) == ("T", 3 * 2 * 28)
    assert data.dropped == {"not finite": 57, "error not positive": 1}
    assert_holds_the_binary(data)
    (note,) = data.notes
    assert "marked as not calibrated" in note
    assert read(path, wavelength_um=(2, 3)).n_data == 3 * 28


@pytest.mark.parametrize("of_the_mean", [False, True])
def test_empirical_errors_come_first(tmp_path, of_the_mean):
    values = observed([40] * 25)
    stated = {"KP_COV": np.tile(1e-9 * np.eye(28), (25, 1, 1, 1))}
    poor = read(write_v1(tmp_path / "a", "T", *MODEL, values, 40, 2.2, **stated))
    assert "The frames scatter" in poor.notes[0]
    stated["EKP_SIGM"] = np.full((1, 1, 28), SIGMA / (5 if of_the_mean else 1))
    data = read(write_v1(tmp_path / "a", "T", *MODEL, values, 40, 2.2, **stated))
    assert data.blocks[0].covariance_rad2 == pytest.approx(np.eye(28) * SIGMA**2 / 25)


@pytest.mark.parametrize("n_frames", [1, 4, 28])
def test_the_older_layout_holds_covariances(tmp_path, n_frames):
    covariance = SIGMA**2 * (np.eye(28) + 0.1)
    hdus = [
        fits.ImageHDU(observed([70] * n_frames).squeeze(), name="KP-DATA"),
        fits.ImageHDU(np.tile(covariance, (n_frames, 1, 1)).squeeze(), name="KP-SIGM"),
        table("TEL", pa=[69.0, 71.0] if n_frames == 1 else [70.0] * n_frames),
    ]
    data = read(write_kernel_file(tmp_path / "a", *MODEL, {"HIERARCH ESO INS CWLEN": 2.2}, *hdus))
    (snapshot,) = data.snapshots
    back = snapshot.projection.T @ snapshot.covariance_rad2 @ snapshot.projection
    assert back == pytest.approx(covariance / n_frames)
    assert_holds_the_binary(data, 0.7)


def test_xara_has_its_own_sign_and_only_scatter(tmp_path):
    rotating_deg = np.linspace(0, 60, 40)
    held = [
        ("A", observed([25] * 12)[:, 0], -25),
        ("B", observed([0] * 3, seed=1)[:, 0], 0),
        ("A", observed(rotating_deg, seed=2)[:, 0], -rotating_deg),
        ("C", observed([0])[:, 0], 0),
    ]
    path = write_xara(tmp_path / "a", *MODEL, 2.2, held)
    with pytest.raises(kp.InputError, match="3 targets: 'A', 'B', 'C'"):
        read(path)
    with pytest.raises(kp.InputError, match="no errors, and no frames that differ"):
        read(path, target="C")
    data = read(path, target="a")
    assert data.n_data == 41 * 28
    assert data.chi2(BINARY) / data.n_data == pytest.approx(1, abs=0.2)
    assert_holds_the_binary(read(path, target="A", mjd=(59000, 59002)), 0.7)


def test_a_model_alone_is_described_and_not_read(tmp_path):
    path = write_xara(tmp_path / "a", *MODEL, 2.2, [])
    with open_fits(path) as hdus:
        values, text = describe_kpfits(hdus)
    assert (values["n_baselines"], values["n_kernel_phases"]) == (36, 28)
    assert "no data" in text
    with pytest.raises(kp.InputError, match=r"pupil model.*no data"):
        read(path)


def test_shapes_that_disagree_are_named(tmp_path):
    path = write_v1(tmp_path / "a", "T", *MODEL, np.ones((2, 1, 27)), 0, 2.2)
    with pytest.raises(kp.InputError, match=r"KP-DATA has the shape \(2, 1, 27\)"):
        read(path)


def test_v410_tau(real):
    data = read(next(real.glob("kpfits-v410tau/*.fits")))
    with pytest.warns(match="reduced χ² of"):
        (found,) = kp.fit_companions(data).companions
    assert (found.sep_mas, found.pa_deg, found.dmag) == pytest.approx((333, 144.4, 3.2), rel=0.012)
    assert any("uncalibrated" in note for note in data.notes)


def written(data, tmp_path):
    notes = write_kpfits(data, tmp_path / "out.fits")
    back = read(tmp_path / "out.fits")
    assert (back.n_data, back.simulated) == (data.n_data, data.simulated)
    for model in (None, BINARY):
        assert back.chi2(model) == pytest.approx(data.chi2(model), rel=1e-6)
    return " ".join(notes), back


def test_a_calibrated_night_comes_back_with_its_mask(tmp_path):
    night = kp.simulate_night(PUPIL, None, BINARY, n_target_sets=3, n_calibrator_sets=4)
    data = kp.calibrate(kp.extract(night), check=False)
    notes, back = written(data, tmp_path)
    assert "frames share" in notes
    assert not back.notes
    with fits.open(tmp_path / "out.fits") as hdus:
        holes_m = np.column_stack([hdus["APERTURE"].data[name] for name in ("XXC", "YYC")])
        uv_m = np.column_stack([hdus["UV-PLANE"].data[name] for name in ("UUC", "VVC")])
        assert hdus["BLM-MAT"].data @ holes_m == pytest.approx(uv_m, abs=1e-6)
        assert hdus["KER-MAT"].data @ hdus["BLM-MAT"].data == pytest.approx(0, abs=1e-9)
        # As another program would read it.
        for values, errors, angle_deg in zip(
            *(hdus[name].data for name in ("KP-DATA", "KP-SIGM", "DETPA")), strict=True
        ):
            phases_rad = binary_phases(on_sky(uv_m, angle_deg), 2.124, *TRUTH)
            assert np.mean(((values - hdus["KER-MAT"].data @ phases_rad) / errors) ** 2) < 3


def test_a_full_pupil_is_not_invented(tmp_path):
    pupil = kp.Pupil.named("pharo").sampled(0.8)
    values = np.linspace(-0.1, 0.1, len(pupil.kernel))
    data = kp.KernelPhases.from_kernel(
        pupil.baselines_m, pupil.kernel, values, 1e-4 + 0 * values, 2
    )
    notes, _ = written(replace(data, target="α Oph"), tmp_path)
    assert "APERTURE is empty" in notes
    assert not len(fits.getdata(tmp_path / "out.fits", "APERTURE"))


@pytest.mark.parametrize("size_rad", [0.1, 3.0])
def test_closure_phases_with_gaps_and_wraps_come_back(tmp_path, size_rad):
    rng, parts = np.random.default_rng(1), []
    for angle_deg in (0, 100):
        a, b, c = on_sky(PUPIL.holes_m, angle_deg)[PUPIL.triangles.T]
        phases = rng.uniform(-size_rad, size_rad, (84, 2))
        phases[: 30 * bool(angle_deg), 0] = np.nan
        build = kp.KernelPhases.from_closure_phases
        parts.append(build(b - a, c - b, phases, 0.1, [1.6, 2.2], bandwidth_um=0.2, mjd=angle_deg))
    written(sum(parts), tmp_path)


def test_baselines_that_stretch_are_refused(tmp_path):
    parts = [kp.KernelPhases.from_kernel(UV_M * [1, s], KERNEL, 0, np.ones(28), 2) for s in (1, 2)]
    with pytest.raises(kp.InputError, match="Write OIFITS"):
        write_kpfits(sum(parts), tmp_path / "out.fits")
