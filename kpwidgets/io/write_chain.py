"""Write a chain as NumPy arrays with their names. Nothing in the file is pickled."""

import json
from pathlib import Path

import numpy as np

from kpwidgets.fitting.posterior import Posterior

FORMAT = "kpwidgets chain"
VERSION = 1


def write_chain(posterior: Posterior, path: Path) -> None:
    """Write the chain, the samples after burn-in, and the settings as JSON."""
    with path.open("wb") as stream:  # given a name, NumPy would add an ending to it
        np.savez_compressed(
            stream,
            format=FORMAT,
            version=VERSION,
            names=posterior.names,
            chain=posterior.chain,
            n_burn=posterior.n_burn,
            samples=posterior.samples,
            simulated=bool(posterior.simulated),
            about=json.dumps(posterior.to_dict()),
        )
