"""Image-plane files, written here from each writer's formula."""

import numpy as np
from astropy.io import fits

import kpwidgets as kp
from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.datasets import simulated_binary

SOURCE = kp.Companion(83, 310, 5)
ERROR_RAD = 0.002


def kernels():
    """Yield each sky angle's frequencies (per mas) and kernel matrix."""
    for snapshot in simulated_binary().snapshots:
        kernel = snapshot.projection @ snapshot.operator / 3
        yield snapshot.uv_m * RAD_PER_MAS / 2.124e-6, kernel


def write_implane(path, writer="pynrm", side=64, pixel_mas=6.0, change=None):
    steps = (np.arange(side) - (side / 2 if writer == "pynrm" else (side - 1) / 2)) * pixel_mas
    offsets = np.stack(np.meshgrid(-steps, steps), axis=-1)  # east is decreasing column
    planes, values, rng = [], [], np.random.default_rng(0)
    for uv, kernel in kernels():
        angles = 2 * np.pi * np.moveaxis(offsets @ uv.T, -1, 0)
        visibility = 1 + SOURCE.flux_ratio * np.exp(-2j * np.pi * uv @ SOURCE.offset_mas)
        planes += list(np.tensordot(kernel, -np.sin(angles), 1))
        values += list(kernel @ np.angle(visibility) + rng.normal(0, ERROR_RAD, len(kernel)))
        if writer == "pynrm":
            planes += list(np.cos(angles[:5]) - 1)
            values += [0.3] * 5
    cards = {"SUBARR": 128, "RAD_PIX": 4.8e-8} if writer == "pynrm" else {"WAVL": 2.124e-6}
    header = fits.Header({"PXSCALE": pixel_mas, "SIMULATE": True, **cards})
    hdus = fits.HDUList(
        [
            fits.PrimaryHDU(np.float32(planes), header),
            fits.ImageHDU(np.array([values, np.full(len(values), ERROR_RAD)])),
        ]
    )
    if change:
        change(hdus)
    hdus.writeto(path)
    return path
