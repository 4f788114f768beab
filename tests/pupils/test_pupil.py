import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import kpwidgets as kp

GRID = [(i, j) for i in range(3) for j in range(3)]


@pytest.mark.parametrize(
    ("name", "counts"),
    [("keck-9", (36, 84, 28)), ("niriss", (21, 35, 15)), ("keck-18", (153, 816, 136))],
)
def test_presets_have_the_expected_numbers_of_baselines_and_phases(name, counts):
    pupil = kp.Pupil.named(name)
    assert (pupil.n_baselines, pupil.n_closure_phases, pupil.n_kernel_phases) == counts
    assert pupil.kernel.shape == (counts[2], counts[0])
    assert np.linalg.matrix_rank(pupil.closure_matrix) == counts[2]
    assert np.abs(pupil.closure_matrix @ pupil.phase_matrix).max() == 0
    assert pupil.non_redundant


def test_a_square_grid_is_redundant():
    pupil = kp.Pupil(GRID, 0.5)
    assert (pupil.n_baselines, pupil.n_kernel_phases, pupil.non_redundant) == (12, 8, False)
    assert pupil.redundancy.sum() == 36
    assert np.abs(pupil.closure_matrix @ pupil.baselines_m).max() < 1e-12


def test_typed_decimals_do_not_hide_redundancy():
    rotated = kp.Pupil(2 * np.array(GRID), 0.5).turned(17)
    assert kp.Pupil(rotated.holes_m.round(3), 0.5).n_baselines == 12


def test_nearby_baselines_overlap_but_count_apart():
    pupil = kp.Pupil([(0, 0), (2, 0), (4.3, 0), (0, 5)], 0.5)
    assert pupil.non_redundant
    assert pupil.overlapping.tolist() == [True, False, False, True, False, False]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sets(st.tuples(st.integers(-4, 4), st.integers(-4, 4)), min_size=3, max_size=12),
    st.sampled_from([0, 0.2]),
    st.integers(0, 99),
)
def test_the_kernel_cancels_small_pistons(cells, jitter_m, seed):
    rng = np.random.default_rng(seed)
    holes_m = np.array(sorted(cells)) + jitter_m * rng.uniform(-1, 1, (len(cells), 2))
    pupil = kp.Pupil(holes_m, rng.uniform(0.3, 0.5, len(cells)))
    assume(pupil.n_kernel_phases)
    assert np.abs(pupil.kernel @ pupil.phase_matrix).max() < 1e-12
    assert np.allclose(pupil.kernel @ pupil.kernel.T, np.eye(pupil.n_kernel_phases))

    # Without A: add up the light of every pair of holes.
    field = pupil.diameter_m**2 * np.exp(1e-4j * rng.normal(size=len(cells)))
    fringes = np.zeros(pupil.n_baselines, complex)
    for i, j in itertools.permutations(range(len(cells)), 2):
        same = np.hypot(*(pupil.baselines_m - holes_m[j] + holes_m[i]).T) < 3e-3
        fringes += same * field[j] * field[i].conj()
    assert np.abs(np.angle(fringes)).max() > 1e-6
    assert np.abs(pupil.kernel @ np.angle(fringes)).max() < 1e-10


@pytest.mark.parametrize("name", kp.Pupil.presets())
def test_presets_are_sound(name):
    pupil = kp.Pupil.named(name)
    assert pupil.source
    assert pupil.filters
    assert not (pupil.holes_outside | pupil.holes_touching).any()
    assert not pupil.overlapping.any()
    if not pupil.n_holes:
        assert pupil.weights.sum() * pupil.pitch_m**2 == pytest.approx(pupil.area_m2, rel=0.02)
        assert ((pupil.weights > 0.1) & (pupil.weights < 0.9)).any()
        assert np.abs(pupil.kernel @ pupil.phase_matrix).max() < 1e-12
        assert len(pupil.kernel) == pupil.n_baselines - len(pupil.points_m) // 2


@pytest.mark.parametrize("name", ["keck-9", "keck-18", "niriss"])
def test_each_hole_lies_within_a_segment_however_the_mask_is_moved(name):
    pupil = kp.Pupil.named(name)
    for moved in (pupil, pupil.mirrored(), pupil.turned(41).scaled(0.5).mirrored()):
        assert moved.telescope.transmission(moved.outlines_m()).all()
        assert moved.throughput == pytest.approx(pupil.throughput, rel=0.01)


