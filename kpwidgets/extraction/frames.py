"""`Frames`: the images of one set, with all that is needed to extract their phases."""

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
# A fringe that moves by this many cycles during a set loses 5% of its contrast.
_SMEAR_CYCLES = 0.175
# The warning of sky rotation quotes one of these round figures, so that the files of a night share
# it. A rotation below the first gets no warning.
_ROUND_ROTATIONS_DEG = (2, 5, 10, 20, 50)


@dataclass(frozen=True, eq=False, repr=False)
class Frames(Result):
    """One image set: frames of one star, at one sky angle.

    `read_frames` and `simulate` make these. Build one yourself to extract phases from an array.

    Parameters
    ----------
    images : array_like, shape (n_frames, ny, nx) or (ny, nx)
        The frames, in any unit. A single frame is stored with the shape (1, ny, nx).
    pupil : Pupil or str or path
        The pupil in the detector's axes, the name of a preset, or the path of a mask table.
    filter : Filter or str
        The filter, or the name of one of the pupil's.
    pixel_scale_mas : float
        The side of a pixel on the sky.
    to_sky : array_like, shape (2, 2), or float, default 0
        The matrix that takes a step (x, y) on the detector to (east, north), both in pixels. A
        number is the position angle of +y, in degrees, with east to its left. It is stored as the
        matrix.
    role : {"target", "calibrator"}, default "target"
        What the set is used for in a calibration.
    name : str, optional
        The name of this set, such as its file's.
    star : str, optional
        The name of the star.
    mjd : float, optional
        The time of the set, as a modified Julian date. NaN, the default, means unknown.
    airmass : float, optional
        The airmass, or NaN.
    ra_deg, dec_deg : float, optional
        The star's right ascension and declination, or NaN.
    bad : array_like of bool, shape (ny, nx) or (n_frames, ny, nx), optional
        The pixels that are known to be wrong. A pixel that holds NaN counts as bad too.
    saturation : float, default inf
        Pixels at or above this value are bad.
    simulated : bool, default False
        Whether the frames are simulated. `extract` passes this on.
    notes : tuple of str, optional
        Warnings about the frames, which `extract` passes on.

    Examples
    --------
    Describe a simulated array, as you would one of your own.

    >>> import kpwidgets as kp
    >>> images = kp.simulate("niriss", kp.Observation(n_frames=2), progress=False).images
    >>> frames = kp.Frames(images, "niriss", "F480M", pixel_scale_mas=65.6, to_sky=30.0)
    >>> round(frames.pa_deg, 1)
    30.0
    >>> frames.visibilities().shape
    (2, 21)
    """

    images: np.ndarray
    pupil: Pupil
    filter: Filter
    pixel_scale_mas: float
    # The types are those of the stored values. `__post_init__` converts the other forms.
    to_sky: np.ndarray = 0.0  # type: ignore[assignment]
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
        if images.ndim == 2:
            images = images[None]
        if images.dtype.kind not in "fiu" or images.ndim != 3 or not images.size:
            raise InputError(f"images must be numbers of shape (n, ny, nx); got {images.shape}.")
        if self.bad is not None and np.shape(self.bad) not in (images.shape, images.shape[1:]):
            raise InputError(f"bad must have the shape of a frame or of all, {images.shape}.")
        pupil = as_pupil(self.pupil)
        band = self.filter if isinstance(self.filter, Filter) else pupil.filter(self.filter)
        to_sky = _as_sky_matrix(self.to_sky)
        check_positive("pixel_scale_mas", self.pixel_scale_mas)
        check_choice("role", self.role, ROLES)
        converted = {"images": images, "pupil": pupil, "filter": band, "to_sky": to_sky}
        for name, value in converted.items():
            object.__setattr__(self, name, value)  # the dataclass is frozen

    @property
    def pa_deg(self) -> float:
        """The position angle of the detector's +y, east of north."""
        _, pa_deg = sep_and_pa(self.to_sky[:, 1])
        return float(pa_deg)

    @property
    def centre(self) -> tuple[int, int]:
        """The pixel (x, y) on which the simulator puts the star."""
        _, n_rows, n_columns = self.images.shape
        return n_columns // 2, n_rows // 2

    @property
    def frequencies(self) -> np.ndarray:
        """The pupil's baselines in cycles per pixel, shape (n_baselines, 2)."""
        wavelength_um = self.filter.wavelength_um
        return fourier.cycles_per_pixel(self.pupil.baselines_m, wavelength_um, self.pixel_scale_mas)

    @property
    def uv_m(self) -> np.ndarray:
        """The pupil's baselines on the sky, east and north, shape (n_baselines, 2)."""
        return self.pupil.baselines_m @ np.linalg.inv(self.to_sky)

    def _window(self, radius_pixels: float | None) -> np.ndarray:
        """Return the window about `centre`, or ones if there is no radius."""
        if radius_pixels is None:
            return np.ones(self.images.shape[1:])
        radius_pixels = check_positive("window_pixels", radius_pixels)
        return window(self.images.shape, self.centre, radius_pixels)

    def visibilities(self, window_pixels: float | None = None) -> np.ndarray:
        """Return each frame's complex visibilities: its transform at the baselines, over its flux.

        The frames are taken as they are, about `centre`, with no cleaning.

        Parameters
        ----------
        window_pixels : float, optional
            The radius of a window exp(−(r/radius)⁴). By default there is no window.

        Returns
        -------
        ndarray of complex, shape (n_frames, n_baselines)
            The visibilities, in the order of the pupil's baselines.
        """
        images = self.images * self._window(window_pixels)
        fringes = fourier.transform(images, self.frequencies, self.centre)
        return fringes / images.sum(axis=(1, 2))[:, None]

    def photon_covariance(
        self, window_pixels: float | None = None, extra_variance: float = 0.0
    ) -> np.ndarray:
        """Return the covariance that photon noise gives one frame's Fourier phases (section 3.1).

        It is computed from the mean frame, which must be in photons.

        Parameters
        ----------
        window_pixels : float, optional
            The radius of a window exp(−(r/radius)⁴). By default there is no window.
        extra_variance : float, default 0
            The variance of each pixel from the background and the readout, in photons².

        Returns
        -------
        ndarray, shape (n_baselines, n_baselines)
            The covariance in rad².
        """
        image = self.images.mean(axis=0, dtype=float)
        weights = self._window(window_pixels)
        variance = (image + check_number("extra_variance", extra_variance, 0)) * weights**2
        return fourier.phase_covariance(image * weights, variance, self.frequencies)

    def summary(self) -> str:
        """Describe the set in one line.

        Returns
        -------
        str
            The star, the frames' number and size, the pupil, the wavelength, the scale and the
            sky angle.
        """
        n_frames, n_rows, n_columns = self.images.shape
        label = self.star or self.name or "Unnamed star"
        if self.simulated:
            label += " (simulated)"
        return (
            f"{label}: {counted(n_frames, 'frame')} of {n_columns}×{n_rows} pixels, "
            f"{self.pupil.name}, {self.filter.wavelength_um:.4g} µm, "
            f"{self.pixel_scale_mas:.4g} mas a pixel, +y at PA {self.pa_deg:.2f}°."
        )

    def to_dict(self) -> dict[str, Any]:
        """Describe the set in plain values, ready for JSON.

        Returns
        -------
        dict
            The set's names, role, geometry, time, filter and notes. Of the images it holds only the
            shape, and of the pupil only the name.
        """
        return plain(
            {
                "name": self.name,
                "star": self.star,
                "role": self.role,
                "pixel_scale_mas": self.pixel_scale_mas,
                "pa_deg": self.pa_deg,
                "to_sky": self.to_sky,
                "mjd": self.mjd,
                "airmass": self.airmass,
                "simulated": self.simulated,
                "notes": self.notes,
                "shape": self.images.shape,
                "pupil": self.pupil.name,
                "filter": vars(self.filter),
            }
        )

    def _columns(self) -> dict[str, Any]:
        finite = np.where(np.isfinite(self.images), self.images, 0)
        return {
            "frame": np.arange(len(finite)),
            "flux": finite.sum(axis=(1, 2), dtype=float),
            "peak": finite.max(axis=(1, 2)).astype(float),
        }


