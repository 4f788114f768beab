"""`ImageSet`: the uncalibrated phases of each frame of one star (section 4)."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, counted
from kpwidgets.base.recipe import Recipe, made_by, recipe
from kpwidgets.base.result import Result, plain
from kpwidgets.base.sky import wrap_rad
from kpwidgets.phases.blocks import Snapshot

# In the `setup` of phases from other programs: a fingerprint of the geometry they were matched to.
MATCHED_TO = "phases matched to"
_QUANTITY = r"\d+(\.\d+)? (µm|mas|pixels)"


@dataclass(frozen=True, eq=False, repr=False)
class ImageSet(Result):
    """The closure or kernel phases of each frame of one set. `extract` makes them.

    Attributes
    ----------
    name, star, role : str
    values_rad : ndarray, shape (n_frames, n_observables)
        Unwrapped about their mean, so that +179° and −179° average to 180°.
    uv_m, wavelength_um, bandwidth_um, operator, wraps, projection, dimming
        As for a `Snapshot`. The baselines are on the sky, at this set's own angle.
    noise : function, optional
        Returns one frame's covariance after `projection`: from the pixels' noise, or as stated.
    setup : dict
        What all the sets of one calibration must have in common, in words. A quantity may
        differ by 0.5%.
    pa_deg, mjd, airmass, ra_deg, dec_deg : float
        NaN when unknown.
    rejected : tuple of (int, str)
        The frames left out, each with its reason.
    n_repaired : float
        Bad pixels in a frame, on average.
    pictures : ndarray, shape (n, size, size), optional
        A few of the cleaned frames, each with a peak of 1.
    position : int
        Its place among the files, which stands in for an unknown time.
    """

    name: str
    star: str
    role: str
    values_rad: np.ndarray
    uv_m: np.ndarray
    wavelength_um: np.ndarray
    bandwidth_um: np.ndarray
    operator: np.ndarray
    wraps: bool
    projection: np.ndarray
    noise: Callable[[], np.ndarray] | None = None
    dimming: tuple[float, float] = (0.0, 0.0)
    setup: dict[str, str] = field(default_factory=dict)
    pa_deg: float = math.nan
    mjd: float = math.nan
    airmass: float = math.nan
    ra_deg: float = math.nan
    dec_deg: float = math.nan
    rejected: tuple[tuple[int, str], ...] = ()
    n_repaired: float = 0.0
    pictures: np.ndarray | None = None
    simulated: bool = False
    notes: tuple[str, ...] = ()
    position: int = 0
    _recipe: Recipe | None = field(default=None, init=False)

    @property
    def n_frames(self) -> int:
        """The number of frames kept."""
        return len(self.values_rad)

    @property
    def n_kernel_phases(self) -> int:
        """The number of independent observables."""
        return len(self.projection)

    @property
    def _is_averaged(self) -> bool:
        """Whether it is one frame from another program, with only the errors that it states."""
        return self.n_frames == 1 and MATCHED_TO in self.setup

    @cached_property
    def mean_rad(self) -> np.ndarray:
        """The observables, averaged over the frames."""
        mean_rad = self.values_rad.mean(axis=0)
        return wrap_rad(mean_rad) if self.wraps else mean_rad

    @cached_property
    def scatter_rad(self) -> np.ndarray:
        """Each frame's departure from the mean, after `projection`."""
        return (self.values_rad - self.values_rad.mean(axis=0)) @ self.projection.T

    @cached_property
    def stated_rad2(self) -> np.ndarray | None:
        """What `noise` returns, or None."""
        return self.noise() if self.noise else None

    def independent(self, values_rad: np.ndarray) -> np.ndarray:
        """Return the independent combinations of a difference of observables."""
        return (wrap_rad(values_rad) if self.wraps else values_rad) @ self.projection.T

    def snapshot(
        self, values_rad: np.ndarray, projection: np.ndarray, covariance_rad2: np.ndarray
    ) -> Snapshot:
        """Return calibrated values with this set's baselines, name and time."""
        return Snapshot(
            self.uv_m,
            self.wavelength_um,
            self.bandwidth_um,
            self.operator,
            wrap_rad(values_rad) if self.wraps else values_rad,
            self.wraps,
            projection,
            covariance_rad2,
            self.name,
            self.mjd,
            self.dimming,
        )

    def summary(self) -> str:
        reasons = Counter(reason for _, reason in self.rejected)
        rejected = ", ".join(f"{count} {reason}" for reason, count in reasons.items())
        return (
            f"{self.name}: {self.role} {self.star}".rstrip()
            + f"{' (simulated)' * self.simulated}, {counted(self.n_frames, 'frame')}"
            + f" of {self.n_kernel_phases} kernel phases."
            + (f" Rejected: {rejected}." if rejected else "")
        )

    def to_dict(self) -> dict[str, Any]:
        names = "name star role n_frames n_kernel_phases pa_deg mjd airmass rejected n_repaired"
        names += " setup simulated notes"
        return plain({name: getattr(self, name) for name in names.split()})

    def _columns(self) -> dict[str, Any]:
        return {
            "phase_deg": np.degrees(self.mean_rad),
            "scatter_deg": np.degrees(self.values_rad.std(axis=0)),
        }


