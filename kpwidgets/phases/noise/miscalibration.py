"""The patterns that the miscalibration of amplitudes can have, from the slowest to the fastest.

Closure phases cancel most of what the atmosphere does, and amplitudes do not. Their stated errors
are mostly noise, but their real errors are factors that hold for a whole baseline: through every
channel of an exposure, or through the night. So each pattern here is the mean V² of one
baseline, times a polynomial in the sky angle or one exposure alone, times a polynomial in the
wavelength. Behind one telescope a change of seeing also scales and blurs all baselines together.

Closure phases of many channels have such errors too, but small: `fitting/errors/spectra.py`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kpwidgets.phases.blocks import Snapshot, is_single_telescope
from kpwidgets.phases.closure.triangles import indices_by_label
from kpwidgets.phases.noise.patterns import (
    Pattern,
    PatternSet,
    polynomials_by_octave,
    ring_patterns,
)
from kpwidgets.phases.noise.repeats import Series, band_numbers, find_series

# A few exposures cannot show these errors, since a fit absorbs them. So they are taken to be at
# least this large. The first is for a mask's scale, and its blur on the longest baseline. The
# second is for the drift and colour of those, and for the factor on a baseline in all its channels.
# Both are rules of thumb, at the good end of real data.
_LEAST_BLUR = 0.05
_LEAST_ERROR = 0.01
# The degrees of the polynomials in wavelength, in groups. Each needs so many channels.
_SPECTRAL_DEGREES = {
    range(1, 2): 2,
    range(2, 4): 8,
    range(4, 8): 16,
    range(8, 16): 32,
    range(16, 32): 64,
}
# Every model costs time in proportion to the patterns. Those that would pass this are left out.
_MOST_PATTERNS = 1000
_FULL_PUPIL_BASELINES = 220  # more than any mask has
# The kinds of pattern are numbered from here, which keeps them apart from those of phases.
_FIRST_KIND = 100


class _Rows(NamedTuple):
    """What is known of each squared visibility in a series of exposures."""

    exposure: np.ndarray  # its number in the series
    baseline: np.ndarray  # its number in the first exposure
    wavelength_um: np.ndarray
    squared_visibility: np.ndarray


def miscalibration_patterns(snapshots: Sequence[Snapshot], numbers: list[int]) -> list[PatternSet]:
    """Return the patterns of each series of exposures, among the snapshots with these numbers."""
    bands = band_numbers([snapshots[number] for number in numbers])
    labels: dict[tuple, int] = {}
    exposure_of = [
        labels.setdefault((snapshots[number].epoch, str(snapshots[number].mjd), band), len(labels))
        for number, band in zip(numbers, bands, strict=True)
    ]
    members = [np.array(numbers)[each] for each in indices_by_label(np.array(exposure_of))]
    channels = [[snapshots[number] for number in each] for each in members]

    # One snapshot stands for each exposure, at a wavelength that only tells the bands apart.
    band_of = dict(zip(numbers, bands, strict=True))
    merged = [
        _merged(own, 2.0 ** band_of[each[0]]) for own, each in zip(channels, members, strict=True)
    ]
    exposures = [exposure for exposure, _ in merged]
    is_mask = exposures[0].is_amplitude and is_single_telescope(exposures)

    sets = []
    for series in find_series(exposures):
        baselines = [
            match.baselines[merged[exposure][1]]
            for exposure, match in zip(series.members, series.matches, strict=True)
        ]
        own = [snapshot for exposure in series.members for snapshot in channels[exposure]]
        rows = _Rows(
            exposure=np.repeat(np.arange(len(baselines)), list(map(len, baselines))),
            baseline=np.concatenate(baselines),
            wavelength_um=np.concatenate([each.wavelength_um for each in own]),
            squared_visibility=np.abs(np.concatenate([each.values_rad for each in own])),
        )
        patterns = _patterns(rows, series, exposures[series.members[0]], is_mask)
        in_series = np.concatenate([members[exposure] for exposure in series.members]).tolist()
        sets.append(PatternSet(series.run, in_series, list(patterns)))
    return sets


def _merged(channels: list[Snapshot], wavelength_um: float) -> tuple[Snapshot, np.ndarray]:
    """Return a snapshot with an exposure's distinct baselines, and which of them each row has."""
    uv_m = np.concatenate([channel.uv_m for channel in channels])
    _, first_rows, distinct = np.unique(uv_m @ [1, 1j], return_index=True, return_inverse=True)
    in_order = np.argsort(first_rows)  # as the file has them, which is quickest to match
    identity = np.eye(len(first_rows))
    exposure = replace(
        channels[0],
        uv_m=uv_m[first_rows[in_order]],
        wavelength_um=np.full(len(identity), wavelength_um),
        operator=identity,
        projection=identity,
    )
    return exposure, np.argsort(in_order)[distinct]


