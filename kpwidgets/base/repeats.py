"""Recognise the same phases when they come twice, whatever file or format they came through.

A format may reorder the triangles, reverse them, or combine them into other kernel phases. None of
that changes the Fourier phases that they project back onto. So we describe those by a few numbers
for each exposure and channel: its fingerprint. Squared visibilities get fingerprints too, from
1 − V² in place of the phases, and are compared only with one another.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Protocol

import numpy as np

from kpwidgets.base.sky import wrap_rad
from kpwidgets.base.units import SECONDS_PER_DAY

# Two numbers are equal if they agree to this fraction, which allows for single precision.
_SAME_NUMBER = 1e-6
# Errors pass through a decomposition of their covariance, so they get more room.
_SAME_VARIANCE = 1e-4
# Our OIFITS files move exposures of one time apart, by steps of 0.1 s.
_SAME_DATE_DAYS = 5 / SECONDS_PER_DAY
# They also give an unknown date as MJD 0, plus those steps.
_EARLIEST_MJD = 1.0
_ZERO_PHASE_RAD = 1e-12
# Fewer phases than this may agree by chance, so alone they show nothing.
_FEWEST_TELLING = 3
# An arbitrary direction on the sky, along which no mask is likely to be symmetric.
_PROBE = np.array([0.8391, 0.5440])


class Phases(Protocol):
    """What we need to know of a `Snapshot` or an `ImageSet`."""

    @property
    def uv_m(self) -> np.ndarray: ...  # noqa: D102
    @property
    def wavelength_um(self) -> np.ndarray: ...  # noqa: D102
    @property
    def operator(self) -> np.ndarray: ...  # noqa: D102
    @property
    def values_rad(self) -> np.ndarray: ...  # noqa: D102
    @property
    def projection(self) -> np.ndarray: ...  # noqa: D102
    @property
    def wraps(self) -> bool: ...  # noqa: D102
    @property
    def mjd(self) -> float: ...  # noqa: D102


@dataclass(frozen=True, eq=False)
class Fingerprints:
    """The fingerprint of each of the n exposures and channels of some data.

    Attributes
    ----------
    of_phases : ndarray, shape (n, 3)
        Logarithms that depend on the phases, and not on the sky angle or the wavelength.
    on_sky : ndarray, shape (n,)
        A number from −1 to 1 that also depends on the sky angle and on the phases' sign.
    wavelength_um, mjd, variance_rad2 : ndarray, shape (n,)
        The channel, the date and the mean variance. The last two are NaN if unknown.
    is_zero : ndarray of bool, shape (n,)
        Where all the phases are zero. The fingerprint then describes the baselines.
    n_data : ndarray, shape (n,)
        The number of independent values. A snapshot of several channels shares its own among them.
    is_amplitude : ndarray of bool, shape (n,)
        Where the values are squared visibilities.
    simulated : bool
        Whether the data is simulated, and so may well be like other data.
    """

    of_phases: np.ndarray
    on_sky: np.ndarray
    wavelength_um: np.ndarray
    mjd: np.ndarray
    variance_rad2: np.ndarray
    is_zero: np.ndarray
    n_data: np.ndarray
    is_amplitude: np.ndarray
    simulated: bool

    def of_kind(self, is_amplitude: bool) -> "Fingerprints":
        """Return the fingerprints of the squared visibilities alone, or of the phases alone."""
        rows = self.is_amplitude == is_amplitude
        names = [each.name for each in fields(self) if each.name != "simulated"]
        return replace(self, **{name: getattr(self, name)[rows] for name in names})


@dataclass(frozen=True)
class Repeat:
    """Two parts of some data that hold the same phases.

    Attributes
    ----------
    first, second : int
        The indices of the earlier part and of the later one.
    is_whole : bool
        Whether all of one is in the other.
    is_certain : bool
        Whether they can only be copies. Otherwise they may be simulations without noise.
    is_amplitude : bool, default False
        Whether they share only squared visibilities, and no phases.
    """

    first: int
    second: int
    is_whole: bool
    is_certain: bool
    is_amplitude: bool = False

    def problem(self, both_names: str) -> str:
        """Return a sentence on what the two parts share. `both_names` is its subject."""
        verb = "hold" if self.is_whole else "hold in part"
        what = "squared visibilities" if self.is_amplitude else "phases"
        return f"{both_names} {verb} the same {what}."

    def warning(self, both_names: str) -> str:
        """Return the `problem` with its effect and remedy, for data that is used in spite of it."""
        return (
            f"{self.problem(both_names)} They count twice, which overstates the evidence. Use "
            "them once, unless they are simulations without noise."
        )


def fingerprints(
    snapshots: Sequence[Phases], simulated: bool, variances_rad2: Sequence[float] | None = None
) -> Fingerprints:
    """Return the fingerprints of some snapshots.

    Parameters
    ----------
    snapshots : sequence of Snapshot or of ImageSet
        The phases.
    simulated : bool
        Whether the data is simulated.
    variances_rad2 : sequence of float, optional
        The mean variance of the independent phases of each snapshot.

    Returns
    -------
    Fingerprints
        One for each channel of each snapshot.
    """
    phases_rad = np.concatenate([_fourier_phases_rad(each) for each in snapshots])
    uv_m = np.concatenate([each.uv_m for each in snapshots])
    wavelength_um = np.concatenate([each.wavelength_um for each in snapshots])
    snapshot = np.repeat(np.arange(len(snapshots)), [len(each.uv_m) for each in snapshots])

    # The baselines of one snapshot and wavelength form a channel.
    _, band = np.unique(wavelength_um, return_inverse=True)
    _, first, channel = np.unique(
        snapshot * len(band) + band, return_index=True, return_inverse=True
    )

    is_amplitude = np.array([_is_amplitude(each) for each in snapshots])[snapshot]
    n_channels = np.bincount(snapshot[first])[snapshot[first]]  # of each channel's snapshot

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(channel, values)

    with np.errstate(all="ignore"):  # extreme values give no fingerprint, and match nothing
        along_probe_m = uv_m @ _PROBE
        # A reversed baseline negates its phase, but keeps its amplitude. So we give each amplitude
        # the sign that makes it behave as a phase does.
        phases_rad = np.where(is_amplitude, phases_rad * np.sign(along_probe_m), phases_rad)
        is_zero = total(np.abs(phases_rad)) < _ZERO_PHASE_RAD
        phases_rad = np.where(is_zero[channel], along_probe_m, phases_rad)
        power_rad2 = total(phases_rad**2)
        by_length_rad2m2 = total(phases_rad**2 * np.sum(uv_m**2, axis=1))
        of_phases = np.log([power_rad2, total(np.abs(phases_rad)), by_length_rad2m2]).T
        # A reversed baseline negates its phase too, so this product stays the same.
        signed = phases_rad**3 * along_probe_m
        on_sky = total(signed) / total(np.abs(signed))

    mjd = np.array([each.mjd for each in snapshots], dtype=float)[snapshot[first]]
    variance_rad2 = np.full(len(first), np.nan)
    if variances_rad2 is not None:
        # The mean over several channels says nothing of any one of them.
        is_alone = n_channels == 1
        variance_rad2[is_alone] = np.array(variances_rad2)[snapshot[first][is_alone]]
    return Fingerprints(
        of_phases=of_phases,
        on_sky=np.nan_to_num(on_sky),
        wavelength_um=wavelength_um[first],
        mjd=np.where(mjd >= _EARLIEST_MJD, mjd, np.nan),
        variance_rad2=variance_rad2,
        is_zero=is_zero,
        n_data=np.array([len(each.projection) for each in snapshots])[snapshot[first]] / n_channels,
        is_amplitude=is_amplitude[first],
        simulated=simulated,
    )


def _is_amplitude(snapshot: Phases) -> bool:
    """Whether a snapshot holds squared visibilities. What does not say so holds phases."""
    return bool(getattr(snapshot, "is_amplitude", False))


def _fourier_phases_rad(snapshot: Phases) -> np.ndarray:
    """Project a snapshot's independent phases back onto its baselines."""
    values_rad = np.atleast_2d(snapshot.values_rad)[0]  # of an image set, the first frame will do
    if _is_amplitude(snapshot):
        values_rad = 1 - values_rad  # which is zero for a point source, as its phases are
    if snapshot.wraps and np.abs(values_rad).max() > np.pi:
        values_rad = wrap_rad(values_rad)
    return np.asarray(snapshot.projection @ values_rad @ snapshot.projection @ snapshot.operator)


