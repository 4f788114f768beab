"""The repair of bad pixels (Ireland 2013, section 2.5).

Cutouts enter with their known bad pixels, and leave with new values in those and in any others that
were found. Read `kpwidgets.core.bad_pixels` first, for the paper's method. Then `zero_region.py`
finds the region Z, `repair.py` solves for the pixels, and `search.py` finds the unflagged ones.
"""
