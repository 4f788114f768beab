"""Closure and kernel phases with their errors, and what a model gives in them.

Tables of phases enter, from a file or from a calibration. `KernelPhases` leaves: independent
observables with their covariance, which every fit, limit and image takes. Start with
`kernel_phases.py`. Then read `blocks.py` for what it holds, `whitening.py` for how χ² is computed,
and `point_sources.py` and `scene_phases.py` for the models.
"""
