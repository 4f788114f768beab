"""Check the errors against the scatter of the data's own map of fitted fluxes.

For a full pupil this is the check that direct imaging makes round a ring, and it needs no model of
the noise. A ring holds only so many independent speckles, which are the degrees of freedom of
Student's t (Mawet et al. 2014, ApJ 792, 97). A mask's few phases cannot tell rings apart, so its
whole map is taken at once.
"""

from typing import NamedTuple

import numpy as np

from kpwidgets.base.sky import offsets_mas
from kpwidgets.fitting.errors.scaling import Residuals, ScaledErrors
from kpwidgets.phases.point_sources import PARAMETERS, Background
from kpwidgets.phases.whitening import Whitened, column_dot

# All lengths here are in λ/B. The map is sampled at this step. It is odd, so half of it is enough.
_STEP = 0.5
# A ring reaches this far to either side of a source. Near the star it reaches out to the second
# radius at least, which gives it about 30 speckles. With fewer, no companion could be significant.
_HALF_WIDTH = 1.5
_LEAST_OUTER_RADIUS = 4.0
# A mask's map is predicted from test phases. Their number is this budget over the number of spatial
# frequencies, and the prediction is exact if that gives one for each frequency.
_PROBES_BUDGET = 100_000
_FEWEST_PROBES = 8
_LEAST_VARIANCE_SHARE = 1e-12  # a component with less than this holds only rounding
_TINY = 1e-300  # keeps 0/0 away


class RingNoise(NamedTuple):
    """What the ring round a source adds to the variance components.

    Attributes
    ----------
    excess : float
        The map's variance over what the components predict, and at least 1.
    n_free : float, or ndarray with a value for each of several sources
        The ring's independent speckles, and the source's own parameters. A mask sets no bound.
    """

    excess: float = 1.0
    n_free: float | np.ndarray = np.inf


def ring_noise(white: Whitened, model: np.ndarray, sep_mas: float) -> RingNoise:
    """Measure the ring at one separation, in the map that is left by the sources of `model`."""
    if not white.components.has_rings:
        return RingNoise(max(_excess_of_whole_map(Residuals.of_sources(white, model)), 1))
    left = _ResidualMap(white, model)
    radii, in_ring = left.rings(np.array([sep_mas]))
    radii = radii[in_ring[0]]
    circles = [left.signals(radius) for radius in radii]
    signals = np.hstack(circles)

    expected = _reduced_chi2_by_component(left.fitted) @ white.components.split(signals) + _TINY
    found = (left.fitted.values @ signals) ** 2
    # Speckles are pinned to the Airy rings, so the source's own circle may be the noisiest.
    radius_of_point = np.repeat(radii, [circle.shape[1] for circle in circles])
    is_on_circle = np.abs(radius_of_point - sep_mas / left.resolution_mas) <= _STEP
    on_circle = found[is_on_circle].sum() / expected[is_on_circle].sum()
    excess = max(found.sum() / expected.sum(), on_circle)

    # Neighbouring points are correlated. This many independent ones would measure as much.
    overlaps = signals.T @ signals
    n_speckles = np.trace(overlaps) ** 2 / (np.sum(overlaps**2) + _TINY)
    return RingNoise(max(float(excess), 1), float(n_speckles) + len(PARAMETERS))


def _reduced_chi2_by_component(fitted: Residuals) -> np.ndarray:
    """Return each component's reduced χ², for the weights that the fit used."""
    components = fitted.white.components
    n_free = np.maximum(components.degrees_of_freedom(fitted.slopes), 1)
    return components.split(fitted.values[:, None])[:, 0] / n_free


