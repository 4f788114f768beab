"""Squared visibilities in OIFITS files that the tests write with astropy, and in real ones."""

import json
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from astropy.io import fits
from foreign_files import RAD_PER_MAS, closure, table, triangles, write_oifits

import kpwidgets as kp
from kpwidgets.base.repeats import find_repeats
from kpwidgets.io.read import targets_in
from kpwidgets.phases.amplitudes.holding import LEFT_OUT

HOLES_M = np.array([[0.0, 0.0], [3.1, 0.4], [-1.2, 4.3], [2.0, -2.9]])
PAIRS = np.array(list(combinations(range(4), 2)))
UV_M = HOLES_M[PAIRS[:, 1]] - HOLES_M[PAIRS[:, 0]]
CHANNELS_UM = np.array([2.0, 2.2, 2.4])
MJD = 59000.25
ERROR = 0.01
TRUTH = kp.Companion(90, 90, 2.5)
VISIBILITY = (1 + 0.1 * np.exp(-2e6j * np.pi * UV_M[:, :1] * 90 * RAD_PER_MAS / CHANNELS_UM)) / 1.1
NOISE = np.random.default_rng(0).normal(0, ERROR, VISIBILITY.shape)
V2 = np.abs(VISIBILITY) ** 2 + NOISE


def vis2(header=(), **changes):
    """An OI_VIS2 of the binary. A column that is given as None is left out."""
    columns = {
        "TARGET_ID": np.ones(6, dtype=int),
        "MJD": np.full(6, MJD),
        "INT_TIME": np.full(6, 100.0),
        "VIS2DATA": V2,
        "VIS2ERR": np.full(V2.shape, ERROR),
        "UCOORD": UV_M[:, 0],
        "VCOORD": UV_M[:, 1],
        "STA_INDEX": PAIRS + 1,
        "FLAG": np.zeros(V2.shape, dtype=bool),
    } | changes
    kept = {name: values for name, values in columns.items() if values is not None}
    return table("OI_VIS2", {"INSNAME": "CAMERA", **dict(header)}, **kept)


def oi_corr(first, second, values):
    return table("OI_CORR", {"CORRNAME": "C"}, IINDX=first, JINDX=second, CORR=values)


def correlated_vis2():
    return vis2({"CORRNAME": "C"}, CORRINDX_VIS2DATA=1 + 3 * np.arange(6))


@pytest.fixture
def write(tmp_path):
    """Write the binary's closure phases, which have no noise, and any further HDUs."""

    def written(*more, name="star.oifits", phases=True, mjd=MJD, header=()):
        corners = triangles(4)
        phases_rad = closure(np.angle(VISIBILITY).T, corners).T
        path = tmp_path / name
        write_oifits(path, "Star", HOLES_M, corners, phases_rad, 0.01, CHANNELS_UM, mjd=mjd)
        hdus = fits.HDUList.fromstring(path.read_bytes())
        hdus[0].header.update(header)
        hdus["OI_WAVELENGTH"].data = hdus["OI_WAVELENGTH"].data.copy()
        hdus["OI_WAVELENGTH"].data["EFF_BAND"] = 1e-12
        kept = [hdu.copy() for hdu in hdus if phases or hdu.name != "OI_T3"]
        fits.HDUList([*kept, *more]).writeto(path, overwrite=True)
        return path

    return written


def amplitudes_of(data):
    blocks = data.blocks + data.unfitted_amplitudes
    return [snapshot for block in blocks if block.is_amplitude for snapshot in block.snapshots]


def n_amplitudes(data):
    return sum(snapshot.n_data for snapshot in amplitudes_of(data))


def test_amplitudes_are_set_aside_unless_they_are_asked_for(write):
    plain = kp.read(write(name="plain.oifits"))
    data = kp.read(write(vis2()))
    assert (data.n_data, data.chi2(), data.notes) == (plain.n_data, plain.chi2(), ())
    assert n_amplitudes(data) == 18
    assert "amplitudes" not in data._recipe["kwargs"]

    fitted = kp.read(write(vis2()), amplitudes=True)
    assert fitted.n_data == plain.n_data + 18
    assert fitted.chi2(TRUTH) == pytest.approx(np.sum((NOISE / ERROR) ** 2), rel=1e-6)
    assert fitted._recipe["kwargs"] == {"amplitudes": True}


def test_the_selection_and_smearing_apply_to_amplitudes(write):
    path = write(vis2(), vis2(MJD=np.full(6, MJD + 1)))
    data = kp.read(path, wavelength_um=(2.1, 2.3), mjd=(MJD - 0.5, MJD + 0.5), smearing=False)
    (snapshot,) = amplitudes_of(data)
    assert snapshot.values_rad == pytest.approx(V2[:, 1])
    assert not snapshot.bandwidth_um.any()
    assert amplitudes_of(kp.read(path))[0].bandwidth_um.all()


