"""Image-plane files of pynrm and pysco: each observable's response to a faint source at each pixel.

HDU 0 holds a plane for each observable, and HDU 1 the measurements and their errors. A phase's
plane is a sum of sines, so `phases/sine_fit.py` can recover an operator on Fourier phases from it,
and with that the file becomes ordinary `KernelPhases`.
"""

from collections import Counter

import numpy as np
from astropy.io import fits

from kpwidgets.base.errors import InputError
from kpwidgets.base.result import plain
from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.io.fits.cards import header_number, header_text
from kpwidgets.io.fits.open import HDU
from kpwidgets.io.selection import Selection, name_key
from kpwidgets.phases.blocks import Block, Snapshot
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.sine_fit import MISFIT_TOLERANCE, SineFit, centre_on_star, fit_planes

FORMAT = "implane"
# The choices of `north`, and how the row number changes towards the north.
NORTH = {"up": "increasing", "down": "decreasing"}

MAX_VALUES = 2**27  # 1 GiB in double precision
_NARROWEST_PIXELS = 8
# A snapshot's covariance is a full matrix, so many rows are split among several snapshots.
_ROWS_PER_SNAPSHOT = 1000
# Outside this range, WAVL is taken as missing. The nominal wavelength changes no result.
_WAVELENGTH_RANGE_UM = (0.1, 1e4)
_NOMINAL_WAVELENGTH_UM = 1.0
# A misfit of the sines gets a note once it is well above what the fit aims for. A rule of thumb.
_MISFIT_WORTH_A_NOTE = 5 * MISFIT_TOLERANCE


def is_implane(hdus: list[HDU]) -> bool:
    """Return whether a file is a cube of planes with `PXSCALE`, and not a cube of frames."""
    shape: tuple[int, ...] = getattr(hdus[0], "shape", ())
    header = hdus[0].header
    if len(shape) != 3 or "PXSCALE" not in header:
        return False
    if len(hdus) == 1:
        return "SUBARR" in header or "WAVL" in header
    return getattr(hdus[1], "shape", ()) == (2, shape[0])


def read_implane(hdus: list[HDU], selection: Selection, north: str) -> KernelPhases:
    """Read the phases of an image-plane file. Rows of amplitudes are dropped and counted.

    Parameters
    ----------
    hdus : list of HDU
        The open file.
    selection : Selection
        It may name the target. The file records nothing else to select by.
    north : {"up", "down"}
        Whether north is increasing or decreasing row.

    Returns
    -------
    KernelPhases
        The measurements, with fitted frequencies standing in for the true baselines.
    """
    header = hdus[0].header
    target = header_text(header, "OBJECT", "TARGNAME")
    _check(hdus, selection, target)
    pixel_mas = header_number(header, "PXSCALE") or 0.0
    if pixel_mas <= 0:
        raise InputError("PXSCALE must be the pixels' size in mas, above 0. Correct the header.")
    planes = np.asarray(hdus[0].data, dtype=float)
    values_rad, errors_rad = np.asarray(hdus[1].data, dtype=float)

    kept, dropped = _usable_rows(planes, values_rad, errors_rad)
    if kept.any():
        planes, is_phase = centre_on_star(planes[kept])
        planes = planes[is_phase]
        dropped["amplitude"] = sum(~is_phase)
        kept[kept] = is_phase
    counts = plain(+dropped)  # the + leaves out the reasons whose count is 0
    if not kept.any():
        return KernelPhases((), dropped=counts)  # raises, with the reasons

    fit = fit_planes(planes, pixel_mas)
    wavelength_um, wavelength_notes = _wavelength_um(header)
    uv_m = _baselines_m(fit.frequencies, north, pixel_mas, wavelength_um)
    blocks = _blocks(fit, uv_m, wavelength_um, values_rad[kept], errors_rad[kept])
    notes = (*_notes(header, north, fit), *wavelength_notes)
    meta = {"format": FORMAT, "north": north, "pixel_mas": pixel_mas, "misfit": fit.misfit}
    simulated = header.get("SIMULATE") is True
    return KernelPhases(blocks, target, simulated, counts, notes, meta)


