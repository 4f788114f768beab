"""The primary mirror that a mask sits on, and the filter that it is used with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import check_count, check_number, check_positive, check_text
from kpwidgets.base.recipe import recipe_from_fields
from kpwidgets.pupils.shapes import outline, radial_extent, rotate, square_grid

# A mirror's area is measured by counting the points of a grid, with this many steps across the
# mirror and a few more each side. The grid is askew, so that no spider hides between its rows.
_AREA_STEPS_ACROSS = 301
_AREA_HALF_STEPS = 155
_AREA_GRID_ANGLE_DEG = 7


@dataclass(frozen=True)
class Filter:
    """A top-hat band.

    Parameters
    ----------
    name : str
        The filter's name, such as ``"Kp"``.
    wavelength_um : float
        The centre of the band, in microns.
    bandwidth_um : float, default 0
        Its full width in microns, at most `wavelength_um`. A width of 0 is a single wavelength.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> kp.Pupil.named("keck-9").filter("Kp")
    Filter(name='Kp', wavelength_um=2.124, bandwidth_um=0.351)
    """

    name: str
    wavelength_um: float
    bandwidth_um: float = 0.0

    _recipe = property(recipe_from_fields)

    def __post_init__(self) -> None:
        check_text("name", self.name)
        check_number("wavelength_um", self.wavelength_um, 0.01, 1e4)
        check_number("bandwidth_um", self.bandwidth_um, 0, self.wavelength_um)


@dataclass(frozen=True)
class Telescope:
    """A primary mirror: round, or rings of hexagonal segments round an absent central one.

    Every length is in metres, and positions are measured from the mirror's centre.

    Parameters
    ----------
    name : str
        The telescope's name.
    diameter_m : float
        The diameter of the circle that holds the whole mirror.
    obstruction_m : float, default 0
        The diameter of the central shadow.
    segment_rings : int, default 0
        The number of rings of segments, or 0 for a mirror in one piece.
    segment_pitch_m : float, default 0
        The distance between the centres of neighbouring segments.
    segment_gap_m : float, default 0
        The distance between their edges.
    n_spiders : int, default 0
        The number of spiders. They are evenly spaced, and the first lies along +x.
    spider_width_m : float, default 0
        The width of each spider.
    angle_deg : float, default 0
        The rotation of the segments and the spiders, from +x towards +y. At 0 the segments' flats
        face ±y.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> telescope = kp.Telescope("8 m", diameter_m=8, obstruction_m=2)
    >>> round(telescope.area_m2)
    47
    >>> telescope.transmission([(0, 0), (3, 0), (5, 0)]).tolist()
    [0.0, 1.0, 0.0]
    """

    name: str
    diameter_m: float
    obstruction_m: float = 0.0
    segment_rings: int = 0
    segment_pitch_m: float = 0.0
    segment_gap_m: float = 0.0
    n_spiders: int = 0
    spider_width_m: float = 0.0
    angle_deg: float = 0.0

    _recipe = property(recipe_from_fields)

    def __post_init__(self) -> None:
        check_text("name", self.name)
        check_positive("diameter_m", self.diameter_m)
        check_number("obstruction_m", self.obstruction_m, 0, 0.95 * self.diameter_m)
        check_count("segment_rings", self.segment_rings, 0, 20)
        if self.segment_rings:
            check_positive("segment_pitch_m", self.segment_pitch_m)
        check_number("segment_gap_m", self.segment_gap_m, 0, self.segment_pitch_m / 2)
        check_count("n_spiders", self.n_spiders, 0, 24)
        check_number("spider_width_m", self.spider_width_m, 0, self.diameter_m / 4)
        check_number("angle_deg", self.angle_deg)

    # The segments lie on a hexagonal lattice. A cell has the whole-number coordinates (i, j, k),
    # with i + j + k = 0. A step in i goes 30° from +x, and a step in j goes along +y. The largest
    # of |i|, |j| and |k| is the cell's ring.

    def _cell_centres_m(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Return the centres of cells of the lattice, shape (..., 2)."""
        centres = np.stack([i * np.sqrt(3) / 2, j + i / 2], axis=-1)
        return rotate(self.segment_pitch_m * centres, self.angle_deg)

    def _nearest_cell(self, xy_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the centre and the ring of the cell of the endless lattice at each point."""
        x, y = np.moveaxis(rotate(xy_m, -self.angle_deg) / self.segment_pitch_m, -1, 0)
        i = x * (2 / np.sqrt(3))
        exact = np.stack([i, y - i / 2, -y - i / 2])
        cell = np.rint(exact)
        # The three coordinates must add up to zero, so we correct the one that was rounded most.
        worst_axis = np.abs(cell - exact).argmax(axis=0)
        is_worst = np.stack([worst_axis == axis for axis in range(3)])
        cell -= np.where(is_worst, cell.sum(axis=0), 0)
        ring = np.abs(cell).max(axis=0)
        return self._cell_centres_m(cell[0], cell[1]), ring

    @cached_property
    def segments_m(self) -> np.ndarray:
        """The segments' centres, shape (n_segments, 2). A mirror in one piece has none."""
        i, j = square_grid(np.arange(-self.segment_rings, self.segment_rings + 1)).T
        ring = np.abs([i, j, i + j]).max(axis=0)
        is_segment = (ring > 0) & (ring <= self.segment_rings)
        return self._cell_centres_m(i[is_segment], j[is_segment])

    @cached_property
    def area_m2(self) -> float:
        """The collecting area in square metres, without the obstruction, spiders and gaps."""
        step_m = self.diameter_m / _AREA_STEPS_ACROSS
        grid_m = square_grid(step_m * np.arange(-_AREA_HALF_STEPS, _AREA_HALF_STEPS + 1))
        lit = self.transmission(rotate(grid_m, _AREA_GRID_ANGLE_DEG))
        return float(lit.sum() * step_m**2)

    def covers(self, xy_m: ArrayLike) -> np.ndarray:
        """Return whether points lie on the mirror, ignoring the spiders and the gaps.

        Parameters
        ----------
        xy_m : array_like, shape (..., 2)
            The points, in metres.

        Returns
        -------
        ndarray of bool, shape (...)
            True inside the mirror's rim and outside the obstruction.
        """
        xy_m = np.asarray(xy_m, dtype=float)
        twice_radius_m = 2 * radial_extent(xy_m, "round")
        is_unobstructed = twice_radius_m >= self.obstruction_m
        if not self.segment_rings:
            return is_unobstructed & (twice_radius_m <= self.diameter_m)
        _, ring = self._nearest_cell(xy_m)
        return is_unobstructed & (ring > 0) & (ring <= self.segment_rings)

    def segment_clearance_m(self, xy_m: ArrayLike) -> np.ndarray:
        """Return the distance from points to the nearest edge of a segment.

        Parameters
        ----------
        xy_m : array_like, shape (..., 2)
            The points, in metres. Use `covers` to learn whether they are on the mirror at all.

        Returns
        -------
        ndarray, shape (...)
            The distance in metres. It is negative in a gap, and infinite for a mirror in one piece.
        """
        xy_m = np.asarray(xy_m, dtype=float)
        if not self.segment_rings:
            return np.full(xy_m.shape[:-1], np.inf)
        centres_m, _ = self._nearest_cell(xy_m)
        from_centre_m = radial_extent(xy_m - centres_m, "hexagon", self.angle_deg)
        return (self.segment_pitch_m - self.segment_gap_m) / 2 - from_centre_m

    def spider_clearance_m(self, xy_m: ArrayLike) -> np.ndarray:
        """Return the distance from points to the nearest edge of a spider.

        Parameters
        ----------
        xy_m : array_like, shape (..., 2)
            The points, in metres.

        Returns
        -------
        ndarray, shape (...)
            The distance in metres. It is negative under a spider, and infinite if there is none.
        """
        clearance_m = np.full(np.shape(xy_m)[:-1], np.inf)
        for spider in range(self.n_spiders):
            # In these axes the spider starts at the centre and runs along +x.
            rotated_m = rotate(xy_m, -self.angle_deg - 360 * spider / self.n_spiders)
            behind_start_m = np.minimum(rotated_m[..., 0], 0)
            distance_m = np.hypot(behind_start_m, rotated_m[..., 1])
            clearance_m = np.minimum(clearance_m, distance_m - self.spider_width_m / 2)
        return clearance_m

    def transmission(self, xy_m: ArrayLike) -> np.ndarray:
        """Return where light gets through: on the mirror, and clear of the spiders and gaps.

        Parameters
        ----------
        xy_m : array_like, shape (..., 2)
            The points, in metres.

        Returns
        -------
        ndarray, shape (...)
            1.0 where light gets through, and 0.0 elsewhere.
        """
        misses_gaps = self.segment_clearance_m(xy_m) >= 0
        misses_spiders = self.spider_clearance_m(xy_m) >= 0
        return (self.covers(xy_m) & misses_gaps & misses_spiders).astype(float)

    def snap(self, xy_m: ArrayLike) -> np.ndarray:
        """Move points to the nearest centre of a segment.

        Parameters
        ----------
        xy_m : array_like, shape (..., 2)
            The points, in metres.

        Returns
        -------
        ndarray, shape (..., 2)
            The centres. A mirror in one piece leaves the points where they are.
        """
        xy_m = np.asarray(xy_m, dtype=float)
        if not self.segment_rings:
            return xy_m
        distances_m = np.linalg.norm(xy_m[..., None, :] - self.segments_m, axis=-1)
        return self.segments_m[distances_m.argmin(axis=-1)]

    def outlines_m(self) -> list[np.ndarray]:
        """Return the lines that draw the mirror.

        Returns
        -------
        list of ndarray, each of shape (n_corners, 2)
            Closed lines, in metres, round the rim or each segment, the obstruction and each spider.
        """
        if self.segment_rings:
            segment_width_m = self.segment_pitch_m - self.segment_gap_m
            hexagon_m = segment_width_m * outline("hexagon", self.angle_deg)
            lines = [centre_m + hexagon_m for centre_m in self.segments_m]
        else:
            lines = [self.diameter_m * outline("round")]
        if self.obstruction_m > 0:
            lines.append(self.obstruction_m * outline("round"))
        return lines + self._spider_outlines_m()

    def _spider_outlines_m(self) -> list[np.ndarray]:
        """Return a rectangle for each spider, from the obstruction to the mirror's edge."""
        inner_m = self.obstruction_m / 2
        if self.segment_pitch_m:
            # A spider ends level with the outermost corner of the segments along x.
            width_in_segments = self.segment_rings * 3**0.5 + 3**-0.5
            outer_m = width_in_segments * self.segment_pitch_m / 2
        else:
            outer_m = self.diameter_m / 2
        x_m = np.array([inner_m, inner_m, outer_m, outer_m, inner_m])
        y_m = np.array([-1, 1, 1, -1, -1]) * (self.spider_width_m / 2)
        rectangle_m = np.column_stack([x_m, y_m])
        return [
            rotate(rectangle_m, self.angle_deg + 360 * spider / self.n_spiders)
            for spider in range(self.n_spiders)
        ]
