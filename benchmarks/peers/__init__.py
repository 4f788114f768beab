"""This project beside its peers: the same files, field and cores, in one run."""

import json
import tempfile
from dataclasses import dataclass
from functools import partial

import numpy as np

import kpwidgets as kp
from benchmarks.peers import inputs
from benchmarks.peers.environments import AMICAL, FOURIEVER, VIRGIL, child_environment, drive_ours
from benchmarks.timing import whole_process

_FIELD_MAS = 500


@dataclass(frozen=True)
class Comparison:
    """Two drivers' reports, and how far apart their answers are."""

    ours: dict
    theirs: dict
    difference: float
    allowed: float
    measure: str


def _binary():
    return str(kp.datasets.fetch("amical-simulated")[0])


def _same_companion(ours, theirs):
    """Compare in our error bars. The peers weight the triangles and smear the fringes otherwise."""
    apart = np.abs(np.subtract(ours["companion"], theirs["companion"])) / ours["errors"]
    return Comparison(ours, theirs, apart.max(), 1, "σ at most")


def _search(folder):
    job = {"path": _binary(), "max_sep_mas": _FIELD_MAS}
    return _same_companion(drive_ours("search", **job), VIRGIL.run("search", **job, n_steps=101))


def _search_with_fouriever(folder):
    job = {"path": str(inputs.with_telescope(_binary(), folder, "JWST")), "max_sep_mas": _FIELD_MAS}
    # At its default step of λ/2B its descents stay on their grid points, and miss the companion.
    quarter_mas = kp.read(job["path"]).resolution_mas / 4
    theirs = FOURIEVER.run("search", **job, min_sep_mas=quarter_mas, step_mas=40)
    return _same_companion(drive_ours("search", **job), theirs)


def _process(folder):
    def ours():
        command = "-m", "kpwidgets", "fit", _binary(), "--max-sep", _FIELD_MAS, "--json"
        seconds, megabytes, output = whole_process(*command, environment=child_environment())
        found = json.loads(output)["companions"][0]
        return {
            "process_seconds": seconds,
            "megabytes": megabytes,
            "companion": [found[name] for name in ("sep_mas", "pa_deg", "dmag")],
            "errors": [found[name] for name in ("sep_err_mas", "pa_err_deg", "dmag_err")],
        }

    def quicker_of_two(job):  # the first may have to fetch its libraries from disk
        report = min(job(), job(), key=lambda each: each["process_seconds"])
        return report | {"seconds": report["process_seconds"]}

    theirs = partial(VIRGIL.run, "search_once", path=_binary(), max_sep_mas=_FIELD_MAS, n_steps=101)
    return _same_companion(quicker_of_two(ours), quicker_of_two(theirs))


def _hd142527(folder):
    path = inputs.with_stations(kp.datasets.fetch("hd142527")[0], folder, n_holes=7)
    job = {"path": str(path), "max_sep_mas": 200}
    return _same_companion(drive_ours("search", **job), VIRGIL.run("search", **job, n_steps=51))


def _limits(folder):
    job = {"path": _binary(), "max_sep_mas": _FIELD_MAS, "n_steps": 41, "sigma": 3}
    ours, theirs = drive_ours("limits", **job), VIRGIL.run("limits", **job)
    apart = np.abs(np.divide(ours["flux_ratios"], theirs["flux_ratios"]) - 1)
    return Comparison(ours, theirs, 100 * np.percentile(apart, 95), 5, "% at 95% of positions")


def _posterior(folder, compiled=True):
    job = {"path": _binary(), "max_sep_mas": _FIELD_MAS}
    (best,) = kp.fit_companions(kp.read(job["path"]), max_sep_mas=_FIELD_MAS).companions
    start = [*best.offset_mas.tolist(), best.flux_ratio]
    theirs = VIRGIL.run("posterior", **job, start=start, compiled=compiled)
    ours = drive_ours("posterior", **job)
    apart = [np.subtract(ours[name], theirs[name]) for name in ("companion", "errors")]
    return Comparison(
        ours, theirs, np.abs(np.divide(apart, ours["errors"])).max(), 0.25, "σ, median or width"
    )


