"""Phases that another program extracted, and how their baselines are matched to one another's.

Each file lists its triangles or baselines in its own order, at its own sky angle. Here all are put
on the baselines of one of them, the reference. `common_observables.py` then makes image sets.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import permutations
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.base.sky import wrap_rad
from kpwidgets.extraction.amplitudes.imported import ImportedAmplitudes
from kpwidgets.extraction.image_set import SAME_QUANTITY, unwrap_about_mean
from kpwidgets.extraction.match_geometry import Match, match_stations, match_triangles, match_uv
from kpwidgets.extraction.outliers import FEWEST_FRAMES, OUTLYING_PHASES, has_outlying_phases

# The most phases in one frame, over all channels. A calibration holds their full covariance.
MAX_OBSERVABLES = 3000

# The rest are rules of thumb.
# Two files have the same mask, or the same model of a pupil, if their baselines agree within this
# share of the longest.
_SAME_MASK = 5e-3
_SAME_MODEL = 1e-4
# Rounded triangles may differ by this many times the largest error that shows in a side. It allows
# for two sides, and for the error of the sky angle that is found from them.
_ROUNDING_MARGIN = 3
# A longer baseline than this belongs to an interferometer, not to one telescope's pupil.
_LARGEST_PUPIL_M = 40.0
# Of the rotations that fit a symmetric mask, one is chosen if its phases agree this many times
# better than the next one's, or else if it is smaller than this angle.
_CLEARLY_BETTER = 2
_SAME_SKY_ANGLE_DEG = 2.0


@dataclass(frozen=True, eq=False)
class ImportedPhases:
    """The frames of one star at one sky angle, in its file's own order and with its own gaps.

    Parameters
    ----------
    name : str
        The name of the set.
    values_rad : ndarray, shape (n_frames, n_channels, n)
        The n closure or kernel phases of each frame and channel. NaN where unusable.
    stated_rad2 : ndarray, shape (n_channels, n, n) or (n_channels * n, n_channels * n), or None
        The covariance that the file states for one frame: of each channel, or of all together.
    wavelength_um, bandwidth_um : ndarray, shape (n_channels,)
        The centre and the width of each channel.
    uv_m : ndarray, shape (n_uv, 2)
        The baselines on the sky, east and north.
    operator : ndarray, shape (n, n_uv)
        The matrix from their Fourier phases to the observables.
    shape_m : ndarray, shape (n, 2, 2) or (n_uv, 2)
        What stays the same from star to star, but for a rotation: the sides AB and BC of each
        triangle or, for kernel phases, the baselines on the detector.
    stations : ndarray of int, shape (n, 3), optional
        The station numbers of each triangle.
    notes : tuple of str, optional
        Warnings about the set.
    about : dict, optional
        Further fields of the `ImageSet`, such as its star and its role.
    amplitudes : ImportedAmplitudes, optional
        The same frames' squared visibilities.
    """

    name: str
    values_rad: np.ndarray
    stated_rad2: np.ndarray | None
    wavelength_um: np.ndarray
    bandwidth_um: np.ndarray
    uv_m: np.ndarray
    operator: np.ndarray
    shape_m: np.ndarray
    stations: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    about: dict[str, Any] = field(default_factory=dict)
    amplitudes: ImportedAmplitudes | None = None

    @property
    def wraps(self) -> bool:
        """Whether these are closure phases."""
        return self.shape_m.ndim == 3

    @property
    def usable(self) -> np.ndarray:
        """Which observables any frame has, shape (n_channels, n)."""
        return np.asarray(np.isfinite(self.values_rad).any(axis=0))

    def noting(self, *notes: str) -> "ImportedPhases":
        """Return a copy with more notes."""
        return replace(self, notes=(*self.notes, *notes))


def keep_good_frames(phases: ImportedPhases) -> ImportedPhases:
    """Leave out the phases that most frames lack, then the frames with other gaps, and outliers."""
    finite = np.isfinite(phases.values_rad)
    n_frames_with = finite.sum(axis=0)
    most = n_frames_with.max()
    usable = n_frames_with > most / 2
    if finite[:, usable].all(axis=1).sum() < most / 2:
        # That would lose most frames, so give up more phases instead.
        usable = n_frames_with == most
    is_complete = finite[:, usable].all(axis=1)
    if not is_complete.any() or not usable.any():
        raise InputError(f"{phases.name}: No frame has all of its phases. Leave this file out.")

    reasons = np.where(is_complete, "", "with missing phases").astype(object)
    complete = np.flatnonzero(is_complete)
    if len(complete) >= FEWEST_FRAMES:
        values_rad = phases.values_rad[complete][:, usable]
        if phases.wraps:
            values_rad = unwrap_about_mean(values_rad)
        reasons[complete[has_outlying_phases(values_rad, imported=True)]] = OUTLYING_PHASES

    kept = reasons == ""
    rejected = tuple((int(frame), reasons[frame]) for frame in np.flatnonzero(~kept))
    if rejected:
        phases = phases.noting(f"{len(rejected)} of {len(reasons)} frames were rejected.")
    return replace(
        phases,
        values_rad=np.where(usable, phases.values_rad[kept], np.nan),
        about=phases.about | {"rejected": rejected},
        amplitudes=phases.amplitudes.with_frames(kept) if phases.amplitudes else None,
    )


def match_to_reference(
    reference: ImportedPhases, all_phases: Sequence[ImportedPhases]
) -> list[ImportedPhases]:
    """Put every set on the reference's baselines.

    Parameters
    ----------
    reference : ImportedPhases
        The set whose order of baselines the others take.
    all_phases : sequence of ImportedPhases
        The sets to match, which may include the reference.

    Returns
    -------
    list of ImportedPhases
        The sets, with `uv_m` and the columns of `operator` in the reference's order. Each keeps its
        own sky angle and its own order of observables.

    Raises
    ------
    InputError
        If a set has another pupil, other channels, or the other kind of phases.
    """
    for phases in all_phases:
        _check_comparable(reference, phases)
    if reference.usable.size > MAX_OBSERVABLES:
        raise InputError(
            f"{reference.name}: It has {reference.usable.size:,} phases an epoch, and the limit "
            f"for a calibration is {MAX_OBSERVABLES:,}. Bin its channels, or save fewer to a file."
        )
    if not reference.wraps:
        return [_match_kernel_phases(reference, phases) for phases in all_phases]
    return [_match_closure_phases(reference, phases) for phases in all_phases]


def _check_comparable(reference: ImportedPhases, phases: ImportedPhases) -> None:
    """Refuse a set that has another kind of phases than the reference, or other channels."""
    if phases.wraps != reference.wraps:
        raise InputError(
            f"{phases.name}: Of it and {reference.name}, one holds closure phases and the other "
            "kernel phases. Extract target and calibrators with the same program."
        )
    own_um = phases.wavelength_um
    wanted_um = reference.wavelength_um
    same_count = own_um.shape == wanted_um.shape
    if not (same_count and np.allclose(own_um, wanted_um, rtol=SAME_QUANTITY, atol=0)):
        raise InputError(
            f"{phases.name}: It is at {_describe_channels(own_um)}, but {reference.name} is at "
            f"{_describe_channels(wanted_um)}. Reduce each filter apart. Of several in one file, "
            "choose with kp.extract(instrument=)."
        )


def _describe_channels(wavelength_um: np.ndarray) -> str:
    if len(wavelength_um) == 1:
        return f"{wavelength_um[0]:.4g} µm"
    return f"{len(wavelength_um)} channels of {wavelength_um[0]:.4g}–{wavelength_um[-1]:.4g} µm"


def _match_kernel_phases(reference: ImportedPhases, phases: ImportedPhases) -> ImportedPhases:
    """Return a set of kernel phases on the reference's baselines."""
    matches = match_uv(reference.shape_m, phases.shape_m, _SAME_MODEL, may_rotate=False)
    if not matches:
        raise InputError(
            f"{phases.name}: Its pupil model is not that of {reference.name}, so one cannot "
            "calibrate the other. Extract both with one model."
        )
    if np.array_equal(reference.shape_m, phases.shape_m):
        return phases
    match = matches[0]
    uv_m = np.zeros(reference.uv_m.shape)
    uv_m[match.rows] = phases.uv_m * match.signs[:, None]
    return replace(phases, uv_m=uv_m, operator=match.reorder(phases.operator, len(uv_m)))


