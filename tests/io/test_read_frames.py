"""Frames from FITS files: their WCS, their layouts, their keywords, and our own format."""

import gzip
import json
import warnings
from dataclasses import fields, replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import kpwidgets as kp
from kpwidgets.base.sky import to_sky_matrix

CUBE = np.random.default_rng(0).integers(0, 900, (3, 12, 10)).astype(np.float32)
GIVEN = {"pupil": "keck-9", "wavelength_um": 2.0, "pixel_scale_mas": 10.0}
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 80.0, "CRVAL2": -60.0}
SKY |= {"CRPIX1": 6.0, "CRPIX2": 7.0}
STEP = 20 / 3.6e6
COS, SIN = np.cos(0.6), np.sin(0.6)
NIRISS = {"INSTRUME": "NIRISS", "PUPIL": "NRM", "FILTER": "F430M", "ROLL_REF": 100.0}
NIRC2 = {"CURRINST": "NIRC2", "CAMNAME": "narrow", "FWINAME": "Kp", "FWONAME": "9holeMsk"}
NIRC2 |= {"PARANG": 20.0, "ROTPPOSN": 65.7, "EL": 55.0, "INSTANGL": 0.7, "MJD-OBS": 55000.0}


def matrix(name, *values):
    return dict(zip([f"{name}{ij}" for ij in ("1_1", "1_2", "2_1", "2_2")], values, strict=True))


@pytest.fixture
def save(tmp_path):
    def saved(cards=(), data=CUBE, *more):
        primary = fits.PrimaryHDU(data)
        primary.header.update(cards)
        fits.HDUList([primary, *more]).writeto(tmp_path / "set.fits", overwrite=True)
        return tmp_path / "set.fits"

    return saved


LEFT = matrix("CD", -STEP * COS, STEP * SIN, STEP * SIN, STEP * COS)


