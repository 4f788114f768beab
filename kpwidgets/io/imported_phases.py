"""Open files of extracted, uncalibrated phases for the calibrations: OIFITS and KPFITS."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.extraction.imported_phases import MAX_OBSERVABLES, ImportedPhases
from kpwidgets.io.fits.open import named, open_fits
from kpwidgets.io.kpfits import read as kpfits
from kpwidgets.io.kpfits.layouts import SAME_ANGLE_DEG, Series, file_facts, read_series
from kpwidgets.io.oifits import read as oifits
from kpwidgets.io.oifits.columns import column
from kpwidgets.io.oifits.provenance import error_warnings, is_normalised, is_simulated
from kpwidgets.io.selection import Selection, list_names, name_key
from kpwidgets.phases.closure import (
    ClosureTable,
    covariance_with_correlations,
    simultaneous_rows,
    usable_phases,
    white_noise_correlation,
)
from kpwidgets.phases.triangles import group_triangles

_NOT_USED = {
    "pupil": "pupil",
    "pixel_scale_mas": "pixel scale",
    "window_pixels": "window",
    "bandwidth_um": "bandwidth",
}
_NOT_USED_FOR_OIFITS = {"wavelength_um": "wavelength", "pa_deg": "sky angle"}


def holds_phases(path: Path, pupil_given: bool) -> bool:
    """Whether to take phases from this file. With a pupil, a KPFITS file's images come first."""
    with open_fits(path) as hdus:
        if oifits.is_oifits(hdus):
            return True
        has_images = any(hdu.header.get("NAXIS", 0) > 1 for hdu in [hdus[0], *named(hdus, "SCI")])
        return kpfits.is_kpfits(hdus) and not (
            has_images and (pupil_given or not kpfits.has_kernel_phases(hdus))
        )


def _roles(stars: list[str], role: str, target: str | None) -> dict[str, str]:
    """Return the role of each star in one file."""
    keys = [name_key(star) for star in stars]
    if target is not None and name_key(target) in keys:
        return {key: "target" if key == name_key(target) else "calibrator" for key in keys}
    if role == "target" and target is not None:
        return dict.fromkeys(keys, "calibrator")
    if role == "target" and len(set(keys)) > 1:
        raise InputError(
            f"The file holds {len(set(keys))} stars: {list_names(dict.fromkeys(stars))}. Name "
            "the target with kp.extract(files, target=), and the others are its calibrators."
        )
    return dict.fromkeys(keys, role)


def _kernel_runs(series: Series, role: str) -> Iterator[ImportedPhases]:
    usable = kpfits.usable_values(series, Selection(), Counter())
    live = np.flatnonzero(usable.any(axis=(1, 2)))
    if not len(live):
        return
    groups, notes = series.by_angle(live), []
    if role == "calibrator" and len(groups) > 1:
        # The instrument's phases stay with the detector, so the sky's turning does not matter.
        groups = [live]
        notes.append(
            f"As a calibrator it is one set, though it turns by over {SAME_ANGLE_DEG}° on the sky. "
            "To fit it, extract it again as a target."
        )
    if len(groups) == 1:  # so that the frames left out are counted
        groups = [np.arange(len(usable))]
    stated = series.stated
    if stated is None and (len(live) == 1 or any(len(group) == 1 for group in groups)):
        stated = kpfits.with_scatter(series, usable).stated
    order = np.argsort(series.wavelength_um, kind="stable")
    values_rad = np.where(usable, series.values_rad, np.nan)[:, order]
    for group in groups:
        seen = np.intersect1d(group, live)
        covariance = None
        if stated is not None and (series.stated is not None or len(group) == 1):
            covariance = stated[seen[usable[seen].sum(axis=(1, 2)).argmax()]][order]
            if covariance.ndim == 2:
                covariance = np.nan_to_num(covariance)[..., None] * np.eye(covariance.shape[1])
        pa_deg = float(series.pa_deg[seen].mean())
        yield ImportedPhases(
            "",
            values_rad[group],
            covariance,
            series.wavelength_um[order],
            series.bandwidth_um[order],
            series.on_sky_m(pa_deg),
            series.kernel,
            series.uv_m,
            notes=(*series.notes, *notes),
            about={
                "pa_deg": pa_deg % 360,
                "mjd": float(series.mjd[seen].mean()),
                "dimming": series.dimming,
            },
        )


def _stations(hdus: list[Any]) -> dict[bytes, np.ndarray]:
    """Return the station numbers of each triangle, by its sides."""
    found: dict[bytes, np.ndarray] = {}
    for hdu in named(hdus, "OI_T3"):
        if hdu.header["NAXIS2"] and (numbers := column(hdu, "STA_INDEX", 0)).shape[1] == 3:
            sides = [column(hdu, f"{side}COORD") for side in ("U1", "V1", "U2", "V2")]
            found |= {k.tobytes(): n for k, n in zip(np.hstack(sides), numbers, strict=True)}
    return found


