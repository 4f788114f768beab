"""`CompanionFitter`: calibrated phases enter, and a fit of companions and its posterior leave.

Start with `state.py`, which holds the settings and asks `kpwidgets.fitting` for the fit. It builds
on `chain.py`, which runs the Markov chain in a thread. `view.py` is the widget. Its charts are in
`panels.py`, and the controls and plots of the chain are in `chain_panel.py`.
"""
