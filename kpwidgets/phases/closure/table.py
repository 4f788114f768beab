"""Tables of closure phases: which values are usable, simultaneous and correlated.

`blocks.py` makes independent observables of these tables.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from kpwidgets.phases.blocks import block_diagonal, consecutive_slices
from kpwidgets.phases.closure.triangles import (
    ROUNDING_TOLERANCE,
    TriangleGroup,
    group_as_given,
    group_by_stations,
    group_triangles,
    triangle_sides,
)
from kpwidgets.phases.tables import WAVELENGTH_RANGE_UM as WAVELENGTH_RANGE_UM
from kpwidgets.phases.tables import Table, overlapping_rows, usable_values

# The Earth's rotation moves a baseline by at most this fraction of its length in a day.
_ROTATION_RAD_PER_DAY = 2 * np.pi
# An error this large already gives a phase no weight, and a larger one would spoil the
# conditioning.
LARGEST_ERROR_RAD = 100.0
# Two rules of thumb recognise a pattern of ±1/3 that was made for other triangles. Three times each
# correlation is within the first of 0 or ±1, and one differs by the second from the true pattern.
_PATTERN_TOLERANCE = 0.02
_PATTERN_MISMATCH = 0.1


@dataclass(frozen=True, eq=False, kw_only=True)
class ClosureTable(Table):
    """Closure phases as files hold them: a `Table` with a row for each triangle and time.

    Parameters
    ----------
    uv1_m, uv2_m : ndarray, shape (n_rows, 2)
        The sides AB and BC of each triangle, east and north.
    phases_rad, errors_rad : ndarray, shape (n_rows, n_channels)
        The closure phases and their 1σ errors.
    rejected : ndarray, shape (n_rows, n_modes), optional
        Each column is a pattern over the rows that a calibration has left out of every channel.
    """

    uv1_m: np.ndarray
    uv2_m: np.ndarray
    phases_rad: np.ndarray
    errors_rad: np.ndarray
    rejected: np.ndarray | None = None

    _PER_ROW = (*Table._PER_ROW, "uv1_m", "uv2_m", "rejected")
    _PER_VALUE = (*Table._PER_VALUE, "phases_rad", "errors_rad")


def usable_phases(table: ClosureTable, dropped: Counter[str]) -> np.ndarray:
    """Return which closure phases to use, and count the others.

    Parameters
    ----------
    table : ClosureTable
        The closure phases.
    dropped : Counter
        Each unusable value adds one to this, under the first reason that applies to it.

    Returns
    -------
    ndarray of bool, shape (n_rows, n_channels)
        True for each usable value.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        sides_m = np.stack([table.uv1_m, table.uv2_m, table.uv1_m + table.uv2_m])
    return usable_values(table, table.phases_rad, table.errors_rad, sides_m, dropped)


def find_exposures(
    table: ClosureTable, rows: np.ndarray, notes: list[str]
) -> Iterator[list[tuple[TriangleGroup, bool]]]:
    """Split some rows of a table into exposures.

    Parameters
    ----------
    table : ClosureTable
        The closure phases.
    rows : ndarray of int
        The rows to use, which must have valid baselines.
    notes : list of str
        A warning is appended to this list if the triangles close only in part.

    Yields
    ------
    list of (TriangleGroup, bool)
        The exposures of one time, from the earliest. Each has its rows of the table, and whether
        they were averaged over different times, so that their baselines differ a little.
    """
    when_days = table.when_days
    sides_m = np.zeros((len(when_days), 3, 2))
    sides_m[rows] = triangle_sides(table.uv1_m[rows], table.uv2_m[rows])

    for parts in overlapping_rows(table, rows):
        together = np.concatenate(parts)
        if len(parts) > 1:
            tolerance = ROUNDING_TOLERANCE + _ROTATION_RAD_PER_DAY * np.ptp(when_days[together])
            group = group_by_stations(sides_m[together], _stations(table, together), tolerance)
            if group is not None:
                yield [(replace(group, rows=together), True)]
                continue
        for part in map(np.sort, parts):
            groups = _groups_of_one_time(table, part, sides_m[part], notes)
            yield [(replace(group, rows=part[group.rows]), False) for group in groups]


def _stations(table: ClosureTable, rows: np.ndarray) -> np.ndarray | None:
    return None if table.stations is None else table.stations[rows]


def _groups_of_one_time(
    table: ClosureTable, rows: np.ndarray, sides_m: np.ndarray, notes: list[str]
) -> list[TriangleGroup]:
    """Return the exposures among simultaneous rows. Their `rows` count from 0 among these."""
    if table.is_our_export:
        # The sides must come back as they were written. OI_CORR holds their dependences.
        return [group_as_given(sides_m)]
    return group_triangles(table.uv1_m[rows], table.uv2_m[rows], _stations(table, rows), notes)


