"""Plane geometry for holes and segments. Points lie along a last axis of length 2.

A hexagon's diameter is measured from flat to flat. At an angle of 0 its flats face ±y.
"""

import numpy as np
from numpy.typing import ArrayLike

SHAPES = ("round", "hexagon")

# The outline of a circle is a polygon with this many corners.
_CORNERS_OF_CIRCLE = 48


def rotate(xy: ArrayLike, angle_deg: float) -> np.ndarray:
    """Rotate points of shape (..., 2) about the origin, from +x towards +y."""
    cos = np.cos(np.radians(angle_deg))
    sin = np.sin(np.radians(angle_deg))
    return np.asarray(xy, dtype=float) @ np.array([[cos, sin], [-sin, cos]])


def radial_extent(offsets: np.ndarray, shape: str, angle_deg: float = 0.0) -> np.ndarray:
    """Return half the diameter of the smallest centred shape that holds each point.

    So a point is inside a hole if this is at most half the hole's diameter.

    Parameters
    ----------
    offsets : ndarray, shape (..., 2)
        The points, measured from the shape's centre.
    shape : {"round", "hexagon"}
        The shape.
    angle_deg : float, default 0
        The rotation of a hexagon, from +x towards +y.

    Returns
    -------
    ndarray, shape (...)
        The half diameters, in the unit of `offsets`. For a circle they are the distances.
    """
    if shape == "round":
        return np.hypot(offsets[..., 0], offsets[..., 1])
    # By symmetry one quadrant is enough. In it, one flat faces +y and one faces 30° from +x.
    x, y = np.moveaxis(np.abs(rotate(offsets, -angle_deg)), -1, 0)
    return np.maximum(y, x * (np.sqrt(3) / 2) + y / 2)


def outline(shape: str, angle_deg: float = 0.0) -> np.ndarray:
    """Return a closed line round a centred shape of unit diameter.

    Parameters
    ----------
    shape : {"round", "hexagon"}
        The shape.
    angle_deg : float, default 0
        Its rotation, from +x towards +y.

    Returns
    -------
    ndarray, shape (n_corners + 1, 2)
        The corners. The last repeats the first.
    """
    if shape == "round":
        n_corners = _CORNERS_OF_CIRCLE
        radius = 0.5
    else:
        n_corners = 6
        radius = 1 / np.sqrt(3)
    angles_rad = np.radians(angle_deg) + np.linspace(0, 2 * np.pi, n_corners + 1)
    return radius * np.stack([np.cos(angles_rad), np.sin(angles_rad)], axis=-1)


def unit_area(shape: str) -> float:
    """Return the area of a shape of unit diameter."""
    return np.pi / 4 if shape == "round" else float(np.sqrt(3) / 2)


def square_grid(steps: np.ndarray) -> np.ndarray:
    """Return every pair (x, y) of the n steps, shape (n², 2), with x running fastest."""
    return np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