def _frames(folder):
    paths = sorted(kp.datasets.fetch("abdor-frames"))
    # Three sets of AB Dor and three of a calibrator. Their difference is free of the window.
    copies = [str(path) for path in inputs.with_detector_angle(paths[0:6:2] + paths[9:12], folder)]
    ours, theirs = drive_ours("frames", paths=copies), AMICAL.run("frames", paths=copies)
    ours_deg, theirs_deg = (
        np.subtract(*np.reshape(report["closure_deg"], (2, 3, -1)).mean(axis=1))
        for report in (ours, theirs)
    )
    apart = np.linalg.norm(ours_deg - theirs_deg) / np.linalg.norm(ours_deg)
    return Comparison(ours, theirs, 100 * apart, 15, "% rms of the calibrated phases")


def _kernel(folder):
    ours, theirs = drive_ours("kernel", n_points=528), drive_ours("bare_svd", n_points=528)
    leak = ours["leak"] if ours["n_kernel"] == theirs["n_kernel"] else np.inf
    return Comparison(ours, theirs, leak, 1e-9, "in K·A, at equal rank")


# The job, the peer, how many times faster than it we mean to be, and the measurement.
ROWS = {
    "search": ("Blind search and fit, to 500 mas", f"{VIRGIL}, compiled, 101² × 20", 10, _search),
    "fouriever": ("The same search", f"{FOURIEVER}, 40 mas steps", 300, _search_with_fouriever),
    "process": ("The same search, as a whole process", VIRGIL, 10, _process),
    "hd142527": ("HD 142527, to 200 mas", f"{VIRGIL}, compiled, 51² × 20", 20, _hd142527),
    "limits": ("χ²-ratio limits at 1,681 positions", f"{VIRGIL}, compiled", 10, _limits),
    "posterior": ("Posterior, effective samples", f"{VIRGIL}, NUTS under jax.jit", 10, _posterior),
    "posterior-plain": (
        "The same posterior",
        f"{VIRGIL}, a second MCMC.run, which compiles again",
        10,
        partial(_posterior, compiled=False),
    ),
    "frames": ("NIRISS frames to phases, with cleaning", AMICAL, 5, _frames),
    "kernel": ("A full-pupil kernel of 528 points", "a bare SVD of its matrix", 1 / 3, _kernel),
}


def _speed(report):
    """Return jobs, frames or samples a second, and the same in words."""
    rate = report.get("count", 1) / report["seconds"]
    if "count" in report:
        return rate, f"{rate:,.0f} /s"
    return rate, f"{1 / rate:.3g} s" if rate <= 1 else f"{1000 / rate:.3g} ms"


def _cells(found, target):
    (our_rate, ours), (their_rate, theirs) = _speed(found.ours), _speed(found.theirs)
    ratio = our_rate / their_rate
    verdict = "met" if ratio >= target else "MISSED"
    return [
        theirs,
        ours,
        f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:.2g}×",
        f"{target:.3g}×",
        f"{found.theirs['megabytes']:.0f} / {found.ours['megabytes']:.0f}",
        f"{found.difference:.2g} {found.measure}".replace(" σ", "σ").replace(" %", "%"),
        verdict if found.difference <= found.allowed else "ANSWERS DIFFER",
    ]


def run(*names):
    """Print the table, or the rows named."""
    if set(names) - set(ROWS):
        raise SystemExit(f"Choose rows from: {', '.join(ROWS)}")
    heads = "Job", "Peer", "Peer's", "Ours", "Speed-up", "Target", "Peak MB, peer / ours"
    print(f"| {' | '.join(heads)} | Answers differ by | |\n{'|---' * 9}|", flush=True)
    for name in names or ROWS:
        job, peer, target, measure = ROWS[name]
        try:
            with tempfile.TemporaryDirectory() as folder:
                cells = _cells(measure(folder), target)
        except (RuntimeError, OSError, kp.InputError) as error:
            cells = ["", "", "", f"{target:.3g}×", "", "", f"NOT RUN: {error}".replace("|", "/")]
        print(f"| {job} | {peer} | {' | '.join(cells)} |", flush=True)