def _patterns(rows: _Rows, series: Series, first: Snapshot, is_mask: bool) -> Iterator[Pattern]:
    """Yield the patterns of a series, whose first exposure has all the baselines."""
    uv_m = first.uv_m
    # The errors are in proportion to V², but we use its means. With the measured values, a pattern
    # would hold their noise too, and a model with no fringes at all would seem to fit it.
    by_baseline = np.eye(len(uv_m))[rows.baseline]
    if first.is_amplitude:
        by_baseline *= (
            rows.squared_visibility @ by_baseline / np.maximum(by_baseline.sum(axis=0), 1)
        )
    u, v = (uv_m / np.linalg.norm(uv_m, axis=1).max())[rows.baseline].T
    by_blur = np.column_stack([np.ones(len(u)), u * u, v * v, np.sqrt(2) * u * v])
    by_blur *= rows.squared_visibility.mean()

    constant = np.ones((len(u), 1))
    by_exposure = np.eye(len(series.members))[rows.exposure]
    polynomials = polynomials_by_octave(series.angles_rad)[1:3]
    drifts = [np.sqrt(len(each)) * each[rows.exposure] for each in polynomials]  # of rms 1
    n_channels = len(np.unique(rows.wavelength_um))
    span_um = np.ptp(rows.wavelength_um) or 1
    scaled = 2 * (rows.wavelength_um - rows.wavelength_um.min()) / span_um - 1

    # Each kind has its factors across the baselines, the exposures and the channels, and its floor.
    # They are taken in the order of their keys: smooth across the pupil, then the same in every
    # channel, and then ever faster in wavelength.
    kinds = {(0, 1): (by_baseline, constant, constant, _LEAST_ERROR * (n_channels > 1))}
    for octave, drift in enumerate(drifts):
        kinds[0, 3 + 2 * octave] = (by_baseline, drift, constant, 0.0)
        if is_mask:  # a close companion looks like a blur that rotates with the sky
            kinds[0, 2 + 2 * octave] = (by_blur, drift, constant, _LEAST_ERROR)
    if is_mask:
        kinds[-1, 0] = (by_blur, constant, constant, _LEAST_BLUR)
        kinds[0, 6] = (by_blur, by_exposure, constant, 0.0)
    if n_channels > 1:
        kinds[0, 7] = (by_baseline, by_exposure, constant, 0.0)
    for number, (degrees, fewest_channels) in enumerate(_SPECTRAL_DEGREES.items(), start=1):
        if n_channels >= fewest_channels:
            spectral = np.polynomial.legendre.legvander(scaled, degrees[-1])[:, degrees[0] :]
            if is_mask and number == 1:  # seeing has a colour
                kinds[number, 0] = (by_blur, constant, spectral, _LEAST_ERROR)
            kinds[number, 1] = (by_baseline, constant, spectral, 0.0)
            kinds[number, 2] = (by_baseline, by_exposure, spectral, 0.0)

    if (
        is_mask and len(uv_m) >= _FULL_PUPIL_BASELINES
    ):  # speckles make the inner rings far the noisiest
        for ring, zernikes in enumerate(ring_patterns(first), start=1):
            kinds[-1, ring] = (zernikes[rows.baseline], constant, constant, 0.0)

    n_patterns = 0
    for (group, kind), (*factors, least_size) in sorted(kinds.items()):
        n_new = np.prod([factor.shape[1] for factor in factors])
        is_needed = group < 0 or ((group, kind) == (0, 1) and len(u) > len(uv_m))
        if n_patterns + n_new > _MOST_PATTERNS and not is_needed:
            continue
        if factors[1] is by_exposure and len(series.members) == 1:
            continue  # it repeats the constant one
        n_patterns += n_new
        product = np.einsum("ij,ik,il->ijkl", *factors)
        yield Pattern((_FIRST_KIND + group, kind), product.reshape(len(u), -1), least_size)
