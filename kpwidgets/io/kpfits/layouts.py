"""The three layouts of kernel-phase FITS, brought to one form."""

import re
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.base.sky import to_sky_matrix
from kpwidgets.instruments.headers import Facts, read_facts
from kpwidgets.io.fits.cards import HeaderCards, header_number, header_text
from kpwidgets.io.fits.open import hdu_name, named
from kpwidgets.phases.averaging import with_noise_floor

VERSION = 1  # of what we add to KPFITS v1
SAME_ANGLE_DEG = 0.5
_NO_ANGLE = "The file gives no sky angle, so position angles are measured from the detector's +y."
_UNNAMED = (
    "Several data sets have no name, and are taken as one star. If some are calibrators, name "
    "them in TARGET1, TARGET2 and so on."
)


@dataclass(frozen=True, eq=False)
class Series:
    """One data set: F frames of K kernel phases in W channels.

    `stated` holds variances (F, W, K) or covariances (F, W, K, K) in rad², or is None.
    `uv_m` is in the detector's axes, and `pa_deg` is the position angle of its +y in each frame.
    `dimming` is that of a `Snapshot`.
    """

    star: str
    uv_m: np.ndarray
    kernel: np.ndarray
    values_rad: np.ndarray
    stated: np.ndarray | None
    wavelength_um: np.ndarray
    bandwidth_um: np.ndarray
    pa_deg: np.ndarray
    mjd: np.ndarray
    notes: tuple[str, ...]
    dimming: tuple[float, float]

    @property
    def variances_rad2(self) -> np.ndarray:
        """Shaped like the values. 1 where the file states none."""
        if self.stated is None:
            return np.ones(self.values_rad.shape)
        return self.stated if self.stated.ndim == 3 else np.einsum("fwkk->fwk", self.stated)

    def on_sky_m(self, pa_deg: float) -> np.ndarray:
        """Return the baselines east and north."""
        return self.uv_m @ to_sky_matrix(pa_deg).T

    def by_angle(self, frames: np.ndarray) -> list[np.ndarray]:
        """Split these frames into groups that each span at most `SAME_ANGLE_DEG`."""
        groups, left = [], frames[np.argsort(self.pa_deg[frames], kind="stable")]
        while len(left):
            together = self.pa_deg[left] <= self.pa_deg[left[0]] + SAME_ANGLE_DEG
            groups.append(np.sort(left[together]))
            left = left[~together]
        return sorted(groups, key=lambda group: group[0])


def data_hdus(hdus: list[Any]) -> list[Any]:
    """Return the HDUs of kernel phases."""
    return [hdu for hdu in hdus if re.fullmatch(r"KP-DATA\d*", hdu_name(hdu))]


def layout_name(hdus: list[Any]) -> str:
    """Return the name of the file's layout."""
    if not named(hdus, "KP-DATA"):
        return "XARA kernel phases" if data_hdus(hdus) else "kernel-phase model"
    is_marked = header_text(hdus[0].header, "CONTENT").upper().startswith("KPFITS")
    return "KPFITS v1" if is_marked or named(hdus, "CWAVEL") else "kernel-phase FITS (older layout)"


def file_facts(hdus: list[Any]) -> Facts:
    """Return what the primary header says of the star and the instrument."""
    return read_facts(HeaderCards(hdus[0].header))


def image(hdus: list[Any], *names: str) -> np.ndarray | None:
    """Return the first of these image HDUs that holds anything, as floats."""
    found = (hdu for name in names for hdu in named(hdus, name) if hdu.is_image)
    with np.errstate(invalid="ignore"):  # signalling NaNs
        return next((np.asarray(h.data, dtype=float) for h in found if h.data is not None), None)


def _column(hdus: list[Any], table: str, *names: str) -> np.ndarray | None:
    for hdu in named(hdus, table):
        held = [] if hdu.is_image else [name.upper() for name in hdu.columns.names]
        for name in names:
            if name in held and len(hdu.data):
                return np.array(hdu.data.field(held.index(name)), dtype=float).ravel()
    return None


