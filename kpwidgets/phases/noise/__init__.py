"""The errors that do not average down, and whose size only the data can tell.

Stated errors say how the noise is shaped, but on real frames they miss whatever all of a target's
sets have in common. So the whitened data is split into variance components, and the residuals give
each its own variance. `docs/noise-model.md` explains the method.

`repeats.py` finds the snapshots that measure the same thing. `patterns.py` lists the ways in which
an error can run through them, and `miscalibration.py` does so for squared visibilities.
`components.py` measures the variances and judges a source.
"""
