"""`simulate_night`: a target and its calibrators in turn, as the sky rotates (section 4)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import InputError, Seed, check_array, check_count, check_number, make_rng
from kpwidgets.base.jobs import progress_bar
from kpwidgets.base.recipe import call_recipe, fixed_seed, made_by, recipe
from kpwidgets.base.sky import offsets_mas, to_sky_matrix
from kpwidgets.base.units import SECONDS_PER_DAY
from kpwidgets.calibration.diameters import Diameters, check_names, checked_diameters, diameter_of
from kpwidgets.extraction.frames import Frames
from kpwidgets.prediction.aberrations import AberrationsLike, as_aberrations
from kpwidgets.prediction.observation import MAX_ZENITH_DEG, Observation, fill_defaults
from kpwidgets.prediction.rendering.scene_light import as_argument
from kpwidgets.prediction.simulator import Pointing, Simulator
from kpwidgets.prediction.spectrum import Spectrum
from kpwidgets.pupils.pupil import PupilLike, as_pupil
from kpwidgets.scenes.scene import ModelLike, Scene, as_scene
from kpwidgets.scenes.stars import Star

MAX_SETS = 999
MAX_PIXELS_IN_NIGHT = 100_000_000

_J2000_MJD = 51544.5
_SIDEREAL_DEG_AT_J2000 = 280.46061837  # Greenwich mean sidereal time
_SIDEREAL_DEG_PER_DAY = 360.98564736629
_SLOT_OVER_SET = 2.1  # slewing and closing the loop take about as long as the frames
_SIMULATOR_OPTIONS = (
    "aberrations",
    "amplitude_errors",
    "steps_per_frame",
    "pupil_step_m",
    "bad_pixel_fraction",
    "saturation",
    "cosmic_rays",
)


@dataclass(frozen=True)
class _Star:
    """The target or one calibrator."""

    name: str
    role: str
    ra_deg: float
    dec_deg: float
    scene: Scene
    spectrum: Spectrum


def hour_angle_deg(mjd: float, longitude_deg: float, ra_deg: float) -> float:
    """Return the hour angle, in [−180, 180), from the mean sidereal time."""
    greenwich_deg = _SIDEREAL_DEG_AT_J2000 + _SIDEREAL_DEG_PER_DAY * (mjd - _J2000_MJD)
    return (greenwich_deg + longitude_deg - ra_deg + 180) % 360 - 180


def zenith_and_parallactic_deg(
    hour_deg: float, dec_deg: float, latitude_deg: float
) -> tuple[float, float]:
    """Return a star's distance from the zenith, and the position angle of the zenith from it."""
    hour, dec, latitude = np.radians([hour_deg, dec_deg, latitude_deg])
    east = np.cos(latitude) * np.sin(hour)
    north = np.sin(latitude) * np.cos(dec) - np.cos(latitude) * np.sin(dec) * np.cos(hour)
    up = np.sin(latitude) * np.sin(dec) + np.cos(latitude) * np.cos(dec) * np.cos(hour)
    zenith_rad = math.atan2(math.hypot(east, north), up)
    return math.degrees(zenith_rad), math.degrees(math.atan2(east, north))


def _offset_coordinates(
    ra_deg: float, dec_deg: float, offset_deg: np.ndarray
) -> tuple[float, float]:
    """Return the coordinates reached along a great circle, by an offset (east, north)."""
    distance, dec = np.radians([np.hypot(*offset_deg), dec_deg])
    east, north = np.radians(offset_deg) * np.sinc(distance / np.pi)
    outward = np.cos(distance) * np.cos(dec) - north * np.sin(dec)
    up = np.cos(distance) * np.sin(dec) + north * np.cos(dec)
    moved_dec = math.atan2(up, math.hypot(outward, east))
    return (ra_deg + math.degrees(math.atan2(east, outward))) % 360, math.degrees(moved_dec)


def _for_each_calibrator(name: str, values: Any, n_stars: int) -> list[Any]:
    """Check that an argument has an entry for each calibrator star. None stands for all None."""
    if values is None:
        return [None] * n_stars
    if not isinstance(values, list | tuple | np.ndarray) or len(values) != n_stars:
        raise InputError(
            f"{name} must be a list with one entry, or None, for each of the {n_stars} calibrator "
            "stars of calibrator_offsets_deg."
        )
    return list(values)


