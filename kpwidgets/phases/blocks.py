"""The pieces of `KernelPhases`: snapshots, and blocks of snapshots that share an error."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kpwidgets.base.errors import InputError

# Variances this far below the largest are rounding, even in a file of single precision.
_NULL_VARIANCE = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot:
    """The observables of one epoch or image set, usually in one channel.

    Attributes
    ----------
    uv_m : ndarray, shape (n_uv, 2)
        Baselines on the sky, east and north.
    wavelength_um, bandwidth_um : ndarray, shape (n_uv,)
        The top-hat channel of each baseline. A width of 0 means no smearing.
    operator : ndarray, shape (n_observables, n_uv)
        Takes Fourier phases to the observables: the paper's T or K.
    values_rad : ndarray, shape (n_observables,)
    wraps : bool
        True for closure phases, whose residuals wrap at ±π before they are projected.
    projection : ndarray, shape (n_data, n_observables)
        Orthonormal rows that pick the independent combinations: the paper's P (section 4.2).
    covariance_rad2 : ndarray, shape (n_data, n_data)
        Of those combinations, without what the block shares. Positive definite.
    epoch : str
        Names the epoch or image set. The channels of one epoch have the same name.
    mjd : float
        NaN when unknown.
    dimming : (float, float)
        The window on the frames dims a source r mas from the star by exp(−a·r² − b·r⁴).
    """

    uv_m: np.ndarray
    wavelength_um: np.ndarray
    bandwidth_um: np.ndarray
    operator: np.ndarray
    values_rad: np.ndarray
    wraps: bool
    projection: np.ndarray
    covariance_rad2: np.ndarray
    epoch: str = ""
    mjd: float = np.nan
    dimming: tuple[float, float] = (0.0, 0.0)

    @property
    def n_data(self) -> int:
        """The number of independent observables."""
        return len(self.projection)


@dataclass(frozen=True, eq=False, repr=False)
class Block:
    """Snapshots whose errors are independent of every other block's.

    The block's covariance is that of each snapshot along the diagonal, plus
    ``shared_rad @ shared_rad.T``. Keeping the shared part as a factor lets the cost grow in
    proportion to the number of image sets.

    Attributes
    ----------
    shared_rad : ndarray, shape (n_data, n_causes), or None
        The 1σ effect of each common cause of error, such as a calibrator's noise.
    """

    snapshots: tuple[Snapshot, ...]
    shared_rad: np.ndarray | None = None

    @property
    def covariance_rad2(self) -> np.ndarray:
        """The full covariance of the block's independent observables."""
        own = block_diagonal([snapshot.covariance_rad2 for snapshot in self.snapshots])
        return own if self.shared_rad is None else own + self.shared_rad @ self.shared_rad.T


def block_diagonal(matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Return the matrices along the diagonal of one."""
    from scipy.linalg import block_diag

    return block_diag(*matrices)


def project_covariance(
    projection: np.ndarray, covariance_rad2: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Carry a covariance through a projection, leaving out combinations that have no variance."""
    projected = projection @ covariance_rad2 @ projection.T
    projected = (projected + projected.T) / 2
    variances, modes = np.linalg.eigh(projected)
    # Judged by the typical variance, so that one huge error bar does not hide all the others.
    typical = np.median(np.abs(np.diag(covariance_rad2)))
    floor = max(_NULL_VARIANCE * typical, 1e-14 * variances.max(initial=0))
    if variances.min(initial=0) < -1e-3 * variances.max(initial=0):
        raise InputError(
            "The covariance has negative variances, so it is not a covariance. "
            "Check the order of its rows, or give plain errors."
        )
    kept = variances > floor
    if kept.all():
        return projection, projected
    return modes[:, kept].T @ projection, np.diag(variances[kept])