def find_repeats(parts: Sequence[Fingerprints]) -> list[Repeat]:
    """Return each pair of parts that hold the same phases or squared visibilities.

    Parameters
    ----------
    parts : sequence of Fingerprints
        The data sets that are to be used together.

    Returns
    -------
    list of Repeat
        In the order of the later part, and then of the earlier.
    """
    if len(parts) < 2:
        return []
    by_pair: dict[tuple[int, int], Repeat] = {}
    for is_amplitude in (False, True):
        for repeat in _repeats_of_one_kind([part.of_kind(is_amplitude) for part in parts]):
            pair = (repeat.second, repeat.first)
            # We report the phases, unless only the amplitudes are certain.
            if pair not in by_pair or repeat.is_certain > by_pair[pair].is_certain:
                by_pair[pair] = replace(repeat, is_amplitude=is_amplitude)
    return [by_pair[pair] for pair in sorted(by_pair)]


def _repeats_of_one_kind(parts: Sequence[Fingerprints]) -> list[Repeat]:
    """Return each pair of parts that hold the same values, which are all of one kind."""
    # Most parts have no fingerprint near any other part's, which one sort shows.
    part_of = np.repeat(np.arange(len(parts)), [len(part.mjd) for part in parts])
    power = np.concatenate([part.of_phases[:, 0] for part in parts])
    order = np.flatnonzero(np.isfinite(power))
    order = order[np.argsort(power[order])]
    is_gap = np.diff(power[order]) > _SAME_NUMBER
    run = np.concatenate([[0], np.cumsum(is_gap)])
    is_mixed = ~is_gap & (np.diff(part_of[order]) != 0)

    pairs = set()
    for number in np.unique(run[1:][is_mixed]):
        members = np.unique(part_of[order[run == number]]).tolist()
        pairs |= {(later, earlier) for later in members for earlier in members if earlier < later}
    found = (_compare(parts, earlier, later) for later, earlier in sorted(pairs))
    return [repeat for repeat in found if repeat is not None]


