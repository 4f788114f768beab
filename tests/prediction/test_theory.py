"""Each formula of section 2 against a Monte Carlo, and against simulated frames."""

from dataclasses import replace

import numpy as np
import pytest

import kpwidgets as kp
from kpwidgets.base.errors import collect_warnings
from kpwidgets.core import phase_errors as theory
from kpwidgets.prediction.refraction import refractivity

KECK = kp.Pupil.named("keck-9")
MONO = kp.Filter("line", 2.124)


def closure_phases(pupil=KECK, *, seed=0, options=None, **changes):
    """Those of simulated frames, less what cutting out a perfect frame leaves."""
    changes.setdefault("filter", MONO)
    camera = {key: changes[key] for key in ("filter", "frame_pixels") if key in changes}
    frames = kp.simulate(pupil, kp.Observation.ideal(**changes), seed=seed, **(options or {}))
    frames = replace(frames, images=frames.images - changes.get("background_per_pixel", 0))
    perfect = kp.simulate(pupil, kp.Observation.ideal(**camera))
    phases = np.angle(frames.visibilities() / perfect.visibilities()) @ pupil.closure_matrix.T
    return np.angle(np.exp(1j * phases))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def nearest_hole(x_m, y_m):
    return np.abs((x_m + 1j * y_m)[..., None] - KECK.holes_m @ [1, 1j]).argmin(axis=-1)


def brownian(n_steps):
    """Minus half the structure function (t/t0)^(5/3) over one t0, and a root of it."""
    times = (np.arange(n_steps) + 0.5) / n_steps
    covariance = -0.5 * np.abs(times[:, None] - times) ** (5 / 3)
    centring = np.eye(n_steps) - 1 / n_steps
    variances, modes = np.linalg.eigh(centring @ covariance @ centring)
    return covariance, modes * np.sqrt(np.abs(variances))


def test_pistons_leave_the_bispectrum_alone():
    rng = np.random.default_rng(0)
    phases = 0.2 * rng.standard_normal((5, 3, 20))
    shifted = phases + rng.uniform(-9, 9, (5, 3, 1))
    for function in (theory.bispectrum, theory.third_order_bispectrum):
        assert function(shifted) == pytest.approx(function(phases), abs=1e-12)


def test_the_expansion_errs_at_fourth_and_fifth_order():
    shape = np.random.default_rng(1).standard_normal((3, 30))
    large, small = (
        theory.bispectrum(size * shape) - theory.third_order_bispectrum(size * shape)
        for size in (0.02, 0.01)
    )
    assert large.real / small.real == pytest.approx(2**4, rel=0.01)
    assert large.imag / small.imag == pytest.approx(2**5, rel=0.01)


def test_amplitude_errors_make_the_closure_phase_first_order_in_phase():
    shape, gain = np.random.default_rng(2).standard_normal((2, 3, 30))
    large, small = (np.angle(theory.bispectrum(s * shape, 1 + 0.2 * gain)) for s in (2e-3, 1e-3))
    assert large / small == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(("piston_rad", "bias"), [(0.3, 0.01), (0.5, 0.01), (0.7, 0.03)])
def test_long_exposures_against_exact_pistons(piston_rad, bias):
    rng, n_holes, n_pistons = np.random.default_rng(3), 30, 1000
    a, b, c = np.array([rng.permutation(n_holes)[:3] for _ in range(3000)]).T
    errors = []
    for _ in range(150):
        field = np.exp(1j * piston_rad * rng.standard_normal((n_holes, n_pistons)))
        fringes = field.conj() @ field.T
        errors.append(np.angle(fringes[a, b] * fringes[b, c] * fringes[c, a]))
    expected = theory.long_exposure_error_rad(piston_rad, 10, 100)
    assert rms(errors) == pytest.approx(expected, rel=bias + 0.01)  # the sample is good to 0.4%


def test_long_exposures_against_the_simulator():
    measured = rms(closure_phases(piston_rad=0.5, n_frames=150, cutoff_hz=10, exposure_s=20))
    assert measured == pytest.approx(theory.long_exposure_error_rad(0.5, 10, 20), rel=0.04)


