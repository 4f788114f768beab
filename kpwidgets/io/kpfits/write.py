"""Write KPFITS v1, which has one pupil and one kernel, rotated to each frame's sky angle."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from kpwidgets.base.errors import InputError
from kpwidgets.io.fits.tables import binary_table
from kpwidgets.io.kpfits.aperture import model_hdus
from kpwidgets.io.kpfits.arrange import (
    REMEDY,
    Arrangement,
    Part,
    arrange,
    common_kernel,
    split_into_parts,
)
from kpwidgets.io.kpfits.layouts import VERSION
from kpwidgets.phases.blocks import Snapshot
from kpwidgets.phases.kernel_phases import KernelPhases

MAX_NUMBERS = 2**28  # 2 GiB in double precision
# Closure phases are written as they are once any is larger than this. Smaller ones are far enough
# from ±π to be combined. A rule of thumb.
_MAY_WRAP_RAD = 1
# Windows whose coefficients agree to this fraction count as one, and get no note.
_SAME_WINDOW = 0.01
_KEEP_AMPLITUDES = "Save the data as .fits, or a mask's as .oifits, to keep the amplitudes."


def write_kpfits(data: KernelPhases, path: Path) -> tuple[str, ...]:
    """Write KPFITS v1.

    Parameters
    ----------
    data : KernelPhases
        Phases of one pupil, at any sky angles.
    path : Path
        A scratch path, as from `files.writing`. A file that is there is replaced.

    Returns
    -------
    tuple of str
        Notes on what the format cannot hold. They are also in the file's header.

    Raises
    ------
    InputError
        If the phases need more than one pupil or kernel, mix channels, or are too many, or if there
        are none.
    """
    if all(block.is_amplitude for block in data.blocks):
        raise InputError(f"KPFITS holds only phases, and the data has none. {_KEEP_AMPLITUDES}")
    amplitude_notes = []
    if data.fits_amplitudes or data.unfitted_amplitudes:
        amplitude_notes.append(f"KPFITS cannot hold the squared visibilities. {_KEEP_AMPLITUDES}")
        data = data.with_amplitudes(fitted=False)

    parts = split_into_parts(data)
    snapshots = [part.snapshot for part in parts]
    arrangement = arrange(snapshots)
    reference = arrangement.reference
    are_closure_phases = all(snapshot.wraps for snapshot in snapshots)
    are_large = any(np.abs(snapshot.values_rad).max() > _MAY_WRAP_RAD for snapshot in snapshots)
    wraps = are_closure_phases and are_large
    kernel, from_kernel = common_kernel(snapshots, arrangement.operators, wraps)
    values_rad, covariance_rad2, shared_rad = _cubes(parts, arrangement, from_kernel, wraps)

    # The file's axes have north along +y and east along −x.
    model, pupil_note = model_hdus(reference.uv_m * [-1, 1], kernel)
    notes = [*_notes_on_losses(data, parts, reference, wraps), *amplitude_notes, pupil_note]
    errors_rad = np.sqrt(np.abs(np.einsum("fwkk->fwk", covariance_rad2)))
    centres_m, widths_m = 1e-6 * arrangement.channels_um.T
    hdus = [
        fits.PrimaryHDU(header=_header(data, reference, wraps, notes)),
        *model,
        fits.ImageHDU(values_rad, name="KP-DATA"),
        fits.ImageHDU(errors_rad, name="KP-SIGM"),
        fits.ImageHDU(covariance_rad2, name="KP-COV"),
        # Readers know the width by one name or the other.
        binary_table("CWAVEL", {"CWAVEL": centres_m, "BWIDTH": widths_m, "DWAVEL": widths_m}),
        fits.ImageHDU(arrangement.pa_deg, name="DETPA"),
        fits.ImageHDU(arrangement.mjd, name="MJD"),
    ]
    if shared_rad.size:
        hdus.append(fits.ImageHDU(shared_rad, name="KP-SHARE"))
    fits.HDUList(hdus).writeto(path, overwrite=True)
    return tuple(notes)


def _cubes(
    parts: list[Part], arrangement: Arrangement, from_kernel: list[np.ndarray], wraps: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return KP-DATA, KP-COV and KP-SHARE. The first two are NaN where a frame lacks a channel."""
    n_kernel = from_kernel[0].shape[1]
    n_causes = parts[0].shared_rad.shape[1]
    shape = (len(arrangement.pa_deg), len(arrangement.channels_um), n_kernel)
    if np.prod(shape, dtype=float) * (n_kernel + n_causes) > MAX_NUMBERS:
        raise InputError(f"KP-COV would pass the limit of {MAX_NUMBERS:,} numbers. {REMEDY}")
    values_rad = np.full(shape, np.nan)
    covariance_rad2 = np.full((*shape, n_kernel), np.nan)
    shared_rad = np.zeros((*shape, n_causes))
    for part, matrix, slot in zip(parts, from_kernel, arrangement.slots, strict=True):
        snapshot = part.snapshot
        # `to_kernel` takes the snapshot's independent combinations to the file's kernel phases.
        if wraps:
            to_kernel = (snapshot.projection @ matrix).T
            is_measured = matrix.any(axis=0)
            values_rad[slot] = np.where(is_measured, snapshot.values_rad @ matrix, np.nan)
        else:
            to_kernel = np.linalg.pinv(matrix)
            values_rad[slot] = to_kernel @ snapshot.projection @ snapshot.values_rad
        shared_rad[slot] = to_kernel @ part.shared_rad
        # Other programs do not read KP-SHARE, so KP-COV counts the shared errors too.
        total_rad2 = snapshot.covariance_rad2 + part.shared_rad @ part.shared_rad.T
        covariance_rad2[slot] = to_kernel @ total_rad2 @ to_kernel.T
    return values_rad, covariance_rad2, shared_rad


