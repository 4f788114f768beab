"""Find the parts of a kernel-phase FITS file in any of its three layouts: model, channels, window.

The layouts are KPFITS v1, an older one with a single target, and XARA's own.
"""

import re

import numpy as np
from astropy.io import fits

from kpwidgets.base.errors import InputError
from kpwidgets.instruments.facts import Facts
from kpwidgets.instruments.headers import read_facts
from kpwidgets.io.files import check_version
from kpwidgets.io.fits.cards import HeaderCards, header_number, header_text
from kpwidgets.io.fits.open import HDU, hdu_name, named

VERSION = 1  # of what we add to KPFITS v1
KPFITS_V1 = "KPFITS v1"

# The bounds below are far wider than any instrument needs. They catch a damaged number, or one that
# a writer put in for a value that it did not have.
_LARGEST_MODEL_VALUE = 1e12
_WAVELENGTH_RANGE_UM = (1e-3, 1e5)
# The window is modelled only if its radius, WRAD, and the pixel scale, PSCALE, are both in range.
# Otherwise a distant companion is taken as not attenuated, and its flux is not corrected.
_WINDOW_RADIUS_RANGE_PIXELS = (1, 1e6)
_PIXEL_SCALE_RANGE_MAS = (1e-3, 1e6)
# The window is the super-Gaussian exp(−(r/WRAD)⁴), which is the quartic term of a `Snapshot`.
_WINDOW_EXPONENT = 4


def data_hdus(hdus: list[HDU]) -> list[HDU]:
    """Return the HDUs of kernel phases: KP-DATA, or XARA's KP-DATA1, KP-DATA2 and so on."""
    return [hdu for hdu in hdus if re.fullmatch(r"KP-DATA\d*", hdu_name(hdu))]


def layout_name(hdus: list[HDU]) -> str:
    """Return the name of the file's layout."""
    if not named(hdus, "KP-DATA"):
        return "XARA kernel phases" if data_hdus(hdus) else "kernel-phase model"
    is_marked = header_text(hdus[0].header, "CONTENT").upper().startswith("KPFITS")
    if is_marked or named(hdus, "CWAVEL"):
        return KPFITS_V1
    return "kernel-phase FITS (older layout)"


def is_ours(hdus: list[HDU]) -> bool:
    """Return whether kpwidgets wrote the file, and so whether our additions to the format hold."""
    return header_number(hdus[0].header, "KPVERS") is not None


def check_our_version(hdus: list[HDU]) -> None:
    """Refuse a file whose additions are of a later version than ours."""
    if is_ours(hdus):
        check_version(header_number(hdus[0].header, "KPVERS"), VERSION)


def file_facts(hdus: list[HDU]) -> Facts:
    """Return what the primary header says of the star and the instrument."""
    return read_facts(HeaderCards(hdus[0].header))


def image_values(hdus: list[HDU], name: str) -> np.ndarray | None:
    """Return the first image of this name that holds anything, as floats, or None."""
    for hdu in named(hdus, name):
        with np.errstate(invalid="ignore"):  # signalling NaNs
            if hdu.is_image and hdu.data is not None:
                return np.asarray(hdu.data, dtype=float)
    return None


def column_values(hdus: list[HDU], table: str, *names: str) -> np.ndarray | None:
    """Return the first of these columns that the table has, as a flat array of floats, or None."""
    for hdu in named(hdus, table):
        held = [] if hdu.is_image else [name.upper() for name in hdu.columns.names]
        for name in names:
            if name in held and len(hdu.data):
                return np.array(hdu.data.field(held.index(name)), dtype=float).ravel()
    return None