class ImageSets(Result, tuple[ImageSet, ...]):
    """A tuple of `ImageSet` that shows as a table. Join two with ``+``."""

    _recipe: Recipe | None = None

    def __add__(self, other: Iterable[ImageSet]) -> "ImageSets":  # type: ignore[override]
        return made_by(ImageSets((*self, *other)), recipe("ImageSets.__add__", self, other))

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        """Each doubt once, with the sets that it applies to."""
        names: dict[str, list[str]] = {}
        for each in self:
            for note in each.notes:
                names.setdefault(note, []).append(each.name)
        return tuple(
            f"{sets[0]}{f' and {len(sets) - 1} more' * (len(sets) > 1)}: {note}"
            for note, sets in names.items()
        )

    def summary(self) -> str:
        n_targets = sum(each.role == "target" for each in self)
        return (
            f"{n_targets} target and {counted(len(self) - n_targets, 'calibrator set')}"
            f"{' (simulated)' * any(each.simulated for each in self)}: "
            f"{counted(sum(each.n_frames for each in self), 'frame')} kept, "
            f"{sum(len(each.rejected) for each in self)} rejected."
        )

    def to_dict(self) -> dict[str, Any]:
        return {"sets": [each.to_dict() for each in self], "notes": list(self.notes)}

    def _columns(self) -> dict[str, Any]:
        names = ("name", "star", "role", "mjd", "pa_deg", "n_frames")
        return {name: [getattr(each, name) for each in self] for name in names} | {
            "n_rejected": [len(each.rejected) for each in self],
            "n_repaired": [each.n_repaired for each in self],
        }


def check_alike(sets: Iterable[ImageSet]) -> None:
    """Refuse sets that cannot calibrate one another, naming the one that differs from most."""
    listed = list(sets)

    def agree(first: str, second: str) -> bool:
        if not (re.fullmatch(_QUANTITY, first) and re.fullmatch(_QUANTITY, second)):
            return first == second
        return math.isclose(float(first.split()[0]), float(second.split()[0]), rel_tol=0.005)

    origins = {each.setup.get(MATCHED_TO): each.name for each in listed}
    if len(origins) > 1:
        first, second = list(origins.values())[:2]
        raise InputError(
            f"{second}: Its phases were not matched to those of {first}. Give all the files in one "
            "call of kp.extract, and either frames or extracted phases for all."
        )
    for what in dict.fromkeys(key for each in listed for key in each.setup):
        known = [each for each in listed if what in each.setup]
        usual = Counter(each.setup[what] for each in known).most_common(1)[0][0]
        for each in known:
            if not agree(each.setup[what], usual):
                other = next(s.name for s in known if s.setup[what] == usual)
                raise InputError(
                    f"{each.name}: Its {what} is {each.setup[what]}, but that of {other} is "
                    f"{usual}. Reduce the files of each {what} apart."
                )


def unwrap_about_mean(phases_rad: np.ndarray) -> np.ndarray:
    """Add whole turns to each frame's phases, (n_frames, n), to bring them near their mean."""
    mean_rad = np.arctan2(np.sin(phases_rad).sum(axis=0), np.cos(phases_rad).sum(axis=0))
    return mean_rad + wrap_rad(phases_rad - mean_rad)
