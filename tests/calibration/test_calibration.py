from dataclasses import replace

import numpy as np
import pytest
from drawn_sets import BINARY, P, T, drawn_night

import kpwidgets as kp
from kpwidgets.calibration.random_errors import set_noise, share_between_sets

METHODS = ["poise", "optimised", "nearest"]


def calibrated(sets, *args, **options):
    return kp.calibrate(sets, *args, check=False, **options)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_finds_a_companion_in_frames(method):
    night = kp.simulate_night(
        "keck-9", kp.Observation(n_frames=6), BINARY, n_target_sets=3, n_calibrator_sets=4
    )
    data = calibrated(kp.extract(night), method)
    (found,) = kp.fit_companions(data).companions
    assert (found.sep_mas, found.pa_deg) == pytest.approx((110, 50), abs=3.5)
    assert found.dmag == pytest.approx(5, abs=0.25)
    assert data.simulated
    assert data.to_dict()["n_kernel_phases"] == 28


def test_poise_against_the_papers_equations():
    sets, _ = drawn_night(0, drift=0.08)
    calibrators = [s.values_rad @ P.T for s in sets if s.role == "calibrator"]
    total, modes = np.linalg.eigh(np.cov(np.concatenate(calibrators).T))
    within = np.mean([np.var(frames @ modes, axis=0, ddof=1) for frames in calibrators], axis=0)
    delta2 = np.maximum(total - within, 0)[::-1]
    for beta in (0.02, 1):
        data = calibrated(sets, beta=beta)
        about = data.meta["calibration"]
        assert about["systematic_variance_deg2"] == pytest.approx(
            delta2 * np.degrees(1) ** 2 / 9, rel=1e-3, abs=1e-6
        )
        assert about["rejected"] == (delta2 > beta * within[::-1]).tolist()
    difference_rad = sets[1].values_rad.mean(axis=0) @ P.T - np.mean(calibrators, axis=(0, 1))
    assert P @ data.snapshots[0].values_rad == pytest.approx(difference_rad)


def test_poise_does_not_look_at_the_target():
    first, second = (
        calibrated(drawn_night(1, drift=0.08, scene=s)[0]) for s in (None, {"Target": BINARY})
    )
    assert np.allclose(first.snapshots[0].projection, second.snapshots[0].projection)
    assert np.allclose(first.blocks[0].covariance_rad2, second.blocks[0].covariance_rad2)


def test_poise_rejects_one_drifting_aberration_in_frames():
    def drifting(x_m, y_m, time_s):
        return (0.45 + 0.12 * np.sin(time_s / 500)) * np.sin(4.5 * x_m + 2 * y_m)

    observation = kp.Observation(static_rad=0, drift_rad=0)
    night = kp.simulate_night(
        "keck-9", observation, n_target_sets=6, n_calibrator_sets=7, aberrations=drifting
    )
    sets = kp.extract(night)
    poise, nearest = calibrated(sets), calibrated(sets, "nearest")
    assert poise.meta["calibration"]["rejected"] == [True] + [False] * 27
    assert poise.chi2() / poise.n_data == pytest.approx(1, abs=0.3)
    # Nearest neighbours leave the drift in the phases, and their errors allow for it.
    assert nearest.chi2() / nearest.n_data == pytest.approx(1, abs=0.3)
    left_deg = [np.std(each.compare()["data_deg"]) for each in (poise, nearest)]
    assert left_deg[1] > 1.7 * left_deg[0]


def test_uncentred_poise_rejects_the_static_error_instead_of_subtracting_it():
    sets, _ = drawn_night(2)
    data = calibrated(sets, centred=False)
    assert data.to_dict()["n_rejected"] == 1
    assert np.allclose(data.snapshots[0].values_rad, sets[1].mean_rad)
    assert data.chi2() / data.n_data < 1.5


@pytest.mark.parametrize(("method", "n_calibrators"), [("poise", 7), ("poise", 1), ("nearest", 2)])
def test_errors_hold_when_many_targets_share_few_calibrators(method, n_calibrators):
    chi2, pulls = [], []
    for seed in range(40):
        data = calibrated(drawn_night(seed, 6, n_calibrators)[0], method)
        signal = data.residuals() - data.residuals(BINARY)
        pulls.append(data.residuals() @ signal / np.linalg.norm(signal))
        chi2.append(data.chi2() / data.n_data)
    assert np.mean(chi2) == pytest.approx(1, abs=0.17)
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.3)


