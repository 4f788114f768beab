"""The budget, the simulator and the mask optimiser, against the paper's formulas in the core.

The formulas apply to separate baselines at one wavelength, so that is where they are compared.
"""

import numpy as np
import pytest

import kpwidgets as kp
from kpwidgets.base.sky import RAD_PER_MAS, dmag_of, offsets_mas
from kpwidgets.core import phase_errors as theory
from kpwidgets.core.contrast import companion_phase, contrast_error
from kpwidgets.core.kernel import independent_kernel, phase_matrix
from kpwidgets.prediction.error_terms import Conditions, baseline_variance_rad2, covariances_rad2
from kpwidgets.prediction.fringe_response import MaskResponse, hole_phase
from kpwidgets.prediction.mask_merit import QuickLimit
from kpwidgets.prediction.refraction import refraction_mas, refractivity
from kpwidgets.prediction.rendering.fourier_optics import piston_coherence, sample_pupil

HOLE_M = 1.1
KECK = kp.Pupil.named("keck-9")
TRIANGLE = KECK.with_holes(KECK.holes_m[:3])
LINE = kp.Filter("line", 2.124)
CYCLES_PER_M_MAS = RAD_PER_MAS / 2.124e-6
# The paper counts all the star's light, so the frame must lose almost none.
WIDE_PIXELS = 1024


def term_rad(name, pupil=KECK, **cause):
    """Return one term of the budget at one wavelength, with no other cause of error."""
    budget = kp.error_budget(pupil, kp.Observation.ideal(filter=LINE, **cause))
    return next(term.sigma_rad for term in budget.terms if term.name == name)


def test_fast_piston_is_the_long_exposure_formula_over_the_whole_set():
    predicted = term_rad("fast piston", piston_rad=0.3, cutoff_hz=10, exposure_s=20, n_frames=5)
    assert predicted == pytest.approx(theory.long_exposure_error_rad(0.3, 10, 100))


def test_read_and_background_noise_are_the_photon_formula():
    # The formula also counts the star's own photon noise, which is negligible beside these.
    light = {"photons_per_m2": 1e6 / KECK.area_m2, "background_per_pixel": 300}
    camera = {"photon_noise": True, "read_noise": 20, "frame_pixels": WIDE_PIXELS, "n_frames": 4}
    n_pixels = 4 * WIDE_PIXELS**2
    expected = theory.photon_error_rad(9, 4e6, 1, 300 * n_pixels, n_pixels, 20)
    assert term_rad("read and background", **light, **camera) == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("n_holes", [3, 5, 9])
def test_photon_noise_is_the_formula_less_what_a_triangle_shares(n_holes):
    # The formula takes the sides of a triangle as independent. They share photons, which cancels
    # 2/M of the variance for M holes. Small holes at random form no other triangles by chance.
    pupil = KECK.with_holes(np.random.default_rng(0).uniform(-4, 4, (n_holes, 2)), 0.15)
    light = {"photons_per_m2": 1e6 / pupil.area_m2, "photon_noise": True}
    predicted = term_rad("photon noise", pupil, frame_pixels=WIDE_PIXELS, **light)
    expected = theory.photon_error_rad(n_holes, 1e6) * np.sqrt(1 - 2 / n_holes)
    assert predicted == pytest.approx(expected, rel=0.03)


def test_the_flat_field_is_the_formula_with_the_coefficient_of_simulated_frames():
    # tests/prediction/test_theory.py measures 0.19 for this mask. The paper's 0.3 is a bound.
    predicted = term_rad("flat field", flat_error=0.01)
    assert predicted == pytest.approx(theory.flat_field_error_rad(0.01, 1, 0.19), rel=0.1)
    # Piston noise of σ lowers the visibility to exp(−σ²).
    shaken = term_rad("flat field", flat_error=0.01, piston_rad=0.5)
    assert predicted < shaken < theory.flat_field_error_rad(0.01, np.exp(-0.25))


def test_the_aberrations_are_the_cube_law_and_its_drift():
    # A pure Kolmogorov spectrum needs a hole far inside the outer scale and far above the inner.
    pupil = KECK.scaled(10)
    screens = {"static_rad": 10, "drift_rad": 3, "outer_scale_m": 1e4}
    share_in_hole = hole_phase(10 * HOLE_M, 1e4, 0.2).variance ** 0.5
    static_rad = 10 * share_in_hole
    drift_rad = 3 * share_in_hole
    assert term_rad("static aberration", pupil, **screens) == pytest.approx(
        theory.spatial_error_rad(static_rad), rel=0.05
    )
    assert term_rad("drifting aberration", pupil, **screens) == pytest.approx(
        theory.drift_error_rad(static_rad, drift_rad), rel=0.05
    )


