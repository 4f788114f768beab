"""The calibrations on phases that another program extracted."""

import json

import numpy as np
import pytest
from astropy.io import fits
from foreign_files import (
    binary_phases,
    closure,
    on_sky,
    triangles,
    write_oifits,
    write_v1,
    write_xara,
)

import kpwidgets as kp

pytestmark = pytest.mark.filterwarnings("ignore::kpwidgets.base.errors.KpwidgetsWarning")

TRUTH = (110.0, 50.0, 4.0)
KECK = kp.Pupil.named("keck-9")


def baselines(holes_m):
    first, second = np.triu_indices(len(holes_m), 1)
    return holes_m[second] - holes_m[first]


@pytest.fixture(scope="module")
def night():
    """Each simulated set, with its sky angle and its Fourier phases by a plain transform."""
    angles_deg = [10, 205, 40, 77, 300, 130, 190, 255, 20]
    sets = kp.simulate_night(
        KECK,
        kp.Observation(n_frames=16),
        kp.Companion(*TRUTH),
        n_target_sets=3,
        n_calibrator_sets=6,
        pa_deg=angles_deg,
        progress=False,
    )
    measured = []
    for frames in sets:
        y, x = np.indices(frames.images.shape[1:]) - frames.images.shape[1] // 2
        per_m = frames.pixel_scale_mas * np.pi / 648e6 / (frames.filter.wavelength_um * 1e-6)
        u, v = baselines(KECK.holes_m).T[..., None, None] * per_m
        waves = np.exp(-2j * np.pi * (u * x + v * y) - (np.hypot(x, y) / (0.45 * len(x))) ** 4)
        measured.append((frames, np.angle(np.tensordot(frames.images, waves, ((1, 2), (1, 2))))))
    return measured


def write_night(night, folder, kind):
    rng, files = np.random.default_rng(1), {"target": [], "calibrator": []}
    for number, (frames, phases_rad) in enumerate(night):
        path, wavelength_um = folder / f"{number}.fits", frames.filter.wavelength_um
        files[frames.role].append(path)
        if kind == "kpfits":  # each file with a kernel of its own, and no errors
            matrix = closure(1e-3 * np.eye(36), triangles(9)).T * 1e3
            mixing = np.eye(28) + 0.1 * rng.normal(size=(28, 28))
            values_rad = closure(phases_rad, triangles(9))[:, None, :28] @ mixing.T
            uv_m, kernel = baselines(KECK.holes_m), mixing @ matrix[:28]
            write_v1(path, frames.star, uv_m, kernel, values_rad, frames.pa_deg, wavelength_um)
            continue
        corners, flags = triangles(9, rng), rng.random(84) < 0.1
        values_rad, errors_rad = closure(phases_rad, corners).T, 0.0
        if kind == "averaged":
            values_rad, errors_rad = values_rad.mean(axis=1), values_rad.std(axis=1, ddof=1) / 4
        values_rad[flags] = 3.0
        holes_m = on_sky(KECK.holes_m, frames.pa_deg)
        more = {"flags": flags, "mjd": frames.mjd}
        write_oifits(
            path, frames.star, holes_m, corners, values_rad, errors_rad, wavelength_um, **more
        )
    return files["target"], files["calibrator"]


@pytest.mark.parametrize("method", ["poise", "optimised", "nearest"])
@pytest.mark.parametrize("kind", ["integrations", "averaged", "kpfits"])
def test_reduce_and_fit_find_the_companion(night, tmp_path, command, kind, method):
    targets, calibrators = write_night(night, tmp_path, kind)
    output = tmp_path / "out.fits"
    options = "--method", method, "--max-sep", 200, "--output", output
    code, _, errors = command(
        "reduce", "--target", *targets, "--calibrator", *calibrators, *options
    )
    assert code == 0, errors
    assert ("no frames" in errors) == (kind == "averaged" and method == "poise")
    code, printed, _ = command("fit", output, "--max-sep", 200, "--json")
    (found,) = json.loads(printed)["companions"]
    assert found["sep_mas"] == pytest.approx(TRUTH[0], abs=2)
    assert found["pa_deg"] == pytest.approx(TRUTH[1], abs=1)
    assert found["dmag"] == pytest.approx(TRUTH[2], abs=0.15)


