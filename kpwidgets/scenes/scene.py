"""`Scene`: a sum of components, each with a name."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import InputError
from kpwidgets.base.recipe import Recipe, recipe
from kpwidgets.scenes.component import Component, Values
from kpwidgets.scenes.custom import Varying, WholeScene
from kpwidgets.scenes.extended import ResolvedFlux
from kpwidgets.scenes.frequencies import Frequencies
from kpwidgets.scenes.stars import Companion, Star

STAR = "star"
RESOLVED = "resolved"


class Scene:
    """A star and whatever lies round it. Components and scenes can also be joined with ``+``.

    Parameters
    ----------
    *components : Star, Companion, Gaussian, Ring, ResolvedFlux, Custom or Varying
        Each is named after its class, as in ``ring``, ``companion`` and ``companion_2``. A
        `ResolvedFlux` is named ``resolved``.
    **named : Star, Companion, Gaussian, Ring, ResolvedFlux, Custom or Varying
        Components with names of your choice. The star is always named ``star``, and is a point if
        none is given.

    Attributes
    ----------
    components : dict
        The components by name, the star first.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> scene = kp.Scene(disc=kp.Ring(80, 40, 100, dmag=3), planet=kp.Companion(150, 250, dmag=5))
    >>> list(scene.components)
    ['star', 'disc', 'planet']
    >>> scene.parameters["planet.sep_mas"]
    150.0
    """

    def __init__(self, *components: Component, **named: Component) -> None:
        self.components: dict[str, Component] = {}
        for name, component in named.items():
            self._add(component, name)
        for component in components:
            is_resolved = isinstance(component, ResolvedFlux)
            self._add(component, RESOLVED if is_resolved else type(component).__name__.lower())
        self.components = {STAR: Star()} | self.components

    def _add(self, component: Component, name: str) -> None:
        """Add a component, with a number after its name if that is taken."""
        if not isinstance(component, Component):
            raise InputError(
                f"A scene is made of components such as Companion, Ring and Gaussian; got "
                f"{type(component).__name__}."
            )
        if _is_star(component):
            if STAR in self.components:
                raise InputError("A scene has one star. Make the other a Companion.")
            name = STAR
        elif name == STAR or not name.isidentifier():
            raise InputError(f"A {type(component).__name__} cannot be named {name!r}. Rename it.")
        unique_name = name
        number = 1
        while unique_name in self.components:
            number += 1
            unique_name = f"{name}_{number}"
        self.components[unique_name] = component

    def __add__(self, other: "Component | Scene") -> "Scene":
        if isinstance(other, Component):
            other = Scene(other)
        if not isinstance(other, Scene):
            return NotImplemented
        total = Scene()
        total.components = {}
        for name, component in [*self.components.items(), *other.components.items()]:
            if component != Star():  # a point only stands in until a star is given
                total._add(component, name)
        return Scene(**total.components)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scene) and self.components == other.components

    def __hash__(self) -> int:
        return hash(frozenset(self.components.items()))

    def __repr__(self) -> str:
        parts = [f"{name}={component!r}" for name, component in self.components.items()]
        return f"Scene({', '.join(parts)})"

    @property
    def _recipe(self) -> Recipe:
        return recipe("Scene", **self.components)

    @property
    def companions(self) -> tuple[Companion, ...]:
        """The components that are a `Companion`."""
        return tuple(each for each in self.components.values() if isinstance(each, Companion))

    @property
    def _is_points(self) -> bool:
        """Whether it is a star and companions with no size, for which there is a faster path."""
        others = [each for name, each in self.components.items() if name != STAR]
        are_points = all(isinstance(each, Companion) and not each.diameter_mas for each in others)
        return are_points and self.components[STAR] == Star()

    @property
    def parameters(self) -> dict[str, float]:
        """Every parameter's value, by a name such as ``planet.sep_mas``."""
        return {
            f"{name}.{parameter}": value
            for name, component in self.components.items()
            for parameter, value in component._parameters().items()
        }

    def with_parameters(self, values: Mapping[str, float]) -> "Scene":
        """Return a copy with some parameters changed.

        Parameters
        ----------
        values : dict of str to float
            The new values, by their names in `parameters`.

        Returns
        -------
        Scene
            The copy.

        Raises
        ------
        InputError
            If the scene has no such parameter, or a value is out of its range.
        """
        changed = dict(self.components)
        for name, own_values in self._by_component(values).items():
            changed[name] = changed[name]._with(own_values)
        return Scene(**changed)

    def _with_errors(self, errors: Mapping[str, float]) -> "Scene":
        """Return a copy whose companions carry these 1σ errors, by name, and 0 for any other."""
        changed = dict(self.components)
        for name, component in self.components.items():
            if isinstance(component, Companion):
                changed[name] = replace(
                    component,
                    sep_err_mas=errors.get(f"{name}.sep_mas", 0.0),
                    pa_err_deg=errors.get(f"{name}.pa_deg", 0.0),
                    dmag_err=errors.get(f"{name}.dmag", 0.0),
                    diameter_err_mas=errors.get(f"{name}.diameter_mas", 0.0),
                )
        return Scene(**changed)

    def _by_component(self, values: Values) -> dict[str, dict[str, Any]]:
        """Sort values, which have names such as ``planet.dmag``, by their component."""
        known = self.parameters
        sorted_values: dict[str, dict[str, Any]] = {}
        for full_name, value in values.items():
            if full_name not in known:
                raise InputError(f"The scene has no {full_name!r}. It has: {', '.join(known)}.")
            name, _, parameter = full_name.partition(".")
            sorted_values.setdefault(name, {})[parameter] = value
        return sorted_values

    def _values(self, changes: Values | None) -> list[tuple[Component, Values]]:
        """Return each component with its parameters, of which `changes` replace some."""
        by_component = self._by_component(changes) if changes else {}
        return [
            (component, component._parameters() | by_component.get(name, {}))
            for name, component in self.components.items()
        ]

    def _light(self, at: Frequencies, changes: Values | None = None) -> np.ndarray:
        """Return the correlated flux, (n, n_models). `changes` hold a value for each model."""
        light = np.zeros((len(at.uv_per_mas), 1), dtype=complex)
        for component, values in self._values(changes):
            light = light + component._light(at, values)
        return light

    def _flux(self, at: Frequencies, changes: Values | None = None) -> np.ndarray:
        """Return the total flux, (n, n_models). The window's small effect on it is left out."""
        flux = np.zeros((len(at.uv_per_mas), 1))
        for component, values in self._values(changes):
            flux = flux + component._flux(at, values)
        return flux

    def visibility(
        self,
        u_per_mas: ArrayLike,
        v_per_mas: ArrayLike,
        wavelength_um: ArrayLike = np.nan,
        mjd: ArrayLike = np.nan,
    ) -> np.ndarray:
        """Return the complex visibility, divided by the total flux.

        Parameters
        ----------
        u_per_mas, v_per_mas : array_like
            The spatial frequencies east and north, in cycles per milliarcsecond.
        wavelength_um, mjd : array_like, optional
            The wavelength in microns and the modified Julian date, if any component needs them.

        Returns
        -------
        ndarray of complex
            The visibility, in the shape to which the four broadcast.
        """
        arrays = np.broadcast_arrays(u_per_mas, v_per_mas, wavelength_um, mjd)
        u, v, wavelengths_um, dates = (array.astype(float).ravel() for array in arrays)
        at = Frequencies(np.column_stack([u, v]), wavelengths_um, dates)
        return (self._light(at) / self._flux(at)).reshape(arrays[0].shape)


