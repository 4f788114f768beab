"""`ContrastCurve`: a limit at each position, and what it means."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from kpwidgets.base.result import Result, plain
from kpwidgets.base.sky import sep_and_pa
from kpwidgets.phases.point_sources import Companion


@dataclass(frozen=True, eq=False, repr=False)
class ContrastCurve(Result):
    """The result of `contrast_curve`. A limit of 0 means that there is none.

    Attributes
    ----------
    sep_mas, pa_deg : ndarray
        The axes of the map.
    dmag_map : ndarray, shape (len(sep_mas), len(pa_deg))
        The limit at each position.
    meaning : str
        What the limit stands for, in words.
    error_scale : float
        The factor applied to the stated errors.
    subtracted : tuple of Companion
    resolution_mas : float
        λ/B of the data.
    method : "sigma", "ratio" or "injection"
    false_alarm, completeness : float or None
        For injection. `sigma` is then the Gaussian equivalent of `false_alarm`.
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
        """Return an axis in mas and the map on that square grid, [north, east], NaN outside."""
        from scipy.ndimage import map_coordinates  # slow to import, and only plots need it

        axis_mas = np.linspace(-self.sep_mas[-1], self.sep_mas[-1], n_pixels)
        sep_mas, pa_deg = sep_and_pa(np.stack(np.meshgrid(axis_mas, axis_mas), axis=-1))
        ring = np.interp(sep_mas, self.sep_mas, np.arange(len(self.sep_mas)))
        spoke = pa_deg / 360 * len(self.pa_deg)
        closed = np.hstack([self.dmag_map, self.dmag_map[:, :1]])
        image = map_coordinates(closed, [ring, spoke], order=1, mode="nearest")
        inside = (sep_mas >= self.sep_mas[0]) & (sep_mas <= self.sep_mas[-1])
        return axis_mas, np.where(inside, image, np.nan)

    def summary(self) -> str:
        dmag = self.dmag
        after = f" after subtracting {len(self.subtracted)} companion(s)" if self.subtracted else ""
        return (
            f"{self.label}: limit{after} down to Δmag {dmag.max():.2f}, at "
            f"{self.sep_mas[dmag.argmax()]:.4g} mas. {self.meaning} "
            f"Errors scaled by {self.error_scale:.3g}."
        )

    def to_dict(self) -> dict[str, Any]:
        names = "label simulated sigma meaning error_scale resolution_mas notes"
        names += " method false_alarm completeness"
        return plain(
            {
                **self._columns(),
                **{name: getattr(self, name) for name in names.split()},
                "subtracted": [asdict(companion) for companion in self.subtracted],
            }
        )

    def _columns(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("sep_mas", "dmag", "dmag_low", "dmag_high")}
