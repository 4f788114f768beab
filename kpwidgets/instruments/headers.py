"""What each instrument's FITS header says about its frames.

To add an instrument, write a function from `Cards` to `Facts` and enter it in `INSTRUMENTS`.
It need only state what `common` does not find, or finds wrongly.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Protocol

import numpy as np

from kpwidgets.base.sky import to_sky_matrix
from kpwidgets.extraction.frames import ROLES
from kpwidgets.instruments.presets import find_preset, named_pupil
from kpwidgets.pupils.pupil import Pupil

_MJD_ZERO = datetime(1858, 11, 17)
_UM_IN = {
    "um|microns?|micromet(er|re)s?": 1.0,
    "nm|nanomet(er|re)s?": 1e-3,
    "angstroms?": 1e-4,
    "m|met(er|re)s?": 1e6,
}
_MAS_IN = {"mas|milli-?arcsec(ond)?s?": 1.0, "arcsec(ond)?s?": 1e3, "deg(ree)?s?": 3.6e6}

# From the AB Dor data of programme 1093. It has moved by 0.01° between calibrations.
NIRISS_V3I_YANG_DEG = 0.561
# The pipeline's DO_NOT_USE and REFERENCE_PIXEL. A ramp with a jump in it is still fitted.
JWST_BAD_BITS = 1 | 2**31
# Telemetry error, defective, saturated, missing, bad in calibration and cosmic ray. The higher
# bits mark the star itself.
NICMOS_BAD_BITS = 1 | 32 | 64 | 128 | 256 | 512
# From this MJD on: the narrow camera's mas per pixel and the zero point of its angle, in degrees
# (Yelda et al. 2010; Service et al. 2016, after the realignment of 2015-04-13).
NIRC2_EPOCHS = ((-math.inf, 9.952, -0.252), (57125.0, 9.971, -0.262))
# For each coadd (mikeireland/pynrm, nirc2.py).
NIRC2_SATURATION = 17_500.0
KECK_LATITUDE_DEG = 19.825
NIRC2_MASKS = {"9hole": "keck-9", "18hole": "keck-18"}


class Cards(Protocol):
    """A header. `text` and `number` give the first of the keywords that has a usable value."""

    def text(self, *keywords: str) -> str: ...
    def number(self, *keywords: str) -> float | None: ...
    def comment(self, keyword: str) -> str: ...


@dataclass(frozen=True)
class Facts:
    """What a header states, named as in `Frames`. None means that it does not say."""

    instrument: str | None = None
    pupil: Pupil | None = None
    filter_name: str | None = None
    wavelength_um: float | None = None
    bandwidth_um: float | None = None
    pixel_scale_mas: float | None = None
    to_sky: np.ndarray | None = None
    role: str | None = None
    star: str | None = None
    mjd: float | None = None
    airmass: float | None = None
    ra_deg: float | None = None
    dec_deg: float | None = None
    saturation: float | None = None
    simulated: bool | None = None
    # Which bits of a DQ extension make a pixel bad. By default any does.
    bad_bits: int | None = None
    # Rows at the bottom that see no light, for a file that has lost its DQ.
    reference_rows: int | None = None
    # How far the sky turns on the detector, from the first frame to the last.
    rotation_deg: float | None = None
    # What to add to the angles in a list of the frames.
    zero_point_deg: float | None = None
    # Pairs of a field's name and a doubt about it, which lapses if the field is overridden.
    warnings: tuple[tuple[str, str], ...] = ()

    def over(self, other: "Facts") -> "Facts":
        """Return these facts, with the gaps filled from `other`."""
        stated = {f.name: v for f in fields(self) if (v := getattr(self, f.name)) is not None}
        standing = tuple(doubt for doubt in other.warnings if doubt[0] not in stated)
        stated["warnings"] = standing + self.warnings
        return replace(other, **stated)


def _positive(cards: Cards, *keywords: str, times: float = 1.0) -> float | None:
    value = cards.number(*keywords)
    return value * times if value is not None and value > 0 else None


def _with_unit(cards: Cards, units: dict[str, float], *keywords: str) -> float | None:
    """Writers disagree on these keywords' units, so one counts only if its comment names it."""
    for keyword in keywords:
        comment = cards.comment(keyword).lower()
        for pattern, factor in units.items():
            if re.search(rf"\b({pattern})\b", comment):
                return _positive(cards, keyword, times=factor)
    return None


