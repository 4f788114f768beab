"""From a table of closure phases to independent observables.

`table.py` finds the usable values and their correlations, `triangles.py` finds the baselines that
the triangles share, and `blocks.py` makes the snapshots.
"""
