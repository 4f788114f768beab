"""The primary mirror that a mask sits on, and the filter that it is used with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import check_count, check_number, check_positive, check_text
from kpwidgets.base.recipe import recipe_from_fields
from kpwidgets.pupils.shapes import outline, reach, rotate, square_grid


@dataclass(frozen=True)
class Filter:
    """A top-hat band. A width of 0 is a single wavelength."""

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

    Attributes
    ----------
    diameter_m : float
        Of the circle that holds the whole mirror.
    obstruction_m : float
        Diameter of the central shadow.
    segment_rings : int
        0 for a mirror in one piece.
    segment_pitch_m, segment_gap_m : float
        The distance between the centres, and between the edges, of neighbouring segments.
    n_spiders, spider_width_m
        Evenly spaced arms, the first along +x.
    angle_deg : float
        Turns the segments and the arms from +x towards +y. At 0 the segments' flats face ±y.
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
        if check_count("segment_rings", self.segment_rings, 0, 20):
            check_positive("segment_pitch_m", self.segment_pitch_m)
        check_number("segment_gap_m", self.segment_gap_m, 0, self.segment_pitch_m / 2)
        check_count("n_spiders", self.n_spiders, 0, 24)
        check_number("spider_width_m", self.spider_width_m, 0, self.diameter_m / 4)
        check_number("angle_deg", self.angle_deg)

    @cached_property
    def segments_m(self) -> np.ndarray:
        """The segments' centres, shape (n, 2)."""
        i, j = square_grid(np.arange(-self.segment_rings, self.segment_rings + 1)).T
        ring = np.abs([i, j, i + j]).max(axis=0)
        centres = np.stack([i * np.sqrt(3) / 2, j + i / 2], axis=-1)
        kept = (ring > 0) & (ring <= self.segment_rings)
        return rotate(self.segment_pitch_m * centres[kept], self.angle_deg)

    @cached_property
    def area_m2(self) -> float:
        """The collecting area."""
        step_m = self.diameter_m / 301
        points_m = rotate(square_grid(step_m * np.arange(-155, 156)), 7)  # askew, to miss no arm
        return float(self.transmission(points_m).sum() * step_m**2)

    def _nearest_segment(self, xy_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the centre and the ring of the cell of the endless hexagonal grid at a point."""
        x, y = np.moveaxis(rotate(xy_m, -self.angle_deg) / self.segment_pitch_m, -1, 0)
        i = x * (2 / np.sqrt(3))
        exact = np.stack([i, y - i / 2, -y - i / 2])
        cell = np.rint(exact)
        # The three coordinates must add up to zero: mend the one that was rounded most.
        worst = np.abs(cell - exact).argmax(axis=0)
        cell -= cell.sum(axis=0) * np.stack([worst == axis for axis in range(3)])
        centres = np.stack([cell[0] * np.sqrt(3) / 2, cell[1] + cell[0] / 2], axis=-1)
        return rotate(self.segment_pitch_m * centres, self.angle_deg), np.abs(cell).max(axis=0)

    def covers(self, xy_m: ArrayLike) -> np.ndarray:
        """Return whether points lie on the mirror, not minding the arms and the gaps."""
        xy_m = np.asarray(xy_m, dtype=float)
        width_m = 2 * reach(xy_m, "round")
        if not self.segment_rings:
            return (width_m >= self.obstruction_m) & (width_m <= self.diameter_m)
        ring = self._nearest_segment(xy_m)[1]
        return (width_m >= self.obstruction_m) & (ring > 0) & (ring <= self.segment_rings)

    def segment_clearance_m(self, xy_m: ArrayLike) -> np.ndarray:
        """Return the distance from points to the nearest edge of a segment."""
        xy_m = np.asarray(xy_m, dtype=float)
        if not self.segment_rings:
            return np.full(xy_m.shape[:-1], np.inf)
        inside_m = reach(xy_m - self._nearest_segment(xy_m)[0], "hexagon", self.angle_deg)
        return (self.segment_pitch_m - self.segment_gap_m) / 2 - inside_m

    def spider_clearance_m(self, xy_m: ArrayLike) -> np.ndarray:
        """Return the distance from points to the nearest edge of an arm."""
        clearance_m = np.full(np.shape(xy_m)[:-1], np.inf)
        for arm in range(self.n_spiders):
            turned = rotate(xy_m, -self.angle_deg - 360 * arm / self.n_spiders)
            distance_m = np.hypot(np.minimum(turned[..., 0], 0), turned[..., 1])
            clearance_m = np.minimum(clearance_m, distance_m - self.spider_width_m / 2)
        return clearance_m

    def transmission(self, xy_m: ArrayLike) -> np.ndarray:
        """Return 1 where light gets through and 0 elsewhere, for points of shape (..., 2)."""
        clear = (self.segment_clearance_m(xy_m) >= 0) & (self.spider_clearance_m(xy_m) >= 0)
        return (self.covers(xy_m) & clear).astype(float)

    def snap(self, xy_m: ArrayLike) -> np.ndarray:
        """Move points to the nearest centre of a segment. A mirror in one piece leaves them."""
        xy_m = np.asarray(xy_m, dtype=float)
        if not self.segment_rings:
            return xy_m
        distances_m = np.linalg.norm(xy_m[..., None, :] - self.segments_m, axis=-1)
        return self.segments_m[distances_m.argmin(axis=-1)]

    def outlines_m(self) -> list[np.ndarray]:
        """Return lines to draw: the rim or the segments, the obstruction and the arms."""
        size_m = self.segment_pitch_m - self.segment_gap_m
        lines = [c + size_m * outline("hexagon", self.angle_deg) for c in self.segments_m]
        lines = lines or [self.diameter_m * outline("round")]
        lines += [self.obstruction_m * outline("round")] * (self.obstruction_m > 0)
        half_m, inner_m = self.spider_width_m / 2, self.obstruction_m
        outer_m = (self.segment_rings * 3**0.5 + 3**-0.5) * self.segment_pitch_m
        outer_m = outer_m or self.diameter_m
        arm_m = np.array([[inner_m, inner_m, outer_m, outer_m, inner_m], [-1, 1, 1, -1, -1]]).T
        for arm in range(self.n_spiders):
            lines.append(rotate(arm_m * [0.5, half_m], self.angle_deg + 360 * arm / self.n_spiders))
        return lines
