"""Maximum-entropy images of faint flux around a star (Ireland 2013, section 4.4).

`KernelPhases` enter, and a `SkyImage` leaves.

Read kpwidgets/core/maxent.py first, which states the problem, and then `maxent` in maxent.py.
canvas.py holds the pixels, solver.py finds the image of phases, and alpha_search.py chooses α.
image_notes.py warns of images that may mislead, and sky_image.py holds the result.

Data with amplitudes takes another route from the canvas: with_amplitudes.py sets up the problem,
exact_model.py gives the visibilities of the pixels, and exact_solver.py finds the image.
"""