def test_the_phase_in_a_hole_has_the_third_order_error_of_the_simulators_screens():
    steps_m = np.linspace(-HOLE_M / 2, HOLE_M / 2, 24)
    disc_m = (steps_m + 1j * steps_m[:, None]).ravel()
    disc_m = disc_m[np.abs(disc_m) <= HOLE_M / 2]
    # A wave of amplitude a and vector k has the covariance |a|²·cos(k·r)/2.
    vectors, amplitudes, _ = kp.Kolmogorov(0.1, outer_scale_m=3)._waves
    waves = np.abs(amplitudes) * np.exp(1j * np.c_[disc_m.real, disc_m.imag] @ vectors)
    covariance_rad2 = (waves @ waves.conj().T).real / 2
    predicted = 0.1**3 * np.sqrt(3 * hole_phase(HOLE_M, 3, 0.2).cube)
    assert predicted == pytest.approx(theory.third_order_error_rad(covariance_rad2), rel=0.05)


def test_refraction_spreads_a_band_by_the_dispersion_angle():
    edges_um = [1.49, 1.78]
    blue, red = refractivity(edges_um, 2600)
    blue_mas, red_mas = refraction_mas(edges_um, 40, 2600)
    assert blue_mas - red_mas == pytest.approx(theory.dispersion_angle_mas(blue - red, 40))


def test_a_spectral_difference_is_the_dispersion_formula_in_a_narrow_band():
    narrow = kp.Filter("narrow", 2.124, 0.002)
    observation = kp.Observation.ideal(filter=narrow, zenith_deg=45, spectral_difference=0.01)
    covariance_rad2 = covariances_rad2(Conditions(KECK, observation))["spectral difference"]
    blue, red = refractivity([2.123, 2.125], observation.altitude_m)
    # The extra light lies half the dispersion angle from the middle of the image.
    offset_mas = theory.dispersion_angle_mas(blue - red, 45) / 2
    along_zenith_rad = [
        theory.dispersion_phase_rad(0.1, 0.1, offset_mas, length_m, 2.124)
        for length_m in np.hypot(*KECK.baselines_m.T)
    ]
    # The budget averages over the zenith's direction, which halves the variance.
    assert np.sqrt(2 * np.diag(covariance_rad2)) == pytest.approx(along_zenith_rad, rel=0.01)


def test_pistons_reach_the_fringes_through_the_phase_matrix():
    start, end = np.triu_indices(9, 1)
    expected = phase_matrix(start, end, np.arange(36), np.ones(36), 9)
    assert MaskResponse(KECK, 0).pistons == pytest.approx(expected)


def test_the_predicted_curve_is_the_contrast_error_of_the_budget():
    budget = kp.error_budget(KECK, kp.Observation(zenith_deg=40, spectral_difference=0.1))
    curve = budget.contrast_curve(3, min_sep_mas=30, max_sep_mas=200)
    fourier_covariance_rad2 = KECK.kernel.T @ budget.covariance_rad2 @ KECK.kernel
    kernel, variance_rad2 = independent_kernel(KECK.kernel, fourier_covariance_rad2)
    uv_per_mas = KECK.baselines_m * [-1, 1] * CYCLES_PER_M_MAS  # east is along −x
    positions_mas = offsets_mas(curve.sep_mas[:, None], curve.pa_deg)
    signal_rad = companion_phase(uv_per_mas, positions_mas) @ kernel.T
    expected = dmag_of(3 * contrast_error(signal_rad, variance_rad2))
    assert curve.dmag_map == pytest.approx(expected, abs=1e-3)


def test_the_optimisers_merit_is_the_contrast_error_of_independent_baselines():
    variance_rad2 = baseline_variance_rad2(KECK, np.hypot(*KECK.baselines_m.T))
    kernel, variance_rad2 = independent_kernel(KECK.kernel, np.diag(variance_rad2))
    quick = QuickLimit(KECK, None, 9, HOLE_M, KECK.telescope.diameter_m, 50, 150)
    signal_rad = companion_phase(KECK.baselines_m * CYCLES_PER_M_MAS, quick.offsets_mas) @ kernel.T
    dmag = dmag_of(contrast_error(signal_rad, variance_rad2))
    middle_of_each_ring = np.sort(dmag, axis=1)[:, 4:-4]
    (merit,) = quick.dmag((KECK.holes_m @ [1, 1j])[None])
    assert merit == pytest.approx(middle_of_each_ring.mean(), abs=1e-3)


def test_the_simulated_fringes_of_a_triangle_give_its_bispectrum():
    patches = sample_pupil(TRIANGLE, 0.1, in_cells=False)
    phases_rad = np.random.default_rng(0).normal(0, 0.8, patches.amplitudes.shape)
    transfer = patches.transfer(patches.amplitudes * np.exp(1j * phases_rad))
    _, ab, ac, bc = transfer[:, 0, 0]
    expected = theory.bispectrum(phases_rad.reshape(3, -1), patches.amplitudes.reshape(3, -1))
    assert np.angle(ab * bc / ac) == pytest.approx(np.angle(expected))


def test_the_simulated_pistons_of_a_triangle_give_its_bispectrum():
    patches = sample_pupil(TRIANGLE, 0.1, in_cells=False)
    ((_, ab, ac, bc),) = piston_coherence(patches, 0.5, np.ones(1), 40, np.random.default_rng(0))
    pistons_rad = 0.5 * np.random.default_rng(0).standard_normal((40, 3))
    assert ab * bc * ac.conj() == pytest.approx(complex(theory.bispectrum(pistons_rad.T)))
