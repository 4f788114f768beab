"""Names of targets, sets, masks and files stay text wherever they go."""

import csv
import io
import re
import sys
from dataclasses import replace
from xml.etree import ElementTree

import ipywidgets
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import NIRISS_M, closure_data
from matplotlib.text import Text

import kpwidgets as kp
from kpwidgets.io.fits.cards import from_ascii
from kpwidgets.io.results import table_text
from kpwidgets.plots.common import figure_bytes, new_figure

NAME = '=1+<img src=x>\'"""$\\oops{$ \\$%_&\nraise SystemExit #'
NAMES = [
    NAME,
    "@SUM(1),\r=2",
    "\t-1",
    "α Cen\0\x1b",
    "a' / b" * 20,
    "'" * 90,
    "x" * 80 + "&",
    "* alf Oph",
    "caf\udce9",  # a file's name that is not UTF-8
]

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs files of any name"),
    pytest.mark.filterwarnings("ignore:Glyph"),
]


def binary(name):
    data = closure_data(NIRISS_M, [(150, 40, 4)], 0.5, np.random.default_rng(0), (0, 20, 40))
    return replace(data, target=name, notes=(name,))


def mask(name):
    keck = kp.Pupil.named("keck-9")
    names = {"name": name, "source": name, "notes": (name,), "filters": (kp.Filter(name, 2.2),)}
    return replace(keck, telescope=replace(keck.telescope, name=name), **names)


def frames(name, seed=0):
    small = kp.Observation(n_frames=4, frame_pixels=48, pixel_scale_mas=20)
    made = kp.simulate(mask(name), small, seed=seed)
    return replace(made, name=name, star=name, notes=(name,), mjd=60000 + seed / 100)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("names") / NAME).mkdir()
    kp.write(binary(NAME), folder / f"{NAME}.fits")
    kp.write_mask(mask(NAME), folder / f"{NAME}.csv")
    for seed in range(5):
        role = "target" if seed < 2 else "calibrator"
        each = replace(frames(NAME, seed), role=role, star=NAME + role)
        kp.write_frames(each, folder / f"{NAME}{seed}.set")
    return folder


def html_in(widget):
    if isinstance(widget, ipywidgets.HTML | ipywidgets.HTMLMath):
        yield widget.value
    # Labels and descriptions are not HTML, but MathJax reads them.
    yield getattr(widget, "description", "")
    yield widget.value if isinstance(widget, ipywidgets.Label) else ""
    for child in getattr(widget, "children", ()):
        yield from html_in(child)


def assert_inert(page):
    assert "&lt;img" in page
    assert "<img src=x" not in page
    assert not re.search(r"[$\\](?!</span>)", re.sub("(?s)<style>.*?</style>", "", page))


def assert_drawn_as_text(figure):
    ElementTree.fromstring(figure_bytes(figure, ".svg"))  # as mathematics, \oops would raise
    return any("<img src=x>" in text.get_text() for text in figure.findobj(Text))


@pytest.mark.parametrize(
    "kind",
    ["CompanionFitter", "ContrastExplorer", "ImageExplorer", "MaskDesigner", "CalibratorSelector"],
)
def test_a_widget_its_figure_and_its_code(kind, folder, tmp_path, capsys):
    given = {
        "MaskDesigner": folder / f"{NAME}.csv",
        "CalibratorSelector": sorted(folder.glob("*.set")),
    }.get(kind, folder / f"{NAME}.fits")
    widget = getattr(kp, kind)(given)
    assert assert_drawn_as_text(widget.figure())
    widget.save(tmp_path / "state.json")
    widget.load(tmp_path / "state.json")
    getattr(widget, "wait", bool)()
    widget._attempt(lambda: widget.load(folder / NAME))
    assert NAME in widget.error
    assert_inert("".join(html_in(widget)))
    exec(widget.code(), {})
    assert NAME in capsys.readouterr().out


