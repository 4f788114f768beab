"""A star inside an inclined ring that is brighter on one side, as a disc's inner rim is."""

from dataclasses import dataclass

import numpy as np
from scipy.special import j0, j1

from kpwidgets.base.errors import check_count, check_number
from kpwidgets.base.recipe import recipe_from_fields
from kpwidgets.base.sky import dmag_of, flux_ratio_of, offsets_mas, sep_and_pa
from kpwidgets.phases.point_sources import Companion

_SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))


@dataclass(frozen=True)
class Ring:
    """A ring centred on the star. Its brightness goes as 1 + asymmetry·cos φ round it.

    Phases see only the lopsided part, so they fix the asymmetry times the flux far better than
    either alone.

    Attributes
    ----------
    radius_mas : float
    inclination_deg : float
        0 is face on.
    pa_deg : float
        The position angle of the bright side, φ = 0, which lies on the minor axis.
    dmag : float
        Of the whole ring.
    asymmetry : float
        From 0 for an even ring to 1 for one whose far side is dark.
    width_mas : float
        The full width at half maximum of a Gaussian blur in the ring's plane.
    """

    radius_mas: float
    inclination_deg: float
    pa_deg: float
    dmag: float
    asymmetry: float = 1.0
    width_mas: float = 0.0

    _recipe = property(recipe_from_fields)

    def __post_init__(self) -> None:
        check_number("radius_mas", self.radius_mas, 0, above=True)
        check_number("inclination_deg", self.inclination_deg, 0, 90)
        check_number("pa_deg", self.pa_deg)
        check_number("dmag", self.dmag, 0, 100)
        check_number("asymmetry", self.asymmetry, 0, 1)
        check_number("width_mas", self.width_mas, 0)

    @property
    def _axes(self) -> np.ndarray:
        """Rows that take a unit step in the ring's plane to the sky: the minor axis, the major."""
        minor, major = offsets_mas(1.0, self.pa_deg + np.array([0, 90]))
        return np.array([minor * np.cos(np.radians(self.inclination_deg)), major])

    def visibility(self, u_per_mas: np.ndarray, v_per_mas: np.ndarray) -> np.ndarray:
        """Return the visibility of the star and the ring, for frequencies east and north."""
        along, across = np.moveaxis(np.stack([u_per_mas, v_per_mas], axis=-1) @ self._axes.T, -1, 0)
        frequency = np.hypot(along, across) + 1e-300
        angle_rad = 2 * np.pi * self.radius_mas * frequency
        thin = j0(angle_rad) - 1j * self.asymmetry * along / frequency * j1(angle_rad)
        blur = np.exp(-2 * (np.pi * _SIGMA_PER_FWHM * self.width_mas * frequency) ** 2)
        flux_ratio = flux_ratio_of(self.dmag)
        return (1 + flux_ratio * thin * blur) / (1 + flux_ratio)

    def as_companions(self, n_points: int = 36) -> tuple[Companion, ...]:
        """Return points that stand for the ring in `simulate`; nine times as many if it is wide."""
        turns = np.exp(
            2j * np.pi * (np.arange(check_count("n_points", n_points, 4, 1000)) + 0.5) / n_points
        )
        steps, weights = np.polynomial.hermite_e.hermegauss(3 if self.width_mas else 1)
        blur = _SIGMA_PER_FWHM * self.width_mas * (steps + 1j * steps[:, None]).ravel()
        places = (self.radius_mas * turns[:, None] + blur).ravel()
        shares = np.outer(1 + self.asymmetry * turns.real, np.outer(weights, weights)).ravel()
        sep_mas, pa_deg = sep_and_pa(np.column_stack([places.real, places.imag]) @ self._axes)
        dmag = np.minimum(self.dmag + dmag_of(shares / shares.sum() + 1e-30), 100)
        return tuple(
            Companion(*point) for point in np.column_stack([sep_mas, pa_deg, dmag]).tolist()
        )
