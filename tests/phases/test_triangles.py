"""M stations give (M−1)(M−2)/2 independent closure phases, however their triangles are listed."""

from itertools import combinations, product
from math import comb

import numpy as np
import pytest
from astropy.io import fits
from helpers import NIRISS_M, observe, oifits_hdus, random_mask

import kpwidgets as kp

from_closure = kp.KernelPhases.from_closure_phases
MASKS = ["niriss", "naco-7", "sphere-irdis", "visir", "keck-9", "naco-bb9", "keck-18", "naco-18"]
GRID_M = np.array(list(product([0, 2, 4], [0, 2.1, 4.2])))
SOURCE = (130.0, 40.0, 3.0)
ROW_KEYS = ("uv1_m", "uv2_m", "phases_rad", "errors_rad", "mjd", "stations")


def numbered(holes_m, *args, **options):
    """Return `observe`, with the station numbers of each row."""
    observed = observe(holes_m, *args, **options)
    corners = np.array(list(combinations(range(1, len(holes_m) + 1), 3)))
    return observed | {"stations": np.tile(corners, (len(observed["mjd"]) // len(corners), 1))}


def rows_of(observed, rows):
    return observed | {key: observed[key][rows] for key in ROW_KEYS}


def typed(observed, rng, step_m=0.02):
    """Shuffle the triangles, start each at any corner, reverse half, and round their sides."""
    observed = rows_of(observed, rng.permutation(len(observed["mjd"])))
    n_rows = len(observed["mjd"])
    corners_m = np.cumsum([np.zeros((n_rows, 2)), observed["uv1_m"], observed["uv2_m"]], axis=0)
    signs = rng.choice([-1, 1], n_rows)
    order = (rng.integers(3, size=n_rows) + np.outer(range(3), signs)) % 3
    sides_m = np.diff(corners_m[order, np.arange(n_rows)], axis=0)
    uv1_m, uv2_m = np.round(sides_m / step_m) * step_m
    return observed | {
        "uv1_m": uv1_m,
        "uv2_m": uv2_m,
        "phases_rad": (observed["phases_rad"].T * signs).T,
        "stations": observed["stations"].T[order, np.arange(n_rows)].T,
    }


def from_arrays(observed):
    return from_closure(**{key: value for key, value in observed.items() if key != "stations"})


def saved(observed, path, **columns):
    oifits_hdus(observed, **{"STA_INDEX": observed["stations"], **columns}).writeto(path)
    return path


@pytest.mark.parametrize("name", MASKS)
def test_every_mask_keeps_its_count_when_rounded(name):
    rng = np.random.default_rng(1)
    holes_m = kp.Pupil.named(name).holes_m
    data = from_arrays(typed(numbered(holes_m, angles_deg=rng.uniform(0, 360, 2)), rng))
    assert data.n_data == 2 * comb(len(holes_m) - 1, 2)
    assert not data.notes


@pytest.mark.parametrize("scale", [1, 0.05])
def test_close_baselines_of_a_dense_mask_stay_distinct(scale):
    rng = np.random.default_rng(2)
    holes_m = random_mask(21, rng)
    holes_m[3] = holes_m[2] + holes_m[1] - holes_m[0] + 0.005  # all but a parallelogram
    (snapshot,) = from_arrays(typed(numbered(scale * holes_m), rng, scale * 0.02)).snapshots
    assert (snapshot.n_data, len(snapshot.uv_m)) == (190, 210)


@pytest.mark.parametrize("step_m", [1e-9, 0.01])
def test_a_redundant_array_keeps_its_stations(step_m, tmp_path):
    observed = typed(numbered(GRID_M, angles_deg=[25]), np.random.default_rng(3), step_m)
    data = from_arrays(observed)
    assert data.n_data == kp.read(kp.write(data, tmp_path / "grid.oifits")).n_data == 28


@pytest.mark.parametrize("rows", [np.arange(28), np.arange(0, 84, 2), np.arange(5, 84)])
def test_a_subset_of_rounded_triangles_has_the_chi2_of_the_exact_ones(rows):
    rng = np.random.default_rng(4)
    observed = rows_of(numbered(random_mask(9, rng), rng=rng), rows)
    data = from_arrays(typed(observed, rng))
    assert data.n_data == np.linalg.matrix_rank(kp.core.closure_matrix(9)[rows])
    assert data.chi2() == pytest.approx(from_arrays(observed).chi2())
    assert not data.notes


def test_rounded_exposures_of_one_date_stay_apart():
    rng = np.random.default_rng(5)
    observed = numbered(NIRISS_M, rng=rng, angles_deg=(10, 13, 40))
    data = from_arrays(typed(observed, rng, 0.01) | {"mjd": 60000})
    assert data.n_data == 45
    assert data.chi2() == pytest.approx(from_arrays(observed).chi2())


@pytest.mark.parametrize("numbers", ["right", "zero", "shuffled", "all different"])
def test_reading_and_extracting_count_rounded_triangles_alike(numbers, tmp_path):
    rng = np.random.default_rng(6)
    paths = []
    for name, sources, angles_deg in [("star", [SOURCE], (17, 31)), ("calibrator", [], (58,))]:
        observed = numbered(NIRISS_M, sources, 0.1, rng, angles_deg)
        for key in ("phases_rad", "errors_rad"):
            observed[key] = np.column_stack([observed[key]] * 2)
        observed = typed(observed | {"wavelength_um": [2.2, 2.2001]}, rng)
        stations = {
            "right": observed["stations"],
            "zero": 0 * observed["stations"],
            "shuffled": rng.permuted(observed["stations"], axis=1),
            "all different": np.arange(observed["stations"].size).reshape(-1, 3),
        }
        paths.append(saved(observed, tmp_path / name, STA_INDEX=stations[numbers]))

    data = kp.read(paths[0])
    sets = kp.extract(paths[0], calibrators=paths[1], progress=False)
    assert [each.n_kernel_phases for each in sets] == [30, 30, 30]
    exported = kp.read(kp.write(data, tmp_path / "export.oifits"))
    for each in (data, exported, kp.calibrate(sets, "nearest", check=False)):
        assert each.n_data == 60
        assert each.chi2(kp.Companion(*SOURCE)) < 0.01 * each.chi2()


@pytest.mark.parametrize("fault", ["coarse", "mistyped"])
def test_triangles_that_close_in_part_get_a_warning(fault, tmp_path):
    rng = np.random.default_rng(7)
    observed = typed(numbered(NIRISS_M, angles_deg=[17]), rng, 0.2 if fault == "coarse" else 0.01)
    if fault == "mistyped":
        observed["uv1_m"][4, 0] += 0.7
    path = saved(observed, tmp_path / "star.oifits")
    for make in (from_arrays, lambda _: kp.read(path), lambda _: kp.extract(path, progress=False)):
        with pytest.warns(kp.KpwidgetsWarning, match="close only in part"):
            assert "close only in part" in " ".join(make(observed).notes)


@pytest.mark.parametrize(("integration_s", "n_data"), [(100, 3), (50, 4), (0, 4)])
def test_triangles_are_one_exposure_if_their_integrations_overlap(integration_s, n_data, tmp_path):
    source = (5.0, 40.0, 1.0)
    observed = numbered(30 * NIRISS_M[:4], [source], angles_deg=(0, 0.15))
    observed = rows_of(observed, [0, 1, 2, 7])
    observed["mjd"][3] = observed["mjd"][0] + 36 / 86400
    path = saved(observed, tmp_path / "star.oifits", INT_TIME=np.full(4, float(integration_s)))
    data = kp.read(path)
    for each in (data, kp.read(kp.write(data, tmp_path / "export.oifits"))):
        assert each.n_data == n_data
        assert each.to_dict()["n_epochs"] == n_data - 2
        # The model has each triangle's own baselines.
        assert each.chi2(kp.Companion(*source)) < 1e-6


def test_an_exposure_that_is_split_over_two_files_is_one(tmp_path):
    observed = numbered(NIRISS_M[:4], rng=np.random.default_rng(8))
    first = saved(rows_of(observed, [0]), tmp_path / "first.oifits")
    second = saved(rows_of(observed, [1, 2, 3]), tmp_path / "second.oifits")
    for data in (kp.read([first, second]), kp.read(second) + kp.read(first)):
        assert data.n_data == 3
        assert data.chi2() == pytest.approx(from_arrays(observed).chi2())


# Each is (M−1)(M−2)/2 times the exposures and the channels, less what is flagged or missing.
REAL_COUNTS = {
    "oifits-variety/gravity_2016-01-09.fits": 3 * (5 + 235) - 1,
    "oifits-variety/iota_peg4t.oifits": 3 * 2 * 8,
    "oifits-variety/naco_IRS1W.oifits": 28 * 17,
    "oifits-variety/contest-2004-obj1.oifits": 10 * 13,
    "gravity-oleo/GRAVI.2022-03-02*": 3 * (6 + 1628),
    "matisse-94aqr/*.fits": 3 * 54,
    "pionier-axcir/AXCir.oifits": 3 * 50 * 3,
    "pionier-canopus/*.fits": 3 * 11 * 3,
    "sphere-hd142527/*.oifits": 15 * 28 * 2,
    "chara-betlyr/*.oifits": 2692,
    "chara-spica/*.oifits": 1338,
}


@pytest.mark.parametrize("pattern", REAL_COUNTS)
def test_real_files_count_each_exposure_once(real, pattern):
    paths = sorted(real.glob(pattern))
    if "spica" in pattern:  # one star under three names
        names = {name.strip() for name in fits.getdata(paths[0], "OI_TARGET")["TARGET"]}
        data = sum(kp.read(paths, target=name) for name in names)
    else:
        data = kp.read(paths)
    assert data.n_data == REAL_COUNTS[pattern]
    assert not [note for note in data.notes if "in part" in note or "twice" in note]
