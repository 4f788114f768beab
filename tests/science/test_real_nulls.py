"""Small versions of the trials on real frames in `validation/`."""

import numpy as np
import pytest

import kpwidgets as kp
from validation import real_nights as nights

pytestmark = pytest.mark.usefixtures("real")


def test_real_single_stars_give_no_companions_with_any_method():
    found = np.array([nights.niriss_null(seed) for seed in range(24)])
    assert (np.sum(found < 0.05, axis=0) <= 3).all()
    assert found.min() > 1e-3
    assert (np.median(found, axis=0) < 0.8).all()


@pytest.mark.parametrize("method", nights.METHODS)
def test_ab_dor_c_is_detected_in_its_place(method):
    sets = nights.niriss_sets()
    fit = kp.fit_companions(kp.calibrate(sets, method), max_sep_mas=400)
    (found,) = fit.companions
    assert found.sep_mas == pytest.approx(329, abs=8)
    assert found.pa_deg == pytest.approx(280.4, abs=1.5)
    assert found.dmag == pytest.approx(4.43, abs=0.15)
    assert fit.detected
    assert 5 < fit.sigma < 8  # nine sets at one angle are 15 phases, not 135
    assert "one sky angle" in fit.verdict
    assert "match" not in " ".join(sets.notes)


def test_the_papers_own_poise_finds_ab_dor_c_with_stated_errors_that_are_too_small():
    sets = nights.niriss_sets()
    papers = kp.fit_companions(kp.calibrate(sets, paper_errors=True, check=False), max_sep_mas=400)
    (found,) = papers.companions
    assert (found.sep_mas, found.pa_deg) == pytest.approx((329, 280.5), abs=1.5)
    assert found.dmag == pytest.approx(4.43, abs=0.05)
    default = kp.fit_companions(kp.calibrate(sets, check=False), max_sep_mas=400)
    assert papers.chi2_reduced > 2 > default.chi2_reduced > 0.8


def test_companions_planted_in_niriss_frames_come_back_within_their_errors():
    outcomes = np.array([nights.niriss_planted(seed) for seed in (1, 2)])
    assert outcomes[..., 0].all()
    assert 0.3 < np.sqrt(np.mean(outcomes[..., 1:] ** 2)) < 1.3


def test_pharos_calibrators_give_no_companion():
    assert nights.pharo_halves(0) > 0.05
    fit = nights.pharo_fit(nights.pharo_set("ca1"), nights.pharo_set("ca2"))
    assert fit.false_alarm > 0.01
    assert not fit.detected


@pytest.mark.parametrize("calibrator", ["ca1", "ca2"])
def test_alpha_oph_is_detected_where_its_orbit_puts_it(calibrator):
    fit = nights.pharo_fit(nights.pharo_set("tgt"), nights.pharo_set(calibrator))
    (found,) = fit.companions
    assert fit.detected
    assert found.sep_mas == pytest.approx(131, abs=3)
    assert 1 / found.flux_ratio == pytest.approx(28, rel=0.1)
    assert "1 calibrator set, too few" in fit.verdict


def test_a_companion_planted_across_pharos_calibrators_is_within_its_errors():
    _, *misses = nights.pharo_planted(1)
    assert 0.3 < max(misses) < 2


def test_a_full_pupils_limit_follows_the_scatter_of_its_map():
    data = nights.calibrated([nights.pharo_set("ca1")], [nights.pharo_set("ca2")])
    curve = kp.contrast_curve(data, 1, max_sep_mas=500)
    residuals = data.residuals()
    for sep_mas in (150, 300, 450):
        signals = [
            residuals - data.residuals(kp.Companion(sep_mas, pa, 10)) for pa in range(0, 180, 10)
        ]
        fluxes = [1e-4 * (residuals @ each) / (each @ each) for each in signals]
        measured_dmag = -2.5 * np.log10(np.sqrt(np.mean(np.square(fluxes))))
        # The curve is for the best weights, which gain a little on the stated ones.
        assert -0.3 < np.interp(sep_mas, curve.sep_mas, curve.dmag) - measured_dmag < 0.8


def test_ax_cirs_false_minimum_is_an_error_that_its_exposures_share(real):
    data = kp.read(min((real / "pionier-axcir").glob("*fits")))
    (found,) = kp.fit_companions(data, max_sep_mas=36).companions
    assert (found.sep_mas, found.pa_deg) == pytest.approx((29.2, 167.7), abs=0.7)
