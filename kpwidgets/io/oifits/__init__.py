"""OIFITS, the exchange format of optical interferometry. We read and write its closure phases.

The HDUs of an open file enter `read.py`, and `KernelPhases` leaves. `write.py` goes the other way.
Start with either of them. Each of the other files is one of their steps.
"""
