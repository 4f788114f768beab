"""From a pupil's field and a scene to an image with no noise, for the simulator.

Start with `fourier_optics.py`. `scene_light.py` gives it the visibility of any scene.
"""
