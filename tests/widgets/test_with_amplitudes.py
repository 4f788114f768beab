"""The widgets on data that has squared visibilities."""

import arrays
import numpy as np
import pytest

import kpwidgets as kp


@pytest.mark.parametrize("amplitudes", [False, True])
def test_the_residuals_shown_allow_for_the_stars_sizes(amplitudes):
    scene = kp.Star(1.8) + kp.Companion(9, 40, 1.5, diameter_mas=0.9)
    fitter = kp.CompanionFitter(arrays.observe(scene).with_amplitudes(amplitudes), max_sep_mas=15)
    assert np.abs(fitter._residual_chart._points.y).max() < 5


def test_amplitudes_alone_can_be_fitted_and_explored():
    whole = arrays.observe(kp.Companion(9, 40, 2.5))
    data = kp.KernelPhases(whole.with_amplitudes(False).unfitted_amplitudes)
    fitter = kp.CompanionFitter(data, max_sep_mas=15)
    assert fitter.fit.detected
    fitter.place(5, 5)
    assert kp.ContrastExplorer(data, subtract=True, max_sep_mas=15).curve.dmag.max() > 5
