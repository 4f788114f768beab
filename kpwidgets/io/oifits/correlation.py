"""The correlations of closure phases that a file states, in `OI_CORR` or fouriever's `CPCOV`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from kpwidgets.base.errors import InputError
from kpwidgets.io.fits.cards import header_text
from kpwidgets.io.fits.open import named
from kpwidgets.io.oifits.columns import column, has_column, radians


@dataclass
class Stated:
    """Correlations among all the values of the `OI_T3` tables, counted in the file's order.

    `errors_rad` is NaN wherever `T3PHIERR` stands.
    """

    errors_rad: np.ndarray
    pairs: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def matrix(self) -> Any:
        """Return the symmetric sparse matrix without its diagonal, or None if it is empty."""
        if not self.sources:
            return None
        first, second, values = map(np.concatenate, zip(*self.pairs, strict=True))
        low, high, size = np.minimum(first, second), np.maximum(first, second), len(self.errors_rad)
        _, once = np.unique(low * size + high, return_index=True)  # some list both halves
        upper = csr_array((values[once], (low[once], high[once])), shape=(size, size))
        return upper + upper.T

    def add(self, source: str, first: np.ndarray, second: np.ndarray, values: np.ndarray) -> None:
        """Take in correlations between the values at the places `first` and `second`."""
        kept = (first != second) & (values != 0) & np.isfinite(values)
        if np.any(np.abs(values[kept]) > 1.001):
            self.ignore(source, "it holds correlations beyond ±1")
        elif kept.any():
            self.pairs.append((first[kept], second[kept], values[kept]))
            self.sources.append(source)

    def ignore(self, source: str, cause: str) -> None:
        """Record that a stated matrix cannot be used."""
        self.notes.append(
            f"{source} is ignored: {cause}. Triangles that share a baseline are taken to have a "
            "correlation of ±1/3. To use the file's own, export it again."
        )


def stated_correlations(hdus: list[Any], places: list[tuple[Any, np.ndarray]]) -> Stated:
    """Gather the correlations. `places` pairs each `OI_T3` with the count of each of its values."""
    stated = Stated(np.full(sum(place.size for _, place in places), np.nan))
    by_name: dict[str, list[tuple[Any, np.ndarray]]] = {}
    for hdu, place in places:
        if (name := header_text(hdu.header, "CORRNAME")) and has_column(hdu, "CORRINDX_T3PHI"):
            by_name.setdefault(name, []).append((hdu, place))
    for name, members in by_name.items():
        _add_oi_corr(stated, hdus, name, members)
    if stated.sources or named(hdus, "CPPROJ"):  # beside which CPCOV is of the projected phases
        return stated
    images = [hdu for hdu in named(hdus, "CPCOV") if hdu.is_image and hdu.data is not None]
    for name in dict.fromkeys(header_text(image.header, "INSNAME") for image in images):
        members = [m for m in places if name in ("", header_text(m[0].header, "INSNAME"))]
        _add_cpcov(stated, [i for i in images if header_text(i.header, "INSNAME") == name], members)
    return stated


def rejected_modes(hdus: list[Any]) -> np.ndarray | None:
    """Return, as columns, what fouriever's Karhunen-Loève calibration leaves out.

    It keeps `OI_T3` as it was, and adds the projection as the image `CPPROJ`.
    """
    images = [hdu for hdu in named(hdus, "CPPROJ") if hdu.is_image and hdu.data is not None]
    if not images:
        return None
    projection = np.array(images[0].data, dtype=float, ndmin=2)
    n_rows = tuple(hdu.header["NAXIS2"] for hdu in named(hdus, "OI_T3"))
    if len(images) > 1 or projection.shape[1:] != n_rows or not np.isfinite(projection).all():
        raise InputError(
            "The calibration in CPPROJ does not fit the rows of OI_T3. Calibrate the file again."
        )
    _, singular, right = np.linalg.svd(projection)
    return right[np.count_nonzero(singular > 1e-9 * singular[0]) :].T


def _add_oi_corr(
    stated: Stated, hdus: list[Any], name: str, members: list[tuple[Any, np.ndarray]]
) -> None:
    tables = [hdu for hdu in named(hdus, "OI_CORR") if header_text(hdu.header, "CORRNAME") == name]
    if not tables:
        return stated.ignore(f"OI_CORR '{name}'", "OI_T3 names it, but the file lacks it")
    if not tables[0].header["NAXIS2"]:
        return None
    indices, places = [], []
    for hdu, place in members:
        starts = column(hdu, "CORRINDX_T3PHI")[:, :1]
        takes_part = starts[:, 0] >= 1
        indices.append((starts + np.arange(place.shape[1]))[takes_part].ravel())
        places.append(place[takes_part].ravel())
    index, first = np.unique(np.concatenate(indices), return_index=True)
    if len(index) < sum(map(len, indices)):
        return stated.ignore("OI_CORR", "CORRINDX_T3PHI gives two closure phases the same index")
    place = np.concatenate(places)[first]
    ends = [column(tables[0], end)[:, 0] for end in ("IINDX", "JINDX")]
    ours = np.isin(ends[0], index) & np.isin(ends[1], index)  # the rest are other observables
    one, other = (place[np.searchsorted(index, end[ours])] for end in ends)
    return stated.add("OI_CORR", one, other, column(tables[0], "CORR")[ours, 0])


def _add_cpcov(stated: Stated, images: list[Any], members: list[tuple[Any, np.ndarray]]) -> None:
    stacks = [np.array(image.data, dtype=float, ndmin=3) for image in images]
    n_values = sum(place.size for _, place in members)
    is_square = all(stack.ndim == 3 and stack.shape[1] == stack.shape[2] for stack in stacks)
    if not is_square or sum(stack[..., 0].size for stack in stacks) != n_values:
        return stated.ignore("CPCOV", f"its shape does not fit the {n_values} closure phases")
    place = np.concatenate([place.ravel() for _, place in members])
    variances = np.concatenate([np.diagonal(stack, 0, 1, 2).ravel() for stack in stacks])
    errors = np.sqrt(np.where(np.isfinite(variances) & (variances > 0), variances, np.nan))
    start, pairs = 0, []
    for stack in stacks:
        observation, row, col = np.nonzero(stack)
        one, other = (start + observation * stack.shape[1] + end for end in (row, col))
        values = stack[observation, row, col] / errors[one] / errors[other]
        pairs.append((place[one], place[other], values))
        start += stack[..., 0].size
    n_notes = len(stated.notes)
    stated.add("CPCOV", *map(np.concatenate, zip(*pairs, strict=True)))
    if len(stated.notes) > n_notes:
        return None

    listed = np.concatenate(
        [np.broadcast_to(radians(hdu, "T3PHIERR"), p.shape).ravel() for hdu, p in members]
    )
    comparable = (listed > 0) & np.isfinite(listed) & np.isfinite(errors)
    ratios = errors[comparable] / listed[comparable]
    in_degrees = ratios.size and np.allclose(ratios, np.degrees(1), rtol=0.01)
    if not in_degrees and not np.allclose(ratios, 1, rtol=0.01):
        stated.errors_rad[place] = errors
        stated.notes.append(
            f"The errors in CPCOV, read as rad², are {ratios.min():.3g} to {ratios.max():.3g} "
            "times T3PHIERR. Those of CPCOV are used; check that it belongs to these rows."
        )
    return None
