"""Find the frames in a FITS file, from its headers alone.

FITS counts axes from 1, fastest first, and NumPy counts them from 0, slowest first. So in an array
of n dimensions, NumPy's axis k is the FITS axis n − k.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.io.fits.cards import HeaderCards
from kpwidgets.io.fits.open import hdu_name, named
from kpwidgets.io.frames.wcs import axis_type, sky_axes

# A larger file is refused before its pixels are read, so that it cannot fill the memory.
MAX_FRAMES = 200_000
MAX_PIXELS = 2**29
# An array that is narrower than this is a list of values, not an image.
MIN_SIDE_PIXELS = 4

# Extensions that flag bad pixels.
FLAG_HDUS = ("DQ", "BP-MAP", "BPM", "BADPIX", "MASK")
# An extension whose name starts with one of these holds something other than frames.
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
    """Where a file's frames lie.

    Attributes
    ----------
    hdu : HDU
        The HDU that holds them.
    cards : HeaderCards
        Its header, followed by the primary one.
    axes : (int, int)
        The axes of its array along which y and x run.
    shape : (int, int, int)
        The shape of the frames as a cube, (n_frames, ny, nx).
    notes : tuple of str
        Warnings about the choice of HDU.
    """

    hdu: Any
    cards: HeaderCards
    axes: tuple[int, int]
    shape: tuple[int, int, int]
    notes: tuple[str, ...]

    def as_cube(self, array: np.ndarray) -> np.ndarray:
        """Return an array that is shaped like the HDU's as (n_frames, ny, nx)."""
        return np.moveaxis(array, self.axes, (-2, -1)).reshape(self.shape)


def _may_hold_frames(hdu: Any, is_primary: bool) -> bool:
    if not getattr(hdu, "is_image", False):
        return False
    n_long_axes = sum(length >= MIN_SIDE_PIXELS for length in hdu.shape)
    if n_long_axes < 2 or 0 in hdu.shape:
        return False
    return is_primary or not hdu_name(hdu).startswith(_OTHER_HDUS)


def _image_hdus(hdus: list[Any]) -> list[Any]:
    """Return the HDUs that may hold frames: only those named SCI, if there are any."""
    images = [hdu for hdu in hdus if _may_hold_frames(hdu, is_primary=hdu is hdus[0])]
    return named(images, "SCI") or images


def _holds_phases(hdus: list[Any]) -> bool:
    """Return whether a file is OIFITS, or holds phases that we saved."""
    return any(hdu_name(hdu) in ("OI_T3", "OI_WAVELENGTH", "SNAPSHOTS") for hdu in hdus)


def holds_frames(hdus: list[Any]) -> bool:
    """Return whether the HDUs of an open file hold images, and no phases made from them."""
    has_kernel = any(hdu_name(hdu).startswith(("KP-DATA", "KER-MAT")) for hdu in hdus)
    return not has_kernel and not _holds_phases(hdus) and bool(_image_hdus(hdus))


def find_frames(hdus: list[Any]) -> Layout:
    """Find the frames and check their size, from the headers alone.

    Parameters
    ----------
    hdus : list of HDU
        The open file.

    Returns
    -------
    Layout
        Where the frames lie. If several HDUs hold images, the first is taken, with a note.

    Raises
    ------
    InputError
        If the file holds no single series of frames, or too large a one.
    """
    if _holds_phases(hdus):
        raise InputError(
            "This file holds phases, not frames. Open it with kp.read or `kpwidgets fit`."
        )
    images = _image_hdus(hdus)
    if not images:
        raise InputError("This FITS file holds no image. Give an image or a cube of frames.")
    hdu = images[0]
    notes = []
    if len(images) > 1:
        notes.append(f"The file has {len(images)} images, and only HDU {hdus.index(hdu)} is read.")
    headers = [hdu.header] if hdu is hdus[0] else [hdu.header, hdus[0].header]
    cards = HeaderCards(*headers)

    shape = hdu.shape
    y, x = _image_axes(shape, cards)
    n_pixels = math.prod(shape)
    n_frames = n_pixels // (shape[y] * shape[x])
    if n_frames > MAX_FRAMES or n_pixels > MAX_PIXELS:
        raise InputError(
            f"The array is {_as_text(shape)}, and the limits are {MAX_FRAMES:,} frames and "
            f"{MAX_PIXELS:,} pixels in all. Cut the frames down round the star, or split the file."
        )
    return Layout(hdu, cards, (y, x), (n_frames, shape[y], shape[x]), tuple(notes))


def _image_axes(shape: tuple[int, ...], cards: HeaderCards) -> tuple[int, int]:
    """Return the array's axes of y and x. At most one other may be long, and it counts frames."""
    n_axes = len(shape)
    long_axes = [axis for axis, length in enumerate(shape) if length > 1]
    fits_axes = sky_axes(cards, n_axes)
    y, x = sorted(n_axes - axis for axis in fits_axes) if fits_axes else long_axes[-2:]
    if len(long_axes) > 3 or min(shape[y], shape[x]) < MIN_SIDE_PIXELS:
        raise InputError(
            f"The array is {_as_text(shape)}, which is not one series of frames (frame, y, x). "
            "Save one wavelength to a file, and fit raw ramps first, as JWST's pipeline does for "
            "`calints`."
        )
    for axis in set(long_axes) - {y, x}:
        if axis_type(cards, n_axes - axis) in _SPECTRAL_AXES:
            raise InputError(
                f"The planes of this cube are wavelengths (CTYPE{n_axes - axis}), not frames. "
                "Save the frames of one wavelength to a file."
            )
    return y, x


def _as_text(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))
