"""`read_frames`: open a FITS image or cube as one image set."""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, PathLike, check_choice, check_number, check_positive
from kpwidgets.base.recipe import made_by, recipe
from kpwidgets.extraction.frames import ROLES, Frames, smearing
from kpwidgets.instruments.headers import Cards, Facts, read_facts
from kpwidgets.instruments.presets import preset_names
from kpwidgets.io.files import as_paths, check_version
from kpwidgets.io.fits.cards import from_ascii, header_number, header_text, notes_in
from kpwidgets.io.fits.open import hdu_name, named, open_fits
from kpwidgets.io.frames import write as ours
from kpwidgets.io.frames.angles import turned_to, with_listed_angles
from kpwidgets.io.frames.find import FLAG_HDUS, Layout, find_frames
from kpwidgets.io.frames.wcs import read_wcs
from kpwidgets.pupils.pupil import Pupil, as_pupil
from kpwidgets.pupils.telescope import Filter, Telescope

# What a reduction cannot do without: its name, its keyword and its flag.
NEEDED = (
    ("pupil", "pupil", "--pupil NAME|FILE"),
    ("wavelength", "wavelength_um", "--wavelength UM"),
    ("pixel scale", "pixel_scale_mas", "--pixel-scale MAS"),
)


@lru_cache(maxsize=16)
def _built_pupil(description: str) -> Pupil:
    """Files with the same table share a pupil, so that its kernel is computed once."""
    given = json.loads(description)
    given["telescope"] = given["telescope"] and Telescope(**given["telescope"])
    given["filters"] = tuple(Filter(*band) for band in given.get("filters", ()))
    given["notes"] = tuple(map(str, given.get("notes", ())))
    return Pupil(**given)


def _table_pupil(table: Any, name: str) -> Pupil:
    header = table.header
    telescope = {field: header.get(key) for field, key in ours.TELESCOPE_KEYWORDS.items()}
    telescope["name"] = from_ascii(header_text(header, "TELNAME"))
    given = {
        **json.loads(from_ascii(header_text(header, "ABOUT")) or "{}"),
        "holes_m": np.column_stack([table.data["x"], table.data["y"]]).tolist(),
        "diameter_m": table.data["diameter"].tolist(),
        "shape": header["SHAPE"],
        "angle_deg": header["HOLEANG"],
        "telescope": telescope if "TELDIAM" in header else None,
        "pitch_m": header_number(header, "PITCH"),
        "name": name,
    }
    return _built_pupil(json.dumps(given))


def _own_facts(hdus: list[Any], cards: Cards) -> Facts:
    """Read what `write_frames` wrote, where it says more than any writer's header would."""
    check_version(cards.number("KPVERS"), ours.VERSION)
    star, band, pupil = (from_ascii(cards.text(k)) for k in ("OBJECT", "FILTER", "PUPIL"))
    tables = named(hdus, "PUPIL")
    return Facts(
        pupil=_table_pupil(tables[0], pupil) if tables else None,
        filter_name=band,
        wavelength_um=cards.number("WAVELEN"),
        bandwidth_um=cards.number("BANDWID"),
        star=star,
        mjd=cards.number("MJD-AVG"),
        saturation=cards.number("SATURATE"),
        bad_bits=ours.DO_NOT_USE,
        warnings=tuple(("", note) for note in notes_in(hdus[0].header)),
    )


