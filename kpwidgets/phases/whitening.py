"""Residuals of unit variance and no correlation, for many models at once (section 3.1).

Arrays here hold one model per column. A model is given by its Fourier phases, one for each spatial
frequency. If the data has amplitudes, they have the last rows, and there a "phase" is the change in
the squared visibility. Either way the star alone is all zeros.

Whitening takes two steps. We whiten each snapshot by its own covariance, and then remove the
correlations that the shared errors of a block leave. Once a fit has measured the variance
components (`noise/`), a third step divides each by its standard deviation. If the star is more than
a point (`Host`), a fourth removes whatever its free parameters can explain.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kpwidgets.base.jobs import keep_freed_memory
from kpwidgets.base.sky import wrap_rad
from kpwidgets.phases.blocks import Block, Snapshot, consecutive_slices
from kpwidgets.phases.noise.components import VarianceComponents
from kpwidgets.phases.stacks import (
    SharedError,
    Stack,
    coordinates_of,
    factor_shared_error,
    group_by_shape,
    stack_of,
)
from kpwidgets.scenes.frequencies import Frequencies

# Models are computed in chunks of about this many numbers, which stay in the processor's cache.
_CHUNK_ELEMENTS = 120_000
# A chunk has at least this many models, so that its matrix products are worth their overhead. With
# very many spatial frequencies it may have fewer, to save memory. These are rules of thumb.
_FEWEST_MODELS = 128
_LARGE_N_UV = 20_000
_FEWEST_MODELS_IF_LARGE = 8
# A host's parameter with under this share of its effect beyond the others' adds nothing to them.
_LEAST_NEW_EFFECT = 1e-5


class Host(NamedTuple):
    """The star, with whatever surrounds it, to which point sources are added.

    Attributes
    ----------
    light, flux : ndarray, shape (n_uv, 1)
        Its correlated flux and its total flux, in units of the star's.
    phases_rad : ndarray, shape (n_uv, 1)
        Its own Fourier phases, which are taken out of the data.
    slopes : ndarray, shape (n_uv, n_free)
        Their derivatives by its free parameters.
    """

    light: np.ndarray
    flux: np.ndarray
    phases_rad: np.ndarray
    slopes: np.ndarray


class Whitened(Frequencies):
    """All the blocks of a data set, ready for least squares.

    Parameters
    ----------
    blocks : sequence of Block
        The data.

    Attributes
    ----------
    blocks : sequence of Block
        As given.
    n_uv, n_data : int
        The numbers of spatial frequencies and of independent observables, over all snapshots.
    n_phases : int
        How many of the frequencies belong to phases. Those of amplitudes follow them.
    n_channels : float
        The mean number of channels in an exposure of closure phases.
    host : Host or None
        The star, unless it is a point with nothing round it.
    absorbed : ndarray, shape (n_data, n_free)
        Orthonormal columns that span what the host's free parameters can explain.
    values : ndarray, shape (n_data,)
        The whitened data: the residuals of the star alone.
    uv_rows, data_rows : list of slice
        Where each snapshot, in the order given, lies in those arrays.
    variances : ndarray, shape (n_components,), or None
        The factor on each variance component, or None for the errors as stated.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        keep_freed_memory()
        self.blocks = blocks
        self.variances: np.ndarray | None = None
        snapshots = [snapshot for block in blocks for snapshot in block.snapshots]
        groups = group_by_shape(snapshots)
        self._stack_snapshots(snapshots, groups)
        super().__init__(
            *coordinates_of([snapshots[number] for group in groups for number in group])
        )
        self.n_phases = sum(len(each.uv_m) for each in snapshots if not each.is_amplitude)
        closure_phases = [each for each in snapshots if each.wraps]
        n_exposures = len({(each.epoch, str(each.mjd)) for each in closure_phases})
        self.n_channels = len(closure_phases) / max(n_exposures, 1)
        self._original: Whitened | None = None
        self.host: Host | None = None
        self.absorbed = np.empty((self.n_data, 0))
        self._shared = list(self._shared_errors(blocks))
        self._cast: dict[tuple[int, np.dtype], np.ndarray] = {}
        self._whiten_data()

    def _whiten_data(self) -> None:
        """Work out all that follows from the stacks, the variances and the host."""
        self.absorbed = np.empty((self.n_data, 0))
        if self.host is not None and self.host.slopes.size:
            effects = self.project(self.host.slopes)
            effects /= np.linalg.norm(effects, axis=0) + 1e-300
            directions, strengths, _ = np.linalg.svd(effects, full_matrices=False)
            self.absorbed = directions[:, strengths > _LEAST_NEW_EFFECT]
        self.values = self._wrapped_residuals(np.zeros((self.n_uv, 1)))[:, 0]
        self._wraps_from_rad = min(stack.wraps_from_rad() for stack in self._stacks)

    @cached_property
    def resolution_mas(self) -> float:
        """λ/B, for the highest spatial frequency."""
        return float(1 / np.linalg.norm(self.uv_per_mas, axis=1).max())

    @property
    def has_amplitudes(self) -> bool:
        """Whether any of the data is squared visibilities."""
        return self.n_phases < self.n_uv

    @property
    def n_phase_stacks(self) -> int:
        """How many of the arrays that `observables` returns hold phases. They come first."""
        return sum(stack.uv_rows.start < self.n_phases for stack in self._stacks)

    @property
    def squared_visibilities(self) -> np.ndarray:
        """The measured V² at each frequency after the first `n_phases`."""
        snapshots = [snapshot for block in self.blocks for snapshot in block.snapshots]
        values = np.empty(self.n_uv)
        for snapshot, rows in zip(snapshots, self.uv_rows, strict=True):
            if snapshot.is_amplitude:
                values[rows] = snapshot.values_rad
        return values[self.n_phases :]

    def _stack_snapshots(self, snapshots: list[Snapshot], groups: list[list[int]]) -> None:
        """Make a stack of each group, and record the rows that each snapshot gets."""
        self.uv_rows = [slice(0)] * len(snapshots)
        self.data_rows = [slice(0)] * len(snapshots)
        self.n_uv = 0
        self.n_data = 0
        self._stacks: list[Stack] = []
        for group in groups:
            first_uv_row = self.n_uv
            first_data_row = self.n_data
            for number in group:
                snapshot = snapshots[number]
                self.uv_rows[number] = slice(self.n_uv, self.n_uv + len(snapshot.uv_m))
                self.data_rows[number] = slice(self.n_data, self.n_data + snapshot.n_data)
                self.n_uv += len(snapshot.uv_m)
                self.n_data += snapshot.n_data
            stack = stack_of(
                [snapshots[number] for number in group],
                uv_rows=slice(first_uv_row, self.n_uv),
                data_rows=slice(first_data_row, self.n_data),
            )
            self._stacks.append(stack)

    def _shared_errors(self, blocks: Sequence[Block]) -> Iterator[SharedError]:
        """Yield the second step of whitening for each block that needs one."""
        spans = consecutive_slices([len(block.snapshots) for block in blocks])
        for block, span in zip(blocks, spans, strict=True):
            if block.shared_rad is None or not block.shared_rad.size:
                continue
            rows = [np.arange(each.start, each.stop) for each in self.data_rows[span]]
            modes, shrinkage = factor_shared_error(block.snapshots, block.shared_rad)
            yield SharedError(np.concatenate(rows), modes, shrinkage)

    @cached_property
    def components(self) -> VarianceComponents:
        """The parts of the data whose variances are measured apart."""
        return VarianceComponents(self.blocks, self.project, self.uv_rows, self.data_rows)

    @property
    def spectral_components(self) -> VarianceComponents:
        """Other `components`, in which the phases are split by their change with wavelength."""
        return (self._original or self)._spectral_components

    @cached_property
    def _spectral_components(self) -> VarianceComponents:
        rows = (self.uv_rows, self.data_rows)
        return VarianceComponents(self.blocks, self.project, *rows, by_spectrum=True)

    def reweighted(self, variances: np.ndarray | None) -> "Whitened":
        """Return the data with the stated variance of each of its `components` times a factor."""
        if variances is not None and np.all(variances == 1):
            variances = None
        if variances is None and self.variances is None:
            return self
        other = self._copy()
        other.variances = variances
        other._whiten_data()
        return other

    def _copy(self) -> "Whitened":
        """Return a copy that shares what follows from the stated errors alone."""
        other = copy(self)
        other.components = self.components
        other._original = self._original or self
        other._cast = {}
        return other

    def with_host(self, host: Host) -> "Whitened":
        """Return data that has no host yet, less that of `host`. The weights stay the same."""
        other = self._copy()
        other.host = host
        other._stacks = []
        for stack in self._stacks:
            left_rad = stack.values_rad - stack.operator @ stack.own_uv_rows(host.phases_rad)
            left_rad = wrap_rad(left_rad) if stack.wraps else left_rad
            other._stacks.append(replace(stack, values_rad=left_rad))
        other._whiten_data()
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cast": {}}  # its keys are addresses, valid in this process alone

    def _like(self, matrix: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return one of our matrices in the precision of `other`, converting it only once."""
        if matrix.dtype == other.dtype:
            return matrix
        key = (id(matrix), other.dtype)
        if key not in self._cast:
            self._cast[key] = matrix.astype(other.dtype)
        return self._cast[key]

    def _decorrelate(self, vectors: np.ndarray) -> np.ndarray:
        """Apply the second step of whitening to `vectors`, (n_data, n), in place."""
        for rows, modes, shrinkage in self._shared:
            amounts = self._like(shrinkage, vectors) @ vectors[rows]
            vectors[rows] -= self._like(modes, vectors) @ amounts
        return vectors

    def _reweight(self, vectors: np.ndarray) -> np.ndarray:
        """Apply the third step of whitening, if there is one, to `vectors`, (n_data, n)."""
        if self.variances is None:
            return vectors
        return self.components.multiply(vectors, 1 / np.sqrt(self.variances))

    def _absorb(self, vectors: np.ndarray) -> np.ndarray:
        """Apply the fourth step of whitening, if there is one, to `vectors`, (n_data, n)."""
        if not self.absorbed.size:
            return vectors
        absorbed = self._like(self.absorbed, vectors)
        return vectors - absorbed @ (absorbed.T @ vectors)

    def _finish(self, parts: list[np.ndarray]) -> np.ndarray:
        """Join the stacks after the first step of whitening, and apply the others."""
        return self._absorb(self._reweight(self._decorrelate(_join(parts))))

    def project(self, phases_rad: np.ndarray) -> np.ndarray:
        """Take small Fourier phases (n_uv, n) to whitened observables (n_data, n)."""
        parts = [
            self._like(stack.response, phases_rad) @ stack.own_uv_rows(phases_rad)
            for stack in self._stacks
        ]
        return self._finish(parts)

    def back_project(self, vectors: np.ndarray) -> np.ndarray:
        """Apply the transpose of `project`, which takes (n_data, n) to (n_uv, n)."""
        vectors = self._decorrelate(self._reweight(self._absorb(vectors.copy())))
        parts = []
        for stack in self._stacks:
            transposed = self._like(stack.response, vectors).transpose(0, 2, 1)
            own_rows = vectors[stack.data_rows].reshape(len(transposed), -1, vectors.shape[1])
            parts.append(transposed @ own_rows)
        return _join(parts)

    def residuals(self, phases_rad: np.ndarray, projected: np.ndarray | None = None) -> np.ndarray:
        """Return the whitened data minus each model. The sum of their squares is χ².

        Parameters
        ----------
        phases_rad : ndarray, shape (n_uv, n)
            The Fourier phases of each model.
        projected : ndarray, shape (n_data, n), optional
            What `project` makes of these phases. Give it if it is at hand, to save time.

        Returns
        -------
        ndarray, shape (n_data, n)
            The residuals. Those of closure phases are wrapped to ±π before they are whitened.
        """
        largest_rad = max(phases_rad.max(), -phases_rad.min())
        if not largest_rad < self._wraps_from_rad:
            return self._wrapped_residuals(phases_rad)
        # No residual can wrap, so one matrix product does all the work.
        if projected is None:
            projected = self.project(phases_rad)
        return self._like(self.values, projected)[:, None] - projected

    def _wrapped_residuals(self, phases_rad: np.ndarray) -> np.ndarray:
        """Return `residuals` by the slower route, which holds for phases of any size."""
        parts = []
        for stack in self._stacks:
            model_rad = self._like(stack.operator, phases_rad) @ stack.own_uv_rows(phases_rad)
            difference_rad = self._like(stack.values_rad, phases_rad) - model_rad
            if stack.wraps:
                difference_rad = wrap_rad(difference_rad)
            parts.append(self._like(stack.whitener, phases_rad) @ difference_rad)
        return self._finish(parts)

    def observables(self, phases_rad: np.ndarray) -> list[np.ndarray]:
        """Return the observables of Fourier phases (n_uv, n), wrapped, one array per stack."""
        parts = []
        for stack in self._stacks:
            observables_rad = stack.operator @ stack.own_uv_rows(phases_rad)
            parts.append(wrap_rad(observables_rad) if stack.wraps else observables_rad)
        return parts

    def whiten(self, observables_rad: list[np.ndarray]) -> np.ndarray:
        """Take what `observables` returns to whitened observables (n_data, n)."""
        parts = [
            stack.whitener @ part for stack, part in zip(self._stacks, observables_rad, strict=True)
        ]
        return self._finish(parts)

    def some_triangles(self, most: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return a random sample of the closure phases, with their triangles.

        Parameters
        ----------
        most : int
            The largest size of the sample.
        rng : numpy.random.Generator
            The generator that draws it.

        Returns
        -------
        sides_per_mas : ndarray, shape (3, n, 2)
            The three sides of each triangle, in cycles per milliarcsecond.
        phases_rad : ndarray, shape (n,)
            The closure phases. There are none if the data holds only kernel phases.
        """
        all_sides_per_mas = [np.empty((0, 3, 2))]
        all_phases_rad = [np.empty(0)]
        for stack in self._stacks:
            if not stack.wraps:
                continue
            is_triangle = np.count_nonzero(stack.operator, axis=2) == 3
            snapshot, row = rng.permutation(np.argwhere(is_triangle))[:most].T
            signs = stack.operator[snapshot, row]
            triangle, baseline = np.nonzero(signs)
            uv_per_mas = stack.own_uv_rows(self.uv_per_mas)[snapshot[triangle], baseline]
            signed_per_mas = signs[triangle, baseline, None] * uv_per_mas
            all_sides_per_mas.append(signed_per_mas.reshape(-1, 3, 2))
            all_phases_rad.append(stack.values_rad[snapshot, row, 0])

        sides_per_mas = np.concatenate(all_sides_per_mas)
        phases_rad = np.concatenate(all_phases_rad)
        chosen = rng.permutation(len(phases_rad))[:most]
        return sides_per_mas[chosen].swapaxes(0, 1), phases_rad[chosen]

    def chunks(self, n_models: int) -> Iterator[slice]:
        """Return slices that split many models into chunks, to bound the memory in use."""
        fewest = _FEWEST_MODELS_IF_LARGE if self.n_uv > _LARGE_N_UV else _FEWEST_MODELS
        size = max(_CHUNK_ELEMENTS // self.n_uv, fewest)
        return (slice(start, start + size) for start in range(0, n_models, size))


def _join(parts: list[np.ndarray]) -> np.ndarray:
    """Join an array (n_snapshots, n_rows, n) for each stack into one with n columns."""
    flat = [part.reshape(-1, part.shape[-1]) for part in parts]
    return flat[0] if len(flat) == 1 else np.concatenate(flat)


def column_dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the dot product of each column of `first` with the same column of `second`."""
    return np.einsum("ij,ij->j", first, second)
