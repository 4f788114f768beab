"""The scale and orientation that a celestial WCS gives the middle of an image.

Only the linear part of a WCS matters over a star's image, and this module reads just that. It does
not use `astropy.wcs`, for two reasons. That takes about ten times as long for each file, and is
slow to import. It also refuses headers that we can use, such as one with CUNIT = 'arcseconds' or
with a declination out of range. `tests/io/test_read_frames.py` checks that the two agree.

Axes are counted as in FITS, from 1.
"""

import math
import re
from collections.abc import Sequence

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.base.units import MAS_PER_DEG
from kpwidgets.instruments.headers import Cards, Facts

_LATITUDE_OF = {"RA": "DEC", "GLON": "GLAT", "ELON": "ELAT"}
_ZENITHAL_PROJECTIONS = ("TAN", "TPV", "SIN", "ARC", "STG", "ZEA", "ZPN", "AZP")
# The spellings of each unit, and its size in degrees. A header with no unit means degrees.
_DEGREES_IN = {
    "|deg(ree)?s?": 1.0,
    "arcmin(ute)?s?": 1 / 60,
    "arcsec(ond)?s?": 1 / 3600,
    "mas|milliarcsec(ond)?s?": 1 / MAS_PER_DEG,
    "uas": 1 / 3.6e9,
    "rad(ian)?s?": 180 / math.pi,
}
# Pipelines leave 1° a pixel in the header until the real WCS is known, so a pixel of this size or
# more is not believed.
_PLACEHOLDER_DEG = 0.1
# The extraction takes pixels as square, so their sides may differ by this factor at most. It is a
# rule of thumb.
_MAX_STRETCH = 1.1


def axis_type(cards: Cards, axis: int) -> str:
    """Return the kind of a FITS axis, counted from 1, such as RA or WAVE."""
    return cards.text(f"CTYPE{axis}").upper().split("-")[0]


def sky_axes(cards: Cards, n_axes: int) -> tuple[int, int] | None:
    """Return the FITS axes of longitude and latitude, or None if there is no such pair."""
    kinds = [axis_type(cards, axis + 1) for axis in range(n_axes)]
    for longitude, latitude in _LATITUDE_OF.items():
        if longitude in kinds and latitude in kinds:
            return kinds.index(longitude) + 1, kinds.index(latitude) + 1
    return None


def read_wcs(cards: Cards, shape: Sequence[int]) -> Facts:
    """Read the scale, the orientation and the position on the sky from a header's WCS.

    Parameters
    ----------
    cards : Cards
        The header.
    shape : sequence of int
        The shape of its array, in NumPy's order.

    Returns
    -------
    Facts
        With `pixel_scale_mas`, `to_sky`, `ra_deg` and `dec_deg`, as far as the WCS gives them.

    Raises
    ------
    InputError
        If the pixels are far from square, or a unit is not one of angle.
    """
    axes = sky_axes(cards, len(shape))
    if axes is None:
        return Facts()
    steps = _steps(cards, axes)
    if steps is None:
        return Facts()
    units_deg = np.array([_unit_deg(cards, axis) for axis in axes])
    steps_deg = units_deg[:, None] * steps
    scale_deg = _pixel_scale_deg(steps_deg)
    if scale_deg is None:
        return Facts(warnings=(("to_sky", "The WCS has no believable scale, so it is not used."),))
    scale_mas = scale_deg * MAS_PER_DEG
    to_sky = steps_deg / scale_deg

    position_deg = units_deg * _numbers(cards, "CRVAL", axes)
    longitude_deg, latitude_deg = position_deg
    if np.isnan(longitude_deg) or not abs(latitude_deg) <= 90:
        return Facts(pixel_scale_mas=scale_mas, to_sky=to_sky)

    projection = cards.text(f"CTYPE{axes[0]}").upper()[5:8]
    if projection in _ZENITHAL_PROJECTIONS:
        to_sky = _rotation_to_pole(cards, axes, shape, steps_deg, latitude_deg) @ to_sky
    kind = axis_type(cards, axes[0])
    if kind != "RA":
        rotation, position_deg = _to_equatorial(kind, position_deg)
        to_sky = rotation @ to_sky
    if not position_deg.any():  # (0, 0) stands for an unknown position
        return Facts(pixel_scale_mas=scale_mas, to_sky=to_sky)
    ra_deg, dec_deg = position_deg.tolist()
    return Facts(pixel_scale_mas=scale_mas, to_sky=to_sky, ra_deg=ra_deg, dec_deg=dec_deg)


def _numbers(cards: Cards, keyword: str, axes: Sequence[int]) -> np.ndarray:
    """Return a keyword's value for each axis, with NaN where it is missing."""
    return np.array([cards.number(f"{keyword}{axis}") for axis in axes], dtype=float)