def test_the_examples_of_section_2_8():
    temporal = [theory.long_exposure_error_rad(piston, 10, 100) for piston in (0.3, 0.5)]
    assert np.degrees(temporal) == pytest.approx([0.085, 0.39], rel=0.01)
    assert np.degrees(theory.photon_error_rad(9, 1e6)) == pytest.approx(0.63, abs=0.005)


def test_white_noise_is_a_case_of_the_general_formula():
    general = theory.third_order_error_rad(0.3**2 * np.eye(500))
    assert general == pytest.approx(theory.long_exposure_error_rad(0.3, 5, 100), rel=0.004)


def test_the_short_exposure_coefficient():
    covariance, root = brownian(40)
    assert theory.third_order_error_rad(covariance) == pytest.approx(0.0188, rel=0.005)
    phases = 0.1 ** (5 / 6) * np.random.default_rng(4).standard_normal((30_000, 3, 40)) @ root.T
    measured = rms(np.angle(theory.bispectrum(phases)))
    assert measured == pytest.approx(theory.short_exposure_error_rad(0.002, 0.02), rel=0.04)


def test_short_exposures_against_the_simulator():
    n_frames, n_steps = 80, 16
    draws = np.random.default_rng(5).standard_normal((9, n_frames, n_steps))
    pistons = 0.2 ** (5 / 6) * (draws @ brownian(n_steps)[1].T).reshape(9, -1)

    def air(x_m, y_m, time_s):
        return pistons[nearest_hole(x_m, y_m), int(time_s * n_steps)]

    options = {"aberrations": air, "steps_per_frame": n_steps}
    measured = rms(closure_phases(n_frames=n_frames, exposure_s=1, options=options))
    assert measured == pytest.approx(theory.short_exposure_error_rad(1, 5), rel=0.15)


def test_the_cube_law_and_its_drift_against_the_simulator():
    steps = np.linspace(-0.55, 0.55, 15)
    disc = (steps + 1j * steps[:, None]).ravel()
    disc = disc[np.abs(disc) <= 0.55]
    holes = KECK.holes_m @ [1, 1j]

    def screen(rms_rad, seed):
        """Kolmogorov phase with no piston, each hole from a distant part of the sky."""
        waves = kp.Kolmogorov(1, 300, seed=seed)
        far = 1e4 * np.random.default_rng(seed).standard_normal((9, 2)) @ [1, 1j]
        inside = waves((far[:, None] + disc).real, (far[:, None] + disc).imag)
        scale = rms_rad / np.sqrt(inside.var(axis=1).mean())

        def phase(x_m, y_m, time_s):
            hole = nearest_hole(x_m, y_m)
            position = x_m + 1j * y_m - holes[hole] + far[hole]
            return scale * (waves(position.real, position.imag) - inside.mean(axis=1)[hole])

        return phase

    static, drifted = (
        np.array(
            [
                closure_phases(options={"aberrations": [screen(0.3, n), screen(drift, 99 + n)]})
                for n in range(16)
            ]
        )
        for drift in (0, 0.1)
    )
    assert rms(static) == pytest.approx(theory.spatial_error_rad(0.3), rel=0.25)
    assert rms(drifted - static) == pytest.approx(theory.drift_error_rad(0.3, 0.1), rel=0.25)


@pytest.mark.parametrize(("band", "coefficient"), [(MONO, 0.19), ("Kp", 0.23)])
def test_the_flat_field_stays_under_the_bound(band, coefficient):
    measured = rms([closure_phases(filter=band, flat_error=0.01, seed=n) for n in range(12)])
    assert measured == pytest.approx(theory.flat_field_error_rad(0.01, 1, coefficient), rel=0.1)
    assert measured < theory.flat_field_error_rad(0.01)


