"""Say what a file is and what it holds: phases, frames, a mask or a filter curve."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, PathLike, counted
from kpwidgets.base.result import plain
from kpwidgets.base.sky import sep_and_pa
from kpwidgets.io import saved_phases as phases_file
from kpwidgets.io.files import as_paths, reading
from kpwidgets.io.fits.open import open_fits
from kpwidgets.io.frames.find import find_frames, holds_frames
from kpwidgets.io.frames.read import assumptions, header_facts, missing_from
from kpwidgets.io.implane import is_implane
from kpwidgets.io.kpfits.read import describe_kpfits, has_kernel_phases, is_kpfits
from kpwidgets.io.mask_table import read_mask
from kpwidgets.io.oifits.read import is_oifits
from kpwidgets.io.read import read, targets_in
from kpwidgets.io.selection import list_names
from kpwidgets.io.text import parse_number, plain_lines, read_text
from kpwidgets.phases.kernel_phases import KernelPhases

_MAX_BYTES = 5_000_000
_NOT_TEXT = (b"SIMPLE", b"\x1f\x8b", b"version https://git-lfs", b"<")
_REMEDY = "Give a FITS file of phases or frames, or a mask table with x, y and diameter."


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


def _describe_frames(path: PathLike, hdus: list[Any]) -> tuple[dict[str, Any], str]:
    layout = find_frames(hdus)
    facts = header_facts(hdus, layout)
    missing, notes = missing_from(facts), [*layout.notes, *assumptions(facts)]
    pa_deg = None if facts.to_sky is None else float(sep_and_pa(facts.to_sky[:, 1])[1])
    names = "instrument star wavelength_um bandwidth_um pixel_scale_mas mjd airmass ra_deg dec_deg"
    values = {
        "file": str(path),
        "format": "frames",
        "shape": layout.shape,
        "role": facts.role or "target",
        "pupil": facts.pupil.name if facts.pupil else None,
        "filter": facts.filter_name,
        "pa_deg": pa_deg,
        **{name: getattr(facts, name) for name in names.split()},
        "simulated": bool(facts.simulated),
        "missing": [keyword for _, keyword, _ in missing],
        "notes": notes,
    }
    forms = {
        "instrument": "{}",
        "pupil": "pupil {}",
        "filter": "filter {}",
        "wavelength_um": "{:.4g} µm",
        "pixel_scale_mas": "{:.4g} mas a pixel",
        "pa_deg": "+y at PA {:.2f}°",
        "mjd": "MJD {:.5f}",
    }
    known = [form.format(values[name]) for name, form in forms.items() if values[name] is not None]
    if facts.to_sky is not None and np.linalg.det(facts.to_sky) > 0:
        known.append("mirrored on the sky")
    n_frames, n_rows, n_columns = layout.shape
    lines = [
        f"{path}: frames",
        f"{facts.star or 'Unnamed star'}{' (simulated)' * bool(facts.simulated)}, {values['role']}:"
        f" {counted(n_frames, 'frame')} of {n_columns}×{n_rows} pixels.",
        *([f"From the header: {', '.join(known)}."] if known else []),
        "To reduce it, give " + ", ".join(f"the {name} ({flag})" for name, _, flag in missing) + "."
        if missing
        else "The header has all that `kpwidgets reduce` needs.",
        *notes,
    ]
    return plain(values), "\n  ".join(lines)


def _sources(data: KernelPhases) -> str:
    instruments, stated = data.meta.get("instruments"), data.meta.get("correlations")
    if not instruments or "correlations" not in data.meta:
        return ""
    return f"Instrument{'s' * (len(instruments) > 1)}: {list_names(instruments)}. " + (
        f"Correlations from {stated}." if stated else "No correlations are stated."
    )


def describe_file(
    path: PathLike, target: str | None = None, **selection: Any
) -> tuple[dict[str, Any], str]:
    """Return a description as plain values and as text. All targets are covered by default.

    `selection` holds further arguments of `read`.
    """
    (file,) = as_paths(path)
    if may_be_text(file):
        return describe_text(file)
    with open_fits(file) as hdus:
        if is_kpfits(hdus) and not has_kernel_phases(hdus):
            values, text = describe_kpfits(hdus)
            return {"file": str(path), **values}, f"{path}: {text}"
        holds_phases = is_implane(hdus) or is_kpfits(hdus) or is_oifits(hdus)
        if holds_frames(hdus) and not holds_phases:
            return _describe_frames(path, hdus)
        family = "OIFITS" if is_oifits(hdus) else "kernel-phase FITS"
        is_ours = phases_file.is_phases_file(hdus)
    names = targets_in(path) if target is None else []
    if not names:
        data = read(path, target=target, **selection)
        kind = phases_file.FORMAT if is_ours else data.meta["format"]
        values = {"file": str(path), "format": kind, **data.to_dict()}
        low, high = values["baseline_m"]
        lines = [
            f"{path}: {values['format']}",
            data.summary(),
            describe_calibration(data),
            _sources(data),
            f"Baselines {low:.3g}–{high:.3g} m. "
            f"Reduced χ² of a single star: {values['chi2_reduced_single_star']:.3g}.",
        ]
        return values, "\n  ".join(filter(None, lines))

    targets, lines = [], [f"{path}: {family} with {len(names)} targets; choose one with --target"]
    for name in names:
        try:
            data = read(path, target=name, **selection)
        except InputError as error:
            targets.append({"target": name, "error": str(error)})
            lines.append(f"{name}: {str(error).removeprefix(f'{path}: ')}")
        else:
            targets.append(data.to_dict())
            lines.append(data.summary())
    return {"file": str(path), "format": family, "targets": targets}, "\n  ".join(lines)


def may_be_text(path: Path) -> bool:
    """Whether the file is small, and none that the FITS reader has more to say about."""
    with reading(path), path.open("rb") as stream:
        is_other = stream.read(80).lstrip().startswith(_NOT_TEXT)
        return not is_other and path.stat().st_size <= _MAX_BYTES


def describe_text(path: Path) -> tuple[dict[str, Any], str]:
    """Return a description as plain values and as text."""
    with reading(path):
        with path.open("rb") as stream:
            if stream.read(4) == b"PK\x03\x04":
                raise InputError(
                    "This is not a FITS file but an archive. Open a chain (.npz) with numpy.load, "
                    "save a spreadsheet as CSV, or unpack the archive."
                )
        lines = [line for line in plain_lines(read_text(path, _MAX_BYTES)) if line.strip()]
    if (curve := _filter_curve(lines)) is not None:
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


def _numbers(line: str) -> list[float | None]:
    return [parse_number(cell) for cell in re.split(r"[\s,;|]+", line.strip())[:20]]


def _resembles_mask(lines: list[str]) -> bool:
    rows = [_numbers(line) for line in lines[:200]]
    return sum(row.count(None) <= len(row) - 2 and row.count(None) < 4 for row in rows) > max(
        len(rows) / 3, 1
    )


def _filter_curve(lines: list[str]) -> tuple[np.ndarray, np.ndarray] | None:
    rows = [row[:2] for row in map(_numbers, lines) if len(row) > 1 and None not in row]
    if len(rows) < max(20, 0.5 * len(lines)):
        return None
    wavelength, transmission = np.array(rows, dtype=float).T
    rises = np.diff(wavelength) >= 0
    is_ordered = wavelength.min() > 0 and not 0.05 < rises.mean() < 0.95 and np.ptp(wavelength)
    if not is_ordered or transmission.max() <= max(-10 * transmission.min(), 0):
        return None
    order = np.argsort(wavelength)
    return wavelength[order], transmission[order]


def _describe_filter(
    path: Path, wavelength: np.ndarray, transmission: np.ndarray
) -> tuple[dict[str, Any], str]:
    low, high = wavelength[transmission >= transmission.max() / 2][[0, -1]].tolist()
    centre, width = (low + high) / 2, high - low
    values = {"file": str(path), "format": "filter curve", "centre": centre, "width": width}
    return values, (
        f"{path}: filter curve, by the look of its first two columns\n"
        f"  At half its peak it is centred on {centre:.4g} and {width:.3g} wide, in its own unit.\n"
        "  It holds no phases. Give those two, in µm, to `kpwidgets reduce` as --wavelength and "
        "--bandwidth."
    )
