"""An old import path, kept for users' notebooks. The code is in `prediction/refraction.py`."""

from kpwidgets.prediction.refraction import refraction_mas, refractivity  # noqa: F401