def read_model(hdus: list[HDU]) -> tuple[np.ndarray, np.ndarray]:
    """Return the pupil model that the kernel phases were extracted with.

    Parameters
    ----------
    hdus : list of HDU
        The open file.

    Returns
    -------
    uv_m : ndarray, shape (n_baselines, 2)
        The baselines, in the detector's axes.
    kernel : ndarray, shape (n_kernel, n_baselines)
        K, which takes Fourier phases to kernel phases.
    """
    u_m = column_values(hdus, "UV-PLANE", "UUC")
    v_m = column_values(hdus, "UV-PLANE", "VVC")
    kernel = image_values(hdus, "KER-MAT")
    if u_m is None or v_m is None or kernel is None:
        raise InputError(
            "Kernel phases need their model: the HDUs KER-MAT and UV-PLANE, with its columns UUC "
            "and VVC. The file may be cut off: copy or export it again."
        )
    uv_m = np.column_stack([u_m, v_m])
    kernel = np.atleast_2d(kernel)
    if kernel.shape[1:] != (len(uv_m),):
        raise InputError(
            f"KER-MAT has the shape {kernel.shape}, but UV-PLANE has {len(uv_m)} baselines. "
            "Export the file again."
        )
    if not all(0 < np.abs(part).max() < _LARGEST_MODEL_VALUE for part in (uv_m, kernel)):
        raise InputError("KER-MAT or UV-PLANE is empty or not finite. Export the file again.")
    return uv_m, kernel


def read_channels(
    hdus: list[HDU], facts: Facts, given_um: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre and width of each channel.

    Parameters
    ----------
    hdus : list of HDU
        The open file.
    facts : Facts
        What its header says. Their wavelength is used if there is no table or keyword CWAVEL.
    given_um : float or None
        The user's wavelength, which overrides that of a file with one channel.

    Returns
    -------
    wavelength_um, bandwidth_um : ndarray, shape (n_channels,)
        The widths are 0 unless kpwidgets wrote the file.
    """
    centres_m = column_values(hdus, "CWAVEL", "CWAVEL")
    widths_m = column_values(hdus, "CWAVEL", "BWIDTH", "DWAVEL")
    keyword_m = header_number(hdus[0].header, "CWAVEL")
    if centres_m is not None and np.isfinite(centres_m).any():
        wavelength_um = 1e6 * centres_m
    elif keyword_m:
        wavelength_um = np.array([1e6 * keyword_m])
    else:
        wavelength_um = np.array([facts.wavelength_um or np.nan])
    if given_um is not None and len(wavelength_um) == 1:
        wavelength_um = np.array([given_um], dtype=float)
    if not _is_inside(wavelength_um, _WAVELENGTH_RANGE_UM):
        raise InputError("The file gives no usable wavelength. Set CWAVEL, in metres.")
    # A transform read at one frequency does not smear, so only our own files' widths count.
    if widths_m is None or not is_ours(hdus):
        return wavelength_um, np.zeros(len(wavelength_um))
    return wavelength_um, np.nan_to_num(1e6 * widths_m)


def window_attenuation(header: fits.Header) -> tuple[float, float]:
    """Return a and b such that the window attenuates a source r mas out by exp(−a·r² − b·r⁴).

    They are the `dimming` of a `Snapshot`. Our own files state them, and others state WRAD.
    """
    quadratic = header_number(header, "KPDIM2") or 0.0
    quartic = header_number(header, "KPDIM4") or 0.0
    radius_pixels = header_number(header, "WRAD") or 0.0
    scale_mas = header_number(header, "PSCALE") or 0.0
    has_radius = _is_inside(radius_pixels, _WINDOW_RADIUS_RANGE_PIXELS)
    has_scale = _is_inside(scale_mas, _PIXEL_SCALE_RANGE_MAS)
    if "KPVERS" not in header and has_radius and has_scale:
        quartic = (radius_pixels * scale_mas) ** -_WINDOW_EXPONENT
    return quadratic, quartic


def is_windowed(hdus: list[HDU]) -> bool:
    """Return whether jwst-kpi or XARA says that it put a window on the images."""
    header = hdus[0].header
    in_comment = "apodization radius" in str(header.get("COMMENT", ""))
    return bool(header_number(header, "WRAD") or named(hdus, "WINMASK") or in_comment)


def _is_inside(values: float | np.ndarray, bounds: tuple[float, float]) -> bool:
    """Return whether all the values lie strictly between the bounds. NaN does not."""
    low, high = bounds
    return bool(np.all((values > low) & (values < high)))
