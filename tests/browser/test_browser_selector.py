"""CalibratorSelector in real JupyterLab: click, and check the page and the kernel."""

import pytest

pytestmark = pytest.mark.browser
LINKED = (
    "import traitlets; import kpwidgets as kp",
    "w = kp.CalibratorSelector(); w",
    "e = kp.ContrastExplorer(subtract=True); traitlets.dlink((w, 'data'), (e, 'data')); e",
)
CURVE = "[...document.querySelectorAll('.kp-curve path.line')].map(e => e.getAttribute('d')).join()"


def test_dropping_a_calibrator_changes_a_linked_contrast_curve(open_notebook):
    with open_notebook(*LINKED, height=2200) as lab:
        lab.page.get_by_text("2 of 8 calibrator sets suspect").wait_for()
        assert not lab.scrolls_sideways()
        drawn, dmag = lab.page.evaluate(CURVE), lab.value("e.curve.dmag.tolist()")
        assert drawn

        # The last 15 dots are the unseen ones that take the clicks.
        first = lab.page.locator(".kp-timeline .dot").count() - 15
        lab.page.mouse.click(*lab.centre(".kp-timeline .dot", first + 4))
        lab.wait_until("w.roles == {'simulated_005_calibrator': None} and e.data is w.data")
        lab.page.wait_for_function(f"before => {CURVE} !== before", arg=drawn)
        assert lab.value("e.curve.dmag.tolist()") != pytest.approx(dmag, abs=1e-3)

        lab.page.get_by_text("1 of 7 calibrator sets suspect").wait_for()
        lab.click("Drop suspects")
        lab.page.get_by_text("No calibrator is suspect").wait_for()
        chi2 = lab.value("w.comparison['poise'].fit.chi2_reduced")
        assert f"{chi2:.2f}" in lab.page.inner_text(".kp-comparison")

        lab.drag(".kp-beta .noUi-handle", -30, 0)
        lab.wait_until("w.beta < 0.5 and e.data is w.data and not w.pending")
        assert lab.value("w.error") == ""
