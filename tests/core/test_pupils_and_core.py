"""A pupil's matrices are those of `kpwidgets.core.kernel`, however the pupil reaches them."""

from itertools import combinations

import numpy as np
import pytest

import kpwidgets as kp
from kpwidgets.core import kernel as core

NON_REDUNDANT = ["keck-9", "keck-18", "niriss", "naco-7"]


def shuffled_grid():
    """Return a redundant mask of unequal holes, in an order that reverses some of its pairs."""
    rng = np.random.default_rng(0)
    holes_m = rng.permutation([(x, y) for x in range(3) for y in range(3)])
    return kp.Pupil(holes_m, rng.uniform(0.3, 0.6, len(holes_m)))


@pytest.fixture(params=["non-redundant", "redundant", "sampled holes", "full aperture"])
def pupil(request):
    if request.param == "non-redundant":
        return kp.Pupil.named("keck-9")
    if request.param == "redundant":
        return shuffled_grid()
    if request.param == "sampled holes":
        return kp.Pupil([(0, 0), (4, 0), (1, 6), (-5, 3)], 1.0).sampled(0.4)
    return kp.Pupil.full(kp.Telescope("round", 8, 2), pitch_m=1.0)


def pairs_along_baselines(points_m, baselines_m):
    """Return the start, end and baseline of each pair of points, by trying every combination."""
    pairs_m = points_m[None, :] - points_m[:, None]
    misses_m = np.linalg.norm(pairs_m[:, :, None] - baselines_m, axis=-1)
    return np.nonzero(misses_m < 1e-6)


def test_the_phase_matrix_is_the_cores_for_pairs_found_by_brute_force(pupil):
    start, end, baseline = pairs_along_baselines(pupil.points_m, pupil.baselines_m)
    weight = pupil.weights[start] * pupil.weights[end]
    expected = core.phase_matrix(start, end, baseline, weight, len(pupil.points_m))
    np.testing.assert_allclose(pupil.phase_matrix, expected, atol=1e-12)
    np.testing.assert_allclose(pupil.redundancy, np.bincount(baseline, weight))


def test_the_kernel_is_the_cores_and_the_quick_count_counts_its_rows(pupil):
    expected = core.kernel_matrix(pupil.phase_matrix)
    np.testing.assert_allclose(pupil.kernel, expected, atol=1e-12)
    assert pupil.n_kernel_phases == len(expected) > 0


def test_the_independent_kernel_is_the_cores(pupil):
    root = np.random.default_rng(1).normal(size=(pupil.n_baselines, pupil.n_baselines))
    covariance_rad2 = root @ root.T
    found = pupil.independent_kernel(covariance_rad2)
    expected = core.independent_kernel(pupil.kernel, covariance_rad2)
    for ours, cores in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, cores, atol=1e-9)


@pytest.mark.parametrize("name", NON_REDUNDANT)
def test_a_non_redundant_mask_has_the_cores_closure_matrix(name):
    mask = kp.Pupil.named(name)
    np.testing.assert_array_equal(mask.closure_matrix, core.closure_matrix(mask.n_holes))


@pytest.mark.parametrize("pupil", ["redundant", "sampled holes"], indirect=True)
def test_any_other_mask_has_the_cores_closure_matrix_with_each_pair_on_its_baseline(pupil):
    pairs = list(combinations(range(pupil.n_holes), 2))
    pair_from_baseline = np.zeros((len(pairs), pupil.n_baselines))
    for start, end, baseline in np.transpose(
        pairs_along_baselines(pupil.holes_m, pupil.baselines_m)
    ):
        if start < end:
            pair_from_baseline[pairs.index((start, end)), baseline] = 1
        else:
            pair_from_baseline[pairs.index((end, start)), baseline] = -1
    assert np.abs(pair_from_baseline).sum(axis=1).tolist() == [1] * len(pairs)

    expected = core.closure_matrix(pupil.n_holes) @ pair_from_baseline
    np.testing.assert_array_equal(pupil.closure_matrix, expected)


def test_the_example_binary_closes_its_noise_as_the_core_does():
    star = kp.datasets.simulated_binary(dmag=30, error_deg=0.5, seed=3)
    noise_rad = np.random.default_rng(3).normal(0, np.radians(0.5) / np.sqrt(3), (3, 9, 9))
    first, second = np.triu_indices(9, 1)
    expected_rad = noise_rad[:, first, second] @ core.closure_matrix(9).T
    found_rad = [snapshot.values_rad for snapshot in star.snapshots]
    np.testing.assert_allclose(found_rad, expected_rad, atol=1e-10)
