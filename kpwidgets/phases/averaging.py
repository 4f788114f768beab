"""Average the frames of phases that a file holds, and find the error of their mean.

Kernel phases come as a `Series`, whose frames of one sky angle get a weighted mean. Closure phases
wrap at ±π, so their integrations get a circular mean.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kpwidgets.base.sky import to_sky_matrix, wrap_rad
from kpwidgets.core.kernel import independent_projection
from kpwidgets.phases.closure.table import ClosureTable
from kpwidgets.phases.frame_noise import frame_covariance

# Frames within this sky angle are averaged. A rule of thumb: it moves a companion by under 1% of
# its separation.
SAME_ANGLE_DEG = 0.5
# A covariance is measured from frames with no gaps. So that one patchy kernel phase does not cost
# most of the frames, it needs this fraction of the frames that the most complete one has. A rule of
# thumb.
_LEAST_COMPLETENESS = 0.8
# A value with this much of the weight all but sets the mean, so its residual says little about the
# scatter. A rule of thumb.
_DOMINANT_WEIGHT = 0.9
# The rms of more residuals than this is known to 10%, which is 1/√(2n).
_FEWEST_RESIDUALS = 50
# The frames get a note if they scatter this many times as much as their errors allow. That is five
# times those 10% above 1.
_SCATTER_WORTH_A_NOTE = 1.5
_TINY = 1e-300  # keeps 0/0 at 0


@dataclass(frozen=True, eq=False)
class Series:
    """One data set of a file: frames of kernel phases, in one or more channels.

    Attributes
    ----------
    star : str
        The star's name, or "".
    uv_m : ndarray, shape (n_baselines, 2)
        The baselines, in the detector's axes.
    kernel : ndarray, shape (n_kernel, n_baselines)
        K, which takes Fourier phases to kernel phases.
    values_rad : ndarray, shape (n_frames, n_channels, n_kernel)
        The kernel phases.
    stated_rad2 : ndarray or None
        The errors of each frame and channel: variances shaped like the values, or covariances with
        one more axis of n_kernel. None if the file states no errors.
    wavelength_um, bandwidth_um : ndarray, shape (n_channels,)
        The centre and width of each channel.
    pa_deg : ndarray, shape (n_frames,)
        The sky angle: the position angle of the detector's +y in each frame.
    mjd : ndarray, shape (n_frames,)
        Each frame's time, or NaN.
    notes : tuple of str
        Warnings for the user.
    dimming : (float, float)
        The window's attenuation of a source, as in a `Snapshot`.
    """

    star: str
    uv_m: np.ndarray
    kernel: np.ndarray
    values_rad: np.ndarray
    stated_rad2: np.ndarray | None
    wavelength_um: np.ndarray
    bandwidth_um: np.ndarray
    pa_deg: np.ndarray
    mjd: np.ndarray
    notes: tuple[str, ...]
    dimming: tuple[float, float]

    @property
    def variances_rad2(self) -> np.ndarray:
        """Each value's variance, shaped like the values. All are 1 if the file states none."""
        if self.stated_rad2 is None:
            return np.ones(self.values_rad.shape)
        if self.stated_rad2.ndim == 3:
            return self.stated_rad2
        return np.einsum("fwkk->fwk", self.stated_rad2)

    def on_sky_m(self, pa_deg: float) -> np.ndarray:
        """Return the baselines east and north, shape (n_baselines, 2), at this sky angle."""
        return self.uv_m @ to_sky_matrix(pa_deg).T

    def sorted_by_angle(self, frames: np.ndarray) -> np.ndarray:
        """Return these frame numbers in order of rising sky angle."""
        return frames[np.argsort(self.pa_deg[frames], kind="stable")]

    def by_angle(self, frames: np.ndarray) -> list[np.ndarray]:
        """Split these frame numbers into groups that each span at most `SAME_ANGLE_DEG`."""
        groups = []
        remaining = self.sorted_by_angle(frames)
        while len(remaining):
            together = self.pa_deg[remaining] <= self.pa_deg[remaining[0]] + SAME_ANGLE_DEG
            groups.append(np.sort(remaining[together]))
            remaining = remaining[~together]
        return sorted(groups, key=lambda group: group[0])


