"""Checks that warn when a maximum-entropy image may mislead. Each returns its notes, if any."""

import numpy as np

from kpwidgets.base.sky import offsets_mas
from kpwidgets.fitting.companions import CompanionFit
from kpwidgets.imaging.alpha_search import AlphaSearch, Solution
from kpwidgets.imaging.sky_image import SkyImage, brightest_peaks, percent
from kpwidgets.imaging.solver import mirror_pairs
from kpwidgets.phases.kernel_phases import check_data
from kpwidgets.phases.point_sources import Background, fringes
from kpwidgets.phases.whitening import Whitened

# A reduced χ² within this many times the solver's tolerance of 1 has reached it.
_TOLERANCES = 10

# The other constants are rules of thumb.
# If cross-validation would stop above this reduced χ², an image that reaches 1 may show noise.
SUSPECT_CHI2_REDUCED = 1.5
# The linear model holds while the image changes no visibility by this much, and while the squared
# error of its phases is under this share of the noise's variance (half of the noise, as an rms).
_DEEPEST_LINEAR_FRINGE = 0.1
_LARGEST_LINEAR_MISFIT = 0.25
# A point source explains the data if its χ² is under this multiple of the image's or of the number
# of data, or under this share of a single star's.
_GOOD_CHI2_FACTOR = 2
_GOOD_CHI2_SHARE = 0.1
_ALIAS_CORRELATION = 0.95  # two positions whose signals are more alike than this may be aliases


def explain_alpha(
    found: Solution, preferred: Solution, solver: AlphaSearch
) -> tuple[str, list[str]]:
    """Return what set α, as `SkyImage.alpha_from`, and any note on it.

    `found` and `preferred` are the two solutions of ``solver.search``.
    """
    n_data = solver.n_data
    chi2_reduced = found.chi2 / n_data
    if np.isinf(found.alpha):
        return "prior", [
            f"The prior alone has a reduced χ² of {chi2_reduced:.2f}, so the data ask "
            "for no structure and the image is the prior over e. To see what the data lean "
            "towards, give alpha."
        ]
    if chi2_reduced - 1 > _TOLERANCES * solver.chi2_tolerance:
        return "cross-validation", [
            "A reduced χ² of 1 is out of reach without filling the image with noise: the "
            "errors are too small, or flux lies outside the field, or the source is too "
            f"bright. α is chosen by cross-validation, for {chi2_reduced:.3g}."
        ]
    if preferred.chi2 > SUSPECT_CHI2_REDUCED * n_data:
        return "chi2", [
            f"Cross-validation would stop at a reduced χ² of {preferred.chi2 / n_data:.3g} "
            f"(α = {preferred.alpha:.3g}). The errors may be too small, and the faint "
            "features noise."
        ]
    return "chi2", []


def linearity_notes(white: Whitened, half_offsets_mas: np.ndarray, found: Solution) -> list[str]:
    """Warn if the exact phases of an image differ much from the linear ones that were fitted.

    `half_offsets_mas` holds the positions of the first half of the pixels.
    """
    # The part of the image that is even about the star gives the real part of its visibility, and
    # the odd part gives the imaginary part.
    first, mirrored = mirror_pairs(found.pixels)
    even = (first + mirrored).astype(np.float32)
    odd = (first - mirrored).astype(np.float32)
    real = np.zeros(white.n_uv)
    imaginary = np.zeros(white.n_uv)
    for chunk in white.chunks(len(half_offsets_mas)):
        cosines, sines = fringes(white, half_offsets_mas[chunk])
        real += cosines @ even[chunk]
        imaginary += sines @ odd[chunk]

    exact_rad = np.arctan2(imaginary, 1 + real)
    linear_rad = imaginary
    misfit = np.sum(white.project((exact_rad - linear_rad)[:, None]) ** 2) / white.n_data
    noise_variance = max(found.chi2 / white.n_data, 1)
    depth = np.hypot(real, imaginary).max()
    if depth < _DEEPEST_LINEAR_FRINGE and misfit < _LARGEST_LINEAR_MISFIT * noise_variance:
        return []
    return [
        f"The image is too bright for the linear model: it changes a visibility by up to "
        f"{percent(depth)}, and its exact phases differ from the linear ones by "
        f"{np.sqrt(misfit):.2g}σ rms. Expect false features; a model fit has no such limit."
    ]


def outside_source_notes(image: SkyImage, fit: CompanionFit | None) -> list[str]:
    """Warn if a detected point source explains the data, and lies outside the image.

    The image explains such a source with false features, often at a good χ².
    """
    if fit is None:
        return []
    good_chi2 = max(
        _GOOD_CHI2_FACTOR * image.chi2,
        _GOOD_CHI2_FACTOR * image.n_data,
        _GOOD_CHI2_SHARE * Background(check_data(image.data)).chi2,
    )
    if fit.chi2 >= good_chi2:
        return []
    source = fit.companions[0]
    largest_offset_mas = np.abs(source.offset_mas).max()
    last_pixel_mas = image.field_mas / 2 - image.pixel_mas / 2
    if largest_offset_mas < last_pixel_mas:
        return []
    wide_enough_mas = np.ceil(2 * (largest_offset_mas + image.data.resolution_mas))
    return [
        f"A point source outside the image, at {source.sep_mas:.4g} mas, PA "
        f"{source.pa_deg:.1f}°, explains the data, so the features here may be false. Widen "
        f"the field to {wide_enough_mas:g} mas."
    ]


def alias_notes(image: SkyImage) -> list[str]:
    """Warn if other peaks give nearly the same phases as the brightest.

    Holes on a lattice give distant positions nearly one signal, and the flux is shared among them.
    """
    sep_mas, pa_deg, _ = brightest_peaks(image).T
    if len(sep_mas) < 2:
        return []
    signals = Background(check_data(image.data)).signals(offsets_mas(sep_mas, pa_deg))
    signals /= np.linalg.norm(signals, axis=0) + 1e-300
    correlations = signals[:, 0] @ signals
    n_alike = int(np.sum(correlations > _ALIAS_CORRELATION))
    if n_alike < 2:
        return []
    signal = "signal" if image.data.fits_amplitudes else "phases"
    return [
        f"{n_alike} peaks, the brightest among them, give nearly the same {signal}, so may be "
        "aliases of one source. Narrow the field to put its flux at one position."
    ]
