"""Components from a user's own functions: any visibility, and any law of wavelength and time."""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from typing import Any, Self

import numpy as np

from kpwidgets.base.errors import InputError, check_number
from kpwidgets.base.recipe import UNKNOWN, Recipe
from kpwidgets.scenes.component import Component, Values, placed
from kpwidgets.scenes.frequencies import Frequencies

# A function's total flux is its value this close to the origin, where it may well be 0/0.
_NEARLY_ZERO_PER_MAS = 1e-12


class _FromFunction(Component):
    """A component with a function, which is given the parameters that are named in `_own`."""

    _own: dict[str, float]

    @property
    def _recipe(self) -> Recipe:
        return UNKNOWN  # a function cannot be written down

    def _keep(self, function: object, parameters: Mapping[str, float]) -> None:
        if not callable(function):
            raise InputError(f"Expected a function; got {type(function).__name__}.")
        self._own = {name: check_number(name, value) for name, value in parameters.items()}

    def _each_model(self, values: Values) -> Iterator[dict[str, float]]:
        """Yield the function's parameters for one model at a time, as plain numbers."""
        n_models = max((np.size(values[name]) for name in self._own), default=1)
        columns = {name: np.broadcast_to(values[name], n_models) for name in self._own}
        for index in range(n_models):
            yield {name: float(column[index]) for name, column in columns.items()}


class Custom(_FromFunction):
    """A component whose visibility is a function of your own.

    Parameters
    ----------
    function : callable
        ``function(u, v, wavelength_um, mjd, **parameters)`` takes four arrays of one length, with
        u east and v north in cycles per milliarcsecond. It returns Σ f·exp(−2πi(u·x + v·y)), which
        is usually 1 at the origin. Any other value there multiplies the flux.
    dmag : float, default 0
        How much fainter it is than the star, in magnitudes.
    sep_mas, pa_deg : float, default 0
        The separation and the position angle to which its origin is moved.
    **parameters : float
        The function's own parameters. They can be fitted like any other.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> import numpy as np
    >>> def bar(u, v, wavelength_um, mjd, length_mas):
    ...     return np.sinc(u * length_mas)
    >>> scene = kp.Scene(kp.Custom(bar, dmag=0, length_mas=100))
    >>> round(float(scene.visibility(0.01, 0).real), 3)
    0.5
    """

    def __init__(
        self,
        function: Callable[..., np.ndarray],
        dmag: float = 0.0,
        sep_mas: float = 0.0,
        pa_deg: float = 0.0,
        **parameters: float,
    ) -> None:
        self._keep(function, parameters)
        self._function = function
        self._place = {
            "dmag": check_number("dmag", dmag),
            "sep_mas": check_number("sep_mas", sep_mas, 0),
            "pa_deg": check_number("pa_deg", pa_deg),
        }

    def __repr__(self) -> str:
        return f"Custom({_described(self._function, self._parameters())})"

    def _parameters(self) -> dict[str, float]:
        return self._place | self._own

    def _with(self, values: Values) -> Self:
        return type(self)(self._function, **{**self._parameters(), **values})

    def _call(self, at: Frequencies, values: Values, *where: np.ndarray) -> np.ndarray:
        """Return the function's values for each model, at (u, v, wavelength) as columns."""
        arguments = [*(column[:, 0] for column in where), at.mjd]
        results = [self._function(*arguments, **own) for own in self._each_model(values)]
        return np.column_stack([checked_visibility(each, len(at.mjd)) for each in results])

    def _flux(self, at: Frequencies, values: Values) -> np.ndarray:
        origin = np.full((len(at.mjd), 1), _NEARLY_ZERO_PER_MAS)
        at_origin = self._call(at, values, origin, origin, at.wavelength_um[:, None])
        return super()._flux(at, values) * at_origin.real

    def _light(self, at: Frequencies, values: Values) -> np.ndarray:
        shape = at.channel_mean(lambda *where: self._call(at, values, *where), radius_mas=None)
        return placed(super()._flux(at, values) * shape, at, values)