def _flag(cards: Cards, *keywords: str) -> bool:
    return cards.text(*keywords).upper() in ("TRUE", "T", "YES", "1")


def _angle_deg(cards: Cards, *keywords: str, unit_deg: float = 1.0) -> float | None:
    """Read degrees, or sexagesimal text whose first field counts `unit_deg`."""
    if (value := cards.number(*keywords)) is not None:
        return value
    parts = re.fullmatch(r"([+-]?)(\d{1,3})[: ](\d\d?)[: ](\d\d?(?:\.\d*)?)", cards.text(*keywords))
    if not parts:
        return None
    size = sum(float(part) / 60**place for place, part in enumerate(parts.groups()[1:]))
    return size * unit_deg * (-1 if parts[1] == "-" else 1)


def _date_mjd(date: str) -> float | None:
    try:
        moment = datetime.fromisoformat(date)
    except ValueError:
        return None
    return (moment.replace(tzinfo=None) - _MJD_ZERO) / timedelta(days=1)


def _mjd(cards: Cards) -> float | None:
    if middle := _positive(cards, "MJD-AVG", "EXPMID", "MJD-MID"):
        return middle
    for pair in (("MJD-BEG", "MJD-END"), ("EXPSTART", "EXPEND")):
        start, end = (_positive(cards, keyword) for keyword in pair)
        if start and end:
            return (start + end) / 2
    if start := _positive(cards, "MJD-OBS", "MJD_OBS", "MJD", "MJD-BEG"):
        return start
    if (julian := cards.number("JD", "JD-OBS") or 0) > 2_400_000.5:
        return julian - 2_400_000.5
    date = cards.text("DATE-AVG", "DATE-OBS", "DATE-BEG")
    if "T" not in date:  # a date alone would give the whole night one time
        date += "T" + cards.text("TIME-OBS", "UTC", "UT")
    return _date_mjd(date)


def _eso_turn_deg(cards: Cards) -> float | None:
    """Return the change of parallactic angle, if NACO or SPHERE holds the pupil still."""
    start_deg, end_deg = (cards.number(f"ESO TEL PARANG {when}") for when in ("START", "END"))
    holds_pupil = cards.text("ESO ADA PUPILPOS") or cards.text("ESO INS4 COMB ROT") == "PUPIL"
    if start_deg is None or end_deg is None or not holds_pupil:
        return None
    return math.remainder(end_deg - start_deg, 360)


def common(cards: Cards) -> Facts:
    """Read the keywords that many writers share."""
    role, preset = cards.text("ROLE").lower(), find_preset(cards.text("PUPIL"))
    return Facts(
        instrument=cards.text("INSTRUME", "CURRINST") or None,
        pupil=named_pupil(preset) if preset else None,
        filter_name=cards.text("FILTER") or None,
        wavelength_um=_with_unit(cards, _UM_IN, "WAVELEN", "WAVELENG", "WAVE", "LAMBDA", "CENWAVE")
        or _positive(cards, "CWAVEL", times=1e6)
        or _positive(cards, "ESO INS CWLEN")
        or _positive(cards, "PHOTPLAM", times=1e-4),
        bandwidth_um=_with_unit(cards, _UM_IN, "BANDWID", "BANDWIDT", "BWIDTH"),
        pixel_scale_mas=_with_unit(cards, _MAS_IN, "PIXSCALE", "PSCALE", "PIXELSCL", "PLTSCALE")
        or _positive(cards, "ESO INS PIXSCALE", times=1e3),
        role=role if role in ROLES else "calibrator" if _flag(cards, "IS_PSF") else None,
        star=cards.text("TARGPROP", "OBJECT", "TARGNAME") or None,
        mjd=_mjd(cards),
        airmass=_positive(cards, "AIRMASS", "ESO TEL AIRM START"),
        ra_deg=_angle_deg(cards, "TARG_RA", "RA_TARG", "RA", "OBJCTRA", unit_deg=15),
        dec_deg=_angle_deg(cards, "TARG_DEC", "DEC_TARG", "DEC", "OBJCTDEC"),
        saturation=_positive(cards, "SATURATE"),
        simulated=_flag(cards, "SIMULATE", "SIMULATD") or bool(cards.text("MRGEVRSN")),
        rotation_deg=_eso_turn_deg(cards),
    )


