"""Make image sets from imported phases, with the observables that all of them have.

A calibration subtracts one set's phases from another's, so every set needs the same observables in
the same order. Each set's phases are converted to those of a reference set, by one matrix for each
spectral channel. The channels are then joined into one vector.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.base.sky import wrap_rad
from kpwidgets.core.kernel import independent_projection
from kpwidgets.extraction.amplitudes.imported import common_amplitudes
from kpwidgets.extraction.image_set import MATCHED_TO, ImageSet, unwrap_about_mean
from kpwidgets.extraction.imported_phases import (
    ImportedPhases,
    keep_good_frames,
    match_to_reference,
)
from kpwidgets.extraction.match_geometry import express
from kpwidgets.phases.blocks import block_diagonal

# A missing closure phase is rebuilt from the others only if all are within this angle. A sum of
# three then stays within ±π. Wraps of 2π would spoil the fractions of them that fill the gap.
_LARGEST_FILLING_RAD = np.pi / 3
# These allow for the rounding of numbers in a file. A variance is negative if it is below minus
# this share of the largest, and is zero if it is below this share of a typical one.
_NEGATIVE_VARIANCE = 1e-3
_ZERO_VARIANCE = 1e-7
# Likewise for a kernel: how far from orthonormal it may be, and its least relative singular value.
_ORTHONORMAL_TOLERANCE = 1e-5
_ZERO_SINGULAR_VALUE = 1e-6


@dataclass(frozen=True, eq=False)
class _Conversion:
    """How one channel of one set gives the reference's observables.

    `matrix`, (n_reference, n), takes the set's phases to them. `known` marks the rows it gives.
    """

    matrix: np.ndarray
    known: np.ndarray


@dataclass(frozen=True, eq=False)
class _Channel:
    """One spectral channel, with the observables that every set has in it.

    Attributes
    ----------
    index : int
        Its index among the files' channels.
    rows, baselines : ndarray of bool
        Which of the reference's observables are kept, and which of its baselines they use.
    operator : ndarray
        Those rows of the reference's operator.
    basis : ndarray
        The combinations of them that the image sets hold.
    """

    index: int
    rows: np.ndarray
    baselines: np.ndarray
    operator: np.ndarray
    basis: np.ndarray


def as_sets(all_phases: Sequence[ImportedPhases]) -> list[ImageSet]:
    """Return imported phases as image sets that can calibrate one another.

    Parameters
    ----------
    all_phases : sequence of ImportedPhases
        The sets of one night, from one pupil and one filter.

    Returns
    -------
    list of ImageSet
        One for each, with the observables that all of them have, and all channels in one vector.

    Raises
    ------
    InputError
        If the sets cannot be matched, or have no usable phase in common.
    """
    all_phases = [keep_good_frames(phases) for phases in all_phases]
    reference = max(all_phases, key=lambda phases: len(phases.operator))
    all_phases = match_to_reference(reference, all_phases)
    conversions = [_conversions(reference.operator, phases) for phases in all_phases]
    common, shared_notes = _common_rows(reference, all_phases, conversions)

    channels = _channels(reference, common)
    operator = block_diagonal([each.basis @ each.operator[:, each.baselines] for each in channels])
    if reference.wraps:
        projection = block_diagonal([independent_projection(each.operator) for each in channels])
    else:
        projection = np.eye(len(operator))
    indices = [channel.index for channel in channels]
    n_baselines = [channel.baselines.sum() for channel in channels]
    geometry = hashlib.sha1(reference.shape_m.tobytes()).hexdigest()[:12]

    sets = []
    for phases, by_channel in zip(all_phases, conversions, strict=True):
        matrices = {}
        for channel in channels:
            matrices[channel.index] = channel.basis @ by_channel[channel.index].matrix[channel.rows]
        covariance_rad2, own_notes = _converted_covariance(phases, matrices, projection)
        image_set = ImageSet(
            name=phases.name,
            values_rad=_converted_values(phases, matrices),
            uv_m=np.concatenate([phases.uv_m[channel.baselines] for channel in channels]),
            wavelength_um=np.repeat(phases.wavelength_um[indices], n_baselines),
            bandwidth_um=np.repeat(phases.bandwidth_um[indices], n_baselines),
            operator=operator,
            wraps=phases.wraps,
            projection=projection,
            # `noise` is a function that returns the covariance, as `copy` does.
            noise=None if covariance_rad2 is None else covariance_rad2.copy,
            setup={MATCHED_TO: geometry, "filter": f"{phases.wavelength_um.mean():.4g} µm"},
            notes=(*phases.notes, *own_notes, *shared_notes),
            **phases.about,
        )
        sets.append(image_set)
    return _with_amplitudes(sets, all_phases)


def _with_amplitudes(sets: list[ImageSet], all_phases: Sequence[ImportedPhases]) -> list[ImageSet]:
    """Give the sets the squared visibilities that were read with their phases, if any were."""
    imported = [phases.amplitudes for phases in all_phases if phases.amplitudes]
    if not imported:
        return sets
    baselines_m = [phases.uv_m for phases in all_phases]
    amplitudes, notes = common_amplitudes(imported, baselines_m, [each.name for each in sets])
    return [
        replace(each, amplitudes=own, notes=(*each.notes, *notes))
        for each, own in zip(sets, amplitudes, strict=True)
    ]


def _conversions(wanted: np.ndarray, phases: ImportedPhases) -> list[_Conversion]:
    """Return, for each channel, how a set gives the observables of the operator `wanted`."""
    may_fill = not phases.wraps or not np.any(
        np.abs(wrap_rad(phases.values_rad)) > _LARGEST_FILLING_RAD
    )
    by_gaps: dict[bytes, _Conversion] = {}  # channels with the same gaps share a conversion
    conversions = []
    for usable in phases.usable:
        gaps = usable.tobytes()
        if gaps not in by_gaps:
            by_gaps[gaps] = _conversion(wanted, phases, usable, may_fill)
        conversions.append(by_gaps[gaps])
    return conversions


def _conversion(
    wanted: np.ndarray, phases: ImportedPhases, usable: np.ndarray, may_fill: bool
) -> _Conversion:
    """Return how the usable phases of one channel give the observables of `wanted`."""
    given = phases.operator * usable[:, None]
    if np.array_equal(wanted, given):
        matrix, known = np.eye(len(given)), usable
    else:
        matrix, known = express(wanted, given)
    if phases.wraps:
        # A triangle that the set lists is copied as it is. Two rows are the same triangle if their
        # product is ±3, so this matrix holds ±1 there and 0 elsewhere.
        same_triangle = np.trunc(wanted @ given.T / 3)
        listed = same_triangle.any(axis=1)
        matrix[listed] = same_triangle[listed]
        known = listed | known if may_fill else listed
    return _Conversion(matrix, known)


def _common_rows(
    reference: ImportedPhases,
    all_phases: Sequence[ImportedPhases],
    conversions: list[list[_Conversion]],
) -> tuple[np.ndarray, list[str]]:
    """Return which observables every set gives, (n_channels, n), and a warning if some are lost."""
    known = np.array([[each.known for each in by_channel] for by_channel in conversions])
    common = np.asarray(known.all(axis=0))
    poorest = all_phases[known.sum(axis=(1, 2)).argmin()]
    if not reference.operator[common.any(axis=0)].any():
        raise InputError(
            f"{poorest.name}: No phase is usable in it and in all the other sets. Leave it out, "
            "or check that all were extracted with one kernel."
        )
    if common.all():
        return common, []
    note = (
        f"{np.sum(~common)} of {common.size} phases are flagged or missing in some set, and are "
        f"left out of all. {poorest.name} lacks the most."
    )
    return common, [note]


def _channels(reference: ImportedPhases, common: np.ndarray) -> list[_Channel]:
    """Return the channels in which the sets have any observable in common."""
    channels = []
    for index, rows in enumerate(common):
        if not rows.any():
            continue
        operator = reference.operator[rows]
        # The calibrations weigh all kernel phases alike, so a kernel's rows must be orthonormal.
        basis = np.eye(len(operator)) if reference.wraps else _orthonormalising(operator)
        baselines = np.asarray(operator.any(axis=0))
        channels.append(_Channel(index, rows, baselines, operator, basis))
    return channels


def _orthonormalising(kernel: np.ndarray) -> np.ndarray:
    """Return the matrix that makes a kernel's rows orthonormal: the identity if they are."""
    identity = np.eye(len(kernel))
    if np.allclose(kernel @ kernel.T, identity, atol=_ORTHONORMAL_TOLERANCE):
        return identity
    left, singular, _ = np.linalg.svd(kernel, full_matrices=False)
    kept = singular > _ZERO_SINGULAR_VALUE * singular[0]
    return (left[:, kept] / singular[kept]).T


