"""From calibrated ln V² back to V², which is what a model is compared with.

The errors are those of the logarithm, so those of V² are in proportion to it. But weights that
come from the noisy values themselves favour the low ones, and the exponential bends a large
systematic error out of the direction in which the covariance allows for it. So we split each set's
ln V² into its likely signal, systematic error and noise. The signal alone scales the errors, and
the systematic error is kept to first order. The split changes the values only in second order.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kpwidgets.calibration.night import Night
from kpwidgets.calibration.random_errors import variance_along
from kpwidgets.calibration.systematic_errors import systematic_error
from kpwidgets.fitting.errors.verdict import MIN_CALIBRATOR_SETS
from kpwidgets.phases.blocks import SQUARED_VISIBILITIES, Block, Snapshot, consecutive_slices

# The variances that are tried for the signal on one baseline, in four steps a decade.
_SIGNAL_VARIANCES = np.logspace(-8, 2, 41)
# A disc lowers the long baselines together, as the seeing does. So a signal may have more variance
# where the systematic error has. These are the factors that are tried, for a mode of mean variance.
_LIKENESSES = np.array([0, 2, 20, 200, 2000])
_TINY = 1e-300  # keeps 0/0 away where there is no systematic error


class _Parts(NamedTuple):
    """The likely signal and systematic error in one set's ln V², and the latter's covariance."""

    signal: np.ndarray
    systematic: np.ndarray
    uncertainty: np.ndarray


class Conversion:
    """The way back from a night's ln V² to V².

    Parameters
    ----------
    night : Night
        The sets of ln V². With no calibrator, there is no systematic error to tell apart.
    """

    def __init__(self, night: Night) -> None:
        n_uv = night.first.n_kernel_phases
        variances, self._modes = np.linalg.eigh(_likely_systematic(night))
        self._systematic = np.maximum(variances, 0)
        self._random = [
            variance_along(self._modes.T, night.target_noise.of_mean(index))
            for index in range(len(night.targets))
        ]
        shapes = 1 + np.outer(_LIKENESSES, self._systematic / (self._systematic.mean() + _TINY))
        # The signal's variance in each mode, with a row for each trial.
        self._trial_signals = np.multiply.outer(_SIGNAL_VARIANCES, shapes).reshape(-1, n_uv)

    def to_squared_visibilities(self, block: Block, remainders: np.ndarray) -> Block:
        """Convert a block of calibrated ln V².

        Parameters
        ----------
        block : Block
            With a snapshot for each target set.
        remainders : ndarray, shape (n_target_sets, n_uv)
            Each V² over the positive number whose logarithm was taken: 1, except near a null.

        Returns
        -------
        Block
            Of squared visibilities.
        """
        snapshots = []
        shared = []
        spans = consecutive_slices([snapshot.n_data for snapshot in block.snapshots])
        for index, (snapshot, span) in enumerate(zip(block.snapshots, spans, strict=True)):
            parts = self._split(index, snapshot.values_rad)
            converted, change = _converted(snapshot, parts, remainders[index])
            snapshots.append(converted)
            if block.shared_rad is not None:
                shared.append(change @ block.shared_rad[span])
        return Block(tuple(snapshots), np.concatenate(shared) if shared else None)

    def _split(self, index: int, log_values: np.ndarray) -> _Parts:
        """Split one set by a Wiener filter, for a signal of the most likely variance."""
        amounts = self._modes.T @ log_values
        totals = self._trial_signals + self._systematic + self._random[index]
        best = np.sum(amounts**2 / totals + np.log(totals), axis=1).argmin()
        signal_shares = self._trial_signals[best] / totals[best]
        systematic_shares = self._systematic / totals[best]
        variances_left = self._systematic * (1 - systematic_shares)
        return _Parts(
            signal=self._modes @ (signal_shares * amounts),
            systematic=self._modes @ (systematic_shares * amounts),
            uncertainty=(self._modes * variances_left) @ self._modes.T,
        )


def _likely_systematic(night: Night) -> np.ndarray:
    """Return the covariance of one set's systematic error, as the split is to expect it."""
    noise = night.target_noise
    if not night.calibrators:
        return np.zeros_like(noise.shape)
    factor = systematic_error(night).factor_rad
    covariance = factor @ factor.T
    if len(night.calibrators) < MIN_CALIBRATOR_SETS:
        # So few cannot show it. Conditions differ between stars at least as between frames.
        covariance += noise.scales.mean() * noise.shape
    return covariance


def _converted(
    snapshot: Snapshot, parts: _Parts, remainders: np.ndarray
) -> tuple[Snapshot, np.ndarray]:
    """Return a snapshot of V², and the matrix from its old independent data to its new ones."""
    scale = np.exp(parts.signal)
    values = remainders * np.exp(snapshot.values_rad - parts.systematic) + scale * parts.systematic
    if snapshot.n_data == len(values):
        projection = snapshot.operator  # the identity
    else:
        # A combination of ln V² that was kept is, to first order, this combination of V².
        orthonormal, _ = np.linalg.qr((snapshot.projection / scale).T)
        projection = orthonormal.T
    from_log = projection * scale
    change = from_log @ snapshot.projection.T
    # If the split is wrong by e, the exponential adds e²/2. This is its mean square (Isserlis).
    variances = np.diag(parts.uncertainty)
    of_curvature = parts.uncertainty**2 / 2 + np.outer(variances, variances) / 4
    covariance = change @ snapshot.covariance_rad2 @ change.T + from_log @ of_curvature @ from_log.T
    converted = replace(
        snapshot,
        values_rad=values,
        projection=projection,
        covariance_rad2=(covariance + covariance.T) / 2,
        kind=SQUARED_VISIBILITIES,
    )
    return converted, change
