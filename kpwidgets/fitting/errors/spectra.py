"""A second opinion on a faint source in data of many channels, whose errors are not independent.

An interferometer's closure phases have errors of tenths of a degree that are smooth in
wavelength. A faint source's signal is smooth too, and a thousand channels would make any such error
seem significant. So we split the phases by how fast they change with wavelength, and give each part
a variance of its own. That alone would also doubt a bright pair, whose signal leaves few degrees of
freedom. But no such error is larger than a degree or two, so we take the kinder of the two views.
"""

import numpy as np

from kpwidgets.fitting.errors.scaling import variances_of
from kpwidgets.phases.noise.components import Gain
from kpwidgets.phases.whitening import Whitened

# Rules of thumb: the most that the channels of an exposure share, in a closure phase and an
# octave, and the fewest channels that make a spectrum.
_LARGEST_SHARED_ERROR_RAD = np.radians(1)
_FEWEST_CHANNELS = 4


def has_spectra(white: Whitened) -> bool:
    """Return whether the data is closure phases with several channels in each exposure."""
    return white.n_channels >= _FEWEST_CHANNELS and not white.components.has_rings


def _as_stated(white: Whitened, vectors: np.ndarray) -> np.ndarray:
    """Return whitened columns as they are with the stated weights."""
    return white.components.multiply(vectors, np.sqrt(variances_of(white)))


def gain_by_spectrum(
    white: Whitened, without: np.ndarray, with_source: np.ndarray, slopes: np.ndarray
) -> Gain:
    """Return what sources gain if each octave of the spectrum has an unknown variance.

    `without` and `with_source` are whitened residuals, (n_data, n), and `slopes` are the
    derivatives of the model without the source.
    """
    components = white.spectral_components
    if slopes.size:
        slopes = _as_stated(white, slopes)
    n_free = components.degrees_of_freedom(slopes)
    return components.gain(_as_stated(white, without), _as_stated(white, with_source), n_free)


def cautious_preference(white: Whitened, first: np.ndarray, second: np.ndarray) -> float:
    """Return the Λ by which the data prefers the `first` residuals, by octave if it has spectra."""
    if not has_spectra(white):
        return sum(white.components.preference(first, second))
    stated = _as_stated(white, np.column_stack([first, second]))
    return sum(white.spectral_components.preference(*stated.T))


def delta_chi2_at_worst(
    white: Whitened, without: np.ndarray, with_source: np.ndarray
) -> np.ndarray:
    """Return what sources gain in the phases' χ², if each octave has the largest error there is."""
    rng = np.random.default_rng(0)  # a fixed quadrature: the result is reproducible
    probe_rad = rng.choice([-1, 1], (white.n_uv, 1)) * _LARGEST_SHARED_ERROR_RAD / np.sqrt(3)
    vectors = _as_stated(white, np.hstack([white.project(probe_rad), without, with_source]))
    components = white.spectral_components
    of_phases = ~components.of_amplitudes
    squares = components.split(vectors)[of_phases]
    before, after = np.split(squares[:, 1:], 2, axis=1)

    # An error of that rms has the probe's power, wherever in the spectrum it lies.
    variances = 1 + squares[:, 0].sum() / components.sizes[of_phases]
    return (1 / variances) @ (before - after)
