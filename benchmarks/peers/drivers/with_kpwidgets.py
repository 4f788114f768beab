"""This project's side, in a process of its own as each peer's is."""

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
    serve(search, limits, posterior, frames, kernel, bare_svd)