def _is_star(component: Component) -> bool:
    if isinstance(component, Varying):
        component = component._component
    return isinstance(component, Star | WholeScene)


class HasCompanions(Protocol):
    """A result that holds companions, such as a fit or a posterior."""

    @property
    def companions(self) -> tuple[Companion, ...]:
        """The sources that it found."""


class HasVisibility(Protocol):
    """A model of any shape, such as a `ModelFit`."""

    def visibility(self, u_per_mas: np.ndarray, v_per_mas: np.ndarray, /) -> np.ndarray:
        """Return the complex visibility at spatial frequencies east and north."""


# What a user may give for point sources, and for any model. None is the star alone.
CompanionsLike = Companion | Iterable[Companion] | HasCompanions | None
ModelLike = CompanionsLike | Scene | Component | Iterable[Component] | HasVisibility


def as_scene(model: ModelLike) -> Scene:
    """Return the scene of a fit or a posterior, of one component or several, or of None."""
    given: Any = getattr(model, "scene", None) or model
    if isinstance(given, Scene):
        return given
    if isinstance(given, Component):
        return Scene(given)
    if hasattr(given, "visibility"):
        return Scene(WholeScene(given.visibility))
    given = getattr(given, "companions", given)
    if given is None:
        return Scene()
    listed: tuple = tuple(given) if isinstance(given, Iterable) else (given,)
    if not all(isinstance(each, Component) for each in listed):
        raise InputError(
            f"Expected a fit or companions such as Companion(sep_mas, pa_deg, dmag), or a Scene; "
            f"got {type(given).__name__}."
        )
    return Scene(*listed)