@pytest.mark.parametrize(
    "cards",
    [
        LEFT,
        matrix("CD", STEP * COS, STEP * SIN, -STEP * SIN, STEP * COS),
        matrix("CD", -STEP * COS, 1.02 * STEP * SIN, STEP * SIN, 1.02 * STEP * COS),
        {"CD1_2": STEP, "CD2_1": STEP},
        matrix("PC", COS, -SIN, SIN, COS) | {"CDELT1": -STEP, "CDELT2": STEP},
        matrix("PC", STEP * COS, -STEP * SIN, STEP * SIN, STEP * COS),
        {"CDELT1": -STEP, "CDELT2": STEP, "CROTA2": 130.0},
        {"CDELT1": STEP, "CDELT2": STEP, "CROTA2": 130.0},
        {"CDELT1": -20.0, "CDELT2": 0.02, "CUNIT1": "mas", "CUNIT2": "arcsec"},
        LEFT | {"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN", "CRVAL1": -60.0, "CRVAL2": 80.0},
        {"CDELT1": STEP, "CDELT2": STEP, "CROTA1": 25.0, "CROTA2": 25.0}
        | {"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN", "CRVAL1": -60.0, "CRVAL2": 80.0},
        LEFT | {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"},
        LEFT | {"LONPOLE": 150.0},
        LEFT | {"CRVAL2": 89.9, "CRPIX1": 2000.0},
        LEFT | {"CTYPE3": "TIME", "CD3_3": 5.0, "CUNIT3": "s"},
    ],
)
def test_the_wcs_agrees_with_astropy(save, cards):
    path = save(SKY | cards)
    frames = kp.read_frames(path, "keck-9", wavelength_um=2.0)
    with warnings.catch_warnings(action="ignore"):
        wcs = WCS(fits.getheader(path), naxis=2)
    middle, steps = (wcs.pixel_to_world(*xy).icrs for xy in ((5, 6), ([6, 5], [6, 7])))
    expected_mas = [offset.mas for offset in middle.spherical_offsets_to(steps)]
    np.testing.assert_allclose(frames.to_sky * frames.pixel_scale_mas, expected_mas, atol=2e-3)
    assert not any("orientation" in note for note in frames.notes)


def test_an_angle_overrides_the_wcs_but_keeps_its_handedness(save):
    path = save(SKY | {"CDELT1": STEP, "CDELT2": STEP, "CROTA2": 10.0})
    frames = kp.read_frames(path, **GIVEN, pa_deg=70)
    np.testing.assert_allclose(frames.to_sky, to_sky_matrix(70) * [-1, 1], atol=1e-12)
    assert frames.pixel_scale_mas == 10


def test_a_placeholder_wcs_is_not_believed_and_a_stretched_one_is_refused(save):
    with pytest.raises(kp.InputError, match="no pixel scale"):
        kp.read_frames(save(SKY | {"CDELT1": 1.0, "CDELT2": 1.0}), "keck-9", wavelength_um=2)
    path = save(SKY | {"CDELT1": STEP, "CDELT2": 2 * STEP})
    with pytest.raises(kp.InputError, match="20 by 40 mas"):
        kp.read_frames(path, **GIVEN)
    assert kp.read_frames(path, **GIVEN, pa_deg=5).pa_deg == pytest.approx(5)


def test_every_way_to_store_a_cube_gives_the_same_frames(save, tmp_path):
    def check(path):
        images = kp.read_frames(path, **GIVEN).images
        np.testing.assert_array_equal(images, CUBE)
        assert images.dtype == np.float32

    for data in (CUBE, CUBE[None], CUBE[:, None], CUBE[..., None], CUBE.astype(np.uint16)):
        check(save({}, data))
    scaled = fits.ImageHDU(CUBE.copy())
    scaled.scale("int16", bscale=0.5, bzero=100)
    table = fits.BinTableHDU.from_columns([fits.Column("a", "D", array=[1.0])])
    check(save({}, None, table, scaled))
    check(save({}, None, fits.CompImageHDU(CUBE.astype(np.int16))))
    check(save({}, None, fits.ImageHDU(CUBE + 1, name="ERR"), fits.ImageHDU(CUBE, name="SCI")))
    check(save({"CTYPE2": "RA---TAN", "CTYPE3": "DEC--TAN"}, np.moveaxis(CUBE, 0, -1)))
    (tmp_path / "packed").write_bytes(gzip.compress(save().read_bytes()))
    check(tmp_path / "packed")
    assert kp.read_frames(save({}, CUBE[0]), **GIVEN).images.shape == (1, 12, 10)


@pytest.mark.parametrize(("dtype", "blank"), [(np.int16, 7), (np.uint16, 7 - 32768)])
def test_blank_integers_become_nan(save, dtype, blank):
    data = CUBE.astype(dtype)
    data[0, 0, 0] = 7
    images = kp.read_frames(save({"BLANK": blank}, data), **GIVEN).images
    np.testing.assert_array_equal(np.isnan(images), data == 7)


def test_what_is_missing_is_asked_for_at_once_and_never_guessed(save, command):
    with pytest.raises(kp.InputError) as error:
        kp.read_frames(save({"WAVELEN": 2200.0, "PIXSCALE": 0.01}))  # in which units?
    for word in ("set.fits", "--pupil", "wavelength_um", "--wavelength", "--pixel-scale"):
        assert word in str(error.value)
    with pytest.raises(kp.InputError, match="no wavelength or pixel scale"):
        kp.read_frames(save({"FILTER": "F480M"}), "niriss")
    code, out, _ = command("info", save(), "--json")
    assert (code, json.loads(out)["missing"]) == (0, ["pupil", "wavelength_um", "pixel_scale_mas"])
    assert "--pixel-scale" in command("info", save())[1]

    frames = kp.read_frames(save(), **GIVEN)
    assert (frames.name, frames.role, frames.pa_deg) == ("set.fits", "target", 0)
    assert [note.split()[1] for note in frames.notes] == ["header", "bandwidth", "orientation"]
    assert frames._recipe["kwargs"]["wavelength_um"] == 2


def test_common_keywords(save):
    cards = {"WAVELEN": (2200.0, "[nm]"), "PIXSCALE": (0.01, "arcsec/pixel"), "AIRMASS": "1.2"}
    cards |= {"RA": "04:30:00", "DEC": "-00:30:00", "DATE-OBS": "2000-01-01", "UTC": "12:00:00"}
    frames = kp.read_frames(save(cards | {"OBJECT": "Vega", "ROLE": "Calibrator"}), "keck-9")
    assert (frames.filter.wavelength_um, frames.pixel_scale_mas) == pytest.approx((2.2, 10))
    assert (frames.ra_deg, frames.dec_deg, frames.mjd, frames.airmass) == (67.5, -0.5, 51544.5, 1.2)
    assert (frames.star, frames.role, frames.simulated) == ("Vega", "calibrator", False)


def test_a_wavelength_alone_keeps_the_bandwidth_only_within_the_band(save):
    path = save(NIRISS)
    assert kp.read_frames(path, wavelength_um=4.3).filter == kp.Filter("F430M", 4.3, 0.202)
    assert kp.read_frames(path, wavelength_um=4.8).filter == kp.Filter("", 4.8, 0)
    assert kp.read_frames(path, bandwidth_um=0).filter == kp.Filter("F430M", 4.286, 0)


def test_jwst_flags_and_angle(save):
    flags = np.zeros(CUBE.shape, np.uint32)
    flags[0, 1, :4] = 1, 4, 5, 2**31
    hdus = fits.ImageHDU(CUBE, name="SCI"), fits.ImageHDU(flags, name="DQ")
    path = save(NIRISS | {"IS_PSF": True}, None, *hdus)
    frames = kp.read_frames(path)
    assert np.argwhere(frames.bad).tolist() == [[0, 1, 0], [0, 1, 2], [0, 1, 3]]
    assert (frames.role, frames.pa_deg) == ("calibrator", pytest.approx(100.561))
    assert any("0.561" in note for note in frames.notes)
    assert not any("0.561" in note for note in kp.read_frames(path, pa_deg=3).notes)
    with pytest.raises(kp.InputError, match="no pupil"):
        kp.read_frames(save(NIRISS | {"PUPIL": "CLEARP"}))


def test_nirc2_masks_and_dates(save):
    old = kp.read_frames(save(NIRC2 | {"COADDS": 10}))
    assert (old.pupil.name, old.filter.name, old.pixel_scale_mas) == ("keck-9", "Kp", 9.952)
    assert (old.pa_deg, old.saturation) == pytest.approx((29.748, 175_000))
    changes = {"FWINAME": "18holeMsk", "FWONAME": "Kcont", "CENWAVE": 2.27, "MJD-OBS": 57125.3}
    new = kp.read_frames(save(NIRC2 | changes))
    assert (new.pupil.name, new.pixel_scale_mas) == ("keck-18", 9.971)
    assert (new.filter.wavelength_um, new.pa_deg) == pytest.approx((2.27, 29.738))
    with pytest.raises(kp.InputError, match="no pupil or pixel scale"):
        kp.read_frames(save(NIRC2 | {"FWONAME": "21holeMsk", "CAMNAME": "wide"}))


@pytest.mark.parametrize(
    "pupil",
    [
        kp.Pupil.named("niriss"),
        kp.Pupil.named("niriss").turned(12).sampled(0.4),
        kp.Pupil.named("pharo").mirrored(),
        kp.Pupil([(0, 0), (1, 0), (0, 2)], [0.3, 0.4, 0.5], name="mon masque é"),
    ],
)
def test_our_own_frames_come_back_whole(tmp_path, pupil):
    notes = ("λ " * 60 + "\\ & 'end'", "x" * 71, "Short.")
    frames = kp.Frames(
        CUBE.astype(float) / 7,
        pupil,
        kp.Filter("Brγ", 2.166, 0.03),
        9.952,
        to_sky_matrix(33) * [-1, 1],
        *("calibrator", "a.fits", "α Oph " * 20 + "B", 60000.125, 1.5, 10.25, -20.5),
        bad=CUBE[0] > 800,
        saturation=1000.0,
        simulated=True,
        notes=notes,
    )
    (path,) = kp.write_frames(frames, tmp_path / "a.fits")
    back = kp.read_frames(path)
    np.testing.assert_allclose(back.to_sky, frames.to_sky, atol=1e-12)
    for old, new in ((frames, back), (frames.pupil, back.pupil)):
        for name in {entry.name for entry in fields(old)} - {"pupil", "to_sky", "_recipe"}:
            np.testing.assert_array_equal(getattr(new, name), getattr(old, name), name)
    assert kp.read_frames(path).pupil is back.pupil
    kp.write_frames(replace(frames, ra_deg=np.nan, dec_deg=np.nan), path, overwrite=True)
    assert np.isnan(kp.read_frames(path).ra_deg)
    fits.setval(path, "KPVERS", value=2)
    with pytest.raises(kp.InputError, match="version 2"):
        kp.read_frames(path)


def test_what_is_not_frames_is_refused(save, tmp_path, monkeypatch):
    with pytest.raises(kp.InputError, match=r"set\.fits.*reduce"):
        kp.read(save())
    with pytest.raises(kp.InputError, match="holds phases"):
        kp.read_frames(kp.write(kp.datasets.simulated_binary(), tmp_path / "phases.fits"))
    for arguments, message in [
        (({}, CUBE[0, 0]), "no image"),
        (({}, np.stack([CUBE, CUBE])), "not one series"),
        (({"CTYPE3": "WAVE"},), "wavelengths"),
        (({}, CUBE, fits.ImageHDU(CUBE[0, :5], name="DQ")), "DQ does not have"),
    ]:
        with pytest.raises(kp.InputError, match=message):
            kp.read_frames(save(*arguments), **GIVEN)
    monkeypatch.setattr("kpwidgets.io.frames.find.MAX_PIXELS", CUBE.size - 1)
    with pytest.raises(kp.InputError, match="limits"):
        kp.read_frames(save(), **GIVEN)


def test_a_damaged_header_gives_frames_or_an_error(save):
    path, rng, outcomes = save(NIRC2 | SKY | LEFT), np.random.default_rng(0), set()
    whole = path.read_bytes()
    for index in rng.choice([k for k in range(2880) if whole[k] != 32], 200):
        path.write_bytes(
            whole[:index] + bytes([rng.choice(list(b"09-E'T\0"))]) + whole[index + 1 :]
        )
        try:
            outcomes.add(type(kp.read_frames(path)))
        except kp.InputError:
            outcomes.add(kp.InputError)
    assert outcomes == {kp.Frames, kp.InputError}


def test_real_niriss(real):
    folder = real / "niriss-pipeline-layout"
    cal = kp.read_frames(folder / "jw01093012001_03102_00001_nis_cal.fits")
    assert (cal.bad.sum(), cal.role, cal.pupil.name, cal.notes) == (457, "target", "niriss", ())
    sides_mas = cal.pixel_scale_mas * np.hypot(*cal.to_sky)
    assert sides_mas == pytest.approx([65.33, 65.72], abs=0.01)
    assert cal.pa_deg == pytest.approx(172.326, abs=0.03)  # PA_APER
    assert kp.read_frames(folder / "hdr_niriss_mirage.fits").bad.sum() == 4 * 80
    copies = [kp.read_frames(path) for path in (real / "niriss-abdor-calints").glob("*.fits")]
    assert sum(each.role == "calibrator" for each in copies) == 34
    assert all(abs(each.pa_deg - cal.pa_deg) < 0.7 and each.bad is None for each in copies)


def test_real_nirc2_and_nicmos_open_quietly(real):
    with warnings.catch_warnings(action="error"):
        raw = kp.read_frames(real / "nirc2-raw" / "standard_1.fits")
        hubble = kp.read_frames(real / "nicmos-xara" / "n8yj59010_mos.fits.gz")
    assert (raw.star, raw.filter.name, raw.images.shape) == ("HD1160", "H", (1, 512, 512))
    assert raw.pa_deg == pytest.approx(360 - 0.262, abs=0.02)
    assert (hubble.pupil.name, hubble.bad[74, 190]) == ("nicmos", False)
    found = hubble.pa_deg, hubble.pixel_scale_mas, hubble.filter.wavelength_um
    assert found == pytest.approx((83.62, 43.2, 1.706), rel=1e-3)


def test_the_keck_pupil_is_rotated_as_real_fringes_are(real):
    frames = kp.read_frames(real / "kpfits-v410tau" / "V410Tau_kpfile.fits")
    # The mean of the six frames' angles. The header has 227.56°.
    assert frames.pa_deg == pytest.approx(227.336 - 0.262, abs=0.02)

    def power_at_the_corners(angle_deg):
        rotated = replace(frames, pupil=frames.pupil.turned(angle_deg))
        longest = np.hypot(*rotated.pupil.baselines_m.T) > 9.7
        return np.abs(rotated.visibilities()[:, longest]).mean()

    assert max((-20, -10, 0, 10, 20, 30), key=power_at_the_corners) == 0
