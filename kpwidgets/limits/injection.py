"""Limits by injection and recovery.

A source's amplitude is its flux ratio over σ_c. In linear theory the chance of recovering it
follows the noncentral F distribution. Injections, fitted with the exact model, measure by how much
that curve must be stretched at each separation. That needs far fewer of them than a grid would.
"""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ncfdtr

from kpwidgets.base.errors import InputError, check_count, check_number, collect_warnings, make_rng
from kpwidgets.base.jobs import map_in_order, progress_bar
from kpwidgets.base.sky import dmag_of, offsets_mas, sep_and_pa
from kpwidgets.calibration.calibrate import Recalibration
from kpwidgets.fitting.companions import fit_companions
from kpwidgets.fitting.detection_map import Scan, highest_points
from kpwidgets.fitting.false_alarm import gaussian_sigma
from kpwidgets.fitting.least_squares import Variants, refine_each
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.limits.curve import ContrastCurve
from kpwidgets.limits.sensitivity import Sensitivity
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import Companion, Scene, model_phases, phases_and_slopes
from kpwidgets.phases.whitening import column_dot

MAX_TRIALS = 1_000_000
_ALIAS_LIKENESS = 0.97

Batch = tuple[np.ndarray, int]  # sources (n, 3), and a seed


@dataclass(frozen=True, eq=False)
class Search:
    """A blind search for one more source, on many versions of the data at once."""

    scene: Scene
    field: SearchRange
    scanned: Scan
    absorbed: np.ndarray  # orthonormal columns: what refitting the known companions can take up

    def signals(self, offsets: np.ndarray) -> np.ndarray:
        """Return the whitened signal per unit flux that the known companions cannot take up."""
        signals = self.scene.signals(offsets.astype(self.field.precision))
        absorbed = self.absorbed.astype(signals.dtype)
        return signals - absorbed @ (absorbed.T @ signals) if absorbed.size else signals

    def flux_errors(self, offsets: np.ndarray) -> np.ndarray:
        """Return σ_c at `offsets` (..., 2)."""
        flat = offsets.reshape(-1, 2)
        parts = (self.signals(flat[chunk]) for chunk in self.scene.white.chunks(len(flat)))
        power = np.concatenate([column_dot(part, part) for part in parts]).astype(float)
        return 1 / np.sqrt(power + 1e-60).reshape(offsets.shape[:-1])

    def highest_peaks(self, residuals: np.ndarray) -> np.ndarray:
        """Return the best source, (n, 3), on the map of each column of `residuals`."""
        scanned = self.scanned
        where, highest = highest_points(self.scene, scanned, residuals)
        dmag = dmag_of(np.clip(highest / scanned.strength[where], 1e-9, 0.9))
        return np.column_stack([*sep_and_pa(scanned.offsets[where]), dmag])

    def same_source(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Whether sources (n, 3) are within λ/2B of each other, or are aliases."""
        here, there = (offsets_mas(s[:, 0], s[:, 1]) for s in (first, second))
        one, other = self.signals(here), self.signals(there)
        sizes = np.sqrt(column_dot(one, one) * column_dot(other, other))
        is_near = np.hypot(*(here - there).T) < self.field.resolution_mas / 2
        return is_near | (column_dot(one, other) > _ALIAS_LIKENESS * sizes)


def _recovered_in_noise(search: Search, noise: float, ratio: float, batch: Batch) -> np.ndarray:
    """Give each source fresh noise, and see if the best fit is that source and passes `ratio`."""
    (sources, seed), scene, white = batch, search.scene, search.scene.white

    def with_known(more: np.ndarray) -> np.ndarray:
        return np.concatenate([np.tile(scene.known, (len(more), 1, 1)), more[:, None]], axis=1)

    shifts = noise * np.random.default_rng(seed).standard_normal((white.n_data, len(sources)))
    shifts -= white.residuals(model_phases(white, with_known(sources)))
    left = scene.residuals[:, None] + shifts
    left -= search.absorbed @ (search.absorbed.T @ left)
    models, chi2 = refine_each(white, with_known(sources), search.field, Variants(shifts))
    recovered = (column_dot(left, left) > ratio * chi2) & search.same_source(sources, models[:, -1])

    peaks = search.highest_peaks(left)
    if len(doubted := np.flatnonzero(recovered & ~search.same_source(sources, peaks))):
        starts, versions = with_known(peaks[doubted]), Variants(shifts[:, doubted])
        rivals, rival_chi2 = refine_each(white, starts, search.field, versions)
        is_same = search.same_source(sources[doubted], rivals[:, -1])
        recovered[doubted] = is_same | (rival_chi2 > chi2[doubted])
    return recovered


def _recovered_after_calibration(
    search: Search, again: "Recalibration", false_alarm: float, batch: Batch
) -> np.ndarray:
    """Add each source to the target's sets, calibrate, and search."""
    known_rad = again.signal_rad([Companion(*row) for row in search.scene.known.tolist()])
    bounds: dict[str, Any] = {k: getattr(search.field, k) for k in ("min_sep_mas", "max_sep_mas")}
    found, is_clear = [], []
    for source in batch[0].tolist():
        solution = again.with_added(again.signal_rad(Companion(*source)) - known_rad)
        with collect_warnings():
            fit = fit_companions(KernelPhases((solution.block(),)), **bounds)
        # The optimised weights make a later fit overstate its significance; theirs is the fair one.
        is_clear.append(max(fit.false_alarm, solution.about.get("false_alarm", 0)) < false_alarm)
        found.append([getattr(fit.companions[0], name) for name in ("sep_mas", "pa_deg", "dmag")])
    return np.array(is_clear) & search.same_source(batch[0], np.array(found))


class Completeness:
    """The chance of recovery against the log of the amplitude, stretched to fit some trials."""

    def __init__(self, ratio: float, n_free: int, field: SearchRange) -> None:
        middle = np.sqrt((ratio - 1) * (n_free - 3))
        self._logs = np.log(middle) + np.linspace(-3, 1.6, 185)
        missed = ncfdtr(3, n_free - 3, np.exp(2 * self._logs), middle**2 / 3)
        self._chances = np.maximum.accumulate(1 - np.nan_to_num(missed)).clip(1e-3, 1 - 1e-3)
        inner_mas, outer_mas = field.min_sep_mas, field.max_sep_mas
        bend_mas = min(inner_mas + 0.75 * field.resolution_mas, (inner_mas + outer_mas) / 2)
        self._knots_mas, self._stretches = [inner_mas, bend_mas, outer_mas], np.zeros(3)

    def chance(self, log_amplitude: np.ndarray) -> np.ndarray:
        """Return the chance in linear theory."""
        return np.interp(log_amplitude, self._logs, self._chances)

    def log_amplitude(self, chance: float) -> float:
        """Return the inverse of `chance`."""
        return float(np.interp(chance, self._chances, self._logs))

    def stretch(self, sep_mas: np.ndarray) -> np.ndarray:
        """Return the log of how much brighter than in theory a source must be."""
        return np.interp(sep_mas, self._knots_mas, self._stretches)

    def fit(self, sep_mas: np.ndarray, log_amplitude: np.ndarray, recovered: np.ndarray) -> None:
        """Choose the likeliest stretch, leaning to one that is the same at all separations."""
        from scipy.optimize import minimize

        def cost(stretches: np.ndarray) -> float:
            chance = self.chance(log_amplitude - np.interp(sep_mas, self._knots_mas, stretches))
            prior = np.sum(np.diff(stretches) ** 2) / 0.3**2 + np.mean(stretches) ** 2
            return float(prior / 2 - np.log(np.where(recovered, chance, 1 - chance)).sum())

        start = min((np.full(3, level) for level in np.arange(-0.5, 3, 0.1)), key=cost)
        self._stretches = minimize(cost, start, method="BFGS", options={"eps": 1e-3, "gtol": 0.1}).x


def injection_limits(
    sensitivity: "Sensitivity",
    false_alarm: float,
    completeness: float,
    again: "Recalibration | None",
    n_trials: int | None = None,
    seed: int | None = 0,
    executor: Executor | None = None,
    progress: bool = False,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the limiting flux ratio on the map and on each ring, and the number of trials."""
    scene, field, white = sensitivity.scene, sensitivity.field, sensitivity.scene.white
    if (n_free := sensitivity.false_alarms.n_free) < 6:
        raise InputError(
            f"{sensitivity.data.label} has too few independent phases for a blind search to be "
            'significant. Add data, or use method="sigma".'
        )
    if n_trials is None:
        n_trials = 240 if again else 100 * int(np.clip(8000 // white.n_uv, 4, 24))
    n_trials = check_count("n_trials", n_trials, 30, MAX_TRIALS)
    absorbed = np.zeros((white.n_data, 0))
    if len(scene.known):
        slopes = phases_and_slopes(white, scene.known[None])[1].reshape(white.n_uv, -1)
        absorbed = np.linalg.qr(white.project(slopes))[0]
    search, noise = Search(scene, field, sensitivity.scanned, absorbed), sensitivity.error_scale
    ratio = sensitivity.false_alarms.chi2_ratio_for(false_alarm)
    curve, rng = Completeness(ratio, n_free, field), make_rng(seed)
    aim = curve.log_amplitude(completeness)
    if again:
        work, size = partial(_recovered_after_calibration, search, again, false_alarm), 6
    else:
        work, size = partial(_recovered_in_noise, search, noise, ratio), 600

    trials = np.empty((3, 0))
    # First a wide look for where the limit lies, then the rest of the trials close to it.
    for count, spread in (
        (n_trials // 4, (-0.7, 1.2 if again else 0.4)),
        (n_trials - n_trials // 4, (-0.3, 0.1)),
    ):
        sep_mas = (
            field.min_sep_mas + (field.max_sep_mas - field.min_sep_mas) * rng.random(count) ** 1.5
        )
        pa_deg = rng.uniform(0, 360, count)
        log_error = np.log(noise * search.flux_errors(offsets_mas(sep_mas, pa_deg)))
        log_flux = np.minimum(
            log_error + aim + curve.stretch(sep_mas) + rng.uniform(*spread, count), 0
        )
        sources = np.column_stack([sep_mas, pa_deg, np.minimum(dmag_of(np.exp(log_flux)), 99)])
        batches = [(sources[k : k + size], int(rng.integers(2**62))) for k in range(0, count, size)]
        done = progress_bar(
            map_in_order(work, batches, executor), "Injecting", len(batches), progress
        )
        outcomes = np.array([sep_mas, log_flux - log_error, np.concatenate(list(done))])
        # Where the limit would be brighter than the star there is none, and nothing to learn.
        trials = np.hstack([trials, outcomes[:, log_flux < 0]])
        curve.fit(trials[0], trials[1], trials[2] > 0)

    errors = search.flux_errors(sensitivity.offsets) if absorbed.size else sensitivity.flux_error
    log_errors = np.log(noise * errors) + curve.stretch(sensitivity.sep_mas)[:, None]
    low, high = log_errors.min(axis=1) + aim, log_errors.max(axis=1) + aim
    for _ in range(24):  # the brightness at which the chance, averaged round a ring, is enough
        middle = (low + high) / 2
        enough = curve.chance(middle[:, None] - log_errors).mean(axis=1) > completeness
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.exp(log_errors + aim), np.exp(high), n_trials


def injection_curve(
    sensitivity: Sensitivity,
    false_alarm: float = 0.01,
    completeness: float = 0.9,
    *,
    recalibration: Any = None,
    **options: Any,
) -> ContrastCurve:
    """Return the companion that a blind search recovers so often, at that false alarm."""
    false_alarm = check_number("false_alarm", false_alarm, 1e-30, 0.5)
    completeness = check_number("completeness", completeness, 0.05, 0.995)
    flux_map, flux_curve, n_trials = injection_limits(
        sensitivity, false_alarm, completeness, recalibration, **options
    )
    where = "before calibration" if recalibration else "into Gaussian noise like the data's"
    return sensitivity.curve_from(
        flux_map,
        gaussian_sigma(np.log(false_alarm)),
        f"A blind search recovers {100 * completeness:g}% of companions this bright with a "
        f"false alarm under {false_alarm:g}, by {n_trials} injections {where}.",
        method="injection",
        false_alarm=false_alarm,
        completeness=completeness,
        _dmag=dmag_of(np.minimum(flux_curve, 1)),
    )
