"""Fit any scene.

Start at `fit_scene` in fit.py. It turns the user's bounds (bounds.py) into a `SceneModel`
(model.py), finds its least χ² (blind_search.py) and returns a `ModelFit` (model_fit.py).
one_component.py holds `fit_model` and `fit_ring`, which call it.
"""
