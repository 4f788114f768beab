"""Our own FITS format, which holds any `KernelPhases` whole. `docs/formats.md` describes it.

Arrays lie end to end in one HDU, and tables point at them. So an array that many snapshots share
is stored once, and the number of HDUs does not grow with the data.
"""

import hashlib
import json
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, TypeVar

import numpy as np
from astropy.io import fits

from kpwidgets.base.errors import InputError
from kpwidgets.io.files import check_version
from kpwidgets.io.fits.cards import header_number, header_text
from kpwidgets.io.fits.open import HDU, hdu_name, named
from kpwidgets.io.fits.tables import binary_table
from kpwidgets.io.selection import Selection, name_key
from kpwidgets.phases.blocks import PHASES, SQUARED_VISIBILITIES, Block, Snapshot
from kpwidgets.phases.kernel_phases import KernelPhases

FORMAT = "kpwidgets phases"
# Version 2 adds fitted amplitudes, which a reader of version 1 would take for phases. We write
# version 1 whenever none is fitted.
VERSION = 2
_VERSION_WITHOUT_FITTED_AMPLITUDES = 1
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
# The names of the HDUs that hold the amplitudes that are set aside start with this.
_UNFITTED = "UNFITTED_"
# This column of SNAPSHOTS is absent if all of them hold phases.
_IS_AMPLITUDE = "IS_AMPLITUDE"
_ABOUT_TYPES = {"target": str, "dropped": dict, "notes": list, "meta": dict, "epochs": list}
# In a table, this stands for no array, or for the number of columns of a vector.
_NONE = -1
# A covariance may differ from its transpose by this fraction of its largest element, as rounding.
_SYMMETRY_TOLERANCE = 1e-6

_Item = TypeVar("_Item")


class _Store:
    """Gives each distinct array a number, which is its row in the table ARRAYS."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._by_content: dict[tuple[tuple[int, ...], bytes], int] = {}
        self._by_identity: dict[int, int] = {}  # saves hashing an array that snapshots share

    def add(self, given: np.ndarray) -> int:
        """Return the array's number, and store the array if no equal one is stored."""
        if id(given) not in self._by_identity:
            array = np.ascontiguousarray(given, dtype=float)
            content = array.shape, hashlib.sha256(array.tobytes()).digest()
            if content not in self._by_content:
                self._by_content[content] = len(self.arrays)
                self.arrays.append(array)
            self._by_identity[id(given)] = self._by_content[content]
        return self._by_identity[id(given)]

    def hdus(self, prefix: str) -> list[HDU]:
        """Return ARRAYS, which says where each array lies, and NUMBERS, which holds them all."""
        sizes = np.array([array.size for array in self.arrays])
        columns = {
            "start": sizes.cumsum() - sizes,
            "rows": [len(array) for array in self.arrays],
            "columns": [array.shape[1] if array.ndim > 1 else _NONE for array in self.arrays],
        }
        numbers = np.concatenate([array.ravel() for array in self.arrays])
        return [_table(f"{prefix}ARRAYS", columns), fits.ImageHDU(numbers, name=f"{prefix}NUMBERS")]


def _table(name: str, columns: dict[str, Any]) -> fits.BinTableHDU:
    return binary_table(name, {title.upper(): values for title, values in columns.items()})