def exact_files(folder, holes_m, angle_deg, *, numbered=True, static_rad=0.05, shuffle=True):
    """A target and a calibrator in two channels, with one static error and no noise."""
    rng, paths = np.random.default_rng(2), []
    static = rng.normal(0, static_rad, (2, len(baselines(holes_m))))
    for star, theta_deg, dmag in (("T", 15, TRUTH[2]), ("C", angle_deg, 99)):
        sky_m, corners = (
            on_sky(holes_m, theta_deg),
            triangles(len(holes_m), rng if shuffle else None),
        )
        phases_rad = [binary_phases(baselines(sky_m), um, *TRUTH[:2], dmag) for um in (2.2, 1.6)]
        values_rad = closure(static + phases_rad, corners).T
        more = {"flags": rng.random(values_rad.shape) < 0.1, "stations": corners * numbered}
        path = folder / f"{star}.fits"
        paths.append(write_oifits(path, star, sky_m, corners, values_rad, 1e-3, [2.2, 1.6], **more))
    return paths


def calibrated(target, calibrator):
    return kp.calibrate(kp.extract(target, calibrators=calibrator), "nearest")


@pytest.mark.parametrize("angle_deg", [15, 100, 195])
@pytest.mark.parametrize(("mask", "numbered"), [("niriss", False), ("keck", True), ("keck", False)])
def test_the_static_error_cancels_exactly(tmp_path, mask, numbered, angle_deg):
    holes_m = KECK.holes_m if mask == "keck" else kp.Pupil.named("niriss").holes_m
    data = calibrated(*exact_files(tmp_path, holes_m, angle_deg, numbered=numbered))
    assert data.n_data == (len(holes_m) - 1) * (len(holes_m) - 2)  # the flags cost nothing
    assert data.chi2(kp.Companion(*TRUTH)) < 1e-6 * data.chi2()


def test_a_symmetric_mask_needs_some_clue(tmp_path):
    unknowable = {"numbered": False, "static_rad": 0.0}
    with pytest.raises(kp.InputError, match=r"C\.fits: The mask is symmetric.*STA_INDEX"):
        calibrated(*exact_files(tmp_path, KECK.holes_m, 70, **unknowable))
    assert calibrated(*exact_files(tmp_path, KECK.holes_m, 70, **unknowable, shuffle=False))


def test_rows_that_each_file_lacks(tmp_path):
    paths = exact_files(tmp_path, KECK.holes_m, 100)
    for path in paths:
        with fits.open(path, mode="update") as hdus:
            hdus["OI_T3"].data = hdus["OI_T3"].data[5:]
    data = calibrated(*paths)
    assert data.n_data == 56
    assert data.chi2(kp.Companion(*TRUTH)) < 1e-6 * data.chi2()


def test_an_interferometer_is_matched_by_its_stations(tmp_path):
    rng, paths = np.random.default_rng(3), []
    stations_m, static = rng.uniform(-60, 60, (4, 2)), rng.normal(0, 0.1, 6)
    for star, squeeze, dmag in (("T", 0.9, 3), ("C", 0.7, 99)):
        sky_m, corners = stations_m * [1, squeeze], triangles(4, rng)
        values_rad = closure(static + binary_phases(baselines(sky_m), 1.6, 9, 70, dmag), corners)
        paths.append(write_oifits(tmp_path / star, star, sky_m, corners, values_rad, 0.01, 1.6))
    data = calibrated(*paths)
    assert data.chi2(kp.Companion(9, 70, 3)) < 1e-9 * data.chi2()


