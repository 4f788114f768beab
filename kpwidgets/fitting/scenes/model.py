"""`SceneModel`: a scene with some parameters free, as a function of a vector of numbers."""

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np

from kpwidgets.fitting.descent import Descent, Limits, Variants
from kpwidgets.fitting.errors.scaling import Residuals
from kpwidgets.fitting.least_squares import LONGEST_STEP_DEG, LONGEST_STEP_DMAG
from kpwidgets.phases.scene_phases import hosted, phases_of_light, scene_phases
from kpwidgets.phases.whitening import Whitened
from kpwidgets.scenes.scene import Scene

# Derivatives are differences over this share of a parameter's range.
_DIFFERENCE_SHARE = 1e-7
# Rules of thumb: one step of a descent covers at most this share of a range, and moves a source by
# at most this many λ/B.
_LONGEST_STEP_SHARE = 0.25
_LONGEST_STEP_RESOLUTIONS = 1 / 3
_BATCH_ELEMENTS = 500_000  # spatial frequencies times parameters in a batch, to bound the memory
_ON_BOUND_SHARE = 1e-4  # a parameter within this share of its range of a bound is on that bound
_TINY = 1e-30  # keeps 1/V finite where the sources cancel


class SceneModel:
    """A scene whose free parameters are gathered in a vector, which is called a point.

    Parameters
    ----------
    scene : Scene
        It gives the fixed parameters their values.
    bounds : dict
        The (low, high) of each free parameter, by its name in ``scene.parameters``. One whose name
        ends in ``_deg`` and whose bounds span 360 wraps round. For a major axis 180 is enough.

    Attributes
    ----------
    scene, bounds
        As given.
    names : tuple of str
        The free parameters, in the order of a point.
    low, high : ndarray, shape (n_free,)
        Their bounds.
    wraps : ndarray of bool, shape (n_free,)
        Which are angles that may run on past their bounds.
    periods_deg : ndarray, shape (n_free,)
        After how many degrees each repeats, if it is an angle.
    """

    def __init__(self, scene: Scene, bounds: Mapping[str, tuple[float, float]]) -> None:
        self.scene = scene
        self.bounds = dict(bounds)
        self.names = tuple(bounds)
        self.low, self.high = np.reshape(list(bounds.values()), (-1, 2)).astype(float).T
        self._is_angle = np.array([name.endswith("_deg") for name in self.names], dtype=bool)
        is_axis = np.array([name.endswith(".major_axis_deg") for name in self.names], dtype=bool)
        self.periods_deg = np.where(is_axis, 180.0, 360.0)
        width = self.high - self.low
        self.wraps = (self._is_angle & np.isclose(width, 360)) | (is_axis & (width >= 180))

    @property
    def point(self) -> np.ndarray:
        """The scene's own values of the free parameters, brought within their bounds."""
        parameters = self.scene.parameters
        values = np.array([parameters[name] for name in self.names], dtype=float)
        # A scene may hold 355° where the bounds are −10° to 10°.
        is_outside = self._is_angle & ((values < self.low) | (values > self.high))
        turned = wrapped_about(values, (self.low + self.high) / 2, self.periods_deg)
        return self.within_bounds(np.where(is_outside, turned, values))

    @property
    def names_on_a_bound(self) -> list[str]:
        """The free parameters whose values in the scene lie on a bound."""
        shares = (self.point - self.low) / (self.high - self.low)
        is_on_bound = ~self.wraps & (np.minimum(shares, 1 - shares) < _ON_BOUND_SHARE)
        return [self.names[index] for index in np.flatnonzero(is_on_bound)]

    def with_free(self, names: Iterable[str]) -> "SceneModel":
        """Return the model in which only these of the free parameters stay free, in this order."""
        return SceneModel(self.scene, {name: self.bounds[name] for name in names})

    def within_bounds(self, points: np.ndarray) -> np.ndarray:
        """Wrap the angles of points (..., n_free) into their ranges, and clip all else."""
        wrapped = self.low + (points - self.low) % self.periods_deg
        return np.where(self.wraps, wrapped, np.clip(points, self.low, self.high))

    def at(self, point: np.ndarray) -> "SceneModel":
        """Return the model whose scene has the values of `point`."""
        values = dict(zip(self.names, self.within_bounds(point).tolist(), strict=True))
        return SceneModel(self.scene.with_parameters(values), self.bounds)

    def _changes(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.names, self.within_bounds(points).T, strict=True))

    def phases(self, white: Whitened, points: np.ndarray) -> np.ndarray:
        """Return the Fourier phases, (n_uv, n_points), of points (n_points, n_free)."""
        return scene_phases(white, self.scene, self._changes(points))

    def phases_and_slopes(
        self, white: Whitened, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `phases`, and their derivatives with shape (n_uv, n_points, n_free).

        A parameter changes only its own component, so only that one is computed again.
        """
        points = self.within_bounds(points)
        steps = _DIFFERENCE_SHARE * (self.high - self.low) * np.ones(points.shape)
        steps[points + steps > self.high] *= -1

        # The last axis holds the scene's light or flux, and then its change with each parameter.
        light = np.zeros((white.n_uv, len(points), 1 + len(self.names)), dtype=complex)
        flux = np.zeros(light.shape)
        columns = self.scene._by_component(
            dict(zip(self.names, range(len(self.names)), strict=True))
        )
        for name, component in self.scene.components.items():
            own = columns.get(name, {})
            indices = np.array(list(own.values()), dtype=int)
            # Each point comes first as it is, and then with a step in each of these parameters.
            stepped = np.vstack([np.zeros(len(own)), np.eye(len(own))])
            versions = points[:, None, indices] + stepped * steps[:, None, indices]
            changes = {key: versions[..., number].ravel() for number, key in enumerate(own)}
            values = component._parameters() | changes
            _add_with_differences(light, component._light(white, values), indices)
            if white.has_amplitudes:
                _add_with_differences(flux, component._flux(white, values), indices)

        first = white.n_phases
        phases_rad = phases_of_light(white, light[..., 0], flux[..., 0])
        power = light[..., :1].real ** 2 + light[..., :1].imag ** 2
        products = light[..., :1].conj() * light[..., 1:]
        differences = np.empty(products.shape)
        differences[:first] = products[:first].imag / (power[:first] + _TINY)
        dilution = power[first:] * flux[first:, :, 1:] / flux[first:, :, :1]
        differences[first:] = 2 * (products[first:].real - dilution) / flux[first:, :, :1] ** 2
        return phases_rad, differences / steps

    def descend(
        self,
        white: Whitened,
        starts: np.ndarray,
        variants: Variants | None = None,
        is_rough: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Go from each start, (n_starts, n_free), to a minimum. Return them and their χ², in order.

        Without `variants`, a start that falls far behind the best of its batch is abandoned.
        """
        limits = Limits(
            low=np.where(self.wraps, -np.inf, self.low),
            high=np.where(self.wraps, np.inf, self.high),
            longest_step=self._longest_steps(white),
        )
        size = max(_BATCH_ELEMENTS // (white.n_uv * (1 + len(self.names))), 1)
        descent = Descent(white, partial(self.phases_and_slopes, white), limits, is_rough=is_rough)
        return descent.run(starts, size, variants)

    def _longest_steps(self, white: Whitened) -> np.ndarray:
        """Return how far one step may change each parameter, so that it stays near its start."""
        resolution_mas = white.resolution_mas
        by_ending = {
            "sep_mas": _LONGEST_STEP_RESOLUTIONS * resolution_mas,
            "diameter_mas": _LONGEST_STEP_RESOLUTIONS * resolution_mas / 2,
            "_deg": LONGEST_STEP_DEG,
            "dmag": LONGEST_STEP_DMAG,
        }
        longest = _LONGEST_STEP_SHARE * (self.high - self.low)
        for index, name in enumerate(self.names):
            for ending, step in by_ending.items():
                if name.endswith(ending):
                    longest[index] = step
        return longest

    def error_of(self, name: str, covariance: np.ndarray) -> float:
        """Return a parameter's error: 0 if it is fixed, and never more than its range."""
        if name not in self.names:
            return 0.0
        index = self.names.index(name)
        return float(min(np.sqrt(covariance[index, index]), self.high[index] - self.low[index]))

    def residuals(self, white: Whitened) -> Residuals:
        """Return what the scene leaves of the data, from which the errors are measured."""
        values = white.residuals(scene_phases(white, self.scene))[:, 0]
        if not self.names:
            return Residuals(white, values, np.empty((white.n_data, 0)))
        _, slopes = self.phases_and_slopes(white, self.point[None])
        return Residuals(white, values, white.project(slopes[:, 0]))

    def as_host(self, white: Whitened) -> Whitened:
        """Return the data less this scene, whose free parameters can still absorb what they may."""
        if not self.names:
            return hosted(white, self.scene)
        _, slopes = self.phases_and_slopes(white, self.point[None])
        return hosted(white, self.scene, slopes[:, 0])


def wrapped_about(
    angle_deg: np.ndarray | float, centre_deg: np.ndarray | float, period_deg: np.ndarray | float
) -> np.ndarray:
    """Add the multiple of its period that brings an angle nearest to `centre_deg`."""
    half_deg = np.divide(period_deg, 2)
    return centre_deg + (angle_deg - centre_deg + half_deg) % period_deg - half_deg


def _add_with_differences(total: np.ndarray, versions: np.ndarray, indices: np.ndarray) -> None:
    """Add a component's light or flux to the `total`, and enter its parameters' differences."""
    if versions.shape[1] == 1:  # no free parameter changes it
        total[..., 0] += versions
        return
    versions = versions.reshape(len(versions), total.shape[1], -1)
    total[..., 0] += versions[..., 0]
    total[..., 1 + indices] = versions[..., 1:] - versions[..., :1]
