"""Seek companions beside a star that is more than a point, and check a fit against amplitudes.

`single.py` fits the star alone. `pairs.py` searches for companions beside it, or beside any other
scene, and then fits everything together. `check.py` uses both to judge a fit of the phases alone.
`rivals.py` tries what else could explain the data. `docs/amplitudes.md` explains the method.
"""
