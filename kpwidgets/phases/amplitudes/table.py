"""Tables of squared visibilities: which values are usable, and whether a table is worth using.

`from_tables.py` makes blocks of these tables.
"""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from kpwidgets.phases.tables import Table, usable_values

WILD = "far outside 0 to 1"
REPEATED = "repeated"

# Noise and a poor calibration take a value a little outside 0 to 1. It is wild if it is further
# out than both of the first two limits, or than the third. All three are rules of thumb.
_ORDINARY_EXCESS = 0.5
_ORDINARY_EXCESS_SIGMA = 3.0
_LARGEST_EXCESS = 10.0
# If over this fraction of a table is wild, its scale is wrong, and so are its other values.
_MOST_WILD_FRACTION = 0.25
# Fewer values than this may be equal by chance.
_FEWEST_TELLING = 3
# What each reason for dropping a value says of a table that has no other kind.
_ALL_DROPPED = {
    "flagged": "are flagged",
    "not finite": "are NaN or infinite, or their errors are",
    "error not positive": "lack a positive error",
    "no valid baseline": "lack a valid baseline",
    "no valid wavelength": "lack a valid wavelength",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class AmplitudeTable(Table):
    """Squared visibilities as files hold them: a `Table` with a row for each baseline and time.

    Parameters
    ----------
    uv_m : ndarray, shape (n_rows, 2)
        The baselines, east and north.
    values, errors : ndarray, shape (n_rows, n_channels)
        The squared visibilities and their 1σ errors.
    """

    uv_m: np.ndarray
    values: np.ndarray
    errors: np.ndarray

    _PER_ROW = (*Table._PER_ROW, "uv_m")
    _PER_VALUE = (*Table._PER_VALUE, "values", "errors")


def usable_amplitudes(table: AmplitudeTable, dropped: Counter[str]) -> np.ndarray:
    """Return which calibrated squared visibilities to use, and count the others.

    Parameters
    ----------
    table : AmplitudeTable
        The squared visibilities.
    dropped : Counter
        Each unusable value adds one to this, under the first reason that applies to it.

    Returns
    -------
    ndarray of bool, shape (n_rows, n_channels)
        True for each usable value.
    """
    usable = _measured(table, dropped)
    faults = {WILD: _is_wild(table)}
    if not table.is_our_export:  # whose repeats were in the data, and must come back
        faults[REPEATED] = _is_repeated(table)
    for reason, faulty in faults.items():
        dropped[reason] += int((usable & faulty).sum())
        usable &= ~faulty
    return usable


def _measured(table: AmplitudeTable, dropped: Counter[str]) -> np.ndarray:
    """Return which values are numbers with an error, a baseline and a channel, and no flag."""
    return usable_values(table, table.values, table.errors, table.uv_m[None], dropped)


def _is_wild(table: AmplitudeTable) -> np.ndarray:
    """Return which values lie too far outside 0 to 1 to be squared visibilities."""
    excess = np.maximum(-table.values, table.values - 1)
    is_beyond_noise = excess / _ORDINARY_EXCESS_SIGMA > table.errors
    return ((excess > _ORDINARY_EXCESS) & is_beyond_noise) | (excess > _LARGEST_EXCESS)


def _is_repeated(table: AmplitudeTable) -> np.ndarray:
    """Return, as a column, which rows are copies of an earlier one, with its time and baseline."""
    # These describe a baseline whichever way it points.
    has_like_signs = np.sign(table.uv_m).prod(axis=1) > 0
    columns = [table.when_days, np.abs(table.uv_m), has_like_signs]
    contents = np.column_stack([*columns, table.values, table.errors, table.flags])
    first_rows: dict[bytes, int] = {}
    originals = [first_rows.setdefault(each.tobytes(), row) for row, each in enumerate(contents)]
    return (np.array(originals) != np.arange(len(contents)))[:, None]


def why_unusable(table: AmplitudeTable) -> str:
    """Return why a whole table must be left out, or "" if it need not be.

    Parameters
    ----------
    table : AmplitudeTable
        The squared visibilities, of which there must be at least one.

    Returns
    -------
    str
        A clause such as "all 300 squared visibilities are flagged".
    """
    dropped: Counter[str] = Counter()
    measured = _measured(table, dropped)
    all_of_them = f"all {measured.size} squared visibilities"
    if not measured.any():
        causes = [_ALL_DROPPED[reason] for reason, count in dropped.items() if count]
        return f"{all_of_them} {' or '.join(causes)}"

    values = table.values[measured]
    is_telling = len(values) >= _FEWEST_TELLING or values[0] in (0, 1)
    if is_telling and (values == values[0]).all():
        return f"all {len(values)} squared visibilities are {values[0]:g}, so are placeholders"
    n_wild = int(_is_wild(table)[measured].sum())
    if n_wild > _MOST_WILD_FRACTION * len(values):
        return (
            f"{n_wild} of {len(values)} squared visibilities are {WILD} "
            f"(they run from {values.min():.3g} to {values.max():.3g})"
        )
    return ""


def mean_of_integrations(table: AmplitudeTable) -> AmplitudeTable:
    """Return the mean of each row of squared visibilities, with its standard error.

    Parameters
    ----------
    table : AmplitudeTable
        A table whose columns are integrations of one channel, as in JWST's ``amimulti-oi``.

    Returns
    -------
    AmplitudeTable
        A table of one column. A row with fewer than two usable integrations gets an error of 0.
    """
    usable = np.isfinite(table.values) & ~table.flags
    counts = usable.sum(axis=1, keepdims=True)
    means = np.sum(table.values, axis=1, where=usable, keepdims=True) / np.maximum(counts, 1)
    squares = np.sum((table.values - means) ** 2, axis=1, where=usable, keepdims=True)
    return replace(
        table,
        values=np.where(counts > 0, means, np.nan),
        errors=np.sqrt(squares / np.maximum(counts * (counts - 1), 1)),
        flags=np.array(table.flags.all(axis=1, keepdims=True)),
        wavelength_um=table.wavelength_um[:1],
        bandwidth_um=table.bandwidth_um[:1],
        index=np.full(means.shape, -1),
    )
