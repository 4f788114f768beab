"""Calibration: take the instrument's own phases out of the target's (Ireland 2013, section 4).

The `ImageSets` of a target and its calibrators enter. `KernelPhases` leave, with the errors of the
calibration in their covariance.

Start with `calibrate.py`, which sorts the sets into a `Night` and gives it to one of `nearest.py`
(section 4.1), `optimised.py` (4.2) and `poise.py` (4.3). Each applies the equations in the file of
the same name in `kpwidgets.core`. The rest goes beyond the paper: `random_errors.py`,
`outliers.py`, `free_weights.py`, `poise_errors.py`, `systematic_errors.py`, `check.py` and
`amplitudes/`, which applies the same three methods to squared visibilities once `diameters.py` has
taken out the calibrators' own size.
"""
