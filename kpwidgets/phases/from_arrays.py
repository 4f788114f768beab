"""Check a user's own arrays of closure or kernel phases, and make blocks of them.

`KernelPhases.from_closure_phases` and `KernelPhases.from_kernel` describe the arguments. Both
functions here return the blocks, and how many values were left out for each reason.
"""

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import InputError, check_array, check_number
from kpwidgets.core.kernel import independent_projection
from kpwidgets.phases.blocks import Block, Snapshot, project_covariance
from kpwidgets.phases.closure import WAVELENGTH_RANGE_UM, ClosureTable
from kpwidgets.phases.closure_blocks import closure_blocks, epoch_name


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