def test_poise_allows_for_drifts_that_its_few_sets_did_not_show():
    chi2 = []
    for seed in range(10):
        rng, (sets, _) = np.random.default_rng(seed), drawn_night(seed, 4, 5)
        sets = [replace(s, values_rad=s.values_rad + T @ rng.normal(0, 0.01, 36)) for s in sets]
        data = calibrated(sets)
        chi2.append(data.chi2() / data.n_data)
    assert np.mean(chi2) == pytest.approx(1, abs=0.25)


def test_an_error_that_goes_with_the_star_is_not_averaged_down():
    rng, (sets, _) = np.random.default_rng(0), drawn_night(0, 9, 9)
    of_star = {s.star: T @ rng.normal(0, 0.004, 36) for s in sets}
    at_one_angle = [replace(s, uv_m=sets[0].uv_m) for s in sets]
    data = calibrated([replace(s, values_rad=s.values_rad + of_star[s.star]) for s in at_one_angle])
    fit = kp.fit_companions(data.inject(BINARY), max_sep_mas=200)
    assert not kp.fit_companions(data, max_sep_mas=200).detected
    assert fit.error_scale > 1.5 * np.sqrt(fit.chi2_reduced)


def test_more_kernel_phases_than_frames():
    observation = kp.Observation(n_frames=15, frame_pixels=48, pixel_scale_mas=35, drift_rad=0)
    pupil = kp.Pupil.named("pharo").sampled(0.3)
    night = kp.simulate_night(
        pupil, replace(observation, piston_rad=0), n_target_sets=2, n_calibrator_sets=3
    )
    data = calibrated(kp.extract(night))
    assert data.to_dict()["n_kernel_phases"] > 4 * 45
    assert data.chi2() / data.n_data == pytest.approx(1, abs=0.3)
    assert kp.fit_companions(data).false_alarm > 0.01


@pytest.mark.parametrize("n_frames", [3, 10, 200])
def test_the_noise_estimate_predicts_new_frames(n_frames):
    rng, (sets, _) = np.random.default_rng(0), drawn_night(0, 2, 0)
    mixing = rng.normal(size=(28, 28)) * np.geomspace(1e-3, 1e-2, 28)[:, None]
    chi2 = []
    for _ in range(20):
        noise = set_noise(
            [replace(s, values_rad=rng.normal(size=(n_frames, 28)) @ mixing @ P) for s in sets]
        )
        chi2.append(np.trace(np.linalg.solve(noise.of_mean(0) * n_frames, mixing.T @ mixing)) / 28)
    assert np.mean(chi2) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("n_sets", [1, 5, 40])
def test_shared_errors_are_exact_for_few_sets_and_never_too_small(n_sets):
    rng = np.random.default_rng(0)
    weights, factor = rng.normal(size=(n_sets, 50)), rng.normal(size=(3, 3))
    own, shared = share_between_sets(weights @ weights.T, [factor] * n_sets)
    excess = np.kron(np.eye(n_sets), own[0]) + shared @ shared.T
    excess -= np.kron(weights @ weights.T, factor @ factor.T)
    assert np.linalg.eigvalsh(excess).min() > -1e-9
    assert (np.abs(excess).max() < 1e-9) == (n_sets <= 17)


def test_figure_4s_weights():
    def seen(zenith_deg, role):
        observation = kp.Observation(
            filter="H", zenith_deg=zenith_deg, photons_per_m2=1e11, piston_rad=0, drift_rad=0
        )
        frames = kp.simulate("keck-9", observation, spectrum=3000)
        return replace(frames, role=role, name=str(zenith_deg))

    # Dispersion goes as tan z, in which the second calibrator lies halfway.
    far, middle, near = np.degrees(np.arctan([0.6, 0.55, 0.5]))
    sets = kp.extract([seen(far, "target"), seen(near, "calibrator"), seen(middle, "calibrator")])
    about = calibrated(sets, "optimised", companions=0).meta["calibration"]
    assert about["weights"][0] == pytest.approx([-1, 2], abs=0.1)


