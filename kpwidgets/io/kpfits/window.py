"""What the window on the images does to another program's kernel phases."""

from typing import Any

import numpy as np

from kpwidgets.io.fits.open import header_number, named

_COLLAPSED = 1e-2  # the smallest variance over the median
_FLOOR = 0.1  # of the mean variance
_FLOOR_NOTE = (
    "The window leaves some combinations of kernel phases almost no noise, and a companion's model "
    "does not hold in those. So a tenth of the mean variance is added to all. A wider window or a "
    "coarser pupil model avoids this."
)


def dimming(header: Any) -> tuple[float, float]:
    """Return the `dimming` of a `Snapshot`: ours as written, or that of exp(−(r/WRAD)⁴)."""
    quadratic, quartic = (header_number(header, keyword) or 0.0 for keyword in ("KPDIM2", "KPDIM4"))
    radius_pixels, scale_mas = (header_number(header, key) or 0.0 for key in ("WRAD", "PSCALE"))
    if "KPVERS" not in header and 1 < radius_pixels < 1e6 and 1e-3 < scale_mas < 1e6:
        quartic = (radius_pixels * scale_mas) ** -4
    return quadratic, quartic


def is_windowed(hdus: list[Any]) -> bool:
    """Whether jwst-kpi or XARA says that it put a window on the images."""
    header = hdus[0].header
    is_said = "apodization radius" in str(header.get("COMMENT", ""))
    return bool(header_number(header, "WRAD") or named(hdus, "WINMASK") or is_said)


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
