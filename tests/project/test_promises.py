"""Programs written for a release keep working, and the files that it saved keep opening.

Each folder `tests/support/release_*` was written by `tools/record_release.py` at a release. Never
change one to make a test pass: it stands for users' programs and files.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import released
from astropy.io import fits

import kpwidgets as kp

RELEASES = sorted((Path(__file__).parents[1] / "support").glob("release_*"))
POSITIONAL = ("positional_only", "positional_or_keyword", "var_positional")
WIDGETS = (
    *("CalibratorSelector", "CompanionFitter", "ContrastExplorer"),
    *("ImageExplorer", "MaskDesigner", "Workbench"),
)


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path, monkeypatch):
    """Work in a copy of a release's folder."""
    folder = shutil.copytree(request.param, tmp_path / "release")
    monkeypatch.chdir(folder)


def recorded(name):
    return json.loads(Path(name).read_text(encoding="utf-8"))


def broken_calls(then, now):
    """Return the changes to a list of parameters that would break some old call."""
    by_position = [each for each in then if each.startswith(POSITIONAL)]
    broken = []
    if now[: len(by_position)] != by_position:
        broken.append(f"it must start with {by_position}")
    for parameter in then[len(by_position) :]:
        also_by_position = parameter.replace("keyword_only", "positional_or_keyword")
        if parameter not in now and also_by_position not in now:
            broken.append(f"{parameter} is gone or changed")
    names = {parameter.split()[1] for parameter in then}
    for parameter in now:
        is_optional = "=" in parameter or parameter.startswith("var_")
        if parameter.split()[1] not in names and not is_optional:
            broken.append(f"the new {parameter} needs a default")
    return broken


def broken_uses(then, now):
    """Return the changes to a function or class that would break some old program."""
    broken = broken_calls(then.get("parameters", []), now.get("parameters", []))
    broken += [f"it is no {base}" for base in then.get("bases", []) if base not in now["bases"]]
    for name, member in then.get("members", {}).items():
        today = now["members"].get(name)
        if isinstance(member, list) and isinstance(today, list):
            broken += [f"{name}: {change}" for change in broken_calls(member, today)]
        elif today != member:
            broken.append(f"{name} was {member} and is {today}")
    return broken


def assert_holds(now, then, where="the file"):
    """Assert that all that was there is still there. More may have been added."""
    if isinstance(then, dict):
        for key in then:
            assert key in now, f"{where} has lost {key}"
            assert_holds(now[key], then[key], f"{where}: {key}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for one, other in zip(now, then, strict=True):
            assert_holds(one, other, where)
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-6, abs=1e-18), where
    else:
        assert now == then, where


def test_there_is_a_release_to_be_held_to():
    assert RELEASES


@pytest.mark.parametrize(
    ("changed", "is_broken"),
    [
        (lambda data, n=1, *, seed=0, new=None: None, False),
        (lambda data, n=1, seed=0: None, False),
        (lambda phases, n=1, *, seed=0: None, True),
        (lambda data, n=2, *, seed=0: None, True),
        (lambda data, new=None, n=1, *, seed=0: None, True),
        (lambda data, *, n=1, seed=0: None, True),
        (lambda data, n=1: None, True),
        (lambda data, n=1, *, seed=0, new: None, True),
    ],
)
def test_a_break_is_told_from_an_addition(changed, is_broken):
    then = released.describe(lambda data, n=1, *, seed=0: None)
    assert bool(broken_uses(then, released.describe(changed))) == is_broken


def test_every_released_name_takes_the_same_calls(release):
    broken = {}
    for name, then in recorded("names.json").items():
        if changes := broken_uses(then, released.describe(released.find(name))):
            broken[name] = changes
    assert broken == {}


def test_every_released_name_is_still_listed_as_public(release):
    assert set(recorded("names.json")) <= set(released.public_names())


def test_every_released_flag_means_the_same(release):
    before, today = recorded("flags.json"), released.flags()
    for flag, then in before.items():
        now = today[flag]
        assert (now["nargs"], now["default"]) == (then["nargs"], then["default"]), flag
        assert set(then["choices"]) <= set(now["choices"]), flag
        assert then["required"] or not now["required"], flag
    commands = {flag.split()[0] for flag in before}
    new = [flag for flag in today if flag not in before and flag.split()[0] in commands]
    assert [flag for flag in new if today[flag]["required"]] == []


@pytest.mark.parametrize("name", released.READERS)
def test_a_released_file_opens_whole(release, name):
    assert_holds(released.READERS[name](name), recorded("contents.json")[name])


@pytest.mark.parametrize("kind", WIDGETS)
def test_a_released_state_loads_with_all_its_settings(release, kind):
    widget = getattr(kp, kind)()
    widget.load(f"state_{kind}.json")

    def settings(state):
        tabs = {name: settings(tab) for name, tab in state.get("tabs", {}).items()}
        return {**state, "version": None, "tabs": tabs}

    assert_holds(settings(widget.to_dict()), settings(recorded(f"state_{kind}.json")))


def test_a_chain_is_still_saved_with_the_released_arrays(release):
    # NumPy is the reader of this format, so the promise is to the scripts that open it.
    data = kp.read("phases.fits")
    posterior = kp.sample(data, kp.fit_companions(data, max_sep_mas=200), n_steps=20, seed=0)
    with np.load("chain.npz") as then, np.load(kp.write(posterior, "today.npz")) as now:
        for name in then.files:
            assert now[name].ndim == then[name].ndim, name
            assert now[name].dtype.kind == then[name].dtype.kind, name
        assert now["names"].tolist() == then["names"].tolist()
        assert set(json.loads(then["about"].item())) <= set(json.loads(now["about"].item()))


def test_an_image_is_still_saved_with_the_released_keywords_and_orientation(release):
    path = kp.write_image(kp.maxent(kp.read("phases.fits"), n_pixels=16), "today.fits")
    then, now = fits.getheader("image.fits"), fits.getheader(path)
    assert set(then) - {"COMMENT"} <= set(now)
    for keyword in ("KPFORMAT", "CDELT1", "CDELT2", "CRPIX1", "CRPIX2"):
        assert_holds(now[keyword], then[keyword], keyword)
    assert fits.getdata(path).argmax() == fits.getdata("image.fits").argmax()
