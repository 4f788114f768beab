"""`KernelPhases` from arrays: what counts as independent, and the χ² that follows."""

import numpy as np
import pytest
from helpers import NIRISS_M, closure_data, observe, random_mask

import kpwidgets as kp

from_closure = kp.KernelPhases.from_closure_phases
SOURCE = (130.0, 40.0, 3.0)


@pytest.mark.parametrize("n_holes", [3, 4, 7, 9, 18])
def test_counts_only_independent_closure_phases(n_holes):
    data = closure_data(random_mask(n_holes, np.random.default_rng(0)), angles_deg=(0, 10))
    assert data.n_data == (n_holes - 1) * (n_holes - 2)


def test_baseline_noise_whitens_to_unit_covariance():
    rng = np.random.default_rng(1)
    residuals = np.array([closure_data(NIRISS_M, rng=rng).residuals() for _ in range(600)])
    assert np.abs(np.cov(residuals.T) - np.eye(15)).max() < 0.2
    assert residuals.var() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("dmag", [0.0, 0.1, 3, 10, 15])
@pytest.mark.parametrize("bandwidth_um", [0, 0.3])
def test_model_matches_a_brute_force_average(dmag, bandwidth_um):
    source = (170.0, 213.0, dmag)
    data = closure_data(NIRISS_M, [source], bandwidth_um=bandwidth_um)
    assert data.chi2(kp.Companion(*source)) < 1e-8 * data.chi2()


def test_residuals_wrap_before_they_are_projected():
    observed = observe(NIRISS_M, [(130, 33, 0.01)], 3, np.random.default_rng(2))
    assert np.abs(observed["phases_rad"]).max() > 3
    assert from_closure(**observed).chi2(kp.Companion(130, 33, 0.01)) < 35


@pytest.mark.parametrize("step_deg", [0.02, 0.2, 5])
@pytest.mark.parametrize("seed", range(3))
def test_one_date_on_every_row_changes_nothing(step_deg, seed):
    rng = np.random.default_rng(seed)
    observed = observe(random_mask(7, rng), [SOURCE], 1, rng, step_deg * np.arange(8))
    dated = from_closure(**observed)
    undated = from_closure(**{**observed, "mjd": 60000})
    assert undated.n_data == dated.n_data == 120
    assert undated.chi2() == pytest.approx(dated.chi2())


def test_identical_repeats_of_one_date_are_separate_exposures():
    observed = observe(NIRISS_M, [SOURCE], 1, np.random.default_rng(0), (0, 0, 0))
    data = from_closure(**{**observed, "mjd": 60000})
    assert data.chi2() == pytest.approx(from_closure(**observed).chi2())


@pytest.mark.parametrize("decimals", [3, 4, 6])
def test_rounded_baselines_still_match(decimals):
    observed = observe(random_mask(9, np.random.default_rng(3)))
    rounded = {key: observed[key].round(decimals) for key in ("uv1_m", "uv2_m")}
    assert from_closure(**{**observed, **rounded}).n_data == 28


def test_unusable_values_are_dropped_and_counted():
    observed = observe(NIRISS_M, [SOURCE])
    observed["phases_rad"][:2] = np.nan
    observed["errors_rad"][2] = 0
    data = from_closure(**observed)
    assert data.dropped == {"not finite": 2, "error not positive": 1}
    assert data.chi2(kp.Companion(*SOURCE)) < 1e-15


def test_one_huge_error_bar_hides_only_its_own_value():
    observed = observe(NIRISS_M, [SOURCE], 0.05)
    observed["phases_rad"][4] = 2.0
    observed["errors_rad"][4] = 1e9
    data = from_closure(**observed)
    assert data.n_data == 15
    assert kp.fit_companions(data, max_sep_mas=180).companions[0].dmag == pytest.approx(3, abs=0.01)


def test_kernel_phases_with_a_covariance_give_the_textbook_chi2():
    rng = np.random.default_rng(4)
    mixing = rng.normal(size=(6, 6))
    values = rng.normal(size=6)
    covariance = mixing @ mixing.T
    data = kp.KernelPhases.from_kernel(
        rng.normal(size=(9, 2)), rng.normal(size=(6, 9)), values, covariance, 2.0
    )
    assert data.chi2() == pytest.approx(values @ np.linalg.solve(covariance, values))


def test_a_shared_error_whitens_like_the_full_covariance():
    rng = np.random.default_rng(5)
    snapshots = closure_data(NIRISS_M, rng=rng, angles_deg=(0, 20)).snapshots
    snapshots += closure_data(NIRISS_M[:5], rng=rng).snapshots
    block = kp.Block(snapshots, rng.normal(0, 0.02, (36, 4)))
    values = np.concatenate([s.projection @ s.values_rad for s in snapshots])
    expected = values @ np.linalg.solve(block.covariance_rad2, values)
    assert kp.KernelPhases((block,)).chi2() == pytest.approx(expected)


def test_joining_adds_chi2_and_keeps_the_simulated_mark():
    first = kp.datasets.simulated_binary()
    second = closure_data(NIRISS_M, [SOURCE])
    joined = sum([first, second])
    assert joined.chi2() == pytest.approx(first.chi2() + second.chi2())
    assert "simulated" in joined.summary()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"phases_rad": np.full(35, np.nan)}, "35 not finite"),
        ({"phases_rad": np.zeros(3)}, "phases_rad"),
        ({"uv2_m": np.zeros((35, 3))}, "uv2_m"),
        ({"wavelength_um": -1}, "no valid wavelength"),
    ],
)
def test_bad_arrays_are_named(change, message):
    with pytest.raises(kp.InputError, match=message):
        from_closure(**{**observe(NIRISS_M), **change})
