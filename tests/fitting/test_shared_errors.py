"""What a target's sets share does not average down, and a fit says what it claims."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import kpwidgets as kp
from kpwidgets.fitting import joint_search
from validation import shared_errors
from validation.scenes import observed
from validation.shared_errors import fitted, night

BRIGHT = kp.Companion(120, 40, 4)
NIRISS = ("niriss", 4.8, [0], 400)


def averaged_files(seed, angles_deg, *, shared=0.0, companion=None, mjd=60_000.0):
    """Repeats within one night, as in averaged files, with an error that they all share."""
    rng = np.random.default_rng(seed)
    data = observed(("niriss", 4.8, angles_deg, 400), rng, companion)
    common = observed(NIRISS, rng).snapshots[0].values_rad
    minutes = iter(range(len(angles_deg)))

    def change(snapshot):
        values_rad = snapshot.values_rad + shared * common
        return replace(snapshot, values_rad=values_rad, mjd=mjd + next(minutes) / 1440)

    return data._map_snapshots(change)


def blind(data, **options):
    return kp.fit_companions(data, max_sep_mas=400, **options)


@pytest.mark.parametrize("kind", ["drift", "step", "position"])
def test_nights_whose_errors_do_not_average_down_give_no_companions(kind):
    found = np.array([shared_errors.false_alarm(kind, seed) for seed in range(18)])
    assert np.sum(found < 0.05) <= 3
    assert found.min() > 1e-3
    assert np.median(found) < 0.85  # and they are not all dismissed


def test_the_fit_posterior_and_bootstrap_hold_the_truth_after_a_step():
    hits = np.mean([shared_errors.intervals("step", seed) for seed in range(8)], axis=(0, 3))
    assert (hits[:, 0] > 0.45).all()
    assert (hits[:, 0] < 0.92).all()
    assert (hits[:, 1] > 0.85).all()


def test_repeats_at_one_angle_are_as_significant_as_their_mean_alone():
    repeats = averaged_files(0, [0] * 8, shared=2, companion=kp.Companion(250, 40, 3.5))
    mean_rad = np.mean([each.values_rad for each in repeats.snapshots], axis=0)
    first = replace(repeats, blocks=repeats.blocks[:1])
    alone = first._map_snapshots(lambda each: replace(each, values_rad=mean_rad))
    of_repeats, of_mean = blind(repeats), blind(alone)
    assert of_repeats.sigma == pytest.approx(of_mean.sigma, rel=0.01)
    errors = [fit.companions[0].dmag_err for fit in (of_repeats, of_mean)]
    assert errors[0] == pytest.approx(errors[1], rel=0.15)


def test_rotation_and_other_nights_earn_significance():
    options = {"shared": 2, "companion": kp.Companion(250, 40, 4)}
    one_angle = averaged_files(1, [0] * 6, **options)
    rotating = averaged_files(1, range(0, 60, 10), **options)
    nights = sum(averaged_files(1 + n, [0] * 6, mjd=60_000 + n, **options) for n in range(3))
    base = blind(one_angle).sigma
    assert blind(rotating).sigma > base + 3
    assert blind(nights).sigma > base + 1


def test_a_faint_source_is_found_by_its_rotation_under_a_much_larger_error():
    true = kp.Companion(250, 40, 5)
    data = averaged_files(3, range(0, 80, 5), shared=20, companion=true)
    fit = blind(data)
    assert fit.detected
    assert fit.companions[0].offset_mas == pytest.approx(true.offset_mas, abs=25)
    assert data.chi2(fit) > 0.9 * data.chi2()  # it explains almost nothing of the stated χ²

    def source(u, v, east_mas, north_mas, flux_ratio):
        return 1 + flux_ratio * np.exp(-2j * np.pi * (u * east_mas + v * north_mas))

    bounds = {"east_mas": (100, 220), "north_mas": (130, 250), "flux_ratio": (0, 0.05)}
    model = kp.fit_model(data, source, bounds, n_starts=4, progress=False)
    assert model.parameters["flux_ratio"] == pytest.approx(fit.companions[0].flux_ratio, rel=0.1)
    relative_error = model.errors["flux_ratio"] / model.parameters["flux_ratio"]
    assert relative_error == pytest.approx(0.92 * fit.companions[0].dmag_err, rel=0.15)


def test_a_common_factor_on_the_errors_changes_neither_position_nor_false_alarm():
    data = averaged_files(4, range(0, 40, 5), shared=3, companion=kp.Companion(250, 40, 4))
    usual = blind(data)
    for factor in (1e-4, 4):
        other = blind(
            data._map_snapshots(
                lambda s, f=factor: replace(s, covariance_rad2=f * s.covariance_rad2)
            )
        )
        assert other.sigma == pytest.approx(usual.sigma, rel=1e-3)
        assert other.companions[0].sep_mas == pytest.approx(usual.companions[0].sep_mas, abs=0.1)


def test_overstated_errors_in_some_of_the_data_do_not_make_the_rest_significant():
    def with_useless_nights(seed):
        nights = [averaged_files(100 * seed + n, [20 * n], mjd=60_000 + n) for n in range(4)]
        overstated = sum(nights[2:])._map_snapshots(
            lambda each: replace(each, covariance_rad2=100 * each.covariance_rad2)
        )
        return blind(sum(nights[:2]) + overstated).false_alarm

    found = np.array([with_useless_nights(seed) for seed in range(20)])
    assert np.sum(found < 0.05) <= 3
    assert 0.15 < np.median(found) < 0.8


@pytest.mark.parametrize("method", ["sigma", "injection"])
def test_limits_do_not_deepen_with_repeats_that_share_an_error(method):
    def limit(n_repeats, shared):
        data = averaged_files(5, [0] * n_repeats, shared=shared)
        options = {"max_sep_mas": 400, "n_trials": 200, "progress": False}
        return np.median(kp.contrast_curve(data, method=method, **options).dmag)

    assert limit(16, shared=0) - limit(1, shared=0) == pytest.approx(1.5, abs=0.35)
    assert limit(16, shared=3) - limit(1, shared=3) == pytest.approx(0, abs=0.35)


def test_the_false_alarm_survives_every_format(tmp_path):
    fit = fitted(night(0, "step", 40, BRIGHT), "optimised")
    assert fit.false_alarm == pytest.approx(fit.data.meta["calibration"]["false_alarm"], rel=1e-3)
    for name in ("night.fits", "night.oifits", "night.kpfits"):
        back = kp.read(kp.write(fit.data, tmp_path / name))
        assert kp.fit_companions(back, max_sep_mas=200).sigma == pytest.approx(fit.sigma, rel=0.01)


def test_optimised_weights_cost_precision_unless_the_paper_is_asked_for():
    sets = night(1, "drift", 0, BRIGHT)
    honest = fitted(sets, "optimised")
    with pytest.warns(kp.KpwidgetsWarning, match="taken as exact"):
        data = kp.calibrate(sets, "optimised", paper_errors=True, max_sep_mas=200, check=False)
    assert data.meta["calibration"]["weights"] == honest.data.meta["calibration"]["weights"]
    papers = kp.fit_companions(data, max_sep_mas=200)
    assert honest.companions[0].dmag_err > papers.companions[0].dmag_err


def test_the_target_has_no_say_in_the_errors_of_optimised_weighting():
    single, binary = (fitted(night(2, "drift", 0, c), "optimised").data for c in (None, BRIGHT))
    assert np.allclose(single.blocks[0].covariance_rad2, binary.blocks[0].covariance_rad2)
    assert single.inject(BRIGHT).residuals() == pytest.approx(binary.residuals(), abs=1e-3)


def with_coma(seed, angles_deg):
    data = averaged_files(seed, angles_deg)
    first = data.snapshots[0]
    coma_rad = first.operator @ (0.08 * (first.uv_m[:, 0] / 5) ** 3)
    return data._map_snapshots(lambda each: replace(each, values_rad=each.values_rad + coma_rad))


def test_coma_at_one_sky_angle_is_not_claimed_as_a_close_source():
    fit = blind(with_coma(0, [0] * 6))
    assert fit.false_alarm < 1e-3
    assert not fit.detected
    assert "a calibration error looks the same" in fit.verdict
    assert not blind(with_coma(0, range(0, 60, 10))).detected


@pytest.mark.parametrize(("dmag", "angles_deg"), [(0.3, [0]), (2.5, range(0, 60, 10))])
def test_a_close_pair_is_claimed_for_its_strength_or_its_rotation(dmag, angles_deg):
    assert blind(averaged_files(0, angles_deg, companion=kp.Companion(85, 40, dmag))).detected


def test_a_nearly_equal_pair_pays_for_the_tuning_of_its_flux(monkeypatch):
    data = averaged_files(0, [0])
    sources = np.array([[80, 0, 0.01], [80, 0, 0.1], [80, 0, 2], [300, 0, 0.01]])
    factors = np.exp(kp.fitting.false_alarm.log_equal_pair_penalty(data._white, sources))
    assert factors == pytest.approx([109, 11.4, 1, 1], rel=0.01)

    pair = data.inject(kp.Companion(80, 40, 0.1))
    charged = blind(pair)
    monkeypatch.setattr(joint_search, "log_equal_pair_penalty", lambda _, s: np.zeros(len(s)))
    inequality = 1 - charged.companions[0].flux_ratio
    assert inequality < 0.1
    assert charged.false_alarm == pytest.approx(blind(pair).false_alarm / inequality, rel=0.01)


def test_the_verdict_says_what_a_detection_rests_on():
    sets = night(0, "none", 0, BRIGHT)
    one_angle = fitted(sets)
    assert one_angle.detected
    assert one_angle.verdict.startswith("Detected at")
    assert "one sky angle" in one_angle.verdict
    assert "calibrator" not in one_angle.verdict
    assert "2 calibrator sets, too few" in fitted(sets[:4]).verdict
    assert "though" not in fitted(night(0, "none", 40, BRIGHT)).verdict
    assert one_angle.to_dict()["verdict"] == pickle.loads(pickle.dumps(one_angle.verdict))
    assert one_angle.verdict().startswith("Reduced χ²")  # the released call


def test_a_fit_from_a_start_says_that_it_is_local():
    data = averaged_files(0, [0], companion=kp.Companion(250, 40, 3))
    elsewhere = blind(data, start=kp.Companion(330, 130, 8))
    assert not elsewhere.detected
    assert elsewhere.is_local
    assert "local" in elsewhere.verdict
    assert "local" not in blind(data).verdict


def test_a_signal_within_the_stated_errors_is_not_claimed():
    data = observed(NIRISS, np.random.default_rng(0), kp.Companion(250, 40, 3), stated=100)
    fit = blind(data)
    assert fit.false_alarm < 1e-6
    assert not fit.detected
    assert "within the stated errors" in fit.verdict
