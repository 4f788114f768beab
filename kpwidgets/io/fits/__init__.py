"""What all our FITS formats share, on top of astropy.

`open.py` takes a path, checks that the file is whole, and gives its HDUs. Start there. `cards.py`
reads and writes header cards, and `tables.py` builds binary tables.
"""
