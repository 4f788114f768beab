"""From tables of closure phases to independent observables (Ireland 2013, sections 3 and 4.2).

We cut each table into pieces, one for each exposure and channel. A piece becomes a `Snapshot`, and
the pieces that a file's correlations link become one `Block`. Squared visibilities that a file
correlates take the same route.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import block_diag as sparse_diagonal
from scipy.sparse import csr_array, find

from kpwidgets.base.errors import InputError
from kpwidgets.base.sky import wrap_rad
from kpwidgets.core.kernel import independent_projection
from kpwidgets.phases.blocks import (
    PHASES,
    Block,
    Snapshot,
    block_diagonal,
    consecutive_slices,
    project_covariance,
)
from kpwidgets.phases.closure.table import (
    LARGEST_ERROR_RAD,
    ClosureTable,
    complete_correlation,
    find_exposures,
    usable_phases,
    white_noise_correlation,
)
from kpwidgets.phases.closure.triangles import (
    TriangleGroup,
    group_as_given,
    indices_by_label,
    linked_labels,
    triangle_sides,
)
from kpwidgets.phases.tables import Table

# The most closure phases that may be correlated with one another. Their covariance takes 800 MB.
MAX_CORRELATED = 10_000
# A rejected mode of unit length is ignored if its overlap with the observables is below this.
_NEGLIGIBLE_OVERLAP = 1e-6
# Linked pieces stay separate snapshots if every combination of them keeps more than this fraction
# of the variance that it would have without the links. It is a rule of thumb.
_SMALLEST_OWN_FRACTION = 1e-6
# A shared error whose whitened variance is below this is rounding error.
_NEGLIGIBLE_SHARED_VARIANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Piece:
    """The usable values of one exposure and channel. The fields are much as in a `Snapshot`."""

    uv_m: np.ndarray
    wavelength_um: float
    bandwidth_um: float
    operator: np.ndarray
    projection: np.ndarray
    white_pattern: np.ndarray  # the correlations that white baseline noise would give
    values_rad: np.ndarray
    errors_rad: np.ndarray
    index: np.ndarray
    epoch: str
    mjd: float
    dimming: tuple[float, float]
    is_our_export: bool
    kind: str = PHASES


def closure_blocks(
    tables: Sequence[ClosureTable],
    correlation: csr_array | None = None,
    notes: list[str] | None = None,
) -> tuple[tuple[Block, ...], dict[str, int]]:
    """Return the independent observables of tables of closure phases.

    Two triangles that share a baseline get the correlation of white baseline noise, ±1/3,
    unless `correlation` says something of them.

    Parameters
    ----------
    tables : sequence of ClosureTable
        The closure phases.
    correlation : sparse array, optional
        The correlations that a file states: a symmetric matrix over the tables' `index`.
    notes : list of str, optional
        Warnings about the triangles and about `correlation` are appended to this list.

    Returns
    -------
    blocks : tuple of Block
        Blocks whose errors are independent of one another.
    dropped : dict
        How many closure phases were left out, by reason.
    """
    dropped: Counter[str] = Counter()
    notes = [] if notes is None else notes
    pieces = [piece for table in tables for piece in _pieces(table, dropped, notes)]
    if correlation is None or not pieces:
        blocks = [Block((_snapshot([piece], piece.white_pattern),)) for piece in pieces]
    else:
        blocks, correlation_notes = _correlated_blocks(pieces, csr_array(correlation))
        notes.extend(correlation_notes)
    with_data = tuple(block for block in blocks if block.snapshots[0].n_data)
    return with_data, {reason: count for reason, count in dropped.items() if count}


def epoch_name(mjd: float) -> str:
    """Return the name of an epoch that is known only by its date."""
    return f"MJD {mjd:.7f}" if np.isfinite(mjd) else "undated"


def epoch_of_row(table: Table, row: int) -> tuple[str, float]:
    """Return the name and the MJD of an epoch that is dated by one row of a table."""
    mjd = float(table.mjd[row])
    time_s = float(table.time_s[row])
    name = epoch_name(mjd)
    if time_s and mjd % 1 == 0:
        name += f" + {time_s:.2f} s"
    return name, mjd


def epoch_numbers(snapshots: Iterable[Snapshot]) -> np.ndarray:
    """Return the number of each snapshot's epoch, counted from 0 in order of first appearance.

    An epoch is known by its name and its date, since two nights may name their sets alike.
    Snapshots of one name and no date are one epoch.
    """
    numbers: dict[tuple[str, str], int] = {}
    keys = [(snapshot.epoch, epoch_name(snapshot.mjd)) for snapshot in snapshots]
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=int)


def epoch_labels(snapshots: Sequence[Snapshot]) -> list[str]:
    """Return the name of each snapshot's epoch, with its date if another epoch has that name."""
    one_of_each = dict(zip(epoch_numbers(snapshots), snapshots, strict=True))
    n_epochs_named = Counter(snapshot.epoch for snapshot in one_of_each.values())
    return [
        f"{each.epoch} ({epoch_name(each.mjd)})" if n_epochs_named[each.epoch] > 1 else each.epoch
        for each in snapshots
    ]


