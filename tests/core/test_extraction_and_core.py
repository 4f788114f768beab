"""The extraction's faster routes give what the paper's equations in `kpwidgets.core` give."""

import numpy as np
import pytest

import kpwidgets as kp
from kpwidgets.core.bad_pixels import bad_pixel_matrix, correct_bad_pixels
from kpwidgets.core.kernel import independent_projection
from kpwidgets.extraction.bad_pixels.repair import Repair, pixel_errors
from kpwidgets.extraction.bad_pixels.zero_region import ZeroRegion, depth_in_zero_region
from kpwidgets.extraction.cutout import choose_cutout


def sharp_zero_region(size):
    """A region Z with a sharp edge, as the core takes it and as the extraction does.

    It is a tilted ellipse, so that swapping or mirroring the axes would show.
    """
    v, u = np.meshgrid(np.fft.fftfreq(size), np.fft.fftfreq(size), indexing="ij")
    in_zero_region = np.hypot(u + 0.4 * v, 1.5 * v) > 0.3
    weights = in_zero_region[:, : size // 2 + 1].astype(float)
    return in_zero_region, ZeroRegion._from_weights(weights, 1.0, np.zeros((1, size, size)))


@pytest.mark.parametrize("size", [24, 25])
def test_the_transforms_are_products_with_the_papers_matrix(size):
    rng = np.random.default_rng(0)
    image = rng.normal(size=(size, size))
    bad = rng.random((size, size)) < 0.03
    in_zero_region, zero = sharp_zero_region(size)
    matrix = bad_pixel_matrix(bad, in_zero_region)

    rows, columns = np.nonzero(bad)
    normal = zero.response[rows[:, None] - rows, columns[:, None] - columns]
    np.testing.assert_allclose(size**2 * normal, matrix.conj().T @ matrix, atol=1e-9)
    expected = matrix.conj().T @ np.fft.fft2(image)[in_zero_region]
    np.testing.assert_allclose(size**2 * zero.part_of(image)[bad], expected, atol=1e-9)


@pytest.mark.parametrize("size", [24, 25])
def test_the_solution_with_no_damping_is_the_papers(size):
    rng = np.random.default_rng(1)
    images = rng.normal(size=(3, size, size))
    bad = rng.random((size, size)) < 0.05
    in_zero_region, zero = sharp_zero_region(size)

    errors = pixel_errors(images, *np.nonzero(bad), zero, damping=0.0)
    expected = [correct_bad_pixels(image, bad, in_zero_region)[bad] for image in images]
    np.testing.assert_allclose(images[:, bad] - errors, expected, atol=1e-10)


@pytest.mark.parametrize(("name", "scale_mas"), [("niriss", 50.0), ("pharo", 25.0)])
def test_the_whole_repair_is_the_papers_on_the_windowed_frame(name, scale_mas):
    observation = kp.Observation.ideal(frame_pixels=96, pixel_scale_mas=scale_mas)
    frames = kp.simulate(name, observation, kp.Companion(300, 70, 3), progress=False)
    cutout = choose_cutout(frames, window_pixels=22)
    window = cutout.centred_window()
    bad = (np.random.default_rng(2).random(window.shape) < 0.02) & (window > 0.1)
    spoilt = np.where(bad, 0, frames.images[0].astype(float))

    depth = depth_in_zero_region(cutout, trust_holes=True)
    repair = Repair(spoilt[None].copy(), bad[None], cutout, depth)
    assert np.array_equal(repair.bad[0], bad)

    # The core takes Z on the whole Fourier plane, and with an edge clear of the window's leak.
    half_plane = (depth > 8).astype(float)
    in_zero_region = np.fft.fft2(np.fft.irfft2(half_plane, window.shape)).real > 0.5
    expected = correct_bad_pixels(spoilt * window, bad, in_zero_region)
    # The first guess, from the neighbours, is wrong by over 10⁻³ of the peak.
    np.testing.assert_allclose(repair.images[0] * window, expected, atol=1e-5 * spoilt.max())


@pytest.mark.parametrize("name", ["niriss", "keck-9"])
def test_a_masks_independent_closure_phases_span_the_papers(name):
    frames = kp.simulate(name, kp.Observation(n_frames=1), progress=False)
    (found,) = kp.extract(frames, progress=False)
    expected = independent_projection(found.operator)
    assert found.projection.shape == expected.shape
    np.testing.assert_allclose(
        found.projection.T @ found.projection, expected.T @ expected, atol=1e-10
    )
