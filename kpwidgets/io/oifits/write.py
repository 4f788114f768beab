"""Write closure phases as OIFITS 2 (Duvert et al. 2017), with their correlations in `OI_CORR`."""

import textwrap
from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from kpwidgets.base.errors import InputError
from kpwidgets.base.sky import wrap_rad
from kpwidgets.core.kernel import independent_projection
from kpwidgets.instruments.presets import telescop_keyword
from kpwidgets.io.fits.cards import to_ascii
from kpwidgets.io.fits.tables import table_column
from kpwidgets.io.oifits.read import DIMMING_KEYWORDS, EXPORT_VERSION
from kpwidgets.phases.blocks import Block, block_diagonal
from kpwidgets.phases.closure import MAX_CORRELATED
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.triangles import Stations, find_stations

_CORRELATION = "CLOSURE_PHASES"
_UNKNOWN = "UNKNOWN"
_NUDGE_DAYS = 0.1 / 86400
_WHOLE = "Save the result as .fits to keep it whole."


@dataclass
class _Exposure:
    """The triangles of one time. `cells` maps (triangle, channel) to its place in the data."""

    uv_m: np.ndarray
    mjd: float
    dimming: tuple[float, float]
    triangles: dict[bytes, int] = field(default_factory=dict)
    channels: dict[tuple[float, float], int] = field(default_factory=dict)
    cells: dict[tuple[int, int], int] = field(default_factory=dict)

    def stations(self) -> Stations:
        matrix = np.array([np.frombuffer(triangle) for triangle in self.triangles])
        return find_stations(matrix, self.uv_m)

    def places(self) -> np.ndarray:
        places = np.full((len(self.triangles), len(self.channels)), -1)
        places[tuple(np.transpose(list(self.cells)))] = list(self.cells.values())
        return places


def _exposures(data: KernelPhases) -> list[_Exposure]:
    found: dict[Any, _Exposure] = {}
    copies: Counter[Any] = Counter()
    at_time: Counter[float] = Counter()
    start = 0
    for snapshot in data.snapshots:
        mjd = float(snapshot.mjd) if np.isfinite(snapshot.mjd) else 0.0
        bands = np.column_stack([snapshot.wavelength_um, snapshot.bandwidth_um])
        for channel in dict.fromkeys(map(tuple, bands.tolist())):
            in_channel = (bands == channel).all(axis=1)
            uv_m, operator = snapshot.uv_m[in_channel], snapshot.operator[:, in_channel] + 0.0
            where = (snapshot.epoch, mjd, uv_m.tobytes(), snapshot.dimming)
            for row in np.flatnonzero(operator.any(axis=1)):
                triangle = operator[row].astype(float).tobytes()
                key = (where, copies[where, channel, triangle])
                copies[where, channel, triangle] += 1
                if key not in found:  # readers tell exposures apart by their times
                    found[key] = _Exposure(uv_m, mjd + at_time[mjd] * _NUDGE_DAYS, where[3])
                    at_time[mjd] += 1
                each = found[key]
                number = each.triangles.setdefault(triangle, len(each.triangles))
                column = each.channels.setdefault(channel, len(each.channels))
                each.cells[number, column] = start + int(row)
        start += len(snapshot.values_rad)
    return list(found.values())


def _covariance_rad2(block: Block) -> np.ndarray:
    """Return the singular covariance of all the block's triangles."""
    if (n_linked := sum(len(s.values_rad) for s in block.snapshots)) > MAX_CORRELATED:
        raise InputError(
            f"{n_linked:,} closure phases are correlated with one another, and the limit for "
            f"OI_CORR is {MAX_CORRELATED:,}. Calibrate fewer sets at a time. {_WHOLE}"
        )
    projection = block_diagonal([snapshot.projection for snapshot in block.snapshots])
    return projection.T @ block.covariance_rad2 @ projection


