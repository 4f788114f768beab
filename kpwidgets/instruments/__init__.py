"""What we know of each instrument: its pupils, its filters and the meaning of its FITS headers.

A preset's name enters `presets.py` and a `Pupil` leaves. A header enters `headers.py` and `Facts`
about its frames leave. Start with `pupils.toml`, which gives each number with its source.
"""
