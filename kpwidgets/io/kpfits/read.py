"""Read kernel-phase FITS. `docs/kernel-phase-files.md` describes its three layouts."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.base.result import plain
from kpwidgets.core.kernel import independent_projection
from kpwidgets.io.fits.cards import header_text
from kpwidgets.io.fits.open import HDU, named
from kpwidgets.io.kpfits.layouts import (
    data_hdus,
    file_facts,
    image_values,
    is_ours,
    layout_name,
    read_model,
)
from kpwidgets.io.kpfits.series import read_series, usable_values
from kpwidgets.io.selection import Selection, list_names, name_key
from kpwidgets.phases.averaging import Series, average_frames, scatter_notes, with_scatter
from kpwidgets.phases.blocks import Block, Snapshot, project_covariance
from kpwidgets.phases.kernel_phases import KernelPhases

_RISK = "the instrument's own phases can pass for a companion. `kpwidgets reduce` calibrates it."


def is_kpfits(hdus: list[HDU]) -> bool:
    """Return whether the file holds kernel phases, or a model for them."""
    return bool(data_hdus(hdus) or named(hdus, "KER-MAT"))


def has_kernel_phases(hdus: list[HDU]) -> bool:
    """Return whether the file holds data, and not a model alone."""
    return bool(data_hdus(hdus))


def kpfits_targets(hdus: list[HDU]) -> list[str]:
    """Return the names of the stars that have kernel phases."""
    return _stars(read_series(hdus)) if data_hdus(hdus) else []


def is_calibrated(hdus: list[HDU]) -> bool | None:
    """Return what the file's CALFLAG says, or None if it has none."""
    flag = header_text(hdus[0].header, "CALFLAG").upper()
    if not flag:
        return None
    return flag in ("TRUE", "T", "YES", "1")


def describe_kpfits(hdus: list[HDU]) -> tuple[dict[str, Any], str]:
    """Return the file's model as plain values and as text. The text starts with the format."""
    uv_m, kernel = read_model(hdus)
    lengths_m = np.hypot(*uv_m.T)
    n_points = sum(hdu.header["NAXIS2"] for hdu in named(hdus, "APERTURE"))
    values = {
        "format": layout_name(hdus),
        "n_points": n_points,
        "n_baselines": len(uv_m),
        "n_kernel_phases": len(kernel),
        "baseline_m": [lengths_m.min(), lengths_m.max()],
        "n_data_sets": len(data_hdus(hdus)),
    }
    lines = [
        layout_name(hdus),
        f"{n_points} pupil points, {len(uv_m)} baselines of {lengths_m.min():.3g}–"
        f"{lengths_m.max():.3g} m, and {len(kernel)} kernel phases.",
    ]
    if not has_kernel_phases(hdus):
        lines.append("It holds no data, so there is nothing to fit.")
    return plain(values), "\n  ".join(lines)


def read_kpfits(hdus: list[HDU], selection: Selection) -> KernelPhases:
    """Return the selected kernel phases, with the frames of each sky angle averaged.

    Parameters
    ----------
    hdus : list of HDU
        The open file.
    selection : Selection
        The star, which is needed if there are several, and the ranges of time and wavelength.

    Returns
    -------
    KernelPhases
        A snapshot for each data set, sky angle and channel. If the file states no errors, the
        frames' scatter gives them.
    """
    chosen = _chosen(hdus, selection)
    blocks: list[Block] = []
    notes: list[str] = []
    dropped: Counter[str] = Counter()
    for number, series in enumerate(chosen, 1):
        if series.stated_rad2 is None:
            series = with_scatter(series, usable_values(series, selection, Counter()))
        usable = usable_values(series, selection, dropped)
        label = f" set {number}" if len(chosen) > 1 else ""
        own_blocks, own_notes = _blocks(series, usable, hdus, label)
        blocks += own_blocks
        notes += own_notes
    notes += _calibration_notes(hdus)

    facts = file_facts(hdus)
    meta = {
        "format": layout_name(hdus),
        "instruments": [facts.instrument] if facts.instrument else [],
        "n_frames": sum(len(series.values_rad) for series in chosen),
    }
    if is_calibrated(hdus) is not None:
        meta["calibrated"] = is_calibrated(hdus)
    return KernelPhases(
        blocks=tuple(blocks),
        target=chosen[0].star,
        simulated=bool(facts.simulated),
        dropped=dict(+dropped),  # the + leaves out the reasons whose count is 0
        notes=tuple(dict.fromkeys(notes)),
        meta=meta,
    )


def _stars(found: list[Series]) -> list[str]:
    """Return each star's name once, however it is spelt."""
    return list({name_key(series.star): series.star for series in found}.values())


