"""`Observation`: the conditions that the simulator and the error budget both work from."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from kpwidgets.base.errors import InputError, check_count, check_number, check_positive
from kpwidgets.base.recipe import Recipe, recipe_from_fields
from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.pupils.telescope import Filter

MAX_FRAME_PIXELS = 1024
MAX_FRAMES = 100_000
MAX_ZENITH_DEG = 85.0  # refraction goes as tan z only well above the horizon

# The filter of last resort, when neither the observation nor the pupil has one. It is Kp of NIRC2
# at Keck, to match the other defaults. A result that relies on it carries a note that says so.
DEFAULT_FILTER = Filter("Kp", 2.124, 0.351)

# The budget and the simulator both treat each hole by itself, so both give this note.
HOLES_OVERLAP = "Some holes overlap, and the light that they share is counted twice."

# Rules of thumb for a camera that is not described.
_PIXELS_PER_FRINGE = 4  # of the longest baseline: twice the Nyquist rate
_FRAME_ENVELOPES = 2.6  # in λ/d; the first dark ring of a hole is 2.44 λ/d across
_FRAME_GRID_FIELDS = 1.5  # in λ/pitch, the field that a pupil sampled on a grid can describe
_FRAME_MULTIPLE_PIXELS = 16
_SMALLEST_DEFAULT_FRAME_PIXELS = 48
_LARGEST_DEFAULT_FRAME_PIXELS = 256

# Rules of thumb for the shortest wave in the aberrations. Shorter waves hold little of the
# variance, and need a finer grid in the pupil.
_INNER_SCALE_M = 0.2
_LEAST_OUTER_OVER_INNER_SCALE = 5


@dataclass(frozen=True)
class Observation:
    """The conditions of one image set, for `simulate` and `error_budget`.

    The defaults resemble the paper's nights at Keck: 12 frames of 20 s. Phases are those at the
    centre of the filter, and section numbers are those of Ireland 2013.

    Parameters
    ----------
    filter : Filter or str, optional
        A filter, or the name of one of the pupil's. By default it is the pupil's first. If the
        pupil has none, Keck's Kp is assumed (2.124 µm, 0.351 µm wide), and the budget or the
        simulated frames say so in their `notes`.
    pixel_scale_mas : float, optional
        By default the pupil's, or four pixels to the finest fringe if it has none.
    frame_pixels : int, optional
        The side of a frame, from 8 to 1,024. By default it holds the envelope of the fringes,
        but is no smaller than 48 and no larger than 256.
    n_frames : int, default 12
        The number of frames in the set.
    exposure_s : float, default 20
        The exposure time of one frame.
    photons_per_m2 : float, default 1e5
        The star's photons detected in one frame, for each square metre of open pupil.
    photon_noise : bool, default True
        Whether the star and the background have Poisson noise (section 2.7).
    background_per_pixel : float, default 0
        The background, in photons for each pixel of one frame.
    read_noise : float, default 4
        The rms read noise, in photons for each pixel of one frame.
    piston_rad : float, default 0.4
        The rms of each hole's fast piston (section 2.2).
    cutoff_hz : float, default 10
        The frequency up to which that piston is white noise.
    static_rad : float, default 0.3
        The rms of the aberration that stays all night (section 2.3).
    drift_rad : float, default 0.02
        The rms of the aberration that changes from set to set (section 2.3).
    drift_hours : float, default 1
        The correlation time of the changing aberration.
    outer_scale_m : float, default 3
        Both aberrations have a Kolmogorov spectrum, which adaptive optics flattens for waves
        longer than this.
    flat_error : float, default 0.001
        The rms error of the flat field, as a fraction (section 2.4).
    zenith_deg : float, default 0
        The star's distance from the zenith, up to 85°, for dispersion (section 2.6).
    altitude_m : float or None, default 4145
        The telescope's height above sea level, for dispersion. None is in space.
    spectral_difference : float, default 0
        The paper's f·ΔF: the share of the target's light that its calibrator lacks, at the red
        edge of the filter (section 2.6).

    Examples
    --------
    Give only what differs from the defaults.

    >>> import kpwidgets as kp
    >>> observation = kp.Observation(filter="Lp", background_per_pixel=2000)
    >>> observation.n_frames * observation.exposure_s
    240.0
    >>> kp.error_budget("keck-9", observation).dominant.name
    'read and background'
    """

    filter: Filter | str | None = None
    pixel_scale_mas: float | None = None
    frame_pixels: int | None = None
    n_frames: int = 12
    exposure_s: float = 20.0
    photons_per_m2: float = 1e5
    photon_noise: bool = True
    background_per_pixel: float = 0.0
    read_noise: float = 4.0
    piston_rad: float = 0.4
    cutoff_hz: float = 10.0
    static_rad: float = 0.3
    drift_rad: float = 0.02
    drift_hours: float = 1.0
    outer_scale_m: float = 3.0
    flat_error: float = 1e-3
    zenith_deg: float = 0.0
    altitude_m: float | None = 4145.0
    spectral_difference: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.filter, Filter | str | None):
            raise InputError(f"filter must be a kp.Filter or its name; got {self.filter!r}.")
        if self.pixel_scale_mas is not None:
            check_positive("pixel_scale_mas", self.pixel_scale_mas)
        if self.frame_pixels is not None:
            check_count("frame_pixels", self.frame_pixels, 8, MAX_FRAME_PIXELS)
        if self.altitude_m is not None:
            check_number("altitude_m", self.altitude_m, -500, 1e5)
        check_count("n_frames", self.n_frames, 1, MAX_FRAMES)
        for name in ("exposure_s", "photons_per_m2", "cutoff_hz", "drift_hours", "outer_scale_m"):
            check_number(name, getattr(self, name), 0, 1e15, above=True)
        for name in ("background_per_pixel", "read_noise"):
            check_number(name, getattr(self, name), 0, 1e15)
        for name in ("piston_rad", "static_rad", "drift_rad"):
            check_number(name, getattr(self, name), 0, 100)
        check_number("flat_error", self.flat_error, 0, 1)
        check_number("spectral_difference", self.spectral_difference, 0, 1)
        check_number("zenith_deg", self.zenith_deg, 0, MAX_ZENITH_DEG)

    @property
    def _recipe(self) -> Recipe:
        how = recipe_from_fields(self)
        if self.altitude_m is None:
            # A recipe leaves out None, but here None means space and is not the default.
            how["kwargs"]["altitude_m"] = None
        return how

    @classmethod
    def ideal(cls, **changes: Filter | str | float | None) -> "Observation":
        """Return one frame with no error of any kind, but for the `changes`.

        Parameters
        ----------
        **changes : Filter, str, float or None
            Any parameters of `Observation`.

        Returns
        -------
        Observation
            Conditions in which one cause of error can be studied by itself.

        Examples
        --------
        >>> import kpwidgets as kp
        >>> observation = kp.Observation.ideal(piston_rad=0.3)
        >>> observation.piston_rad, observation.read_noise, observation.n_frames
        (0.3, 0.0, 1)
        """
        perfect: dict[str, Any] = {
            "n_frames": 1,
            "photon_noise": False,
            "read_noise": 0.0,
            "piston_rad": 0.0,
            "static_rad": 0.0,
            "drift_rad": 0.0,
            "flat_error": 0.0,
        }
        perfect.update(changes)
        return cls(**perfect)


class Setup(NamedTuple):
    """An observation with nothing left open, and the three values that may have been."""

    observation: Observation
    band: Filter
    pixel_scale_mas: float
    frame_pixels: int


def fill_defaults(pupil: Pupil, observation: Observation | None) -> Setup:
    """Fill in what an observation leaves to the pupil.

    Parameters
    ----------
    pupil : Pupil
        Gives the filter and the pixel scale, if it has them.
    observation : Observation or None
        None stands for the default `Observation`.

    Returns
    -------
    Setup
        A tuple of the full observation, then its filter, pixel scale and frame size.
    """
    if observation is None:
        observation = Observation()
    if not isinstance(observation, Observation):
        raise InputError(f"observation must be a kp.Observation; got {observation!r}.")
    band = _choose_filter(pupil, observation)
    # λ/B in milliarcseconds is this over B in metres.
    wavelength_mas_m = band.wavelength_um * 1e-6 / RAD_PER_MAS

    scale_mas = observation.pixel_scale_mas or pupil.pixel_scale_mas
    if not scale_mas:
        longest_m = float(abs(pupil.baselines_m @ [1, 1j]).max())
        scale_mas = wavelength_mas_m / longest_m / _PIXELS_PER_FRINGE
    n_pixels = observation.frame_pixels or _default_frame_pixels(pupil, wavelength_mas_m, scale_mas)

    full = replace(observation, filter=band, pixel_scale_mas=scale_mas, frame_pixels=n_pixels)
    return Setup(full, band, scale_mas, n_pixels)


def _choose_filter(pupil: Pupil, observation: Observation) -> Filter:
    """Return the observation's filter, or else the pupil's first, or else `DEFAULT_FILTER`."""
    if not observation.filter:
        return pupil.filters[0] if pupil.filters else DEFAULT_FILTER
    if isinstance(observation.filter, str):
        return pupil.filter(observation.filter)
    return observation.filter


def _default_frame_pixels(pupil: Pupil, wavelength_mas_m: float, scale_mas: float) -> int:
    """Return a side that holds a hole's first dark ring, and all that a grid can describe."""
    width_mas = 0.0
    if pupil.n_holes:
        width_mas = _FRAME_ENVELOPES * wavelength_mas_m / float(pupil.diameter_m.min())
    if pupil.pitch_m:
        width_mas = max(width_mas, _FRAME_GRID_FIELDS * wavelength_mas_m / pupil.pitch_m)
    n_pixels = _FRAME_MULTIPLE_PIXELS * math.ceil(width_mas / scale_mas / _FRAME_MULTIPLE_PIXELS)
    return min(max(n_pixels, _SMALLEST_DEFAULT_FRAME_PIXELS), _LARGEST_DEFAULT_FRAME_PIXELS)


def default_filter_notes(pupil: Pupil, observation: Observation | None) -> list[str]:
    """Return a note if `fill_defaults` has to assume `DEFAULT_FILTER`, and otherwise none."""
    if pupil.filters or (observation is not None and observation.filter):
        return []
    return [
        f"The pupil has no filter, so Keck's {DEFAULT_FILTER.name} is assumed "
        f"({DEFAULT_FILTER.wavelength_um:g} µm, {DEFAULT_FILTER.bandwidth_um:g} µm wide). To "
        "choose one, give kp.Observation(filter=kp.Filter(name, wavelength_um, bandwidth_um))."
    ]


def screen_scales_m(observation: Observation) -> tuple[float, float]:
    """Return the outer and inner scales of an observation's static and drifting aberrations."""
    outer_scale_m = observation.outer_scale_m
    return outer_scale_m, min(_INNER_SCALE_M, outer_scale_m / _LEAST_OUTER_OVER_INNER_SCALE)
