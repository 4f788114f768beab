"""A damaged file gives a result or an `InputError`, from reading through to the analysis.

Set KPWIDGETS_MUTATIONS to try more than the usual few of each format.
"""

import gzip
import io
import json
import os
import random
import signal
import warnings
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from foreign_files import write_v1, write_xara
from helpers import NIRISS_M, closure_data, observe, oifits_hdus
from implane_files import write_implane

import kpwidgets as kp
from kpwidgets.io.info import describe_file
from kpwidgets.widgets import background
from kpwidgets.widgets.designer.state import DesignerState
from kpwidgets.widgets.explorer.state import ExplorerState
from kpwidgets.widgets.fitter.state import FitterState
from kpwidgets.widgets.imager.state import ImagerState
from kpwidgets.widgets.selector.state import SelectorState

N_MUTATIONS = int(os.environ.get("KPWIDGETS_MUTATIONS", 16))
HANG_CPU_S = 20
SOURCES = [(150, 40, 3)]
NUMBERS = [0, -1, 1, 2, 1e-300, 1e-30, 1e-9, 1e9, 1e30, 1e300, -1e300, np.nan, np.inf]
CARD_VALUES = [*map(repr, NUMBERS), "", "T", "'text'", "''", "'open", "(1, 2)", "9" * 19]
CELLS = ["", "nan", "1e99", "1e-99", "-1", "0", "1,5", '"', "x", "mm", "#", "=1+1", "\0", "9" * 400]
JSON_VALUES = [*NUMBERS, None, True, "", "text", [], [[]], [1, 2], {}, {"call": 1}, 10**400]


def with_bytes_changed(content, rng):
    changed = bytearray(content)
    used = [place for place, byte in enumerate(content[:50_000]) if byte not in b" \0"]
    for place in rng.sample(used, rng.choice([1, 2, 10])):
        changed[place] = rng.randrange(256)
    return bytes(changed)


def cut(content, rng):
    content = gzip.compress(content, 1, mtime=0) if rng.random() < 0.2 else content
    start = rng.randrange(len(content))
    return content[:start] + rng.choice([b"", content[start + rng.choice([1, 80, 2880]) :]])


def with_card_changed(content, rng):
    cards = [k for k in range(0, len(content), 80) if content[k + 8 : k + 10] == b"= "]
    start = rng.choice(cards)
    card = content[start : start + 10] + rng.choice(CARD_VALUES).upper().rjust(20).encode()
    card = b"" if rng.random() < 0.15 else card
    return content[:start] + card.ljust(80) + content[start + 80 :]


def with_data_changed(content, rng):
    """Change a column or an image, or drop or repeat a part, and leave the file valid FITS."""
    hdus = fits.open(io.BytesIO(content), lazy_load_hdus=False)
    number = rng.choice([k for k, hdu in enumerate(hdus) if hdu.data is not None])
    hdu, chance = hdus[number], rng.random()
    hdu.data = hdu.data.copy()
    name = None if hdu.is_image else rng.choice(hdu.columns.names)
    values = hdu.data if hdu.is_image else hdu.data[name]
    if chance < 0.05 and number:
        del hdus[number]
    elif chance < 0.1 and number:
        hdus.append(hdu.copy())
    elif chance < 0.2:
        hdu.data = hdu.data[: rng.randrange(len(hdu.data))]
    elif chance < 0.25 and name:
        hdu.columns.change_name(name, "OTHER")
    elif values.dtype.kind in "fiub":
        value = np.float64(rng.choice(NUMBERS))
        place = rng.choice(
            [..., rng.randrange(len(values)), tuple(map(rng.randrange, values.shape))]
        )
        values[place] = np.asarray(rng.choice([value, value * values[place]])).astype(values.dtype)
    written = io.BytesIO()
    hdus.writeto(written, output_verify="ignore", checksum="datasum")
    return written.getvalue()


def with_cell_changed(content, rng):
    rows = [line.replace(": ", ":,").split(",") for line in content.decode().splitlines()]
    row = rng.choice(rows)
    row[rng.randrange(len(row))] = rng.choice(CELLS)
    rows = rng.choice([rows, rows, rows, [*rows, rows[-1]], rows[::-1]])
    return "\n".join(map(",".join, rows)).replace(":,", ": ").encode()


def entries(value):
    for key in range(len(value)) if isinstance(value, list) else value:
        yield value, key
        if isinstance(value[key], list | dict):
            yield from entries(value[key])


def with_entry_changed(content, rng):
    state = json.loads(content)
    places = list(entries(state))
    (parent, key), (other, other_key) = rng.choice(places), rng.choice(places)
    moved = json.loads(json.dumps(other[other_key]))
    parent[key] = moved if rng.random() < 0.15 else rng.choice(JSON_VALUES)
    if rng.random() < 0.1:
        del parent[key]
    return json.dumps(state).encode()


OF_FITS = [with_bytes_changed, cut, *[with_card_changed] * 2, *[with_data_changed] * 4]
OF_TABLES = [with_bytes_changed, cut, *[with_cell_changed] * 4]
OF_STATES = [with_bytes_changed, cut, *[with_entry_changed] * 10]


class Hang(BaseException):
    """Not an `Exception`, which a reader would report as a damaged file."""


@contextmanager
def watched():
    def stop(*_):
        raise Hang

    if not hasattr(signal, "setitimer"):
        pytest.skip("needs a timer to catch a hang")
    earlier = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, HANG_CPU_S)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, earlier)


