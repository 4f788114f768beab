"""`simulate`: frames of a star by Fourier optics, with every error of section 2."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import InputError, Seed, check_array, check_number, make_rng
from kpwidgets.base.recipe import call_recipe, fixed_seed, made_by
from kpwidgets.extraction.frames import Frames
from kpwidgets.prediction.aberrations import AberrationsLike, as_aberrations
from kpwidgets.prediction.observation import Observation
from kpwidgets.prediction.rendering.scene_light import as_argument
from kpwidgets.prediction.simulator import Pointing, Simulator
from kpwidgets.prediction.spectrum import Spectrum
from kpwidgets.pupils.pupil import PupilLike, as_pupil
from kpwidgets.scenes.scene import ModelLike, as_scene


def simulate(
    pupil: PupilLike,
    observation: Observation | None = None,
    companions: ModelLike = None,
    *,
    aberrations: AberrationsLike = None,
    amplitude_errors: AberrationsLike = None,
    spectrum: Spectrum = None,
    to_sky: ArrayLike = 0.0,
    offset_pixels: ArrayLike = (0.0, 0.0),
    start_s: float = 0.0,
    mjd: float | None = None,
    steps_per_frame: int = 1,
    pupil_step_m: float | None = None,
    bad_pixel_fraction: float = 0.0,
    saturation: float | None = None,
    cosmic_rays: float = 0.0,
    seed: Seed = 0,
    progress: bool = True,
) -> Frames:
    """Simulate one image set by Fourier optics, with the errors of section 2.

    Parameters
    ----------
    pupil : Pupil, str or path
        A pupil, the name of a preset or the path of a mask table.
    observation : Observation, optional
        The filter, photons, frames and errors. `Observation.ideal()` has no error. Its drifting
        aberration is held at its value in the middle of the set. The zenith is towards +y. If
        neither it nor the pupil gives a filter, Keck's Kp is assumed, and a note says so.
    companions : Scene, component, several components or a fit, optional
        What lies on the sky. Its fluxes are relative to the star's `spectrum`, at each wavelength.
    aberrations : Sinusoid, Kolmogorov, function of (x_m, y_m, time_s), or several, optional
        Phase in radians at the filter's centre, added to the observation's own aberrations.
    amplitude_errors : Sinusoid, Kolmogorov, function of (x_m, y_m, time_s), or several, optional
        Each gives χ, and the pupil's amplitude is multiplied by exp(χ).
    spectrum : float or function, optional
        A black body's temperature in kelvin, or photons per µm as a function of wavelengths in
        µm. By default it is flat.
    to_sky : float or array, shape (2, 2), default 0
        The position angle of +y in degrees, or the matrix, as for `Frames`.
    offset_pixels : (float, float), default (0, 0)
        The star's position (x, y), from `Frames.centre`.
    start_s : float, default 0
        The time at which the first frame begins.
    mjd : float, optional
        The set's modified Julian date, which a scene that changes with time needs.
    steps_per_frame : int, default 1
        At how many times in each exposure a moving aberration is sampled. 0 holds it through the
        whole set, which is much quicker.
    pupil_step_m : float, optional
        The longest step between samples of the pupil, for a function with fine structure.
    bad_pixel_fraction : float, default 0
        The share of the pixels that are bad, up to 0.5. Half are dead and half hot. All are
        flagged in `Frames.bad`.
    saturation : float, optional
        The most that a pixel can read, in photons.
    cosmic_rays : float, default 0
        The mean number in a frame. They are not flagged.
    seed : int, Generator or None, default 0
        One seed gives the same screens, flat field and bad pixels, whatever the star. None
        draws a fresh seed.
    progress : bool, default True
        Show a bar if the work takes over a second.

    Returns
    -------
    Frames
        The simulated frames, in photons, with the background left in.

    Raises
    ------
    InputError
        If the set needs too many pixels, pistons, wavelengths or samples of the pupil.

    Examples
    --------
    Simulate three frames of a star with a companion 4 magnitudes fainter.

    >>> import kpwidgets as kp
    >>> companion = kp.Companion(sep_mas=100, pa_deg=30, dmag=4)
    >>> frames = kp.simulate("keck-9", kp.Observation(n_frames=3), companion, progress=False)
    >>> frames.images.shape, frames.simulated
    ((3, 112, 112), True)
    """
    pupil = as_pupil(pupil)
    scene = as_scene(companions)
    date_mjd = np.nan if mjd is None else check_number("mjd", mjd)
    seed = fixed_seed(seed)
    simulator_options: dict[str, Any] = {
        "aberrations": as_aberrations("aberrations", aberrations) or None,
        "amplitude_errors": as_aberrations("amplitude_errors", amplitude_errors) or None,
        "steps_per_frame": steps_per_frame,
        "pupil_step_m": pupil_step_m,
        "bad_pixel_fraction": bad_pixel_fraction,
        "saturation": saturation,
        "cosmic_rays": cosmic_rays,
    }
    simulator_rng, set_rng = make_rng(seed).spawn(2)
    simulator = Simulator(
        pupil, observation, [scene], np.array([date_mjd]), simulator_rng, **simulator_options
    )

    offset = check_array("offset_pixels", offset_pixels, (2,))
    limit = simulator.n_pixels / 2
    if np.abs(offset).max() > limit:
        raise InputError(f"offset_pixels puts the star off the frame. Keep it within ±{limit:g}.")
    pointing = Pointing(
        scene=scene,
        mjd=date_mjd,
        spectrum=spectrum,
        red_share=simulator.observation.spectral_difference,
        start_s=check_number("start_s", start_s),
        offset_pixels=offset,
        zenith_deg=simulator.observation.zenith_deg,
        to_zenith=np.array([0.0, 1.0]),
    )
    frames = simulator.observe(
        pointing, set_rng, progress, to_sky=to_sky, name="simulated", star="Target"
    )
    how = call_recipe(
        simulate,
        pupil,
        observation=observation,
        companions=as_argument(scene),
        **simulator_options,
        spectrum=spectrum,
        to_sky=to_sky,
        offset_pixels=offset,
        start_s=start_s,
        mjd=mjd,
        seed=seed,
    )
    return made_by(frames, how)
