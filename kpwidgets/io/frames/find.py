"""Find the frames in a FITS file, from its headers alone."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.io.fits.cards import HeaderCards
from kpwidgets.io.fits.open import hdu_name, named
from kpwidgets.io.frames.wcs import axis_type, sky_axes

MAX_FRAMES = 200_000
MAX_PIXELS = 2**29
MIN_SIDE_PIXELS = 4

FLAG_HDUS = ("DQ", "BP-MAP", "BPM", "BADPIX", "MASK")
_OTHER_HDUS = (
    *FLAG_HDUS,
    "ERR",
    "VAR",
    "UNCERT",
    "WHT",
    "WEIGHT",
    "AREA",
    "PUPIL",
    "KP-",
    "KER-",
    "BLM-",
)
_SPECTRAL_AXES = ("WAVE", "AWAV", "FREQ", "WAVN", "ENER", "VRAD", "VOPT", "VELO")


@dataclass(frozen=True)
class Layout:
    """Where a file's frames lie: in which HDU, and along which of its array's axes y and x run."""

    hdu: Any
    cards: HeaderCards
    axes: tuple[int, int]
    shape: tuple[int, int, int]
    notes: tuple[str, ...]

    def as_cube(self, array: np.ndarray) -> np.ndarray:
        """Return an array shaped like the HDU's as (frame, y, x)."""
        return np.moveaxis(array, self.axes, (-2, -1)).reshape(self.shape)


def _images(hdus: list[Any]) -> list[Any]:
    images = [
        hdu
        for hdu in hdus
        if getattr(hdu, "is_image", False)
        and sum(length >= MIN_SIDE_PIXELS for length in hdu.shape) >= 2
        and all(hdu.shape)
        and (hdu is hdus[0] or not hdu_name(hdu).startswith(_OTHER_HDUS))
    ]
    return named(images, "SCI") or images


def _holds_phases(hdus: list[Any]) -> bool:
    return any(hdu_name(hdu) in ("OI_T3", "OI_WAVELENGTH", "SNAPSHOTS") for hdu in hdus)


def holds_frames(hdus: list[Any]) -> bool:
    """Return whether a file holds images, and no phases made from them."""
    has_kernel = any(hdu_name(hdu).startswith(("KP-DATA", "KER-MAT")) for hdu in hdus)
    return not has_kernel and not _holds_phases(hdus) and bool(_images(hdus))


def find_frames(hdus: list[Any]) -> Layout:
    """Find the frames and check their size, from the headers alone."""
    if _holds_phases(hdus):
        raise InputError(
            "This file holds phases, not frames. Open it with kp.read or `kpwidgets fit`."
        )
    images = _images(hdus)
    if not images:
        raise InputError("This FITS file holds no image. Give an image or a cube of frames.")
    hdu, notes = images[0], []
    if len(images) > 1:
        notes.append(f"The file has {len(images)} images, and only HDU {hdus.index(hdu)} is read.")
    cards = HeaderCards(*(each.header for each in dict.fromkeys([hdu, hdus[0]])))
    shape = hdu.shape
    long_axes = [axis for axis, length in enumerate(shape) if length > 1]
    size = "×".join(map(str, shape))
    on_sky = sky_axes(cards, len(shape))
    y, x = sorted(len(shape) - axis for axis in on_sky) if on_sky else long_axes[-2:]
    if len(long_axes) > 3 or min(shape[y], shape[x]) < MIN_SIDE_PIXELS:
        raise InputError(
            f"The array is {size}, which is not one series of frames (frame, y, x). Save one "
            "wavelength to a file, and fit raw ramps first, as JWST's pipeline does for `calints`."
        )
    for axis in set(long_axes) - {y, x}:
        if axis_type(cards, len(shape) - axis) in _SPECTRAL_AXES:
            raise InputError(
                f"The planes of this cube are wavelengths (CTYPE{len(shape) - axis}), not frames. "
                "Save the frames of one wavelength to a file."
            )
    n_frames = math.prod(shape) // (shape[y] * shape[x])
    if n_frames > MAX_FRAMES or math.prod(shape) > MAX_PIXELS:
        raise InputError(
            f"The array is {size}, and the limits are {MAX_FRAMES:,} frames and {MAX_PIXELS:,} "
            "pixels in all. Cut the frames down round the star, or split the file."
        )
    return Layout(hdu, cards, (y, x), (n_frames, shape[y], shape[x]), tuple(notes))
