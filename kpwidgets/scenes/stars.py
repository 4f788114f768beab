"""The star and its companions, which are points or discs."""

from dataclasses import InitVar, asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import j1

from kpwidgets.base.errors import check_number
from kpwidgets.base.recipe import Recipe, recipe
from kpwidgets.base.sky import flux_ratio_of, offsets_mas, wrap_pa_deg
from kpwidgets.scenes.component import LARGEST_DMAG, LARGEST_SIZE_MAS, Component, Values

# Under this argument the formula of a darkened disc loses its digits, and its series takes over.
_SERIES_BELOW = 0.01

# Programs unpack a `Companion` into six numbers with `dataclasses.astuple`. So its diameter is an
# argument and an attribute like the others, but no field of the dataclass.
if TYPE_CHECKING:
    _NotAField = float
else:
    _NotAField = InitVar[float]


def disc_visibility(frequency_per_mas: Any, diameter_mas: Any, limb_darkening: Any = 0.0) -> Any:
    """Return the visibility of a disc whose brightness is 1 − limb_darkening·(1 − μ).

    μ is the cosine of the angle between the surface's normal and the line of sight. The disc is
    then the sum of a uniform one and of one that goes as μ, and each has a closed form.
    """
    x = np.pi * diameter_mas * frequency_per_mas + 1e-20  # we divide by it
    uniform = 2 * j1(x) / x
    if not np.any(limb_darkening):
        return uniform
    darkened = np.where(x < _SERIES_BELOW, 1 - x**2 / 10, 3 * (np.sin(x) - x * np.cos(x)) / x**3)
    darkened_share = 2 * limb_darkening / (3 - limb_darkening)  # of the flux
    return uniform + darkened_share * (darkened - uniform)


class _Disc(Component):
    """A component with a `diameter_mas`, and perhaps a `limb_darkening`."""

    def _shape(self, u_per_mas: np.ndarray, v_per_mas: np.ndarray, values: Values) -> np.ndarray:
        frequency_per_mas = np.sqrt(u_per_mas**2 + v_per_mas**2)
        limb_darkening = values.get("limb_darkening", 0.0)
        return disc_visibility(frequency_per_mas, values["diameter_mas"], limb_darkening)

    def _radius_mas(self, values: Values) -> Any:
        return values["diameter_mas"] / 2


@dataclass(frozen=True)
class Star(_Disc):
    """The star at the origin, against whose flux every other component is measured.

    Parameters
    ----------
    diameter_mas : float, default 0
        The angular diameter, in milliarcseconds. 0 gives a point.
    limb_darkening : float, default 0
        The coefficient of the linear law, from 0 for a uniform disc to 1 for a dark limb.

    Examples
    --------
    The first null of a uniform disc lies at 1.22 cycles across it.

    >>> import kpwidgets as kp
    >>> scene = kp.Scene(kp.Star(diameter_mas=2))
    >>> round(float(abs(scene.visibility(0.61, 0))), 3)
    0.0
    """

    diameter_mas: float = 0.0
    limb_darkening: float = 0.0

    def __post_init__(self) -> None:
        check_number("diameter_mas", self.diameter_mas, 0, LARGEST_SIZE_MAS)
        check_number("limb_darkening", self.limb_darkening, 0, 1)

    @property
    def uniform_diameter_mas(self) -> float:
        """The diameter of the uniform disc that looks the same on short baselines."""
        # The two discs have the same second moment.
        darkening = self.limb_darkening
        return self.diameter_mas * float(np.sqrt((1 - 7 * darkening / 15) / (1 - darkening / 3)))


@dataclass(frozen=True, eq=False)
class Companion(_Disc):
    """A point source or a uniform disc beside the star, with 1σ errors if it was fitted.

    Parameters
    ----------
    sep_mas : float
        The separation from the star, in milliarcseconds.
    pa_deg : float
        The position angle, in degrees east of north. It is wrapped into [0, 360).
    dmag : float
        How much fainter it is than the star, in magnitudes, from 0 to 100.
    sep_err_mas, pa_err_deg, dmag_err : float, default 0
        The 1σ error of each, in the same unit.
    diameter_mas, diameter_err_mas : float, default 0
        Its angular diameter, and the 1σ error of that. 0 gives a point.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> companion = kp.Companion(sep_mas=100, pa_deg=90, dmag=5)
    >>> round(companion.flux_ratio, 4)
    0.01
    >>> companion.offset_mas.round(1).tolist()
    [100.0, 0.0]
    """

    sep_mas: float
    pa_deg: float
    dmag: float
    sep_err_mas: float = 0.0
    pa_err_deg: float = 0.0
    dmag_err: float = 0.0
    diameter_mas: _NotAField = 0.0
    diameter_err_mas: _NotAField = 0.0

    def __post_init__(self, diameter_mas: float, diameter_err_mas: float) -> None:  # type: ignore[override]
        sep_mas = check_number("sep_mas", self.sep_mas, 0, LARGEST_SIZE_MAS)
        pa_deg = float(wrap_pa_deg(check_number("pa_deg", self.pa_deg)))
        dmag = check_number("dmag (the star is the brightest source)", self.dmag, 0, LARGEST_DMAG)
        diameter_mas = check_number("diameter_mas", diameter_mas, 0, LARGEST_SIZE_MAS)
        # The class is frozen, so plain assignment would fail.
        object.__setattr__(self, "sep_mas", sep_mas)
        object.__setattr__(self, "pa_deg", pa_deg)
        object.__setattr__(self, "dmag", dmag)
        object.__setattr__(self, "diameter_mas", diameter_mas)
        object.__setattr__(self, "diameter_err_mas", diameter_err_mas)

    def _as_dict(self) -> dict[str, float]:
        """Return every attribute by name."""
        size = {"diameter_mas": self.diameter_mas, "diameter_err_mas": self.diameter_err_mas}
        return asdict(self) | size

    def _parameters(self) -> dict[str, float]:
        return super()._parameters() | {"diameter_mas": self.diameter_mas}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Companion) and self._as_dict() == other._as_dict()

    def __hash__(self) -> int:
        return hash(tuple(self._as_dict().values()))

    def __repr__(self) -> str:
        shown = self._as_dict() if self.diameter_mas else asdict(self)
        return f"Companion({', '.join(f'{name}={value!r}' for name, value in shown.items())})"

    @property
    def _recipe(self) -> Recipe:
        position = (self.sep_mas, self.pa_deg, self.dmag)
        return recipe("Companion", *position, diameter_mas=self.diameter_mas or None)

    @property
    def flux_ratio(self) -> float:
        """The companion's flux over the star's."""
        return float(flux_ratio_of(self.dmag))

    @property
    def offset_mas(self) -> np.ndarray:
        """The position east and north of the star, in milliarcseconds, with shape (2,)."""
        return offsets_mas(self.sep_mas, self.pa_deg)
