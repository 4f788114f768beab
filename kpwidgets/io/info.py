"""Say what a file is and what it holds: phases, frames, a mask or a filter curve."""

from pathlib import Path
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, PathLike, counted
from kpwidgets.base.result import plain
from kpwidgets.base.sky import sep_and_pa
from kpwidgets.instruments.facts import Facts
from kpwidgets.io import saved_phases
from kpwidgets.io.files import as_paths, reading
from kpwidgets.io.fits.open import HDU, open_fits
from kpwidgets.io.frames.find import find_frames, holds_frames
from kpwidgets.io.frames.read import assumptions, header_facts, missing_from
from kpwidgets.io.implane import is_implane
from kpwidgets.io.kpfits.read import describe_kpfits, has_kernel_phases, is_kpfits
from kpwidgets.io.mask_table import read_mask
from kpwidgets.io.oifits.read import is_oifits
from kpwidgets.io.read import read, targets_in
from kpwidgets.io.selection import list_names
from kpwidgets.io.text.cells import plain_lines, read_text
from kpwidgets.io.text.filter_curve import filter_curve, numbers_in
from kpwidgets.phases.amplitudes.holding import LEFT_OUT, why_left_out
from kpwidgets.phases.kernel_phases import KernelPhases

# What is known of a file: plain values for JSON, and text for people.
Description = tuple[dict[str, Any], str]

_LARGEST_TEXT_BYTES = 5_000_000
# The starts of FITS, gzip, a Git LFS pointer and a web page, which the FITS reader explains.
_NOT_TEXT = (b"SIMPLE", b"\x1f\x8b", b"version https://git-lfs", b"<")
_ZIP_START = b"PK\x03\x04"
_REMEDY = "Give a FITS file of phases or frames, or a mask table with x, y and diameter."
_LINE_BREAK = "\n  "

# A text file that fails as a mask gets the mask reader's message only if it resembles one. By rule
# of thumb, over a third of its first lines then have at least two numbers and at most three words.
_LINES_LOOKED_AT = 200
_FEWEST_NUMBERS = 2
_MOST_WORDS = 3

# The facts of a file of frames that are given as they are, and how the text shows some of them.
_FRAME_FACTS = (
    *("instrument", "star", "wavelength_um", "bandwidth_um", "pixel_scale_mas"),
    *("mjd", "airmass", "ra_deg", "dec_deg"),
)
_PHRASES = {
    "instrument": "{}",
    "pupil": "pupil {}",
    "filter": "filter {}",
    "wavelength_um": "{:.4g} µm",
    "pixel_scale_mas": "{:.4g} mas a pixel",
    "pa_deg": "+y at PA {:.2f}°",
    "mjd": "MJD {:.5f}",
}


def describe_file(path: PathLike, target: str | None = None, **selection: Any) -> Description:
    """Say what a file is and what it holds.

    Parameters
    ----------
    path : path
        A file of phases or frames, a mask table or a filter curve.
    target : str, optional
        The star to describe, in a file of phases. By default all are covered.
    **selection
        Further arguments of `read`, for a file of phases.

    Returns
    -------
    values : dict
        The description as plain values. It always has the keys "file" and "format".
    text : str
        The description in lines for a terminal.

    Raises
    ------
    InputError
        If the file is of no such kind, or cannot be read.
    """
    (file,) = as_paths(path)
    if _may_be_text(file):
        return _describe_text(file)
    with open_fits(file) as hdus:
        if is_kpfits(hdus) and not has_kernel_phases(hdus):
            values, text = describe_kpfits(hdus)
            return {"file": str(path), **values}, f"{path}: {text}"
        holds_phases = is_implane(hdus) or is_kpfits(hdus) or is_oifits(hdus)
        if holds_frames(hdus) and not holds_phases:
            return _describe_frames(path, hdus)
        family = "OIFITS" if is_oifits(hdus) else "kernel-phase FITS"
        is_ours = saved_phases.is_phases_file(hdus)
    names = targets_in(path) if target is None else []
    if names:
        return _describe_targets(path, family, names, selection)
    data = _read_either_kind(path, target, selection)
    # A file of ours keeps, in `meta`, the format that its phases first came from.
    kind = saved_phases.FORMAT if is_ours else data.meta["format"]
    return _describe_phases(path, kind, data)


