"""Write results: tables as ECSV, CSV or LaTeX, chains as NumPy arrays, and images as FITS.

`docs/formats.md` describes the files. Nothing in them is pickled.
"""

import csv
import io
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from kpwidgets.base.errors import InputError, PathLike, check_choice
from kpwidgets.base.result import Result, printable
from kpwidgets.fitting.posterior import Posterior
from kpwidgets.imaging.sky_image import SkyImage
from kpwidgets.io.files import as_paths, writing
from kpwidgets.io.fits.cards import add_card, add_notes

_UNITS = {"mas": "mas", "deg": "deg", "rad": "rad", "um": "um", "m": "m", "s": "s", "au": "AU"}
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "\n": " "},
    "*": "{*}",  # at the start of a row, the \\ before it would swallow it
}
CHAIN_FORMAT = "kpwidgets chain"
CHAIN_VERSION = 1
IMAGE_FORMAT = "kpwidgets image"
IMAGE_VERSION = 1


def to_table(result: Result) -> Table:
    """Return the result's columns with the units that their names end in."""
    columns = result._columns()
    meta = {key: value for key, value in result.to_dict().items() if key not in columns}
    table = Table(columns, meta={"summary": result.summary(), **meta})
    for name in columns:
        table[name].unit = "mag" if name.startswith("dmag") else _UNITS.get(name.split("_")[-1])
    return table


def table_text(result: Result, kind: str) -> str:
    """Return a result's table as 'ecsv', 'csv' or 'tex'. Only CSV leaves out the settings."""
    table, text = result.to_table(), io.StringIO()
    if result.to_dict().get("simulated") and kind == "csv":
        table["origin"] = ["simulated"] * len(table)
    if check_choice("table format", kind, ("ecsv", "csv", "tex")) == "ecsv":
        table.write(text, format="ascii.ecsv")
    elif kind == "csv":
        rows = [table.colnames, *table.iterrows()]
        csv.writer(text, lineterminator="\n").writerows([map(_csv_cell, row) for row in rows])
    else:
        head, *body = (
            " & ".join(map(_latex_cell, row)) + r" \\"
            for row in [table.colnames, *table.iterrows()]
        )
        comment = "% " + " ".join(result.summary().split())
        opening = r"\begin{tabular}{" + "r" * len(table.colnames) + "}"
        text.write("\n".join([comment, opening, head, r"\hline", *body, r"\end{tabular}", ""]))
    return text.getvalue()


def _csv_cell(value: Any) -> Any:
    # A spreadsheet would run text that starts like a formula.
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]", value) else value


def _latex_cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.5g}"
    return "".join(_LATEX.get(character, character) for character in printable(str(value)))


def write_table(result: Result, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result's table. The name's ending picks the format: .ecsv, .csv or .tex."""
    text = table_text(result, Path(path).suffix.lower().removeprefix("."))
    with writing(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_chain(posterior: Posterior, path: Path) -> None:
    """Write the chain, the samples after burn-in, and the settings as JSON."""
    with path.open("wb") as stream:  # given a name, NumPy would add an ending to it
        np.savez_compressed(
            stream,
            format=CHAIN_FORMAT,
            version=CHAIN_VERSION,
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
    """
    if not isinstance(image, SkyImage):
        raise InputError(
            f"image must be a SkyImage, as from kp.maxent, not {type(image).__name__}."
        )
    hdu = fits.PrimaryHDU(image.flux[:, ::-1].copy())
    header = hdu.header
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
    for axis, kind, sign in ((1, "RA---TAN", -1), (2, "DEC--TAN", 1)):
        header[f"CTYPE{axis}"], header[f"CUNIT{axis}"] = kind, "deg"
        header[f"CRPIX{axis}"] = (len(image.axis_mas) + 1) / 2, "the star"
        header[f"CRVAL{axis}"] = 0.0, "coordinates are offsets from the star"
        header[f"CDELT{axis}"] = sign * image.pixel_mas / 3.6e6
    header["RADESYS"] = "ICRS"
    add_notes(header, (*image.data.notes, *image.notes))
    with writing(path, overwrite) as scratch:
        hdu.writeto(scratch)
    return as_paths(path)[0]
