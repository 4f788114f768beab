"""Uncalibrated squared visibilities from OIFITS files, through `extract` and `calibrate`."""

import numpy as np
import pytest
from astropy.io import fits
from foreign_files import on_sky, table, triangles, write_oifits, write_v1
from helpers import plain_visibility

import kpwidgets as kp

pytestmark = pytest.mark.filterwarnings("ignore::kpwidgets.base.errors.KpwidgetsWarning")

HOLES_M = kp.Pupil.named("niriss").holes_m
FIRST, SECOND = np.triu_indices(7, 1)
CHANNELS_UM = np.array([4.8, 4.3])  # not in rising order
TRUTH = (150.0, 50.0, 2.0)
TRANSFER = np.random.default_rng(0).uniform(0.3, 0.9, (21, 2))


def write(path, sources, angle_deg, seed, **changes):
    """Write one exposure, whose OI_VIS2 has its own order and directions."""
    rng = np.random.default_rng(seed)
    holes_m = on_sky(HOLES_M, angle_deg)
    phases_rad = rng.normal(0, 1e-3, (35, 2))
    write_oifits(path, path.stem, holes_m, triangles(7), phases_rad, 1e-3, CHANNELS_UM)
    uv_m = holes_m[SECOND] - holes_m[FIRST]
    true = np.column_stack([np.abs(plain_visibility(uv_m, sources, um)) ** 2 for um in CHANNELS_UM])
    true /= np.abs(plain_visibility(np.zeros((1, 2)), sources, 1)) ** 2
    order = rng.permutation(21)
    uv_m = uv_m[order] * rng.choice([-1, 1], (21, 1))
    columns = {
        "TARGET_ID": np.ones(21, dtype=int),
        "MJD": np.full(21, 59000.0),
        "VIS2DATA": (TRANSFER * true)[order] + rng.normal(0, 1e-3, (21, 2)),
        "VIS2ERR": np.full((21, 2), 1e-3),
        "UCOORD": uv_m[:, 0],
        "VCOORD": uv_m[:, 1],
        "FLAG": np.zeros((21, 2), dtype=bool),
    }
    amplitudes = table("OI_VIS2", {"INSNAME": "CAMERA"}, **(columns | changes))
    fits.append(path, amplitudes.data, amplitudes.header)
    return path


@pytest.fixture
def calibrators(tmp_path):
    return [write(tmp_path / f"star{k}.fits", [], 40 * k, seed=k) for k in range(3)]


@pytest.mark.parametrize("method", ["poise", "optimised", "nearest"])
def test_files_at_any_angle_and_in_any_order_calibrate_one_another(tmp_path, calibrators, method):
    flags = np.arange(42).reshape(21, 2) == 5
    target = write(tmp_path / "target.fits", [TRUTH], 200, seed=9, FLAG=flags)
    sets = kp.extract(target, calibrators=calibrators, amplitudes=True)
    assert "1 of 42 squared visibilities are flagged" in " ".join(sets.notes)
    assert sets[0].amplitudes.error == pytest.approx(np.full(41, 1e-3))

    data = kp.calibrate(sets, method, check=False, max_sep_mas=200)
    amplitudes = kp.KernelPhases(data.blocks[1:])
    assert 0.3 < amplitudes.chi2(kp.Companion(*TRUTH)) / amplitudes.n_data < 1.8
    assert amplitudes.chi2() > 1000 * amplitudes.n_data


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"FLAG": np.ones((21, 2), dtype=bool)}, "all 42 squared visibilities are flagged"),
        ({"VIS2DATA": np.ones((21, 2))}, "placeholders"),
        ({"UCOORD": np.full(21, 30.0)}, "no row of OI_VIS2 has"),
    ],
)
def test_useless_amplitudes_are_refused_only_when_asked_for(tmp_path, calibrators, changes, cause):
    target = write(tmp_path / "target.fits", [], 0, seed=9, **changes)
    assert kp.extract(target, calibrators=calibrators)[0].amplitudes is None
    with pytest.raises(kp.InputError, match=f"target.fits: It has no usable amplitudes: .*{cause}"):
        kp.extract(target, calibrators=calibrators, amplitudes=True)


def test_an_exposure_takes_the_table_that_is_nearest_in_time(tmp_path):
    later = write(tmp_path / "later.fits", [TRUTH], 1, seed=1, MJD=np.full(21, 59000.01))
    (alone,) = kp.extract(write(tmp_path / "star.fits", [], 0, seed=0), amplitudes=True)
    with fits.open(tmp_path / "star.fits") as hdus, fits.open(later) as others:
        fits.HDUList([*hdus[:-1], others[-1], hdus[-1]]).writeto(tmp_path / "both.fits")
    (both,) = kp.extract(tmp_path / "both.fits", amplitudes=True)
    assert np.array_equal(both.amplitudes.values, alone.amplitudes.values)


def test_integrations_become_frames_and_go_with_their_phases(tmp_path):
    rng = np.random.default_rng(0)
    phases_rad = rng.normal(0, 0.01, (35, 8))
    phases_rad[:, 2] += 1  # an outlier
    path = write_oifits(tmp_path / "a.fits", "a", HOLES_M, triangles(7), phases_rad, 0.0, 4.8)
    values = TRANSFER[:, :1] + rng.normal(0, 0.01, (21, 8))
    u_m, v_m = (HOLES_M[SECOND] - HOLES_M[FIRST]).T
    rows = {"TARGET_ID": np.ones(21, dtype=int), "MJD": np.full(21, 59000.0)}
    columns = {"VIS2DATA": values, "VIS2ERR": 0 * values, "UCOORD": u_m, "VCOORD": v_m}
    amplitudes = table("OI_VIS2", {"INSNAME": "CAMERA"}, **rows, **columns)
    fits.append(path, amplitudes.data, amplitudes.header)

    (found,) = kp.extract(path, amplitudes=True)
    assert found.amplitudes.values.shape == (7, 21)
    expected = np.delete(values, 2, axis=1).mean(axis=1)
    assert np.sort(found.amplitudes.mean) == pytest.approx(np.sort(expected))


def test_files_of_phases_alone_are_refused(tmp_path):
    closure = write_oifits(tmp_path / "a.fits", "a", HOLES_M, triangles(7), np.ones(35), 0.1, 4.8)
    with pytest.raises(kp.InputError, match="no OI_VIS2 table"):
        kp.extract(closure, amplitudes=True)
    pupil = kp.Pupil.named("niriss")
    values_rad = np.random.default_rng(0).normal(0, 0.01, (5, 15))
    write_v1(tmp_path / "b.fits", "b", pupil.baselines_m, pupil.kernel, values_rad, 0, 4.8)
    with pytest.raises(kp.InputError, match="only the phases of a kernel-phase file"):
        kp.extract(tmp_path / "b.fits", amplitudes=True)
