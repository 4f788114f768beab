"""Nulls and planted companions in the real frames of JWST/NIRISS and Palomar/PHARO.

A null is a blind fit of single stars that are calibrated by single stars. A companion is planted by
adding a faint, shifted copy of each frame, so it owes nothing to the package's models.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import ndimage

import kpwidgets as kp
from validation.trials import pulls

METHODS = ("poise", "optimised", "nearest")
KINDS = ("random", "run", "star", "position")
MAX_SEP_MAS = 400
_MOST_TARGET_SETS = 6
_SECOND_POSITION = ("jw01093016", "jw01093019")  # these observations are at another dither


def _files(name):
    return sorted(kp.datasets.fetch(name))


@cache
def niriss_sets(amplitudes=False):
    """AB Dor's nine sets, and then its calibrators' 34."""
    paths = _files("abdor-frames")
    return kp.extract(paths[:9], calibrators=paths[9:], amplitudes=amplitudes, progress=False)


@cache
def niriss_single_images(amplitudes=False):
    """The calibrators' sets, each made from the first image of its cube alone."""
    cubes = [kp.read_frames(path) for path in _files("abdor-frames")[9:]]
    first, *others = (replace(cube, images=cube.images[:1], bad=None) for cube in cubes)
    return kp.extract(first, calibrators=others, amplitudes=amplitudes, progress=False)


@cache
def pharo_frames(name):
    """The cube "tgt" (α Oph), "ca1" or "ca2"."""
    (path,) = (path for path in _files("alpha-oph") if path.name.startswith(name))
    return kp.read_frames(path, "pharo", wavelength_um=2.145, pixel_scale_mas=25.2)


@cache
def pharo_set(name, amplitudes=False):
    return kp.extract(pharo_frames(name), amplitudes=amplitudes, progress=False)[0]


def calibrated(targets, calibrators, method="poise"):
    roles = {each.name: "target" for each in targets}
    roles |= {each.name: "calibrator" for each in calibrators}
    sets = [*targets, *calibrators]
    return kp.calibrate(sets, method, roles=roles, max_sep_mas=MAX_SEP_MAS, check=False)


def _some(sets, count, rng):
    return [sets[index] for index in sorted(rng.choice(len(sets), count, replace=False))]


def null_split(sets, kind, rng):
    """Return one to six pretended target sets, and one to all of the rest as their calibrators."""
    second = [each for each in sets if any(name in each.name for name in _SECOND_POSITION)]
    first = [each for each in sets if each not in second]
    hd_37093 = [each for each in first if each.star == "HD 37093"]
    hd_36805 = [each for each in first if each.star == "HD 36805"]
    count = rng.integers(1, _MOST_TARGET_SETS + 1)
    if kind == "position":
        targets, rest = _some(second, 1, rng), first
    elif kind == "star":
        star, rest = (hd_37093, hd_36805) if rng.random() < 0.5 else (hd_36805, hd_37093)
        targets = _some(star, count, rng)
    else:
        start = rng.integers(len(hd_36805) - count + 1)
        targets = hd_36805[start : start + count] if kind == "run" else _some(hd_36805, count, rng)
        rest = [each for each in hd_36805 if each not in targets]
    return targets, _some(rest, rng.integers(1, len(rest) + 1), rng)


def niriss_null(seed, sets=None, kind=None):
    """Return the false alarm of one split with each method. The seed sets its kind."""
    kind = kind or KINDS[seed % len(KINDS)]
    split = null_split(sets or niriss_sets()[9:], kind, np.random.default_rng(seed))
    return [
        kp.fit_companions(calibrated(*split, method), max_sep_mas=MAX_SEP_MAS).false_alarm
        for method in METHODS
    ]


def niriss_single_image_null(seed):
    return niriss_null(seed, niriss_single_images())


def planted(frames, companion):
    """Return the frames with a companion in them. East is anticlockwise from north."""
    angle_rad = np.radians(companion.pa_deg - np.nan_to_num(np.mean(frames.pa_deg or 0)))
    shift_pixels = companion.sep_mas / frames.pixel_scale_mas
    shift = (0, shift_pixels * np.cos(angle_rad), -shift_pixels * np.sin(angle_rad))
    images = frames.images.astype(float)
    moved = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(images), shift)).real
    return replace(frames, images=images + companion.flux_ratio * moved)


def _outcome(fit, true):
    """Return whether a planted companion is found, and each parameter's miss over its error."""
    (found,) = fit.companions
    apart_mas = np.hypot(*(found.offset_mas - true.offset_mas))
    is_found = fit.false_alarm < 0.01 and apart_mas < fit.data.resolution_mas / 2
    return [is_found, *np.abs(pulls(found, true))]


def niriss_planted(seed, amplitudes=False):
    """Plant Δmag 6.5 in HD 37093, and calibrate it with HD 36805 by each method."""
    rng = np.random.default_rng(seed)
    true = kp.Companion(rng.uniform(100, 390), rng.uniform(0, 360), 6.5)
    cubes = [planted(kp.read_frames(path), true) for path in _files("abdor-frames")[9:16]]
    targets = kp.extract(cubes, amplitudes=amplitudes, progress=False)
    calibrators = niriss_sets(amplitudes)[16:]
    return [
        _outcome(
            kp.fit_companions(calibrated(targets, calibrators, m), max_sep_mas=MAX_SEP_MAS),
            true,
        )
        for m in METHODS
    ]


def pharo_fit(target, calibrator, max_sep_mas=None):
    return kp.fit_companions(calibrated([target], [calibrator]), max_sep_mas=max_sep_mas)


def pharo_halves(seed, amplitudes=False):
    """Return the false alarm of a random half of a calibrator's cube against the other half."""
    whole = pharo_set(("ca1", "ca2")[seed % 2], amplitudes)
    halves = np.array_split(np.random.default_rng(seed).permutation(whole.n_frames), 2)
    first, second = (whole.with_frames(half, f"half {n}") for n, half in enumerate(halves))
    return pharo_fit(first, second, MAX_SEP_MAS).false_alarm


def pharo_single_image_null(seed):
    """Return the false alarm of one frame of a calibrator against one of either."""
    rng = np.random.default_rng(seed)
    cubes = [pharo_frames(name) for name in rng.choice(["ca1", "ca2"], 2)]
    numbers = rng.choice(99, 2, replace=False)
    first, second = (
        replace(cube, images=cube.images[[number]], bad=None, name=f"frame {number}")
        for cube, number in zip(cubes, numbers, strict=True)
    )
    sets = kp.extract(first, calibrators=second, progress=False)
    return pharo_fit(*sets, MAX_SEP_MAS).false_alarm


def pharo_planted(seed, amplitudes=False):
    """Plant 1/28 in one calibrator's frames, and calibrate it with the other."""
    rng = np.random.default_rng(seed)
    true = kp.Companion(rng.uniform(100, 250), rng.uniform(0, 360), 2.5 * np.log10(28))
    host, other = (("ca1", "ca2"), ("ca2", "ca1"))[seed % 2]
    (target,) = kp.extract(planted(pharo_frames(host), true), amplitudes=amplitudes, progress=False)
    return _outcome(pharo_fit(target, pharo_set(other, amplitudes), MAX_SEP_MAS), true)
