"""The bias of squared visibilities from very bright to very faint simulated frames.

Each case is one image with no noise. Frames are drawn from it with photon and read noise, in
units that are not photons. The truth is what the same extraction gives with no noise.
"""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

import kpwidgets as kp
from kpwidgets.extraction.extract import extract_set

_COUNTS_PER_PHOTON = 0.013
_BRIGHT_PHOTONS = 1e10


@dataclass(frozen=True)
class Case:
    """A camera, and the fewest photons a frame at which it still finds the star."""

    pupil: str
    faintest: float
    options: dict = field(default_factory=dict)
    read_noise: float = 3.0
    background: float = 20.0
    bad_share: float = 0.0
    zero_beyond_pixels: float = np.inf
    window_pixels: float | None = None


CASES = {
    "NIRISS": Case("niriss", 5e3),
    "photon counting": Case("niriss", 400, read_noise=0, background=0.1),
    "corners set to zero": Case("niriss", 5e3, zero_beyond_pixels=22),
    "5% bad pixels": Case("niriss", 5e3, bad_share=0.05),
    "tight window": Case("keck-9", 1e4, window_pixels=16),
    "aliased fringes": Case("niriss", 5e3, {"filter": "F277W"}),
    "Keck, 9 holes": Case("keck-9", 1e4),
    "full pupil": Case("pharo", 3e3, {"frame_pixels": 48}),
}


@cache
def _noiseless(name):
    case = CASES[name]
    observation = kp.Observation.ideal(n_frames=1, static_rad=0.2, **case.options)
    return kp.simulate(case.pupil, observation, kp.Companion(130, 40, 2.5), progress=False)


def drawn_frames(name, photons, n_frames, seed):
    """Return frames of one case with so many photons each."""
    case = CASES[name]
    rng = np.random.default_rng(seed)
    frames = _noiseless(name)
    expected = np.maximum(frames.images[0], 0) * photons / frames.images[0].sum()
    images = rng.poisson(expected + case.background, (n_frames, *expected.shape))
    images = images - case.background + case.read_noise * rng.standard_normal(images.shape)
    steps = np.arange(len(expected)) - len(expected) // 2
    images[:, np.hypot(steps, steps[:, None]) > case.zero_beyond_pixels] = 0
    bad = np.random.default_rng(0).random(expected.shape) < case.bad_share
    images[:, bad] = 0
    return replace(frames, images=_COUNTS_PER_PHOTON * images, bad=bad)


def _amplitudes(name, *drawing):
    frames = drawn_frames(name, *drawing)
    return extract_set(frames, CASES[name].window_pixels, amplitudes=True).amplitudes


def bias(name, photons, n_frames, seed=0):
    """Return the mean V² over the truth, less 1, its error, and the noise over the stated one."""
    truth = _amplitudes(name, _BRIGHT_PHOTONS, 4, seed).mean
    found = _amplitudes(name, photons, n_frames, seed)
    by_frame = found.values.sum(axis=1) / truth.sum() - 1
    noise_ratio = np.mean(found.values.var(axis=0, ddof=1) / np.diag(found.frame_covariance))
    return by_frame.mean(), by_frame.std() / np.sqrt(len(by_frame)), np.sqrt(noise_ratio)


def run():
    print("| Case | Photons | Bias of V² | Scatter over stated error |\n|---|---|---|---|")
    for name, case in CASES.items():
        for factor, n_frames in ((1, 1500), (3, 400), (30, 100), (3000, 100)):
            photons = factor * case.faintest
            offset, error, noise_ratio = bias(name, photons, n_frames)
            shown = f"{100 * offset:+.2f} ± {100 * error:.2f}%"
            print(f"| {name} | {photons:.2g} | {shown} | {noise_ratio:.2f} |", flush=True)
