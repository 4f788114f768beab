"""`Cards`, a header as the readers see it, and `Facts`, what they learn from it."""

from dataclasses import dataclass, fields, replace
from typing import Protocol

import numpy as np

from kpwidgets.pupils.pupil import Pupil


class Cards(Protocol):
    """A FITS header."""

    def text(self, *keywords: str) -> str:
        """Return the first usable value among these keywords as text, or an empty string."""

    def number(self, *keywords: str) -> float | None:
        """Return the first usable number among these keywords, or None."""

    def comment(self, keyword: str) -> str:
        """Return a keyword's comment, or an empty string."""


@dataclass(frozen=True)
class Facts:
    """What a header states, named as in `Frames`. None means that it does not say.

    Parameters
    ----------
    instrument : str, optional
        The instrument's name.
    pupil : Pupil, optional
        The mask or full aperture, in the detector's axes.
    filter_name : str, optional
        The filter's name.
    wavelength_um, bandwidth_um : float, optional
        The centre and the full width of the band, in microns.
    pixel_scale_mas : float, optional
        The size of a pixel, in milliarcseconds.
    to_sky : ndarray, shape (2, 2), optional
        The matrix from the detector's (x, y) to (east, north).
    role : {"target", "calibrator"}, optional
        What the star was observed as.
    star : str, optional
        The star's name.
    mjd : float, optional
        The modified Julian date: of the middle of the exposure, if the header allows.
    airmass : float, optional
        The airmass.
    ra_deg, dec_deg : float, optional
        The star's coordinates, in degrees.
    saturation : float, optional
        The value at which a pixel saturates.
    simulated : bool, optional
        Whether the frames are simulated.
    bad_bits : int, optional
        The bits of a DQ extension that make a pixel bad. By default any bit does.
    reference_rows : int, optional
        How many rows at the bottom see no light, for a file that has lost its DQ.
    rotation_deg : float, optional
        How far the sky rotates on the detector, from the first frame to the last.
    zero_point_deg : float, optional
        What to add to the angles in a list of the frames.
    warnings : tuple of (str, str), optional
        Pairs of a field's name and a warning about it, which lapses if the field is overridden.
    """

    instrument: str | None = None
    pupil: Pupil | None = None
    filter_name: str | None = None
    wavelength_um: float | None = None
    bandwidth_um: float | None = None
    pixel_scale_mas: float | None = None
    to_sky: np.ndarray | None = None
    role: str | None = None
    star: str | None = None
    mjd: float | None = None
    airmass: float | None = None
    ra_deg: float | None = None
    dec_deg: float | None = None
    saturation: float | None = None
    simulated: bool | None = None
    bad_bits: int | None = None
    reference_rows: int | None = None
    rotation_deg: float | None = None
    zero_point_deg: float | None = None
    warnings: tuple[tuple[str, str], ...] = ()

    def over(self, other: "Facts") -> "Facts":
        """Return these facts, with the gaps filled from others.

        Parameters
        ----------
        other : Facts
            The facts to fall back on.

        Returns
        -------
        Facts
            Both together. A warning of `other` is dropped if we state the field that it is about.
        """
        stated = {}
        for entry in fields(self):
            value = getattr(self, entry.name)
            if value is not None:
                stated[entry.name] = value
        still_true = tuple((name, text) for name, text in other.warnings if name not in stated)
        stated["warnings"] = still_true + self.warnings
        return replace(other, **stated)
