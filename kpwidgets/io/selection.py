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
    """Return the names in quotes, separated by commas, for a message."""
    return ", ".join(f"'{name}'" for name in names)


@dataclass(frozen=True)
class Selection:
    """The part of a file that the user asks for. A field that is None selects everything.

    Parameters
    ----------
    target : str, optional
        The star's name. Case, spaces and underscores do not matter.
    instrument : str, optional
        An OIFITS ``INSNAME``, or the start of several.
    wavelength_um : (float, float), optional
        The lowest and highest wavelength, in µm.
    mjd : (float, float), optional
        The first and last time, as modified Julian dates.
    """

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
        """Return which values lie in one of the ranges, its ends included.

        Parameters
        ----------
        name : {"wavelength_um", "mjd"}
            The range.
        values : ndarray
            Wavelengths in µm, or modified Julian dates.

        Returns
        -------
        ndarray of bool
            Shaped like `values`. All are true if that range was not given.
        """
        bounds = getattr(self, name)
        if bounds is None:
            return np.ones(np.shape(values), dtype=bool)
        low, high = bounds
        return (values >= low) & (values <= high)
