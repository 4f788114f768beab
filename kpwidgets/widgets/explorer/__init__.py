"""`ContrastExplorer`: calibrated phases enter, and their contrast curves leave.

Start with `state.py`, which calls `kpwidgets.limits`. `injection.py` runs injection and recovery
in the background, and `view.py` draws the results.
"""
