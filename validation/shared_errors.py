"""False alarms and intervals on simulated nights whose errors do not average down.

The image sets are drawn directly as phases, with no help from the package's simulator or models.
"""

from functools import partial

import numpy as np

import kpwidgets as kp
from validation.real_nights import METHODS
from validation.statistics import inside_fit, inside_posterior
from validation.trials import pulls, rate, run_trials

KINDS = ("none", "drift", "step", "position")
ROTATIONS_DEG = (0, 40)
MAX_SEP_MAS = 200
WAVELENGTH_UM = 2.124
N_FRAMES = 12
NOISE_RAD = 0.003  # of a set's mean, on each baseline

_PUPIL = kp.Pupil.named("keck-9")
_CLOSURE = _PUPIL.closure_matrix
_INDEPENDENT = np.linalg.svd(_CLOSURE)[0][:, :28].T
_N_BASELINES = _CLOSURE.shape[1]
_IS_TARGET = np.arange(13) % 2 == 1  # six target sets between seven calibrator sets


def systematic_errors_rad(kind, rng):
    """Return each set's error on each baseline, a few times as large as the noise."""
    n_sets = len(_IS_TARGET)

    def patterns(count):
        return rng.normal(0, NOISE_RAD, (count, _N_BASELINES))

    if kind == "drift":  # a random walk, and a slower one that only the target sees
        of_all = np.cumsum(patterns(n_sets), axis=0)
        return of_all + _IS_TARGET[:, None] * np.cumsum(patterns(n_sets), axis=0)
    if kind == "step":  # the instrument changes for the target, and no calibrator shows it
        return 3 * _IS_TARGET[:, None] * patterns(1)
    if kind == "position":  # the calibrators are dithered, and the target stays on one spot
        pixels = rng.normal(0, 0.5, (n_sets, 2))
        pixels[_IS_TARGET] = pixels[1] + rng.normal(0, 0.03, (_IS_TARGET.sum(), 2))
        waves = np.cos(pixels @ rng.normal(0, 1.5, (2, 20)) + rng.uniform(0, 2 * np.pi, 20))
        return waves @ patterns(20)
    return np.zeros((n_sets, _N_BASELINES))


def night(seed, kind, rotation_deg=0, companion=None, mjd=60_000.0):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    errors_rad = rng.normal(0, 0.03, _N_BASELINES) + systematic_errors_rad(kind, rng)
    sets = []
    for number, is_target in enumerate(_IS_TARGET):
        uv_m = _PUPIL.turned(rotation_deg * number / 12).baselines_m
        noise_rad = rng.normal(0, NOISE_RAD * N_FRAMES**0.5, (N_FRAMES, _N_BASELINES))
        phases_rad = errors_rad[number] + noise_rad
        if companion and is_target:
            turns = uv_m @ companion.offset_mas * np.pi / 648 / WAVELENGTH_UM
            phases_rad += np.angle(1 + companion.flux_ratio * np.exp(-2j * np.pi * turns))
        role = "target" if is_target else "calibrator"
        channel_um = np.full(_N_BASELINES, WAVELENGTH_UM), np.zeros(_N_BASELINES)
        geometry = uv_m, *channel_um, _CLOSURE, True, _INDEPENDENT
        values_rad = phases_rad @ _CLOSURE.T
        when = {"mjd": mjd + number / 100, "simulated": True}
        sets.append(kp.ImageSet(f"set {number}", role, role, values_rad, *geometry, **when))
    return sets


def fitted(sets, method="poise"):
    data = kp.calibrate(sets, method, max_sep_mas=MAX_SEP_MAS, check=False)
    return kp.fit_companions(data, max_sep_mas=MAX_SEP_MAS)


def _setting(seed):
    """Take the methods and the rotations in turn."""
    return METHODS[seed % 3], ROTATIONS_DEG[seed // 3 % 2]


def false_alarm(kind, seed):
    method, rotation_deg = _setting(seed)
    return fitted(night(seed, kind, rotation_deg), method).false_alarm


def intervals(kind, seed):
    """Return whether the fit, the posterior and the bootstrap hold the truth in 1σ and in 2σ."""
    method, rotation_deg = _setting(seed)
    rng = np.random.default_rng(seed)
    true = kp.Companion(rng.uniform(60, 170), rng.uniform(0, 360), rng.uniform(3.5, 4.5))
    fit = fitted(night(seed, kind, rotation_deg, true), method)
    (resampled,) = kp.bootstrap(fit.data, fit, n_draws=100, seed=seed, progress=False).companions
    by_bootstrap = np.abs(pulls(resampled, true)) < [[1], [2]]
    return [inside_fit(fit, true), inside_posterior(fit, true, seed), by_bootstrap]


def run():
    print("| Error | Method | Nights | Under 0.05 | Under 0.01 |\n|---|---|---|---|---|")
    for kind in KINDS:
        found = run_trials(partial(false_alarm, kind), 1200, first_seed=1_200_000)
        for number, method in enumerate(METHODS):
            own = found[number :: len(METHODS)]
            print(f"| {kind} | {method} | {len(own)} | {rate(own < 0.05)} | {rate(own < 0.01)} |")
    print("\n| Error | Nights | Fit, 1σ | 2σ | Posterior, 1σ | 2σ | Bootstrap, 1σ | 2σ |")
    print("|---" * 8 + "|")
    for kind in KINDS:
        hits = run_trials(partial(intervals, kind), 120, first_seed=1_200_000)
        rates = [rate(hits[:, source, level]) for source in range(3) for level in range(2)]
        print(f"| {kind} | {len(hits)} | {' | '.join(rates)} |", flush=True)
