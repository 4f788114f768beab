"""Fits with squared visibilities, and the check that they make of a fit of phases alone."""

import pickle
from dataclasses import astuple, replace

import numpy as np
import pytest
from arrays import observe

import kpwidgets as kp

PAIR = kp.Companion(9, 40, 1.5, diameter_mas=0.9)
RESOLVED_PAIR = kp.Star(1.8) + PAIR
FAINT = kp.Companion(14, 230, 4)


def fit(data, **options):
    return kp.fit_companions(data, **{"max_sep_mas": 20, **options})


def assert_found(result, truth, n_errors=4):
    assert result.detected
    found = result.companions[0]
    assert found.sep_mas == pytest.approx(truth.sep_mas, abs=n_errors * found.sep_err_mas)
    assert found.pa_deg == pytest.approx(truth.pa_deg, abs=n_errors * found.pa_err_deg)
    assert found.dmag == pytest.approx(truth.dmag, abs=n_errors * found.dmag_err)
    assert found.dmag_err < 0.15


def with_amplitudes_of(data, other):
    """Return the phases of one data set, with the amplitudes of another set aside."""
    amplitudes = other.with_amplitudes(False).unfitted_amplitudes
    return replace(data.with_amplitudes(False), unfitted_amplitudes=amplitudes)


def test_a_pair_of_discs_comes_back_with_both_diameters():
    result = fit(observe(RESOLVED_PAIR))
    assert_found(result, PAIR)
    assert result.star_diameter_mas == pytest.approx(1.8, abs=0.03)
    assert result.companions[0].diameter_mas == pytest.approx(0.9, abs=0.1)
    assert result.chi2 == pytest.approx(result.data.chi2(result))
    assert 0.7 < result.chi2_reduced < 1.3
    values = result.to_dict()
    assert values["star_diameter_err_mas"] < 0.03
    assert values["companions"][0]["diameter_mas"] == result.companions[0].diameter_mas
    assert pickle.loads(pickle.dumps(result)).companions == result.companions


def test_a_faint_companion_stays_a_point_beside_resolved_flux():
    result = fit(observe(kp.Star(1) + kp.ResolvedFlux(0.2) + FAINT, miscalibration=0.02))
    assert_found(result, FAINT)
    assert result.companions[0].diameter_mas == 0
    assert result.scene.parameters["resolved.flux_ratio"] == pytest.approx(0.2, abs=0.03)


def test_resolved_flux_that_is_not_needed_is_zero_but_still_counts_in_the_errors():
    data = observe(kp.Star(1))
    result = fit(data, n=0)
    assert result.scene.parameters["resolved.flux_ratio"] == 0
    held = kp.fit_scene(data, kp.Star(1), {"star.diameter_mas": (0.1, 2)}, resolved_flux=False)
    assert result.star_diameter_err_mas > 1.3 * held.errors["star.diameter_mas"]


@pytest.mark.parametrize(("diameter_mas", "seed"), [(4.2, 0), (5.7, 1), (7.5, 2)])
def test_a_star_resolved_past_its_nulls_is_single_with_or_without_amplitudes(diameter_mas, seed):
    data = observe(kp.Star(diameter_mas, 0.4), v2_error=0.002, n_times=3, seed=seed)
    with_amplitudes = fit(data)
    assert not with_amplitudes.detected
    assert with_amplitudes.star_diameter_mas == pytest.approx(diameter_mas, rel=0.03)

    by_phases = fit(data.with_amplitudes(False))
    assert by_phases.sigma > 3
    assert not by_phases.detected
    assert "one resolved star" in by_phases.verdict
    assert "--amplitudes" in by_phases.verdict


def test_an_equal_pair_that_no_disc_can_mimic_is_claimed_without_amplitudes():
    data = observe(kp.Companion(9, 40, 0.02)).with_amplitudes(False)
    assert fit(replace(data, unfitted_amplitudes=())).detected


def test_a_pair_whose_primary_is_past_its_null_is_found_by_default():
    truth = kp.Companion(13, 200, 1.1, diameter_mas=2.5)
    assert_found(fit(observe(kp.Star(3.5) + truth).with_amplitudes(False)), truth, n_errors=6)


def test_shuffled_amplitudes_do_not_veto_a_bright_pair():
    data = observe(kp.Scene(kp.Companion(9, 40, 2))).with_amplitudes(False)
    blocks = data.unfitted_amplitudes
    values = np.random.default_rng(0).permutation([b.snapshots[0].values_rad for b in blocks], 1)
    shuffled = [
        kp.Block((replace(b.snapshots[0], values_rad=v),))
        for b, v in zip(blocks, values, strict=True)
    ]
    assert fit(replace(data, unfitted_amplitudes=tuple(shuffled))).detected


