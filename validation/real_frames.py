"""False alarms and intervals on real frames. The trials are in `real_nights.py`."""

import kpwidgets as kp
from validation import real_nights as real
from validation.trials import rate, run_trials

# The noise model was developed on seeds under 10,000.
FIRST_SEED = 1_000_000


def null_row(what, false_alarms):
    rates = " | ".join(rate(false_alarms < level) for level in (0.05, 0.01))
    print(f"| {what} | {len(false_alarms)} | {rates} | {false_alarms.min():.1g} |", flush=True)


def planted_row(what, outcomes):
    is_found, misses = outcomes[:, 0], outcomes[:, 1:]
    inside = " | ".join(rate(misses < sigma) for sigma in (1, 2))
    print(f"| {what} | {len(outcomes)} | {rate(is_found)} | {inside} |", flush=True)


def nulls():
    print("| Null | Trials | Under 0.05 | Under 0.01 | Least |\n|---|---|---|---|---|")
    found = run_trials(real.niriss_null, 800, FIRST_SEED)
    single = run_trials(real.niriss_single_image_null, 200, FIRST_SEED)
    for number, method in enumerate(real.METHODS):
        null_row(f"NIRISS, {method}", found[:, number])
        for index, kind in enumerate(real.KINDS):
            null_row(f"- {kind}", found[index :: len(real.KINDS), number])
        null_row("- all kinds, sets of one image", single[:, number])
    null_row("PHARO, random halves", run_trials(real.pharo_halves, 20, FIRST_SEED))
    null_row("PHARO, sets of one image", run_trials(real.pharo_single_image_null, 40, FIRST_SEED))


def planted():
    print("\n| Planted | Trials | Found | Within 1σ | Within 2σ |\n|---|---|---|---|---|")
    outcomes = run_trials(real.niriss_planted, 80, FIRST_SEED)
    for number, method in enumerate(real.METHODS):
        planted_row(f"NIRISS, Δmag 6.5, {method}", outcomes[:, number])
    planted_row("PHARO, 1/28", run_trials(real.pharo_planted, 30, FIRST_SEED))


def known_stars():
    print()
    for target, calibrator in (("ca1", "ca2"), ("tgt", "ca1"), ("tgt", "ca2")):
        fit = real.pharo_fit(real.pharo_set(target), real.pharo_set(calibrator))
        print(f"- PHARO, {target} against {calibrator}. {fit.summary()}")
    for method in real.METHODS:
        data = real.calibrated(real.niriss_sets()[:9], real.niriss_sets()[9:], method)
        print(f"- {method}. {kp.fit_companions(data, max_sep_mas=real.MAX_SEP_MAS).summary()}")
    print(f"- {kp.fit_companions(kp.read(kp.datasets.fetch('hd142527'))).summary()}")


def run():
    nulls()
    planted()
    known_stars()