def _errors_and_correlations(data: KernelPhases) -> tuple[np.ndarray, ...]:
    """Return each triangle's error, and the places and value of each correlation."""
    parts, start = [], 0
    for block in data.blocks:
        covariance = _covariance_rad2(block)
        errors = np.sqrt(np.maximum(np.diag(covariance), 0))
        errors[errors < 1e-12 * errors.max()] = np.nan  # wholly in rejected modes
        correlation = np.triu(covariance / np.outer(errors, errors), 1)
        first, second = np.nonzero(np.abs(correlation) > 1e-13)
        parts.append((errors, start + first, start + second, correlation[first, second]))
        start += len(errors)
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _table(
    name: str, version: int, cards: dict[str, Any], columns: list[tuple[str, str, str, Any]]
) -> fits.BinTableHDU:
    """Build a table from columns given as name, type, unit and values."""
    made = [table_column(title, values, code, unit) for title, code, unit, values in columns]
    hdu = fits.BinTableHDU.from_columns(made, name=name)
    hdu.header.update({"EXTVER": version, "OI_REVN": 1 if name == "OI_CORR" else 2, **cards})
    return hdu


def _date(mjd: float) -> str:
    return (datetime(1858, 11, 17) + timedelta(days=min(max(mjd, 0), 1e6))).date().isoformat()


def _telescope(made_from: list[Any]) -> str:
    names = {meta.get("telescope") for meta in made_from}
    if pupils := {
        str(each.get("setup", {}).get("pupil"))
        for meta in made_from
        for each in meta.get("sets", [])
    }:
        names = {telescop_keyword(pupil) for pupil in pupils}
    return "MULTI" if len(names) > 1 else names.pop() or _UNKNOWN


def _primary(data: KernelPhases, mjd: float, notes: list[str]) -> fits.PrimaryHDU:
    primary = fits.PrimaryHDU()
    header = primary.header
    header["CONTENT"], header["ORIGIN"], header["PROCSOFT"] = "OIFITS2", _UNKNOWN, "kpwidgets"
    header["DATE"], header["DATE-OBS"] = datetime.now(UTC).strftime("%FT%T"), _date(mjd)
    made_from = data.meta.get("joined", [data.meta])
    header["TELESCOP"] = to_ascii(_telescope(made_from))
    header.update(dict.fromkeys(("INSTRUME", "OBSERVER", "INSMODE"), _UNKNOWN))
    header["OBJECT"] = to_ascii(data.target) or _UNKNOWN
    header["KPVERS"] = EXPORT_VERSION, "of the keywords that kpwidgets adds"
    header["SIMULATE"] = bool(data.simulated), "T if these phases are simulated"
    if any(
        meta.get("calibrated") is False or meta.get("calibration", {}).get("method") == "none"
        for meta in made_from
    ):
        header["CALSTAT"] = "U", "these phases are not calibrated"
    for note in (*data.notes, *notes):
        for line in textwrap.wrap(to_ascii(note), 72):
            header.add_comment(line)
    return primary


def _target(name: str) -> fits.BinTableHDU:
    def unknown(code: str, unit: str, *names: str) -> list[tuple[str, str, str, Any]]:
        return [(each, code, unit, [0.0]) for each in names]

    columns = [
        ("TARGET_ID", "I", "", [1]),
        ("TARGET", f"{max(16, len(name))}A", "", [name]),
        *unknown("D", "deg", "RAEP0", "DECEP0"),
        ("EQUINOX", "E", "yr", [2000.0]),
        *unknown("D", "deg", "RA_ERR", "DEC_ERR"),
        *unknown("D", "m/s", "SYSVEL"),
        ("VELTYP", "8A", "", [_UNKNOWN]),
        ("VELDEF", "8A", "", ["OPTICAL"]),
        *unknown("D", "deg/yr", "PMRA", "PMDEC", "PMRA_ERR", "PMDEC_ERR"),
        *unknown("E", "deg", "PARALLAX", "PARA_ERR"),
        ("SPECTYP", "16A", "", [_UNKNOWN]),
    ]
    return _table("OI_TARGET", 1, {}, columns)


