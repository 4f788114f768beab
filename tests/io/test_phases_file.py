"""Our own format of saved phases."""

from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from helpers import NIRISS_M, closure_data

import kpwidgets as kp
from kpwidgets.phases.blocks import Block

# Written by version 1 from `awkward()`. Never write it anew: it stands for users' old files.
VERSION_1 = Path(__file__).parents[1] / "support" / "simulated_phases_v1.fits"
TARGET = 'α Oph\'s "B" <b>$\\ \U0001f52d '


def awkward():
    """Simulated phases with every field in use: closure phases, and a block that shares errors."""
    rng = np.random.default_rng(0)
    closure = closure_data(NIRISS_M[:4], [(130, 40, 3)], 0.5, rng, (0, 12))
    kernel, uv_m = rng.normal(size=(3, 5)), rng.normal(size=(5, 2)) * 3
    snapshots = []
    for k, mjd in enumerate([60000.25, 60001.5, np.nan]):
        values = 0.01 * rng.normal(size=3)
        one = kp.KernelPhases.from_kernel(uv_m + k, kernel, values, [1e-4] * 3, 2.2, mjd=mjd)
        snapshots.append(replace(one.snapshots[0], epoch=f"été {k} ", dimming=(1e-7, 2e-12)))
    return kp.KernelPhases(
        (*closure.blocks, Block(tuple(snapshots), 0.01 * rng.normal(size=(9, 2)))),
        TARGET,
        True,
        {"flagged": 3},
        ("Line one\nline two: λ/B", "x" * 300),
        {"files": ["星.fits"], "format": "OIFITS", "deep": {"β": [1, None, 0.1, True]}},
    )


def assert_same(one, other):
    for name in ("target", "simulated", "dropped", "notes", "meta"):
        assert getattr(one, name) == getattr(other, name)
    for first, second in zip(one.blocks, other.blocks, strict=True):
        np.testing.assert_array_equal(first.shared_rad, second.shared_rad)
        for a, b in zip(first.snapshots, second.snapshots, strict=True):
            for entry in fields(a):
                np.testing.assert_array_equal(getattr(a, entry.name), getattr(b, entry.name))


@pytest.fixture
def saved(tmp_path):
    return kp.write(awkward(), tmp_path / "saved.fits")


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz", "no extension"])
def test_nothing_is_lost(tmp_path, name):
    assert_same(kp.read(kp.write(awkward(), tmp_path / name)), awkward())


def test_the_file_is_valid_fits_and_info_knows_it(saved, command):
    with fits.open(saved, checksum=True) as hdus:
        hdus.verify("exception")
    code, out, _ = command("info", saved)
    assert code == 0
    assert "kpwidgets phases" in out
    assert "(simulated)" in out


def test_a_file_of_version_1_still_opens():
    data = kp.read(VERSION_1)
    assert (data.target, data.n_data, data.simulated) == (TARGET, 15, True)
    assert data.snapshots[-1].dimming == (1e-7, 2e-12)
    companion = kp.Companion(130, 40, 3)
    assert data.chi2(companion) == pytest.approx(awkward().chi2(companion), rel=1e-6)


def test_repeated_matrices_are_stored_once(tmp_path):
    first = kp.datasets.simulated_binary().snapshots[0]
    copies = (
        replace(first, operator=first.operator.copy(), values_rad=first.values_rad + 1e-6 * k)
        for k in range(2000)
    )
    data = kp.KernelPhases(tuple(Block((snapshot,)) for snapshot in copies))
    path = kp.write(data, tmp_path / "many.fits")
    assert path.stat().st_size < 2000 * (first.values_rad.nbytes + 200)
    assert kp.read(path).chi2() == pytest.approx(data.chi2(), rel=1e-12)


def test_a_range_of_time_keeps_the_right_part_of_the_shared_error(saved):
    (block,) = kp.read(saved, mjd=(60001.4, 60001.6)).blocks
    whole = awkward().blocks[-1].covariance_rad2
    np.testing.assert_allclose(block.covariance_rad2, whole[3:6, 3:6])
    with pytest.raises(kp.InputError, match="no target 'Vega'"):
        kp.read(saved, target="Vega")


def test_writing_replaces_nothing_unasked(saved):
    before = saved.read_bytes()
    with pytest.raises(kp.InputError, match="exists"):
        kp.write(awkward(), saved)
    with pytest.raises(kp.InputError, match="meta cannot be saved"):
        kp.write(replace(awkward(), meta={"a": object()}), saved, overwrite=True)
    with pytest.raises(kp.InputError, match="KernelPhases, not list"):
        kp.write([], saved, overwrite=True)
    assert saved.read_bytes() == before
    kp.write(replace(awkward(), meta={"a": np.arange(2)}), saved, overwrite=True)
    assert kp.read(saved).meta["a"] == [0, 1]


@pytest.mark.parametrize(
    ("hdu", "column", "value", "message"),
    [
        ("SNAPSHOTS", "OPERATOR", 999, "points at nothing"),
        ("SNAPSHOTS", "BLOCK", -1, "points at nothing"),
        ("SNAPSHOTS", "OPERATOR", 0, "do not fit together"),
        ("SNAPSHOTS", "DIMMING", np.nan, "DIMMING"),
        ("BLOCKS", "SHARED_RAD", 0, "does not fit its snapshots"),
        ("ARRAYS", "ROWS", 2**40, "outside NUMBERS"),
        ("NUMBERS", slice(None), np.nan, "finite"),
    ],
)
def test_a_file_that_was_edited_wrongly_is_refused(saved, hdu, column, value, message):
    with fits.open(saved) as hdus:
        hdus[hdu].data[column][0:1] = value
        hdus.writeto(saved.with_name("edited.fits"), checksum=True)
    with pytest.raises(kp.InputError, match=f"edited.fits.*{message}"):
        kp.read(saved.with_name("edited.fits"))


def test_a_later_version_is_refused(saved):
    fits.setval(saved, "KPVERS", value=3)
    with pytest.raises(kp.InputError, match=r"version 3.*Upgrade"):
        kp.read(saved)


def test_any_damaged_byte_gives_an_error_or_the_same_numbers(saved):
    whole = saved.read_bytes()
    rng = np.random.default_rng(1)
    n_refused = 0
    chi2 = kp.read(saved).chi2()
    for position in rng.choice([k for k, byte in enumerate(whole) if byte not in b"\0 "], 120):
        saved.write_bytes(whole[:position] + bytes([whole[position] ^ 4]) + whole[position + 1 :])
        try:
            assert kp.read(saved).chi2() == chi2
        except kp.InputError:
            n_refused += 1
    assert n_refused > 60