@dataclass(frozen=True, eq=False)
class FrameAverage:
    """The weighted mean of some frames of a `Series`, in one channel.

    Attributes
    ----------
    mean_rad : ndarray, shape (n_kernel,)
        The mean of each kernel phase. It is 0 if no frame has a usable value.
    covariance_rad2 : ndarray, shape (n_kernel, n_kernel)
        The covariance of that mean.
    pa_deg : float
        The frames' sky angle, averaged with their weights.
    squared_residuals : ndarray, shape (n_residuals,)
        The values' squared distances from the mean, each over its expected value.
    """

    mean_rad: np.ndarray
    covariance_rad2: np.ndarray
    pa_deg: float
    squared_residuals: np.ndarray


def with_scatter(series: Series, usable: np.ndarray) -> Series:
    """Give a series that states no errors the covariance that its frames' scatter shows.

    Parameters
    ----------
    series : Series
        The frames.
    usable : ndarray of bool, shape (n_frames, n_channels, n_kernel)
        Which values to use.

    Returns
    -------
    Series
        A copy with a note, and with one covariance a channel, which holds for every frame. A kernel
        phase that too many frames lack gets no variance.

    Raises
    ------
    InputError
        If there are no frames that differ.
    """
    n_frames, n_channels, n_kernel = usable.shape
    covariances_rad2 = np.zeros((n_channels, n_kernel, n_kernel))
    for channel in np.flatnonzero(usable.any(axis=(0, 2))):
        counts = usable[:, channel].sum(axis=0)
        rows = counts >= _LEAST_COMPLETENESS * counts.max()
        whole_frames = np.flatnonzero(usable[:, channel][:, rows].all(axis=1))
        # A file's kernel phases may depend on one another, so work in independent combinations.
        projection = independent_projection(series.kernel[rows])
        runs_rad = [
            series.values_rad[group, channel][:, rows] @ projection.T
            for group in _groups_with_one_signal(series, whole_frames)
        ]
        # The prior is the covariance that equal, independent noise on each baseline would give.
        response = projection @ series.kernel[rows]
        covariance_rad2 = frame_covariance(runs_rad, response @ response.T)
        covariances_rad2[channel][np.ix_(rows, rows)] = projection.T @ covariance_rad2 @ projection
    note = "The file states no usable errors, so they are measured from its frames' scatter."
    stated_rad2 = np.broadcast_to(covariances_rad2, (n_frames, *covariances_rad2.shape))
    return replace(series, stated_rad2=stated_rad2, notes=(*series.notes, note))


