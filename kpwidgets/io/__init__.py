"""Readers and writers: files enter and the stages' objects leave, or the other way round.

Start at `read.py`, which finds a file's format and returns `KernelPhases`, and at `write.py`.
`extract.py` takes files of frames, or of uncalibrated phases, to image sets. Each format has a
module or a package of its own, and `docs/formats.md` describes them all. `files.py` holds what
they share: errors that name their file, and writes that cannot leave half a file.
"""
