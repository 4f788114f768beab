"""Image sets whose observables are ln V², so that the calibrations for phases can take them.

The logarithm is taken of a set's mean, and its frames depart from that to first order. So a faint
frame whose V² is negative does no harm. The fields keep their names, such as `values_rad`, though
nothing here is an angle.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.calibration.night import Night
from kpwidgets.calibration.random_errors import SetNoise, set_noise
from kpwidgets.extraction.amplitudes.squared_visibilities import SquaredVisibilities
from kpwidgets.extraction.image_set import ImageSet
from kpwidgets.phases.frame_noise import SMALLEST_VARIANCE_RAD2

# A baseline can be calibrated if a typical calibrator set measures its V² at this many σ.
_LEAST_CALIBRATOR_SIGMA = 3
# Where there is no noise, V² counts as no less than this share of the set's largest.
_LEAST_SHARE_OF_LARGEST = 1e-6
# The shares of the noise that `_noise_factors` tries as coming from the pixels.
_PIXEL_NOISE_SHARES = (0.0, 0.01, 0.03, 0.1, 0.3, 1.0)


def amplitudes_of(image_set: ImageSet) -> SquaredVisibilities:
    """Return a set's amplitudes, in a calibration where some set has them."""
    if image_set.amplitudes is None:
        raise InputError(
            f"{image_set.name}: It has no amplitudes, but other sets have. Extract all of them "
            "with amplitudes=True, or none."
        )
    return image_set.amplitudes


def positive_means(means: np.ndarray, amplitudes: SquaredVisibilities) -> np.ndarray:
    """Raise a set's mean V² to its own error where it is lower, as it may be near a null."""
    least = _LEAST_SHARE_OF_LARGEST * np.abs(amplitudes.mean).max()
    return np.maximum(means, np.maximum(amplitudes.error, least))


class LogNight(Night):
    """A night whose sets hold ln V² in place of their phases.

    Parameters
    ----------
    targets, calibrators : sequence of ImageSet
        Sets with amplitudes. There may be no calibrator.

    Attributes
    ----------
    is_used : ndarray of bool, shape (n_uv,)
        The baselines that are kept: those on which the calibrators have a fringe.
    """

    def __init__(self, targets: Sequence[ImageSet], calibrators: Sequence[ImageSet]) -> None:
        self.is_used = _usable_baselines(targets, calibrators)
        identity = np.eye(int(self.is_used.sum()))
        super().__init__(
            [_log_set(each, self.is_used, identity, is_calibrator=False) for each in targets],
            [_log_set(each, self.is_used, identity, is_calibrator=True) for each in calibrators],
        )

    @cached_property
    def target_noise(self) -> SetNoise:
        """The target's random errors, which follow its own fringes as the sky rotates."""
        factors = _noise_factors(self.targets)
        evened = [_with_scatter_divided(*pair) for pair in zip(self.targets, factors, strict=True)]
        pooled = set_noise(evened)
        return _ModulatedNoise(pooled.sets, pooled.shape, pooled.scales, factors)


@dataclass(frozen=True, eq=False)
class _ModulatedNoise(SetNoise):
    """Pooled noise, times `factors`, (n_sets, n_uv), for each baseline of each set."""

    factors: np.ndarray

    def of_mean(self, index: int) -> np.ndarray:
        """Return the covariance of one set's mean."""
        return super().of_mean(index) * np.outer(self.factors[index], self.factors[index])


def _usable_baselines(targets: Sequence[ImageSet], calibrators: Sequence[ImageSet]) -> np.ndarray:
    """Mark the baselines on which most calibrator sets measure a fringe."""
    n_baselines = len(amplitudes_of(targets[0]).mean)
    for each in (*targets, *calibrators):
        if len(amplitudes_of(each).mean) != n_baselines:
            raise InputError(
                f"{each.name}: Its amplitudes are not on the baselines of {targets[0].name}. Give "
                "all the files in one call of kp.extract."
            )
    if not calibrators:
        return np.ones(n_baselines, dtype=bool)
    measured = map(amplitudes_of, calibrators)
    has_fringe = [each.mean > _LEAST_CALIBRATOR_SIGMA * each.error for each in measured]
    is_used = np.mean(has_fringe, axis=0) >= 0.5
    if not is_used.any():
        raise InputError(
            f"{calibrators[0].name}: It and the other calibrators are too faint for amplitudes: "
            f"no V² reaches {_LEAST_CALIBRATOR_SIGMA}σ in a set. Extract without amplitudes."
        )
    return is_used


def _log_set(
    image_set: ImageSet, is_used: np.ndarray, identity: np.ndarray, is_calibrator: bool
) -> ImageSet:
    """Return a set with ln V² as its observables."""
    amplitudes = amplitudes_of(image_set)
    means = positive_means(amplitudes.mean, amplitudes)
    log_means = np.log(means)
    if is_calibrator:
        # Noise lowers a logarithm by half its relative variance. A target's comes back with the
        # exponential, but that of many calibrator sets would stay.
        log_means += (amplitudes.error / means) ** 2 / 2
    values = log_means + (amplitudes.values - amplitudes.mean) / means
    return replace(
        image_set,
        values_rad=values[:, is_used],
        uv_m=amplitudes.uv_m[is_used],
        wavelength_um=amplitudes.wavelength_um[is_used],
        bandwidth_um=amplitudes.bandwidth_um[is_used],
        operator=identity,
        wraps=False,
        projection=identity,
        noise=partial(_log_covariance, amplitudes, means, is_used) if amplitudes.noise else None,
    )


def _log_covariance(
    amplitudes: SquaredVisibilities, means: np.ndarray, is_used: np.ndarray
) -> np.ndarray:
    relative = amplitudes.frame_covariance / np.outer(means, means)
    return relative[np.ix_(is_used, is_used)]


def _noise_factors(targets: Sequence[ImageSet]) -> np.ndarray:
    """Return each set's noise on each baseline, over that of the sets together: (n_sets, n_uv).

    A bright pair weakens other fringes in each set. The seeing's noise in ln V² does not depend on
    that, but the variance from the pixels grows as 1/V². We take the mixture of the two that best
    describes the frames' scatter.
    """
    log_means = np.array([each.mean_rad for each in targets])
    log_means -= log_means.mean(axis=1, keepdims=True)  # each set has its own scale anyway
    weakness = np.exp(log_means.mean(axis=0) - log_means)
    variances = np.array([_frame_variances(each) for each in targets]) + SMALLEST_VARIANCE_RAD2

    def misfit(model: np.ndarray) -> float:
        """Return −2·ln(likelihood), with a free scale for each set and each baseline."""
        relative = variances / model
        set_scales = relative.mean(axis=1, keepdims=True)
        baseline_scales = np.mean(relative / set_scales, axis=0)
        return float(np.log(model * set_scales * baseline_scales).sum())

    models = [1 - share + share * weakness for share in _PIXEL_NOISE_SHARES]
    return np.sqrt(min(models, key=misfit))


def _frame_variances(image_set: ImageSet) -> np.ndarray:
    if image_set.n_frames == 1 and image_set.stated_rad2 is not None:
        return np.diag(image_set.stated_rad2)
    return image_set.scatter_rad.var(axis=0)


def _with_scatter_divided(image_set: ImageSet, factors: np.ndarray) -> ImageSet:
    noise = partial(_divided_noise, image_set, factors) if image_set.noise else None
    return replace(image_set, values_rad=image_set.scatter_rad / factors, noise=noise)


def _divided_noise(image_set: ImageSet, factors: np.ndarray) -> np.ndarray:
    return image_set.stated_rad2 / np.outer(factors, factors)
