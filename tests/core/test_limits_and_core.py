"""A contrast curve is the core's σ_c, although it is computed on whitened data."""

import numpy as np
import pytest

import kpwidgets as kp
from kpwidgets import core
from kpwidgets.base.sky import RAD_PER_MAS, offsets_mas

WAVELENGTH_UM = 2.2


def test_the_contrast_map_is_sigma_times_the_cores_error():
    mask = kp.Pupil.named("keck-9")
    # Fourier phases with unequal and correlated errors, so that the kernel's basis matters.
    mixing = np.random.default_rng(0).normal(0, 1e-3, (36, 36)) * np.linspace(0.2, 3, 36)
    covariance_rad2 = mixing @ mixing.T
    of_kernel_rad2 = mask.kernel @ covariance_rad2 @ mask.kernel.T
    data = kp.KernelPhases.from_kernel(
        mask.baselines_m, mask.kernel, np.zeros(28), of_kernel_rad2, WAVELENGTH_UM
    )
    curve = kp.contrast_curve(data, sigma=3)

    kernel, variance_rad2 = core.independent_kernel(mask.kernel, covariance_rad2)
    uv_per_mas = mask.baselines_m / (WAVELENGTH_UM * 1e-6) * RAD_PER_MAS
    phases_rad = core.companion_phase(uv_per_mas, offsets_mas(curve.sep_mas[:, None], curve.pa_deg))
    flux_error = core.contrast_error(phases_rad @ kernel.T, variance_rad2)
    assert curve.dmag_map == pytest.approx(-2.5 * np.log10(3 * flux_error), abs=1e-3)