def _as_sky_matrix(to_sky: ArrayLike) -> np.ndarray:
    """Check the `to_sky` of `Frames`, and return it as a matrix."""
    if np.ndim(to_sky) == 0:
        to_sky = to_sky_matrix(check_number("to_sky", to_sky))
    matrix = check_array("to_sky", to_sky, (2, 2))
    if not 0.5 < abs(np.linalg.det(matrix)) < 2:
        raise InputError(
            "to_sky must rotate or mirror, not scale, so its determinant must be near ±1. Give "
            "the scale as pixel_scale_mas."
        )
    return matrix


def smearing(frames: Frames, rotation_deg: float | None) -> tuple[str, ...]:
    """Return a warning if the sky's rotation smears the fringes of a companion in the inner field.

    Parameters
    ----------
    frames : Frames
        The set, whose frames all get one sky angle.
    rotation_deg : float or None
        How far the sky rotates on the detector during the set, or None if that is unknown.

    Returns
    -------
    tuple of str
        One warning, or none.
    """
    exceeded_deg = [each for each in _ROUND_ROTATIONS_DEG if each < abs(rotation_deg or 0)]
    if not exceeded_deg:
        return ()
    least_deg = max(exceeded_deg)
    longest_m = float(np.hypot(*frames.pupil.baselines_m.T).max())
    fringe_mas = frames.filter.wavelength_um * 1e-6 / longest_m / RAD_PER_MAS
    sep_mas = _SMEAR_CYCLES * fringe_mas / math.radians(least_deg)
    return (
        f"The sky rotates by over {least_deg}° during these frames, which get one angle. That "
        f"weakens the finest fringe of a companion at {sep_mas:.0f} mas by over 5%, and more "
        "further out. Split the file.",
    )


def window(shape: tuple[int, ...], centre: ArrayLike, radius_pixels: float) -> np.ndarray:
    """Return the super-Gaussian exp(−(r/radius)⁴), which is flat in the middle and falls smoothly.

    This is the plain window, on a frame of any shape (..., ny, nx), about the pixel `centre`.
    The extraction uses `Cutout.windows`, which also tapers it to zero at the edge of a cutout.
    """
    x, y = np.asarray(centre, dtype=float)
    r2_pixels2 = (np.arange(shape[-1]) - x) ** 2 + (np.arange(shape[-2])[:, None] - y) ** 2
    return np.exp(-((r2_pixels2 / radius_pixels**2) ** 2))
