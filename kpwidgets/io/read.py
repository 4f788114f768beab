"""`read`: open files of closure or kernel phases, whatever their format."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from kpwidgets.base.errors import InputError, PathLike, check_choice, warn
from kpwidgets.base.recipe import made_by, recipe
from kpwidgets.base.repeats import find_repeats
from kpwidgets.io.files import as_paths
from kpwidgets.io.fits.open import HDU, open_fits
from kpwidgets.io.frames.find import holds_frames
from kpwidgets.io.implane import NORTH, is_implane, read_implane
from kpwidgets.io.kpfits.read import is_kpfits, kpfits_targets, read_kpfits
from kpwidgets.io.oifits.provenance import is_listed_as_simulated, smallest_aperture_m
from kpwidgets.io.oifits.read import is_oifits, read_oifits, targets_to_choose
from kpwidgets.io.saved_phases import is_phases_file, read_phases
from kpwidgets.io.selection import Selection, list_names, name_key
from kpwidgets.phases.amplitudes.holding import regrouped, why_left_out
from kpwidgets.phases.blocks import Block, Snapshot
from kpwidgets.phases.from_arrays import joined_fields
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
    amplitudes: bool | None = None,
) -> KernelPhases:
    """Read one file or several of one target. The format is found from the content.

    The formats are OIFITS 1 and 2, kernel-phase FITS, the image-plane files of pynrm and pysco, and
    the files of `write`, each gzipped or not. `docs/formats.md` describes them.

    Parameters
    ----------
    paths : path or iterable of paths
        Files of closure phases or kernel phases. For files of frames, use `extract`.
    target : str, optional
        The star's name, which is needed when a file holds several. Case, spaces and underscores do
        not matter.
    instrument : str, optional
        An OIFITS ``INSNAME``, or the start of several. By default all are used.
    wavelength_um : (float, float), optional
        The lowest and highest wavelength to keep, in µm. By default all are kept.
    mjd : (float, float), optional
        The first and last time to keep, as modified Julian dates. By default all are kept.
    smearing : bool, default True
        Whether models include bandwidth smearing. False treats each channel as a single wavelength.
    north : {"up", "down"}, default "up"
        For image-plane files, which do not record it: whether north is increasing or decreasing
        row.
    amplitudes : bool, optional
        Whether squared visibilities are fitted beside the phases. By default those of OIFITS are
        set aside, to check a fit of the phases, and a file of our own format comes back as it was
        saved. Among several files, one may lack either kind if this is True.

    Returns
    -------
    KernelPhases
        The phases of all the files, with their covariance. `dropped` counts the values that were
        left out, and each of the `notes` is also issued as a warning.

    Raises
    ------
    InputError
        If a file is missing, damaged or given twice, even as a copy or in another format, if it
        has no usable phases, if the files hold several targets, or if amplitudes are asked for and
        none is usable. The message names the cause and the remedy.

    Examples
    --------
    Save simulated closure phases as OIFITS, and read them back.

    >>> import kpwidgets as kp
    >>> path = kp.write(kp.datasets.simulated_binary(), "binary.oifits")
    >>> data = kp.read(path)
    >>> data.n_data, data.simulated
    (84, True)
    """
    check_choice("direction of north", north, NORTH)
    if amplitudes not in (None, True, False):
        raise InputError(f"amplitudes must be True, False or None; got {amplitudes!r}.")
    selection = Selection(target, instrument, wavelength_um, mjd)
    files = as_paths(paths)
    _check_distinct(files)
    parts = [_read_one(path, selection, north, amplitudes) for path in files]
    name = _common_target(parts)
    notes = _check_contents(files, parts)
    data = KernelPhases(**joined_fields(parts, notes))
    if amplitudes:
        data = replace(data, notes=(*data.notes, *_check_amplitudes(files, parts)))
    if data.fits_amplitudes:
        blocks, unfitted = regrouped(data, fits_amplitudes=True)
        data = replace(data, blocks=blocks, unfitted_amplitudes=unfitted)
    if not smearing:
        data = replace(
            data,
            blocks=_without_smearing(data.blocks),
            unfitted_amplitudes=_without_smearing(data.unfitted_amplitudes),
        )

    # A recipe leaves out the arguments that are None, so the defaults are passed as None.
    file_names = [str(path) for path in files]
    call = recipe(
        "read",
        file_names,
        **vars(selection),
        smearing=None if smearing else False,
        north=None if north == "up" else north,
        amplitudes=amplitudes,
    )
    warn(*data.notes)
    # A file of ours keeps its record of the files that it was made from.
    meta = {"files": file_names, **data.meta}
    if len(parts) > 1:
        meta["aperture_m"] = smallest_aperture_m(data.meta)
    return made_by(replace(data, target=name, meta=meta), call)


def _without_smearing(blocks: tuple[Block, ...]) -> tuple[Block, ...]:
    """Return the blocks with channels of no width."""

    def narrowed(snapshot: Snapshot) -> Snapshot:
        return replace(snapshot, bandwidth_um=np.zeros(len(snapshot.uv_m)))

    return tuple(replace(each, snapshots=tuple(map(narrowed, each.snapshots))) for each in blocks)


def _check_amplitudes(files: list[Path], parts: list[KernelPhases]) -> list[str]:
    """Refuse the files unless one has amplitudes to fit. Return a warning for each without."""
    problems = [
        f"{path}: The file has no usable amplitudes: "
        f"{why_left_out(part.meta) or 'it holds phases alone'}."
        for path, part in zip(files, parts, strict=True)
        if not part.fits_amplitudes
    ]
    if len(problems) == len(files):
        raise InputError(
            f"{' '.join(problems)} Leave out amplitudes=True or --amplitudes to fit the phases "
            "alone, or reduce the data again with its amplitudes."
        )
    return [f"{problem} Its phases are fitted alone." for problem in problems]


def _check_distinct(files: list[Path]) -> None:
    """Refuse a file that is given twice, by one path or through a link, before any is read."""
    first_mention: dict[Path, Path] = {}
    for path in files:
        real_path = path.resolve()
        if real_path in first_mention:
            earlier = first_mention[real_path]
            also_as = "" if earlier == path else f", also as {earlier}"
            raise InputError(
                f"{path}: The file is given twice{also_as}, so would count twice. Give it once."
            )
        first_mention[real_path] = path


def _check_contents(files: list[Path], parts: list[KernelPhases]) -> list[str]:
    """Refuse files that hold the same data. Return a warning for those that only may."""
    if len(parts) == 1:
        return []
    notes: dict[int, str] = {}
    for repeat in find_repeats([part._fingerprints for part in parts]):
        both_names = f"{files[repeat.first]} and {files[repeat.second]}"
        if not repeat.is_certain:
            notes.setdefault(repeat.second, repeat.warning(both_names))  # one for each file
            continue
        if repeat.is_whole:
            remedy = "Give only one of them."
        else:
            remedy = "Read each with its own range of mjd= or wavelength_um=, and join them with +."
        raise InputError(f"{repeat.problem(both_names)} They would count twice. {remedy}")
    return list(notes.values())


def _common_target(parts: list[KernelPhases]) -> str:
    """Return the one target that the files name, or "" if none of them names one."""
    names = {name_key(part.target): part.target for part in parts if part.target}
    if len(names) > 1:
        raise InputError(
            f"The files hold different targets: {list_names(names.values())}. Give the files of "
            "one, or, if these are one star, read them one by one and join them with +."
        )
    return next(iter(names.values()), "")


def _read_one(
    path: Path, selection: Selection, north: str, amplitudes: bool | None
) -> KernelPhases:
    with open_fits(path) as hdus:
        data = _read_hdus(hdus, selection, north, path, bool(amplitudes))
        if amplitudes is not None and (data.fits_amplitudes or data.unfitted_amplitudes):
            data = data.with_amplitudes(bool(amplitudes))
        if not np.isfinite(data.chi2()):
            raise InputError("The phases or errors are too extreme to use. Check their units.")
        return data


def _read_hdus(
    hdus: list[HDU], selection: Selection, north: str, path: Path, fit_amplitudes: bool
) -> KernelPhases:
    """Hand the HDUs to the reader of their format."""
    if is_implane(hdus):
        return read_implane(hdus, selection, north)
    if north != "up":
        raise InputError("Only an image-plane file leaves north to be chosen. Leave that out.")
    if is_phases_file(hdus):
        return read_phases(hdus, selection)
    if is_oifits(hdus):
        data = read_oifits(hdus, selection, path.name, fit_amplitudes)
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
    """Return the targets among which `read` needs a choice.

    Parameters
    ----------
    path : path
        A FITS file.

    Returns
    -------
    list of str
        The targets' names. The list is empty if the file holds fewer than two.
    """
    with open_fits(as_paths(path)[0]) as hdus:
        names = targets_to_choose(hdus) if is_oifits(hdus) else kpfits_targets(hdus)
    return names if len(names) > 1 else []
