"""`MaskDesigner`: a mask and observing conditions enter, and a predicted contrast curve leaves.

Start with `state.py`, which holds the settings and asks `kpwidgets.prediction` for the results. It
builds on `edits.py` (moving holes, undo), `search.py` (the optimiser's thread) and `defaults.py`.
`view.py` is the widget. Its controls are in `toolbar.py` and `controls.py`, its charts in
`panels.py`, and its text in `readouts.py`.
"""
