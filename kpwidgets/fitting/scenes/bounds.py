"""Check the bounds that a user gives, and make a `SceneModel` of them."""

from collections.abc import Mapping

from kpwidgets.base.errors import InputError, check_array
from kpwidgets.fitting.scenes.model import SceneModel
from kpwidgets.scenes.custom import Custom, WholeScene
from kpwidgets.scenes.extended import LEAST_RESOLVED_FLUX_RATIO, ResolvedFlux
from kpwidgets.scenes.scene import Scene

# Each parameter's (low, high), or one number that fixes it.
Bounds = Mapping[str, float | tuple[float, float]]

# The most resolved flux that the nuisance term may take. It lowers a point's V² to under 1%.
_MOST_RESOLVED_FLUX_RATIO = 10.0
# Where a bound itself may be undefined, a fit stays this share of the range away from it.
_MARGIN_SHARE = 1e-10


def checked_ranges(bounds: Bounds) -> dict[str, tuple[float, float]]:
    """Return each parameter's (low, high). The two are equal for one that is fixed."""
    if not isinstance(bounds, Mapping) or not all(isinstance(name, str) for name in bounds):
        raise InputError("bounds must be a dict that gives each parameter's name its (low, high).")
    ranges = {}
    for name, given in bounds.items():
        low, high = check_array(f"The bounds of {name}", given, (2,)).tolist()
        if low > high:
            advice = "Give the low one first."
            if name.endswith("pa_deg"):
                advice += f" For a range across north, give {low - 360:g} to {high:g}."
            raise InputError(f"The bounds of {name} are {low:g} to {high:g}. {advice}")
        ranges[name] = (low, high)
    return ranges


def scene_model(scene: Scene, bounds: Bounds, adds_resolved_flux: bool) -> SceneModel:
    """Return the scene with the parameters of `bounds` fixed or freed.

    If `adds_resolved_flux`, a scene that has none gets some, as the last free parameter.
    """
    ranges = checked_ranges(bounds)
    has_resolved_flux = any(isinstance(each, ResolvedFlux) for each in scene.components.values())
    if adds_resolved_flux and not has_resolved_flux:
        scene = scene + ResolvedFlux()
        name = list(scene.parameters)[-1]
        ranges.setdefault(name, (LEAST_RESOLVED_FLUX_RATIO, _MOST_RESOLVED_FLUX_RATIO))
    scene._by_component(ranges)  # only to refuse a name that the scene does not have

    fixed = {}
    free = {}
    for name, (low, high) in ranges.items():
        if low == high:
            fixed[name] = low
        else:
            free[name] = _defined_range(scene, name, low, high)
        _check_allowed(scene, name, free.get(name, (low, high)))
    if not free:
        raise InputError("No parameter is free. Give at least one a range, (low, high).")
    return SceneModel(scene.with_parameters(fixed), free)


def _defined_range(scene: Scene, name: str, low: float, high: float) -> tuple[float, float]:
    """Leave out the ends at which a model may be undefined, as sin(x)/x is at a size of 0."""
    margin = _MARGIN_SHARE * (high - low)
    component, _, parameter = name.partition(".")
    is_users_own = isinstance(scene.components[component], Custom | WholeScene)
    if is_users_own and not name.endswith("_deg"):
        return low + margin, high - margin
    if parameter == "radius_mas" and low == 0:
        return margin, high
    return low, high


def _check_allowed(scene: Scene, name: str, ends: tuple[float, float]) -> None:
    """Raise `InputError` if a parameter's component refuses either end of its range."""
    for value in ends:
        try:
            scene.with_parameters({name: value})
        except InputError as error:
            raise InputError(f"The bounds of {name} are out of its range: {error}") from None
