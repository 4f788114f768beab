"""Squared visibilities, which `KernelPhases` holds beside the phases.

They are blocks like any other. By default they are set aside, and only check a fit of the phases.
`docs/amplitudes.md` explains how they are used.
"""
