"""Inject companions, into fresh noise or before the calibration, and see if a search finds them.

A source is a row of separation in mas, position angle in degrees and Δmag.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kpwidgets.base.errors import collect_warnings
from kpwidgets.base.sky import dmag_of, offsets_mas, sep_and_pa
from kpwidgets.calibration.calibrate import Recalibration
from kpwidgets.fitting.companions import fit_companions
from kpwidgets.fitting.descent import Variants
from kpwidgets.fitting.detection_map import Scan, highest_points
from kpwidgets.fitting.errors.map_scatter import RingNoise, ring_noise
from kpwidgets.fitting.errors.scaling import whitened_slopes
from kpwidgets.fitting.false_alarm import FalseAlarm, log_equal_pair_penalty
from kpwidgets.fitting.least_squares import refine_each
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.limits.sensitivity import Sensitivity, flux_errors, unabsorbed_signals
from kpwidgets.phases.point_sources import (
    Background,
    Companion,
    as_parameters,
    model_phases,
)
from kpwidgets.phases.whitening import column_dot
from kpwidgets.scenes.scene import Scene

# Two positions are aliases, which the data cannot tell apart, if their signals correlate this well.
_ALIAS_CORRELATION = 0.97
# A fit starts from a peak's flux ratio within these bounds: above 0, and below the star's.
_START_FLUX_RATIOS = (1e-9, 0.9)
_N_RINGS_MEASURED = 4  # their degrees of freedom are nearly linear in separation


class Batch(NamedTuple):
    """One job for a worker: sources of shape (n, 3), and a seed for their noise."""

    sources: np.ndarray
    seed: int


@dataclass(frozen=True, eq=False)
class BlindSearch:
    """A blind search for one more source, on many versions of the data at once.

    Attributes
    ----------
    background, search_range, scanned, false_alarms
        As in a `Sensitivity`.
    absorbed : ndarray or None
        Orthonormal columns that span what a new fit of the known companions can take up.
    subtracted : Scene
        All that is known to be there.
    """

    background: Background
    search_range: SearchRange
    scanned: Scan
    false_alarms: FalseAlarm
    absorbed: np.ndarray | None
    subtracted: Scene

    @classmethod
    def of(cls, sensitivity: Sensitivity) -> "BlindSearch":
        """Return the search on the data and range of `sensitivity`."""
        background = sensitivity.background
        absorbed = None
        if len(background.known):
            absorbed, _ = np.linalg.qr(whitened_slopes(background.white, background.known))
        return cls(
            background,
            sensitivity.search_range,
            sensitivity.scanned,
            sensitivity.false_alarms,
            absorbed,
            sensitivity.scene,
        )

    def flux_errors(self, offsets: np.ndarray) -> np.ndarray:
        """Return σ_c at `offsets`, shape (..., 2), with the known companions free."""
        return flux_errors(self.background, self.search_range, offsets, self.absorbed)

    def highest_peaks(self, residuals: np.ndarray) -> np.ndarray:
        """Return the best source on the map of each column of `residuals`."""
        scanned = self.scanned
        where, height = highest_points(self.background, scanned, residuals)
        dmag = dmag_of(np.clip(height / scanned.strength[where], *_START_FLUX_RATIOS))
        return np.column_stack([*sep_and_pa(scanned.offsets[where]), dmag])

    def refit(self, sources: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit each source to the data plus its column of `shifts`. Return the models and χ²."""
        starts = self.with_known(sources)
        return refine_each(self.background.white, starts, self.search_range, Variants(shifts))

    def rings_at(self, sep_mas: np.ndarray) -> RingNoise:
        """Return the degrees of freedom of the map's rings, for Gaussian noise with no excess."""
        background = self.background
        if not background.white.components.has_rings:
            return RingNoise()
        knots_mas = np.linspace(sep_mas.min(), sep_mas.max(), _N_RINGS_MEASURED)
        n_free = [
            ring_noise(background.white, background.known, knot_mas).n_free
            for knot_mas in knots_mas
        ]
        return RingNoise(n_free=np.interp(sep_mas, knots_mas, np.array(n_free)))

    def with_known(self, sources: np.ndarray) -> np.ndarray:
        """Return a model for each source: the known companions, and then that source."""
        known = np.tile(self.background.known, (len(sources), 1, 1))
        return np.concatenate([known, sources[:, None]], axis=1)

    def are_same(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return whether pairs of sources are within λ/2B of each other, or are aliases."""
        first_mas = offsets_mas(first[:, 0], first[:, 1])
        second_mas = offsets_mas(second[:, 0], second[:, 1])
        is_near = np.hypot(*(first_mas - second_mas).T) < self.search_range.resolution_mas / 2

        one = self._signals(first_mas)
        other = self._signals(second_mas)
        norms = np.sqrt(column_dot(one, one) * column_dot(other, other))
        return is_near | (column_dot(one, other) > _ALIAS_CORRELATION * norms)

    def _signals(self, offsets: np.ndarray) -> np.ndarray:
        positions = offsets.astype(self.search_range.precision)
        return unabsorbed_signals(self.background, positions, self.absorbed)


def recovered_in_noise(
    search: BlindSearch, error_scale: float, false_alarm: float, batch: Batch
) -> np.ndarray:
    """Give each source fresh noise. Return whether it is the best fit, and is significant."""
    sources = batch.sources
    white = search.background.white
    noise = np.random.default_rng(batch.seed).standard_normal((white.n_data, len(sources)))
    # What must be added to the whitened data to make it the injected model plus that noise.
    shifts = error_scale * noise - white.residuals(model_phases(white, search.with_known(sources)))

    residuals_without = search.background.residuals[:, None] + shifts
    if search.absorbed is not None:
        residuals_without -= search.absorbed @ (search.absorbed.T @ residuals_without)
    models, chi2 = search.refit(sources, shifts)
    residuals_with = white.residuals(model_phases(white, models)) + shifts
    log_false_alarm = search.false_alarms.log_probability(
        residuals_without, residuals_with, search.rings_at(sources[:, 0])
    )
    if search.background.is_odd:
        log_false_alarm += log_equal_pair_penalty(white, models[:, -1])
    recovered = (log_false_alarm < np.log(false_alarm)) & search.are_same(sources, models[:, -1])

    # That fit started at the truth. Where the map peaks elsewhere, the truth must also fit better.
    peaks = search.highest_peaks(residuals_without)
    contested = np.flatnonzero(recovered & ~search.are_same(sources, peaks))
    if len(contested):
        other_minima, other_chi2 = search.refit(peaks[contested], shifts[:, contested])
        is_same = search.are_same(sources[contested], other_minima[:, -1])
        recovered[contested] = is_same | (other_chi2 > chi2[contested])
    return recovered


def recovered_after_calibration(
    search: BlindSearch, recalibration: Recalibration, false_alarm: float, batch: Batch
) -> np.ndarray:
    """Add each source to the target's sets, calibrate and search. Return whether it is found."""
    found = []
    is_significant = []
    for source in batch.sources.tolist():
        with collect_warnings():
            fit = fit_companions(
                recalibration.with_injected(Companion(*source), removed=search.subtracted),
                min_sep_mas=search.search_range.min_sep_mas,
                max_sep_mas=search.search_range.max_sep_mas,
            )
        is_significant.append(fit.false_alarm < false_alarm)
        found.append(as_parameters(fit)[0])
    return np.array(is_significant) & search.are_same(batch.sources, np.array(found))
