"""Squared visibilities from frames."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from helpers import plain_visibility

import kpwidgets as kp
from kpwidgets.extraction.amplitudes import measure
from validation import amplitude_bias

pytestmark = pytest.mark.filterwarnings("ignore::kpwidgets.base.errors.KpwidgetsWarning")


def extracted(frames, **options):
    return kp.extract(frames, amplitudes=True, progress=False, **options)[0]


@pytest.mark.parametrize(
    ("pupil", "window_pixels", "tolerance"),
    [("niriss", None, 0.003), ("keck-9", 16, 0.02), ("pharo", None, 0.01)],
)
def test_a_binary_over_a_star_has_the_binarys_squared_visibility(pupil, window_pixels, tolerance):
    companion = kp.Companion(70, 40, 2.5)
    ideal = kp.Observation.ideal(n_frames=1)
    star, binary = (
        extracted(
            kp.simulate(pupil, ideal, scene, to_sky=25, progress=False), window_pixels=window_pixels
        )
        for scene in (None, companion)
    )
    a, b = binary.dimming
    dimmed = kp.Companion(70, 40, 2.5 + 2.5 * np.log10(np.e) * (a * 70**2 + b * 70**4))
    found = binary.amplitudes
    source = (dimmed.sep_mas, dimmed.pa_deg, dimmed.dmag)
    expected = np.abs(plain_visibility(found.uv_m, [source], found.wavelength_um[0])) ** 2
    expected /= (1 + dimmed.flux_ratio) ** 2
    assert expected.min() < 0.8
    assert np.std(found.mean / star.amplitudes.mean - expected) < tolerance
    assert np.mean(found.mean / star.amplitudes.mean - expected) == pytest.approx(0, abs=tolerance)
    assert np.median(star.amplitudes.mean) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("name", list(amplitude_bias.CASES))
def test_faint_frames_have_no_bias_and_the_stated_noise(name):
    photons = amplitude_bias.CASES[name].faintest
    offset, error, noise_ratio = amplitude_bias.bias(name, photons, n_frames=150)
    assert abs(offset) < 3 * error < 0.1
    assert noise_ratio == pytest.approx(1, abs=0.15)


def test_those_frames_would_be_biased_if_the_noise_were_left_in(monkeypatch):
    measured = measure.noise_powers

    def nothing(batch, weights):
        powers, variance = measured(batch, weights)
        return 0 * powers, variance

    monkeypatch.setattr(measure, "noise_powers", nothing)
    offset, error, _ = amplitude_bias.bias("corners set to zero", 5e3, n_frames=60)
    assert offset > 5 * error


@pytest.mark.parametrize("name", ["5% bad pixels", "tight window", "aliased fringes"])
def test_the_noise_power_is_what_noise_puts_in_the_fringes(name, monkeypatch):
    """The scatter of the complex fringes measures it far more finely than V² does."""
    seen = {}
    read, noise_powers = measure._read, measure.noise_powers
    monkeypatch.setattr(measure, "_read", lambda *given: seen.setdefault("F", read(*given)))
    monkeypatch.setattr(measure, "_perfect_star", lambda *_: np.ones(1))
    monkeypatch.setattr(
        measure, "noise_powers", lambda *given: seen.setdefault("N", noise_powers(*given))
    )
    frames = amplitude_bias.drawn_frames(name, 1e5, 120, seed=1)
    monkeypatch.setattr("kpwidgets.extraction.extract.squared_visibilities", lambda *_: None)
    extracted(frames, window_pixels=amplitude_bias.CASES[name].window_pixels)
    # Half of the noise lies along a fringe, and the noise of the centroid does not reach that half.
    in_fringes = 2 * np.abs(seen["F"][:, 1:]).var(axis=0, ddof=1)
    assert np.mean(in_fringes / seen["N"][0][:, 1:].mean(axis=0)) == pytest.approx(1, abs=0.06)


def test_a_cosmic_ray_in_the_sky_leaves_the_amplitudes_alone():
    frames = amplitude_bias.drawn_frames("NIRISS", 1e7, 3, seed=0)
    struck = frames.images.copy()
    struck[:, 1, 2] += 0.5 * struck.max()
    before, after = (extracted(replace(frames, images=each)) for each in (frames.images, struck))
    assert after.amplitudes.mean == pytest.approx(before.amplitudes.mean, rel=1e-4)


def test_the_phases_are_the_same_and_both_lose_the_same_frames():
    frames = kp.simulate("niriss", kp.Observation(n_frames=8), progress=False)
    frames.images[3] *= 0.1
    (plain,) = kp.extract(frames, progress=False)
    both = extracted(frames)
    assert plain.amplitudes is None
    assert np.array_equal(both.values_rad, plain.values_rad)
    assert both.amplitudes.values.shape == (7, 21)
    assert "21 squared visibilities" in both.summary()

    part = pickle.loads(pickle.dumps(both.with_frames(np.array([0, 4]), "two")))
    assert np.array_equal(part.amplitudes.values, both.amplitudes.values[[0, 4]])
    assert np.array_equal(part.amplitudes.frame_covariance, both.amplitudes.frame_covariance)


def test_one_frame_with_no_zero_region_says_that_it_keeps_its_bias():
    frames = amplitude_bias.drawn_frames("aliased fringes", 1e6, 1, seed=0)
    assert "keep its bias" in " ".join(extracted(frames).notes)