def header_facts(hdus: list[Any], layout: Layout, use_wcs: bool = True) -> Facts:
    """Return what the headers say. A WCS comes before an instrument's usual scale and angle."""
    cards = layout.cards
    facts = read_facts(cards)
    if cards.text("KPFORMAT") == ours.FORMAT:
        facts = _own_facts(hdus, cards).over(facts)
    if not use_wcs:
        return facts
    wcs = read_wcs(cards, layout.hdu.shape)
    if facts.ra_deg is not None and facts.dec_deg is not None:
        wcs = replace(wcs, ra_deg=None, dec_deg=None)
    if math.isclose(wcs.pixel_scale_mas or 0, facts.pixel_scale_mas or -1, rel_tol=1e-12):
        wcs = replace(wcs, pixel_scale_mas=None)  # the keyword has not been through degrees
    if facts.pupil and facts.to_sky is not None and wcs.to_sky is not None:
        change = np.linalg.solve(wcs.to_sky, facts.to_sky)
        if np.abs(change - np.eye(2)).max() > 0.05:
            doubt = (
                "The WCS disagrees with the instrument's own angles, and is used. If the frames "
                "were flipped or turned, give a pupil that is too: Pupil.mirrored, Pupil.turned."
            )
            facts = replace(facts, warnings=(*facts.warnings, ("pupil", doubt)))
    return with_listed_angles(wcs.over(facts), hdus, layout)


def missing_from(facts: Facts) -> list[tuple[str, str, str]]:
    """Return the rows of `NEEDED` that these facts lack."""
    return [row for row in NEEDED if getattr(facts, row[1]) is None]


def assumptions(facts: Facts) -> list[str]:
    """Return the warnings about these facts, and what stands in for those that are absent."""
    defaults = {
        "mjd": "The header gives no time, so the order of the files stands in for it.",
        "bandwidth_um": "No bandwidth is known, so one wavelength is assumed. "
        "Give bandwidth_um (--bandwidth).",
        "to_sky": "No orientation is known, so angles are in the detector's axes, with north "
        "along +y and east along −x. Give pa_deg (--pa).",
    }
    absent = [note for name, note in defaults.items() if getattr(facts, name) is None]
    return [note for _, note in facts.warnings] + absent


def _overridden(facts: Facts, given: Facts, pa_deg: float | None) -> Facts:
    if given.wavelength_um is not None:
        reach_um = (facts.bandwidth_um or 0) / 2
        if abs(given.wavelength_um - (facts.wavelength_um or math.inf)) > reach_um:
            # With no wavelength of its own, the header's name for the filter still tells it apart.
            name = facts.filter_name if facts.wavelength_um is None else None
            facts = replace(facts, filter_name=name, bandwidth_um=None)
    if pa_deg is not None:
        given = replace(given, to_sky=turned_to(facts.to_sky, pa_deg))
    return given.over(facts)


def _pixels(layout: Layout) -> tuple[np.ndarray, float]:
    """Return the frames as floats, and the value at which their type of integer clips."""
    blank, zero = (header_number(layout.hdu.header, key) for key in ("BLANK", "BZERO"))
    stored = layout.as_cube(layout.hdu.data)
    images = np.ascontiguousarray(stored, dtype=np.result_type(stored.dtype, np.float32).type)
    if stored.dtype.kind == "f":
        return images, math.inf
    if blank is not None:  # astropy does this for signed integers only
        images[stored == blank + (zero or 0)] = np.nan
    return images, float(np.iinfo(stored.dtype).max)


def _bad(hdus: list[Any], layout: Layout, facts: Facts) -> np.ndarray | None:
    tables = [hdu for name in FLAG_HDUS for hdu in named(hdus[1:], name) if hdu.is_image]
    tables = [hdu for hdu in tables if hdu.shape in (layout.hdu.shape, layout.shape[1:])]
    if tables:
        flags = tables[0].data
        flags = layout.as_cube(flags) if flags.shape == layout.hdu.shape else flags[None]
        if facts.bad_bits is not None and hdu_name(tables[0]) == "DQ":
            flags = np.nan_to_num(flags).astype(np.int64) & facts.bad_bits
        bad = flags != 0
    elif any(hdu.shape for hdu in named(hdus[1:], "DQ") if hdu.is_image):
        raise InputError("DQ does not have the shape of the frames. Cut both alike, or remove it.")
    else:
        bad = np.zeros((1, *layout.shape[1:]), dtype=bool)
        bad[:, : facts.reference_rows or 0] = True
    if not bad.any():
        return None
    return bad[0].copy() if (bad == bad[0]).all() else bad


