"""Maximum-entropy images of faint flux around a star (Ireland 2013, section 4.4).

`KernelPhases` enter, and a `SkyImage` leaves.

Read kpwidgets/core/maxent.py first, which states the problem, and then `maxent` in maxent.py.
solver.py finds the image and chooses α, image_notes.py warns of images that may mislead, and
sky_image.py holds the result.
"""