def test_dispersion_across_h_saturates_near_the_flux_ratio():
    blue, red = refractivity([1.49, 1.78], 2600)
    angle_mas = theory.dispersion_angle_mas(blue - red, 45)
    assert angle_mas == pytest.approx(33, abs=1)
    with pytest.warns(kp.KpwidgetsWarning, match="saturates"):
        linear_rad = theory.dispersion_phase_rad(0.1, 0.1, angle_mas, 8, 1.635)
    assert linear_rad == pytest.approx(0.05, abs=0.003)
    sky = {"filter": "H", "zenith_deg": 45, "altitude_m": 2600}
    change = closure_phases(**sky, spectral_difference=0.01) - closure_phases(**sky)
    assert 0.003 < np.abs(change).max() < 0.02


@pytest.mark.parametrize(("band", "error_deg"), [(MONO, 0.56), ("Kp", 0.74)])
def test_photon_noise_against_the_simulator(band, error_deg):
    light = {"photons_per_m2": 1e6 / KECK.area_m2, "photon_noise": True}
    measured = rms(closure_phases(filter=band, n_frames=120, **light))
    # Counting the photons within the frame, as the simulator does, strengthens faded fringes.
    assert np.degrees(measured) == pytest.approx(error_deg, rel=0.07)
    # The formula takes the sides of a triangle as independent, which overstates the error.
    formula = theory.photon_error_rad(9, 1e6, 1 if band is MONO else 0.79)
    assert 0.85 < measured / formula < 0.95


def test_read_and_background_noise_against_the_simulator():
    noise = {"photon_noise": True, "read_noise": 30, "background_per_pixel": 900}
    light = {"photons_per_m2": 1e6 / KECK.area_m2, "frame_pixels": 128}
    measured = rms(closure_phases(n_frames=100, **noise, **light))
    expected = theory.photon_error_rad(9, 1e6, 1, 900 * 128**2, 128**2, 30)
    assert measured == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize(
    ("function", "inside", "outside"),
    [
        (theory.third_order_bispectrum, [0.1 * np.eye(3)], [9 * np.eye(3)]),
        (theory.third_order_error_rad, [0.1 * np.eye(9)], [np.eye(9)]),
        (theory.long_exposure_error_rad, (0.7, 10, 10), (0.8, 10, 10)),
        (theory.long_exposure_error_rad, (0.3, 10, 3), (0.3, 10, 0.5)),
        (theory.short_exposure_error_rad, (0.5, 1), (0.6, 1)),
        (theory.spatial_error_rad, [0.35], [0.4]),
        (theory.drift_error_rad, (0.3, 0.1), (0.4, 0.4)),
        (theory.flat_field_error_rad, (1e-3, 0.3), (0.1, 0.01)),
        (theory.dispersion_angle_mas, (1e-7, 70), (1e-7, 72)),
        (theory.dispersion_phase_rad, (0.1, 0.1, 3, 8, 1.6), (0.1, 0.1, 30, 8, 1.6)),
        (theory.photon_error_rad, (9, 1e4), (9, 100)),
    ],
)
def test_formulas_warn_outside_their_range_alone(function, inside, outside):
    with collect_warnings() as warnings:
        function(*inside)
    assert not warnings
    with pytest.warns(kp.KpwidgetsWarning):
        assert np.isfinite(function(*outside))


@pytest.mark.parametrize(
    ("function", "args", "cause"),
    [
        (theory.bispectrum, [np.zeros((4, 5))], "shape"),
        (theory.bispectrum, [[[0, 1], [2], [3]]], "shape"),
        (theory.bispectrum, [np.zeros((3, 5)), np.ones((3, 4))], "amplitudes"),
        (theory.third_order_bispectrum, [np.full((3, 2), np.nan)], "NaN"),
        (theory.third_order_error_rad, [np.zeros((3, 2))], "square"),
        (theory.third_order_error_rad, [1 - np.eye(3)], "structure function"),
        (theory.long_exposure_error_rad, (0.3, 0, 1), "cutoff_hz"),
        (theory.flat_field_error_rad, (1e-3, 0), "visibility"),
        (theory.dispersion_angle_mas, (1e-7, 90), "zenith_deg"),
        (theory.photon_error_rad, (2, 1e6), "n_holes"),
    ],
)
def test_bad_input(function, args, cause):
    with pytest.raises(kp.InputError, match=cause):
        function(*args)
