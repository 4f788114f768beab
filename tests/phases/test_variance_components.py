"""Which snapshots count as repeats, and how the data is split into variance components."""

from dataclasses import replace

import numpy as np
import pytest

import kpwidgets as kp
from kpwidgets.phases.noise.repeats import find_series, sky_rotation_rad


def exposures(angles_deg, mjds, mask="niriss", wavelength_um=4.8, keep=None, seed=0):
    """Closure phases of noise, with each exposure's triangles in an order of its own."""
    rng = np.random.default_rng(seed)
    parts = []
    for angle_deg, mjd in zip(angles_deg, mjds, strict=True):
        pupil = kp.Pupil.named(mask).turned(angle_deg)
        a, b, c = rng.permuted(rng.permutation(pupil.triangles), axis=1).T
        chosen = slice(None) if keep is None or not parts else keep(a, b, c)
        holes_m = pupil.holes_m
        sides_m = (holes_m[b] - holes_m[a])[chosen], (holes_m[c] - holes_m[b])[chosen]
        values_rad = rng.normal(0, 0.01, (len(sides_m[0]), np.size(wavelength_um)))
        errors_rad = np.full_like(values_rad, 0.01)
        parts.append(
            kp.KernelPhases.from_closure_phases(
                *sides_m, values_rad, errors_rad, np.atleast_1d(wavelength_um), mjd=60_000 + mjd
            )
        )
    return sum(parts)


@pytest.mark.parametrize(
    ("angles_deg", "mjds", "sizes"),
    [
        ([0], [0], [15]),
        ([0, 0, 0, 0], [0, 0.01, 0.02, 0.03], [15, 45]),
        ([0, 0, 9, 9], [0, 0.01, 0.02, 0.03], [15, 15, 30]),  # the mean, the roll and the rest
        ([0, 10, 20, 30, 40], np.arange(5) / 100, [15, 15, 30, 15]),
        ([0, 0, 0, 0], [0, 0.01, 1, 1.01], [15, 15, 30]),  # each night has its own mean
        ([0, 0, 0], [0, 1, 2], [45]),  # nights do not repeat one another
    ],
)
def test_the_components_of_a_mask(angles_deg, mjds, sizes):
    assert exposures(angles_deg, mjds)._white.components.sizes.tolist() == sizes


def test_channels_of_one_band_share_a_component_and_filters_do_not():
    channels = exposures([0, 0, 0], [0, 0.01, 0.02], wavelength_um=[2.1, 2.2])
    assert channels._white.components.sizes.tolist() == [30, 60]
    filters = exposures([0, 0, 0], [0, 0.01, 0.02], wavelength_um=[3.8, 4.8])
    assert filters._white.components.sizes.tolist() == [15, 15, 60]


@pytest.mark.parametrize("mask", ["niriss", "keck-9"])  # Keck's repeats itself every 120°
def test_the_rotation_is_found_from_baselines_in_any_order(mask):
    angles_deg = np.arange(0, 100, 14)
    data = exposures(angles_deg, angles_deg / 1000, mask)
    (series,) = find_series(data.snapshots)
    assert np.abs(np.degrees(series.angles_rad)) == pytest.approx(angles_deg, abs=1e-6)
    assert np.degrees(sky_rotation_rad(data.snapshots)) == pytest.approx(98)


def test_an_error_fixed_on_the_mask_falls_wholly_in_the_first_component():
    def without_a_hole(a, b, c):
        return (a != 3) & (b != 3) & (c != 3)

    angles_deg = [0, 12, 24]
    data = exposures(angles_deg, [0, 0.01, 0.02], keep=without_a_hole)
    white = data._white
    # Any odd function of the baseline in the mask's own frame will do.
    phases_rad = np.empty((white.n_uv, 1))
    (series,) = find_series(data.snapshots)
    for snapshot, rows, angle in zip(data.snapshots, white.uv_rows, series.angles_rad, strict=True):
        on_mask = snapshot.uv_m @ [1, 1j] * np.exp(-1j * angle)
        phases_rad[rows, 0] = np.sin(3 * on_mask.real + 7 * on_mask.imag)
    first, *others = white.components.split(white.project(phases_rad))[:, 0]
    assert sum(others) < 1e-12 * first


def test_different_masks_are_no_repeats():
    data = exposures([0], [0]) + exposures([0], [0.01], "naco-7")
    assert len(find_series(data.snapshots)) == 2
    assert sky_rotation_rad(data.snapshots) == np.inf


@pytest.mark.parametrize("n_channels", [1, 60])  # many channels make the basis sparse
def test_reweighting_divides_each_components_chi2_and_keeps_the_transpose(n_channels):
    wavelengths_um = np.linspace(4.6, 4.8, n_channels)
    white = exposures([0, 5, 10], [0, 0.01, 0.02], wavelength_um=wavelengths_um)._white
    variances = np.array([9.0, 4.0, 1.0])
    other = white.reweighted(variances)
    before, after = (white.components.split(w.values[:, None])[:, 0] for w in (white, other))
    assert before.sum() == pytest.approx(white.values @ white.values)
    assert after == pytest.approx(before / variances)

    rng = np.random.default_rng(0)
    phases_rad, vector = rng.normal(size=(white.n_uv, 1)), rng.normal(size=(white.n_data, 1))
    forwards = np.vdot(vector, other.project(phases_rad))
    assert np.vdot(other.back_project(vector), phases_rad) == pytest.approx(forwards)


def test_a_full_pupils_rings_hold_the_sources_at_their_radii():
    pupil = kp.Pupil.named("pharo").sampled(0.3)
    zeros = np.zeros(len(pupil.kernel))
    data = kp.KernelPhases.from_kernel(pupil.baselines_m, pupil.kernel, zeros, zeros + 1e-4, 2.2)
    rings = []
    for resolutions in (0.4, 1.5, 3.3):
        signal = data.residuals(kp.Companion(resolutions * data.resolution_mas, 30, 6))
        rings.append(data._white.components.split(signal[:, None]).argmax())
    assert rings == [0, 1, 2]
    (snapshot,) = data.snapshots
    as_mask = replace(
        data, blocks=(replace(data.blocks[0], snapshots=(replace(snapshot, wraps=True),)),)
    )
    assert not as_mask._white.components.has_rings
