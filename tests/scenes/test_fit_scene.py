"""`fit_scene`, and the comparison of fits."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from arrays import observe
from scipy.special import j1

import kpwidgets as kp
from validation import scene_coverage

PLANET = kp.Companion(9, 355, 3)
AROUND_PLANET = {"planet.sep_mas": (3, 15), "planet.pa_deg": (0, 360), "planet.dmag": (1, 8)}
GUESS = kp.Scene(planet=kp.Companion(4, 120, 6))


@pytest.fixture(scope="module")
def data():
    return observe(kp.Star(1.2) + PLANET + kp.ResolvedFlux(0.1))


@pytest.fixture(scope="module")
def fit(data):
    return kp.fit_scene(data, GUESS, AROUND_PLANET | {"star.diameter_mas": (0, 3)})


def stated_smaller(data, factor):
    return data._map_snapshots(lambda s: replace(s, covariance_rad2=s.covariance_rad2 / factor**2))


@pytest.mark.parametrize("amplitudes", [False, True])
def test_a_ring_and_a_planet_are_both_found_with_errors_that_cover_the_truth(amplitudes):
    trials = [scene_coverage.blind_fit(seed, amplitudes) for seed in range(4)]
    pulls = np.array([scene_coverage.pulls(*trial) for trial in trials])
    assert np.abs(pulls).max() < 4
    assert (
        0.65 < np.sqrt(np.mean(pulls**2)) < 1.35
    )  # though the stated errors are 3 times too small


def test_resolved_flux_is_a_nuisance_term_unless_the_user_decides(data, fit):
    for name, true in {"resolved.flux_ratio": 0.1, "star.diameter_mas": 1.2}.items():
        assert abs(fit.parameters[name] - true) < 3 * fit.errors[name] < 0.2 * true
    assert "resolved.flux_ratio" in fit.summary()
    for scene, options in ((GUESS, {"resolved_flux": False}), (GUESS + kp.ResolvedFlux(0.3), {})):
        other = kp.fit_scene(data, scene, AROUND_PLANET, n_starts=0, **options)
        assert len(other.covariance) == 3
    phases = kp.fit_scene(data.with_amplitudes(False), GUESS, AROUND_PLANET, n_starts=0)
    assert list(phases.scene.components) == ["star", "planet"]


def test_the_result_is_a_model_like_any_other(data, fit):
    (planet,) = fit.companions
    assert planet.offset_mas == pytest.approx(PLANET.offset_mas, abs=0.05)
    assert planet.sep_err_mas == fit.errors["planet.sep_mas"] > 0
    assert data.chi2(fit) == pytest.approx(fit.chi2)
    u_per_mas = np.array([0.1, 0.2])
    expected = fit.scene.visibility(u_per_mas, -u_per_mas)
    assert pickle.loads(pickle.dumps(fit)).visibility(u_per_mas, -u_per_mas) == pytest.approx(
        expected
    )
    assert json.loads(json.dumps(fit._recipe))["args"][2]["planet.sep_mas"] == [3, 15]


def test_with_no_starts_the_fit_stays_near_the_scene(data, fit):
    assert kp.fit_scene(data, GUESS, fit._model.bounds, n_starts=0).chi2 > 3 * fit.chi2


def test_bounds_may_cross_north_and_a_fit_on_one_says_so(data, fit):
    across = kp.fit_scene(data, fit, {"planet.pa_deg": (-20, 20)}, n_starts=0)
    assert across.parameters["planet.pa_deg"] == pytest.approx(355, abs=0.3)
    assert "bound" not in " ".join(across.notes)
    with pytest.warns(kp.KpwidgetsWarning, match="on a bound.*planet.dmag"):
        kp.fit_scene(data, fit, {"planet.dmag": (3.5, 6)}, n_starts=0)


def test_a_users_function_is_never_asked_for_its_bounds():
    def uniform_disc(u, v, diameter_mas):
        x = np.pi * diameter_mas * np.hypot(u, v)
        assert diameter_mas > 0
        return 2 * j1(x) / x

    point = kp.fit_model(
        observe(kp.ResolvedFlux(-0.05)), uniform_disc, {"diameter_mas": (0, 3)}, resolved_flux=False
    )
    assert point.notes[-1].startswith("These parameters ended on a bound")
    assert "star." not in point.notes[-1]
    wide = kp.fit_model(
        observe(kp.Star(1.5) + kp.ResolvedFlux(0.2)), uniform_disc, {"diameter_mas": (0, 3)}
    )
    assert wide.parameters == pytest.approx({"diameter_mas": 1.5}, abs=0.02)
    assert wide.covariance.shape == (1, 1)
    assert wide.scene.parameters["resolved.flux_ratio"] == pytest.approx(0.2, abs=0.02)


def test_a_law_of_wavelength_is_fitted():
    def colour(wavelength_um, mjd, slope_per_um):
        return {"dmag": 3 + slope_per_um * (wavelength_um - 1.65)}

    data = observe(kp.Varying(PLANET, colour, slope_per_um=-4))
    guess = kp.Scene(planet=kp.Varying(PLANET, colour, slope_per_um=0))
    fit = kp.fit_scene(data, guess, {"planet.slope_per_um": (-10, 10)}, n_starts=2)
    error = fit.errors["planet.slope_per_um"]
    assert abs(fit.parameters["planet.slope_per_um"] + 4) < 3 * error < 1


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"planet.sep": (1, 2)}, "has no 'planet.sep'.*planet.sep_mas"),
        ({"planet.dmag": (-1, 2)}, "bounds of planet.dmag are out of its range"),
        ({"planet.pa_deg": (350, 10)}, "give -10 to 10"),
        ({"planet.dmag": (0, np.inf)}, "bounds of planet.dmag"),
        ({"planet.dmag": 3}, "No parameter is free"),
        (["planet.dmag"], "must be a dict"),
    ],
)
def test_bad_bounds_are_refused(data, bounds, message):
    with pytest.raises(kp.InputError, match=message):
        kp.fit_scene(data, GUESS, bounds, resolved_flux=False)


def test_too_few_data_are_refused():
    few = observe(PLANET, n_times=1, wavelength_um=[1.6]).with_amplitudes(False)
    with pytest.raises(kp.InputError, match="3 independent phases, too few to fix 3"):
        kp.fit_scene(few, GUESS, AROUND_PLANET)


def rival_fits(data):
    """Return the true model, one that lacks the planet, and one with a needless second planet."""
    second = {name.replace("planet", "second"): ends for name, ends in AROUND_PLANET.items()}
    both = GUESS + kp.Scene(second=PLANET)
    return [
        kp.fit_scene(data, both, AROUND_PLANET | second, n_starts=4),
        kp.fit_companions(data, 0),
        kp.fit_scene(data, GUESS, AROUND_PLANET, n_starts=4),
    ]


def test_a_comparison_is_not_fooled_by_errors_that_are_too_small():
    data = observe(PLANET).with_amplitudes(False)
    fits = rival_fits(stated_smaller(data, 5))
    assert fits[0].bic < fits[2].bic - 6  # against the stated errors, the needless planet wins
    comparison = kp.compare_models(fits)
    assert comparison.names == ("planet", "planet + second", "no companion")
    assert comparison.n_parameters.tolist() == [3, 6, 0]
    assert comparison.error_scale == pytest.approx(5, rel=0.25)
    assert comparison.chi2[0] == pytest.approx(data.n_data - 3, rel=0.05)
    assert comparison.delta_bic[2] > 100


def test_a_comparison_says_which_is_preferred_or_that_the_data_cannot_tell():
    data = observe(PLANET).with_amplitudes(False)
    as_scene = kp.fit_scene(data, GUESS, AROUND_PLANET, n_starts=4)
    same = kp.compare_models({"a": as_scene, "b": kp.fit_companions(data, start=PLANET)})
    assert same.preferred is None
    assert "cannot tell" in same.summary()
    clear = kp.compare_models([kp.fit_companions(data, 0), as_scene])
    assert clear.preferred == "planet"
    assert "prefers “planet”" in clear.verdict


def test_only_fits_of_the_same_data_are_compared(data, fit):
    with pytest.raises(kp.InputError, match="same data"):
        kp.compare_models([fit, kp.fit_companions(data.with_amplitudes(False), 0)])
    with pytest.raises(kp.InputError, match="two or more"):
        kp.compare_models([fit])


@pytest.mark.parametrize("files", ["*F380M*", "*F480M*", "*"])
def test_wr_137_is_extended_along_its_known_axis(real, files):
    data = kp.read(sorted((real / "niriss-wr137").glob(files)), amplitudes=True)
    bounds = {"fwhm_mas": (10, 400), "dmag": (-2, 5), "axis_ratio": (0, 1), "sep_mas": (0, 200)}
    bounds |= {"major_axis_deg": (0, 180), "pa_deg": (0, 360)}
    bounds = {f"dust.{name}": ends for name, ends in bounds.items()}
    dust = kp.fit_scene(data, kp.Scene(dust=kp.Gaussian(50, 3)), bounds).scene.components["dust"]
    assert dust.major_axis_deg == pytest.approx(108, abs=6)
    assert dust.axis_ratio < 0.5


def test_a_fit_that_does_not_follow_the_amplitudes_says_so(real):
    data = kp.read(sorted((real / "niriss-wr137").glob("*F380M*")), amplitudes=True)
    dust = kp.Gaussian(100, 0, 0.3, 108, sep_mas=40, pa_deg=290)
    bounds = {"gaussian.fwhm_mas": (10, 400), "gaussian.dmag": (-2, 5), "gaussian.sep_mas": (0, 99)}
    weighted, stated = (
        kp.fit_scene(data, dust, bounds, n_starts=0, scale_errors=each) for each in (True, False)
    )
    assert (stated.error_scale, stated._variances, stated.notes) == (1, None, ())
    assert weighted.chi2 > 3 * stated.chi2
    assert f"reduced χ² of {stated.chi2_reduced:.3g}" in " ".join(weighted.notes)
