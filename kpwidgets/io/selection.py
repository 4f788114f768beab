"""Which part of a file to read."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from kpwidgets.base.errors import InputError, check_array


def name_key(name: str) -> str:
    """Return what is left of a target's name without case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", name).casefold()


def list_names(names: Iterable[str]) -> str:
    """Return names for a message."""
    return ", ".join(f"'{name}'" for name in names)


@dataclass(frozen=True)
class Selection:
    """A target, an instrument, and (low, high) ranges. None means everything."""

    target: str | None = None
    instrument: str | None = None
    wavelength_um: tuple[float, float] | None = None
    mjd: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name in ("wavelength_um", "mjd"):
            if getattr(self, name) is not None:
                low, high = check_array(f"The range of {name}", getattr(self, name), (2,))
                if not low < high:
                    raise InputError(f"The range of {name} must be a low and then a higher value.")

    def wants(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return which `values` lie in the range called `name`."""
        bounds = getattr(self, name)
        if bounds is None:
            return np.ones(np.shape(values), dtype=bool)
        return (values >= bounds[0]) & (values <= bounds[1])