def test_a_mirrors_area_agrees_with_its_geometry():
    hexagons_m2 = 36 * 1.559**2 * 3**0.5 / 2
    assert 0.94 * hexagons_m2 < kp.Pupil.named("keck").area_m2 < 0.96 * hexagons_m2
    assert kp.Telescope("", 8, 2).area_m2 == pytest.approx(np.pi * 15, rel=0.003)


def test_rotating_mirroring_and_scaling_move_the_holes():
    pupil = kp.Pupil([(1, 0), (0, 2), (-3, 1)], 0.5)
    assert pupil.turned(90).holes_m[0] == pytest.approx([0, 1])
    assert pupil.mirrored().holes_m[2] == pytest.approx([3, 1])
    assert pupil.scaled(2).diameter_m == pytest.approx(1)


def test_sampling_within_holes_gives_more_kernel_phases():
    pupil = kp.Pupil.named("niriss").sampled(0.3)
    assert pupil.n_kernel_phases > 200
    assert np.abs(pupil.kernel @ pupil.phase_matrix).max() < 1e-12
    assert np.abs(pupil.closure_matrix @ pupil.baselines_m).max() < 1e-3


def test_faulty_holes_are_marked():
    pupil = kp.Pupil.named("naco-7").with_holes([(0, 0.5), (2, 0), (2.5, 0), (0, 3.9), (-2, 0)])
    assert pupil.holes_touching.tolist() == [False, True, True, False, False]
    assert pupil.holes_outside.tolist() == [True, False, False, True, False]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: kp.Pupil([(0, 0), (1, 0)], 0.5), "at least 3"),
        (lambda: kp.Pupil([], 0.5), "at least 3"),
        (lambda: kp.Pupil([(0, 0), (1, 0), (1, 0)], 0.5), "2 and 3 coincide"),
        (lambda: kp.Pupil([(0, 0), (1, 0), (1, np.nan)], 0.5), "NaN"),
        (lambda: kp.Pupil([(0, 0), (1, 0), (1,)], 0.5), "shape"),
        (lambda: kp.Pupil(GRID, -1), "diameter"),
        (lambda: kp.Pupil(np.arange(400).reshape(-1, 2), 1), "limit is 64"),
        (lambda: kp.Pupil.named("keck-10"), "keck-9, keck-18"),
        (lambda: kp.Pupil.named("keck").sampled(1e-4).kernel, "limit"),
        (lambda: kp.Pupil.named("keck").filter("Z"), "Kp, H"),
    ],
)
def test_a_bad_pupil_is_refused_with_its_cause(make, words):
    with pytest.raises(kp.InputError, match=words):
        make()


def test_photon_covariance_against_poisson_draws():
    pupil = kp.Pupil.named("niriss")
    clean = kp.simulate(pupil, kp.Observation.ideal(frame_pixels=48, photons_per_m2=1e5))
    rng = np.random.default_rng(0)
    drawn = rng.poisson(clean.images, (3000, 48, 48)) + rng.normal(0, 8, (3000, 48, 48))
    phases_rad = np.angle(replace(clean, images=drawn).visibilities(18))
    covariance_rad2 = clean.photon_covariance(18, extra_variance=64)
    kernel, variances_rad2 = pupil.independent_kernel(covariance_rad2)
    assert np.abs(kernel @ pupil.phase_matrix).max() < 1e-12
    whitened = phases_rad @ kernel.T / np.sqrt(variances_rad2)
    assert np.abs(np.cov(whitened.T) - np.eye(15)).max() < 0.09


def test_the_mask_command(command, tmp_path):
    counts = json.loads(command("mask", "keck-9", "--json")[1])
    keys = ("n_baselines", "n_closure_phases", "n_kernel_phases", "non_redundant")
    assert [counts[key] for key in keys] == [36, 84, 28, True]
    kp.write_mask(kp.Pupil(GRID, 0.5), tmp_path / "grid.csv")
    counts = json.loads(command("mask", tmp_path / "grid.csv", "--json")[1])
    assert [counts[key] for key in keys] == [12, 84, 8, False]
    assert counts["holes_m"][5] == [1, 2]
    code, _, errors = command("mask", "keck9000")
    assert code == 2
    assert "keck-9, keck-18" in errors
