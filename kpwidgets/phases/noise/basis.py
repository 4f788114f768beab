"""The orthonormal directions of the variance components, stored group by group.

Each group of snapshots has directions of its own, which are zero in every other row. Groups of one
shape are stacked, so that a thousand of them cost one batched matrix product.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_MOST_SELECTIONS_KEPT = 8  # to bound the memory


class _Stack(NamedTuple):
    """The directions of some groups. Each array has the group as its first axis."""

    rows: np.ndarray  # shape (n_groups, n_rows)
    directions: np.ndarray  # shape (n_groups, n_rows, n_directions)
    components: np.ndarray  # shape (n_groups, n_directions): the number of each one's component

    def amounts(self, vectors: np.ndarray) -> np.ndarray:
        """Return how much of each direction the columns of `vectors` hold."""
        return self.directions.transpose(0, 2, 1) @ vectors[self.rows]


class Basis:
    """Orthonormal directions in the whitened data, each of which belongs to a component.

    Parameters
    ----------
    components : sequence of sequence of (ndarray, ndarray)
        For each component, its pieces: the rows of a group, and columns of directions in those
        rows. The pieces of one group give the same rows, and two groups have no row in common.
    """

    def __init__(self, components: Sequence[Sequence[tuple[np.ndarray, np.ndarray]]]) -> None:
        self._n_components = len(components)
        by_group = defaultdict(list)
        for number, pieces in enumerate(components):
            for rows, directions in pieces:
                by_group[rows[0]].append((rows, directions, np.full(directions.shape[1], number)))

        by_shape = defaultdict(list)
        for own in by_group.values():
            all_rows, all_directions, numbers = zip(*own, strict=True)
            joined = np.hstack(all_directions)
            by_shape[joined.shape].append((all_rows[0], joined, np.concatenate(numbers)))
        self._stacks = [
            _Stack(*map(np.array, zip(*each, strict=True))) for each in by_shape.values()
        ]
        self._selections: dict[tuple, list[_Stack]] = {}

    def _select(self, is_used: np.ndarray, precision: np.dtype) -> list[_Stack]:
        """Return stacks, in this precision, that have at least the components that are used."""
        key = (is_used.tobytes(), precision)
        selection = self._selections.get(key)
        if selection is None:
            selection = []
            for rows, directions, components in self._stacks:
                kept = is_used[components].any(axis=0)
                if kept.any():
                    own = np.ascontiguousarray(directions[..., kept], dtype=precision)
                    selection.append(_Stack(rows, own, components[:, kept]))
            if len(self._selections) >= _MOST_SELECTIONS_KEPT:
                self._selections = {}
            self._selections[key] = selection
        return selection

    def take_out(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the squared length of each column in each component, and what is left of it."""
        squares = np.zeros((self._n_components, vectors.shape[1]), vectors.dtype)
        left = vectors.copy() if self._stacks else vectors
        for stack in self._select(np.ones(self._n_components, dtype=bool), vectors.dtype):
            amounts = stack.amounts(vectors)
            left[stack.rows] -= stack.directions @ amounts
            is_member = stack.components.ravel() == np.arange(self._n_components)[:, None]
            squares += is_member.astype(vectors.dtype) @ amounts.reshape(-1, vectors.shape[1]) ** 2
        return squares, left

    def add_parts(self, total: np.ndarray, vectors: np.ndarray, factors: np.ndarray) -> None:
        """Add to `total` each component of `vectors` times its factor, of which most are 0."""
        for stack in self._select(factors != 0, vectors.dtype):
            amounts = factors[stack.components][..., None] * stack.amounts(vectors)
            total[stack.rows] += stack.directions @ amounts
