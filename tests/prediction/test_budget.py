"""The error budget against simulated frames, term by term and as a contrast curve."""

import json
from dataclasses import replace

import numpy as np
import pytest

import kpwidgets as kp
from kpwidgets.base.recipe import recipe_of
from kpwidgets.plots.common import new_figure
from kpwidgets.prediction.error_terms import baseline_variance_rad2
from kpwidgets.prediction.fringe_response import MaskResponse
from kpwidgets.widgets.recipes import Builder

KECK = kp.Pupil.named("keck-9")
ideal = kp.Observation.ideal


def crowded():
    """Move one hole so that two baselines lie 0.4 m apart."""
    holes_m = KECK.holes_m.copy()
    holes_m[3] = holes_m[2] + holes_m[8] - holes_m[0] + [0.4, 0.1]
    return KECK.with_holes(holes_m)


def term(name, pupil, observation):
    return next(t.sigma_rad for t in kp.error_budget(pupil, observation).terms if t.name == name)


def measure(pupil, observation, without, n_seeds=1):
    """The closure-phase error of simulated frames, calibrated by ones without the cause."""
    calibrator = replace(observation, n_frames=1, **without)
    phases = []
    for seed in range(n_seeds):
        frames = (kp.simulate(pupil, seen, seed=seed) for seen in (observation, calibrator))
        phases.append(np.angle(np.divide(*(f.visibilities() for f in frames))))
    return np.sqrt(3 * np.mean((np.concatenate(phases) @ pupil.kernel.T) ** 2))


@pytest.mark.parametrize(
    "pupil", [KECK, kp.Pupil.named("niriss"), crowded()], ids=["keck", "niriss", "crowded"]
)
@pytest.mark.parametrize(
    ("name", "cause", "value"),
    [
        ("photon noise", "photon_noise", True),
        ("read and background", "read_noise", 30),
        ("fast piston", "piston_rad", 0.4),
    ],
)
def test_random_terms_match_the_simulator(pupil, name, cause, value):
    one = ideal(**{cause: value})
    measured = measure(pupil, replace(one, n_frames=100), {cause: 0})
    assert term(name, pupil, one) == pytest.approx(measured, rel=0.1)
    assert term(name, pupil, replace(one, n_frames=100)) == pytest.approx(measured / 10, rel=0.1)


@pytest.mark.parametrize(
    ("name", "cause", "others", "n_seeds", "factor"),
    [
        ("flat field", {"flat_error": 0.01}, {}, 10, 1.25),
        ("static aberration", {"static_rad": 0.3}, {}, 10, 1.5),
        ("drifting aberration", {"drift_rad": 0.05}, {"static_rad": 0.3}, 10, 1.5),
        # The budget averages over the zenith's direction, and the simulator takes one.
        ("dispersion", {"zenith_deg": 45}, {}, 1, 2),
        ("spectral difference", {"spectral_difference": 0.01}, {"zenith_deg": 45}, 1, 1.5),
    ],
)
def test_systematic_terms_match_the_simulator(name, cause, others, n_seeds, factor):
    observation = ideal(**cause, **others)
    measured = measure(KECK, observation, dict.fromkeys(cause, 0), n_seeds)
    assert 1 / factor < term(name, KECK, observation) / measured < factor


def test_the_predicted_contrast_is_that_of_simulated_frames():
    observation, n_frames = kp.Observation(), 600
    frames = kp.simulate(KECK, replace(observation, n_frames=n_frames))
    fringes = frames.visibilities()
    phases = np.angle(fringes / fringes.mean(axis=0)) @ KECK.kernel.T
    covariance = np.cov(phases.T) / observation.n_frames
    data = kp.KernelPhases.from_kernel(frames.uv_m, KECK.kernel, np.zeros(28), covariance, 2.124)
    measured = kp.contrast_curve(data, max_sep_mas=300)
    predicted = kp.error_budget(KECK, observation).contrast_curve(max_sep_mas=300)
    assert predicted.sep_mas == pytest.approx(measured.sep_mas)
    assert np.abs(predicted.dmag - measured.dmag).max() < 0.3


def test_the_data_expects_the_signal_that_frames_show():
    companion = kp.Companion(250, 65, 6)
    pair, single = (kp.simulate(KECK, ideal(), c).visibilities()[0] for c in (companion, None))
    seen = KECK.kernel @ np.angle(pair / single)
    expected = kp.error_budget(KECK).data.inject(companion).snapshots[0].values_rad
    assert np.linalg.norm(seen - expected) < 0.1 * np.linalg.norm(expected)


def test_the_quick_curve_is_the_plain_one():
    budget = kp.error_budget("keck-18")
    quick, plain = budget.contrast_curve(3), kp.contrast_curve(budget.data, 3)
    assert quick.dmag == pytest.approx(plain.dmag, abs=0.03)
    assert quick.simulated
    assert budget.data.n_data == 136


def test_one_wavelength_gives_the_formulas_of_the_paper():
    line = kp.Filter("line", 2.124)
    response = MaskResponse(KECK, 0)
    assert response.amplitude == pytest.approx(1 / 9)
    assert response.pistons == pytest.approx(KECK.phase_matrix)
    piston = term("fast piston", KECK, ideal(filter=line, piston_rad=0.3))
    assert piston == pytest.approx(kp.theory.long_exposure_error_rad(0.3, 10, 20))
    small, large = (
        term("static aberration", KECK, ideal(filter=line, static_rad=size)) for size in (0.1, 0.2)
    )
    assert large / small == pytest.approx(8, rel=1e-3)


