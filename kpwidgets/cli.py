"""The command line: thin, over the public functions."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import kpwidgets as kp
from kpwidgets.base.errors import check_choice, check_count, collect_warnings, warn
from kpwidgets.io.files import as_paths, check_writable
from kpwidgets.limits.contrast import METHODS
from kpwidgets.pupils.pupil import as_pupil


def _selection(arguments: argparse.Namespace) -> dict[str, Any]:
    ranges = {"wavelength_um": arguments.wavelength_range, "mjd": arguments.mjd_range}
    names = {"target": arguments.target, "instrument": arguments.instrument}
    return names | {name: span and tuple(span) for name, span in ranges.items()}


def _read(arguments: argparse.Namespace) -> kp.KernelPhases:
    return kp.read(arguments.files, north=arguments.north, **_selection(arguments))


def _range(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"min_sep_mas": arguments.min_sep, "max_sep_mas": arguments.max_sep}


def _limit(arguments: argparse.Namespace) -> dict[str, Any]:
    names = ("method", "sigma", "false_alarm", "completeness", "seed")
    return {name: getattr(arguments, name) for name in names} | _range(arguments)


@contextmanager
def _workers(count: int) -> Iterator[Any]:
    """Give a pool of `count` processes, or no executor for one."""
    if check_count("--workers", count, 1, 1024) == 1:
        yield None
        return
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    # Workers inherit this. Each would otherwise start a thread on every core.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    with ProcessPoolExecutor(count, get_context("spawn")) as pool:
        yield pool


def _show(arguments: argparse.Namespace, values: Any, text: Any) -> None:
    print(json.dumps(values, indent=2, allow_nan=False) if arguments.json else text)


def _lab(arguments: argparse.Namespace) -> None:
    from kpwidgets.lab import open_lab

    open_lab(arguments.folder, browser=not arguments.no_browser, port=arguments.port)


def _info(arguments: argparse.Namespace) -> None:
    from kpwidgets.io.info import describe_file

    described, faults = [], []
    for path in arguments.files:
        try:
            with collect_warnings() as doubts:
                described.append(describe_file(path, **_selection(arguments)))
        except kp.InputError as error:
            faults.append(str(error))
        label = f"{path}: " * (len(arguments.files) > 1)
        warn(*(label + doubt for doubt in dict.fromkeys(doubts)))
    if described:
        values, texts = zip(*described, strict=True)
        _show(arguments, values[0] if len(arguments.files) == 1 else values, "\n\n".join(texts))
    if faults:
        raise kp.InputError("\n".join(faults))


def _fit(arguments: argparse.Namespace) -> None:
    data = _read(arguments)
    fit = kp.fit_companions(data, arguments.companions, **_range(arguments))
    values, text = fit.to_dict(), str(fit)
    if arguments.bootstrap:
        resampled = kp.bootstrap(data, fit, seed=arguments.seed)
        values["bootstrap"], text = resampled.to_dict(), f"{text}\n\nBootstrap of {resampled}"
    if arguments.mcmc:
        posterior = kp.sample(data, fit, seed=arguments.seed)
        values["posterior"], text = posterior.to_dict(), f"{text}\n\nPosterior of {posterior}"
    _show(arguments, values, text)


def _limits(arguments: argparse.Namespace) -> None:
    data, fit = _read(arguments), None
    if arguments.subtract:
        fit = kp.fit_companions(data, arguments.subtract, **_range(arguments))
    with _workers(arguments.workers) as pool:
        how = {"subtract": fit, "n_trials": arguments.trials, "executor": pool}
        curve = kp.contrast_curve(data, **how, **_limit(arguments))
    _show(arguments, curve.to_dict(), curve)


def _survey(arguments: argparse.Namespace) -> None:
    if arguments.output:
        ending = os.path.splitext(arguments.output)[1].lower()
        check_choice("file ending", ending, (".ecsv", ".csv", ".tex"))
        _check_output(arguments, arguments.files)
    with _workers(arguments.workers) as pool, collect_warnings():  # failures are raised below
        how = {"at_mas": arguments.at, "north": arguments.north, "executor": pool}
        found = kp.survey(arguments.files, **how, **_selection(arguments), **_limit(arguments))
    values, text = found.to_dict(), str(found)
    if arguments.output:
        kp.write_table(found, arguments.output, overwrite=arguments.overwrite)
        values["output"], text = arguments.output, f"{text}\n\nWrote {arguments.output}."
    _show(arguments, values, text)
    if found.n_failed:
        raise kp.InputError("\n".join(found.notes))


def _image(arguments: argparse.Namespace) -> None:
    _check_output(arguments, arguments.files)
    image = kp.maxent(
        _read(arguments),
        field_mas=arguments.field,
        n_pixels=arguments.pixels,
        prior_flux=arguments.prior_flux,
        alpha=arguments.alpha,
    )
    output = kp.write_image(image, arguments.output, overwrite=arguments.overwrite)
    _show(arguments, {"output": str(output), **image.to_dict()}, f"{image}\n\nWrote {output}.")


def _mask(arguments: argparse.Namespace) -> None:
    pupil = as_pupil(arguments.mask)
    _show(arguments, pupil.to_dict(), pupil)


def _check_reduction(arguments: argparse.Namespace) -> None:
    """Raise, before the long work, the errors that need none of it."""
    from kpwidgets.calibration.calibrate import Settings

    Settings(beta=arguments.beta, companions=arguments.companions, max_sep_mas=arguments.max_sep)
    if not (arguments.calibrator or arguments.star) and arguments.method != "none":
        raise kp.InputError(
            f"{arguments.target[0]}: No calibrator was given for it. Add --calibrator FILE..., "
            "or ask for an uncalibrated analysis with --method none."
        )
    _check_output(arguments, arguments.target + arguments.calibrator)


def _check_output(arguments: argparse.Namespace, inputs: list[str]) -> None:
    output = check_writable(arguments.output, overwrite=True)
    if output.resolve() in {path.resolve() for path in as_paths(inputs)}:
        raise kp.InputError(f"{output}: The output is one of the inputs. Choose another name.")
    if os.path.lexists(output) and not arguments.overwrite:
        raise kp.InputError(f"{output}: The file exists. Choose another name, or add --overwrite.")
    if not os.access(output.parent, os.W_OK):
        raise kp.InputError(f"{output}: No permission to write there. Choose another folder.")


def _reduce(arguments: argparse.Namespace) -> None:
    from kpwidgets.io.info import describe_calibration

    _check_reduction(arguments)
    sets = kp.extract(
        arguments.target,
        arguments.pupil,
        calibrators=arguments.calibrator,
        wavelength_um=arguments.wavelength,
        bandwidth_um=arguments.bandwidth,
        pixel_scale_mas=arguments.pixel_scale,
        pa_deg=arguments.pa,
        window_pixels=arguments.window,
        target=arguments.star,
        instrument=arguments.instrument,
    )
    shows_check = len(arguments.calibrator) > 1
    data = kp.calibrate(
        sets,
        arguments.method,
        arguments.beta,
        companions=arguments.companions,
        max_sep_mas=arguments.max_sep,
        check=not shows_check,
    )
    check = kp.check_calibrators(sets, max_sep_mas=arguments.max_sep) if shows_check else None
    if check and arguments.method != "none":
        data = replace(data, notes=(*data.notes, *check.notes))
    given = {k: v for k, v in vars(arguments).items() if k not in ("run", "json", "overwrite")}
    data = replace(data, meta={**data.meta, "reduce": given})
    output = kp.write(data, arguments.output, overwrite=arguments.overwrite)
    values, parts = {"output": str(output), **data.to_dict()}, [str(sets)]
    if check:
        values["calibrator_check"] = check.to_dict()
        parts.append(str(check))
    parts.append(f"{data.summary()}\n{describe_calibration(data)}\nWrote {output}.")
    _show(arguments, values, "\n\n".join(parts))


def _add_limit_options(option: Any) -> None:
    option("--method", choices=METHODS, default="sigma", help="of the limits; default: sigma")
    option("--sigma", type=float, default=5.0, metavar="S", help="for sigma and ratio; default: 5")
    injection = "for injection; default:"
    option("--false-alarm", type=float, default=0.01, metavar="P", help=f"{injection} 0.01")
    option("--completeness", type=float, default=0.9, metavar="C", help=f"{injection} 0.9")
    option("--seed", type=int, default=0, metavar="N", help=f"{injection} 0")
    option("--workers", type=int, default=1, metavar="N", help="how many processes; default: 1")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="kpwidgets", description=kp.__doc__)
    parser.add_argument("--version", action="version", version=kp.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Any, about: str, *, files: bool = False, search: bool = False) -> Any:
        added = commands.add_parser(run.__name__.lstrip("_"), help=about, description=about)
        added.set_defaults(run=run)
        if run is not _lab:
            added.add_argument("--json", action="store_true", help="print JSON alone")
        if files:
            added.add_argument("files", nargs="+", metavar="FILE")
            added.add_argument("--instrument", metavar="NAME", help="an INSNAME, or how it starts")
            span: dict[str, Any] = {"type": float, "nargs": 2, "metavar": ("LOW", "HIGH")}
            added.add_argument("--wavelength-range", **span, help="in µm; default: all")
            added.add_argument("--mjd-range", **span, help="default: all")
            added.add_argument("--target", metavar="NAME", help="which of several targets")
        if files and run is not _info:
            rows = "in an image-plane file, increasing (up, the default) or decreasing row"
            added.add_argument("--north", choices=("up", "down"), default="up", help=rows)
        if search:
            added.add_argument("--min-sep", type=float, metavar="MAS", help="default: λ/4B")
            added.add_argument(
                "--max-sep", type=float, metavar="MAS", help="default: from baselines and bandwidth"
            )
        return added.add_argument

    option = command(_lab, "open the tutorials in JupyterLab")
    option("folder", nargs="?", metavar="FOLDER", help="where the tutorials are, or are copied to")
    option("--no-browser", action="store_true", help="only print the address")
    option("--port", type=int, help="default: the first free one from 8888")

    command(_info, "say what files hold", files=True)

    option = command(_fit, "search for companions", files=True, search=True)
    option("--companions", type=int, default=1, metavar="N", help="default: 1")
    option("--mcmc", action="store_true", help="sample the posterior too")
    option("--bootstrap", action="store_true", help="find errors by resampling the epochs too")
    option("--seed", type=int, default=0, metavar="N", help="for those two; default: 0")

    option = command(_limits, "print a contrast curve", files=True, search=True)
    _add_limit_options(option)
    option("--trials", type=int, metavar="N", help="how many injections; default: from the data")
    option("--subtract", type=int, nargs="?", const=1, metavar="N", help="first fit and take out N")

    about = "search many targets, and tabulate their detections and limits"
    option = command(_survey, about, files=True, search=True)
    _add_limit_options(option)
    option("--at", type=float, nargs="+", metavar="MAS", help="the separations of the limits")
    option("-o", "--output", metavar="OUT", help="the whole table: .ecsv, .csv or .tex")
    option("--overwrite", action="store_true", help="replace OUT if it exists")

    option = command(_image, "make a maximum-entropy image, and write it as FITS", files=True)
    option("-o", "--output", required=True, metavar="OUT", help="the FITS file to write")
    option("--overwrite", action="store_true", help="replace OUT if it exists")
    option("--field", type=float, metavar="MAS", help="the full width; default: from the baselines")
    option("--pixels", type=int, default=64, metavar="N", help="on a side, at least; default: 64")
    option("--prior-flux", type=float, default=0.02, metavar="F", help="a fraction; default: 0.02")
    option("--alpha", type=float, metavar="A", help="default: for a reduced χ² of 1")

    option = command(_mask, "count a pupil's baselines, closure phases and kernel phases")
    option("mask", metavar="NAME|FILE", help="a preset, such as keck-9, or a mask table")

    option = command(_reduce, "turn frames into calibrated kernel phases; each file is one set")
    files = {"nargs": "+", "action": "extend", "default": [], "metavar": "FILE"}
    option("--target", **files, required=True, help="the target's frames")
    option("--calibrator", **files, help="the calibrators' frames")
    endings = ".fits holds the result whole; .oifits and .kpfits are for other programs"
    option("-o", "--output", required=True, metavar="OUT", help=endings)
    option("--overwrite", action="store_true", help="replace OUT if it exists")
    header = "default: from the header"
    option("--pupil", metavar="NAME|FILE", help=f"a preset or a mask table; {header}")
    option("--wavelength", type=float, metavar="UM", help=header)
    option("--bandwidth", type=float, metavar="UM", help=f"the band's full width; {header}")
    option("--pixel-scale", type=float, metavar="MAS", help=header)
    option("--pa", type=float, metavar="DEG", help=f"the position angle of +y; {header}")
    option("--star", metavar="NAME", help="the target, in files of phases that hold several")
    option("--instrument", metavar="NAME", help="which of several, in files of phases")
    option("--window", type=float, metavar="PIXELS", help="its radius; default: from the pupil")
    option(
        "--method",
        type=lambda name: name.lower().replace("optimized", "optimised"),
        choices=("poise", "optimised", "nearest", "none"),
        default="poise",
        help="default: poise; none leaves the phases uncalibrated",
    )
    option("--beta", type=float, default=1.0, metavar="B", help="POISE's threshold; default: 1")
    model = "of the model that optimised weighting fits"
    option("--companions", type=int, default=1, metavar="N", help=f"{model}; default: 1")
    option("--max-sep", type=float, metavar="MAS", help=f"{model}; default: as for fit")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a terminal without Greek must not stop us
            stream.reconfigure(errors="replace")
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", kp.KpwidgetsWarning)
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {message}", file=sys.stderr
            )
            arguments.run(arguments)
            sys.stdout.flush()
    except kp.InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
