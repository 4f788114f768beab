"""Take a calibrator's own diameter out of its squared visibilities."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from kpwidgets.base.errors import InputError, check_number
from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.extraction.amplitudes.squared_visibilities import SquaredVisibilities
from kpwidgets.extraction.image_set import ImageSet, star_key
from kpwidgets.scenes.stars import disc_visibility

# One uniform disc's diameter in mas for all the calibrators, or one for each star by its name.
Diameters = float | Mapping[str, float]

_NAME = "calibrator_diameter_mas"
# At this value of π·θ·B/λ a uniform disc's V² has fallen to 0.1, and an error of 1% in the
# diameter θ already makes one of 6% in V². The first null is at 3.83.
_LARGEST_DISC_RAD = 2.73


def checked_diameters(diameters: Diameters) -> Diameters:
    """Return the diameters as plain numbers, if none is negative and no star is named twice."""
    if not isinstance(diameters, Mapping):
        return check_number(_NAME, diameters, 0)
    if not all(isinstance(star, str) for star in diameters):
        raise InputError(f"{_NAME} must name each star as text, like {{'HD 37093': 0.8}}.")
    if len(set(map(star_key, diameters))) < len(diameters):
        raise InputError(f"{_NAME} names one star twice. Give each star one diameter.")
    return {star: check_number(f"{_NAME} of {star}", mas, 0) for star, mas in diameters.items()}


def check_names(diameters: Diameters, calibrator_stars: Iterable[str]) -> None:
    """Refuse a diameter for a star that is not among the calibrators."""
    if not isinstance(diameters, Mapping):
        return
    stars = {star_key(star): star for star in calibrator_stars if star}
    for star in diameters:
        if star_key(star) not in stars:
            remedy = "Their sets name no star, so give one number for all."
            if stars:
                remedy = f"Choose from {', '.join(stars.values())}."
            raise InputError(f"{_NAME} names {star!r}, which is no calibrator. {remedy}")


def diameter_of(star: str, diameters: Diameters) -> float:
    """Return one star's diameter in mas. A star that a mapping does not name is a point."""
    if not isinstance(diameters, Mapping):
        return diameters
    by_key = {star_key(name): mas for name, mas in diameters.items()}
    return by_key.get(star_key(star), 0.0)


def as_point_source(calibrator: ImageSet, diameters: Diameters) -> ImageSet:
    """Return a calibrator's set with the amplitudes that it would have if it were unresolved.

    Parameters
    ----------
    calibrator : ImageSet
        The set.
    diameters : float or mapping
        From `checked_diameters`.

    Returns
    -------
    ImageSet
        With its V² divided by that of a uniform disc, (2·J₁(x)/x)², where x = π·θ·B/λ.

    Raises
    ------
    InputError
        If the disc's V² nears a null, or the set has no amplitudes for the diameter to act on.
    """
    diameter_mas = diameter_of(calibrator.star, diameters)
    if not diameter_mas:
        return calibrator
    amplitudes = calibrator.amplitudes
    if amplitudes is None:
        raise InputError(
            f"{calibrator.name}: A calibrator's diameter changes only its amplitudes, and this set "
            "has none. Extract with amplitudes=True (--amplitudes), or leave out the diameter."
        )

    cycles_per_mas = np.hypot(*amplitudes.uv_m.T) * 1e6 * RAD_PER_MAS / amplitudes.wavelength_um
    x_rad = np.pi * diameter_mas * cycles_per_mas
    if x_rad.max() > _LARGEST_DISC_RAD:
        largest_mas = diameter_mas * _LARGEST_DISC_RAD / x_rad.max()
        raise InputError(
            f"{calibrator.name}: A disc of {diameter_mas:g} mas nears or passes a null of its "
            f"visibility, so it cannot calibrate amplitudes. The limit on these baselines is "
            f"{largest_mas:.3g} mas. Check that the diameter is in mas, or leave this star out."
        )
    of_disc = disc_visibility(cycles_per_mas, diameter_mas) ** 2
    noise = partial(_divided_covariance, amplitudes, of_disc) if amplitudes.noise else None
    divided = replace(amplitudes, values=amplitudes.values / of_disc, noise=noise)
    return replace(calibrator, amplitudes=divided)


def _divided_covariance(amplitudes: SquaredVisibilities, divisors: np.ndarray) -> np.ndarray:
    return amplitudes.frame_covariance / np.outer(divisors, divisors)
