"""Our own FITS format, which holds any `KernelPhases` whole. `docs/formats.md` describes it.

Arrays lie end to end in one HDU, and tables point at them. So an array that many snapshots share
is stored once, and the number of HDUs does not grow with the data.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import fits

from kpwidgets.base.errors import InputError
from kpwidgets.io.files import check_version
from kpwidgets.io.fits.cards import header_number, header_text
from kpwidgets.io.fits.open import named
from kpwidgets.io.fits.tables import binary_table
from kpwidgets.io.selection import Selection, name_key
from kpwidgets.phases.blocks import Block, Snapshot
from kpwidgets.phases.kernel_phases import KernelPhases

FORMAT = "kpwidgets phases"
VERSION = 1
# Counted as often as they are used, since a small file could point at one array without end.
MAX_NUMBERS = 2**32

_ARRAY_FIELDS = (
    "uv_m",
    "wavelength_um",
    "bandwidth_um",
    "operator",
    "values_rad",
    "projection",
    "covariance_rad2",
)
_NONE = -1


class _Store:
    """Numbers each distinct array."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._by_content: dict[Any, int] = {}
        self._by_identity: dict[int, int] = {}

    def add(self, given: np.ndarray) -> int:
        if id(given) not in self._by_identity:
            array = np.ascontiguousarray(given, dtype=float)
            key = array.shape, hashlib.sha256(array.tobytes()).digest()
            self._by_identity[id(given)] = self._by_content.setdefault(key, len(self.arrays))
            if len(self._by_content) > len(self.arrays):
                self.arrays.append(array)
        return self._by_identity[id(given)]

    def hdus(self) -> list[Any]:
        sizes = np.array([array.size for array in self.arrays])
        places = {
            "start": sizes.cumsum() - sizes,
            "rows": [len(array) for array in self.arrays],
            "columns": [array.shape[1] if array.ndim > 1 else _NONE for array in self.arrays],
        }
        numbers = np.concatenate([array.ravel() for array in self.arrays])
        return [_table("ARRAYS", places), fits.ImageHDU(numbers, name="NUMBERS")]


def _table(name: str, columns: dict[str, Any]) -> fits.BinTableHDU:
    return binary_table(name, {title.upper(): values for title, values in columns.items()})


def _for_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"it holds a {type(value).__name__}")


def phases_hdus(data: KernelPhases) -> fits.HDUList:
    """Return the HDUs of a file that holds `data`."""
    from importlib.metadata import version

    snapshots, store = data.snapshots, _Store()
    epochs = {name: k for k, name in enumerate(dict.fromkeys(s.epoch for s in snapshots))}
    about = {name: getattr(data, name) for name in ("target", "dropped", "notes", "meta")}
    try:
        text = json.dumps(about | {"epochs": list(epochs)}, default=_for_json)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"meta cannot be saved: {error}. Keep to numbers, text, lists and dictionaries."
        ) from None

    primary = fits.PrimaryHDU()
    primary.header["KPFORMAT"] = FORMAT
    primary.header["KPVERS"] = VERSION, "version of the format"
    primary.header["CREATOR"] = f"kpwidgets {version('kpwidgets')}"
    primary.header["OBJECT"] = data.target.encode("unicode_escape").decode("ascii")
    primary.header["SIMULATE"] = bool(data.simulated), "T if these phases are simulated"
    rows = {
        "block": [k for k, block in enumerate(data.blocks) for _ in block.snapshots],
        "epoch": [epochs[s.epoch] for s in snapshots],
        "mjd": [float(s.mjd) for s in snapshots],
        "wraps": [bool(s.wraps) for s in snapshots],
        "dimming": np.array([s.dimming for s in snapshots], dtype=float),
        **{name: [store.add(getattr(s, name)) for s in snapshots] for name in _ARRAY_FIELDS},
    }
    shared = [_NONE if b.shared_rad is None else store.add(b.shared_rad) for b in data.blocks]
    return fits.HDUList(
        [
            primary,
            fits.ImageHDU(np.frombuffer(text.encode("ascii"), np.uint8), name="ABOUT"),
            _table("BLOCKS", {"shared_rad": shared}),
            _table("SNAPSHOTS", rows),
            *store.hdus(),
        ]
    )


def is_phases_file(hdus: list[Any]) -> bool:
    """Return whether the file is of this format."""
    return header_text(hdus[0].header, "KPFORMAT") == FORMAT


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise InputError(f"The file is damaged: {fault}. Copy it again, or write it anew.")


def _content(hdus: list[Any], name: str) -> Any:
    found = named(hdus, name)
    _require(len(found) == 1, f"it needs one HDU called {name}")
    _require(found[0].verify_datasum(), f"{name} fails its checksum")
    _require(found[0].data is not None and len(found[0].data), f"{name} is empty")
    return found[0].data


def _pointed_at(items: list[Any], table: Any, column: str, *, optional: bool = False) -> list[Any]:
    places = table[column].tolist()
    low = _NONE if optional else 0
    _require(low <= min(places) and max(places) < len(items), f"{column.upper()} points at nothing")
    return [None if place == _NONE else items[place] for place in places]


