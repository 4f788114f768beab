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

Cause = tuple[np.ndarray, Sequence[np.ndarray]]


@dataclass(frozen=True, eq=False)
class Solution:
    """Calibrated observables, (n_target_sets, n_observables), and the combinations that count.

    `block` builds their covariance, which an injection does not need. It is no closure, so
    that a solution can be pickled for a worker.
    """

    values_rad: np.ndarray
    projection: np.ndarray
    block: Callable[[], Block]
    about: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


class Night:
    """Target and calibrator sets that have the same observables."""

    def __init__(self, targets: Sequence[ImageSet], calibrators: Sequence[ImageSet]) -> None:
        self.targets, self.calibrators = targets, calibrators
        self.first = [*targets, *calibrators][0]

    @classmethod
    def of(cls, sets: Any, roles: Mapping[str, str | None] | None = None) -> "Night":
        """Check the sets, and sort them by their own roles or those in `roles`."""
        listed = list(sets) if isinstance(sets, Iterable) else [sets]
        if not listed or not all(isinstance(each, ImageSet) for each in listed):
            raise InputError("sets must be image sets. Make them with kp.extract(frames).")
        if len(listed) > MAX_SETS:
            raise InputError(f"The limit is {MAX_SETS:,} sets. Calibrate each night apart.")
        names = [each.name for each in listed]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise InputError(f"{twice}: Two sets have this name. Extract all the files together.")
        chosen = dict(zip(names, (each.role for each in listed), strict=True)) | dict(roles or {})
        for name, role in chosen.items():
            if name not in names:
                raise InputError(
                    f"roles names {name!r}, which is no set. They are like {names[0]!r}."
                )
            if role is not None:
                check_choice("role", role, ROLES)
        used = [each for each in listed if chosen[each.name]]
        if not used:
            raise InputError("Every set is left out. Give at least one a role.")
        check_alike(used)
        used = [_in_basis_of(used[0], each) for each in used]
        return cls(*([each for each in used if chosen[each.name] == role] for role in ROLES))

    @cached_property
    def target_noise(self) -> SetNoise:
        """Stars differ in brightness, so the target's noise is pooled apart."""
        return set_noise(self.targets)

    @cached_property
    def calibrator_noise(self) -> SetNoise:
        """From the calibrators alone."""
        return set_noise(self.calibrators)

    @cached_property
    def target_means_rad(self) -> np.ndarray:
        """The observables to be calibrated, (n_target_sets, n_observables)."""
        return np.array([each.mean_rad for each in self.targets])

    @cached_property
    def base_rad(self) -> np.ndarray:
        """Observables near all the calibrators', from which no difference wraps."""
        means_rad = np.array([each.mean_rad for each in self.calibrators])
        if self.first.wraps:
            return np.angle(np.exp(1j * means_rad).sum(axis=0))
        return means_rad.mean(axis=0)

    @cached_property
    def calibrator_offsets_rad(self) -> np.ndarray:
        """Each calibrator set's mean, from `base_rad`, as independent combinations."""
        return self.first.independent(
            np.array([s.mean_rad for s in self.calibrators]) - self.base_rad
        )

    @property
    def deg_per_unit(self) -> float:
        """Takes an independent combination to degrees of an orthonormal kernel phase."""
        response = self.first.projection[:8] @ self.first.operator
        return float(np.degrees(1 / np.sqrt(np.sum(response**2, axis=1).mean())))

    @cached_property
    def times(self) -> np.ndarray | None:
        """The dates of the targets and then the calibrators, or None if any is unknown."""
        mjd = np.array([each.mjd for each in (*self.targets, *self.calibrators)])
        return mjd if np.isfinite(mjd).all() and np.ptp(mjd) else None

    def minus(self, means_rad: np.ndarray, offsets_rad: np.ndarray) -> np.ndarray:
        """Return observables less a calibration, given like `calibrator_offsets_rad`."""
        return means_rad - self.base_rad - offsets_rad @ self.first.projection

    def block(
        self,
        values_rad: np.ndarray,
        projection: np.ndarray,
        own_rad2: Sequence[np.ndarray],
        causes: Sequence[Cause],
    ) -> Block:
        """Return the target's sets with their own errors and those that they share."""
        splits = [share_between_sets(*cause) for cause in causes]
        totals = [
            np.sum(parts, axis=0)
            for parts in zip(own_rad2, *(own for own, _ in splits), strict=True)
        ]
        shared = [factor for _, factor in splits if factor.size]
        snapshots = (
            each.snapshot(values, projection, (total + total.T) / 2)
            for each, values, total in zip(self.targets, values_rad, totals, strict=True)
        )
        return Block(tuple(snapshots), np.hstack(shared) if shared else None)


def _in_basis_of(first: ImageSet, other: ImageSet) -> ImageSet:
    """Return `other` with the observables of `first`. A kernel is only fixed up to a rotation."""

    def same(a: np.ndarray, b: np.ndarray) -> bool:
        return a is b or (a.shape == b.shape and np.allclose(a, b))

    if same(first.operator, other.operator) and same(first.projection, other.projection):
        return other
    if first.operator.shape == other.operator.shape and not first.wraps and not other.wraps:
        change = first.operator @ np.linalg.pinv(other.operator)
        if np.abs(change @ other.operator - first.operator).max() < 0.01 * first.operator.max():
            inner, stated = first.projection @ change @ other.projection.T, other.stated_rad2
            return replace(
                other,
                values_rad=other.values_rad @ change.T,
                operator=first.operator,
                projection=first.projection,
                noise=None if stated is None else (inner @ stated @ inner.T).copy,
            )
    raise InputError(
        f"{other.name}: Its phases are not those of {first.name}, so one cannot calibrate the "
        "other. Extract both with the same pupil."
    )
