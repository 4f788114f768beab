"""The calibration of squared visibilities, which goes beyond the paper.

An instrument adds to a star's phases, and multiplies its amplitudes. So it adds to ln V², and the
methods for phases serve for that logarithm as they are. Start with `calibration.py`, for which
`log_sets.py` makes image sets of ln V², and `conversion.py` turns the answer back into V².
"""