def _for_json(value: object) -> object:
    """Convert a value that `json` cannot write to one that it can."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"it holds a {type(value).__name__}")


def _about_hdu(data: KernelPhases, epochs: list[str]) -> fits.ImageHDU:
    """Return ABOUT, which holds all that is not an array, as the bytes of a JSON object."""
    about = {name: getattr(data, name) for name in ("target", "dropped", "notes", "meta")}
    try:
        text = json.dumps(about | {"epochs": epochs}, default=_for_json)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"meta cannot be saved: {error}. Keep to numbers, text, lists and dictionaries."
        ) from None
    return fits.ImageHDU(np.frombuffer(text.encode("ascii"), np.uint8), name="ABOUT")


def _primary_hdu(data: KernelPhases) -> fits.PrimaryHDU:
    from importlib.metadata import version

    primary = fits.PrimaryHDU()
    primary.header["KPFORMAT"] = FORMAT
    format_version = VERSION if data.fits_amplitudes else _VERSION_WITHOUT_FITTED_AMPLITUDES
    primary.header["KPVERS"] = format_version, "version of the format"
    primary.header["CREATOR"] = f"kpwidgets {version('kpwidgets')}"
    primary.header["OBJECT"] = data.target.encode("unicode_escape").decode("ascii")
    primary.header["SIMULATE"] = bool(data.simulated), "T if these phases are simulated"
    return primary


def phases_hdus(data: KernelPhases) -> fits.HDUList:
    """Return the HDUs of a file that holds `data`."""
    everything = data.blocks + data.unfitted_amplitudes
    epochs = list(dict.fromkeys(s.epoch for block in everything for s in block.snapshots))
    hdus = [_primary_hdu(data), _about_hdu(data, epochs), *_block_hdus(data.blocks, epochs)]
    if data.unfitted_amplitudes:
        hdus += _block_hdus(data.unfitted_amplitudes, epochs, _UNFITTED)
    return fits.HDUList(hdus)


def _block_hdus(blocks: tuple[Block, ...], epochs: list[str], prefix: str = "") -> list[HDU]:
    """Return the four HDUs that hold some blocks, with `prefix` before their names."""
    snapshots = [snapshot for block in blocks for snapshot in block.snapshots]
    epoch_numbers = {name: number for number, name in enumerate(epochs)}
    store = _Store()
    columns = {
        "block": [k for k, block in enumerate(blocks) for _ in block.snapshots],
        "epoch": [epoch_numbers[s.epoch] for s in snapshots],
        "mjd": [float(s.mjd) for s in snapshots],
        "wraps": [bool(s.wraps) for s in snapshots],
        "dimming": np.array([s.dimming for s in snapshots], dtype=float),
    }
    for name in _ARRAY_FIELDS:
        columns[name] = [store.add(getattr(s, name)) for s in snapshots]
    if any(block.is_amplitude for block in blocks):
        columns[_IS_AMPLITUDE] = [s.is_amplitude for s in snapshots]
    shared = [_NONE if b.shared_rad is None else store.add(b.shared_rad) for b in blocks]
    return [
        _table(f"{prefix}BLOCKS", {"shared_rad": shared}),
        _table(f"{prefix}SNAPSHOTS", columns),
        *store.hdus(prefix),
    ]


def is_phases_file(hdus: list[HDU]) -> bool:
    """Return whether the file is of this format."""
    return header_text(hdus[0].header, "KPFORMAT") == FORMAT


def _require(condition: object, fault: str) -> None:
    """Refuse the file as damaged unless the condition holds."""
    if not condition:
        raise InputError(f"The file is damaged: {fault}. Copy it again, or write it anew.")


def _content(hdus: list[HDU], name: str) -> np.ndarray:
    """Return the data of the one HDU of this name, once its checksum is verified."""
    found = named(hdus, name)
    _require(len(found) == 1, f"it needs one HDU called {name}")
    (hdu,) = found
    _require(hdu.verify_datasum(), f"{name} fails its checksum")
    _require(hdu.data is not None and len(hdu.data), f"{name} is empty")
    return hdu.data


def _indices(table: fits.FITS_rec, column: str, n_items: int, lowest: int = 0) -> list[int]:
    """Return a column of indices into a list of `n_items`."""
    indices = table[column].tolist()
    in_range = lowest <= min(indices) and max(indices) < n_items
    _require(in_range, f"{column.upper()} points at nothing")
    return indices


def _pointed_at(items: list[_Item], table: fits.FITS_rec, column: str) -> list[_Item]:
    """Return the item that each row of the table names in this column."""
    return [items[index] for index in _indices(table, column, len(items))]


def _arrays(hdus: list[HDU], prefix: str) -> list[np.ndarray]:
    """Cut NUMBERS into the arrays that ARRAYS lists."""
    numbers = np.asarray(_content(hdus, f"{prefix}NUMBERS"), dtype=float)
    table = _content(hdus, f"{prefix}ARRAYS")
    _require(numbers.ndim == 1 and np.isfinite(numbers).all(), "NUMBERS must be finite")
    arrays = []
    columns = (table[name].tolist() for name in ("start", "rows", "columns"))
    for start, n_rows, n_columns in zip(*columns, strict=True):
        shape = (n_rows,) if n_columns == _NONE else (n_rows, n_columns)
        end = start + math.prod(shape)
        inside = min(shape) >= 0 and 0 <= start <= end <= len(numbers)
        _require(inside, "an array lies outside NUMBERS")
        arrays.append(numbers[start:end].reshape(shape))
    return arrays


def _distinct(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Return each array once, so that one which many snapshots share is checked once."""
    return list({id(array): array for array in arrays}.values())


