"""An image of faint flux around a star, as `maxent` returns it."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpwidgets.base.recipe import Recipe
from kpwidgets.base.result import Result, plain
from kpwidgets.base.sky import sep_and_pa
from kpwidgets.phases.kernel_phases import KernelPhases

_MOST_PEAKS = 5


@dataclass(frozen=True, eq=False, repr=False)
class SkyImage(Result):
    """The result of `maxent`.

    Attributes
    ----------
    flux : ndarray, shape (n, n)
        Each pixel's fraction of the total flux, without the star. Indexed [north, east].
    axis_mas : ndarray, shape (n,)
        The pixels' centres on either axis, increasing. The star is at 0.
    alpha : float
        The weight of the entropy. Infinite if the prior alone fits the data.
    alpha_from : str
        ``"chi2"`` (a reduced χ² of 1), ``"prior"`` (which fits already), ``"cross-validation"``
        (1 is out of reach) or ``"given"``.
    chi2 : float
        Of the linear model, against the errors as given.
    prior_flux : float
        The total of the prior.
    flux_from_prior : float
        What `total_flux` would be with no data: the entropy peaks at 1/e of the prior.
    """

    data: KernelPhases
    flux: np.ndarray
    axis_mas: np.ndarray
    alpha: float
    alpha_from: str
    chi2: float
    prior_flux: float
    flux_from_prior: float
    notes: tuple[str, ...]
    _recipe: Recipe | None = dataclasses.field(default=None, init=False)

    @property
    def n_data(self) -> int:
        """The number of independent observables."""
        return self.data.n_data

    @property
    def chi2_reduced(self) -> float:
        """χ² over the number of data."""
        return self.chi2 / self.n_data

    @property
    def total_flux(self) -> float:
        """The fraction of all the flux that is in the image. The rest is the star's."""
        return float(self.flux.sum())

    @property
    def pixel_mas(self) -> float:
        """The side of a pixel."""
        return float(self.axis_mas[1] - self.axis_mas[0])

    @property
    def field_mas(self) -> float:
        """The full width of the image."""
        return self.pixel_mas * len(self.axis_mas)

    def summary(self) -> str:
        side = len(self.axis_mas)
        return (
            f"{self.data.label}: {side}×{side} pixels over {self.field_mas:.4g} mas hold "
            f"{percent(self.total_flux)} of the flux; the prior alone would give "
            f"{percent(self.flux_from_prior)}. Reduced χ² {self.chi2_reduced:.2f} for "
            f"{self.n_data} data, at α = {self.alpha:.3g}."
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the figures and the brightest peaks. The pixels are in `flux`."""
        names = "field_mas pixel_mas alpha alpha_from chi2 chi2_reduced n_data total_flux"
        names += " prior_flux flux_from_prior"
        peaks = self._columns()
        rows = zip(*peaks.values(), strict=True)
        return plain(
            {
                "target": self.data.target,
                "simulated": self.data.simulated,
                "n_pixels": len(self.axis_mas),
                "resolution_mas": self.data.resolution_mas,
                **{name: getattr(self, name) for name in names.split()},
                "peaks": [dict(zip(peaks, row, strict=True)) for row in rows],
                "notes": self.notes,
            }
        )

    def _columns(self) -> dict[str, Any]:
        """List the brightest peaks, each with the flux within λ/2B that no brighter one took."""
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(self.flux, 1), (3, 3))
        is_peak = self.flux >= windows.max(axis=(2, 3))
        is_peak &= self.flux > max(1.5 * self.flux.mean(), 0.05 * self.flux.max())
        offsets, flux = pixel_offsets(self.axis_mas), self.flux.ravel().copy()
        peaks: list[list[float]] = []
        for pixel in sorted(np.flatnonzero(is_peak), key=lambda pixel: -flux[pixel]):
            if flux[pixel] and len(peaks) < _MOST_PEAKS:
                distance_mas = np.hypot(*(offsets - offsets[pixel]).T)
                core = distance_mas < 1.5 * self.pixel_mas
                near = distance_mas < self.data.resolution_mas / 2
                centre = np.average(offsets[core], axis=0, weights=flux[core])
                peaks.append([*map(float, sep_and_pa(centre)), flux[near].sum()])
                flux[near] = 0
        return dict(zip(("sep_mas", "pa_deg", "flux"), np.reshape(peaks, (-1, 3)).T, strict=True))


def percent(fraction: float) -> str:
    """Format a fraction of the flux."""
    return f"{100 * fraction:.3g}%"


def pixel_offsets(axis_mas: np.ndarray) -> np.ndarray:
    """Return (east, north) for each pixel of a flattened image."""
    return np.stack(np.meshgrid(axis_mas, axis_mas), axis=-1).reshape(-1, 2)
