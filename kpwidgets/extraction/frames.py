"""`Frames`: the images of one set, with all that is needed to turn them into phases."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import (
    InputError,
    check_array,
    check_choice,
    check_number,
    check_positive,
    counted,
)
from kpwidgets.base.recipe import Recipe
from kpwidgets.base.result import Result, plain
from kpwidgets.base.sky import RAD_PER_MAS, sep_and_pa, to_sky_matrix
from kpwidgets.pupils import fourier
from kpwidgets.pupils.pupil import Pupil, as_pupil
from kpwidgets.pupils.telescope import Filter

ROLES = ("target", "calibrator")
_SMEAR_TURNS = 0.175  # a fringe that moves this far loses 5% of its contrast
_ROUND_TURNS_DEG = (2, 5, 10, 20, 50)


@dataclass(frozen=True, eq=False, repr=False)
class Frames(Result):
    """One image set: frames of one star, at one sky angle.

    Attributes
    ----------
    images : array, shape (n_frames, ny, nx) or (ny, nx)
    pupil : Pupil, or the name of a preset
    filter : Filter, or the name of one of the pupil's
    pixel_scale_mas : float
    to_sky : array, shape (2, 2), or float, optional
        Takes a step (x, y) on the detector to (east, north), both in pixels. A number is the
        position angle of +y, in degrees, with east to its left. By default that angle is 0.
    role : "target" or "calibrator"
    name, star : str
        The names of this set, such as its file's, and of the star.
    mjd, airmass, ra_deg, dec_deg : float
        NaN when unknown.
    bad : array of bool, shape (ny, nx) or like `images`, optional
        Pixels known to be wrong. NaN counts as bad too.
    saturation : float
        Pixels at or above it are bad.
    """

    images: np.ndarray
    pupil: Pupil
    filter: Filter
    pixel_scale_mas: float
    to_sky: Any = 0.0
    role: str = "target"
    name: str = ""
    star: str = ""
    mjd: float = math.nan
    airmass: float = math.nan
    ra_deg: float = math.nan
    dec_deg: float = math.nan
    bad: np.ndarray | None = None
    saturation: float = math.inf
    simulated: bool = False
    notes: tuple[str, ...] = ()
    _recipe: Recipe | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        images = np.asarray(self.images)
        images = images[None] if images.ndim == 2 else images
        if images.dtype.kind not in "fiu" or images.ndim != 3 or not images.size:
            raise InputError(f"images must be numbers of shape (n, ny, nx); got {images.shape}.")
        if self.bad is not None and np.shape(self.bad) not in (images.shape, images.shape[1:]):
            raise InputError(f"bad must have the shape of a frame or of all, {images.shape}.")
        pupil = as_pupil(self.pupil)
        band = self.filter if isinstance(self.filter, Filter) else pupil.filter(self.filter)
        to_sky = self.to_sky
        if np.ndim(to_sky) == 0:
            to_sky = to_sky_matrix(check_number("to_sky", to_sky))
        to_sky = check_array("to_sky", to_sky, (2, 2))
        if not 0.5 < abs(np.linalg.det(to_sky)) < 2:
            raise InputError("to_sky must turn or mirror, not scale: its determinant is near ±1.")
        check_positive("pixel_scale_mas", self.pixel_scale_mas)
        check_choice("role", self.role, ROLES)
        settled = {"images": images, "pupil": pupil, "filter": band, "to_sky": to_sky}
        for name, value in settled.items():
            object.__setattr__(self, name, value)

    @property
    def pa_deg(self) -> float:
        """The position angle of the detector's +y."""
        return float(sep_and_pa(self.to_sky[:, 1])[1])

    @property
    def centre(self) -> tuple[int, int]:
        """The pixel (x, y) on which the simulator puts the star."""
        return self.images.shape[2] // 2, self.images.shape[1] // 2

    @property
    def frequencies(self) -> np.ndarray:
        """The pupil's baselines in cycles per pixel, shape (n_baselines, 2)."""
        wavelength_um = self.filter.wavelength_um
        return fourier.cycles_per_pixel(self.pupil.baselines_m, wavelength_um, self.pixel_scale_mas)

    @property
    def uv_m(self) -> np.ndarray:
        """The pupil's baselines on the sky, east and north."""
        return self.pupil.baselines_m @ np.linalg.inv(self.to_sky)

    def _window(self, radius_pixels: float | None) -> np.ndarray:
        if radius_pixels is None:
            return np.ones(self.images.shape[1:])
        radius_pixels = check_positive("window_pixels", radius_pixels)
        return window(self.images.shape, self.centre, radius_pixels)

    def visibilities(self, window_pixels: float | None = None) -> np.ndarray:
        """Return each frame's transform at the baselines over its flux, (n_frames, n_baselines).

        The frames are taken as they are, about `centre`, with no cleaning. `window_pixels` is
        the radius of a window exp(−(r/radius)⁴).
        """
        images = self.images * self._window(window_pixels)
        fringes = fourier.transform(images, self.frequencies, self.centre)
        return fringes / images.sum(axis=(1, 2))[:, None]

    def photon_covariance(
        self, window_pixels: float | None = None, extra_variance: float = 0.0
    ) -> np.ndarray:
        """Return the covariance, in rad², that photon noise gives one frame's Fourier phases.

        It is computed from the mean frame, in photons (section 3.1). `extra_variance` is that of
        each pixel from the background and the readout.
        """
        image, window = self.images.mean(axis=0, dtype=float), self._window(window_pixels)
        variance = (image + check_number("extra_variance", extra_variance, 0)) * window**2
        return fourier.phase_covariance(image * window, variance, self.frequencies)

    def summary(self) -> str:
        n_frames, n_rows, n_columns = self.images.shape
        return (
            f"{self.star or self.name or 'Unnamed star'}{' (simulated)' * self.simulated}: "
            f"{counted(n_frames, 'frame')} of {n_columns}×{n_rows} pixels, "
            f"{self.pupil.name}, {self.filter.wavelength_um:.4g} µm, "
            f"{self.pixel_scale_mas:.4g} mas a pixel, +y at PA {self.pa_deg:.2f}°."
        )

    def to_dict(self) -> dict[str, Any]:
        names = "name star role pixel_scale_mas pa_deg to_sky mjd airmass simulated notes"
        return plain(
            {name: getattr(self, name) for name in names.split()}
            | {"shape": self.images.shape, "pupil": self.pupil.name, "filter": vars(self.filter)}
        )

    def _columns(self) -> dict[str, Any]:
        finite = np.where(np.isfinite(self.images), self.images, 0)
        flux, peak = finite.sum(axis=(1, 2), dtype=float), finite.max(axis=(1, 2)).astype(float)
        return {"frame": np.arange(len(flux)), "flux": flux, "peak": peak}


