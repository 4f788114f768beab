"""`maxent`: an image of faint flux around a star (section 4.4)."""

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import (
    InputError,
    check_array,
    check_count,
    check_positive,
    warn,
)
from kpwidgets.base.recipe import Recipe, made_by, recipe
from kpwidgets.fitting.search_range import default_max_sep_mas
from kpwidgets.imaging.canvas import Canvas
from kpwidgets.imaging.sky_image import SkyImage
from kpwidgets.phases.blocks import is_single_telescope
from kpwidgets.phases.kernel_phases import KernelPhases, check_data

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
    star_diameter_mas: float | None = None,
    progress: bool = True,
) -> SkyImage:
    """Make the maximum-entropy image of faint flux around the star (Ireland 2013, section 4.4).

    It minimises χ² + α·Σ p·ln(p/q), with phases linear in the pixels p. Flux that is symmetric
    through the star gives no phase, so that part of the image comes from the prior q alone.

    If the data has amplitudes, they show the symmetric flux too. The model is then exact at any
    brightness, and the star's diameter and any resolved flux are fitted together with the image.

    Parameters
    ----------
    data : KernelPhases
        Calibrated closure or kernel phases, with or without squared visibilities.
    field_mas : float, optional
        The full width, with the star at the centre. By default it is `n_pixels` of λ/4B, or what
        the data can see if that is less. A mask with amplitudes gets the field that is free of
        aliases, if that is less again.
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
    star_diameter_mas : float, optional
        For data with amplitudes, the diameter at which to hold the star. By default it is fitted,
        up to λ/4B behind one telescope.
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
    canvas = Canvas(data, axis_mas, star_diameter_mas=star_diameter_mas)
    image = canvas.image(prior_flux, alpha, shape, progress)
    warn(*image.notes)
    how = image_recipe(data, field_mas, n_pixels, prior_flux, alpha, shape, star_diameter_mas)
    return made_by(image, how)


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
        if data.fits_amplitudes and is_single_telescope(data.snapshots):
            field_mas = min(field_mas, _unaliased_field_mas(data, field_mas))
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


def _unaliased_field_mas(data: KernelPhases, widest_mas: float) -> float:
    """Return the full width in which a mask can place flux without repeating it.

    Its holes lie near a lattice, so a snapshot repeats the sky every λ over the shortest baseline.
    More sky angles and wavelengths allow more: a field of n λ/B has π·n² Fourier cells to measure.
    """
    uv_per_mas = check_data(data).uv_per_mas
    frequency_per_mas = np.hypot(*uv_per_mas.T)
    cells = np.round(np.vstack([uv_per_mas, -uv_per_mas]) * widest_mas).astype(int)
    n_measured = len(np.unique(cells, axis=0))
    measured_mas = np.sqrt(n_measured / np.pi) * data.resolution_mas
    return float(max(1 / frequency_per_mas[frequency_per_mas > 0].min(), measured_mas))


def image_recipe(
    data: KernelPhases,
    field_mas: float | None,
    n_pixels: int,
    prior_flux: float,
    alpha: float | None,
    prior: np.ndarray | None = None,
    star_diameter_mas: float | None = None,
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
        star_diameter_mas=star_diameter_mas,
    )
