"""Each shortcut against the plain way of doing the same."""

from copy import copy

import emcee
import numpy as np
import pytest
from scipy import ndimage

import kpwidgets as kp
from kpwidgets.base.sky import offsets_mas
from kpwidgets.extraction.cutout import despiked
from kpwidgets.fitting.detection_map import local_maxima, scan
from kpwidgets.fitting.sampling.mcmc_moves import BatchedEvolution, FreshDraws
from kpwidgets.fitting.search_range import choose_range
from kpwidgets.phases.point_sources import Background, fringes, model_phases, phases_and_slopes


@pytest.mark.parametrize("n_walkers", [12, 13])
def test_the_batched_move_gives_the_chain_of_emcees_own(n_walkers):
    def banana(points):
        x, y = points.T
        return np.where(x > -1, -(x**2) - (y - x**2) ** 2, -np.inf)

    start, chains = np.random.default_rng(0).uniform(size=(n_walkers, 2)), []
    for move in (BatchedEvolution(banana, n_walkers, 2), emcee.moves.DEMove()):
        ensemble = emcee.EnsembleSampler(n_walkers, 2, banana, vectorize=True, moves=move)
        ensemble.run_mcmc(emcee.State(start, random_state=np.random.MT19937(1).state), 100)
        chains.append((ensemble.get_chain(), ensemble.acceptance_fraction))
    for batched, plain in zip(*chains, strict=True):
        assert np.array_equal(batched, plain)


def test_fresh_draws_reach_a_posterior_that_is_not_their_own():
    def half_normal(points):
        return np.where(points[:, 0] > 0, -0.5 * np.sum(points**2, axis=1), -np.inf)

    move = FreshDraws(half_normal, np.array([0.3, 0.5]), np.array([[1.2, 0], [0.6, 1.3]]))
    assert not move.is_efficient(np.random.default_rng(0))
    ensemble = emcee.EnsembleSampler(100, 2, half_normal, vectorize=True, moves=move)
    start = np.random.default_rng(0).uniform(size=(100, 2))
    ensemble.run_mcmc(emcee.State(start, random_state=np.random.MT19937(1).state), 500)
    samples = ensemble.get_chain(discard=50, flat=True)
    assert samples.mean(axis=0) == pytest.approx([np.sqrt(2 / np.pi), 0], abs=0.03)
    assert np.mean(samples**2, axis=0) == pytest.approx([1, 1], abs=0.04)


@pytest.fixture(scope="module")
def white():
    smeared = copy(kp.datasets.simulated_binary()._white)
    smeared.is_smeared, smeared.relative_bandwidth = True, np.full(smeared.n_uv, 0.2)
    return smeared


def plain_fringes(white, offsets):
    cycles = white.uv_per_mas @ offsets.T
    return np.exp(-2j * np.pi * cycles) * np.sinc(cycles * white.relative_bandwidth[:, None])


def test_fringes_by_the_half_angle_are_exact_even_at_its_poles(white):
    frequency = white.uv_per_mas[0]
    poles = np.arange(-4, 5)[:, None] / 2 * frequency / (frequency @ frequency)
    offsets = np.vstack([poles, np.random.default_rng(0).normal(0, 500, (200, 2))])
    real, imaginary = fringes(white, offsets)
    assert np.abs(real + 1j * imaginary - plain_fringes(white, offsets)).max() < 1e-13


@pytest.mark.parametrize("dmag", [0.02, 1, 8])
def test_phases_and_slopes_of_bright_and_faint_pairs(white, dmag):
    def plain(models):
        fringe = plain_fringes(white, offsets_mas(models[:, 0], models[:, 1]))
        return np.angle(1 + 10 ** (-0.4 * models[:, 2]) * fringe)

    models = np.random.default_rng(1).uniform([10, 0, dmag], [400, 360, dmag], (30, 3))
    phases_rad, slopes = phases_and_slopes(white, models[:, None])
    assert np.abs(phases_rad - plain(models)).max() < 1e-12
    assert np.abs(model_phases(white, models[:, None]) - plain(models)).max() < 1e-12
    for axis, step in enumerate(1e-5 * np.eye(3)):
        differences = (plain(models + step) - plain(models - step)) / 2e-5
        assert np.allclose(slopes[:, :, 0, axis], differences, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("shape", [(3, 3), (7, 12), (4, 9, 6), (0, 5, 5)])
def test_despiking_is_two_median_filters(shape):
    images = np.random.default_rng(2).normal(size=shape).astype(np.float32)
    inner = ndimage.median_filter(ndimage.median_filter(images, 3, axes=[-1]), 3, axes=[-2])
    edges = [(0, 0)] * (len(shape) - 2) + [(1, 1)] * 2
    expected = np.pad(inner[..., 1:-1, 1:-1], edges, mode="edge")
    assert np.array_equal(despiked(images), expected)
    assert np.array_equal(despiked(np.asfortranarray(images)), expected)


@pytest.mark.parametrize("shape", [(1, 1), (2, 9), (30, 21)])
def test_local_maxima_are_those_of_a_maximum_filter(shape):
    image = np.random.default_rng(3).integers(-9, 0, shape).astype(float)  # with ties
    highest_nearby = ndimage.maximum_filter(image, 3, mode="constant", cval=-np.inf)
    assert np.array_equal(local_maxima(image), image == highest_nearby)


@pytest.mark.parametrize("data_dmag", [0.05, 2, 7])
@pytest.mark.parametrize("model_dmag", [0.05, 0.5, 1, 7])
def test_residuals_skip_the_wrap_only_where_none_can_wrap(data_dmag, model_dmag):
    data = kp.datasets.simulated_binary(dmag=data_dmag)
    for pa_deg in range(0, 360, 30):
        model = kp.Companion(140, pa_deg, model_dmag)
        plain = 0.0
        for each in data.snapshots:
            cycles = each.uv_m @ np.radians(model.offset_mas / 3.6e6) / (each.wavelength_um * 1e-6)
            smearing = np.sinc(cycles * each.bandwidth_um / each.wavelength_um)
            phases_rad = np.angle(1 + model.flux_ratio * smearing * np.exp(-2j * np.pi * cycles))
            miss = np.angle(np.exp(1j * (each.values_rad - each.operator @ phases_rad)))
            miss = each.projection @ miss
            plain += miss @ np.linalg.solve(each.covariance_rad2, miss)
        assert data.chi2(model) == pytest.approx(plain, rel=1e-9)


@pytest.mark.parametrize("dmag", [0.3, 2, 6])
def test_the_mirrored_half_of_the_map_is_as_if_computed(dmag):
    data = kp.datasets.simulated_binary(dmag=dmag)
    field, nothing = choose_range(data, None, 200), np.array([[50, 0, 90.0]])
    mirrored, plain = (scan(Background(data._white, known), field).map for known in (None, nothing))
    highest = np.nanmax(plain.delta_chi2)
    assert np.nanmax(np.abs(mirrored.delta_chi2 - plain.delta_chi2)) < 1e-4 * highest


def test_stopping_early_on_the_ladder_of_fluxes_loses_no_peak(monkeypatch):
    data = kp.datasets.simulated_binary(sep_mas=300, dmag=2.5)
    scene, field = Background(data._white), choose_range(data, None, 1500)
    short = scan(scene, field)
    monkeypatch.setattr("kpwidgets.fitting.detection_map._MANY_DATA", np.inf)
    whole = scan(scene, field)
    assert short.map.delta_chi2 == pytest.approx(whole.map.delta_chi2, abs=0.1, nan_ok=True)
    assert short.peaks[:10] == pytest.approx(whole.peaks[:10], rel=1e-4)