def test_a_start_leaves_the_companions_diameter_free():
    blind = fit(observe(RESOLVED_PAIR))
    (refined,) = fit(blind.data, start=blind).companions
    assert refined.diameter_err_mas == pytest.approx(blind.companions[0].diameter_err_mas, rel=0.2)


def test_limits_from_the_phases_of_a_resolved_star_say_so():
    curve = kp.contrast_curve(observe(kp.Star(4)).with_amplitudes(False), max_sep_mas=10)
    assert "take the star as a point" in curve.notes[0]


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_phases_near_a_null_give_no_significance(seed):
    data = observe(kp.Star(8.2, 0.3), n_times=3, miscalibration=0.1, seed=seed)
    assert fit(data).false_alarm > 0.01


def test_a_size_too_small_to_measure_is_in_the_error_of_the_brightness():
    truth = replace(PAIR, diameter_mas=0.5)
    data = observe(kp.Star(0.8) + truth, n_times=1, miscalibration=0.02)
    (found,) = fit(data).companions
    assert found.diameter_mas == 0
    assert found.dmag == pytest.approx(truth.dmag, abs=2 * found.dmag_err)


def test_an_unresolved_star_gets_an_upper_limit():
    result = fit(observe(kp.Scene()), n=0)
    assert result.star_diameter_mas + result.star_diameter_err_mas < 0.3
    assert "unresolved, under" in result.summary()


def test_the_default_fit_corrects_the_brightness_of_resolved_stars():
    data = observe(RESOLVED_PAIR).with_amplitudes(False)
    unchecked = fit(replace(data, unfitted_amplitudes=()))
    assert unchecked.companions[0].dmag < 1.3
    result = fit(data)
    assert_found(result, PAIR)
    assert "resolved" in result.verdict
    assert result.n_data == unchecked.n_data
    assert not result.is_local
    assert result.chi2 == pytest.approx(data.chi2(result))


def test_amplitudes_that_agree_change_nothing():
    data = observe(kp.Scene(FAINT)).with_amplitudes(False)
    checked = fit(data)
    assert checked.detected
    assert checked.to_dict() == fit(replace(data, unfitted_amplitudes=())).to_dict()


def test_the_amplitudes_of_a_single_star_contradict_the_phases_of_a_pair():
    pair = observe(kp.Scene(kp.Companion(9, 40, 2.5)))
    result = fit(with_amplitudes_of(pair, observe(kp.Scene())))
    assert result.sigma > 10
    assert not result.detected
    assert "do not show such a pair" in result.verdict


@pytest.mark.parametrize(
    "spoil",
    [
        lambda values, rng: 0.5 * values,
        lambda values, rng: 1.25 * values,
        lambda values, rng: values * rng.normal(1, 0.2, values.shape),
        lambda values, rng: rng.uniform(0, 1, values.shape),
    ],
    ids=["too low", "too high", "noisy", "random"],
)
def test_poor_amplitudes_do_not_veto_a_companion(spoil):
    rng = np.random.default_rng(0)
    data = observe(kp.Scene(FAINT), miscalibration=0.1)._map_snapshots(
        lambda s: replace(s, values_rad=spoil(s.values_rad, rng)) if s.is_amplitude else s
    )
    assert_found(fit(data.with_amplitudes(False)), FAINT)
    assert_found(fit(data), FAINT)


def test_lopsided_extended_light_is_no_companion():
    cloud = kp.Gaussian(2.5, 0, axis_ratio=0.6, major_axis_deg=30, sep_mas=0.5, pa_deg=100)
    data = observe(kp.Scene(cloud))
    for result in (fit(data), fit(data.with_amplitudes(False))):
        assert result.sigma > 3
        assert not result.detected
        assert "extended light" in result.verdict


def test_amplitudes_alone_find_a_pair_up_to_its_side():
    whole = observe(kp.Star(1) + kp.Companion(9, 40, 2.5))
    data = kp.KernelPhases(whole.with_amplitudes(False).unfitted_amplitudes)
    result = fit(data)
    assert result.detected
    assert result.companions[0].sep_mas == pytest.approx(9, abs=0.05)
    assert result.companions[0].pa_deg % 180 == pytest.approx(40, abs=0.5)
    assert "180°" in result.verdict
    with pytest.raises(kp.InputError, match="no phases"):
        data.with_amplitudes(False)


def test_an_injection_reaches_the_amplitudes_that_are_set_aside():
    companion = kp.Companion(9, 40, 2.5)
    assert_found(fit(observe(kp.Scene()).with_amplitudes(False).inject(companion)), companion)