def _chosen(hdus: list[HDU], selection: Selection) -> list[Series]:
    """Return the data sets of the selected star, or of the only one."""
    found = read_series(hdus)
    stars = _stars(found)
    instrument = file_facts(hdus).instrument or ""
    if selection.instrument not in (None, instrument):
        raise InputError(
            f"There is no instrument '{selection.instrument}'. The file has one: leave that out."
        )
    if selection.target is None:
        if len(stars) > 1:
            raise InputError(
                f"The file holds {len(stars)} targets: {list_names(stars)}. "
                "Choose one by name, with target= or --target."
            )
        return found
    chosen = [series for series in found if name_key(series.star) == name_key(selection.target)]
    if not chosen:
        raise InputError(
            f"There is no target '{selection.target}'. Choose from {list_names(stars)}."
        )
    return chosen


def _calibration_notes(hdus: list[HDU]) -> list[str]:
    """Return a warning if the phases are, or may be, uncalibrated."""
    if is_calibrated(hdus) is False:
        return [
            "The file is marked as not calibrated. Unless a program has calibrated it and "
            f"left that mark, {_RISK}"
        ]
    if is_calibrated(hdus) is None and not is_ours(hdus):
        return [f"Nothing marks the file as calibrated. If it is uncalibrated, {_RISK}"]
    return []


def _frames_to_average(
    series: Series, usable: np.ndarray, keep_apart: bool, label: str
) -> Iterator[tuple[np.ndarray, int, str, float]]:
    """Yield the frames and the channel of each snapshot, with its epoch's name and time."""
    with_data = np.flatnonzero(usable.any(axis=(1, 2)))
    groups = list(with_data[:, None]) if keep_apart else series.by_angle(with_data)
    for group in groups:
        known_mjd = series.mjd[group][np.isfinite(series.mjd[group])]
        if len(known_mjd):
            mjd = float(known_mjd.mean())
            date = f"MJD {mjd:.7f}"
        else:
            mjd = np.nan
            date = "undated"
        epoch = f"{date}{label} frame {group[0] + 1}"
        for channel in np.flatnonzero(usable[group].any(axis=(0, 2))).tolist():
            yield group[usable[group, channel].any(axis=1)], channel, epoch, mjd


def _blocks(
    series: Series, usable: np.ndarray, hdus: list[HDU], label: str
) -> tuple[list[Block], list[str]]:
    """Return the snapshots of a data set in blocks, and notes. `label` tells data sets apart."""
    # In a file of ours each frame is an epoch, and KP-SHARE holds the errors that they share.
    ours = is_ours(hdus)
    all_shared_rad = image_values(hdus, "KP-SHARE") if ours else None
    wraps = hdus[0].header.get("KPWRAP") is True
    bases: dict[bytes, np.ndarray] = {}  # an SVD each, so kept for each pattern of usable rows
    snapshots = []
    projected_shared_rad = []
    squared_residuals = []
    notes = list(series.notes)
    for frames, channel, epoch, mjd in _frames_to_average(series, usable, ours, label):
        average = average_frames(series, frames, channel, usable[frames, channel])
        rows = usable[frames, channel].any(axis=0)
        operator = series.kernel if rows.all() else series.kernel[rows]
        if rows.tobytes() not in bases:
            bases[rows.tobytes()] = independent_projection(operator)
        basis = bases[rows.tobytes()]

        # KP-COV includes the shared errors, which a `Block` keeps apart.
        if all_shared_rad is None:
            shared_rad = np.zeros((len(rows), 0))
        else:
            shared_rad = all_shared_rad[frames[0], channel]
        own_rad2 = (average.covariance_rad2 - shared_rad @ shared_rad.T)[np.ix_(rows, rows)]
        projection, own_rad2 = project_covariance(basis, own_rad2)
        if not len(projection):
            continue
        if len(projection) < len(basis) and not ours:
            notes.append(
                f"The covariance gives errors for only {len(projection)} of {len(basis)} "
                "combinations, and the rest are left out. If it was measured from few frames, its "
                "errors cannot be trusted."
            )
        snapshot = Snapshot(
            uv_m=series.on_sky_m(average.pa_deg),
            wavelength_um=np.full(len(series.uv_m), series.wavelength_um[channel]),
            bandwidth_um=np.full(len(series.uv_m), series.bandwidth_um[channel]),
            operator=operator,
            values_rad=average.mean_rad[rows],
            wraps=wraps,
            projection=projection,
            covariance_rad2=own_rad2,
            epoch=epoch,
            mjd=mjd,
            dimming=series.dimming,
        )
        snapshots.append(snapshot)
        projected_shared_rad.append(projection @ shared_rad[rows])
        squared_residuals.append(average.squared_residuals)

    notes += scatter_notes(squared_residuals)
    if all_shared_rad is not None and snapshots:
        return [Block(tuple(snapshots), np.concatenate(projected_shared_rad))], notes
    return [Block((snapshot,)) for snapshot in snapshots], notes