def _list_stars(
    ra_deg: float,
    dec_deg: float,
    companions: ModelLike,
    spectrum: Spectrum,
    calibrator_offsets_deg: ArrayLike,
    calibrator_companions: Sequence[ModelLike] | None,
    calibrator_spectra: Sequence[Spectrum] | None,
    diameters: Diameters,
) -> list[_Star]:
    """Return the target and then each calibrator, from the arguments of `simulate_night`."""
    offsets_deg = check_array("calibrator_offsets_deg", calibrator_offsets_deg, (None, 2))
    n_stars = check_count("The number of calibrator_offsets_deg", len(offsets_deg), 1, MAX_SETS)
    others = _for_each_calibrator("calibrator_companions", calibrator_companions, n_stars)
    stars = [_Star("Target", "target", ra_deg, dec_deg, as_scene(companions), spectrum)]
    spectra = _for_each_calibrator("calibrator_spectra", calibrator_spectra, n_stars)
    for index, offset_deg in enumerate(offsets_deg):
        name = f"Calibrator {index + 1}"
        coordinates_deg = _offset_coordinates(ra_deg, dec_deg, offset_deg)
        scene = as_scene(others[index]) + Star(diameter_of(name, diameters))
        own_spectrum = spectrum if spectra[index] is None else spectra[index]
        stars.append(_Star(name, "calibrator", *coordinates_deg, scene, own_spectrum))
    check_names(diameters, [star.name for star in stars[1:]])
    return stars


def _slot_s(duration_hours: float | None, n_sets: int, set_s: float) -> float:
    """Return the time from one set to the next, for sets whose exposures add up to `set_s`."""
    if duration_hours is None:
        return _SLOT_OVER_SET * set_s
    name = "duration_hours, which must hold all the exposures,"
    return check_number(name, duration_hours, n_sets * set_s / 3600, 1e5) * 3600 / n_sets


def _check_night_size(simulator: Simulator, n_sets: int) -> None:
    """Refuse a night whose frames would take too much memory."""
    if n_sets * simulator.observation.n_frames * simulator.n_pixels**2 > MAX_PIXELS_IN_NIGHT:
        raise InputError(
            f"The night exceeds the limit of {MAX_PIXELS_IN_NIGHT:,} pixels. Ask for fewer sets, "
            "or lower n_frames or frame_pixels."
        )


def _locate(
    star: _Star, index: int, mjd: float, latitude_deg: float, longitude_deg: float
) -> tuple[float, float]:
    """Return the zenith distance and parallactic angle of a set, and refuse one that is too low."""
    hour_deg = hour_angle_deg(mjd, longitude_deg, star.ra_deg)
    zenith_deg, parallactic_deg = zenith_and_parallactic_deg(hour_deg, star.dec_deg, latitude_deg)
    if zenith_deg > MAX_ZENITH_DEG:
        raise InputError(
            f"Set {index + 1}, of the {star.role}, is {zenith_deg:.0f}° from the zenith, and the "
            f"limit is {MAX_ZENITH_DEG:g}°. Shorten the night, or change hour_angle_hours, "
            "dec_deg or latitude_deg."
        )
    return zenith_deg, parallactic_deg


def _schedule(n_target_sets: int, n_calibrator_sets: int, n_stars: int) -> list[int]:
    """Return each set's star, spread evenly: 0 for the target, and the calibrators in turn."""
    # A slot is the share of the night that has passed, and the star to observe then.
    slots = [((k + 0.5) / n_calibrator_sets, 1 + k % n_stars) for k in range(n_calibrator_sets)]
    slots += [((k + 0.5) / n_target_sets, 0) for k in range(n_target_sets)]
    return [star for _, star in sorted(slots, key=lambda slot: slot[0])]


