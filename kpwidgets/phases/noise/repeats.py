"""Find the snapshots that repeat one another: the same baselines and channel, on the same night.

The sky may have rotated between them. Only the geometry and the dates are used, so the answer is
the same for calibrated image sets, for a file that they were exported to, and for any other file.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kpwidgets.phases.blocks import Snapshot

# A pause of eight hours ends a night. Even a winter's day is longer.
_DAY_GAP_DAYS = 1 / 3
# Wavelengths within this fraction are one channel. A gap of the second fraction starts another
# band, which is another filter as a rule.
_SAME_CHANNEL = 1e-5
_BAND_GAP = 0.09
# Baselines repeat if they agree to this fraction of the longest, once the sky's rotation is taken
# out. That joins the exposures that an interferometer takes within about ten minutes.
_SAME_BASELINES = 0.03
# A match this close is as good as exact, for baselines that were typed to the centimetre.
_ROUNDED_BASELINES = 0.005


class Match(NamedTuple):
    """How a snapshot's baselines correspond to those of the snapshot that it repeats."""

    angle_rad: float  # by which the sky has rotated
    baselines: np.ndarray  # the number of each baseline in the other snapshot
    signs: np.ndarray  # −1 where it runs the other way


@dataclass(eq=False)
class Series:
    """Snapshots that repeat one another. It may be a single one.

    Attributes
    ----------
    run : (int, int)
        The numbers of its night and of its band.
    channel : int
        The number of its wavelength.
    members : list of int
        The numbers of its snapshots. The first has all the baselines that any has.
    matches : list of Match
        How each corresponds to the first.
    """

    run: tuple[int, int]
    channel: int
    members: list[int] = field(default_factory=list)
    matches: list[Match] = field(default_factory=list)

    @property
    def angles_rad(self) -> np.ndarray:
        """The rotation of the sky in each snapshot, from the first."""
        return np.array([match.angle_rad for match in self.matches])


def sky_rotation_rad(snapshots: Sequence[Snapshot]) -> float:
    """Return how far the sky rotates over all the nights, or infinity if the baselines change."""
    # Amplitudes have the same baselines as the phases.
    of_one_kind = [each for each in snapshots if each.kind == snapshots[0].kind]
    all_series = find_series(of_one_kind, gap_days=np.inf)
    if len({series.channel for series in all_series}) < len(all_series):
        return np.inf
    return float(max(np.ptp(series.angles_rad) for series in all_series))


def find_series(snapshots: Sequence[Snapshot], gap_days: float = _DAY_GAP_DAYS) -> list[Series]:
    """Sort snapshots into series of repeats. Those with no date count as one night."""
    nights = _split_at_gaps(np.nan_to_num([each.mjd for each in snapshots]), gap_days)
    log_wavelengths = np.log([each.wavelength_um.mean() for each in snapshots])
    channels = _split_at_gaps(log_wavelengths, _SAME_CHANNEL)
    bands = _split_at_gaps(log_wavelengths, _BAND_GAP)

    matcher = _Matcher(snapshots)
    by_night_and_channel: dict[tuple[int, int], list[Series]] = defaultdict(list)
    for number in _fullest_first(snapshots):
        candidates = by_night_and_channel[nights[number], channels[number]]
        for series in reversed(candidates):
            match = matcher.match(number, series.members[0], series.matches[-1].angle_rad)
            if match is not None:
                break
        else:
            series = Series((nights[number], bands[number]), channels[number])
            candidates.append(series)
            match = _in_same_order(len(snapshots[number].uv_m), angle_rad=0.0)
        series.members.append(number)
        series.matches.append(match)
    return [series for candidates in by_night_and_channel.values() for series in candidates]


def band_numbers(snapshots: Sequence[Snapshot]) -> list[int]:
    """Return the number of each snapshot's band. Neighbouring channels have the same."""
    return _split_at_gaps(np.log([each.wavelength_um[0] for each in snapshots]), _BAND_GAP)


def _fullest_first(snapshots: Sequence[Snapshot]) -> list[int]:
    """Return the snapshots' numbers, those with the most data first, and then in order of time."""
    mjd = np.nan_to_num([each.mjd for each in snapshots])
    n_data = np.array([each.n_data for each in snapshots])
    return np.lexsort((mjd, -n_data)).tolist()


