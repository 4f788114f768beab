"""What `MaskDesigner` chooses to suit the instrument: ranges of separation, and the conditions."""

from dataclasses import replace
from typing import Any

from kpwidgets.base.errors import InputError, check_number, check_positive
from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.instruments.presets import is_in_space
from kpwidgets.prediction.observation import Observation, fill_defaults
from kpwidgets.pupils.pupil import Pupil, outer_radius_m
from kpwidgets.pupils.telescope import Filter

# The separations that the limit is averaged over, in λ/D. For Keck in Kp they are 50 and 150 mas.
_DEFAULT_RANGE_RESOLUTIONS = (1.25, 3.75)
# The curve covers at least these separations, in λ/D, and runs a little beyond the averaged range.
_PLOTTED_RANGE_RESOLUTIONS = (0.3, 6.0)
_PLOTTED_OVERSHOOT = 1.1
# A rule of thumb: two masks are of like size if their radii are within this factor.
_LIKE_SIZE_FACTOR = 2


def filter_of(pupil: Pupil, observation: Observation) -> Filter:
    """Return the filter in use: the observation's, or else the pupil's default."""
    return fill_defaults(pupil, observation)[1]


def mirror_radius_m(pupil: Pupil, reference: Pupil) -> float:
    """Return the radius that sets λ/D and the size of the charts.

    A mask with no telescope takes the radius of a reference of like size, so that the axes stay
    still during a drag.
    """
    if pupil.telescope:
        return pupil.telescope.diameter_m / 2
    size_ratio = outer_radius_m(pupil) / outer_radius_m(reference)
    if 1 / _LIKE_SIZE_FACTOR < size_ratio < _LIKE_SIZE_FACTOR:
        return outer_radius_m(reference)
    return outer_radius_m(pupil)


def lambda_over_d_mas(band: Filter, radius_m: float) -> float:
    """Return λ/D for a mirror of this radius."""
    return band.wavelength_um * 1e-6 / (2 * radius_m) / RAD_PER_MAS


def averaged_range_mas(
    min_sep_mas: float | None, max_sep_mas: float | None, resolution_mas: float
) -> tuple[float, float]:
    """Return the separations that the limit is averaged over. An end of None gets its default."""
    inner, outer = _DEFAULT_RANGE_RESOLUTIONS
    if min_sep_mas is None:
        min_sep_mas = _rounded(inner * resolution_mas, figures=2)
    else:
        min_sep_mas = check_positive("min_sep_mas", min_sep_mas)
    if max_sep_mas is None:
        max_sep_mas = _rounded(outer * resolution_mas, figures=2)
    else:
        max_sep_mas = check_number("max_sep_mas", max_sep_mas)

    if max_sep_mas <= min_sep_mas:
        raise InputError(
            f"The range of separations, {min_sep_mas:g} to {max_sep_mas:g} mas, is empty. "
            "Give a max_sep_mas above min_sep_mas."
        )
    return min_sep_mas, max_sep_mas


def plotted_range_mas(range_mas: tuple[float, float], resolution_mas: float) -> dict[str, float]:
    """Return the ends of a curve that covers `range_mas`, as arguments of `contrast_curve`."""
    inner, outer = _PLOTTED_RANGE_RESOLUTIONS
    min_sep_mas = min(inner * resolution_mas, range_mas[0])
    max_sep_mas = max(outer * resolution_mas, _PLOTTED_OVERSHOOT * range_mas[1])
    return {
        "min_sep_mas": _rounded(min_sep_mas, figures=3),
        "max_sep_mas": _rounded(max_sep_mas, figures=3),
    }


def _rounded(value: float, figures: int) -> float:
    """Round to significant figures, so that the boxes and the exported code show short numbers."""
    return float(f"{value:.{figures}g}")


def is_same_instrument(pupil: Pupil, other: Pupil) -> bool:
    """Return whether two pupils have mirrors of one diameter, and the same filters."""
    return _mirror_diameter_m(pupil) == _mirror_diameter_m(other) and pupil.filters == other.filters


def _mirror_diameter_m(pupil: Pupil) -> float | None:
    return pupil.telescope.diameter_m if pupil.telescope else None


def adapt_observation(observation: Observation, pupil: Pupil, earlier: Pupil | None) -> Observation:
    """Return the conditions of the `earlier` pupil, with a filter and site that suit `pupil`."""
    if pupil.filters:
        observation = replace(observation, filter=None)  # the new camera's first filter
    elif earlier is not None and earlier.filters:
        # A bare table has no camera to look a filter's name up in, so it gets the filter itself.
        observation = replace(observation, filter=filter_of(earlier, observation))

    was_in_space = observation.altitude_m is None
    if pupil.telescope and is_in_space(pupil) != was_in_space:
        observation = replace(observation, **space_conditions(is_in_space(pupil)))
    return observation


def space_conditions(in_space: bool) -> dict[str, Any]:
    """Return the fields of an `Observation` that take the atmosphere away, or put it back."""
    if in_space:
        return {"altitude_m": None, "piston_rad": 0.0}
    return {"altitude_m": Observation.altitude_m, "piston_rad": Observation.piston_rad}
