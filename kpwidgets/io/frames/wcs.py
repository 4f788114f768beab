"""The scale and orientation that a celestial WCS gives the middle of an image.

Only the linear part matters over a star's image, and reading it here is quicker than
`astropy.wcs`, which also refuses many real headers. The tests compare the two.
"""

import math
import re
from collections.abc import Sequence

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.instruments.headers import Cards, Facts

_LATITUDE_OF = {"RA": "DEC", "GLON": "GLAT", "ELON": "ELAT"}
_ZENITHAL = ("TAN", "TPV", "SIN", "ARC", "STG", "ZEA", "ZPN", "AZP")
_DEGREES_IN = {
    "|deg(ree)?s?": 1.0,
    "arcmin(ute)?s?": 1 / 60,
    "arcsec(ond)?s?": 1 / 3600,
    "mas|milliarcsec(ond)?s?": 1 / 3.6e6,
    "uas": 1 / 3.6e9,
    "rad(ian)?s?": 180 / math.pi,
}
# Pipelines leave 1° a pixel in the header until the real WCS is known.
_PLACEHOLDER_DEG = 0.1
_MAX_STRETCH = 1.1


def axis_type(cards: Cards, axis: int) -> str:
    """Return the kind of a FITS axis, counted from 1, such as RA or WAVE."""
    return cards.text(f"CTYPE{axis}").upper().split("-")[0]


def sky_axes(cards: Cards, n_axes: int) -> tuple[int, int] | None:
    """Return the FITS axes of longitude and latitude, if there are such."""
    kinds = [axis_type(cards, axis + 1) for axis in range(n_axes)]
    for longitude, latitude in _LATITUDE_OF.items():
        if longitude in kinds and latitude in kinds:
            return kinds.index(longitude) + 1, kinds.index(latitude) + 1
    return None


def _unit_deg(cards: Cards, axis: int) -> float:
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
    cards: Cards, axes: tuple[int, int], name: str, absent: np.ndarray
) -> np.ndarray | None:
    found = np.array(
        [
            [cards.number(f"{name}{i}_{j}", f"{name}{i:03d}{j:03d}") for j in sorted(axes)]
            for i in axes
        ],
        dtype=float,
    )
    return None if np.isnan(found).all() else np.where(np.isnan(found), absent, found)


def _steps(cards: Cards, axes: tuple[int, int]) -> np.ndarray | None:
    """Return the matrix from a pixel's (x, y) to longitude and latitude, in the header's units."""
    identity = np.equal.outer(axes, sorted(axes)).astype(float)
    sizes = [cards.number(f"CDELT{axis}") for axis in axes]
    turn, steps = _matrix(cards, axes, "PC", identity), _matrix(cards, axes, "CD", 0 * identity)
    scales = np.diag([1.0 if size is None else size for size in sizes])
    if turn is not None and (steps is None or None not in sizes):
        return scales @ turn
    if steps is not None or None in sizes:
        return steps
    angle = math.radians(cards.number(f"CROTA{axes[1]}", f"CROTA{axes[0]}") or 0)
    cos, sin = math.cos(angle), math.sin(angle)
    return np.array([[cos, -sin], [sin, cos]]) @ scales @ identity


def _north_along(direction: np.ndarray) -> np.ndarray:
    """Return the turn that brings this direction to the north."""
    east, north = direction / np.hypot(*direction)
    return np.array([[north, -east], [east, north]])


def _to_equatorial(kind: str, place_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the turn to the equator's north at a galactic or ecliptic place, and the place."""
    from astropy.coordinates import SkyCoord

    frame = "galactic" if kind == "GLON" else "barycentricmeanecliptic"
    place = SkyCoord(*place_deg, unit="deg", frame=frame)
    angle = place.position_angle(SkyCoord(0, 90, unit="deg")).rad
    turn = _north_along(np.array([math.sin(angle), math.cos(angle)]))
    return turn, np.array([place.icrs.ra.deg, place.icrs.dec.deg])


def read_wcs(cards: Cards, shape: Sequence[int]) -> Facts:
    """Return the scale, orientation and place of an array of this shape, where it has a WCS."""
    axes = sky_axes(cards, len(shape))
    steps = None if axes is None else _steps(cards, axes)
    if axes is None or steps is None:
        return Facts()
    units_deg = np.array([_unit_deg(cards, axis) for axis in axes])
    steps_deg = units_deg[:, None] * steps
    longest_deg, shortest_deg = np.linalg.svd(steps_deg, compute_uv=False)
    if not 0 < shortest_deg <= longest_deg < _PLACEHOLDER_DEG:
        return Facts(warnings=(("to_sky", "The WCS has no believable scale, so it is not used."),))
    if longest_deg > _MAX_STRETCH * shortest_deg:
        raise InputError(
            f"The WCS gives pixels of {shortest_deg * 3.6e6:.4g} by {longest_deg * 3.6e6:.4g} "
            f"mas, and they must be square within {_MAX_STRETCH - 1:.0%}. Correct the WCS, or "
            "give both pixel_scale_mas (--pixel-scale) and pa_deg (--pa)."
        )
    scale_deg = math.sqrt(longest_deg * shortest_deg)
    to_sky = steps_deg / scale_deg
    place_deg = units_deg * np.array([cards.number(f"CRVAL{axis}") for axis in axes], dtype=float)
    if not abs(place_deg[1]) <= 90 or np.isnan(place_deg[0]):
        return Facts(pixel_scale_mas=scale_deg * 3.6e6, to_sky=to_sky)

    if cards.text(f"CTYPE{axes[0]}").upper()[5:8] in _ZENITHAL:
        # North is towards the pole, which need not be up, and shifts across the field.
        middle = np.array([shape[-axis] // 2 + 1.0 for axis in sorted(axes)])
        reference = np.array([cards.number(f"CRPIX{axis}") for axis in sorted(axes)], dtype=float)
        offset_rad = np.radians(steps_deg @ np.nan_to_num(middle - reference))
        pole_deg = cards.number("LONPOLE")
        pole, latitude = np.radians([180.0 if pole_deg is None else pole_deg, place_deg[1]])
        to_pole = math.cos(latitude) * np.array([math.sin(pole), -math.cos(pole)])
        to_sky = _north_along(to_pole - math.sin(latitude) * offset_rad) @ to_sky
    if (kind := axis_type(cards, axes[0])) != "RA":
        turn, place_deg = _to_equatorial(kind, place_deg)
        to_sky = turn @ to_sky
    ra_deg, dec_deg = map(float, place_deg) if place_deg.any() else (None, None)
    return Facts(pixel_scale_mas=scale_deg * 3.6e6, to_sky=to_sky, ra_deg=ra_deg, dec_deg=dec_deg)
