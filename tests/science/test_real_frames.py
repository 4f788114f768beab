from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import kpwidgets as kp


@pytest.fixture(scope="module")
def ab_dor(real):
    paths = sorted((real / "niriss-abdor-calints").glob("*.fits"))
    return kp.extract(paths[:9], calibrators=paths[9:])


@pytest.fixture(scope="module")
def alpha_oph(real):
    target, *others = (real / "pharo-alphaoph" / f"{n}_cube.fits" for n in ("tgt", "ca2", "ca1"))
    return kp.extract(target, "pharo", calibrators=others, wavelength_um=2.145, pixel_scale_mas=25)


@pytest.mark.parametrize("method", ["poise", "optimised", "nearest"])
def test_ab_dor_c(ab_dor, method):
    fit = kp.fit_companions(kp.calibrate(ab_dor, method), max_sep_mas=400)
    (found,) = fit.companions
    assert found.sep_mas == pytest.approx(329, abs=8)
    assert found.pa_deg == pytest.approx(280.4, abs=1.5)
    assert found.dmag == pytest.approx(4.43, abs=0.15)
    assert method != "poise" or 0.8 < fit.chi2_reduced < 1.5
    assert not ab_dor.notes or "match" not in " ".join(ab_dor.notes)


def test_the_papers_own_poise_finds_ab_dor_c_with_errors_that_are_too_small(ab_dor):
    papers = kp.fit_companions(kp.calibrate(ab_dor, paper_errors=True), max_sep_mas=400)
    (found,) = papers.companions
    assert (found.sep_mas, found.pa_deg) == pytest.approx((329, 280.5), abs=1.5)
    assert found.dmag == pytest.approx(4.43, abs=0.05)
    default = kp.fit_companions(kp.calibrate(ab_dor), max_sep_mas=400)
    assert papers.chi2_reduced > 1.5 > default.chi2_reduced


@pytest.mark.parametrize("star", ["HD 37093", "HD 36805"])
def test_one_calibrator_against_the_other(ab_dor, star):
    roles = {s.name: "target" if s.star == star else "calibrator" for s in ab_dor[9:]}
    fit = kp.fit_companions(kp.calibrate(ab_dor[9:], roles=roles), min_sep_mas=150, max_sep_mas=400)
    assert fit.companions[0].dmag > 6.5
    assert fit.false_alarm > 0.01


def test_a_mirrored_mask_is_noticed(real):
    path = min((real / "niriss-abdor-calints").glob("*.fits"))
    with pytest.warns(kp.KpwidgetsWarning, match=r"stronger for pupil\.mirrored\(\)\."):
        kp.extract(path, kp.Pupil.named("niriss").mirrored())


def test_alpha_oph_with_equal_weights_gives_the_quoted_figures(alpha_oph):
    target, calibrator, _ = alpha_oph
    difference_rad = target.mean_rad - calibrator.mean_rad
    data = kp.KernelPhases.from_kernel(
        target.uv_m, target.operator, difference_rad, np.full(len(difference_rad), 1e-4), 2.145
    )
    (found,) = kp.fit_companions(data, max_sep_mas=200).companions
    assert found.sep_mas == pytest.approx(124, abs=4)
    assert 1 / found.flux_ratio == pytest.approx(23, rel=0.15)


def test_alpha_oph_with_the_measured_covariance_is_the_same_for_either_calibrator(alpha_oph):
    first, second = (
        kp.fit_companions(kp.calibrate([alpha_oph[0], each]), max_sep_mas=200).companions[0]
        for each in alpha_oph[1:]
    )
    assert first.sep_mas == pytest.approx(second.sep_mas, abs=3)
    assert first.dmag == pytest.approx(second.dmag, abs=0.15)
    assert first.offset_mas == pytest.approx([123, 10], abs=9)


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
