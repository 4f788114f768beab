"""Simulated data of a four-telescope array, with closure phases and squared visibilities."""

from dataclasses import replace
from itertools import combinations

import numpy as np

import kpwidgets as kp
from kpwidgets.base.sky import wrap_rad
from kpwidgets.phases.blocks import SQUARED_VISIBILITIES

STATIONS_M = np.array([[0.0, 0], [52, 14], [88, -47], [-21, -64]])


def observe(
    scene,
    *,
    stations_m=STATIONS_M,
    n_times=6,
    wavelength_um=(1.55, 1.65, 1.75),
    phase_error_deg=0.5,
    v2_error=0.01,
    miscalibration=0.0,
    noise=True,
    seed=0,
):
    """Return a night's data of a scene, with its amplitudes fitted.

    `miscalibration` is the rms of a factor on each baseline of each exposure, which the channels
    share and the stated errors leave out.
    """
    rng = np.random.default_rng(seed)
    wavelength_um = np.asarray(wavelength_um)
    bandwidth_um = np.ptp(wavelength_um) / max(len(wavelength_um) - 1, 1)
    a, b, c = np.transpose(list(combinations(range(len(stations_m)), 3)))
    blocks = []
    for step, angle in enumerate(np.linspace(-0.6, 0.6, n_times)):
        rotation = np.array([[np.cos(angle), 0.8 * np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        at_m = stations_m @ rotation
        blocks += kp.KernelPhases.from_closure_phases(
            at_m[b] - at_m[a],
            at_m[c] - at_m[b],
            np.zeros((len(a), len(wavelength_um))),
            np.radians(phase_error_deg),
            wavelength_um,
            bandwidth_um=bandwidth_um,
            mjd=60000.1 + 0.02 * step,
        ).blocks
    amplitudes = [kp.Block((_amplitudes(block.snapshots[0], v2_error),)) for block in blocks]
    exact = kp.KernelPhases((*blocks, *amplitudes), target="Test star").inject(scene)
    factors = {}

    def measured(snapshot):
        values = snapshot.values_rad
        draws = noise * rng.standard_normal(len(snapshot.uv_m))
        if not snapshot.is_amplitude:
            noise_rad = snapshot.operator @ draws * np.radians(phase_error_deg) / np.sqrt(3)
            return replace(snapshot, values_rad=wrap_rad(values + noise_rad))
        factor = factors.setdefault(snapshot.epoch, rng.normal(1, miscalibration, len(values)))
        return replace(snapshot, values_rad=factor * values + v2_error * draws)

    return exact._map_snapshots(measured)


def _amplitudes(phases, error):
    identity = np.eye(len(phases.uv_m))
    return replace(
        phases,
        kind=SQUARED_VISIBILITIES,
        operator=identity,
        projection=identity,
        values_rad=np.ones(len(identity)),
        covariance_rad2=error**2 * identity,
        wraps=False,
    )