def test_staggered_rows_are_one_exposure_with_the_name_of_its_triangles(write):
    staggered = vis2(MJD=MJD + np.array([3, 5, 5, 9, 12, 20]) / 86400)
    data = kp.read(write(staggered, vis2(MJD=np.full(6, MJD + 0.01))))
    snapshots = amplitudes_of(data)
    assert [snapshot.n_data for snapshot in snapshots] == [6] * 6
    assert {(each.epoch, each.mjd) for each in snapshots[:3]} == {(data.snapshots[0].epoch, MJD)}
    assert {each.mjd for each in snapshots[3:]} == {MJD + 0.01}


def test_exposures_of_one_date_are_told_apart_by_their_baselines(write):
    turned_m = UV_M @ [[0.8, 0.6], [-0.6, 0.8]]
    path = write(vis2(UCOORD=turned_m[:, 0], VCOORD=turned_m[:, 1]))
    with fits.open(path, memmap=False) as hdus:
        both = fits.BinTableHDU.from_columns(hdus["OI_T3"].columns, hdus["OI_T3"].header, nrows=8)
        both.data[4:] = both.data[:4]
        for side in "12":
            u, v = (both.data[f"{axis}{side}COORD"][4:] for axis in "UV")
            u[:], v[:] = 0.8 * u - 0.6 * v, 0.6 * u + 0.8 * v
        hdus["OI_T3"] = both
        hdus.writeto(path.with_name("two.oifits"))
    data = kp.read(path.with_name("two.oifits"))
    (epoch,) = {snapshot.epoch for snapshot in amplitudes_of(data)}
    for snapshot in data.snapshots:
        is_turned = np.isclose(np.abs(snapshot.uv_m[:, 0]), abs(turned_m[0, 0])).any()
        assert is_turned == (snapshot.epoch == epoch)
    assert data.to_dict()["n_epochs"] == 2


def test_single_bad_values_are_dropped_and_counted_only_if_amplitudes_are_fitted(write):
    values = V2.copy()
    values[0] = [np.nan, 40, -3]
    values[1] = [-0.05, 1.2, 0.5]  # which is ordinary
    flags = np.zeros(V2.shape, dtype=bool)
    flags[5, 2] = True
    path = write(vis2(VIS2DATA=values, FLAG=flags))
    assert kp.read(path).dropped == {}
    assert n_amplitudes(kp.read(path)) == 14
    assert kp.read(path, amplitudes=True).dropped == {
        "flagged (squared visibilities)": 1,
        "not finite (squared visibilities)": 1,
        "far outside 0 to 1 (squared visibilities)": 2,
    }


def test_a_repeated_row_counts_once(write):
    rows = [0, 1, 2, 3, 4, 0]
    uv_m = UV_M[rows] * [[1], [1], [1], [1], [1], [-1]]
    path = write(vis2(VIS2DATA=V2[rows], UCOORD=uv_m[:, 0], VCOORD=uv_m[:, 1]))
    assert kp.read(path, amplitudes=True).dropped == {"repeated (squared visibilities)": 3}


UNUSABLE = {
    "are flagged": {"FLAG": np.ones(V2.shape, dtype=bool)},
    "are 0, so are placeholders": {"VIS2DATA": 0 * V2},
    "are 1, so are placeholders": {"VIS2DATA": np.ones(V2.shape)},
    "are 0.5, so are placeholders": {"VIS2DATA": np.full(V2.shape, 0.5)},
    "are NaN": {"VIS2DATA": np.nan * V2},
    "lack a positive error": {"VIS2ERR": 0 * V2},
    "far outside 0 to 1": {"VIS2DATA": 100 * V2},
    "no VIS2ERR column": {"VIS2ERR": None},
    "OI_VIS2 has 2 values a row": {"VIS2DATA": V2[:, :2]},
    "OI_VIS2 is damaged": {"UCOORD": ["east"] * 6},
}


@pytest.mark.parametrize(("cause", "changes"), UNUSABLE.items(), ids=UNUSABLE)
def test_unusable_amplitudes_are_left_out_or_refused_with_the_cause(write, command, cause, changes):
    path = write(vis2(**changes))
    with pytest.warns(kp.KpwidgetsWarning, match=cause):
        data = kp.read(path)
    assert (data.n_data, data.unfitted_amplitudes) == (9, ())
    assert cause in data.meta[LEFT_OUT]
    with pytest.raises(kp.InputError, match=rf"star\.oifits.*{cause}.*Leave out amplitudes=True"):
        kp.read(path, amplitudes=True)
    assert cause in command("info", path)[1]


