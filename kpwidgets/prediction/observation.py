"""`Observation`: the conditions that the simulator and the error budget both work from."""

import math
from dataclasses import dataclass, replace
from typing import Any

from kpwidgets.base.errors import InputError, check_count, check_number, check_positive
from kpwidgets.base.recipe import recipe_from_fields
from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.pupils.telescope import Filter

MAX_FRAME_PIXELS = 1024
MAX_FRAMES = 100_000


@dataclass(frozen=True)
class Observation:
    """One image set. The defaults resemble the paper's nights at Keck: 12 frames of 20 s.

    Phases are those at the centre of the filter.

    Attributes
    ----------
    filter : Filter or str, optional
        By default the pupil's first, or Kp if it has none.
    pixel_scale_mas : float, optional
        By default the pupil's, or four pixels to the finest fringe if it has none.
    frame_pixels : int, optional
        The side of a frame. By default it holds the envelope of the fringes.
    photons_per_m2 : float
        Detected in one frame, for each square metre of open pupil.
    photon_noise : bool
    background_per_pixel, read_noise : float
        In photons, for one frame.
    piston_rad, cutoff_hz : float
        The fast piston of each hole: its rms, and the frequency up to which it is white (2.2).
    static_rad, drift_rad : float
        The rms of the aberration that stays all night, and of the one that changes (2.3). Both
        have a Kolmogorov spectrum that adaptive optics flattens beyond `outer_scale_m`.
    drift_hours : float
        The time in which the changing aberration loses its memory.
    flat_error : float
        The rms error of the flat field, as a fraction (2.4).
    zenith_deg, altitude_m : float
        For dispersion (2.6). An altitude of None is in space.
    spectral_difference : float
        The paper's f·ΔF: the share of the target's light that its calibrator lacks, at the red
        edge of the filter (2.6).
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
        check_number("zenith_deg", self.zenith_deg, 0, 85)

    @property
    def _recipe(self) -> Any:
        how = recipe_from_fields(self)
        if self.altitude_m is None:
            how["kwargs"]["altitude_m"] = None
        return how

    @classmethod
    def ideal(cls, **changes: Any) -> "Observation":
        """Return one frame with no error of any kind, but for the `changes`."""
        errors = ("read_noise", "piston_rad", "static_rad", "drift_rad", "flat_error")
        perfect: dict[str, Any] = {"n_frames": 1, "photon_noise": False}
        perfect.update(dict.fromkeys(errors, 0.0), **changes)
        return cls(**perfect)


def fill_defaults(
    pupil: Pupil, observation: Observation | None
) -> tuple[Observation, Filter, float, int]:
    """Fill in what an observation leaves to the pupil.

    Return the full observation, then its filter, pixel scale and frame size.
    """
    observation = Observation() if observation is None else observation
    if not isinstance(observation, Observation):
        raise InputError(f"observation must be a kp.Observation; got {observation!r}.")
    band = observation.filter or (*pupil.filters, Filter("Kp", 2.124, 0.351))[0]
    band = pupil.filter(band) if isinstance(band, str) else band
    mas_m = band.wavelength_um * 1e-6 / RAD_PER_MAS
    scale_mas = (
        observation.pixel_scale_mas
        or pupil.pixel_scale_mas
        or mas_m / float(abs(pupil.baselines_m @ [1, 1j]).max()) / 4
    )
    # Out to the first dark ring of a hole, or to the edge of what the grid's pitch can describe.
    width_mas = 2.6 * mas_m / float(pupil.diameter_m.min()) if pupil.n_holes else 0
    width_mas = max(width_mas, 1.5 * mas_m / pupil.pitch_m if pupil.pitch_m else 0)
    n_pixels = observation.frame_pixels or min(
        max(16 * math.ceil(width_mas / scale_mas / 16), 48), 256
    )
    full = replace(observation, filter=band, pixel_scale_mas=scale_mas, frame_pixels=n_pixels)
    return full, band, scale_mas, n_pixels
