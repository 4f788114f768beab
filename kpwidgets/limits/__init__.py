"""Limits: how faint a companion the data would have shown, and how far its errors can be trusted.

`KernelPhases` enter, or `ImageSets` where the calibration must be run again. A `ContrastCurve`
leaves, or a calibration's throughput (`Survival`), or resampled errors (`Bootstrap`).
`nulls.py` searches the calibrators themselves, to see what single stars give (`NullTests`).

Start with `contrast.py`, which chooses between the paper's σ_c (section 3.1, `sensitivity.py`) and
two methods that go beyond the paper: `chi2_ratio.py` and `injection.py`.
"""
