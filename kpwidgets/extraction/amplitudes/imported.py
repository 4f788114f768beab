"""Squared visibilities that another program extracted, put on the baselines that all sets have."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.extraction.amplitudes.squared_visibilities import SquaredVisibilities

# A squared visibility belongs to a side of a triangle if their baselines agree within this share of
# the longest. Some files give the two at times or sky angles that differ a little.
_SAME_BASELINE = 0.08
_NO_MATCH = 1e9  # a cost far above that of any pair that may match


@dataclass(frozen=True, eq=False)
class ImportedAmplitudes:
    """The squared visibilities of one star at one sky angle, in its file's own order.

    Attributes
    ----------
    values : ndarray, shape (n_frames, n_channels, n_uv)
        NaN where unusable.
    covariance : ndarray, shape (n_channels * n_uv, n_channels * n_uv), or None
        What the file states for one frame.
    uv_m : ndarray, shape (n_uv, 2)
        The baselines on the sky, east and north.
    wavelength_um, bandwidth_um : ndarray, shape (n_channels,)
        The centre and the width of each channel.
    """

    values: np.ndarray
    covariance: np.ndarray | None
    uv_m: np.ndarray
    wavelength_um: np.ndarray
    bandwidth_um: np.ndarray

    def with_frames(self, chosen: np.ndarray) -> "ImportedAmplitudes":
        """Return those of some of the frames."""
        return replace(self, values=self.values[chosen])


def match_baselines(wanted_m: np.ndarray, given_m: np.ndarray) -> np.ndarray:
    """Return the row of `given_m` for each baseline of `wanted_m`, in either direction, or −1."""
    from scipy.optimize import linear_sum_assignment  # here, since only files of phases need it

    wanted = (wanted_m @ [1, 1j])[:, None]
    given = given_m @ [1, 1j]
    misses = np.minimum(np.abs(wanted - given), np.abs(wanted + given)) / np.abs(wanted).max()
    costs = np.where(misses < _SAME_BASELINE, misses, _NO_MATCH)
    baselines, rows = linear_sum_assignment(costs)  # so that no row serves twice
    matched = np.full(len(wanted), -1)
    matched[baselines] = np.where(costs[baselines, rows] < _NO_MATCH, rows, -1)
    return matched


def common_amplitudes(
    imported: Sequence[ImportedAmplitudes], baselines_m: Sequence[np.ndarray], names: Sequence[str]
) -> tuple[list[SquaredVisibilities], list[str]]:
    """Give every set the squared visibilities that all of them have, in one order.

    Parameters
    ----------
    imported : sequence of ImportedAmplitudes
        Those of each set.
    baselines_m : sequence of ndarray, shape (n_uv, 2)
        Each set's baselines on the sky, in the order in which its phases were matched.
    names : sequence of str
        The sets' names.

    Returns
    -------
    amplitudes : list of SquaredVisibilities
        Those of each set, with all channels in one vector.
    notes : list of str
        A warning if some are left out.

    Raises
    ------
    InputError
        If the sets have none in common.
    """
    rows = [
        match_baselines(uv_m, own.uv_m) for uv_m, own in zip(baselines_m, imported, strict=True)
    ]
    known = np.array(list(map(_is_known, imported, rows)))
    common = known.all(axis=0)
    poorest = names[known.sum(axis=(1, 2)).argmin()]
    if not common.any():
        raise InputError(
            f"{poorest}: No squared visibility is usable in it and in all the other sets. Leave it "
            "out, or extract without amplitudes."
        )
    notes = []
    if not common.all():
        notes.append(
            f"{np.sum(~common)} of {common.size} squared visibilities are flagged or missing in "
            f"some set, and are left out of all. {poorest} lacks the most."
        )
    channels, baselines = np.nonzero(common)
    pairs = zip(imported, rows, strict=True)
    return [_chosen(own, channels, own_rows[baselines]) for own, own_rows in pairs], notes


def _is_known(amplitudes: ImportedAmplitudes, rows: np.ndarray) -> np.ndarray:
    """Mark the channels and baselines that most of a set's frames have: (n_channels, n_uv)."""
    in_most_frames = np.isfinite(amplitudes.values).mean(axis=0) > 0.5
    return in_most_frames[:, rows] & (rows >= 0)


def _chosen(
    amplitudes: ImportedAmplitudes, channels: np.ndarray, rows: np.ndarray
) -> SquaredVisibilities:
    """Return the values at these pairs of channel and row. A frame's gap gets the others' mean."""
    values = amplitudes.values[:, channels, rows]
    noise = None
    if amplitudes.covariance is not None:
        index = channels * len(amplitudes.uv_m) + rows
        noise = amplitudes.covariance[np.ix_(index, index)].copy  # a function that returns it
    return SquaredVisibilities(
        values=np.where(np.isfinite(values), values, np.nanmean(values, axis=0)),
        uv_m=amplitudes.uv_m[rows],
        wavelength_um=amplitudes.wavelength_um[channels],
        bandwidth_um=amplitudes.bandwidth_um[channels],
        noise=noise,
    )
