import numpy as np
import pytest
from helpers import NIRISS_M, closure_data, observe, random_binary, random_mask
from hypothesis import example, given, settings, strategies
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import kpwidgets as kp
from kpwidgets.fitting.false_alarm import gaussian_sigma
from kpwidgets.phases.point_sources import model_phases, phases_and_slopes

MASK_M = random_mask(8, np.random.default_rng(0))


@settings(max_examples=80)
@example(92679)  # a nearly equal pair that mimics a faint companion
@example(4835)  # a nearly equal pair whose minimum is narrower than the first grid
@given(strategies.integers(0, 10**6))
def test_recovers_random_binaries_on_random_masks(seed):
    data, truth = random_binary(seed)
    fit = kp.fit_companions(data, max_sep_mas=5 * data.resolution_mas)
    assert fit.chi2 <= data.chi2(truth) + 1e-3
    solutions = [fit.companions[0], *(minimum.companions[0] for minimum in fit.rivals)]
    miss_mas = min(np.linalg.norm(found.offset_mas - truth.offset_mas) for found in solutions)
    assert miss_mas < data.resolution_mas / 3


def test_a_ratio_of_one_in_a_million_is_recovered():
    data = closure_data(MASK_M, [(110, 300, 15)], 1e-6, np.random.default_rng(0))
    (found,) = kp.fit_companions(data).companions
    assert (found.sep_mas, found.pa_deg, found.dmag) == pytest.approx((110, 300, 15), rel=0.01)


def test_slopes_match_finite_differences():
    white = closure_data(MASK_M, bandwidth_um=0.4)._white
    model = np.array([[[140.0, 30, 0.8], [60, 200, 2.5]]])
    steps = 1e-6 * np.eye(6).reshape(6, 2, 3)
    numeric = (model_phases(white, model + steps) - model_phases(white, model - steps)) / 2e-6
    assert phases_and_slopes(white, model)[1].reshape(-1, 6) == pytest.approx(numeric, abs=1e-7)


@pytest.mark.parametrize("dmag", [0.6, 2, 6])
def test_the_map_agrees_with_a_plain_fit_of_the_flux(dmag):
    data = closure_data(MASK_M, [(120, 90, dmag)], 0.1, np.random.default_rng(1))
    found = kp.fit_companions(data, max_sep_mas=200).detection_map

    def chi2_of(trial_dmag, sep_mas, pa_deg):
        return data.chi2(kp.Companion(sep_mas, pa_deg, trial_dmag))

    for flat in np.argsort(-np.nan_to_num(found.delta_chi2), axis=None)[:4]:
        north, east = np.unravel_index(flat, found.delta_chi2.shape)
        x, y = found.axis_mas[[east, north]]
        position = (np.hypot(x, y), np.degrees(np.arctan2(x, y)))
        best = minimize_scalar(chi2_of, bounds=(0.12, 10), args=position)
        assert found.delta_chi2[north, east] == pytest.approx(data.chi2() - best.fun, rel=0.03)


def test_errors_match_the_scatter_of_repeated_fits():
    rng, truth = np.random.default_rng(2), np.array([90, 0.2, 4])
    pulls = []
    for _ in range(150):
        data = closure_data(MASK_M, [truth], 0.3, rng)
        (c,) = kp.fit_companions(data, max_sep_mas=150, scale_errors=False).companions
        miss = np.array([c.sep_mas, (c.pa_deg + 180) % 360 - 180, c.dmag]) - truth
        pulls.append(miss / [c.sep_err_mas, c.pa_err_deg, c.dmag_err])
    assert np.std(pulls, axis=0) == pytest.approx(1, abs=0.17)


def test_understated_errors_are_scaled_up_and_it_says_so():
    observed = observe(MASK_M, [(90, 10, 3)], 1, np.random.default_rng(3), (0, 10, 20))
    honest = kp.fit_companions(kp.KernelPhases.from_closure_phases(**observed), scale_errors=False)
    observed["errors_rad"] /= 4
    with pytest.warns(kp.KpwidgetsWarning, match="scaled up"):
        fit = kp.fit_companions(kp.KernelPhases.from_closure_phases(**observed))
    assert fit.chi2_reduced == pytest.approx(16 * honest.chi2_reduced, rel=1e-3)
    expected = honest.companions[0].dmag_err * np.sqrt(honest.chi2_reduced)
    assert fit.companions[0].dmag_err == pytest.approx(expected, rel=1e-2)
    assert fit.sigma == pytest.approx(honest.sigma, rel=1e-3)


@pytest.mark.parametrize("bandwidth_um", [0, 0.3])
@pytest.mark.parametrize("seed", range(4))
def test_the_innermost_alias_is_reported(bandwidth_um, seed):
    rng = np.random.default_rng(seed)
    data = closure_data(NIRISS_M, [(330, 280, 4.4)], 0.2, rng, (0,), 4.8, bandwidth_um)
    with pytest.warns(kp.KpwidgetsWarning, match="alias"):
        fit = kp.fit_companions(data, max_sep_mas=1200)
    assert fit.companions[0].sep_mas == pytest.approx(330, abs=15)
    assert any(minimum.is_alias for minimum in fit.rivals)


def test_the_range_bounds_the_refined_fit():
    with pytest.warns(kp.KpwidgetsWarning, match="edge of the range"):
        fit = kp.fit_companions(kp.datasets.simulated_binary(120, dmag=3), max_sep_mas=117)
    assert fit.companions[0].sep_mas == 117


def test_false_alarms_come_at_their_stated_rate():
    rng = np.random.default_rng(4)
    fits = [kp.fit_companions(closure_data(MASK_M, rng=rng), max_sep_mas=160) for _ in range(300)]
    false_alarms = np.array([fit.false_alarm for fit in fits])
    assert 6 <= np.sum(false_alarms < 0.05) <= 26
    assert 40 <= np.sum(false_alarms < 0.2) <= 82


def test_sigma_is_two_sided_and_has_no_cap():
    assert gaussian_sigma(np.log(2 * norm.sf(3))) == pytest.approx(3)
    fit = kp.fit_companions(
        closure_data(MASK_M, [(90, 10, 2)], 1e-4, np.random.default_rng(0), range(12))
    )
    assert 45 < fit.sigma < 200  # the false alarm underflows beyond 38σ
    assert fit.false_alarm == 0


def test_data_of_exact_zeros_is_no_detection():
    fit = kp.fit_companions(closure_data(MASK_M))
    assert fit.false_alarm == 1
    assert None not in fit.to_dict()["companions"][0].values()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_sep_mas": -5}, "max_sep_mas"),
        ({"max_sep_mas": np.nan}, "max_sep_mas"),
        ({"max_sep_mas": 0.3}, "empty"),
        ({"min_sep_mas": 90, "max_sep_mas": 50}, "empty"),
        ({"max_sep_mas": 1e9}, "grid points"),
        ({"n": -1}, "number of companions"),
    ],
)
def test_senseless_arguments_are_named(options, message):
    with pytest.raises(kp.InputError, match=message):
        kp.fit_companions(kp.datasets.simulated_binary(), **options)


def test_one_closure_phase_is_too_few():
    with pytest.raises(kp.InputError, match="too few"):
        kp.fit_companions(closure_data(MASK_M[:3]))
