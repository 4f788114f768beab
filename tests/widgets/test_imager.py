"""ImageExplorer, without a browser."""

import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

import kpwidgets as kp
from kpwidgets.datasets import simulated_binary


def test_the_image_does_not_depend_on_the_way_there():
    explorer = kp.ImageExplorer()
    for settings in ({"alpha": 30}, {"alpha": 1e6}, {"prior_flux": 0.2}, {"alpha": 500}):
        explorer.update(**settings)
    direct = kp.maxent(explorer.data, alpha=500, prior_flux=0.2)
    assert explorer.image.flux == pytest.approx(direct.flux, rel=1e-5)


def test_the_controls_set_the_traits():
    explorer = kp.ImageExplorer()
    explorer._prior.value = -2  # the sliders of the prior flux and α hold the logarithm
    explorer._field.value = 400
    assert explorer.alpha is None
    assert explorer.image.chi2_reduced == pytest.approx(1, abs=1e-4)
    explorer._alpha.value = 4
    explorer._n_sources.value = 1
    assert (explorer.alpha, explorer.prior_flux, explorer.field_mas) == (1e4, 0.01, 400)
    assert explorer._whole.sources.x == pytest.approx([108.8], abs=3)
    assert not explorer.error
    assert f"{explorer.image.chi2_reduced:.2f}" in explorer._readout.value


def test_a_bad_setting_changes_nothing():
    explorer = kp.ImageExplorer()
    image = explorer.image
    for settings in ({"field_mas": 300, "prior_flux": 7}, {"fit": "it"}, {"stretch": "log"}):
        with pytest.raises(kp.InputError):
            explorer.update(**settings)
    assert explorer.image is image
    assert explorer.field_mas is None
    explorer.alpha = image.alpha
    assert explorer.image.flux == pytest.approx(image.flux, rel=1e-5)


def test_other_data_resets_what_does_not_suit_it():
    data = simulated_binary()
    explorer = kp.ImageExplorer(data, field_mas=400, fit=kp.fit_companions(data))
    explorer.data = simulated_binary(dmag=20)
    assert explorer.field_mas == 400
    assert np.isinf(explorer.image.alpha)
    assert "fitted to other data" in explorer.notes[-1]
    snapshot = data.snapshots[0]  # on baselines 100 times as long, its resolution is far finer
    explorer.data = kp.KernelPhases.from_kernel(
        100 * snapshot.uv_m, snapshot.operator, snapshot.values_rad, np.full(84, 1e-4), 2.1
    )
    assert explorer.field_mas is None
    assert explorer.fit is None
    assert explorer._field.value == pytest.approx(explorer.image.field_mas)


def test_code_state_and_export_give_the_same_image(tmp_path):
    data = simulated_binary(seed=3)
    explorer = kp.ImageExplorer(data, fit=kp.fit_companions(data), field_mas=400, stretch="sqrt")
    explorer.alpha = 900
    script = explorer.code() + "print(image.total_flux)"
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert float(printed.split()[-1]) == pytest.approx(explorer.image.total_flux, rel=1e-6)
    for name in ("a.json", "a.fits", "a.ecsv", "a.png"):
        explorer.export(tmp_path / name)
    assert fits.getdata(tmp_path / "a.fits")[:, ::-1] == pytest.approx(explorer.image.flux)
    restored = kp.ImageExplorer()
    restored.load(tmp_path / "a.json")
    assert restored.image.flux == pytest.approx(explorer.image.flux, rel=1e-5)
    assert restored.fit.data is restored.data
