"""Photograph the widgets in real JupyterLab, for the manual: ``screenshots.py [NAME...]``."""

import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "tests" / "support"))
from jupyterlab_driver import jupyterlab  # noqa: E402

TWO_SOURCES = "kp.datasets.simulated_binary().inject(kp.Companion(170, 250, 5.3))"
SHOTS = {
    "fitter": ("Light", "kp.CompanionFitter()"),
    "sources": ("Light", f"kp.CompanionFitter({TWO_SOURCES}, n_companions=2)"),
    "posterior": ("Dark", "fitter = kp.CompanionFitter(); fitter.run(wait=True); fitter"),
    "explorer": ("Light", "kp.ContrastExplorer(subtract=True, distance_pc=140)"),
    "selector": ("Light", "s = kp.CalibratorSelector(selected=4); s.drop(10); s.wait(); s"),
    "imager": ("Light", "kp.ImageExplorer()"),
    "workbench": (
        "Light",
        "b = kp.Workbench(tab='limits'); b.tab = 'fit'; b.selector.drop('Calibrator 3'); b",
    ),
    "designer": (
        "Light",
        "d = kp.MaskDesigner(); d.set_conditions(photons_per_m2=1e7); d.move_hole(2, 1.0, 2.9); d",
    ),
}

with tempfile.TemporaryDirectory() as folder, jupyterlab(Path(folder)) as open_notebook:
    for name in sys.argv[1:] or SHOTS:
        theme, code = SHOTS[name]
        path = ROOT / "docs" / "images" / f"{name}.png"
        with open_notebook("import kpwidgets as kp", code, theme=theme) as notebook:
            notebook.screenshot(path)
