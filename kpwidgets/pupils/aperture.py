"""The geometry of a `Pupil`: where light gets through, its faults, and its changed copies."""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import (
    InputError,
    check_array,
    check_choice,
    check_number,
    check_positive,
    check_text,
)
from kpwidgets.base.recipe import Recipe, made_by, recipe, recipe_from_fields
from kpwidgets.base.result import Result
from kpwidgets.pupils.grid import sample_aperture, sample_holes
from kpwidgets.pupils.holes import checked_holes, overlapping_baselines, touching
from kpwidgets.pupils.shapes import SHAPES, outline, radial_extent, rotate, unit_area
from kpwidgets.pupils.telescope import Filter, Telescope

# A hole counts as on the mirror if a circle this fraction of its width does. So it may overhang
# by a twentieth of its diameter, which is a rule of thumb.
_CORE_OF_HOLE = 0.9


@dataclass(frozen=True, eq=False, repr=False)
class Aperture(Result):
    """The openings that light passes through: the base of `Pupil`, which describes the fields."""

    holes_m: np.ndarray
    diameter_m: np.ndarray
    shape: str = "round"
    angle_deg: float = 0.0
    telescope: Telescope | None = None
    pitch_m: float | None = None
    filters: tuple[Filter, ...] = ()
    pixel_scale_mas: float | None = None
    name: str = "custom"
    source: str = ""
    notes: tuple[str, ...] = ()
    _recipe: Recipe | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        can_be_full = self.telescope is not None and self.pitch_m is not None
        holes_m = checked_holes(self.holes_m, may_be_empty=can_be_full)
        diameter_m = check_array("diameter_m", self.diameter_m, (len(holes_m),))
        if (diameter_m <= 0).any():
            raise InputError("Every hole needs a diameter above 0. Check diameter_m.")
        check_choice("shape", self.shape, SHAPES)
        for text in (self.name, self.source, *self.notes):
            check_text("A pupil's name, source or note", text)
        check_number("angle_deg", self.angle_deg)
        if self.pitch_m is not None:
            check_positive("pitch_m", self.pitch_m)
        if self.pixel_scale_mas is not None:
            check_positive("pixel_scale_mas", self.pixel_scale_mas)

        # The baselines and matrices are cached, so the holes must not change under them.
        holes_m.flags.writeable = False
        diameter_m.flags.writeable = False
        object.__setattr__(self, "holes_m", holes_m)
        object.__setattr__(self, "diameter_m", diameter_m)
        object.__setattr__(self, "filters", tuple(self.filters))
        made_by(self, recipe_from_fields(self))

    def filter(self, name: str) -> Filter:
        """Return one of the pupil's filters.

        Parameters
        ----------
        name : str
            The filter's name, such as ``"Kp"``. Case does not matter.

        Returns
        -------
        Filter
            The filter, with its wavelength and bandwidth.

        Raises
        ------
        InputError
            If the pupil has no such filter. The message lists those that it has.
        """
        known = {band.name.casefold(): band for band in self.filters}
        key = str(name).casefold()
        if key not in known:
            choices = ", ".join(band.name for band in self.filters) or "none"
            raise InputError(
                f"{self.name} has no filter {name!r} (it has: {choices}). "
                "Give kp.Filter(name, wavelength_um, bandwidth_um)."
            )
        return known[key]

    @property
    def n_holes(self) -> int:
        """The number of holes, which is 0 for a full aperture."""
        return len(self.holes_m)

    @property
    def area_m2(self) -> float:
        """The area that lets light through, in square metres."""
        if self.telescope and not self.n_holes:
            return self.telescope.area_m2
        return float(unit_area(self.shape) * np.sum(self.diameter_m**2))

    @property
    def throughput(self) -> float:
        """The fraction of the telescope's light that gets through, or NaN with no telescope."""
        return self.area_m2 / self.telescope.area_m2 if self.telescope else math.nan

    def transmission(self, xy_m: ArrayLike) -> np.ndarray:
        """Return where light gets through.

        A hole is open all over, even where a spider or a gap between segments lies behind it.

        Parameters
        ----------
        xy_m : array_like, shape (..., 2)
            Points on the primary mirror, in metres.

        Returns
        -------
        ndarray, shape (...)
            1.0 where light gets through, and 0.0 elsewhere.
        """
        if self.telescope and not self.n_holes:
            return self.telescope.transmission(xy_m)
        lit = np.zeros(np.shape(xy_m)[:-1], dtype=bool)
        for centre_m, diameter_m in zip(self.holes_m, self.diameter_m, strict=True):
            offsets_m = np.subtract(xy_m, centre_m)
            lit |= radial_extent(offsets_m, self.shape, self.angle_deg) <= diameter_m / 2
        return lit.astype(float)

    def outlines_m(self) -> np.ndarray:
        """Return a closed line round each hole, for drawing.

        Returns
        -------
        ndarray, shape (n_holes, n_corners, 2)
            The corners in metres. The last of each line repeats its first.
        """
        return self._at_each_hole(outline(self.shape, self.angle_deg))

    def _at_each_hole(self, points: np.ndarray) -> np.ndarray:
        """Scale points about a hole of unit diameter to every hole: shape (n_holes, n, 2)."""
        return self.holes_m[:, None] + self.diameter_m[:, None, None] * points

    @cached_property
    def _samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The points that stand for the pupil, and their weights."""
        if self.telescope and self.pitch_m and not self.n_holes:
            return sample_aperture(self.telescope, self.pitch_m)
        return sample_holes(self.holes_m, self.diameter_m, self.shape, self.angle_deg, self.pitch_m)

    @property
    def points_m(self) -> np.ndarray:
        """The points that stand for the pupil, in metres, shape (n_points, 2)."""
        return self._samples[0]

    @property
    def weights(self) -> np.ndarray:
        """The grey transmission of each of `points_m`, at most 1, shape (n_points,)."""
        return self._samples[1]

    @cached_property
    def overlapping(self) -> np.ndarray:
        """For each pair of holes (i < j), whether another baseline is within a hole's diameter."""
        return overlapping_baselines(self.holes_m, self.diameter_m)

    @property
    def holes_touching(self) -> np.ndarray:
        """For each hole, whether it overlaps another."""
        return touching(self.holes_m, self.diameter_m, self.shape, self.angle_deg)

    @property
    def holes_outside(self) -> np.ndarray:
        """For each hole, whether it leaves the mirror by more than a twentieth of its diameter."""
        if not self.telescope:
            return np.zeros(self.n_holes, dtype=bool)
        circle_and_centre = np.concatenate([_CORE_OF_HOLE * outline("round"), [[0, 0]]])
        on_mirror = self.telescope.covers(self._at_each_hole(circle_and_centre))
        return np.logical_not(on_mirror.all(axis=1))

    def _fault_sentences(self) -> list[str]:
        """Return a sentence for each kind of fault that the holes have."""
        counts = {
            "baselines lie within a hole's diameter of another": self.overlapping.sum(),
            "holes overlap": self.holes_touching.sum(),
            "of the holes off the mirror": self.holes_outside.sum(),
        }
        return [f"{count} {fault}." for fault, count in counts.items() if count]

    # A pupil never changes. Each of the methods below returns a new one.

    def with_holes(self, holes_m: ArrayLike, diameter_m: ArrayLike | None = None) -> Self:
        """Return another mask for the same telescope and camera.

        Parameters
        ----------
        holes_m : array_like, shape (n_holes, 2)
            The centres of the new holes, in metres.
        diameter_m : float or array_like, shape (n_holes,), optional
            Their diameters in metres. By default each hole keeps its own if the number of holes
            is the same, and otherwise all take the median.

        Returns
        -------
        Pupil
            The new mask, named "custom". It has no source, notes or `pitch_m`.

        Raises
        ------
        InputError
            If the holes cannot make a mask, or if this is a full aperture and no diameter is given.
        """
        if diameter_m is None:
            diameter_m = self._diameter_for(holes_m)
        # Equal diameters become one number, which is shorter in the recipe.
        if np.size(diameter_m) and np.ptp(diameter_m) == 0:
            diameter_m = float(np.ravel(diameter_m)[0])
        changes: dict[str, Any] = {"holes_m": holes_m, "diameter_m": diameter_m}
        changed = replace(self, name="custom", source="", notes=(), pitch_m=None, **changes)

        # Only the last layout matters, so a long run of edits leaves a short recipe.
        origin = self._recipe
        while origin and origin["call"] == "Pupil.with_holes":
            origin = origin["args"][0]
        return made_by(changed, recipe("Pupil.with_holes", origin, changed.holes_m, diameter_m))

    def _diameter_for(self, holes_m: ArrayLike) -> np.ndarray | float:
        """Return the diameters that new holes take from the present ones."""
        if not self.n_holes:
            raise InputError("A full aperture has no holes to copy. Give diameter_m.")
        if np.shape(holes_m) == self.holes_m.shape:
            return self.diameter_m
        return float(np.median(self.diameter_m))

    def sampled(self, pitch_m: float | None) -> Self:
        """Return the pupil sampled on a grid with another step.

        A mask is sampled within its holes, which gives it more kernel phases (section 3).

        Parameters
        ----------
        pitch_m : float or None
            The step in metres. For a mask it must be under the holes' diameter, and None makes
            each hole one point.

        Returns
        -------
        Pupil
            The same openings, with new `points_m`, baselines and kernel.
        """
        return self._changed("sampled", (pitch_m,), pitch_m=pitch_m)

    def scaled(self, factor: float) -> Self:
        """Return the pupil with every length multiplied by a factor, the telescope's too.

        Parameters
        ----------
        factor : float
            A number above 0.

        Returns
        -------
        Pupil
            The scaled pupil.
        """
        check_positive("factor", factor)
        telescope = _scaled(self.telescope, factor) if self.telescope else None
        return self._changed(
            "scaled",
            (factor,),
            holes_m=self.holes_m * factor,
            diameter_m=self.diameter_m * factor,
            pitch_m=None if self.pitch_m is None else self.pitch_m * factor,
            telescope=telescope,
        )

    def turned(self, angle_deg: float) -> Self:
        """Return the pupil rotated about its centre, with its telescope.

        Parameters
        ----------
        angle_deg : float
            The rotation in degrees, from +x towards +y.

        Returns
        -------
        Pupil
            The rotated pupil.
        """
        check_number("angle_deg", angle_deg)
        telescope = self.telescope
        if telescope:
            telescope = replace(telescope, angle_deg=telescope.angle_deg + angle_deg)
        return self._changed(
            "turned",
            (angle_deg,),
            holes_m=rotate(self.holes_m, angle_deg),
            angle_deg=self.angle_deg + angle_deg,
            telescope=telescope,
        )

    def mirrored(self) -> Self:
        """Return the pupil with x negated, and its telescope likewise.

        Returns
        -------
        Pupil
            The mirror image.
        """
        telescope = self.telescope
        if telescope:
            # An odd number of spiders does not map onto itself: the first then points along −x.
            flip_deg = 180.0 if telescope.n_spiders % 2 else 0.0
            telescope = replace(telescope, angle_deg=flip_deg - telescope.angle_deg)
        return self._changed(
            "mirrored",
            (),
            holes_m=self.holes_m * [-1, 1],
            angle_deg=0.0 - self.angle_deg,  # negating would give -0.0
            telescope=telescope,
        )

    def _changed(self, method: str, args: tuple[object, ...], **changes: Any) -> Self:
        """Return a copy with some fields changed, whose recipe is this call of `method`."""
        return made_by(replace(self, **changes), recipe(f"Pupil.{method}", self, *args))


def _scaled(telescope: Telescope, factor: float) -> Telescope:
    """Return a telescope with each of its lengths multiplied by `factor`."""
    names = [entry.name for entry in fields(telescope) if entry.name.endswith("_m")]
    lengths_m = {name: getattr(telescope, name) * factor for name in names}
    return replace(telescope, **lengths_m)
