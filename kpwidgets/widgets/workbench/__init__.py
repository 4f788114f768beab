"""`Workbench`: frames, phases or a mask design enter, and a fit, limits and an image leave.

Start with `tabs.py`, which says which of the five widgets feeds which, and keeps them up to date.
`state.py` adds starting, saving and exporting, and `inputs.py` opens what the user gives. `view.py`
is the widget, and `source.py` holds the controls above its tabs.
"""
