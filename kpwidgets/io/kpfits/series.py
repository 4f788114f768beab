"""Read each data set of a kernel-phase FITS file as a `Series`, whatever the file's layout."""

import re
from collections import Counter
from dataclasses import replace
from itertools import groupby

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.io.fits.cards import header_text
from kpwidgets.io.fits.open import HDU, hdu_name
from kpwidgets.io.kpfits.layouts import (
    KPFITS_V1,
    check_our_version,
    column_values,
    data_hdus,
    file_facts,
    image_values,
    is_windowed,
    layout_name,
    read_channels,
    read_model,
    window_attenuation,
)
from kpwidgets.io.selection import Selection
from kpwidgets.phases.averaging import Series
from kpwidgets.phases.frame_noise import (
    is_error_of_mean,
    is_singular_sample_covariance,
    with_noise_floor,
)

# The HDUs that may hold errors, in order of preference. Those with an E are empirical.
_ERROR_HDUS = ("EKP-COV", "EKP-SIGM", "KP-COV", "KP_COV", "KP-SIGM")
# A matrix that equals its transpose to this fraction is a covariance, and not a table of errors.
_SYMMETRY_TOLERANCE = 1e-4
# Numbers beyond these bounds are damaged, or stand in for a missing one. They would also overflow
# in the sums of squares.
_LARGEST_VALUE = 1e30
_SMALLEST_VARIANCE_RAD2 = 1e-30
_LARGEST_ANGLE_DEG = 1e6

_NO_ANGLE = "The file gives no sky angle, so position angles are measured from the detector's +y."
_UNNAMED = (
    "Several data sets have no name, and are taken as one star. If some are calibrators, name "
    "them in TARGET1, TARGET2 and so on."
)


def read_series(
    hdus: list[HDU], wavelength_um: float | None = None, pa_deg: float | None = None
) -> list[Series]:
    """Return the file's data sets.

    Parameters
    ----------
    hdus : list of HDU
        The open file.
    wavelength_um : float, optional
        It overrides the wavelength of a file with one channel.
    pa_deg : float, optional
        It overrides the position angle of the detector's +y in every frame.

    Returns
    -------
    list of Series
        The data sets in the file's order, with their gaps: see `usable_values`.
    """
    check_our_version(hdus)
    uv_m, kernel = read_model(hdus)
    facts = file_facts(hdus)
    if not data_hdus(hdus):
        raise InputError(
            "This file holds a pupil model and its kernel, but no data (no KP-DATA). Give a file "
            "of kernel phases extracted with it, or reduce frames with `kpwidgets reduce`."
        )
    centres_um, widths_um = read_channels(hdus, facts, wavelength_um)
    header = hdus[0].header
    is_v1 = layout_name(hdus) == KPFITS_V1
    # A file may hold thousands of data sets, so look for what they share among the rest alone.
    common = [hdu for hdu in hdus if not re.fullmatch(r"KP-(DATA|INFO)\d+", hdu_name(hdu))]
    first_by_name = {hdu_name(hdu): [hdu] for hdu in reversed(hdus)}

    found = []
    for hdu in data_hdus(hdus):
        number = hdu_name(hdu).removeprefix("KP-DATA")  # only XARA numbers its data sets
        table = f"KP-INFO{number}" if number else "TEL"
        own = first_by_name.get(table, [])
        values_rad = _kernel_phases_rad(hdu, len(centres_um), len(kernel))
        n_frames = len(values_rad)
        angles_deg, notes = _sky_angles_deg(common, own, table, pa_deg)
        mjd = _times_mjd(common, own, table, n_frames, facts.mjd)
        stated_rad2 = _stated_rad2(common, values_rad, is_v1)
        if stated_rad2 is not None and stated_rad2.ndim == 4 and is_windowed(common):
            stated_rad2, floor_notes = with_noise_floor(stated_rad2, kernel)
            notes += floor_notes
        star = header_text(header, f"TARGET{number}") or header_text(hdu.header, "TARGET")
        star = star or facts.star or ""
        series = Series(
            star="" if star == "NO_NAME" else star,
            uv_m=uv_m,
            kernel=kernel,
            values_rad=values_rad,
            stated_rad2=stated_rad2,
            wavelength_um=centres_um,
            bandwidth_um=widths_um,
            pa_deg=_per_frame(angles_deg, n_frames, "The list of sky angles"),
            mjd=_per_frame(mjd, n_frames, "MJD"),
            notes=notes,
            dimming=window_attenuation(header),
        )
        found.append(series)
    return _noting_unnamed(_join_lone_frames(found))