class Varying(_FromFunction):
    """A component whose parameters follow a law of wavelength and time, such as a spectrum.

    Parameters
    ----------
    component : Star, Companion, Gaussian, Ring or ResolvedFlux
        What varies.
    law : callable
        ``law(wavelength_um, mjd, **parameters)`` takes two arrays of one length. It returns a dict
        with an array for each of the component's parameters that it sets.
    **parameters : float
        The law's own parameters. They can be fitted, and so can those that it does not set.

    Examples
    --------
    A red companion is 1 mag brighter at 4 µm than at 2 µm.

    >>> import kpwidgets as kp
    >>> def red(wavelength_um, mjd, dmag_at_2um, slope_per_um):
    ...     return {"dmag": dmag_at_2um + slope_per_um * (wavelength_um - 2)}
    >>> planet = kp.Varying(kp.Companion(100, 90, 0), red, dmag_at_2um=5, slope_per_um=-0.5)
    >>> kp.Scene(planet).visibility(0.0025, 0, wavelength_um=[2, 4]).imag.round(3).tolist()
    [-0.01, -0.025]
    """

    def __init__(
        self, component: Component, law: Callable[..., Mapping[str, object]], **parameters: float
    ) -> None:
        if not isinstance(component, Component) or isinstance(component, _FromFunction):
            raise InputError(
                f"A {type(component).__name__} cannot be given a law. Give a Star, Companion, "
                "Gaussian, Ring or ResolvedFlux; a Custom function sees wavelength and time itself."
            )
        self._keep(law, parameters)
        self._component = component
        self._law = law

    def __repr__(self) -> str:
        return f"Varying({self._component!r}, {_described(self._law, self._own)})"

    def _parameters(self) -> dict[str, float]:
        return self._component._parameters() | self._own

    def _with(self, values: Values) -> Self:
        changed = copy(self)
        changed._own = {name: values.get(name, value) for name, value in self._own.items()}
        others = {name: value for name, value in values.items() if name not in self._own}
        changed._component = self._component._with(others)
        return changed

    def _by_law(self, at: Frequencies, values: Values) -> Values:
        """Return `values`, with those that the law sets as arrays (n, n_models)."""
        laws = [self._law(at.wavelength_um, at.mjd, **own) for own in self._each_model(values)]
        allowed = self._component._parameters()
        if not isinstance(laws[0], Mapping) or not set(laws[0]) <= set(allowed):
            raise InputError(f"The law must return a dict with some of: {', '.join(allowed)}.")
        changed = dict(values)
        for name in laws[0]:
            columns = [np.broadcast_to(np.asarray(law[name]), at.mjd.shape) for law in laws]
            changed[name] = np.column_stack(columns)
            if not np.isfinite(changed[name]).all():
                raise InputError(
                    f"The law gave a {name} that is not finite. Check that the data has the dates "
                    "and wavelengths that the law needs."
                )
        return changed

    def _flux(self, at: Frequencies, values: Values) -> np.ndarray:
        return self._component._flux(at, self._by_law(at, values))

    def _light(self, at: Frequencies, values: Values) -> np.ndarray:
        return self._component._light(at, self._by_law(at, values))


class WholeScene(_FromFunction):
    """A function of (u, v, **parameters) that includes the star, as `fit_model` takes."""

    def __init__(self, function: Callable[..., np.ndarray], /, **parameters: float) -> None:
        self._keep(function, parameters)
        self._function = function

    def __repr__(self) -> str:
        return _described(self._function, self._own)

    def _parameters(self) -> dict[str, float]:
        return dict(self._own)

    def _with(self, values: Values) -> Self:
        return type(self)(self._function, **{**self._own, **values})

    def _call(self, u_per_mas: np.ndarray, v_per_mas: np.ndarray, values: Values) -> np.ndarray:
        u, v = u_per_mas[:, 0], v_per_mas[:, 0]
        results = [self._function(u, v, **own) for own in self._each_model(values)]
        return np.column_stack([checked_visibility(each, len(u)) for each in results])

    def _flux(self, at: Frequencies, values: Values) -> np.ndarray:
        origin = np.full((1, 1), _NEARLY_ZERO_PER_MAS)
        return self._call(origin, origin, values).real

    def _light(self, at: Frequencies, values: Values) -> np.ndarray:
        return at.channel_mean(lambda u, v, _: self._call(u, v, values), radius_mas=None)


def checked_visibility(result: Any, length: int) -> np.ndarray:
    """Return what a user's function gave, if that is one finite number for each frequency."""
    values = np.asarray(result)
    are_numbers = values.dtype.kind in "fciu"
    if values.shape != (length,) or not are_numbers or not np.isfinite(values).all():
        raise InputError(
            "The visibility function must return one finite number for each (u, v). "
            "Check it over the whole range of its parameters."
        )
    return values


def _described(function: object, parameters: Mapping[str, float]) -> str:
    """Return a function's name and its parameters, as in a call."""
    name = getattr(function, "__name__", "function")
    return ", ".join([name, *(f"{key}={value:g}" for key, value in parameters.items())])
