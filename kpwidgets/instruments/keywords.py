"""Read the FITS keywords that many instruments share: units, dates, angles and names."""

import math
import re
from datetime import datetime, timedelta

from kpwidgets.base.units import MJD_ZERO
from kpwidgets.extraction.frames import ROLES
from kpwidgets.instruments.facts import Cards, Facts
from kpwidgets.instruments.presets import find_preset, named_pupil

DEG_PER_HOUR = 15
UM_PER_ANGSTROM = 1e-4

# The Julian date of the day from which modified Julian dates count.
_JD_OF_MJD_ZERO = 2_400_000.5

# How a keyword's comment may spell a unit, and the microns or milliarcseconds in that unit.
_UM_IN = {
    "um|microns?|micromet(er|re)s?": 1.0,
    "nm|nanomet(er|re)s?": 1e-3,
    "angstroms?": UM_PER_ANGSTROM,
    "m|met(er|re)s?": 1e6,
}
_MAS_IN = {"mas|milli-?arcsec(ond)?s?": 1.0, "arcsec(ond)?s?": 1e3, "deg(ree)?s?": 3.6e6}

# Such as "-05:23:28.1": a sign, hours or degrees, minutes, and seconds.
_SEXAGESIMAL = r"([+-]?)(\d{1,3})[: ](\d\d?)[: ](\d\d?(?:\.\d*)?)"


def common(cards: Cards) -> Facts:
    """Read the keywords that many writers share."""
    preset = find_preset(cards.text("PUPIL"))
    return Facts(
        instrument=cards.text("INSTRUME", "CURRINST") or None,
        pupil=named_pupil(preset) if preset else None,
        filter_name=cards.text("FILTER") or None,
        wavelength_um=_wavelength_um(cards),
        bandwidth_um=_with_unit(cards, _UM_IN, "BANDWID", "BANDWIDT", "BWIDTH"),
        pixel_scale_mas=_pixel_scale_mas(cards),
        role=_role(cards),
        star=cards.text("TARGPROP", "OBJECT", "TARGNAME") or None,
        mjd=read_mjd(cards),
        airmass=read_positive(cards, "AIRMASS", "ESO TEL AIRM START"),
        ra_deg=read_angle_deg(cards, "TARG_RA", "RA_TARG", "RA", "OBJCTRA", unit_deg=DEG_PER_HOUR),
        dec_deg=read_angle_deg(cards, "TARG_DEC", "DEC_TARG", "DEC", "OBJCTDEC"),
        saturation=read_positive(cards, "SATURATE"),
        simulated=_is_set(cards, "SIMULATE", "SIMULATD") or bool(cards.text("MRGEVRSN")),
        rotation_deg=_eso_rotation_deg(cards),
    )


def preset_band(preset: str, filter_name: str) -> Facts:
    """Return the name and band of one of a preset's filters, or no facts if it has no such one."""
    for band in named_pupil(preset).filters:
        if band.name.casefold() == filter_name.casefold():
            return Facts(
                filter_name=band.name,
                wavelength_um=band.wavelength_um,
                bandwidth_um=band.bandwidth_um,
            )
    return Facts()


def read_positive(cards: Cards, *keywords: str, times: float = 1.0) -> float | None:
    """Return the first number among the keywords, multiplied by `times`, if it is above zero."""
    value = cards.number(*keywords)
    if value is not None and value > 0:
        return value * times
    return None


def read_angle_deg(cards: Cards, *keywords: str, unit_deg: float = 1.0) -> float | None:
    """Read a number of degrees, or sexagesimal text whose first field counts `unit_deg`."""
    angle_deg = cards.number(*keywords)
    if angle_deg is not None:
        return angle_deg
    match = re.fullmatch(_SEXAGESIMAL, cards.text(*keywords))
    if not match:
        return None
    sign, *parts = match.groups()
    size_deg = unit_deg * sum(float(part) / 60**power for power, part in enumerate(parts))
    return -size_deg if sign == "-" else size_deg


def read_mjd(cards: Cards) -> float | None:
    """Return the time of an exposure: its middle if the header allows, or else its start."""
    middle = read_positive(cards, "MJD-AVG", "EXPMID", "MJD-MID")
    if middle:
        return middle

    for start_keyword, end_keyword in (("MJD-BEG", "MJD-END"), ("EXPSTART", "EXPEND")):
        start = read_positive(cards, start_keyword)
        end = read_positive(cards, end_keyword)
        if start and end:
            return (start + end) / 2

    start = read_positive(cards, "MJD-OBS", "MJD_OBS", "MJD", "MJD-BEG")
    if start:
        return start

    julian_date = cards.number("JD", "JD-OBS")
    if julian_date is not None and julian_date > _JD_OF_MJD_ZERO:
        return julian_date - _JD_OF_MJD_ZERO

    date = cards.text("DATE-AVG", "DATE-OBS", "DATE-BEG")
    if "T" not in date:  # a date alone would give the whole night one time
        date += "T" + cards.text("TIME-OBS", "UTC", "UT")
    return mjd_of_date(date)


def mjd_of_date(date: str) -> float | None:
    """Return the modified Julian date for text in ISO format, or None for any other text."""
    try:
        moment = datetime.fromisoformat(date)
    except ValueError:
        return None
    return (moment.replace(tzinfo=None) - MJD_ZERO) / timedelta(days=1)


def _with_unit(cards: Cards, units: dict[str, float], *keywords: str) -> float | None:
    """Read the first keyword whose comment names a unit. Writers disagree on these units."""
    for keyword in keywords:
        comment = cards.comment(keyword).lower()
        for pattern, factor in units.items():
            if re.search(rf"\b({pattern})\b", comment):
                return read_positive(cards, keyword, times=factor)
    return None


def _is_set(cards: Cards, *keywords: str) -> bool:
    """Return whether the first of these keywords that is present says yes."""
    return cards.text(*keywords).upper() in ("TRUE", "T", "YES", "1")


def _wavelength_um(cards: Cards) -> float | None:
    return (
        _with_unit(cards, _UM_IN, "WAVELEN", "WAVELENG", "WAVE", "LAMBDA", "CENWAVE")
        or read_positive(cards, "CWAVEL", times=1e6)  # in metres
        or read_positive(cards, "ESO INS CWLEN")
        or read_positive(cards, "PHOTPLAM", times=UM_PER_ANGSTROM)
    )


def _pixel_scale_mas(cards: Cards) -> float | None:
    return (
        _with_unit(cards, _MAS_IN, "PIXSCALE", "PSCALE", "PIXELSCL", "PLTSCALE")
        or read_positive(cards, "ESO INS PIXSCALE", times=1e3)  # in arcseconds
    )


def _role(cards: Cards) -> str | None:
    """Return "target" or "calibrator", if the header says which."""
    role = cards.text("ROLE").lower()
    if role in ROLES:
        return role
    if _is_set(cards, "IS_PSF"):
        return "calibrator"
    return None


def _eso_rotation_deg(cards: Cards) -> float | None:
    """Return the change of parallactic angle, if NACO or SPHERE holds the pupil still."""
    start_deg = cards.number("ESO TEL PARANG START")
    end_deg = cards.number("ESO TEL PARANG END")
    holds_pupil = cards.text("ESO ADA PUPILPOS") or cards.text("ESO INS4 COMB ROT") == "PUPIL"
    if start_deg is None or end_deg is None or not holds_pupil:
        return None
    return math.remainder(end_deg - start_deg, 360)