def test_miscalibration_gives_no_false_companions():
    fits = [
        fit(observe(kp.Star(1), n_times=3, miscalibration=0.05, seed=seed), max_sep_mas=10)
        for seed in range(20)
    ]
    assert min(each.chi2_reduced for each in fits) > 4
    assert not any(each.detected for each in fits)


def test_an_error_that_the_channels_share_is_no_companion():
    data = observe(kp.Scene(), n_times=1, wavelength_um=np.linspace(2, 2.4, 200))
    data = replace(data.with_amplitudes(False), unfitted_amplitudes=())
    offsets_rad = np.radians([0.4, -0.3, 0.5, 0.1, -0.2, 0.3])
    shifted = data._map_snapshots(
        lambda s: replace(s, values_rad=s.values_rad + s.operator @ offsets_rad)
    )
    result = fit(shifted)
    assert result.evidence[0].delta_chi2 > 100
    assert not result.detected
    assert fit(shifted.inject(kp.Companion(12, 70, 2.5))).detected


def test_a_model_that_is_nowhere_near_the_phases_is_not_claimed():
    triple = kp.Companion(6, 10, 0.3) + kp.Companion(11, 130, 0.5)
    data = replace(observe(triple).with_amplitudes(False), unfitted_amplitudes=())
    result = fit(data)
    assert result.sigma > 3
    assert "try more companions" in result.verdict
    assert fit(data, n=2).detected


RING = kp.Ring(4, 50, 300, dmag=1.5, asymmetry=0.6)
RING_BOUNDS = {"ring.radius_mas": (2, 8), "ring.dmag": (0, 4), "ring.pa_deg": (0, 360)}


@pytest.mark.parametrize("amplitudes", [False, True])
def test_a_blind_search_finds_a_planet_beside_a_ring(amplitudes):
    planet = kp.Companion(14, 230, 4.5)
    data = observe(RING + planet).with_amplitudes(amplitudes)
    ring = kp.fit_scene(data, RING, RING_BOUNDS, n_starts=0)
    for background in (RING, ring):
        result = fit(data, background=background)
        assert_found(result, planet)
        assert result.chi2_reduced < 1.3
    assert result.scene.parameters["ring.radius_mas"] == pytest.approx(4, abs=0.1)
    assert not fit(observe(RING).with_amplitudes(amplitudes), background=RING).detected


def test_a_known_companion_is_a_background_too():
    result = fit(observe(RESOLVED_PAIR + FAINT), background=RESOLVED_PAIR)
    assert len(result.companions) == 1
    assert_found(result, FAINT)


def test_subtracting_a_scene_gives_the_limits_of_a_bare_star():
    options = {"max_sep_mas": 20, "min_sep_mas": 8}
    bare = kp.contrast_curve(observe(kp.Scene()).with_amplitudes(False), **options)
    faint_ring = replace(RING, dmag=3)
    data = observe(faint_ring).with_amplitudes(False)
    subtracted = kp.contrast_curve(data, subtract=faint_ring, **options)
    assert subtracted.dmag == pytest.approx(bare.dmag, abs=0.1)
    assert kp.contrast_curve(data, **options).dmag.mean() < bare.dmag.mean() - 0.3


def test_good_amplitudes_deepen_the_limits_and_poor_ones_do_no_harm():
    def depth(data):
        return kp.contrast_curve(data, max_sep_mas=20).dmag[10:].mean()

    good = observe(kp.Star(0.5), v2_error=0.003)
    poor = observe(kp.Star(0.5), v2_error=0.003, miscalibration=0.1, wavelength_um=[1.6])
    assert depth(good) > depth(good.with_amplitudes(False)) + 0.2
    assert depth(poor) == pytest.approx(depth(poor.with_amplitudes(False)), abs=0.2)


def test_companions_on_a_curve_with_amplitudes_are_found():
    curve = kp.contrast_curve(
        observe(kp.Star(1.5)), method="injection", max_sep_mas=12, n_trials=200, progress=False
    )
    dmag = np.interp(8, curve.sep_mas, curve.dmag)

    def share_found(dmag):
        scenes = [kp.Star(1.5) + kp.Companion(8, 37 * seed, dmag) for seed in range(10)]
        fits = [fit(observe(each, seed=seed), max_sep_mas=12) for seed, each in enumerate(scenes)]
        return np.mean([each.false_alarm < 0.01 for each in fits])

    assert share_found(dmag) >= 0.7
    assert share_found(dmag + 0.8) <= 0.4


def test_a_companion_still_unpacks_into_six_numbers():
    assert astuple(PAIR) == (9, 40, 1.5, 0, 0, 0)
    assert replace(PAIR, dmag=2).diameter_mas == 0.9
    assert kp.Companion(9, 40, 1.5) != PAIR
