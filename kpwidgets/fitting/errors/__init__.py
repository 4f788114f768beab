"""What a fit's residuals say about the errors. Every fit, posterior and limit goes through here.

`scaling.py` scales the stated errors to the variance components that the residuals show
(`kpwidgets.phases.noise`). `map_scatter.py` checks them against the data's own map, and
`spectra.py` against errors that the channels share.
`final_weights.py` applies both to the fit that is reported. `verdict.py` then says whether a
companion is claimed, and why.
"""
