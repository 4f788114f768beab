"""Posteriors: mcmc.py runs the chain, with the moves of mcmc_moves.py, and gives a Posterior."""
