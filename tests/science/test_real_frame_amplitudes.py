"""Small versions of the trials in `validation/real_amplitudes.py`."""

import numpy as np
import pytest

from validation import real_amplitudes, real_nights

pytestmark = pytest.mark.usefixtures("real")


@pytest.mark.parametrize("method", real_nights.METHODS)
def test_ab_dor_c_is_the_same_with_amplitudes_and_surer(method):
    without, fit = (real_amplitudes.ab_dor_fit(method, each) for each in (False, True))
    (before,), (after,) = without.companions, fit.companions
    assert after.sep_mas == pytest.approx(before.sep_mas, abs=3)
    assert after.pa_deg == pytest.approx(before.pa_deg, abs=0.5)
    assert after.dmag == pytest.approx(before.dmag, abs=0.04)
    assert fit.detected
    assert fit.sigma > without.sigma + 1


def test_real_single_stars_give_no_companions_with_amplitudes():
    found = np.array([real_amplitudes.niriss_null(seed) for seed in range(4)])
    assert found.min() > 0.01
    assert np.median(found) < 0.9


def test_a_planted_companion_comes_back_with_amplitudes():
    outcomes = np.array(real_nights.niriss_planted(1, amplitudes=True))
    assert outcomes[:, 0].all()
    assert outcomes[:, 1:].max() < 2.5