def _compare(parts: Sequence[Fingerprints], first: int, second: int) -> Repeat | None:
    """Return how two parts repeat one another, or None if they do not."""
    one = parts[first]
    other = parts[second]
    in_one, in_other = _equal_rows(one.of_phases, other.of_phases)

    def covers_either(matches: np.ndarray) -> bool:
        covers_one = len(set(in_one[matches])) == len(one.mjd)
        return covers_one or len(set(in_other[matches])) == len(other.mjd)

    # The tests are negated, so that an unknown date or variance agrees with any.
    apart_days = np.abs(one.mjd[in_one] - other.mjd[in_other])
    wavelength_ratio = one.wavelength_um[in_one] / other.wavelength_um[in_other]
    variance_ratio = one.variance_rad2[in_one] / other.variance_rad2[in_other]
    is_copy = ~(apart_days > _SAME_DATE_DAYS)
    is_copy &= ~(np.abs(variance_ratio - 1) > _SAME_VARIANCE)
    is_copy &= np.abs(wavelength_ratio - 1) < _SAME_NUMBER
    is_copy &= np.abs(one.on_sky[in_one] - other.on_sky[in_other]) < 10 * _SAME_NUMBER
    has_signal = ~one.is_zero[in_one]
    is_real = not (one.simulated or other.simulated)

    if is_copy.any():
        is_whole = covers_either(is_copy)
        is_telling = is_copy & has_signal
        if not is_whole:
            # Simulations without noise may have some sky angles in common.
            is_telling &= is_real & np.isfinite(apart_days)
        return Repeat(first, second, is_whole, is_certain=bool(is_telling.any()))
    # A copy may have had its date, its sky angle, its wavelength or its errors corrected.
    n_data = round(min(one.n_data.sum(), other.n_data.sum()))
    if is_real and covers_either(has_signal) and n_data >= _FEWEST_TELLING:
        return Repeat(first, second, is_whole=True, is_certain=False)
    return None


def _equal_rows(one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two indices of each pair of rows that agree to `_SAME_NUMBER`."""
    order = np.argsort(other[:, 0])
    starts = np.searchsorted(other[order, 0], one[:, 0] - _SAME_NUMBER)
    stops = np.searchsorted(other[order, 0], one[:, 0] + _SAME_NUMBER)
    in_one = np.repeat(np.arange(len(one)), stops - starts)
    ranges = [order[starts[row] : stops[row]] for row in np.flatnonzero(stops > starts)]
    in_other = np.concatenate([order[:0], *ranges])
    is_equal = np.isclose(one[in_one], other[in_other], rtol=0, atol=_SAME_NUMBER).all(axis=1)
    return in_one[is_equal], in_other[is_equal]
