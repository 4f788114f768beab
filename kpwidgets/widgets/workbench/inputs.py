"""What the Workbench can start from: phases, image sets, frames, or files of them."""

import os
from collections.abc import Iterator
from typing import Any

from kpwidgets.base.errors import collect_warnings
from kpwidgets.extraction.image_set import ImageSet, ImageSets
from kpwidgets.io.extract import extract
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

STARTS = {"simulation": "A simulated night", "phases": "Files of phases", "frames": "Frames"}
EXAMPLE_COMPANION = Companion(120, 65, 5.5)  # that of the example night


def as_source(given: Any, calibrators: Any = None, **options: Any) -> Any:
    """Return `KernelPhases` or `ImageSets`, from those, from frames, or from files of either."""
    if calibrators is None and not options and isinstance(given, KernelPhases | ImageSets | None):
        return given
    if isinstance(given, Iterator):
        given = list(given)
    first = given[0] if isinstance(given, list | tuple) and given else given
    with collect_warnings():  # the tabs show them, from the notes
        if calibrators is None and isinstance(first, ImageSet):
            return as_sets(given)
        if calibrators is None and isinstance(first, str | os.PathLike) and _holds_phases(first):
            return read(given, **options)
        return extract(given, calibrators=calibrators, **{"progress": False, **options})


def _holds_phases(path: Any) -> bool:
    with open_fits(as_paths(path)[0]) as hdus:
        return is_phases_file(hdus) or is_oifits(hdus) or is_kpfits(hdus) or not holds_frames(hdus)
