"""The matrices of the first two steps of whitening, which `whitening.py` applies.

Snapshots of equal shape are stacked, so that a thousand channels cost one batched matrix product.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.phases.blocks import Snapshot, consecutive_slices


@dataclass(frozen=True, eq=False)
class Stack:
    """Snapshots of one shape. Each array has the snapshot as its first axis."""

    uv_rows: slice
    data_rows: slice
    wraps: bool
    operator: np.ndarray  # takes Fourier phases to observables
    values_rad: np.ndarray
    whitener: np.ndarray  # takes observables to whitened data
    response: np.ndarray  # takes Fourier phases to whitened data

    def own_uv_rows(self, values: np.ndarray) -> np.ndarray:
        """Return the stack's rows of an array (n_uv, n), with the snapshot as a new first axis."""
        return values[self.uv_rows].reshape(len(self.response), -1, values.shape[1])

    def wraps_from_rad(self) -> float:
        """Return the size of Fourier phase below which no residual can reach ±π."""
        if not self.wraps:
            return np.inf
        # An observable is at most this many times the largest Fourier phase: 3 for a triangle.
        gain = np.abs(self.operator).sum(axis=2, keepdims=True) + 1e-300
        return float(np.min((np.pi - np.abs(self.values_rad)) / gain))


def group_by_shape(snapshots: list[Snapshot]) -> list[list[int]]:
    """Return the numbers of the snapshots in each group that can be stacked, phases first."""
    groups: dict[tuple, list[int]] = defaultdict(list)
    for number, snapshot in enumerate(snapshots):
        key = (snapshot.kind, snapshot.operator.shape, snapshot.n_data, snapshot.wraps)
        groups[key].append(number)
    return sorted(groups.values(), key=lambda group: snapshots[group[0]].is_amplitude)


def stack_of(snapshots: list[Snapshot], uv_rows: slice, data_rows: slice) -> Stack:
    """Stack snapshots of one shape, and work out the first step of their whitening."""
    operator = np.stack([snapshot.operator for snapshot in snapshots])
    projection = np.stack([snapshot.projection for snapshot in snapshots])
    covariance_rad2 = np.stack([snapshot.covariance_rad2 for snapshot in snapshots])
    values_rad = np.stack([snapshot.values_rad for snapshot in snapshots])[..., None]
    if snapshots[0].is_amplitude:  # like phases, they are measured from those of a point source
        values_rad = values_rad - operator.sum(axis=2, keepdims=True)
    # The paper diagonalises the covariance (`core.independent_kernel`) and divides by each σ_k. A
    # Cholesky factor is quicker. It differs by a rotation, which changes no χ², as
    # tests/core/test_phases_and_core.py checks.
    whitener = np.linalg.solve(np.linalg.cholesky(covariance_rad2), projection)
    return Stack(
        uv_rows=uv_rows,
        data_rows=data_rows,
        wraps=snapshots[0].wraps,
        operator=operator,
        values_rad=values_rad,
        whitener=whitener,
        response=whitener @ operator,
    )


def coordinates_of(snapshots: Sequence[Snapshot]) -> tuple[np.ndarray, ...]:
    """Return the arguments of `Frequencies` for the baselines of some snapshots, in their order."""
    uv_m = np.concatenate([snapshot.uv_m for snapshot in snapshots])
    wavelength_um = np.concatenate([snapshot.wavelength_um for snapshot in snapshots])
    bandwidth_um = np.concatenate([snapshot.bandwidth_um for snapshot in snapshots])
    uv_per_mas = uv_m * (RAD_PER_MAS * 1e6 / wavelength_um)[:, None]

    n_baselines = [len(snapshot.uv_m) for snapshot in snapshots]
    mjd = np.repeat([snapshot.mjd for snapshot in snapshots], n_baselines)
    windows = np.array([snapshot.dimming for snapshot in snapshots])
    are_alike = (windows == windows[0]).all()
    dimming = windows[:1] if are_alike else np.repeat(windows, n_baselines, axis=0)
    return uv_per_mas, wavelength_um, mjd, bandwidth_um / wavelength_um, dimming


class SharedError(NamedTuple):
    """The second step of whitening for one block: its `rows` are multiplied by I − Q·S."""

    rows: np.ndarray
    modes: np.ndarray  # Q
    shrinkage: np.ndarray  # S


def factor_shared_error(
    snapshots: Sequence[Snapshot], shared_rad: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return Q and S such that (I + U·Uᵀ)^-½ = I − Q·S.

    U is the shared errors after the first step of whitening, so I + U·Uᵀ is the covariance that is
    left. It has few columns, so we diagonalise the small matrix Uᵀ·U.
    """
    spans = consecutive_slices([snapshot.n_data for snapshot in snapshots])
    parts = [
        np.linalg.solve(np.linalg.cholesky(snapshot.covariance_rad2), shared_rad[span])
        for snapshot, span in zip(snapshots, spans, strict=True)
    ]
    causes = np.concatenate(parts)
    variances, rotation = np.linalg.eigh(causes.T @ causes)
    modes = causes @ rotation
    sigma = np.sqrt(1 + np.maximum(variances, 0))
    # Each mode must shrink by 1 − 1/σ. Its squared length is σ² − 1, and their ratio is this.
    return modes, (modes / (sigma * (1 + sigma))).T
