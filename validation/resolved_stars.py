"""False and missed companions beside resolved stars, by default and with amplitudes.

The simulated array is the tests' own: four telescopes, with λ/B near 3 mas.
"""

import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import kpwidgets as kp
from validation.trials import pulls, rate, run_trials

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from arrays import observe

FIRST_SEED = 1_000_000  # development used seeds under 10,000
MAX_SEP_MAS = 30
IN_PLACE_MAS = 0.75  # λ/4B
MODES = ("Default", "With amplitudes")


def both_fits(scene, rng):
    """Observe a scene for 1, 3 or 6 exposures, with amplitudes up to 10% off, and fit it twice."""
    data = observe(
        scene,
        n_times=rng.choice([1, 3, 6]),
        miscalibration=rng.choice([0, 0.02, 0.1]),
        wavelength_um=np.linspace(1.55, 1.75, rng.choice([3, 6, 12])),
        seed=rng,
    )
    versions = (data.with_amplitudes(False), data)
    return [kp.fit_companions(each, max_sep_mas=MAX_SEP_MAS) for each in versions]


def single_star(diameters_mas, seed):
    rng = np.random.default_rng(seed)
    star = kp.Star(rng.uniform(*diameters_mas), limb_darkening=rng.uniform(0, 0.6))
    fits = both_fits(star + kp.ResolvedFlux(rng.choice([0, 0.05])), rng)
    return [[fit.false_alarm < 0.05, fit.detected] for fit in fits]


def pair(seed):
    rng = np.random.default_rng(seed)
    star = kp.Star(rng.uniform(0, 2.5))
    position = rng.uniform(3, 28), rng.uniform(0, 360)
    diameter_mas = star.diameter_mas * rng.uniform(0, 0.7)
    truth = kp.Companion(*position, dmag=rng.uniform(0.2, 4), diameter_mas=diameter_mas)
    outcomes = []
    for fit in both_fits(star + truth, rng):
        found = fit.companions[0]
        in_place = np.linalg.norm(found.offset_mas - truth.offset_mas) < IN_PLACE_MAS
        outcomes.append([fit.detected, in_place, abs(pulls(found, truth)[2])])
    return outcomes


def simulated():
    print(
        "| Simulated single stars | Trials | Fit | Under 0.05 | Detected |\n|---|---|---|---|---|"
    )
    for name, diameters_mas in (("Up to 2.5 mas", (0, 2.5)), ("3.5 to 9 mas", (3.5, 9))):
        outcomes = run_trials(partial(single_star, diameters_mas), 200, FIRST_SEED)
        for mode, (under, detected) in zip(MODES, outcomes.transpose(1, 2, 0), strict=True):
            print(f"| {name} | {len(under)} | {mode} | {rate(under)} | {detected.sum()} |")

    print("\n| Simulated pairs | Trials | Detected in place | Elsewhere | Δmag within 1σ | 2σ |")
    print("|---|---|---|---|---|---|")
    outcomes = run_trials(pair, 150, FIRST_SEED).transpose(1, 2, 0)
    for mode, (detected, in_place, misses) in zip(MODES, outcomes, strict=True):
        is_right = detected * in_place > 0
        counts = f"{is_right.sum()} | {int(detected.sum()) - is_right.sum()}"
        coverage = f"{rate(misses[is_right] < 1)} | {rate(misses[is_right] < 2)}"
        print(f"| {mode} | {len(detected)} | {counts} | {coverage} |")


def real_pairs():
    for path in sorted(kp.datasets.fetch("omicron-leo")):
        yield kp.read(path, instrument="GRAVITY_SC", amplitudes=True)
    for name in ("94-aqr", "delta-sco", "iota-peg", "hd142527"):
        yield kp.read(kp.datasets.fetch(name), amplitudes=True)
    yield kp.read(kp.datasets.fetch("ax-cir")[0], amplitudes=True)


def less_its_pair(data):
    """Return what the best pair leaves of some data, as if it were a single point's."""
    signals = data._observables(kp.fit_companions(data))
    return data._map_snapshots(lambda s: replace(s, values_rad=s.values_rad - next(signals)))


def real_residuals():
    print("\n| A real pair, less its fit | Default | With amplitudes |\n|---|---|---|")
    for data in real_pairs():
        left = less_its_pair(data)
        fits = [kp.fit_companions(each) for each in (left.with_amplitudes(False), left)]
        cells = [f"{fit.sigma:.1f}σ" + (", detected" if fit.detected else "") for fit in fits]
        print(f"| {data.target} | {' | '.join(cells)} |")


def run():
    simulated()
    real_residuals()
