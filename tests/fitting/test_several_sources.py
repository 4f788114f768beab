from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from helpers import closure_data

import kpwidgets as kp
from kpwidgets.lkca15 import LKCA15_TABLE, simulated_lkca15

TRUTH = LKCA15_TABLE["POISE"]


@cache
def night():
    return kp.calibrate(kp.extract(simulated_lkca15()), check=False)


def redrawn(data, seed, model):
    rng = np.random.default_rng(seed)

    def noise(s):
        drawn = np.linalg.cholesky(s.covariance_rad2) @ rng.normal(size=s.n_data)
        return replace(s, values_rad=s.projection.T @ drawn)

    return data._map_snapshots(noise).inject(model)


def test_the_lkca15_night_from_frames():
    fit = kp.fit_companions(night(), 3)
    assert fit.chi2 <= kp.fit_companions(night(), start=TRUTH).chi2 + 0.01
    assert [step.n_companions for step in fit.evidence] == [1, 2, 3]
    assert fit.detected
    assert fit.sigma > max(step.sigma for step in fit.evidence) > 3  # the sources add up
    assert fit.evidence[2].chi2 == pytest.approx(fit.evidence[1].chi2 - fit.evidence[2].delta_chi2)
    for true in TRUTH:
        found = min(fit.companions, key=lambda c: np.hypot(*(c.offset_mas - true.offset_mas)))
        assert abs(found.sep_mas - true.sep_mas) < 3 * found.sep_err_mas < 6 * true.sep_err_mas
        assert abs(found.dmag - true.dmag) < 3 * found.dmag_err


@pytest.mark.parametrize("seed", range(4))
def test_the_blind_search_does_as_well_as_a_start_at_the_truth(seed):
    data = redrawn(night(), seed, TRUTH)
    blind = kp.fit_companions(data, 3, max_sep_mas=150)
    assert blind.chi2 <= kp.fit_companions(data, start=TRUTH, max_sep_mas=150).chi2 + 0.01


def test_the_star_is_the_brightest_wherever_the_origin_is():
    class FaintestAtOrigin:
        def visibility(self, u, v):
            sources = [(0, 0, 0.4), (80, 30, 1.0), (-20, 110, 0.7)]
            return sum(f * np.exp(-2j * np.pi * (u * x + v * y)) for x, y, f in sources)

    star = kp.datasets.simulated_binary(dmag=30, error_deg=0.01)
    star = star._map_snapshots(lambda s: replace(s, bandwidth_um=0 * s.bandwidth_um))
    data = star.inject(FaintestAtOrigin())
    expected = np.array([(-100, 80, -2.5 * np.log10(0.7)), (-80, -30, -2.5 * np.log10(0.4))])
    fit = kp.fit_companions(data, 2, max_sep_mas=220)
    found = [(*c.offset_mas, c.dmag) for c in fit.companions]
    assert np.array(found) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(
    "sources",
    [[(117, 342.2, 0.3), (191.3, 112.3, 0.7)], [(97.9, 258.3, 0.5), (44.1, 349.1, 0.9)]],
)
def test_companions_that_together_outshine_the_star(sources):
    data = closure_data(kp.Pupil.named("keck-9").holes_m, sources, 0.2, np.random.default_rng(0))
    fit = kp.fit_companions(data, 2, max_sep_mas=220)
    found = [(c.sep_mas, c.pa_deg, c.dmag) for c in fit.companions]
    assert np.array(found) == pytest.approx(np.array(sources), abs=0.15)


def test_the_sampler_keeps_the_labels_apart():
    fit = kp.fit_companions(night(), start=TRUTH)
    posterior = kp.sample(night(), fit, n_steps=300, seed=0)
    for fitted, sampled in zip(fit.companions, posterior.companions, strict=True):
        assert np.hypot(*(fitted.offset_mas - sampled.offset_mas)) < sampled.sep_err_mas
        assert sampled.pa_err_deg < 2 * fitted.pa_err_deg


@pytest.mark.parametrize("width_mas", [0, 15])
def test_a_ring_against_a_sum_of_points(width_mas):
    ring, data = kp.Ring(70, 50, 330, 3, 0.7, width_mas), kp.datasets.simulated_binary(dmag=20)
    analytic, summed = (
        data.compare(model)["model_deg"] for model in (ring, ring.as_companions(60))
    )
    assert np.abs(summed).max() > 1
    assert analytic == pytest.approx(summed, abs=0.01)
    brightest = min(ring.as_companions(), key=lambda point: point.dmag)
    assert brightest.offset_mas == pytest.approx(kp.Companion(45, 330, 0).offset_mas, abs=7)


def test_a_ring_is_found_blindly_and_beats_a_point():
    data = redrawn(night(), 0, kp.Ring(90, 45, 358, 3.5, width_mas=20))
    fit = kp.fit_ring(data, max_sep_mas=150)
    for name, true in {"radius_mas": 90, "inclination_deg": 45, "dmag": 3.5}.items():
        assert abs(fit.parameters[name] - true) < 3 * fit.errors[name] < 0.3 * true
    assert abs((fit.parameters["pa_deg"] + 182) % 360 - 180) < 3
    assert data.chi2(fit) == pytest.approx(fit.chi2)
    assert fit.bic < kp.fit_companions(data).bic - 10
    assert "ring" in fit.plot().get_title()


def test_a_users_binary_gives_what_fit_companions_does():
    def binary(u, v, sep_mas, pa_deg, dmag):
        east, north = sep_mas * np.sin(np.radians(pa_deg)), sep_mas * np.cos(np.radians(pa_deg))
        return 1 + 10 ** (-0.4 * dmag) * np.exp(-2j * np.pi * (u * east + v * north))

    data = kp.datasets.simulated_binary()
    own = kp.fit_model(data, binary, {"sep_mas": (20, 200), "pa_deg": (0, 360), "dmag": (2, 8)})
    (usual,) = kp.fit_companions(data).companions
    assert list(own.parameters.values()) == pytest.approx(
        [usual.sep_mas, usual.pa_deg, usual.dmag], rel=1e-4
    )
    assert own.errors["sep_mas"] == pytest.approx(usual.sep_err_mas, rel=0.01)
    with pytest.raises(kp.InputError, match="finite number for each"):
        kp.fit_model(data, lambda u, v, a: u * np.nan, {"a": (0, 1)})


def test_positions_for_a_weak_source_are_not_aliases_of_one_another():
    fit = kp.fit_companions(kp.datasets.simulated_binary(dmag=3), 2)
    assert fit.rivals
    assert not any(minimum.is_alias for minimum in fit.rivals)
    assert min(minimum.delta_chi2 for minimum in fit.rivals) >= 0
