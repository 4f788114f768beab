"""Read kernel-phase FITS. `docs/kernel-phase-files.md` describes its three layouts."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.base.result import plain
from kpwidgets.core.kernel import independent_projection
from kpwidgets.io.files import check_version
from kpwidgets.io.fits.cards import header_number, header_text
from kpwidgets.io.fits.open import named
from kpwidgets.io.kpfits.layouts import (
    VERSION,
    Series,
    data_hdus,
    file_facts,
    image,
    layout_name,
    read_model,
    read_series,
)
from kpwidgets.io.kpfits.write import write_kpfits
from kpwidgets.io.selection import Selection, list_names, name_key
from kpwidgets.phases.blocks import Block, Snapshot, project_covariance
from kpwidgets.phases.frame_noise import frame_covariance
from kpwidgets.phases.kernel_phases import KernelPhases

__all__ = ["describe_kpfits", "is_kpfits", "read_kpfits", "write_kpfits"]

_RISK = "the instrument's own phases can pass for a companion. `kpwidgets reduce` calibrates it."
_SCATTER_WORTH_A_NOTE = 1.5


def is_kpfits(hdus: list[Any]) -> bool:
    """Whether the file holds kernel phases, or a model for them."""
    return bool(data_hdus(hdus) or named(hdus, "KER-MAT"))


def has_kernel_phases(hdus: list[Any]) -> bool:
    """Whether the file holds data, and not a model alone."""
    return bool(data_hdus(hdus))


def kpfits_targets(hdus: list[Any]) -> list[str]:
    """Return the stars that have kernel phases."""
    return _stars(read_series(hdus)) if data_hdus(hdus) else []


def _stars(found: list[Series]) -> list[str]:
    return list({name_key(series.star): series.star for series in found}.values())


def is_calibrated(hdus: list[Any]) -> bool | None:
    """Return what the file's CALFLAG says, or None."""
    flag = header_text(hdus[0].header, "CALFLAG").upper()
    return flag in ("TRUE", "T", "YES", "1") if flag else None


def describe_kpfits(hdus: list[Any]) -> tuple[dict[str, Any], str]:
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
        *["It holds no data, so there is nothing to fit."] * (not data_hdus(hdus)),
    ]
    return plain(values), "\n  ".join(lines)


def _chosen(hdus: list[Any], selection: Selection) -> list[Series]:
    found = read_series(hdus)
    stars, instrument = _stars(found), file_facts(hdus).instrument or ""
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


def usable_values(series: Series, selection: Selection, dropped: Counter[str]) -> np.ndarray:
    """Return which values to use, and count the others in `dropped`."""
    variances = series.variances_rad2
    channels = selection.wants("wavelength_um", series.wavelength_um)
    faults = {
        "outside the time range": ~selection.wants("mjd", series.mjd)[:, None, None],
        "outside the wavelength range": ~channels[:, None],
        "not finite": ~((np.abs(series.values_rad) < 1e30) & np.isfinite(variances)),
        "error not positive": ~(variances > 1e-30),
        "no sky angle": ~np.isfinite(series.pa_deg)[:, None, None],
    }
    usable = np.ones(variances.shape, dtype=bool)
    for reason, faulty in faults.items():
        dropped[reason] += int((usable & faulty).sum())
        usable &= ~faulty
    return usable


