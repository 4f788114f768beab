"""This project's side, in a process of its own as each peer's is."""

import time
from dataclasses import astuple, replace

import numpy as np
from harness import serve, timed

import kpwidgets as kp


def _described(found):
    values = astuple(found.companions[0])
    return {"companion": values[:3], "errors": values[3:]}


def search(path, max_sep_mas):
    data = kp.read(path)
    times, fit = timed(lambda: kp.fit_companions(data, max_sep_mas=max_sep_mas))
    return times | _described(fit)


def read_and_search(path, max_sep_mas=None, **reading):
    """Return the median times of a fit of freshly read data, without and with the reading."""
    kp.fit_companions(kp.datasets.simulated_binary())  # imports
    fit_seconds, total_seconds = [], []
    while sum(total_seconds) < 3:
        start = time.perf_counter()
        data = kp.read(path, **reading)
        read = time.perf_counter()
        fit = kp.fit_companions(data, max_sep_mas=max_sep_mas)
        end = time.perf_counter()
        fit_seconds.append(end - read)
        total_seconds.append(end - start)
    found = fit.companions[0]
    return {
        "seconds": np.median(fit_seconds),
        "seconds_with_reading": np.median(total_seconds),
        "companion": [found.sep_mas, found.pa_deg, found.dmag],
        "diameter_mas": getattr(fit, "star_diameter_mas", None),  # the first release has none
    }


def search_channels(counts, amplitudes):
    """Time blind fits of a simulated night of four telescopes, with the K band cut ever finer."""
    from tests.support.arrays import observe

    planted = kp.Companion(sep_mas=12, pa_deg=60, dmag=3)
    fits = []
    for n_channels in counts:
        night = observe(kp.Star(0.8) + planted, wavelength_um=np.linspace(2.0, 2.4, n_channels))
        blocks = night.blocks
        if not amplitudes:
            blocks = tuple(block for block in blocks if not block.is_amplitude)

        def fit_afresh(blocks=blocks):
            copies = tuple(kp.Block(tuple(map(replace, block.snapshots))) for block in blocks)
            return kp.fit_companions(kp.KernelPhases(copies), max_sep_mas=40)

        times, fit = timed(fit_afresh)
        error_mas = np.linalg.norm(fit.companions[0].offset_mas - planted.offset_mas)
        fits.append(times | {"n_channels": n_channels, "error_mas": error_mas})
    return {"fits": fits}


def limits(path, max_sep_mas, n_steps, sigma):
    from kpwidgets.limits.chi2_ratio import ratio_limits
    from kpwidgets.phases.point_sources import Background

    data, axis_mas = kp.read(path), np.linspace(-max_sep_mas, max_sep_mas, n_steps)
    offsets_mas = np.stack(np.meshgrid(axis_mas, axis_mas, indexing="ij"), axis=-1).reshape(-1, 2)
    times, flux_ratios = timed(lambda: ratio_limits(Background(data._white), offsets_mas, sigma))
    return times | {"flux_ratios": flux_ratios}


def posterior(path, max_sep_mas):
    data = kp.read(path)
    fit = kp.fit_companions(data, max_sep_mas=max_sep_mas, scale_errors=False)
    times, found = timed(lambda: kp.sample(data, fit, seed=0, progress=False))
    return times | _described(found) | {"count": found.effective_samples}


def frames(paths):
    times, sets = timed(lambda: kp.extract(paths, progress=False))
    return times | {
        "count": sum(len(each.values_rad) for each in sets),
        "closure_deg": [np.degrees(each.mean_rad) for each in sets],
    }


def _full_pupil(n_points):
    """Return Palomar's pupil, at the pitch that gives it this many points."""
    pupil = kp.Pupil.named("pharo")
    resampled = (pupil.sampled(pitch_m) for pitch_m in np.arange(0.15, 0.17, 0.001))
    return next(each for each in resampled if len(each.points_m) == n_points)


def kernel(n_points):
    pupil = _full_pupil(n_points)
    times, found = timed(lambda: replace(pupil).kernel)  # a copy has nothing cached
    return times | {"n_kernel": len(found), "leak": np.abs(found @ pupil.phase_matrix).max()}


def bare_svd(n_points):
    matrix = _full_pupil(n_points).phase_matrix
    times, _ = timed(lambda: np.linalg.svd(matrix))
    return times | {"n_kernel": len(matrix) - np.linalg.matrix_rank(matrix)}


if __name__ == "__main__":
    serve(search, read_and_search, search_channels, limits, posterior, frames, kernel, bare_svd)
