"""Write results: tables as ECSV, CSV or LaTeX, chains as NumPy arrays, and images as FITS.

`docs/formats.md` describes the files. Nothing in them is pickled.
"""

import csv
import io
import json
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from kpwidgets.base.errors import InputError, PathLike, check_choice
from kpwidgets.base.result import Result, printable
from kpwidgets.base.units import MAS_PER_DEG
from kpwidgets.fitting.sampling.posterior import Posterior
from kpwidgets.imaging.sky_image import SkyImage
from kpwidgets.io.files import as_paths, writing
from kpwidgets.io.fits.cards import add_card, add_notes

# The last word of a column's name, and astropy's name for that unit.
_UNITS = {"mas": "mas", "deg": "deg", "rad": "rad", "um": "um", "m": "m", "s": "s", "au": "AU"}
_LATEX_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "\n": " "},
    "*": "{*}",  # at the start of a row, the \\ before it would swallow it
}
CHAIN_FORMAT = "kpwidgets chain"
# A chain of version 1 has three columns for each point source. One of version 2 may have any.
POINT_SOURCE_CHAIN_VERSION = 1
CHAIN_VERSION = 2
IMAGE_FORMAT = "kpwidgets image"
IMAGE_VERSION = 1


def to_table(result: Result) -> Table:
    """Return the result's columns with the units that their names end in.

    Parameters
    ----------
    result : Result
        Any result, such as a fit or a contrast curve.

    Returns
    -------
    astropy.table.Table
        Its `meta` holds the result's summary, and whatever `to_dict` gives besides the columns.
    """
    columns = result._columns()
    meta = {key: value for key, value in result.to_dict().items() if key not in columns}
    table = Table(columns, meta={"summary": result.summary(), **meta})
    for name in columns:
        table[name].unit = "mag" if name.startswith("dmag") else _UNITS.get(name.split("_")[-1])
    return table


def table_text(result: Result, kind: str) -> str:
    """Return a result's table as text.

    Parameters
    ----------
    result : Result
        Any result, such as a fit or a contrast curve.
    kind : {"ecsv", "csv", "tex"}
        ECSV keeps the units and settings. LaTeX has the summary as a comment. CSV has neither, so
        a column `origin` marks simulated data.

    Returns
    -------
    str
        The content of the file.
    """
    table = result.to_table()
    check_choice("table format", kind, ("ecsv", "csv", "tex"))
    if kind == "tex":
        return _latex_text(table, result.summary())
    text = io.StringIO()
    if kind == "ecsv":
        table.write(text, format="ascii.ecsv")
    else:
        if result.to_dict().get("simulated"):
            table["origin"] = ["simulated"] * len(table)
        writer = csv.writer(text, lineterminator="\n")
        for row in [table.colnames, *table.iterrows()]:
            writer.writerow(map(_csv_cell, row))
    return text.getvalue()


def _csv_cell(value: object) -> object:
    """Put a quote before text that starts like a formula, which a spreadsheet would run."""
    if isinstance(value, str) and re.match(r"\s*[=+\-@]", value):
        return f"'{value}"
    return value


def _latex_text(table: Table, summary: str) -> str:
    """Return a `tabular` environment under a comment that holds the summary."""
    lines = [
        "% " + " ".join(summary.split()),
        r"\begin{tabular}{" + "r" * len(table.colnames) + "}",
        _latex_row(table.colnames),
        r"\hline",
        *map(_latex_row, table.iterrows()),
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _latex_row(values: Iterable[object]) -> str:
    return " & ".join(map(_latex_cell, values)) + r" \\"


def _latex_cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.5g}"
    return "".join(_LATEX_ESCAPES.get(character, character) for character in printable(str(value)))


