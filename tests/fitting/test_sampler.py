import numpy as np
import pytest
from helpers import NIRISS_M, observe

import kpwidgets as kp


@pytest.fixture(scope="module")
def fit():
    return kp.fit_companions(kp.datasets.simulated_binary(pa_deg=0, dmag=4))


def test_a_posterior_across_north_agrees_with_the_fit(fit):
    posterior = kp.sample(fit.data, fit, seed=0)
    (sampled,), (fitted,) = posterior.companions, fit.companions
    assert posterior.converged
    assert np.ptp(posterior.samples[:, 1] % 360) > 359
    assert abs((sampled.pa_deg - fitted.pa_deg + 180) % 360 - 180) < 0.1 * fitted.pa_err_deg
    for name in ("sep_err_mas", "pa_err_deg", "dmag_err"):
        assert getattr(sampled, name) == pytest.approx(getattr(fitted, name), rel=0.07)


def test_stopping_and_continuing_gives_the_same_chain(fit):
    sampler = kp.Sampler(fit.data, fit, seed=3)
    for step in sampler.run(1000):
        if step == 13:
            break
    assert list(sampler.run(7))[-1] == 20
    with pytest.warns(kp.KpwidgetsWarning, match="not converged"):
        whole = kp.sample(fit.data, fit, n_steps=20, seed=3)
    assert np.array_equal(sampler.chain, whole.chain)


def test_priors_bound_the_chain(fit):
    priors = kp.Priors(sep_mas=(119.9, 130), pa_deg=(359.9, 0.1))
    samples = kp.sample(fit.data, fit, priors=priors, n_steps=100, seed=0).samples
    assert samples[:, 0].min() >= 119.9
    assert np.abs((samples[:, 1] + 180) % 360 - 180).max() <= 0.1
    with pytest.raises(kp.InputError, match="outside its prior"):
        kp.Sampler(fit.data, fit, priors=kp.Priors(dmag=(8, 9)))
    with pytest.raises(kp.InputError, match="prior on dmag"):
        kp.Priors(dmag=(5, 3))


def test_the_error_scale_is_recovered():
    observed = observe(NIRISS_M, [(150, 60, 3)], 0.9, np.random.default_rng(0), range(0, 200, 10))
    observed["errors_rad"] /= 3
    data = kp.KernelPhases.from_closure_phases(**observed)
    posterior = kp.sample(data, sample_error_scale=True, n_steps=300, seed=0)
    scales = posterior.samples[:, posterior.names.index("error_scale")]
    assert scales.mean() == pytest.approx(3, abs=0.35)
    assert scales.std() == pytest.approx(scales.mean() / np.sqrt(2 * 297), rel=0.2)
