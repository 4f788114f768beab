"""The pieces of `KernelPhases`: snapshots, and blocks of snapshots that share an error."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.base.sky import wrap_rad

# The kinds of snapshot: what its operator acts on at each baseline.
PHASES = "phases"
SQUARED_VISIBILITIES = "squared visibilities"

# No telescope in use is wider than the first, and none that is planned is wider than the second.
_LARGEST_MIRROR_M = 11.0
_LARGEST_TELESCOPE_M = 40.0
_MOST_BASELINES_OF_AN_ARRAY = 15  # six telescopes
_SAME_BASELINE = 0.02  # as a share of the longest

# A variance this far below the typical one is rounding error, even in a file of single precision.
_NULL_VARIANCE = 1e-7
# An eigenvalue this far below the largest is the rounding error of double precision.
_EIGENVALUE_ROUNDING = 1e-14
# Rounding can make a variance slightly negative. We refuse a matrix with one that is negative by
# more than this fraction of the largest. It is a rule of thumb.
_NEGATIVE_VARIANCE_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot:
    """The observables of one epoch or image set, usually in one channel.

    Attributes
    ----------
    uv_m : ndarray, shape (n_uv, 2)
        The baselines on the sky, east and north, in metres.
    wavelength_um, bandwidth_um : ndarray, shape (n_uv,)
        The centre and full width of each baseline's top-hat channel, in microns. A width of 0
        means no bandwidth smearing.
    operator : ndarray, shape (n_observables, n_uv)
        The matrix that takes Fourier phases to the observables: the paper's T or K.
    values_rad : ndarray, shape (n_observables,)
        The measured closure or kernel phases, in radians.
    wraps : bool
        True for closure phases, whose residuals wrap at ±π before they are projected.
    projection : ndarray, shape (n_data, n_observables)
        Orthonormal rows that pick the independent combinations: the paper's P (section 4.2).
    covariance_rad2 : ndarray, shape (n_data, n_data)
        The covariance of those combinations, in rad², without the errors that the block shares.
        It is positive definite.
    epoch : str, default ""
        The name of the epoch or image set. The channels of one epoch have the same name.
    mjd : float, default NaN
        The modified Julian date, or NaN when it is unknown.
    dimming : (float, float), default (0, 0)
        The attenuation by the window on the frames, as (a, b) in mas⁻² and mas⁻⁴. A source r mas
        from the star keeps exp(−a·r² − b·r⁴) of its flux.
    kind : {"phases", "squared visibilities"}, default "phases"
        What the operator acts on. For squared visibilities it is the identity, nothing wraps, and
        the values and their covariance have no unit, whatever their names say.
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
    kind: str = PHASES

    @property
    def is_amplitude(self) -> bool:
        """Whether the observables are squared visibilities."""
        return self.kind == SQUARED_VISIBILITIES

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
    snapshots : tuple of Snapshot
        The snapshots, all of one kind, whose independent observables add up to n_data.
    shared_rad : ndarray, shape (n_data, n_causes), or None
        The 1σ effect, in radians, of each common cause of error, such as a calibrator's noise.
        The default, None, means that the snapshots share no error.
    """

    snapshots: tuple[Snapshot, ...]
    shared_rad: np.ndarray | None = None

    @property
    def is_amplitude(self) -> bool:
        """Whether the observables are squared visibilities."""
        return self.snapshots[0].is_amplitude

    @property
    def covariance_rad2(self) -> np.ndarray:
        """The full covariance of the block's independent observables, shape (n_data, n_data)."""
        own_rad2 = block_diagonal([snapshot.covariance_rad2 for snapshot in self.snapshots])
        if self.shared_rad is None:
            return own_rad2
        return own_rad2 + self.shared_rad @ self.shared_rad.T


def is_single_telescope(snapshots: Sequence[Snapshot]) -> bool:
    """Return whether some snapshots come from a mask or a full pupil, and not from an array.

    A compact array can be as small as a giant telescope, but it has fewer apertures than a mask.
    """
    geometries = {each.uv_m.tobytes(): each for each in snapshots}.values()
    longest_m = max(np.linalg.norm(each.uv_m, axis=1).max() for each in geometries)
    if not _LARGEST_MIRROR_M < longest_m < _LARGEST_TELESCOPE_M:
        return bool(longest_m <= _LARGEST_MIRROR_M)
    return any(
        not (each.wraps or each.is_amplitude)
        or any(each.dimming)
        or _n_baselines(each.uv_m / longest_m) > _MOST_BASELINES_OF_AN_ARRAY
        for each in geometries
    )


