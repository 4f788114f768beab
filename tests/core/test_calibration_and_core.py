"""`calibrate` gives what the core's functions give, where it takes a route of its own."""

from dataclasses import replace

import numpy as np
import pytest
from drawn_sets import BINARY, P, drawn_night

import kpwidgets as kp
from kpwidgets import core
from kpwidgets.calibration.free_weights import covariance_of_free_weights, fast_weights


def frames_rad(sets, role):
    return [each.values_rad @ P.T for each in sets if each.role == role]


def weighting_problem(n_calibrators, n_kernel=10):
    """Return x_t, σ²(x_t), x_k and σ²(x_k), for three target sets."""
    rng = np.random.default_rng(n_calibrators)
    return (
        rng.normal(0, 0.05, (3, n_kernel)),
        rng.uniform(1e-4, 5e-4, (3, n_kernel)),
        rng.normal(0, 0.05, (n_calibrators, n_kernel)),
        rng.uniform(1e-4, 5e-4, (n_calibrators, n_kernel)),
    )


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("beta", [0.05, 1.0])
def test_poise_with_the_papers_errors_is_the_cores(beta, centred):
    sets, _ = drawn_night(0, drift=0.08, scene={"Target": BINARY})
    sets[2] = replace(sets[2], values_rad=sets[2].values_rad[:7])  # sets may differ in length
    modes, values_rad, variance_rad2 = core.poise_calibration(
        frames_rad(sets, "target"), frames_rad(sets, "calibrator"), beta, centred
    )
    assert 10 < len(modes) < 28

    data = kp.calibrate(sets, beta=beta, centred=centred, paper_errors=True, check=False)
    (block,) = data.blocks
    assert block.covariance_rad2 == pytest.approx(np.diag(variance_rad2.ravel()), rel=1e-4)
    for snapshot, expected_rad in zip(data.snapshots, values_rad, strict=True):
        signs = np.sum(snapshot.projection * (modes @ P), axis=1)  # of eigenvectors, so arbitrary
        assert np.abs(signs) == pytest.approx(1)
        found_rad = signs * (snapshot.projection @ snapshot.values_rad)
        assert found_rad == pytest.approx(expected_rad, abs=1e-6)


def test_the_default_poise_differs_from_the_papers_in_its_errors_alone():
    sets, _ = drawn_night(1, drift=0.08)
    default = kp.calibrate(sets, check=False)
    with pytest.warns(kp.KpwidgetsWarning, match="paper's errors"):
        papers = kp.calibrate(sets, paper_errors=True, check=False)
    for ours, theirs in zip(default.snapshots, papers.snapshots, strict=True):
        assert np.array_equal(ours.values_rad, theirs.values_rad)
        assert np.array_equal(ours.projection, theirs.projection)
    assert default.blocks[0].shared_rad is not None
    assert papers.blocks[0].shared_rad is None
    assert not default.notes


def test_the_papers_errors_survive_saving_and_reach_a_widgets_code(tmp_path):
    data = kp.calibrate(kp.datasets.simulated_sets(), paper_errors=True, check=False)
    kp.write(data, tmp_path / "phases.fits")
    again = kp.read(tmp_path / "phases.fits")
    assert again.meta["calibration"]["paper_errors"] is True
    assert again.chi2() == pytest.approx(data.chi2())
    assert "paper_errors=True" in kp.ContrastExplorer(data).code()


def test_the_papers_errors_are_refused_where_they_do_not_exist():
    sets, _ = drawn_night(2)
    with pytest.raises(kp.InputError, match="applies to POISE"):
        kp.calibrate(sets, "nearest", paper_errors=True)
    sets[1] = replace(sets[1], values_rad=sets[1].values_rad[:1])
    with pytest.raises(kp.InputError, match=r"s1: .* no two frames that differ"):
        kp.calibrate(sets, paper_errors=True)


@pytest.mark.parametrize("n_calibrators", [4, 25])
def test_the_fast_weights_are_the_cores(n_calibrators):
    problem = weighting_problem(n_calibrators)
    assert fast_weights(*problem) == pytest.approx(core.best_weights(*problem), rel=1e-6)


@pytest.mark.parametrize("n_calibrators", [4, 25])
def test_chi2_with_free_weights_is_the_cores_likelihood_at_its_peak(n_calibrators):
    target_rad, *others = problem = weighting_problem(n_calibrators)
    covariances = covariance_of_free_weights(*others) + [np.diag(each) for each in others[0]]
    chi2 = [x @ np.linalg.solve(c, x) for x, c in zip(target_rad, covariances, strict=True)]
    peak = core.log_likelihood(core.best_weights(*problem), *problem)
    assert chi2 == pytest.approx(-2 * peak, rel=1e-6)


@pytest.mark.parametrize("n_calibrators", [7, 35])
def test_optimised_weighting_is_the_cores_steps_in_order(n_calibrators):
    sets, _ = drawn_night(3, 2, n_calibrators, scene={"Target": replace(BINARY, dmag=3)})
    covariance = core.pooled_covariance([np.cov(each.values_rad.T) for each in sets])
    p2, _ = core.independent_kernel(P, covariance)

    def means_and_variances(role):
        frames = np.array([each.values_rad @ p2.T for each in sets if each.role == role])
        return frames.mean(axis=1), core.floor_at_median(frames.var(axis=1, ddof=1) / 12)

    target_rad, target_rad2 = means_and_variances("target")
    calibrators_rad, calibrators_rad2 = means_and_variances("calibrator")
    weights, delta2 = core.weights_and_delta2(
        target_rad, target_rad2, calibrators_rad, calibrators_rad2
    )
    assert delta2 > 0

    data = kp.calibrate(sets, "optimised", companions=0, check=False)
    assert np.array(data.meta["calibration"]["weights"]) == pytest.approx(weights, abs=1e-6)
    expected_rad2 = core.calibrated_variance(weights, target_rad2 + delta2, calibrators_rad2)
    assert np.diag(data.blocks[0].covariance_rad2) == pytest.approx(expected_rad2.ravel(), rel=1e-5)
