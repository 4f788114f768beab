"""Cleaning and extraction, on frames from our own simulator."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import kpwidgets as kp
from kpwidgets.base.sky import wrap_rad
from kpwidgets.extraction.cutout import choose_cutout
from kpwidgets.extraction.frames import window
from kpwidgets.extraction.outliers import has_outlying_phases

BINARY = kp.Companion(300, 70, 4)


@cache
def perfect(name="niriss", size=128, scale_mas=50.0):
    observation = kp.Observation.ideal(frame_pixels=size, pixel_scale_mas=scale_mas)
    frames = kp.simulate(name, observation, BINARY, aberrations=kp.Kolmogorov(0.2))
    return replace(frames, images=frames.images.astype(float))


@cache
def noisy():
    observation = kp.Observation(
        n_frames=20, frame_pixels=80, piston_rad=0.1, background_per_pixel=50, photons_per_m2=3e5
    )
    return kp.simulate("niriss", observation, BINARY)


def one(frames, **options):
    return kp.extract(frames, **options)[0]


def kernel_change_rad(first, second):
    return np.abs(wrap_rad(first.mean_rad - second.mean_rad)).max()


@pytest.mark.parametrize(("name", "scale_mas"), [("niriss", 50.0), ("pharo", 25.0)])
@pytest.mark.parametrize("how", ["flagged", "nan"])
def test_one_per_cent_of_bad_pixels_costs_under_a_microradian(name, scale_mas, how):
    clean = perfect(name, 128, scale_mas)
    bad = np.random.default_rng(0).random(clean.images.shape) < 0.01
    images = np.where(bad, np.nan if how == "nan" else clean.images.max(), clean.images)
    spoilt = replace(clean, images=images, bad=bad if how == "flagged" else None)
    assert kernel_change_rad(one(spoilt, window_pixels=28), one(clean, window_pixels=28)) < 1e-6


def test_unflagged_pixels_and_cosmic_rays_are_found():
    frames, rng = noisy(), np.random.default_rng(1)
    images, peak = frames.images.copy(), frames.images.max()
    faults = np.zeros(images.shape, dtype=bool)
    for row, column in [(33, 44), (52, 37), (20, 25)]:
        images[:, row, column] += 0.1 * peak
        faults[:, row, column] = True
    images[:, 40, 41], faults[:, 40, 41] = 0, True
    for frame in range(0, 20, 3):
        hit = frame, *rng.integers(25, 55, 2)
        images[hit] += 3 * peak
        faults[hit] = True
    cleaned = kp.clean_frames(replace(frames, images=images))
    assert cleaned.bad[faults].all()
    assert cleaned.bad.sum() < 1.3 * faults.sum()
    assert not kp.clean_frames(frames).bad.any()
    good = one(frames)
    error_rad = good.values_rad.std(axis=0).mean() / np.sqrt(20)
    assert kernel_change_rad(one(replace(frames, images=images)), good) < 2 * error_rad


@pytest.mark.parametrize("fault", ["saturated", "cut edge"])
def test_lost_light_is_restored(fault):
    clean = perfect()
    if fault == "saturated":
        level = 0.5 * clean.images.max()
        spoilt = replace(clean, images=clean.images.clip(max=level), saturation=level)
        untreated = replace(spoilt, saturation=np.inf)
    else:
        lost = np.arange(128) < 40
        spoilt = replace(clean, images=np.pad(clean.images[..., 40:], ((0, 0), (0, 0), (0, 40))))
        untreated = replace(clean, images=clean.images * ~lost)
    plain_rad = np.angle(untreated.visibilities(25) / clean.visibilities(25))
    plain_rad = np.abs(plain_rad @ clean.pupil.closure_matrix.T).max()
    assert (
        kernel_change_rad(one(spoilt, window_pixels=25), one(clean, window_pixels=25))
        < plain_rad / 3
    )


def test_undersampled_frames_fall_back_and_say_so():
    observation = kp.Observation(n_frames=2, frame_pixels=32, pixel_scale_mas=75, piston_rad=0)
    frames = kp.simulate("pharo", observation)
    images = frames.images.copy()
    images[:, 5, 7] = np.nan
    images[:, 25, 20] = 1e8
    cleaned = kp.clean_frames(replace(frames, images=images))
    assert "too little of the zero region" in " ".join(cleaned.notes)
    assert cleaned.images.max() < 1.01 * frames.images.max()


def test_phases_against_a_plain_transform():
    frames = perfect()
    y, x = np.mgrid[:128, :128] - 64
    windowed = frames.images[0] * np.exp(-((np.hypot(x, y) / 28) ** 4))
    plain = [
        np.sum(windowed * np.exp(-2j * np.pi * (u * x + v * y))) for u, v in frames.frequencies
    ]
    plain_rad = wrap_rad(frames.pupil.closure_matrix @ np.angle(plain))
    assert one(frames, window_pixels=28).mean_rad == pytest.approx(plain_rad, abs=3e-3)


def test_the_cutouts_window_is_the_plain_one_tapered_at_the_edge():
    cutout = choose_cutout(perfect(), window_pixels=60)
    plain = window((128, 128), (64, 64), 60)
    tapered = cutout.centred_window()
    inside = cutout.radii < 30
    assert tapered[inside] == pytest.approx(plain[inside], rel=1e-4)
    assert tapered[64, 0] < 1e-3 * plain[64, 0]


@pytest.mark.parametrize("name", ["niriss", "keck"])
def test_the_window_does_not_bias_a_wide_companion(name):
    wide = kp.Companion(800 if name == "niriss" else 300, 200, 5)
    ideal = kp.Observation.ideal(frame_pixels=96)
    star, binary = (kp.simulate(name, ideal, source, to_sky=40.0) for source in (None, wide))
    sets = kp.extract(binary, calibrators=star, window_pixels=22 if name == "niriss" else 38)
    data = kp.calibrate(sets, "nearest")
    plain = data._map_snapshots(lambda s: replace(s, covariance_rad2=1e-8 * np.eye(s.n_data)))
    unattenuated = plain._map_snapshots(lambda s: replace(s, dimming=(0, 0)))
    ranges = {"start": wide, "min_sep_mas": 0.9 * wide.sep_mas, "max_sep_mas": 1.1 * wide.sep_mas}
    (found,), (biased,) = (kp.fit_companions(d, **ranges).companions for d in (plain, unattenuated))
    assert (found.sep_mas, found.pa_deg) == pytest.approx((wide.sep_mas, 200), rel=0.01)
    assert found.dmag == pytest.approx(5, abs=0.05)
    assert biased.dmag > 5.15


def test_phases_near_180_degrees_average_to_180():
    pupil = kp.Pupil([(0, 0), (3, 0), (0.5, 5)], 0.8)
    y, x = np.mgrid[:96, :96] - 48
    u, v = (pupil.baselines_m * 0.04).T
    images = [
        np.exp(-(x**2 + y**2) / 300)
        * (3 + sum(np.cos(2 * np.pi * (u[b] * x + v[b] * y) + (b == 0) * shift) for b in range(3)))
        for shift in np.radians([179, -179] * 3)
    ]
    band = kp.Filter("", 0.04**-1 * 10 * np.pi / 648)
    image_set = one(kp.Frames(np.array(images), pupil, band, 10.0))
    assert abs(np.degrees(image_set.mean_rad[0])) == pytest.approx(180, abs=0.01)
    assert np.degrees(image_set.values_rad.std()) == pytest.approx(1, abs=0.01)


def test_a_dithered_star_in_a_large_frame_with_a_hot_pixel():
    frames = noisy()
    large = np.random.default_rng(0).normal(1050, 8, (20, 300, 260))
    for number, image in enumerate(frames.images):
        row, column = (30, 150) if number % 2 else (200, 20)
        large[number, row : row + 80, column : column + 80] = image + 1000
    large[:, 150, 130] = 1e9
    found = one(replace(frames, images=large))
    assert found.n_frames == 20
    assert kernel_change_rad(found, one(frames)) < 0.01


def test_each_rejected_frame_has_its_reason():
    frames = noisy()
    images = frames.images.copy()
    images[1] = 0
    images[3] = np.nan
    images[5] = np.random.default_rng(0).normal(50, 8, (80, 80))
    images[7] *= 0.3
    images[9] = (images[9] + np.roll(images[9], 2, 0) + np.roll(images[9], 2, 1)) / 3
    images[11] += 0.1 * np.roll(images[11], (3, 2), (0, 1))
    with pytest.warns(kp.KpwidgetsWarning, match="night.fits: Frames were rejected: 2 blank"):
        found = one(replace(frames, images=images, name="night.fits"))
    assert dict(found.rejected) == {
        1: "blank",
        3: "blank",
        5: "with no star",
        7: "too faint",
        9: "with weak fringes",
        11: "with outlying phases",
    }
    assert found.n_frames == 14


@pytest.mark.parametrize("imported", [False, True])
def test_only_phases_far_from_the_rest_are_outliers(imported):
    phases_rad = np.random.default_rng(0).normal(0, 0.01, (20, 28))
    phases_rad[3] *= 10
    phases_rad[5] *= 1.5
    assert np.flatnonzero(has_outlying_phases(phases_rad, imported=imported)).tolist() == [3]
    assert not has_outlying_phases(np.zeros((4, 28)), imported=imported).any()


@pytest.mark.parametrize("name", ["niriss", "keck-9"])
@pytest.mark.parametrize("change", ["mirrored", "turned", "scale", None])
def test_fringes_that_do_not_match_the_pupil(name, change):
    frames = kp.simulate(name, kp.Observation(n_frames=2))
    options = {
        "mirrored": {"pupil": frames.pupil.mirrored()},
        "turned": {"pupil": frames.pupil.turned(20)},
        "scale": {"pixel_scale_mas": frames.pixel_scale_mas * 1.15},
    }.get(change, {})
    assert ("do not match the pupil" in " ".join(one(frames, **options).notes)) == bool(change)


def test_one_frame_gets_its_errors_from_the_zero_region_in_any_unit():
    frames = noisy()
    scatter_rad2 = one(frames).scatter_rad.var(axis=0, ddof=1).sum()
    for gain in (1, 1e-7):
        single = one(replace(frames, images=gain * frames.images[0]))
        assert np.trace(single.stated_rad2) == pytest.approx(scatter_rad2, rel=0.35)


def test_an_executor_gives_the_same():
    sets = [replace(noisy(), images=noisy().images[k::3]) for k in range(3)]
    with ThreadPoolExecutor(2) as pool:
        parallel = kp.extract(sets, executor=pool)
    for first, second in zip(kp.extract(sets), parallel, strict=True):
        assert np.array_equal(first.values_rad, second.values_rad)
    assert len({each.name for each in parallel}) == 3


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"filter": "F430M"}, "odd.fits: Its filter is 4.286 µm"),
        ({"images": slice(8, 72)}, "odd.fits: Its frame size is 64×80"),
        ({"images": np.random.default_rng(0).normal(50, 8, (20, 80, 80))}, "No frame is usable"),
        ({"pixel_scale_mas": 0.0656}, "odd.fits: .* the pixel scale in mas"),
        ({"images": np.zeros((2, 80, 80))}, "odd.fits: No frame is usable: 2 blank"),
    ],
)
def test_sets_that_do_not_belong(change, words):
    frames = replace(noisy(), images=noisy().images[:2])
    if isinstance(change.get("images"), slice):
        change = {"images": frames.images[..., change["images"]]}
    with pytest.raises(kp.InputError, match=words):
        kp.extract(
            [frames, replace(frames)], calibrators=replace(frames, name="odd.fits", **change)
        )


def test_one_set_in_both_roles():
    with pytest.raises(kp.InputError, match="both as target and as calibrator"):
        kp.extract(noisy(), calibrators=noisy())
