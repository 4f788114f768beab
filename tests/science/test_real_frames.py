from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import kpwidgets as kp


def test_a_mirrored_mask_is_noticed(real):
    path = min((real / "niriss-abdor-calints").glob("*.fits"))
    with pytest.warns(kp.KpwidgetsWarning, match=r"stronger for pupil\.mirrored\(\)\."):
        kp.extract(path, kp.Pupil.named("niriss").mirrored())


def test_alpha_oph_with_equal_weights_gives_the_quoted_figures(real):
    paths = [real / "pharo-alphaoph" / f"{name}_cube.fits" for name in ("tgt", "ca2")]
    options = {"wavelength_um": 2.145, "pixel_scale_mas": 25}
    target, calibrator = kp.extract(paths[0], "pharo", calibrators=paths[1], **options)
    difference_rad = target.mean_rad - calibrator.mean_rad
    data = kp.KernelPhases.from_kernel(
        target.uv_m, target.operator, difference_rad, np.full(len(difference_rad), 1e-4), 2.145
    )
    (found,) = kp.fit_companions(data, max_sep_mas=200).companions
    assert found.sep_mas == pytest.approx(124, abs=4)
    assert 1 / found.flux_ratio == pytest.approx(23, rel=0.15)


@pytest.mark.parametrize("name", ["ca1", "ca2"])
def test_a_companion_planted_in_real_full_pupil_frames_comes_back(real, name):
    path = real / "pharo-alphaoph" / f"{name}_cube.fits"
    frames = kp.read_frames(path, "pharo", wavelength_um=2.145, pixel_scale_mas=25)
    first, second = np.array_split(frames.images.astype(float), 2)
    moved = ndimage.fourier_shift(np.fft.fft2(first), (0, 0.4, -124 / 25))
    binary = replace(frames, images=first + np.fft.ifft2(moved).real / 23)
    sets = kp.extract(binary, calibrators=replace(frames, images=second, name="second half"))
    (found,) = kp.fit_companions(kp.calibrate(sets), max_sep_mas=200).companions
    assert found.sep_mas == pytest.approx(124.4, abs=2)
    assert 1 / found.flux_ratio == pytest.approx(23, rel=0.1)
