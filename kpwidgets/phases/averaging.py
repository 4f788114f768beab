"""Average frames of phases, and find their errors where a file does not state them well."""

from collections import Counter
from dataclasses import replace

import numpy as np

from kpwidgets.base.sky import wrap_rad
from kpwidgets.phases.closure import ClosureTable

_COLLAPSED = 1e-2  # the smallest variance over the median
_FLOOR = 0.1  # of the mean variance
_FLOOR_NOTE = (
    "The window leaves some combinations of kernel phases almost no noise, and a companion's model "
    "does not hold in those. So a tenth of the mean variance is added to all. A wider window or a "
    "coarser pupil model avoids this."
)


def with_noise_floor(
    stated_rad2: np.ndarray, kernel: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Add white phase noise to covariances (F, W, K, K) that a window has all but made singular.

    A window ties together the phases of neighbouring baselines. The model, which takes each at a
    point, does not, so a fit would give the most weight to where the model is worst.
    """
    left, singular, _ = np.linalg.svd(kernel, full_matrices=False)
    kept = singular > 1e-6 * singular[0]
    to_orthonormal = (left[:, kept] / singular[kept]).T
    floors = np.zeros(stated_rad2.shape[1])
    for channel in range(len(floors)):
        traces = np.einsum("fkk->f", stated_rad2[:, channel])
        if not len(frames := np.flatnonzero(traces > 0)):
            continue
        typical = stated_rad2[frames[np.argsort(traces[frames])[len(frames) // 2]], channel]
        variances = np.linalg.eigvalsh(to_orthonormal @ np.nan_to_num(typical) @ to_orthonormal.T)
        # With no variance in most directions, it was measured from few frames: another fault.
        if max(variances[0], 1e-9 * variances[-1]) < _COLLAPSED * np.median(variances):
            floors[channel] = _FLOOR * variances.mean()
    if not floors.any():
        return stated_rad2, ()
    is_stated = np.einsum("fwkk->fw", stated_rad2) > 0
    added = (is_stated * floors)[..., None, None] * (kernel @ kernel.T)
    return np.add(added, stated_rad2, out=added), (_FLOOR_NOTE,)


def average_integrations(table: ClosureTable, dropped: Counter[str]) -> ClosureTable:
    """Return the circular mean of each row, with its standard error."""
    finite = np.isfinite(table.phases_rad)
    dropped["not finite in one integration"] += int((~finite & ~table.flags).sum())
    usable = finite & ~table.flags
    phases_rad, counts = np.where(usable, table.phases_rad, 0), usable.sum(axis=1, keepdims=True)
    mean_rad = np.angle(np.sum(usable * np.exp(1j * phases_rad), axis=1, keepdims=True))
    squares = np.sum(usable * wrap_rad(phases_rad - mean_rad) ** 2, axis=1, keepdims=True)
    return replace(
        table,
        phases_rad=mean_rad,
        errors_rad=np.sqrt(squares / np.maximum(counts * (counts - 1), 1)) * (counts > 1),
        flags=np.array(table.flags.all(axis=1, keepdims=True)),
        wavelength_um=table.wavelength_um[:1],
        bandwidth_um=table.bandwidth_um[:1],
        index=np.full(mean_rad.shape, -1),
    )
