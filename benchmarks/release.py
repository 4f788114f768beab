"""Today's speed beside a release's, on the same jobs in one run.

The release is unpacked from git. Each job runs in a new process, for each side in turn, so that a
busy machine slows both alike. A side's time is the least that it took, on one thread.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

RELEASE = "4e50b01"
MOST_TIME_RATIO = 1.1
N_PROCESSES = 4
SECONDS_PER_PROCESS = 1.0
ROOT = Path(__file__).parents[1]


def _fetched(kp, name):
    return kp.read(kp.datasets.fetch(name))


def _ab_dor(kp):
    paths = sorted(kp.datasets.fetch("abdor-frames"))
    return kp.extract(paths[:9], calibrators=paths[9:], progress=False)


def _lkca15(kp):
    night = kp.datasets.simulated_lkca15()
    return kp.calibrate(kp.extract(night, progress=False), check=False)


def _drag(designer):
    x_m, y_m = designer.pupil.holes_m[0]
    designer.move_hole(0, x_m + 1e-3, y_m)


def _command(*arguments):
    command = [sys.executable, "-m", "kpwidgets", *map(str, arguments)]
    subprocess.run(command, check=True, capture_output=True)


# For each job: what makes its input, which is not timed, and what is done with that input.
JOBS = {
    "Search `amical-simulated`": (
        lambda kp: _fetched(kp, "amical-simulated"),
        lambda kp, data: kp.fit_companions(data, max_sep_mas=500),
    ),
    "The same, as a whole process": (
        lambda kp: kp.datasets.fetch("amical-simulated")[0],
        lambda kp, path: _command("fit", path, "--max-sep", 500),
    ),
    "Read and search HD 142527": (
        lambda kp: kp.datasets.fetch("hd142527"),
        lambda kp, paths: kp.fit_companions(kp.read(paths)),
    ),
    "Three sources on the LkCa 15 night": (_lkca15, lambda kp, data: kp.fit_companions(data, 3)),
    # The release kept a search for each data object, so a copy is timed apart from a second call.
    "An image of that night": (_lkca15, lambda kp, data: kp.maxent(replace(data), progress=False)),
    "A second image of the same object": (
        _lkca15,
        lambda kp, data: kp.maxent(data, progress=False),
    ),
    "A posterior": (
        lambda kp: kp.fit_companions(_fetched(kp, "amical-simulated")),
        lambda kp, fit: kp.sample(fit.data, fit, seed=0, progress=False),
    ),
    "χ²-ratio limits": (
        lambda kp: _fetched(kp, "amical-simulated"),
        lambda kp, data: kp.contrast_curve(data, method="ratio"),
    ),
    "Limits by injection": (
        lambda kp: kp.datasets.simulated_binary(dmag=20),
        lambda kp, data: kp.contrast_curve(data, method="injection", progress=False),
    ),
    "Extract AB Dor's 43 cubes": (lambda kp: None, lambda kp, _: _ab_dor(kp)),
    "Calibrate them with POISE": (_ab_dor, lambda kp, sets: kp.calibrate(sets)),
    "The same, optimised": (_ab_dor, lambda kp, sets: kp.calibrate(sets, "optimised", check=False)),
    "The same, nearest": (_ab_dor, lambda kp, sets: kp.calibrate(sets, "nearest", check=False)),
    "Fit them, after POISE": (
        lambda kp: kp.calibrate(_ab_dor(kp), check=False),
        lambda kp, data: kp.fit_companions(replace(data), max_sep_mas=400),
    ),
    "A full pupil's kernel": (
        lambda kp: kp.Pupil.named("keck"),
        lambda kp, pupil: replace(pupil).kernel,  # a copy has nothing cached
    ),
    "Simulate a set": (lambda kp: None, lambda kp, _: kp.simulate("keck-9", progress=False)),
    "Optimise a mask of 5 holes": (
        lambda kp: None,
        lambda kp, _: kp.optimise_mask("naco-7", n_holes=5, progress=False),
    ),
    "Move a hole of `keck-18`": (lambda kp: kp.MaskDesigner("keck-18"), lambda kp, w: _drag(w)),
}


def least_seconds(name):
    """Time a job in this process, with whichever kpwidgets is first on the path."""
    import kpwidgets as kp

    prepare, job = JOBS[name]
    given = prepare(kp)
    job(kp, given)  # imports and caches
    times = []
    while sum(times) < SECONDS_PER_PROCESS:
        start = time.perf_counter()
        job(kp, given)
        times.append(time.perf_counter() - start)
    return min(times)


def seconds_in(folder, name):
    """Time a job in a new process, with the kpwidgets in `folder`."""
    settings = {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if data := os.environ.get("KPWIDGETS_DATA"):
        settings["KPWIDGETS_DATA"] = os.path.abspath(data)
    command = [sys.executable, "-P", __file__, name]
    return float(subprocess.check_output(command, cwd=folder, env=os.environ | settings))


@contextmanager
def unpacked():
    """Yield a temporary folder that holds the release's package."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "kpwidgets"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def run(*words):
    """Compare the jobs whose names hold one of `words`, or all of them."""
    print(f"| Job | {RELEASE} | Today | Ratio | |\n|---|---|---|---|---|")
    with unpacked() as released:
        for name in JOBS:
            if words and not any(word in name for word in words):
                continue
            pairs = [
                (seconds_in(released, name), seconds_in(ROOT, name)) for _ in range(N_PROCESSES)
            ]
            then_s, now_s = map(min, zip(*pairs, strict=True))
            verdict = "met" if now_s <= MOST_TIME_RATIO * then_s else "MISSED"
            times = f"{1000 * then_s:,.1f} ms | {1000 * now_s:,.1f} ms"
            print(f"| {name} | {times} | {now_s / then_s:.2f} | {verdict} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(least_seconds(sys.argv[1]))
