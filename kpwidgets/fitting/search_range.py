"""The annulus of sky in which companions are sought, and the grid that covers it."""

from dataclasses import dataclass

import numpy as np

from kpwidgets.base.errors import InputError, check_number, check_positive
from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.phases.binning import n_uv_after_binning
from kpwidgets.phases.blocks import is_single_telescope
from kpwidgets.phases.kernel_phases import KernelPhases, check_data
from kpwidgets.phases.whitening import Whitened

MAX_GRID_POINTS = 4_000_000  # bounds the memory of a search
MAX_GRID_WORK = 5e10  # grid points times spatial frequencies: a few minutes
# The size of a grid is estimated with this many points per λ/B, a little above the map's own.
_BUDGETED_POINTS_PER_RESOLUTION = 8

# The default outer radius is what the data can see, but it is kept to a search of a few seconds:
# between these multiples of λ/B, by this much work. It is never under the last multiple.
_DEFAULT_RESOLUTIONS_RANGE = (25, 64)
_DEFAULT_GRID_WORK = 6e9
_SMALLEST_DEFAULT_RESOLUTIONS = 2
# The bandwidth smearing is judged on baselines longer than this share of the longest.
_LONG_BASELINE_SHARE = 0.7
_HALF_DIAGONAL_PIXELS = 0.71  # from the centre of a pixel to its corner, rounded up


