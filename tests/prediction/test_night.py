"""Simulated nights, and the FITS cubes that they are written to."""

import json
from dataclasses import replace
from operator import attrgetter

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

import kpwidgets as kp
from kpwidgets.base.sky import wrap_rad

KECK_9 = kp.Pupil.named("keck-9")
SMALL = kp.Observation.ideal(frame_pixels=24, n_frames=2, exposure_s=120, altitude_m=4145)
FEW = {"n_target_sets": 2, "n_calibrator_sets": 3}


@pytest.fixture(scope="module")
def night():
    return kp.simulate_night(KECK_9, SMALL, progress=False)


def test_sets_interleave_over_the_night(night):
    assert [s.role for s in night] == ["calibrator", "target"] * 12 + ["calibrator"]
    assert [s.star[-1] for s in night[:8:2]] == ["1", "2", "3", "1"]
    assert np.diff([s.mjd for s in night]) * 24 == pytest.approx(3.5 / 25, rel=1e-6)
    assert all(s.simulated for s in night)
    assert len({s.name for s in night}) == 25
    target, calibrator = (SkyCoord(s.ra_deg, s.dec_deg, unit="deg") for s in night[1::-1])
    assert target.separation(calibrator).deg == pytest.approx(2.5)
    assert target.position_angle(calibrator).deg == pytest.approx(np.degrees(np.arctan2(2, 1.5)))


def test_airmass_and_sky_angle_agree_with_astropy(night):
    import erfa

    for frames in night:
        sidereal_deg = np.degrees(erfa.gmst82(2400000.5, frames.mjd)) - 155.47
        zenith = SkyCoord(sidereal_deg, 19.83, unit="deg")
        star = SkyCoord(frames.ra_deg, frames.dec_deg, unit="deg")
        assert frames.airmass == pytest.approx(1 / np.cos(star.separation(zenith).rad), abs=1e-5)
        assert abs(wrap_rad(np.radians(frames.pa_deg) - star.position_angle(zenith).rad)) < 1e-4
    assert night[11].airmass < 1.01 < night[1].airmass


def test_the_hour_angle_and_a_fixed_sky_angle_are_kept():
    (setting,) = kp.simulate_night(
        KECK_9, SMALL, n_target_sets=1, n_calibrator_sets=0, hour_angle_hours=4, dec_deg=0,
        latitude_deg=0,
    )  # fmt: skip
    assert (setting.airmass, setting.pa_deg) == pytest.approx((2, 90))
    space = kp.simulate_night("niriss", replace(SMALL, altitude_m=None), pa_deg=33, **FEW)
    assert [s.pa_deg for s in space] == pytest.approx([33] * 5)
    assert np.isnan([s.airmass for s in space]).all()


def test_dispersion_points_at_the_zenith_whatever_the_sky_angle():
    options = {"n_target_sets": 1, "n_calibrator_sets": 0, "hour_angle_hours": 4, "dec_deg": 0}
    options |= {"latitude_deg": 0, "spectrum": lambda wavelength_um: wavelength_um < 1.5}
    observation = replace(SMALL, filter="H")
    for pa_deg, (x, y) in ((None, (0, 1)), (0, (-1, 0))):  # a setting star's zenith is east
        image = kp.simulate_night(KECK_9, observation, pa_deg=pa_deg, **options)[0].images[0]
        assert np.unravel_index(image.argmax(), image.shape) == (12 + 3 * y, 12 + 3 * x)


def test_a_companion_stays_put_on_the_sky_and_a_calibrator_may_have_one():
    observation = kp.Observation.ideal(filter=kp.Filter("line", 2.124), frame_pixels=192)
    scenes = {"Target": kp.Companion(90, 60, 3), "Calibrator 2": kp.Companion(60, 200, 2)}
    sets = kp.simulate_night(
        KECK_9,
        observation,
        scenes["Target"],
        calibrator_companions=[None, scenes["Calibrator 2"], None],
        duration_hours=4,
        **FEW,
    )
    assert abs(sets[1].pa_deg - sets[3].pa_deg) > 90
    for frames in sets:
        source = scenes.get(frames.star, kp.Companion(0, 0, 0))
        cycles = frames.uv_m @ source.offset_mas * np.radians(1 / 3.6e6) / 2.124e-6
        expected = np.angle(1 + source.flux_ratio * np.exp(-2j * np.pi * cycles))
        assert np.angle(frames.visibilities()[0]) == pytest.approx(expected, abs=3e-3)


def test_what_is_static_stays_and_what_drifts_moves_on():
    observation = replace(SMALL, altitude_m=None, static_rad=0.4, flat_error=0.02)
    fixed = kp.simulate_night(KECK_9, observation, bad_pixel_fraction=0.05, **FEW)
    assert all(np.array_equal(s.images, fixed[0].images) for s in fixed)
    assert all(np.array_equal(s.bad, fixed[0].bad) and s.bad.any() for s in fixed)

    drifting = kp.simulate_night(KECK_9, replace(observation, drift_rad=0.1), **FEW)
    changes = [np.abs(s.images - drifting[0].images).max() for s in drifting]
    assert np.all(np.diff(changes) > 0)
    missed = kp.simulate_night(KECK_9, observation, pointing_error_pixels=2, **FEW)
    assert len({s.images[0].argmax() for s in missed}) > 2


def test_spectra_belong_to_their_stars():
    observation = replace(SMALL, altitude_m=None, spectral_difference=0.1)
    sets = kp.simulate_night(KECK_9, observation, calibrator_spectra=[None, 500, None], **FEW)
    flat, target, cool, _, other = (s.images.max() for s in sets)
    assert flat == other
    assert cool < flat  # redder light makes a wider image
    assert target < flat


