"""POISE: leave out the kernel phases that the calibrators show to be systematic (section 4.3)."""

from dataclasses import dataclass

import numpy as np

from kpwidgets.calibration.night import Night


@dataclass(frozen=True, eq=False)
class Modes:
    """The paper's S_c as rows, largest variance first, and each mode's variances for one frame.

    Attributes
    ----------
    within, systematic : ndarray
        The mean variance within a set, and δ², by which the total exceeds it.
    shape : ndarray
        The pooled noise along each mode. Unlike `within`, it holds in modes that no frame reached.
    mean : ndarray
        Of all the frames, as an offset from the night's base.
    """

    rows: np.ndarray
    within: np.ndarray
    systematic: np.ndarray
    shape: np.ndarray
    mean: np.ndarray

    def kept(self, beta: float) -> np.ndarray:
        """Return which modes pass the paper's test, δ² ≤ β·s²."""
        return self.systematic <= beta * self.within


def find_modes(night: Night, members: np.ndarray, centred: bool = True) -> Modes:
    """Diagonalise the covariance of all the frames of some of the calibrator sets."""
    sets, noise = [night.calibrators[j] for j in members], night.calibrator_noise
    counts = np.array([each.n_frames for each in sets])
    offsets_rad = night.calibrator_offsets_rad[members]
    mean_rad = counts @ offsets_rad / counts.sum()
    origin_rad = mean_rad if centred else -night.first.independent(night.base_rad)
    scatter_rad = np.concatenate([each.scatter_rad for each in sets])
    frames_rad = scatter_rad + np.repeat(offsets_rad - origin_rad, counts, axis=0)
    total = frames_rad.T @ frames_rad / max(counts.sum() - centred, 1)

    # The trace of noise sorts the modes that no frame reaches, and changes no other.
    trace = 1e-7 * noise.scales.min() * noise.shape
    rows = np.linalg.eigh(total + trace)[1].T[::-1]
    shape = np.sum(rows @ noise.shape * rows, axis=1)
    within = np.repeat(1 / np.maximum(counts - 1, 1), counts) @ (scatter_rad @ rows.T) ** 2
    within = (within + shape * noise.scales[members][counts == 1].sum()) / len(sets)
    variances = np.sum(rows @ total * rows, axis=1)
    excess = variances - within
    is_rounding = excess < 1e-6 * (variances + shape * noise.scales.min()) + 1e-13 * variances[0]
    return Modes(rows, within, np.where(is_rounding, 0, excess), shape, mean_rad)
