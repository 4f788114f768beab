"""`read_frames`: open a FITS image or cube as one image set.

What is known about the frames is gathered as `Facts`, from several sources. Each of these overrides
those before it: the instrument's usual keywords, the keywords that `write_frames` adds, the WCS, a
list of the frames' angles, and the user's arguments.
"""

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
from kpwidgets.io.frames import write as our_format
from kpwidgets.io.frames.angles import rotated_to, with_listed_angles
from kpwidgets.io.frames.find import FLAG_HDUS, Layout, find_frames
from kpwidgets.io.frames.wcs import read_wcs
from kpwidgets.pupils.pupil import Pupil, PupilLike, as_pupil
from kpwidgets.pupils.telescope import Filter, Telescope

# What a reduction cannot do without: its name, its argument, and its flag on the command line.
NEEDED = (
    ("pupil", "pupil", "--pupil NAME|FILE"),
    ("wavelength", "wavelength_um", "--wavelength UM"),
    ("pixel scale", "pixel_scale_mas", "--pixel-scale MAS"),
)
# The facts that `Frames` can do without, for which it has defaults.
_OPTIONAL = ("to_sky", "role", "star", "mjd", "airmass", "ra_deg", "dec_deg", "simulated")
# The warning for each fact that is missing and has to be assumed.
_ASSUMPTIONS = {
    "mjd": "The header gives no time, so the order of the files stands in for it.",
    "bandwidth_um": (
        "No bandwidth is known, so one wavelength is assumed. Give bandwidth_um (--bandwidth)."
    ),
    "to_sky": (
        "No orientation is known, so angles are in the detector's axes, with north along +y and "
        "east along −x. Give pa_deg (--pa)."
    ),
}
# The user is warned if the WCS and the instrument's keywords differ by more than this angle, which
# is about 3°. It is a rule of thumb.
_SAME_ORIENTATION_RAD = 0.05
_WCS_DISAGREES = (
    "The WCS disagrees with the instrument's own angles, and is used. If the frames were flipped "
    "or rotated, give a pupil that is too: Pupil.mirrored, Pupil.turned."
)


def read_frames(
    path: PathLike,
    pupil: PupilLike | None = None,
    *,
    wavelength_um: float | None = None,
    bandwidth_um: float | None = None,
    pixel_scale_mas: float | None = None,
    pa_deg: float | None = None,
    role: str | None = None,
) -> Frames:
    """Read a FITS image or cube as one image set.

    The pupil, the wavelength and the pixel scale must be in the header or be given. An argument
    overrides the header. `docs/formats.md` lists the keywords that are read.

    Parameters
    ----------
    path : str or path
        The FITS file, which may be gzipped.
    pupil : Pupil or str or path, optional
        The pupil, the name of a preset, or the path of a mask table. It is in the axes of the
        frames, whatever their WCS.
    wavelength_um, bandwidth_um : float, optional
        The centre and the full width of the filter. A wavelength given alone keeps the header's
        bandwidth only if it lies within that band.
    pixel_scale_mas : float, optional
        The side of a pixel on the sky.
    pa_deg : float, optional
        The position angle of +y. East is to its left, unless the header has it to the right.
    role : {"target", "calibrator"}, optional
        By default it comes from ``ROLE`` or ``IS_PSF``, and otherwise the set is a target.

    Returns
    -------
    Frames
        The images as floats, with their bad pixels and their description. Its `notes` say what had
        to be assumed.

    Raises
    ------
    InputError
        If the file holds no frames, or if the pupil, the wavelength or the scale is unknown.

    Examples
    --------
    Write some simulated frames, and read them as a calibrator's.

    >>> import kpwidgets as kp
    >>> simulated = kp.simulate("niriss", kp.Observation(n_frames=2), progress=False)
    >>> paths = kp.write_frames(simulated, "star.fits")
    >>> frames = kp.read_frames("star.fits", role="calibrator")
    >>> frames.pupil.name, len(frames.images), frames.role
    ('niriss', 2, 'calibrator')
    """
    (file,) = as_paths([path])
    return read_checked(
        file, None, pupil, wavelength_um, bandwidth_um, pixel_scale_mas, pa_deg, role
    )


