"""What each command does. They are thin, over the public functions. `cli.py` defines their flags.

Each command imports what it alone needs when it runs, so that the others start quickly.
"""

import json
import os
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import kpwidgets as kp
from kpwidgets.base.errors import check_choice, check_count, collect_warnings, warn
from kpwidgets.io.files import as_paths, check_writable
from kpwidgets.pupils.pupil import as_pupil

# The parsed arguments that do not affect a reduction, and so are not recorded in its file.
_NOT_RECORDED = ("run", "json", "overwrite")


def lab(arguments: Namespace) -> None:
    """Open the tutorials in JupyterLab."""
    from kpwidgets.lab import open_lab

    open_lab(arguments.folder, browser=not arguments.no_browser, port=arguments.port)


def info(arguments: Namespace) -> None:
    """Describe each file. One that cannot be read is reported after the rest."""
    from kpwidgets.io.info import describe_file

    has_several = len(arguments.files) > 1
    descriptions = []
    errors = []
    for path in arguments.files:
        try:
            with collect_warnings() as messages:
                descriptions.append(describe_file(path, **_selection(arguments)))
        except kp.InputError as error:
            errors.append(str(error))
        for message in dict.fromkeys(messages):  # each once, in order
            warn(f"{path}: {message}" if has_several else message)

    if descriptions:
        values, texts = zip(*descriptions, strict=True)
        _show(arguments, values if has_several else values[0], "\n\n".join(texts))
    if errors:
        raise kp.InputError("\n".join(errors))


def fit(arguments: Namespace) -> None:
    """Search for companions and, if asked, find their errors by bootstrap or MCMC."""
    data = _read(arguments)
    best = kp.fit_companions(data, arguments.companions, **_search_range(arguments))
    values = best.to_dict()
    paragraphs = [str(best)]
    if best.verdict not in best.summary():
        paragraphs.append(best.verdict)
    if arguments.bootstrap:
        resampled = kp.bootstrap(data, best, seed=arguments.seed)
        values["bootstrap"] = resampled.to_dict()
        paragraphs.append(f"Bootstrap of {resampled}")
    if arguments.mcmc:
        posterior = kp.sample(data, best, seed=arguments.seed)
        values["posterior"] = posterior.to_dict()
        paragraphs.append(f"Posterior of {posterior}")
    _show(arguments, values, "\n\n".join(paragraphs))


def limits(arguments: Namespace) -> None:
    """Print a contrast curve, after subtracting companions if asked."""
    data = _read(arguments)
    known = None
    if arguments.subtract:
        known = kp.fit_companions(data, arguments.subtract, **_search_range(arguments))
    with _workers(arguments.workers) as pool:
        curve = kp.contrast_curve(
            data,
            subtract=known,
            n_trials=arguments.trials,
            executor=pool,
            **_limit_options(arguments),
        )
    _show(arguments, curve.to_dict(), curve)


def survey(arguments: Namespace) -> None:
    """Search many targets. Rows that failed are reported after the table is shown and written."""
    if arguments.output:
        ending = os.path.splitext(arguments.output)[1].lower()
        check_choice("file ending", ending, (".ecsv", ".csv", ".tex"))
        _check_output(arguments, arguments.files)
    with _workers(arguments.workers) as pool, collect_warnings():  # failures are raised below
        found = kp.survey(
            arguments.files,
            at_mas=arguments.at,
            north=arguments.north,
            amplitudes=arguments.amplitudes or None,
            executor=pool,
            **_selection(arguments),
            **_limit_options(arguments),
        )

    values = found.to_dict()
    text = str(found)
    if arguments.output:
        kp.write_table(found, arguments.output, overwrite=arguments.overwrite)
        values["output"] = arguments.output
        text += f"\n\nWrote {arguments.output}."
    _show(arguments, values, text)
    if found.n_failed:
        raise kp.InputError("\n".join(found.notes))


def image(arguments: Namespace) -> None:
    """Make a maximum-entropy image, and write it as FITS."""
    _check_output(arguments, arguments.files)
    sky = kp.maxent(
        _read(arguments),
        field_mas=arguments.field,
        n_pixels=arguments.pixels,
        prior_flux=arguments.prior_flux,
        alpha=arguments.alpha,
    )
    output = kp.write_image(sky, arguments.output, overwrite=arguments.overwrite)
    _show(arguments, {"output": str(output), **sky.to_dict()}, f"{sky}\n\nWrote {output}.")


def mask(arguments: Namespace) -> None:
    """Describe a preset or a mask table."""
    pupil = as_pupil(arguments.mask)
    _show(arguments, pupil.to_dict(), pupil)


def reduce(arguments: Namespace) -> None:
    """Extract and calibrate the frames of a target and its calibrators, and write the result."""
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
        amplitudes=arguments.amplitudes,
    )
    data, check = _calibrate(arguments, sets)
    given = {name: value for name, value in vars(arguments).items() if name not in _NOT_RECORDED}
    data = replace(data, meta={**data.meta, "reduce": given})
    output = kp.write(data, arguments.output, overwrite=arguments.overwrite)

    values = {"output": str(output), **data.to_dict()}
    paragraphs = [str(sets)]
    if check:
        values["calibrator_check"] = check.to_dict()
        paragraphs.append(str(check))
    paragraphs.append(f"{data.summary()}\n{describe_calibration(data)}\nWrote {output}.")
    _show(arguments, values, "\n\n".join(paragraphs))


