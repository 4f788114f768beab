"""The JSON in which a widget's state is saved: its heading, and the checks on reading it."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from kpwidgets.base.errors import InputError, warn
from kpwidgets.io.files import check_version

STATE_VERSION = 1
_FORMAT = "kpwidgets-state"
# The keys that a saved state may hold besides its widget's settings.
_NOT_SETTINGS = ("format", "version", "widget", "steps_taken", "simulated_from", "tabs", "sha256")


def heading_for(kind: str) -> dict[str, Any]:
    """Return the keys that mark a dictionary as a saved state of the widget named `kind`."""
    return {"format": _FORMAT, "version": STATE_VERSION, "widget": kind}


def read_json(file: Path, max_bytes: int) -> Any:
    """Return the content of a state's file, which may be up to `max_bytes` long."""
    if file.stat().st_size > max_bytes:
        raise InputError(
            f"The file is beyond the {max_bytes // 2**20} MiB limit for a state. Is it one?"
        )
    try:
        return json.loads(file.read_bytes())
    except ValueError as error:
        where = f" (line {error.lineno})" if isinstance(error, json.JSONDecodeError) else ""
        raise InputError(f"This is not JSON{where}. Give a file made by save().") from None


def check_heading(state: object, kind: str) -> None:
    """Raise an `InputError` unless `state` was saved by the widget named `kind`."""
    if not isinstance(state, dict) or state.get("format") != _FORMAT:
        raise InputError("This is not a saved kpwidgets state. Give a file made by save().")
    check_version(state.get("version"), STATE_VERSION, '"version"')
    if state.get("widget") != kind:
        raise InputError(f"The state is of a {state.get('widget')}. Load it into one of those.")


def checksums_in(state: dict[str, Any]) -> dict[str, Any]:
    """Return the SHA-256 that a state recorded for each of its data files."""
    checksums = state.get("sha256", {})
    if not isinstance(checksums, dict):
        raise InputError("The state's sha256 must give each file's checksum. Save it anew.")
    return checksums


def warn_of_changed_files(paths: Iterable[Path]) -> None:
    """Warn that each of these data files differs from the one that the state was saved with."""
    for path in paths:
        warn(
            f"{path}: The file has changed since the state was saved, so the numbers may "
            "differ. Put the earlier file back, or save the state anew."
        )


def warn_of_unknown_keys(state: dict[str, Any], kind: str, setting_names: Iterable[str]) -> None:
    """Warn of the first key that means nothing to the widget named `kind`."""
    unknown = sorted(set(state) - {*setting_names, *_NOT_SETTINGS})
    if unknown:
        warn(f"A {kind} has no setting {unknown[0]!r}, so it is ignored. Is it misspelt?")
