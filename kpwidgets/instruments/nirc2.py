"""The headers of Keck's NIRC2: its filter wheels, its pixel scale and its image rotator."""

import math
import re
from functools import lru_cache

import numpy as np

from kpwidgets.base.sky import to_sky_matrix
from kpwidgets.instruments.facts import Cards, Facts
from kpwidgets.instruments.keywords import (
    DEG_PER_HOUR,
    mjd_of_date,
    preset_band,
    read_angle_deg,
    read_mjd,
    read_positive,
)
from kpwidgets.instruments.presets import named_pupil
from kpwidgets.pupils.pupil import Pupil

# From this MJD on: the narrow camera's mas per pixel and the zero point of its angle, in degrees
# (Yelda et al. 2010; Service et al. 2016, after the realignment of 2015-04-13).
NIRC2_EPOCHS = ((-math.inf, 9.952, -0.252), (57125.0, 9.971, -0.262))
# The value at which a pixel saturates, for each coadd (mikeireland/pynrm, nirc2.py).
NIRC2_SATURATION = 17_500.0
# The preset for each mask in the filter wheels.
NIRC2_MASKS = {"9hole": "keck-9", "18hole": "keck-18"}
KECK_LATITUDE_DEG = 19.825

_SIDEREAL_DAY_S = 86164
# The values of PMSNAME for which the whole aperture is used as it is, with no warning.
_OPEN_PUPIL_STOPS = ("", "open", "largehex")


def nirc2(cards: Cards) -> Facts:
    """Read a header of Keck's NIRC2."""
    wheels = _wheels(cards)
    camera = _camera(cards)
    rotation_deg = _rotation_deg(cards)
    pa_deg = _pa_deg(cards, rotation_deg)
    to_sky = None
    if pa_deg is not None and camera.zero_point_deg is not None:
        to_sky = to_sky_matrix(pa_deg + camera.zero_point_deg)
    sky = Facts(to_sky=to_sky, rotation_deg=rotation_deg)
    return sky.over(_pupil(cards, wheels)).over(camera).over(_band(cards, wheels))


def _wheels(cards: Cards) -> list[str]:
    """Return what the two filter wheels hold: a filter, a mask or an open position in each."""
    wheels = [cards.text("FWINAME"), cards.text("FWONAME")]
    if any(wheels):
        return wheels
    return [name.strip() for name in cards.text("FILTER").split("+")]


def _band(cards: Cards, wheels: list[str]) -> Facts:
    """Return the filter: that of the preset if it has one by this name, or else the header's."""
    not_a_filter = re.compile("hole|clear|open|^PK50", re.IGNORECASE)
    filters = [name for name in wheels if name and not not_a_filter.search(name)]
    name = "+".join(filters).replace("CH4_short", "CH4S")

    low_um = read_positive(cards, "MINWAVE")
    high_um = read_positive(cards, "MAXWAVE")
    bandwidth_um = None
    if low_um and high_um and high_um > low_um:
        bandwidth_um = high_um - low_um
    from_header = Facts(
        filter_name=name or None,
        wavelength_um=read_positive(cards, "CENWAVE"),
        bandwidth_um=bandwidth_um,
    )
    return preset_band("keck", name).over(from_header)


def _camera(cards: Cards) -> Facts:
    """Return the saturation, the zero point of the angles, and the narrow camera's scale."""
    mjd = read_mjd(cards)
    if mjd is None:  # the day alone is enough to choose the epoch
        mjd = mjd_of_date(cards.text("DATE-OBS"))
    epochs_begun = [epoch for epoch in NIRC2_EPOCHS if mjd is None or mjd >= epoch[0]]
    _, scale_mas, zero_point_deg = epochs_begun[-1]

    is_narrow = cards.text("CAMNAME").lower() == "narrow"
    warnings = []
    if mjd is None and is_narrow:
        warning = "With no date, NIRC2's scale since April 2015 is used."
        warnings.append(("pixel_scale_mas", warning))
    return Facts(
        pixel_scale_mas=scale_mas if is_narrow else None,
        saturation=NIRC2_SATURATION * _n_coadds(cards),
        zero_point_deg=zero_point_deg,
        warnings=tuple(warnings),
    )


