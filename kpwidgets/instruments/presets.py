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

# The keys of a [telescope] table that are not fields of `Telescope`.
_NOT_DIMENSIONS = ("source", "in_space", "telescop")


@cache
def _tables() -> dict[str, Any]:
    """Return the file's three groups of tables: "telescope", "camera" and "pupil"."""
    return tomllib.loads(files(__package__).joinpath("pupils.toml").read_text("utf-8"))


def preset_names() -> tuple[str, ...]:
    """Return the names of the presets."""
    return tuple(_tables()["pupil"])


def find_preset(name: object) -> str | None:
    """Return the preset that a name or alias stands for, whatever its case and hyphens, or None."""
    wanted = _bare(name)
    for preset, entry in _tables()["pupil"].items():
        spellings = [preset, *entry.get("aliases", ())]
        if any(_bare(spelling) == wanted for spelling in spellings):
            return preset
    return None


def _bare(name: object) -> str:
    """Return a name without its case, hyphens, underscores and spaces."""
    return "".join(letter for letter in str(name).casefold() if letter not in "-_ ")


def named_pupil(name: str) -> Pupil:
    """Return the preset that a name stands for, or raise an `InputError` that lists the presets."""
    preset = find_preset(name)
    if preset is None:
        preset = check_choice("preset", name, preset_names())
    return _build(preset)


@cache
def _build(name: str) -> Pupil:
    """Build a preset. Everyone shares the one object, so its kernel is computed once."""
    entry = _tables()["pupil"][name]
    camera = _tables()["camera"][entry["camera"]]
    mirror = _tables()["telescope"][entry["telescope"]]
    dimensions = {key: value for key, value in mirror.items() if key not in _NOT_DIMENSIONS}
    pupil = Pupil(
        holes_m=entry.get("holes_m", ()),
        diameter_m=entry.get("diameter_m", ()),
        shape=entry.get("shape", "round"),
        angle_deg=entry.get("hole_angle_deg", 0.0),
        telescope=Telescope(**dimensions, angle_deg=entry.get("telescope_angle_deg", 0.0)),
        pitch_m=entry.get("pitch_m"),
        filters=tuple(Filter(band, *values) for band, values in camera["filters"].items()),
        pixel_scale_mas=camera["pixel_scale_mas"],
        name=name,
        source=" ".join(table["source"] for table in (entry, mirror, camera)),
        notes=tuple(entry.get("notes", ())),
    )
    if entry.get("mirrored"):
        pupil = pupil.mirrored()
    return made_by(pupil, recipe("Pupil.named", name))


def is_in_space(pupil: Pupil) -> bool:
    """Return whether the pupil's telescope has the name of one of the presets' space telescopes."""
    telescopes = _tables()["telescope"].values()
    in_space = [telescope["name"] for telescope in telescopes if telescope.get("in_space")]
    return pupil.telescope is not None and pupil.telescope.name in in_space


def telescop_keyword(pupil_name: str) -> str | None:
    """Return TELESCOP for a pupil whose name starts like a preset's, such as "naco-7", or None."""
    family = re.split("[- ]", pupil_name)[0]
    for preset, entry in _tables()["pupil"].items():
        if preset.split("-")[0] == family:
            return _tables()["telescope"][entry["telescope"]].get("telescop")
    return None