@pytest.mark.parametrize("n_calibrators", [6, 40])
def test_optimised_weights_against_the_papers_equations(n_calibrators):
    from scipy.optimize import minimize

    sets, _ = drawn_night(3, 1, n_calibrators, odd=1)
    frames = [s.values_rad @ P.T for s in sets]
    modes = np.linalg.eigh(sum(np.cov(f.T) / np.trace(np.cov(f.T)) for f in frames))[1]
    means = np.array([f.mean(axis=0) @ modes for f in frames])
    variances = np.array([np.var(f @ modes, axis=0, ddof=1) / 12 for f in frames])
    variances = np.maximum(variances, np.median(variances, axis=1)[:, None])
    data = calibrated(sets, "optimised", companions=0)
    about = data.meta["calibration"]
    target = variances[1] + 9 * np.radians(about["delta_deg"]) ** 2
    others, noise = np.delete(means, 1, 0), np.delete(variances, 1, 0)

    def cost(weights):
        prior = weights**2 @ np.sum(noise / target, axis=1)
        return np.sum((means[1] - weights @ others) ** 2 / target) + prior

    weights = minimize(cost, np.zeros(n_calibrators)).x
    assert about["weights"][0] == pytest.approx(weights, abs=1e-3)
    assert about["delta_deg"] > 0
    assert np.mean(
        (means[1] - weights @ others) ** 2 / (target + weights**2 @ noise)
    ) == pytest.approx(1, abs=0.01)
    assert data.chi2() / 28 == pytest.approx(1, abs=0.01)


def test_the_null_model_eats_signal_and_the_iteration_gives_it_back():
    sets, _ = drawn_night(4, 2, 40, scene={"Target": BINARY})
    eaten, whole = (
        kp.fit_companions(calibrated(sets, "optimised", companions=n)).companions[0] for n in (0, 1)
    )
    assert whole.dmag == pytest.approx(5, abs=0.15)
    single, _ = drawn_night(4, 2, 40)
    left = kp.signal_survival(single, "optimised", companions=0, inject=BINARY).fraction
    assert left < 0.6
    assert eaten.flux_ratio / whole.flux_ratio == pytest.approx(left, abs=0.1)
    assert kp.signal_survival(single, "nearest").fractions == pytest.approx(1)


def test_a_rejected_mode_counts_as_lost_signal():
    sets, _ = drawn_night(0, drift=0.3)
    assert kp.signal_survival(sets).fraction == pytest.approx(27 / 28, abs=0.03)
    assert kp.signal_survival(sets).fraction < 0.999


def test_nearest_neighbours_in_time_and_on_the_sky():
    sets, _ = drawn_night(5, odd=4)
    about = calibrated(sets, "nearest", n_nearest=2).meta["calibration"]
    assert about["outliers"] == ["s4"]
    assert about["weights"][0] == [0.5, 0.5, 0, 0, 0, 0, 0]
    assert about["weights"][1][1:3] == [0.5, 0]
    by_sky = calibrated(sets, "nearest", n_nearest=2, nearest_by="sky").meta["calibration"]
    assert by_sky["weights"][0] == [0.5, 0, 0, 0.5, 0, 0, 0]


def test_suspect_calibrators_are_flagged():
    assert not kp.check_calibrators(drawn_night(6, 9, 9)[0]).flagged
    assert kp.check_calibrators(drawn_night(6, 9, 9, odd=4)[0]).flagged == ("s4",)
    sets, _ = drawn_night(6, 9, 9, scene={"Star 1": BINARY})
    flagged = [verdict for verdict in kp.check_calibrators(sets).verdicts if verdict.flag]
    assert {(verdict.star, verdict.flag) for verdict in flagged} == {("Star 1", "companion")}
    assert flagged[0].companion.pa_deg == pytest.approx(50, abs=3)
    with pytest.warns(kp.KpwidgetsWarning, match="Star 1 seems to have a companion"):
        kp.calibrate(sets)


def test_roles_and_their_errors():
    sets, _ = drawn_night(7, 2, 3)
    with pytest.warns(kp.KpwidgetsWarning, match="three calibrator sets"):
        counts = calibrated(sets, roles={"s0": None, "s2": "target"}).to_dict()
    assert (counts["n_target_sets"], counts["n_calibrator_sets"]) == (3, 1)
    with pytest.raises(kp.InputError, match="s1: There is no calibrator"):
        calibrated(sets[1::2])
    assert "not calibrated" in calibrated(sets[1::2], "none").notes[0]
    with pytest.raises(kp.InputError, match="Two sets have this name"):
        calibrated(sets + sets[:1])
