"""The posterior of any fit.

Start at `Sampler` in mcmc.py. It takes a fit's free parameters (free_parameters.py), bounds them
(priors.py), moves its walkers (mcmc_moves.py) and gives a `Posterior` (posterior.py).
sample.py runs one to its end.
"""
