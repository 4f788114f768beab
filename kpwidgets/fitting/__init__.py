"""Fit models to calibrated phases: point sources, rings, or a visibility function of your own.

`KernelPhases` enter. A `CompanionFit`, a `ModelFit` or a `Posterior` leaves.

Start at `fit_companions` in companions.py. It chooses a range (search_range), maps Δχ² over it
(detection_map), refines the peaks (search, least_squares), adds further sources (joint_search,
bright_starts) and finds the significance (false_alarm). mcmc.py samples the posterior about such a
fit. model_fit.py and ring.py fit extended sources.

Inside this package a source is the three numbers (sep_mas, pa_deg, dmag). A model is an array of
shape (n_sources, 3), and a batch of models has shape (n_models, n_sources, 3).
"""
