"""What follows from the positions of a mask's holes: its triangles and its faults."""

import numpy as np

from kpwidgets.base.errors import InputError, check_array
from kpwidgets.pupils.shapes import radial_extent

MAX_HOLES = 64
# Two holes coincide if they are closer than this fraction of the longest baseline. It is a rule
# of thumb, somewhat above the tolerance at which `kernel.py` merges baselines.
_SAME_POSITION = 5e-4
# Holes or baselines that just touch do not overlap, whatever the rounding error.
_JUST_UNDER = 1 - 1e-9


def checked_holes(holes: object, may_be_empty: bool) -> np.ndarray:
    """Return the centres of a mask's holes, shape (n_holes, 2), or raise `InputError`.

    `may_be_empty` allows a list of no holes, which stands for a full aperture.
    """
    holes_m = np.zeros((0, 2)) if _is_empty(holes) else check_array("holes_m", holes, (None, 2))
    if _is_empty(holes) and may_be_empty:
        return holes_m

    if not 3 <= len(holes_m) <= MAX_HOLES:
        remedy = "Add some." if len(holes_m) < 3 else "Remove some."
        raise InputError(
            f"A mask needs at least 3 holes to close a triangle, and the limit is {MAX_HOLES}; "
            f"got {len(holes_m)}. {remedy}"
        )
    if np.abs(holes_m).max() > 1e9:
        raise InputError("A hole lies over 10⁹ m from the centre. Check the coordinates.")

    first, second = np.triu_indices(len(holes_m), 1)
    apart_m = np.hypot(*(holes_m[second] - holes_m[first]).T)
    if apart_m.min() <= _SAME_POSITION * apart_m.max():
        closest = apart_m.argmin()
        raise InputError(
            f"Holes {first[closest] + 1} and {second[closest] + 1} coincide. Move or remove one."
        )
    return holes_m


def _is_empty(holes: object) -> bool:
    """Return whether this is a list, tuple or array with no rows."""
    if isinstance(holes, np.ndarray):
        return holes.shape[:1] == (0,)
    return isinstance(holes, list | tuple) and not holes


def _as_complex(xy: np.ndarray) -> np.ndarray:
    """Return points as x + iy, so that `np.abs` of a difference is a distance."""
    return xy @ [1, 1j]


def closure_matrix(holes_m: np.ndarray, triangles: np.ndarray, uv_m: np.ndarray) -> np.ndarray:
    """Return T, which adds the phases of the baselines round each triangle of holes.

    Parameters
    ----------
    holes_m : ndarray, shape (n_holes, 2)
        The centres of the holes.
    triangles : ndarray of int, shape (n_triangles, 3)
        The holes of each triangle.
    uv_m : ndarray, shape (n_baselines, 2)
        The distinct baselines, in any order and either direction.

    Returns
    -------
    ndarray, shape (n_triangles, n_baselines)
        T.
    """
    # `core.closure_matrix` gives each pair of holes its own column. Here each pair looks up its
    # baseline, so a redundant or sampled mask works too. tests/core/test_pupils_and_core.py holds
    # the two together.
    matrix = np.zeros((len(triangles), len(uv_m)))
    if not len(triangles):
        return matrix

    # nearest[i, j] is the entry of `both_ways_m` that runs from hole i to hole j.
    both_ways_m = _as_complex(np.concatenate([uv_m, -uv_m]))
    centres_m = _as_complex(holes_m)
    nearest = np.empty((len(holes_m), len(holes_m)), dtype=int)
    for hole, centre_m in enumerate(centres_m):
        to_others_m = centres_m - centre_m
        nearest[hole] = np.abs(to_others_m[:, None] - both_ways_m).argmin(axis=1)

    rows = np.arange(len(triangles))
    for start, end in ((0, 1), (1, 2), (2, 0)):
        side = nearest[triangles[:, start], triangles[:, end]]
        # A side that runs against its baseline has the opposite phase.
        is_reversed, column = np.divmod(side, len(uv_m))
        matrix[rows, column] += np.where(is_reversed, -1, 1)
    return matrix


def overlapping_baselines(holes_m: np.ndarray, diameter_m: np.ndarray) -> np.ndarray:
    """Return, for each pair of holes (i < j), whether another baseline is within a diameter."""
    first, second = np.triu_indices(len(holes_m), 1)
    uv_m = _as_complex(holes_m[second] - holes_m[first])
    pair_diameter_m = (diameter_m[first] + diameter_m[second]) / 2

    gap_m = np.abs(uv_m[:, None] - uv_m)
    np.fill_diagonal(gap_m, np.inf)
    # Each baseline also appears at minus itself in the uv plane.
    gap_m = np.minimum(gap_m, np.abs(uv_m[:, None] + uv_m))
    needed_m = (pair_diameter_m[:, None] + pair_diameter_m) / 2
    return (gap_m < needed_m * _JUST_UNDER).any(axis=1)


def touching(
    holes_m: np.ndarray, diameter_m: np.ndarray, shape: str, angle_deg: float
) -> np.ndarray:
    """Return, for each hole, whether it overlaps another."""
    apart_m = radial_extent(holes_m[:, None] - holes_m, shape, angle_deg)
    np.fill_diagonal(apart_m, np.inf)
    needed_m = (diameter_m[:, None] + diameter_m) / 2
    return (apart_m < needed_m * _JUST_UNDER).any(axis=1)