def _is_covariance(matrix: np.ndarray) -> bool:
    """Return whether a matrix is positive definite and symmetric."""
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return bool(np.abs(matrix - matrix.T).max() <= _SYMMETRY_TOLERANCE * np.abs(matrix).max())


def _check_shapes(shapes: dict[str, tuple[int, ...]]) -> None:
    """Check that the shapes of one snapshot's arrays agree."""
    n_uv = shapes["uv_m"][0]
    n_observables = shapes["values_rad"][0]
    n_data = shapes["projection"][0]
    wanted = {
        "uv_m": (n_uv, 2),
        "wavelength_um": (n_uv,),
        "bandwidth_um": (n_uv,),
        "operator": (n_observables, n_uv),
        "values_rad": (n_observables,),
        "projection": (n_data, n_observables),
        "covariance_rad2": (n_data, n_data),
    }
    agree = shapes == wanted and n_uv > 0 and 0 < n_data <= n_observables
    _require(agree, "its arrays do not fit together")


def _check_arrays(columns: dict[str, list[np.ndarray]]) -> None:
    """Check the size, shapes and values of the snapshots' arrays, given as a list a field."""
    if sum(array.size for column in columns.values() for array in column) > MAX_NUMBERS:
        raise InputError(f"The snapshots hold over the limit of {MAX_NUMBERS:,} numbers. Split it.")
    rows = zip(*columns.values(), strict=True)
    for shapes in {tuple(array.shape for array in row) for row in rows}:
        _check_shapes(dict(zip(columns, shapes, strict=True)))
    wavelength_um = np.concatenate(_distinct(columns["wavelength_um"]))
    bandwidth_um = np.concatenate(_distinct(columns["bandwidth_um"]))
    is_possible = wavelength_um.min() > 0 and bandwidth_um.min() >= 0
    _require(is_possible, "a wavelength or width is impossible")
    covariances = _distinct(columns["covariance_rad2"])
    _require(all(map(_is_covariance, covariances)), "a covariance is not positive definite")


def _snapshots(table: fits.FITS_rec, arrays: list[np.ndarray], epochs: list[str]) -> list[Snapshot]:
    """Return a snapshot for each row of SNAPSHOTS."""
    columns: dict[str, Any] = {name: _pointed_at(arrays, table, name) for name in _ARRAY_FIELDS}
    _check_arrays(columns)
    dimming = np.asarray(table["dimming"], dtype=float)
    _require(dimming.shape == (len(table), 2) and np.isfinite(dimming).all(), "DIMMING is wrong")
    columns["dimming"] = [tuple(pair) for pair in dimming.tolist()]
    columns["epoch"] = _pointed_at(epochs, table, "epoch")
    columns["mjd"] = np.asarray(table["mjd"], dtype=float).tolist()
    columns["wraps"] = np.asarray(table["wraps"], dtype=bool).tolist()
    if _IS_AMPLITUDE in table.names:
        are_amplitudes = np.asarray(table[_IS_AMPLITUDE], dtype=bool)
        columns["kind"] = np.where(are_amplitudes, SQUARED_VISIBILITIES, PHASES).tolist()
    rows = zip(*columns.values(), strict=True)
    return [Snapshot(**dict(zip(columns, row, strict=True))) for row in rows]


