import numpy as np
import pytest
from helpers import NIRISS_M, closure_data

import kpwidgets as kp
from validation.scenes import observed


def test_the_limit_is_sigma_times_the_scatter_of_a_fitted_flux():
    curve = kp.contrast_curve(closure_data(NIRISS_M, error_deg=0.05), sigma=3)
    place = curve.sep_mas[20], curve.pa_deg[7]
    signal = closure_data(NIRISS_M, [(*place, 10)], 0.05).residuals() / 1e-4
    rng = np.random.default_rng(0)
    noise = [closure_data(NIRISS_M, (), 0.05, rng).residuals() for _ in range(500)]
    scatter = np.std(noise @ signal / (signal @ signal))
    assert curve.dmag_map[20, 7] == pytest.approx(-2.5 * np.log10(3 * scatter), abs=0.08)
    assert np.all((curve.dmag_low <= curve.dmag) & (curve.dmag <= curve.dmag_high))


def test_a_companion_left_in_is_warned_of_and_not_taken_for_noise():
    data = kp.datasets.simulated_binary(dmag=3, seed=1)
    with pytest.warns(kp.KpwidgetsWarning, match="clear companion"):
        left_in = kp.contrast_curve(data)
    fit = kp.fit_companions(data)
    subtracted = kp.contrast_curve(data, subtract=fit)
    assert not any("clear companion" in note for note in subtracted.notes)
    assert left_in.error_scale == pytest.approx(fit.error_scale, rel=1e-3)
    assert subtracted.dmag == pytest.approx(left_in.dmag, abs=0.1)


def test_errors_are_scaled_as_for_the_fit():
    setup = ("naco-7", 3.8, [0, 20, 40], 450)
    data = observed(setup, np.random.default_rng(0), kp.Companion(200, 30, 3), stated=0.3)
    fit = kp.fit_companions(data)
    scaled, stated = (kp.contrast_curve(data, subtract=fit, scale_errors=s) for s in (True, False))
    assert scaled.error_scale == pytest.approx(fit.error_scale)
    assert stated.dmag - scaled.dmag == pytest.approx(2.5 * np.log10(fit.error_scale))


def test_the_sky_image_has_east_along_its_second_axis():
    # Holes nearly on a line from north to south resolve a source to the north sooner.
    holes = NIRISS_M * [0.1, 1]
    axis, image = kp.contrast_curve(closure_data(holes, (), 0.01), max_sep_mas=100).on_sky(21)
    assert axis[15] == 50
    assert image[15, 10] > image[10, 15] + 2


def test_sigma_must_be_positive():
    with pytest.raises(kp.InputError, match="sigma"):
        kp.contrast_curve(kp.datasets.simulated_binary(), sigma=0)
