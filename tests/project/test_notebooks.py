"""nbval passes a notebook that was never run, so check here how they are stored."""

import json
import re
from functools import partial
from operator import attrgetter
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from implane_files import write_implane

import kpwidgets as kp

FOLDER = Path(__file__).parents[2] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))


def sources(name, kind):
    cells = json.loads((FOLDER / name).read_text(encoding="utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == kind]


def links(name):
    return set(re.findall(r"\]\((?!https?:)([^)#]+)", "\n".join(sources(name, "markdown"))))


def run(cells, names):
    with plt.rc_context(), pytest.MonkeyPatch.context() as patch:
        plt.switch_backend("agg")
        patch.setattr(plt, "show", partial(plt.close, "all"))
        for cell in cells:
            exec(cell, names)
    return names


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_stored_executed_with_pictures_for_widgets(path):
    text = path.read_text(encoding="utf-8")
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert "vnd.jupyter.widget" not in text
    for cell in cells:
        assert not "".join(cell["source"]).endswith(";"), "nbval would not compare this cell"
        for output in cell["outputs"]:
            assert output.get("name") != "stderr"
            shown = "".join(output.get("data", {}).get("text/plain", ""))
            if shown[1:-1].isalpha() and shown.startswith("<"):
                assert "image/png" in output["data"], shown


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_links_lead_somewhere(path):
    assert not [link for link in links(path.name) if not (FOLDER / link).is_file()]


def test_the_index_holds_the_course_and_the_whole_paper():
    assert links("00_index.ipynb") == {path.name for path in NOTEBOOKS[1:]}
    assert "00_index.ipynb" in links("01_tour.ipynb")
    (text,) = sources("00_index.ipynb", "markdown")
    for part in ["Table 1", *(f"Figure {number}" for number in range(1, 6))]:
        assert f"**{part}**" in text
    names = re.findall(r"`kp\.([\w.]+)`", text)
    assert len(names) > 20
    attrgetter(*names)(kp)


def test_the_lkca15_switch_on_a_file_of_that_format(tmp_path, monkeypatch, capsys):
    north, pa_deg = "down", 230  # the file has its source at PA 310° with north up
    files = {"lkca15": [write_implane(tmp_path / "a.fits")]}
    monkeypatch.setattr(kp.datasets, "fetch", files.__getitem__)
    sample = kp.sample
    monkeypatch.setattr(kp, "sample", lambda *a, **options: sample(*a, **options | {"n_steps": 40}))
    switch, *cells = sources("11_lkca15.ipynb", "code")
    names = run([switch], {})
    assert names["USE_AUTHORS_FILE"] is False
    last = next(n for n, cell in enumerate(cells) if "ImageExplorer" in cell)
    names = run(cells[: last + 1], names | {"USE_AUTHORS_FILE": True, "NORTH": north})

    source, peak = names["fit"].companions[0], names["image"].to_dict()["peaks"][0]
    assert (source.sep_mas, source.pa_deg) == pytest.approx((83, pa_deg), abs=3)
    assert (peak["sep_mas"], peak["pa_deg"]) == pytest.approx((83, pa_deg), abs=3)
    assert "author's file" in capsys.readouterr().out


def test_your_own_files_replace_the_stand_ins(tmp_path):
    companion = kp.Companion(90, 200, 4)
    night = kp.simulate_night(
        "keck-9", kp.Observation(n_frames=4), companion, n_target_sets=1, n_calibrator_sets=1
    )
    paths = {f.role: p for f, p in zip(night, kp.write_frames(night, tmp_path), strict=True)}
    settings, *cells, _ = sources("12_your_own_data.ipynb", "code")
    mine = {
        "TARGET_FRAMES": [paths["target"]],
        "CALIBRATOR_FRAMES": [paths["calibrator"]],
        "RESULTS": tmp_path / "results",
    }
    run(cells, run([settings], {}) | mine)["temporary"].cleanup()
    (found,) = kp.fit_companions(kp.read(tmp_path / "results" / "phases.fits")).companions
    assert (found.sep_mas, found.pa_deg) == pytest.approx((90, 200), abs=4)
