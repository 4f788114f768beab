"""The default range, the choice among aliases, and the quick routes through a wide field."""

from dataclasses import replace

import numpy as np
import pytest
from arrays import STATIONS_M, observe

import kpwidgets as kp
from kpwidgets.fitting import detection_map, dirty_map
from kpwidgets.fitting.search_range import choose_range, default_max_sep_mas
from kpwidgets.phases.binning import binned
from kpwidgets.phases.point_sources import Background
from kpwidgets.phases.scene_phases import hosted, phases_of

MANY_CHANNELS_UM = np.linspace(2, 2.2, 150)


def phases(scene, **options):
    return replace(observe(scene, **options).with_amplitudes(False), unfitted_amplitudes=())


def miss_mas(result, truth):
    return np.linalg.norm(result.companions[0].offset_mas - truth.offset_mas)


def test_a_compact_array_sees_beyond_its_shortest_baseline():
    truth = kp.Companion(150, 170, 2.5)
    data = phases(truth, stations_m=STATIONS_M / 3.5, wavelength_um=np.linspace(1.5, 1.8, 10))
    shortest_m, longest_m = data.to_dict()["baseline_m"]
    assert longest_m < 40
    assert truth.sep_mas > 3 * 1.8e-6 / shortest_m * 206e6
    assert miss_mas(kp.fit_companions(data), truth) < 0.2


def test_the_telescopes_own_field_ends_the_range():
    data = phases(kp.Scene(), n_times=1, wavelength_um=MANY_CHANNELS_UM)
    with_aperture = replace(data, meta={"aperture_m": 8.0})
    assert default_max_sep_mas(with_aperture) == pytest.approx(2.2e-6 / 8 * 206.265e6)
    assert not any("range ends" in note for note in kp.fit_companions(with_aperture).notes)


def test_a_range_that_the_work_limits_is_said_and_a_poor_fit_looks_further():
    near = phases(kp.Companion(20, 50, 2.5), n_times=2, wavelength_um=MANY_CHANNELS_UM)
    default_mas = default_max_sep_mas(near)
    assert default_mas == pytest.approx(64 * near.resolution_mas)
    result = kp.fit_companions(near)
    assert result.max_sep_mas == default_mas
    assert any("range ends" in note for note in result.notes)

    truth = kp.Companion(1.4 * default_mas, 50, 2.5)
    far = phases(truth, n_times=2, wavelength_um=MANY_CHANNELS_UM)
    result = kp.fit_companions(far)
    assert result.detected
    assert miss_mas(result, truth) < 0.05
    assert any("went on" in note for note in result.notes)

    given = kp.fit_companions(far, max_sep_mas=40)
    assert given.max_sep_mas == 40
    assert given.companions[0].sep_mas <= 40
    assert not any("range ends" in note for note in given.notes)
    just_inside = kp.fit_companions(phases(kp.Companion(33, 50, 2.5)), max_sep_mas=32.3)
    assert any("side lobe" in note for note in just_inside.notes)


@pytest.mark.parametrize("dmag", [0, 0.1, 1, 5])
def test_the_quick_map_finds_a_wide_companion_of_any_brightness(dmag):
    truth = kp.Companion(95, 123, dmag)
    data = phases(truth, n_times=8, wavelength_um=np.linspace(1.5, 1.7, 16))
    field = choose_range(data, None, 120)
    n_points = len(field.cover(field.axis_mas(detection_map.PER_RESOLUTION))[1])
    assert n_points / 2 * data._white.n_uv > 3 * detection_map._WORK_FOR_ALL
    found = kp.fit_companions(data, max_sep_mas=120).companions[0]
    assert found.sep_mas == pytest.approx(95, abs=0.1)
    assert found.pa_deg % 180 == pytest.approx(123, abs=0.1)


@pytest.mark.parametrize("host", [kp.Scene(), kp.Star(1.5) + kp.Ring(4, 50, 30, dmag=2)])
def test_the_dirty_map_is_the_overlap_of_the_exact_signals(host):
    background = Background(hosted(observe(host + kp.Companion(30, 70, 4))._white, host))
    axis_mas = np.linspace(-45, 45, 61)
    offsets = np.stack(np.meshgrid(axis_mas, axis_mas), axis=-1).reshape(-1, 2)
    exact = background.residuals @ background.signals(offsets)
    quick = dirty_map.overlap_map(background, axis_mas).ravel()
    assert np.abs(quick - exact).max() < 0.01 * np.abs(exact).max()


def test_binning_keeps_the_signal_and_the_noise():
    scene = kp.Star(1) + kp.Companion(15, 70, 3)
    white = observe(scene, n_times=2, wavelength_um=np.linspace(2, 2.4, 400))._white
    coarse = binned(white, max_sep_mas=20)
    assert coarse.n_uv < white.n_uv / 10
    chi2 = np.sum(coarse.residuals(phases_of(coarse, scene)) ** 2)
    assert chi2 == pytest.approx(coarse.n_data, abs=3 * np.sqrt(2 * coarse.n_data))
    signal = white.values @ white.values - white.n_data
    assert coarse.values @ coarse.values - coarse.n_data == pytest.approx(signal, rel=0.02)
    assert binned(white, max_sep_mas=2000) is white


def test_an_inner_alias_wins_only_if_the_scatter_cannot_tell_it_apart():
    lattice_m = 30.0 * np.array([[0, 0], [1, 0], [3, 1], [1, 3], [-1, 2]])
    truth = kp.Companion(13, 80, 3)
    options = {"stations_m": lattice_m, "n_times": 1, "wavelength_um": np.linspace(1.6, 1.62, 3)}
    data = phases(truth, phase_error_deg=0.02, **options)
    overstated = data._map_snapshots(lambda s: replace(s, covariance_rad2=900 * s.covariance_rad2))
    assert miss_mas(kp.fit_companions(overstated, max_sep_mas=16), truth) < 0.1

    noisy = kp.fit_companions(phases(truth, phase_error_deg=0.6, **options), max_sep_mas=16)
    assert noisy.companions[0].sep_mas < 8
    assert any(rival.is_alias for rival in noisy.rivals)
