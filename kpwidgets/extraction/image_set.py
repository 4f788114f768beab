"""`ImageSet`: the uncalibrated phases of each frame of one star (section 4)."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, counted, warn
from kpwidgets.base.recipe import Recipe, made_by, recipe
from kpwidgets.base.repeats import find_repeats, fingerprints
from kpwidgets.base.result import Result, plain
from kpwidgets.base.sky import wrap_rad
from kpwidgets.extraction.amplitudes.squared_visibilities import SquaredVisibilities
from kpwidgets.extraction.outliers import count_reasons
from kpwidgets.phases.blocks import Snapshot

# In the `setup` of phases from other programs: a fingerprint of the geometry they were matched to.
MATCHED_TO = "phases matched to"
# Two wavelengths, scales or sizes count as the same within this share. It is a rule of thumb.
SAME_QUANTITY = 0.005
_QUANTITY = r"\d+(\.\d+)? (µm|mas|pixels)"


@dataclass(frozen=True, eq=False, repr=False)
class ImageSet(Result):
    """The closure or kernel phases of each frame of one set. `extract` makes them.

    Attributes
    ----------
    name, star : str
        The names of the set, such as its file's, and of the star.
    role : {"target", "calibrator"}
        What the set is used for in a calibration.
    values_rad : ndarray, shape (n_frames, n_observables)
        The phases, unwrapped about their mean, so that +179° and −179° average to 180°.
    uv_m : ndarray, shape (n_uv, 2)
        The baselines on the sky, east and north, at this set's own angle.
    wavelength_um, bandwidth_um : ndarray, shape (n_uv,)
        The channel of each baseline. A width of 0 means no smearing.
    operator : ndarray, shape (n_observables, n_uv)
        The matrix from Fourier phases to the observables: the paper's T or K.
    wraps : bool
        True for closure phases, whose differences wrap at ±π.
    projection : ndarray, shape (n_kernel_phases, n_observables)
        Orthonormal rows that pick the independent combinations of the observables.
    noise : callable or None
        Returns one frame's covariance after `projection`, in rad²: from the pixels' noise, or as a
        file states it.
    dimming : (float, float)
        The window's attenuation, (a, b): it weakens a source r mas away by exp(−a·r² − b·r⁴).
    setup : dict of str
        What all the sets of one calibration must have in common, in words. A quantity may
        differ by 0.5%.
    pa_deg : float
        The position angle of the detector's +y, or NaN when unknown.
    mjd, airmass, ra_deg, dec_deg : float
        When and where the star was observed. Each is NaN when unknown.
    rejected : tuple of (int, str)
        The index of each frame that was left out, with the reason.
    n_repaired : float
        The mean number of bad pixels in a frame, within the window.
    pictures : ndarray, shape (n, size, size), or None
        A few of the cleaned frames, each with a peak of 1.
    simulated : bool
        Whether the frames were simulated.
    notes : tuple of str
        The warnings about this set.
    position : int
        The set's index among the files, which stands in for an unknown time.
    amplitudes : SquaredVisibilities or None
        The same frames' squared visibilities, from ``extract(..., amplitudes=True)``. They have
        `values` for each frame, their `mean` and its `error`, and a `frame_covariance`.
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
    amplitudes: SquaredVisibilities | None = None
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
        """The observables, averaged over the frames, shape (n_observables,)."""
        return self._wrapped(self.values_rad.mean(axis=0))

    @cached_property
    def scatter_rad(self) -> np.ndarray:
        """Each frame's departure from the mean, projected: shape (n_frames, n_kernel_phases)."""
        return (self.values_rad - self.values_rad.mean(axis=0)) @ self.projection.T

    @cached_property
    def stated_rad2(self) -> np.ndarray | None:
        """One frame's covariance from `noise`, or None: (n_kernel_phases, n_kernel_phases)."""
        return self.noise() if self.noise else None

    def _wrapped(self, values_rad: np.ndarray) -> np.ndarray:
        """Bring closure phases within ±π. Kernel phases stay as they are."""
        return wrap_rad(values_rad) if self.wraps else values_rad

    def independent(self, values_rad: np.ndarray) -> np.ndarray:
        """Return the independent combinations of a difference of observables.

        Parameters
        ----------
        values_rad : ndarray, shape (..., n_observables)
            The difference, such as that of two sets' means. Closure phases are wrapped first.

        Returns
        -------
        ndarray, shape (..., n_kernel_phases)
            The combinations, in radians.
        """
        return self._wrapped(values_rad) @ self.projection.T

    def with_frames(self, chosen: np.ndarray, name: str) -> "ImageSet":
        """Return a set of some of the frames, with their phases and any amplitudes.

        Parameters
        ----------
        chosen : ndarray of bool or of int
            Which of the frames that were kept.
        name : str
            The new set's name.

        Returns
        -------
        ImageSet
            It lists no rejected frames.
        """
        amplitudes = self.amplitudes
        if amplitudes is not None:
            amplitudes = replace(amplitudes, values=amplitudes.values[chosen])
        values_rad = self.values_rad[chosen]
        return replace(self, name=name, values_rad=values_rad, amplitudes=amplitudes, rejected=())

    def snapshot(
        self, values_rad: np.ndarray, projection: np.ndarray, covariance_rad2: np.ndarray
    ) -> Snapshot:
        """Return calibrated values with this set's baselines, name and time.

        Parameters
        ----------
        values_rad : ndarray, shape (n_observables,)
            The calibrated observables.
        projection : ndarray, shape (n_data, n_observables)
            Orthonormal rows that pick the combinations which the calibration keeps.
        covariance_rad2 : ndarray, shape (n_data, n_data)
            The covariance of those combinations.

        Returns
        -------
        Snapshot
            One part of a `KernelPhases`.
        """
        return Snapshot(
            uv_m=self.uv_m,
            wavelength_um=self.wavelength_um,
            bandwidth_um=self.bandwidth_um,
            operator=self.operator,
            values_rad=self._wrapped(values_rad),
            wraps=self.wraps,
            projection=projection,
            covariance_rad2=covariance_rad2,
            epoch=self.name,
            mjd=self.mjd,
            dimming=self.dimming,
        )

    def summary(self) -> str:
        """Describe the set in one line.

        Returns
        -------
        str
            Its name, role and star, its numbers of frames and phases, and what was rejected.
        """
        text = f"{self.name}: {self.role} {self.star}".rstrip()
        if self.simulated:
            text += " (simulated)"
        text += f", {counted(self.n_frames, 'frame')} of {self.n_kernel_phases} kernel phases"
        if self.amplitudes is not None:
            text += f" and {len(self.amplitudes.uv_m)} squared visibilities"
        text += "."
        if self.rejected:
            text += f" Rejected: {count_reasons(self.rejected)}."
        return text

    def to_dict(self) -> dict[str, Any]:
        """Describe the set in plain values, ready for JSON.

        Returns
        -------
        dict
            Its names, counts, angle, time, rejected frames, setup and notes, but not its phases.
        """
        names = (
            *("name", "star", "role", "n_frames", "n_kernel_phases", "pa_deg", "mjd", "airmass"),
            *("rejected", "n_repaired", "setup", "simulated", "notes"),
        )
        about = {name: getattr(self, name) for name in names}
        if self.amplitudes is not None:
            about["n_amplitudes"] = len(self.amplitudes.uv_m)
        return plain(about)

    def _columns(self) -> dict[str, Any]:
        return {
            "phase_deg": np.degrees(self.mean_rad),
            "scatter_deg": np.degrees(self.values_rad.std(axis=0)),
        }