def _read_either_kind(
    path: PathLike, target: str | None, selection: dict[str, Any]
) -> KernelPhases:
    """Read a file as `read` would, or for its amplitudes if it has no usable phases."""
    try:
        return read(path, target=target, **selection)
    except InputError as error:
        with_amplitudes: dict[str, Any] = selection | {"amplitudes": True}
        try:
            return read(path, target=target, **with_amplitudes)
        except InputError:
            raise error from None


def _amplitude_facts(data: KernelPhases) -> dict[str, Any]:
    """Return how many squared visibilities the data holds, and why any were left out."""
    blocks = [block for block in data.blocks + data.unfitted_amplitudes if block.is_amplitude]
    n_values = sum(len(snapshot.values_rad) for block in blocks for snapshot in block.snapshots)
    return {"n_squared_visibilities": n_values, LEFT_OUT: why_left_out(data.meta) or None}


def _amplitudes_line(data: KernelPhases) -> str:
    """Return a line on the squared visibilities, or '' for a format that never holds any."""
    n_values, why_none = _amplitude_facts(data).values()
    if not n_values:
        return f"No usable amplitudes: {why_none}." if why_none else ""
    held = "1 squared visibility" if n_values == 1 else f"{n_values} squared visibilities"
    if all(block.is_amplitude for block in data.blocks):
        return f"Amplitudes: {held}, and no usable phases. To fit them, give --amplitudes."
    if data.fits_amplitudes:
        return f"Amplitudes: {held}, which are fitted beside the phases."
    return f"Amplitudes: {held}, which check a fit. To fit them too, give --amplitudes."


def describe_calibration(data: KernelPhases) -> str:
    """Return a line on how these phases were calibrated, or '' if that is not recorded."""
    about = data.meta.get("calibration", {})
    counts = about.get("counts")
    if not counts:
        return ""
    return (
        f"Method: {about.get('method')}, with {counts.get('n_target_sets')} target and "
        f"{counted(counts.get('n_calibrator_sets'), 'calibrator set')}. Of the "
        f"{counts.get('n_kernel_phases')} kernel phases of a set, {counts.get('n_rejected')} "
        "rejected."
    )


def _describe_phases(path: PathLike, kind: str, data: KernelPhases) -> Description:
    values = {"file": str(path), "format": kind, **data.to_dict(), **_amplitude_facts(data)}
    shortest_m, longest_m = values["baseline_m"]
    lines = [
        f"{path}: {values['format']}",
        data.summary(),
        _amplitudes_line(data),
        describe_calibration(data),
        _instruments_line(data),
        f"Baselines {shortest_m:.3g}–{longest_m:.3g} m. "
        f"Reduced χ² of a single star: {values['chi2_reduced_single_star']:.3g}.",
    ]
    return values, _LINE_BREAK.join(filter(None, lines))


def _instruments_line(data: KernelPhases) -> str:
    """Return a line on the instruments and correlations of OIFITS, or '' for other formats."""
    instruments = data.meta.get("instruments")
    if not instruments or "correlations" not in data.meta:
        return ""
    title = "Instruments" if len(instruments) > 1 else "Instrument"
    source = data.meta["correlations"]
    correlations = f"Correlations from {source}." if source else "No correlations are stated."
    return f"{title}: {list_names(instruments)}. {correlations}"


def _describe_targets(
    path: PathLike, family: str, names: list[str], selection: dict[str, Any]
) -> Description:
    """Describe each target of a file. One that cannot be read gets its error in place of that."""
    targets = []
    lines = [f"{path}: {family} with {len(names)} targets; choose one with --target"]
    for name in names:
        try:
            data = _read_either_kind(path, name, selection)
        except InputError as error:
            targets.append({"target": name, "error": str(error)})
            lines.append(f"{name}: {str(error).removeprefix(f'{path}: ')}")
        else:
            targets.append(data.to_dict() | _amplitude_facts(data))
            lines.append(f"{data.summary()} {_amplitudes_line(data)}".rstrip())
    return {"file": str(path), "format": family, "targets": targets}, _LINE_BREAK.join(lines)