def simulate_night(
    pupil: PupilLike,
    observation: Observation | None = None,
    companions: ModelLike = None,
    *,
    n_target_sets: int = 12,
    n_calibrator_sets: int = 13,
    duration_hours: float | None = None,
    hour_angle_hours: float = 0.0,
    ra_deg: float = 69.8,
    dec_deg: float = 22.4,
    latitude_deg: float = 19.83,
    longitude_deg: float = -155.47,
    mjd: float = 55524.5,
    pa_deg: ArrayLike | None = None,
    calibrator_offsets_deg: ArrayLike = ((2.0, 1.5), (-2.5, 2.0), (0.5, -1.0)),
    calibrator_companions: Sequence[ModelLike] | None = None,
    calibrator_diameter_mas: Diameters = 0.0,
    spectrum: Spectrum = None,
    calibrator_spectra: Sequence[Spectrum] | None = None,
    pointing_error_pixels: float = 0.0,
    aberrations: AberrationsLike = None,
    amplitude_errors: AberrationsLike = None,
    steps_per_frame: int = 1,
    pupil_step_m: float | None = None,
    bad_pixel_fraction: float = 0.0,
    saturation: float | None = None,
    cosmic_rays: float = 0.0,
    seed: Seed = 0,
    progress: bool = True,
) -> list[Frames]:
    """Simulate a night that interleaves a target and its calibrators (section 4).

    The static aberration, the flat field and the bad pixels stay the same all night, and the
    observation's drifting aberration moves on from set to set. The defaults are a star in
    Taurus, seen from Mauna Kea for 3.5 hours about its transit.

    Parameters
    ----------
    pupil : Pupil, str or path
        A pupil, the name of a preset or the path of a mask table.
    observation : Observation, optional
        As for `simulate`. Each set's zenith angle follows from the sky, so its own is not used.
    companions : Scene, component, several components or a fit, optional
        The target, as for `simulate`. A scene is held at its state in the middle of each set.
    n_target_sets, n_calibrator_sets : int, default 12 and 13
        How many image sets are taken of the target, and of all the calibrators together.
    duration_hours : float, optional
        The length of the night. By default it is 2.1 times the total exposure.
    hour_angle_hours : float, default 0
        The target's hour angle in the middle of the night.
    ra_deg, dec_deg : float, default 69.8 and 22.4
        The target's coordinates, of date.
    latitude_deg, longitude_deg : float, default 19.83 and -155.47
        The telescope's position, with east positive.
    mjd : float, default 55524.5
        The night is the one whose middle is nearest to this time.
    pa_deg : float or one for each set, optional
        The position angle of +y, for a telescope in space or on an equatorial mount. By default
        +y stays on the zenith, so this is the parallactic angle; in space it is 0.
    calibrator_offsets_deg : array, shape (n_stars, 2), optional
        Each calibrator star's position, east and north of the target. They are visited in turn.
        By default there are three, between 1° and 3.3° away.
    calibrator_companions : list, optional
        The companions, or any scene, of each calibrator star. An entry of None is a single star.
    calibrator_diameter_mas : float or dict, default 0
        Their diameter as uniform discs, or one for each by its name, such as "Calibrator 1".
    spectrum : float or function, optional
        The target's spectrum, as for `simulate`.
    calibrator_spectra : list, optional
        The spectrum of each calibrator star. An entry of None is the target's spectrum without
        the observation's `spectral_difference`.
    pointing_error_pixels : float, default 0
        The rms, along each axis, of where a set's star lands. It turns an error of the flat
        field from a static into a calibration error (section 2.4).
    aberrations, amplitude_errors : Sinusoid, Kolmogorov, function, or several, optional
        As for `simulate`. Time is counted from the start of the night.
    steps_per_frame : int, default 1
        At how many times in each exposure a moving aberration is sampled, as for `simulate`.
    pupil_step_m : float, optional
        The longest step between samples of the pupil, for a function with fine structure.
    bad_pixel_fraction : float, default 0
        The share of the pixels that are bad, as for `simulate`.
    saturation : float, optional
        The most that a pixel can read, in photons.
    cosmic_rays : float, default 0
        The mean number in a frame. They are not flagged.
    seed : int, Generator or None, default 0
        One seed gives the same night. None draws a fresh seed.
    progress : bool, default True
        Show a bar if the work takes over a second.

    Returns
    -------
    list of Frames
        The sets in order of time. Each has the time, airmass and sky angle of its middle.

    Raises
    ------
    InputError
        If a star is over 85° from the zenith, or the night has too many pixels.

    Examples
    --------
    Simulate one set of the target between two of its calibrators.

    >>> import kpwidgets as kp
    >>> short = kp.Observation(n_frames=2, frame_pixels=48)
    >>> night = kp.simulate_night(
    ...     "keck-9", short, n_target_sets=1, n_calibrator_sets=2, progress=False
    ... )
    >>> [frames.star for frames in night]
    ['Calibrator 1', 'Target', 'Calibrator 2']
    """
    arguments = dict(locals())  # for the recipe; taken first, while the arguments are all there is
    pupil = as_pupil(pupil)
    seed = fixed_seed(seed)
    n_sets = check_count("n_target_sets", n_target_sets, 1, MAX_SETS)
    n_sets += check_count("n_calibrator_sets", n_calibrator_sets, 0, MAX_SETS - n_sets)
    check_number("hour_angle_hours", hour_angle_hours, -12, 12)
    check_number("ra_deg", ra_deg, 0, 360)
    check_number("dec_deg", dec_deg, -90, 90)
    check_number("latitude_deg", latitude_deg, -90, 90)
    check_number("longitude_deg", longitude_deg, -360, 360)
    check_number("mjd", mjd, 15_020, 100_000)
    stars = _list_stars(
        ra_deg,
        dec_deg,
        companions,
        spectrum,
        calibrator_offsets_deg,
        calibrator_companions,
        calibrator_spectra,
        checked_diameters(calibrator_diameter_mas),
    )
    angles_deg = None if pa_deg is None else check_array("pa_deg", pa_deg, (n_sets,))

    # The middle of the night is when the target reaches the hour angle that was asked for.
    conditions = fill_defaults(pupil, observation).observation
    set_s = conditions.n_frames * conditions.exposure_s
    slot_s = _slot_s(duration_hours, n_sets, set_s)
    past_middle_deg = hour_angle_deg(mjd, longitude_deg, ra_deg + 15 * hour_angle_hours)
    middle_mjd = mjd - past_middle_deg / _SIDEREAL_DEG_PER_DAY
    start_mjd = middle_mjd - n_sets * slot_s / 2 / SECONDS_PER_DAY
    middles_s = (np.arange(n_sets) + 0.5) * slot_s
    dates_mjd = start_mjd + middles_s / SECONDS_PER_DAY

    # One telescope and one detector serve the whole night.
    for name in ("aberrations", "amplitude_errors"):
        arguments[name] = as_aberrations(name, arguments[name]) or None
    options = {name: arguments[name] for name in _SIMULATOR_OPTIONS}
    simulator_rng, pointing_rng, *set_rngs = make_rng(seed).spawn(2 + n_sets)
    scenes = [star.scene for star in stars]
    simulator = Simulator(pupil, observation, scenes, dates_mjd, simulator_rng, **options)
    observation = simulator.observation
    _check_night_size(simulator, n_sets)
    check_number("pointing_error_pixels", pointing_error_pixels, 0, simulator.n_pixels / 8)
    offsets_pixels = pointing_error_pixels * pointing_rng.standard_normal((n_sets, 2))

    # Plan every set first, so that an impossible night is refused before the long work.
    plans = []
    for index, number in enumerate(_schedule(n_target_sets, n_calibrator_sets, len(stars) - 1)):
        star = stars[number]
        set_mjd = float(dates_mjd[index])
        if observation.altitude_m is None:  # in space
            zenith_deg = parallactic_deg = 0.0
        else:
            zenith_deg, parallactic_deg = _locate(star, index, set_mjd, latitude_deg, longitude_deg)
        to_sky = to_sky_matrix(parallactic_deg if angles_deg is None else angles_deg[index])
        pointing = Pointing(
            scene=star.scene,
            mjd=set_mjd,
            spectrum=star.spectrum,
            red_share=observation.spectral_difference if star.role == "target" else 0.0,
            start_s=float(middles_s[index]) - set_s / 2,
            offset_pixels=offsets_pixels[index],
            zenith_deg=zenith_deg,
            to_zenith=np.linalg.solve(to_sky, offsets_mas(1.0, parallactic_deg)),
        )
        labels = {
            "to_sky": to_sky,
            "role": star.role,
            "name": f"simulated_{index + 1:03d}_{star.role}",
            "star": star.name,
            "ra_deg": star.ra_deg,
            "dec_deg": star.dec_deg,
        }
        plans.append((pointing, labels))

    del arguments["pupil"], arguments["progress"]
    arguments |= {"companions": as_argument(stars[0].scene), "seed": seed}
    if calibrator_companions is not None:
        arguments["calibrator_companions"] = [as_argument(star.scene) or () for star in stars[1:]]
        del arguments["calibrator_diameter_mas"]  # those scenes hold it
    night_recipe = call_recipe(simulate_night, pupil, **arguments)

    night = []
    for index, (pointing, labels) in enumerate(progress_bar(plans, "Simulating", n_sets, progress)):
        frames = simulator.observe(pointing, set_rngs[index], progress=False, **labels)
        night.append(made_by(frames, recipe("list.__getitem__", night_recipe, index)))
    return night
