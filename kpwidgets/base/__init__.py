"""Small tools that every stage shares. They import nothing from the stages, and hold no science.

Start with `sky.py`, which fixes the conventions for angles and magnitudes. `errors.py` checks
arguments, `result.py` gives each result its table and plot, `jobs.py` spreads work over an
executor, and `recipe.py` records how an object was made, so that a widget can write it as code.
`repeats.py` recognises the same phases when they come twice.
"""