def usable_values(series: Series, selection: Selection, dropped: Counter[str]) -> np.ndarray:
    """Return which values of a data set to use.

    Parameters
    ----------
    series : Series
        The data set.
    selection : Selection
        The ranges of time and wavelength to keep.
    dropped : Counter
        Each value left out is counted here, under the first reason that applies.

    Returns
    -------
    ndarray of bool, shape (n_frames, n_channels, n_kernel)
        True for the values to use.
    """
    variances_rad2 = series.variances_rad2
    finite = (np.abs(series.values_rad) < _LARGEST_VALUE) & np.isfinite(variances_rad2)
    channels = selection.wants("wavelength_um", series.wavelength_um)
    faults = {
        "outside the time range": ~selection.wants("mjd", series.mjd)[:, None, None],
        "outside the wavelength range": ~channels[:, None],
        "not finite": ~finite,
        "error not positive": ~(variances_rad2 > _SMALLEST_VARIANCE_RAD2),
        "no sky angle": ~np.isfinite(series.pa_deg)[:, None, None],
    }
    usable = np.ones(variances_rad2.shape, dtype=bool)
    for reason, faulty in faults.items():
        dropped[reason] += int((usable & faulty).sum())
        usable &= ~faulty
    return usable


def _kernel_phases_rad(hdu: HDU, n_channels: int, n_kernel: int) -> np.ndarray:
    """Return an HDU's kernel phases with the shape (n_frames, n_channels, n_kernel)."""
    name = hdu_name(hdu)
    array = image_values([hdu], name)
    if array is None:
        raise InputError(f"{name} is empty. Export the file again.")
    n_frames = max(array.size // (n_channels * n_kernel), 1)
    if np.squeeze(array).shape == (n_frames * n_kernel,):  # XARA puts lone frames end to end
        array = array.reshape(n_frames, -1)
    return _reshaped(array, (n_frames, n_channels, n_kernel), name)


def _sky_angles_deg(
    common: list[HDU], own: list[HDU], table: str, given_deg: float | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the position angles of the detector's +y, or else 0 with a note."""
    angles_deg = image_values(common, "DETPA")
    if angles_deg is None:
        angles_deg = column_values(own, table, "DETPA", "PA")
        if angles_deg is not None and table.startswith("KP-INFO"):
            angles_deg = -angles_deg  # XARA adds its DETPA to a position angle
    if given_deg is not None:
        angles_deg = np.array([given_deg], dtype=float)
    if angles_deg is None or not np.isfinite(angles_deg).any():
        return np.zeros(1), (_NO_ANGLE,)
    return _unwrapped_deg(angles_deg), ()


def _unwrapped_deg(angles_deg: np.ndarray) -> np.ndarray:
    """Bring the angles within 180° of the first, so that 359° and 1° can be averaged."""
    angles_deg = np.where(np.abs(angles_deg) < _LARGEST_ANGLE_DEG, angles_deg, np.nan).ravel()
    first_deg = next(iter(angles_deg[np.isfinite(angles_deg)]), 0.0)
    return first_deg + (angles_deg - first_deg + 180) % 360 - 180


def _times_mjd(
    common: list[HDU], own: list[HDU], table: str, n_frames: int, header_mjd: float | None
) -> np.ndarray:
    """Return the frames' times, or else the header's one time, or else NaN."""
    mjd = column_values(own, table, "MJD")
    if mjd is None:
        mjd = image_values(common, "MJD")
    if mjd is None or mjd.size not in (1, n_frames) or not np.any(mjd > 0):
        return np.array([header_mjd or np.nan])
    return mjd


def _stated_rad2(hdus: list[HDU], values_rad: np.ndarray, is_v1: bool) -> np.ndarray | None:
    """Return each frame's variances or covariances from the first HDU of usable errors, or None."""
    n_frames, _, n_kernel = values_rad.shape
    for name in _ERROR_HDUS:
        array = image_values(hdus, name)
        if array is None or not np.any(array > 0):  # writers fill what they lack with NaN or 0
            continue
        is_matrix = "COV" in name or (not is_v1 and _looks_like_covariance(array, values_rad))
        shape = (*values_rad.shape, n_kernel) if is_matrix else values_rad.shape
        array = _reshaped(array, shape, name)
        array = np.where(np.abs(array) < _LARGEST_VALUE, array, np.nan)
        # An error keeps its sign as it is squared, so that a negative one is dropped later.
        stated_rad2 = array if is_matrix else array * np.abs(array)

        is_one_for_all = len(stated_rad2) < n_frames
        if is_one_for_all and name.startswith("E"):
            variances_rad2 = np.einsum("fwkk->fwk", stated_rad2) if is_matrix else stated_rad2
            if is_error_of_mean(variances_rad2, values_rad):
                stated_rad2 = stated_rad2 * n_frames
        is_one_matrix = is_one_for_all and is_matrix
        if is_one_matrix and is_singular_sample_covariance(stated_rad2[0, 0], values_rad[:, 0]):
            continue
        return np.broadcast_to(stated_rad2, shape)
    return None


def _looks_like_covariance(array: np.ndarray, values_rad: np.ndarray) -> bool:
    """Return whether an HDU that is named for plain errors holds covariances, as older files do."""
    n_kernel = values_rad.shape[2]
    if array.shape[-2:] != (n_kernel, n_kernel):
        return False
    if array.size != values_rad.size:
        return True
    # As many frames as kernel phases make plain errors square too, but not symmetric.
    return np.allclose(array, array.T, rtol=_SYMMETRY_TOLERANCE, atol=0, equal_nan=True)


def _reshaped(array: np.ndarray, shape: tuple[int, ...], name: str) -> np.ndarray:
    """Return `array` in this shape. It may lack axes of length 1, or be one for all frames."""
    one_for_all = (1, *shape[1:])
    for wanted in (shape, one_for_all):
        if np.squeeze(array).shape == tuple(length for length in wanted if length != 1):
            return array.reshape(wanted)
    raise InputError(
        f"{name} has the shape {array.shape}, where the other HDUs call for {shape}. "
        "Export the file again."
    )


def _per_frame(values: np.ndarray, n_frames: int, name: str) -> np.ndarray:
    """Return one value for each frame, from one for all or a list of them."""
    if np.all(values == values.flat[0]):
        return np.full(n_frames, values.flat[0])
    if n_frames == 1 and values.size > 1:  # the frames were averaged
        return np.array([np.mean(values)])
    return np.broadcast_to(_reshaped(values, (n_frames,), name), n_frames)


def _is_lone_frame(series: Series) -> bool:
    return len(series.values_rad) == 1 and series.stated_rad2 is None


def _join_lone_frames(found: list[Series]) -> list[Series]:
    """Join a star's successive lone frames with no errors, which XARA saves as a data set each."""
    joined = []
    for (_, is_lone), group in groupby(found, lambda series: (series.star, _is_lone_frame(series))):
        run = list(group)
        if is_lone and len(run) > 1:
            values_rad = np.concatenate([series.values_rad for series in run])
            pa_deg = _unwrapped_deg(np.concatenate([series.pa_deg for series in run]))
            mjd = np.concatenate([series.mjd for series in run])
            joined.append(replace(run[0], values_rad=values_rad, pa_deg=pa_deg, mjd=mjd))
        else:
            joined += run
    return joined


def _noting_unnamed(found: list[Series]) -> list[Series]:
    """Add a warning to the data sets that name no star, if there are several."""
    if sum(not series.star for series in found) < 2:
        return found
    return [each if each.star else replace(each, notes=(*each.notes, _UNNAMED)) for each in found]
