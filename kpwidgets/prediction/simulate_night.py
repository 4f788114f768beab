"""`simulate_night`: a target and its calibrators in turn, as the sky turns (section 4)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import (
    InputError,
    check_array,
    check_count,
    check_number,
    make_rng,
)
from kpwidgets.base.jobs import progress_bar
from kpwidgets.base.recipe import call_recipe, fixed_seed, made_by, recipe
from kpwidgets.base.sky import offsets_mas, to_sky_matrix
from kpwidgets.extraction.frames import Frames
from kpwidgets.phases.point_sources import as_companions
from kpwidgets.prediction.aberrations import Aberration, as_aberrations
from kpwidgets.prediction.observation import Observation
from kpwidgets.prediction.simulator import Pointing, Simulator
from kpwidgets.prediction.spectrum import Spectrum
from kpwidgets.pupils.pupil import Pupil, as_pupil

MAX_SETS = 999
MAX_PIXELS_IN_NIGHT = 100_000_000
LARGEST_ZENITH_DEG = 85.0

_SIDEREAL_DEG_PER_DAY = 360.98564736629
_SLOT_OVER_SET = 2.1  # slewing and closing the loop take about as long as the frames


def hour_angle_deg(mjd: float, longitude_deg: float, ra_deg: float) -> float:
    """Return the hour angle, in [−180, 180), from the mean sidereal time."""
    sidereal_deg = 280.46061837 + _SIDEREAL_DEG_PER_DAY * (mjd - 51544.5) + longitude_deg
    return (sidereal_deg - ra_deg + 180) % 360 - 180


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


def _moved(ra_deg: float, dec_deg: float, offset_deg: np.ndarray) -> tuple[float, float]:
    """Return the coordinates reached along a great circle, by an offset (east, north)."""
    distance, dec = np.radians([np.hypot(*offset_deg), dec_deg])
    east, north = np.radians(offset_deg) * np.sinc(distance / np.pi)
    outward = np.cos(distance) * np.cos(dec) - north * np.sin(dec)
    up = np.cos(distance) * np.sin(dec) + north * np.cos(dec)
    moved_dec = math.atan2(up, math.hypot(outward, east))
    return (ra_deg + math.degrees(math.atan2(east, outward))) % 360, math.degrees(moved_dec)


def _for_each_calibrator(name: str, values: Any, n_stars: int) -> list[Any]:
    if values is None:
        return [None] * n_stars
    if not isinstance(values, list | tuple | np.ndarray) or len(values) != n_stars:
        raise InputError(
            f"{name} must be a list with one entry, or None, for each of the {n_stars} calibrator "
            "stars of calibrator_offsets_deg."
        )
    return list(values)


def _schedule(n_target_sets: int, n_calibrator_sets: int, n_stars: int) -> list[int]:
    """Return each set's star, spread evenly: 0 for the target, and the calibrators in turn."""
    slots = [((k + 0.5) / n_calibrator_sets, 1 + k % n_stars) for k in range(n_calibrator_sets)]
    slots += [((k + 0.5) / n_target_sets, 0) for k in range(n_target_sets)]
    return [star for _, star in sorted(slots, key=lambda slot: slot[0])]