def _array(number: int, name: str, positions_m: np.ndarray) -> fits.BinTableHDU:
    index = 1 + np.arange(len(positions_m))
    names, unknown = [f"H{each}" for each in index], np.full(len(index), np.nan)
    cards = {"ARRNAME": name, "FRAME": "SKY", "ARRAYX": 0.0, "ARRAYY": 0.0, "ARRAYZ": 0.0}
    columns = [
        ("TEL_NAME", "16A", "", names),
        ("STA_NAME", "16A", "", names),
        ("STA_INDEX", "I", "", index),
        ("DIAMETER", "E", "m", np.zeros(len(index))),
        ("STAXYZ", "D", "m", np.pad(positions_m, ((0, 0), (0, 1)))),
        ("FOV", "D", "arcsec", unknown),
        ("FOVTYPE", "6A", "", ["FWHM"] * len(index)),
    ]
    return _table("OI_ARRAY", number, cards, columns)


def _times(mjd: list[float], n_each: int) -> list[tuple[str, str, str, Any]]:
    zeros = np.zeros(len(mjd) * n_each)
    return [
        ("TARGET_ID", "I", "", zeros.astype(int) + 1),
        ("TIME", "D", "s", zeros),
        ("MJD", "D", "day", np.repeat(mjd, n_each)),
        ("INT_TIME", "D", "s", zeros),
    ]


def _baselines(
    number: int, cards: dict[str, Any], members: list[tuple[_Exposure, Stations]]
) -> fits.BinTableHDU:
    """Return an `OI_VIS2` of flagged rows. Other programs take their baselines from that table."""
    corners = members[0][1].corners
    pairs, first = np.unique(
        corners[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2), axis=0, return_index=True
    )
    uv_m = np.concatenate(
        [(s.sides_m * [[1], [1], [-1]]).reshape(-1, 2)[first] for _, s in members]
    )
    unknown = np.full((len(uv_m), len(members[0][0].channels)), np.nan)
    columns = [
        *_times([exposure.mjd for exposure, _ in members], len(pairs)),
        ("VIS2DATA", "D", "", unknown),
        ("VIS2ERR", "D", "", unknown),
        ("UCOORD", "D", "m", uv_m[:, 0]),
        ("VCOORD", "D", "m", uv_m[:, 1]),
        ("STA_INDEX", "I", "", np.tile(pairs + 1, (len(members), 1))),
        ("FLAG", "L", "", np.isnan(unknown)),
    ]
    return _table("OI_VIS2", number, cards, columns)


def _losses(data: KernelPhases) -> list[str]:
    notes = []
    ranks: dict[bytes, int] = {}
    for snapshot in data.snapshots:
        if (key := snapshot.operator.tobytes()) not in ranks:
            ranks[key] = len(independent_projection(snapshot.operator))
    if n_rejected := sum(ranks[s.operator.tobytes()] for s in data.snapshots) - data.n_data:
        notes.append(
            f"OIFITS has no place for the {n_rejected} rejected combinations of closure phases. "
            "They stay in T3PHI, with no variance in OI_CORR, so kpwidgets leaves them out again. "
            "A program that ignores OI_CORR will fit them, with errors that are too small."
        )
    if any(any(snapshot.dimming) for snapshot in data.snapshots):
        notes.append(
            "OIFITS has no place for the window's dimming of distant sources. It is kept in "
            "keywords that only kpwidgets reads; other programs will find such sources too faint."
        )
    if not all(np.isfinite(snapshot.mjd) for snapshot in data.snapshots):
        notes.append("OIFITS needs a date, so the phases that have none are given MJD 0.")
    return notes


