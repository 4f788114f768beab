"""ImageExplorer in real JupyterLab: drag, and check the page and the kernel."""

import pytest

pytestmark = pytest.mark.browser
CELLS = ("import kpwidgets as kp", "w = kp.ImageExplorer(); w")
PICTURE = "document.querySelector('.kp-image image').href.baseVal"


def test_the_sliders_remake_the_image(open_notebook):
    with open_notebook(*CELLS) as lab:
        lab.page.get_by_text("α gives a reduced χ² of 1").wait_for()
        assert not lab.scrolls_sideways()
        assert lab.value("[w.alpha, w.field_mas, w.prior_flux]") == [None, None, 0.02]

        drawn = lab.page.evaluate(PICTURE)
        lab.drag(".kp-field_mas .noUi-handle", -25, 0)
        lab.wait_until("w.image.field_mas < 450")
        lab.page.wait_for_function(f"before => {PICTURE} !== before", arg=drawn)
        lab.drag(".kp-prior_flux .noUi-handle", -30, 0)
        lab.wait_until("w.prior_flux < 0.01")
        assert lab.value("w.alpha") is None

        lab.drag(".kp-alpha .noUi-handle", 40, 0, steps=40)
        lab.wait_until("w.alpha and w.image.chi2_reduced > 2")
        lab.page.get_by_text("α set by hand").wait_for()

        lab.page.locator(".kp-find input").click()
        lab.wait_until("w.alpha is None and abs(w.image.chi2_reduced - 1) < 1e-3")
        lab.page.locator(".kp-sources select").select_option("1")
        lab.wait_until("w.fit is not None")
        assert lab.value("w.error") == ""
