"""The claims of the paper that no other file checks, and the scorecard that lists them all."""

import re
from dataclasses import astuple, replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import kpwidgets as kp
from kpwidgets import core
from kpwidgets.base.sky import RAD_PER_MAS, offsets_mas
from kpwidgets.core import phase_errors as theory
from kpwidgets.datasets import LKCA15_TABLE, simulated_lkca15

TESTS = Path(__file__).parents[1]
MASK, KECK = kp.Pupil.named("keck-9"), kp.Pupil.named("keck")
LINE = kp.Filter("line", 2.124)
TRUTH = LKCA15_TABLE["POISE"]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def closure_rad(frames):
    return np.angle(np.exp(1j * np.angle(frames.visibilities()) @ MASK.closure_matrix.T))


def waves(rms_rad, frequencies, n_draws=4):
    angles_deg = np.random.default_rng(0).uniform(0, 360, (n_draws, 2))
    return [kp.Sinusoid(rms_rad, f, *angles) for f in frequencies for angles in angles_deg]


def one_frame_each(pupil, screens, n_pixels):
    return kp.simulate(
        pupil,
        kp.Observation.ideal(
            filter=LINE, frame_pixels=n_pixels, n_frames=len(screens), exposure_s=1
        ),
        aberrations=lambda x_m, y_m, time_s: screens[int(time_s)](x_m, y_m),
        pupil_step_m=0.1,
    )


@cache
def sets():
    return kp.extract(simulated_lkca15())


@cache
def poise(beta=1.0):
    return kp.calibrate(sets(), beta=beta, check=False)


@cache
def three_sources(beta=1.0):
    return kp.fit_companions(poise(beta), start=TRUTH, max_sep_mas=150)


def differences(first, second):
    """Those of the nine parameters, and each side's errors, with the sources in order of PA."""
    a, b = (
        np.array([astuple(c) for c in sorted(side, key=lambda c: (c.pa_deg + 180) % 360)])
        for side in (first, second)
    )
    return np.abs((a[:, :3] - b[:, :3] + 180) % 360 - 180), a[:, 3:], b[:, 3:]


def test_every_test_in_the_scorecard_exists():
    text = (TESTS.parent / "docs" / "paper.md").read_text(encoding="utf-8")
    named = set(re.findall(r"`(\w+\.py)::(\w+)`", text))
    assert len(named) > 30
    assert len(re.findall(r"`\w+\.py::\w+`", text)) == text.count("::")
    for file, test in named:
        (path,) = TESTS.glob(f"*/{file}")
        assert f"\ndef {test}(" in path.read_text(encoding="utf-8"), f"{file}::{test}"


def test_it_is_the_kernel_that_keeps_half_of_the_phases():
    for pupil, counts in ((MASK, (36, 8, 28)), (KECK, (731, 204, 527))):
        rank = np.linalg.matrix_rank(pupil.phase_matrix)
        assert (pupil.n_baselines, rank, pupil.n_kernel_phases) == counts


def test_the_spectrum_of_a_kolmogorov_piston():
    times_s = np.arange(1024) / 1024
    scales = {"outer_scale_m": 30, "inner_scale_m": 0.01}
    screens = [kp.Kolmogorov(1, wind_m_s=(10, 0), seed=seed, **scales) for seed in range(30)]
    # The wind blows each screen past one point, which is the same as a cut along it.
    pistons_rad = np.array([screen(-10 * times_s, 0 * times_s, 0) for screen in screens])
    assert screens[0](0, 0, times_s[100]) == pytest.approx(pistons_rad[0, 100])
    power = np.mean(np.abs(np.fft.rfft(pistons_rad * np.hanning(1024))) ** 2, axis=0)
    frequencies_hz = np.arange(5, 100)
    slope, _ = np.polyfit(np.log(frequencies_hz), np.log(power[frequencies_hz]) / 2, 1)
    assert slope == pytest.approx(-4 / 3, abs=0.1)


