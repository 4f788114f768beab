"""The one sky angle of a cube during which the sky turns."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from kpwidgets.base.sky import to_sky_matrix
from kpwidgets.instruments.headers import Facts
from kpwidgets.io.fits.open import hdu_name
from kpwidgets.io.frames.find import Layout

_SLACK_DEG = 2.0


def turned_to(to_sky: np.ndarray | None, pa_deg: float) -> np.ndarray:
    """Return `to_sky` with +y at another angle. Its handedness and its pixels' shape stay."""
    to_sky = to_sky_matrix(0) if to_sky is None else to_sky
    return to_sky_matrix(pa_deg) @ to_sky_matrix(_pa_deg(to_sky)) @ to_sky


def _pa_deg(to_sky: np.ndarray) -> float:
    return math.degrees(math.atan2(*to_sky[:, 1]))


def _listed(hdus: list[Any], n_frames: int, *names: str) -> np.ndarray | None:
    """Return an angle for each frame, unwrapped, from an extension or a column of these names."""
    for hdu in hdus[1:]:
        if getattr(hdu, "is_image", False):
            found = [hdu.data] if hdu_name(hdu) in names and hdu.shape == (n_frames,) else []
        elif hdu.header.get("NAXIS2") == n_frames and hasattr(hdu, "columns"):
            found = [hdu.data[name] for name in hdu.columns.names if name.upper() in names]
        else:
            continue
        for values in found:
            if values.ndim == 1 and values.dtype.kind in "fiu" and np.isfinite(values).all():
                return np.unwrap(values.astype(float), period=360)
    return None


def with_listed_angles(facts: Facts, hdus: list[Any], layout: Layout) -> Facts:
    """Return the facts at the mean of the frames' own angles, where the file lists them."""
    n_frames, cards = layout.shape[0], layout.cards
    if n_frames < 2:
        return facts
    stated_deg = None if facts.to_sky is None else _pa_deg(facts.to_sky)
    if (angles_deg := _listed(hdus, n_frames, "DETPA", "PA")) is not None:
        angles_deg += facts.zero_point_deg or 0
    elif (angles_deg := _listed(hdus, n_frames, "PARANG")) is not None:
        if cards.text("ROTMODE").lower() == "position angle":
            return facts
        parallactic_deg = cards.number("PARANG")
        if stated_deg is None or parallactic_deg is None:
            return replace(facts, rotation_deg=float(np.ptp(angles_deg)))
        angles_deg += stated_deg - parallactic_deg
    else:
        return facts
    mean_deg, rotation_deg = float(angles_deg.mean()), float(np.ptp(angles_deg))
    if stated_deg is not None and (
        abs(math.remainder(mean_deg - stated_deg, 360)) > rotation_deg + _SLACK_DEG
    ):
        doubt = "The file's list of angles disagrees with its header, and is not used."
        return replace(facts, warnings=(*facts.warnings, ("to_sky", doubt)))
    return Facts(to_sky=turned_to(facts.to_sky, mean_deg), rotation_deg=rotation_deg).over(facts)