def read_model(hdus: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the baselines in the detector's axes, and the kernel."""
    u_m, v_m = (_column(hdus, "UV-PLANE", name) for name in ("UUC", "VVC"))
    kernel = image(hdus, "KER-MAT")
    if u_m is None or v_m is None or kernel is None:
        raise InputError(
            "Kernel phases need their model: the HDUs KER-MAT and UV-PLANE, with its columns UUC "
            "and VVC. The file may be cut off: copy or export it again."
        )
    uv_m, kernel = np.column_stack([u_m, v_m]), np.atleast_2d(kernel)
    if kernel.shape[1:] != (len(uv_m),):
        raise InputError(
            f"KER-MAT has the shape {kernel.shape}, but UV-PLANE has {len(uv_m)} baselines. "
            "Export the file again."
        )
    if not all(0 < np.abs(part).max() < 1e12 for part in (uv_m, kernel)):
        raise InputError("KER-MAT or UV-PLANE is empty or not finite. Export the file again.")
    return uv_m, kernel


def _channels(hdus: list[Any], facts: Facts, given_um: float | None) -> tuple[np.ndarray, ...]:
    centres_m, widths_m = (_column(hdus, "CWAVEL", *n) for n in (["CWAVEL"], ["BWIDTH", "DWAVEL"]))
    if centres_m is not None and np.isfinite(centres_m).any():
        wavelength_um = 1e6 * centres_m
    else:
        stated_m = header_number(hdus[0].header, "CWAVEL")
        wavelength_um = np.array([1e6 * stated_m if stated_m else facts.wavelength_um or np.nan])
    if given_um is not None and len(wavelength_um) == 1:
        wavelength_um = np.array([given_um], dtype=float)
    if not np.all((wavelength_um > 1e-3) & (wavelength_um < 1e5)):
        raise InputError("The file gives no usable wavelength. Set CWAVEL, in metres.")
    # A transform read at one frequency does not smear, so only our own files' widths count.
    if widths_m is None or header_number(hdus[0].header, "KPVERS") is None:
        return wavelength_um, np.zeros(len(wavelength_um))
    return wavelength_um, np.nan_to_num(1e6 * widths_m)


def _fitted(array: np.ndarray, shape: tuple[int, ...], name: str) -> np.ndarray:
    """Return `array` in this shape. It may lack axes of length 1, or be one for all frames."""
    for wanted in (shape, (1, *shape[1:])):
        if [n for n in array.shape if n != 1] == [n for n in wanted if n != 1]:
            return array.reshape(wanted)
    raise InputError(
        f"{name} has the shape {array.shape}, where the other HDUs call for {shape}. "
        "Export the file again."
    )


def _stated(hdus: list[Any], values_rad: np.ndarray, is_v1: bool) -> np.ndarray | None:
    shape, n_kernels = values_rad.shape, values_rad.shape[2]
    for name in ("EKP-COV", "EKP-SIGM", "KP-COV", "KP_COV", "KP-SIGM"):
        array = image(hdus, name)
        if array is None or not np.any(array > 0):  # writers fill what they lack with NaN or 0
            continue
        is_matrix = "COV" in name
        if not is_matrix and not is_v1 and array.shape[-2:] == (n_kernels, n_kernels):
            # As many frames as kernel phases make plain errors square too, but not symmetric.
            is_matrix = array.size != values_rad.size or np.allclose(array, array.T, 1e-4, 0, True)
        stated = _fitted(array, (*shape, n_kernels) if is_matrix else shape, name)
        stated = np.where(np.abs(stated) < 1e30, stated, np.nan)
        stated = stated if is_matrix else stated * np.abs(stated)
        if len(stated) < len(values_rad) and name.startswith("E"):
            # One empirical error for many frames is a frame's or their mean's. Their scatter tells.
            variances = np.einsum("fwkk->fwk", stated) if is_matrix else stated
            ratio = np.ma.masked_invalid(np.var(values_rad, axis=0, ddof=1) / variances)
            stated = stated * (shape[0] if np.ma.median(ratio) > np.sqrt(shape[0]) else 1)
        if len(stated) < len(values_rad) and is_matrix and shape[0] <= n_kernels:
            sample = np.cov(values_rad[:, 0].T)
            if np.allclose(stated[0, 0], sample, 1e-3, 0):
                continue  # these frames' own covariance, which claims no error in most directions
        return np.broadcast_to(stated, (shape[0], *stated.shape[1:]))
    return None


def _per_frame(values: np.ndarray, n_frames: int, name: str) -> np.ndarray:
    if np.all(values == values.flat[0]):
        return np.full(n_frames, values.flat[0])
    if n_frames == 1 and values.size > 1:  # the frames were averaged
        return np.array([np.mean(values)])
    return np.broadcast_to(_fitted(values, (n_frames,), name), n_frames)


def _unwrapped_deg(angles_deg: np.ndarray) -> np.ndarray:
    angles_deg = np.where(np.abs(angles_deg) < 1e6, angles_deg, np.nan).ravel()
    first_deg = next(iter(angles_deg[np.isfinite(angles_deg)]), 0.0)
    return first_deg + (angles_deg - first_deg + 180) % 360 - 180


def _joined(found: list[Series]) -> list[Series]:
    """Join a star's successive lone frames with no errors, which XARA saves as a data set each."""
    joined = []
    runs = groupby(found, lambda s: (s.star, len(s.values_rad) == 1 and s.stated is None))
    for (_, is_lone), group in runs:
        run = list(group)
        if is_lone and len(run) > 1:
            values_rad = np.concatenate([series.values_rad for series in run])
            pa_deg = _unwrapped_deg(np.concatenate([series.pa_deg for series in run]))
            mjd = np.concatenate([series.mjd for series in run])
            run = [replace(run[0], values_rad=values_rad, pa_deg=pa_deg, mjd=mjd)]
        joined += run
    if sum(not series.star for series in joined) > 1:
        return [s if s.star else replace(s, notes=(*s.notes, _UNNAMED)) for s in joined]
    return joined


def read_series(
    hdus: list[Any], wavelength_um: float | None = None, pa_deg: float | None = None
) -> list[Series]:
    """Return the file's data sets. `wavelength_um` and `pa_deg` override the file's."""
    (uv_m, kernel), facts, header = read_model(hdus), file_facts(hdus), hdus[0].header
    if not data_hdus(hdus):
        raise InputError(
            "This file holds a pupil model and its kernel, but no data (no KP-DATA). Give a file "
            "of kernel phases extracted with it, or reduce frames with `kpwidgets reduce`."
        )
    centres_um, widths_um = _channels(hdus, facts, wavelength_um)
    is_v1, found = layout_name(hdus) == "KPFITS v1", []
    tables = {hdu_name(hdu): [hdu] for hdu in hdus[::-1]}
    # A file may hold thousands of data sets, so look for what they share among the rest alone.
    rest = [hdu for hdu in hdus if not re.fullmatch(r"KP-(DATA|INFO)\d+", hdu_name(hdu))]
    for hdu in data_hdus(hdus):
        name, number = hdu_name(hdu), hdu_name(hdu).removeprefix("KP-DATA")
        array = image([hdu], name)
        if array is None:
            raise InputError(f"{name} is empty. Export the file again.")
        n_frames = max(array.size // (len(centres_um) * len(kernel)), 1)
        if np.squeeze(array).shape == (n_frames * len(kernel),):  # XARA puts lone frames end to end
            array = array.reshape(n_frames, -1)
        values_rad = _fitted(array, (n_frames, len(centres_um), len(kernel)), name)
        table = f"KP-INFO{number}" if number else "TEL"
        angles_deg = image(rest, "DETPA")
        if angles_deg is None:
            angles_deg = _column(tables.get(table, []), table, "DETPA", "PA")
            if number and angles_deg is not None:
                angles_deg = -angles_deg  # XARA adds its DETPA to a position angle
        if pa_deg is not None:
            angles_deg = np.array([pa_deg], dtype=float)
        notes: tuple[str, ...] = ()
        if angles_deg is None or not np.isfinite(angles_deg).any():
            angles_deg, notes = np.zeros(1), (_NO_ANGLE,)
        mjd = _column(tables.get(table, []), table, "MJD")
        mjd = image(rest, "MJD") if mjd is None else mjd
        if mjd is None or mjd.size not in (1, n_frames) or not np.any(mjd > 0):
            mjd = np.array([facts.mjd or np.nan])
        star = header_text(header, f"TARGET{number}") or header_text(hdu.header, "TARGET")
        stated = _stated(rest, values_rad, is_v1)
        if stated is not None and stated.ndim == 4 and is_windowed(rest):
            stated, doubts = with_noise_floor(stated, kernel)
            notes += doubts
        series = Series(
            star or facts.star or "",
            uv_m,
            kernel,
            values_rad,
            stated,
            centres_um,
            widths_um,
            _per_frame(_unwrapped_deg(angles_deg), n_frames, "The list of sky angles"),
            _per_frame(mjd, n_frames, "MJD"),
            notes,
            dimming(header),
        )
        found.append(replace(series, star="") if series.star == "NO_NAME" else series)
    return _joined(found)


def dimming(header: Any) -> tuple[float, float]:
    """Return the `dimming` of a `Snapshot`: ours as written, or that of exp(−(r/WRAD)⁴)."""
    quadratic, quartic = (header_number(header, keyword) or 0.0 for keyword in ("KPDIM2", "KPDIM4"))
    radius_pixels, scale_mas = (header_number(header, key) or 0.0 for key in ("WRAD", "PSCALE"))
    if "KPVERS" not in header and 1 < radius_pixels < 1e6 and 1e-3 < scale_mas < 1e6:
        quartic = (radius_pixels * scale_mas) ** -4
    return quadratic, quartic


def is_windowed(hdus: list[Any]) -> bool:
    """Whether jwst-kpi or XARA says that it put a window on the images."""
    header = hdus[0].header
    is_said = "apodization radius" in str(header.get("COMMENT", ""))
    return bool(header_number(header, "WRAD") or named(hdus, "WINMASK") or is_said)
