"""`simulate`: frames of a star by Fourier optics, with every error of section 2."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import (
    InputError,
    check_array,
    check_number,
    make_rng,
)
from kpwidgets.base.recipe import call_recipe, fixed_seed, made_by
from kpwidgets.extraction.frames import Frames
from kpwidgets.phases.point_sources import as_companions
from kpwidgets.prediction.aberrations import (
    Aberration,
    as_aberrations,
)
from kpwidgets.prediction.observation import Observation
from kpwidgets.prediction.simulator import Pointing, Simulator
from kpwidgets.prediction.spectrum import Spectrum
from kpwidgets.pupils.pupil import Pupil, as_pupil


def simulate(
    pupil: Pupil | str,
    observation: Observation | None = None,
    companions: Any = None,
    *,
    aberrations: Aberration | Sequence[Aberration] | None = None,
    amplitude_errors: Aberration | Sequence[Aberration] | None = None,
    spectrum: Spectrum = None,
    to_sky: ArrayLike = 0.0,
    offset_pixels: ArrayLike = (0.0, 0.0),
    start_s: float = 0.0,
    steps_per_frame: int = 1,
    pupil_step_m: float | None = None,
    bad_pixel_fraction: float = 0.0,
    saturation: float | None = None,
    cosmic_rays: float = 0.0,
    seed: Any = 0,
    progress: bool = True,
) -> Frames:
    """Simulate one image set by Fourier optics, with the errors of section 2.

    Parameters
    ----------
    pupil : Pupil, or the name of a preset
    observation : Observation, optional
        The filter, photons, frames and errors. `Observation.ideal()` has no error. Its drifting
        aberration is held at its value in the middle of the set. The zenith is towards +y.
    companions : Companion, several, or a fit, optional
        Any number of point sources, so a disc can be given as many. They share the spectrum.
    aberrations : Sinusoid, Kolmogorov, function of (x_m, y_m, time_s), or several, optional
        Phase in radians at the filter's centre, added to the observation's own aberrations.
    amplitude_errors : the same, optional
        Each gives χ, and the pupil's amplitude is multiplied by exp(χ).
    spectrum : float or function, optional
        A black body's temperature in kelvin, or photons per µm as a function of wavelengths in
        µm. By default it is flat.
    to_sky : float or array, shape (2, 2)
        The position angle of +y in degrees, or the matrix, as for `Frames`.
    offset_pixels : (float, float)
        The star's place (x, y), from `Frames.centre`.
    start_s : float
        The time at which the first frame begins.
    steps_per_frame : int
        At how many times in each exposure a moving aberration is sampled. 0 holds it through the
        whole set, which is much quicker.
    pupil_step_m : float, optional
        The longest step between samples of the pupil, for a function with fine structure.
    bad_pixel_fraction : float
        Half are dead and half hot. All are flagged in `Frames.bad`.
    saturation : float, optional
        The most that a pixel can read, in photons.
    cosmic_rays : float
        The mean number in a frame. They are not flagged.
    seed : int, optional
        One seed gives the same screens, flat field and bad pixels, whatever the star.
    progress : bool
        Show a bar if the work takes over a second.

    Returns
    -------
    Frames
        In photons, with the background left in.
    """
    pupil, companions, seed = as_pupil(pupil), as_companions(companions), fixed_seed(seed)
    shared: dict[str, Any] = {
        "aberrations": as_aberrations("aberrations", aberrations) or None,
        "amplitude_errors": as_aberrations("amplitude_errors", amplitude_errors) or None,
        "steps_per_frame": steps_per_frame,
        "pupil_step_m": pupil_step_m,
        "bad_pixel_fraction": bad_pixel_fraction,
        "saturation": saturation,
        "cosmic_rays": cosmic_rays,
    }
    instrument_rng, set_rng = make_rng(seed).spawn(2)
    instrument = Simulator(pupil, observation, companions, instrument_rng, **shared)
    given = instrument.observation
    offset = check_array("offset_pixels", offset_pixels, (2,))
    if np.abs(offset).max() > instrument.n_pixels / 2:
        limit = instrument.n_pixels / 2
        raise InputError(f"offset_pixels puts the star off the frame. Keep it within ±{limit:g}.")
    pointing = Pointing(
        companions,
        spectrum,
        given.spectral_difference,
        check_number("start_s", start_s),
        offset,
        given.zenith_deg,
        np.array([0.0, 1.0]),
    )
    airmass = math.nan if given.altitude_m is None else 1 / math.cos(math.radians(given.zenith_deg))
    frames = instrument.observe(
        pointing, set_rng, progress, to_sky=to_sky, name="simulated", star="Target", airmass=airmass
    )
    own = {"spectrum": spectrum, "to_sky": to_sky, "offset_pixels": offset, "start_s": start_s}
    scene = {"observation": observation, "companions": companions or None}
    return made_by(frames, call_recipe(simulate, pupil, **scene, **shared, **own, seed=seed))