def test_the_short_exposure_formula_is_under_half_the_truth_at_t0():
    times = (np.arange(40) + 0.5) / 40
    centring = np.eye(40) - 1 / 40
    covariance = centring @ (-0.5 * np.abs(times[:, None] - times) ** (5 / 3)) @ centring
    paths = np.random.default_rng(0).multivariate_normal(np.zeros(40), covariance, (10_000, 3))
    ratio = rms(np.angle(theory.bispectrum(paths))) / theory.short_exposure_error_rad(1, 1)
    assert ratio == pytest.approx(2.4, abs=0.3)


def test_figure_2_a_mask_bears_large_aberrations_and_a_full_pupil_does_not():
    def errors_deg(rms_rad, cycles_per_m):
        screens = waves(rms_rad, [cycles_per_m])
        masked, full = one_frame_each(MASK, screens, 256), one_frame_each(KECK, screens, 160)
        raw, kernel = np.angle(masked.visibilities()), np.angle(full.visibilities(40))
        each = raw, closure_rad(masked) / np.sqrt(3), kernel @ KECK.kernel.T
        return np.degrees([rms(phases_rad) for phases_rad in each])

    raw, mask, full = errors_deg(1.0, 0.15)
    assert mask < 0.2 < 30 < full
    raw, mask, full = errors_deg(0.35, 0.7)
    assert full < mask < 0.5 < raw / 20


def test_the_factor_of_2_comes_from_the_frame_and_not_from_higher_orders():
    screens = waves(0.35, np.geomspace(0.08, 1.6, 14))
    steps_m = np.linspace(-0.55, 0.55, 20)
    grid_m = np.stack(np.meshgrid(steps_m, steps_m), axis=-1).reshape(-1, 2)
    points_m = MASK.holes_m[:, None] + grid_m[np.hypot(*grid_m.T) <= 0.55]
    phases = [screen(*points_m.transpose(2, 0, 1))[MASK.triangles] for screen in screens]
    third = rms([theory.third_order_bispectrum(each).imag for each in phases])
    exact = rms([np.angle(theory.bispectrum(each)) for each in phases])
    cut = rms(closure_rad(one_frame_each(MASK, screens, 128)))
    assert exact / third == pytest.approx(1.15, abs=0.05)
    assert cut / third == pytest.approx(1.9, abs=0.2)


def test_a_flat_field_of_a_million_photons_gives_a_milliradian():
    # Fast pistons of σφ leave a fringe visibility of exp(−σφ²), which is 0.3 here.
    seeing = {"piston_rad": np.sqrt(-np.log(0.3)), "exposure_s": 100, "n_frames": 8}
    star = kp.simulate(MASK, kp.Observation.ideal(filter=LINE, **seeing))
    flats = np.random.default_rng(0).poisson(1e6, star.images.shape) / 1e6
    error_rad = rms(closure_rad(replace(star, images=star.images / flats)) - closure_rad(star))
    # The paper's coefficient lies between 0.2 and 0.3, and its milliradian is for the larger.
    assert 0.6e-3 < error_rad < 1e-3
    assert error_rad == pytest.approx(theory.flat_field_error_rad(1e-3, 0.3, 0.2), rel=0.15)


def test_a_small_dispersion_enters_linearly():
    def change_rad(zenith_deg):
        sky = kp.Observation.ideal(filter="H", zenith_deg=zenith_deg, altitude_m=2600)
        red = replace(sky, spectral_difference=0.01)
        return rms(closure_rad(kp.simulate(MASK, red)) - closure_rad(kp.simulate(MASK, sky)))

    power = np.log2(change_rad(8) / change_rad(4))
    assert power == pytest.approx(1, abs=0.25)


def test_piston_of_a_third_of_a_radian_leaves_a_strehl_ratio_of_nine_tenths():
    still = kp.Observation.ideal(filter=LINE, exposure_s=100)
    shaken = replace(still, piston_rad=0.3)
    fringes = [kp.simulate(MASK, each).visibilities() for each in (shaken, still)]
    assert np.abs(fringes[0] / fringes[1]).mean() == pytest.approx(0.91, abs=0.01)


