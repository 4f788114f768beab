"""Frames as detectors and observers leave them, from a model that shares no code with ours."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy.special import j1

import kpwidgets as kp
from kpwidgets.base.sky import RAD_PER_MAS

HOLES_M = np.array([(0, -2.6), (-2.3, 0.1), (2.2, -1.4), (-2.3, 1.4), (-1, 2), (2.3, 1.3), (1, 2)])
MASK = kp.Pupil(HOLES_M, 0.8)
FULL = kp.Pupil.full(kp.Telescope("Round", 5.0), pitch_m=0.5)


def star(pupil, size, scale_mas, position=(0.0, 0.0), pistons_rad=(0,) * 7):
    """A million photons at 2 µm, from Airy patterns, averaged over each pixel."""
    steps = (np.arange(3 * size) - 1) / 3 - size // 2
    x, y = np.meshgrid(*((steps - p) * scale_mas * RAD_PER_MAS / 2e-6 for p in position))
    radius = np.pi * np.hypot(x, y) * (0.8 if pupil is MASK else 5.0) + 1e-9
    field = j1(radius) / radius
    if pupil is MASK:
        waves = 2 * np.pi * (x[..., None] * HOLES_M[:, 0] + y[..., None] * HOLES_M[:, 1])
        field = field * np.exp(1j * (waves + pistons_rad)).sum(axis=-1)
    area_m2 = np.pi / 4 * (0.8**2 / 7 if pupil is MASK else 25)
    light = (np.abs(field) ** 2).reshape(size, 3, size, 3).mean(axis=(1, 3))
    return 4e6 * area_m2 * (scale_mas * RAD_PER_MAS / 2e-6) ** 2 * light


def framed(images, pupil, scale_mas):
    return kp.Frames(np.array(images), pupil, kp.Filter("", 2.0), scale_mas)


def noisy(pupil, size=64, scale_mas=24.0):
    rng = np.random.default_rng(0)
    images = rng.poisson(star(pupil, size, scale_mas) + 50, (6, size, size))
    return framed(images + rng.normal(0, 3, images.shape), pupil, scale_mas)


def phases_deg(frames):
    (found,) = kp.extract(frames)
    assert not found.rejected
    return np.degrees(found.independent(found.mean_rad))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(
    ("pupil", "size", "scale_mas"),
    [(MASK, 34, 18.0), (MASK, 48, 46.0), (FULL, 32, 50.0)],
    ids=["tight", "aliased mask", "aliased full pupil"],
)
def test_a_single_star_has_no_kernel_phase_however_it_is_framed(pupil, size, scale_mas):
    image = star(pupil, size, scale_mas, (0.3, -0.2), np.random.default_rng(1).normal(0, 0.5, 7))
    frames = framed([image], pupil, scale_mas)
    # The plain transform errs by 5° to 34°.
    assert rms(phases_deg(frames)) < 2


def test_fringes_that_cannot_be_separated_are_pointed_out():
    frames = framed([star(MASK, 48, 52.0)], MASK, 52.0)
    assert "to keep the fringes apart" in " ".join(kp.extract(frames)[0].notes)


def test_the_errors_of_separated_fringes_match_their_scatter():
    images = np.random.default_rng(0).poisson(star(MASK, 48, 46.0), (150, 48, 48))
    (found,) = kp.extract(framed(images, MASK, 46.0))
    assert np.trace(found.stated_rad2) == pytest.approx(found.scatter_rad.var(0).sum(), rel=0.35)


def test_a_nearly_equal_pair_keeps_its_flux_ratio():
    image = star(MASK, 112, 20.0) + 0.7 * star(MASK, 112, 20.0, (12, 9))
    data = kp.calibrate(kp.extract(framed([image], MASK, 20.0)), "none")
    data = data._map_snapshots(lambda s: replace(s, covariance_rad2=1e-4 * np.eye(s.n_data)))
    start = kp.Companion(300, 306.87, 0.39)
    (found,) = kp.fit_companions(data, start=start, min_sep_mas=280, max_sep_mas=320).companions
    assert found.dmag == pytest.approx(-2.5 * np.log10(0.7), abs=0.02)


@pytest.mark.parametrize("fault", ["slope", "clipped", "hot column", "dead row", "wide hits"])
def test_unflagged_faults_do_little_harm(fault):
    frames = noisy(FULL if fault == "wide hits" else MASK)
    images, peak = frames.images.copy(), frames.images.max()
    if fault == "slope":
        images += peak / 60 * (np.arange(64) + 0.5 * np.arange(64)[:, None])
    elif fault == "clipped":
        images[:, 33, 34] += 0.3 * peak
        images = images.clip(max=0.5 * peak)
    elif fault == "hot column":
        images[:, :, 28] += 0.2 * peak
    elif fault == "dead row":
        images[:, 35] = 0
    else:
        for image, row, column in zip(images, range(18, 48, 5), [40, 22] * 3, strict=True):
            image[row : row + 2, column : column + 2] += 3 * peak
    clean_deg = phases_deg(frames)
    assert rms(phases_deg(replace(frames, images=images)) - clean_deg) < 1.5 * rms(clean_deg)


def test_a_bad_pixel_beside_the_core_with_no_zero_region():
    frames = kp.simulate("niriss", kp.Observation(filter="F277W", frame_pixels=48, n_frames=2))
    images = frames.images.astype(float)
    images[:, 24, 25] = np.nan
    cleaned = kp.clean_frames(replace(frames, images=images))
    assert "too little of the zero region" in " ".join(cleaned.notes)
    error = cleaned.images[cleaned.bad] - kp.clean_frames(frames).images[cleaned.bad]
    assert np.abs(error).max() < 0.02 * frames.images.max()


def test_a_star_at_the_edge_is_pointed_out():
    frames = framed([star(MASK, 40, 30.0, (12, 0))], MASK, 30.0)
    assert "near the detector's edge" in " ".join(kp.extract(frames)[0].notes)


NIRC2 = {"CURRINST": "NIRC2", "FWINAME": "Kp", "FWONAME": "9holeMsk", "CAMNAME": "narrow"}
NIRC2 |= {"ROTMODE": "vertical angle", "ROTPOSN": 0.7, "INSTANGL": 0.7, "PARANG": 176.0}


def read(tmp_path, n_frames, *extensions, **cards):
    primary = fits.PrimaryHDU(np.ones((n_frames, 16, 16)).squeeze(), fits.Header(NIRC2 | cards))
    fits.HDUList([primary, *extensions]).writeto(tmp_path / "cube.fits", overwrite=True)
    return kp.read_frames(tmp_path / "cube.fits")


@pytest.mark.parametrize("name", ["pa", "DETPA", "PARANG"])
def test_a_cube_takes_the_mean_of_its_listed_angles(tmp_path, name):
    angles_deg = np.array([176.0, 179, -178, -175])
    table = fits.BinTableHDU.from_columns([fits.Column(name, "D", array=angles_deg)])
    listed = fits.ImageHDU(angles_deg, name=name) if name == "DETPA" else table
    frames = read(tmp_path, 4, listed)
    assert frames.pa_deg == pytest.approx(180.5 - 0.262)
    assert "rotates by over 5°" in " ".join(frames.notes)


def test_a_list_of_other_angles_is_not_believed(tmp_path):
    frames = read(tmp_path, 4, fits.ImageHDU(np.zeros(4), name="DETPA"))
    assert frames.pa_deg == pytest.approx(176 - 0.262)
    assert "disagrees with its header" in " ".join(frames.notes)


def test_nirc2_rotates_during_an_exposure(tmp_path):
    cards = {"HA": 0.0, "DEC": 0.0, "ITIME": 2.0, "COADDS": 30}
    # On the meridian, the angle changes by cos(latitude) / sin(zenith distance) of the hour angle.
    rotation_deg = 0.2507 / np.tan(np.radians(19.825))
    assert read(tmp_path, 1, **cards).pa_deg == pytest.approx(175.738 + rotation_deg / 2, abs=1e-3)
    assert "rotates by over 5°" in " ".join(read(tmp_path, 10, **cards).notes)


def test_each_file_of_frames_after_the_first_is_opened_once(tmp_path, monkeypatch):
    paths = [tmp_path / f"{number}.fits" for number in range(3)]
    for path, image in zip(paths, noisy(MASK).images, strict=False):
        fits.writeto(path, image)
    opened, real_open = [], fits.open
    monkeypatch.setattr(fits, "open", lambda *a, **k: opened.append(a) or real_open(*a, **k))
    kp.extract(paths, MASK, wavelength_um=2, pixel_scale_mas=24)
    assert len(opened) == len(paths) + 1
