"""Models of the sky. A scene is a sum of components, each with a visibility.

`component.py` says what every component does. `stars.py`, `extended.py`, `ring.py` and `custom.py`
hold the components, and `scene.py` adds them up. They are evaluated at the `Frequencies` of some
data, which also give the wavelength and the time. `docs/scenes.md` is the manual.
"""
