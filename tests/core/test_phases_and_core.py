"""`kpwidgets.phases` takes faster or more general routes than the core, to the same answers."""

from itertools import combinations

import numpy as np
import pytest
from helpers import MAS, NIRISS_M, observe, random_mask

import kpwidgets as kp
from kpwidgets import core
from kpwidgets.phases.blocks import project_covariance
from kpwidgets.phases.closure.triangles import group_triangles
from kpwidgets.phases.point_sources import Background, model_phases

WAVELENGTH_UM = 2.2
COMPANION = kp.Companion(130, 40, 15)


def baselines_m(holes_m):
    """Return the baselines in the order of the columns of `core.closure_matrix`."""
    return np.array([end - start for start, end in combinations(holes_m, 2)])


UV_M = baselines_m(NIRISS_M)
UV_PER_MAS = UV_M * MAS / (WAVELENGTH_UM * 1e-6)
CLOSURE_MATRIX = core.closure_matrix(len(NIRISS_M))
KERNEL = core.independent_projection(CLOSURE_MATRIX) @ CLOSURE_MATRIX / np.sqrt(len(NIRISS_M))


@pytest.fixture
def noisy():
    """Kernel phases, and the Fourier phases and covariance that they come from."""
    rng = np.random.default_rng(0)
    causes_rad = rng.normal(0, 1e-3, (len(UV_M), 30))
    covariance_rad2 = causes_rad @ causes_rad.T
    fourier_rad = causes_rad @ rng.normal(size=30)
    data = kp.KernelPhases.from_kernel(
        UV_M, KERNEL, KERNEL @ fourier_rad, KERNEL @ covariance_rad2 @ KERNEL.T, WAVELENGTH_UM
    )
    return data, fourier_rad, covariance_rad2


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_the_phase_per_flux_is_the_cores_companion_phase(noisy, dtype, tolerance):
    data, _, _ = noisy
    offsets_mas = np.random.default_rng(1).uniform(-300, 300, (20, 2))
    found = Background(data._white).phase_per_flux(offsets_mas.astype(dtype))
    expected = core.companion_phase(UV_PER_MAS, offsets_mas)
    assert found == pytest.approx(expected.T, abs=tolerance)


def test_the_exact_model_of_a_faint_companion_is_the_cores_companion_phase(noisy):
    data, _, _ = noisy
    parameters = np.array([[[COMPANION.sep_mas, COMPANION.pa_deg, COMPANION.dmag]]])
    found = model_phases(data._white, parameters)[:, 0] / COMPANION.flux_ratio
    expected = core.companion_phase(UV_PER_MAS, COMPANION.offset_mas)
    # The core leaves out terms of second order in the flux ratio.
    assert found == pytest.approx(expected, abs=COMPANION.flux_ratio)


@pytest.mark.parametrize("n_holes", [3, 4, 7, 9])
def test_triangles_in_any_order_and_direction_give_the_cores_closure_matrix(n_holes):
    rng = np.random.default_rng(n_holes)
    holes_m = random_mask(n_holes, rng)
    observed = observe(holes_m)
    order = rng.permutation(len(observed["uv1_m"]))
    directions = rng.choice([-1, 1], (len(order), 1))
    uv1_m = np.where(directions > 0, observed["uv1_m"][order], -observed["uv2_m"][order])
    uv2_m = np.where(directions > 0, observed["uv2_m"][order], -observed["uv1_m"][order])
    (group,) = group_triangles(uv1_m, uv2_m)

    # The group has its own order and direction of baselines. This matrix takes it to the core's.
    ours_m = group.uv_m[:, None]
    is_same = np.isclose(ours_m, baselines_m(holes_m)).all(axis=2)
    is_opposite = np.isclose(ours_m, -baselines_m(holes_m)).all(axis=2)
    to_core = is_same.astype(int) - is_opposite
    expected = directions * core.closure_matrix(n_holes)[order]
    np.testing.assert_array_equal(group.closure_matrix @ to_core, expected[group.rows])


@pytest.mark.parametrize("dmag", [15, 8])
def test_chi2_is_that_of_the_cores_independent_kernel_phases(noisy, dmag):
    data, fourier_rad, covariance_rad2 = noisy
    companion = kp.Companion(130, 40, dmag)
    model_rad = companion.flux_ratio * core.companion_phase(UV_PER_MAS, companion.offset_mas)
    kernel, variance_rad2 = core.independent_kernel(KERNEL, covariance_rad2)
    expected = np.sum((kernel @ (fourier_rad - model_rad)) ** 2 / variance_rad2)
    assert data.chi2(companion) == pytest.approx(expected, rel=companion.flux_ratio)


def test_chi2_of_closure_phases_is_that_of_the_cores_two_projections():
    rng = np.random.default_rng(2)
    observed = observe(NIRISS_M, rng=rng)
    observed["errors_rad"] *= rng.uniform(0.7, 1.4, len(CLOSURE_MATRIX))
    correlation = CLOSURE_MATRIX @ CLOSURE_MATRIX.T / 3
    covariance_rad2 = correlation * np.outer(observed["errors_rad"], observed["errors_rad"])
    first = core.independent_projection(CLOSURE_MATRIX)
    second, variance_rad2 = core.independent_kernel(first, covariance_rad2)
    expected = np.sum((second @ observed["phases_rad"]) ** 2 / variance_rad2)
    assert kp.KernelPhases.from_closure_phases(**observed).chi2() == pytest.approx(expected)


def test_a_shared_error_gives_the_chi2_of_the_cores_independent_kernel_phases(noisy):
    data, _, _ = noisy
    snapshots = data.snapshots + data.inject(kp.Companion(130, 40, 5)).snapshots
    block = kp.Block(snapshots, np.random.default_rng(3).normal(0, 5e-3, (2 * data.n_data, 4)))
    values_rad = np.concatenate([each.projection @ each.values_rad for each in snapshots])
    kernel, variance_rad2 = core.independent_kernel(np.eye(len(values_rad)), block.covariance_rad2)
    expected = np.sum((kernel @ values_rad) ** 2 / variance_rad2)
    assert kp.KernelPhases((block,)).chi2() == pytest.approx(expected)


def test_a_whitened_signal_gives_the_cores_contrast_error(noisy):
    data, _, covariance_rad2 = noisy
    offsets_mas = np.random.default_rng(4).uniform(-300, 300, (20, 2))
    kernel, variance_rad2 = core.independent_kernel(KERNEL, covariance_rad2)
    signal_rad = core.companion_phase(UV_PER_MAS, offsets_mas) @ kernel.T
    found = 1 / np.linalg.norm(Background(data._white).signals(offsets_mas), axis=0)
    assert found == pytest.approx(core.contrast_error(signal_rad, variance_rad2))


def test_a_singular_covariance_keeps_the_cores_kernel_phases_that_have_variance():
    causes_rad = np.random.default_rng(5).normal(0, 1e-3, (len(UV_M), 10))
    covariance_rad2 = causes_rad @ causes_rad.T
    projection, projected_rad2 = project_covariance(KERNEL, covariance_rad2)
    kernel, variance_rad2 = core.independent_kernel(KERNEL, covariance_rad2)
    np.testing.assert_allclose(np.diag(projected_rad2), variance_rad2[-10:], rtol=1e-9)
    # The sign of each row is arbitrary.
    np.testing.assert_allclose(np.abs(projection @ kernel[-10:].T), np.eye(10), atol=1e-9)