def _arrays(hdus: list[Any]) -> list[np.ndarray]:
    numbers, table = np.asarray(_content(hdus, "NUMBERS"), dtype=float), _content(hdus, "ARRAYS")
    _require(numbers.ndim == 1 and np.isfinite(numbers).all(), "NUMBERS must be finite")
    arrays = []
    places = (table[name].tolist() for name in ("start", "rows", "columns"))
    for start, n_rows, n_columns in zip(*places, strict=True):
        end = start + n_rows * abs(n_columns)
        inside = 0 <= start <= end <= len(numbers) and n_rows >= 0 and n_columns >= _NONE
        _require(inside, "an array lies outside NUMBERS")
        shape = (n_rows,) if n_columns == _NONE else (n_rows, n_columns)
        arrays.append(numbers[start:end].reshape(shape))
    return arrays


def _distinct(arrays: list[np.ndarray]) -> list[np.ndarray]:
    return list({id(array): array for array in arrays}.values())


def _is_covariance(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return bool(np.abs(matrix - matrix.T).max() <= 1e-6 * np.abs(matrix).max())


def _snapshots(table: Any, arrays: list[np.ndarray], epochs: list[str]) -> list[Snapshot]:
    columns = {name: _pointed_at(arrays, table, name) for name in _ARRAY_FIELDS}
    if sum(array.size for column in columns.values() for array in column) > MAX_NUMBERS:
        raise InputError(f"The snapshots hold over the limit of {MAX_NUMBERS:,} numbers. Split it.")
    for shapes in {tuple(a.shape for a in row) for row in zip(*columns.values(), strict=True)}:
        n_uv, n, n_data = shapes[0][0], shapes[4][0], shapes[5][0]
        wanted = (n_uv, 2), (n_uv,), (n_uv,), (n, n_uv), (n,), (n_data, n), (n_data, n_data)
        _require(shapes == wanted and n_uv and 0 < n_data <= n, "its arrays do not fit together")
    wavelength_um, bandwidth_um = (
        np.concatenate(_distinct(columns[name])) for name in ("wavelength_um", "bandwidth_um")
    )
    _require(wavelength_um.min() > 0 <= bandwidth_um.min(), "a wavelength or width is impossible")
    covariances = _distinct(columns["covariance_rad2"])
    _require(all(map(_is_covariance, covariances)), "a covariance is not positive definite")
    dimming = np.asarray(table["dimming"], dtype=float)
    _require(dimming.shape == (len(table), 2) and np.isfinite(dimming).all(), "DIMMING is wrong")
    columns["dimming"] = [tuple(pair) for pair in dimming.tolist()]
    columns["epoch"] = _pointed_at(epochs, table, "epoch")
    columns["mjd"] = np.asarray(table["mjd"], dtype=float).tolist()
    columns["wraps"] = np.asarray(table["wraps"], dtype=bool).tolist()
    rows = zip(*columns.values(), strict=True)
    return [Snapshot(**dict(zip(columns, row, strict=True))) for row in rows]


def _about(hdus: list[Any]) -> dict[str, Any]:
    about = json.loads(_content(hdus, "ABOUT").tobytes())
    kinds = {"target": str, "dropped": dict, "notes": list, "meta": dict, "epochs": list}
    _require(
        all(isinstance(about.get(name), kind) for name, kind in kinds.items())
        and all(isinstance(text, str) for text in about["notes"] + about["epochs"])
        and all(isinstance(count, int) for count in about["dropped"].values()),
        "ABOUT lacks an entry, or has one of the wrong type",
    )
    return about


def _selected(data: KernelPhases, selection: Selection) -> KernelPhases:
    if selection.target is not None and name_key(selection.target) != name_key(data.target):
        raise InputError(f"There is no target '{selection.target}'. The file has '{data.target}'.")
    if selection.instrument is not None:
        raise InputError("Only OIFITS files name their instruments. Leave instrument out.")
    if selection.wavelength_um is None and selection.mjd is None:
        return data
    blocks = []
    for block in data.blocks:
        kept = selection.wants("mjd", np.array([s.mjd for s in block.snapshots]))
        middles_um = np.array([s.wavelength_um.mean() for s in block.snapshots])
        kept &= selection.wants("wavelength_um", middles_um)
        if kept.any():
            rows = np.repeat(kept, [s.n_data for s in block.snapshots])
            shared_rad = None if block.shared_rad is None else block.shared_rad[rows]
            blocks.append(Block(tuple(block.snapshots[k] for k in kept.nonzero()[0]), shared_rad))
    return replace(data, blocks=tuple(blocks))


def read_phases(hdus: list[Any], selection: Selection) -> KernelPhases:
    """Return what `phases_hdus` stored, after checking that it is sound."""
    check_version(header_number(hdus[0].header, "KPVERS"), VERSION)
    about, arrays, table = _about(hdus), _arrays(hdus), _content(hdus, "SNAPSHOTS")
    shared = _pointed_at(arrays, _content(hdus, "BLOCKS"), "shared_rad", optional=True)
    members: list[list[Snapshot]] = [[] for _ in shared]
    snapshots = _snapshots(table, arrays, about["epochs"])
    for snapshot, block in zip(snapshots, _pointed_at(members, table, "block"), strict=True):
        block.append(snapshot)
    for block, shared_rad in zip(members, shared, strict=True):
        n_data = sum(snapshot.n_data for snapshot in block)
        fits_block = shared_rad is None or (shared_rad.ndim == 2 and len(shared_rad) == n_data)
        _require(block and fits_block, "a block does not fit its snapshots")
    data = KernelPhases(
        tuple(Block(tuple(block), rad) for block, rad in zip(members, shared, strict=True)),
        about["target"],
        hdus[0].header["SIMULATE"] is True,
        about["dropped"],
        tuple(about["notes"]),
        about["meta"],
    )
    data.to_dict()  # fails here, where the error gets the file's name, if meta is malformed
    return _selected(data, selection)
