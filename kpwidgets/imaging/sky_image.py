"""An image of faint flux around a star, as `maxent` returns it."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpwidgets.base.recipe import Recipe
from kpwidgets.base.result import Result, plain
from kpwidgets.base.sky import sep_and_pa
from kpwidgets.fitting.detection_map import local_maxima
from kpwidgets.phases.kernel_phases import KernelPhases

# Rules of thumb for the table of peaks. A peak must stand above the mean pixel, which is mostly the
# prior's, and must not be negligible beside the brightest.
_MOST_PEAKS = 5
_LEAST_PEAK_OVER_MEAN = 1.5
_LEAST_PEAK_OVER_BRIGHTEST = 0.05
_CENTROID_RADIUS_PIXELS = 1.5  # this takes in a peak's eight neighbours


@dataclass(frozen=True, eq=False, repr=False)
class SkyImage(Result):
    """The result of `maxent`.

    Attributes
    ----------
    data : KernelPhases
        The phases that were imaged.
    flux : ndarray, shape (n, n)
        Each pixel's fraction of the total flux, without the star. Indexed [north, east].
    axis_mas : ndarray, shape (n,)
        The pixels' centres on either axis, increasing. The star is at 0.
    alpha : float
        The weight of the entropy. It is infinite if the prior alone fits the data.
    alpha_from : str
        What set α: ``"chi2"`` (a reduced χ² of 1), ``"prior"`` (which fits already),
        ``"cross-validation"`` (1 is out of reach) or ``"given"``.
    chi2 : float
        χ² against the errors as given. It is that of the linear model for phases alone, and of the
        exact one with amplitudes.
    prior_flux : float
        The total of the prior, as a fraction of the star's flux.
    flux_from_prior : float
        What `total_flux` would be with no data: the entropy peaks at 1/e of the prior.
    notes : tuple of str
        The warnings about the image.
    star_diameter_mas, resolved_flux_ratio : float or None
        With amplitudes, the star's diameter, and the flux over the star's that is too widely spread
        to give any fringe. That flux is no part of the total. Both are None for phases alone.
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
    star_diameter_mas: float | None = None
    resolved_flux_ratio: float | None = None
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
        """Return the image's figures in words.

        Returns
        -------
        str
            Its size, its flux beside that of the prior alone, the reduced χ² and α.
        """
        side = len(self.axis_mas)
        text = (
            f"{self.data.label}: {side}×{side} pixels over {self.field_mas:.4g} mas hold "
            f"{percent(self.total_flux)} of the flux; the prior alone would give "
            f"{percent(self.flux_from_prior)}. Reduced χ² {self.chi2_reduced:.2f} for "
            f"{self.n_data} data, at α = {self.alpha:.3g}."
        )
        if self.resolved_flux_ratio is not None:
            text += (
                f" The star is {self.star_diameter_mas:.3g} mas across, and resolved flux adds "
                f"{percent(self.resolved_flux_ratio)} of its light."
            )
        return text

    def to_dict(self) -> dict[str, Any]:
        """Return the figures and the brightest peaks as plain values, ready for JSON.

        Returns
        -------
        dict
            ``"peaks"`` lists up to five, each with its position and the flux within λ/2B. An
            infinite α becomes None. The pixels are left out: they are in `flux`.
        """
        names = "field_mas pixel_mas alpha alpha_from chi2 chi2_reduced n_data total_flux"
        names += " prior_flux flux_from_prior star_diameter_mas resolved_flux_ratio"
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
        sep_mas, pa_deg, flux = brightest_peaks(self).T
        return {"sep_mas": sep_mas, "pa_deg": pa_deg, "flux": flux}


def brightest_peaks(image: SkyImage) -> np.ndarray:
    """Return a row of (sep_mas, pa_deg, flux) for each of an image's peaks, the highest first.

    A peak's flux is all that lies within λ/2B of it, and that no higher peak has claimed.
    """
    threshold = max(
        _LEAST_PEAK_OVER_MEAN * image.flux.mean(), _LEAST_PEAK_OVER_BRIGHTEST * image.flux.max()
    )
    candidates = np.flatnonzero(local_maxima(image.flux) & (image.flux > threshold))
    offsets_mas = pixel_offsets(image.axis_mas)
    unclaimed = image.flux.ravel().copy()

    peaks: list[list[float]] = []
    for pixel in candidates[np.argsort(-unclaimed[candidates], kind="stable")]:
        if len(peaks) == _MOST_PEAKS:
            break
        if unclaimed[pixel] == 0:
            continue
        distance_mas = np.hypot(*(offsets_mas - offsets_mas[pixel]).T)
        in_core = distance_mas < _CENTROID_RADIUS_PIXELS * image.pixel_mas
        centroid_mas = np.average(offsets_mas[in_core], axis=0, weights=unclaimed[in_core])
        sep_mas, pa_deg = sep_and_pa(centroid_mas)
        is_near = distance_mas < image.data.resolution_mas / 2
        peaks.append([float(sep_mas), float(pa_deg), unclaimed[is_near].sum()])
        unclaimed[is_near] = 0
    return np.reshape(peaks, (-1, 3))


def percent(fraction: float) -> str:
    """Return a fraction of the flux as a percentage with three digits, such as "0.73%"."""
    return f"{100 * fraction:.3g}%"


def pixel_offsets(axis_mas: np.ndarray) -> np.ndarray:
    """Return (east, north) in mas for each pixel of a flattened image, shape (n², 2)."""
    return np.stack(np.meshgrid(axis_mas, axis_mas), axis=-1).reshape(-1, 2)
