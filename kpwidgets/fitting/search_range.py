"""The ring of sky in which companions are sought, and the grid that covers it."""

from dataclasses import dataclass

import numpy as np

from kpwidgets.base.errors import InputError, check_number, check_positive
from kpwidgets.phases.kernel_phases import KernelPhases, check_data

MAX_GRID_POINTS = 4_000_000
MAX_GRID_WORK = 5e10  # grid points times spatial frequencies: a few minutes
_LARGEST_DEFAULT_RESOLUTIONS = 25
_LARGEST_TELESCOPE_M = 40.0


@dataclass(frozen=True)
class SearchRange:
    """A range of separations, with the data's λ/B."""

    min_sep_mas: float
    max_sep_mas: float
    resolution_mas: float

    @property
    def precision(self) -> type[np.floating]:
        """For maps. Single is several times faster, but cannot hold the tiny signal close in."""
        return np.float32 if self.min_sep_mas > self.resolution_mas / 20 else np.float64

    def axis_mas(self, per_resolution: float, at_least: int = 20) -> np.ndarray:
        """Return a grid axis through the star, with `at_least` steps on each side."""
        steps = max(int(np.ceil(self.max_sep_mas / self.resolution_mas * per_resolution)), at_least)
        return self.max_sep_mas * (np.arange(-steps, steps + 1) / steps)

    def cover(self, axis_mas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a [north, east] mask of the pixels that touch the ring, and their offsets.

        A pixel whose centre is just outside is moved onto the edge, so a thin ring has no gaps.
        The second half of the offsets is the first, reversed and mirrored through the star.
        """
        margin_mas, squared = 0.71 * (axis_mas[1] - axis_mas[0]), axis_mas**2
        inner_mas = max(self.min_sep_mas - margin_mas, 1e-9 * self.max_sep_mas)
        touches = (squared >= inner_mas**2 - squared[:, None]) & (
            squared <= (self.max_sep_mas + margin_mas) ** 2 - squared[:, None]
        )
        north, east = np.divmod(np.flatnonzero(touches)[: touches.sum() // 2], len(axis_mas))
        offsets = np.column_stack([axis_mas[east], axis_mas[north]])
        sep_mas = np.sqrt(squared[east] + squared[north])
        offsets *= (np.clip(sep_mas, self.min_sep_mas, self.max_sep_mas) / sep_mas)[:, None]
        offsets = offsets.astype(self.precision)
        return touches, np.concatenate([offsets, -offsets[::-1]])


def default_max_sep_mas(data: KernelPhases) -> float:
    """Return the radius out to which the baselines and the bandwidth let the data see.

    Bandwidth washes out the longest fringe at λ²/(B·Δλ). Behind one telescope the field also ends
    near λ over the shortest baseline, as no hole is wider than that, and where the window on the
    frames halves a source's light.
    """
    white = check_data(data)
    frequency = np.linalg.norm(white.uv_per_mas, axis=1)
    limits_mas = [_LARGEST_DEFAULT_RESOLUTIONS * data.resolution_mas]
    if white.smears:
        longest = frequency > 0.7 * frequency.max()
        smearing = np.median((frequency * white.relative_bandwidth)[longest])
        limits_mas.append(1 / max(smearing, 1e-300))
    if white.dims:
        a, b = white.dimming.min(axis=0)
        limits_mas.append(np.sqrt(2 * np.log(2) / (a + np.sqrt(a**2 + 4 * b * np.log(2)) + 1e-300)))
    if max(np.linalg.norm(s.uv_m, axis=1).max() for s in data.snapshots) < _LARGEST_TELESCOPE_M:
        limits_mas.append(1 / frequency[frequency > 0].min())
    return float(max(min(limits_mas), 2 * data.resolution_mas))


def choose_range(
    data: KernelPhases, min_sep_mas: float | None, max_sep_mas: float | None
) -> SearchRange:
    """Check a range of separations and fill in its defaults: λ/4B to `default_max_sep_mas`."""
    white, resolution_mas = check_data(data), data.resolution_mas
    inner_mas, outer_mas = resolution_mas / 4, default_max_sep_mas(data)
    if min_sep_mas is not None:
        inner_mas = check_number("min_sep_mas", min_sep_mas, 0)
    if max_sep_mas is not None:
        outer_mas = check_positive("max_sep_mas", max_sep_mas)
    # Closer than this, the signal (cubic in the separation) is lost in rounding.
    inner_mas = max(inner_mas, resolution_mas / 100)
    if inner_mas >= outer_mas:
        inner, outer = (
            " (the default)" if given is None else "" for given in (min_sep_mas, max_sep_mas)
        )
        raise InputError(
            f"The range of separations is empty: it starts at {inner_mas:.4g} mas{inner} and ends "
            f"at {outer_mas:.4g} mas{outer}. Give a maximum above the minimum, in milliarcseconds."
        )
    most_points = min(MAX_GRID_POINTS, MAX_GRID_WORK / white.n_uv)
    largest_mas = np.sqrt(most_points) / 16 * resolution_mas
    if outer_mas > largest_mas:
        raise InputError(
            f"A maximum separation of {outer_mas:.4g} mas is {outer_mas / resolution_mas:.4g} λ/B, "
            f"beyond the limit of {most_points:,.0f} grid points for this data. "
            f"Keep it under {largest_mas:.4g} mas."
        )
    return SearchRange(inner_mas, outer_mas, resolution_mas)
