"""The blind search for several sources, which adds them one at a time and refits them together.

Keeping each source where it was found fails when sources are closer than λ/B, or when the first one
settles on a side lobe. So many models are kept at each step, all their sources move together, a
source may split in two, and each source of the best models is taken out and sought again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln, logsumexp

from kpwidgets.base.sky import dmag_of, flux_ratio_of, offsets_mas, sep_and_pa
from kpwidgets.fitting.bright_starts import bright_starts
from kpwidgets.fitting.detection_map import Scan, peaks_among, scan
from kpwidgets.fitting.errors.scaling import Residuals
from kpwidgets.fitting.false_alarm import FalseAlarm, log_equal_pair_penalty
from kpwidgets.fitting.least_squares import refine
from kpwidgets.fitting.search import (
    BRIGHT_DMAG,
    Minima,
    distinct,
    promising_peaks,
    search_one,
    without_each_source,
)
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.phases.point_sources import FAINTEST_DMAG, PARAMETERS, Background
from kpwidgets.phases.whitening import Whitened, column_dot

_MOST_SIGNALS_KEPT = 40_000_000  # grid points times data: 160 MB in single precision

# The other constants are rules of thumb.
# The width of the search is the number of models kept, and of positions tried for each. It is this
# budget over the number of spatial frequencies, within a range: small data sets have more false
# minima, and can afford a wider search.
_WIDTH_BUDGET = 4000
_WIDTH_RANGE = (3, 10)
_EXTRA_BRIGHT_PEAKS = 4  # tried beyond that width where the map has to use the exact model
_MOST_MINIMA = 200  # compared with one another after each descent

# The sources of this many of the best models are split. The halves start this many λ/B either
# side of the source, along each of these directions, with about half of its flux each.
_MODELS_SPLIT = 3
_SPLIT_RESOLUTIONS = 0.25
_SPLIT_ANGLES_DEG = np.array([0, 60, 120])
_SPLIT_DMAG = 0.7

# Beside a known source almost none of a new source's signal is its own, and its fitted flux would
# grow without bound. So at least this share counts as its own, and its flux ratio is capped.
_LEAST_OWN_POWER = 0.02
_BRIGHTEST_NEW_FLUX_RATIO = 0.3

_POOR_CHI2_REDUCED = 2  # a bright fit that is worse than this also starts from `bright_starts`
_STAR_LIKE_DMAG = 0.5  # a companion brighter than this might be the true primary
# Sources are sought again until a round lowers χ² by less than this share of the reduced χ².
_LEAST_IMPROVEMENT = 0.01
_MOST_ROUNDS = 4
# The weights are changed at most so often in one step, and so many minima are carried over.
_MOST_REWEIGHTINGS = 3
_MINIMA_REWEIGHTED = 24
_CLEAR_SIGNAL_TO_NOISE = 15

NO_SOURCES = Minima(np.empty((1, 0, 3)), np.array([np.nan]))  # where every search begins


@dataclass(frozen=True, eq=False)
class SearchStep:
    """The outcome of adding one source.

    Attributes
    ----------
    white : Whitened
        The data, with the weights that this step's residuals call for.
    search : JointSearch
        The last search of the whole field, which has the map. Its weights may be earlier ones.
    minima : Minima
        The local minima with that source added, and their χ² with those weights.
    known : ndarray, shape (n_sources − 1, 3)
        The best model without it.
    log_penalty : float
        What is added to the log of the false alarm, if the source makes a nearly equal pair.
    """

    white: Whitened
    search: "JointSearch"
    minima: Minima
    known: np.ndarray
    log_penalty: float = 0.0

    @cached_property
    def log_false_alarm(self) -> float:
        """The natural log of the probability that noise alone does as well."""
        has_same_map = not len(self.known) and self.search.white is self.white
        scanned = self.search.scanned if has_same_map else None
        false_alarms = FalseAlarm(Background(self.white, self.known), self.search.field, scanned)
        return min(false_alarms.of_model(self.minima.models[0]) + self.log_penalty, 0)


def add_sources(
    white: Whitened, field: SearchRange, n_sources: int, start: np.ndarray | None
) -> Iterator[SearchStep]:
    """Yield the outcome for one source, for two, and so on up to `n_sources`.

    The best weights depend on the residuals, and the best sources on the weights. So each step
    searches again if its residuals call for other weights.

    If `start` is a model, the last step descends from it and does not search. The earlier steps are
    searched all the same, since the significance of the last depends on them.
    """
    weighted = white
    search = JointSearch(weighted, field)
    fewer = NO_SOURCES
    for count in range(1, n_sources + 1):
        own_start = start if count == n_sources else None
        if search.white is not weighted:
            search = JointSearch(weighted, field)
        minima = search.one_more(fewer, own_start)
        for n_reweighted in range(_MOST_REWEIGHTINGS):
            fitted = Residuals.of_sources(weighted, minima.models[0])
            best_weights = fitted.best_weights()
            if best_weights is weighted:
                break
            weighted = best_weights
            found = None
            # Other weights may bring out another peak, unless one source already outshines all.
            is_clear = count == 1 and fitted.signal_to_noise() > _CLEAR_SIGNAL_TO_NOISE
            if n_reweighted == 0 and not is_clear:
                search = JointSearch(weighted, field)
                found = search.one_more(fewer, own_start)
            starts = list(minima.models[:_MINIMA_REWEIGHTED])
            minima = JointSearch(weighted, field).descend(starts, found)

        penalty = 0.0
        if count == 1:
            minima, penalty = _most_credible_first(weighted, minima)
        yield SearchStep(weighted, search, minima, fewer.models[0], penalty)
        fewer = minima


def _most_credible_first(white: Whitened, minima: Minima) -> tuple[Minima, float]:
    """Let another companion go before a nearly equal pair. Also return the first one's penalty."""
    if white.has_amplitudes:  # they show such a pair plainly
        return minima, 0.0
    penalties = log_equal_pair_penalty(white, minima.models[:, 0])
    chi2_reduced = minima.chi2[0] / max(white.n_data - len(PARAMETERS), 1)
    order = np.argsort(minima.chi2 + 2 * chi2_reduced * penalties, kind="stable")
    return Minima(minima.models[order], minima.chi2[order]), float(penalties[order[0]])