def white_noise_correlation(closure_matrix: np.ndarray) -> np.ndarray:
    """Return the correlations of closure phases when all baselines have equal, independent noise.

    Parameters
    ----------
    closure_matrix : ndarray, shape (n_triangles, n_baselines)
        T, which adds the Fourier phases round each triangle.

    Returns
    -------
    ndarray, shape (n_triangles, n_triangles)
        T·Tᵀ/3. Two triangles that share a baseline have a correlation of ±1/3.
    """
    lengths = np.linalg.norm(closure_matrix, axis=1, keepdims=True)
    unit_rows = closure_matrix / np.maximum(lengths, 1)
    return unit_rows @ unit_rows.T


def complete_correlation(
    stated: np.ndarray, white_patterns: list[np.ndarray]
) -> tuple[np.ndarray, bool]:
    """Fill in, or correct, the correlations that a file states.

    Parameters
    ----------
    stated : ndarray, shape (n, n)
        The file's correlations, with ones on the diagonal.
    white_patterns : list of ndarray
        The `white_noise_correlation` of each exposure and channel that `stated` spans, in order.

    Returns
    -------
    correlation : ndarray, shape (n, n)
        The correlations to use.
    is_misordered : bool
        Whether some of `stated` was made for another order of triangles, and has been replaced.
    """
    spans = consecutive_slices([len(pattern) for pattern in white_patterns])
    n_within_exposures = sum(np.count_nonzero(stated[span, span]) for span in spans)

    if n_within_exposures == len(stated):
        # The file says nothing of the triangles of one exposure and channel, which cannot be
        # independent. So we combine what it does say with the pattern of white noise.
        root = block_diagonal([_square_root(pattern) for pattern in white_patterns])
        return root @ stated @ root, False

    if n_within_exposures < np.count_nonzero(stated):
        # The file states correlations both within exposures and between them, so it is complete.
        return stated, False

    if len(white_patterns) > 1:
        # Nothing links the exposures, so we judge each one alone.
        parts = []
        any_misordered = False
        for span, pattern in zip(spans, white_patterns, strict=True):
            part, is_misordered = complete_correlation(stated[span, span], [pattern])
            parts.append(part)
            any_misordered |= is_misordered
        return block_diagonal(parts), any_misordered

    if _is_misordered(stated, white_patterns[0]):
        return white_patterns[0], True
    return stated, False


def _is_misordered(stated: np.ndarray, white_pattern: np.ndarray) -> bool:
    """Whether `stated` is the pattern of white noise, but for some other list of triangles.

    fouriever copies the first exposure's pattern to all, whatever the order of their rows.
    """
    thirds = 3 * np.abs(stated - np.eye(len(stated)))
    distance_from_0_or_1 = np.minimum(thirds, np.abs(thirds - 1))
    is_a_pattern = distance_from_0_or_1.max() < _PATTERN_TOLERANCE
    return bool(is_a_pattern and np.abs(stated - white_pattern).max() > _PATTERN_MISMATCH)


def _square_root(matrix: np.ndarray) -> np.ndarray:
    """Return the symmetric square root of a covariance, which may be singular."""
    variances, modes = np.linalg.eigh(matrix)
    return (modes * np.sqrt(np.maximum(variances, 0))) @ modes.T


def covariance_with_correlations(
    correlation: csr_array, index: np.ndarray, errors_rad: np.ndarray, closure_matrix: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Return the covariance of one epoch's closure phases, from a file's correlations.

    Parameters
    ----------
    correlation : sparse array
        The correlations among all of the file's values: symmetric, with an empty diagonal.
    index : ndarray of int, shape (n_channels, n_triangles)
        The row of `correlation` that belongs to each of the epoch's values.
    errors_rad : ndarray, shape (n_channels, n_triangles)
        The 1σ errors, with 0 for a value that is not usable.
    closure_matrix : ndarray, shape (n_triangles, n_baselines)
        T.

    Returns
    -------
    covariance_rad2 : ndarray, shape (n_channels·n_triangles, n_channels·n_triangles)
        The covariance, with zeros for the values that are not usable.
    notes : list of str
        Warnings about the correlations that were replaced or left out.
    """
    usable = errors_rad > 0
    with_all_values = correlation[index[usable]]
    stated = with_all_values[:, index[usable]].toarray() + np.eye(usable.sum())
    patterns = [white_noise_correlation(closure_matrix[kept]) for kept in usable if kept.any()]
    completed, is_misordered = complete_correlation(stated, patterns)

    notes = []
    if is_misordered:
        notes.append(
            "The file's correlations of ±1/3 do not fit the order or direction of the triangles. "
            "They were worked out anew from the baselines."
        )
    n_within_epoch = with_all_values[:, index.ravel()].nnz
    if with_all_values.nnz > n_within_epoch:
        notes.append("The file's correlations between epochs are not used.")

    covariance_rad2 = np.zeros((usable.size, usable.size))
    rows = np.flatnonzero(usable)
    usable_rad = errors_rad[usable]
    covariance_rad2[np.ix_(rows, rows)] = completed * np.outer(usable_rad, usable_rad)
    return covariance_rad2, notes
