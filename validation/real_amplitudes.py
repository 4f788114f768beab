"""The trials of `real_frames.py`, with amplitudes and with the same seeds."""

from functools import partial

import kpwidgets as kp
from validation import real_nights as real
from validation.real_frames import FIRST_SEED, null_row, planted_row
from validation.trials import run_trials


def niriss_null(seed):
    return real.niriss_null(seed, real.niriss_sets(True)[9:])


def niriss_single_image_null(seed):
    return real.niriss_null(seed, real.niriss_single_images(True))


def ab_dor_fit(method, amplitudes):
    sets = real.niriss_sets(amplitudes)
    data = real.calibrated(sets[:9], sets[9:], method)
    return kp.fit_companions(data, max_sep_mas=real.MAX_SEP_MAS)


def pharo_fit(target, calibrator):
    sets = real.pharo_set(target, True), real.pharo_set(calibrator, True)
    return real.pharo_fit(*sets, real.MAX_SEP_MAS)


def nulls():
    print("| Null | Trials | Under 0.05 | Under 0.01 | Least |\n|---|---|---|---|---|")
    found = run_trials(niriss_null, 400, FIRST_SEED)
    single = run_trials(niriss_single_image_null, 80, FIRST_SEED)
    for number, method in enumerate(real.METHODS):
        null_row(f"NIRISS, {method}", found[:, number])
        for index, kind in enumerate(real.KINDS):
            null_row(f"- {kind}", found[index :: len(real.KINDS), number])
        null_row("- all kinds, sets of one image", single[:, number])
    halves = partial(real.pharo_halves, amplitudes=True)
    null_row("PHARO, random halves", run_trials(halves, 4, FIRST_SEED))


def planted():
    print("\n| Planted | Trials | Found | Within 1σ | Within 2σ |\n|---|---|---|---|---|")
    outcomes = run_trials(partial(real.niriss_planted, amplitudes=True), 40, FIRST_SEED)
    for number, method in enumerate(real.METHODS):
        planted_row(f"NIRISS, Δmag 6.5, {method}", outcomes[:, number])
    in_pharo = partial(real.pharo_planted, amplitudes=True)
    planted_row("PHARO, 1/28", run_trials(in_pharo, 4, FIRST_SEED))


def known_stars():
    print()
    for target, calibrator in (("ca1", "ca2"), ("tgt", "ca1"), ("tgt", "ca2")):
        print(f"- PHARO, {target} against {calibrator}. {pharo_fit(target, calibrator).summary()}")
    for method in real.METHODS:
        print(f"- {method}, phases. {ab_dor_fit(method, False).summary()}")
        print(f"- {method}, with amplitudes. {ab_dor_fit(method, True).summary()}")


def run():
    nulls()
    planted()
    known_stars()
