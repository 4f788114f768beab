"""Images from squared visibilities, which show symmetric and bright flux."""

from dataclasses import replace

import numpy as np
import pytest
from arrays import observe
from astropy.io import fits

import kpwidgets as kp
from kpwidgets.imaging.sky_image import pixel_offsets

RING = kp.Ring(radius_mas=70, inclination_deg=45, pa_deg=30, dmag=0.5, asymmetry=0, width_mas=20)
SMALL = {"n_pixels": 24}


@pytest.fixture(scope="module")
def ringed():
    return kp.datasets.simulated_binary(dmag=30, amplitudes=True).inject(RING)


@pytest.fixture(scope="module")
def image(ringed):
    return kp.maxent(ringed, **SMALL)


def long_axis_deg(image, within_mas=np.inf):
    offsets_mas = pixel_offsets(image.axis_mas)
    weights = image.flux.ravel() * (np.hypot(*offsets_mas.T) < within_mas)
    _, axes = np.linalg.eigh(np.cov(offsets_mas.T, aweights=weights))
    return np.degrees(np.arctan2(*axes[:, -1])) % 180


def flux_on_the_ring(image):
    in_plane_mas = np.linalg.solve(RING._axes.T, pixel_offsets(image.axis_mas).T)
    return image.flux.ravel()[np.abs(np.hypot(*in_plane_mas) - 70) < 25].sum()


def scene_of(image, pixels):
    """Return the star and the pixels, by a route that shares nothing with the solver."""
    east_mas, north_mas = pixel_offsets(image.axis_mas).T

    def fourier_sum(u, v, wavelength_um, mjd):
        return np.exp(-2j * np.pi * (np.outer(u, east_mas) + np.outer(v, north_mas))) @ pixels

    star = kp.Star(image.star_diameter_mas) + kp.ResolvedFlux(image.resolved_flux_ratio)
    return star + kp.Custom(fourier_sum)


def test_a_symmetric_ring_is_seen_only_with_amplitudes(ringed, image):
    true_share = 1 / (1 + 10 ** (0.4 * RING.dmag))
    assert flux_on_the_ring(image) == pytest.approx(true_share, rel=0.2)
    assert long_axis_deg(image) == pytest.approx(120, abs=8)
    assert image.chi2_reduced == pytest.approx(1, abs=0.01)
    assert flux_on_the_ring(kp.maxent(ringed.with_amplitudes(False), **SMALL)) < 0.01


def test_the_image_is_a_minimum_of_the_exact_objective(ringed, image):
    pixels = image.flux.ravel() / (1 - image.total_flux)
    prior = image.prior_flux / len(pixels)

    def objective(pixels):
        return ringed.chi2(scene_of(image, pixels)) + image.alpha * pixels @ np.log(pixels / prior)

    assert ringed.chi2(scene_of(image, pixels)) == pytest.approx(image.chi2, rel=1e-3)
    east_mas, _ = pixel_offsets(image.axis_mas).T
    for pattern in (np.ones(len(pixels)), np.sign(east_mas), np.cos(east_mas / 20)):
        for size in (0.005, -0.005):
            assert objective(pixels * (1 + size * pattern)) > objective(pixels)


def test_giving_the_alpha_that_was_found_gives_the_same_image(ringed, image):
    again = kp.maxent(ringed, alpha=image.alpha, **SMALL)
    assert again.flux == pytest.approx(image.flux, abs=0.01 * image.flux.max())


def test_amplitudes_alone_give_an_image_and_a_warning(ringed):
    alone = replace(ringed, blocks=tuple(each for each in ringed.blocks if each.is_amplitude))
    with pytest.warns(kp.KpwidgetsWarning, match="turned by 180°"):
        image = kp.maxent(alone, n_pixels=23)  # an odd side has a pixel on the star
    assert long_axis_deg(image) == pytest.approx(120, abs=10)


def test_a_resolved_star_and_miscalibration_stay_out_of_the_image():
    data = observe(kp.Star(1.5) + kp.Companion(6, 40, 3), n_times=8, miscalibration=0.05)
    image = kp.maxent(data, **SMALL)
    peak, *others = image.to_dict()["peaks"]
    assert (peak["sep_mas"], peak["pa_deg"]) == pytest.approx((6, 40), rel=0.05)
    assert all(other["flux"] < peak["flux"] / 5 for other in others)
    assert image.star_diameter_mas == pytest.approx(1.5, abs=0.15)
    assert "miscalibrated" in " ".join(image.notes)


def test_a_known_diameter_keeps_the_star_from_swallowing_a_compact_disc():
    data = observe(kp.Star(0.5) + kp.Gaussian(2.5, dmag=0.5), wavelength_um=[1.6])
    free = kp.maxent(data, n_pixels=12)
    held = kp.maxent(data, star_diameter_mas=0.5, n_pixels=12)
    assert "give star_diameter_mas" in " ".join(free.notes)
    assert held.star_diameter_mas == 0.5
    assert held.total_flux > free.total_flux + 0.1
    with pytest.raises(kp.InputError, match="amplitudes=True"):
        kp.maxent(data.with_amplitudes(False), star_diameter_mas=0.5)


def test_the_file_and_the_widget_give_the_star(ringed, image, tmp_path):
    header = fits.getheader(kp.write_image(image, tmp_path / "image.fits"))
    assert header["STARDIAM"] == pytest.approx(image.star_diameter_mas)
    assert header["RESOLVED"] == pytest.approx(image.resolved_flux_ratio)

    explorer = kp.ImageExplorer(ringed, alpha=3 * image.alpha, **SMALL)
    assert "resolved flux" in explorer._readout.value
    explorer.update(prior_flux=0.1)  # this goes on from the image for another prior
    fresh = kp.maxent(ringed, alpha=explorer.alpha, prior_flux=0.1, **SMALL)
    assert explorer.image.flux == pytest.approx(fresh.flux, abs=0.01 * fresh.flux.max())


@pytest.mark.parametrize(
    ("files", "within_mas"),
    # With both filters a knot at the edge of the field turns the whole image's axis to 115°.
    [("*F380M*", np.inf), ("*F480M*", np.inf), ("*", 300)],
)
def test_wr_137_is_extended_along_its_known_axis(real, files, within_mas):
    image = kp.maxent(kp.read(sorted((real / "niriss-wr137").glob(files)), amplitudes=True))
    assert long_axis_deg(image, within_mas) == pytest.approx(108, abs=6)
    assert image.total_flux > 0.2
