"""A star inside an inclined ring that is brighter on one side, as a disc's inner rim is."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import j0, j1

from kpwidgets.base.errors import check_count, check_number
from kpwidgets.base.sky import dmag_of, flux_ratio_of, offsets_mas, sep_and_pa
from kpwidgets.scenes.component import (
    LARGEST_DMAG,
    SIGMA_PER_FWHM,
    Component,
    Values,
    along_and_across,
)
from kpwidgets.scenes.stars import Companion

# `as_companions` samples the Gaussian blur at this many Gauss–Hermite nodes along each axis.
_BLUR_NODES = 3


@dataclass(frozen=True)
class Ring(Component):
    """A ring centred on the star. Its brightness goes as 1 + asymmetry·cos φ round it.

    Phases see only the asymmetric part, so they fix the asymmetry times the flux far better than
    either alone.

    Parameters
    ----------
    radius_mas : float
        The radius in the ring's plane, in milliarcseconds. It must be positive.
    inclination_deg : float
        From 0 for a ring that is face on to 90 for one that is edge on.
    pa_deg : float
        The position angle of the bright side, φ = 0, in degrees east of north. That side lies on
        the minor axis.
    dmag : float
        How much fainter the whole ring is than the star, in magnitudes. It is negative if the ring
        is the brighter.
    asymmetry : float, default 1
        From 0 for an even ring to 1 for one whose far side is dark.
    width_mas : float, default 0
        The full width at half maximum of a Gaussian blur in the ring's plane, in milliarcseconds.

    Raises
    ------
    InputError
        If a parameter is not finite, or is out of its range.

    Examples
    --------
    Add a ring to simulated data whose own companion is too faint to matter.

    >>> import kpwidgets as kp
    >>> ring = kp.Ring(radius_mas=80, inclination_deg=40, pa_deg=100, dmag=3)
    >>> data = kp.datasets.simulated_binary(dmag=20).inject(ring)
    >>> data.chi2(ring) < 1.5 * data.n_data < data.chi2()
    True
    """

    radius_mas: float
    inclination_deg: float
    pa_deg: float
    dmag: float
    asymmetry: float = 1.0
    width_mas: float = 0.0

    def __post_init__(self) -> None:
        check_number("radius_mas", self.radius_mas, 0, above=True)
        check_number("inclination_deg", self.inclination_deg, 0, 90)
        check_number("pa_deg", self.pa_deg)
        check_number("dmag", self.dmag, -LARGEST_DMAG, LARGEST_DMAG)
        check_number("asymmetry", self.asymmetry, 0, 1)
        check_number("width_mas", self.width_mas, 0)

    @property
    def _axes(self) -> np.ndarray:
        """Rows that take a unit step in the ring's plane to the sky: the minor axis, the major."""
        minor, major = offsets_mas(1.0, self.pa_deg + np.array([0, 90]))
        return np.array([minor * np.cos(np.radians(self.inclination_deg)), major])

    def visibility(self, u_per_mas: np.ndarray, v_per_mas: np.ndarray) -> np.ndarray:
        """Return the visibility of the star and the ring together.

        Parameters
        ----------
        u_per_mas, v_per_mas : ndarray
            The spatial frequencies east and north, of one shape, in cycles per milliarcsecond.

        Returns
        -------
        ndarray of complex
            The visibility at each frequency. It is 1 at the origin.
        """
        ring = self._shape(np.asarray(u_per_mas), np.asarray(v_per_mas), self._parameters())
        flux_ratio = flux_ratio_of(self.dmag)
        return (1 + flux_ratio * ring) / (1 + flux_ratio)

    def _shape(self, u_per_mas: np.ndarray, v_per_mas: np.ndarray, values: Values) -> np.ndarray:
        # In its own plane the ring is a circle, whose transform is a sum of Bessel functions.
        minor_per_mas, major_per_mas = along_and_across(u_per_mas, v_per_mas, values["pa_deg"])
        minor_per_mas = minor_per_mas * np.cos(np.radians(values["inclination_deg"]))
        frequency_per_mas = np.sqrt(minor_per_mas**2 + major_per_mas**2) + 1e-300  # we divide by it
        angle_rad = 2 * np.pi * values["radius_mas"] * frequency_per_mas
        asymmetric_part = values["asymmetry"] * minor_per_mas / frequency_per_mas * j1(angle_rad)
        blur = np.exp(-2 * (np.pi * SIGMA_PER_FWHM * values["width_mas"] * frequency_per_mas) ** 2)
        return (j0(angle_rad) - 1j * asymmetric_part) * blur

    def _radius_mas(self, values: Values) -> Any:
        return np.hypot(values["radius_mas"], values["width_mas"] / 2)

    def as_companions(self, n_points: int = 36) -> tuple[Companion, ...]:
        """Return point sources that stand for the ring.

        Parameters
        ----------
        n_points : int, default 36
            The number of positions round the ring, from 4 to 1000.

        Returns
        -------
        tuple of Companion
            Sources whose fluxes add up to the ring's. There are `n_points` of them, or nine times
            as many if the ring has a width.
        """
        check_count("n_points", n_points, 4, 1000)
        # Positions in the ring's plane are complex: the real part lies along the minor axis.
        directions = np.exp(2j * np.pi * (np.arange(n_points) + 0.5) / n_points)
        n_nodes = _BLUR_NODES if self.width_mas else 1
        nodes, node_weights = np.polynomial.hermite_e.hermegauss(n_nodes)
        blur_mas = SIGMA_PER_FWHM * self.width_mas * (nodes + 1j * nodes[:, None]).ravel()
        in_plane_mas = (self.radius_mas * directions[:, None] + blur_mas).ravel()
        on_sky_mas = np.column_stack([in_plane_mas.real, in_plane_mas.imag]) @ self._axes
        sep_mas, pa_deg = sep_and_pa(on_sky_mas)

        brightness = 1 + self.asymmetry * directions.real
        fluxes = np.outer(brightness, np.outer(node_weights, node_weights)).ravel()
        fractions = fluxes / fluxes.sum() + 1e-30  # a dark point still needs a finite magnitude
        dmag = np.minimum(self.dmag + dmag_of(fractions), LARGEST_DMAG)

        points = np.column_stack([sep_mas, pa_deg, dmag]).tolist()
        return tuple(Companion(*point) for point in points)
