"""MaskDesigner in real JupyterLab: drag with the mouse, and check the page and the kernel."""

import numpy as np
import pytest

pytestmark = pytest.mark.browser
IMPORT = "import kpwidgets as kp"
HOLES = ".kp-pupil .dot"
PX_PER_M = 356 / (1.04 * 10.95)  # the chart's side, over Keck's diameter with a margin
# Where the page shows the baselines, and the paths of the curves.
DRAWN = """[['.kp-uv .object_grp', 'transform'], ['.kp-curve path.line', 'd']].map(
    ([what, key]) => [...document.querySelectorAll(what)].map(e => e.getAttribute(key)))"""
# The curve has moved, and so have the hole's 8 baselines and their negatives, but no others.
HAS_FOLLOWED = f"""([uv, curves]) => {{
    const [uvNow, curvesNow] = {DRAWN};
    return uvNow.filter((at, k) => at !== uv[k]).length === 16
        && curvesNow.at(-2) !== curves.at(-2);
}}"""


def test_the_uv_plot_and_the_curve_follow_a_dragged_hole(open_notebook):
    with open_notebook(IMPORT, "w = kp.MaskDesigner(); w") as lab:
        assert not lab.scrolls_sideways()
        lab.page.mouse.click(*np.add(lab.centre(HOLES, 2), 4))
        lab.wait_until("w.selected == 2 and not w._is_dragging")
        assert lab.value("w.pupil.name") == "keck-9"  # a click moves nothing
        start_m = np.array(lab.value("w.pupil.holes_m.tolist()"))
        before = lab.page.evaluate(DRAWN)

        x, y = lab.centre(HOLES, 2)
        lab.page.mouse.move(x, y)
        lab.page.mouse.down()
        lab.page.mouse.move(x + 3 * PX_PER_M, y - 0.2 * PX_PER_M, steps=10)
        # The pupil and the page follow while the button is still down.
        lab.wait_until(f"w.pupil.holes_m[2, 0] > {start_m[2, 0] + 2.9}")
        lab.page.wait_for_function(HAS_FOLLOWED, arg=before)
        lab.page.mouse.up()
        lab.wait_until("not w._is_dragging")
        lab.page.locator(".kp-big", has_text=f"{lab.value('w.dmag'):.2f}").wait_for()
        moved_m = lab.value("w.pupil.holes_m.tolist()") - start_m
        assert moved_m[2] == pytest.approx([3, 0.2], abs=0.06)

        lab.click("Undo")
        lab.wait_until("w.pupil.name == 'keck-9'")
        lab.drag(HOLES, 55, -55, index=8)  # into the central shadow
        lab.page.get_by_text("1 hole off the mirror").wait_for()

        lab.page.click(".kp-snap input")
        lab.wait_until("w.snap")
        lab.drag(HOLES, 40, -85, index=8)
        lab.wait_until("(w.pupil.telescope.snap(w.pupil.holes_m[8]) == w.pupil.holes_m[8]).all()")
        assert lab.value("w.error") == ""


def test_a_fast_drag_builds_no_backlog_and_optimise_stops(open_notebook):
    slow = "w.observe(lambda _: (steps.append(1), time.sleep(0.5)), 'pupil')"
    cell = f"import time; steps = []; w = kp.MaskDesigner('keck-18'); {slow}; w"
    with open_notebook(IMPORT, cell, theme="Dark") as lab:
        x_m = lab.value("w.pupil.holes_m[2, 0]")
        lab.drag(HOLES, 2 * PX_PER_M, 0, index=2, steps=60)
        lab.wait_until(f"abs(w.pupil.holes_m[2, 0] - {x_m + 2}) < 0.06 and not w._is_dragging")
        assert lab.value("len(steps)") < 30
        lab.page.wait_for_timeout(1500)
        assert lab.value("w.pupil.holes_m[2, 0]") == pytest.approx(x_m + 2, abs=0.06)

        lab.click("Optimise")
        lab.wait_until("w.running and w.progress > 0")
        lab.click("Stop")
        lab.wait_until("not w.running")
        assert lab.value("[w.progress < 1, w.error]") == [True, ""]
