"""Make the blocks of `KernelPhases` from a user's own arrays, or by joining other blocks.

`KernelPhases.from_closure_phases` and `KernelPhases.from_kernel` describe the arrays. The two
functions that take them return the blocks, and how many values were left out for each reason.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import InputError, check_array, check_number
from kpwidgets.base.repeats import Fingerprints, fingerprints
from kpwidgets.core.kernel import independent_projection
from kpwidgets.phases.blocks import (
    Block,
    Snapshot,
    block_diagonal,
    consecutive_slices,
    errors_of_observables,
    project_covariance,
)
from kpwidgets.phases.closure.blocks import closure_blocks, epoch_name
from kpwidgets.phases.closure.table import (
    WAVELENGTH_RANGE_UM,
    ClosureTable,
    white_noise_correlation,
)
from kpwidgets.phases.closure.triangles import EXACT_TOLERANCE
from kpwidgets.pupils.kernel import match_baselines

SHARED_TRIANGLES = (
    "Some closure phases are given twice, with the same date, channel and triangle, and count "
    "twice. Errors are then too small, and detections too significant. Use each only once."
)
# More triangles than this are many exposures with one date: a mask of 21 holes has 1,330.
_MOST_TRIANGLES = 2000
_SAME_PHASE = 1e-6  # as a fraction, which allows for single precision


def blocks_of_closure_phases(
    uv1_m: ArrayLike,
    uv2_m: ArrayLike,
    phases_rad: ArrayLike,
    errors_rad: ArrayLike,
    wavelength_um: ArrayLike,
    bandwidth_um: ArrayLike,
    mjd: ArrayLike,
    notes: list[str],
) -> tuple[tuple[Block, ...], dict[str, int]]:
    """Return a block for each exposure and channel of closure phases, and the counts dropped.

    Any warning about the triangles is appended to `notes`.
    """
    first_sides_m = check_array("uv1_m", uv1_m, (None, 2), finite=False)
    n_rows = len(first_sides_m)
    n_channels = np.size(wavelength_um)
    shape = (n_rows, n_channels)
    if np.size(phases_rad) != n_rows * n_channels:
        raise InputError(
            f"phases_rad must hold a value for each of {n_rows} triangles and "
            f"{n_channels} wavelengths; got shape {np.shape(phases_rad)}."
        )
    table = ClosureTable(
        uv1_m=first_sides_m,
        uv2_m=check_array("uv2_m", uv2_m, (n_rows, 2), finite=False),
        phases_rad=_in_every_channel("phases_rad", phases_rad, shape),
        errors_rad=_in_every_channel("errors_rad", errors_rad, shape),
        flags=np.zeros(shape, dtype=bool),
        wavelength_um=check_array("wavelength_um", wavelength_um, (n_channels,)),
        bandwidth_um=check_array("bandwidth_um", bandwidth_um, (n_channels,)),
        mjd=check_array("mjd", mjd, (n_rows,), finite=False),
        time_s=np.zeros(n_rows),
        index=np.full(shape, -1),
    )
    return closure_blocks([table], notes=notes)


def _in_every_channel(name: str, values: ArrayLike, shape: tuple[int, int]) -> np.ndarray:
    """Return `values` as (n_rows, n_channels). One value for each row serves all its channels."""
    n_rows, n_channels = shape
    if np.shape(values) == (n_rows,):
        values = np.repeat(np.asarray(values)[:, None], n_channels, axis=1)
    return check_array(name, values, shape, finite=False)


def blocks_of_kernel_phases(
    uv_m: ArrayLike,
    kernel: ArrayLike,
    values_rad: ArrayLike,
    covariance_rad2: ArrayLike,
    wavelength_um: float,
    bandwidth_um: float,
    mjd: float,
    epoch: str,
) -> tuple[tuple[Block, ...], dict[str, int]]:
    """Return one block of kernel phases, or none if nothing is usable, and the counts dropped."""
    uv_m = check_array("uv_m", uv_m, (None, 2))
    kernel = check_array("kernel", kernel, (None, len(uv_m)))
    values_rad = check_array("values_rad", values_rad, (len(kernel),), finite=False)
    covariance_rad2 = _as_covariance(covariance_rad2, len(kernel))
    wavelength_um = check_number("wavelength_um", wavelength_um, *WAVELENGTH_RANGE_UM)
    bandwidth_um = check_number("bandwidth_um", bandwidth_um, 0, wavelength_um)

    variances_rad2 = np.diag(covariance_rad2)
    is_finite = np.isfinite(values_rad) & np.isfinite(variances_rad2)
    kept = is_finite & (variances_rad2 > 0)
    faults = {"not finite": ~is_finite, "error not positive": is_finite & ~kept}
    dropped = {reason: int(faulty.sum()) for reason, faulty in faults.items() if faulty.any()}
    if not kernel[kept].any() or not uv_m.any():
        return (), dropped

    # Among the values that we keep, the whole covariance must be finite.
    kept_rad2 = check_array("covariance_rad2", covariance_rad2[kept][:, kept], (None, None))
    projection, projected_rad2 = project_covariance(independent_projection(kernel[kept]), kept_rad2)
    snapshot = Snapshot(
        uv_m=uv_m,
        wavelength_um=np.full(len(uv_m), wavelength_um),
        bandwidth_um=np.full(len(uv_m), bandwidth_um),
        operator=kernel[kept],
        values_rad=values_rad[kept],
        wraps=False,
        projection=projection,
        covariance_rad2=projected_rad2,
        epoch=epoch or epoch_name(mjd),
        mjd=float(mjd),
    )
    if not snapshot.n_data:
        return (), dropped
    return (Block((snapshot,)),), dropped


def _as_covariance(given_rad2: ArrayLike, n_rows: int) -> np.ndarray:
    """Return a square matrix from a covariance, from variances, or from one variance for all."""
    if np.ndim(given_rad2) >= 2:
        return check_array("covariance_rad2", given_rad2, (n_rows, n_rows), finite=False)
    return np.diag(check_array("covariance_rad2", given_rad2, (n_rows,), finite=False))


def fingerprints_of_blocks(blocks: Sequence[Block], simulated: bool) -> Fingerprints:
    """Return the fingerprints by which `find_repeats` recognises these phases."""
    snapshots: list[Snapshot] = []
    variances_rad2 = []
    for block in blocks:
        snapshots += block.snapshots
        spans = consecutive_slices([snapshot.n_data for snapshot in block.snapshots])
        for snapshot, span in zip(block.snapshots, spans, strict=True):
            total_rad2 = snapshot.covariance_rad2.trace()
            if block.shared_rad is not None:
                total_rad2 += np.sum(block.shared_rad[span] ** 2)
            variances_rad2.append(total_rad2 / max(snapshot.n_data, 1))
    return fingerprints(snapshots, simulated, variances_rad2)


def joined_fields(parts: Sequence[Any], notes: list[str]) -> dict[str, Any]:
    """Return the arguments for the `KernelPhases` that is the sum of several.

    Parameters
    ----------
    parts : sequence of KernelPhases
        The data to join. Each may itself be a sum.
    notes : list of str
        The warnings about phases that the parts repeat. If there are none, and joining finds such
        phases, its own warning is appended.

    Returns
    -------
    dict
        A value for each field.
    """
    blocks, shared_notes = _join_split_exposures([block for part in parts for block in part.blocks])
    if not notes:
        notes += shared_notes
    names = []
    origins = []
    earlier_notes = []
    dropped: Counter[str] = Counter()
    for part in parts:
        names += [name for name in part.target.split(" + ") if name]
        origins += part.meta.get("joined", [dict(part.meta)])
        earlier_notes += part.notes
        dropped += Counter(part.dropped)
    return {
        "blocks": blocks,
        "target": " + ".join(dict.fromkeys(names)),
        "simulated": any(part.simulated for part in parts),
        "dropped": dict(dropped),
        "notes": tuple(dict.fromkeys(earlier_notes + notes)),
        "unfitted_amplitudes": tuple(block for part in parts for block in part.unfitted_amplitudes),
        "meta": {"joined": origins} if len(parts) > 1 else parts[0].meta,
    }


def _join_split_exposures(blocks: Sequence[Block]) -> tuple[tuple[Block, ...], list[str]]:
    """Make one snapshot of the triangles of an exposure that came in several tables or files.

    Parameters
    ----------
    blocks : sequence of Block
        Blocks that would otherwise count as independent.

    Returns
    -------
    blocks : tuple of Block
        The same, but for those of one date and channel whose triangles depend on one another.
    notes : list of str
        A warning if two of them have a closure phase in common.
    """
    by_date_and_channel: dict[tuple[float, float], list[int]] = {}
    for index, block in enumerate(blocks):
        snapshot = block.snapshots[0]
        is_alone = len(block.snapshots) == 1 and block.shared_rad is None
        if is_alone and snapshot.wraps and snapshot.mjd > 0:
            key = (snapshot.mjd, snapshot.wavelength_um[0])
            by_date_and_channel.setdefault(key, []).append(index)

    kept = dict(enumerate(blocks))
    is_equal: list[bool] = []  # for each triangle that comes twice
    for indices in by_date_and_channel.values():
        parts = [blocks[index].snapshots[0] for index in indices]
        # Exposures that one table gave the same date have been told apart, and named, already.
        if len(parts) == 1 or len({part.epoch for part in parts}) > 1:
            continue
        is_one_channel = not np.ptp(np.concatenate([part.wavelength_um for part in parts]))
        if not is_one_channel or sum(len(part.operator) for part in parts) > _MOST_TRIANGLES:
            continue
        uv_m, closure_matrix = _on_common_baselines(parts)
        values_rad = np.concatenate([part.values_rad for part in parts])
        # The product of two triangles is ±3 if they are the same one.
        same_triangle = np.triu(np.trunc(closure_matrix @ closure_matrix.T / 3), 1)
        first, second = np.nonzero(same_triangle)
        if len(first):
            # With other values they are a second measurement, as in another polarisation.
            second_rad = same_triangle[first, second] * values_rad[second]
            difference_rad = np.abs(values_rad[first] - second_rad)
            is_equal += (difference_rad < _SAME_PHASE * np.abs(second_rad)).tolist()
            continue

        projection = independent_projection(closure_matrix)
        if len(projection) < sum(part.n_data for part in parts):
            errors_rad = np.concatenate([errors_of_observables(kept.pop(i)) for i in indices])
            stated_rad2 = white_noise_correlation(closure_matrix) * np.outer(errors_rad, errors_rad)
            projection, covariance_rad2 = project_covariance(projection, stated_rad2)
            whole = replace(
                parts[0],
                uv_m=uv_m,
                wavelength_um=np.full(len(uv_m), parts[0].wavelength_um[0]),
                bandwidth_um=np.full(len(uv_m), parts[0].bandwidth_um[0]),
                operator=closure_matrix,
                values_rad=values_rad,
                projection=projection,
                covariance_rad2=covariance_rad2,
            )
            kept[indices[0]] = Block((whole,))
    # A few rounded values may agree by chance, so most must.
    is_repeated = sum(is_equal) > max(1, len(is_equal) / 2)
    notes = [SHARED_TRIANGLES] if is_repeated else []
    return tuple(kept[index] for index in sorted(kept)), notes


def _on_common_baselines(snapshots: list[Snapshot]) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct baselines of some snapshots, and all their operators' rows on those."""
    all_uv_m = np.concatenate([snapshot.uv_m for snapshot in snapshots])
    labels, signs = match_baselines(all_uv_m, EXACT_TOLERANCE * np.abs(all_uv_m).max())
    to_common = np.zeros((len(all_uv_m), labels.max() + 1))
    to_common[np.arange(len(labels)), labels] = signs
    uv_m = to_common.T @ all_uv_m / np.bincount(labels)[:, None]
    return uv_m, block_diagonal([snapshot.operator for snapshot in snapshots]) @ to_common
