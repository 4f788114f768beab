"""The chance that noise alone gives a peak this strong anywhere in the field.

The statistic is the ratio of χ² without and with the source, so a common factor on the errors
cancels. So does a factor on each variance component (`VarianceComponents.gain`). As a function of
position it is a Student-t random field, whose expected number of peaks above a level has a closed
form (Worsley 1994, Adv. Appl. Prob. 26, 13).

That form needs the area and the edge of the field, measured by how fast the signal changes across
it. Scale each position's whitened signal to a length of 1. As the position runs over the annulus,
this unit signal traces out a surface, and the area and edge below are those of that surface.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, ndtri_exp

from kpwidgets.base.sky import GOLDEN_ANGLE_DEG, flux_ratio_of, offsets_mas
from kpwidgets.fitting.detection_map import PER_RESOLUTION, Scan, highest_points, scan
from kpwidgets.fitting.errors import spectra
from kpwidgets.fitting.errors.map_scatter import RingNoise, ring_noise
from kpwidgets.fitting.errors.scaling import as_stated, whitened_slopes
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.phases.point_sources import PARAMETERS, Background
from kpwidgets.phases.whitening import Whitened, column_dot

# The area is measured at points on a spiral, which the golden angle spreads evenly. Their number is
# this budget over the number of spatial frequencies, within a range.
_POINTS_BUDGET = 150_000
_POINTS_RANGE = (128, 1024)
_EDGE_POINTS = 24  # on each half circle
_N_TYPICAL_SOURCES = 32

# Before any baseline reaches its null, at half a cycle, a pair's phases fall to zero as its stars
# become equal. From this flux ratio on it is given less credit: see `log_equal_pair_penalty`.
_FIRST_NULL_CYCLES = 0.5
_NEARLY_EQUAL_FLUX_RATIO = 0.5
_LEAST_INEQUALITY = 1e-6

# The formula counts a peak's aliases and side lobes as further peaks. The share that is distinct is
# simulated at the level where this many peaks are expected. All of these are rules of thumb.
_REFERENCE_PEAKS = 0.03
_SAME_PEAK_RESOLUTIONS = 0.4  # a peak found within this many λ/B is the one that was planted
_LEAST_DISTINCT_SHARE = 0.01
# Ever higher peaks are ever easier to tell from their aliases, so the correction fades. It holds in
# full for half this many decades below the reference, and is gone after all of them.
_FADE_DECADES = 8
# Beyond this many grid points times spatial frequencies the simulation would take seconds. Every
# peak then counts as distinct, which is nearly true of so much data, and errs on the safe side.
_MOST_SIMULATED_WORK = 1.5e8

# So many degrees of freedom make Student's t a Gaussian.
_GAUSSIAN_N_FREE = 1e6
_LOG_BEYOND_DOUBT = np.log(1e-30)  # 11σ, which needs no closer look

# The natural log of a ratio of χ² that is sought lies in this range.
_LOG_RATIO_RANGE = (1e-9, 69.0)
_BISECTIONS = 40  # these narrow that range to 2 parts in 10¹¹


def gaussian_sigma(log_probability: float) -> float:
    """Return the two-sided Gaussian equivalent of a probability.

    Parameters
    ----------
    log_probability : float
        The natural log of the probability.

    Returns
    -------
    float
        The number of σ. A probability of 0.0027 gives 3.
    """
    return abs(float(ndtri_exp(log_probability - np.log(2))))


def log_equal_pair_penalty(white: Whitened, sources: np.ndarray) -> np.ndarray:
    """Return the log of the factor on each source's false alarm for being a nearly equal pair.

    Inside the diffraction limit such a pair has phases as small as one likes, of a shape that a
    calibration error has too. But they are small only if its flux ratio f is tuned to within 1 − f
    of 1, and so few real pairs are. So its false alarm is divided by 1 − f.

    Parameters
    ----------
    white : Whitened
        The data.
    sources : ndarray, shape (n, 3)
        The (sep_mas, pa_deg, dmag) of single companions.

    Returns
    -------
    ndarray, shape (n,)
        0 for any other companion.
    """
    sep_mas, pa_deg, dmag = sources.T
    flux_ratio = flux_ratio_of(dmag)
    cycles = np.abs(white.uv_per_mas @ offsets_mas(sep_mas, pa_deg).T).max(axis=0)
    is_suspect = (cycles < _FIRST_NULL_CYCLES) & (flux_ratio > _NEARLY_EQUAL_FLUX_RATIO)
    return np.where(is_suspect, -np.log(np.maximum(1 - flux_ratio, _LEAST_INEQUALITY)), 0)


class FalseAlarm:
    """The false-alarm probability of one more source in a background, by the χ² that it leaves.

    Parameters
    ----------
    background : Background
        The data, with the star and any known companions.
    field : SearchRange
        The separations searched.
    scanned : Scan, optional
        The scan of that background over that range. Give it if it is at hand, to save time.

    Attributes
    ----------
    n_free : float
        The degrees of freedom before a typical source is added. Repeats at one sky angle add none.
    """

    def __init__(
        self, background: Background, field: SearchRange, scanned: Scan | None = None
    ) -> None:
        self._background = background
        self._field = field
        self._scanned = scanned
        white = background.white
        self._slopes = whitened_slopes(white, background.known)
        self._n_free_by_component = white.components.degrees_of_freedom(self._slopes)

        n_points = int(np.clip(_POINTS_BUDGET // white.n_uv, *_POINTS_RANGE))
        self._points_mas = _spiral_mas(field, n_points)
        densities = [self._axes_at(self._points_mas[chunk])[1] for chunk in white.chunks(n_points)]
        self._density = np.concatenate(densities)
        signals = typical_signals(background, field)
        self.n_free = white.components.typical_n_free(signals, self._n_free_by_component)
        annulus_mas2 = np.pi * (field.max_sep_mas**2 - field.min_sep_mas**2)
        self._area = annulus_mas2 * self._density.mean()
        inner_half_edge = self._half_circle_length(field.min_sep_mas)
        outer_half_edge = self._half_circle_length(field.max_sep_mas)
        self._half_edge = inner_half_edge + outer_half_edge

    def of_model(self, model: np.ndarray) -> float:
        """Return the `log_probability` of a fit with one source more than the background."""
        background = self._background
        # The new source is the one that lies furthest from all the known ones.
        model_mas = offsets_mas(model[:, 0], model[:, 1])
        known_mas = offsets_mas(background.known[:, 0], background.known[:, 1])
        apart_mas = np.linalg.norm(model_mas[:, None] - known_mas, axis=-1)
        sep_mas = model[apart_mas.min(axis=1, initial=np.inf).argmax(), 0]

        with_source = Background(background.white, model).residuals
        ring = ring_noise(background.white, model, sep_mas)
        return float(
            self.log_probability(background.residuals[:, None], with_source[:, None], ring)[0]
        )

    def log_probability(
        self, without: np.ndarray, with_source: np.ndarray, ring: RingNoise | None = None
    ) -> np.ndarray:
        """Return the natural log of the false-alarm probability, which never underflows.

        Parameters
        ----------
        without, with_source : ndarray, shape (n_data, n)
            For each of n trials, the whitened residuals before the source is added, and with it at
            its best position and flux.
        ring : RingNoise, optional
            The noise of the map at the source's separation. By default it has no excess.

        Returns
        -------
        ndarray, shape (n,)
            At most 0. It is 0 if the source does not lower χ², or leaves no degree of freedom.
        """
        components = self._background.white.components
        gain = components.gain(without, with_source, self._n_free_by_component)

        # Judge Student's t against the scatter of the map.
        ring = ring or RingNoise()
        t_squared = (gain.n_free - 1) * np.expm1(gain.log_ratio) / ring.excess
        if components.has_rings:
            n_free = np.minimum(gain.n_free, ring.n_free)
        else:  # an excess of 2 is what a mask's map shows if only half of its data holds any noise
            n_free = len(PARAMETERS) + (gain.n_free - len(PARAMETERS)) / ring.excess
        by_map = self._log_probability(np.log1p(t_squared / (n_free - 1)), n_free)
        if spectra.has_spectra(self._background.white):
            return self._with_spectra(by_map, without, with_source)
        if not components.has_rings:
            return by_map

        # A ring may look quiet by chance. The stated errors, which hold the scatter of the fitted
        # flux from frame to frame, give a second opinion.
        return np.maximum(by_map, self.against_stated_errors(without, with_source))

    def _with_spectra(
        self, log_probability: np.ndarray, without: np.ndarray, with_source: np.ndarray
    ) -> np.ndarray:
        """Raise the false alarms to what errors that the channels share would give."""
        white = self._background.white
        delta_chi2 = spectra.delta_chi2_at_worst(white, without, with_source)
        second = self._log_probability(delta_chi2 / _GAUSSIAN_N_FREE, _GAUSSIAN_N_FREE)
        if np.any((second > log_probability) & (second > _LOG_BEYOND_DOUBT)):
            gain = spectra.gain_by_spectrum(white, without, with_source, self._slopes)
            second = np.minimum(second, self._log_probability(*gain))
        return np.maximum(log_probability, second)

    def against_stated_errors(self, without: np.ndarray, with_source: np.ndarray) -> np.ndarray:
        """Return `log_probability` for the stated errors, or the larger ones that it shows."""
        before = as_stated(self._background.white, without)
        after = as_stated(self._background.white, with_source)
        chi2_reduced = after / np.maximum(self._n_free_by_component, 1)[:, None]
        delta_chi2 = np.sum((before - after) / np.maximum(chi2_reduced, 1), axis=0)
        return self._log_probability(delta_chi2 / _GAUSSIAN_N_FREE, _GAUSSIAN_N_FREE)

    def _log_probability(self, log_ratio: ArrayLike, n_free: ArrayLike) -> np.ndarray:
        """Return `log_probability` for a ratio of χ² with so many degrees of freedom."""
        can_count = np.greater(log_ratio, 0) & np.greater(n_free, 3 + 1e-9)
        log_peaks = self._log_peaks(log_ratio, np.maximum(n_free, 3))

        decades_below_reference = (np.log(_REFERENCE_PEAKS) - log_peaks) / np.log(10)
        correction_weight = np.clip(2 - 2 * decades_below_reference / _FADE_DECADES, 0, 1)
        if np.any(can_count & (correction_weight > 0)):  # a strong detection needs no simulation
            log_peaks = log_peaks + correction_weight * np.log(self._distinct_share)

        # With N peaks expected, the chance of one or more is 1 − exp(−N), which is N when small.
        of_any = np.log(-np.expm1(-np.exp(np.maximum(log_peaks, -30))))
        return np.where(can_count, np.where(log_peaks < -30, log_peaks, of_any), 0)

    def chi2_ratio_for(self, false_alarm: float) -> float:
        """Return the threshold of detection of a typical source, for a false-alarm probability.

        Parameters
        ----------
        false_alarm : float
            The probability, between 0 and 1.

        Returns
        -------
        float
            χ² without the source over χ² with it, for `n_free` degrees of freedom.
        """
        log_target = np.log(false_alarm)
        log_ratio = _bisect(lambda x: self._log_probability(x, self.n_free) - log_target)
        return float(np.exp(log_ratio))

    def _log_peaks(self, log_ratio: ArrayLike, n_free: ArrayLike) -> np.ndarray:
        """Return the log of the expected number of peaks that divide χ² by exp(log_ratio).

        This is Worsley's formula for a field with ν degrees of freedom, at the level t for which
        the ratio of χ² is 1 + t²/ν.
        """
        nu = np.subtract(n_free, 1)
        level = np.maximum(log_ratio, np.log1p(1 / nu))  # the formula counts holes too below t = 1
        t = np.sqrt(nu * np.expm1(np.minimum(level, _LOG_RATIO_RANGE[1])))
        gamma_factor = np.exp(gammaln((nu + 1) / 2) - gammaln(nu / 2)) / np.sqrt(nu / 2)
        from_area = self._area * gamma_factor * t / (2 * np.pi) ** 1.5
        from_edge = self._half_edge / (2 * np.pi)
        return np.log(from_area + from_edge + 1e-30) - (nu - 1) / 2 * level

    def _unit_signals(self, offsets: np.ndarray) -> np.ndarray:
        """Return the whitened signals, shape (n_data, n), scaled to a length of 1."""
        signals = self._background.signals(offsets.astype(self._field.precision))
        return signals / np.sqrt(column_dot(signals, signals) + 1e-30)

    def _axes_at(self, offsets: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Return three orthonormal axes at each position, and the surface's area per mas² there.

        The axes are the unit signal and the two directions in which it changes with position.
        """
        step_mas = min(self._field.resolution_mas / 200, self._field.min_sep_mas / 10)
        signals = self._unit_signals(offsets)
        axes = [signals]
        density = np.ones(len(offsets))
        for shift_mas in step_mas * np.eye(2):
            tangent = (self._unit_signals(offsets + shift_mas) - signals) / step_mas
            for axis in axes:
                tangent -= axis * column_dot(axis, tangent)
            length = np.sqrt(column_dot(tangent, tangent) + 1e-30)
            axes.append(tangent / length)
            density *= length
        return axes, density

    def _half_circle_length(self, sep_mas: float) -> float:
        """Return the length of the unit signal's path as a source goes half way round the star."""
        step_deg = 0.5 * min(self._field.resolution_mas / sep_mas, 1)
        pa_deg = 180 * (np.arange(_EDGE_POINTS) + 0.5) / _EDGE_POINTS
        before = self._unit_signals(offsets_mas(sep_mas, pa_deg))
        after = self._unit_signals(offsets_mas(sep_mas, pa_deg + step_deg))
        return float(np.linalg.norm(after - before, axis=0).mean() * 180 / step_deg)

    @property
    def _n_simulated(self) -> float:
        """The degrees of freedom in the simulation of aliases, which needs one to spare."""
        return max(self.n_free, 4)

    @cached_property
    def _distinct_share(self) -> float:
        """The share of high peaks that are not an alias or side lobe of a higher one.

        We plant a peak in noise at each point of the spiral, and see if it is the map's highest.
        """
        if (
            len(self._field.axis_mas(PER_RESOLUTION)) ** 2 * self._background.white.n_uv
            > _MOST_SIMULATED_WORK
        ):
            return 1.0
        log_ratio = _bisect(
            lambda x: self._log_peaks(x, self._n_simulated) - np.log(_REFERENCE_PEAKS)
        )
        rng = np.random.default_rng(0)  # a fixed quadrature: the result is reproducible
        planted = []
        for chunk in self._background.white.chunks(len(self._points_mas)):
            planted.append(self._noise_with_peaks(self._points_mas[chunk], log_ratio, rng))
        scanned = self._scanned or scan(self._background, self._field)
        highest, _ = highest_points(self._background, scanned, np.hstack(planted))
        miss_mas = np.linalg.norm(scanned.offsets[highest] - self._points_mas, axis=1)
        is_highest = miss_mas < _SAME_PEAK_RESOLUTIONS * self._field.resolution_mas

        share = np.average(is_highest, weights=self._density + 1e-300)
        # A planted peak also loses, by chance, to an unrelated higher one. That is no alias.
        share *= 1 + _REFERENCE_PEAKS / 2
        return float(np.clip(share, _LEAST_DISTINCT_SHARE, 1))

    def _noise_with_peaks(
        self, offsets: np.ndarray, log_ratio: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Return a column of noise for each position, with a peak there above `log_ratio`."""
        axes, _ = self._axes_at(offsets)
        signals = axes[0]
        # Noise with no part along the three axes changes neither the peak's height nor its slope.
        noise = rng.standard_normal(signals.shape, dtype=np.float32)
        for axis in axes:
            noise = noise - axis * column_dot(axis, noise)
        noise /= np.sqrt(column_dot(noise, noise) + 1e-30)
        # The number of peaks falls exponentially with the log of the ratio, as in `_log_peaks`.
        excess = rng.exponential(2 / (self._n_simulated - 3), len(offsets))
        share_left = np.exp(-log_ratio - excess)
        # That share is spread over the degrees of freedom that count. The others are as noisy.
        n_all = max(self._n_free_by_component.sum(), self._n_simulated)
        noise_power = share_left * (n_all - 3) / (self._n_simulated - 3)
        return signals * np.sqrt(1 - share_left) + noise * np.sqrt(noise_power)


def typical_signals(background: Background, field: SearchRange) -> np.ndarray:
    """Return the whitened signals of a few faint sources spread over the field, as columns."""
    return background.signals(_spiral_mas(field, _N_TYPICAL_SOURCES))


def _spiral_mas(field: SearchRange, n_points: int) -> np.ndarray:
    """Return positions, shape (n_points, 2), that each stand for an equal area of the annulus."""
    inner_mas2 = field.min_sep_mas**2
    outer_mas2 = field.max_sep_mas**2
    numbers = np.arange(n_points)
    sep_mas = np.sqrt(inner_mas2 + (outer_mas2 - inner_mas2) * (numbers + 0.5) / n_points)
    return offsets_mas(sep_mas, GOLDEN_ANGLE_DEG * numbers)


def _bisect(falling: Callable[[float], np.ndarray]) -> float:
    """Return the log ratio at which a falling function reaches 0, or else the nearer bound."""
    # SciPy's root finders are in scipy.optimize, whose import would add about a quarter to the
    # time of the command `kpwidgets fit`. They also refuse a function that never reaches 0.
    low, high = _LOG_RATIO_RANGE
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        if falling(middle) > 0:
            low = middle
        else:
            high = middle
    return float(high)
