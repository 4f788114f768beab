import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import kpwidgets as kp
from kpwidgets.base.sky import to_sky_matrix

COMPANION = kp.Companion(180, 50, 4)
METHODS = ["poise", "optimised", "nearest"]


@pytest.fixture(scope="module")
def night():
    observation = kp.Observation(
        n_frames=20, frame_pixels=64, photons_per_m2=1e6, altitude_m=None, piston_rad=0.0
    )
    angles_deg = np.linspace(100, 130, 6)
    options = {"n_target_sets": 2, "n_calibrator_sets": 4, "pa_deg": angles_deg, "progress": False}
    return kp.simulate_night("niriss", observation, COMPANION, **options)


@pytest.fixture
def files(night, tmp_path):
    return by_role(kp.write_frames(night, tmp_path / "night"))


def by_role(paths):
    return [[p for p in paths if role in p.name] for role in ("target", "calibrator")]


@pytest.fixture
def reduce(command, tmp_path):
    def run(targets, calibrators, *more):
        given = ["--calibrator", *calibrators] if calibrators else []
        return command("reduce", "--target", *targets, *given, "-o", tmp_path / "out.fits", *more)

    return run


@pytest.fixture
def found(command, reduce, tmp_path):
    """Reduce, and then fit; return the companion's separation, angle and dmag."""

    def run(targets, calibrators, *more, max_sep=300):
        code, _, err = reduce(targets, calibrators, *more)
        assert code == 0, err
        out = command("fit", tmp_path / "out.fits", "--json", "--max-sep", max_sep)[1]
        return [json.loads(out)["companions"][0][key] for key in ("sep_mas", "pa_deg", "dmag")]

    return run


def near(values, errors):
    return [pytest.approx(value, abs=error) for value, error in zip(values, errors, strict=True)]


TRUTH = near((180, 50, 4), (4, 1.5, 0.1))


@pytest.mark.parametrize("method", METHODS)
def test_each_method_finds_the_simulated_companion(found, files, method):
    assert found(*files, "--method", method, "--max-sep", 300) == TRUTH


def test_the_output_and_what_it_records(command, reduce, files, tmp_path):
    targets, calibrators = files
    code, out, _ = reduce(targets[:1], calibrators, "--target", targets[1], "--beta", 2, "--json")
    counts = [json.loads(out)[f"n_{key}"] for key in ("target_sets", "calibrator_sets")]
    assert (code, counts, json.loads(out)["n_kernel_phases"]) == (0, [2, 4], 15)
    data = kp.read(tmp_path / "out.fits")
    assert data.simulated
    assert data.n_data == 2 * (15 - json.loads(out)["n_rejected"])
    assert data.meta["reduce"]["calibrator"] == [str(path) for path in calibrators]
    assert data.meta["reduce"]["beta"] == 2
    direct = kp.calibrate(kp.extract(targets, calibrators=calibrators), beta=2)
    assert data.chi2() == direct.chi2()
    assert "poise, with 2 target and 4 calibrator" in command("info", tmp_path / "out.fits")[1]
    text = reduce(*files, "--overwrite")[1]
    assert text.count(calibrators[0].name) == 2  # among the sets, and in the check
    assert "(simulated)" in text


def test_a_calibrator_with_a_companion_is_named_once(reduce, night, tmp_path):
    spoilt = [night[0], *night[2:]]
    spoilt.append(replace(night[1], role="calibrator", star="Double"))
    assert night[1].role == "target"
    code, _, err = reduce(*by_role(kp.write_frames(spoilt, tmp_path / "night")), "--max-sep", 300)
    assert (code, err.count("Double seems to have a companion")) == (0, 1)


@pytest.mark.parametrize("change", [[[-1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1], [1, 0]]])
def test_mirrored_or_rotated_frames_of_another_writer_give_the_same_sky(
    found, night, tmp_path, change
):
    change, paths = np.array(change), []
    y, x = np.indices((63, 63)) - 31
    old_x, old_y = np.einsum("ji,jyx->iyx", change, [x, y]) + 32
    for number, each in enumerate(night):
        header = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"})
        for (i, j), step in np.ndenumerate(each.to_sky @ change.T * each.pixel_scale_mas / 3.6e6):
            header[f"CD{i + 1}_{j + 1}"] = step
        paths.append(tmp_path / f"{number}_{each.role}.fits")
        fits.writeto(paths[-1], each.images[:, old_y, old_x], header)
    rows = [f"{x},{y},0.82" for x, y in night[0].pupil.holes_m @ change.T]
    (tmp_path / "mask.csv").write_text("\n".join(["x,y,diameter", *rows]))
    assert found(*by_role(paths), "--pupil", tmp_path / "mask.csv", "--wavelength", 4.817) == TRUTH


