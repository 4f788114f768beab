"""Image-plane files of pynrm and pysco: each observable's response to a faint source at each pixel.

A phase's plane is a sum of sines, so a Fourier transform gives an operator on Fourier phases, and
with it ordinary `KernelPhases`. The true frequencies are not on the FFT's grid and differ from row
to row as the sky turns. An FFT would ring between the pixels, so the transform is a least-squares
fit on a finer grid of frequencies, out to the radius that the planes need.
"""

from collections import Counter
from itertools import product
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.base.result import plain
from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.io.fits.cards import header_number, header_text
from kpwidgets.io.selection import Selection, name_key
from kpwidgets.phases.blocks import Block, Snapshot
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.sine_fit import (
    _TOLERANCE,
    _centred,
    fit_sines,
)

FORMAT = "implane"
NORTH = {"up": "increasing", "down": "decreasing"}

MAX_VALUES = 2**27
_ROWS_PER_SNAPSHOT = 1000
_NOMINAL_WAVELENGTH_UM = 1.0


def is_implane(hdus: list[Any]) -> bool:
    """Return whether a file is a cube of planes with `PXSCALE`, and not a cube of frames."""
    shape: tuple[int, ...] = getattr(hdus[0], "shape", ())
    header = hdus[0].header
    if len(shape) != 3 or "PXSCALE" not in header:
        return False
    if len(hdus) == 1:
        return "SUBARR" in header or "WAVL" in header
    return getattr(hdus[1], "shape", ()) == (2, shape[0])


def _about_the_star(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Crop the planes so that the star is at their centre, and say which of them are odd.

    The writers put the star at index n/2 or (n − 1)/2. Only about the right one is every plane odd
    (a phase) or even (an amplitude), which is surer than guessing the writer from its keywords.
    """
    trials = []
    for rows, columns in product((slice(None), slice(1, None), slice(-1)), repeat=2):
        crop = planes[:, rows, columns]
        power = np.einsum("kij,kij->k", crop, crop) + 1e-300
        evenness = np.einsum("kij,kij->k", crop, crop[:, ::-1, ::-1]) / power
        trials.append((float(np.mean(1 - np.abs(evenness))), crop, evenness < 0))
    mixed, crop, is_odd = min(trials, key=lambda trial: trial[0])
    if mixed > 1e-3:
        raise InputError(
            "The planes are neither odd nor even about their centre, so they are not the response "
            "of phases or amplitudes to a source beside the star. Write the file anew."
        )
    return crop, is_odd


def _check(hdus: list[Any], selection: Selection, target: str) -> None:
    shape = hdus[0].shape
    if len(hdus) < 2:
        raise InputError(
            "This image-plane file has planes but no measurements (HDU 1). Write it with its data."
        )
    if min(shape[1:]) < 8 or np.prod(shape, dtype=float) > MAX_VALUES:
        raise InputError(
            f"The planes, {'×'.join(map(str, shape))}, must be at least 8 pixels wide and hold at "
            f"most {MAX_VALUES:,} values. Write the file with another field."
        )
    if selection.instrument or selection.wavelength_um or selection.mjd:
        raise InputError(
            "An image-plane file records no instrument, channels or times. Read the whole of it."
        )
    if selection.target and target and name_key(selection.target) != name_key(target):
        raise InputError(f"The file is of '{target}', not '{selection.target}'. Check the name.")


def _notes(header: Any, north: str, reach_mas: float, misfit: float) -> list[str]:
    notes = [
        "The direction of north in an image-plane file is not established. It is taken as "
        f"{NORTH[north]} row (north={north!r}), with east as decreasing column. The other choice "
        "turns each position angle θ into 180° − θ.",
        f"The file gives the response out to {reach_mas:.4g} mas, so nothing beyond that can be "
        "trusted. It has no covariance, so its errors are taken as independent.",
    ]
    if header_text(header, "PAMODE").lower().startswith("det"):
        notes.append("PAMODE says that the planes are in the detector's axes, not the sky's.")
    if "RAD_PIX" not in header:
        notes.append(
            "The measurements are taken to be in the planes' unit, and shown as if in radians. If "
            "they are degrees and the planes radians, every flux comes out 57 times too high."
        )
    if misfit > 5 * _TOLERANCE:
        notes.append(f"The Fourier transform misses the planes by {misfit:.1%} rms.")
    return notes


def read_implane(hdus: list[Any], selection: Selection, north: str) -> KernelPhases:
    """Read the phases of an image-plane file. Amplitude rows are dropped and counted."""
    header = hdus[0].header
    target = header_text(header, "OBJECT", "TARGNAME")
    _check(hdus, selection, target)
    pixel_mas = header_number(header, "PXSCALE") or 0.0
    if pixel_mas <= 0:
        raise InputError("PXSCALE must be the pixels' size in mas, above 0. Correct the header.")
    planes = np.asarray(hdus[0].data, dtype=float)
    values, errors = np.asarray(hdus[1].data, dtype=float)

    finite = np.isfinite(values) & np.isfinite(errors) & np.isfinite(planes).all(axis=(1, 2))
    usable = finite & (errors > 0)
    kept = usable & planes.any(axis=(1, 2))
    dropped = Counter(
        {
            "not finite": sum(~finite),
            "error not positive": sum(finite & ~usable),
            "empty plane": sum(usable & ~kept),
        }
    )
    if kept.any():
        planes, is_odd = _about_the_star(planes[kept])
        planes, dropped["amplitude"] = planes[is_odd], sum(~is_odd)
        kept[kept] = is_odd
    if not kept.any():
        return KernelPhases((), dropped=plain(+dropped))  # raises, with the reasons
    values, errors = values[kept], errors[kept]

    # Sines repeat, and the file says nothing beyond its edge. So the model is given a window that
    # halves at the edge, where searches end by default, and the planes are divided by it here.
    reach_mas = (min(planes.shape[1:]) - 1) / 2 * pixel_mas
    fading = np.log(2) / reach_mas**2
    rows_mas, columns_mas = (_centred(length) * pixel_mas for length in planes.shape[1:])
    frequencies, operator, misfit = fit_sines(
        planes * np.exp(fading * np.add.outer(rows_mas**2, columns_mas**2))
    )

    notes = _notes(header, north, reach_mas, misfit)
    wavelength_um = 1e6 * (header_number(header, "WAVL") or 0.0)
    if not 0.1 < wavelength_um < 1e4:
        wavelength_um = _NOMINAL_WAVELENGTH_UM
        notes.append(
            f"The file states no wavelength, so {wavelength_um:g} µm stands in. That scales the "
            "baselines shown, and no result."
        )
    on_sky = frequencies[:, ::-1] * [-1, 1 if north == "up" else -1]
    uv_m = on_sky / (pixel_mas * RAD_PER_MAS) * wavelength_um * 1e-6
    blocks = []
    for first in range(0, len(values), _ROWS_PER_SNAPSHOT):
        rows = slice(first, first + _ROWS_PER_SNAPSHOT)
        snapshot = Snapshot(
            uv_m,
            np.full(len(uv_m), wavelength_um),
            np.zeros(len(uv_m)),
            operator[rows],
            values[rows],
            False,
            np.eye(len(values[rows])),
            np.diag(errors[rows] ** 2),
            "undated",
            dimming=(float(fading), 0.0),
        )
        blocks.append(Block((snapshot,)))
    meta = {"format": FORMAT, "north": north, "pixel_mas": pixel_mas, "misfit": misfit}
    simulated = header.get("SIMULATE") is True
    return KernelPhases(tuple(blocks), target, simulated, plain(+dropped), tuple(notes), meta)
