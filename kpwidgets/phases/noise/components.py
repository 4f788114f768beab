"""Split whitened data into variance components, measure each, and judge a source against them.

The components are orthogonal subspaces, so their χ² add up to the whole. The last is the rest: what
differs from one repeat to the next, or for a full pupil the outskirts of the map. Data with no
repeats and no rings has only that one, and all below is then a common factor on the errors.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import fdtrc

from kpwidgets.phases.blocks import Block, Snapshot, consecutive_slices
from kpwidgets.phases.noise.patterns import error_patterns, is_full_pupil
from kpwidgets.phases.noise.repeats import Series, find_series
from kpwidgets.phases.triangles import indices_by_label, linked_labels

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
_SPARSE_BELOW = 0.03  # the share of a basis that is filled, under which a sparse one is faster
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

    Attributes
    ----------
    sizes : ndarray of int, shape (n_components,)
        The number of data in each component.
    has_rings : bool
        Whether any of the data is from a full pupil.
    series : list of Series
        The snapshots that repeat one another.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        project: Callable[[np.ndarray], np.ndarray],
        uv_rows: Sequence[slice],
        data_rows: Sequence[slice],
    ) -> None:
        snapshots = [snapshot for block in blocks for snapshot in block.snapshots]
        n_data = sum(snapshot.n_data for snapshot in snapshots)
        self.series = find_series(snapshots)
        self.has_rings = any(is_full_pupil(snapshot) for snapshot in snapshots)

        pieces = []
        if self.has_rings or len(self.series) < len(snapshots):
            groups = _independent_groups(blocks, self.series)
            pieces = list(_orthonormal_pieces(groups, snapshots, project, uv_rows, data_rows))
        by_component = _join_small_components(pieces)
        sizes = [sum(piece.basis.shape[1] for piece in each) for each in by_component]
        if sum(sizes) == n_data:  # the fastest pattern is then the rest
            by_component.pop()
            sizes.pop()

        self.sizes = np.array([*sizes, n_data - sum(sizes)])
        self._columns = consecutive_slices(sizes)
        basis = _side_by_side([piece for each in by_component for piece in each], n_data)
        self._bases = {np.dtype(float): basis, np.dtype(np.float32): basis.astype(np.float32)}

    def split(self, vectors: np.ndarray) -> np.ndarray:
        """Return the squared length of each column in each component, (n_components, n)."""
        if not self._columns:
            return np.sum(vectors**2, axis=0, keepdims=True)
        basis = self._bases[vectors.dtype]
        amounts = basis.T @ vectors
        squares = [np.sum(amounts[columns] ** 2, axis=0) for columns in self._columns]
        rest = vectors - basis @ amounts
        return np.array([*squares, np.sum(rest**2, axis=0)])

    def multiply(self, vectors: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Multiply each component of `vectors`, (n_data, n), by its own factor."""
        basis = self._bases[vectors.dtype]
        weights = factors.astype(vectors.dtype)
        beyond_rest = np.repeat(weights[:-1] - weights[-1], self.sizes[:-1])
        # The slow patterns come first, and as a rule only they differ from the rest.
        n_used = len(np.trim_zeros(beyond_rest, "b"))
        if isinstance(basis, np.ndarray):
            basis = basis[:, :n_used]
            beyond_rest = beyond_rest[:n_used]
        return weights[-1] * vectors + basis @ (beyond_rest[:, None] * (basis.T @ vectors))

    def degrees_of_freedom(self, slopes: np.ndarray) -> np.ndarray:
        """Return each component's data, less its share of the parameters with these derivatives."""
        if not self._columns or not slopes.size:
            return self.sizes - float(slopes.shape[1])
        directions, _ = np.linalg.qr(slopes)
        return self.sizes - self.split(directions).sum(axis=1)

    def variances(self, chi2: np.ndarray, n_free: np.ndarray) -> np.ndarray:
        """Return each component's variance, over the stated one, from its χ² after a fit.

        All get the reduced χ² that they have together, except those that are clearly noisier than
        the rest. Those get the mean variance that their own χ² allows, which is a little more than
        their reduced χ²: it is the variance of Student's t.
        """
        n_free = np.maximum(n_free, 1)
        chi2_reduced = chi2 / n_free
        over_rest = chi2_reduced / (chi2_reduced[-1] + _LEAST_CHI2_SHARE * chi2.sum() + _TINY)
        is_noisier = fdtrc(n_free, n_free[-1], over_rest) < _EXCESS_CHANCE  # Fisher's F-test
        common = chi2[~is_noisier].sum() / n_free[~is_noisier].sum()
        own = chi2 / np.maximum(n_free - 2, n_free / 2)
        variances = np.where(is_noisier, np.maximum(own, common), common)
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

    def typical_n_free(self, signals: np.ndarray, n_free: np.ndarray) -> float:
        """Return the median `Gain.n_free` of faint sources with these signals (Satterthwaite)."""
        if not self._columns:
            return float(n_free[0])
        power = self.split(signals).astype(float) + _TINY
        shares = power / power.sum(axis=0)
        return float(np.median(1 / (1 / np.maximum(n_free, 1) @ shares**2)))


