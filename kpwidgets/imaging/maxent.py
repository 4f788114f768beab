"""`maxent`: an image of faint flux around a star (section 4.4)."""

import dataclasses
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import (
    InputError,
    check_array,
    check_count,
    check_number,
    check_positive,
    collect_warnings,
    warn,
)
from kpwidgets.base.recipe import Recipe, made_by, recipe
from kpwidgets.base.sky import offsets_mas
from kpwidgets.fitting.companions import CompanionFit, fit_companions
from kpwidgets.fitting.false_alarm import is_detection
from kpwidgets.fitting.search_range import default_max_sep_mas
from kpwidgets.imaging.sky_image import SkyImage, percent, pixel_offsets
from kpwidgets.imaging.solver import DualSolver, LinearModel, Solution
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.point_sources import Scene, fringes

MAX_PIXELS = 256  # on a side
MAX_RESPONSE = 200_000_000  # data times pixels; 4 bytes each
_DEEPEST_LINEAR_FRINGE = 0.1
_ALIAS_CORRELATION = 0.95


def choose_axis(data: KernelPhases, field_mas: float | None, n_pixels: int) -> np.ndarray:
    """Return the centres of at least `n_pixels` pixels, each at most λ/4B wide."""
    n_data, largest_mas = check_data(data).n_data, data.resolution_mas / 4
    n_pixels = check_count("n_pixels", n_pixels, 4, MAX_PIXELS)
    if field_mas is None:
        field_mas = min(n_pixels * largest_mas, 2 * default_max_sep_mas(data))
    field_mas = check_positive("field_mas", field_mas)
    if field_mas < largest_mas:
        raise InputError(
            f"A field of {field_mas:.4g} mas is narrower than λ/4B, {largest_mas:.4g} mas, so the "
            "data see nothing in it. Give its full width, in milliarcseconds."
        )
    most = min(MAX_PIXELS, int(np.sqrt(MAX_RESPONSE / n_data)) // 2 * 2)
    needed = 2 * np.ceil(field_mas / largest_mas / 2 - 1e-9)
    if field_mas > n_pixels * largest_mas * (1 + 1e-9):
        n_pixels = int(min(needed, 1e15))
    if n_pixels > most:
        raise InputError(
            f"A field of {field_mas:.4g} mas at {n_pixels:,} pixels a side is beyond the limit of "
            f"{most} pixels for this data. Keep the full width under {most * largest_mas:.4g} mas "
            f"and n_pixels at most {most}."
        )
    return (np.arange(n_pixels) - (n_pixels - 1) / 2) * (field_mas / n_pixels)


class PointSource:
    """A blind search for one point source, made when first needed and then kept.

    Give one to each `Canvas` of the same data, and a slider for the field searches only once.
    """

    def __init__(self, data: KernelPhases) -> None:
        self.data = data

    @cached_property
    def detection(self) -> CompanionFit | None:
        """The fit, if it is a detection."""
        try:
            with collect_warnings():
                fit = fit_companions(self.data)
        except InputError:  # too few data for a fit
            return None
        return fit if is_detection(fit.false_alarm) else None


class Canvas:
    """The pixels of one field and the data's response to them, from which images are made."""

    def __init__(
        self, data: KernelPhases, axis_mas: np.ndarray, point_source: PointSource | None = None
    ) -> None:
        self.data, self.axis_mas, self._white = data, axis_mas, check_data(data)
        self._point_source = point_source or PointSource(data)
        self._offsets = pixel_offsets(axis_mas)[: len(axis_mas) ** 2 // 2].astype(np.float32)
        scene, response = Scene(self._white), np.empty((data.n_data, len(self._offsets)))
        for chunk in self._white.chunks(len(self._offsets)):
            phases_rad = scene.phase_per_flux(self._offsets[chunk])
            response[:, chunk] = self._white.project(phases_rad.astype(float))
        self._model = LinearModel(response, self._white.values)
        # Near this α the data begin to change the image.
        self.alpha_scale = max(float(np.abs(self._white.values @ response).max()), 1.0)
        self._last: Solution | None = None

    def image(
        self,
        prior_flux: float,
        alpha: float | None,
        prior: np.ndarray | None = None,
        progress: bool = False,
    ) -> SkyImage:
        """Return the image for a prior of this total and shape, by default uniform."""
        prior_flux = check_number("prior_flux (a fraction: 0.02 is 2%)", prior_flux, 1e-9, 1)
        side = len(self.axis_mas)
        shape = np.ones(side**2) if prior is None else prior.ravel() / prior.max()
        problem = DualSolver(self._model, shape * (prior_flux / shape.sum()))
        if alpha is None:
            found, preferred = problem.search(progress)
            alpha_from, notes = self._judge_search(found, preferred)
        else:
            found = problem.at(check_number("alpha", alpha, 1e-12, 1e30), self._last)
            alpha_from, notes = "given", []
        self._last = found
        # The phases measure flux against the star's, so the total is 1 + Σp.
        default = prior_flux / np.e
        image = SkyImage(
            self.data,
            found.pixels.reshape(side, side) / (1 + found.pixels.sum()),
            self.axis_mas,
            found.alpha,
            alpha_from,
            found.chi2,
            prior_flux,
            default / (1 + default),
            (*notes, *self._judge_linearity(found)),
        )
        notes = [*self._judge_field(image), *image.notes, *self._judge_aliases(image)]
        return dataclasses.replace(image, notes=tuple(notes))

    def _judge_field(self, image: SkyImage) -> list[str]:
        """The image explains a source outside it with false features, often at a good χ²."""
        edge_mas = image.field_mas / 2
        if edge_mas >= default_max_sep_mas(self.data):
            return []
        fit = self._point_source.detection
        good_chi2 = max(2 * image.chi2, 2 * image.n_data, 0.1 * Scene(self._white).chi2)
        if fit is None or fit.chi2 >= good_chi2:
            return []
        source = fit.companions[0]
        reach_mas = np.abs(source.offset_mas).max()
        if reach_mas < edge_mas - image.pixel_mas / 2:
            return []
        return [
            f"A point source outside the image, at {source.sep_mas:.4g} mas, PA "
            f"{source.pa_deg:.1f}°, explains the data, so the features here may be false. Widen "
            f"the field to {np.ceil(2 * (reach_mas + self.data.resolution_mas)):g} mas."
        ]

    def _judge_aliases(self, image: SkyImage) -> list[str]:
        """Holes on a lattice give distant places nearly one signal, and the flux is shared out."""
        peaks = image._columns()
        if len(peaks["flux"]) < 2:
            return []
        signals = Scene(self._white).signals(offsets_mas(peaks["sep_mas"], peaks["pa_deg"]))
        signals /= np.linalg.norm(signals, axis=0) + 1e-300
        n_alike = int(np.sum(signals[:, 0] @ signals > _ALIAS_CORRELATION))
        if n_alike < 2:
            return []
        return [
            f"{n_alike} peaks, the brightest among them, give nearly the same phases, so may be "
            "aliases of one source. Narrow the field to put its flux in one place."
        ]

    def _judge_search(self, found: Solution, preferred: Solution) -> tuple[str, list[str]]:
        n_data = self.data.n_data
        if np.isinf(found.alpha):
            return "prior", [
                f"The prior alone has a reduced χ² of {found.chi2 / n_data:.2f}, so the data ask "
                "for no structure and the image is the prior over e. To see what the data lean "
                "towards, give alpha."
            ]
        if abs(found.chi2 / n_data - 1) > 1e-4:
            return "cross-validation", [
                "A reduced χ² of 1 is out of reach without filling the image with noise: the "
                "errors are too small, or flux lies outside the field, or the source is too "
                f"bright. α is chosen by cross-validation, for {found.chi2 / n_data:.3g}."
            ]
        if preferred.chi2 > 1.5 * n_data:
            return "chi2", [
                f"Cross-validation would stop at a reduced χ² of {preferred.chi2 / n_data:.3g} "
                f"(α = {preferred.alpha:.3g}). The errors may be too small, and the faint "
                "features noise."
            ]
        return "chi2", []

    def _judge_linearity(self, found: Solution) -> list[str]:
        """Compare the linear phases with the exact ones of the same image."""
        white, half = self._white, len(self._offsets)
        first, mirrored = found.pixels[:half], found.pixels[: -half - 1 : -1]
        even, odd = (first + mirrored).astype(np.float32), (first - mirrored).astype(np.float32)
        real, imaginary = np.zeros((2, white.n_uv))
        for chunk in white.chunks(half):
            cosines, sines = fringes(white, self._offsets[chunk])
            real += cosines @ even[chunk]
            imaginary += sines @ odd[chunk]
        missed = white.project((np.arctan2(imaginary, 1 + real) - imaginary)[:, None])
        misfit, depth = np.sum(missed**2) / white.n_data, np.hypot(real, imaginary).max()
        if depth < _DEEPEST_LINEAR_FRINGE and misfit < 0.25 * max(found.chi2 / white.n_data, 1):
            return []
        return [
            f"The image is too bright for the linear model: it changes a visibility by up to "
            f"{percent(depth)}, and its exact phases differ from the linear ones by "
            f"{np.sqrt(misfit):.2g}σ rms. Expect false features; a model fit has no such limit."
        ]


def _check_prior(prior: ArrayLike) -> np.ndarray:
    shape = check_array("prior", prior, (None, None))
    if len(shape) != shape.shape[1] or not shape.any() or shape.min() < 0:
        raise InputError("prior must be a square image with some flux and no negative pixel.")
    return shape


def maxent(
    data: KernelPhases,
    *,
    field_mas: float | None = None,
    n_pixels: int = 64,
    prior_flux: float = 0.02,
    prior: ArrayLike | None = None,
    alpha: float | None = None,
    progress: bool = True,
) -> SkyImage:
    """Make the maximum-entropy image of faint flux around the star (Ireland 2013, section 4.4).

    It minimises χ² + α·Σ p·ln(p/q), with phases linear in the pixels p. Flux that is symmetric
    through the star gives no phase, so that part of the image comes from the prior q alone.

    Parameters
    ----------
    field_mas : float, optional
        The full width, with the star at the centre. By default `n_pixels` of λ/4B, or what the
        data can see if that is less.
    n_pixels : int
        On a side. More are used, up to 256, if that keeps them within λ/4B.
    prior_flux : float
        The total of q, as a fraction of the star's flux.
    prior : array, shape (n, n), optional
        The shape of q, laid out like `SkyImage.flux`; uniform by default. It sets `n_pixels`.
    alpha : float, optional
        By default the one that gives a reduced χ² of 1. A note says when there is none.
    """
    shape = None if prior is None else _check_prior(prior)
    axis_mas = choose_axis(data, field_mas, n_pixels if shape is None else len(shape))
    if shape is not None and len(shape) != len(axis_mas):
        raise InputError(
            f"The prior's pixels are wider than λ/4B over this field. Give it {len(axis_mas)} "
            "pixels a side, or narrow the field."
        )
    image = Canvas(data, axis_mas).image(prior_flux, alpha, shape, progress)
    warn(*image.notes)
    return made_by(image, image_recipe(data, field_mas, n_pixels, prior_flux, alpha, shape))


def image_recipe(
    data: KernelPhases,
    field_mas: float | None,
    n_pixels: int,
    prior_flux: float,
    alpha: float | None,
    prior: np.ndarray | None = None,
) -> Recipe:
    """Record a call to `maxent`."""
    return recipe(
        "maxent",
        data,
        field_mas=field_mas,
        n_pixels=None if n_pixels == 64 else n_pixels,
        prior_flux=prior_flux,
        prior=prior,
        alpha=alpha,
    )
