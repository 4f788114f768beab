"""Masks and full apertures, and the baselines and kernel phases that they form.

A list of holes or a `Telescope` enters. Baselines and the paper's matrices A, K and T leave.
Start with `pupil.py`. Its `Pupil` inherits its geometry, and the methods that rotate, scale and
mirror it, from `aperture.py`. `fourier.py` measures a pupil's fringes in an image.
"""
