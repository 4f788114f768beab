"""The simulator, against plain sums over the pupil and against the paper's formulas."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j0, j1

import kpwidgets as kp
from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.plots.common import new_figure
from kpwidgets.plots.frames import plot_frames
from kpwidgets.prediction.refraction import refraction_mas
from kpwidgets.prediction.rendering.fourier_optics import sample_pupil
from kpwidgets.prediction.spectrum import sample_band

KECK_9 = kp.Pupil.named("keck-9")
LINE = kp.Filter("line", 2.124)
KP = KECK_9.filter("Kp")


def ideal(**changes):
    return kp.Observation.ideal(**{"filter": LINE} | changes)


def closure_rad(frames, window_pixels=None):
    sums = np.angle(frames.visibilities(window_pixels)) @ frames.pupil.closure_matrix.T
    return np.angle(np.exp(1j * sums))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def centroid(image):
    steps = np.arange(len(image)) - len(image) // 2
    return np.array([image.sum(axis=0) @ steps, image.sum(axis=1) @ steps]) / image.sum()


def airy_fringes(x, y):
    """The perfect image of the Keck mask, at angles given in wavelengths per metre."""
    radius = np.pi * 1.1 * np.hypot(x, y) + 1e-12
    fringes = sum(np.exp(2j * np.pi * (hx * x + hy * y)) for hx, hy in KECK_9.holes_m)
    return np.abs(fringes * j1(radius) / radius) ** 2


def transfer_closure_rad(pupil, wave, gain=0.0):
    """Closure phases straight from the sampled pupil, free of the frame's edge."""
    patches = sample_pupil(pupil, 0.1, False)
    fields = patches.amplitudes * np.exp(gain + 1j * wave(*patches.coordinates_m))
    return np.angle(patches.transfer(fields)[1:, 0, 0]) @ pupil.closure_matrix.T


def test_a_perfect_mask_gives_fringes_under_an_airy_pattern():
    image = kp.simulate(KECK_9, ideal(), pupil_step_m=0.03).images[0]
    steps = (np.arange(112) - 56) * 9.971 * RAD_PER_MAS / 2.124e-6
    expected = airy_fringes(*np.meshgrid(steps, steps))
    assert image.sum() == pytest.approx(1e5 * KECK_9.area_m2)
    assert np.abs(image / image.max() - expected / expected.max()).max() < 1e-3


