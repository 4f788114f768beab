"""Text files as editors and spreadsheets really save them.

`cells.py` takes a file's bytes to lines, cells and numbers. Start there. `mask_rows.py` finds a
mask's holes among such lines, and `filter_curve.py` recognises a filter's transmission curve.
"""
