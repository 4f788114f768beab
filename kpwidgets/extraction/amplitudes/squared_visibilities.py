"""`SquaredVisibilities`: the uncalibrated amplitudes of each frame of one set."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class SquaredVisibilities:
    """The squared visibilities of one image set, without the bias of photon and read noise.

    Attributes
    ----------
    values : ndarray, shape (n_frames, n_uv)
        V² in each frame, which noise can make negative. From frames, a single star that is seen
        through a perfect pupil gives about 1.
    uv_m : ndarray, shape (n_uv, 2)
        The baselines on the sky, east and north.
    wavelength_um, bandwidth_um : ndarray, shape (n_uv,)
        The channel of each baseline. A width of 0 means no smearing.
    noise : callable or None
        Returns one frame's covariance: from the pixels' noise, or as a file states it.
    """

    values: np.ndarray
    uv_m: np.ndarray
    wavelength_um: np.ndarray
    bandwidth_um: np.ndarray
    noise: Callable[[], np.ndarray] | None = None

    @cached_property
    def mean(self) -> np.ndarray:
        """V², averaged over the frames, shape (n_uv,)."""
        return self.values.mean(axis=0)

    @cached_property
    def frame_covariance(self) -> np.ndarray | None:
        """One frame's covariance from `noise`, or None: shape (n_uv, n_uv)."""
        return self.noise() if self.noise else None

    @cached_property
    def error(self) -> np.ndarray:
        """The 1σ error of `mean`: from the frames' scatter or, for a single frame, from `noise`."""
        n_frames = len(self.values)
        if n_frames > 1:
            return self.values.std(axis=0, ddof=1) / np.sqrt(n_frames)
        if self.frame_covariance is None:
            return np.zeros_like(self.mean)
        return np.sqrt(np.diag(self.frame_covariance))
