"""Give one sky angle to a cube during which the sky rotates."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from kpwidgets.base.sky import to_sky_matrix
from kpwidgets.instruments.headers import Facts
from kpwidgets.io.fits.open import hdu_name
from kpwidgets.io.frames.find import Layout

# A list of angles is used if its mean lies within its own range, plus this margin, of the header's
# angle. The margin is a rule of thumb.
_MARGIN_DEG = 2.0
_LIST_DISAGREES = "The file's list of angles disagrees with its header, and is not used."


def rotated_to(to_sky: np.ndarray | None, pa_deg: float) -> np.ndarray:
    """Return `to_sky` with +y at another angle. Its handedness and its pixels' shape stay."""
    if to_sky is None:
        to_sky = to_sky_matrix(0)
    # Each `to_sky_matrix` is a reflection, and two of them make a rotation.
    return to_sky_matrix(pa_deg) @ to_sky_matrix(_pa_deg(to_sky)) @ to_sky


def _pa_deg(to_sky: np.ndarray) -> float:
    """Return the position angle of the detector's +y, between −180° and 180°."""
    east, north = to_sky[:, 1]
    return math.degrees(math.atan2(east, north))


def _arrays_named(hdu: Any, n_frames: int, names: tuple[str, ...]) -> list[np.ndarray]:
    """Return what an image or a table holds under these names, with an entry for each frame."""
    if getattr(hdu, "is_image", False):
        return [hdu.data] if hdu_name(hdu) in names and hdu.shape == (n_frames,) else []
    if hdu.header.get("NAXIS2") == n_frames and hasattr(hdu, "columns"):
        return [hdu.data[name] for name in hdu.columns.names if name.upper() in names]
    return []


def _listed_angles_deg(hdus: list[Any], n_frames: int, *names: str) -> np.ndarray | None:
    """Return an angle for each frame, unwrapped, from an extension or a column of these names."""
    for hdu in hdus[1:]:
        for values in _arrays_named(hdu, n_frames, names):
            if values.ndim == 1 and values.dtype.kind in "fiu" and np.isfinite(values).all():
                return np.unwrap(values.astype(float), period=360)
    return None


def with_listed_angles(facts: Facts, hdus: list[Any], layout: Layout) -> Facts:
    """Use the mean of the frames' own angles, where the file lists them.

    Parameters
    ----------
    facts : Facts
        What the headers say.
    hdus : list of HDU
        The open file. It may list position angles (DETPA or PA) or parallactic angles (PARANG).
    layout : Layout
        Where its frames are.

    Returns
    -------
    Facts
        The same facts, with `to_sky` and `rotation_deg` from the list if it can be used.
    """
    n_frames = layout.shape[0]
    if n_frames < 2:
        return facts
    header_pa_deg = None if facts.to_sky is None else _pa_deg(facts.to_sky)

    angles_deg = _listed_angles_deg(hdus, n_frames, "DETPA", "PA")
    if angles_deg is not None:
        angles_deg += facts.zero_point_deg or 0
    else:
        angles_deg = _listed_angles_deg(hdus, n_frames, "PARANG")
        # In position-angle mode the instrument follows the sky, whatever the parallactic angle.
        if angles_deg is None or layout.cards.text("ROTMODE").lower() == "position angle":
            return facts
        header_parang_deg = layout.cards.number("PARANG")
        if header_pa_deg is None or header_parang_deg is None:
            # Nothing ties the list to the detector, so it tells only how far the sky rotates.
            return replace(facts, rotation_deg=float(np.ptp(angles_deg)))
        angles_deg += header_pa_deg - header_parang_deg

    mean_deg = float(angles_deg.mean())
    rotation_deg = float(np.ptp(angles_deg))
    if header_pa_deg is not None:
        difference_deg = abs(math.remainder(mean_deg - header_pa_deg, 360))
        if difference_deg > rotation_deg + _MARGIN_DEG:
            return replace(facts, warnings=(*facts.warnings, ("to_sky", _LIST_DISAGREES)))
    return Facts(to_sky=rotated_to(facts.to_sky, mean_deg), rotation_deg=rotation_deg).over(facts)