def _blocks(hdus: list[HDU], epochs: list[str], prefix: str = "") -> tuple[Block, ...]:
    """Return a block for each row of BLOCKS, with the snapshots that name it."""
    arrays = _arrays(hdus, prefix)
    table = _content(hdus, f"{prefix}SNAPSHOTS")
    block_table = _content(hdus, f"{prefix}BLOCKS")
    shared_indices = _indices(block_table, "shared_rad", len(arrays), lowest=_NONE)
    snapshots = _snapshots(table, arrays, epochs)
    members: list[list[Snapshot]] = [[] for _ in shared_indices]
    for snapshot, number in zip(snapshots, _indices(table, "block", len(members)), strict=True):
        members[number].append(snapshot)

    blocks = []
    for own, index in zip(members, shared_indices, strict=True):
        shared_rad = None if index == _NONE else arrays[index]
        n_data = sum(snapshot.n_data for snapshot in own)
        fits_block = shared_rad is None or (shared_rad.ndim == 2 and len(shared_rad) == n_data)
        _require(own and fits_block, "a block does not fit its snapshots")
        _require(len({each.kind for each in own}) == 1, "a block mixes phases and amplitudes")
        blocks.append(Block(tuple(own), shared_rad))
    return tuple(blocks)


def _about(hdus: list[HDU]) -> dict[str, Any]:
    """Return the JSON object in ABOUT."""
    about = json.loads(_content(hdus, "ABOUT").tobytes())
    _require(
        all(isinstance(about.get(name), kind) for name, kind in _ABOUT_TYPES.items())
        and all(isinstance(text, str) for text in about["notes"] + about["epochs"])
        and all(isinstance(count, int) for count in about["dropped"].values()),
        "ABOUT lacks an entry, or has one of the wrong type",
    )
    return about


def _selected(data: KernelPhases, selection: Selection) -> KernelPhases:
    """Keep the snapshots whose time and mean wavelength are selected."""
    if selection.target is not None and name_key(selection.target) != name_key(data.target):
        raise InputError(f"There is no target '{selection.target}'. The file has '{data.target}'.")
    if selection.instrument is not None:
        raise InputError("Only OIFITS files name their instruments. Leave instrument out.")
    if selection.wavelength_um is None and selection.mjd is None:
        return data
    return replace(
        data,
        blocks=_selected_blocks(data.blocks, selection),
        unfitted_amplitudes=_selected_blocks(data.unfitted_amplitudes, selection),
    )


def _selected_blocks(all_blocks: tuple[Block, ...], selection: Selection) -> tuple[Block, ...]:
    """Return the blocks with their selected snapshots, less those that have none."""
    blocks = []
    for block in all_blocks:
        kept = selection.wants("mjd", np.array([s.mjd for s in block.snapshots]))
        middles_um = np.array([s.wavelength_um.mean() for s in block.snapshots])
        kept &= selection.wants("wavelength_um", middles_um)
        if kept.any():
            rows = np.repeat(kept, [s.n_data for s in block.snapshots])
            shared_rad = None if block.shared_rad is None else block.shared_rad[rows]
            blocks.append(Block(tuple(compress(block.snapshots, kept)), shared_rad))
    return tuple(blocks)


def read_phases(hdus: list[HDU], selection: Selection) -> KernelPhases:
    """Return what `phases_hdus` stored, after checking that it is sound."""
    check_version(header_number(hdus[0].header, "KPVERS"), VERSION)
    about = _about(hdus)
    unfitted: tuple[Block, ...] = ()
    if any(hdu_name(hdu).startswith(_UNFITTED) for hdu in hdus):
        unfitted = _blocks(hdus, about["epochs"], _UNFITTED)
    _require(all(block.is_amplitude for block in unfitted), "phases are set aside as amplitudes")
    data = KernelPhases(
        _blocks(hdus, about["epochs"]),
        about["target"],
        hdus[0].header["SIMULATE"] is True,
        about["dropped"],
        tuple(about["notes"]),
        about["meta"],
        unfitted,
    )
    data.to_dict()  # fails here, where the error gets the file's name, if meta is malformed
    return _selected(data, selection)