def smearing(frames: Frames, rotation_deg: float | None) -> tuple[str, ...]:
    """Return a note if the sky's turn smears the fringes of a companion in the inner field."""
    # Round figures let the files of a night share a warning.
    least_deg = max((t for t in _ROUND_TURNS_DEG if t < abs(rotation_deg or 0)), default=0)
    if not least_deg:
        return ()
    longest_m = float(np.hypot(*frames.pupil.baselines_m.T).max())
    resolution_mas = frames.filter.wavelength_um * 1e-6 / longest_m / RAD_PER_MAS
    sep_mas = _SMEAR_TURNS * resolution_mas / math.radians(least_deg)
    return (
        f"The sky turns by over {least_deg}° during these frames, which get one angle. That "
        f"weakens the finest fringe of a companion at {sep_mas:.0f} mas by over 5%, and more "
        "further out. Split the file.",
    )


def window(shape: tuple[int, ...], centre: ArrayLike, radius_pixels: float) -> np.ndarray:
    """Return exp(−(r/radius)⁴), which is flat in the middle and falls smoothly."""
    x, y = np.asarray(centre, dtype=float)
    radius2 = (np.arange(shape[-1]) - x) ** 2 + (np.arange(shape[-2])[:, None] - y) ** 2
    return np.exp(-((radius2 / radius_pixels**2) ** 2))