def _n_baselines(uv: np.ndarray) -> int:
    """Count the baselines, of length up to 1. Those that differ only by a little count once."""
    points = uv @ [1, 1j]
    apart = np.minimum(np.abs(points[:, None] - points), np.abs(points[:, None] + points))
    repeats_earlier = np.tril(apart < _SAME_BASELINE, -1).any(axis=1)
    return int(np.sum(~repeats_earlier))


def measured_beside(snapshot: Snapshot, model_rad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a snapshot's observables and a model's, in radians, as a plot should show them.

    We add to the model only the part of the residual that counts towards χ². So neither a wrap
    at ±π nor a mode that a calibration rejected looks like a misfit.
    """
    if snapshot.wraps:
        model_rad = wrap_rad(model_rad)
        residual_rad = wrap_rad(snapshot.values_rad - model_rad)
    else:
        residual_rad = snapshot.values_rad - model_rad
    counted_rad = snapshot.projection.T @ (snapshot.projection @ residual_rad)
    return model_rad + counted_rad, model_rad


def errors_of_observables(block: Block) -> np.ndarray:
    """Return the 1σ error of each observable of a block, in radians, with its shared errors."""
    spans = consecutive_slices([snapshot.n_data for snapshot in block.snapshots])
    errors_rad = []
    for snapshot, span in zip(block.snapshots, spans, strict=True):
        # The diagonal of Pᵀ·C·P, without the rest of that matrix.
        projection = snapshot.projection
        variance_rad2 = np.sum(projection * (snapshot.covariance_rad2 @ projection), axis=0)
        if block.shared_rad is not None:
            shared_rad = projection.T @ block.shared_rad[span]
            variance_rad2 = variance_rad2 + np.sum(shared_rad**2, axis=1)
        errors_rad.append(np.sqrt(np.abs(variance_rad2)))
    return np.concatenate(errors_rad)


def block_diagonal(matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Return one matrix that has these along its diagonal, and zeros elsewhere."""
    from scipy.linalg import block_diag

    return block_diag(*matrices)


def project_covariance(
    projection: np.ndarray, covariance_rad2: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Carry a covariance through a projection, leaving out combinations that have no variance.

    Parameters
    ----------
    projection : ndarray, shape (n_independent, n_observables)
        Orthonormal rows: the paper's P₁.
    covariance_rad2 : ndarray, shape (n_observables, n_observables)
        The covariance of the observables, which may be singular.

    Returns
    -------
    projection : ndarray, shape (n_data, n_observables)
        The projection as given, or a smaller one if some combinations have no variance.
    covariance_rad2 : ndarray, shape (n_data, n_data)
        The covariance of its combinations, which is positive definite.

    Raises
    ------
    InputError
        If a combination has a clearly negative variance.
    """
    # These are the steps of `core.independent_kernel`, but that function hides negative variances,
    # which we must see. tests/core/test_phases_and_core.py compares the two.
    projected_rad2 = projection @ covariance_rad2 @ projection.T
    projected_rad2 = (projected_rad2 + projected_rad2.T) / 2
    variances_rad2, modes = np.linalg.eigh(projected_rad2)

    # We judge by the typical variance, so that one huge error bar does not hide all the others.
    typical_rad2 = np.median(np.abs(np.diag(covariance_rad2)))
    largest_rad2 = variances_rad2.max(initial=0)
    floor_rad2 = max(_NULL_VARIANCE * typical_rad2, _EIGENVALUE_ROUNDING * largest_rad2)
    if variances_rad2.min(initial=0) < -_NEGATIVE_VARIANCE_TOLERANCE * largest_rad2:
        raise InputError(
            "The covariance has negative variances, so it is not a covariance. "
            "Check the order of its rows, or give plain errors."
        )

    kept = variances_rad2 > floor_rad2
    if kept.all():
        return projection, projected_rad2
    return modes[:, kept].T @ projection, np.diag(variances_rad2[kept])


def consecutive_slices(lengths: Sequence[int]) -> list[slice]:
    """Return the slice that each part takes up when parts of these lengths lie end to end."""
    slices = []
    start = 0
    for length in lengths:
        slices.append(slice(start, start + length))
        start += length
    return slices
