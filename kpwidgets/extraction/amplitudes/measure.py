"""From cleaned frames to squared visibilities: V² = (|F(u)|² − noise) / (F(0)² − noise).

The numerator and the denominator are each averaged over the set before they are divided. The mean
of each frame's own ratio would be biased by the noise of its flux.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.extraction.amplitudes.noise_power import PixelWeights, noise_powers
from kpwidgets.extraction.amplitudes.squared_visibilities import SquaredVisibilities
from kpwidgets.extraction.cleaning import Cleaned
from kpwidgets.extraction.cutout import Cutout
from kpwidgets.extraction.frames import Frames
from kpwidgets.extraction.fringe_crosstalk import Unmixer, aliased_baselines, unaliased_modes
from kpwidgets.pupils import fourier

# A pixel counts as sky if it is within this many σ of the median, plus this many times the
# brightest that a perfect star's wings are there. That leaves out cosmic rays. Both are rules of
# thumb.
_SKY_CLIP_SIGMA = 6
_SKY_CLIP_WINGS = 2
# A grid's longest baselines may pass next to nothing. This keeps their V² finite.
_LEAST_PERFECT_POWER = 1e-12


@dataclass(frozen=True, eq=False)
class Powers:
    """What is kept of a batch of frames for its squared visibilities.

    Attributes
    ----------
    values : ndarray, shape (n_frames, 1 + n_baselines)
        The square of each frame's flux, and then the power of each fringe, less that of the noise.
    weights : PixelWeights
        How they were read.
    image, variance : ndarray, shape (size, size)
        The mean windowed frame, and the variance of its pixels in one frame.
    sky_variance : float
        What the error of the sky's level adds to the variance of one frame's flux.
    """

    values: np.ndarray
    weights: PixelWeights
    image: np.ndarray
    variance: np.ndarray
    sky_variance: float


def measure_powers(
    batch: Cleaned, centres: np.ndarray, cutout: Cutout, unmixer: Unmixer | None
) -> Powers:
    """Measure the flux and the fringes of each frame, with the window at `centres`, (n, 2)."""
    sky, sky_variance = _sky_left(batch, cutout)
    windows = cutout.windows(centres)
    windowed = (batch.images - sky[:, None, None]) * windows
    weights = PixelWeights(cutout, unmixer, centres.mean(axis=0))

    noise, variance = noise_powers(batch, weights)
    of_sky = sky_variance * windows.sum(axis=(1, 2)) ** 2
    noise[:, 0] += of_sky
    values = np.abs(_read(windowed, centres, cutout, unmixer)) ** 2 - noise
    return Powers(values, weights, windowed.mean(axis=0), variance, float(of_sky.mean()))


def squared_visibilities(
    batches: Sequence[Powers], kept: np.ndarray, frames: Frames
) -> SquaredVisibilities:
    """Return a set's squared visibilities.

    Parameters
    ----------
    batches : sequence of Powers
        The measurements of all its frames. The first stands for the set in the covariance.
    kept : ndarray of bool, shape (n_frames,)
        Which of those frames to use.
    frames : Frames
        The set.

    Returns
    -------
    SquaredVisibilities
        Relative to those of a single star through a perfect pupil.

    Raises
    ------
    InputError
        If the star's flux is lost in the noise.
    """
    first = batches[0]
    cutout = first.weights.cutout
    powers = np.concatenate([batch.values for batch in batches])[kept]
    flux_squared = powers[:, :1]
    fringe_powers = powers[:, 1:]
    if flux_squared.mean() <= 0:
        raise InputError(
            "The star's flux is lost in the noise, so its fringes have no visibility. Leave this "
            "file out, or extract it without amplitudes."
        )
    mean = fringe_powers.mean(axis=0) / flux_squared.mean()
    # How each frame moves that ratio, to first order. These departures average to zero.
    departures = (fringe_powers - mean * flux_squared) / flux_squared.mean()

    is_used = np.ones(len(mean), dtype=bool)
    if unaliased_modes(cutout) is not None:
        is_used = ~aliased_baselines(cutout)
    perfect = _perfect_star(cutout, first.weights.unmixer)
    n_used = np.count_nonzero(is_used)
    return SquaredVisibilities(
        values=((mean + departures) / perfect)[:, is_used],
        uv_m=frames.uv_m[is_used],
        wavelength_um=np.full(n_used, frames.filter.wavelength_um),
        bandwidth_um=np.zeros(n_used),  # as for the phases, one frequency does not smear
        noise=partial(_covariance, first, mean, perfect, is_used),
    )


def _read(
    windowed: np.ndarray, centres: np.ndarray, cutout: Cutout, unmixer: Unmixer | None
) -> np.ndarray:
    """Return each frame's flux and fringes, shape (n_frames, 1 + n_baselines)."""
    if unmixer:
        return unmixer.flux_and_fringes(windowed, centres)
    frequencies = np.vstack([[0, 0], cutout.frequencies])
    middle = np.full(2, cutout.size // 2)
    fringes = fourier.transform(windowed, frequencies, middle)
    return fringes * np.exp(2j * np.pi * centres @ frequencies.T)


def _sky_left(batch: Cleaned, cutout: Cutout) -> tuple[np.ndarray, np.ndarray]:
    """Return the sky that the cleaning left in each frame, and the variance of that estimate.

    The cleaning subtracts a median, which is good enough for phases. But the median of photon
    counts lies below their mean. Over the whole window, that adds much to a faint star's flux.
    """
    values = batch.images[:, cutout.is_sky].astype(float)
    brightest_wing = cutout.star[cutout.is_sky].max(initial=0) * batch.images.max(axis=(1, 2))
    # The sky's own σ would not do: where photons are rare, each of them is many σ.
    noise_at_peak = np.sqrt(batch.variance_or_guess().max())
    limit = _SKY_CLIP_SIGMA * noise_at_peak + _SKY_CLIP_WINGS * brightest_wing
    is_used = ~batch.bad[:, cutout.is_sky] & (np.abs(values) <= limit[:, None])
    counts = np.maximum(is_used.sum(axis=1), 1)
    sky = np.sum(values, axis=1, where=is_used) / counts
    variance = np.sum((values - sky[:, None]) ** 2, axis=1, where=is_used) / counts
    return sky, variance / counts


@lru_cache(maxsize=4)
def _perfect_star(cutout: Cutout, unmixer: Unmixer | None) -> np.ndarray:
    """Return |F(u)|² / F(0)² of a single star through a perfect pupil, measured as a frame is."""
    sky = cutout.star[cutout.is_sky].mean()
    windowed = (cutout.star[None] - sky) * cutout.centred_window()
    powers = np.abs(_read(windowed, np.zeros((1, 2)), cutout, unmixer)[0]) ** 2
    return np.maximum(powers[1:] / powers[0], _LEAST_PERFECT_POWER)


def _covariance(
    batch: Powers, ratios: np.ndarray, perfect: np.ndarray, is_used: np.ndarray
) -> np.ndarray:
    """Return the covariance of one frame's V² from the pixels' noise, given |F(u)|² / F(0)²."""
    weights = batch.weights
    (readings,) = _read(batch.image[None], weights.centre[None], weights.cutout, weights.unmixer)
    flux = np.sqrt(np.abs(batch.values[:, 0].mean()))
    # Pistons blur the fringes of the mean frame, so it gives only their phases.
    visibilities = np.sqrt(np.maximum(ratios, 0)) * np.exp(1j * np.angle(readings[1:]))

    # To first order, δV² = 2·Re(V*·δF(u)) / F(0) − 2·V²·δF(0) / F(0).
    per_fringe = 2 * visibilities.conj() / flux
    per_flux = -2 * ratios / flux
    covariance = batch.sky_variance * np.outer(per_flux, per_flux)
    for row, row_variance in enumerate(batch.variance):
        of_row = weights.of_row(row)
        per_pixel = (per_fringe[:, None] * of_row[1:] + per_flux[:, None] * of_row[0]).real
        covariance += (per_pixel * row_variance) @ per_pixel.T
    # The noise's own power varies too, by as much as its mean. That is all there is at a null.
    covariance += np.diag((weights.noise_power(batch.variance)[1:] / flux**2) ** 2)
    return (covariance / np.outer(perfect, perfect))[np.ix_(is_used, is_used)]
