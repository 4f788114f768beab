"""`extract`: from files or frames to image sets, one at a time."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, check_number, collect_warnings, warn
from kpwidgets.base.jobs import map_in_order, progress_bar
from kpwidgets.base.recipe import made_by, recipe
from kpwidgets.calibration.night import MAX_SETS
from kpwidgets.extraction.extract import extract_set
from kpwidgets.extraction.frames import Frames
from kpwidgets.extraction.image_set import ImageSet, ImageSets, check_alike
from kpwidgets.extraction.imported_phases import as_sets
from kpwidgets.io.files import as_paths
from kpwidgets.io.selection import Selection, list_names
from kpwidgets.pupils.pupil import as_pupil
from kpwidgets.pupils.telescope import Filter

Source = Frames | Path


def _as_sources(given: Any) -> list[Source]:
    is_one = isinstance(given, Frames | str | os.PathLike) or not isinstance(given, Iterable)
    if isinstance(given, np.ndarray):
        raise InputError("An array needs its description: give kp.Frames(images, pupil, ...).")
    return [
        s if isinstance(s, Frames) else as_paths([s])[0] for s in ([given] if is_one else given)
    ]


def _names(sources: list[Source]) -> list[str]:
    """Return a distinct name for each set: its file's, with the folder or a number if need be."""
    names = [source.name or f"set {number}" for number, source in enumerate(sources, 1)]
    for longer in (
        lambda source, number: str(source) if isinstance(source, Path) else source.name,
        lambda source, number: f"{source.name} ({number})",
    ):
        counts = Counter(names)
        numbered = enumerate(zip(names, sources, strict=True), 1)
        names = [longer(s, n) if counts[name] > 1 else name for n, (name, s) in numbered]
    return names


def _overridden(frames: Frames, options: dict[str, Any]) -> Frames:
    band = frames.filter
    if options["wavelength_um"] is not None or options["bandwidth_um"] is not None:
        width_um = band.bandwidth_um if options["bandwidth_um"] is None else options["bandwidth_um"]
        band = Filter(band.name, options["wavelength_um"] or band.wavelength_um, width_um)
    changes = {"pupil": options["pupil"], "pixel_scale_mas": options["pixel_scale_mas"]}
    changes |= {"to_sky": options["pa_deg"], "filter": band}
    return replace(frames, **{name: value for name, value in changes.items() if value is not None})


def _read(path: Path, first: str, options: dict[str, Any]) -> Frames:
    """Read frames, and refuse a file of phases, since the set named `first` is of frames."""
    from kpwidgets.io.frames.find import holds_frames
    from kpwidgets.io.frames.read import read_checked
    from kpwidgets.io.imported_phases import holds_phases

    def check(hdus: list[Any]) -> None:
        if not holds_frames(hdus) and holds_phases(path, options["pupil"] is not None):
            raise InputError(_mixed(first))

    return read_checked(path, check, **options)


def _extract_one(
    job: tuple[Source, str, str | None],
    first: str,
    window_pixels: float | None,
    options: dict[str, Any],
) -> tuple[ImageSet, bytes]:
    """Return a set, and a fingerprint of its pixels."""
    source, name, role = job
    with collect_warnings():  # all of them are in the set's notes
        if isinstance(source, Path):
            frames = _read(source, first, options)
        else:
            frames = _overridden(source, options)
        try:
            image_set = extract_set(frames, window_pixels)
        except InputError as error:
            raise InputError(f"{source if isinstance(source, Path) else name}: {error}") from None
    # Simulated frames with no noise may well be alike.
    is_file = isinstance(source, Path) and (image_set.scatter_rad.any() or not frames.simulated)
    fingerprint = hashlib.sha1(image_set.values_rad.tobytes()).digest() if is_file else b""
    return replace(image_set, name=name, role=role or frames.role), fingerprint


def _refuse_repeats(keys: list[Any], jobs: list[tuple[Source, str, str | None]]) -> None:
    seen: dict[Any, tuple[Source, str, str | None]] = {}
    for key, job in zip(keys, jobs, strict=True):
        if key and (earlier := seen.setdefault(key, job)) is not job:
            label = job[0] if isinstance(job[0], Path) else job[0].name or job[1]
            same = (
                "is given" if earlier[0] == job[0] else f"holds the frames of {earlier[1]}, given"
            )
            if earlier[2] != job[2]:
                raise InputError(
                    f"{label}: It {same} both as target and as calibrator. Give it one role."
                )
            raise InputError(f"{label}: It {same} twice, so would count twice. Give it once.")


def _mixed(other: str) -> str:
    return (
        f"This file holds phases, but {other or 'another set'} does not. Each way of "
        "extracting leaves its own errors, which a calibration would not remove. Give frames for "
        "all, or phases for all."
    )


