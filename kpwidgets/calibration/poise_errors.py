"""How far a systematic error carries over from one image set to another.

The paper adds δ² to each target set as if the sets were independent. A slow drift, or an error
that goes with the star's colour or brightness, does not average down that way. The calibrators
show whether either is at work.
"""

from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.calibration.night import Cause, Night, Solution
from kpwidgets.calibration.poise import find_modes
from kpwidgets.phases.blocks import Block

_CLEARLY_BETTER = 1.0  # in the log of the likelihood, for each ingredient
_AVERAGED = (
    "POISE compares the scatter between sets with that of the frames within them. An averaged file "
    "has no frames, so its stated errors stand in, and more modes are rejected. Give files with "
    'frames, or try the method "nearest" or "optimised".'
)


@dataclass(frozen=True, eq=False)
class Persistence:
    """The correlation of a systematic error among all the sets, the targets first."""

    correlation: np.ndarray
    description: str

    def left_in_targets(self, weights: np.ndarray, subtracted: bool) -> np.ndarray:
        """Return the covariance among the target sets, for a unit variance among the calibrators.

        `weights` give the calibrators' mean, about which that variance was measured.
        """
        n_targets = len(self.correlation) - len(weights)
        seen = 1 - weights @ self.correlation[n_targets:, n_targets:] @ weights
        less_mean = np.hstack([np.eye(n_targets), np.tile(-weights * subtracted, (n_targets, 1))])
        return less_mean @ self.correlation @ less_mean.T / max(seen, 0.1)


def fit_persistence(night: Night, means: np.ndarray) -> Persistence:
    """Choose the correlation under which the calibrators' means are likeliest.

    `means` has the shape (n_sets, n_modes), in units of the pooled noise of each mode.
    """
    sets, n_targets = (*night.targets, *night.calibrators), len(night.targets)
    identity, n_sets = np.eye(len(sets)), len(night.calibrators)
    best = Persistence(identity, "independent from set to set")
    if n_sets < 5:
        return best

    drifts: list[tuple[np.ndarray, str]] = [(identity, "")]
    if (mjd := night.times) is not None and (span_d := np.ptp(mjd[n_targets:])):
        apart_d = np.abs(mjd[:, None] - mjd)
        for memory_d, smoothness in product(span_d / np.array([12, 5, 2.5, 1.2]), (1, 2)):
            correlation = 0.98 * np.exp(-((apart_d / memory_d) ** smoothness)) + 0.02 * identity
            drifts.append((correlation, f"drifting in {24 * memory_d:.2g} hours"))
    stars = np.array([each.star.casefold() for each in sets])
    can_tell_stars = all(stars[n_targets:]) and 1 < len(set(stars[n_targets:])) < n_sets
    stars[:n_targets] = ""
    same_star = stars[:, None] == stars

    # Differences between the sets, scaled so that their random errors are alike and independent.
    error = np.sqrt(night.calibrator_noise.mean_scales)
    contrasts = np.linalg.qr((1 / error)[:, None], mode="complete")[0][:, 1:].T / error
    differences = contrasts @ means
    # The modes were chosen from these very means, so all get one variance, and none may dominate.
    powers = np.mean(differences**2, axis=0) + 1e-300
    usual = np.median(np.sort(powers)[1 - n_sets :])
    differences *= np.sqrt(np.minimum(4 * usual / powers, 1))
    sizes = np.mean(error**2) * max(np.mean(differences**2), 1) * np.geomspace(0.01, 30, 24)
    least_cost = np.inf
    for (drift, words), share in product(drifts, (0, 0.3, 0.6, 0.85) if can_tell_stars else (0,)):
        correlation = (1 - share) * drift + share * same_star
        among = correlation[n_targets:, n_targets:]
        levels, patterns = np.linalg.eigh(contrasts @ among @ contrasts.T)
        variances = 1 + np.outer(sizes, levels.clip(0))
        squares = np.sum((patterns.T @ differences) ** 2, axis=1)
        cost = np.sum(squares / variances + len(powers) * np.log(variances), axis=1).min() / 2
        parts = [words] * bool(words) + [f"{share:.0%} common to a star"] * bool(share)
        if (cost := cost + _CLEARLY_BETTER * len(parts)) < least_cost:
            least_cost, best = cost, Persistence(correlation, ", ".join(parts) or best.description)
    return best


