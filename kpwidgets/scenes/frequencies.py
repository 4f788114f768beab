"""Where a scene is seen: spatial frequencies, each with its channel and its time."""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

# A function of (u, v), in cycles per milliarcsecond, and of the wavelength in microns.
ChannelFunction = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

# A channel is taken at its centre if the fringes of a source change by less than this across half
# of it. The visibility is then wrong by at most 4 parts in 10,000 of the source's flux.
_NEGLIGIBLE_SPREAD_RAD = 0.05
# Otherwise it gets two Gauss–Legendre nodes, and one more for each radian, up to this many.
_MOST_NODES = 24
_NODES_FOR_UNKNOWN_SIZE = 5


class Frequencies:
    """The n points at which visibilities are wanted.

    Parameters
    ----------
    uv_per_mas : ndarray, shape (n, 2)
        The spatial frequencies, east and north, in cycles per milliarcsecond.
    wavelength_um, mjd : ndarray, shape (n,)
        The centre of each one's channel, and its modified Julian date. Either may be NaN.
    relative_bandwidth : ndarray, shape (n,), optional
        Δλ/λ of each channel. By default there is no smearing.
    dimming : ndarray, shape (n, 2) or (1, 2), optional
        The coefficients of the window's attenuation, as in a `Snapshot`. By default there is none.

    Attributes
    ----------
    is_smeared, is_windowed : bool
        Whether there is any attenuation by bandwidth smearing, and any by the window.
    """

    def __init__(
        self,
        uv_per_mas: np.ndarray,
        wavelength_um: np.ndarray,
        mjd: np.ndarray,
        relative_bandwidth: np.ndarray | None = None,
        dimming: np.ndarray | None = None,
    ) -> None:
        if relative_bandwidth is None:
            relative_bandwidth = np.zeros(len(uv_per_mas))
        self.uv_per_mas = uv_per_mas
        self.wavelength_um = wavelength_um
        self.mjd = mjd
        self.relative_bandwidth = relative_bandwidth
        self.dimming = np.zeros((1, 2)) if dimming is None else dimming
        self.is_smeared = bool(relative_bandwidth.any())
        self.is_windowed = bool(self.dimming.any())
        self._widest_per_mas = float(
            np.max(np.hypot(*uv_per_mas.T) * relative_bandwidth, initial=0)
        )

    def channel_mean(self, function: ChannelFunction, radius_mas: float | None) -> np.ndarray:
        """Return the mean of a visibility over each channel, which is a top hat in frequency.

        Parameters
        ----------
        function : callable
            It takes u, v and the wavelength, each of shape (n, 1).
        radius_mas : float or None
            How far the source reaches from its centre, which sets the number of nodes. None means
            that it is unknown.

        Returns
        -------
        ndarray, shape (n, n_models)
            The mean.
        """
        total: np.ndarray | float = 0.0
        for factor, share in self.channel_nodes(radius_mas):
            u_per_mas = self.uv_per_mas[:, :1] * factor
            v_per_mas = self.uv_per_mas[:, 1:] * factor
            values = function(u_per_mas, v_per_mas, self.wavelength_um[:, None] / factor)
            total = total + share * values
        return np.asarray(total)

    def channel_nodes(self, radius_mas: float | None) -> Iterator[tuple[np.ndarray, float]]:
        """Yield the factor (n, 1) on each channel's frequency at each node, and its weight."""
        for node, weight in zip(*_quadrature(self._n_nodes(radius_mas)), strict=True):
            yield 1 + node / 2 * self.relative_bandwidth[:, None], weight / 2

    def _n_nodes(self, radius_mas: float | None) -> int:
        if not self.is_smeared:
            return 1
        if radius_mas is None:
            return _NODES_FOR_UNKNOWN_SIZE
        spread_rad = np.pi * radius_mas * self._widest_per_mas
        if spread_rad < _NEGLIGIBLE_SPREAD_RAD:
            return 1
        return int(min(2 + spread_rad, _MOST_NODES))


@cache
def _quadrature(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes, between −1 and 1, and the weights of Gauss–Legendre quadrature."""
    return np.polynomial.legendre.leggauss(count)