def _hold_phases(sources: list[Source], pupil_given: bool) -> bool:
    """Whether the sources are files of extracted phases. They must not be mixed with frames.

    If the first holds frames, the rest are checked as they are read, so that each opens once.
    """
    if not isinstance(sources[0], Path):
        return False
    from kpwidgets.io.imported_phases import holds_phases

    if not holds_phases(sources[0], pupil_given):
        return False
    for other in sources[1:]:
        if not (isinstance(other, Path) and holds_phases(other, pupil_given)):
            raise InputError(f"{sources[0]}: {_mixed(other.name)}")
    return True


def _from_phases(
    jobs: Iterable[tuple[Any, str, str | None]], selection: Selection, options: dict[str, Any]
) -> tuple[list[ImageSet], list[bytes]]:
    """Return the sets in files of phases, and a fingerprint of each file's values."""
    from kpwidgets.io.imported_phases import read_runs

    runs, fingerprints = [], []
    for path, name, role in jobs:
        found = read_runs(path, name, role, selection, options)
        runs += found
        values_rad = np.concatenate([run.values_rad.ravel() for run in found])
        may_repeat = found[0].about.get("simulated") or not np.nan_to_num(values_rad).any()
        fingerprints.append(b"" if may_repeat else hashlib.sha1(values_rad.tobytes()).digest())
        if len(runs) > MAX_SETS:
            raise InputError(f"{path}: The limit is {MAX_SETS:,} sets. Calibrate each night apart.")
    if selection.target is not None and all(run.about["role"] != "target" for run in runs):
        stars = list_names(dict.fromkeys(run.about["star"] for run in runs))
        raise InputError(f"There is no target '{selection.target}'. Choose from {stars}.")
    return as_sets(runs), fingerprints


def extract(
    frames: Any,
    pupil: Any = None,
    *,
    calibrators: Any = None,
    wavelength_um: float | None = None,
    bandwidth_um: float | None = None,
    pixel_scale_mas: float | None = None,
    pa_deg: float | None = None,
    window_pixels: float | None = None,
    target: str | None = None,
    instrument: str | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> ImageSets:
    """Clean frames and take the Fourier phases of each, ready for `calibrate`.

    Files of phases that another program extracted, OIFITS or KPFITS, may stand in for frames. Each
    gives a set for every epoch and sky angle. A KPFITS file's images are used if `pupil` is given.

    Parameters
    ----------
    frames : path or Frames, or several
        Each is one image set. Files are read one at a time.
    pupil : Pupil, the name of a preset, or the path of a mask table, optional
    calibrators : path or Frames, or several, optional
        If given, `frames` are the target's. Otherwise each set has the role that it states.
    wavelength_um, bandwidth_um, pixel_scale_mas, pa_deg : float, optional
        These and `pupil` override the headers. `pa_deg` is the position angle of +y.
    window_pixels : float, optional
        The radius of the window exp(−(r/radius)⁴). By default it is 1.6 λ over a hole's diameter,
        or λ over twice the pitch of a grid, and at most half of the frame.
    target, instrument : str, optional
        For files of phases that hold several: the star that the others calibrate, and the OIFITS
        ``INSNAME`` to use.
    executor : concurrent.futures.Executor, optional
    """
    first, second = _as_sources(frames), [] if calibrators is None else _as_sources(calibrators)
    if not first:
        raise InputError("No frames were given. If you used a pattern, check that it matches.")
    sources = first + second
    roles = [None if calibrators is None else "target"] * len(first) + ["calibrator"] * len(second)
    jobs = list(zip(sources, _names(sources), roles, strict=True))
    _refuse_repeats([s.resolve() if isinstance(s, Path) else id(s) for s in sources], jobs)

    options: dict[str, Any] = {
        "pupil": None if pupil is None else as_pupil(pupil),
        "wavelength_um": wavelength_um,
        "bandwidth_um": bandwidth_um,
        "pixel_scale_mas": pixel_scale_mas,
        "pa_deg": pa_deg,
    }
    selection = Selection(target, instrument)
    if _hold_phases(sources, pupil is not None):
        if pa_deg is not None:
            check_number("pa_deg", pa_deg)
        queue = progress_bar(jobs, "Reading", len(jobs), progress)
        all_options = options | {"window_pixels": window_pixels}
        found, fingerprints = _from_phases(queue, selection, all_options)
    elif selection != Selection():
        raise InputError("target and instrument choose within files of phases. Leave them out.")
    else:
        work = partial(
            _extract_one, first=first[0].name, window_pixels=window_pixels, options=options
        )
        done = progress_bar(map_in_order(work, jobs, executor), "Extracting", len(jobs), progress)
        found, fingerprints = (list(part) for part in zip(*done, strict=True))
    _refuse_repeats(fingerprints, jobs)
    check_alike(found)
    sets = ImageSets(replace(each, position=index) for index, each in enumerate(found))
    warn(*sets.notes)

    def listed(some: list[Source]) -> list[Any]:
        return [str(source) if isinstance(source, Path) else source for source in some]

    given = None if calibrators is None else listed(second)
    options |= {"window_pixels": window_pixels, "target": target, "instrument": instrument}
    how = recipe("extract", listed(first), calibrators=given, **options)
    for index, each in enumerate(sets):
        made_by(each, recipe("list.__getitem__", how, index))
    return made_by(sets, how)
