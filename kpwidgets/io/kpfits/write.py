"""Write KPFITS v1, which has one pupil and one kernel, turned to each frame's sky angle."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from kpwidgets.base.errors import InputError
from kpwidgets.core.kernel import independent_projection, kernel_matrix
from kpwidgets.extraction.match_geometry import express, match_uv
from kpwidgets.io.fits.tables import binary_table
from kpwidgets.io.kpfits.layouts import VERSION
from kpwidgets.phases.blocks import Snapshot
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.pupils.kernel import find_baselines

MAX_NUMBERS = 2**28
_SAME_BASELINE = 3e-4  # of the longest
_REMEDY = "Write it in the default format, which holds everything, or one part to a file."


def _split(data: KernelPhases) -> Iterator[tuple[Snapshot, np.ndarray]]:
    """Yield each snapshot with its shared errors, in columns that are common to all."""
    widths = [0 if b.shared_rad is None else b.shared_rad.shape[1] for b in data.blocks]
    for block, end, width in zip(data.blocks, np.cumsum(widths), widths, strict=True):
        first = 0
        for snapshot in block.snapshots:
            shared = np.zeros((snapshot.n_data, sum(widths)))
            if block.shared_rad is not None:
                shared[:, end - width : end] = block.shared_rad[first : first + snapshot.n_data]
            first += snapshot.n_data
            yield snapshot, shared


def _by_channel(snapshot: Snapshot, shared: np.ndarray) -> Iterator[tuple[Snapshot, np.ndarray]]:
    if not np.ptp(snapshot.wavelength_um):
        yield snapshot, shared
        return
    n_data = 0
    for wavelength_um in np.unique(snapshot.wavelength_um):
        columns = snapshot.wavelength_um == wavelength_um
        rows = snapshot.operator[:, columns].any(axis=1)
        projection = independent_projection(snapshot.projection[:, rows].T)
        change = projection @ snapshot.projection[:, rows].T
        n_data += len(projection)
        if n_data > snapshot.n_data:
            raise InputError(f"These phases mix channels, which KPFITS keeps apart. {_REMEDY}")
        part = replace(
            snapshot,
            **{n: getattr(snapshot, n)[columns] for n in ("uv_m", "wavelength_um", "bandwidth_um")},
            operator=snapshot.operator[np.ix_(rows, columns)],
            values_rad=snapshot.values_rad[rows],
            projection=projection,
            covariance_rad2=change @ snapshot.covariance_rad2 @ change.T,
        )
        yield part, change @ shared


def _holes(uv_m: np.ndarray, kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the holes of the non-redundant mask with these baselines, and its matrix A, if any."""
    n_holes = round((1 + np.sqrt(1 + 8 * len(uv_m))) / 2)
    if n_holes * (n_holes - 1) != 2 * len(uv_m):
        return None
    both = np.concatenate([uv_m, -uv_m]) @ [1, 1j]
    tolerance_m = _SAME_BASELINE * np.abs(both).max()

    def seen_from(hole: complex, places: np.ndarray) -> np.ndarray:
        return places[np.abs(places[:, None] - hole - both).min(axis=1) < tolerance_m]

    # Each hole is a baseline away from every other. Start with the ends of the longest.
    far = both[np.abs(both).argmax()]
    trials = [([0j, far], seen_from(far, both))]
    for _ in range(2000):
        if not trials:
            break
        holes, places = trials.pop()
        if len(holes) == n_holes:
            points_m = np.column_stack([np.real(holes), np.imag(holes)])
            pairs = find_baselines(points_m, np.ones(n_holes))
            for match in match_uv(uv_m, pairs.uv_m, _SAME_BASELINE, turning=False):
                response = match.reorder(pairs.phase_matrix(n_holes).T, len(uv_m)).T
                if np.abs(kernel @ response).max() < 1e-6 * np.abs(kernel).max():
                    return points_m - points_m.mean(axis=0), response
        elif len(holes) + len(places) >= n_holes:
            trials += [(holes, places[1:]), ([*holes, places[0]], seen_from(places[0], places[1:]))]
    return None


