"""The same data never counts twice in silence, and two nights are never taken for one."""

import gzip
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from helpers import NIRISS_M, closure_data, observe

import kpwidgets as kp
from kpwidgets.phases.closure.blocks import epoch_numbers

SOURCE = (130.0, 40.0, 3.0)
FORMATS = ["fits", "oifits", "kpfits"]


def noisy(seed=0, angles_deg=(0, 20)):
    return closure_data(NIRISS_M, [SOURCE], 1, np.random.default_rng(seed), angles_deg)


def changed(data, **fields):
    """Return the data with these fields in every snapshot."""
    blocks = [kp.Block((replace(snapshot, **fields),)) for snapshot in data.snapshots]
    return replace(data, blocks=tuple(blocks))


def written(tmp_path, *parts):
    return [kp.write(part, tmp_path / f"{number}.fits") for number, part in enumerate(parts)]


def counts_twice(result):
    return any("twice" in note for note in result.notes)


@pytest.mark.parametrize("simulated", [False, True])
@pytest.mark.parametrize("how", ["gzip", "header", "fits", "kpfits"])
def test_a_copy_is_refused_by_its_content(how, simulated, tmp_path):
    data = replace(noisy(), simulated=simulated)
    path = kp.write(data, tmp_path / "star.oifits")
    copy = tmp_path / f"copy.{how}"
    if how == "gzip":
        copy.write_bytes(gzip.compress(path.read_bytes()))
    elif how == "header":
        fits.setval(shutil.copy(path, copy), "OBSERVER", value="Another")
    else:
        kp.write(data, copy)
    with pytest.raises(kp.InputError, match=r"star\.oifits and .*copy.* twice\. Give only one"):
        kp.read([path, copy])


def test_commands_widgets_extraction_and_surveys_know_a_copy(command, tmp_path):
    paths = [kp.write(noisy(), tmp_path / name) for name in ("star.oifits", "copy.oifits")]
    code, _, errors = command("fit", *paths)
    assert code != 0
    assert "same phases" in errors
    for join in (kp.CompanionFitter, kp.extract):
        with pytest.raises(kp.InputError, match="twice"):
            join(paths)

    with pytest.warns(kp.KpwidgetsWarning, match=r"star\.oifits.* and .*copy\.oifits.* hold"):
        found = kp.survey([*paths, noisy(1)], max_sep_mas=60, progress=False)
    assert (len(found.notes), found.n_failed) == (1, 0)
    with pytest.warns(kp.KpwidgetsWarning, match="twice"):
        kp.extract(paths[0], progress=False) + kp.extract(paths[1], progress=False)


def test_files_that_overlap_in_part_are_refused(tmp_path):
    first, second, third = (changed(noisy(seed, [0]), mjd=60000 + seed) for seed in range(3))
    with pytest.raises(kp.InputError, match="in part"):
        kp.read(written(tmp_path, first + second, second + third))


def test_a_copy_with_another_date_or_a_flag_gets_a_warning(tmp_path):
    assert counts_twice(kp.read(written(tmp_path, noisy(), changed(noisy(), mjd=59000.5))))
    observed = observe(NIRISS_M, rng=np.random.default_rng(0))
    whole = kp.KernelPhases.from_closure_phases(**observed)
    observed["phases_rad"][3] = np.nan
    assert counts_twice(whole + kp.KernelPhases.from_closure_phases(**observed))


def test_a_sum_that_repeats_data_warns_and_keeps_working():
    data = noisy()
    blank = closure_data(NIRISS_M)
    for first, second in [(data, data), (data + noisy(1), noisy(2) + data), (blank, blank)]:
        with pytest.warns(kp.KpwidgetsWarning, match="twice"):
            both = first + second
        assert counts_twice(both)
        assert both.n_data == first.n_data + second.n_data


def test_different_data_is_joined_in_silence(tmp_path):
    blank = closure_data(NIRISS_M)
    east, west = (blank.inject(kp.Companion(130, pa_deg, 5)) for pa_deg in (90, 270))
    pairs = [
        (noisy(0), noisy(1)),
        (noisy(), noisy().inject(kp.Companion(100, 0, 12))),
        (east, west),
        (east, changed(east, mjd=60001.1)),
        (blank, changed(blank, mjd=60001.1)),
        (blank, closure_data(NIRISS_M, angles_deg=[10])),
    ]
    for number, (first, second) in enumerate(pairs):
        folder = tmp_path / str(number)
        folder.mkdir()
        assert not (first + second).notes
        assert not kp.read(written(folder, first, second)).notes


def night(mjd, seed):
    """Return two sets in two channels each. The channels list their baselines differently."""
    rng = np.random.default_rng(seed)
    parts = []
    for number in range(2):
        for holes_m, wavelength_um in [(NIRISS_M, 2.1), (NIRISS_M[::-1], 2.3)]:
            data = closure_data(holes_m, rng=rng, wavelength_um=wavelength_um)
            parts.append(changed(data, epoch=f"set {number}", mjd=mjd + number / 100))
    return sum(parts)


@pytest.mark.parametrize("second_mjd", [60001.2, np.nan])
@pytest.mark.parametrize("suffix", FORMATS)
def test_nights_whose_sets_have_the_same_names_are_separate_epochs(suffix, second_mjd, tmp_path):
    both = night(60000.2, 0) + night(second_mjd, 1)
    assert epoch_numbers(both.snapshots).tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    for data in (both, kp.read(kp.write(both, tmp_path / f"both.{suffix}"))):
        assert data.to_dict()["n_epochs"] == len(set(data.to_table()["epoch"])) == 4
        assert np.bincount(epoch_numbers(data.snapshots)).tolist() == [2, 2, 2, 2]


def test_kpfits_keeps_the_dates_of_two_nights_in_different_channels(tmp_path):
    first = changed(closure_data(NIRISS_M, wavelength_um=2.1), epoch="set 1", mjd=60000.2)
    second = changed(closure_data(NIRISS_M, wavelength_um=2.3), epoch="set 1", mjd=60001.2)
    data = kp.read(kp.write(first + second, tmp_path / "both.kpfits"))
    assert [snapshot.mjd for snapshot in data.snapshots] == [60000.2, 60001.2]