def _calibrate(
    arguments: Namespace, sets: "kp.ImageSets"
) -> tuple[kp.KernelPhases, "kp.CalibratorCheck | None"]:
    """Return the calibrated phases and, for several calibrator files, the check of them."""
    # We print the whole check, so we run it here and `calibrate` need not run it too.
    shows_check = len(arguments.calibrator) > 1
    data = kp.calibrate(
        sets,
        arguments.method,
        arguments.beta,
        companions=arguments.companions,
        max_sep_mas=arguments.max_sep,
        check=not shows_check,
        calibrator_diameter_mas=_calibrator_diameters_mas(arguments),
    )
    if not shows_check:
        return data, None
    check = kp.check_calibrators(sets, max_sep_mas=arguments.max_sep)
    if arguments.method != "none":
        data = replace(data, notes=(*data.notes, *check.notes))
    return data, check


def _calibrator_diameters_mas(arguments: Namespace) -> float | dict[str, float]:
    """Return the one diameter that --calibrator-diameter gives, or those that it gives by name."""
    given = arguments.calibrator_diameter
    if given and not arguments.amplitudes:
        raise kp.InputError("--calibrator-diameter only affects amplitudes. Add --amplitudes.")
    parts = [text.rpartition("=") for text in given]
    try:
        if len(parts) == 1 and not parts[0][0]:
            return float(parts[0][2])
        if all(name for name, _, _ in parts):
            return {name: float(value) for name, _, value in parts} or 0.0
    except ValueError:
        pass
    raise kp.InputError(
        f"--calibrator-diameter cannot take {' '.join(given)!r}. Give one number of "
        "milliarcseconds, or NAME=MAS for each calibrator."
    )


def _check_reduction(arguments: Namespace) -> None:
    """Raise, before the long work, the errors that need none of it."""
    from kpwidgets.calibration.calibrate import Settings

    # Building the settings checks them.
    Settings(beta=arguments.beta, companions=arguments.companions, max_sep_mas=arguments.max_sep)
    _calibrator_diameters_mas(arguments)
    # With --star, the target's files may hold the calibrators too.
    if not (arguments.calibrator or arguments.star) and arguments.method != "none":
        raise kp.InputError(
            f"{arguments.target[0]}: No calibrator was given for it. Add --calibrator FILE..., "
            "or ask for an uncalibrated analysis with --method none."
        )
    _check_output(arguments, arguments.target + arguments.calibrator)


def _check_output(arguments: Namespace, inputs: list[str]) -> None:
    """Refuse an output that cannot be written, or that would replace a file by accident."""
    # A file that exists is refused below, by a message that names the flag.
    output = check_writable(arguments.output, overwrite=True)
    if output.resolve() in {path.resolve() for path in as_paths(inputs)}:
        raise kp.InputError(f"{output}: The output is one of the inputs. Choose another name.")
    if os.path.lexists(output) and not arguments.overwrite:
        raise kp.InputError(f"{output}: The file exists. Choose another name, or add --overwrite.")
    if not os.access(output.parent, os.W_OK):
        raise kp.InputError(f"{output}: No permission to write there. Choose another folder.")


def _read(arguments: Namespace) -> kp.KernelPhases:
    amplitudes = arguments.amplitudes or None  # a file of ours then opens as it was saved
    return kp.read(
        arguments.files, north=arguments.north, amplitudes=amplitudes, **_selection(arguments)
    )


def _selection(arguments: Namespace) -> dict[str, Any]:
    """Return the options of `read` that choose a part of a file."""
    return {
        "target": arguments.target,
        "instrument": arguments.instrument,
        "wavelength_um": tuple(arguments.wavelength_range) if arguments.wavelength_range else None,
        "mjd": tuple(arguments.mjd_range) if arguments.mjd_range else None,
    }


def _search_range(arguments: Namespace) -> dict[str, Any]:
    return {"min_sep_mas": arguments.min_sep, "max_sep_mas": arguments.max_sep}


def _limit_options(arguments: Namespace) -> dict[str, Any]:
    """Return the options that `contrast_curve` and `survey` share."""
    names = ("method", "sigma", "false_alarm", "completeness", "seed")
    return {name: getattr(arguments, name) for name in names} | _search_range(arguments)


@contextmanager
def _workers(count: int) -> Iterator[Executor | None]:
    """Give a pool of `count` processes, or no executor for one."""
    check_count("--workers", count, 1, 1024)
    if count == 1:
        yield None
        return
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    # Workers inherit this. Each would otherwise start a thread on every core.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    with ProcessPoolExecutor(count, get_context("spawn")) as pool:
        yield pool


def _show(arguments: Namespace, values: object, text: object) -> None:
    """Print the values as JSON if --json was given, or else the text."""
    if arguments.json:
        print(json.dumps(values, indent=2, allow_nan=False))
    else:
        print(text)