def test_frames_mirrored_without_their_pupil_get_a_warning(reduce, night, tmp_path):
    mirrored = [replace(each, images=each.images[..., ::-1]) for each in night]
    assert "mirror" in reduce(*by_role(kp.write_frames(mirrored, tmp_path / "night")))[2]


def test_flags_override_the_header(found, night, tmp_path):
    # With one angle for all, the sky of the target's first set alone is right.
    wrong = {"to_sky": to_sky_matrix(0), "pixel_scale_mas": 30, "filter": kp.Filter("K", 2.2)}
    paths = kp.write_frames([replace(each, **wrong) for each in night], tmp_path / "night")
    targets, calibrators = by_role(paths)
    pa_deg = night[paths.index(targets[0])].pa_deg
    flags = "--pa", pa_deg, "--pixel-scale", 65.6, "--wavelength", 4.817, "--bandwidth", 0.298
    assert found(targets[:1], calibrators, *flags, "--window", 28) == TRUTH


def test_no_calibrator_is_refused_unless_asked_for(reduce, files):
    code, _, err = reduce(files[0], [])
    assert code == 2
    assert files[0][0].name in err
    assert "--method none" in err
    code, out, err = reduce(files[0], [], "--method", "none", "--json")
    assert (code, json.loads(out)["n_calibrator_sets"]) == (0, 0)
    assert "calibrated" in err


@pytest.mark.parametrize(
    ("change", "word"),
    [
        (lambda each: {"filter": "F380M"}, "filter"),
        (lambda each: {"images": each.images[:, 2:-2, 2:-2], "bad": None}, "size"),
        (lambda each: {"images": 0 * each.images}, "blank"),
        (lambda each: {"images": np.nan * each.images}, "blank"),
    ],
)
def test_a_file_that_does_not_belong_is_named(reduce, files, night, tmp_path, change, word):
    (odd,) = kp.write_frames(replace(night[0], **change(night[0])), tmp_path / "odd.fits")
    code, out, err = reduce(files[0], [odd, *files[1][1:]])
    message = err[err.index("error: ") :]
    assert (code, out) == (2, "")
    assert "odd.fits" in message
    assert word in message
    assert not (tmp_path / "out.fits").exists()


def test_a_file_in_both_roles_is_named(reduce, files, tmp_path):
    targets, calibrators = files
    for again in (targets[0], shutil.copy(targets[0], tmp_path / "copy.fits")):
        code, _, err = reduce(targets, [*calibrators, again])
        assert code == 2
        assert again.name in err
        assert "both as target and as calibrator" in err


def test_the_output_is_checked_before_any_file_is_read(command, reduce, files, tmp_path):
    (tmp_path / "out.fits").write_text("mine")
    assert "--overwrite" in reduce(["absent.fits"], ["gone.fits"])[2]
    assert (tmp_path / "out.fits").read_text() == "mine"
    start = "reduce", "--target", *files[0], "--calibrator", "gone.fits", "--overwrite", "-o"
    assert "does not exist" in command(*start, tmp_path / "nowhere" / "out.fits")[2]
    assert "one of the inputs" in command(*start, files[0][0])[2]


def test_ab_dor_c_with_no_instrument_flag(found, real):
    paths = sorted((real / "niriss-abdor-calints").glob("*.fits"))
    assert found(paths[:9], paths[9:], max_sep=400) == near((329, 280.4, 4.43), (8, 1.5, 0.15))


def test_ab_dor_c_in_the_pipelines_single_images(found, real):
    target, calibrator = sorted((real / "niriss-pipeline-layout").glob("*_cal.fits"))
    assert found([target], [calibrator], max_sep=400) == near((329, 280.4, 4.43), (15, 3, 0.3))


def test_alpha_oph_with_a_full_pupil(found, reduce, real):
    pair = [[real / "pharo-alphaoph" / f"{name}_cube.fits"] for name in ("tgt", "ca2")]
    assert "--pixel-scale" in reduce(*pair)[2]
    flags = "--pupil", "pharo", "--wavelength", 2.145, "--pixel-scale", 25
    sep_mas, _, dmag = found(*pair, *flags)
    # The quoted 124 mas and 1/23 come from equal weights: see test_real_frames.py.
    sets = kp.extract(
        pair[0], "pharo", calibrators=pair[1], wavelength_um=2.145, pixel_scale_mas=25
    )
    (direct,) = kp.fit_companions(kp.calibrate(sets), max_sep_mas=200).companions
    assert (sep_mas, dmag) == pytest.approx((direct.sep_mas, direct.dmag), rel=1e-3)