@pytest.mark.parametrize("changes", UNUSABLE.values(), ids=UNUSABLE)
def test_one_unusable_table_does_not_cost_the_others(write, changes):
    data = kp.read(write(vis2(**changes), vis2()), amplitudes=True)
    assert n_amplitudes(data) == 18
    assert LEFT_OUT not in data.meta
    assert "Some amplitudes are left out" in data.notes[0]


def test_missing_amplitudes_need_no_note(write):
    data = kp.read(write())
    assert (data.meta[LEFT_OUT], data.notes) == ("the file has no OI_VIS2 table", ())
    with pytest.raises(kp.InputError, match=r"star\.oifits.*no OI_VIS2 table"):
        kp.read(write(), amplitudes=True)


def test_uncalibrated_amplitudes_are_used_only_when_asked_for(write):
    path = write(vis2(), header={"CALSTAT": "U"})
    assert "not calibrated" in kp.read(path).meta[LEFT_OUT]
    assert not kp.read(path).unfitted_amplitudes
    with pytest.warns(kp.KpwidgetsWarning, match="squared visibilities are not calibrated"):
        assert n_amplitudes(kp.read(path, amplitudes=True)) == 18


def test_integrations_are_averaged(write):
    path = write(vis2(VIS2ERR=0 * V2), phases=False)
    with fits.open(path, mode="update") as hdus:
        hdus["OI_WAVELENGTH"].data = hdus["OI_WAVELENGTH"].data[:1]
    (snapshot,) = kp.read(path, amplitudes=True).snapshots
    assert snapshot.values_rad == pytest.approx(V2.mean(axis=1))
    assert np.diag(snapshot.covariance_rad2) == pytest.approx(V2.var(axis=1, ddof=1) / 3)


def test_a_file_with_amplitudes_alone_says_how_to_read_it(write, command):
    path = write(vis2(), phases=False)
    with pytest.raises(kp.InputError, match=r"no closure phases.*amplitudes=True or --amplitudes"):
        kp.read(path)
    assert kp.read(path, amplitudes=True).n_data == 18
    code, out, _ = command("info", path)
    assert code == 0
    assert "18 squared visibilities, and no usable phases" in out
    described = json.loads(command("info", write(vis2()), "--json")[1])
    assert '"n_squared_visibilities": 18' in json.dumps(described)


def test_amplitudes_are_fitted_alone_if_every_phase_is_flagged(write):
    path = write(vis2())
    with fits.open(path, mode="update") as hdus:
        hdus["OI_T3"].data["FLAG"] = True
    with pytest.raises(kp.InputError, match=r"12 flagged.*amplitudes=True"):
        kp.read(path)
    with pytest.warns(kp.KpwidgetsWarning, match="fitted alone"):
        assert kp.read(path, amplitudes=True).n_data == 18


def test_a_file_among_several_may_lack_either_kind(write):
    paths = [write(vis2(), phases=False), write(name="phases.oifits")]
    with pytest.warns(kp.KpwidgetsWarning, match=r"phases\.oifits.*no OI_VIS2"):
        data = kp.read(paths, amplitudes=True)
    assert [block.is_amplitude for block in data.blocks] == [False] * 3 + [True] * 3


def test_amplitudes_that_come_twice_are_refused(write):
    reversed_rows = vis2(UCOORD=-UV_M[:, 0], VCOORD=-UV_M[:, 1])
    paths = [write(vis2()), write(reversed_rows, name="copy.oifits", phases=False)]
    with pytest.raises(kp.InputError, match="hold the same squared visibilities"):
        kp.read(paths, amplitudes=True)
    # A second calibration of the amplitudes does not hide that the phases are the same.
    paths[1] = write(vis2(VIS2DATA=0.9 * V2), name="again.oifits")
    with pytest.raises(kp.InputError, match="hold the same phases"):
        kp.read(paths, amplitudes=True)


def test_amplitudes_are_not_mistaken_for_phases_of_the_same_numbers(write):
    data = kp.read(write(vis2(), phases=False), amplitudes=True)
    signs = np.sign(UV_M @ [0.84, 0.54])
    alike = data._map_snapshots(
        lambda each: replace(each, kind="phases", values_rad=signs * (1 - each.values_rad))
    )
    assert alike._fingerprints.on_sky == pytest.approx(data._fingerprints.on_sky)
    assert not find_repeats([data._fingerprints, alike._fingerprints])