def test_stated_errors_add_in_quadrature(tmp_path):
    """Even beside a channel that is a thousand times worse, and unlike in each calibrator."""
    errors_rad = {"T": [3e-3, 3], "C": [6.4e-3, 0.1], "D": [4.8e-3, 8]}
    mask, zeros = (KECK.holes_m, triangles(9)), np.zeros((84, 2))
    target, *calibrators = (
        write_oifits(tmp_path / star, star, *mask, zeros, errors, [1.6, 2.2])
        for star, errors in errors_rad.items()
    )
    found_deg = calibrated(target, calibrators).compare()["error_deg"]
    assert np.radians(found_deg) == pytest.approx(np.repeat([5e-3, 5], 84), rel=1e-3)


def test_what_cannot_calibrate_is_refused(tmp_path, night):
    target, _ = exact_files(tmp_path, KECK.holes_m, 15)
    others = {
        "not those of T.fits at any sky angle": (1.1, [2.2, 1.6]),
        "2 channels of 1.6–3.8 µm": (1.0, [3.8, 1.6]),
    }
    for words, (scale, channels_um) in others.items():
        holes_m, zeros = scale * KECK.holes_m, np.zeros((84, 2))
        other = write_oifits(tmp_path / "x", "C", holes_m, triangles(9), zeros, 0.1, channels_um)
        with pytest.raises(kp.InputError, match=words):
            calibrated(target, other)
    with pytest.raises(kp.InputError, match="frames for all, or phases for all"):
        calibrated(target, night[0][0])
    apart = kp.extract(target) + kp.extract(tmp_path / "C.fits")
    with pytest.raises(kp.InputError, match="one call of"):
        kp.calibrate(apart, roles={"C.fits": "calibrator"})


def test_one_file_of_a_target_and_its_calibrator(tmp_path):
    rng, uv_m = np.random.default_rng(4), KECK.baselines_m
    angles_deg, static = np.linspace(0, 40, 30), rng.normal(0, 0.05, 28)
    signal = [KECK.kernel @ binary_phases(on_sky(uv_m, a), 2.2, *TRUTH) for a in angles_deg]
    noisy = static + rng.normal(0, 0.01, (2, 30, 28))
    noisy[1, 3], noisy[1, 7] = np.nan, 1.0
    held = [("Ref", noisy[1], -angles_deg), ("My star", noisy[0] + signal, -angles_deg)]
    path = write_xara(tmp_path / "both.fits", uv_m, KECK.kernel, 2.2, held)
    with pytest.raises(kp.InputError, match="2 stars: 'Ref', 'My star'"):
        kp.extract(path)
    sets = kp.extract(path, target="my_star")
    assert [each.role for each in sets] == ["calibrator"] + ["target"] * 30
    assert sets[0].rejected == ((3, "with missing phases"), (7, "with outlying phases"))
    data = kp.calibrate(sets, "nearest")
    assert data.chi2(kp.Companion(*TRUTH)) / data.n_data == pytest.approx(1, abs=0.25)


def test_a_pupil_chooses_the_images_of_a_kpfits_file(tmp_path, night):
    frames, values_rad = night[0][0], np.random.default_rng(5).normal(size=(16, 1, 28))
    model = KECK.baselines_m, KECK.kernel
    path = write_v1(tmp_path / "a.fits", "T", *model, values_rad, 0, 2.1, frames.images[:, None])
    assert kp.extract(path)[0].values_rad == pytest.approx(values_rad[:, 0])
    given = {"wavelength_um": frames.filter.wavelength_um, "pa_deg": frames.pa_deg}
    (found,) = kp.extract(path, KECK, pixel_scale_mas=frames.pixel_scale_mas, **given)
    assert found.mean_rad == pytest.approx(kp.extract(frames)[0].mean_rad, abs=0.01)


def test_real_files_keep_their_companions(real):
    for pattern, truth in (("kpfits-v410tau/*", (333, 144.4)), ("sphere*/*fits", (48.8, 76))):
        data = kp.calibrate(kp.extract(next(real.glob(pattern))), "none")
        (found,) = kp.fit_companions(data, max_sep_mas=1.5 * truth[0]).companions
        assert (found.sep_mas, found.pa_deg) == pytest.approx(truth, rel=0.02)