def test_long_baselines_fade_as_in_the_simulator():
    frames = kp.simulate(KECK, ideal(filter="Kp", frame_pixels=384))
    amplitude = MaskResponse(KECK, 0.351 / 2.124).amplitude
    assert amplitude.min() < 0.75 * amplitude.max()
    assert amplitude == pytest.approx(np.abs(frames.visibilities()[0]), rel=0.06)


def test_overlapping_baselines_cost_contrast():
    bright = kp.Observation(photons_per_m2=1e8)
    clear, mixed = (kp.error_budget(pupil, bright) for pupil in (KECK, crowded()))
    assert mixed.total_rad > 2 * clear.total_rad
    assert any("overlap" in note for note in mixed.notes)
    assert not clear.notes
    depths = [b.contrast_curve(min_sep_mas=50, max_sep_mas=150).dmag.mean() for b in (clear, mixed)]
    assert depths[1] < depths[0] - 0.1


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({}, "photon noise"),
        ({"read_noise": 100}, "read and background"),
        ({"photons_per_m2": 1e9}, "fast piston"),
        ({"flat_error": 0.1}, "flat field"),
        ({"drift_rad": 0.4}, "drifting aberration"),
        ({"zenith_deg": 50, "spectral_difference": 0.2}, "spectral difference"),
    ],
)
def test_the_dominant_term_is_never_static(changes, name):
    budget = kp.error_budget(KECK, kp.Observation(**changes))
    assert budget.dominant.name == name
    assert budget.total_rad**2 == pytest.approx(3 * np.diag(budget.covariance_rad2).mean())


def test_a_full_pupil_has_the_photon_noise_of_its_image():
    pupil = kp.Pupil.named("keck").sampled(1.2).turned(10)
    observation = ideal(filter="Lp", photon_noise=True)
    with pytest.warns(kp.KpwidgetsWarning, match="rough"):
        predicted = term("photon noise", pupil, observation)
    measured = measure(pupil, replace(observation, n_frames=60), {"photon_noise": False})
    assert predicted == pytest.approx(measured, rel=0.15)


@pytest.mark.parametrize(
    "pupil",
    [
        kp.Pupil([(x, y) for x in range(3) for y in range(3)], 0.4),
        kp.Pupil([(0, 0), (1, 0), (2, 0)], 0.3),
        kp.Pupil([(0, 0), (0.1, 0), (0, 3), (2, 2)], 1.0),
        kp.Pupil([(0, 0), (300, 0), (0, 100), (70, 20)], [1.0, 1.8, 8.0, 1.0]),
        kp.Pupil.named("niriss").sampled(0.5),
    ],
    ids=["grid", "line", "touching", "array", "sampled"],
)
@pytest.mark.parametrize(
    "observation",
    [None, ideal(), kp.Observation(piston_rad=50, static_rad=50, zenith_deg=85, photons_per_m2=1)],
    ids=["default", "ideal", "hopeless"],
)
def test_any_pupil_has_a_finite_budget(pupil, observation):
    budget = kp.error_budget(pupil, observation)
    assert np.isfinite([t.sigma_rad for t in budget.terms]).all()
    assert np.isfinite(budget.contrast_curve().dmag_map).all()
    assert budget.data.n_data == pupil.n_kernel_phases


def test_the_quick_variance_follows_the_budget():
    lengths_m = np.hypot(*KECK.baselines_m.T)
    variance = baseline_variance_rad2(KECK, lengths_m)
    assert (np.diff(variance[np.argsort(lengths_m)]) > 0).all()
    total = np.sqrt(np.mean(KECK.closure_matrix**2 @ variance))
    assert total == pytest.approx(kp.error_budget(KECK).total_rad, rel=0.1)


def test_a_formula_out_of_range_warns_and_leaves_a_note():
    with pytest.warns(kp.KpwidgetsWarning, match="piston noise is 0.9"):
        budget = kp.error_budget(KECK, kp.Observation(piston_rad=0.9))
    assert "piston noise" in budget.contrast_curve().notes[0]
    with pytest.raises(kp.InputError, match="Observation"):
        kp.error_budget(KECK, "Kp")


def test_a_pupil_with_no_filter_gets_kp_and_a_note():
    bare = kp.Pupil(KECK.holes_m, 1.1)
    with pytest.warns(kp.KpwidgetsWarning, match="no filter, so Keck's Kp is assumed"):
        assumed = kp.error_budget(bare)
    (note,) = assumed.notes
    assert note in assumed.contrast_curve().notes
    assert assumed.observation.filter == KECK.filter("Kp")

    chosen = kp.error_budget(bare, kp.Observation(filter=KECK.filter("Kp")))
    assert not chosen.notes
    assert chosen.terms == assumed.terms
    assert not kp.error_budget(replace(bare, filters=KECK.filters)).notes


def test_the_result_shows_itself_and_can_be_made_again():
    budget = kp.error_budget(KECK, kp.Observation(filter="Lp"))
    assert json.loads(json.dumps(budget.to_dict()))["dominant"] == budget.dominant.name
    assert budget.to_table()["sigma_deg"].unit == "deg"
    ax = budget.plot(new_figure(6, 4).subplots())
    assert sorted(bar.get_width() for bar in ax.patches) == sorted(budget.to_table()["sigma_deg"])
    again = Builder()(json.loads(json.dumps(recipe_of(budget.data))))
    assert again.simulated
    assert again.blocks[0].covariance_rad2 == pytest.approx(budget.data.blocks[0].covariance_rad2)
