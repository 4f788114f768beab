"""Say what a file is and what it holds."""

from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, counted
from kpwidgets.base.result import plain
from kpwidgets.base.sky import sep_and_pa
from kpwidgets.io import saved_phases as phases_file
from kpwidgets.io.files import PathLike, as_paths
from kpwidgets.io.fits.open import open_fits
from kpwidgets.io.frames.find import find_frames, holds_frames
from kpwidgets.io.frames.read import assumptions, header_facts, missing_from
from kpwidgets.io.implane import is_implane
from kpwidgets.io.kpfits.read import describe_kpfits, has_kernel_phases, is_kpfits
from kpwidgets.io.oifits.read import is_oifits
from kpwidgets.io.read import read, targets_in
from kpwidgets.io.selection import list_names
from kpwidgets.io.text_info import describe_text, may_be_text
from kpwidgets.phases.kernel_phases import KernelPhases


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