def _converted_values(phases: ImportedPhases, matrices: dict[int, np.ndarray]) -> np.ndarray:
    """Return each frame's common observables, given the matrix for each channel that is kept."""
    values_rad = np.nan_to_num(phases.values_rad)  # the matrices give the gaps no weight
    if phases.wraps:
        values_rad = unwrap_about_mean(values_rad)
    return np.hstack([values_rad[:, index] @ matrix.T for index, matrix in matrices.items()])


def _converted_covariance(
    phases: ImportedPhases, matrices: dict[int, np.ndarray], projection: np.ndarray
) -> tuple[np.ndarray | None, list[str]]:
    """Return the stated covariance of the independent observables, or None, and any warning."""
    if phases.stated_rad2 is None:
        return None, []
    stated_rad2 = np.nan_to_num(phases.stated_rad2, posinf=0, neginf=0)
    is_by_channel = stated_rad2.ndim == 3
    if is_by_channel:
        blocks = [matrix @ stated_rad2[index] @ matrix.T for index, matrix in matrices.items()]
        covariance_rad2 = block_diagonal(blocks)
    else:
        _, n_channels, n_phases = phases.values_rad.shape
        kept = np.repeat([index in matrices for index in range(n_channels)], n_phases)
        joined = block_diagonal(list(matrices.values()))
        covariance_rad2 = joined @ stated_rad2[np.ix_(kept, kept)] @ joined.T
    covariance_rad2 = projection @ covariance_rad2 @ projection.T
    if phases.wraps and is_by_channel:  # built from positive error bars, so of full rank
        return covariance_rad2, []
    return _full_rank(covariance_rad2, phases.name)


def _full_rank(covariance_rad2: np.ndarray, name: str) -> tuple[np.ndarray, list[str]]:
    """Give the combinations for which a file states no error the median variance of the others."""
    variances, modes = np.linalg.eigh(covariance_rad2)
    if variances[-1] <= 0 or variances[0] < -_NEGATIVE_VARIANCE * variances[-1]:
        raise InputError(f"{name}: Its covariance has negative variances. Export it again.")
    is_stated = variances > _ZERO_VARIANCE * np.median(np.abs(np.diag(covariance_rad2)))
    if is_stated.all():
        return covariance_rad2, []
    filled = np.where(is_stated, variances, np.median(variances[is_stated]))
    note = "Its covariance gives some combinations no error. They get the median of the others."
    return (modes * filled) @ modes.T, [note]