def _three_sides_m(phases: ImportedPhases) -> np.ndarray:
    """Return the sides AB, BC and CA of each triangle, shape (n, 3, 2)."""
    closing_side_m = -phases.shape_m.sum(axis=1, keepdims=True)
    return np.concatenate([phases.shape_m, closing_side_m], axis=1)


def _baselines_of_sides(phases: ImportedPhases) -> tuple[np.ndarray, np.ndarray]:
    """Return the baseline of each side, (n, 3), and −1 where the side runs against it."""
    # We look only among a triangle's own baselines, since another may be as close.
    own = np.argsort(phases.operator == 0, axis=1, kind="stable")[:, :3]
    own_signs = np.sign(np.take_along_axis(phases.operator, own, axis=1))
    own_m = own_signs[..., None] * phases.uv_m[own]
    misses_m = np.linalg.norm(_three_sides_m(phases)[:, :, None] - own_m[:, None], axis=3)
    # Of the six ways to pair three sides with three baselines, take the closest.
    pairings = np.array(list(permutations(range(3))))
    pairing = pairings[misses_m[:, range(3), pairings].sum(axis=2).argmin(axis=1)]
    # Three holes in a row, evenly spaced, may use one baseline twice.
    has_repeat = (own_signs == 0).any(axis=1)
    pairing[has_repeat] = misses_m[has_repeat].argmin(axis=2)
    return np.take_along_axis(own, pairing, axis=1), np.take_along_axis(own_signs, pairing, axis=1)


