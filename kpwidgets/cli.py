"""The command line's flags, and its exit codes. `commands.py` does the work of each command."""

import os
import sys
import warnings
from argparse import ArgumentParser
from collections.abc import Sequence
from typing import Any

import kpwidgets as kp
from kpwidgets import commands
from kpwidgets.limits.contrast import METHODS

# argparse gives the first for a bad flag. A shell gives the second for Ctrl-C: 128 + SIGINT.
_EXIT_BAD_INPUT = 2
_EXIT_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command.

    Parameters
    ----------
    argv : sequence of str, optional
        The command and its arguments. By default they are those of this process.

    Returns
    -------
    int
        The exit code: 0 for success, 2 for bad input, or 130 after an interrupt.
    """
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a terminal without Greek must not stop us
            stream.reconfigure(errors="replace")
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", kp.KpwidgetsWarning)
            warnings.showwarning = _print_warning
            arguments.run(arguments)
            sys.stdout.flush()
    except kp.InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return _EXIT_BAD_INPUT
    except KeyboardInterrupt:
        return _EXIT_INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Python flushes once more as it exits, and that
        # must not fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _print_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning alone, without the file and line that issued it."""
    print(f"warning: {message}", file=sys.stderr)


def _parser() -> ArgumentParser:
    """Build the parser. It sets `run` to the function of the command that was chosen."""
    parser = ArgumentParser(prog="kpwidgets", description=kp.__doc__)
    parser.add_argument("--version", action="version", version=kp.__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for run, add_flags, about in _COMMANDS:
        command = subparsers.add_parser(run.__name__, help=about, description=about)
        command.set_defaults(run=run)
        if run is not commands.lab:
            command.add_argument("--json", action="store_true", help="print JSON alone")
        add_flags(command)
    return parser


# Groups of flags that several commands share.


def _file_flags(command: ArgumentParser) -> None:
    """Add the files to read, and the flags that choose a part of them."""
    add = command.add_argument
    add("files", nargs="+", metavar="FILE")
    add("--instrument", metavar="NAME", help="an INSNAME, or how it starts")
    low_high = ("LOW", "HIGH")
    add("--wavelength-range", type=float, nargs=2, metavar=low_high, help="in µm; default: all")
    add("--mjd-range", type=float, nargs=2, metavar=low_high, help="default: all")
    add("--target", metavar="NAME", help="which of several targets")


def _data_flags(command: ArgumentParser) -> None:
    """Add the flags of a command that analyses the files, and so must know where north is."""
    _file_flags(command)
    command.add_argument("--amplitudes", action="store_true", help="fit squared visibilities too")
    command.add_argument(
        "--north",
        choices=("up", "down"),
        default="up",
        help="in an image-plane file, increasing (up, the default) or decreasing row",
    )


def _search_flags(command: ArgumentParser) -> None:
    """Add the range of separations."""
    add = command.add_argument
    add("--min-sep", type=float, metavar="MAS", help="default: λ/4B")
    add("--max-sep", type=float, metavar="MAS", help="default: the field that the data can see")


def _contrast_flags(command: ArgumentParser) -> None:
    """Add the flags that say how contrast limits are set."""
    add = command.add_argument
    add("--method", choices=METHODS, default="sigma", help="of the limits; default: sigma")
    add("--sigma", type=float, default=5.0, metavar="S", help="for sigma and ratio; default: 5")
    add("--false-alarm", type=float, default=0.01, metavar="P", help="for injection; default: 0.01")
    add("--completeness", type=float, default=0.9, metavar="C", help="for injection; default: 0.9")
    add("--seed", type=int, default=0, metavar="N", help="for injection; default: 0")
    add("--workers", type=int, default=1, metavar="N", help="how many processes; default: 1")


def _output_flags(command: ArgumentParser, about: str, *, required: bool) -> None:
    """Add the file to write."""
    command.add_argument("-o", "--output", required=required, metavar="OUT", help=about)
    command.add_argument("--overwrite", action="store_true", help="replace OUT if it exists")


# The flags of each command.


def _lab_flags(command: ArgumentParser) -> None:
    add = command.add_argument
    add("folder", nargs="?", metavar="FOLDER", help="where the tutorials are, or are copied to")
    add("--no-browser", action="store_true", help="only print the address")
    add("--port", type=int, help="default: the first free one from 8888")


def _fit_flags(command: ArgumentParser) -> None:
    _data_flags(command)
    _search_flags(command)
    add = command.add_argument
    add("--companions", type=int, default=1, metavar="N", help="default: 1")
    add("--mcmc", action="store_true", help="sample the posterior too")
    add("--bootstrap", action="store_true", help="find errors by resampling the epochs too")
    add("--seed", type=int, default=0, metavar="N", help="for those two; default: 0")


def _limits_flags(command: ArgumentParser) -> None:
    _data_flags(command)
    _search_flags(command)
    _contrast_flags(command)
    add = command.add_argument
    add("--trials", type=int, metavar="N", help="how many injections; default: from the data")
    add("--subtract", type=int, nargs="?", const=1, metavar="N", help="first fit and take out N")


def _survey_flags(command: ArgumentParser) -> None:
    _data_flags(command)
    _search_flags(command)
    _contrast_flags(command)
    add = command.add_argument
    add("--at", type=float, nargs="+", metavar="MAS", help="the separations of the limits")
    _output_flags(command, "the whole table: .ecsv, .csv or .tex", required=False)


def _image_flags(command: ArgumentParser) -> None:
    _data_flags(command)
    _output_flags(command, "the FITS file to write", required=True)
    add = command.add_argument
    add("--field", type=float, metavar="MAS", help="the full width; default: from the baselines")
    add("--pixels", type=int, default=64, metavar="N", help="on a side, at least; default: 64")
    add("--prior-flux", type=float, default=0.02, metavar="F", help="a fraction; default: 0.02")
    add("--alpha", type=float, metavar="A", help="default: for a reduced χ² of 1")


def _mask_flags(command: ArgumentParser) -> None:
    add = command.add_argument
    add("mask", metavar="NAME|FILE", help="a preset, such as keck-9, or a mask table")


def _reduce_flags(command: ArgumentParser) -> None:
    add = command.add_argument
    # Each of these two may be given more than once.
    files: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "FILE"}
    add("--target", **files, required=True, help="the target's frames")
    add("--calibrator", **files, help="the calibrators' frames")
    endings = ".fits holds the result whole; .oifits and .kpfits are for other programs"
    _output_flags(command, endings, required=True)

    # How to extract.
    header = "default: from the header"
    add("--pupil", metavar="NAME|FILE", help=f"a preset or a mask table; {header}")
    add("--wavelength", type=float, metavar="UM", help=header)
    add("--bandwidth", type=float, metavar="UM", help=f"the band's full width; {header}")
    add("--pixel-scale", type=float, metavar="MAS", help=header)
    add("--pa", type=float, metavar="DEG", help=f"the position angle of +y; {header}")
    add("--star", metavar="NAME", help="the target, in files of phases that hold several")
    add("--instrument", metavar="NAME", help="which of several, in files of phases")
    add("--window", type=float, metavar="PIXELS", help="its radius; default: from the pupil")
    add("--amplitudes", action="store_true", help="measure squared visibilities too")

    # How to calibrate.
    add(
        "--calibrator-diameter",
        **{**files, "metavar": "[NAME=]MAS"},
        help="a uniform disc's, for --amplitudes: one for all, or by name; default: 0",
    )
    add(
        "--method",
        type=_calibration_method,
        choices=("poise", "optimised", "nearest", "none"),
        default="poise",
        help="default: poise; none leaves the phases uncalibrated",
    )
    add("--beta", type=float, default=1.0, metavar="B", help="POISE's threshold; default: 1")
    model = "of the model that optimised weighting fits"
    add("--companions", type=int, default=1, metavar="N", help=f"{model}; default: 1")
    add("--max-sep", type=float, metavar="MAS", help=f"{model}; default: as for fit")


def _calibration_method(name: str) -> str:
    """Accept a method's name in any case, and with the American spelling."""
    return name.lower().replace("optimized", "optimised")


# Each command's function, whose name it takes, the function that adds its flags, and its help.
_COMMANDS = (
    (commands.lab, _lab_flags, "open the tutorials in JupyterLab"),
    (commands.info, _file_flags, "say what files hold"),
    (commands.fit, _fit_flags, "search for companions"),
    (commands.limits, _limits_flags, "print a contrast curve"),
    (
        commands.survey,
        _survey_flags,
        "search many targets, and tabulate their detections and limits",
    ),
    (commands.image, _image_flags, "make a maximum-entropy image, and write it as FITS"),
    (commands.mask, _mask_flags, "count a pupil's baselines, closure phases and kernel phases"),
    (
        commands.reduce,
        _reduce_flags,
        "turn frames into calibrated kernel phases; each file is one set",
    ),
)
