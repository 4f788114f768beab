"""From closure phases to independent observables (Ireland 2013, sections 3 and 4.2)."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import block_diag as sparse_diagonal
from scipy.sparse import csr_array, find

from kpwidgets.base.errors import InputError
from kpwidgets.base.sky import wrap_rad
from kpwidgets.core.kernel import independent_projection
from kpwidgets.phases.blocks import Block, Snapshot, block_diagonal, project_covariance
from kpwidgets.phases.triangles import group_triangles, indices_by_label, linked_labels

MAX_CORRELATED = 10_000
_SAME_TIME_DAYS = 0.01 / 86400
# Beyond this an error bar carries no information, and would only spoil the conditioning.
_LARGEST_ERROR_RAD = 100.0
_SMALLEST_ERROR_RAD = 1e-15
_BASELINE_RANGE_M = (1e-6, 1e8)
_WAVELENGTH_RANGE_UM = (1e-3, 1e8)


@dataclass(frozen=True, eq=False)
class ClosureTable:
    """Closure phases as files hold them: a row for each triangle and time, a column a channel.

    `uv1_m` and `uv2_m` are the sides AB and BC. `time_s` tells apart rows whose `mjd` is only a
    date. `index` gives each value's row in a matrix of correlations, or -1. `dimming` is that
    of a `Snapshot`. The columns of `rejected` are patterns over the rows that a calibration
    has left out of every channel.
    """

    uv1_m: np.ndarray
    uv2_m: np.ndarray
    phases_rad: np.ndarray
    errors_rad: np.ndarray
    flags: np.ndarray
    wavelength_um: np.ndarray
    bandwidth_um: np.ndarray
    mjd: np.ndarray
    time_s: np.ndarray
    index: np.ndarray
    dimming: tuple[float, float] = (0.0, 0.0)
    rejected: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class _Piece:
    """The usable closure phases of one exposure and channel."""

    uv_m: np.ndarray
    wavelength_um: float
    bandwidth_um: float
    closure_matrix: np.ndarray
    projection: np.ndarray
    correlation: np.ndarray
    phases_rad: np.ndarray
    errors_rad: np.ndarray
    index: np.ndarray
    epoch: str
    mjd: float
    dimming: tuple[float, float]


def closure_blocks(
    tables: Sequence[ClosureTable], correlation: Any = None, notes: list[str] | None = None
) -> tuple[tuple[Block, ...], dict[str, int]]:
    """Return independent blocks, and how many closure phases were dropped for each reason.

    Two triangles that share a baseline get the correlation of white baseline noise, ±1/3,
    unless `correlation`, a symmetric matrix over the tables' `index`, says something of them.
    Doubts about it are added to `notes`.
    """
    dropped: Counter[str] = Counter()
    pieces = [piece for table in tables for piece in _pieces(table, dropped)]
    if correlation is None or not pieces:
        blocks = [Block((_snapshot([piece], piece.correlation),)) for piece in pieces]
    else:
        blocks = list(
            _correlated_blocks(pieces, csr_array(correlation), [] if notes is None else notes)
        )
    return tuple(block for block in blocks if block.snapshots[0].n_data), dict(+dropped)


def _within(values: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    return (values >= bounds[0]) & (values <= bounds[1])


def usable_phases(table: ClosureTable, dropped: Counter[str]) -> np.ndarray:
    """Return which closure phases to use, and count the others in `dropped`."""
    with np.errstate(invalid="ignore", over="ignore"):
        sides_m = np.stack([table.uv1_m, table.uv2_m, table.uv1_m + table.uv2_m])
        lengths_m = np.hypot(sides_m[..., 0], sides_m[..., 1])
    faults = {
        "flagged": table.flags,
        "not finite": ~(np.isfinite(table.phases_rad) & np.isfinite(table.errors_rad)),
        "error not positive": ~(table.errors_rad > _SMALLEST_ERROR_RAD),
        "no valid baseline": ~_within(lengths_m, _BASELINE_RANGE_M).T.all(axis=1, keepdims=True),
        "no valid wavelength": ~_within(table.wavelength_um, _WAVELENGTH_RANGE_UM),
    }
    usable = np.ones(table.phases_rad.shape, dtype=bool)
    for reason, faulty in faults.items():
        dropped[reason] += int((usable & faulty).sum())
        usable &= ~faulty
    return usable


def simultaneous_rows(mjd: np.ndarray, time_s: np.ndarray) -> list[np.ndarray]:
    """Split the rows into groups of one time, earliest first."""
    mjd, time_s = (np.where(np.abs(t) < 1e12, t, 0.0) for t in (mjd, time_s))
    when_days = mjd + np.where(mjd == np.floor(mjd), time_s / 86400, 0)
    order = np.argsort(when_days, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(when_days[order]) > _SAME_TIME_DAYS) + 1)


def _pieces(table: ClosureTable, dropped: Counter[str]) -> Iterator[_Piece]:
    usable = usable_phases(table, dropped)
    live = np.flatnonzero(usable.any(axis=1))
    if not len(live):
        return
    has_width = (table.bandwidth_um > 0) & (table.bandwidth_um < table.wavelength_um)
    bandwidth_um = np.where(has_width, table.bandwidth_um, 0.0)
    structures: dict[tuple[int, bytes], tuple[np.ndarray, np.ndarray]] = {}
    for together in simultaneous_rows(table.mjd[live], table.time_s[live]):
        same_time = live[together]
        groups = group_triangles(table.uv1_m[same_time], table.uv2_m[same_time])
        mjd, time_s = float(table.mjd[same_time[0]]), float(table.time_s[same_time[0]])
        for number, group in enumerate(groups, start=1):
            _check_size(len(group.rows))
            epoch = f"MJD {mjd:.7f}" if np.isfinite(mjd) else "undated"
            epoch += f" + {time_s:.2f} s" if time_s and mjd % 1 == 0 else ""
            epoch += f" #{number}" if len(groups) > 1 else ""
            all_rows = same_time[group.rows]
            for channel in np.flatnonzero(usable[all_rows].any(axis=0)):
                kept = usable[all_rows, channel]
                matrix, rows = group.closure_matrix[kept], all_rows[kept]
                key = (len(matrix), matrix.tobytes())
                if key not in structures:
                    structures[key] = (
                        independent_projection(matrix),
                        white_noise_correlation(matrix),
                    )
                projection, white = structures[key]
                if table.rejected is not None:
                    projection = _without(projection, table.rejected[rows])
                yield _Piece(
                    group.uv_m,
                    table.wavelength_um[channel],
                    bandwidth_um[channel],
                    matrix,
                    projection,
                    white,
                    wrap_rad(table.phases_rad[rows, channel]),
                    np.minimum(table.errors_rad[rows, channel], _LARGEST_ERROR_RAD),
                    table.index[rows, channel],
                    epoch,
                    mjd,
                    table.dimming,
                )


def _without(projection: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """Return the combinations of orthonormal rows that are blind to the columns of `patterns`."""
    left, singular, _ = np.linalg.svd(projection @ patterns)
    return left[:, np.count_nonzero(singular > 1e-6) :].T @ projection


def white_noise_correlation(closure_matrix: np.ndarray) -> np.ndarray:
    """Return the correlations of closure phases when all baselines have equal, separate noise."""
    lengths = np.linalg.norm(closure_matrix, axis=1, keepdims=True)
    unit_rows = closure_matrix / np.maximum(lengths, 1)
    return unit_rows @ unit_rows.T


def _check_size(n_correlated: int) -> None:
    if n_correlated > MAX_CORRELATED:
        raise InputError(
            f"{n_correlated:,} closure phases are correlated with one another; the limit is "
            f"{MAX_CORRELATED:,}. Choose a narrower range of wavelength or time."
        )


def _linked(pieces: list[_Piece], correlation: Any) -> Iterator[tuple[list[_Piece], np.ndarray]]:
    """Yield each group of pieces that `correlation` links, with its part of the matrix."""
    owner = np.full(correlation.shape[0], -1)
    for number, piece in enumerate(pieces):
        owner[piece.index[piece.index >= 0]] = number
    first, second, values = find(correlation)
    in_use = (owner[first] >= 0) & (owner[second] >= 0)
    first, second, values = first[in_use], second[in_use], values[in_use]
    labels = linked_labels(len(pieces), owner[first], owner[second])
    entries = {labels[owner[first[e[0]]]]: e for e in indices_by_label(labels[owner[first]])}
    place = np.zeros(len(owner), dtype=int)
    for members in indices_by_label(labels):
        linked = [pieces[number] for number in members]
        index = np.concatenate([piece.index for piece in linked])
        _check_size(len(index))
        place[index[index >= 0]] = np.flatnonzero(index >= 0)
        stated, ours = np.eye(len(index)), entries.get(labels[members[0]], slice(0))
        stated[place[first[ours]], place[second[ours]]] = values[ours]
        yield linked, stated


def _correlated_blocks(pieces: list[_Piece], correlation: Any, notes: list[str]) -> Iterator[Block]:
    n_misordered = 0
    for linked, stated in _linked(pieces, correlation):
        used, is_misordered = complete_correlation(stated, [piece.correlation for piece in linked])
        n_misordered += is_misordered
        yield _block(linked, used, _spans([len(piece.index) for piece in linked]))
    if n_misordered:
        notes.append(
            f"In {n_misordered} of {len(pieces)} exposures and channels the file's correlations of "
            "±1/3 do not fit the order or direction of the triangles. They were worked out anew "
            "from the baselines."
        )


def complete_correlation(stated: np.ndarray, whites: list[np.ndarray]) -> tuple[np.ndarray, bool]:
    """Return the correlations to use, and whether `stated` was for another order of triangles.

    `whites` holds the `white_noise_correlation` of each exposure and channel that it spans.
    """
    spans = _spans([len(white) for white in whites])
    n_within = sum(np.count_nonzero(stated[span, span]) for span in spans)
    if n_within == len(stated):
        # Silent on the triangles of one exposure and channel, which cannot be independent.
        root = block_diagonal([_square_root(white) for white in whites])
        return root @ stated @ root, False
    if n_within < np.count_nonzero(stated):
        return stated, False
    apart = [(stated[span, span], white) for span, white in zip(spans, whites, strict=True)]
    if len(apart) > 1:
        parts = [complete_correlation(part, [white]) for part, white in apart]
        return block_diagonal([part for part, _ in parts]), any(wrong for _, wrong in parts)
    return (whites[0], True) if _is_misordered(stated, whites[0]) else (stated, False)


def _is_misordered(stated: np.ndarray, white: np.ndarray) -> bool:
    """Whether `stated` is the pattern of white noise, but for some other list of triangles.

    fouriever copies the first exposure's pattern to all, whatever the order of their rows.
    """
    thirds = 3 * np.abs(stated - np.eye(len(stated)))
    is_pattern = np.minimum(thirds, np.abs(thirds - 1)).max() < 0.02
    return bool(is_pattern and np.abs(stated - white).max() > 0.1)


def _spans(lengths: list[int]) -> list[slice]:
    return [slice(end - n, end) for n, end in zip(lengths, np.cumsum(lengths), strict=True)]


def _square_root(matrix: np.ndarray) -> np.ndarray:
    variances, modes = np.linalg.eigh(matrix)
    return modes * np.sqrt(np.maximum(variances, 0)) @ modes.T


def _block(pieces: list[_Piece], correlation: np.ndarray, spans: list[slice]) -> Block:
    """Keep each exposure and channel a snapshot, with what links them as a shared error."""
    apart = [_snapshot([p], correlation[s, s]) for p, s in zip(pieces, spans, strict=True)]
    if len(apart) == 1:
        return Block((apart[0],))
    if all(snapshot.n_data for snapshot in apart):
        roots = [np.linalg.cholesky(snapshot.covariance_rad2) for snapshot in apart]
        whitener = sparse_diagonal(
            [
                csr_array(np.linalg.solve(root, snapshot.projection) * piece.errors_rad)
                for root, snapshot, piece in zip(roots, apart, pieces, strict=True)
            ],
            format="csr",
        )
        variances, modes = np.linalg.eigh(whitener @ (whitener @ correlation).T)
        if (own := variances[0]) > 1e-6:
            is_shared = variances - own > 1e-12
            causes = modes[:, is_shared] * np.sqrt(variances[is_shared] - own)
            return Block(
                tuple(replace(s, covariance_rad2=own * s.covariance_rad2) for s in apart),
                sparse_diagonal([csr_array(root) for root in roots], format="csr") @ causes,
            )
    # Some combination across the pieces has no variance, which only one projection can drop.
    return Block((_snapshot(pieces, correlation),))


def _snapshot(pieces: list[_Piece], correlation: np.ndarray) -> Snapshot:
    def diagonal(matrices: list[np.ndarray]) -> np.ndarray:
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
        operator=diagonal([piece.closure_matrix for piece in pieces]),
        values_rad=np.concatenate([piece.phases_rad for piece in pieces]),
        wraps=True,
        projection=projection,
        covariance_rad2=covariance_rad2,
        epoch=pieces[0].epoch,
        mjd=pieces[0].mjd,
        dimming=pieces[0].dimming,
    )


def covariance_with_correlations(
    correlation: Any, index: np.ndarray, errors_rad: np.ndarray, closure_matrix: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Return the covariance of one epoch, whose values are (channels, triangles), and doubts."""
    usable, notes = errors_rad > 0, []
    rows = correlation[index[usable]]
    own = rows[:, index[usable]]
    whites = [white_noise_correlation(closure_matrix[kept]) for kept in usable if kept.any()]
    used, is_misordered = complete_correlation(own.toarray() + np.eye(usable.sum()), whites)
    if is_misordered:
        notes.append(
            "The file's correlations of ±1/3 do not fit the order or direction of the triangles. "
            "They were worked out anew from the baselines."
        )
    if rows.nnz > rows[:, index.ravel()].nnz:
        notes.append("The file's correlations between epochs are not used.")
    covariance = np.zeros((usable.size, usable.size))
    places = np.flatnonzero(usable)
    covariance[np.ix_(places, places)] = used * np.outer(errors_rad[usable], errors_rad[usable])
    return covariance, notes