def test_a_recipe_makes_the_set_again():
    def build(value):
        if isinstance(value, list):
            return [build(item) for item in value]
        if not isinstance(value, dict):
            return value
        name = value["call"]
        call = list.__getitem__ if name == "list.__getitem__" else attrgetter(name)(kp)
        return call(*build(value["args"]), **{k: build(v) for k, v in value["kwargs"].items()})

    observation = kp.Observation(frame_pixels=16, n_frames=2)
    screens = [kp.Sinusoid(0.2, 0.5, speed_m_s=0.01), kp.Kolmogorov(0.1, wind_m_s=(1, 0), seed=4)]
    options = {"aberrations": screens, "seed": None, "cosmic_rays": 1}
    companion = kp.Companion(50, 10, 2)
    single = kp.simulate(KECK_9, observation, companion, to_sky=np.eye(2), **options)
    sets = kp.simulate_night(
        KECK_9, observation, companion, calibrator_companions=[companion, None, None], **FEW,
        **options,
    )  # fmt: skip
    for frames in (single, sets[0], sets[3]):
        assert np.array_equal(build(json.loads(json.dumps(frames._recipe))).images, frames.images)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dec_deg": -80}, "from the zenith"),
        ({"duration_hours": 0.1}, "hold all the exposures"),
        ({"n_target_sets": 0}, "n_target_sets"),
        ({"n_target_sets": 900}, "limit"),
        ({"calibrator_spectra": [3000]}, "each of the 3"),
        ({"calibrator_companions": kp.Companion(50, 0, 1)}, "each of the 3"),
        ({"pa_deg": [1, 2]}, "pa_deg"),
    ],
)
def test_an_impossible_night_is_refused(options, message):
    with pytest.raises(kp.InputError, match=message):
        kp.simulate_night(KECK_9, **options)


@pytest.mark.parametrize("to_sky", [25.0, [[0.6, -0.8], [0.8, 0.6]]])
def test_the_wcs_finds_the_companion(tmp_path, to_sky):
    observation = kp.Observation.ideal(frame_pixels=64)
    star, pair = (
        kp.simulate("pharo", observation, scene, to_sky=to_sky)
        for scene in (None, kp.Companion(600, 115, 0.5))
    )
    (path,) = kp.write_frames(replace(pair, ra_deg=250.0, dec_deg=-60.0), tmp_path / "pair.fits")
    images, header = fits.getdata(path, header=True)
    assert np.array_equal(images, pair.images)
    row, column = np.unravel_index((images - star.images).argmax(), (64, 64))
    wcs = WCS(header, fix=False).celestial
    primary, found = wcs.pixel_to_world(32, 32), wcs.pixel_to_world(column, row)
    assert (primary.ra.deg, primary.dec.deg) == pytest.approx((250, -60))
    assert primary.separation(found).mas == pytest.approx(600, abs=18)
    assert primary.position_angle(found).deg == pytest.approx(115, abs=2)


def test_a_night_is_written_whole_or_not_at_all(tmp_path):
    sets = kp.simulate_night(KECK_9, SMALL, bad_pixel_fraction=0.02, saturation=9000, **FEW)
    paths = kp.write_frames(sets, tmp_path / "night")
    assert [path.name for path in paths[:2]] == ["001_calibrator.fits", "002_target.fits"]
    frames = sets[1]
    with fits.open(paths[1]) as hdus:
        hdus.verify("exception")
        header, quality = hdus[0].header, hdus["DQ"].data
        assert "PUPIL" not in hdus
        expected = {"SIMULATE": True, "KPVERS": 1, "ROLE": "target", "PUPIL": "keck-9"}
        assert {key: header[key] for key in expected} == expected
        keys = "MJD-AVG", "AIRMASS", "RA", "DEC", "WAVELEN", "BANDWID"
        values = frames.mjd, frames.airmass, 69.8, 22.4, 2.124, 0.351
        assert [header[key] for key in keys] == pytest.approx(values, rel=1e-12)
        saturated = frames.images >= 9000
        assert saturated.any()
        assert np.array_equal(quality & 2 > 0, saturated)
        assert np.array_equal(quality & 1 > 0, saturated | frames.bad)

    paths[0].unlink()
    with pytest.raises(kp.InputError, match=r"002_target\.fits.*exists"):
        kp.write_frames(sets, tmp_path / "night")
    assert not paths[0].exists()
    assert kp.write_frames(sets, tmp_path / "night", overwrite=True) == paths
    for name, message in (("one.fits", "folder"), ("no/such", "Cannot make")):
        with pytest.raises(kp.InputError, match=message):
            kp.write_frames(sets, tmp_path / name)
    with pytest.raises(kp.InputError, match="Give Frames"):
        kp.write_frames([], tmp_path)


def test_a_changed_pupil_is_written_out_and_any_name_is_safe(tmp_path):
    frames = replace(kp.simulate(KECK_9.turned(10), SMALL), star="α Oph\n" + "x" * 90)
    with fits.open(kp.write_frames(frames, tmp_path / "turned.fits")[0]) as hdus:
        table = hdus["PUPIL"]
        assert np.array_equal(np.c_[table.data["x"], table.data["y"]], frames.pupil.holes_m)
        assert table.header["TELANGLE"] == frames.pupil.telescope.angle_deg
        assert hdus[0].header["OBJECT"].encode().decode("unicode_escape") == frames.star
        assert "MJD-AVG" not in hdus[0].header
