"""How far a systematic error carries over from one image set to another.

The paper adds δ² to each target set as if the sets were independent. A slow drift, or an error
that goes with the star's colour or brightness, does not average down that way. The calibrators
show whether either is at work.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from kpwidgets.calibration.night import Night

_CLEARLY_BETTER = 1.0  # in the log of the likelihood, for each ingredient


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
