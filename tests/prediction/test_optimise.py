"""The mask optimiser, and the quick limit by which it ranks layouts."""

import itertools

import numpy as np
import pytest

import kpwidgets as kp
from kpwidgets.prediction.mask_merit import QuickLimit
from kpwidgets.prediction.mask_search import MaskSearch


def limit(pupil):
    return kp.error_budget(pupil).contrast_curve(min_sep_mas=50, max_sep_mas=150).dmag.mean()


def test_from_a_row_of_holes_to_a_mask_as_good_as_keck_9():
    keck = kp.Pupil.named("keck-9")
    found = kp.optimise_mask(keck.with_holes([(x, 3) for x in range(-4, 5)]))
    assert found.diameter_m == pytest.approx([1.1] * 9)
    assert keck.telescope.transmission(found.outlines_m()).all()
    uv_m = [b - a for a, b in itertools.permutations(found.holes_m, 2)] + [np.zeros(2)]
    assert min(np.hypot(*(a - b)) for a, b in itertools.combinations(uv_m, 2)) >= 1.1
    assert limit(found) >= limit(keck)


def test_the_quick_score_ranks_as_the_budget_does():
    keck = kp.Pupil.named("keck-9")
    small = keck.with_holes(keck.holes_m * 0.6, 0.5)
    layouts = [small, small.with_holes(keck.holes_m * 0.45), small.with_holes(keck.holes_m)]
    quick_limit = QuickLimit(small, None, 9, 0.5, keck.telescope.diameter_m, 50, 150)
    quick = quick_limit.dmag(np.array([p.holes_m @ [1, 1j] for p in layouts]))
    assert np.ptp(quick) > 0.2
    assert np.ptp(quick - [limit(pupil) for pupil in layouts]) < 0.1


def test_a_search_can_be_abandoned_and_repeats_for_a_seed():
    first, second = (
        list(itertools.islice(MaskSearch("naco-7", n_holes=4, seed=3).run(), 30)) for _ in range(2)
    )
    assert 0 < first[-1][0] < 1
    assert first[-1][1].n_holes == 4
    assert np.array_equal(first[-1][1].holes_m, second[-1][1].holes_m)


def test_holes_that_cannot_fit():
    keck = kp.Pupil.named("keck-9")
    with pytest.raises(kp.InputError, match="smaller"):
        kp.optimise_mask(keck.with_holes(keck.holes_m, 1.7))