def write_oifits(data: KernelPhases, path: Path) -> list[str]:
    """Write closure phases to `path`, and return what the format cannot hold."""
    if not all(snapshot.wraps for snapshot in data.snapshots):
        raise InputError(
            "OIFITS holds only the closure phases of a mask, and these are kernel phases. Write "
            f'them as .kpfits (format="kpfits") for other programs. {_WHOLE}'
        )
    groups: dict[Any, list[tuple[_Exposure, Stations]]] = {}
    for exposure in _exposures(data):
        stations = exposure.stations()
        key = (tuple(exposure.channels), exposure.dimming, stations.corners.tobytes())
        groups.setdefault(key, []).append((exposure, stations))
    errors_rad, first, second, correlations = _errors_and_correlations(data)
    values_rad = wrap_rad(np.concatenate([snapshot.values_rad for snapshot in data.snapshots]))
    index, signs = np.zeros(len(values_rad), dtype=int), np.ones(len(values_rad))
    tables, n_cells = [], 0
    for number, ((channels, dimming, _), members) in enumerate(groups.items(), start=1):
        mjd, stations = [exposure.mjd for exposure, _ in members], members[0][1]
        places = np.concatenate([exposure.places() for exposure, _ in members])
        sides_m = np.concatenate([each.sides_m for _, each in members])
        sign = np.concatenate([each.signs for _, each in members])[:, None] * np.ones(places.shape)
        cells = n_cells + 1 + np.arange(places.size).reshape(places.shape)
        n_cells += places.size
        used = (places >= 0) & np.isfinite(errors_rad[places])
        index[places[used]], signs[places[used]] = cells[used], sign[used]
        name = f"KPWIDGETS_{number}"
        cards = {"DATE-OBS": _date(min(mjd)), "ARRNAME": name, "INSNAME": name}
        own = dict(zip(DIMMING_KEYWORDS, dimming, strict=True)) if any(dimming) else {}
        wave_m, band_m = 1e-6 * np.transpose(channels)
        bands = [("EFF_WAVE", "E", "m", wave_m), ("EFF_BAND", "E", "m", band_m)]
        columns = [
            *_times(mjd, len(stations.corners)),
            ("T3AMP", "D", "", np.full(places.shape, np.nan)),
            ("T3AMPERR", "D", "", np.full(places.shape, np.nan)),
            ("T3PHI", "D", "deg", np.where(used, np.degrees(sign * values_rad[places]), np.nan)),
            ("T3PHIERR", "D", "deg", np.where(used, np.degrees(errors_rad[places]), np.nan)),
            ("CORRINDX_T3PHI", "J", "", cells[:, 0]),
            ("U1COORD", "D", "m", sides_m[:, 0, 0]),
            ("V1COORD", "D", "m", sides_m[:, 0, 1]),
            ("U2COORD", "D", "m", sides_m[:, 1, 0]),
            ("V2COORD", "D", "m", sides_m[:, 1, 1]),
            ("STA_INDEX", "I", "", np.tile(stations.corners + 1, (len(members), 1))),
            ("FLAG", "L", "", ~used),
        ]
        tables += [
            _array(number, name, stations.positions_m),
            _table("OI_WAVELENGTH", number, {"INSNAME": name}, bands),
            _baselines(number, cards, members),
            _table("OI_T3", number, {**cards, "CORRNAME": _CORRELATION, **own}, columns),
        ]
    pairs = [
        ("IINDX", "J", "", np.minimum(index[first], index[second])),
        ("JINDX", "J", "", np.maximum(index[first], index[second])),
        ("CORR", "D", "", np.clip(correlations * signs[first] * signs[second], -1, 1)),
    ]
    tables.append(_table("OI_CORR", 1, {"CORRNAME": _CORRELATION, "NDATA": n_cells}, pairs))
    notes = _losses(data)
    primary = _primary(data, min(e.mjd for members in groups.values() for e, _ in members), notes)
    fits.HDUList([primary, _target(primary.header["OBJECT"]), *tables]).writeto(path, checksum=True)
    return notes
