"""From frames to uncalibrated phases.

`Frames` enter: the images of one star. An `ImageSet` leaves: the closure or kernel phases of each
frame, ready for the calibration. Start with `extract.py`, which calls `cleaning.py` to cut out the
star and repair its bad pixels, and then takes the Fourier phases. `amplitudes/` adds the squared
visibilities.

Phases that another program extracted enter as `ImportedPhases`, and `common_observables.py` makes
image sets of them too.
"""