@dataclass(frozen=True)
class SearchRange:
    """A range of separations from the star.

    Parameters
    ----------
    min_sep_mas, max_sep_mas : float
        The inner and outer radius.
    resolution_mas : float
        The data's λ/B, which sets the step of a grid.
    """

    min_sep_mas: float
    max_sep_mas: float
    resolution_mas: float

    @property
    def precision(self) -> type[np.floating]:
        """The floating-point type in which maps are computed.

        Single precision is several times faster, but cannot hold the tiny signal inside λ/20B.
        """
        if self.min_sep_mas > self.resolution_mas / 20:
            return np.float32
        return np.float64

    def axis_mas(self, per_resolution: float, at_least: int = 20) -> np.ndarray:
        """Return the axis of a square grid that is centred on the star and spans the range.

        Parameters
        ----------
        per_resolution : float
            The least number of steps per λ/B.
        at_least : int, default 20
            The least number of steps on each side of the star.

        Returns
        -------
        ndarray, shape (2 * n_steps + 1,)
            Evenly spaced offsets from −`max_sep_mas` to `max_sep_mas`.
        """
        n_steps = int(np.ceil(self.max_sep_mas / self.resolution_mas * per_resolution))
        n_steps = max(n_steps, at_least)
        return self.max_sep_mas * (np.arange(-n_steps, n_steps + 1) / n_steps)

    def cover(self, axis_mas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pixels of a grid that touch the annulus.

        A pixel whose centre is just outside is moved onto the edge, so a thin annulus has no gaps.

        Parameters
        ----------
        axis_mas : ndarray, shape (n,)
            The grid's axis, symmetric about the star.

        Returns
        -------
        touches : ndarray of bool, shape (n, n)
            Whether each pixel touches the annulus, indexed [north, east].
        offsets_mas : ndarray, shape (n_points, 2)
            Those pixels' positions east and north, in `precision`. The second half is the first,
            reversed and mirrored through the star.
        """
        margin_mas = _HALF_DIAGONAL_PIXELS * (axis_mas[1] - axis_mas[0])
        # The inner radius stays above zero, which leaves out the star's own pixel.
        inner_mas = max(self.min_sep_mas - margin_mas, 1e-9 * self.max_sep_mas)
        outer_mas = self.max_sep_mas + margin_mas
        axis_mas2 = axis_mas**2
        beyond_inner = axis_mas2 >= inner_mas**2 - axis_mas2[:, None]
        within_outer = axis_mas2 <= outer_mas**2 - axis_mas2[:, None]
        touches = beyond_inner & within_outer

        first_half = np.flatnonzero(touches)[: touches.sum() // 2]
        north, east = np.divmod(first_half, len(axis_mas))
        offsets = np.column_stack([axis_mas[east], axis_mas[north]])
        sep_mas = np.sqrt(axis_mas2[east] + axis_mas2[north])
        offsets *= (np.clip(sep_mas, self.min_sep_mas, self.max_sep_mas) / sep_mas)[:, None]
        offsets = offsets.astype(self.precision)
        return touches, np.concatenate([offsets, -offsets[::-1]])


def visible_radius_mas(data: KernelPhases, on_any_baseline: bool = False) -> float:
    """Return the radius out to which the apertures and the bandwidth let the data see.

    Bandwidth smearing washes out a baseline's fringes at λ²/(B·Δλ). An array's field also ends at
    λ/D for telescopes of diameter D, if the file gives that. Behind one telescope it ends near λ
    over the shortest baseline, as no hole is wider than that, and where the window on the frames
    halves a source's light.

    Parameters
    ----------
    data : KernelPhases
        The data to be searched.
    on_any_baseline : bool, default False
        Whether fringes on the shortest baselines are enough. By default the longest need them.

    Returns
    -------
    float
        The least of those radii in mas, and at least 2 λ/B. It may be infinite.
    """
    white = check_data(data)
    frequency_per_mas = np.linalg.norm(white.uv_per_mas, axis=1)
    lowest_per_mas = frequency_per_mas[frequency_per_mas > 0].min()
    limits_mas = [np.inf]
    if white.is_windowed:
        limits_mas.append(_half_light_radius_mas(white))

    judged = frequency_per_mas > _LONG_BASELINE_SHARE * frequency_per_mas.max()
    if is_single_telescope(data.snapshots):
        limits_mas.append(1 / lowest_per_mas)
    else:
        if on_any_baseline:
            judged = frequency_per_mas < lowest_per_mas / _LONG_BASELINE_SHARE
        apertures_m = [origin.get("aperture_m") for origin in data.meta.get("joined", [data.meta])]
        if all(apertures_m):
            limits_mas.append(white.wavelength_um.max() * 1e-6 / min(apertures_m) / RAD_PER_MAS)

    smearing_per_mas = np.median((frequency_per_mas * white.relative_bandwidth)[judged])
    if smearing_per_mas > 0:
        limits_mas.append(1 / smearing_per_mas)
    return float(max(min(limits_mas), _SMALLEST_DEFAULT_RESOLUTIONS * data.resolution_mas))


def default_max_sep_mas(data: KernelPhases) -> float:
    """Return `visible_radius_mas`, or less if a search of that would take more than seconds."""
    visible_mas = visible_radius_mas(data)
    least_mas, most_mas = np.multiply(_DEFAULT_RESOLUTIONS_RANGE, data.resolution_mas)
    if visible_mas <= least_mas:
        return visible_mas
    wanted_mas = min(visible_mas, most_mas)
    affordable_mas = _largest_mas(data, wanted_mas, _DEFAULT_GRID_WORK)
    return float(min(wanted_mas, max(affordable_mas, least_mas)))


def furthest_sep_mas(data: KernelPhases) -> float:
    """Return how far a search may look when nothing in the default range fits well."""
    wanted_mas = visible_radius_mas(data, on_any_baseline=True)
    return min(wanted_mas, _largest_mas(data, wanted_mas, MAX_GRID_WORK))


def _largest_mas(data: KernelPhases, wanted_mas: float, most_work: float) -> float:
    """Return the radius of the largest grid for this work, with the channels that one needs."""
    mas_per_side = data.resolution_mas / _BUDGETED_POINTS_PER_RESOLUTION / 2
    by_memory_mas = mas_per_side * np.sqrt(MAX_GRID_POINTS)
    n_uv = n_uv_after_binning(check_data(data), min(wanted_mas, by_memory_mas))
    return float(min(by_memory_mas, mas_per_side * np.sqrt(most_work / n_uv)))


def _half_light_radius_mas(white: Whitened) -> float:
    """Return the radius r at which the widest window's throughput, exp(−a·r² − b·r⁴), is ½."""
    a, b = white.dimming.min(axis=0)
    # This form of the quadratic's root also holds when b is 0.
    return np.sqrt(2 * np.log(2) / (a + np.sqrt(a**2 + 4 * b * np.log(2)) + 1e-300))


def choose_range(
    data: KernelPhases, min_sep_mas: float | None, max_sep_mas: float | None
) -> SearchRange:
    """Check a range of separations and fill in its defaults.

    Parameters
    ----------
    data : KernelPhases
        The phases to be searched.
    min_sep_mas : float or None
        The inner radius. None gives λ/4B, and a value under λ/100B is raised to that.
    max_sep_mas : float or None
        The outer radius. None gives `default_max_sep_mas`.

    Returns
    -------
    SearchRange
        The range to search.

    Raises
    ------
    InputError
        If the range is empty, or its grid would be too large.
    """
    check_data(data)
    resolution_mas = data.resolution_mas
    inner_mas = resolution_mas / 4
    if min_sep_mas is not None:
        inner_mas = check_number("min_sep_mas", min_sep_mas, 0)
    if max_sep_mas is None:
        outer_mas = default_max_sep_mas(data)
    else:
        outer_mas = check_positive("max_sep_mas", max_sep_mas)
    # Closer than this, the signal (cubic in the separation) is lost in rounding.
    inner_mas = max(inner_mas, resolution_mas / 100)

    if inner_mas >= outer_mas:
        inner_origin = " (the default)" if min_sep_mas is None else ""
        outer_origin = " (the default)" if max_sep_mas is None else ""
        raise InputError(
            f"The range of separations is empty: it starts at {inner_mas:.4g} mas{inner_origin} "
            f"and ends at {outer_mas:.4g} mas{outer_origin}. Give a maximum above the minimum, in "
            "milliarcseconds."
        )
    largest_mas = _largest_mas(data, outer_mas, MAX_GRID_WORK)
    if outer_mas > largest_mas:
        most_points = (2 * _BUDGETED_POINTS_PER_RESOLUTION * largest_mas / resolution_mas) ** 2
        raise InputError(
            f"A maximum separation of {outer_mas:.4g} mas is {outer_mas / resolution_mas:.4g} λ/B, "
            f"beyond the limit of {most_points:,.0f} grid points for this data. "
            f"Keep it under {largest_mas:.4g} mas."
        )
    return SearchRange(inner_mas, outer_mas, resolution_mas)
