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
from kpwidgets.fitting.companions import CompanionFit, fit_companions
from kpwidgets.fitting.search_range import default_max_sep_mas
from kpwidgets.imaging.image_notes import (
    alias_notes,
    explain_alpha,
    linearity_notes,
    outside_source_notes,
)
from kpwidgets.imaging.sky_image import SkyImage, pixel_offsets
from kpwidgets.imaging.solver import DualSolver, LinearModel, Solution
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.point_sources import Background
from kpwidgets.phases.whitening import Whitened

# These two bound the time and the memory of an image.
MAX_PIXELS = 256  # on a side
MAX_RESPONSE = 200_000_000  # data times pixels; 4 bytes each
_DEFAULT_PIXELS = 64  # on a side
_PIXELS_PER_RESOLUTION = 4  # at least, which is twice the Nyquist rate of the finest fringe
_ROUNDING = 1e-9  # a field that is too wide by only this share needs no more pixels


def maxent(
    data: KernelPhases,
    *,
    field_mas: float | None = None,
    n_pixels: int = _DEFAULT_PIXELS,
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
    data : KernelPhases
        Calibrated closure or kernel phases.
    field_mas : float, optional
        The full width, with the star at the centre. By default it is `n_pixels` of λ/4B, or what
        the data can see if that is less.
    n_pixels : int, default 64
        The number of pixels on a side. More are used, up to 256, if that keeps them within λ/4B.
    prior_flux : float, default 0.02
        The total of q, as a fraction of the star's flux.
    prior : array_like, shape (n, n), optional
        The shape of q, laid out like `SkyImage.flux`. It is uniform by default. It sets
        `n_pixels`, and a pixel of 0 stays empty.
    alpha : float, optional
        α, the weight of the entropy. By default it is the one that gives a reduced χ² of 1, and a
        note says when there is none.
    progress : bool, default True
        Whether to show a progress bar when the search for α takes more than a second.

    Returns
    -------
    SkyImage
        The image, with its χ², its α and any warnings.

    Raises
    ------
    InputError
        If the field is narrower than λ/4B or needs too many pixels, or the prior is not valid.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> data = kp.datasets.simulated_binary(sep_mas=120, pa_deg=60, dmag=5)  # simulated
    >>> image = kp.maxent(data, progress=False)
    >>> image.flux.shape, round(image.chi2_reduced, 2)
    ((64, 64), 1.0)
    >>> peak = image.to_dict()["peaks"][0]
    >>> round(peak["sep_mas"], -1), round(peak["pa_deg"], -1)
    (120.0, 60.0)
    """
    if prior is None:
        shape = None
        axis_mas = choose_axis(data, field_mas, n_pixels)
    else:
        shape = _check_prior(prior)
        axis_mas = choose_axis(data, field_mas, len(shape))
        if len(shape) != len(axis_mas):
            raise InputError(
                f"The prior's pixels are wider than λ/4B over this field. Give it {len(axis_mas)} "
                "pixels a side, or narrow the field."
            )
    image = Canvas(data, axis_mas).image(prior_flux, alpha, shape, progress)
    warn(*image.notes)
    return made_by(image, image_recipe(data, field_mas, n_pixels, prior_flux, alpha, shape))


def _check_prior(prior: ArrayLike) -> np.ndarray:
    shape = check_array("prior", prior, (None, None))
    n_rows, n_columns = shape.shape
    if n_rows != n_columns or not shape.any() or shape.min() < 0:
        raise InputError("prior must be a square image with some flux and no negative pixel.")
    return shape


def choose_axis(data: KernelPhases, field_mas: float | None, n_pixels: int) -> np.ndarray:
    """Return the centres of an image's pixels along one axis, each pixel at most λ/4B wide.

    Parameters
    ----------
    data : KernelPhases
        The phases to be imaged.
    field_mas : float or None
        The full width. None gives the default of `maxent`.
    n_pixels : int
        The least number of pixels. If the field needs more, it gets an even number.

    Returns
    -------
    ndarray, shape (n,)
        Increasing offsets in mas, symmetric about the star.

    Raises
    ------
    InputError
        If the field is narrower than λ/4B, or needs too many pixels.
    """
    n_data = check_data(data).n_data
    widest_pixel_mas = data.resolution_mas / _PIXELS_PER_RESOLUTION
    n_pixels = check_count("n_pixels", n_pixels, 4, MAX_PIXELS)
    if field_mas is None:
        field_mas = min(n_pixels * widest_pixel_mas, 2 * default_max_sep_mas(data))
    field_mas = check_positive("field_mas", field_mas)
    if field_mas < widest_pixel_mas:
        raise InputError(
            f"A field of {field_mas:.4g} mas is narrower than λ/4B, {widest_pixel_mas:.4g} mas, so "
            "the data see nothing in it. Give its full width, in milliarcseconds."
        )

    if field_mas > n_pixels * widest_pixel_mas * (1 + _ROUNDING):
        needed = 2 * np.ceil(field_mas / widest_pixel_mas / 2 - _ROUNDING)
        n_pixels = int(min(needed, 1e15))  # the cap keeps the message below short
    most = min(MAX_PIXELS, int(np.sqrt(MAX_RESPONSE / n_data)) // 2 * 2)
    if n_pixels > most:
        raise InputError(
            f"A field of {field_mas:.4g} mas at {n_pixels:,} pixels a side is beyond the limit of "
            f"{most} pixels for this data. Keep the full width under "
            f"{most * widest_pixel_mas:.4g} mas and n_pixels at most {most}."
        )
    return (np.arange(n_pixels) - (n_pixels - 1) / 2) * (field_mas / n_pixels)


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
    ) -> None:
        self.data = data
        self.axis_mas = axis_mas
        self._white = check_data(data)
        self._point_source = point_source or PointSourceSearch(data)
        # The other half of the pixels mirrors this one, and has the opposite response.
        n_half = len(axis_mas) ** 2 // 2
        self._half_offsets_mas = pixel_offsets(axis_mas)[:n_half].astype(np.float32)
        response = whitened_response(self._white, self._half_offsets_mas)
        self._model = LinearModel(response, self._white.values)
        self.alpha_scale = max(float(np.abs(self._white.values @ response).max()), 1.0)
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
        solver = DualSolver(self._model, shape * (prior_flux / shape.sum()))
        if alpha is None:
            found, preferred = solver.search(progress)
            alpha_from, alpha_notes = explain_alpha(found, preferred, self.data.n_data)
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
            chi2=found.chi2,
            prior_flux=prior_flux,
            flux_from_prior=flux_with_no_data / (1 + flux_with_no_data),
            notes=(),
        )
        notes = []
        # A field that holds all that the data can see is spared the search for a source outside.
        if image.field_mas / 2 < default_max_sep_mas(self.data):
            notes += outside_source_notes(image, self._point_source.detection)
        notes += alpha_notes
        notes += linearity_notes(self._white, self._half_offsets_mas, found)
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


def image_recipe(
    data: KernelPhases,
    field_mas: float | None,
    n_pixels: int,
    prior_flux: float,
    alpha: float | None,
    prior: np.ndarray | None = None,
) -> Recipe:
    """Return the record of a call to `maxent` with these arguments, for a widget's `code()`."""
    return recipe(
        "maxent",
        data,
        field_mas=field_mas,
        n_pixels=None if n_pixels == _DEFAULT_PIXELS else n_pixels,
        prior_flux=prior_flux,
        prior=prior,
        alpha=alpha,
    )