def _describe_frames(path: PathLike, hdus: list[HDU]) -> Description:
    """Describe frames from their header alone, and say what a reduction would still need."""
    layout = find_frames(hdus)
    facts = header_facts(hdus, layout)
    missing = missing_from(facts)
    notes = [*layout.notes, *assumptions(facts)]
    values = {
        "file": str(path),
        "format": "frames",
        "shape": layout.shape,
        "role": facts.role or "target",
        "pupil": facts.pupil.name if facts.pupil else None,
        "filter": facts.filter_name,
        "pa_deg": _sky_angle_deg(facts),
        **{name: getattr(facts, name) for name in _FRAME_FACTS},
        "simulated": bool(facts.simulated),
        "missing": [keyword for _, keyword, _ in missing],
        "notes": notes,
    }

    star = facts.star or "Unnamed star"
    if facts.simulated:
        star += " (simulated)"
    n_frames, n_rows, n_columns = layout.shape
    lines = [
        f"{path}: frames",
        f"{star}, {values['role']}: {counted(n_frames, 'frame')} of {n_columns}×{n_rows} pixels.",
    ]
    known = [text.format(values[key]) for key, text in _PHRASES.items() if values[key] is not None]
    if facts.to_sky is not None and np.linalg.det(facts.to_sky) > 0:
        known.append("mirrored on the sky")
    if known:
        lines.append(f"From the header: {', '.join(known)}.")
    if missing:
        needed = ", ".join(f"the {name} ({flag})" for name, _, flag in missing)
        lines.append(f"To reduce it, give {needed}.")
    else:
        lines.append("The header has all that `kpwidgets reduce` needs.")
    return plain(values), _LINE_BREAK.join([*lines, *notes])


def _sky_angle_deg(facts: Facts) -> float | None:
    """Return the position angle of the detector's +y, or None if the header does not give it."""
    if facts.to_sky is None:
        return None
    _, pa_deg = sep_and_pa(facts.to_sky[:, 1])
    return float(pa_deg)


def _may_be_text(path: Path) -> bool:
    """Return whether the file is small, and none that the FITS reader has more to say about."""
    with reading(path), path.open("rb") as stream:
        is_other = stream.read(80).lstrip().startswith(_NOT_TEXT)
        return not is_other and path.stat().st_size <= _LARGEST_TEXT_BYTES


def _describe_text(path: Path) -> Description:
    """Describe a filter curve or a mask table, and refuse any other text."""
    with reading(path):
        with path.open("rb") as stream:
            if stream.read(len(_ZIP_START)) == _ZIP_START:
                raise InputError(
                    "This is not a FITS file but an archive. Open a chain (.npz) with numpy.load, "
                    "save a spreadsheet as CSV, or unpack the archive."
                )
        text = read_text(path, _LARGEST_TEXT_BYTES)
        lines = [line for line in plain_lines(text) if line.strip()]
    curve = filter_curve(lines)
    if curve is not None:
        return _describe_filter(path, *curve)
    try:
        pupil = read_mask(path)
    except InputError:
        if _resembles_mask(lines):
            raise
        raise InputError(
            f"{path}: This is not a FITS file, a mask table or a filter curve. {_REMEDY}"
        ) from None
    values = {"file": str(path), "format": "mask table", **pupil.to_dict()}
    return values, f"{path}: mask table\n  {pupil.summary()}"


def _resembles_mask(lines: list[str]) -> bool:
    """Return whether enough of the lines are mostly numbers for the file to be meant as a mask."""
    rows = [numbers_in(line) for line in lines[:_LINES_LOOKED_AT]]
    n_numeric = 0
    for row in rows:
        n_words = row.count(None)
        if len(row) - n_words >= _FEWEST_NUMBERS and n_words <= _MOST_WORDS:
            n_numeric += 1
    return n_numeric > max(len(rows) / 3, 1)


def _describe_filter(path: Path, wavelength: np.ndarray, transmission: np.ndarray) -> Description:
    """Give a filter's centre and full width at half maximum, in the file's own unit."""
    above_half = wavelength[transmission >= transmission.max() / 2].tolist()
    centre = (above_half[0] + above_half[-1]) / 2
    width = above_half[-1] - above_half[0]
    values = {"file": str(path), "format": "filter curve", "centre": centre, "width": width}
    return values, (
        f"{path}: filter curve, by the look of its first two columns\n"
        f"  At half its peak it is centred on {centre:.4g} and {width:.3g} wide, in its own unit.\n"
        "  It holds no phases. Give those two, in µm, to `kpwidgets reduce` as --wavelength and "
        "--bandwidth."
    )
