"""`extract`: from files or frames to image sets, one at a time.

This module names the sets, reads their files, and refuses a set that is given twice. The work on
each set is in `kpwidgets.extraction`. The readers are imported inside the functions that use them,
so that extracting `Frames` from memory does not load astropy.
"""

import os
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, PathLike, check_number, collect_warnings, warn
from kpwidgets.base.jobs import map_in_order, progress_bar
from kpwidgets.base.recipe import made_by, recipe
from kpwidgets.base.repeats import find_repeats, fingerprints
from kpwidgets.calibration.night import MAX_SETS
from kpwidgets.extraction.common_observables import as_sets
from kpwidgets.extraction.extract import extract_set
from kpwidgets.extraction.frames import Frames
from kpwidgets.extraction.image_set import ImageSet, ImageSets, check_alike
from kpwidgets.extraction.imported_phases import ImportedPhases
from kpwidgets.io.files import as_paths
from kpwidgets.io.selection import Selection, list_names
from kpwidgets.phases.blocks import consecutive_slices
from kpwidgets.pupils.pupil import PupilLike, as_pupil
from kpwidgets.pupils.telescope import Filter

Source = Frames | Path
# One image set or several, each as frames in memory or as the path of a file.
FramesLike = Frames | PathLike | Iterable[Frames | PathLike]


@dataclass(frozen=True, eq=False)
class _Job:
    """One source to extract, with the name and the role that it gets. None keeps its own role."""

    source: Source
    name: str
    role: str | None


def extract(
    frames: FramesLike,
    pupil: PupilLike | None = None,
    *,
    calibrators: FramesLike | None = None,
    wavelength_um: float | None = None,
    bandwidth_um: float | None = None,
    pixel_scale_mas: float | None = None,
    pa_deg: float | None = None,
    window_pixels: float | None = None,
    target: str | None = None,
    instrument: str | None = None,
    amplitudes: bool = False,
    executor: Executor | None = None,
    progress: bool = True,
) -> ImageSets:
    """Clean frames and take the Fourier phases of each, ready for `calibrate`.

    Each frame is cut out about the star, its background is subtracted, and its bad pixels are
    repaired (Ireland 2013, section 2.5). It is then windowed and transformed at the pupil's
    baselines. Frames that differ greatly from the rest of their set are rejected, with a warning.

    Files of phases that another program extracted, OIFITS or KPFITS, may stand in for frames. Each
    gives a set for every epoch and sky angle. A KPFITS file's images are used if `pupil` is given.

    Parameters
    ----------
    frames : Frames or str or path, or an iterable of them
        Each is one image set. Files are read one at a time.
    pupil : Pupil or str or path, optional
        The pupil, the name of a preset, or the path of a mask table. It overrides the headers.
    calibrators : Frames or str or path, or an iterable of them, optional
        If given, `frames` are the target's. Otherwise each set has the role that it states.
    wavelength_um, bandwidth_um : float, optional
        The centre and the full width of the filter. They override the headers.
    pixel_scale_mas : float, optional
        The side of a pixel on the sky. It overrides the headers.
    pa_deg : float, optional
        The position angle of the detector's +y. It overrides the headers.
    window_pixels : float, optional
        The radius of the window exp(−(r/radius)⁴). By default it is 1.6 λ over a hole's diameter,
        or λ over twice the pitch of a grid, and at most 128 pixels or half of the frame.
    target : str, optional
        For files of phases that hold several stars: the one that the others calibrate.
    instrument : str, optional
        For OIFITS files that hold several: the ``INSNAME`` to use.
    amplitudes : bool, default False
        Whether each set also gets its squared visibilities, without the bias of photon and read
        noise. OIFITS files give their ``OI_VIS2``. `calibrate` then calibrates them too.
    executor : concurrent.futures.Executor, optional
        Extracts sets of frames in parallel. By default they are done one after another.
    progress : bool, default True
        Whether to show a progress bar.

    Returns
    -------
    ImageSets
        The uncalibrated phases of each set, in the order given, with `calibrators` last.

    Raises
    ------
    InputError
        If a set has no usable frame, is given twice, or differs from the others in its pupil, its
        filter, its pixel scale or its size. Also if a file lacks the amplitudes that are asked for.

    See Also
    --------
    clean_frames : The cleaned frames themselves.

    Examples
    --------
    Simulate a binary and a single star, and extract them as target and calibrator.

    >>> import kpwidgets as kp
    >>> observation = kp.Observation(n_frames=4)
    >>> binary = kp.simulate("niriss", observation, kp.Companion(200, 45, 4), progress=False)
    >>> star = kp.simulate("niriss", observation, seed=1, progress=False)
    >>> sets = kp.extract(binary, calibrators=star, progress=False)
    >>> sets.summary()
    '1 target and 1 calibrator set (simulated): 8 frames kept, 0 rejected.'
    >>> sets[0].n_kernel_phases
    15
    """
    sources = _as_sources(frames)
    calibrator_sources = None if calibrators is None else _as_sources(calibrators)
    if not sources:
        raise InputError("No frames were given. If you used a pattern, check that it matches.")
    jobs = _jobs(sources, calibrator_sources)
    _check_distinct(jobs)

    overrides: dict[str, Any] = {
        "pupil": None if pupil is None else as_pupil(pupil),
        "wavelength_um": wavelength_um,
        "bandwidth_um": bandwidth_um,
        "pixel_scale_mas": pixel_scale_mas,
        "pa_deg": pa_deg,
    }
    options = overrides | {"window_pixels": window_pixels, "amplitudes": bool(amplitudes) or None}
    selection = Selection(target, instrument)
    if _hold_phases([job.source for job in jobs], pupil_given=pupil is not None):
        if pa_deg is not None:
            check_number("pa_deg", pa_deg)
        by_job = _from_phases(jobs, selection, options, progress)
    elif selection != Selection():
        raise InputError("target and instrument choose within files of phases. Leave them out.")
    else:
        measure = partial(extract_set, window_pixels=window_pixels, amplitudes=amplitudes)
        by_job = _from_frames(jobs, measure, overrides, executor, progress)
    found = _checked_contents(jobs, by_job)
    check_alike(found)
    sets = ImageSets(replace(each, position=index) for index, each in enumerate(found))
    warn(*sets.notes)

    # Record the call, so that a widget can save it and show it as code.
    how = recipe(
        "extract",
        _for_recipe(sources),
        calibrators=None if calibrator_sources is None else _for_recipe(calibrator_sources),
        **options,
        target=target,
        instrument=instrument,
    )
    for index, each in enumerate(sets):
        made_by(each, recipe("list.__getitem__", how, index))
    return made_by(sets, how)