@pytest.mark.parametrize(("name", "n_pixels"), [("keck-9", 40), ("niriss", 33), ("pharo", 24)])
def test_frames_equal_a_plain_sum_over_the_pupil(name, n_pixels):
    pupil = kp.Pupil.named(name)
    wavelength_um = pupil.filters[0].wavelength_um
    observation = ideal(filter=kp.Filter("line", wavelength_um), frame_pixels=n_pixels)
    wave, gain = kp.Sinusoid(0.5, 0.4, 20, 50), kp.Sinusoid(0.1, 0.3, 100)
    companion = kp.Companion(90, 70, 1)
    frames = kp.simulate(
        pupil, observation, companion, aberrations=wave, amplitude_errors=gain, pupil_step_m=0.06
    )
    patches = sample_pupil(pupil, 0.06, False)
    x_m, y_m = (axis.ravel() for axis in np.broadcast_arrays(*patches.coordinates_m))
    field = patches.amplitudes.ravel() * np.exp(gain(x_m, y_m) + 1j * wave(x_m, y_m))
    steps_mas = (np.arange(n_pixels) - n_pixels // 2) * pupil.pixel_scale_mas
    rad_per_m_mas = 2j * np.pi * RAD_PER_MAS * 1e6 / wavelength_um
    east, north = companion.offset_mas
    expected = 0
    for flux, x_mas, y_mas in ((1, 0, 0), (companion.flux_ratio, -east, north)):
        rows = np.exp(rad_per_m_mas * np.outer(steps_mas - y_mas, y_m))
        columns = np.exp(rad_per_m_mas * np.outer(steps_mas - x_mas, x_m))
        expected += flux * np.abs((rows * field) @ columns.T) ** 2
    image = frames.images[0]
    assert np.abs(image - expected * image.sum() / expected.sum()).max() < 1e-11 * image.max()


def test_the_phase_of_a_baseline_is_the_second_hole_less_the_first():
    pistons = np.random.default_rng(1).uniform(-0.5, 0.5, 9)

    def screen(x_m, y_m, time_s):
        offsets = np.stack([x_m, y_m], axis=-1)[..., None, :] - KECK_9.holes_m
        return pistons[np.linalg.norm(offsets, axis=-1).argmin(axis=-1)]

    frames = kp.simulate(KECK_9, ideal(frame_pixels=256), aberrations=screen)
    first, second = np.triu_indices(9, 1)
    phases = np.angle(frames.visibilities()[0])
    assert phases == pytest.approx(pistons[second] - pistons[first], abs=4e-3)


@pytest.mark.parametrize("to_sky", [0.0, 130.0, [[0.6, -0.8], [0.8, 0.6]]])
def test_a_scene_has_the_visibility_of_the_convention(to_sky):
    scene = [kp.Companion(80, 40, 2), kp.Companion(150, 250, 3)]
    frames = kp.simulate(KECK_9, ideal(frame_pixels=256), scene, to_sky=to_sky)
    uv_per_mas = frames.uv_m * RAD_PER_MAS / 2.124e-6
    model = 1 + sum(c.flux_ratio * np.exp(-2j * np.pi * uv_per_mas @ c.offset_mas) for c in scene)
    assert np.angle(frames.visibilities()[0]) == pytest.approx(np.angle(model), abs=3e-3)


def test_east_is_to_the_left_and_an_offset_moves_the_star():
    observation = ideal(frame_pixels=64)
    pair = kp.simulate("pharo", observation, kp.Companion(500, 90, 1)).images[0]
    assert pair[32, 12] > 100 * pair[32, 52]
    moved = kp.simulate("pharo", observation, offset_pixels=(5, -3)).images[0]
    assert np.unravel_index(moved.argmax(), moved.shape) == (29, 37)


def test_a_ring_of_many_points_has_a_bessel_visibility():
    ring = [kp.Companion(60, angle, 2.5 * np.log10(3000)) for angle in np.arange(1500) * 0.24]
    star, both = (kp.simulate(KECK_9, ideal(frame_pixels=192), scene) for scene in (None, ring))
    cycles = np.hypot(*KECK_9.baselines_m.T) * 60 * RAD_PER_MAS / 2.124e-6
    expected = (1 + 0.5 * j0(2 * np.pi * cycles)) / 1.5
    assert (both.visibilities() / star.visibilities())[0] == pytest.approx(expected, abs=5e-3)


def test_the_band_equals_a_sum_of_many_single_wavelengths():
    def spectrum(wavelength_um):
        return 1.0 + 3 * (wavelength_um > 2.124)

    def tilt(x_m, y_m, time_s):
        return 0.3 * x_m

    # A tilt is a path difference, so it moves every colour alike.
    shift_pixels = -0.3 / (2 * np.pi) * 2.124e-6 / RAD_PER_MAS / 9.971
    image = kp.simulate(KECK_9, ideal(filter=KP), spectrum=spectrum, aberrations=tilt).images[0]
    expected = 0
    for wavelength_um in KP.wavelength_um + KP.bandwidth_um * ((np.arange(60) + 0.5) / 60 - 0.5):
        steps = (np.arange(112) - 56) * 9.971 * RAD_PER_MAS * 1e6 / wavelength_um
        x, y = np.meshgrid(steps - shift_pixels * (steps[1] - steps[0]), steps)
        expected += spectrum(wavelength_um) * airy_fringes(x, y) / wavelength_um**2
    assert np.abs(image / image.max() - expected / expected.max()).max() < 1.5e-3


def test_a_cool_star_is_redder_and_a_spectral_difference_sits_at_the_edge():
    wavelengths, shares = sample_band(KP, 600.0, 5)
    fine = np.linspace(1.9485, 2.2995, 20001)
    planck = fine**-4 / np.expm1(14387.77 / 600 / fine)
    assert wavelengths @ shares == pytest.approx(fine @ planck / planck.sum(), abs=2e-5)
    wavelengths, shares = sample_band(KP, None, 5, red_share=0.1)
    assert wavelengths @ shares == pytest.approx(0.9 * 2.124 + 0.1 * 2.2995)


def test_noise_free_frames_are_band_limited():
    observation = ideal(filter=KP, static_rad=0.5, piston_rad=0.4, n_frames=2, zenith_deg=40)
    images = kp.simulate(KECK_9, observation, kp.Companion(100, 20, 2)).images
    window = np.kaiser(112, 30)
    power = np.abs(np.fft.fft2(images * np.outer(window, window)))
    frequency = np.abs(np.fft.fftfreq(112))
    beyond = np.maximum.outer(frequency, frequency) > 0.36
    assert power[:, beyond].max() < 1e-11 * power.max()


def test_closure_phase_is_of_third_first_and_second_order_as_section_2_1_says():
    def power(pupil, gain_per_rad=0.0):
        errors = []
        for size in (0.002, 0.004):
            x_m, y_m = sample_pupil(pupil, 0.1, False).coordinates_m
            gain = gain_per_rad * kp.Sinusoid(size, 0.5, 80)(x_m, y_m)
            errors.append(rms(transfer_closure_rad(pupil, kp.Sinusoid(size, 0.7, 25, 10), gain)))
        return np.log2(errors[1] / errors[0])

    unequal = KECK_9.with_holes(KECK_9.holes_m, np.linspace(0.9, 1.1, 9))
    assert [power(KECK_9), power(unequal), power(KECK_9, 1)] == pytest.approx([3, 1, 2], abs=0.02)


def test_frames_give_the_exact_bispectrum():
    wave = kp.Sinusoid(0.5, 0.6, 25, 10)
    steps = np.linspace(-0.55, 0.55, 60)
    grid = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    points = KECK_9.holes_m[:, None] + grid[np.hypot(*grid.T) <= 0.55]
    phases = wave(points[..., 0], points[..., 1])[KECK_9.triangles]
    exact = np.angle(kp.theory.bispectrum(phases))
    measured = closure_rad(kp.simulate(KECK_9, ideal(frame_pixels=384), aberrations=wave))[0]
    assert rms(measured - exact) < 0.05 * rms(exact)


def test_piston_noise_fades_the_fringes_and_follows_the_cube_law():
    frames = kp.simulate(KECK_9, ideal(piston_rad=0.4, n_frames=120, frame_pixels=160))
    still = kp.simulate(KECK_9, ideal(frame_pixels=160))
    fading = np.abs(frames.visibilities() / still.visibilities()).mean()
    assert fading == pytest.approx(np.exp(-0.16), rel=0.01)
    scatter = rms(closure_rad(frames).std(axis=0))
    assert scatter == pytest.approx(0.4**3 * np.sqrt(3 / 200), rel=0.06)


def test_a_full_aperture_in_cells_is_the_same_aperture():
    whole = kp.simulate("pharo", ideal(frame_pixels=32, static_rad=0.3)).images
    cells = kp.simulate("pharo", ideal(frame_pixels=32, static_rad=0.3, piston_rad=1e-9)).images
    assert np.abs(cells - whole).max() < 1e-8 * whole.max()
    shaken = kp.simulate("pharo", ideal(frame_pixels=32, static_rad=0.3, piston_rad=0.5)).images
    assert 0.75 < shaken.max() / whole.max() < 0.9


def test_a_moving_aberration_is_sampled_in_each_frame_and_within_it():
    wave = kp.Sinusoid(0.5, 0.5, speed_m_s=0.5)  # a period of 4 s
    observation = ideal(n_frames=5, exposure_s=1, frame_pixels=32)
    images = kp.simulate(KECK_9, observation, aberrations=wave).images
    assert images[4] == pytest.approx(images[0])
    assert np.abs(images[1] - images[0]).max() > 0.02 * images.max()
    later = kp.simulate(KECK_9, observation, aberrations=wave, start_s=1).images
    assert later[0] == pytest.approx(images[1])
    long = replace(observation, n_frames=1, exposure_s=4)
    blurred = kp.simulate(KECK_9, long, aberrations=wave, steps_per_frame=4).images[0]
    assert np.abs(blurred - images[:4].mean(axis=0)).max() < 0.01 * blurred.max()


def test_a_kolmogorov_screen_has_its_rms_slope_wind_and_drift():
    x_m, y_m = np.random.default_rng(0).uniform(-500, 500, (2, 4000))
    screen = kp.Kolmogorov(0.7, outer_scale_m=300, inner_scale_m=0.001)
    near, far = (np.var(screen(x_m + r, y_m) - screen(x_m, y_m)) for r in (0.05, 0.5))
    assert np.log10(far / near) == pytest.approx(5 / 3, abs=0.1)
    drifting = kp.Kolmogorov(0.7, drift_time_s=10, seed=3)
    now, later = drifting(x_m, y_m, 0), drifting(x_m, y_m, 10)
    assert now.std() == pytest.approx(0.7, rel=0.05)
    assert np.corrcoef(now, later)[0, 1] == pytest.approx(np.exp(-0.5), abs=0.1)
    blown = kp.Kolmogorov(0.7, wind_m_s=(3, -1))
    row, column = x_m[None, :5], y_m[:7, None]
    assert blown(row + 6, column - 2, 2) == pytest.approx(blown(*np.broadcast_arrays(row, column)))


def test_dispersion_lifts_blue_light_towards_the_zenith():
    def blue(wavelength_um):
        return wavelength_um < 1.5

    band = KECK_9.filter("H")
    images = [
        kp.simulate(KECK_9, ideal(filter=band, zenith_deg=z), spectrum=blue).images[0]
        for z in (0, 45)
    ]
    lift_mas = np.subtract(*refraction_mas([1.4925, 1.633], 45, 4145))
    assert lift_mas > 10
    shift_mas = (centroid(images[1]) - centroid(images[0])) * 9.971
    assert shift_mas == pytest.approx([0, lift_mas], abs=0.1 * lift_mas)


def test_the_noise_has_the_variance_of_photons_background_and_readout():
    quiet = ideal(frame_pixels=32, n_frames=200, background_per_pixel=50.0, photons_per_m2=1e4)
    mean = kp.simulate(KECK_9, quiet).images[0]
    noisy = kp.simulate(KECK_9, replace(quiet, photon_noise=True, read_noise=6.0)).images
    assert mean.sum() == pytest.approx(1e4 * KECK_9.area_m2 + 50 * 32**2)
    scaled = (noisy - mean) / np.sqrt(mean + 36)
    assert (scaled.mean(), scaled.std()) == pytest.approx((0, 1), abs=0.01)


def test_the_detector_has_its_flat_field_and_defects():
    observation = ideal(frame_pixels=50, n_frames=40)
    clean = kp.simulate(KECK_9, observation).images
    flat = kp.simulate(KECK_9, replace(observation, flat_error=0.01)).images / clean
    assert flat[0].std() == pytest.approx(0.01, rel=0.05)
    assert flat[0] == pytest.approx(flat[-1])

    spotted = kp.simulate(KECK_9, observation, bad_pixel_fraction=0.02)
    assert spotted.bad.sum() == 50
    assert np.array_equal(spotted.images[3] != clean[3], spotted.bad)
    assert 10 < np.sum(spotted.images[0] == 0) < 40

    clipped = kp.simulate(KECK_9, observation, saturation=1000)
    assert clipped.saturation == 1000 < clean.max()
    assert np.array_equal(clipped.images, np.minimum(clean, 1000))

    struck = kp.simulate(KECK_9, observation, cosmic_rays=5)
    assert struck.bad is None
    assert np.sum(struck.images > clean) == pytest.approx(200, abs=45)


def test_a_seed_repeats_and_a_fresh_one_is_recorded():
    observation = kp.Observation(frame_pixels=16, n_frames=2)
    fresh = kp.simulate(KECK_9, observation, seed=None)
    seed = fresh._recipe["kwargs"]["seed"]
    assert np.array_equal(kp.simulate(KECK_9, observation, seed=seed).images, fresh.images)
    assert not np.array_equal(kp.simulate(KECK_9, observation, seed=seed + 1).images, fresh.images)


def test_a_pupil_with_no_filter_gets_kp_and_a_note():
    bare = kp.Pupil(KECK_9.holes_m, 1.1)
    small = kp.Observation.ideal(frame_pixels=16)
    with pytest.warns(kp.KpwidgetsWarning, match="no filter, so Keck's Kp is assumed"):
        assumed = kp.simulate(bare, small)
    assert len(assumed.notes) == 1

    chosen = kp.simulate(bare, replace(small, filter=KP))
    assert not chosen.notes
    assert np.array_equal(chosen.images, assumed.images)
    assert not kp.simulate(KECK_9, small).notes

    with pytest.warns(kp.KpwidgetsWarning, match="no filter") as caught:
        night = kp.simulate_night(bare, small, n_target_sets=1, n_calibrator_sets=1)
    assert len(caught) == 1
    assert [frames.notes for frames in night] == [assumed.notes] * 2


def test_overlapping_holes_warn():
    with pytest.warns(kp.KpwidgetsWarning, match="overlap"):
        kp.simulate(kp.Pupil([(0, 0), (0.8, 0), (1, 3)], 1.0), ideal())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observation": kp.Observation(n_frames=100, frame_pixels=1024)}, "limit.*n_frames"),
        ({"observation": kp.Observation(cutoff_hz=1e9)}, "pistons"),
        ({"companions": kp.Companion(1e6, 0, 1)}, "closer companions"),
        ({"aberrations": 0.3}, "Sinusoid"),
        ({"aberrations": lambda x, y, t: x * np.nan}, "NaN"),
        ({"aberrations": lambda x, y, t: np.zeros(3)}, "for each point"),
        ({"spectrum": lambda w: -w}, "negative"),
        ({"spectrum": "hot"}, "kelvin"),
        ({"offset_pixels": (500, 0)}, "off the frame"),
        ({"bad_pixel_fraction": 2}, "bad_pixel_fraction"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(kp.InputError, match=message):
        kp.simulate(KECK_9, **options)


def test_the_plot_says_simulated_and_hides_bad_pixels():
    frames = kp.simulate(KECK_9, ideal(frame_pixels=20, n_frames=2), bad_pixel_fraction=0.1)
    ax = plot_frames(frames, new_figure(4, 4).subplots(), frame=1)
    assert "simulated" in ax.get_title()
    assert np.array_equal(ax.images[0].get_array().mask, frames.bad)