def _check(hdus: list[HDU], selection: Selection, target: str) -> None:
    """Refuse a file with no data or of an unusable size, and a selection that it cannot meet."""
    shape = hdus[0].shape
    if len(hdus) < 2:
        raise InputError(
            "This image-plane file has planes but no measurements (HDU 1). Write it with its data."
        )
    if min(shape[1:]) < _NARROWEST_PIXELS or np.prod(shape, dtype=float) > MAX_VALUES:
        raise InputError(
            f"The planes, {'×'.join(map(str, shape))}, must be at least {_NARROWEST_PIXELS} pixels "
            f"wide and hold at most {MAX_VALUES:,} values. Write the file with another field."
        )
    if selection.instrument or selection.wavelength_um or selection.mjd:
        raise InputError(
            "An image-plane file records no instrument, channels or times. Read the whole of it."
        )
    if selection.target and target and name_key(selection.target) != name_key(target):
        raise InputError(f"The file is of '{target}', not '{selection.target}'. Check the name.")


def _usable_rows(
    planes: np.ndarray, values_rad: np.ndarray, errors_rad: np.ndarray
) -> tuple[np.ndarray, Counter[str]]:
    """Return which observables can be used, and the number left out for each reason."""
    finite = np.isfinite(values_rad) & np.isfinite(errors_rad)
    finite &= np.isfinite(planes).all(axis=(1, 2))
    has_error = finite & (errors_rad > 0)
    usable = has_error & planes.any(axis=(1, 2))
    dropped = {
        "not finite": sum(~finite),
        "error not positive": sum(finite & ~has_error),
        "empty plane": sum(has_error & ~usable),
    }
    return usable, Counter(dropped)


def _wavelength_um(header: fits.Header) -> tuple[float, list[str]]:
    """Return the wavelength in WAVL, or else a nominal one with a note."""
    wavelength_um = 1e6 * (header_number(header, "WAVL") or 0.0)
    shortest_um, longest_um = _WAVELENGTH_RANGE_UM
    if shortest_um < wavelength_um < longest_um:
        return wavelength_um, []
    note = (
        f"The file states no wavelength, so {_NOMINAL_WAVELENGTH_UM:g} µm stands in. That scales "
        "the baselines shown, and no result."
    )
    return _NOMINAL_WAVELENGTH_UM, [note]


def _baselines_m(
    frequencies: np.ndarray, north: str, pixel_mas: float, wavelength_um: float
) -> np.ndarray:
    """Convert (row, column) frequencies in cycles per pixel to baselines east and north."""
    along_rows, along_columns = frequencies.T
    eastward = -along_columns
    northward = along_rows if north == "up" else -along_rows
    cycles_per_rad = np.column_stack([eastward, northward]) / (pixel_mas * RAD_PER_MAS)
    return cycles_per_rad * wavelength_um * 1e-6


def _blocks(
    fit: SineFit,
    uv_m: np.ndarray,
    wavelength_um: float,
    values_rad: np.ndarray,
    errors_rad: np.ndarray,
) -> tuple[Block, ...]:
    """Return the measurements as blocks of one snapshot each, with independent errors."""
    blocks = []
    for first in range(0, len(values_rad), _ROWS_PER_SNAPSHOT):
        rows = slice(first, first + _ROWS_PER_SNAPSHOT)
        snapshot = Snapshot(
            uv_m=uv_m,
            wavelength_um=np.full(len(uv_m), wavelength_um),
            bandwidth_um=np.zeros(len(uv_m)),
            operator=fit.operator[rows],
            values_rad=values_rad[rows],
            wraps=False,
            projection=np.eye(len(values_rad[rows])),
            covariance_rad2=np.diag(errors_rad[rows] ** 2),
            epoch="undated",
            dimming=(fit.attenuation_per_mas2, 0.0),
        )
        blocks.append(Block((snapshot,)))
    return tuple(blocks)


def _notes(header: fits.Header, north: str, fit: SineFit) -> list[str]:
    """Return warnings about what the file leaves open."""
    notes = [
        "The direction of north in an image-plane file is not established. It is taken as "
        f"{NORTH[north]} row (north={north!r}), with east as decreasing column. The other choice "
        "changes each position angle θ into 180° − θ.",
        f"The file gives the response out to {fit.reach_mas:.4g} mas, so nothing beyond that can "
        "be trusted. It has no covariance, so its errors are taken as independent.",
    ]
    if header_text(header, "PAMODE").lower().startswith("det"):
        notes.append("PAMODE says that the planes are in the detector's axes, not the sky's.")
    if "RAD_PIX" not in header:
        notes.append(
            "The measurements are taken to be in the planes' unit, and shown as if in radians. If "
            "they are degrees and the planes radians, every flux comes out 57 times too high."
        )
    if fit.misfit > _MISFIT_WORTH_A_NOTE:
        notes.append(f"The Fourier transform misses the planes by {fit.misfit:.1%} rms.")
    return notes
