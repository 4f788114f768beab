"""The Workbench in JupyterLab and under Voilà, from uploaded files to a downloaded result."""

import json
import urllib.request
from pathlib import Path

import pytest
from astropy.table import Table
from jupyterlab_driver import voila

import kpwidgets as kp

pytestmark = pytest.mark.browser


def shows(lab, text):
    """Wait until the text is visible on the page."""
    lab.page.get_by_text(text).locator("visible=true").first.wait_for()


def exported(lab, name, folder):
    """Export from the Workbench's own row, and return the file that the browser is given."""
    row = lab.page.locator(".kp-whole")
    row.locator(".kp-export input").fill(name)
    row.get_by_text("Export", exact=True).click()
    with lab.page.expect_download() as download:
        row.locator(f"a[download='{name}']").click()
    download.value.save_as(folder / name)
    return folder / name


def test_from_uploaded_frames_through_every_tab_to_an_export(open_notebook, tmp_path):
    truth = kp.Companion(110, 200, 4.5), kp.Companion(150, 60, 5)
    conditions = kp.Observation(n_frames=8, frame_pixels=64, pixel_scale_mas=20, photons_per_m2=1e6)
    how = {"n_target_sets": 3, "n_calibrator_sets": 4, "progress": False}
    for number, frames in enumerate(kp.simulate_night("keck-9", conditions, truth, **how)):
        kp.write_frames(frames, tmp_path / f"{frames.role}_{number}.fits")

    with open_notebook("import kpwidgets as kp", "w = kp.Workbench(); w", height=2000) as lab:
        shows(lab, "MaskDesigner")
        assert not lab.scrolls_sideways()
        lab.click("Frames")
        shows(lab, "Extract")
        for role, label, count in [("target", "Target", 3), ("calibrator", "Calibrators", 4)]:
            lab.upload(sorted(tmp_path.glob(f"{role}*")), beside=label)
            lab.page.get_by_placeholder(f"{count} uploaded").wait_for()
        lab.click("Extract")
        shows(lab, "3 target and 4 calibrator sets")

        lab.show_tab("Fit")
        shows(lab, "Fit: up to date")
        lab.click("Add")
        shows(lab, "1 → 2")
        lab.drag(".kp-map .dot", 6, 5, index=-1)
        shows(lab, "Placed at")
        assert lab.value("w.fitter.selected") == 1
        lab.click("Refine")
        lab.wait_until("w.fitter.start and w.fitter.sources_are_fitted")
        lab.show_tab("Limits")
        shows(lab, "Test companion")
        assert lab.value("len(w.explorer.curve.subtracted)") == 2
        lab.show_tab("Image")
        shows(lab, "ImageExplorer")
        assert not lab.scrolls_sideways()

        lab.show_tab("Calibrators")
        lab.page.locator(".kp-method select:visible").select_option(index=1)
        for tab in ("Fit", "Limits", "Image"):
            shows(lab, f"{tab} (stale)")
        table = Table.read(exported(lab, "result.ecsv", tmp_path))
        shows(lab, "Fit: up to date")
        assert list(table["pa_deg"]) == pytest.approx([c.pa_deg for c in truth], abs=3)
        assert list(table["dmag"]) == lab.value("[c.dmag for c in w.fitter.fit.companions]")
        assert lab.value("[w.error, w.fitter.data is w.selector.data]") == ["", True]


def test_the_page_under_voila(needs_chromium, tmp_path):
    data = kp.datasets.simulated_binary(90, 140)
    kp.write(data, tmp_path / "binary.fits")
    with voila(tmp_path) as app:
        shows(app, "MaskDesigner")
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(app.page.url.partition("?")[0], timeout=30) as without_token:
            assert "/login" in without_token.url
        app.click("Files of phases")
        app.upload([tmp_path / "binary.fits"], beside="File")
        shows(app, "CompanionFitter")
        table = Table.read(exported(app, "result.ecsv", tmp_path))
        assert table["sep_mas"][0] == pytest.approx(kp.fit_companions(data).companions[0].sep_mas)

        saved = exported(app, "state.json", tmp_path)
        state = json.loads(saved.read_text())
        assert Path(state["source"]["args"][0][0]) == Path("uploads/binary.fits")
        saved.write_text(json.dumps({**state, "tab": "limits"}))
        app.upload([saved], beside="Export to")
        shows(app, "Test companion")