def _split_at_gaps(values: np.ndarray, gap: float) -> list[int]:
    """Return the number of each value's group. A larger gap than `gap` starts a new one."""
    distinct, index = np.unique(values, return_inverse=True)
    starts_group = np.diff(distinct, prepend=distinct[0]) > gap
    return np.cumsum(starts_group)[index].tolist()


def _in_same_order(n_baselines: int, angle_rad: float) -> Match:
    return Match(angle_rad, np.arange(n_baselines), np.ones(n_baselines))


class _Matcher:
    """Matches the baselines of two snapshots. A thousand channels ask the same, so it remembers."""

    def __init__(self, snapshots: Sequence[Snapshot]) -> None:
        self._snapshots = snapshots
        numbers: dict[bytes, int] = {}
        self._geometry = [
            numbers.setdefault(each.uv_m.tobytes(), len(numbers)) for each in snapshots
        ]
        self._known: dict[tuple[int, int], Match | None] = {}

    def match(self, number: int, first: int, last_angle_rad: float) -> Match | None:
        """Return how one snapshot repeats the `first` of a series, or None if it does not."""
        key = (self._geometry[number], self._geometry[first])
        if key not in self._known:
            own = self._snapshots[number]
            theirs = self._snapshots[first]
            in_order = _match_in_order(own, theirs, last_angle_rad)
            self._known[key] = in_order or _match_in_any_order(own, theirs, last_angle_rad)
        return self._known[key]


def _as_complex(snapshot: Snapshot) -> np.ndarray:
    """Return the baselines as u + iv, scaled to the mean wavelength. They rotate by a factor."""
    wavelength_um = snapshot.wavelength_um
    return snapshot.uv_m @ [1, 1j] * (wavelength_um.mean() / wavelength_um)


def _match_in_order(snapshot: Snapshot, first: Snapshot, last_angle_rad: float) -> Match | None:
    """Find the rotation between two snapshots that list the same observables of the same sides."""
    if not np.array_equal(snapshot.operator, first.operator):
        return None
    own = _as_complex(snapshot)
    theirs = _as_complex(first)
    angle_rad = _nearest_equal(np.angle(np.vdot(theirs, own)), last_angle_rad, 2 * np.pi)
    miss_m = np.abs(own - theirs * np.exp(1j * angle_rad)).max()
    if miss_m > _SAME_BASELINES * np.abs(theirs).max():
        return None
    return _in_same_order(len(own), float(angle_rad))


def _match_in_any_order(snapshot: Snapshot, first: Snapshot, last_angle_rad: float) -> Match | None:
    """Find a rotation that takes a baseline of `first` to each of a snapshot's, or its reverse."""
    own = _as_complex(snapshot)
    theirs = _as_complex(first)
    tolerance_m = _SAME_BASELINES * np.abs(theirs).max()

    # The longest baseline may be any of theirs that is as long. A symmetric mask matches at several
    # angles, of which the one nearest to the last snapshot's is the likeliest.
    longest = own[np.abs(own).argmax()]
    as_long = theirs[np.abs(np.abs(theirs) - abs(longest)) < tolerance_m]
    angles_rad = _nearest_equal(np.angle(longest * as_long.conj()), last_angle_rad, np.pi)
    both_ways = np.concatenate([theirs, -theirs])
    best = None
    least_miss_m = tolerance_m
    for angle_rad in angles_rad[np.argsort(np.abs(angles_rad - last_angle_rad))]:
        apart_m = np.abs(own[:, None] - both_ways * np.exp(1j * angle_rad))
        miss_m = apart_m.min(axis=1).max()
        if miss_m < least_miss_m:
            is_reversed, baselines = np.divmod(apart_m.argmin(axis=1), len(theirs))
            best = Match(float(angle_rad), baselines, np.where(is_reversed, -1.0, 1.0))
            if miss_m < _ROUNDED_BASELINES * np.abs(theirs).max():
                break
            least_miss_m = miss_m / 2  # a further angle must be clearly better
    return best


def _nearest_equal(angles_rad: np.ndarray, near_rad: float, period_rad: float) -> np.ndarray:
    """Add whole periods to angles, to bring them as close as can be to `near_rad`."""
    return angles_rad + period_rad * np.round((near_rad - angles_rad) / period_rad)