class ImageSets(Result, tuple[ImageSet, ...]):
    """A tuple of `ImageSet` that shows as a table. Join two with ``+``.

    `extract` returns one, and `calibrate` takes it.

    Parameters
    ----------
    iterable : iterable of ImageSet, optional
        The sets, as for any tuple.

    Examples
    --------
    Extract a simulated target and its calibrator separately, and join them.

    >>> import kpwidgets as kp
    >>> frames = kp.simulate_night(
    ...     "niriss", n_target_sets=1, n_calibrator_sets=1, progress=False
    ... )
    >>> sets = kp.extract(frames[0], progress=False) + kp.extract(frames[1], progress=False)
    >>> sorted(each.role for each in sets)
    ['calibrator', 'target']
    """

    _recipe: Recipe | None = None

    def __add__(self, other: Iterable[ImageSet]) -> "ImageSets":  # type: ignore[override]
        added = tuple(other)
        if self and added and all(isinstance(each, ImageSet) for each in added):
            parts = [fingerprints([each], each.simulated) for each in (*self, *added)]
            for repeat in find_repeats(parts):
                if repeat.first < len(self) <= repeat.second:
                    names = self[repeat.first].name, added[repeat.second - len(self)].name
                    warn(repeat.warning(" and ".join(names)))
        return made_by(ImageSets((*self, *added)), recipe("ImageSets.__add__", self, other))

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        """Each warning once, with the sets that it applies to."""
        names_by_note: dict[str, list[str]] = {}
        for each in self:
            for note in each.notes:
                names_by_note.setdefault(note, []).append(each.name)
        notes = []
        for note, (first, *others) in names_by_note.items():
            label = f"{first} and {len(others)} more" if others else first
            notes.append(f"{label}: {note}")
        return tuple(notes)

    def summary(self) -> str:
        """Describe the sets in one line.

        Returns
        -------
        str
            The numbers of target and calibrator sets, and of frames kept and rejected.
        """
        n_targets = sum(each.role == "target" for each in self)
        n_kept = sum(each.n_frames for each in self)
        n_rejected = sum(len(each.rejected) for each in self)
        label = f"{n_targets} target and {counted(len(self) - n_targets, 'calibrator set')}"
        if any(each.simulated for each in self):
            label += " (simulated)"
        return f"{label}: {counted(n_kept, 'frame')} kept, {n_rejected} rejected."

    def to_dict(self) -> dict[str, Any]:
        """Describe the sets in plain values, ready for JSON.

        Returns
        -------
        dict
            Under "sets", the `ImageSet.to_dict` of each, and under "notes", the warnings.
        """
        return {"sets": [each.to_dict() for each in self], "notes": list(self.notes)}

    def _columns(self) -> dict[str, Any]:
        columns = {}
        for name in ("name", "star", "role", "mjd", "pa_deg", "n_frames"):
            columns[name] = [getattr(each, name) for each in self]
        columns["n_rejected"] = [len(each.rejected) for each in self]
        columns["n_repaired"] = [each.n_repaired for each in self]
        return columns