def _band(preset: str, name: str) -> Facts:
    for band in named_pupil(preset).filters:
        if band.name.casefold() == name.casefold():
            return Facts(None, None, band.name, band.wavelength_um, band.bandwidth_um)
    return Facts()


def jwst(cards: Cards, v3i_yang_deg: float | None = None) -> Facts:
    """Any of JWST's cameras. `v3i_yang_deg` stands in for a missing V3I_YANG."""
    facts = Facts(bad_bits=JWST_BAD_BITS)
    roll_deg, offset_deg = cards.number("ROLL_REF"), cards.number("V3I_YANG")
    if roll_deg is not None and offset_deg is None and v3i_yang_deg is not None:
        doubt = f"The header has no V3I_YANG, so {v3i_yang_deg}° is assumed in the sky angle."
        facts, offset_deg = replace(facts, warnings=(("to_sky", doubt),)), v3i_yang_deg
    if roll_deg is None or offset_deg is None:
        return facts
    mirror = -1 if cards.number("VPARITY") == 1 else 1
    return replace(facts, to_sky=to_sky_matrix(roll_deg + offset_deg) * [mirror, 1])


def niriss(cards: Cards) -> Facts:
    """JWST's NIRISS, as the pipeline writes it or as a copy in one HDU."""
    preset = named_pupil("niriss")
    # A copy in one HDU may have been shifted.
    in_place = cards.text("XTENSION") and cards.number("NAXIS2") == 80
    facts = Facts(
        pupil=preset if cards.text("PUPIL").upper() == "NRM" else None,
        pixel_scale_mas=preset.pixel_scale_mas,
        reference_rows=4 if in_place and cards.text("SUBARRAY") == "SUB80" else None,
    )
    return jwst(cards, NIRISS_V3I_YANG_DEG).over(facts).over(_band("niriss", cards.text("FILTER")))


@lru_cache(maxsize=16)
def _keck(angle_deg: int) -> Pupil:
    """Files at one angle share a pupil, so that its kernel is computed once."""
    return named_pupil("keck").turned(float(angle_deg))


def _nirc2_vertical_deg(cards: Cards) -> float | None:
    """Return the position angle of +y, less that of the zenith."""
    instrument_deg = cards.number("INSTANGL")
    rotator_deg, elevation_deg = cards.number("ROTPPOSN"), cards.number("EL")
    if instrument_deg is None:
        return None
    if rotator_deg is not None and elevation_deg:
        return rotator_deg - elevation_deg - instrument_deg
    return None


def _nirc2_turn_deg(cards: Cards) -> float | None:
    """Return the change of parallactic angle over the frames' exposures, without the readouts."""
    hour_deg, dec_deg = _angle_deg(cards, "HA", unit_deg=15), _angle_deg(cards, "DEC")
    exposure_s = _positive(cards, "ITIME", times=_positive(cards, "COADDS") or 1)
    if hour_deg is None or dec_deg is None or exposure_s is None:
        return None
    span_deg = 360 / 86164 * exposure_s * (cards.number("NAXIS3") or 1)
    hours = np.radians([hour_deg, hour_deg + span_deg])
    dec, latitude = np.radians([dec_deg, KECK_LATITUDE_DEG])
    start, end = np.arctan2(
        np.sin(hours), np.tan(latitude) * np.cos(dec) - np.sin(dec) * np.cos(hours)
    )
    return math.remainder(math.degrees(end - start), 360)


