"""`write`: save phases in our own format or in the field's, and chains as arrays."""

from pathlib import Path

from kpwidgets.base.errors import InputError, PathLike, check_choice, warn
from kpwidgets.fitting.posterior import Posterior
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
    """Save phases with their covariance, or a chain, and return the file's path.

    A FITS file whose name ends in ``.gz`` is compressed. `docs/formats.md` describes the formats.

    Parameters
    ----------
    data : KernelPhases or Posterior
        `meta` is stored as JSON, so tuples and arrays in it come back as lists.
    format : {"kpwidgets", "oifits", "kpfits", "npz"}, optional
        By default the name's ending chooses, and any other ending gives "kpwidgets", the only one
        that holds all phases whole. The next two warn of what they cannot hold. "npz" is for a
        chain.
    overwrite : bool
        Without it, a file that exists is left alone and an `InputError` is raised.
    """
    if not isinstance(data, KernelPhases | Posterior):
        raise InputError(
            f"write saves a Posterior or KernelPhases, not {type(data).__name__}. Calibrate image "
            "sets first, or use write_frames, write_mask or write_table."
        )
    target = check_writable(path, overwrite)
    ending = target.name.lower().removesuffix(".gz").rpartition(".")[2]
    by_name = ending if ending in FORMATS else "kpwidgets"
    kind = by_name if format is None else check_choice("format", format, FORMATS)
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
            else:
                notes += (write_oifits if kind == "oifits" else write_kpfits)(data, scratch)
        except InputError as error:
            raise FileError(f"{target}: {error}") from None
    warn(*notes)
    return target
