"""`CalibratorSelector`: a night's image sets enter, and calibrated phases leave.

Start with `state.py`, which calls `kpwidgets.calibration`. `comparison.py` tries every method in
the background. `view.py` lays out the plots of `panels.py` and the tables of `tables.py`.
"""
