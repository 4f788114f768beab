"""What every component of a scene does: it has parameters, and gives light at spatial frequencies.

Fits and chains try many values at once. So the private methods take the parameters as `values`,
and do not read them from the object. Each value is a number, an array with one entry for each of m
models, or an array (n, m) if it also changes over the n frequencies. The results have the shape
(n, m), or one that broadcasts to it. All fluxes are in units of the star's.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from kpwidgets.base.recipe import Recipe, recipe_from_fields
from kpwidgets.base.sky import flux_ratio_of
from kpwidgets.scenes import attenuation
from kpwidgets.scenes.frequencies import Frequencies

if TYPE_CHECKING:
    from kpwidgets.scenes.scene import Scene

Values = Mapping[str, Any]

# A model may be given values up to these, which lie far beyond anything that can be measured.
LARGEST_DMAG = 100
LARGEST_SIZE_MAS = 1e9
SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))


class Component:
    """The base of the parts of a `Scene`. Join two with ``+``."""

    def __add__(self, other: "Component | Scene") -> "Scene":
        from kpwidgets.scenes.scene import Scene

        return Scene(self) + other

    @property
    def _recipe(self) -> Recipe:
        return recipe_from_fields(self)  # type: ignore[arg-type]

    def _parameters(self) -> dict[str, float]:
        """Return the parameters that can be fitted. Errors are not among them."""
        names = [field.name for field in fields(self)]  # type: ignore[arg-type]
        return {name: getattr(self, name) for name in names if "_err" not in name}

    def _with(self, values: Values) -> Self:
        """Return a copy with some parameters changed."""
        return replace(self, **values)  # type: ignore[type-var]

    def _flux(self, at: Frequencies, values: Values) -> np.ndarray:
        """Return the total flux."""
        return np.atleast_2d(flux_ratio_of(values.get("dmag", 0.0)))

    def _shape(self, u_per_mas: np.ndarray, v_per_mas: np.ndarray, values: Values) -> np.ndarray:
        """Return the visibility about the component's own centre. It is 1 at the origin."""
        raise NotImplementedError

    def _radius_mas(self, values: Values) -> Any:
        """Return how far most of the light reaches from the component's own centre."""
        raise NotImplementedError

    def _light(self, at: Frequencies, values: Values) -> np.ndarray:
        """Return the correlated flux, averaged over each channel and attenuated by the window."""
        radius_mas = self._radius_mas(values)
        light = self._flux(at, values)
        if np.any(radius_mas):
            largest_mas = float(np.max(radius_mas))
            light = light * at.channel_mean(lambda u, v, _: self._shape(u, v, values), largest_mas)
        return placed(light, at, values, radius_mas)


def placed(light: np.ndarray, at: Frequencies, values: Values, radius_mas: Any = 0.0) -> np.ndarray:
    """Move a component's light from the origin to the `sep_mas` and `pa_deg` among its values."""
    sep_mas = values.get("sep_mas", 0.0)
    if at.is_windowed:
        light = light * attenuation.window_throughput(at, np.hypot(sep_mas, radius_mas))
    if not np.any(sep_mas):
        return light
    pa_rad = np.radians(values["pa_deg"])
    along_per_mas = at.uv_per_mas[:, :1] * np.sin(pa_rad) + at.uv_per_mas[:, 1:] * np.cos(pa_rad)
    angle_rad = -2 * np.pi * sep_mas * along_per_mas
    cosine, sine = attenuation.cos_and_sin(angle_rad)
    if at.is_smeared:
        light = light * attenuation.smearing(at, angle_rad)
    return light * (cosine + 1j * sine)


def along_and_across(
    u_per_mas: np.ndarray, v_per_mas: np.ndarray, pa_deg: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return spatial frequencies along a position angle, and along the one 90° east of it."""
    sine = np.sin(np.radians(pa_deg))
    cosine = np.cos(np.radians(pa_deg))
    return u_per_mas * sine + v_per_mas * cosine, u_per_mas * cosine - v_per_mas * sine
