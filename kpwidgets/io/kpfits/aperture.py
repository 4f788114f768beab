"""The HDUs that describe the pupil in a KPFITS file.

`KernelPhases` keeps baselines but no pupil, so a mask's holes are worked out from its baselines.
"""

import numpy as np
from astropy.io import fits

from kpwidgets.core.kernel import kernel_matrix
from kpwidgets.extraction.match_geometry import match_uv
from kpwidgets.io.fits.open import HDU
from kpwidgets.io.fits.tables import binary_table
from kpwidgets.io.kpfits.arrange import SAME_BASELINE
from kpwidgets.pupils.kernel import find_baselines

# The search for the holes gives up after this many steps, and APERTURE is then left empty.
_MOST_SEARCH_STEPS = 2000
# The holes are the right ones if K·A is this small against K: zero, but for rounding.
_CANCELLED = 1e-6


def model_hdus(uv_m: np.ndarray, kernel: np.ndarray) -> tuple[list[HDU], str]:
    """Return the HDUs of the pupil model.

    Parameters
    ----------
    uv_m : ndarray, shape (n_baselines, 2)
        The baselines, in the file's axes.
    kernel : ndarray, shape (n_kernel, n_baselines)
        K, which takes Fourier phases to kernel phases.

    Returns
    -------
    hdus : list of HDU
        APERTURE, UV-PLANE, KER-MAT and BLM-MAT.
    note : str
        It says how far the pupil could be rebuilt.
    """
    mask = _find_mask(uv_m, kernel)
    if mask is not None:
        holes_m, phase_matrix = mask
        note = "APERTURE is rebuilt from the baselines, up to a shift and a rotation by 180°."
    else:
        holes_m = np.zeros((0, 2))
        phase_matrix = kernel_matrix(kernel.T).T
        note = (
            "The pupil cannot be rebuilt from its baselines. So APERTURE is empty, RED is 1, and "
            "BLM-MAT only spans the phases that KER-MAT cancels. A fit needs none of them."
        )
    aperture = {"XXC": holes_m[:, 0], "YYC": holes_m[:, 1], "TRM": np.ones(len(holes_m))}
    uv_plane = {"UUC": uv_m[:, 0], "VVC": uv_m[:, 1], "RED": np.ones(len(uv_m))}
    hdus = [
        binary_table("APERTURE", aperture),
        binary_table("UV-PLANE", uv_plane),
        fits.ImageHDU(kernel, name="KER-MAT"),
        fits.ImageHDU(phase_matrix if phase_matrix.size else None, name="BLM-MAT"),
    ]
    return hdus, note


def _find_mask(uv_m: np.ndarray, kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the holes of the non-redundant mask with these baselines, and its matrix A, if any."""
    # M holes have M(M − 1)/2 baselines.
    n_holes = round((1 + np.sqrt(1 + 8 * len(uv_m))) / 2)
    if n_holes * (n_holes - 1) != 2 * len(uv_m):
        return None
    # Baselines, in both directions, and positions are complex numbers here.
    baselines_m = np.concatenate([uv_m, -uv_m]) @ [1, 1j]
    tolerance_m = SAME_BASELINE * np.abs(baselines_m).max()

    def a_baseline_from(hole_m: complex, candidates_m: np.ndarray) -> np.ndarray:
        misses_m = np.abs(candidates_m[:, None] - hole_m - baselines_m).min(axis=1)
        return candidates_m[misses_m < tolerance_m]

    # Each hole is a baseline away from every other. Start with the ends of the longest, and search
    # depth first. A trial is the holes so far, and the positions where a further one could be.
    longest_m = baselines_m[np.abs(baselines_m).argmax()]
    trials = [([0j, longest_m], a_baseline_from(longest_m, baselines_m))]
    for _ in range(_MOST_SEARCH_STEPS):
        if not trials:
            break
        holes_m, candidates_m = trials.pop()
        if len(holes_m) == n_holes:
            points_m = np.column_stack([np.real(holes_m), np.imag(holes_m)])
            phase_matrix = _cancelled_phase_matrix(points_m, uv_m, kernel)
            if phase_matrix is not None:
                return points_m - points_m.mean(axis=0), phase_matrix
        elif len(holes_m) + len(candidates_m) >= n_holes:
            # The next candidate is either not a hole, or a hole. The second is tried first.
            next_m = candidates_m[0]
            others_m = candidates_m[1:]
            trials.append((holes_m, others_m))
            trials.append(([*holes_m, next_m], a_baseline_from(next_m, others_m)))
    return None


def _cancelled_phase_matrix(
    holes_m: np.ndarray, uv_m: np.ndarray, kernel: np.ndarray
) -> np.ndarray | None:
    """Return the holes' matrix A in the order of `uv_m`, if the baselines match and K·A = 0."""
    n_holes = len(holes_m)
    pairs = find_baselines(holes_m, np.ones(n_holes))
    for match in match_uv(uv_m, pairs.uv_m, SAME_BASELINE, may_rotate=False):
        phase_matrix = match.reorder(pairs.phase_matrix(n_holes).T, len(uv_m)).T
        if np.abs(kernel @ phase_matrix).max() < _CANCELLED * np.abs(kernel).max():
            return phase_matrix
    return None
