"""The fast path for point sources agrees with the general one, with amplitudes and with a host."""

import numpy as np
import pytest
from arrays import observe

import kpwidgets as kp
from kpwidgets.base.sky import offsets_mas
from kpwidgets.fitting.scenes.model import SceneModel
from kpwidgets.phases.point_sources import Background, model_phases, phases_and_slopes
from kpwidgets.phases.scene_phases import hosted, scene_phases

HOSTS = [
    kp.Scene(),
    kp.Star(1.5, 0.4) + kp.ResolvedFlux(0.1),
    kp.Ring(4, 50, 30, dmag=2) + kp.Gaussian(3, 2, 0.5, 20, sep_mas=2, pa_deg=100),
]
SOURCES = np.array([[7.0, 40, 2], [12, 200, 3]])


@pytest.fixture(scope="module")
def white():
    return observe(kp.Scene())._white


def with_sources(host, sources):
    return sum((kp.Companion(*source) for source in sources), host)


@pytest.mark.parametrize("host", HOSTS)
def test_point_sources_on_a_host_leave_the_residuals_of_the_whole_scene(white, host):
    on_host = hosted(white, host)
    fast = on_host.residuals(model_phases(on_host, SOURCES[None]))
    general = white.residuals(scene_phases(white, with_sources(host, SOURCES)))
    assert np.abs(general).max() > 10
    assert fast == pytest.approx(general, abs=1e-6)


@pytest.mark.parametrize("host", HOSTS)
def test_analytic_and_numerical_derivatives_agree(white, host):
    ranges = {"sep_mas": (0, 30), "pa_deg": (0, 360), "dmag": (0, 10)}
    names = ("companion", "companion_2")
    bounds = {f"{name}.{key}": ranges[key] for name in names for key in ranges}
    model = SceneModel(with_sources(host, SOURCES), bounds)
    _, numerical = model.phases_and_slopes(white, model.point[None])
    _, analytic = phases_and_slopes(hosted(white, host), SOURCES[None])
    assert analytic.reshape(numerical.shape) == pytest.approx(numerical, abs=1e-4)


@pytest.mark.parametrize("host", HOSTS)
def test_the_linear_signal_is_that_of_a_very_faint_source(white, host):
    faint = np.array([[9.0, 300, 17.5]])  # a flux ratio of 10⁻⁷
    before = scene_phases(white, with_sources(host, SOURCES))
    after = scene_phases(white, with_sources(host, [*SOURCES, *faint]))
    background = Background(hosted(white, host), SOURCES)
    linear = background.phase_per_flux(offsets_mas(faint[:, 0], faint[:, 1]))
    assert linear == pytest.approx((after - before) * 1e7, abs=1e-4)


def test_a_hosts_free_parameters_absorb_their_own_signal():
    white = observe(kp.Star(1.02), noise=False)._white
    fixed = SceneModel(kp.Scene(kp.Star(1)), {}).as_host(white)
    free = SceneModel(kp.Scene(kp.Star(1)), {"star.diameter_mas": (0, 5)}).as_host(white)
    assert Background(free).chi2 < 1e-3 * Background(fixed).chi2
