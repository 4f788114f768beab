"""`ContrastCurve`: a limit at each position, and what it means."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from kpwidgets.base.result import Result, plain
from kpwidgets.base.sky import sep_and_pa
from kpwidgets.phases.point_sources import Companion

# A mean limit is taken over this many evenly spaced separations, interpolated from the curve.
_N_AVERAGED_SEPARATIONS = 64


@dataclass(frozen=True, eq=False, repr=False)
class ContrastCurve(Result):
    """The result of `contrast_curve`. A limit of 0 means that there is none.

    Attributes
    ----------
    label : str
        The name of the data.
    simulated : bool
        Whether the data is simulated.
    sep_mas, pa_deg : ndarray
        The axes of the map.
    dmag_map : ndarray, shape (len(sep_mas), len(pa_deg))
        The limit at each position.
    sigma : float
        The threshold. For injection it is the Gaussian equivalent of `false_alarm`.
    meaning : str
        What the limit stands for, in words.
    error_scale : float
        The factor applied to the stated errors.
    subtracted : tuple of Companion
        The companions that were subtracted first.
    resolution_mas : float
        λ/B of the data.
    notes : tuple of str
        Warnings about the limit.
    method : {"sigma", "ratio", "injection"}
        How the limit was found.
    false_alarm, completeness : float or None
        What an injected companion had to reach, and how often. They are None for other methods.
    """

    label: str
    simulated: bool
    sep_mas: np.ndarray
    pa_deg: np.ndarray
    dmag_map: np.ndarray
    sigma: float
    meaning: str
    error_scale: float
    subtracted: tuple[Companion, ...]
    resolution_mas: float
    notes: tuple[str, ...]
    method: str = "sigma"
    false_alarm: float | None = None
    completeness: float | None = None
    _dmag: np.ndarray | None = None

    @property
    def dmag(self) -> np.ndarray:
        """The median over position angle; for injection, the limit at a random position angle."""
        return np.median(self.dmag_map, axis=1) if self._dmag is None else self._dmag

    @property
    def dmag_low(self) -> np.ndarray:
        """The 16th percentile over position angle."""
        return np.percentile(self.dmag_map, 16, axis=1)

    @property
    def dmag_high(self) -> np.ndarray:
        """The 84th percentile over position angle."""
        return np.percentile(self.dmag_map, 84, axis=1)

    def on_sky(self, n_pixels: int = 201) -> tuple[np.ndarray, np.ndarray]:
        """Resample the map on to a square grid.

        Parameters
        ----------
        n_pixels : int, default 201
            The number of pixels along each side.

        Returns
        -------
        axis_mas : ndarray, shape (n_pixels,)
            The offset of each row and column from the star.
        dmag : ndarray, shape (n_pixels, n_pixels)
            The limit, indexed [north, east]. It is NaN outside the range of separations.
        """
        from scipy.ndimage import map_coordinates  # slow to import, and only plots need it

        axis_mas = np.linspace(-self.sep_mas[-1], self.sep_mas[-1], n_pixels)
        sep_mas, pa_deg = sep_and_pa(np.stack(np.meshgrid(axis_mas, axis_mas), axis=-1))
        ring = np.interp(sep_mas, self.sep_mas, np.arange(len(self.sep_mas)))
        spoke = pa_deg / 360 * len(self.pa_deg)
        closed = np.hstack([self.dmag_map, self.dmag_map[:, :1]])  # 360° is 0° again
        image = map_coordinates(closed, [ring, spoke], order=1, mode="nearest")
        inside = (sep_mas >= self.sep_mas[0]) & (sep_mas <= self.sep_mas[-1])
        return axis_mas, np.where(inside, image, np.nan)

    def summary(self) -> str:
        """Describe the limit in a line.

        Returns
        -------
        str
            Its deepest point, its meaning and the scaling of the errors.
        """
        dmag = self.dmag
        after = f" after subtracting {len(self.subtracted)} companion(s)" if self.subtracted else ""
        return (
            f"{self.label}: limit{after} down to Δmag {dmag.max():.2f}, at "
            f"{self.sep_mas[dmag.argmax()]:.4g} mas. {self.meaning} "
            f"Errors scaled by {self.error_scale:.3g}."
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain values.

        Returns
        -------
        dict
            The curve and its settings, without the map.
        """
        names = (
            *("label", "simulated", "sigma", "meaning", "error_scale", "resolution_mas", "notes"),
            *("method", "false_alarm", "completeness"),
        )
        return plain(
            {
                **self._columns(),
                **{name: getattr(self, name) for name in names},
                "subtracted": [asdict(companion) for companion in self.subtracted],
            }
        )

    def _columns(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("sep_mas", "dmag", "dmag_low", "dmag_high")}


def mean_limit_dmag(curve: ContrastCurve, range_mas: tuple[float, float]) -> float:
    """Return the mean of a curve's Δmag over a range of separations."""
    sep_mas = np.linspace(*range_mas, _N_AVERAGED_SEPARATIONS)
    return float(np.interp(sep_mas, curve.sep_mas, curve.dmag).mean())