@pytest.mark.parametrize("source", ["OI_CORR", "V2COV"])
def test_correlations_enter_chi2(write, source):
    correlation = 0.6 * np.eye(18) + 0.4
    first, second = np.triu_indices(18, 1)
    if source == "OI_CORR":
        path = write(correlated_vis2(), oi_corr(first + 1, second + 1, correlation[first, second]))
    else:
        path = write(vis2(), fits.ImageHDU(ERROR**2 * correlation[None], name="V2COV"))
    data = kp.read(path, amplitudes=True)
    scaled = NOISE.ravel() / ERROR
    assert data.chi2(TRUTH) == pytest.approx(scaled @ np.linalg.solve(correlation, scaled))
    assert data.meta["correlations"] == source
    assert kp.read(path).meta["correlations"] is None


@pytest.mark.parametrize(
    "matrix",
    [
        lambda: oi_corr([1, 1, 4], [4, 7, 7], [0.9, 0.9, -0.9]),
        lambda: oi_corr([1], [4], [3.0]),
        lambda: table("OI_CORR", {"CORRNAME": "C"}, IINDX=[1], JINDX=[4]),
        lambda: fits.ImageHDU(np.ones((1, 5, 5)), name="V2COV"),
    ],
    ids=["negative variance", "beyond 1", "no column", "wrong shape"],
)
def test_bad_correlations_are_ignored_with_a_warning(write, matrix):
    with pytest.warns(kp.KpwidgetsWarning, match=r"is ignored.*to have no correlation"):
        data = kp.read(write(correlated_vis2(), matrix())).with_amplitudes()
    assert data.chi2(TRUTH) == pytest.approx(np.sum((NOISE / ERROR) ** 2), rel=1e-6)


@pytest.mark.parametrize(
    ("diameters_m", "expected_m"),
    [([8.2, 1.8, 8.2, 8.2, 0.5], 1.8), ([0.0] * 5, None), ([180.0] * 5, None)],
)
def test_the_aperture_is_the_smallest_plausible_one_in_use(write, diameters_m, expected_m):
    array = table("OI_ARRAY", STA_INDEX=[1, 2, 3, 4, 5], DIAMETER=diameters_m)
    assert kp.read(write(array)).meta["aperture_m"] == expected_m
    paths = [write(array), write(name="other.oifits", mjd=MJD + 1)]
    assert kp.read(paths).meta["aperture_m"] == expected_m


def test_baselines_of_another_scale_get_a_warning(write):
    path = write(vis2(UCOORD=1.04 * UV_M[:, 0], VCOORD=1.04 * UV_M[:, 1]))
    assert "1.040 times as long" in kp.read(path, amplitudes=True).notes[0]
    assert not kp.read(write(vis2()), amplitudes=True).notes


# For each public set: its squared visibilities, and the diameter of its telescopes.
REAL = {
    "canopus": (198, None),
    "94-aqr": (324, 1.8),
    "delta-sco": (2892, 1.8),
    "beta-lyr": (3836, 1.0),
    "wr137": (42, 0.94685),
    "alpha-cen-a": (36, None),
    "iota-peg": (96, 1.0),
    "ax-cir": (900, None),
    "hd142527": (1176, 0.45),
}


@pytest.mark.parametrize(("name", "expected"), REAL.items(), ids=REAL)
def test_real_amplitudes_join_the_exposures_of_their_phases(real, name, expected):
    data = kp.read(kp.datasets.fetch(name))
    assert (n_amplitudes(data), data.meta["aperture_m"]) == expected
    epochs = {(each.epoch, each.mjd) for each in amplitudes_of(data)}
    assert {(each.epoch, each.mjd) for each in data.snapshots} <= epochs


def test_no_real_file_changes_its_phases_for_having_amplitudes(real, tmp_path):
    paths = [*(real / "oifits-variety").iterdir(), *kp.datasets.fetch("spica")]
    paths.append(kp.datasets.fetch("omicron-leo")[0])
    for path in paths:
        with fits.open(path) as hdus:
            if "OI_T3" not in hdus:
                continue
            stripped = fits.HDUList([hdu for hdu in hdus if hdu.name != "OI_VIS2"])
            stripped.writeto(tmp_path / path.name, output_verify="ignore")
        target = next(iter(targets_in(path)), None)
        data, plain = (kp.read(each, target=target) for each in (path, tmp_path / path.name))
        assert (data.chi2(), data.dropped) == (plain.chi2(), plain.dropped), path
        assert bool(data.unfitted_amplitudes) != (LEFT_OUT in data.meta), path