def test_which_aberrations_give_raw_closure_phases_of_3_5_degrees():
    def raw_deg(rms_rad):
        return np.degrees(rms(closure_rad(one_frame_each(MASK, waves(rms_rad, [0.7], 8), 256))))

    assert [raw_deg(0.5), raw_deg(0.55)] == pytest.approx([2.4, 3.4], abs=0.1)
    night_deg = np.degrees(rms([each.mean_rad for each in sets()]))
    assert night_deg == pytest.approx(3.5, abs=1)


def test_dry_air_does_not_give_7_degrees_in_lp():
    sky = kp.Observation.ideal(filter="Lp", zenith_deg=45, altitude_m=4145)
    change_rad = closure_rad(kp.simulate(MASK, sky, spectrum=4000)) - closure_rad(
        kp.simulate(MASK, replace(sky, zenith_deg=0), spectrum=4000)
    )
    assert np.degrees(rms(change_rad)) == pytest.approx(0.1, abs=0.03)


def test_figure_3_independent_kernel_phases_reach_deeper():
    pixel_mas, window_pixels = 25, 32
    light = {"filter": "Lp", "photons_per_m2": 1e6 / KECK.area_m2}
    ideal = kp.Observation.ideal(pixel_scale_mas=pixel_mas, frame_pixels=80, **light)
    star = kp.simulate(KECK, ideal)
    covariance = star.photon_covariance(window_pixels)
    independent, _ = KECK.independent_kernel(covariance)

    def limit_dmag(kernel, sep_mas):
        """Return the 5σ limit if the kernel phases are taken as independent, as in the figure."""
        ring_mas = offsets_mas(sep_mas, np.arange(0, 180, 5))
        window = np.exp(-((sep_mas / pixel_mas / window_pixels) ** 4))
        signal_rad = (
            window * core.companion_phase(star.frequencies / pixel_mas, ring_mas) @ kernel.T
        )
        variance_rad2 = np.diag(kernel @ covariance @ kernel.T)
        return -2.5 * np.log10(5 * np.median(core.contrast_error(signal_rad, variance_rad2)))

    flat_near, flat_far = (limit_dmag(KECK.kernel, sep_mas) for sep_mas in (200, 500))
    near, far = (limit_dmag(independent, sep_mas) for sep_mas in (200, 500))
    assert flat_far == pytest.approx(flat_near, abs=0.5)
    assert near > flat_near + 0.5
    assert far > near + 0.5

    # No method can beat a fit of the companion's image to the pixels, with the star's known.
    image = star.images[0]
    shifts = [(0, 20), (6, 19), (12, 16), (16, 12), (19, 6), (20, 0)]  # each 500 mas
    information = [np.sum(np.roll(image, shift, axis=(0, 1)) ** 2 / image) for shift in shifts]
    photon_limit_dmag = -2.5 * np.log10(5 / np.sqrt(np.median(information)))
    assert photon_limit_dmag - 1.5 < far < photon_limit_dmag


def test_t_times_its_transpose_has_the_eigenvalues_0_and_m():
    eigenvalues = np.linalg.eigvalsh(MASK.closure_matrix @ MASK.closure_matrix.T)
    assert eigenvalues == pytest.approx([0] * 56 + [9] * 28, abs=1e-9)


def test_twelve_frames_give_a_covariance_of_rank_eleven():
    assert np.linalg.matrix_rank(np.cov(sets()[0].values_rad.T), tol=1e-9) == 11


def test_the_two_published_columns_agree_as_the_caption_says():
    apart, first, second = differences(*LKCA15_TABLE.values())
    sigmas = apart / np.hypot(first, second)
    assert (np.sum(sigmas < 1), np.sum(sigmas < 2)) == (7, 9)


