"""Write image sets as FITS cubes with a celestial WCS. `docs/simulator.md` lists the keywords."""

import json
from collections.abc import Iterable
from dataclasses import astuple
from pathlib import Path

import numpy as np
from astropy.io import fits

from kpwidgets.base.errors import InputError, PathLike
from kpwidgets.base.result import plain
from kpwidgets.base.units import MAS_PER_DEG
from kpwidgets.extraction.frames import Frames
from kpwidgets.io.files import FileError, as_paths, check_writable, writing
from kpwidgets.io.fits.cards import add_card, add_notes
from kpwidgets.io.fits.tables import binary_table
from kpwidgets.pupils.pupil import Pupil

FORMAT = "kpwidgets frames"
VERSION = 1

# The bits that JWST uses for the same faults.
DO_NOT_USE = 1
SATURATED = 2

# The keyword of the PUPIL extension that holds each field of a `Telescope`.
TELESCOPE_KEYWORDS = {
    "name": "TELNAME",
    "diameter_m": "TELDIAM",
    "obstruction_m": "TELOBSTR",
    "segment_rings": "SEGRINGS",
    "segment_pitch_m": "SEGPITCH",
    "segment_gap_m": "SEGGAP",
    "n_spiders": "NSPIDERS",
    "spider_width_m": "SPIDERW",
    "angle_deg": "TELANGLE",
}


def _describe(header: fits.Header, frames: Frames) -> None:
    """Add the keywords that describe the set, and its notes."""
    for card in (
        ("KPFORMAT", FORMAT),
        ("KPVERS", VERSION, "version of the format"),
        ("SIMULATE", bool(frames.simulated), "T if these frames are simulated"),
        ("OBJECT", frames.star),
        ("SETNAME", frames.name),
        ("ROLE", frames.role, "target or calibrator"),
        ("PUPIL", frames.pupil.name),
        ("FILTER", frames.filter.name),
        ("WAVELEN", frames.filter.wavelength_um, "[um] centre of the filter"),
        ("BANDWID", frames.filter.bandwidth_um, "[um] full width of the filter"),
        ("PIXSCALE", frames.pixel_scale_mas, "[mas] side of a pixel"),
        ("MJD-AVG", frames.mjd, "[d] middle of the set"),
        ("AIRMASS", frames.airmass),
        ("RA", frames.ra_deg, "[deg]"),
        ("DEC", frames.dec_deg, "[deg]"),
        ("SATURATE", frames.saturation, "pixels at or above it are bad"),
    ):
        add_card(header, *card)
    add_notes(header, frames.notes)


def _add_wcs(header: fits.Header, frames: Frames) -> None:
    """Add a tangent-plane WCS about the middle pixel. An unknown position is written as (0, 0)."""
    position_deg = np.nan_to_num([frames.ra_deg, frames.dec_deg])
    for axis, kind in enumerate(("RA---TAN", "DEC--TAN"), 1):
        header[f"CTYPE{axis}"] = kind
        header[f"CUNIT{axis}"] = "deg"
        header[f"CRPIX{axis}"] = frames.centre[axis - 1] + 1.0  # FITS counts pixels from 1
        header[f"CRVAL{axis}"] = position_deg[axis - 1]
    steps_deg = frames.to_sky * frames.pixel_scale_mas / MAS_PER_DEG
    for (row, column), step_deg in np.ndenumerate(steps_deg):
        header[f"CD{row + 1}_{column + 1}"] = step_deg
    header["CD3_3"] = 1.0, "the third axis counts frames"
    header["LONPOLE"] = 180.0


def _quality(frames: Frames) -> fits.ImageHDU:
    """Return the DQ extension, which flags the bad and the saturated pixels."""
    saturated = frames.images >= frames.saturation
    bad = saturated | ~np.isfinite(frames.images)
    if frames.bad is not None:
        bad |= np.asarray(frames.bad, dtype=bool)
    flags = np.zeros(frames.images.shape, dtype=np.uint8)
    flags[bad] = DO_NOT_USE
    flags[saturated] = DO_NOT_USE | SATURATED
    return fits.ImageHDU(flags, name="DQ")