def _notes_on_losses(
    data: KernelPhases, parts: list[Part], reference: Snapshot, wraps: bool
) -> list[str]:
    """Return a note for each thing that the format loses, or that other programs will miss."""
    others = "kpwidgets reads that back, but other programs will"
    notes = []
    if parts[0].shared_rad.shape[1] and len(parts) > 1:
        notes.append(
            "KPFITS has no place for the errors that frames share through their calibrators. They "
            f"are in an extra HDU: {others} take the frames as independent."
        )
    if len(parts) > len(data.snapshots):
        notes.append(
            "KPFITS has no place for correlations between channels, so they are lost and a fit "
            "will differ."
        )
    if wraps:
        notes.append(
            f"These closure phases are large, and a keyword says that they wrap: {others} not."
        )
    if any(reference.dimming):
        notes.append(f"Keywords give the window's attenuation of a companion: {others} not.")
    windows = [part.snapshot.dimming for part in parts]
    if not np.allclose(windows, reference.dimming, rtol=_SAME_WINDOW, atol=0):
        notes.append("The sets were extracted with different windows, and only one is kept.")
    notes.append(
        "KPFITS has no place for the notes and settings; the file holds no images or complex "
        "visibilities, and its axes are those of one frame with north up."
    )
    return notes


def _header(data: KernelPhases, reference: Snapshot, wraps: bool, notes: list[str]) -> fits.Header:
    """Return the primary header: the keywords of KPFITS v1, then our additions and the notes."""
    from importlib.metadata import version

    instrument = next(iter(data.meta.get("instruments", [])), "UNKNOWN")
    method = data.meta.get("calibration", {}).get("method")
    calibrated = data.meta.get("calibrated") if method is None else method != "none"
    quadratic, quartic = reference.dimming

    header = fits.Header()
    header["CONTENT"] = "KPFITS1"
    header["PROCSOFT"] = f"kpwidgets {version('kpwidgets')}"
    header["OBJECT"] = _escaped(data.target)
    header["INSTRUME"] = _escaped(str(instrument))
    header["DIAM"] = float(np.hypot(*reference.uv_m.T).max()), "[m] the longest baseline"
    header["WRAD"] = "NONE"
    if calibrated is not None:
        header["CALFLAG"] = str(bool(calibrated))
    header["SIMULATE"] = bool(data.simulated), "T if these phases are simulated"
    header["KPVERS"] = VERSION, "version of the additions by kpwidgets"
    header["KPWRAP"] = wraps, "T if residuals wrap at 180 degrees"
    header["KPDIM2"] = quadratic, "a: a source r mas out is attenuated"
    header["KPDIM4"] = quartic, "b: by exp(-a r**2 - b r**4)"
    for note in notes:
        header.add_comment(_escaped(note.replace("°", " degrees")))
    return header


def _escaped(text: str) -> str:
    """Return text in the ASCII that a header needs."""
    return text.encode("unicode_escape").decode("ascii")
