"""pmoired's side: `gridFit` on closure phases and squared visibilities, in one process.

The model, the grid and the prior are those of its own example for AX Cir (EX3 in the repository
amerand/PMOIRED_examples). It smears as it does by default, with a kernel across the channels. Its
``smear`` option, which samples within each channel, is over ten times slower and is left off.
"""

import numpy as np
from astropy.utils import data as astropy_data
from astropy.utils import iers
from harness import companion, serve, timed

MODEL = {"*,ud": 0.8, "*,f": 1, "c,f": 0.01, "c,x": 0, "c,y": 0, "c,ud": 0.0}
MAS_PER_MICRORADIAN = 206.265


def _read(path):
    # pmoired asks astropy for the site of an ESO telescope, which astropy would download.
    astropy_data.conf.allow_internet = False
    iers.conf.auto_download = False
    import pmoired

    data = pmoired.OI(path, verbose=False)
    data.setupFit({"obs": ["V2", "T3PHI"]})
    return data


def _resolution_mas(data):
    """Return the smallest λ/B, which is the step of the example's grid."""
    baselines = data.data[0]["OI_VIS2"].values()
    return MAS_PER_MICRORADIAN / max(np.max(baseline["B/wl"]) for baseline in baselines)


def _count_starts(east_mas, north_mas, min_sep_mas, max_sep_mas):
    sep_mas = np.hypot(*np.meshgrid(east_mas, north_mas))
    return int(np.sum((sep_mas > min_sep_mas) & (sep_mas <= max_sep_mas)))


def _thinned(axis_mas, stride, near_mas):
    """Return every `stride`-th value of an axis, among them the nearest to `near_mas`."""
    nearest = np.argmin(np.abs(axis_mas - near_mas))
    return axis_mas[nearest % stride :: stride]


def _as_range(axis_mas):
    # pmoired rounds the number of steps down, so a step a little short keeps the last value.
    return axis_mas[0], axis_mas[-1], 0.999 * (axis_mas[1] - axis_mas[0])


def search(path, max_sep_mas, stride, near_mas):
    """Time every `stride`-th row and column of the starts, and scale the time to all of them.

    Those chosen cover the field, and hold the start nearest to the east and north offsets
    `near_mas`, so that they can find what the whole grid would.
    """
    data = _read(path)
    step_mas = _resolution_mas(data)
    min_sep_mas = step_mas / 2
    axis_mas = np.linspace(-max_sep_mas, max_sep_mas, int(2 * max_sep_mas / step_mas + 1))
    east_mas = _thinned(axis_mas, stride, near_mas[0])
    north_mas = _thinned(axis_mas, stride, near_mas[1])
    separation = "np.sqrt(c,x**2+c,y**2)"

    def grid_fit():
        data.gridFit(
            {"grid": {"c,x": _as_range(east_mas), "c,y": _as_range(north_mas)}},
            model=MODEL,
            doNotFit=["*,f", "c,ud"],
            prior=[("c,f", "<", 1)],
            constrain=[(separation, "<=", max_sep_mas), (separation, ">", min_sep_mas)],
            multi=False,
            verbose=0,
        )
        return data.bestfit["best"]

    times, best = timed(grid_fit, warm_up=False, at_least=1)
    n_starts = _count_starts(axis_mas, axis_mas, min_sep_mas, max_sep_mas)
    n_timed = _count_starts(east_mas, north_mas, min_sep_mas, max_sep_mas)
    return {
        "seconds": times["seconds"] * n_starts / n_timed,
        "n_starts": n_starts,
        "n_timed": n_timed,
        "companion": companion(best["c,x"], best["c,y"], best["c,f"]),
        "diameter_mas": best["*,ud"],
    }


if __name__ == "__main__":
    serve(search)
