"""The simulator with scenes that are more than point sources."""

import numpy as np
import pytest

import kpwidgets as kp

IDEAL = kp.Observation.ideal(n_frames=1, frame_pixels=48)
RING = kp.Ring(radius_mas=60, inclination_deg=50, pa_deg=110, dmag=1, asymmetry=0.7)


def image(scene, pupil="keck-9", observation=IDEAL, **options):
    return kp.simulate(pupil, observation, scene, progress=False, **options).images[0]


def apart(first, second):
    return np.abs(first - second).max() / first.max()


@pytest.mark.parametrize("pupil", ["keck-9", "pharo"])
def test_a_ring_gives_the_image_of_many_points_along_it(pupil):
    mirrored = [[0.6, 0.8], [0.8, -0.6]]
    options = {"to_sky": mirrored, "offset_pixels": (1.3, -2), "pupil_step_m": 0.05}
    ring = image(RING, pupil, **options)
    assert apart(ring, image(RING.as_companions(90), pupil, **options)) < 1e-4
    assert apart(ring, image(None, pupil, **options)) > 0.05


def test_a_scene_sees_each_wavelength_and_the_date():
    def law(wavelength_um, mjd):
        return {"sep_mas": 50 * wavelength_um / 2.124, "pa_deg": mjd - 60000}

    def by_hand(u, v, wavelength_um, mjd):
        return np.exp(-2j * np.pi * u * 50 * wavelength_um / 2.124)  # due east

    options = {"mjd": 60090, "pupil_step_m": 0.05}
    moving = image(kp.Varying(kp.Companion(1, 0, 1), law), **options)
    assert apart(moving, image(kp.Custom(by_hand, dmag=1), **options)) < 1e-4
    assert 1e-3 < apart(moving, image(kp.Companion(50, 90, 1), **options)) < 0.05
    with pytest.raises(kp.InputError, match="dates"):
        image(kp.Varying(kp.Companion(1, 0, 1), law))


def test_resolved_flux_lowers_a_masks_amplitudes_alike():
    wide = kp.Observation.ideal(n_frames=1)
    frames = [kp.simulate("niriss", wide, each) for each in (kp.ResolvedFlux(0.25), None)]
    halo, star = kp.extract(frames, amplitudes=True)
    assert halo.amplitudes.mean / star.amplitudes.mean == pytest.approx(0.64, abs=0.008)
    with pytest.warns(kp.KpwidgetsWarning, match="resolved flux is left out"):
        image(kp.ResolvedFlux(0.25), "pharo")


def test_a_night_moves_its_scene_and_resolves_its_calibrators():
    def orbit(wavelength_um, mjd):
        return {"pa_deg": 2e4 * (mjd - 55524)}

    planet = kp.Varying(kp.Companion(80, 0, 2), orbit)
    options = {"n_target_sets": 2, "n_calibrator_sets": 2, "pa_deg": 0, "pupil_step_m": 0.05}
    in_space = kp.Observation.ideal(n_frames=1, frame_pixels=48, altitude_m=None)
    night = kp.simulate_night(
        "keck-9", in_space, planet, calibrator_diameter_mas={"calibrator 2": 20}, **options
    )
    scenes = {"Calibrator 1": None, "Calibrator 2": kp.Star(20)}
    for frames in night:
        scene = scenes.get(frames.star, kp.Companion(80, 2e4 * (frames.mjd - 55524), 2))
        assert apart(frames.images[0], image(scene, "keck-9", in_space, pupil_step_m=0.05)) < 1e-5
    with pytest.raises(kp.InputError, match="Choose from Calibrator 1, Calibrator 2"):
        kp.simulate_night("keck-9", in_space, calibrator_diameter_mas={"Vega": 3})
