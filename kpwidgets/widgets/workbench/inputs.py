"""What the Workbench can start from: phases, image sets, frames, or files of them."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

from kpwidgets.base.errors import PathLike, collect_warnings
from kpwidgets.extraction.image_set import ImageSet, ImageSets
from kpwidgets.io.extract import FramesLike, extract
from kpwidgets.io.files import as_paths
from kpwidgets.io.fits.open import open_fits
from kpwidgets.io.frames.find import holds_frames
from kpwidgets.io.kpfits.read import is_kpfits
from kpwidgets.io.oifits.read import is_oifits
from kpwidgets.io.read import read
from kpwidgets.io.saved_phases import is_phases_file
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.phases.point_sources import Companion
from kpwidgets.widgets.selector.state import as_sets

SourceLike = KernelPhases | ImageSets | ImageSet | Iterable[ImageSet] | FramesLike

# Each value of the setting `start_from`, with the label of its button.
STARTS = {"simulation": "A simulated night", "phases": "Files of phases", "frames": "Frames"}
EXAMPLE_COMPANION = Companion(120, 65, 5.5)  # that of the example night


def as_source(
    given: Any, calibrators: FramesLike | None = None, **options: Any
) -> KernelPhases | ImageSets | None:
    """Return calibrated phases, or image sets to calibrate, from whatever the user gave.

    Parameters
    ----------
    given : KernelPhases, ImageSets, ImageSet, Frames or path, or several, or None
        Files of phases are read. Frames, and files of frames, are extracted.
    calibrators : Frames or path, or several, optional
        The calibrators' frames. With these, `given` is always extracted, as the target's.
    **options
        They go to `read` or `extract`.

    Returns
    -------
    KernelPhases, ImageSets or None
        None stands for the example night.
    """
    is_ready = isinstance(given, KernelPhases | ImageSets | None)
    if is_ready and calibrators is None and not options:
        return given

    # The first of several tells what they all are.
    if isinstance(given, Iterator):
        given = list(given)
    first = given
    if isinstance(given, list | tuple) and given:
        first = given[0]

    with collect_warnings():  # the tabs show them, from the notes
        if calibrators is None:
            if isinstance(first, ImageSet):
                return as_sets(given)
            if isinstance(first, str | os.PathLike) and _is_for_read(first):
                return read(given, **options)
        options.setdefault("progress", False)
        return extract(given, calibrators=calibrators, **options)


def _is_for_read(path: PathLike) -> bool:
    """Return whether a file holds phases, or else no frames, in which case `read` says so."""
    with open_fits(as_paths(path)[0]) as hdus:
        return is_phases_file(hdus) or is_oifits(hdus) or is_kpfits(hdus) or not holds_frames(hdus)
