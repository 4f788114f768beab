"""The detection map against the paper's σ_c and Φ_m (section 3.1)."""

import numpy as np
import pytest

import kpwidgets as kp
from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.core.contrast import companion_phase, contrast_error
from kpwidgets.core.kernel import independent_kernel
from kpwidgets.fitting.detection_map import scan
from kpwidgets.fitting.search_range import choose_range
from kpwidgets.phases.point_sources import Background

WAVELENGTH_UM = 2.2
PUPIL = kp.Pupil.named("keck-9")
UV_PER_MAS = PUPIL.baselines_m * RAD_PER_MAS / (WAVELENGTH_UM * 1e-6)


@pytest.fixture(scope="module")
def observation():
    """Simulated Fourier phases of a faint companion with correlated noise, and their covariance."""
    rng = np.random.default_rng(0)
    mixing_rad = rng.normal(0, 2e-4, (len(UV_PER_MAS),) * 2)
    noise_rad = mixing_rad @ rng.normal(size=len(UV_PER_MAS))
    signal_rad = 2e-3 * companion_phase(UV_PER_MAS, np.array([90.0, -60.0]))
    return signal_rad + noise_rad, mixing_rad @ mixing_rad.T


@pytest.fixture(scope="module")
def scanned(observation):
    phases_rad, covariance_rad2 = observation
    kernel = PUPIL.kernel
    data = kp.KernelPhases.from_kernel(
        PUPIL.baselines_m,
        kernel,
        kernel @ phases_rad,
        kernel @ covariance_rad2 @ kernel.T,
        WAVELENGTH_UM,
    )
    return scan(Background(data._white), choose_range(data, 40, 250))


def test_the_flux_error_of_the_map_is_the_cores(observation, scanned):
    kernel, variance_rad2 = independent_kernel(PUPIL.kernel, observation[1])
    signal_rad = companion_phase(UV_PER_MAS, scanned.offsets) @ kernel.T
    expected = contrast_error(signal_rad, variance_rad2)
    assert 1 / scanned.strength == pytest.approx(expected, rel=1e-4)


def test_the_flux_of_the_map_is_the_weighted_mean_of_the_kernel_phases(observation, scanned):
    phases_rad, covariance_rad2 = observation
    kernel, variance_rad2 = independent_kernel(PUPIL.kernel, covariance_rad2)
    signal_rad = companion_phase(UV_PER_MAS, scanned.offsets) @ kernel.T
    error = contrast_error(signal_rad, variance_rad2)
    weighted_mean = error**2 * (signal_rad @ (kernel @ phases_rad / variance_rad2))
    flux_ratio = np.maximum(weighted_mean, 0)  # the map allows no negative source

    assert flux_ratio.max() > 1e-3
    assert scanned.map.flux_ratio[scanned.inside] == pytest.approx(flux_ratio, abs=1e-7)
    delta_chi2 = scanned.map.delta_chi2[scanned.inside]
    assert delta_chi2 == pytest.approx((flux_ratio / error) ** 2, rel=1e-4, abs=1e-3)