def overall_log_false_alarm(of_each_step: Sequence[float]) -> float:
    """Return the natural log of the chance that a single star does as well as all the steps."""
    logs = np.array(of_each_step)
    if len(logs) < 2 or not logs.any():
        return float(logs.sum())
    # Any one step refutes a single star, at the price of having tried them all.
    by_best = logs.min() + np.log(len(logs))
    # So do several fair ones together, by Fisher's method: −2·Σ ln p is distributed as χ².
    total = -logs.sum()
    orders = np.arange(len(logs))
    by_all = logsumexp(orders * np.log(total) - gammaln(orders + 1)) - total
    return float(min(min(by_best, by_all) + np.log(2), 0))  # having both tests doubles the chance


class JointSearch:
    """A search that goes from the best models with some sources to the best with one more.

    Parameters
    ----------
    white : Whitened
        The data.
    field : SearchRange
        The separations to search.

    Attributes
    ----------
    white, field
        As given.
    """

    def __init__(self, white: Whitened, field: SearchRange) -> None:
        self.white = white
        self.field = field
        self._width = int(np.clip(_WIDTH_BUDGET // white.n_uv, *_WIDTH_RANGE))

    @cached_property
    def scanned(self) -> Scan:
        """The scan of the star alone, whose grid is reused."""
        return scan(Background(self.white), self.field)

    def one_more(self, fewer: Minima, start: np.ndarray | None = None) -> Minima:
        """Return the distinct minima, best first, of models with one more source than `fewer`.

        With a `start`, return only the minimum that is nearest to it.
        """
        if start is not None:
            return self.descend([start])
        if not fewer.models.shape[1]:
            return search_one(self.white, self.field, self.scanned)

        n_data = self.white.n_data
        n_sources = fewer.models.shape[1] + 1
        found = self.descend(self._starts_with_one_more(fewer.models[: self._width], _MODELS_SPLIT))

        is_poor = found.chi2[0] > _POOR_CHI2_REDUCED * n_data
        brightest_dmag = found.models[0, 0, 2]
        if is_poor and brightest_dmag < BRIGHT_DMAG:
            starts = bright_starts(self.white, self.field, n_sources)
            if starts:
                found = self.descend(starts, found)

        for _ in range(_MOST_ROUNDS):
            chi2_before = found.chi2[0]
            found = self._seek_each_source_again(found)
            if found.chi2[0] > chi2_before - _LEAST_IMPROVEMENT * chi2_before / n_data:
                break
        return found

    def _seek_each_source_again(self, found: Minima) -> Minima:
        """Take each source out of the best few models and search for it anew."""
        best_models = found.models[: self._width // 3]
        n_sources = found.models.shape[1]
        one_fewer = [rest for model in best_models for rest in without_each_source(model)]
        # Only what is left of the very best model is split.
        starts = self._starts_with_one_more(np.array(one_fewer), n_split=n_sources)
        for model in best_models:
            starts += _other_origins(model)
        return self.descend(starts, found)

    def descend(self, starts: list[np.ndarray], before: Minima | None = None) -> Minima:
        """Refine `starts`, and return the distinct minima among them and those found `before`."""
        models, chi2 = refine(self.white, np.array(starts), self.field)
        if before is not None:
            models = np.concatenate([before.models, models])
            chi2 = np.append(before.chi2, chi2)
        best_first = np.argsort(chi2, kind="stable")[:_MOST_MINIMA]
        return distinct(models[best_first], chi2[best_first], self.field)

    def _starts_with_one_more(self, models: np.ndarray, n_split: int) -> list[np.ndarray]:
        """Return each model with a new source added, and the first `n_split` with one split."""
        starts = []
        for known in models:
            for source in self._new_sources(known):
                starts.append(np.vstack([known, source]))
        for known in models[:n_split]:
            starts += self._splits(known)
        return starts

    def _new_sources(self, known: np.ndarray) -> np.ndarray:
        """Return the most promising sources, shape (n, 3), to add to the model `known`."""
        background = Background(self.white, known)
        has_bright_source = known[:, 2].min() < BRIGHT_DMAG
        if has_bright_source or self._grid_signals is None:
            return promising_peaks(scan(background, self.field), self._width + _EXTRA_BRIGHT_PEAKS)

        flux_ratio, delta_chi2 = self._linear_map(background, self._grid_signals)
        peaks = np.flatnonzero(peaks_among(delta_chi2, self.scanned.inside))
        peaks = peaks[np.argsort(-delta_chi2[peaks], kind="stable")[: self._width]]
        sep_mas, pa_deg = sep_and_pa(self.scanned.offsets[peaks])
        faintest = flux_ratio_of(FAINTEST_DMAG)
        dmag = dmag_of(np.clip(flux_ratio[peaks], faintest, _BRIGHTEST_NEW_FLUX_RATIO))
        return np.column_stack([sep_mas, pa_deg, dmag])

    @cached_property
    def _grid_signals(self) -> np.ndarray | None:
        """The signal of a faint source at each point of the grid, if they fit in memory."""
        offsets = self.scanned.offsets
        if len(offsets) * self.white.n_data > _MOST_SIGNALS_KEPT:
            return None
        star = Background(self.white)
        chunks = self.white.chunks(len(offsets))
        return np.hstack([star.signals(offsets[chunk]) for chunk in chunks])

    def _linear_map(
        self, background: Background, signals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the flux ratio and Δχ² of a new faint source at each point of the grid.

        The known sources may give up flux to the new one, which matters most beside them. So
        their signals are projected out of the residuals and out of the new source's signal.
        """
        known_signals = background.signals(
            offsets_mas(background.known[:, 0], background.known[:, 1])
        )
        basis = np.linalg.qr(known_signals)[0]
        residuals = background.residuals - basis @ (background.residuals @ basis)
        # One product gives both overlaps, so the large array of signals is read only once.
        overlaps = np.column_stack([residuals, basis]).T.astype(signals.dtype) @ signals
        with_residuals = overlaps[0]
        with_known = overlaps[1:]

        power = self.scanned.strength**2 + 1e-30
        own_power = np.maximum(power - column_dot(with_known, with_known), _LEAST_OWN_POWER * power)
        flux_ratio = np.maximum(with_residuals, 0) / own_power
        return flux_ratio, flux_ratio * with_residuals

    def _splits(self, known: np.ndarray) -> list[np.ndarray]:
        """Return models in which one source has become two, each half as bright."""
        half_sep_mas = _SPLIT_RESOLUTIONS * self.field.resolution_mas
        starts = []
        for (sep_mas, pa_deg, dmag), rest in zip(known, without_each_source(known), strict=True):
            centre_mas = offsets_mas(sep_mas, pa_deg)
            for step_mas in offsets_mas(half_sep_mas, pa_deg + _SPLIT_ANGLES_DEG):
                positions_mas = [centre_mas + step_mas, centre_mas - step_mas]
                pair = np.column_stack([*sep_and_pa(positions_mas), np.full(2, dmag + _SPLIT_DMAG)])
                starts.append(np.vstack([rest, pair]))
        return starts


def _other_origins(model: np.ndarray) -> list[np.ndarray]:
    """Return the scene as seen from each source that is about as bright as the star.

    Closure phases cannot tell which source is at the origin, so the brightest is called the star.
    A descent that would make a companion the brighter stops at that bound, and goes on from here.
    """
    with_star = np.vstack([[0, 0, 0], model])
    offsets = offsets_mas(with_star[:, 0], with_star[:, 1])
    dmag = with_star[:, 2]
    models = []
    for origin in range(1, len(with_star)):
        if dmag[origin] < _STAR_LIKE_DMAG:
            sep_mas, pa_deg = sep_and_pa(offsets - offsets[origin])
            recentred = np.column_stack([sep_mas, pa_deg, dmag - dmag[origin]])
            models.append(np.delete(recentred, origin, axis=0))
    return models
