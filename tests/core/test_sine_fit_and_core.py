"""The fit of sines sums over rows and columns apart. It must agree with the core's plain sines."""

import numpy as np
import pytest

from kpwidgets.core.contrast import companion_phase
from kpwidgets.phases.sine_fit import fit_planes

PIXEL_MAS = 5.0


def offsets_mas(n_rows, n_columns):
    """Return each pixel's (row, column) offset from the centre."""
    axes = [(np.arange(n) - (n - 1) / 2) * PIXEL_MAS for n in (n_rows, n_columns)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


@pytest.mark.parametrize("shape", [(31, 31), (28, 35)])
def test_the_fitted_operator_gives_the_planes_back_through_the_core(shape):
    rng = np.random.default_rng(0)
    uv_per_mas = rng.uniform(-0.15, 0.15, (10, 2)) / PIXEL_MAS
    kernel = rng.normal(size=(4, 10))
    pixels_mas = offsets_mas(*shape)
    true = companion_phase(uv_per_mas, pixels_mas) @ kernel.T

    fit = fit_planes(np.moveaxis(true, -1, 0), PIXEL_MAS)

    window = np.exp(-fit.attenuation_per_mas2 * np.sum(pixels_mas**2, axis=-1, keepdims=True))
    fitted = window * (companion_phase(fit.frequencies / PIXEL_MAS, pixels_mas) @ fit.operator.T)
    assert np.std(fitted - true) < 0.005 * np.std(true)