def _exposures(
    table: ClosureTable, rows: np.ndarray, notes: list[str]
) -> Iterator[tuple[TriangleGroup, TriangleGroup, str, float]]:
    """Yield each exposure's triangles, for the noise and for the model, with its name and MJD."""
    for exposures in find_exposures(table, rows, notes):
        for number, (group, is_staggered) in enumerate(exposures, start=1):
            _check_size(len(group.rows))
            modelled = group
            dated_row = exposures[0][0].rows[0]
            if is_staggered:
                # The triangles share their noise, but each has the baselines of its own time.
                sides_m = triangle_sides(table.uv1_m[group.rows], table.uv2_m[group.rows])
                modelled = group_as_given(sides_m)
                dated_row = group.rows[len(group.rows) // 2]
            epoch, mjd = epoch_of_row(table, dated_row)
            if len(exposures) > 1:
                epoch += f" #{number}"
            yield group, modelled, epoch, mjd


def _pieces(table: ClosureTable, dropped: Counter[str], notes: list[str]) -> Iterator[Piece]:
    """Yield a piece for each exposure and channel, and count the unusable values in `dropped`."""
    usable = usable_phases(table, dropped)
    usable_rows = np.flatnonzero(usable.any(axis=1))
    if not len(usable_rows):
        return
    bandwidth_um = table.usable_bandwidth_um

    # Most pieces have the same triangles, so we decompose each closure matrix only once.
    known: dict[tuple[int, bytes], tuple[np.ndarray, np.ndarray]] = {}
    for group, modelled, epoch, mjd in _exposures(table, usable_rows, notes):
        for channel in np.flatnonzero(usable[group.rows].any(axis=0)):
            kept = usable[group.rows, channel]
            rows = group.rows[kept]
            matrix = group.closure_matrix[kept]
            key = (len(matrix), matrix.tobytes())
            if key not in known:
                known[key] = (independent_projection(matrix), white_noise_correlation(matrix))
            projection, white_pattern = known[key]
            if table.is_our_export and not group.has_every_triangle:
                # Equal sides may belong to different stations, so OI_CORR alone decides the count.
                projection = np.eye(len(rows))
            if table.rejected is not None:
                projection = _without_modes(projection, table.rejected[rows])
            yield Piece(
                uv_m=modelled.uv_m,
                wavelength_um=table.wavelength_um[channel],
                bandwidth_um=bandwidth_um[channel],
                operator=modelled.closure_matrix[kept],
                projection=projection,
                white_pattern=white_pattern,
                values_rad=wrap_rad(table.phases_rad[rows, channel]),
                errors_rad=np.minimum(table.errors_rad[rows, channel], LARGEST_ERROR_RAD),
                index=table.index[rows, channel],
                epoch=epoch,
                mjd=mjd,
                dimming=table.dimming,
                is_our_export=table.is_our_export,
            )


def _without_modes(projection: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Return the combinations of orthonormal rows that are orthogonal to the columns of `modes`."""
    left, singular, _ = np.linalg.svd(projection @ modes)
    rank = np.count_nonzero(singular > _NEGLIGIBLE_OVERLAP)
    return left[:, rank:].T @ projection


def _check_size(n_correlated: int, kind: str = PHASES) -> None:
    if n_correlated > MAX_CORRELATED:
        what = "closure phases" if kind == PHASES else kind
        raise InputError(
            f"{n_correlated:,} {what} are correlated with one another; the limit is "
            f"{MAX_CORRELATED:,}. Choose a narrower range of wavelength or time."
        )


def _correlated_blocks(
    pieces: list[Piece], correlation: csr_array
) -> tuple[list[Block], list[str]]:
    """Return a block for each group of pieces that `correlation` links, and any warning."""
    blocks = []
    n_misordered = 0
    for linked, stated in linked_pieces(pieces, correlation):
        if linked[0].is_our_export:  # we state every correlation, so none needs repair
            blocks.append(block_of_pieces(linked, stated))
            continue
        patterns = [piece.white_pattern for piece in linked]
        completed, is_misordered = complete_correlation(stated, patterns)
        if is_misordered:
            n_misordered += 1
        blocks.append(block_of_pieces(linked, completed))

    notes = []
    if n_misordered:
        notes.append(
            f"In {n_misordered} of {len(pieces)} exposures and channels the file's correlations of "
            "±1/3 do not fit the order or direction of the triangles. They were worked out anew "
            "from the baselines."
        )
    return blocks, notes


def linked_pieces(
    pieces: list[Piece], correlation: csr_array
) -> Iterator[tuple[list[Piece], np.ndarray]]:
    """Yield each group of pieces that `correlation` links, with its dense part of the matrix."""
    # The piece that holds each of the file's values, or -1 for a value that is not in use.
    piece_of = np.full(correlation.shape[0], -1)
    for number, piece in enumerate(pieces):
        piece_of[piece.index[piece.index >= 0]] = number

    first, second, values = find(correlation)
    in_use = (piece_of[first] >= 0) & (piece_of[second] >= 0)
    first = first[in_use]
    second = second[in_use]
    values = values[in_use]

    group_of_piece = linked_labels(len(pieces), piece_of[first], piece_of[second])
    group_of_entry = group_of_piece[piece_of[first]]
    entries_of_group = {
        group_of_entry[entries[0]]: entries for entries in indices_by_label(group_of_entry)
    }

    row_in_group = np.zeros(len(piece_of), dtype=int)
    for members in indices_by_label(group_of_piece):
        linked = [pieces[number] for number in members]
        index = np.concatenate([piece.index for piece in linked])
        _check_size(len(index), linked[0].kind)
        row_in_group[index[index >= 0]] = np.flatnonzero(index >= 0)
        stated = np.eye(len(index))
        entries = entries_of_group.get(group_of_piece[members[0]])
        if entries is not None:
            stated[row_in_group[first[entries]], row_in_group[second[entries]]] = values[entries]
        yield linked, stated


def block_of_pieces(pieces: list[Piece], correlation: np.ndarray) -> Block:
    """Return the block of linked pieces, with a snapshot for each piece if that is possible."""
    spans = consecutive_slices([len(piece.index) for piece in pieces])
    snapshots = [
        _snapshot([piece], correlation[span, span])
        for piece, span in zip(pieces, spans, strict=True)
    ]
    if len(snapshots) == 1:
        return Block((snapshots[0],))
    if all(snapshot.n_data for snapshot in snapshots):
        block = _block_with_shared_error(pieces, snapshots, correlation)
        if block is not None:
            return block
    # Some combination across the pieces has no variance. Only a projection that spans all of them
    # can drop it, so they become one snapshot.
    return Block((_snapshot(pieces, correlation),))


def _block_with_shared_error(
    pieces: list[Piece], snapshots: list[Snapshot], correlation: np.ndarray
) -> Block | None:
    """Write the links between snapshots as a shared error. Return None if they are too strong.

    We whiten each snapshot alone, and diagonalise the covariance of them all. Its least eigenvalue
    is the fraction of the variance that each snapshot keeps as its own. The rest is shared.
    """
    roots = [np.linalg.cholesky(snapshot.covariance_rad2) for snapshot in snapshots]
    whiteners = [
        csr_array(np.linalg.solve(root, snapshot.projection) * piece.errors_rad)
        for root, snapshot, piece in zip(roots, snapshots, pieces, strict=True)
    ]
    whitener = sparse_diagonal(whiteners, format="csr")
    variances, modes = np.linalg.eigh(whitener @ (whitener @ correlation).T)
    own_fraction = variances[0]
    if not own_fraction > _SMALLEST_OWN_FRACTION:
        return None

    is_shared = variances - own_fraction > _NEGLIGIBLE_SHARED_VARIANCE
    whitened_causes = modes[:, is_shared] * np.sqrt(variances[is_shared] - own_fraction)
    to_radians = sparse_diagonal([csr_array(root) for root in roots], format="csr")
    with_own_errors = tuple(
        replace(snapshot, covariance_rad2=own_fraction * snapshot.covariance_rad2)
        for snapshot in snapshots
    )
    return Block(with_own_errors, to_radians @ whitened_causes)


def _snapshot(pieces: list[Piece], correlation: np.ndarray) -> Snapshot:
    """Return one snapshot of the pieces, whose values have this matrix of correlations."""

    def diagonal(matrices: list[np.ndarray]) -> np.ndarray:
        # A lone matrix is not copied, so that thousands of channels can share it.
        return matrices[0] if len(matrices) == 1 else block_diagonal(matrices)

    errors_rad = np.concatenate([piece.errors_rad for piece in pieces])
    projection, covariance_rad2 = project_covariance(
        diagonal([piece.projection for piece in pieces]),
        correlation * np.outer(errors_rad, errors_rad),
    )
    n_baselines = [len(piece.uv_m) for piece in pieces]
    return Snapshot(
        uv_m=np.concatenate([piece.uv_m for piece in pieces]),
        wavelength_um=np.repeat([piece.wavelength_um for piece in pieces], n_baselines),
        bandwidth_um=np.repeat([piece.bandwidth_um for piece in pieces], n_baselines),
        operator=diagonal([piece.operator for piece in pieces]),
        values_rad=np.concatenate([piece.values_rad for piece in pieces]),
        wraps=pieces[0].kind == PHASES,
        projection=projection,
        covariance_rad2=covariance_rad2,
        epoch=pieces[0].epoch,
        mjd=pieces[0].mjd,
        dimming=pieces[0].dimming,
        kind=pieces[0].kind,
    )
