"""Frames in FITS files.

A FITS image or cube enters, and `Frames` leave, or the other way round. Start with `read.py`. It
uses `find.py` to locate the images, `wcs.py` for their scale and orientation, and `angles.py` for
a cube that lists an angle for each frame. `write.py` saves frames with their description.
"""