def _as_sources(given: FramesLike) -> list[Source]:
    """Return one source or several as a list of `Frames` and paths."""
    if isinstance(given, np.ndarray):
        raise InputError("An array needs its description: give kp.Frames(images, pupil, ...).")
    if isinstance(given, Frames | str | os.PathLike) or not isinstance(given, Iterable):
        given = [given]
    return [each if isinstance(each, Frames) else as_paths([each])[0] for each in given]


def _for_recipe(sources: list[Source]) -> list[Frames | str]:
    return [str(source) if isinstance(source, Path) else source for source in sources]


def _jobs(sources: list[Source], calibrators: list[Source] | None) -> list[_Job]:
    """Give each source its name and, if calibrators are given separately, its role."""
    roles: Sequence[str | None]
    if calibrators is None:
        roles = [None] * len(sources)
    else:
        roles = ["target"] * len(sources) + ["calibrator"] * len(calibrators)
        sources = sources + calibrators
    return [_Job(*job) for job in zip(sources, _distinct_names(sources), roles, strict=True)]


def _distinct_names(sources: list[Source]) -> list[str]:
    """Return a distinct name for each set: its file's, with the folder or a number if need be."""
    names = [source.name or f"set {number}" for number, source in enumerate(sources, 1)]
    with_folders = [str(source) if isinstance(source, Path) else source.name for source in sources]
    with_numbers = [f"{source.name} ({number})" for number, source in enumerate(sources, 1)]
    for longer_names in (with_folders, with_numbers):
        counts = Counter(names)
        for index, name in enumerate(names):
            if counts[name] > 1:
                names[index] = longer_names[index]
    return names


def _check_distinct(jobs: list[_Job]) -> None:
    """Refuse two mentions of one file, or of one object, before the long work."""
    first_mention: dict[Hashable, _Job] = {}
    for job in jobs:
        identity = job.source.resolve() if isinstance(job.source, Path) else id(job.source)
        earlier = first_mention.setdefault(identity, job)
        if earlier is not job:
            raise InputError(_repeat_message(earlier, job))


def _checked_contents(jobs: list[_Job], by_job: list[list[ImageSet]]) -> list[ImageSet]:
    """Return all the sets. Refuse two files of the same data, and note sets that only may be."""
    # A simulation with noise is as unique as an observation. Only those without may be alike.
    may_be_alike = [
        all(each.simulated and not each.scatter_rad.any() for each in sets) for sets in by_job
    ]
    parts = list(map(fingerprints, by_job, may_be_alike))
    notes: dict[int, str] = {}
    for repeat in find_repeats(parts):
        earlier = jobs[repeat.first]
        job = jobs[repeat.second]
        are_files = isinstance(earlier.source, Path) and isinstance(job.source, Path)
        is_unique = not (may_be_alike[repeat.second] or parts[repeat.second].is_zero.all())
        if are_files and is_unique:
            raise InputError(_repeat_message(earlier, job, repeat.is_whole))
        notes.setdefault(repeat.second, repeat.warning(f"It and {earlier.name}"))

    found = []
    for index, sets in enumerate(by_job):
        own_notes = [notes[index]] if index in notes else []
        found += [replace(each, notes=(*each.notes, *own_notes)) for each in sets]
    return found


