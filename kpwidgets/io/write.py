"""`write`: save phases in our own format or in the field's, and chains as arrays."""

from pathlib import Path

from kpwidgets.base.errors import InputError, PathLike, check_choice, warn
from kpwidgets.fitting.sampling.posterior import Posterior
from kpwidgets.io.files import FileError, check_writable, writing
from kpwidgets.io.kpfits.write import write_kpfits
from kpwidgets.io.oifits.write import write_oifits
from kpwidgets.io.results import write_chain
from kpwidgets.io.saved_phases import phases_hdus
from kpwidgets.phases.kernel_phases import KernelPhases

FORMATS = ("kpwidgets", "oifits", "kpfits", "npz")


def write(
    data: KernelPhases | Posterior,
    path: PathLike,
    *,
    format: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Save phases and amplitudes with their covariance, or a chain, and return the file's path.

    A FITS file whose name ends in ``.gz`` is compressed. `docs/formats.md` describes the formats.

    Parameters
    ----------
    data : KernelPhases or Posterior
        What to save. The phases' `meta` is stored as JSON, so tuples and arrays in it come back as
        lists.
    path : path
        The file to write. It takes this name only once it is whole.
    format : {"kpwidgets", "oifits", "kpfits", "npz"}, optional
        By default the name's ending chooses, and any other ending gives "kpwidgets", the only
        format that holds all phases without loss. "oifits" and "kpfits" warn of what they cannot
        hold. "npz" is for a chain.
    overwrite : bool, default False
        Whether a file that exists may be replaced.

    Returns
    -------
    Path
        The file that was written.

    Raises
    ------
    InputError
        If the format cannot hold `data`, or if the file exists and `overwrite` is false. A file
        that exists is then left as it was.

    Examples
    --------
    Simulated phases come back with the same χ².

    >>> import kpwidgets as kp
    >>> data = kp.datasets.simulated_binary()
    >>> path = kp.write(data, "binary.fits")
    >>> round(kp.read(path).chi2() / data.chi2(), 6)
    1.0
    """
    if not isinstance(data, KernelPhases | Posterior):
        raise InputError(
            f"write saves a Posterior or KernelPhases, not {type(data).__name__}. Calibrate image "
            "sets first, or use write_frames, write_mask or write_table."
        )
    target = check_writable(path, overwrite)
    kind = _format_by_name(target) if format is None else check_choice("format", format, FORMATS)
    if isinstance(data, Posterior) != (kind == "npz"):
        raise InputError(
            f"{target}: A chain is saved as .npz, and phases as .fits, .oifits or .kpfits. Change "
            "the ending, or use write_table for a table."
        )
    notes: list[str] = []
    with writing(target, overwrite) as scratch:
        try:
            if isinstance(data, Posterior):
                write_chain(data, scratch)
            elif kind == "kpwidgets":
                phases_hdus(data).writeto(scratch, checksum="datasum")
            elif kind == "oifits":
                notes += write_oifits(data, scratch)
            else:
                notes += write_kpfits(data, scratch)
        except InputError as error:
            raise FileError(f"{target}: {error}") from None
    warn(*notes)
    return target


def _format_by_name(path: Path) -> str:
    """Return the format that a file's ending names, or else our own."""
    ending = path.name.lower().removesuffix(".gz").rpartition(".")[2]
    return ending if ending in FORMATS else "kpwidgets"