def read_checked(
    file: Path,
    check: Callable[[list[Any]], None] | None,
    pupil: PupilLike | None,
    wavelength_um: float | None,
    bandwidth_um: float | None,
    pixel_scale_mas: float | None,
    pa_deg: float | None,
    role: str | None = None,
) -> Frames:
    """Do as `read_frames`, but first pass the open file's HDUs to `check`, which may refuse it."""
    given = Facts(
        pupil=None if pupil is None else as_pupil(pupil),
        wavelength_um=_number_or_none("wavelength_um", wavelength_um, 0.01, 1e4),
        bandwidth_um=_number_or_none("bandwidth_um", bandwidth_um, 0),
        pixel_scale_mas=pixel_scale_mas,
        role=None if role is None else check_choice("role", role, ROLES),
    )
    if pixel_scale_mas is not None:
        check_positive("pixel_scale_mas", pixel_scale_mas)
    pa_deg = _number_or_none("pa_deg", pa_deg)

    with open_fits(file) as hdus:
        if check:
            check(hdus)
        layout = find_frames(hdus)
        try:
            stated = header_facts(hdus, layout)
        except InputError:
            # A faulty WCS does no harm if the user has given what it would tell.
            if pixel_scale_mas is None or pa_deg is None:
                raise
            stated = header_facts(hdus, layout, use_wcs=False)
        frames = _build_frames(file.name, hdus, layout, _overridden(stated, given, pa_deg))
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


def _number_or_none(name: str, value: float | None, *limits: float) -> float | None:
    return None if value is None else check_number(name, value, *limits)


def header_facts(hdus: list[Any], layout: Layout, use_wcs: bool = True) -> Facts:
    """Return what the headers say. A WCS overrides an instrument's usual scale and angle.

    Parameters
    ----------
    hdus : list of HDU
        The open file.
    layout : Layout
        Where its frames are.
    use_wcs : bool, default True
        If False, neither the WCS nor any list of the frames' angles is read.

    Returns
    -------
    Facts
        What is known, with None for the rest.
    """
    cards = layout.cards
    facts = read_facts(cards)
    if cards.text("KPFORMAT") == our_format.FORMAT:
        facts = _own_facts(hdus, cards).over(facts)
    if not use_wcs:
        return facts

    wcs = read_wcs(cards, layout.hdu.shape)
    if facts.ra_deg is not None and facts.dec_deg is not None:
        wcs = replace(wcs, ra_deg=None, dec_deg=None)  # its reference point need not be the star
    if math.isclose(wcs.pixel_scale_mas or 0, facts.pixel_scale_mas or -1, rel_tol=1e-12):
        wcs = replace(wcs, pixel_scale_mas=None)  # the keyword has not been rounded through degrees
    if facts.pupil and facts.to_sky is not None and wcs.to_sky is not None:
        change = np.linalg.solve(wcs.to_sky, facts.to_sky)
        if np.abs(change - np.eye(2)).max() > _SAME_ORIENTATION_RAD:
            facts = replace(facts, warnings=(*facts.warnings, ("pupil", _WCS_DISAGREES)))
    return with_listed_angles(wcs.over(facts), hdus, layout)


def _own_facts(hdus: list[Any], cards: Cards) -> Facts:
    """Read what `write_frames` wrote, where it says more than any writer's header would."""
    check_version(cards.number("KPVERS"), our_format.VERSION)
    star = from_ascii(cards.text("OBJECT"))
    filter_name = from_ascii(cards.text("FILTER"))
    pupil_name = from_ascii(cards.text("PUPIL"))
    tables = named(hdus, "PUPIL")
    return Facts(
        pupil=_pupil_from_table(tables[0], pupil_name) if tables else None,
        filter_name=filter_name,
        wavelength_um=cards.number("WAVELEN"),
        bandwidth_um=cards.number("BANDWID"),
        star=star,
        mjd=cards.number("MJD-AVG"),
        saturation=cards.number("SATURATE"),
        bad_bits=our_format.DO_NOT_USE,
        warnings=tuple(("", note) for note in notes_in(hdus[0].header)),
    )


def _pupil_from_table(table: Any, name: str) -> Pupil:
    """Return the pupil that `write_frames` saved in a PUPIL extension."""
    header = table.header
    telescope = {field: header.get(key) for field, key in our_format.TELESCOPE_KEYWORDS.items()}
    telescope["name"] = from_ascii(header_text(header, "TELNAME"))
    fields = {
        **json.loads(from_ascii(header_text(header, "ABOUT")) or "{}"),
        "holes_m": np.column_stack([table.data["x"], table.data["y"]]).tolist(),
        "diameter_m": table.data["diameter"].tolist(),
        "shape": header["SHAPE"],
        "angle_deg": header["HOLEANG"],
        "telescope": telescope if "TELDIAM" in header else None,
        "pitch_m": header_number(header, "PITCH"),
        "name": name,
    }
    return _pupil_from_json(json.dumps(fields))


@lru_cache(maxsize=16)
def _pupil_from_json(description: str) -> Pupil:
    """Build a pupil. Files with the same table share one, so that its kernel is computed once."""
    fields = json.loads(description)
    if fields["telescope"]:
        fields["telescope"] = Telescope(**fields["telescope"])
    fields["filters"] = tuple(Filter(*band) for band in fields.get("filters", ()))
    fields["notes"] = tuple(map(str, fields.get("notes", ())))
    return Pupil(**fields)


