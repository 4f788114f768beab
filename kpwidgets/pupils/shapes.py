"""Plane geometry for holes and segments. Points lie along a last axis of length 2."""

import numpy as np
from numpy.typing import ArrayLike

SHAPES = ("round", "hexagon")


def rotate(xy: ArrayLike, angle_deg: float) -> np.ndarray:
    """Turn points about the origin, from +x towards +y."""
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return np.asarray(xy, dtype=float) @ np.array([[cos, sin], [-sin, cos]])


def reach(offsets: np.ndarray, shape: str, angle_deg: float = 0.0) -> np.ndarray:
    """Return half the width of the smallest centred shape that holds each point.

    At an angle of 0 a hexagon's flats face ±y.
    """
    if shape == "round":
        return np.hypot(offsets[..., 0], offsets[..., 1])
    x, y = np.moveaxis(np.abs(rotate(offsets, -angle_deg)), -1, 0)
    return np.maximum(y, x * (np.sqrt(3) / 2) + y / 2)


def outline(shape: str, angle_deg: float = 0.0) -> np.ndarray:
    """Return a closed line round a shape of unit diameter, flat to flat for a hexagon."""
    n_corners, radius = (48, 0.5) if shape == "round" else (6, 1 / np.sqrt(3))
    angles_rad = np.radians(angle_deg) + np.linspace(0, 2 * np.pi, n_corners + 1)
    return radius * np.stack([np.cos(angles_rad), np.sin(angles_rad)], axis=-1)


def unit_area(shape: str) -> float:
    """Return the area of a shape of unit diameter."""
    return np.pi / 4 if shape == "round" else float(np.sqrt(3) / 2)


def square_grid(steps: np.ndarray) -> np.ndarray:
    """Return every pair (x, y) of the steps, shape (n², 2), with x running fastest."""
    return np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