def _closure_runs(
    table: ClosureTable, are_frames: bool, stations: dict[bytes, np.ndarray], correlation: Any
) -> Iterator[ImportedPhases]:
    ones = np.ones(table.phases_rad.shape)
    usable = usable_phases(replace(table, errors_rad=ones) if are_frames else table, Counter())
    # Flagged rows still show which triangles the mask has.
    unflagged = replace(table, phases_rad=ones, errors_rad=ones, flags=ones < 0)
    placed = np.flatnonzero(usable_phases(unflagged, Counter()).any(axis=1))
    if not usable.any():
        return
    phases_rad = np.where(usable, table.phases_rad, np.nan).T
    errors_rad = np.where(usable, np.minimum(table.errors_rad, 100), 0).T
    order = np.arange(1) if are_frames else np.argsort(table.wavelength_um, kind="stable")
    has_width = (table.bandwidth_um > 0) & (table.bandwidth_um < table.wavelength_um)
    for together in simultaneous_rows(table.mjd[placed], table.time_s[placed]):
        same_time = np.sort(placed[together])
        for group in group_triangles(table.uv1_m[same_time], table.uv2_m[same_time]):
            rows, covariance, notes = same_time[group.rows], None, list[str]()
            if not usable[rows].any():
                continue
            if not are_frames and len(rows) * len(order) <= MAX_OBSERVABLES:
                errors = errors_rad[np.ix_(order, rows)]
                if correlation is None:
                    white = white_noise_correlation(group.closure_matrix)
                    covariance = errors[:, :, None] * white * errors[:, None]
                else:
                    index = table.index[np.ix_(rows, order)].T
                    covariance, notes = covariance_with_correlations(
                        correlation, index, errors, group.closure_matrix
                    )
            sides_m = np.stack([table.uv1_m[rows], table.uv2_m[rows]], axis=1)
            mjd, time_s = float(table.mjd[rows[0]]), float(table.time_s[rows[0]])
            yield ImportedPhases(
                "",
                phases_rad[:, None, rows] if are_frames else phases_rad[np.ix_(order, rows)][None],
                covariance,
                table.wavelength_um[order],
                np.where(has_width, table.bandwidth_um, 0)[order],
                group.uv_m,
                group.closure_matrix,
                sides_m,
                np.array([stations.get(each.tobytes(), np.zeros(3)) for each in sides_m]),
                notes=tuple(notes),
                about={"mjd": mjd + time_s / 86400 if mjd % 1 == 0 else mjd},
            )


def _place(hdus: list[Any], star: str) -> dict[str, float]:
    """Return a star's place from OI_TARGET. Writers that do not know it put zeros."""
    for hdu in named(hdus, "OI_TARGET"):
        places = np.hstack([column(hdu, name, 0) for name in ("RAEP0", "DECEP0")])
        for name, place in zip(hdu.data["TARGET"], places, strict=True):
            if (len(places) == 1 or name_key(str(name)) == name_key(star)) and place.any():
                return {"ra_deg": float(place[0]), "dec_deg": float(place[1])}
    return {}


def read_runs(
    path: Path, name: str, role: str | None, selection: Selection, options: dict[str, Any]
) -> list[ImportedPhases]:
    """Return a run for each star, epoch and sky angle in a file. `options` are `extract`'s."""
    with open_fits(path) as hdus:
        facts, is_closure = file_facts(hdus), oifits.is_oifits(hdus)
        role, found = (
            role or facts.role or "target",
            list[tuple[ImportedPhases, str, dict[str, Any]]](),
        )
        if is_closure:
            stars, stations = oifits.target_names(hdus), _stations(hdus)
            roles, are_frames = _roles(stars, role, selection.target), oifits.integrations(hdus)
            stated = oifits.correlations(hdus)
            correlation, doubts = stated.matrix(), [*stated.notes, *error_warnings(hdus)]
            for wanted in stars or [""]:  # with no star, the reader says what is missing
                chosen = replace(selection, target=wanted)
                tables, star = oifits.closure_tables(hdus, chosen, stated)
                extra = _place(hdus, star) | {"simulated": is_simulated(hdus, star)}
                for table in tables:
                    runs = _closure_runs(table, are_frames, stations, correlation)
                    found += [(run.noting(*doubts), star, extra) for run in runs]
        else:
            held = read_series(hdus, options["wavelength_um"], options["pa_deg"])
            roles = _roles([series.star for series in held], role, selection.target)
            for series in held:
                own = roles[name_key(series.star)]
                found += [(run, series.star, {}) for run in _kernel_runs(series, own)]
        if not found:
            raise InputError(
                "No usable phase is left: all are flagged, not finite, or have no positive error. "
                "Leave this file out. If it is the product of a single image, which has no errors, "
                "reduce the images instead."
            )
        not_used = _NOT_USED | (_NOT_USED_FOR_OIFITS if is_closure else {})
        given = [word for option, word in not_used.items() if options[option] is not None]
        notes = [f"It holds phases, so the {', '.join(given)} given is not used."] * bool(given)
        if kpfits.is_calibrated(hdus) or is_normalised(hdus):
            notes.append("It is marked as calibrated already, so would be calibrated twice.")
    common = {key: getattr(facts, key) for key in ("airmass", "ra_deg", "dec_deg", "simulated")}
    named_runs = []
    for number, (run, star, extra) in enumerate(found, 1):
        about = {key: value for key, value in common.items() if value is not None}
        about |= run.about | extra | {"star": star, "role": roles[name_key(star)]}
        if facts.mjd and len(found) == 1 and about["mjd"] == np.floor(facts.mjd):
            about["mjd"] = facts.mjd  # the tables hold the date alone
        label = name if len(found) == 1 else f"{name} #{number}"
        named_runs.append(replace(run, name=label, about=about).noting(*notes))
    return named_runs
