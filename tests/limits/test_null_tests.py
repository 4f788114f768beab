"""Null tests: the splits of the calibrators, and what the result says of them."""

import pickle
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from drawn_sets import BINARY, drawn_night
from matplotlib.figure import Figure

import kpwidgets as kp
from kpwidgets.limits import nulls as nulls_module
from kpwidgets.limits.null_splits import null_splits

QUICK = {"max_sep_mas": 130, "progress": False}
# Three target sets of a binary, and six calibrator sets of three stars that take turns.
NIGHT, _ = drawn_night(0, 3, 6, scene={"Target": BINARY})
CALIBRATORS = [each for each in NIGHT if each.role == "calibrator"]


def names(sets):
    return tuple(each.name for each in sets)


def sides(splits):
    return [(names(split.targets), names(split.calibrators)) for split in splits]


def of_stars(*stars):
    """Return calibrator sets in order of time, with a set for each star that is named."""
    return [replace(each, star=star) for each, star in zip(CALIBRATORS, stars, strict=False)]


def pretend_fits(monkeypatch, outcome):
    """Replace the fits. `outcome` maps the target's stars to (σ, false alarm, detected)."""
    model = kp.fit_companions(kp.calibrate(NIGHT, check=False), max_sep_mas=130)

    class Pretended(kp.CompanionFit):
        detected = property(lambda fit: fit.notes == ("detected",))

    def fit(sets, options, _search_range):
        roles = options["roles"] or {each.name: each.role for each in sets}
        stars = {each.star for each in sets if roles[each.name] == "target"}
        sigma, false_alarm, detected = outcome(stars)
        made = replace(model, sigma=sigma, false_alarm=false_alarm, notes=("detected",) * detected)
        object.__setattr__(made, "__class__", Pretended)
        return made

    monkeypatch.setattr(nulls_module, "_blind_fit", fit)


def test_every_possible_split_comes_once_and_under_its_own_kind():
    splits = null_splits(of_stars("A", "a", "B", "B", "B"), 2, n_splits=1000)
    assert len(set(sides(splits))) == len(splits)
    # There are 3 choices of A's sets and 6 of B's. Of the 4 runs of two, the first is all of A.
    # That leaves 5 single sets and 6 pairs with a gap.
    assert Counter(split.kind for split in splits) == {"star": 9, "run": 3, "random": 11}
    for split in splits:
        assert not set(names(split.targets)) & set(names(split.calibrators))
        if split.kind == "star":
            (star,) = {each.star.upper() for each in split.targets}
            assert len(split.calibrators) == {"A": 3, "B": 2}[star]
            assert star not in {each.star.upper() for each in split.calibrators}
        else:
            assert len(split.sets) == 5


def test_runs_follow_the_dates_or_else_the_order():
    shuffled = [of_stars(*"AAAAA")[index] for index in (2, 0, 4, 1, 3)]
    undated = [replace(shuffled[0], mjd=np.nan), *shuffled[1:]]
    for given, in_order in ((shuffled, CALIBRATORS[:5]), (undated, undated)):
        runs = {names(each.targets) for each in null_splits(given, 2, 99) if each.kind == "run"}
        assert runs == {names(in_order[first : first + 2]) for first in range(4)}


def test_halves_share_out_the_frames_and_serve_only_when_sets_are_few():
    cube = replace(CALIBRATORS[0], values_rad=CALIBRATORS[0].values_rad[:6])
    splits = null_splits([cube], 1, n_splits=99)
    partitions = set()
    for split in splits:
        first, second = (frozenset(half.values_rad[:, 0]) for half in split.sets)
        assert len(first) == len(second) == 3
        assert first | second == set(cube.values_rad[:, 0])
        partitions.add(frozenset([first, second]))
    assert len(partitions) == len(splits) == 10  # six choose three, less the mirror images

    def kinds(sets):
        return Counter(split.kind for split in null_splits(sets, 3, n_splits=20))

    assert kinds(of_stars("A", "B")) == {"star": 2, "halves": 18}
    assert kinds(of_stars(*"AAAA")) == {"run": 5, "random": 9}


def test_a_long_night_is_split_without_listing_every_choice():
    many = [replace(CALIBRATORS[0], name=str(number)) for number in range(500)]
    assert len(set(sides(null_splits(many, 250)))) == 40


def test_each_row_and_the_target_are_what_a_user_gets_by_hand():
    options = {"n_nearest": 2}
    search = {"min_sep_mas": 40, "max_sep_mas": 130}
    nulls = kp.null_tests(NIGHT, "nearest", n_trials=3, calibration=options, **search)

    def by_hand(sets, roles=None):
        data = kp.calibrate(sets, "nearest", roles=roles, check=False, **options)
        return kp.fit_companions(data, **search)

    assert nulls.target_fit.companions == by_hand(NIGHT).companions
    assert (nulls.min_sep_mas, nulls.max_sep_mas) == (40, 130)
    trials = {trial.kind: trial for trial in nulls.trials}
    for split in null_splits(CALIBRATORS, 3, n_splits=3):
        fit = by_hand(split.sets, split.roles)
        (best,) = fit.companions
        place = (best.sep_mas, best.pa_deg, best.dmag)
        about = (split.kind, names(split.targets), len(split.calibrators))
        assert trials[split.kind] == kp.NullTrial(
            *about, fit.false_alarm, fit.sigma, fit.detected, *place
        )
    assert list(nulls.to_table()["target_sets"]) == [", ".join(t.target_sets) for t in nulls.trials]