def _pupil_table(pupil: Pupil) -> fits.BinTableHDU:
    """Return the PUPIL extension: a row for each hole, and the rest in its header."""
    values = {"x": pupil.holes_m[:, 0], "y": pupil.holes_m[:, 1], "diameter": pupil.diameter_m}
    table = binary_table("PUPIL", values, unit="m")
    add_card(table.header, "SHAPE", pupil.shape, "of each hole")
    add_card(table.header, "HOLEANG", pupil.angle_deg, "[deg] rotates each hexagon")
    add_card(table.header, "PITCH", pupil.pitch_m, "[m] step of the sampling grid")
    if pupil.telescope:
        for field, keyword in TELESCOPE_KEYWORDS.items():
            add_card(table.header, keyword, getattr(pupil.telescope, field), field)
    about = {name: getattr(pupil, name) for name in ("pixel_scale_mas", "source", "notes")}
    about["filters"] = [astuple(band) for band in pupil.filters]
    add_card(table.header, "ABOUT", json.dumps(plain(about)))
    return table


def _write(frames: Frames, path: Path, overwrite: bool) -> Path:
    """Write one set to one file, and return its path."""
    primary = fits.PrimaryHDU(frames.images)
    _describe(primary.header, frames)
    _add_wcs(primary.header, frames)
    hdus = fits.HDUList([primary, _quality(frames)])
    is_preset = (frames.pupil._recipe or {}).get("call") == "Pupil.named"
    if not is_preset:  # a preset's name is enough to rebuild it
        hdus.append(_pupil_table(frames.pupil))
    with writing(path, overwrite) as scratch:
        hdus.writeto(scratch)
    return path


def write_frames(
    frames: Frames | Iterable[Frames], path: PathLike, overwrite: bool = False
) -> list[Path]:
    """Write each image set as a FITS cube, with a celestial WCS and its pixels' flags.

    Parameters
    ----------
    frames : Frames or iterable of Frames
        The image sets.
    path : str or path
        The file for one `Frames`. For several it is a folder, made if need be, that gets
        ``001_calibrator.fits``, ``002_target.fits`` and so on.
    overwrite : bool, default False
        Whether to replace files that exist. If False, and any of them exists, none is written.

    Returns
    -------
    list of Path
        The files written, in the order of `frames`. `read_frames` opens each of them.

    Raises
    ------
    InputError
        If a file exists already, or cannot be written.

    Examples
    --------
    Write two simulated sets to a folder.

    >>> import kpwidgets as kp
    >>> frames = kp.simulate("niriss", kp.Observation(n_frames=2), progress=False)
    >>> [path.name for path in kp.write_frames([frames, frames], "night")]
    ['001_target.fits', '002_target.fits']
    """
    (destination,) = as_paths([path])
    if isinstance(frames, Frames) and not destination.is_dir():
        return [_write(frames, destination, overwrite)]
    sets = list(frames) if isinstance(frames, Iterable) else [frames]
    if not sets or not all(isinstance(each, Frames) for each in sets):
        raise InputError("Give Frames or a list of them, as from simulate or simulate_night.")
    _make_folder(destination)
    names = [f"{number:03d}_{each.role}.fits" for number, each in enumerate(sets, 1)]
    # Check every file before writing any, so that a refusal leaves no half-written night.
    paths = [check_writable(destination / name, overwrite) for name in names]
    return [_write(each, file, overwrite) for each, file in zip(sets, paths, strict=True)]


def _make_folder(folder: Path) -> None:
    """Make the folder for several sets if need be. Refuse a name that was meant for one file."""
    if not folder.is_dir() and folder.suffix.lower() in (".fits", ".fit", ".gz"):
        raise FileError(f"{folder}: Each set gets a file of its own. Give the name of a folder.")
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise FileError(
            f"{folder}: Cannot make the folder ({error.strerror}). Choose another folder."
        ) from error
