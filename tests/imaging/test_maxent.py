"""Maximum-entropy images: the solver, the choice of α, the FITS file and the command."""

import gc
import json
import weakref
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import kpwidgets as kp
from kpwidgets.datasets import simulated_binary
from kpwidgets.imaging.solver import DualSolver, LinearModel
from kpwidgets.phases.point_sources import Background

pytestmark = pytest.mark.filterwarnings("ignore::kpwidgets.KpwidgetsWarning")


@pytest.fixture(scope="module")
def binary():
    return simulated_binary()


def response(data, axis_mas):
    offsets = np.array([(east, north) for north in axis_mas for east in axis_mas])
    return Background(data._white).signals(offsets)


def brightest_mas(image):
    north, east = np.unravel_index(image.flux.argmax(), image.flux.shape)
    return image.axis_mas[[east, north]]


def with_errors_scaled(data, factor):
    return data._map_snapshots(lambda s: replace(s, covariance_rad2=s.covariance_rad2 * factor**2))


def test_the_gradient_and_hessian_match_finite_differences():
    rng, alpha = np.random.default_rng(1), 0.7
    model = LinearModel(rng.normal(size=(6, 20)), rng.normal(size=6))
    problem, dual = DualSolver(model, rng.uniform(0.1, 1, 40)), rng.normal(0, 0.2, 6)

    def value(y):
        return problem.pixels_of(y).sum() - model.values @ y + alpha / 4 * y @ y

    def gradient(y):
        return problem.gradient(y, problem.pixels_of(y), alpha)

    def differences(f):
        return np.array([(f(dual + step) - f(dual - step)) / 2e-6 for step in 1e-6 * np.eye(6)])

    lower = problem.cholesky(problem.pixels_of(dual), alpha)
    assert gradient(dual) == pytest.approx(differences(value), abs=1e-6)
    assert lower @ lower.T == pytest.approx(differences(gradient), abs=1e-3)


def test_the_default_image_fits_and_shows_the_companion(binary):
    image = kp.maxent(binary)
    assert image.flux.shape == (64, 64)
    assert image.pixel_mas <= binary.resolution_mas / 4
    assert image.chi2_reduced == pytest.approx(1, abs=1e-4)
    assert not image.notes
    (peak,) = image.to_dict()["peaks"]
    assert (peak["sep_mas"], peak["pa_deg"]) == pytest.approx((120, 65), abs=5)
    assert image.plot(fit=kp.Companion(120, 65, 5), stretch="sqrt").xaxis_inverted()
    assert image.to_table()["sep_mas"].unit == "mas"


def test_thousands_of_data_give_the_chi2_of_the_full_response():
    data = sum(simulated_binary(70, 300, 6.5, seed=seed) for seed in range(25))
    image = kp.maxent(data, field_mas=300, n_pixels=32, alpha=3e4)
    ratios = image.flux.ravel() / (1 - image.total_flux)
    residuals = data.residuals() - response(data, image.axis_mas) @ ratios
    assert data.n_data == 2100
    assert image.chi2 == pytest.approx(residuals @ residuals, rel=1e-5)
    assert brightest_mas(image) == pytest.approx([-60.6, 35], abs=10)


def test_with_no_signal_the_image_is_the_prior_over_e():
    with pytest.warns(kp.KpwidgetsWarning, match="prior alone"):
        image = kp.maxent(simulated_binary(dmag=20))
    assert image.alpha_from == "prior"
    assert image.to_dict()["alpha"] is None
    assert image.total_flux == pytest.approx(image.flux_from_prior)
    assert image.total_flux == pytest.approx(0.02 / np.e, rel=0.01)


def test_errors_far_too_small_do_not_change_the_image():
    data = sum(simulated_binary(70, 300, 5.5, seed=seed) for seed in range(4))
    first, second = (kp.maxent(with_errors_scaled(data, f), field_mas=250) for f in (0.3, 0.01))
    assert first.alpha_from == "cross-validation"
    assert "out of reach" in first.notes[0]
    assert first.flux == pytest.approx(second.flux, rel=1e-3)
    assert first.total_flux < 0.03
    assert brightest_mas(first) == pytest.approx([-60.6, 35], abs=8)


def test_few_data_with_true_errors_reach_a_chi2_of_one():
    s, rng = simulated_binary().snapshots[0], np.random.default_rng(0)
    kernel = (s.projection @ s.operator)[:15]
    for pa_deg in range(0, 360, 18):
        noise = kp.KernelPhases.from_kernel(
            s.uv_m, kernel, rng.normal(0, 0.01, 15), np.full(15, 1e-4), 2.124
        )
        image = kp.maxent(noise.inject(kp.Companion(90, pa_deg, 3.5)))
        assert image.alpha_from == "chi2"
        assert "too small" not in " ".join(image.notes)


def test_a_source_outside_the_field_is_pointed_out():
    data = simulated_binary(sep_mas=180, pa_deg=90)
    note = kp.maxent(data, field_mas=300).notes[0]
    assert "outside the image" in note
    wider = kp.maxent(data, field_mas=float(note.split()[-2]))
    assert "outside the image" not in " ".join(wider.notes)
    assert brightest_mas(wider) == pytest.approx([180, 0], abs=wider.pixel_mas)
    assert "outside the image" not in " ".join(kp.maxent(simulated_binary(dmag=20)).notes)