def nirc2(cards: Cards) -> Facts:
    """Keck's NIRC2."""
    wheels = [cards.text("FWINAME"), cards.text("FWONAME")]
    wheels = wheels if any(wheels) else [name.strip() for name in cards.text("FILTER").split("+")]
    masks = [re.sub(r"[\W_]|ma?sk", "", name.lower()) for name in wheels if "hole" in name.lower()]
    names = [n for n in wheels if n and not re.search("hole|clear|open|^PK50", n, re.IGNORECASE)]
    name = "+".join(names).replace("CH4_short", "CH4S")
    low_um, high_um = _positive(cards, "MINWAVE"), _positive(cards, "MAXWAVE")
    width_um = high_um - low_um if low_um and high_um and high_um > low_um else None
    band = _band("keck", name).over(
        Facts(None, None, name or None, _positive(cards, "CENWAVE"), width_um)
    )

    warnings, mjd = [], _mjd(cards)
    if mjd is None:
        mjd = _date_mjd(cards.text("DATE-OBS"))
    _, scale_mas, zero_deg = [e for e in NIRC2_EPOCHS if mjd is None or mjd >= e[0]][-1]
    is_narrow = cards.text("CAMNAME").lower() == "narrow"
    if mjd is None and is_narrow:
        warnings.append(
            ("pixel_scale_mas", "With no date, NIRC2's scale since April 2015 is used.")
        )

    held_deg, instrument_deg = cards.number("ROTPOSN"), cards.number("INSTANGL")
    held_deg = None if held_deg is None or instrument_deg is None else held_deg - instrument_deg
    mode, parallactic_deg = cards.text("ROTMODE").lower(), cards.number("PARANG")
    vertical_deg = _nirc2_vertical_deg(cards)
    # What the rotator was asked to hold is the same in every file; its reading is not.
    steady_deg = held_deg if mode == "vertical angle" and held_deg is not None else vertical_deg
    vertical_deg = steady_deg if vertical_deg is None else vertical_deg
    pa_deg = held_deg if mode == "position angle" else None
    if vertical_deg is not None and parallactic_deg is not None:
        pa_deg = parallactic_deg + vertical_deg
    rotation_deg = _nirc2_turn_deg(cards) if mode == "vertical angle" else None
    # A raw frame's header is of its start. A cube's may be that of any of its frames.
    if pa_deg is not None and rotation_deg and (cards.number("NAXIS3") or 1) == 1:
        pa_deg += rotation_deg / 2

    pupil = None
    if masks and masks[0] in NIRC2_MASKS:
        pupil = named_pupil(NIRC2_MASKS[masks[0]])
    elif any(wheels) and not masks and steady_deg is not None:
        # The preset has the zenith along +y. The sense of the turn is checked on V410 Tau's frames.
        pupil = _keck(round(-steady_deg) % 360)
        if (stop := cards.text("PMSNAME")).lower() not in ("", "open", "largehex"):
            warnings.append(("pupil", f"The pupil stop '{stop}' is not in the model of the pupil."))
    return Facts(
        pupil=pupil,
        pixel_scale_mas=scale_mas if is_narrow else None,
        to_sky=None if pa_deg is None else to_sky_matrix(pa_deg + zero_deg),
        saturation=NIRC2_SATURATION * (_positive(cards, "COADDS") or 1),
        rotation_deg=rotation_deg,
        zero_point_deg=zero_deg,
        warnings=tuple(warnings),
    ).over(band)


def nicmos(cards: Cards) -> Facts:
    """Hubble's NICMOS. Only camera 1 has a preset."""
    preset = named_pupil("nicmos") if cards.number("CAMERA") == 1 else None
    pa_deg = cards.number("ORIENTAT")
    return Facts(
        pupil=preset,
        # PHOTBW is the band's standard deviation, in Å. A top hat is √12 times as wide.
        bandwidth_um=_positive(cards, "PHOTBW", times=math.sqrt(12) * 1e-4),
        pixel_scale_mas=preset.pixel_scale_mas if preset else None,
        to_sky=None if pa_deg is None else to_sky_matrix(pa_deg),
        bad_bits=NICMOS_BAD_BITS,
    )


# By INSTRUME, CURRINST or TELESCOP.
INSTRUMENTS: dict[str, Callable[[Cards], Facts]] = {
    "NIRISS": niriss,
    "JWST": jwst,
    "NIRC2": nirc2,
    "NICMOS": nicmos,
}


def read_facts(cards: Cards) -> Facts:
    """Return all that a header says, but for its WCS."""
    for keyword in ("INSTRUME", "CURRINST", "TELESCOP"):
        if reader := INSTRUMENTS.get(cards.text(keyword).upper()):
            return reader(cards).over(common(cards))
    return common(cards)