def _pupil(cards: Cards, wheels: list[str]) -> Facts:
    """Return the mask in the wheels or, if there is none, the aperture at the rotator's angle."""
    masks = [name.lower() for name in wheels if "hole" in name.lower()]
    if masks:
        # Such as "9holeMsk": we drop the punctuation and the word for a mask.
        bare_name = re.sub(r"[\W_]|ma?sk", "", masks[0])
        if bare_name not in NIRC2_MASKS:
            return Facts()
        return Facts(pupil=named_pupil(NIRC2_MASKS[bare_name]))

    # The angle that the rotator was asked to hold is the same in every file. Its reading is not.
    vertical_deg = _requested_deg(cards, "vertical angle")
    if vertical_deg is None:
        vertical_deg = _measured_vertical_deg(cards)
    if vertical_deg is None or not any(wheels):
        return Facts()

    warnings = []
    stop = cards.text("PMSNAME")
    if stop.lower() not in _OPEN_PUPIL_STOPS:
        warnings.append(("pupil", f"The pupil stop '{stop}' is not in the model of the pupil."))
    # The preset has the zenith along +y. The sense of rotation is checked on V410 Tau's frames.
    return Facts(pupil=_rotated_keck(round(-vertical_deg) % 360), warnings=tuple(warnings))


@lru_cache(maxsize=16)
def _rotated_keck(angle_deg: int) -> Pupil:
    """Return Keck's aperture. Files at one angle share it, so its kernel is computed once."""
    return named_pupil("keck").turned(float(angle_deg))


def _pa_deg(cards: Cards, rotation_deg: float | None) -> float | None:
    """Return the position angle of +y, before the zero point is added."""
    vertical_deg = _measured_vertical_deg(cards)
    if vertical_deg is None:
        vertical_deg = _requested_deg(cards, "vertical angle")
    parallactic_deg = cards.number("PARANG")
    if vertical_deg is None or parallactic_deg is None:
        return _requested_deg(cards, "position angle")

    pa_deg = parallactic_deg + vertical_deg
    # A raw frame's header describes its start, so we move on to its middle. A cube's header may be
    # that of any of its frames.
    if rotation_deg and _n_frames(cards) == 1:
        pa_deg += rotation_deg / 2
    return pa_deg


def _requested_deg(cards: Cards, mode: str) -> float | None:
    """Return the angle at which the rotator was asked to hold +y, if it is in this mode.

    The mode "position angle" measures it from north, and "vertical angle" from the zenith.
    """
    requested_deg = cards.number("ROTPOSN")
    instrument_deg = cards.number("INSTANGL")
    if cards.text("ROTMODE").lower() != mode or requested_deg is None or instrument_deg is None:
        return None
    return requested_deg - instrument_deg


def _measured_vertical_deg(cards: Cards) -> float | None:
    """Return the position angle of +y minus that of the zenith, from the rotator's reading."""
    rotator_deg = cards.number("ROTPPOSN")
    elevation_deg = cards.number("EL")
    instrument_deg = cards.number("INSTANGL")
    if rotator_deg is None or not elevation_deg or instrument_deg is None:
        return None
    return rotator_deg - elevation_deg - instrument_deg


def _rotation_deg(cards: Cards) -> float | None:
    """Return how far the sky rotates during the exposures, if the rotator holds the pupil still.

    This is the change of parallactic angle. It leaves out the time spent on readouts.
    """
    if cards.text("ROTMODE").lower() != "vertical angle":
        return None
    hour_angle_deg = read_angle_deg(cards, "HA", unit_deg=DEG_PER_HOUR)
    dec_deg = read_angle_deg(cards, "DEC")
    exposure_s = read_positive(cards, "ITIME", times=_n_coadds(cards))
    if hour_angle_deg is None or dec_deg is None or exposure_s is None:
        return None

    span_deg = 360 / _SIDEREAL_DAY_S * exposure_s * _n_frames(cards)
    hour_angles_rad = np.radians([hour_angle_deg, hour_angle_deg + span_deg])
    dec_rad, latitude_rad = np.radians([dec_deg, KECK_LATITUDE_DEG])
    start_rad, end_rad = np.arctan2(
        np.sin(hour_angles_rad),
        np.tan(latitude_rad) * np.cos(dec_rad) - np.sin(dec_rad) * np.cos(hour_angles_rad),
    )
    return math.remainder(math.degrees(end_rad - start_rad), 360)


def _n_coadds(cards: Cards) -> float:
    return read_positive(cards, "COADDS") or 1


def _n_frames(cards: Cards) -> float:
    return cards.number("NAXIS3") or 1