def _fitted_sides_m(phases: ImportedPhases) -> np.ndarray:
    """Return `_three_sides_m` as the set's baselines give them, with their rounding averaged."""
    baselines, signs = _baselines_of_sides(phases)
    return np.asarray(signs[..., None] * phases.uv_m[baselines])


def _rounding(phases: ImportedPhases) -> float:
    """Return the largest distance of a side from its baseline, as a share of the longest."""
    misses_m = np.linalg.norm(_three_sides_m(phases) - _fitted_sides_m(phases), axis=2)
    return float(misses_m.max() / np.linalg.norm(phases.uv_m, axis=1).max())


def _match_closure_phases(reference: ImportedPhases, phases: ImportedPhases) -> ImportedPhases:
    """Return a set of closure phases on the reference's baselines."""
    sides_m = _fitted_sides_m(phases)
    tolerance = max(_SAME_MASK, _ROUNDING_MARGIN * max(_rounding(reference), _rounding(phases)))
    matches = match_triangles(_fitted_sides_m(reference)[:, :2], sides_m[:, :2], tolerance)
    if not matches and np.abs(reference.uv_m).max() > _LARGEST_PUPIL_M:
        # An interferometer's baselines also shorten as the sky rotates.
        by_stations = match_stations(reference.stations, phases.stations)
        if by_stations is not None:
            matches = [by_stations]
    if not matches:
        raise InputError(
            f"{phases.name}: Its triangles are not those of {reference.name} at any sky angle, so "
            "one cannot calibrate the other. Give files of one mask, or of one set of stations."
        )
    match, notes = _choose_match(reference, phases, matches)

    # Follow each side from its triangle to the reference's, and from there to a baseline.
    found = match.rows >= 0
    side_indices = match.side_indices()
    reference_baselines, reference_signs = _baselines_of_sides(reference)
    baselines = reference_baselines.ravel()[side_indices]
    signs = reference_signs.ravel()[side_indices] * match.signs[:, None]
    uv_m = np.zeros(reference.uv_m.shape)
    uv_m[baselines[found]] = (sides_m * signs[..., None])[found]
    return replace(
        phases.noting(*notes),
        uv_m=uv_m,
        operator=match.signs[:, None] * reference.operator[match.rows],
        values_rad=np.where(found, phases.values_rad, np.nan),
    )


def _choose_match(
    reference: ImportedPhases, phases: ImportedPhases, matches: list[Match]
) -> tuple[Match, list[str]]:
    """Choose among the rotations that bring a symmetric mask onto itself. Return any warning too.

    The clues, in order, are the station numbers, the order of the rows, the phases, and the angle.
    """
    if len(matches) == 1:
        return matches[0], []
    expected_rows = [np.arange(len(phases.shape_m))]
    by_stations = match_stations(reference.stations, phases.stations)
    if by_stations is not None:
        expected_rows.insert(0, by_stations.rows)
    for rows in expected_rows:
        for match in matches:
            if np.all((match.rows == rows) | (match.rows < 0)):
                return match, []

    problem = (
        "The mask is symmetric, and neither station numbers nor the order of the rows say which "
        f"of its holes is which in {reference.name}."
    )
    own_rad = np.angle(np.exp(1j * phases.values_rad).sum(axis=0))
    reference_rad = np.angle(np.exp(1j * reference.values_rad).sum(axis=0))

    def misfit_rad2(match: Match) -> float:
        apart_rad = wrap_rad(own_rad * match.signs - reference_rad[:, match.rows])
        apart_rad = apart_rad[np.isfinite(apart_rad) & (match.rows >= 0)]
        return float(np.mean(apart_rad**2)) if apart_rad.size else np.inf

    best, second = sorted(matches, key=misfit_rad2)[:2]
    if _CLEARLY_BETTER * misfit_rad2(best) < misfit_rad2(second):
        return best, [f"{problem} They were told apart by the instrument's own phases."]
    least_rotated = min(matches, key=lambda match: abs(match.rotation_deg))
    if abs(least_rotated.rotation_deg) < _SAME_SKY_ANGLE_DEG:
        return least_rotated, [f"{problem} The two are taken to have the same sky angle."]
    raise InputError(f"{phases.name}: {problem} Number the stations alike in STA_INDEX.")