def test_the_workbench(folder, capsys):
    bench = kp.Workbench(sorted(folder.glob("*.set")))
    bench.designer.pupil = mask(NAME)
    for tab in ("mask", "calibrators", "fit", "limits", "image"):
        bench.tab = tab
    bench.selector.wait()
    assert_inert("".join(html_in(bench)))
    assert assert_drawn_as_text(bench.figure())
    exec(bench.code(), {})
    assert NAME in capsys.readouterr().out


def test_each_other_result_as_a_plot_and_as_html(folder):
    data, sets = binary(NAME), kp.extract(sorted(folder.glob("*.set")))
    fit = kp.fit_companions(data)
    results = [data, sets, sets[0], frames(NAME), kp.check_calibrators(sets), kp.survey([data])]
    results += [kp.sample(data, fit, n_steps=40), kp.bootstrap(data, fit, n_draws=20)]
    results += [kp.null_tests(sets, n_trials=2, max_sep_mas=100)]
    for result in results:
        figure = new_figure(5, 4)
        result.plot(figure.subplots())
        assert_drawn_as_text(figure)
        assert_inert(result._repr_html_() + "&lt;img")


def test_any_name_can_be_drawn():
    figure = new_figure(5, 4)
    binary("".join(NAMES)).plot(figure.subplots())
    assert assert_drawn_as_text(figure)


@pytest.mark.parametrize("name", NAMES, ids=ascii)
def test_files_give_a_name_back(name, tmp_path):
    data = binary(name)
    assert kp.read(kp.write(data, tmp_path / "data.fits")).target == name
    image = kp.write_image(kp.maxent(data, n_pixels=8), tmp_path / "image.fits")
    assert from_ascii(fits.getval(image, "OBJECT")) == name
    again = kp.read_frames(*kp.write_frames(frames(name), tmp_path / "frames.fits"))
    assert {again.star, again.filter.name, again.pupil.name, again.pupil.source} == {name}
    kp.write_mask(mask(name), tmp_path / "mask.csv")
    pupil = kp.Pupil.read(tmp_path / "mask.csv")
    assert {pupil.name, pupil.telescope.name, pupil.filters[0].name} == {name}
    cells = re.split(r"[,;\t\r\n]", (tmp_path / "mask.csv").read_text("utf-8"))
    assert not any(re.match(r"\s*([=+@]|-\D)", cell) for cell in cells)


@pytest.mark.parametrize("ending", ["oifits", "kpfits"])
def test_other_formats_stay_valid(ending, tmp_path):
    path = kp.write(binary("".join(NAMES)), tmp_path / f"data.{ending}")
    with fits.open(path) as hdus:
        hdus.verify("exception")
    assert kp.read(path).target.startswith("=1+<img src=x>")


@pytest.fixture(scope="module")
def survey():
    return kp.survey([binary(name) for name in NAMES], max_sep_mas=200)


def test_csv_holds_no_formula(survey):
    rows = list(csv.DictReader(io.StringIO(table_text(survey, "csv"), newline="")))
    assert [row["target"] for row in rows] == ["'" + name for name in NAMES[:3]] + NAMES[3:]


def test_latex_holds_no_command(survey):
    comment, _, head, _, *rows, _ = table_text(survey, "tex").splitlines()
    assert comment.startswith("%")
    assert len(rows) == len(NAMES)
    for row in rows:
        bare = re.sub(r"\\text[a-z]+\{\}|\\[&%$#_{}]|\{[][*]\}| \\\\$", "", row)
        assert not re.search(r"[\\%$#_{}^~<>\x00-\x1f]|^\*", bare)  # \\ would swallow a star
        assert bare.count("&") == head.count("&")


@pytest.mark.parametrize("ending", ["ecsv", "csv", "tex"])
def test_tables_can_be_written(survey, ending, tmp_path):
    kp.write_table(survey, tmp_path / f"survey.{ending}")
    if ending == "ecsv":
        assert len(Table.read(tmp_path / "survey.ecsv")) == len(NAMES)