def _unit_deg(cards: Cards, axis: int) -> float:
    """Return the size in degrees of an axis's unit."""
    unit = cards.text(f"CUNIT{axis}")
    for pattern, size_deg in _DEGREES_IN.items():
        if re.fullmatch(pattern, unit.lower()):
            return size_deg
    from astropy import units

    try:
        return float(units.Unit(unit).to("deg"))
    except ValueError:
        raise InputError(
            f"CUNIT{axis} is '{unit}', which is not a unit of angle. Correct it, as to 'deg'."
        ) from None


def _matrix(
    cards: Cards, axes: tuple[int, int], name: str, default: np.ndarray
) -> np.ndarray | None:
    """Return the PC or CD matrix, with missing elements from `default`. None if all are missing."""
    rows = []
    for i in axes:
        # An element is spelt like PC1_2 or, in old files, like PC001002.
        rows.append([cards.number(f"{name}{i}_{j}", f"{name}{i:03d}{j:03d}") for j in sorted(axes)])
    found = np.array(rows, dtype=float)
    is_missing = np.isnan(found)
    return None if is_missing.all() else np.where(is_missing, default, found)


def _steps(cards: Cards, axes: tuple[int, int]) -> np.ndarray | None:
    """Return the matrix from a pixel's (x, y) to longitude and latitude, in the header's units.

    FITS can state it in three ways: as PC with CDELT, as CD, or as CDELT with CROTA.
    """
    # This is the identity, with its rows swapped if latitude is the first axis.
    identity = np.equal.outer(axes, sorted(axes)).astype(float)
    cdelt = [cards.number(f"CDELT{axis}") for axis in axes]
    has_cdelt = None not in cdelt
    scales = np.diag([1.0 if size is None else size for size in cdelt])
    pc = _matrix(cards, axes, "PC", default=identity)
    cd = _matrix(cards, axes, "CD", default=np.zeros((2, 2)))
    if pc is not None and (cd is None or has_cdelt):
        return scales @ pc
    if cd is not None:
        return cd
    if not has_cdelt:
        return None
    angle_rad = math.radians(cards.number(f"CROTA{axes[1]}", f"CROTA{axes[0]}") or 0)
    cos, sin = math.cos(angle_rad), math.sin(angle_rad)
    return np.array([[cos, -sin], [sin, cos]]) @ scales @ identity


def _pixel_scale_deg(steps_deg: np.ndarray) -> float | None:
    """Return the geometric mean of a pixel's sides, or None if the WCS is a placeholder."""
    longest_deg, shortest_deg = np.linalg.svd(steps_deg, compute_uv=False)
    if not 0 < shortest_deg <= longest_deg < _PLACEHOLDER_DEG:
        return None
    if longest_deg > _MAX_STRETCH * shortest_deg:
        raise InputError(
            f"The WCS gives pixels of {shortest_deg * MAS_PER_DEG:.4g} by "
            f"{longest_deg * MAS_PER_DEG:.4g} mas, and they must be square within "
            f"{_MAX_STRETCH - 1:.0%}. Correct the WCS, or give both pixel_scale_mas "
            "(--pixel-scale) and pa_deg (--pa)."
        )
    return math.sqrt(longest_deg * shortest_deg)


def _north_along(direction: np.ndarray) -> np.ndarray:
    """Return the rotation that brings this direction, (east, north), to the north."""
    east, north = direction / np.hypot(*direction)
    return np.array([[north, -east], [east, north]])


def _rotation_to_pole(
    cards: Cards,
    axes: tuple[int, int],
    shape: Sequence[int],
    steps_deg: np.ndarray,
    latitude_deg: float,
) -> np.ndarray:
    """Return the rotation from a zenithal projection's axes to east and north, mid-image.

    North is towards the pole, which need not be up, and its direction changes across the field.
    """
    pixel_axes = sorted(axes)
    middle = np.array([shape[-axis] // 2 + 1.0 for axis in pixel_axes])
    from_reference = np.nan_to_num(middle - _numbers(cards, "CRPIX", pixel_axes))
    offset_rad = np.radians(steps_deg @ from_reference)
    pole_deg = cards.number("LONPOLE")
    if pole_deg is None:
        pole_deg = 180.0
    pole_rad, latitude_rad = np.radians([pole_deg, latitude_deg])
    to_pole = math.cos(latitude_rad) * np.array([math.sin(pole_rad), -math.cos(pole_rad)])
    return _north_along(to_pole - math.sin(latitude_rad) * offset_rad)


def _to_equatorial(kind: str, position_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rotation to equatorial north at a galactic or ecliptic position, and RA, Dec."""
    from astropy.coordinates import SkyCoord  # here, since it is slow to import and seldom needed

    frame = "galactic" if kind == "GLON" else "barycentricmeanecliptic"
    position = SkyCoord(*position_deg, unit="deg", frame=frame)
    to_pole_rad = position.position_angle(SkyCoord(0, 90, unit="deg")).rad
    rotation = _north_along(np.array([math.sin(to_pole_rad), math.cos(to_pole_rad)]))
    return rotation, np.array([position.icrs.ra.deg, position.icrs.dec.deg])