def read_frames(
    path: PathLike,
    pupil: Pupil | PathLike | None = None,
    *,
    wavelength_um: float | None = None,
    bandwidth_um: float | None = None,
    pixel_scale_mas: float | None = None,
    pa_deg: float | None = None,
    role: str | None = None,
) -> Frames:
    """Read a FITS image or cube as one image set. An argument overrides the header.

    The pupil, wavelength and scale must be in the header or be given. What is assumed about the
    rest is in the result's `notes`. `docs/formats.md` lists the keywords that are read.

    Parameters
    ----------
    pupil : Pupil, the name of a preset or the path of a mask table, optional
        In the axes of the frames, whatever their WCS.
    wavelength_um, bandwidth_um : float, optional
        A wavelength given alone keeps the header's bandwidth only if it lies within that band.
    pixel_scale_mas : float, optional
    pa_deg : float, optional
        The position angle of +y. East is to its left, unless the header has it to the right.
    role : "target" or "calibrator", optional
        By default from ``ROLE`` or ``IS_PSF``, and else a target.
    """
    (file,) = as_paths([path])
    return read_checked(
        file, None, pupil, wavelength_um, bandwidth_um, pixel_scale_mas, pa_deg, role
    )


def read_checked(
    file: Path,
    check: Callable[[list[Any]], None] | None,
    pupil: Pupil | PathLike | None,
    wavelength_um: float | None,
    bandwidth_um: float | None,
    pixel_scale_mas: float | None,
    pa_deg: float | None,
    role: str | None = None,
) -> Frames:
    """Do as `read_frames`, but first show the open file's HDUs to `check`."""

    def checked(name: str, value: Any, *limits: float) -> float | None:
        return None if value is None else check_number(name, value, *limits)

    given = Facts(
        pupil=None if pupil is None else as_pupil(pupil),
        wavelength_um=checked("wavelength_um", wavelength_um, 0.01, 1e4),
        bandwidth_um=checked("bandwidth_um", bandwidth_um, 0),
        pixel_scale_mas=pixel_scale_mas,
        role=None if role is None else check_choice("role", role, ROLES),
    )
    if pixel_scale_mas is not None:
        check_positive("pixel_scale_mas", pixel_scale_mas)
    pa_deg = checked("pa_deg", pa_deg)

    with open_fits(file) as hdus:
        if check:
            check(hdus)
        layout = find_frames(hdus)
        try:
            stated = header_facts(hdus, layout)
        except InputError:
            if pixel_scale_mas is None or pa_deg is None:
                raise
            stated = header_facts(hdus, layout, use_wcs=False)
        facts: Any = _overridden(stated, given, pa_deg)
        if missing := missing_from(facts):
            names = " or ".join(", ".join(row[0] for row in missing).rsplit(", ", 1))
            remedy = ", ".join(f"{keyword} ({flag})" for _, keyword, flag in missing)
            presets = "" if facts.pupil else f" The presets are: {', '.join(preset_names())}."
            raise InputError(f"The header gives no {names}. Give {remedy}.{presets}")
        images, clip = _pixels(layout)
        optional = ("to_sky", "role", "star", "mjd", "airmass", "ra_deg", "dec_deg", "simulated")
        frames = Frames(
            images,
            facts.pupil,
            Filter(facts.filter_name or "", facts.wavelength_um, facts.bandwidth_um or 0.0),
            float(facts.pixel_scale_mas),
            name=file.name,
            bad=_bad(hdus, layout, facts),
            saturation=clip if facts.saturation is None else min(clip, facts.saturation),
            notes=tuple(dict.fromkeys([*layout.notes, *assumptions(facts)])),
            **{key: getattr(facts, key) for key in optional if getattr(facts, key) is not None},
        )
        frames = replace(frames, notes=frames.notes + smearing(frames, facts.rotation_deg))
    how = recipe(
        "read_frames",
        str(file),
        pupil=given.pupil,
        wavelength_um=wavelength_um,
        bandwidth_um=bandwidth_um,
        pixel_scale_mas=pixel_scale_mas,
        pa_deg=pa_deg,
        role=role,
    )
    return made_by(frames, how)