def test_poise_on_the_simulated_night():
    rejected = [poise(beta).to_dict()["n_rejected"] for beta in (1.0, 0.25)]
    apart, errors, _ = differences(three_sources().companions, three_sources(0.25).companions)
    chi2 = [three_sources(beta).chi2_reduced for beta in (1.0, 0.25)]
    assert 1 <= rejected[0] <= 3
    assert rejected[0] <= rejected[1] <= 5
    assert chi2 == pytest.approx([1, 1], abs=0.15)
    assert (apart < errors).all()


def test_the_simulated_night_gives_the_table():
    apart, ours, published = differences(three_sources().companions, TRUTH)
    assert (apart < 3 * ours).all()
    assert 0.7 < np.median(ours / published) < 1.7


def test_random_errors_on_the_simulated_night():
    about = poise().meta["calibration"]
    random, systematic = (np.array(about[f"{k}_variance_deg2"]) for k in ("random", "systematic"))
    set_deg = np.degrees(rms([each.values_rad.std(axis=0, ddof=1) for each in sets()])) / 12**0.5
    assert np.mean(random / 12 > systematic) > 0.5
    assert 0.2 < set_deg < 0.4


def test_the_contrast_at_one_sigma():
    curve = kp.contrast_curve(poise(), sigma=1, subtract=three_sources(), min_sep_mas=26)
    assert 8 < np.median(curve.dmag) < 9.5


def test_extreme_adaptive_optics_meets_the_drift_at_ten_magnitudes():
    bright = kp.Observation(photons_per_m2=1e10, piston_rad=0.25, cutoff_hz=100)
    with_drift = kp.error_budget(MASK, bright).contrast_curve(sigma=1)
    without = kp.error_budget(MASK, replace(bright, drift_rad=0)).contrast_curve(sigma=1)
    # The paper says "about 10 magnitudes", and that it is then the drift that limits.
    assert np.median(with_drift.dmag) == pytest.approx(10, abs=0.5)
    assert np.median(without.dmag) > np.median(with_drift.dmag) + 0.5

    # With a perfect flat field too, only section 2.2's piston noise is left.
    perfect = kp.error_budget(MASK, replace(bright, drift_rad=0, flat_error=0))
    curve = perfect.contrast_curve(sigma=1)
    closure_phase_rad = theory.long_exposure_error_rad(
        0.25, 100, bright.n_frames * bright.exposure_s
    )
    kernel_rad2 = closure_phase_rad**2 / 3
    uv_per_mas = MASK.baselines_m / 2.124e-6 * RAD_PER_MAS
    phases_rad = core.companion_phase(uv_per_mas, offsets_mas(curve.sep_mas[20], curve.pa_deg))
    flux_error = np.median(core.contrast_error(phases_rad @ MASK.kernel.T, kernel_rad2))
    assert curve.dmag[20] == pytest.approx(-2.5 * np.log10(flux_error), abs=0.1)


def test_figure_5_and_the_priors_share_of_its_flux():
    image = kp.maxent(poise(), field_mas=300)
    assert image.chi2_reduced == pytest.approx(1, abs=0.01)
    assert 0.009 < image.total_flux < 0.016
    peak_mas = image.axis_mas[list(np.unravel_index(image.flux.argmax(), image.flux.shape))][::-1]
    assert min(np.hypot(*(c.offset_mas - peak_mas)) for c in TRUTH) < poise().resolution_mas / 2
    no_data = kp.maxent(poise(), field_mas=300, alpha=1e12)
    assert no_data.total_flux == pytest.approx(0.02 / np.e, rel=0.01)


def test_point_symmetric_flux_gives_no_phase():
    data = kp.datasets.simulated_binary()
    pair = [kp.Companion(80, pa_deg, 4) for pa_deg in (30, 210)]
    assert data.residuals(pair) == pytest.approx(data.residuals(), abs=1e-6)
    assert data.chi2(pair[0]) > 2 * data.chi2()
