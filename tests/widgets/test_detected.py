"""Whatever subtracts, marks or counts a companion by itself follows `detected`, and says why."""

import json

import ipywidgets
import pytest
from drawn_sets import drawn_night
from matplotlib.text import Text

import kpwidgets as kp
from kpwidgets.base.result import escape
from kpwidgets.fitting.errors.verdict import FitVerdict
from kpwidgets.imaging.canvas import PointSourceSearch
from kpwidgets.limits.comparison import try_calibration
from kpwidgets.plots.common import new_figure
from kpwidgets.widgets.selector.tables import comparison_html

DATA = kp.datasets.simulated_binary(dmag=3)
NEAR = {"max_sep_mas": 150}
# As long as a verdict gets, and with characters that HTML and matplotlib must not read.
VERDICT = (
    "Not detected, though it reaches 8.1σ (false alarm 5e-16 over 47–400 mas), because the <b>sets "
    r"of $\oops$ disagree on its brightness, it rests on one sky angle, and a source at the same "
    "position on the detector appears in two of the calibrators too."
)


@pytest.fixture(scope="module")
def fit():
    """A fit that its false alarm alone would make a detection."""
    found = kp.fit_companions(DATA)
    assert found.false_alarm < 1e-4
    return found


def claim(monkeypatch, detected):
    """Give every fit this answer, whatever its false alarm."""
    monkeypatch.setattr(kp.CompanionFit, "detected", detected)
    monkeypatch.setattr(kp.CompanionFit, "verdict", FitVerdict(VERDICT, "The statistics."))


@pytest.fixture(params=[True, False], ids=["detected", "objected to"])
def detected(request, monkeypatch, fit):
    claim(monkeypatch, request.param)
    return request.param


@pytest.fixture
def objection(monkeypatch, fit):
    claim(monkeypatch, False)


def html_in(widget):
    own = widget.value if isinstance(widget, ipywidgets.HTML) else ""
    return own + "".join(map(html_in, getattr(widget, "children", ())))


def test_a_survey(detected):
    found = kp.survey([DATA, "absent.fits"], at_mas=100, **NEAR)
    table = found.to_table()
    assert list(table["detected"]) == [detected, False]
    assert list(table["verdict"]) == [VERDICT, ""]
    assert table["status"][0] == ("detection" if detected else "limit")
    assert found.n_detections == detected
    assert ("is left in the data" in table["notes"][0]) != detected
    assert (VERDICT in str(found)) == (escape(VERDICT) in found._repr_html_()) != detected


def test_the_comparison_of_methods(detected):
    sets, _ = drawn_night(0, 3, 4, scene={"Target": kp.Companion(110, 50, 3)})
    trial = try_calibration(sets, {"method": "nearest"}, 130)
    assert trial.fit.false_alarm < 1e-4
    assert bool(trial.curve.subtracted) == detected
    page = comparison_html(["nearest"], {"nearest": trial}, ["nearest"], "nearest")
    assert (">yes<" in page) == detected
    assert escape(VERDICT) in page


def test_the_search_behind_an_image(detected):
    assert (PointSourceSearch(DATA).detection is not None) == detected


def test_the_commands(objection, command, tmp_path):
    arguments = (kp.write(DATA, tmp_path / "data.fits"), "--max-sep", 150)
    assert command("fit", *arguments)[1].count(VERDICT) == 1
    values = json.loads(command("fit", *arguments, "--json")[1])
    assert (values["detected"], values["verdict"]) == (False, VERDICT)
    # The user asks for this subtraction.
    assert json.loads(command("limits", *arguments, "--subtract", "--json")[1])["subtracted"]


def test_the_explorer_subtracts_the_users_fit_but_not_its_own(objection, fit):
    explorer = kp.ContrastExplorer(DATA, subtract=True, fit=fit, **NEAR)
    assert explorer.curve.subtracted == fit.companions
    assert not any(VERDICT in note for note in explorer.notes)
    explorer.fit = None  # and the old one must not pass for a blind search
    assert explorer.curve.subtracted == ()
    assert escape(VERDICT) in html_in(explorer)


def test_the_imager_circles_the_users_fit_and_gives_its_verdict(detected, fit):
    imager = kp.ImageExplorer(DATA, fit=fit, n_pixels=16, field_mas=100)
    assert imager.fit is fit
    assert (escape(VERDICT) in html_in(imager)) != detected


def test_the_workbench_passes_on_no_fit_that_is_objected_to(objection):
    bench = kp.Workbench(DATA, tab="limits")
    assert bench.explorer.fit is None
    assert bench.explorer.curve.subtracted == ()
    assert escape(VERDICT) in bench._captions["limits"].value


def test_a_refined_fit_shows_its_verdict_and_no_claim_on_the_field(objection):
    fitter = kp.CompanionFitter(DATA, **NEAR)
    fitter.place(-60, 110)  # far from the companion
    fitter.refine()
    source, verdict, rest = fitter._result.value.split("<br>")
    assert source[0].isdigit()  # the position alone, and not in bold
    assert verdict == escape(VERDICT)
    assert not any(word in rest.lower() for word in ("nothing", "no companion", "false alarm"))


def test_a_map_marks_a_detection_and_holds_a_long_verdict(detected, fit):
    figure = new_figure(9.6, 4.2)
    ax, _ = figure.subplots(1, 2)
    fit.plot(ax)
    assert any(line.get_marker() == "o" for line in ax.lines) == detected
    figure.draw_without_rendering()
    (caption,) = (text for text in ax.findobj(Text) if "8.1σ" in text.get_text())
    assert caption.get_text().replace("\\$", "$").split() == VERDICT.split()
    box = caption.get_window_extent()
    assert box.x0 >= 0
    assert box.x1 <= figure.bbox.width / 2
    assert 0 <= box.y0 < box.y1 <= ax.xaxis.label.get_window_extent().y0
