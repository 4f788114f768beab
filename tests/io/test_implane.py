"""Reading the image-plane files of pynrm and pysco."""

import json

import numpy as np
import pytest
from implane_files import ERROR_RAD, SOURCE, kernels, write_implane

import kpwidgets as kp
from kpwidgets.datasets import simulated_binary
from kpwidgets.phases.point_sources import Background

pytestmark = pytest.mark.filterwarnings("ignore::kpwidgets.KpwidgetsWarning")


@pytest.mark.parametrize(
    ("writer", "side", "pixel_mas"),
    [("pynrm", 64, 6), ("pysco", 64, 6), ("pysco", 41, 13), ("pynrm", 81, 3)],
)
def test_the_response_between_the_pixels_is_the_true_one(tmp_path, writer, side, pixel_mas):
    data = kp.read(write_implane(tmp_path / "a.fits", writer, side, pixel_mas))
    assert data.n_data == 84
    assert data.simulated
    assert data.dropped == ({"amplitude": 15} if writer == "pynrm" else {})
    offsets = np.random.default_rng(1).uniform(-1, 1, (300, 2)) * (side - 2) / 2 * pixel_mas
    true = np.vstack([-k @ np.sin(2 * np.pi * uv @ offsets.T) for uv, k in kernels()]) / ERROR_RAD
    assert np.std(Background(data._white).signals(offsets) - true) < 0.005 * true.std()
    assert data.resolution_mas == pytest.approx(simulated_binary().resolution_mas, rel=0.25)


@pytest.mark.parametrize(("north", "pa_deg"), [("up", 310), ("down", 230)])
def test_fits_and_images_follow_the_choice_of_north(tmp_path, north, pa_deg):
    with pytest.warns(kp.KpwidgetsWarning, match="not established"):
        data = kp.read(write_implane(tmp_path / "a.fits"), north=north)
    fit = kp.fit_companions(data)
    (found,) = fit.companions
    assert (found.sep_mas, found.pa_deg) == pytest.approx((83, pa_deg), abs=1.5)
    assert found.dmag == pytest.approx(5, abs=0.07)
    assert fit.chi2_reduced < 1.3
    assert fit.max_sep_mas <= 32 * 6
    peak = kp.maxent(data).to_dict()["peaks"][0]
    assert (peak["sep_mas"], peak["pa_deg"]) == pytest.approx((83, pa_deg), abs=3)
    assert kp.read(kp.write(data, tmp_path / "b.fits")).chi2(fit) == pytest.approx(fit.chi2)
    assert kp.ImageExplorer(data).code().count("north='down'") == (north == "down")


def test_bad_rows_are_dropped_and_counted(tmp_path):
    def spoil(hdus):
        hdus[0].data[0, 3, 3], hdus[0].data[1], hdus[1].data[1, 2] = np.nan, 0, 0

    data = kp.read(write_implane(tmp_path / "a.fits", "pysco", change=spoil))
    assert data.dropped == {"not finite": 1, "empty plane": 1, "error not positive": 1}
    assert data.n_data == 81
    assert data.chi2(SOURCE) < 110


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda hdus: hdus.pop(), "no measurements"),
        (lambda hdus: hdus[0].header.set("PXSCALE", "wide"), "PXSCALE"),
        (lambda hdus: hdus[0].data[:, :9].fill(1), "neither odd nor even"),
        (lambda hdus: hdus[1].data.fill(np.nan), "No usable"),
    ],
)
def test_a_faulty_file_is_named(tmp_path, change, message):
    with pytest.raises(kp.InputError, match=rf"a\.fits.*{message}"):
        kp.read(write_implane(tmp_path / "a.fits", change=change))


def test_the_commands_read_it(tmp_path, command):
    path = write_implane(tmp_path / "a.fits")
    assert json.loads(command("info", path, "--json")[1])["format"] == "implane"
    fit = json.loads(command("fit", path, "--north", "down", "--json")[1])
    assert fit["companions"][0]["pa_deg"] == pytest.approx(230, abs=1)
    other = kp.write(simulated_binary(), tmp_path / "b.fits")
    assert command("fit", other, "--north", "down")[0] == 2
