"""Average neighbouring channels. A search needs only as many of them as its field does.

A source r from the star runs through r·B/λ fringes as the wavelength changes by a factor e.
Channels that divide one such fringe into more than a few add nothing but time.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from kpwidgets.base.sky import wrap_rad
from kpwidgets.phases.blocks import Block, Snapshot
from kpwidgets.phases.whitening import Whitened

# With this many bins to a fringe, a source at the edge keeps 90% of its signal on the longest
# baseline. The bins' own width is in the model, so nothing is biased.
_BINS_PER_FRINGE = 4
# The residuals must still show how good a fit is, so a spectrum keeps this many bins.
_FEWEST_BINS = 32
_LEAST_SAVING = 2  # binning that saves less than this factor is not worth its own time


def _bin_width(white: Whitened, max_sep_mas: float) -> float:
    """Return the width of a bin in ln λ, for a field of this radius."""
    n_fringes = max_sep_mas / white.resolution_mas
    span = np.log(white.wavelength_um.max() / white.wavelength_um.min())
    return float(min(1 / (_BINS_PER_FRINGE * n_fringes), span / _FEWEST_BINS))


def n_uv_after_binning(white: Whitened, max_sep_mas: float) -> int:
    """Return about how many spatial frequencies a search of this radius has to use."""
    channels_um = np.unique(white.wavelength_um)
    if len(channels_um) < _LEAST_SAVING * _FEWEST_BINS:
        return white.n_uv
    n_bins = len(np.unique(np.log(channels_um) // _bin_width(white, max_sep_mas)))
    if _LEAST_SAVING * n_bins > len(channels_um):
        return white.n_uv
    return white.n_uv * n_bins // len(channels_um)


def binned(white: Whitened, max_sep_mas: float) -> Whitened:
    """Return data with as few channels as a field needs.

    Parameters
    ----------
    white : Whitened
        The data. It is returned if binning would save little. Blocks of several snapshots, whose
        errors are linked, are kept as they are.
    max_sep_mas : float
        The radius of the field.

    Returns
    -------
    Whitened
        The data to search.
    """
    if n_uv_after_binning(white, max_sep_mas) == white.n_uv:
        return white
    width = _bin_width(white, max_sep_mas)
    kept = []
    bins: dict[tuple, list[Snapshot]] = defaultdict(list)
    for block in white.blocks:
        first = block.snapshots[0]
        wavelength_um = first.wavelength_um[0]
        is_alone = len(block.snapshots) == 1 and block.shared_rad is None
        is_narrow = first.bandwidth_um[0] < width * wavelength_um
        if is_alone and is_narrow and wavelength_um == first.wavelength_um[-1]:
            exposure = (first.kind, first.epoch, str(first.mjd), first.dimming)
            observables = (
                first.uv_m.tobytes(),
                first.operator.tobytes(),
                first.projection.tobytes(),
            )
            bins[exposure, observables, np.log(wavelength_um) // width].append(first)
        else:
            kept.append(block)
    if len(kept) + len(bins) == len(white.blocks):
        return white
    return Whitened(kept + [Block((_mean(channels),)) for channels in bins.values()])


def _mean(channels: list[Snapshot]) -> Snapshot:
    """Return the weighted mean of channels that have the same observables."""
    first = channels[0]
    if len(channels) == 1:
        return first
    precisions = np.linalg.inv([channel.covariance_rad2 for channel in channels])
    covariance_rad2 = np.linalg.inv(precisions.sum(axis=0))
    weights = np.trace(precisions, axis1=1, axis2=2)
    weights /= weights.sum()

    # Closure phases are averaged as small differences from their mean direction.
    values_rad = np.array([channel.values_rad for channel in channels])
    if first.wraps:
        rough_rad = np.angle(weights @ np.exp(1j * values_rad))
        differences_rad = wrap_rad(values_rad - rough_rad)
    else:
        rough_rad = weights @ values_rad
        differences_rad = values_rad - rough_rad
    weighted = np.einsum("cij,cj->i", precisions, differences_rad @ first.projection.T)
    mean_rad = rough_rad + first.projection.T @ (covariance_rad2 @ weighted)

    # The bin is the top hat that has the mean and the variance of its channels together.
    wavelengths_um = np.array([channel.wavelength_um[0] for channel in channels])
    bandwidths_um = np.array([channel.bandwidth_um[0] for channel in channels])
    middle_um = 1 / (weights @ (1 / wavelengths_um))
    width_um = np.sqrt(weights @ (12 * (wavelengths_um - middle_um) ** 2 + bandwidths_um**2))
    return replace(
        first,
        wavelength_um=np.full(len(first.uv_m), middle_um),
        bandwidth_um=np.full(len(first.uv_m), width_um),
        values_rad=mean_rad,
        covariance_rad2=(covariance_rad2 + covariance_rad2.T) / 2,
    )
