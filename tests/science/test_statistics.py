"""Small seeded versions of the trials in `validation/`."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from drawn_sets import BINARY, PUPIL, drawn_night
from scipy import optimize, stats

import kpwidgets as kp
from validation import nights, statistics
from validation.scenes import SETUPS, observed


def test_false_alarms_are_uniform_whatever_the_stated_errors():
    found = [statistics.false_alarm(seed, (1, 0.5)[seed // 4 % 2]) for seed in range(120)]
    assert np.mean(np.less(found, 0.2)) == pytest.approx(0.2, abs=0.09)
    right, half = (observed(SETUPS[1], np.random.default_rng(0), BINARY, s) for s in (1, 0.5))
    assert kp.fit_companions(half).sigma == pytest.approx(kp.fit_companions(right).sigma, rel=1e-3)


def test_significance_has_no_cap():
    data = kp.datasets.simulated_binary(dmag=2, error_deg=1e-4)
    assert (
        kp.fit_companions(data).sigma
        > kp.fit_companions(kp.datasets.simulated_binary(dmag=2)).sigma + 10
    )
    assert (
        kp.fit_companions(data + kp.datasets.simulated_binary(dmag=2, error_deg=1e-4, seed=1)).sigma
        > 40  # the false alarm underflows beyond 38σ
    )


def test_intervals_hold_the_truth():
    hits = np.mean([statistics.fit_intervals(seed) for seed in range(60)], axis=(0, 3))
    assert hits[0] == pytest.approx([0.683, 0.954], abs=0.08)
    assert (hits[1] >= hits[0]).all()
    sampled, fitted = (
        np.array(
            [statistics.inside(*statistics.binary(s), s if sample else None) for s in range(4)]
        )
        for sample in (True, False)
    )
    assert np.mean(sampled == fitted) > 0.85


def test_companions_on_a_90_per_cent_curve_are_recovered():
    assert np.mean([statistics.recovered(seed) for seed in range(105)]) == pytest.approx(
        0.9, abs=0.07
    )


def test_poise_on_drifting_nights_from_frames():
    true = kp.Companion(120, 30, 5)
    poise = [nights.night(seed, true)[0] for seed in range(3)]
    assert np.mean([data.chi2(true) / data.n_data for data in poise]) == pytest.approx(1, abs=0.25)
    assert np.mean([statistics.inside(data, true, 200)[0][1] for data in poise]) > 0.75


@pytest.mark.parametrize("error_deg", [0.02, 0.5, 8])
def test_the_ratio_limit_against_its_definition(error_deg):
    data = kp.datasets.simulated_binary(dmag=30, error_deg=error_deg)
    curve = kp.contrast_curve(data, 3, method="ratio")
    for ring, spoke in [(5, 3), (20, 40), (45, 70)]:

        def beyond_3_sigma(dmag, place=(curve.sep_mas[ring], curve.pa_deg[spoke])):
            scaled = data.n_data * data.chi2(kp.Companion(*place, dmag)) / data.chi2()
            return stats.chi2.sf(scaled, data.n_data) - 2 * stats.norm.sf(3)

        expected = optimize.brentq(beyond_3_sigma, 0.5, 15)
        assert curve.dmag_map[ring, spoke] == pytest.approx(expected, abs=0.01)
    assert "Absil" in curve.meaning


def test_injection_limits_follow_their_settings_on_any_executor():
    data = kp.datasets.simulated_binary(dmag=30)

    def limit(**options):
        return kp.contrast_curve(data, method="injection", n_trials=400, max_sep_mas=150, **options)

    usual = limit()
    with ThreadPoolExecutor(2) as pool:
        assert np.array_equal(limit(executor=pool).dmag, usual.dmag)
    assert (limit(completeness=0.5).dmag > usual.dmag + 0.1).all()
    assert (limit(false_alarm=1e-6).dmag < usual.dmag - 0.1).all()
    assert "90%" in usual.meaning
    with pytest.raises(kp.InputError, match="completeness"):
        limit(completeness=90)


def test_an_injection_before_calibration_pays_for_self_subtraction():
    sets, _ = drawn_night(4, 2, 60)
    null_model = {"method": "optimised", "companions": 0}
    options = {"method": "injection", "max_sep_mas": 120, "n_trials": 60}
    after = kp.contrast_curve(kp.calibrate(sets, check=False, **null_model), **options)
    before = kp.contrast_curve(sets, calibration=null_model, **options)
    assert "before calibration" in before.meaning
    assert np.mean(after.dmag - before.dmag) > 0.1


def test_the_bootstrap_ignores_the_stated_errors():
    setup, true = ("naco-7", 3.8, np.arange(0, 60, 2), 450), kp.Companion(200, 1, 4)
    right, wrong = (observed(setup, np.random.default_rng(0), true, s) for s in (1, 10))
    (fitted,) = kp.fit_companions(right).companions
    (drawn,) = kp.bootstrap(wrong, n_draws=200).companions
    for name in ("sep_err_mas", "pa_err_deg", "dmag_err"):
        assert getattr(drawn, name) == pytest.approx(getattr(fitted, name), rel=0.35)
    with pytest.raises(kp.InputError, match="at least 3"):
        kp.bootstrap(observed(SETUPS[0], np.random.default_rng(0), true))


def test_the_bootstrap_of_image_sets_includes_the_calibrators():
    sets = [replace(each, uv_m=PUPIL.baselines_m) for each in drawn_night(0, 20, 4)[0]]
    signal_rad = next(kp.calibrate(sets, "none")._observables(BINARY))
    sets = [replace(s, values_rad=s.values_rad + signal_rad * (s.role == "target")) for s in sets]
    data = kp.calibrate(sets, check=False)
    fit = kp.fit_companions(data)
    whole = kp.bootstrap(sets, fit, n_draws=200)
    # The four calibrator sets make five sixths of the variance.
    ratios = whole.draws.std(axis=0)[0] / np.sqrt(np.diag(fit.covariance))
    assert ratios.mean() == pytest.approx(1, abs=0.4)
    assert whole.draws == pytest.approx(kp.bootstrap(data, fit, n_draws=200).draws)
    assert whole.plot().xaxis_inverted()
