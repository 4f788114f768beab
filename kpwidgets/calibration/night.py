"""What the calibrations have in common: the sets in their roles, and the form of an answer."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, check_choice
from kpwidgets.calibration.random_errors import SetNoise, set_noise, share_between_sets
from kpwidgets.extraction.frames import ROLES
from kpwidgets.extraction.image_set import ImageSet, check_alike
from kpwidgets.phases.blocks import Block

MAX_SETS = 2000
# Two kernels are the same if a change of basis takes one to within this fraction of the other.
_KERNEL_TOLERANCE = 0.01
# All the independent combinations have one scale, so a few are enough to measure it.
_N_ROWS_FOR_SCALE = 8

Roles = Mapping[str, str | None]
# An error that the target's sets share, as (between, factors). The covariance of set s with set t
# is between[s, t] * factors[s] @ factors[t].T.
SharedError = tuple[np.ndarray, Sequence[np.ndarray]]


@dataclass(frozen=True, eq=False)
class Solution:
    """What a calibration makes of the target's sets.

    Attributes
    ----------
    values_rad : ndarray, shape (n_target_sets, n_observables)
        The calibrated observables.
    projection : ndarray, shape (n_kept, n_observables)
        The combinations of them that count as data.
    block : callable
        Returns the values with their covariance, which an injection does not always need. It must
        not be a closure, so that a solution can be pickled for a worker.
    about : dict
        What goes into ``meta["calibration"]``. It always has the calibrators' "weights".
    notes : tuple of str
        Warnings about the result.
    """

    values_rad: np.ndarray
    projection: np.ndarray
    block: Callable[[], Block]
    about: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


class Night:
    """Target and calibrator sets that have the same observables.

    Parameters
    ----------
    targets, calibrators : sequence of ImageSet
        One of the two may be empty. `Night.of` checks and sorts a user's sets.

    Attributes
    ----------
    sets : tuple of ImageSet
        The targets and then the calibrators.
    first : ImageSet
        The first of those. Its operator and projection hold for all.
    """

    def __init__(self, targets: Sequence[ImageSet], calibrators: Sequence[ImageSet]) -> None:
        self.targets = targets
        self.calibrators = calibrators
        self.sets = (*targets, *calibrators)
        self.first = self.sets[0]

    @classmethod
    def of(cls, sets: Iterable[ImageSet], roles: Roles | None = None) -> "Night":
        """Check the sets, and sort them by their own roles or by those in `roles`."""
        listed = _checked_sets(sets)
        role_of = _chosen_roles(listed, roles or {})
        used = [each for each in listed if role_of[each.name]]
        if not used:
            raise InputError("Every set is left out. Give at least one a role.")
        check_alike(used)
        used = [_in_basis_of(used[0], each) for each in used]
        targets = [each for each in used if role_of[each.name] == "target"]
        calibrators = [each for each in used if role_of[each.name] == "calibrator"]
        return cls(targets, calibrators)

    @cached_property
    def target_noise(self) -> SetNoise:
        """The target's random errors. Stars differ in brightness, so they are pooled apart."""
        return set_noise(self.targets)

    @cached_property
    def calibrator_noise(self) -> SetNoise:
        """The calibrators' random errors."""
        return set_noise(self.calibrators)

    @cached_property
    def target_means_rad(self) -> np.ndarray:
        """The observables to be calibrated, shape (n_target_sets, n_observables)."""
        return np.array([each.mean_rad for each in self.targets])

    @cached_property
    def calibrator_means_rad(self) -> np.ndarray:
        """The calibrators' observables, shape (n_calibrator_sets, n_observables)."""
        return np.array([each.mean_rad for each in self.calibrators])

    @cached_property
    def calibrator_frame_counts(self) -> np.ndarray:
        """The number of frames in each calibrator set."""
        return np.array([each.n_frames for each in self.calibrators])

    @property
    def has_averaged_calibrators(self) -> bool:
        """Whether any calibrator is an averaged file, which has stated errors and no frames."""
        return any(each._is_averaged for each in self.calibrators)

    @cached_property
    def reference_rad(self) -> np.ndarray:
        """Observables near all the calibrators'. A difference from them does not wrap at ±π."""
        if self.first.wraps:
            return np.angle(np.exp(1j * self.calibrator_means_rad).sum(axis=0))
        return self.calibrator_means_rad.mean(axis=0)

    @cached_property
    def reference_kernel_rad(self) -> np.ndarray:
        """The independent combinations of `reference_rad`."""
        return self.first.independent(self.reference_rad)

    @cached_property
    def calibrator_offsets_rad(self) -> np.ndarray:
        """The independent combinations of each calibrator set's mean less `reference_rad`."""
        return self.first.independent(self.calibrator_means_rad - self.reference_rad)

    @property
    def deg_per_unit(self) -> float:
        """The factor from an independent combination to degrees of an orthonormal kernel phase."""
        response = self.first.projection[:_N_ROWS_FOR_SCALE] @ self.first.operator
        norm = np.sqrt(np.sum(response**2, axis=1).mean())
        return float(np.degrees(1 / norm))

    @cached_property
    def mjd(self) -> np.ndarray | None:
        """The date of each of `sets`, or None if any is unknown or all are equal."""
        mjd = np.array([each.mjd for each in self.sets])
        return mjd if np.isfinite(mjd).all() and np.ptp(mjd) else None

    def subtract(self, means_rad: np.ndarray, offsets_rad: np.ndarray) -> np.ndarray:
        """Subtract from observables a calibration that is given like `calibrator_offsets_rad`."""
        return means_rad - self.reference_rad - offsets_rad @ self.first.projection

    def error_of_mean_rad2(self, weights: np.ndarray) -> np.ndarray:
        """Return the covariance of the random error in a weighted sum of the calibrator sets."""
        noise = self.calibrator_noise
        return weights**2 @ noise.mean_scales * noise.shape

    def common_error(self, factor_rad: np.ndarray) -> SharedError:
        """Return an error that is the same in all target sets, given a root of its covariance."""
        n_targets = len(self.targets)
        return np.ones((n_targets, n_targets)), [factor_rad] * n_targets

    def block(
        self,
        values_rad: np.ndarray,
        projection: np.ndarray,
        own_rad2: Sequence[np.ndarray],
        shared_errors: Sequence[SharedError] = (),
    ) -> Block:
        """Return the target's calibrated sets with their errors.

        Parameters
        ----------
        values_rad, projection : ndarray
            As in a `Solution`.
        own_rad2 : sequence of ndarray, shape (n_kept, n_kept)
            For each set, the covariance of the errors that it shares with no other.
        shared_errors : sequence of SharedError
            The errors that are correlated between the sets.

        Returns
        -------
        Block
            With a snapshot for each set.
        """
        totals_rad2 = list(own_rad2)
        shared_factors = []
        for between, factors in shared_errors:
            unshared_rad2, shared_factor = share_between_sets(between, factors)
            totals_rad2 = [
                sum_ + more for sum_, more in zip(totals_rad2, unshared_rad2, strict=True)
            ]
            if shared_factor.size:
                shared_factors.append(shared_factor)

        snapshots = []
        for each, values, total_rad2 in zip(self.targets, values_rad, totals_rad2, strict=True):
            symmetric_rad2 = (total_rad2 + total_rad2.T) / 2
            snapshots.append(each.snapshot(values, projection, symmetric_rad2))
        return Block(tuple(snapshots), np.hstack(shared_factors) if shared_factors else None)


