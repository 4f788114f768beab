"""`Canvas`: the pixels of one field, from which images are made for any α and prior."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from kpwidgets.base.errors import InputError, check_number, collect_warnings
from kpwidgets.fitting.companions import CompanionFit, fit_companions
from kpwidgets.fitting.search_range import default_max_sep_mas
from kpwidgets.imaging.alpha_search import AlphaSearch, Solution
from kpwidgets.imaging.image_notes import (
    alias_notes,
    explain_alpha,
    linearity_notes,
    outside_source_notes,
)
from kpwidgets.imaging.sky_image import SkyImage, pixel_offsets
from kpwidgets.imaging.solver import DualSolver, LinearModel
from kpwidgets.imaging.with_amplitudes import AmplitudeImaging
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.point_sources import Background
from kpwidgets.phases.whitening import Whitened


class PointSourceSearch:
    """A blind search for one point source, made when first needed and then kept.

    Give one to each `Canvas` of the same data, and a slider for the field searches only once.

    Parameters
    ----------
    data : KernelPhases
        The phases to search.
    """

    def __init__(self, data: KernelPhases) -> None:
        self.data = data

    @cached_property
    def detection(self) -> CompanionFit | None:
        """The fit if it is a detection, and otherwise None."""
        try:
            with collect_warnings():
                fit = fit_companions(self.data)
        except InputError:  # too few data for a fit
            return None
        return fit if fit.detected else None


class PhaseImaging:
    """How phases alone are imaged on the pixels of `axis_mas`: by the paper's linear model.

    Attributes
    ----------
    alpha_scale : float
        The α near which the data begin to change the image.
    """

    def __init__(self, white: Whitened, axis_mas: np.ndarray) -> None:
        self._white = white
        # The other half of the pixels mirrors this one, and has the opposite response.
        n_half = len(axis_mas) ** 2 // 2
        self._half_offsets_mas = pixel_offsets(axis_mas)[:n_half].astype(np.float32)
        response = whitened_response(white, self._half_offsets_mas)
        self._model = LinearModel(response, white.values)
        self.alpha_scale = max(float(np.abs(white.values @ response).max()), 1.0)

    def solver(self, prior: np.ndarray) -> DualSolver:
        """Return the solver for a prior, (n_pixels,), in units of the star's flux."""
        return DualSolver(self._model, prior)

    def figures(self, found: Solution) -> dict[str, float]:
        """Return those attributes of a `SkyImage` that depend on the model."""
        return {"chi2": found.chi2}

    def notes(self, found: Solution) -> list[str]:
        """Return the warnings about the model."""
        return linearity_notes(self._white, self._half_offsets_mas, found)


class Canvas:
    """The pixels of one field and the data's response to them, from which images are made.

    The response is the costly part, so a slider for α or the prior keeps one canvas.

    Parameters
    ----------
    data : KernelPhases
        The phases to be imaged.
    axis_mas : ndarray, shape (n,)
        The pixels' centres, from `choose_axis`.
    point_source : PointSourceSearch, optional
        The search that tells whether a source lies outside the field. By default it is a new one.
    star_diameter_mas : float, optional
        As for `maxent`.

    Attributes
    ----------
    alpha_scale : float
        The α near which the data begin to change the image.
    """

    def __init__(
        self,
        data: KernelPhases,
        axis_mas: np.ndarray,
        point_source: PointSourceSearch | None = None,
        star_diameter_mas: float | None = None,
    ) -> None:
        self.data = data
        self.axis_mas = axis_mas
        self._point_source = point_source or PointSourceSearch(data)
        self._imaging: Any  # either of the two, each with its own kind of solution
        if data.fits_amplitudes:
            self._imaging = AmplitudeImaging(data, axis_mas, star_diameter_mas)
        elif star_diameter_mas is None:
            self._imaging = PhaseImaging(check_data(data), axis_mas)
        else:
            raise InputError(
                "An image of phases alone takes the star to be a point. Leave out "
                "star_diameter_mas, or read the data with amplitudes=True."
            )
        self.alpha_scale: float = self._imaging.alpha_scale
        self._last: Solution | None = None  # the next image at a given α starts from here

    def image(
        self,
        prior_flux: float,
        alpha: float | None,
        prior: np.ndarray | None = None,
        progress: bool = False,
    ) -> SkyImage:
        """Return the maximum-entropy image on these pixels.

        Parameters
        ----------
        prior_flux : float
            The total of the prior, as a fraction of the star's flux.
        alpha : float or None
            The weight of the entropy. None searches for a reduced χ² of 1.
        prior : ndarray, shape (n, n), optional
            The shape of the prior. It is uniform by default.
        progress : bool, default False
            Whether to show a progress bar while α is sought.

        Returns
        -------
        SkyImage
            The image. Its notes are not issued as warnings.
        """
        prior_flux = check_number("prior_flux (a fraction: 0.02 is 2%)", prior_flux, 1e-9, 1)
        side = len(self.axis_mas)
        shape = np.ones(side**2) if prior is None else prior.ravel() / prior.max()
        solver: AlphaSearch = self._imaging.solver(shape * (prior_flux / shape.sum()))
        if alpha is None:
            found, preferred = solver.search(progress)
            alpha_from, alpha_notes = explain_alpha(found, preferred, solver)
        else:
            found = solver.at(check_number("alpha", alpha, 1e-12, 1e30), self._last)
            alpha_from = "given"
            alpha_notes = []
        self._last = found

        # The phases measure flux against the star's, so the total is 1 + Σp.
        flux_with_no_data = prior_flux / np.e
        image = SkyImage(
            self.data,
            flux=found.pixels.reshape(side, side) / (1 + found.pixels.sum()),
            axis_mas=self.axis_mas,
            alpha=found.alpha,
            alpha_from=alpha_from,
            prior_flux=prior_flux,
            flux_from_prior=flux_with_no_data / (1 + flux_with_no_data),
            notes=(),
            **self._imaging.figures(found),
        )
        notes = []
        # A field that holds all that the data can see is spared the search for a source outside.
        if image.field_mas / 2 < default_max_sep_mas(self.data):
            notes += outside_source_notes(image, self._point_source.detection)
        notes += alpha_notes
        notes += self._imaging.notes(found)
        notes += alias_notes(image)
        return dataclasses.replace(image, notes=tuple(notes))


def whitened_response(white: Whitened, offsets_mas: np.ndarray) -> np.ndarray:
    """Return the paper's A, shape (n_data, n_pixels), with each row in units of its error."""
    # This is core.maxent.image_matrix, with each fringe attenuated by bandwidth smearing and by the
    # window on the frames. It also never forms the kernel of all the snapshots as one matrix.
    # tests/core/test_imaging_and_core.py holds it to that function.
    star = Background(white)
    response = np.empty((white.n_data, len(offsets_mas)))
    for chunk in white.chunks(len(offsets_mas)):
        phases_rad = star.phase_per_flux(offsets_mas[chunk])
        response[:, chunk] = white.project(phases_rad.astype(float))
    return response
