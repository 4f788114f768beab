"""`read`: open files of closure or kernel phases, whatever their format."""

import operator
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, PathLike, check_choice, warn
from kpwidgets.base.recipe import made_by, recipe
from kpwidgets.io.files import as_paths
from kpwidgets.io.fits.open import open_fits
from kpwidgets.io.frames.find import holds_frames
from kpwidgets.io.implane import NORTH, is_implane, read_implane
from kpwidgets.io.kpfits.read import is_kpfits, kpfits_targets, read_kpfits
from kpwidgets.io.oifits.provenance import is_listed_as_simulated
from kpwidgets.io.oifits.read import is_oifits, read_oifits, target_names
from kpwidgets.io.saved_phases import is_phases_file, read_phases
from kpwidgets.io.selection import Selection, list_names, name_key
from kpwidgets.phases.kernel_phases import KernelPhases


def read(
    paths: PathLike | Iterable[PathLike],
    *,
    target: str | None = None,
    instrument: str | None = None,
    wavelength_um: tuple[float, float] | None = None,
    mjd: tuple[float, float] | None = None,
    smearing: bool = True,
    north: str = "up",
) -> KernelPhases:
    """Read one file or several of one target. The format is found from the content.

    Parameters
    ----------
    target : str, optional
        Needed when there are several. Case, spaces and underscores do not matter.
    instrument : str, optional
        An OIFITS ``INSNAME``, or the start of several. By default all are used.
    wavelength_um, mjd : (low, high), optional
    smearing : bool
        False treats each channel as a single wavelength.
    north : {"up", "down"}
        For image-plane files, which do not record it: whether north is increasing or decreasing
        row.
    """
    check_choice("direction of north", north, NORTH)
    selection = Selection(target, instrument, wavelength_um, mjd)
    files = as_paths(paths)
    if len({path.resolve() for path in files}) < len(files):
        twice = next(p for p in files if sum(p.resolve() == q.resolve() for q in files) > 1)
        raise InputError(f"{twice}: The file is given twice, so would count twice. Give it once.")
    parts = [_read_one(path, selection, north) for path in files]
    names = {name_key(part.target): part.target for part in parts if part.target}
    if len(names) > 1:
        raise InputError(
            f"The files hold different targets: {list_names(names.values())}. Give the files of "
            "one, or, if these are one star, read them one by one and join them with +."
        )
    data = reduce(operator.add, parts)
    if not smearing:
        data = data._map_snapshots(lambda s: replace(s, bandwidth_um=np.zeros(len(s.uv_m))))
    texts = [str(path) for path in files]
    unusual = {"smearing": None if smearing else False, "north": None if north == "up" else north}
    how = recipe("read", texts, **vars(selection), **unusual)
    warn(*data.notes)
    name = next(iter(names.values()), "")
    # A file of ours keeps its record of the files that it was made from.
    return made_by(replace(data, target=name, meta={"files": texts, **data.meta}), how)


def _read_one(path: Path, selection: Selection, north: str) -> KernelPhases:
    with open_fits(path) as hdus:
        data = _read_hdus(hdus, selection, north, path)
        if not np.isfinite(data.chi2()):
            raise InputError("The phases or errors are too extreme to use. Check their units.")
        return data


def _read_hdus(hdus: list[Any], selection: Selection, north: str, path: Path) -> KernelPhases:
    if is_implane(hdus):
        return read_implane(hdus, selection, north)
    if north != "up":
        raise InputError("Only an image-plane file leaves north to be chosen. Leave that out.")
    if is_phases_file(hdus):
        return read_phases(hdus, selection)
    if is_oifits(hdus):
        data = read_oifits(hdus, selection, path.name)
        return replace(data, simulated=True) if is_listed_as_simulated(path) else data
    if is_kpfits(hdus):
        return read_kpfits(hdus, selection)
    if holds_frames(hdus):
        raise InputError(
            "This file holds frames, not closure or kernel phases. Reduce them first, with "
            "`kpwidgets reduce`, or with kp.extract and kp.calibrate."
        )
    raise InputError(
        "This FITS file holds no closure or kernel phases. Give OIFITS or kernel-phase FITS."
    )


def targets_in(path: PathLike) -> list[str]:
    """Return the names among which `read` needs a choice, or none if it needs no choice."""
    with open_fits(as_paths(path)[0]) as hdus:
        names = target_names(hdus) if is_oifits(hdus) else kpfits_targets(hdus)
    return names if len(names) > 1 else []