def _model_hdus(uv_m: np.ndarray, kernel: np.ndarray, notes: list[str]) -> list[Any]:
    if found := _holes(uv_m, kernel):
        points_m, response = found
        notes.append("APERTURE is rebuilt from the baselines, up to a shift and a half turn.")
    else:
        points_m, response = np.zeros((0, 2)), kernel_matrix(kernel.T).T
        notes.append(
            "The pupil cannot be rebuilt from its baselines. So APERTURE is empty, RED is 1, and "
            "BLM-MAT only spans the phases that KER-MAT cancels. A fit needs none of them."
        )
    return [
        binary_table(
            "APERTURE",
            {"XXC": points_m[:, 0], "YYC": points_m[:, 1], "TRM": np.ones(len(points_m))},
        ),
        binary_table("UV-PLANE", {"UUC": uv_m[:, 0], "VVC": uv_m[:, 1], "RED": np.ones(len(uv_m))}),
        fits.ImageHDU(kernel, name="KER-MAT"),
        fits.ImageHDU(response if response.size else None, name="BLM-MAT"),
    ]


def _common_kernel(
    snapshots: list[Snapshot], operators: list[np.ndarray], wraps: bool
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return one kernel, and what takes its rows to each snapshot's observables or to its data."""
    if wraps:  # whole turns drop out of closure phases, but not out of their combinations
        kernel = max(operators, key=len)
        changes = [np.trunc(operator @ kernel.T / 3) for operator in operators]
        if all(np.array_equal(c @ kernel, o) for c, o in zip(changes, operators, strict=True)):
            return kernel, changes
    else:
        responses = [s.projection @ o for s, o in zip(snapshots, operators, strict=True)]
        for kernel in (max(responses, key=len), max(operators, key=len)):
            changes_found = [express(response, kernel) for response in responses]
            if all(holds.all() for _, holds in changes_found):
                return kernel, [change for change, _ in changes_found]
    raise InputError(f"The epochs have different kernels, and KPFITS holds one. {_REMEDY}")


def _header(data: KernelPhases, first: Snapshot, wraps: bool, notes: list[str]) -> fits.Header:
    from importlib.metadata import version

    def text(value: str) -> str:
        return value.encode("unicode_escape").decode("ascii")

    header, meta = fits.Header(), data.meta
    header["CONTENT"] = "KPFITS1"
    header["PROCSOFT"] = f"kpwidgets {version('kpwidgets')}"
    header["OBJECT"] = text(data.target)
    header["INSTRUME"] = text(str(next(iter(meta.get("instruments", [])), "UNKNOWN")))
    header["DIAM"] = float(np.hypot(*first.uv_m.T).max()), "[m] the longest baseline"
    header["WRAD"] = "NONE"
    method = meta.get("calibration", {}).get("method")
    calibrated = meta.get("calibrated") if method is None else method != "none"
    if calibrated is not None:
        header["CALFLAG"] = str(bool(calibrated))
    header["SIMULATE"] = bool(data.simulated), "T if these phases are simulated"
    header["KPVERS"] = VERSION, "version of the additions by kpwidgets"
    header["KPWRAP"] = wraps, "T if residuals wrap at 180 degrees"
    header["KPDIM2"] = first.dimming[0], "a: a source r mas out is dimmed"
    header["KPDIM4"] = first.dimming[1], "b: by exp(-a r**2 - b r**4)"
    for note in notes:
        header.add_comment(text(note.replace("°", " degrees")))
    return header


def write_kpfits(data: KernelPhases, path: Path) -> tuple[str, ...]:
    """Write KPFITS v1 to a scratch path, and return notes on what the format cannot hold."""
    parts = [part for pair in _split(data) for part in _by_channel(*pair)]
    snapshots = [snapshot for snapshot, _ in parts]
    first = max(snapshots, key=lambda snapshot: len(snapshot.uv_m))
    operators, places, copies = [], [], Counter[Any]()
    frames: dict[Any, int] = {}
    channels: dict[tuple[float, float], int] = {}
    angles_deg, dates = {}, {}
    for each in snapshots:
        matches = match_uv(first.uv_m, each.uv_m, _SAME_BASELINE)
        if not matches:
            raise InputError(
                "KPFITS holds one pupil that turns on the sky, and these baselines change in "
                f"other ways, as an interferometer's do. Write OIFITS. Or: {_REMEDY}"
            )
        operators.append(matches[0].reorder(each.operator, len(first.uv_m)))
        band = float(each.wavelength_um[0]), float(each.bandwidth_um[0])
        key = each.epoch, round(matches[0].rotation_deg, 6)
        copies[key, band] += 1
        frame = frames.setdefault((key, copies[key, band]), len(frames))
        places.append((frame, channels.setdefault(band, len(channels))))
        # With east to the right, position angles run clockwise: against the turn that undoes them.
        angles_deg[frame], dates[frame] = matches[0].rotation_deg, each.mjd

    wraps = all(s.wraps for s in snapshots) and any(abs(s.values_rad).max() > 1 for s in snapshots)
    kernel, changes = _common_kernel(snapshots, operators, wraps)
    shape, n_causes = (len(frames), len(channels), len(kernel)), parts[0][1].shape[1]
    if np.prod(shape, dtype=float) * (len(kernel) + n_causes) > MAX_NUMBERS:
        raise InputError(f"KP-COV would pass the limit of {MAX_NUMBERS:,} numbers. {_REMEDY}")
    values_rad, shared_rad = np.full(shape, np.nan), np.zeros((*shape, n_causes))
    covariance = np.full((*shape, len(kernel)), np.nan)
    for (each, shared), change, place in zip(parts, changes, places, strict=True):
        if wraps:
            back = (each.projection @ change).T
            values_rad[place] = np.where(change.any(axis=0), each.values_rad @ change, np.nan)
        else:
            back = np.linalg.pinv(change)
            values_rad[place] = back @ each.projection @ each.values_rad
        shared_rad[place] = back @ shared
        covariance[place] = back @ (each.covariance_rad2 + shared @ shared.T) @ back.T

    others = "kpwidgets reads that back, but other programs will"
    caveats = {
        "KPFITS has no place for the errors that frames share through their calibrators. They are "
        f"in an extra HDU: {others} take the frames as independent.": n_causes and len(parts) > 1,
        "KPFITS has no place for correlations between channels, so they are lost and a fit will "
        "differ.": len(parts) > len(data.snapshots),
        f"These closure phases are large, and a keyword says that they wrap: {others} not.": wraps,
        f"Keywords give the window's dimming of a companion: {others} not.": any(first.dimming),
        "The sets were dimmed by different windows, and only one is kept.": any(
            not np.allclose(s.dimming, first.dimming, rtol=0.01, atol=0) for s in snapshots
        ),
        "KPFITS has no place for the notes and settings; the file holds no images or complex "
        "visibilities, and its axes are those of one frame with north up.": True,
    }
    notes = [note for note, applies in caveats.items() if applies]
    model = _model_hdus(first.uv_m * [-1, 1], kernel, notes)
    centres_m, widths_m = 1e-6 * np.array(list(channels)).T
    hdus = [
        fits.PrimaryHDU(header=_header(data, first, wraps, notes)),
        *model,
        fits.ImageHDU(values_rad, name="KP-DATA"),
        fits.ImageHDU(np.sqrt(np.abs(np.einsum("fwkk->fwk", covariance))), name="KP-SIGM"),
        fits.ImageHDU(covariance, name="KP-COV"),
        # Readers know the width by one name or the other.
        binary_table("CWAVEL", {"CWAVEL": centres_m, "BWIDTH": widths_m, "DWAVEL": widths_m}),
        fits.ImageHDU(np.array(list(angles_deg.values())), name="DETPA"),
        fits.ImageHDU(np.array(list(dates.values()), dtype=float), name="MJD"),
        *([fits.ImageHDU(shared_rad, name="KP-SHARE")] if n_causes else []),
    ]
    fits.HDUList(hdus).writeto(path, overwrite=True)
    return tuple(notes)
