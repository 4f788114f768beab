"""Plain simulations written from the OIFITS definitions, with no code from the package."""

import json
import subprocess
import sys
from itertools import combinations

import numpy as np
from astropy.io import fits

import kpwidgets as kp

MAS = np.pi / 180 / 3600e3
NIRISS_M = np.array(
    [
        (0, -2.64),
        (-2.28631, 0),
        (2.28631, -1.32),
        (-2.28631, 1.32),
        (-1.14315, 1.98),
        (2.28631, 1.32),
        (1.14315, 1.98),
    ]
)


def random_mask(n_holes, rng):
    holes = []
    while len(holes) < n_holes:
        hole = rng.uniform(-4, 4, 2)
        if np.hypot(*hole) < 4 and all(np.hypot(*(hole - other)) > 0.9 for other in holes):
            holes.append(hole)
    return np.array(holes)


def turned(points, angle_deg):
    c, s = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return points @ np.array([[c, s], [-s, c]])


def plain_visibility(uv_m, sources, wavelength_um, bandwidth_um=0.0):
    """Average over the channel by brute force, evenly in wavenumber."""
    steps = (np.arange(201) - 100) / 201 if bandwidth_um else np.zeros(1)
    wavenumbers = (1 + steps * bandwidth_um / wavelength_um) / (wavelength_um * 1e-6)
    total = np.ones(len(uv_m), dtype=complex)
    for sep_mas, pa_deg, dmag in sources:
        east, north = np.sin(np.radians(pa_deg)), np.cos(np.radians(pa_deg))
        path_m = sep_mas * MAS * (uv_m[:, 0] * east + uv_m[:, 1] * north)
        total += 10 ** (-0.4 * dmag) * np.exp(-2j * np.pi * np.outer(path_m, wavenumbers)).mean(1)
    return total


def observe(
    holes_m,
    sources=(),
    error_deg=0.5,
    rng=None,
    angles_deg=(0,),
    wavelength_um=2.2,
    bandwidth_um=0.0,
):
    """Return the arguments of `from_closure_phases`. Noise, if `rng` is given, is per baseline."""
    a, b, c = np.array(list(combinations(range(len(holes_m)), 3))).T
    rows = []
    for number, angle_deg in enumerate(angles_deg):
        holes = turned(holes_m, angle_deg)
        uv1, uv2 = holes[b] - holes[a], holes[c] - holes[b]
        first, second, third = (
            plain_visibility(uv, sources, wavelength_um, bandwidth_um)
            for uv in (uv1, uv2, uv1 + uv2)
        )
        bispectrum = first * second * third.conj()
        if rng is not None:
            noise = rng.normal(0, np.radians(error_deg) / np.sqrt(3), (len(holes),) * 2)
            bispectrum *= np.exp(1j * (noise[a, b] + noise[b, c] - noise[a, c]))
        rows.append((uv1, uv2, np.angle(bispectrum), np.full(len(a), 60000.1 + number / 100)))
    uv1, uv2, phases, mjd = (np.concatenate(part) for part in zip(*rows, strict=True))
    return {
        "uv1_m": uv1,
        "uv2_m": uv2,
        "phases_rad": phases,
        "errors_rad": np.full(len(phases), np.radians(error_deg)),
        "wavelength_um": wavelength_um,
        "bandwidth_um": bandwidth_um,
        "mjd": mjd,
    }


def closure_data(*args, **options):
    return kp.KernelPhases.from_closure_phases(**observe(*args, **options))


def table_hdu(name, columns, **header):
    made = []
    for key, values in columns.items():
        values = np.asarray(values)
        code = {"b": "L", "i": "J", "f": "D", "U": "64A"}[values.dtype.kind]
        repeat = str(values.shape[1]) if values.ndim > 1 else ""
        made.append(fits.Column(key, repeat + code, array=values))
    return fits.BinTableHDU.from_columns(made, fits.Header(header), name=name)


def oifits_hdus(observed, target="Test star", **t3_columns):
    """Return a minimal OIFITS file, with useless station numbers and no OI_ARRAY."""
    n_rows = len(observed["uv1_m"])
    columns = {
        "TARGET_ID": np.ones(n_rows, dtype=int),
        "MJD": observed["mjd"],
        "T3PHI": np.degrees(observed["phases_rad"]),
        "T3PHIERR": np.degrees(observed["errors_rad"]),
        "U1COORD": observed["uv1_m"][:, 0],
        "V1COORD": observed["uv1_m"][:, 1],
        "U2COORD": observed["uv2_m"][:, 0],
        "V2COORD": observed["uv2_m"][:, 1],
        "STA_INDEX": np.zeros((n_rows, 3), dtype=int),
        "FLAG": np.zeros(np.shape(observed["phases_rad"]), dtype=bool),
        **t3_columns,
    }
    channels = {
        "EFF_WAVE": np.atleast_1d(observed["wavelength_um"]) * 1e-6,
        "EFF_BAND": np.ones(np.size(observed["wavelength_um"])) * observed["bandwidth_um"] * 1e-6,
    }
    names = np.atleast_1d(target)
    return fits.HDUList(
        [
            fits.PrimaryHDU(),
            table_hdu("OI_TARGET", {"TARGET_ID": 1 + np.arange(len(names)), "TARGET": names}),
            table_hdu("OI_WAVELENGTH", channels, INSNAME="CAMERA"),
            table_hdu("OI_T3", columns, INSNAME="CAMERA"),
        ]
    )


def random_binary(seed):
    """Return data and truth: 4 to 18 holes, from dmag 0.1 down to a signal-to-noise of 10."""
    rng = np.random.default_rng(seed)
    n_holes = int(rng.integers(4, 19))
    holes = random_mask(n_holes, rng)
    n_epochs = -(-30 // ((n_holes - 1) * (n_holes - 2)))
    setup = {"angles_deg": 23.0 * np.arange(n_epochs), "bandwidth_um": rng.choice([0, 0.1])}
    error_deg = 10 ** rng.uniform(-1.3, 0.3)
    blank = closure_data(holes, error_deg=error_deg, **setup)
    place = rng.uniform(0.7, 4) * blank.resolution_mas, rng.uniform(0, 360)
    signal = np.sqrt(closure_data(holes, [(*place, 10)], error_deg, **setup).chi2())
    faintest = max(10 + 2.5 * np.log10(signal / 10), 0.1)
    truth = (*place, rng.choice([0.1, rng.uniform(0.1, faintest), faintest], p=[0.25, 0.5, 0.25]))
    return closure_data(holes, [truth], error_deg, rng, **setup), kp.Companion(*truth)


def run_code(widget, expression):
    """Run a widget's code in a fresh process, and return the value of `expression` there."""
    code = f"{widget.code()}\nimport json\nprint('RESULT', json.dumps({expression}))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.rpartition("RESULT")[2])
