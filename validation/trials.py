"""Run seeded trials on all cores, and print rates with their counting errors."""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np


def run_trials(trial, n_trials, first_seed=0):
    """Return ``trial(seed)`` for each seed, as an array."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", TQDM_DISABLE="1")
    with ProcessPoolExecutor(
        mp_context=multiprocessing.get_context("spawn"),
        initializer=warnings.simplefilter,
        initargs=("ignore",),
    ) as pool:
        seeds = range(first_seed, first_seed + n_trials)
        return np.array(list(pool.map(trial, seeds, chunksize=n_trials // 50 + 1)))


def rate(hits):
    """Format the share of hits, (n_trials, ...), with its error from the scatter of the trials."""
    by_trial = np.reshape(hits, (len(hits), -1)).mean(axis=1)
    return f"{100 * by_trial.mean():.1f} ± {100 * by_trial.std() / np.sqrt(len(hits)):.1f}%"


def pulls(found, true):
    """Return (found − true)/error for separation, position angle and dmag."""
    return [
        (found.sep_mas - true.sep_mas) / found.sep_err_mas,
        ((found.pa_deg - true.pa_deg + 180) % 360 - 180) / found.pa_err_deg,
        (found.dmag - true.dmag) / found.dmag_err,
    ]