def test_the_search_for_an_outside_source_keeps_no_data_alive():
    data = simulated_binary(sep_mas=180, pa_deg=90)
    assert "outside the image" in kp.maxent(data, field_mas=300).notes[0]
    reference = weakref.ref(data)
    del data
    gc.collect()
    assert reference() is None


def test_a_bright_source_is_flagged():
    assert "too bright" in " ".join(kp.maxent(simulated_binary(dmag=1.5)).notes)


@pytest.mark.parametrize("error_deg", [1e-4, 0.02, 20])
@pytest.mark.parametrize("dmag", [0, 7])
@pytest.mark.parametrize("prior_flux", [1e-8, 1])
@pytest.mark.parametrize("field_mas", [15, 300])
def test_the_search_ends_on_extreme_input(error_deg, dmag, prior_flux, field_mas):
    data = simulated_binary(dmag=dmag, error_deg=error_deg)
    image = kp.maxent(data, prior_flux=prior_flux, field_mas=field_mas, n_pixels=32)
    assert np.isfinite(image.flux).all()
    assert 0 < image.total_flux < 1
    assert image.chi2 <= data.chi2() * (1 + 1e-6)

    # The notes must say why a reduced χ² of 1 was missed, and only when it was.
    notes = " ".join(image.notes)
    prior_fits = data.chi2() <= data.n_data  # a uniform prior gives no phase
    misses_one = image.chi2_reduced != pytest.approx(1, abs=1e-4)
    assert ("The prior alone" in notes) == prior_fits
    assert ("out of reach" in notes) == (misses_one and not prior_fits)
    # The companion is at 120 mas. It is a detection unless the prior alone fits.
    assert ("outside the image" in notes) == (field_mas == 15 and not prior_fits)


def test_a_prior_of_zero_forbids_flux(binary):
    prior = np.ones((48, 48))
    prior[:, :24] = 0  # the west
    image = kp.maxent(binary, prior=prior, field_mas=400)
    assert not image.flux[:, :24].any()
    assert brightest_mas(image)[0] > 90


def test_a_wide_field_gets_more_pixels(binary):
    image = kp.maxent(binary, field_mas=1200)
    assert len(image.flux) > 64
    assert image.pixel_mas <= binary.resolution_mas / 4
    assert image.field_mas == pytest.approx(1200)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field_mas": 1e300}, "limit of 256"),
        ({"field_mas": 0.4}, "milliarcseconds"),
        ({"prior_flux": 2}, "0.02 is 2%"),
        ({"alpha": 0}, "alpha"),
        ({"prior": -np.ones((8, 8))}, "negative"),
        ({"prior": np.ones((8, 8)), "field_mas": 400}, "wider than"),
    ],
)
def test_bad_settings_are_refused(binary, options, message):
    with pytest.raises(kp.InputError, match=message):
        kp.maxent(binary, **options)


def test_the_wcs_puts_the_companion_where_it_is(binary, tmp_path):
    image = kp.maxent(replace(binary, target="α Test\n"))
    flux, header = fits.getdata(kp.write_image(image, tmp_path / "a.fits"), header=True)
    wcs, (row, column) = WCS(header), np.unravel_index(flux.argmax(), flux.shape)
    star, peak = wcs.pixel_to_world(*wcs.wcs.crpix - 1), wcs.pixel_to_world(column, row)
    assert star.separation(peak).to_value("mas") == pytest.approx(120, abs=8)
    assert star.position_angle(peak).deg == pytest.approx(65, abs=4)
    assert flux.sum() == pytest.approx(image.total_flux)
    assert header["SIMULATE"] is True
    assert header["KPVERS"] == 1
    with pytest.raises(kp.InputError, match="exists"):
        kp.write_image(image, tmp_path / "a.fits")


def test_the_command_writes_an_image_and_spares_its_input(binary, command, tmp_path):
    source, output = kp.write(binary, tmp_path / "data.fits"), tmp_path / "image.fits"
    options = ("--field", 400, "--prior-flux", 0.01, "--json")
    code, out, _ = command("image", source, "-o", output, *options)
    assert code == 0
    assert json.loads(out)["field_mas"] == pytest.approx(400)
    expected = kp.maxent(binary, field_mas=400, prior_flux=0.01).flux[:, ::-1]
    assert fits.getdata(output) == pytest.approx(expected, rel=1e-4)
    assert command("image", source, "-o", output)[0] == 2
    assert command("image", source, "-o", source, "--overwrite")[0] == 2


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("sphere-hd142527/HD142527_SPHERE_IRDIS_July2017.oifits", "out of reach"),
        ("niriss-abdor-oifits/ABDor_NIRISS_F480M.oifits", "aliases"),
    ],
)
def test_real_companions_appear_where_they_are_fitted(real, name, note):
    data = kp.read(real / name)
    (companion,) = kp.fit_companions(data, max_sep_mas=400).companions
    image = kp.maxent(data)
    assert brightest_mas(image) == pytest.approx(companion.offset_mas, abs=data.resolution_mas / 6)
    assert note in " ".join(image.notes)