def test_the_nulls_depend_on_the_seed_but_not_on_the_target_or_the_executor():
    class Pickling(ThreadPoolExecutor):
        def submit(self, work):
            return super().submit(pickle.loads(pickle.dumps(work)))

    serial = kp.null_tests(NIGHT, n_trials=3, **QUICK)
    with Pickling(2) as pool, warnings.catch_warnings():
        warnings.simplefilter("error")  # every one of these fits warns that it is no detection
        # With no target, a pretended one has up to half of the six sets, as before.
        alone = kp.null_tests(CALIBRATORS, n_trials=3, executor=pool, **QUICK)
    assert [t.target_sets for t in alone.trials] == [t.target_sets for t in serial.trials]
    assert [t.sigma for t in alone.trials] == pytest.approx([t.sigma for t in serial.trials])
    assert alone.target_fit is alone.n_reaching_target is None
    assert "no target" in alone.summary()
    assert "not independent" in alone.notes[0]
    assert sides(null_splits(CALIBRATORS, 3, 3, seed=1)) != sides(null_splits(CALIBRATORS, 3, 3))


def test_one_cube_is_tested_by_its_halves_and_roles_choose_it():
    roles = dict.fromkeys(names(CALIBRATORS[1:]))
    nulls = kp.null_tests(NIGHT, n_trials=2, roles=roles, **QUICK)
    assert [trial.kind for trial in nulls.trials] == ["halves", "halves"]
    assert all(trial.target_sets[0].startswith("s0 (half") for trial in nulls.trials)
    assert "only the random noise" in nulls.notes[-1]


def test_a_binary_calibrator_is_the_most_significant_null():
    sets, _ = drawn_night(1, 2, 6, scene={"Star 1": replace(BINARY, dmag=3.5)})
    best = kp.null_tests(sets, n_trials=7, **QUICK).trials[0]
    assert {each.star for each in sets if each.name in best.target_sets} == {"Star 1"}
    assert (best.sep_mas, best.pa_deg) == pytest.approx((BINARY.sep_mas, BINARY.pa_deg), abs=3)


def test_the_summary_counts_and_the_warnings_follow_detected(monkeypatch):
    outcomes = {"Target": (3.5, 5e-4, True), "A": (4.0, 6e-5, False), "B": (2.2, 0.03, False)}
    pretend_fits(monkeypatch, lambda stars: outcomes.get(stars.pop(), (0.5, 0.6, False)))
    sets = [NIGHT[1], *of_stars("A", "B", "C")]
    with pytest.warns(kp.KpwidgetsWarning) as caught:
        nulls = kp.null_tests(sets, n_trials=3, **QUICK)
    assert nulls.summary().endswith(
        "3 null tests (3 star). In false alarm, 2 passed 0.05 (chance gives 0.15) and 1 passed "
        "0.01 (chance gives 0.03). The highest that a single star reached is 4.0σ. The target is "
        "at 3.5σ, which 1 of the nulls reached too."
    )
    (warning,) = caught  # and none of a detection, for all of A's small false alarm
    assert "3.5σ is reached in 1 of 3" in str(warning.message)

    ax = nulls.plot(Figure().subplots())
    drawn = {line.get_label(): list(line.get_xdata()) for line in ax.lines}
    assert (drawn["Null"], drawn["Target"]) == ([4.0, 2.2, 0.5], [3.5])
    ax.figure.draw_without_rendering()
    assert not ax.get_legend().get_window_extent().padded(-1).overlaps(ax.bbox)


@pytest.mark.parametrize(
    ("stars", "detected", "expected"),
    [
        ("ABCABC", "B", "involves B, which may be a binary. Leave it out"),
        ("ABABAB", "B", "involves B, which may be a binary. Or A has the companion"),
        ("ABCABC", "AB", "Either a calibrator is a binary"),
        ("AAAAAA", "A", "Either a calibrator is a binary"),
    ],
)
def test_a_star_is_named_only_if_it_is_in_every_detection(monkeypatch, stars, detected, expected):
    pretend_fits(monkeypatch, lambda found: (4.0, 6e-5, bool(found & set(detected))))
    with pytest.warns(kp.KpwidgetsWarning, match=expected):
        kp.null_tests(of_stars(*stars), **QUICK)


def test_a_split_that_fails_is_skipped_and_counted(monkeypatch):
    def outcome(stars):
        if stars == {"B"}:
            raise kp.InputError("No mode is left.")
        return 1.0, 0.3, False

    pretend_fits(monkeypatch, outcome)
    with pytest.warns(kp.KpwidgetsWarning, match="1 split could not .* No mode is left"):
        nulls = kp.null_tests(of_stars("A", "B", "C"), n_trials=3, **QUICK)
    assert (len(nulls.trials), nulls.n_skipped) == (2, 1)
    assert "1 skipped" in nulls.summary()


@pytest.mark.parametrize(
    ("sets", "options", "message"),
    [
        ([replace(NIGHT[0], values_rad=NIGHT[0].values_rad[:1])], {}, "1 frame, so there is noth"),
        ([NIGHT[1]], {}, "No set is a calibrator"),
        (kp.datasets.simulated_binary(), {}, "must be image sets"),
        ([*CALIBRATORS, CALIBRATORS[0]], {}, "Two sets have this name"),
        (NIGHT, {"n_trials": 0}, "n_trials"),
        (NIGHT, {"calibration": {"bet": 2}}, "Unknown option 'bet'"),
        (NIGHT, {"method": "nearest", "calibration": {"method": "none"}}, "method once"),
        (CALIBRATORS, {"roles": {"s99": None}}, "no set"),
        (CALIBRATORS, {"roles": {"s0": "science"}}, "Unknown role"),
        (CALIBRATORS, {"method": "best"}, "No split .* Unknown method"),
    ],
)
def test_bad_input(sets, options, message):
    with pytest.raises(kp.InputError, match=message):
        kp.null_tests(sets, **options)
