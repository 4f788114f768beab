"""Smooth extended light: an elliptical Gaussian, and flux too spread out to give any fringe."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kpwidgets.base.errors import check_number
from kpwidgets.scenes.component import (
    LARGEST_DMAG,
    LARGEST_SIZE_MAS,
    SIGMA_PER_FWHM,
    Component,
    Values,
    along_and_across,
)
from kpwidgets.scenes.frequencies import Frequencies

# A negative flux stands for amplitudes that are too high. This one makes them four times too high.
LEAST_RESOLVED_FLUX_RATIO = -0.5


@dataclass(frozen=True)
class Gaussian(Component):
    """An elliptical Gaussian, on the star or beside it.

    Parameters
    ----------
    fwhm_mas : float
        The full width at half maximum along the major axis, in milliarcseconds.
    dmag : float
        How much fainter it is than the star, in magnitudes. It is negative if it is the brighter.
    axis_ratio : float, default 1
        The minor axis over the major, from 0 to 1.
    major_axis_deg : float, default 0
        The position angle of the major axis, in degrees east of north.
    sep_mas, pa_deg : float, default 0
        The separation and the position angle of its centre.

    Examples
    --------
    A Gaussian that is long from east to west is resolved sooner by a baseline in that direction.

    >>> import kpwidgets as kp
    >>> scene = kp.Scene(kp.Gaussian(fwhm_mas=50, dmag=0, axis_ratio=0.2, major_axis_deg=90))
    >>> abs(scene.visibility([0.01, 0], [0, 0.01])).round(2).tolist()
    [0.71, 0.98]
    """

    fwhm_mas: float
    dmag: float
    axis_ratio: float = 1.0
    major_axis_deg: float = 0.0
    sep_mas: float = 0.0
    pa_deg: float = 0.0

    def __post_init__(self) -> None:
        check_number("fwhm_mas", self.fwhm_mas, 0, LARGEST_SIZE_MAS)
        check_number("dmag", self.dmag, -LARGEST_DMAG, LARGEST_DMAG)
        check_number("axis_ratio", self.axis_ratio, 0, 1)
        check_number("major_axis_deg", self.major_axis_deg)
        check_number("sep_mas", self.sep_mas, 0, LARGEST_SIZE_MAS)
        check_number("pa_deg", self.pa_deg)

    def _shape(self, u_per_mas: np.ndarray, v_per_mas: np.ndarray, values: Values) -> np.ndarray:
        major, minor = along_and_across(u_per_mas, v_per_mas, values["major_axis_deg"])
        sigma_mas = SIGMA_PER_FWHM * values["fwhm_mas"]
        return np.exp(
            -2 * (np.pi * sigma_mas) ** 2 * (major**2 + (values["axis_ratio"] * minor) ** 2)
        )

    def _radius_mas(self, values: Values) -> Any:
        return values["fwhm_mas"] / 2


@dataclass(frozen=True)
class ResolvedFlux(Component):
    """Light so widely spread that it lowers every amplitude alike, and changes no phase.

    Parameters
    ----------
    flux_ratio : float, default 0
        Its flux over the star's. It may be as low as −0.5, which stands for amplitudes that were
        calibrated too high.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> float(kp.Scene(kp.ResolvedFlux(0.25)).visibility(0.01, 0).real)
    0.8
    """

    flux_ratio: float = 0.0

    def __post_init__(self) -> None:
        check_number("flux_ratio", self.flux_ratio, LEAST_RESOLVED_FLUX_RATIO)

    def _flux(self, at: Frequencies, values: Values) -> np.ndarray:
        return np.atleast_2d(values["flux_ratio"])

    def _light(self, at: Frequencies, values: Values) -> np.ndarray:
        return np.zeros((1, 1))