def simulate_night(
    pupil: Pupil | str,
    observation: Observation | None = None,
    companions: Any = None,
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
    calibrator_companions: Sequence[Any] | None = None,
    spectrum: Spectrum = None,
    calibrator_spectra: Sequence[Spectrum] | None = None,
    pointing_error_pixels: float = 0.0,
    aberrations: Aberration | Sequence[Aberration] | None = None,
    amplitude_errors: Aberration | Sequence[Aberration] | None = None,
    steps_per_frame: int = 1,
    pupil_step_m: float | None = None,
    bad_pixel_fraction: float = 0.0,
    saturation: float | None = None,
    cosmic_rays: float = 0.0,
    seed: Any = 0,
    progress: bool = True,
) -> list[Frames]:
    """Simulate a night that interleaves a target and its calibrators (section 4).

    The static aberration, the flat field and the bad pixels stay the same all night, and the
    observation's drifting aberration moves on from set to set. The defaults are a star in
    Taurus, seen from Mauna Kea for 3.5 hours about its transit.

    Parameters
    ----------
    pupil, observation, companions
        As for `simulate`; the companions are the target's. Each set's zenith angle follows from
        the sky, so the observation's is not used.
    n_target_sets, n_calibrator_sets : int
    duration_hours : float, optional
        By default 2.1 times the total exposure.
    hour_angle_hours : float
        The target's, in the middle of the night.
    ra_deg, dec_deg : float
        The target's coordinates, of date.
    latitude_deg, longitude_deg : float
        The telescope's, with east positive.
    mjd : float
        The night is the one whose middle is nearest to this time.
    pa_deg : float or one for each set, optional
        The position angle of +y, for a telescope in space or on an equatorial mount. By default
        +y stays on the zenith, so this is the parallactic angle; in space it is 0.
    calibrator_offsets_deg : array, shape (n_stars, 2)
        Each calibrator star's place, east and north of the target. They are visited in turn.
    calibrator_companions, calibrator_spectra : list, optional
        One entry for each calibrator star. None is a single star, or the target's spectrum
        without the observation's `spectral_difference`.
    pointing_error_pixels : float
        The rms, along each axis, of where a set's star lands. It turns an error of the flat
        field from a static into a calibration error (section 2.4).
    spectrum, aberrations, amplitude_errors, steps_per_frame, pupil_step_m
        As for `simulate`. Time is counted from the start of the night.
    bad_pixel_fraction, saturation, cosmic_rays, seed, progress
        As for `simulate`.

    Returns
    -------
    list of Frames
        In order of time. Each has the time, airmass and sky angle of its middle.
    """
    arguments = dict(locals())
    pupil, seed = as_pupil(pupil), fixed_seed(seed)
    n_sets = check_count("n_target_sets", n_target_sets, 1, MAX_SETS)
    n_sets += check_count("n_calibrator_sets", n_calibrator_sets, 0, MAX_SETS - n_sets)
    check_number("hour_angle_hours", hour_angle_hours, -12, 12)
    check_number("ra_deg", ra_deg, 0, 360)
    check_number("dec_deg", dec_deg, -90, 90)
    check_number("latitude_deg", latitude_deg, -90, 90)
    check_number("longitude_deg", longitude_deg, -360, 360)
    check_number("mjd", mjd, 15_020, 100_000)
    offsets_deg = check_array("calibrator_offsets_deg", calibrator_offsets_deg, (None, 2))
    n_stars = check_count("The number of calibrator_offsets_deg", len(offsets_deg), 1, MAX_SETS)
    places = [(ra_deg, dec_deg), *(_moved(ra_deg, dec_deg, offset) for offset in offsets_deg)]
    others = _for_each_calibrator("calibrator_companions", calibrator_companions, n_stars)
    scenes = [as_companions(scene) for scene in (companions, *others)]
    spectra = [None, *_for_each_calibrator("calibrator_spectra", calibrator_spectra, n_stars)]
    angles_deg = None if pa_deg is None else check_array("pa_deg", pa_deg, (n_sets,))

    for name in ("aberrations", "amplitude_errors"):
        arguments[name] = as_aberrations(name, arguments[name]) or None
    shared = "aberrations amplitude_errors steps_per_frame pupil_step_m bad_pixel_fraction"
    options = {name: arguments[name] for name in [*shared.split(), "saturation", "cosmic_rays"]}
    instrument_rng, pointing_rng, *set_rngs = make_rng(seed).spawn(2 + n_sets)
    everything = [source for scene in scenes for source in scene]
    instrument = Simulator(pupil, observation, everything, instrument_rng, **options)
    given, in_space = instrument.observation, instrument.observation.altitude_m is None
    if n_sets * given.n_frames * instrument.n_pixels**2 > MAX_PIXELS_IN_NIGHT:
        raise InputError(
            f"The night exceeds the limit of {MAX_PIXELS_IN_NIGHT:,} pixels. Ask for fewer sets, "
            "or lower n_frames or frame_pixels."
        )
    check_number("pointing_error_pixels", pointing_error_pixels, 0, instrument.n_pixels / 8)
    misses = pointing_error_pixels * pointing_rng.standard_normal((n_sets, 2))

    set_s = given.n_frames * given.exposure_s
    slot_s = _SLOT_OVER_SET * set_s
    if duration_hours is not None:
        name = "duration_hours, which must hold all the exposures,"
        slot_s = check_number(name, duration_hours, n_sets * set_s / 3600, 1e5) * 3600 / n_sets
    early_deg = hour_angle_deg(mjd, longitude_deg, ra_deg + 15 * hour_angle_hours)
    start_mjd = mjd - early_deg / _SIDEREAL_DEG_PER_DAY - n_sets * slot_s / 2 / 86400

    plans = []
    for index, star in enumerate(_schedule(n_target_sets, n_calibrator_sets, n_stars)):
        middle_s = (index + 0.5) * slot_s
        set_mjd, (set_ra_deg, set_dec_deg) = start_mjd + middle_s / 86400, places[star]
        hour_deg = hour_angle_deg(set_mjd, longitude_deg, set_ra_deg)
        zenith_deg, parallactic_deg = (
            (0, 0) if in_space else zenith_and_parallactic_deg(hour_deg, set_dec_deg, latitude_deg)
        )
        role = "calibrator" if star else "target"
        if zenith_deg > LARGEST_ZENITH_DEG:
            raise InputError(
                f"Set {index + 1}, of the {role}, is {zenith_deg:.0f}° from the zenith, and the "
                f"limit is {LARGEST_ZENITH_DEG:g}°. Shorten the night, or change hour_angle_hours, "
                "dec_deg or latitude_deg."
            )
        to_sky = to_sky_matrix(parallactic_deg if angles_deg is None else angles_deg[index])
        pointing = Pointing(
            scenes[star],
            spectrum if spectra[star] is None else spectra[star],
            0.0 if star else given.spectral_difference,
            middle_s - set_s / 2,
            misses[index],
            zenith_deg,
            np.linalg.solve(to_sky, offsets_mas(1.0, parallactic_deg)),
        )
        labels = {
            "to_sky": to_sky,
            "role": role,
            "name": f"simulated_{index + 1:03d}_{role}",
            "star": f"Calibrator {star}" if star else "Target",
            "mjd": set_mjd,
            "airmass": math.nan if in_space else 1 / math.cos(math.radians(zenith_deg)),
            "ra_deg": set_ra_deg,
            "dec_deg": set_dec_deg,
        }
        plans.append((pointing, labels))

    del arguments["pupil"], arguments["progress"]
    arguments |= {"companions": scenes[0] or None, "seed": seed}
    if calibrator_companions is not None:
        arguments["calibrator_companions"] = scenes[1:]
    night = call_recipe(simulate_night, pupil, **arguments)
    return [
        made_by(
            instrument.observe(pointing, set_rngs[index], False, **labels),
            recipe("list.__getitem__", night, index),
        )
        for index, (pointing, labels) in enumerate(
            progress_bar(plans, "Simulating", n_sets, progress)
        )
    ]