def with_scatter(series: Series, usable: np.ndarray) -> Series:
    """Return a series that states no errors, with the covariance that its frames show."""
    n_frames, n_channels, n_kernels = usable.shape
    stated = np.zeros((n_channels, n_kernels, n_kernels))
    for channel in np.flatnonzero(usable.any(axis=(0, 2))):
        counts = usable[:, channel].sum(axis=0)
        rows = counts >= 0.8 * counts.max()
        frames = np.flatnonzero(usable[:, channel][:, rows].all(axis=1))
        groups = series.by_angle(frames)
        if 2 * len(groups) > len(frames):  # the sky turns quickly, so compare neighbours alone
            ordered = frames[np.argsort(series.pa_deg[frames], kind="stable")]
            groups = np.array_split(ordered, max(len(frames) // 2, 1))
        basis = independent_projection(series.kernel[rows])
        response = basis @ series.kernel[rows]
        runs = [series.values_rad[group, channel][:, rows] @ basis.T for group in groups]
        covariance = frame_covariance(runs, response @ response.T)
        stated[channel][np.ix_(rows, rows)] = basis.T @ covariance @ basis
    note = "The file states no usable errors, so they are measured from its frames' scatter."
    stated = np.broadcast_to(stated, (n_frames, *stated.shape))
    return replace(series, stated=stated, notes=(*series.notes, note))


def _average(
    series: Series, frames: np.ndarray, channel: int, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the frames' weights, their mean, its covariance, and each value's miss in sigmas²."""
    assert series.stated is not None
    variances = np.where(usable, series.variances_rad2[frames, channel], np.inf)
    values_rad = np.where(usable, series.values_rad[frames, channel], 0)
    weights = 1 / variances
    if series.stated.ndim == 4:  # one weight a frame, which leaves its correlations as they are
        weights = usable * (usable.sum(axis=1) / np.sum(variances, axis=1, where=usable))[:, None]
    weights /= np.maximum(weights.sum(axis=0), 1e-300)
    if series.stated.ndim == 3:
        covariance = np.diag(np.sum(weights**2 * np.where(usable, variances, 0), axis=0))
    else:
        covariance = np.zeros(series.stated.shape[2:])
        for frame, weight in zip(frames, weights, strict=True):
            stated = np.nan_to_num(series.stated[frame, channel], posinf=0, neginf=0)
            covariance += weight[:, None] * stated * weight
    mean_rad, repeated = np.sum(weights * values_rad, axis=0), usable & (weights < 0.9)
    misses = (values_rad - mean_rad)[repeated] ** 2 / (
        variances[repeated] * (1 - weights[repeated])
    )
    return weights.sum(axis=1) / weights.sum(), mean_rad, covariance, misses


def _blocks(
    series: Series, usable: np.ndarray, hdus: list[Any], label: str
) -> tuple[list[Block], list[str]]:
    header, live = hdus[0].header, np.flatnonzero(usable.any(axis=(1, 2)))
    is_ours = header_number(header, "KPVERS") is not None
    shared = image(hdus, "KP-SHARE") if is_ours else None
    bases: dict[bytes, np.ndarray] = {}
    snapshots, factors, misses, notes = [], [], [], list(series.notes)
    for group in list(live[:, None]) if is_ours else series.by_angle(live):
        dated = series.mjd[group][np.isfinite(series.mjd[group])]
        mjd = float(dated.mean()) if len(dated) else np.nan
        epoch = f"{f'MJD {mjd:.7f}' if len(dated) else 'undated'}{label} frame {group[0] + 1}"
        for channel in np.flatnonzero(usable[group].any(axis=(0, 2))).tolist():
            frames = group[usable[group, channel].any(axis=1)]
            rows = usable[frames, channel].any(axis=0)
            weights, mean_rad, covariance, miss = _average(
                series, frames, channel, usable[frames, channel]
            )
            operator = series.kernel if rows.all() else series.kernel[rows]
            if rows.tobytes() not in bases:
                bases[rows.tobytes()] = independent_projection(operator)
            factor = np.zeros((len(rows), 0)) if shared is None else shared[frames[0], channel]
            own = (covariance - factor @ factor.T)[np.ix_(rows, rows)]
            projection, own = project_covariance(bases[rows.tobytes()], own)
            if not len(projection):
                continue
            if len(projection) < len(bases[rows.tobytes()]) and not is_ours:
                notes.append(
                    f"The covariance gives errors for only {len(projection)} of "
                    f"{len(bases[rows.tobytes()])} combinations, and the rest are left out. If it "
                    "was measured from few frames, its errors cannot be trusted."
                )
            misses.append(miss)
            factors.append(projection @ factor[rows])
            snapshots.append(
                Snapshot(
                    series.on_sky_m(weights @ series.pa_deg[frames]),
                    np.full(len(series.uv_m), series.wavelength_um[channel]),
                    np.full(len(series.uv_m), series.bandwidth_um[channel]),
                    operator,
                    mean_rad[rows],
                    header.get("KPWRAP") is True,
                    projection,
                    own,
                    epoch,
                    mjd,
                    series.dimming,
                )
            )
    squares = np.concatenate([[], *misses])
    if len(squares) > 50 and (excess := np.sqrt(squares.mean())) > _SCATTER_WORTH_A_NOTE:
        notes.append(f"The frames scatter {excess:.3g} times as much as their stated errors allow.")
    if shared is not None and snapshots:
        return [Block(tuple(snapshots), np.concatenate(factors))], notes
    return [Block((snapshot,)) for snapshot in snapshots], notes


def read_kpfits(hdus: list[Any], selection: Selection) -> KernelPhases:
    """Return the selected kernel phases, with the frames of each sky angle averaged."""
    if (version := header_number(hdus[0].header, "KPVERS")) is not None:
        check_version(version, VERSION)
    chosen, facts = _chosen(hdus, selection), file_facts(hdus)
    blocks, notes, dropped = [], [], Counter[str]()
    for number, series in enumerate(chosen, 1):
        if series.stated is None:
            series = with_scatter(series, usable_values(series, selection, Counter()))
        label = f" set {number}" * (len(chosen) > 1)
        found, doubts = _blocks(series, usable_values(series, selection, dropped), hdus, label)
        blocks += found
        notes += doubts
    if is_calibrated(hdus) is False:
        notes.append(
            f"The file is marked as not calibrated. Unless a program has calibrated it and "
            f"left that mark, {_RISK}"
        )
    elif is_calibrated(hdus) is None and version is None:
        notes.append(f"Nothing marks the file as calibrated. If it is uncalibrated, {_RISK}")
    meta = {
        "format": layout_name(hdus),
        "instruments": [facts.instrument] if facts.instrument else [],
        "n_frames": sum(len(series.values_rad) for series in chosen),
    }
    if is_calibrated(hdus) is not None:
        meta["calibrated"] = is_calibrated(hdus)
    star, once = chosen[0].star, tuple(dict.fromkeys(notes))
    return KernelPhases(tuple(blocks), star, bool(facts.simulated), dict(+dropped), once, meta)
