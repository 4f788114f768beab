"""Fit any scene. `model.py` frees some of its parameters, for a descent or a Markov chain."""
