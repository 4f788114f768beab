"""What follows from the places of a mask's holes: its triangles and its faults."""

from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, check_array
from kpwidgets.pupils.shapes import reach

MAX_HOLES = 64
_JUST_UNDER = 1 - 1e-9


def checked_holes(holes: Any, may_be_none: bool) -> np.ndarray:
    """Return the centres of a mask's holes as an array, if they can make a mask."""
    is_empty = isinstance(holes, list | tuple | np.ndarray) and np.iterable(holes) and not [*holes]
    holes_m = np.zeros((0, 2)) if is_empty else check_array("holes_m", holes, (None, 2))
    if is_empty and may_be_none:
        return holes_m
    if not 3 <= len(holes_m) <= MAX_HOLES:
        raise InputError(
            f"A mask needs at least 3 holes to close a triangle, and the limit is {MAX_HOLES}; "
            f"got {len(holes_m)}. {'Add' if len(holes_m) < 3 else 'Remove'} some."
        )
    if np.abs(holes_m).max() > 1e9:
        raise InputError("A hole lies over 10⁹ m from the centre. Check the coordinates.")
    first, second = np.triu_indices(len(holes_m), 1)
    apart_m = np.hypot(*(holes_m[second] - holes_m[first]).T)
    if apart_m.min() <= 5e-4 * apart_m.max():
        closest = apart_m.argmin()
        raise InputError(
            f"Holes {first[closest] + 1} and {second[closest] + 1} coincide. Move or remove one."
        )
    return holes_m


def closure_matrix(holes_m: np.ndarray, triangles: np.ndarray, uv_m: np.ndarray) -> np.ndarray:
    """Return T, which adds the phases of the baselines `uv_m` round each triangle."""
    both_m, positions_m = np.concatenate([uv_m, -uv_m]) @ [1, 1j], holes_m @ [1, 1j]
    nearest = np.array([np.abs((positions_m - p)[:, None] - both_m).argmin(1) for p in positions_m])
    matrix = np.zeros((len(triangles), len(uv_m)))
    for start, end in ((0, 1), (1, 2), (2, 0)) if len(triangles) else ():
        backward, column = np.divmod(nearest[triangles[:, start], triangles[:, end]], len(uv_m))
        matrix[np.arange(len(matrix)), column] += 1 - 2 * backward
    return matrix


def overlapping_baselines(holes_m: np.ndarray, diameter_m: np.ndarray) -> np.ndarray:
    """For each pair of holes (i < j): is another baseline within a hole's diameter of it?"""
    first, second = np.triu_indices(len(holes_m), 1)
    uv_m = (holes_m[second] - holes_m[first]) @ [1, 1j]
    size_m = (diameter_m[first] + diameter_m[second]) / 2
    gap_m = np.abs(uv_m[:, None] - uv_m)
    np.fill_diagonal(gap_m, np.inf)
    gap_m = np.minimum(gap_m, np.abs(uv_m[:, None] + uv_m))
    return (gap_m < (size_m[:, None] + size_m) / 2 * _JUST_UNDER).any(axis=1)


def touching(
    holes_m: np.ndarray, diameter_m: np.ndarray, shape: str, angle_deg: float
) -> np.ndarray:
    """For each hole: does it overlap another?"""
    apart_m = reach(holes_m[:, None] - holes_m, shape, angle_deg)
    np.fill_diagonal(apart_m, np.inf)
    return (apart_m < (diameter_m[:, None] + diameter_m) / 2 * _JUST_UNDER).any(axis=1)