def missing_from(facts: Facts) -> list[tuple[str, str, str]]:
    """Return the rows of `NEEDED`, (name, argument, flag), that these facts lack."""
    return [row for row in NEEDED if getattr(facts, row[1]) is None]


def assumptions(facts: Facts) -> list[str]:
    """Return the warnings about these facts, and about what is assumed for the missing ones."""
    stated = [note for _, note in facts.warnings]
    assumed = [note for name, note in _ASSUMPTIONS.items() if getattr(facts, name) is None]
    return stated + assumed


def _overridden(facts: Facts, given: Facts, pa_deg: float | None) -> Facts:
    """Return the header's facts, with the user's in their place where given."""
    if given.wavelength_um is not None:
        half_width_um = (facts.bandwidth_um or 0) / 2
        if abs(given.wavelength_um - (facts.wavelength_um or math.inf)) > half_width_um:
            # The header's filter is not this one. But if the header has no wavelength, its name for
            # the filter still tells it apart.
            name = facts.filter_name if facts.wavelength_um is None else None
            facts = replace(facts, filter_name=name, bandwidth_um=None)
    if pa_deg is not None:
        given = replace(given, to_sky=rotated_to(facts.to_sky, pa_deg))
    return given.over(facts)


def _missing_message(facts: Facts) -> str:
    """Ask at once for everything needed that the facts lack."""
    missing = missing_from(facts)
    *others, last = (name for name, _, _ in missing)
    names = f"{', '.join(others)} or {last}" if others else last
    remedy = ", ".join(f"{argument} ({flag})" for _, argument, flag in missing)
    message = f"The header gives no {names}. Give {remedy}."
    if facts.pupil is None:
        message += f" The presets are: {', '.join(preset_names())}."
    return message


def _build_frames(name: str, hdus: list[Any], layout: Layout, facts: Facts) -> Frames:
    """Read the pixels and their flags, and describe them by the facts."""
    if facts.pupil is None or facts.wavelength_um is None or facts.pixel_scale_mas is None:
        raise InputError(_missing_message(facts))
    images, saturation = _pixels(layout)
    if facts.saturation is not None:
        saturation = min(saturation, facts.saturation)
    optional = {key: getattr(facts, key) for key in _OPTIONAL if getattr(facts, key) is not None}
    frames = Frames(
        images,
        facts.pupil,
        Filter(facts.filter_name or "", facts.wavelength_um, facts.bandwidth_um or 0.0),
        float(facts.pixel_scale_mas),
        name=name,
        bad=_bad_pixels(hdus, layout, facts),
        saturation=saturation,
        notes=tuple(dict.fromkeys([*layout.notes, *assumptions(facts)])),
        **optional,
    )
    return replace(frames, notes=frames.notes + smearing(frames, facts.rotation_deg))


def _pixels(layout: Layout) -> tuple[np.ndarray, float]:
    """Return the frames as floats, and the value at which their type of integer clips."""
    # Astropy may drop these keywords when it scales the data, so read them first.
    blank = header_number(layout.hdu.header, "BLANK")
    zero = header_number(layout.hdu.header, "BZERO")
    stored = layout.as_cube(layout.hdu.data)
    images = np.ascontiguousarray(stored, dtype=np.result_type(stored.dtype, np.float32).type)
    if stored.dtype.kind == "f":
        return images, math.inf
    if blank is not None:  # astropy does this for signed integers only
        images[stored == blank + (zero or 0)] = np.nan
    return images, float(np.iinfo(stored.dtype).max)


def _flag_hdu(hdus: list[Any], layout: Layout) -> Any:
    """Return the extension that flags bad pixels, in all frames or in one, or None."""
    for name in FLAG_HDUS:
        for hdu in named(hdus[1:], name):
            if hdu.is_image and hdu.shape in (layout.hdu.shape, layout.shape[1:]):
                return hdu
    if any(hdu.shape for hdu in named(hdus[1:], "DQ") if hdu.is_image):
        raise InputError("DQ does not have the shape of the frames. Cut both alike, or remove it.")
    return None


def _bad_pixels(hdus: list[Any], layout: Layout, facts: Facts) -> np.ndarray | None:
    """Return the flagged pixels, as one map if all frames share it, or None if there are none."""
    hdu = _flag_hdu(hdus, layout)
    if hdu is None:
        bad = np.zeros((1, *layout.shape[1:]), dtype=bool)
        bad[:, : facts.reference_rows or 0] = True  # these rows see no light
    else:
        flags = hdu.data
        flags = layout.as_cube(flags) if flags.shape == layout.hdu.shape else flags[None]
        if facts.bad_bits is not None and hdu_name(hdu) == "DQ":
            flags = np.nan_to_num(flags).astype(np.int64) & facts.bad_bits
        bad = flags != 0
    if not bad.any():
        return None
    return bad[0].copy() if (bad == bad[0]).all() else bad
