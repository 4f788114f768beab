"""The squared visibilities of an image set, which go beyond the paper.

Start with `measure.py`, which divides the power of each fringe by the square of the flux. Noise
adds to both, and `noise_power.py` finds by how much. `squared_visibilities.py` holds the result.
`imported.py` makes the same of what another program extracted.
"""
