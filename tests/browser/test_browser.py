"""The widgets in real JupyterLab: act with the mouse, and check the kernel's state."""

import pytest

pytestmark = pytest.mark.browser
IMPORT = "import kpwidgets as kp"


def test_fitter_click_drag_run_stop_and_continue(open_notebook):
    with open_notebook(
        IMPORT, "w = kp.CompanionFitter(max_sep_mas=200, n_steps=100_000); w"
    ) as lab:
        assert lab.value("w.sources_are_fitted")
        assert not lab.scrolls_sideways()
        x, y = lab.centre(".kp-map image")
        lab.page.mouse.click(x - 82, y + 41)  # east is left; 165 pixels are 200 mas
        lab.wait_until("not w.sources_are_fitted")
        assert lab.value("w.sources[0].offset_mas.tolist()") == pytest.approx([100, -50], abs=4)

        lab.drag(".kp-map .dot", -4, -80, index=-1)
        lab.wait_until("w.sources[0].offset_mas[1] > 40")
        lab.click("Refine")
        lab.wait_until("w.start and w.sources_are_fitted")
        assert lab.value("w.fit.companions[0].sep_mas") == pytest.approx(120, abs=4)

        lab.click("Run")
        lab.wait_until("w.running and w.steps_taken > 50")  # the kernel answers meanwhile
        lab.click("Stop")
        lab.wait_until("not w.running")
        stopped_at = lab.value("len(w.posterior.chain)")
        lab.page.wait_for_selector(".kp-picture:visible")
        lab.click("Continue")
        lab.wait_until(f"w.steps_taken > {stopped_at}")
        lab.click("Stop")
        lab.wait_until(f"len(w.posterior.chain) > {stopped_at}")

        lab.page.fill(".kp-path input", "absent.fits")
        lab.click("Open")
        assert "No such file" in lab.page.inner_text(".kp-error")


def test_explorer_drag_and_slider(open_notebook):
    with open_notebook(IMPORT, "w = kp.ContrastExplorer(subtract=True); w", theme="Dark") as lab:
        assert lab.value("[w.min_sep_mas, w.max_sep_mas]") == [None, None]
        assert not lab.scrolls_sideways()
        state = "[w.test_companion.sep_mas, w.test_companion.dmag, w.test_sigma]"
        sep_mas, dmag, sigma = lab.value(state)
        lab.drag(".kp-curve .dot", -60, 70)
        lab.wait_until(f"w.test_companion.dmag > {dmag + 1}")
        assert lab.value(state)[0] < sep_mas - 30
        assert lab.value(state)[2] < sigma / 2

        deepest = lab.value("w.curve.dmag.max()")
        lab.drag(".kp-sigma .noUi-handle", 35, 0)
        lab.wait_until(f"w.sigma > 6 and w.curve.dmag.max() < {deepest - 0.2}")

        lab.page.locator(".kp-method select").select_option("Injection")
        lab.page.get_by_text("A blind search recovers 90%").wait_for()
        assert not lab.page.is_visible(".kp-sigma")
        lab.page.fill(".kp-completeness input", "0.5")
        lab.page.keyboard.press("Enter")
        lab.page.get_by_text("A blind search recovers 50%").wait_for()
        assert lab.value("w.error") == ""
