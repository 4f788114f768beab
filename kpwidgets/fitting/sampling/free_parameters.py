"""What is free in a fit of any kind, in the one form that a chain and a bootstrap need."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.fitting.companions import CompanionFit
from kpwidgets.fitting.descent import Variants
from kpwidgets.fitting.least_squares import refine_each
from kpwidgets.fitting.scenes.model import SceneModel
from kpwidgets.fitting.scenes.model_fit import ModelFit
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.phases import point_sources
from kpwidgets.phases.point_sources import FAINTEST_DMAG, PARAMETERS, as_parameters
from kpwidgets.phases.whitening import Whitened
from kpwidgets.scenes.component import LARGEST_SIZE_MAS
from kpwidgets.scenes.scene import Scene
from kpwidgets.scenes.stars import Companion

Fit = CompanionFit | ModelFit


class PointSourceModel(SceneModel):
    """Point sources with everything free, computed by the fast path of `point_sources.py`."""

    def phases(self, white: Whitened, points: np.ndarray) -> np.ndarray:
        """Return the Fourier phases, (n_uv, n_points), of points (n_points, 3·n_sources)."""
        return point_sources.model_phases(white, points.reshape(len(points), -1, 3))

    def phases_and_slopes(
        self, white: Whitened, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `phases`, and their analytic derivatives with shape (n_uv, n_points, n_free)."""
        sources = points.reshape(len(points), -1, 3)
        phases_rad, slopes = point_sources.phases_and_slopes(white, sources)
        return phases_rad, slopes.reshape(white.n_uv, *points.shape)

    def descend(
        self,
        white: Whitened,
        starts: np.ndarray,
        variants: Variants | None = None,
        is_rough: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Go from each start to a minimum. Return them and their χ², in order."""
        if variants is None:
            return super().descend(white, starts, is_rough=is_rough)
        resolution_mas = white.resolution_mas
        field = SearchRange(self.low[0], self.high[0], resolution_mas)
        sources, chi2 = refine_each(white, starts.reshape(len(starts), -1, 3), field, variants)
        return sources.reshape(starts.shape), chi2


@dataclass(frozen=True, eq=False)
class FreeParameters:
    """The free parameters of a fit.

    Attributes
    ----------
    model : SceneModel
        The fitted scene, with the fit's bounds.
    names : tuple of str
        What results call each of ``model.names``.
    covariance : ndarray, shape (n_free, n_free)
        The fit's, which includes its error scale.
    companions : tuple of str
        The components that results list as companions.
    """

    model: SceneModel
    names: tuple[str, ...]
    covariance: np.ndarray
    companions: tuple[str, ...]

    @classmethod
    def of(cls, fit: Fit) -> Self:
        """Return those of any fit. A single point star has none."""
        if isinstance(fit, CompanionFit):
            return cls._of_companion_fit(fit)
        if not isinstance(fit, ModelFit) or fit._model is None or fit._model_covariance is None:
            raise InputError(
                f"Expected a fit from fit_companions, fit_scene, fit_ring or fit_model; got "
                f"{type(fit).__name__}."
            )
        names = tuple(name.removeprefix(fit._prefix) for name in fit._model.names)
        components = fit._model.scene.components
        companions = tuple(name for name in components if isinstance(components[name], Companion))
        return cls(fit._model, names, fit._model_covariance, companions)

    @classmethod
    def _of_companion_fit(cls, fit: CompanionFit) -> Self:
        """Put the companions' parameters first, under their short names."""
        sep_range_mas = (fit.min_sep_mas, fit.max_sep_mas)
        points = cls.of_points(as_parameters(fit), sep_range_mas, fit.covariance)
        if fit._model is None or fit._model_covariance is None:
            return points
        others = tuple(name for name in fit._model.names if name not in points.model.names)
        model = fit._model.with_free(points.model.names + others)
        order = [fit._model.names.index(name) for name in model.names]
        covariance = fit._model_covariance[np.ix_(order, order)]
        return cls(model, points.names + others, covariance, points.companions)

    @classmethod
    def of_points(
        cls,
        sources: np.ndarray,
        sep_range_mas: tuple[float, float] = (0, LARGEST_SIZE_MAS),
        covariance: np.ndarray | None = None,
    ) -> Self:
        """Return those of point sources, shape (n_sources, 3), beside a point star."""
        scene = Scene(*(Companion(*source) for source in sources.tolist()))
        companions = tuple(scene.components)[1:]
        ranges = (sep_range_mas, (0.0, 360.0), (0.0, FAINTEST_DMAG))
        bounds = {}
        names = []
        for number, companion in enumerate(companions, start=1):
            for parameter, ends in zip(PARAMETERS, ranges, strict=True):
                bounds[f"{companion}.{parameter}"] = ends
                names.append(parameter if len(companions) == 1 else f"{parameter}_{number}")
        if covariance is None:
            covariance = np.zeros((len(names), len(names)))
        return cls(PointSourceModel(scene, bounds), tuple(names), covariance, companions)

    @property
    def are_point_sources(self) -> bool:
        """Whether they are the three parameters of each point source of a `CompanionFit`, alone."""
        return isinstance(self.model, PointSourceModel)

    def with_bounds(self, bounds: Mapping[str, tuple[float, float]]) -> SceneModel:
        """Return the model with other bounds on the same parameters."""
        return type(self.model)(self.model.scene, bounds)

    def scene_at(self, values: np.ndarray, errors: np.ndarray) -> Scene:
        """Return the scene with these values, (n_free,), whose companions carry these errors."""
        names = self.model.names
        scene = self.model.scene.with_parameters(dict(zip(names, values.tolist(), strict=True)))
        return scene._with_errors(dict(zip(names, errors.tolist(), strict=True)))

    def companions_in(self, scene: Scene) -> tuple[Companion, ...]:
        """Return the companions that results list, from a scene of `scene_at`."""
        components = (scene.components[name] for name in self.companions)
        return tuple(each for each in components if isinstance(each, Companion))


def free_parameters_of(fit: Fit, task: str) -> FreeParameters:
    """Return a fit's free parameters. If it has none, say that `task`, a noun, needs some."""
    free = FreeParameters.of(fit) if isinstance(fit, Fit) else None
    if free is None or not free.names:
        raise InputError(
            f"{task} needs a fit with a companion or another free parameter. Run fit_companions or "
            "fit_scene first."
        )
    return free


def is_undetected(fit: Fit) -> bool:
    """Return whether the fit has companions that it does not claim."""
    return isinstance(fit, CompanionFit) and bool(fit.companions) and not fit.detected