def _repeat_message(earlier: _Job, job: _Job, is_whole: bool = True) -> str:
    """Say that `job` repeats an earlier one, and what to do."""
    label = job.source if isinstance(job.source, Path) else job.source.name or job.name
    if earlier.source == job.source:
        problem = "It is given"
    else:
        share = "the" if is_whole else "some of the"
        problem = f"It holds {share} frames of {earlier.name}, given"
    if earlier.role != job.role:
        return f"{label}: {problem} both as target and as calibrator. Give it one role."
    return f"{label}: {problem} twice, so would count twice. Give it once."


def _mixed_message(set_of_frames: str) -> str:
    """Say why a file of phases cannot be used with this set of frames."""
    return (
        f"This file holds phases, but {set_of_frames or 'another set'} does not. Each way of "
        "extracting leaves its own errors, which a calibration would not remove. Give frames for "
        "all, or phases for all."
    )


def _hold_phases(sources: list[Source], pupil_given: bool) -> bool:
    """Return whether the sources are files of extracted phases, and refuse a mix with frames.

    If the first holds frames, the rest are checked as they are read, so that each opens once.
    """
    first, *others = sources
    if not isinstance(first, Path):
        return False
    from kpwidgets.io.imported_phases import holds_phases

    if not holds_phases(first, pupil_given):
        return False
    for other in others:
        if not (isinstance(other, Path) and holds_phases(other, pupil_given)):
            raise InputError(f"{first}: {_mixed_message(other.name)}")
    return True


def _from_frames(
    jobs: list[_Job],
    measure: Callable[[Frames], ImageSet],
    overrides: dict[str, Any],
    executor: Executor | None,
    progress: bool,
) -> list[list[ImageSet]]:
    """Return the one set of each job of frames."""
    first_name = jobs[0].source.name
    work = partial(_extract_one, first_name=first_name, measure=measure, overrides=overrides)
    results = map_in_order(work, jobs, executor)
    return [[each] for each in progress_bar(results, "Extracting", len(jobs), progress)]


def _extract_one(
    job: _Job, first_name: str, measure: Callable[[Frames], ImageSet], overrides: dict[str, Any]
) -> ImageSet:
    """Return the set of one job, with its name and role."""
    with collect_warnings():  # all of them are in the set's notes
        if isinstance(job.source, Path):
            frames = _read(job.source, first_name, overrides)
            label = str(job.source)
        else:
            frames = _overridden(job.source, overrides)
            label = job.name
        try:
            image_set = measure(frames)
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
    return replace(image_set, name=job.name, role=job.role or frames.role)


def _read(path: Path, first_name: str, overrides: dict[str, Any]) -> Frames:
    """Read frames. Refuse a file of phases, since the first set is one of frames."""
    from kpwidgets.io.frames.find import holds_frames
    from kpwidgets.io.frames.read import read_checked
    from kpwidgets.io.imported_phases import holds_phases

    def refuse_phases(hdus: list[Any]) -> None:
        if not holds_frames(hdus) and holds_phases(path, overrides["pupil"] is not None):
            raise InputError(_mixed_message(first_name))

    return read_checked(path, refuse_phases, **overrides)


def _overridden(frames: Frames, overrides: dict[str, Any]) -> Frames:
    """Return frames from memory with the user's arguments in place of their own description."""
    band = frames.filter
    wavelength_um = overrides["wavelength_um"]
    bandwidth_um = overrides["bandwidth_um"]
    if wavelength_um is not None or bandwidth_um is not None:
        if bandwidth_um is None:
            bandwidth_um = band.bandwidth_um
        band = Filter(band.name, wavelength_um or band.wavelength_um, bandwidth_um)
    changes = {
        "pupil": overrides["pupil"],
        "pixel_scale_mas": overrides["pixel_scale_mas"],
        "to_sky": overrides["pa_deg"],
        "filter": band,
    }
    return replace(frames, **{name: value for name, value in changes.items() if value is not None})


def _from_phases(
    jobs: list[_Job], selection: Selection, options: dict[str, Any], progress: bool
) -> list[list[ImageSet]]:
    """Return the sets in each file of phases."""
    from kpwidgets.io.imported_phases import read_runs

    all_phases: list[ImportedPhases] = []
    n_in_file = []
    for job in progress_bar(jobs, "Reading", len(jobs), progress):
        assert isinstance(job.source, Path)  # `_hold_phases` has seen to that
        in_file = read_runs(job.source, job.name, job.role, selection, options)
        all_phases += in_file
        n_in_file.append(len(in_file))
        if len(all_phases) > MAX_SETS:
            raise InputError(
                f"{job.source}: The limit is {MAX_SETS:,} sets. Calibrate each night apart."
            )
    has_target = any(phases.about["role"] == "target" for phases in all_phases)
    if selection.target is not None and not has_target:
        stars = list_names(dict.fromkeys(phases.about["star"] for phases in all_phases))
        raise InputError(f"There is no target '{selection.target}'. Choose from {stars}.")
    sets = as_sets(all_phases)
    return [sets[span] for span in consecutive_slices(n_in_file)]
