"""Each component's visibility, against a direct Fourier sum over the pixels of its picture."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import kpwidgets as kp
from kpwidgets.scenes.frequencies import Frequencies

PIXEL_MAS = 0.25
EAST, NORTH = np.meshgrid(*2 * [PIXEL_MAS * np.arange(-200, 201)])
UV_PER_MAS = np.random.default_rng(0).uniform(-0.04, 0.04, (12, 2))


def along(pa_deg, east=EAST, north=NORTH):
    return east * np.sin(np.radians(pa_deg)) + north * np.cos(np.radians(pa_deg))


def about(sep_mas, pa_deg):
    pa_rad = np.radians(pa_deg)
    return EAST - sep_mas * np.sin(pa_rad), NORTH - sep_mas * np.cos(pa_rad)


def with_flux(picture, dmag):
    return picture / picture.sum() * 10 ** (-0.4 * dmag)


def disc(diameter_mas, darkening=0.0, sep_mas=0.0, pa_deg=0.0):
    radius_mas = np.hypot(*about(sep_mas, pa_deg))
    covered = np.clip((diameter_mas / 2 - radius_mas) / PIXEL_MAS + 0.5, 0, 1)
    mu = np.sqrt(np.maximum(1 - (2 * radius_mas / diameter_mas) ** 2, 0))
    return covered * (1 - darkening * (1 - mu))


def gaussian(fwhm_mas, ratio, axis_deg, sep_mas, pa_deg):
    major = along(axis_deg, *about(sep_mas, pa_deg))
    minor = along(axis_deg + 90, *about(sep_mas, pa_deg))
    return 0.5 ** ((major**2 + (minor / ratio) ** 2) / (fwhm_mas / 2) ** 2)


def fourier_sum(picture, uv_per_mas=UV_PER_MAS, east=EAST, north=NORTH):
    return np.array(
        [np.sum(picture * np.exp(-2j * np.pi * (u * east + v * north))) for u, v in uv_per_mas]
    )


def beside_a_point(picture, uv_per_mas=UV_PER_MAS):
    return (1 + fourier_sum(picture, uv_per_mas)) / (1 + picture.sum())


@pytest.mark.parametrize("darkening", [0, 0.6])
def test_a_star(darkening):
    expected = fourier_sum(with_flux(disc(40, darkening), 0))
    assert expected.real.min() < -0.03  # beyond the first null
    found = kp.Scene(kp.Star(40, darkening)).visibility(*UV_PER_MAS.T)
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("component", "picture"),
    [
        (kp.Companion(30, 70, 0.5, diameter_mas=16), with_flux(disc(16, 0, 30, 70), 0.5)),
        (kp.Gaussian(20, -0.3, 0.4, 110, 8, 300), with_flux(gaussian(20, 0.4, 110, 8, 300), -0.3)),
    ],
    ids=["disc", "gaussian"],
)
def test_a_component_beside_the_star(component, picture):
    found = kp.Scene(component).visibility(*UV_PER_MAS.T)
    assert found == pytest.approx(beside_a_point(picture), abs=5e-4)


def test_an_inclined_blurred_ring():
    # The picture is of the ring's own plane, whose first axis points to the bright side.
    radius_mas = np.hypot(EAST, NORTH) + 1e-9
    thin = np.maximum(1 - np.abs(radius_mas - 25) / PIXEL_MAS, 0) * (1 + 0.7 * EAST / radius_mas)
    picture = with_flux(gaussian_filter(thin, 8 / 2.3548 / PIXEL_MAS), 0.2)
    towards_mas = EAST * np.cos(np.radians(55))
    east = towards_mas * np.sin(np.radians(200)) + NORTH * np.sin(np.radians(290))
    north = towards_mas * np.cos(np.radians(200)) + NORTH * np.cos(np.radians(290))
    expected = (1 + fourier_sum(picture, UV_PER_MAS, east, north)) / (1 + picture.sum())
    ring = kp.Ring(25, 55, 200, dmag=0.2, asymmetry=0.7, width_mas=8)
    assert kp.Scene(ring).visibility(*UV_PER_MAS.T) == pytest.approx(expected, abs=1e-3)


def test_resolved_flux_is_a_very_wide_gaussian():
    far_per_mas = UV_PER_MAS + np.array([0.15, 0])
    expected = beside_a_point(0.3 * with_flux(gaussian(25, 1, 0, 0, 0), 0), far_per_mas)
    found = kp.Scene(kp.ResolvedFlux(0.3)).visibility(*far_per_mas.T)
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("wavelength_um", "mjd"), [(2.0, 60000.0), (3.0, 60004.0)])
def test_functions_and_laws_see_the_wavelength_and_the_time(wavelength_um, mjd):
    def law(wavelength_um, mjd, mas_per_um):
        return {"fwhm_mas": mas_per_um * wavelength_um, "pa_deg": 20 * (mjd - 60000)}

    def blob(u, v, wavelength_um, mjd, mas_per_um):
        sigma_mas = mas_per_um * wavelength_um / 2.35482
        flux = 1 + (mjd - 60000) / 8
        return flux * np.exp(-2 * (np.pi * sigma_mas) ** 2 * (u**2 + v**2))

    varying = kp.Varying(kp.Gaussian(1, 1, sep_mas=12), law, mas_per_um=5)
    custom = kp.Custom(blob, dmag=2, sep_mas=15, pa_deg=250, mas_per_um=4)
    picture = with_flux(gaussian(5 * wavelength_um, 1, 0, 12, 20 * (mjd - 60000)), 1)
    picture += with_flux(gaussian(4 * wavelength_um, 1, 0, 15, 250), 2) * (1 + (mjd - 60000) / 8)
    found = (varying + custom).visibility(*UV_PER_MAS.T, wavelength_um, mjd)
    assert found == pytest.approx(beside_a_point(picture), abs=1e-5)


def seen_by(component, **attenuation):
    unknown = np.full(len(UV_PER_MAS), np.nan)
    at = Frequencies(UV_PER_MAS, unknown, unknown, **attenuation)
    return kp.Scene(component)._light(at)[:, 0] - 1


def test_the_window_dims_a_source_as_it_does_its_pixels():
    picture = with_flux(disc(4, 0, 35, 130), 0)
    squared_mas2 = EAST**2 + NORTH**2
    expected = fourier_sum(picture * np.exp(-3e-4 * squared_mas2 - 2e-7 * squared_mas2**2))
    assert np.abs(expected).max() < 0.6
    found = seen_by(kp.Companion(35, 130, 0, diameter_mas=4), dimming=np.array([[3e-4, 2e-7]]))
    assert found == pytest.approx(expected, abs=0.015)  # the slope across the disc is left out


@pytest.mark.parametrize(
    "component", [kp.Companion(40, 70, 0), kp.Ring(30, 50, 20, 0), kp.Gaussian(20, 0, 0.5, 30)]
)
def test_a_channel_is_the_mean_over_its_frequencies(component):
    factors = 1 + 0.3 * (np.arange(400) - 199.5) / 400
    u, v = UV_PER_MAS.T[..., None] * factors
    expected = 2 * kp.Scene(component).visibility(u, v).mean(axis=1) - 1
    found = seen_by(component, relative_bandwidth=np.full(len(u), 0.3))
    assert np.abs(found - seen_by(component)).max() > 0.003
    assert found == pytest.approx(expected, abs=1e-3)


def test_components_get_their_names_and_a_scene_keeps_its_one_star():
    planet = kp.Companion(100, 0, 5)
    scene = kp.Scene(planet, kp.ResolvedFlux()) + replace(planet, dmag=6) + kp.Star(2)
    assert list(scene.components) == ["star", "companion", "resolved", "companion_2"]
    assert scene.parameters["star.diameter_mas"] == 2
    with pytest.raises(kp.InputError, match="one star"):
        scene + kp.Star(3)
