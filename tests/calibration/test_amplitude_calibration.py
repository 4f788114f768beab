"""The calibration of squared visibilities, on sets that are drawn with a known truth."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from drawn_sets import BINARY, drawn_night, with_amplitudes

import kpwidgets as kp
from kpwidgets.calibration.calibrate import Recalibration

pytestmark = pytest.mark.filterwarnings("ignore::kpwidgets.base.errors.KpwidgetsWarning")

METHODS = ["poise", "optimised", "nearest"]
EQUAL_PAIR = kp.Companion(60, 20, 0)


def night(seed, scenes=None, n_targets=3, n_calibrators=8, **errors):
    points = {star: each for star, each in (scenes or {}).items() if each == BINARY}
    sets, _ = drawn_night(seed, n_targets, n_calibrators, scene=points)
    return with_amplitudes(sets, seed, scenes, **errors)


def calibrated(sets, method, **options):
    # With no companion to seek, optimised weighting makes no fit of the phases.
    return kp.calibrate(sets, method, check=False, companions=0, **options)


def amplitudes(sets, method, **options):
    return kp.KernelPhases(calibrated(sets, method, **options).blocks[1:])


@pytest.mark.parametrize("method", [*METHODS, "none"])
def test_the_phases_come_first_and_are_as_without_amplitudes(method):
    sets = night(0)
    both = calibrated(sets, method)
    (alone,) = calibrated([replace(each, amplitudes=None) for each in sets], method).blocks
    phases, squared = both.blocks
    assert np.array_equal(phases.covariance_rad2, alone.covariance_rad2)
    assert np.array_equal(phases.snapshots[0].values_rad, alone.snapshots[0].values_rad)
    assert squared.is_amplitude
    assert [(s.epoch, s.mjd) for s in squared.snapshots] == [
        (s.epoch, s.mjd) for s in phases.snapshots
    ]
    assert both.meta["calibration"]["amplitudes"]["calibrated"] == (method != "none")
    if method == "none":
        assert squared.snapshots[0].values_rad == pytest.approx(sets[1].amplitudes.mean)
        assert "amplitudes are not calibrated" in both.notes[-1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("scene", "errors"),
    [
        (None, {}),
        (None, {"seeing": 0.2}),
        (kp.Gaussian(40, 1), {"seeing": 0.05}),
        (EQUAL_PAIR, {"pixel_noise": 0.02}),
    ],
    ids=["star", "poor seeing", "disc", "nulls"],
)
def test_the_true_scene_has_a_reduced_chi2_of_one(method, scene, errors):
    nights = [amplitudes(night(seed, {"Target": scene}, **errors), method) for seed in range(6)]
    chi2_reduced = [data.chi2(scene) / data.n_data for data in nights]
    assert 0.7 < np.median(chi2_reduced) < 1.25
    assert max(chi2_reduced) < 5  # in one night the target's seeing is far beyond the calibrators'
    if scene is not None:
        assert all(data.chi2() > 30 * data.n_data for data in nights)


@pytest.mark.parametrize("method", METHODS)
def test_a_noisy_calibrator_is_an_error_that_the_target_sets_share(method):
    """Averaging six target sets does not beat down the noise of their one calibrator."""
    pulls = []
    for seed in range(6):
        (block,) = amplitudes(night(seed, None, 6, 1), method).blocks
        to_mean = np.hstack([each.projection.T for each in block.snapshots]) / 6
        mean = np.mean([each.values_rad for each in block.snapshots], axis=0)
        pulls.append((mean - 1) / np.sqrt(np.diag(to_mean @ block.covariance_rad2 @ to_mean.T)))
    assert np.std(pulls) == pytest.approx(1, abs=0.15)


def test_with_one_calibrator_a_change_of_seeing_stays_where_the_frames_vary():
    """The exponential would bend it into modes that the covariance holds to be quiet."""
    nights = [night(seed, None, 1, 1, seeing=0.3, flicker=0.3) for seed in range(8)]
    assert np.mean([amplitudes(sets, "nearest").chi2() / 36 for sets in nights]) < 3


def test_faint_stars_do_not_come_out_resolved():
    levels = []
    for seed in range(8):
        data = amplitudes(night(seed, pixel_noise=0.2), "nearest", n_nearest=8)
        halo = data.residuals() - data.residuals(kp.ResolvedFlux(-0.005))  # 1% more in V²
        levels.append(0.01 * (halo @ data.residuals()) / (halo @ halo))
    assert abs(np.mean(levels)) < 0.015  # weights from the values themselves would give −0.06


def test_poise_rejects_the_seeing_or_keeps_all_if_nothing_would_be_left():
    about = calibrated(night(0, seeing=0.2), "poise").meta["calibration"]
    assert about["amplitudes"]["n_rejected"] == 1
    unsteady = calibrated(night(0, None, 1, 60, drift=0.3), "poise")
    assert unsteady.meta["calibration"]["amplitudes"]["n_rejected"] == 0
    assert "They are kept instead" in unsteady.notes[-1]


@pytest.mark.parametrize("method", METHODS)
def test_a_calibrators_diameter_is_allowed_for(method):
    sets = night(1, {"Star 0": kp.Star(15), "Star 1": kp.Star(15), "Star 2": kp.Star(15)})
    assert amplitudes(sets, method).chi2() > 1000
    assert amplitudes(sets, method, calibrator_diameter_mas=15).chi2() < 200

    sets = night(1, {"Star 1": kp.Star(20)})
    data = amplitudes(sets, method, calibrator_diameter_mas={"star_1": 20})
    plain = amplitudes(night(1), method)
    assert data.compare()["data_v2"] == pytest.approx(plain.compare()["data_v2"], abs=2e-3)


@pytest.mark.parametrize(
    ("diameters", "message"),
    [
        (-1, "calibrator_diameter_mas"),
        (np.nan, "calibrator_diameter_mas"),
        ("wide", "calibrator_diameter_mas"),
        ({"Star 0": -1}, "of Star 0"),
        ({3: 1}, "as text"),
        ({"Star 0": 1, "STAR0": 2}, "one star twice"),
        ({"Vega": 1}, "Choose from Star 0, Star 1, Star 2"),
        ({"Target": 1}, "no calibrator"),
        (50, "nears or passes a null"),
        (1e4, "nears or passes a null"),
    ],
)
def test_a_bad_diameter_is_refused(diameters, message):
    with pytest.raises(kp.InputError, match=message):
        calibrated(night(0), "poise", calibrator_diameter_mas=diameters)


def test_sets_that_lack_amplitudes_or_fringes_are_refused():
    sets = night(0)
    with pytest.raises(kp.InputError, match="s0: It has no amplitudes, but other sets have"):
        calibrated([replace(sets[0], amplitudes=None), *sets[1:]], "poise")
    with pytest.raises(kp.InputError, match="changes only its amplitudes"):
        calibrated(drawn_night(0)[0], "poise", calibrator_diameter_mas=1)
    with pytest.raises(kp.InputError, match="too faint for amplitudes"):
        calibrated(night(0, pixel_noise=20), "poise")


@pytest.mark.parametrize("method", METHODS)
def test_an_injection_replaces_the_known_source_in_phases_and_amplitudes(method):
    other = kp.Companion(70, 200, 3)
    again = Recalibration(night(2, {"Target": BINARY}, seeing=0.05), {"method": method})
    injected = pickle.loads(pickle.dumps(again)).with_injected(other, removed=BINARY)
    for before, after in zip(again.data.blocks, injected.blocks, strict=True):
        chi2_before = kp.KernelPhases((before,)).chi2(BINARY)
        assert kp.KernelPhases((after,)).chi2(other) == pytest.approx(chi2_before, rel=0.05)


def test_the_throughput_of_amplitudes_counts_rejected_modes_as_lost():
    sets = night(0, seeing=0.2)
    nearest, poise = (kp.signal_survival(sets, m, inject=BINARY) for m in ("nearest", "poise"))
    assert nearest.amplitude_fractions == pytest.approx(1)
    assert 0.2 < poise.amplitude_fractions[0] < 0.8
    assert "In the amplitudes" in poise.summary()


def test_null_tests_use_amplitudes_and_take_out_the_diameters():
    """One calibrator is a binary, or a disc of known size."""
    options = {"n_trials": 3, "max_sep_mas": 120, "progress": False}
    sets = night(3, {"Star 0": BINARY}, 0, 6)
    alone = kp.null_tests([replace(each, amplitudes=None) for each in sets], **options)
    assert kp.null_tests(sets, **options).highest_sigma > alone.highest_sigma + 1

    diameters = {"calibrator_diameter_mas": {"Star 1": 30}}
    disc = kp.null_tests(night(3, {"Star 1": kp.Star(30)}, 0, 6), calibration=diameters, **options)
    point = kp.null_tests(night(3, None, 0, 6), **options)
    assert [t.sigma for t in disc.trials] == pytest.approx(
        [t.sigma for t in point.trials], abs=0.01
    )


def test_a_limit_by_injection_before_calibration_gains_from_good_amplitudes():
    sets = night(4, None, 2, 4)
    options = {"method": "injection", "n_trials": 30, "max_sep_mas": 100, "progress": False}
    both = kp.contrast_curve(sets, **options)
    alone = kp.contrast_curve([replace(each, amplitudes=None) for each in sets], **options)
    assert np.median(both.dmag) > np.median(alone.dmag) + 0.2
