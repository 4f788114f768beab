"""Kernel-phase FITS, as XARA and jwst-kpi write it. See `docs/kernel-phase-files.md`.

Start at `read.py`, which takes a file's HDUs to `KernelPhases`. It builds on `layouts.py`, which
finds the HDUs of each of the three layouts, and `series.py`, which brings their data to one form.
`runs.py` hands uncalibrated data to the calibrations instead. `write.py` writes KPFITS v1, once
`arrange.py` has found the one kernel, and `aperture.py` the one pupil, that the format allows.
"""
