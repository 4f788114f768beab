"""The presets of `pupils.toml`."""

import re
import tomllib
from functools import cache
from importlib.resources import files
from typing import Any

from kpwidgets.base.errors import check_choice
from kpwidgets.base.recipe import made_by, recipe
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.pupils.telescope import Filter, Telescope

_NOT_DIMENSIONS = ("source", "in_space", "telescop")


@cache
def _tables() -> dict[str, Any]:
    return tomllib.loads(files(__package__).joinpath("pupils.toml").read_text("utf-8"))


def preset_names() -> tuple[str, ...]:
    """Return the names of the presets."""
    return tuple(_tables()["pupil"])


def find_preset(name: Any) -> str | None:
    """Return the preset that a name stands for, whatever its case and its hyphens."""

    def bare(text: Any) -> str:
        return "".join(letter for letter in str(text).casefold() if letter not in "-_ ")

    for preset, entry in _tables()["pupil"].items():
        if bare(name) in map(bare, [preset, *entry.get("aliases", ())]):
            return preset
    return None


def named_pupil(name: str) -> Pupil:
    """Return a preset."""
    return _build(find_preset(name) or check_choice("preset", name, preset_names()))


@cache
def _build(name: str) -> Pupil:
    entry = _tables()["pupil"][name]
    camera, mirror = (
        _tables()["camera"][entry["camera"]],
        _tables()["telescope"][entry["telescope"]],
    )
    dimensions = {key: value for key, value in mirror.items() if key not in _NOT_DIMENSIONS}
    pupil = Pupil(
        entry.get("holes_m", ()),
        entry.get("diameter_m", ()),
        entry.get("shape", "round"),
        entry.get("hole_angle_deg", 0.0),
        Telescope(**dimensions, angle_deg=entry.get("telescope_angle_deg", 0.0)),
        entry.get("pitch_m"),
        tuple(Filter(band, *values) for band, values in camera["filters"].items()),
        camera["pixel_scale_mas"],
        name,
        " ".join(part["source"] for part in (entry, mirror, camera)),
        tuple(entry.get("notes", ())),
    )
    return made_by(
        pupil.mirrored() if entry.get("mirrored") else pupil, recipe("Pupil.named", name)
    )


def is_in_space(pupil: Pupil) -> bool:
    """Whether the pupil's telescope is one of the presets' that has no air above it."""
    in_space = [each["name"] for each in _tables()["telescope"].values() if each.get("in_space")]
    return pupil.telescope is not None and pupil.telescope.name in in_space


def telescop_keyword(pupil_name: str) -> str | None:
    """Return TELESCOP for a pupil whose name starts like a preset's, such as "naco-7"."""
    family = re.split("[- ]", pupil_name)[0]
    for preset, entry in _tables()["pupil"].items():
        if preset.split("-")[0] == family:
            return _tables()["telescope"][entry["telescope"]].get("telescop")
    return None