def _groups_with_one_signal(series: Series, frames: np.ndarray) -> list[np.ndarray]:
    """Group frames whose sky angles are so close that they differ by their noise alone."""
    groups = series.by_angle(frames)
    if 2 * len(groups) <= len(frames):
        return groups
    # The sky rotates so quickly that the groups average under two frames. Compare neighbours.
    n_pairs = max(len(frames) // 2, 1)
    return np.array_split(series.sorted_by_angle(frames), n_pairs)


def average_frames(
    series: Series, frames: np.ndarray, channel: int, usable: np.ndarray
) -> FrameAverage:
    """Return the mean of some frames in one channel, weighted by their inverse variances.

    Parameters
    ----------
    series : Series
        The data set. It must have errors: see `with_scatter`.
    frames : ndarray of int, shape (n_averaged,)
        The frames to average. Their errors are taken as independent of one another.
    channel : int
        The channel's index.
    usable : ndarray of bool, shape (n_averaged, n_kernel)
        Which values of those frames to use. Each frame needs at least one.

    Returns
    -------
    FrameAverage
        The mean, its covariance and sky angle, and the residuals about it.
    """
    assert series.stated_rad2 is not None
    has_covariances = series.stated_rad2.ndim == 4
    variances_rad2 = np.where(usable, series.variances_rad2[frames, channel], np.inf)
    values_rad = np.where(usable, series.values_rad[frames, channel], 0)

    if has_covariances:
        # One weight a frame, from its mean variance, leaves its correlations as they are.
        frame_weights = usable.sum(axis=1) / np.sum(variances_rad2, axis=1, where=usable)
        weights = usable * frame_weights[:, None]
    else:
        weights = 1 / variances_rad2
    weights /= np.maximum(weights.sum(axis=0), _TINY)
    mean_rad = np.sum(weights * values_rad, axis=0)

    if has_covariances:
        covariance_rad2 = np.zeros(series.stated_rad2.shape[2:])
        for frame, weight in zip(frames, weights, strict=True):
            stated_rad2 = np.nan_to_num(series.stated_rad2[frame, channel], posinf=0, neginf=0)
            covariance_rad2 += weight[:, None] * stated_rad2 * weight
    else:
        covariance_rad2 = np.diag(np.sum(weights**2 * np.where(usable, variances_rad2, 0), axis=0))

    # A value pulls the mean towards itself, so its residual has the variance σ²·(1 − weight).
    telling = usable & (weights < _DOMINANT_WEIGHT)
    expected_rad2 = variances_rad2[telling] * (1 - weights[telling])
    squared_residuals = (values_rad - mean_rad)[telling] ** 2 / expected_rad2

    shares = weights.sum(axis=1) / weights.sum()
    pa_deg = float(shares @ series.pa_deg[frames])
    return FrameAverage(mean_rad, covariance_rad2, pa_deg, squared_residuals)


def scatter_notes(squared_residuals: Sequence[np.ndarray]) -> list[str]:
    """Return a warning if frames scatter clearly more than their stated errors allow.

    Parameters
    ----------
    squared_residuals : sequence of ndarray
        Those of each `FrameAverage` of a series.

    Returns
    -------
    list of str
        One note, or none.
    """
    squares = np.concatenate([[], *squared_residuals])
    if len(squares) <= _FEWEST_RESIDUALS:
        return []
    excess = np.sqrt(squares.mean())
    if excess > _SCATTER_WORTH_A_NOTE:
        return [f"The frames scatter {excess:.3g} times as much as their stated errors allow."]
    return []


def average_integrations(table: ClosureTable, dropped: Counter[str]) -> ClosureTable:
    """Return the circular mean of each row of closure phases, with its standard error.

    Parameters
    ----------
    table : ClosureTable
        A table whose columns are integrations of one channel, as in JWST's ``amimulti-oi``.
    dropped : Counter
        The values that are not finite, though not flagged, are counted here.

    Returns
    -------
    ClosureTable
        A table of one column. A row with fewer than two usable integrations gets an error of 0.
    """
    finite = np.isfinite(table.phases_rad)
    dropped["not finite in one integration"] += int((~finite & ~table.flags).sum())
    usable = finite & ~table.flags
    counts = usable.sum(axis=1, keepdims=True)
    phases_rad = np.where(usable, table.phases_rad, 0)

    phasors = np.where(usable, np.exp(1j * phases_rad), 0)
    mean_rad = np.angle(phasors.sum(axis=1, keepdims=True))
    residuals_rad = np.where(usable, wrap_rad(phases_rad - mean_rad), 0)
    squares_rad2 = np.sum(residuals_rad**2, axis=1, keepdims=True)
    errors_rad = np.sqrt(squares_rad2 / np.maximum(counts * (counts - 1), 1))
    return replace(
        table,
        phases_rad=mean_rad,
        errors_rad=np.where(counts > 1, errors_rad, 0.0),
        flags=np.array(table.flags.all(axis=1, keepdims=True)),
        wavelength_um=table.wavelength_um[:1],
        bandwidth_um=table.bandwidth_um[:1],
        index=np.full(mean_rad.shape, -1),
    )
