"""Residuals of unit variance and no correlation, for many models at once (section 3.1).

Arrays here hold one model per column. Snapshots of equal shape are stacked, so that a thousand
channels cost one batched matrix product and not a thousand small ones.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpwidgets.base.jobs import keep_freed_memory
from kpwidgets.base.sky import RAD_PER_MAS, wrap_rad
from kpwidgets.phases.blocks import Block, Snapshot

_CHUNK_ELEMENTS = 120_000  # keeps the working arrays in the processor's cache


@dataclass(frozen=True, eq=False)
class _Stack:
    """Snapshots of one shape. Each array has the snapshot as its first axis."""

    uv_rows: slice
    data_rows: slice
    wraps: bool
    operator: np.ndarray
    values_rad: np.ndarray
    whitener: np.ndarray  # observables to whitened data
    response: np.ndarray  # Fourier phases to whitened data

    def phases(self, phases_rad: np.ndarray) -> np.ndarray:
        return phases_rad[self.uv_rows].reshape(len(self.response), -1, phases_rad.shape[1])

    def wraps_from_rad(self) -> float:
        """Return the size of Fourier phase below which no residual can reach ±π."""
        if not self.wraps:
            return np.inf
        reach = np.abs(self.operator).sum(axis=2, keepdims=True) + 1e-300
        return float(np.min((np.pi - np.abs(self.values_rad)) / reach))


class Whitened:
    """All the blocks of a data set, ready for least squares.

    Attributes
    ----------
    uv_per_mas : ndarray, shape (n_uv, 2)
        Every spatial frequency, in cycles per milliarcsecond.
    relative_bandwidth : ndarray, shape (n_uv,)
    dimming : ndarray, shape (n_uv, 2), or (1, 2) if all are alike
    values : ndarray, shape (n_data,)
        The whitened data: the residuals of a single star.
    uv_rows, data_rows : list of slice
        Where each snapshot, in the order given, lies in those arrays.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        keep_freed_memory()
        snapshots = [snapshot for block in blocks for snapshot in block.snapshots]
        by_shape: dict[Any, list[int]] = defaultdict(list)
        for number, snapshot in enumerate(snapshots):
            by_shape[snapshot.operator.shape, snapshot.n_data, snapshot.wraps].append(number)

        self.uv_rows = [slice(0)] * len(snapshots)
        self.data_rows = [slice(0)] * len(snapshots)
        self.n_uv = self.n_data = 0
        self._stacks = []
        for members in by_shape.values():
            first_uv, first_datum = self.n_uv, self.n_data
            for number in members:
                n_uv, n_data = len(snapshots[number].uv_m), snapshots[number].n_data
                self.uv_rows[number] = slice(self.n_uv, self.n_uv + n_uv)
                self.data_rows[number] = slice(self.n_data, self.n_data + n_data)
                self.n_uv, self.n_data = self.n_uv + n_uv, self.n_data + n_data
            rows = slice(first_uv, self.n_uv), slice(first_datum, self.n_data)
            self._stacks.append(_stack([snapshots[number] for number in members], *rows))

        ordered = [snapshots[number] for members in by_shape.values() for number in members]
        wavelength_um = np.concatenate([snapshot.wavelength_um for snapshot in ordered])
        uv_m = np.concatenate([snapshot.uv_m for snapshot in ordered])
        self.uv_per_mas = uv_m * (RAD_PER_MAS * 1e6 / wavelength_um)[:, None]
        self.relative_bandwidth = np.concatenate([s.bandwidth_um for s in ordered]) / wavelength_um
        self.smears = bool(self.relative_bandwidth.any())
        dimming = np.array([snapshot.dimming for snapshot in ordered])
        self.dims = bool(dimming.any())
        is_same = not np.ptp(dimming, axis=0).any()
        lengths = [len(snapshot.uv_m) for snapshot in ordered]
        self.dimming = dimming[:1] if is_same else np.repeat(dimming, lengths, axis=0)

        self._shared = list(self._shared_errors(blocks))
        self._cast: dict[tuple[int, Any], np.ndarray] = {}
        self.values = self._wrapped_residuals(np.zeros((self.n_uv, 1)))[:, 0]
        self._wraps_from_rad = min(stack.wraps_from_rad() for stack in self._stacks)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cast": {}}  # its keys are addresses, valid in this process alone

    def _shared_errors(self, blocks: Sequence[Block]) -> Iterator[tuple[np.ndarray, ...]]:
        """Factor (I + U·Uᵀ)^-½ as I − Q·S, with U the shared errors after a first whitening."""
        first = 0
        for block in blocks:
            slices = self.data_rows[first : first + len(block.snapshots)]
            first += len(slices)
            if block.shared_rad is None or not block.shared_rad.size:
                continue
            ends = np.cumsum([snapshot.n_data for snapshot in block.snapshots])
            whitened = [
                np.linalg.solve(np.linalg.cholesky(snapshot.covariance_rad2), part)
                for snapshot, part in zip(
                    block.snapshots, np.split(block.shared_rad, ends[:-1]), strict=True
                )
            ]
            causes = np.concatenate(whitened)
            variances, mixing = np.linalg.eigh(causes.T @ causes)
            modes, root = causes @ mixing, np.sqrt(1 + np.maximum(variances, 0))
            rows = np.concatenate([np.arange(s.start, s.stop) for s in slices])
            yield rows, modes, (modes / (root * (1 + root))).T

    def _like(self, matrix: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return one of our matrices in the precision of `other`."""
        if matrix.dtype == other.dtype:
            return matrix
        key = (id(matrix), other.dtype)
        if key not in self._cast:
            self._cast[key] = matrix.astype(other.dtype)
        return self._cast[key]

    def _join(self, parts: list[np.ndarray]) -> np.ndarray:
        flat = [part.reshape(-1, part.shape[-1]) for part in parts]
        return flat[0] if len(flat) == 1 else np.concatenate(flat)

    def _decorrelate(self, vectors: np.ndarray) -> np.ndarray:
        for rows, modes, shrink in self._shared:
            vectors[rows] -= self._like(modes, vectors) @ (
                self._like(shrink, vectors) @ vectors[rows]
            )
        return vectors

    def project(self, phases_rad: np.ndarray) -> np.ndarray:
        """Take small Fourier phases (n_uv, n) to whitened observables (n_data, n)."""
        parts = [self._like(s.response, phases_rad) @ s.phases(phases_rad) for s in self._stacks]
        return self._decorrelate(self._join(parts))

    def back_project(self, vectors: np.ndarray) -> np.ndarray:
        """Apply the transpose of `project`."""
        vectors = self._decorrelate(vectors.copy())
        return self._join(
            [
                self._like(s.response, vectors).transpose(0, 2, 1)
                @ vectors[s.data_rows].reshape(len(s.response), -1, vectors.shape[1])
                for s in self._stacks
            ]
        )

    def residuals(self, phases_rad: np.ndarray, projected: np.ndarray | None = None) -> np.ndarray:
        """Return whitened data minus model, (n_data, n), for Fourier phases (n_uv, n).

        Give `projected`, what `project` makes of these phases, if it is at hand.
        """
        if not max(phases_rad.max(), -phases_rad.min()) < self._wraps_from_rad:
            return self._wrapped_residuals(phases_rad)
        projected = self.project(phases_rad) if projected is None else projected
        return self._like(self.values, projected)[:, None] - projected

    def _wrapped_residuals(self, phases_rad: np.ndarray) -> np.ndarray:
        parts = []
        for stack in self._stacks:
            model_rad = self._like(stack.operator, phases_rad) @ stack.phases(phases_rad)
            difference_rad = self._like(stack.values_rad, phases_rad) - model_rad
            if stack.wraps:
                difference_rad = wrap_rad(difference_rad)
            parts.append(self._like(stack.whitener, phases_rad) @ difference_rad)
        return self._decorrelate(self._join(parts))

    def observables(self, phases_rad: np.ndarray) -> list[np.ndarray]:
        """Return the observables of Fourier phases (n_uv, n), wrapped, one array per stack."""
        parts = [stack.operator @ stack.phases(phases_rad) for stack in self._stacks]
        return [wrap_rad(p) if s.wraps else p for s, p in zip(self._stacks, parts, strict=True)]

    def whiten(self, observables_rad: list[np.ndarray]) -> np.ndarray:
        """Whiten what `observables` returns."""
        parts = [s.whitener @ part for s, part in zip(self._stacks, observables_rad, strict=True)]
        return self._decorrelate(self._join(parts))

    def some_triangles(self, most: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return a sample of the closure phases, after their sides (3, n, 2) in cycles per mas."""
        sides, phases_rad = [np.empty((0, 3, 2))], [np.empty(0)]
        for stack in (each for each in self._stacks if each.wraps):
            is_triangle = np.count_nonzero(stack.operator, axis=2) == 3
            snapshot, row = rng.permutation(np.argwhere(is_triangle))[:most].T
            signs = stack.operator[snapshot, row]
            number, side = np.nonzero(signs)
            uv = stack.phases(self.uv_per_mas)[snapshot[number], side]
            sides.append((signs[number, side, None] * uv).reshape(-1, 3, 2))
            phases_rad.append(stack.values_rad[snapshot, row, 0])
        chosen = rng.permutation(sum(map(len, sides)))[:most]
        return np.concatenate(sides)[chosen].swapaxes(0, 1), np.concatenate(phases_rad)[chosen]

    def chunks(self, n_models: int) -> Iterator[slice]:
        """Split many models into runs that bound the memory in use."""
        size = max(_CHUNK_ELEMENTS // self.n_uv, 8 if self.n_uv > 20_000 else 128)
        return (slice(start, start + size) for start in range(0, n_models, size))


def _stack(snapshots: list[Snapshot], uv_rows: slice, data_rows: slice) -> _Stack:
    operator = np.stack([snapshot.operator for snapshot in snapshots])
    whitener = np.linalg.solve(
        np.linalg.cholesky(np.stack([snapshot.covariance_rad2 for snapshot in snapshots])),
        np.stack([snapshot.projection for snapshot in snapshots]),
    )
    values_rad = np.stack([snapshot.values_rad for snapshot in snapshots])[..., None]
    return _Stack(
        uv_rows, data_rows, snapshots[0].wraps, operator, values_rad, whitener, whitener @ operator
    )


def column_dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the dot product of each column of `first` with the same column of `second`."""
    return np.einsum("ij,ij->j", first, second)