def check_alike(sets: Iterable[ImageSet]) -> None:
    """Refuse sets that cannot calibrate one another.

    Parameters
    ----------
    sets : iterable of ImageSet
        The sets, which are compared by their `setup`.

    Raises
    ------
    InputError
        If they differ. The message names a set that differs from most.
    """
    listed = list(sets)
    names_by_origin = {each.setup.get(MATCHED_TO): each.name for each in listed}
    if len(names_by_origin) > 1:
        first, second = list(names_by_origin.values())[:2]
        raise InputError(
            f"{second}: Its phases were not matched to those of {first}. Give all the files in one "
            "call of kp.extract, and either frames or extracted phases for all."
        )
    for what in dict.fromkeys(key for each in listed for key in each.setup):
        known = [each for each in listed if what in each.setup]
        usual, _ = Counter(each.setup[what] for each in known).most_common(1)[0]
        for each in known:
            if not _agree(each.setup[what], usual):
                usual_name = next(other.name for other in known if other.setup[what] == usual)
                raise InputError(
                    f"{each.name}: Its {what} is {each.setup[what]}, but that of {usual_name} is "
                    f"{usual}. Reduce the files of each {what} apart."
                )


def _agree(first: str, second: str) -> bool:
    """Compare two entries of a setup: quantities within a tolerance, and other text exactly."""
    if not (re.fullmatch(_QUANTITY, first) and re.fullmatch(_QUANTITY, second)):
        return first == second
    return math.isclose(float(first.split()[0]), float(second.split()[0]), rel_tol=SAME_QUANTITY)


def star_key(name: str) -> str:
    """Return a star's name without case, spaces and punctuation, which differ between files."""
    return re.sub(r"[\W_]", "", name).casefold()


def unwrap_about_mean(phases_rad: np.ndarray) -> np.ndarray:
    """Add multiples of 2π to each frame's phases, (n_frames, n), to bring them near their mean."""
    mean_rad = np.arctan2(np.sin(phases_rad).sum(axis=0), np.cos(phases_rad).sum(axis=0))
    return mean_rad + wrap_rad(phases_rad - mean_rad)
