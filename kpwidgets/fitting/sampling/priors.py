"""Uniform priors, and the bounds that they put on a chain."""

from dataclasses import asdict, dataclass

from kpwidgets.base.errors import InputError, check_array
from kpwidgets.base.recipe import Recipe, recipe
from kpwidgets.fitting.sampling.free_parameters import FreeParameters
from kpwidgets.fitting.scenes.model import wrapped_about

_LEAST_ERROR_SCALE = 1e-9  # the prior is uniform in the logarithm, so it cannot start at 0

Range = tuple[float, float]


@dataclass(frozen=True)
class Priors:
    """Uniform priors, each a (low, high) pair that holds for every companion.

    Any other parameter keeps the bounds of its fit. So do the companions of a `ModelFit`, wherever
    a prior is left at its default.

    Parameters
    ----------
    sep_mas : (float, float), optional
        The separation. By default it is the range that the fit searched.
    pa_deg : (float, float), default (0, 360)
        The position angle. It runs eastward from the first value, so (350, 10) is the 20° about
        north.
    dmag : (float, float), default (0, 20)
        The magnitude difference.
    error_scale : (float, float), default (0.01, 1000)
        The factor on the errors, uniform in its logarithm. It is used only when that is sampled.

    Raises
    ------
    InputError
        If a range is empty, or negative where it cannot be.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> kp.Priors(pa_deg=(350, 10)).pa_width_deg
    20.0
    """

    sep_mas: Range | None = None
    pa_deg: Range = (0.0, 360.0)
    dmag: Range = (0.0, 20.0)
    error_scale: Range = (0.01, 1000.0)

    def __post_init__(self) -> None:
        if self.sep_mas is not None:
            self._check("sep_mas", lowest=0)
        self._check("pa_deg", lowest=None)
        self._check("dmag", lowest=0)
        self._check("error_scale", lowest=_LEAST_ERROR_SCALE)

    def _check(self, name: str, lowest: float | None) -> None:
        """Check one range and store it as floats. An angle has no `lowest`, and may wrap."""
        low, high = check_array(f"The prior on {name}", getattr(self, name), (2,)).tolist()
        is_valid = low != high if lowest is None else lowest <= low < high
        if not is_valid:
            raise InputError(
                f"The prior on {name}, {low:g} to {high:g}, is empty or negative. "
                "Give a low and then a higher value."
            )
        object.__setattr__(self, name, (low, high))

    @property
    def _recipe(self) -> Recipe:
        given = asdict(self)
        changed = {name: given[name] for name in given if given[name] != getattr(Priors, name)}
        return recipe("Priors", **changed)

    @property
    def pa_width_deg(self) -> float:
        """The angle that the prior on position angle spans, above 0 and up to 360."""
        width_deg = (self.pa_deg[1] - self.pa_deg[0]) % 360
        return 360.0 if width_deg == 0 else width_deg


def prior_bounds(free: FreeParameters, priors: Priors, keeps_fits_bounds: bool) -> dict[str, Range]:
    """Return the bounds of each parameter of a chain about a fit, by its name in the scene.

    An angle's range is put about its fitted value, so that a chain which crosses north runs on
    smoothly. With `keeps_fits_bounds`, a prior that is at its default changes nothing.
    """
    model = free.model
    bounds = {}
    for index, (name, fitted) in enumerate(zip(model.names, model.point.tolist(), strict=True)):
        bounds[name] = model.bounds[name]
        if model.wraps[index]:
            half_deg = float(model.periods_deg[index]) / 2
            bounds[name] = (fitted - half_deg, fitted + half_deg)

        component, _, parameter = name.partition(".")
        prior = getattr(priors, parameter, None) if component in free.companions else None
        if prior is None or (keeps_fits_bounds and prior == getattr(Priors, parameter)):
            continue
        bounds[name] = _pa_range(priors, fitted) if parameter == "pa_deg" else prior
    return bounds


def _pa_range(priors: Priors, fitted_deg: float) -> Range:
    """Return the prior on position angle, turned by whole circles to lie near the fitted angle."""
    half_deg = priors.pa_width_deg / 2
    middle_deg = fitted_deg
    if priors.pa_width_deg < 360:
        middle_deg = float(wrapped_about(priors.pa_deg[0] + half_deg, fitted_deg, 360))
    return middle_deg - half_deg, middle_deg + half_deg
