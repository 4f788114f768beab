"""Wide fields, many channels and amplitudes: beside the first release, pmoired and virgil-astro.

Every contestant runs in a process of its own on one core, and ours fits freshly read data each
time. The drivers in ``peers/drivers`` say what each peer is given.
"""

import os
from contextlib import contextmanager
from itertools import pairwise

import numpy as np

import kpwidgets as kp
from benchmarks import release
from benchmarks.peers.environments import PMOIRED, VIRGIL, drive_ours

N_ROUNDS = 2
SAME_FIT_MAS = 0.1
PMOIRED_STRIDE = 3  # a ninth of its starts are timed
# Steps of 2 mas, which is λ/2B. Steps of 2.5 and 3 mas miss AX Cir's companion.
VIRGIL_STEP_MAS = 2
CHANNEL_COUNTS = (16, 160, 1600)


@contextmanager
def one_core():
    """Keep this process and its children to one core, since JAX obeys no limit on threads."""
    if not hasattr(os, "sched_setaffinity"):
        print("This system cannot keep a process to one core, so each may use them all.\n")
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _first_file(name):
    return str(kp.datasets.fetch(name)[0])


def _offset_mas(report):
    return kp.Companion(*report["companion"]).offset_mas


def _answer(report):
    sep_mas, pa_deg, dmag = report["companion"]
    words = f"{sep_mas:.3f} mas, {pa_deg:.2f}°, Δmag {dmag:.2f}"
    if report.get("diameter_mas"):
        words += f", star {report['diameter_mas']:.3f} mas"
    return words


def _print_row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def _print_heads(*heads):
    _print_row(*heads)
    print("|---" * len(heads) + "|")


def _print_comparison(job, beside, theirs, ours, target, allowed_mas=SAME_FIT_MAS, time="seconds"):
    speed_up = theirs[time] / ours[time]
    apart_mas = np.linalg.norm(_offset_mas(theirs) - _offset_mas(ours))
    if apart_mas > allowed_mas:
        verdict = "ANSWERS DIFFER"
    elif speed_up < target:
        verdict = "MISSED"
    else:
        verdict = "met"
    _print_row(
        job,
        beside,
        f"{theirs[time]:.3g} s",
        f"{ours[time]:.3g} s",
        f"{speed_up:,.1f}×",
        f"{target}×",
        _answer(theirs),
        _answer(ours),
        f"{apart_mas:.3f} ({allowed_mas:g}) mas",
        verdict,
    )


def _quickest(reports):
    return min(reports, key=lambda report: report["seconds"])


def beside_release(job, **arguments):
    then, now = [], []
    with release.unpacked() as released:
        for _ in range(N_ROUNDS):  # in turn, so that a busy machine slows both alike
            then.append(drive_ours("read_and_search", folder=released, **arguments))
            now.append(drive_ours("read_and_search", **arguments))
    both = _quickest(then), _quickest(now)
    _print_comparison(job, release.RELEASE, *both, target=10)
    _print_comparison(
        "The same, with reading", release.RELEASE, *both, target=10, time="seconds_with_reading"
    )


def beside_pmoired():
    job = {"path": _first_file("ax-cir"), "max_sep_mas": 36}
    ours = drive_ours("read_and_search", **job, amplitudes=True)
    theirs = PMOIRED.run(
        "search", **job, stride=PMOIRED_STRIDE, near_mas=_offset_mas(ours).tolist()
    )
    beside = f"{PMOIRED}, scaled from {theirs['n_timed']} of {theirs['n_starts']} starts"
    _print_comparison("AX Cir with amplitudes, to 36 mas", beside, theirs, ours, target=500)


def beside_virgil():
    job = {"path": _first_file("ax-cir"), "max_sep_mas": 50}
    n_steps = 2 * job["max_sep_mas"] // VIRGIL_STEP_MAS + 1
    for grid, description in (
        ("likelihood_grid", f"{n_steps}² × 20 fluxes"),
        ("linear_flux_grid", f"{n_steps}²"),
    ):
        ours = drive_ours("read_and_search", **job, amplitudes=True)
        theirs = VIRGIL.run(grid, **job, n_steps=n_steps, diameter_mas=ours["diameter_mas"])
        _print_comparison(
            "AX Cir with amplitudes, to 50 mas",
            f"{VIRGIL}, `{grid}` alone, compiled, {description}",
            theirs,
            ours,
            target=3,
            allowed_mas=VIRGIL_STEP_MAS,
        )


def channels(job, amplitudes):
    """Print what each tenfold step in the channels of a simulated night costs."""
    reports = drive_ours("search_channels", counts=CHANNEL_COUNTS, amplitudes=amplitudes)["fits"]
    for few, many in pairwise(reports):
        ratio = many["seconds"] / few["seconds"]
        if max(few["error_mas"], many["error_mas"]) > SAME_FIT_MAS:
            verdict = "WRONG POSITION"
        elif ratio > 10:
            verdict = "MISSED"
        else:
            verdict = "met"
        _print_row(
            job,
            f"{few['n_channels']} → {many['n_channels']}",
            f"{few['seconds']:.3g} → {many['seconds']:.3g} s",
            f"{ratio:.1f}×",
            "at most 10×",
            verdict,
        )


def run():
    with one_core():
        times = "Theirs", "Ours", "Speed-up", "Target"
        _print_heads("Job", "Beside", *times, "Their answer", "Our answer", "Apart (allowed)", "")
        beside_release(
            "ο Leo, one night of `GRAVITY_SC`, to 60 mas",
            path=_first_file("omicron-leo"),
            max_sep_mas=60,
            instrument="GRAVITY_SC",
        )
        beside_release("β Lyr, over the default range", path=_first_file("beta-lyr"))
        beside_pmoired()
        beside_virgil()
        print()
        _print_heads("A simulated night, to 40 mas", "Channels", "Time", "Ratio", "Target", "")
        channels("Closure phases alone", amplitudes=False)
        channels("With amplitudes", amplitudes=True)