class _Piece(NamedTuple):
    """Part of a component: an orthonormal `basis` whose only rows that are not zero are `rows`."""

    key: _Key
    rows: np.ndarray
    basis: np.ndarray


def _independent_groups(blocks: Sequence[Block], all_series: list[Series]) -> list[list[Series]]:
    """Group the series that a block's stated errors tie together."""
    series_of_snapshot = np.empty(sum(len(block.snapshots) for block in blocks), dtype=int)
    for number, series in enumerate(all_series):
        series_of_snapshot[series.members] = number
    tied_to = series_of_snapshot.copy()
    for span in consecutive_slices([len(block.snapshots) for block in blocks]):
        tied_to[span] = series_of_snapshot[span.start]
    labels = linked_labels(len(all_series), series_of_snapshot, tied_to)
    return [[all_series[number] for number in group] for group in indices_by_label(labels)]


def _orthonormal_pieces(
    groups: list[list[Series]],
    snapshots: Sequence[Snapshot],
    project: Callable[[np.ndarray], np.ndarray],
    uv_rows: Sequence[slice],
    data_rows: Sequence[slice],
) -> Iterator[_Piece]:
    """Whiten each group's patterns, and take out of each what the slower ones explain."""
    patterns_by_group = []
    for group in groups:
        patterns = [(kind, series, phases) for series in group
                    for kind, phases in error_patterns(series, snapshots)]  # fmt: skip
        patterns.sort(key=lambda pattern: pattern[0])
        spans = consecutive_slices([phases[0].shape[1] for _, _, phases in patterns])
        patterns_by_group.append(list(zip(patterns, spans, strict=True)))

    # The groups have no row in common, so they can use the same columns and be whitened at once.
    n_columns = max(patterns[-1][1].stop for patterns in patterns_by_group)
    all_phases_rad = np.zeros((max(rows.stop for rows in uv_rows), n_columns))
    for placed in patterns_by_group:
        for (_, series, phases), columns in placed:
            for member, phases_rad in zip(series.members, phases, strict=True):
                all_phases_rad[uv_rows[member], columns] = phases_rad
    whitened = project(all_phases_rad)

    for group, placed in zip(groups, patterns_by_group, strict=True):
        rows = np.r_[tuple(data_rows[member] for series in group for member in series.members)]
        so_far = np.empty((len(rows), 0))
        for (kind, series, _), columns in placed:
            basis = _new_directions(whitened[rows, columns], so_far)
            so_far = np.hstack([so_far, basis])
            yield _Piece((series.run, kind), rows, basis)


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


def _side_by_side(pieces: list[_Piece], n_data: int) -> np.ndarray | csr_array:
    """Return the pieces as the columns of one matrix, which is sparse if that is faster."""
    spans = consecutive_slices([piece.basis.shape[1] for piece in pieces])
    shape = (n_data, spans[-1].stop if spans else 0)
    if sum(piece.basis.size for piece in pieces) >= _SPARSE_BELOW * shape[0] * shape[1]:
        basis = np.zeros(shape, order="F")
        for piece, columns in zip(pieces, spans, strict=True):
            basis[piece.rows, columns] = piece.basis
        return basis
    rows = [np.repeat(piece.rows, piece.basis.shape[1]) for piece in pieces]
    columns_of = [
        np.tile(np.r_[span], len(piece.rows)) for piece, span in zip(pieces, spans, strict=True)
    ]
    values = np.concatenate([piece.basis.ravel() for piece in pieces])
    return csr_array((values, (np.concatenate(rows), np.concatenate(columns_of))), shape=shape)
