"""Write a reconstructed image as FITS. `docs/formats.md` lists the keywords."""

from pathlib import Path

from astropy.io import fits

from kpwidgets.base.errors import InputError
from kpwidgets.imaging.sky_image import SkyImage
from kpwidgets.io.files import PathLike, as_paths, writing
from kpwidgets.io.frames.write import _NOTE_WIDTH, _add, _ascii

FORMAT = "kpwidgets image"
VERSION = 1


def write_image(image: SkyImage, path: PathLike, *, overwrite: bool = False) -> Path:
    """Write each pixel's fraction of the total flux, without the star; north up and east left.

    The reference pixel of the celestial WCS is the star. Phases do not say where the star is on
    the sky, so it is put at RA 0, Dec 0 and the coordinates are offsets from it.
    """
    if not isinstance(image, SkyImage):
        raise InputError(
            f"image must be a SkyImage, as from kp.maxent, not {type(image).__name__}."
        )
    hdu = fits.PrimaryHDU(image.flux[:, ::-1].copy())
    header = hdu.header
    for card in (
        ("KPFORMAT", FORMAT),
        ("KPVERS", VERSION, "version of the format"),
        ("SIMULATE", bool(image.data.simulated), "T if made from simulated data"),
        ("OBJECT", image.data.target),
        ("BTYPE", "Fraction of the total flux per pixel, without the star"),
        ("PIXSCALE", image.pixel_mas, "[mas] side of a pixel"),
        ("RESOLUT", image.data.resolution_mas, "[mas] wavelength over longest baseline"),
        ("FLUX", image.total_flux, "sum of the pixels; the star has the rest"),
        ("PRIORFLX", image.prior_flux, "total of the prior"),
        ("FLUXNULL", image.flux_from_prior, "what FLUX would be with no data"),
        ("ALPHA", image.alpha, "weight of the entropy"),
        ("ALPHAHOW", image.alpha_from, "what set the weight"),
        ("CHI2RED", image.chi2_reduced, "against the errors as given"),
        ("NDATA", image.n_data, "independent observables"),
    ):
        _add(header, *card)
    for axis, kind, sign in ((1, "RA---TAN", -1), (2, "DEC--TAN", 1)):
        header[f"CTYPE{axis}"], header[f"CUNIT{axis}"] = kind, "deg"
        header[f"CRPIX{axis}"] = (len(image.axis_mas) + 1) / 2, "the star"
        header[f"CRVAL{axis}"] = 0.0, "coordinates are offsets from the star"
        header[f"CDELT{axis}"] = sign * image.pixel_mas / 3.6e6
    header["RADESYS"] = "ICRS"
    for note in map(_ascii, (*image.data.notes, *image.notes)):
        for first in range(0, len(note), _NOTE_WIDTH):
            last = first + _NOTE_WIDTH
            header.add_comment(note[first:last] + "&" * (last < len(note)))
    with writing(path, overwrite) as scratch:
        hdu.writeto(scratch)
    return as_paths(path)[0]