def check_mutations(path, mutations, analyse):
    analyse(path)
    content, faults, outcomes = path.read_bytes(), [], set()
    for seed in range(N_MUTATIONS):
        rng = random.Random(seed)
        mutated = path.with_name(f"{seed}_{path.name}")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # absurd numbers may overflow
            mutated.write_bytes(rng.choice(mutations)(content, rng))
            try:
                with watched():
                    analyse(mutated)
                outcomes.add("result")
            except kp.InputError:
                outcomes.add("refusal")
            except (Exception, Hang) as error:
                where = pytest.ExceptionInfo.from_exception(error).traceback
                ours = [entry for entry in where if "kpwidgets" in entry.path.parts][-1]
                faults.append(f"{mutated}: {error!r} at {ours.path.name}:{ours.lineno + 1}")
                continue
        mutated.unlink()
    assert not faults, "\n".join(faults)
    assert outcomes == {"result", "refusal"}


def show(*results):
    for result in results:
        json.dumps(result.to_dict(), allow_nan=False)
        assert str(result)


def fit_phases(path):
    describe_file(path, None)
    data = kp.read(path)
    show(data, kp.contrast_curve(data), kp.fit_companions(data), kp.maxent(data, n_pixels=8))


def test_oifits(tmp_path):
    observed = observe(NIRISS_M[:5], SOURCES, rng=np.random.default_rng(0), bandwidth_um=0.1)
    oifits_hdus(observed).writeto(tmp_path / "data.oifits")
    check_mutations(tmp_path / "data.oifits", OF_FITS, fit_phases)


@pytest.mark.parametrize("ending", ["fits", "oifits", "kpfits"])
def test_saved_phases(ending, tmp_path):
    data = closure_data(NIRISS_M[:5], SOURCES, rng=np.random.default_rng(0), angles_deg=(0, 30))
    check_mutations(kp.write(data, tmp_path / f"data.{ending}"), OF_FITS, fit_phases)


@pytest.mark.parametrize("layout", ["v1", "xara"])
def test_kernel_phases_of_frames(layout, tmp_path):
    def analyse(path):
        with suppress(kp.InputError):
            fit_phases(path)
        sets = kp.extract(path)
        show(sets, kp.calibrate(sets, "none"))

    pupil, path = kp.Pupil(NIRISS_M[:5], 0.8), tmp_path / "data.fits"
    model = pupil.baselines_m, pupil.kernel
    values = np.random.default_rng(0).normal(0, 0.01, (8, 1, len(pupil.kernel)))
    if layout == "v1":
        write_v1(path, "Star", *model, values, 20, 2.2, KP_SIGM=np.full(values.shape, 0.01))
    else:
        write_xara(path, *model, 2.2, [("Star", values[:, 0], 20)])
    fit_phases(path)
    check_mutations(path, OF_FITS, analyse)


def test_image_planes(tmp_path):
    write_implane(tmp_path / "planes.fits", "pysco", side=16, pixel_mas=12.0)
    check_mutations(tmp_path / "planes.fits", OF_FITS, fit_phases)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_phases_that_overflow_the_search_are_refused():
    pupil = kp.Pupil(NIRISS_M, 0.8)
    values = np.random.default_rng(0).normal(0, 0.01, (2, len(pupil.kernel)))
    parts = pupil.baselines_m, 1e30 * pupil.kernel, values[0], values[1] ** 2, 2.2
    with pytest.raises(kp.InputError, match="too extreme"):
        kp.fit_companions(kp.KernelPhases.from_kernel(*parts))


def test_frames(tmp_path):
    def extract(path):
        describe_file(path, None)
        sets = kp.extract(path)
        show(sets, kp.calibrate(sets, "none"))

    observation = kp.Observation(n_frames=4, frame_pixels=40, pixel_scale_mas=20)
    frames = kp.simulate(kp.Pupil.named("keck-9").turned(5), observation)
    kp.write_frames(replace(frames, mjd=60000.1, airmass=1.2), tmp_path / "frames.fits")
    check_mutations(tmp_path / "frames.fits", OF_FITS, extract)


def test_mask_tables(tmp_path):
    def count(path):
        pupil = kp.Pupil.read(path)
        show(pupil)
        assert np.isfinite(pupil.kernel).all()

    kp.write_mask(kp.Pupil.named("keck-9"), tmp_path / "mask.csv")
    check_mutations(tmp_path / "mask.csv", OF_TABLES, count)


@pytest.mark.parametrize(
    "kind", [FitterState, ExplorerState, ImagerState, DesignerState, SelectorState]
)
def test_saved_states(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(background, "_START_DELAY_S", 600)  # no comparison of methods in a thread

    def restore(path):
        state.load(path)
        compile(state.code(), "code", "exec")
        json.dumps(state.to_dict(), allow_nan=False)

    if kind is DesignerState:
        state = kind(kp.Pupil(NIRISS_M[:4], 0.8), observation=kp.Observation(n_frames=9))
    elif kind is SelectorState:
        small = kp.Observation(n_frames=4, frame_pixels=40, pixel_scale_mas=20)
        night = kp.simulate_night("keck-9", small, n_target_sets=1, n_calibrator_sets=2)
        state = kind(kp.write_frames(night, tmp_path / "night"))
    else:
        path = kp.write(closure_data(NIRISS_M[:5], SOURCES), tmp_path / "data.fits")
        few = {"n_pixels": 16} if kind is ImagerState else {"max_sep_mas": 200}
        state = kind(kp.read(path).inject(kp.Companion(90, 200, 6)), **few)
    state.save(tmp_path / "state.json")
    check_mutations(tmp_path / "state.json", OF_STATES, restore)
