"""Write OIFITS and kernel-phase FITS as other programs do, with none of our writers."""

from itertools import combinations

import numpy as np
from astropy.io import fits

RAD_PER_MAS = np.pi / 180 / 3600e3


def table(name, header=(), **columns):
    made = []
    for title, values in columns.items():
        array = np.asarray(values)
        code = {"b": "L", "i": "J", "f": "D", "U": "A"}[array.dtype.kind]
        width = 24 if code == "A" else array[0].size
        made.append(fits.Column(title, f"{width}{code}", array=array))
    return fits.BinTableHDU.from_columns(made, fits.Header(dict(header)), name=name)


def on_sky(xy_m, theta_deg):
    (x, y), theta = np.transpose(xy_m), np.radians(theta_deg)
    return np.column_stack(
        [-x * np.cos(theta) + y * np.sin(theta), x * np.sin(theta) + y * np.cos(theta)]
    )


def binary_phases(uv_m, wavelength_um, sep_mas, pa_deg, dmag):
    place = (
        sep_mas * RAD_PER_MAS * np.array([np.sin(np.radians(pa_deg)), np.cos(np.radians(pa_deg))])
    )
    return np.angle(1 + 10 ** (-0.4 * dmag) * np.exp(-2e6j * np.pi * uv_m @ place / wavelength_um))


def triangles(n_holes, rng=None):
    """All the triangles; with `rng`, in any order and from any corner in either direction."""
    listed = np.array(list(combinations(range(n_holes), 3)))
    return listed if rng is None else rng.permuted(rng.permutation(listed), axis=1)


def closure(phases_rad, corners):
    """Take the phases of the baselines (i < j), on the last axis, round each triangle."""
    n_holes = round((1 + np.sqrt(1 + 8 * phases_rad.shape[-1])) / 2)
    between = np.zeros((*phases_rad.shape[:-1], n_holes, n_holes))
    between[(..., *np.triu_indices(n_holes, 1))] = phases_rad
    between -= np.swapaxes(between, -1, -2).copy()
    a, b, c = corners.T
    return np.angle(np.exp(1j * (between[..., a, b] + between[..., b, c] + between[..., c, a])))


def write_oifits(path, star, holes_m, corners, phases_rad, errors_rad, wavelength_um, **more):
    """`holes_m` are on the sky; `phases_rad` has a row for each triangle."""
    first, second = (holes_m[corners[:, k + 1]] - holes_m[corners[:, k]] for k in (0, 1))
    instrument, n_rows = {"INSNAME": "CAMERA"}, len(corners)
    centres_m = 1e-6 * np.atleast_1d(wavelength_um)
    closure_table = table(
        "OI_T3",
        instrument,
        TARGET_ID=np.ones(n_rows, dtype=int),
        MJD=np.full(n_rows, more.get("mjd", 59000.0)),
        T3PHI=np.degrees(phases_rad),
        T3PHIERR=np.degrees(np.broadcast_to(errors_rad, phases_rad.shape)),
        U1COORD=first[:, 0],
        V1COORD=first[:, 1],
        U2COORD=second[:, 0],
        V2COORD=second[:, 1],
        STA_INDEX=more.get("stations", corners + 1),
        FLAG=more.get("flags", np.zeros(n_rows, dtype=bool)),
    )
    hdus = [
        fits.PrimaryHDU(header=fits.Header({"CONTENT": "OIFITS2"})),
        table("OI_TARGET", TARGET_ID=[1], TARGET=[star]),
        table("OI_WAVELENGTH", instrument, EFF_WAVE=centres_m, EFF_BAND=0 * centres_m),
        closure_table,
    ]
    fits.HDUList(hdus).writeto(path, overwrite=True)
    return path


def write_kernel_file(path, uv_m, kernel, header, *hdus, images=None):
    model = [
        table("UV-PLANE", UUC=uv_m[:, 0], VVC=uv_m[:, 1], RED=np.ones(len(uv_m))),
        fits.ImageHDU(kernel, name="KER-MAT"),
    ]
    primary = fits.PrimaryHDU(images, fits.Header(header))
    fits.HDUList([primary, *model, *hdus]).writeto(path, overwrite=True)
    return path


def write_v1(path, star, uv_m, kernel, values_rad, theta_deg, wavelength_um, images=None, **hdus):
    """`values_rad` is (frames, channels, kernels). KP_SIGM=... makes the HDU KP-SIGM."""
    centres_m = 1e-6 * np.atleast_1d(wavelength_um)
    return write_kernel_file(
        path,
        uv_m,
        kernel,
        {"CONTENT": "KPFITS1", "CALFLAG": "False", "OBJECT": star},
        fits.ImageHDU(values_rad, name="KP-DATA"),
        table("CWAVEL", CWAVEL=centres_m, BWIDTH=0.05 * centres_m),
        fits.ImageHDU(np.broadcast_to(theta_deg, len(values_rad)).astype(float), name="DETPA"),
        *(fits.ImageHDU(array, name=name.replace("_", "-")) for name, array in hdus.items()),
        images=images,
    )


def write_xara(path, uv_m, kernel, wavelength_um, data_sets):
    """Each data set is a star's name, its values (frames, kernels), and XARA's DETPA."""
    header, hdus = {"SOFTWARE": "XARA", "CWAVEL": 1e-6 * wavelength_um}, []
    for number, (star, values_rad, detpa_deg) in enumerate(data_sets, 1):
        header[f"TARGET{number}"] = star
        ones = np.ones(len(values_rad))
        hdus.append(fits.ImageHDU(values_rad, name=f"KP-DATA{number}"))
        hdus.append(table(f"KP-INFO{number}", MJD=(59000 + number) * ones, DETPA=detpa_deg * ones))
    return write_kernel_file(path, uv_m, kernel, header, *hdus)
