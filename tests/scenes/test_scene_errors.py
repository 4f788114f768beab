"""The posterior and the bootstrap of any scene, and the plots of data with amplitudes."""

import json
from dataclasses import replace

import numpy as np
import pytest
from arrays import observe
from matplotlib.figure import Figure

import kpwidgets as kp

TRUTH = kp.Scene(disc=kp.Gaussian(3, 1, 0.4, major_axis_deg=0), planet=kp.Companion(9, 0, 3))
BOUNDS = {
    "disc.fwhm_mas": (1, 6),
    "disc.major_axis_deg": (0, 180),
    "planet.pa_deg": (0, 360),
    "planet.dmag": (1, 8),
}
NAMES = (*BOUNDS, "resolved.flux_ratio")


@pytest.fixture(scope="module")
def fit():
    return kp.fit_scene(observe(TRUTH, n_times=12, wavelength_um=[1.6]), TRUTH, BOUNDS, n_starts=0)


@pytest.fixture(scope="module")
def posterior(fit):
    return kp.sample(fit.data, fit, n_steps=200, n_walkers=40, seed=0)


def test_a_posterior_across_north_agrees_with_the_fit(fit, posterior):
    assert posterior.names == NAMES
    assert np.ptp(posterior.samples[:, 1] % 180) > 179
    errors = np.array([fit.errors[name] for name in NAMES])
    assert posterior.samples.std(axis=0) == pytest.approx(errors, rel=0.15)
    for name, error in zip(NAMES, errors, strict=True):
        difference = posterior.scene.parameters[name] - fit.parameters[name]
        assert abs((difference + 90) % 180 - 90) < 0.3 * error
    assert 0 <= posterior.scene.parameters["disc.major_axis_deg"] < 180
    (planet,) = posterior.companions
    assert (planet.sep_mas, planet.sep_err_mas) == (9, 0)
    assert planet.dmag_err == pytest.approx(fit.errors["planet.dmag"], rel=0.15)
    assert fit.data.chi2(posterior) < fit.chi2 + 1


def test_priors_are_the_fits_bounds_unless_one_is_given(fit, posterior):
    assert posterior.to_dict()["bounds"]["planet.dmag"] == [1, 8]
    low = fit.parameters["planet.dmag"]
    narrow = kp.sample(fit.data, fit, priors=kp.Priors(dmag=(low, 9)), n_steps=20, seed=0)
    assert narrow.chain[..., 3].min() >= low > posterior.chain[..., 3].min()


def test_only_a_chain_of_point_sources_is_saved_as_version_1(posterior, tmp_path):
    points = kp.sample(kp.datasets.simulated_binary(), n_steps=3, seed=0)
    with np.load(kp.write(points, tmp_path / "points.npz")) as saved:
        assert saved["version"] == 1
    with np.load(kp.write(posterior, tmp_path / "scene.npz")) as saved:
        assert saved["version"] == 2
        assert tuple(saved["names"]) == NAMES
        assert json.loads(saved["about"].item())["companions"][0]["sep_mas"] == 9


def test_the_acceptance_counts_every_step(fit):
    sampler = kp.Sampler(fit.data, fit, seed=0)
    before = sampler._state.coords.copy()
    list(sampler.run(1))
    moved = np.mean((sampler.chain[0] != before).any(axis=1))
    assert sampler.posterior().acceptance == moved > 0


def test_a_ring_keeps_its_short_names_in_a_chain():
    data = kp.datasets.simulated_binary(dmag=30).inject(kp.Ring(80, 50, 330, 2))
    start = {"radius_mas": 80, "inclination_deg": 50, "pa_deg": 330, "dmag": 2}
    ring = kp.fit_ring(data, bounds={"width_mas": 0}, start=start)
    sampled = kp.sample(data, ring, n_steps=20, seed=0)
    assert sampled.names == tuple(start)
    assert sampled.companions == ()
    assert sampled.scene.components["ring"].radius_mas == pytest.approx(80, abs=3)


def test_a_bootstrap_across_north_agrees_with_the_fit(fit):
    resampled = kp.bootstrap(fit.data, fit, n_draws=100)
    assert resampled.names == NAMES
    assert resampled.errors == pytest.approx({name: fit.errors[name] for name in NAMES}, rel=0.6)
    assert resampled.companions[0].dmag_err == resampled.errors["planet.dmag"]
    assert resampled.draws[:, 0, 1] == pytest.approx(resampled.samples[:, 2])
    assert resampled.scene.parameters == pytest.approx(fit.parameters)
    assert list(resampled.to_table()["parameter"]) == list(NAMES)


def test_a_corner_plot_labels_any_parameter_and_needs_only_one(fit):
    one = kp.fit_scene(fit.data, fit, {"disc.fwhm_mas": (1, 6)}, n_starts=0)
    for result in (kp.sample(fit.data, one, n_steps=20), kp.bootstrap(fit.data, one, n_draws=20)):
        assert result.plot(Figure().subplots())[0, 0].get_xlabel() == "disc\nfwhm (mas)"


@pytest.mark.parametrize("has_phases", [True, False])
def test_plots_show_the_squared_visibilities(fit, has_phases):
    blocks = tuple(block for block in fit.data.blocks if has_phases or block.is_amplitude)
    data = replace(fit.data, blocks=blocks)
    for result in (data, kp.fit_scene(data, fit, {"disc.fwhm_mas": (1, 6)}, n_starts=0)):
        figure = Figure()
        result.plot(figure.subplots())
        assert len(figure.axes) == 1 + has_phases
        assert figure.axes[-1].get_ylabel() == "Squared visibility"
    measured, model = (line.get_ydata() for line in figure.axes[-1].lines)
    assert model.min() < 0.6
    assert np.array(measured, dtype=float) == pytest.approx(model, abs=0.04)


@pytest.fixture(scope="module")
def beside_a_disc():
    data = observe(kp.Star(1.5) + kp.Companion(9, 0, 3), n_times=10, wavelength_um=[1.6])
    return kp.fit_companions(data, max_sep_mas=12)


def test_the_nuisance_terms_of_a_companion_fit_follow_its_companions(beside_a_disc):
    fit = beside_a_disc
    sampled = kp.sample(fit.data, fit, n_steps=150, n_walkers=40, seed=0)
    resampled = kp.bootstrap(fit.data, fit, n_draws=50)
    for result in (sampled, resampled):
        assert result.names[:4] == ("sep_mas", "pa_deg", "dmag", "star.diameter_mas")
        assert result.scene.parameters["star.diameter_mas"] == pytest.approx(1.5, abs=0.03)
        (companion,) = result.companions
        assert companion.offset_mas == pytest.approx([0, 9], abs=0.1)
        assert companion.pa_err_deg == pytest.approx(fit.companions[0].pa_err_deg, rel=0.5)
    priors = kp.Priors(dmag=(fit.companions[0].dmag, 5))
    narrow = kp.sample(fit.data, fit, priors=priors, n_steps=10, seed=0)
    assert narrow.chain[..., 2].min() >= priors.dmag[0] > sampled.chain[..., 2].min()