def _checked_sets(sets: Iterable[ImageSet]) -> list[ImageSet]:
    """Return the sets as a list, if they are image sets, few enough, and differ in name."""
    listed = list(sets) if isinstance(sets, Iterable) else [sets]
    if not listed or not all(isinstance(each, ImageSet) for each in listed):
        raise InputError("sets must be image sets. Make them with kp.extract(frames).")
    if len(listed) > MAX_SETS:
        raise InputError(f"The limit is {MAX_SETS:,} sets. Calibrate each night apart.")
    names = [each.name for each in listed]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{twice}: Two sets have this name. Extract all the files together.")
    return listed


def _chosen_roles(sets: Sequence[ImageSet], roles: Roles) -> Roles:
    """Return each set's role by its name: the one in `roles`, or else its own."""
    own_roles = {each.name: each.role for each in sets}
    chosen = own_roles | dict(roles)
    for name, role in chosen.items():
        if name not in own_roles:
            raise InputError(
                f"roles names {name!r}, which is no set. They are like {sets[0].name!r}."
            )
        if role is not None:
            check_choice("role", role, ROLES)
    return chosen


def _are_equal(first: np.ndarray, second: np.ndarray) -> bool:
    return first is second or (first.shape == second.shape and np.allclose(first, second))


def _in_basis_of(first: ImageSet, other: ImageSet) -> ImageSet:
    """Return `other` with the observables of `first`. A kernel is only fixed up to a rotation."""
    if _are_equal(first.operator, other.operator) and _are_equal(
        first.projection, other.projection
    ):
        return other

    # Closure phases wrap, so only kernel phases can be mixed into another basis.
    if first.operator.shape == other.operator.shape and not first.wraps and not other.wraps:
        change = first.operator @ np.linalg.pinv(other.operator)
        mismatch = np.abs(change @ other.operator - first.operator).max()
        if mismatch < _KERNEL_TOLERANCE * first.operator.max():
            noise = None
            if other.stated_rad2 is not None:
                after_projection = first.projection @ change @ other.projection.T
                stated_rad2 = after_projection @ other.stated_rad2 @ after_projection.T
                noise = stated_rad2.copy  # a function that returns it, and that can be pickled
            return replace(
                other,
                values_rad=other.values_rad @ change.T,
                operator=first.operator,
                projection=first.projection,
                noise=noise,
            )
    raise InputError(
        f"{other.name}: Its phases are not those of {first.name}, so one cannot calibrate the "
        "other. Extract both with the same pupil."
    )
