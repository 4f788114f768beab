"""Image sets drawn directly as phases, with no frames."""

from dataclasses import replace

import numpy as np

import kpwidgets as kp
from kpwidgets.extraction.amplitudes.squared_visibilities import SquaredVisibilities

PUPIL = kp.Pupil.named("keck-9")
T = PUPIL.closure_matrix
P = np.linalg.svd(T)[0][:, :28].T
BINARY = kp.Companion(110, 50, 5)


def drawn_night(
    seed, n_targets=6, n_calibrators=7, *, drift=0.0, scene=None, odd=None, n_frames=12
):
    """Sets drawn directly as phases: a static error, a drift along one direction, and noise."""
    rng = np.random.default_rng(seed)
    static_rad, direction = rng.normal(0, 0.03, 36), rng.normal(0, 1 / 6, 36)
    roles = ["calibrator", "target"] * n_targets + ["calibrator"] * n_calibrators
    roles = [r for k, r in enumerate(roles) if r == "target" or roles[:k].count(r) < n_calibrators]
    sets = []
    for number, role in enumerate(roles):
        star = "Target" if role == "target" else f"Star {number // 2 % 3}"
        uv_m = PUPIL.turned(3 * number).baselines_m
        phases_rad = (
            static_rad + drift * rng.normal() * direction + rng.normal(0, 0.01, (n_frames, 36))
        )
        if source := (scene or {}).get(star):
            turns = uv_m @ source.offset_mas * np.pi / 648 / 2.124
            phases_rad = phases_rad + np.angle(1 + source.flux_ratio * np.exp(-2j * np.pi * turns))
        phases_rad = phases_rad + rng.normal(0, 0.02, 36) * (number == odd)
        columns = uv_m, np.full(36, 2.124), np.zeros(36), T, True, P
        where = {
            "mjd": 6e4 + number / 200,
            "ra_deg": 70 + len(star) + number // 2 % 3,
            "dec_deg": 9,
        }
        sets.append(kp.ImageSet(f"s{number}", star, role, phases_rad @ T.T, *columns, **where))
    return sets, T @ direction


def with_amplitudes(
    sets, seed, scenes=None, *, seeing=0.0, flicker=0.0, drift=0.0, pixel_noise=0.0
):
    """Give drawn sets the V² of their stars' scenes, times a transfer that varies, plus noise.

    `seeing` blurs each set and `flicker` each frame. `drift` changes each baseline of each set.
    """
    rng = np.random.default_rng([seed, 1])
    lengths_m = np.hypot(*PUPIL.baselines_m.T)
    blur = lengths_m / lengths_m.max()
    static = rng.uniform(0.4, 0.8, 36)
    drawn = []
    for each in sets:
        uv_per_mas = each.uv_m * np.pi / 648 / 2.124
        scene = (scenes or {}).get(each.star)
        visibility = (kp.Scene(scene) if scene else kp.Scene()).visibility(*uv_per_mas.T)
        changes = seeing * rng.normal() * blur + rng.normal(0, drift, 36)
        noise = rng.normal(size=(3, each.n_frames, 36))
        fringes = np.abs(visibility) * (1 + 0.005 * noise[0]) + pixel_noise * (
            noise[1] + 1j * noise[2]
        )
        if flicker:
            changes = changes + rng.normal(0, flicker, (each.n_frames, 1)) * blur
        values = static * np.exp(changes) * (np.abs(fringes) ** 2 - 2 * pixel_noise**2)
        squared = SquaredVisibilities(values, each.uv_m, each.wavelength_um, each.bandwidth_um)
        drawn.append(replace(each, amplitudes=squared))
    return drawn
