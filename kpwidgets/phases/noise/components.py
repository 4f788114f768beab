"""Split whitened data into variance components, measure each, and judge a source against them.

The components are orthogonal subspaces, so their χ² add up to the whole. The last is the rest: what
differs from one repeat to the next, or for a full pupil the outskirts of the map. Data with no
repeats and no rings has only that one, and all below is then a common factor on the errors.
Amplitudes have components of their own, and their own rest.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from kpwidgets.phases.blocks import Block, consecutive_slices
from kpwidgets.phases.closure.triangles import indices_by_label, linked_labels
from kpwidgets.phases.noise.basis import Basis
from kpwidgets.phases.noise.miscalibration import miscalibration_patterns
from kpwidgets.phases.noise.patterns import PatternSet, is_full_pupil, phase_patterns

# A night's component with fewer data than this cannot show its variance, and joins those of the
# other nights.
_FEWEST_DATA = 8
# A component gets a variance of its own if chance would put it so far above the rest this rarely.
_EXCESS_CHANCE = 0.05
# No component counts as more precise than another by more than this factor in variance. The maps
# are made in single precision, whose rounding would otherwise be given weight.
_MOST_VARIANCE_RATIO = 1e6
# χ² under this share of the data's is rounding. It caps the significance of a perfect fit.
_LEAST_CHI2_SHARE = 1e-24
# A pattern is new if this much of its squared length is not in the earlier ones.
_LEAST_NEW_POWER = 1e-10
_WELL_CONDITIONED = 1e-4
_TINY = 1e-300  # keeps 0/0 away

# The night and band, or None for those that were joined, and then the octave and the ring.
_Key = tuple[tuple[int, int] | None, tuple[int, int]]


class Gain(NamedTuple):
    """What a source gains, as if the data had one variance component. Each may be an array.

    Attributes
    ----------
    log_ratio
        The log of χ² without the source over χ² with it.
    n_free
        The degrees of freedom without the source.
    """

    log_ratio: np.ndarray
    n_free: np.ndarray


class VarianceComponents:
    """The variance components of a data set.

    Parameters
    ----------
    blocks : sequence of Block
        The data.
    project : callable
        Takes Fourier phases (n_uv, n) to whitened data (n_data, n).
    uv_rows, data_rows : sequence of slice
        Where each snapshot lies in those arrays.
    by_spectrum : bool, default False
        Whether phases get the patterns that amplitudes have, which run through the channels.

    Attributes
    ----------
    sizes : ndarray of int, shape (n_components,)
        The number of data in each component.
    has_rings : bool
        Whether any of the data is from a full pupil.
    rest : ndarray of int, shape (n_components,)
        For each component, the index of the rest of its own kind: phases or amplitudes.
    of_amplitudes : ndarray of bool, shape (n_components,)
        Whether each is a part of the amplitudes.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        project: Callable[[np.ndarray], np.ndarray],
        uv_rows: Sequence[slice],
        data_rows: Sequence[slice],
        by_spectrum: bool = False,
    ) -> None:
        snapshots = [snapshot for block in blocks for snapshot in block.snapshots]
        self.has_rings = any(is_full_pupil(snapshot) for snapshot in snapshots)

        by_component: list[list[_Piece]] = []
        kind_of_component = []
        rest_sizes = []
        self._rows: list[slice] = []  # of each kind
        are_amplitudes = sorted({snapshot.is_amplitude for snapshot in snapshots})
        for kind, is_amplitude in enumerate(are_amplitudes):
            numbers = [k for k, each in enumerate(snapshots) if each.is_amplitude == is_amplitude]
            patterns = miscalibration_patterns if is_amplitude or by_spectrum else phase_patterns
            sets = patterns(snapshots, numbers)
            groups = _independent_groups(blocks, sets)
            own = _join_small_components(
                [*_orthonormal_pieces(groups, project, uv_rows, data_rows)]
            )
            n_data = sum(snapshots[number].n_data for number in numbers)
            if sum(map(_size, own)) == n_data:  # the fastest pattern is then the rest
                own.pop()
            by_component += own
            kind_of_component += [kind] * len(own)
            rest_sizes.append(n_data - sum(map(_size, own)))
            first_row = self._rows[-1].stop if self._rows else 0
            self._rows.append(slice(first_row, first_row + n_data))

        sizes = list(map(_size, by_component))
        kinds = np.array([*kind_of_component, *range(len(rest_sizes))])
        self.sizes = np.array(sizes + rest_sizes)
        self.rest = len(sizes) + kinds
        self.of_amplitudes = np.array(are_amplitudes)[kinds]
        floors = [np.median([piece.floor for piece in each]) for each in by_component]
        self._floors = np.append(floors, np.zeros(len(rest_sizes)))
        self._basis = Basis(
            [[(piece.rows, piece.basis) for piece in each] for each in by_component]
        )

    def split(self, vectors: np.ndarray) -> np.ndarray:
        """Return the squared length of each column in each component, (n_components, n)."""
        if len(self.sizes) == 1:
            return np.sum(vectors**2, axis=0, keepdims=True)
        squares, left = self._basis.take_out(vectors)
        return np.vstack([squares, *(np.sum(left[rows] ** 2, axis=0) for rows in self._rows)])

    def multiply(self, vectors: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Multiply each component of `vectors`, (n_data, n), by its own factor."""
        weights = factors.astype(vectors.dtype)
        n_slow = len(weights) - len(self._rows)
        product = np.empty(vectors.shape, vectors.dtype)
        for rows, weight in zip(self._rows, weights[n_slow:], strict=True):
            np.multiply(vectors[rows], weight, out=product[rows])
        self._basis.add_parts(product, vectors, (weights - weights[self.rest])[:n_slow])
        return product

    def degrees_of_freedom(self, slopes: np.ndarray) -> np.ndarray:
        """Return each component's data, less its share of the parameters with these derivatives."""
        if len(self.sizes) == 1 or not slopes.size:
            return self.sizes - float(slopes.shape[1])
        directions, _ = np.linalg.qr(slopes)
        return self.sizes - self.split(directions).sum(axis=1)

    def variances(self, chi2: np.ndarray, n_free: np.ndarray) -> np.ndarray:
        """Return each component's variance, over the stated one, from its χ² after a fit.

        All of one kind get the reduced χ² that they have together, except those that are clearly
        noisier than their rest. Those get the mean variance that their own χ² allows, which is a
        little more than their reduced χ²: it is the variance of Student's t.
        """
        n_free = np.maximum(n_free, 1)
        chi2_reduced = chi2 / n_free
        over_rest = chi2_reduced / (
            chi2_reduced[self.rest] + _LEAST_CHI2_SHARE * chi2.sum() + _TINY
        )
        is_noisier = fdtrc(n_free, n_free[self.rest], over_rest) < _EXCESS_CHANCE  # Fisher's F-test
        is_pooled = (self.rest[:, None] == self.rest) & ~is_noisier
        common = (is_pooled @ chi2) / (is_pooled @ n_free)
        own = chi2 / np.maximum(n_free - 2, n_free / 2)
        variances = np.where(is_noisier, np.maximum(own, common), common)
        variances = np.maximum(variances, self._floors)
        return np.maximum(variances, variances.max() / _MOST_VARIANCE_RATIO + _TINY)

    def gain(self, without: np.ndarray, with_source: np.ndarray, n_free: np.ndarray) -> Gain:
        """Compare residuals without and with a source, for variances that are all unknown.

        With each variance marginalised, the source raises the likelihood by the factor exp(Λ/2):

            Λ = Σ_j (n_j − 2) · ln(χ²_j without / χ²_j with).

        It also lowers the variance of its own flux by some factor ρ. With one component ρ is the
        ratio of χ², and Λ = (n − 2)·ln ρ. We return the ρ and the n that do the same for several.
        So repeats at one sky angle have the n of a single snapshot, however many they are.

        Parameters
        ----------
        without, with_source : ndarray, shape (n_data, n)
            The whitened residuals of n trials.
        n_free : ndarray, shape (n_components,)
            The degrees of freedom without the source.

        Returns
        -------
        Gain
            Of each trial.
        """
        before = self.split(without)
        rounding = _LEAST_CHI2_SHARE * before.sum(axis=0) + _TINY
        before += rounding
        after = self.split(with_source) + rounding
        log_likelihood_ratio = np.maximum(n_free - 2, 0) @ np.log(before / after)

        power = np.maximum(n_free, 1)[:, None] * (self.split(without - with_source) + rounding)
        log_ratio = np.log(np.sum(power / after, axis=0) / np.sum(power / before, axis=0))
        # There are never more degrees of freedom than data.
        log_ratio = np.maximum(log_ratio, log_likelihood_ratio / max(n_free.sum() - 2, 1))
        log_ratio = np.where(log_likelihood_ratio > 0, log_ratio, 0)
        return Gain(log_ratio, 2 + np.maximum(log_likelihood_ratio, 0) / (log_ratio + _TINY))

    def preference(self, first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
        """Return the Λ of `gain` by which the phases, and the amplitudes, prefer one of two fits.

        The arguments are whitened residuals, (n_data,). Λ is positive if the `first` are better.
        """
        chi2 = self.split(np.column_stack([first, second]))
        chi2 += _LEAST_CHI2_SHARE * chi2.sum() + _TINY
        gains = np.maximum(self.sizes - 2, 0) * np.log(chi2[:, 1] / chi2[:, 0])
        return float(gains[~self.of_amplitudes].sum()), float(gains[self.of_amplitudes].sum())

    def typical_n_free(self, signals: np.ndarray, n_free: np.ndarray) -> float:
        """Return the median `Gain.n_free` of faint sources with these signals (Satterthwaite)."""
        if len(self.sizes) == 1:
            return float(n_free[0])
        power = self.split(signals).astype(float) + _TINY
        shares = power / power.sum(axis=0)
        return float(np.median(1 / (1 / np.maximum(n_free, 1) @ shares**2)))


class _Piece(NamedTuple):
    """Part of a component: an orthonormal `basis` whose only rows that are not zero are `rows`."""

    key: _Key
    rows: np.ndarray
    basis: np.ndarray
    floor: float  # its least variance, over the stated one


def _size(pieces: list[_Piece]) -> int:
    return sum(piece.basis.shape[1] for piece in pieces)


def _independent_groups(blocks: Sequence[Block], sets: list[PatternSet]) -> list[list[PatternSet]]:
    """Group the sets of patterns that a block's stated errors tie together."""
    if not sets:
        return []
    set_of_snapshot = np.zeros(sum(len(block.snapshots) for block in blocks), dtype=int)
    for number, each in enumerate(sets):
        set_of_snapshot[each.members] = number
    tied_to = set_of_snapshot.copy()
    for span in consecutive_slices([len(block.snapshots) for block in blocks]):
        tied_to[span] = set_of_snapshot[span.start]
    labels = linked_labels(len(sets), set_of_snapshot, tied_to)
    return [[sets[number] for number in group] for group in indices_by_label(labels)]


def _orthonormal_pieces(
    groups: list[list[PatternSet]],
    project: Callable[[np.ndarray], np.ndarray],
    uv_rows: Sequence[slice],
    data_rows: Sequence[slice],
) -> Iterator[_Piece]:
    """Whiten each group's patterns, and take out of each what the slower ones explain."""
    if not groups:
        return
    patterns_by_group = []
    for group in groups:
        patterns = [(pattern, each) for each in group for pattern in each.patterns]
        patterns.sort(key=lambda pair: pair[0].kind)
        spans = consecutive_slices([pattern.phases_rad.shape[1] for pattern, _ in patterns])
        patterns_by_group.append(list(zip(patterns, spans, strict=True)))

    # The groups have no row in common, so they can use the same columns and be whitened at once.
    n_columns = max(patterns[-1][1].stop for patterns in patterns_by_group)
    all_phases_rad = np.zeros((max(rows.stop for rows in uv_rows), n_columns))
    for placed in patterns_by_group:
        for (pattern, each), columns in placed:
            all_phases_rad[_rows_of(each.members, uv_rows), columns] = pattern.phases_rad
    whitened = project(all_phases_rad)

    for group, placed in zip(groups, patterns_by_group, strict=True):
        rows = _rows_of([member for each in group for member in each.members], data_rows)
        so_far = np.empty((len(rows), 0))
        for (pattern, each), columns in placed:
            vectors = whitened[rows, columns]
            basis = _new_directions(vectors, so_far)
            so_far = np.hstack([so_far, basis])
            floor = 0.0
            if pattern.least_size:
                floor = pattern.least_size**2 * float(np.median(np.sum(vectors**2, axis=0)))
            yield _Piece((each.run, pattern.kind), rows, basis, floor)


def _rows_of(members: list[int], rows: Sequence[slice]) -> np.ndarray:
    """Return the rows of some snapshots, one after another."""
    return np.concatenate([np.arange(rows[member].start, rows[member].stop) for member in members])


def _new_directions(vectors: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of what `vectors` add to the orthonormal columns `known`."""
    vectors = vectors / (np.linalg.norm(vectors, axis=0) + _TINY)
    # The second round removes the rounding error that the first magnifies.
    for least_power in (_LEAST_NEW_POWER, 0.5):
        vectors = vectors - known @ (known.T @ vectors)
        powers, rotation = np.linalg.eigh(vectors.T @ vectors)
        is_new = powers > least_power
        vectors = vectors @ (rotation[:, is_new] / np.sqrt(powers[is_new]))
        if np.all(powers[is_new] > _WELL_CONDITIONED):
            break
    return vectors


def _join_small_components(pieces: list[_Piece]) -> list[list[_Piece]]:
    """Return the pieces of each component, the slowest patterns first."""
    sizes: Counter[_Key] = Counter()
    for piece in pieces:
        sizes[piece.key] += piece.basis.shape[1]
    by_key: dict[_Key, list[_Piece]] = defaultdict(list)
    for piece in sorted(pieces, key=lambda piece: piece.key[1]):
        if piece.basis.size:
            run, kind = piece.key
            by_key[run if sizes[piece.key] >= _FEWEST_DATA else None, kind].append(piece)
    return list(by_key.values())