def write_table(result: Result, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result's table as ECSV, CSV or LaTeX.

    Parameters
    ----------
    result : Result
        Any result that has `to_table`, such as a fit, a posterior or a contrast curve.
    path : path
        The file to write. Its ending picks the format: ``.ecsv``, ``.csv`` or ``.tex``. ECSV keeps
        the units and settings, and LaTeX has the result's summary as a comment.
    overwrite : bool, default False
        Whether a file that exists may be replaced.

    Raises
    ------
    InputError
        If the ending is none of those three, or if the file exists and `overwrite` is false.

    Examples
    --------
    Save the fit to a simulated binary, and open it with astropy.

    >>> import kpwidgets as kp
    >>> from astropy.table import Table
    >>> fit = kp.fit_companions(kp.datasets.simulated_binary())
    >>> kp.write_table(fit, "fit.ecsv")
    >>> print(Table.read("fit.ecsv")["sep_mas"].unit)
    mas
    """
    kind = Path(path).suffix.lower().removeprefix(".")
    text = table_text(result, kind)
    with writing(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_chain(posterior: Posterior, path: Path) -> None:
    """Write the chain, the samples after burn-in, and the settings as JSON."""
    is_points = posterior._free.are_point_sources
    with path.open("wb") as stream:  # given a name, NumPy would add an ending to it
        np.savez_compressed(
            stream,
            format=CHAIN_FORMAT,
            version=POINT_SOURCE_CHAIN_VERSION if is_points else CHAIN_VERSION,
            names=posterior.names,
            chain=posterior.chain,
            n_burn=posterior.n_burn,
            samples=posterior.samples,
            simulated=bool(posterior.simulated),
            about=json.dumps(posterior.to_dict()),
        )


def write_image(image: SkyImage, path: PathLike, *, overwrite: bool = False) -> Path:
    """Write each pixel's fraction of the total flux, without the star; north up and east left.

    The reference pixel of the celestial WCS is the star. Phases do not say where the star is on
    the sky, so it is put at RA 0, Dec 0 and the coordinates are offsets from it.

    Parameters
    ----------
    image : SkyImage
        An image from `maxent`.
    path : path
        The FITS file to write. `docs/formats.md` lists its keywords.
    overwrite : bool, default False
        Whether a file that exists may be replaced.

    Returns
    -------
    Path
        The file that was written.

    Raises
    ------
    InputError
        If `image` is not a `SkyImage`, or if the file exists and `overwrite` is false.

    Examples
    --------
    Save an image of a simulated binary, and open it with astropy.

    >>> import kpwidgets as kp
    >>> from astropy.io import fits
    >>> image = kp.maxent(kp.datasets.simulated_binary(), n_pixels=16, progress=False)
    >>> path = kp.write_image(image, "image.fits")
    >>> fits.getdata(path).shape
    (16, 16)
    """
    if not isinstance(image, SkyImage):
        raise InputError(
            f"image must be a SkyImage, as from kp.maxent, not {type(image).__name__}."
        )
    east_left = image.flux[:, ::-1].copy()
    hdu = fits.PrimaryHDU(east_left)
    _add_image_cards(hdu.header, image)
    _add_wcs(hdu.header, image)
    add_notes(hdu.header, (*image.data.notes, *image.notes))
    with writing(path, overwrite) as scratch:
        hdu.writeto(scratch)
    return as_paths(path)[0]


def _add_image_cards(header: fits.Header, image: SkyImage) -> None:
    """Record what the image is of, and how it was made."""
    for card in (
        ("KPFORMAT", IMAGE_FORMAT),
        ("KPVERS", IMAGE_VERSION, "version of the format"),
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
        add_card(header, *card)
    if image.resolved_flux_ratio is not None:  # the image was made with amplitudes
        add_card(header, "STARDIAM", image.star_diameter_mas, "[mas] diameter of the star")
        add_card(header, "RESOLVED", image.resolved_flux_ratio, "resolved flux over the star's")


def _add_wcs(header: fits.Header, image: SkyImage) -> None:
    """Add a celestial WCS whose origin is the star, at the centre of the image."""
    for axis, kind, sign in ((1, "RA---TAN", -1), (2, "DEC--TAN", 1)):
        header[f"CTYPE{axis}"] = kind
        header[f"CUNIT{axis}"] = "deg"
        header[f"CRPIX{axis}"] = (len(image.axis_mas) + 1) / 2, "the star"
        header[f"CRVAL{axis}"] = 0.0, "coordinates are offsets from the star"
        header[f"CDELT{axis}"] = sign * image.pixel_mas / MAS_PER_DEG
    header["RADESYS"] = "ICRS"
