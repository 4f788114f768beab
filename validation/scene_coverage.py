"""Does a blind fit give back a simulated ring and planet, with intervals that cover the truth?"""

from dataclasses import replace

import numpy as np

import kpwidgets as kp
from kpwidgets.phases.blocks import SQUARED_VISIBILITIES
from validation.scenes import observed
from validation.trials import rate

SETUP = ("keck-9", 2.124, [0, 25, 50], 250)  # λ/B is about 50 mas
V2_ERROR = 0.01
STATED = 1 / 3  # the errors are stated as this share of their true size
BOUNDS = {
    "disc.radius_mas": (20, 200),
    "disc.inclination_deg": (0, 85),
    "disc.pa_deg": (0, 360),
    "disc.dmag": (0, 8),
    "planet.sep_mas": (20, 250),
    "planet.pa_deg": (0, 360),
    "planet.dmag": (2, 10),
}
# The fit starts far from every truth.
GUESS = kp.Scene(disc=kp.Ring(190, 5, 0, dmag=7), planet=kp.Companion(25, 0, dmag=9))
N_FITS = 40
N_CHAINS = 20
N_STEPS = 300


def random_scene(rng):
    """Return a ring and a planet, which may lie inside it, on it or outside it."""
    disc = kp.Ring(rng.uniform(50, 110), rng.uniform(30, 65), rng.uniform(0, 360), dmag=2.5)
    planet = kp.Companion(rng.uniform(60, 220), rng.uniform(0, 360), rng.uniform(4, 5))
    return kp.Scene(disc=disc, planet=planet)


def simulate(scene, rng, amplitudes):
    """Return noisy data of a scene, with errors that are stated too small."""
    star = observed(SETUP, rng, stated=STATED)
    if amplitudes:
        blocks = [kp.Block((_noisy_amplitudes(each, rng),)) for each in star.snapshots]
        star = replace(star, blocks=(*star.blocks, *blocks))
    return star.inject(scene)


def _noisy_amplitudes(phases, rng):
    identity = np.eye(len(phases.uv_m))
    return replace(
        phases,
        kind=SQUARED_VISIBILITIES,
        operator=identity,
        projection=identity,
        values_rad=rng.normal(1, V2_ERROR, len(identity)),
        covariance_rad2=(STATED * V2_ERROR) ** 2 * identity,
        wraps=False,
    )


def blind_fit(seed, amplitudes):
    """Return a random scene, and the blind fit to its simulated data."""
    rng = np.random.default_rng(seed)
    truth = random_scene(rng)
    data = simulate(truth, rng, amplitudes)
    return truth, kp.fit_scene(data, GUESS, BOUNDS, progress=False)


def offsets(values, truth):
    """Return values (..., 7) minus the true ones, with the angles wrapped to ±180°."""
    differences = values - np.array([truth.parameters[name] for name in BOUNDS])
    is_angle = [name.endswith("pa_deg") for name in BOUNDS]
    return np.where(is_angle, (differences + 180) % 360 - 180, differences)


def pulls(truth, fit):
    """Return (found − true)/error for each parameter."""
    found = np.array([fit.parameters[name] for name in BOUNDS])
    return offsets(found, truth) / [fit.errors[name] for name in BOUNDS]


def ranks(truth, fit):
    """Return the share of the posterior that lies below each true value."""
    samples = kp.sample(fit.data, fit, n_steps=N_STEPS, seed=0, progress=False).samples
    return np.mean(offsets(samples[:, : len(BOUNDS)], truth) < 0, axis=0)


def run():
    """Print how often the search succeeds, and how often the intervals hold the truth."""
    for amplitudes in (False, True):
        trials = [blind_fit(seed, amplitudes) for seed in range(N_FITS)]
        sizes = np.abs([pulls(*trial) for trial in trials])
        from_middle = np.abs([ranks(*trial) - 0.5 for trial in trials[:N_CHAINS]])
        print("With amplitudes" if amplitudes else "Phases alone")
        print(f"  Both found, every parameter within 5σ: {np.sum(sizes.max(axis=1) < 5)}/{N_FITS}")
        print(f"  The fit's 68% and 95% intervals: {rate(sizes < 1)}, {rate(sizes < 1.96)}")
        print(f"  The posterior's: {rate(from_middle < 0.3413)}, {rate(from_middle < 0.475)}")
