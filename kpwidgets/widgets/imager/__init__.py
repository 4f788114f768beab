"""`ImageExplorer`: calibrated phases enter, and a maximum-entropy image leaves.

Start with `state.py`, which holds the settings and asks `kpwidgets.imaging` for the image.
`view.py` is the widget, with its sliders and its two panels.
"""