def _excess_of_whole_map(fitted: Residuals) -> float:
    """Return the variance of a mask's residual map, over what the components predict.

    A component's χ² counts all its modes alike, but the map is made of the most precise ones. If
    the errors of the others are overstated, they lower χ² and make the map seem quieter than it is.
    By Parseval's theorem, the map's variance is that of the residuals' Fourier phases.
    """
    white = fitted.white
    components = white.components
    variances = _reduced_chi2_by_component(fitted)
    variances += _LEAST_VARIANCE_SHARE * variances.sum() + _TINY

    absorbed, _ = np.linalg.qr(fitted.slopes)
    probes = white.project(_probe_phases(white.n_uv))
    probes -= absorbed @ (absorbed.T @ probes)
    predicted = variances * components.split(probes).sum(axis=1)

    # Each component counts by its share in the sources' signal-to-noise ratio, squared.
    shares = components.split(fitted.signal())[:, 0] / variances
    shares /= shares.sum() + _TINY
    weighted = components.multiply(fitted.values[:, None], np.sqrt(shares / (predicted + _TINY)))
    return float(np.sum(white.back_project(weighted) ** 2))


def _probe_phases(n_uv: int) -> np.ndarray:
    """Return columns of Fourier phases whose outer products add up to about the identity."""
    n_probes = min(max(_PROBES_BUDGET // n_uv, _FEWEST_PROBES), n_uv)
    rng = np.random.default_rng(0)  # a fixed quadrature: the result is reproducible
    probes = np.zeros((n_uv, n_probes))
    probes[np.arange(n_uv), np.arange(n_uv) % n_probes] = rng.choice([-1, 1], n_uv)
    return probes


def scale_from_map(errors: ScaledErrors, model: np.ndarray, sep_mas: np.ndarray) -> np.ndarray:
    """Return the factor, at least 1, by which the map scatters more than `errors` say.

    Parameters
    ----------
    errors : ScaledErrors
        The data and the scale of its errors.
    model : ndarray, shape (n_sources, 3)
        The fitted sources, which are taken out first.
    sep_mas : ndarray, shape (n,)
        The middle of each ring.

    Returns
    -------
    ndarray, shape (n,)
        The factor on the errors in each ring.
    """
    if not errors.white.components.has_rings or not len(sep_mas):
        return np.ones(len(sep_mas))
    left = _ResidualMap(errors.white, model)
    radii, in_ring = left.rings(sep_mas)
    found = np.zeros(len(radii))
    expected = np.zeros(len(radii))
    for circle in np.flatnonzero(in_ring.any(axis=0)):
        signals = left.signals(radii[circle])
        found[circle] = np.sum((left.fitted.values @ signals) ** 2)
        expected[circle] = errors.error_scale**2 * np.sum(signals**2)

    # Each circle fades in and out over one step, so that a contrast curve has no steps.
    inner, outer = _edges(sep_mas / left.resolution_mas)
    weights = in_ring * np.minimum(np.minimum(radii - inner, outer - radii) / _STEP, 1)
    return np.sqrt(np.maximum(weights @ found / (weights @ expected + _TINY), 1))


def _edges(separations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the inner and outer radii of the rings at some separations, each as a column."""
    outer = np.maximum(separations + _HALF_WIDTH, _LEAST_OUTER_RADIUS)
    return separations[:, None] - _HALF_WIDTH, outer[:, None]


class _ResidualMap:
    """The map of what some fitted sources leave, a circle at a time."""

    def __init__(self, white: Whitened, model: np.ndarray) -> None:
        self.fitted = Residuals.of_sources(white, model)
        self.resolution_mas = white.resolution_mas
        self._background = Background(white, model)
        self._absorbed, _ = np.linalg.qr(self.fitted.slopes)

    def rings(self, sep_mas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the circles' radii, and which are in each ring, shape (n_rings, n_circles)."""
        inner, outer = _edges(sep_mas / self.resolution_mas)
        radii = np.arange(_STEP / 2, outer.max(), _STEP)
        return radii, (radii > inner) & (radii < outer)

    def signals(self, radius: float) -> np.ndarray:
        """Return the unit signals round a circle, less what the fitted sources have absorbed."""
        pa_deg = np.linspace(0, 180, round(np.pi * radius / _STEP), endpoint=False)
        signals = self._background.signals(offsets_mas(radius * self.resolution_mas, pa_deg))
        signals /= np.sqrt(column_dot(signals, signals) + _TINY)
        return signals - self._absorbed @ (self._absorbed.T @ signals)