def cross_validate(night: Night, beta: float) -> tuple[float, float]:
    """Return how far to trust δ², and the variance that it misses, in units of `Modes.shape`.

    A few sets show only some of the ways in which the instrument drifts, and the target will meet
    others; and part of each δ² is chance. So each calibrator set is calibrated by the rest, and
    the two numbers are those that best predict the outcome.
    """
    n_sets, scales = len(night.calibrators), night.calibrator_noise.mean_scales
    n_folds = min(n_sets, 12 if night.first.n_kernel_phases < 300 else 3)
    counts = np.array([each.n_frames for each in night.calibrators])
    trials = []
    for fold in range(n_folds if n_sets > 1 else 0):
        left_out = np.arange(n_sets) % n_folds == fold
        modes = find_modes(night, np.flatnonzero(~left_out))
        kept, weights = modes.kept(beta), counts * ~left_out / counts[~left_out].sum()
        misses = (night.calibrator_offsets_rad[left_out] - modes.mean) @ modes.rows[kept].T
        of_mean = weights @ weights
        random = np.outer(scales[left_out] + weights**2 @ scales, modes.shape[kept])
        foreseen = modes.systematic[kept] * (1 + of_mean) / max(1 - of_mean, 0.5)
        parts = np.broadcast_arrays(misses**2, random, foreseen, modes.shape[kept] * (1 + of_mean))
        trials.append(np.reshape(parts, (4, -1)))
    if not trials or not (table := np.hstack(trials)).size:
        return 1.0, 0.0
    squares, random, foreseen, per_unit = table
    outcomes = []
    for trust in (1.0, 0.75, 0.5, 0.25, 0.0) if n_sets >= 5 else (1.0,):
        extra = 0.0
        for _ in range(50):  # Newton's method on 1/χ², which is nearly linear in the variance
            variances = random + trust * foreseen + extra * per_unit
            chi2 = np.mean(squares / variances)
            if chi2 < 1.001:
                break
            extra += chi2 * (chi2 - 1) / np.mean(squares * per_unit / variances**2)
        outcomes.append((chi2 + np.log(variances).mean(), trust, float(extra)))
    return min(outcomes, key=lambda outcome: outcome[0])[1:]


class Poise:
    """The kept modes, their errors and the mean to subtract, all from the calibrators alone."""

    def __init__(self, night: Night, beta: float, centred: bool) -> None:
        self._night, self._centred = night, centred
        self._modes = modes = find_modes(night, np.arange(len(night.calibrators)), centred)
        self._kept = modes.kept(beta)
        self._averaged = any(each._is_averaged for each in night.calibrators)
        if not self._kept.any():
            raise InputError(
                f"With beta={beta:g} every kernel phase is rejected as systematic. Raise beta "
                f"above {np.min(modes.systematic / modes.within):.3g}, or drop a poor calibrator."
                + f" {_AVERAGED}"
                * self._averaged
            )
        counts = np.array([each.n_frames for each in night.calibrators])
        self._weights = counts / counts.sum()
        self._trust, unforeseen = cross_validate(night, beta)
        self._unforeseen = unforeseen * modes.shape
        self._rows = modes.rows[self._kept]
        self._projection = self._rows @ night.first.projection
        # With no mean subtracted, the static part of δ² is the same in every target set.
        static_rad = modes.rows @ (modes.mean + night.first.independent(night.base_rad))
        self._static = np.minimum(static_rad**2, modes.systematic) * (not centred)
        self._changing = self._trust * (modes.systematic - self._static) + self._unforeseen
        means = night.calibrator_offsets_rad @ modes.rows.T / np.sqrt(modes.shape)
        self._persistence = fit_persistence(night, means)

    def _causes(self) -> list[Cause]:
        night, kept, n_targets = self._night, self._kept, len(self._night.targets)
        everywhere, noise = np.ones((n_targets, n_targets)), night.calibrator_noise
        if self._centred:
            variance = self._weights**2 @ noise.mean_scales
            common = np.linalg.cholesky(variance * self._rows @ noise.shape @ self._rows.T)
        else:
            common = np.diag(np.sqrt(self._static[kept]))
        changing = np.diag(np.sqrt(self._changing[kept]))[:, self._changing[kept] > 0]
        between = self._persistence.left_in_targets(self._weights, self._centred)
        causes = [(everywhere, common), (between, changing)]
        return [(matrix, [factor] * n_targets) for matrix, factor in causes if factor.any()]

    def _block(self, values_rad: np.ndarray) -> Block:
        night, rows = self._night, self._rows
        own = [rows @ night.target_noise.of_mean(t) @ rows.T for t in range(len(values_rad))]
        return night.block(values_rad, self._projection, own, self._causes())

    def solve(self, means_rad: np.ndarray) -> Solution:
        """Calibrate the target sets' means."""
        night, modes = self._night, self._modes
        values_rad = night.minus(means_rad, modes.mean) if self._centred else means_rad
        to_deg2 = night.deg_per_unit**2
        is_measured = sum(each.n_frames - 1 for each in night.calibrators) > len(modes.rows)
        pooled = modes.shape * night.calibrator_noise.scales.mean()
        about = {
            "weights": np.tile(self._weights * self._centred, (len(means_rad), 1)),
            "random_variance_deg2": (modes.within if is_measured else pooled) * to_deg2,
            "systematic_variance_deg2": modes.systematic * to_deg2,
            "unforeseen_variance_deg2": self._unforeseen * to_deg2,
            "systematic_share_used": self._trust,
            "rejected": ~self._kept,
            "persistence": self._persistence.description,
        }
        few = (
            f"POISE needs three calibrator sets to tell systematic from random errors, and has "
            f"{len(night.calibrators)}. It is little more than a subtraction, and its errors may "
            "be too small."
        )
        notes = (few,) * (len(night.calibrators) < 3) + (_AVERAGED,) * self._averaged
        return Solution(
            values_rad, self._projection, partial(self._block, values_rad), about, notes
        )
