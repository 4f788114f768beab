"""`Pupil`: a mask, or a full aperture sampled on a grid (sections 1.1 and 3)."""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import (
    InputError,
    PathLike,
    check_array,
    check_choice,
    check_number,
    check_positive,
    check_text,
)
from kpwidgets.base.recipe import Recipe, made_by, recipe, recipe_from_fields
from kpwidgets.base.result import Result, plain
from kpwidgets.core.kernel import RANK_TOLERANCE, independent_kernel, kernel_matrix
from kpwidgets.pupils import holes as layout
from kpwidgets.pupils.grid import lit_in_aperture, lit_in_holes, sample_aperture, sample_holes
from kpwidgets.pupils.kernel import Baselines, find_baselines
from kpwidgets.pupils.shapes import SHAPES, outline, reach, rotate, unit_area
from kpwidgets.pupils.telescope import Filter, Telescope

MAX_BASELINES = 6000

# The presets and the reader of mask tables are built on `Pupil`. So the few methods that offer
# them import them when called, and pyproject.toml lists those imports as exceptions.


@dataclass(frozen=True, eq=False, repr=False)
class Pupil(Result):
    """A mask or a full aperture, in metres on the primary mirror and in the detector's axes.

    Start from `named`, `read` or `full`, or give the holes.

    Attributes
    ----------
    holes_m : array, shape (n_holes, 2)
        Centres: x along FITS axis 1, y along axis 2. A full aperture has none.
    diameter_m : float or array, shape (n_holes,)
        Of each hole; flat to flat for a hexagon. Always an array once built.
    shape : "round" or "hexagon"
    angle_deg : float
        Turns each hexagon from +x towards +y. At 0 its flats face ±y.
    telescope : Telescope, optional
    pitch_m : float, optional
        The step of the grid that samples a full aperture, or the inside of each hole. Without it
        a hole is one point.
    filters : tuple of Filter
        The first is the default.
    pixel_scale_mas : float, optional
    name, source : str
    """

    holes_m: Any
    diameter_m: Any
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
        is_full = self.telescope is not None and self.pitch_m is not None
        holes_m = layout.checked_holes(self.holes_m, may_be_none=is_full)
        diameter_m = check_array("diameter_m", self.diameter_m, (len(holes_m),))
        if (diameter_m <= 0).any():
            raise InputError("Every hole needs a diameter above 0. Check diameter_m.")
        check_choice("shape", self.shape, SHAPES)
        for text in (self.name, self.source, *self.notes):
            check_text("A pupil's name, source or note", text)
        check_number("angle_deg", self.angle_deg)
        for name in ("pitch_m", "pixel_scale_mas"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        for name, array in (("holes_m", holes_m), ("diameter_m", diameter_m)):
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        object.__setattr__(self, "filters", tuple(self.filters))
        made_by(self, recipe_from_fields(self))

    @staticmethod
    def named(name: str) -> "Pupil":
        """Return a preset, such as ``"keck-9"``."""
        from kpwidgets.instruments.presets import named_pupil

        return named_pupil(name)

    @staticmethod
    def presets() -> tuple[str, ...]:
        """Return the names of the presets."""
        from kpwidgets.instruments.presets import preset_names

        return preset_names()

    @staticmethod
    def read(path: Any, unit: str | None = None) -> "Pupil":
        """Read a mask table with the columns x, y and diameter.

        `unit` is "m", "cm" or "mm", for a table that does not say and leaves a doubt.
        """
        from kpwidgets.io.mask_table import read_mask

        return read_mask(path, unit)

    @classmethod
    def full(cls, telescope: Telescope, pitch_m: float, **options: Any) -> "Pupil":
        """Return a telescope's whole aperture, sampled on a grid with grey transmission."""
        options.setdefault("name", telescope.name)
        return cls((), (), telescope=telescope, pitch_m=pitch_m, **options)

    def _changed(self, method: str, args: tuple[Any, ...], **changes: Any) -> "Pupil":
        return made_by(replace(self, **changes), recipe(f"Pupil.{method}", self, *args))

    def with_holes(self, holes_m: ArrayLike, diameter_m: ArrayLike | None = None) -> "Pupil":
        """Return another mask for the same telescope and camera."""
        if diameter_m is None:
            if not self.n_holes:
                raise InputError("A full aperture has no holes to copy. Give diameter_m.")
            same = np.shape(holes_m) == self.holes_m.shape
            diameter_m = self.diameter_m if same else float(np.median(self.diameter_m))
        if np.size(diameter_m) and np.ptp(diameter_m) == 0:
            diameter_m = float(np.ravel(diameter_m)[0])
        changes: dict[str, Any] = {"name": "custom", "source": "", "notes": (), "pitch_m": None}
        changed = replace(self, holes_m=holes_m, diameter_m=diameter_m, **changes)
        # Only the last layout matters, so a long run of edits leaves a short recipe.
        origin = self._recipe
        while origin and origin["call"] == "Pupil.with_holes":
            origin = origin["args"][0]
        return made_by(changed, recipe("Pupil.with_holes", origin, changed.holes_m, diameter_m))

    def sampled(self, pitch_m: float | None) -> "Pupil":
        """Return the pupil sampled with this step: within its holes, for a mask (section 3)."""
        return self._changed("sampled", (pitch_m,), pitch_m=pitch_m)

    def scaled(self, factor: float) -> "Pupil":
        """Return the pupil with every length, the telescope's too, multiplied by `factor`."""
        check_positive("factor", factor)
        telescope = self.telescope
        if telescope:
            lengths = [entry.name for entry in fields(telescope) if entry.name.endswith("_m")]
            telescope = replace(telescope, **{k: getattr(telescope, k) * factor for k in lengths})
        return self._changed(
            "scaled",
            (factor,),
            holes_m=self.holes_m * factor,
            diameter_m=self.diameter_m * factor,
            pitch_m=self.pitch_m and self.pitch_m * factor,
            telescope=telescope,
        )

    def turned(self, angle_deg: float) -> "Pupil":
        """Return the pupil turned from +x towards +y."""
        check_number("angle_deg", angle_deg)
        mirror = self.telescope
        return self._changed(
            "turned",
            (angle_deg,),
            holes_m=rotate(self.holes_m, angle_deg),
            angle_deg=self.angle_deg + angle_deg,
            telescope=mirror and replace(mirror, angle_deg=mirror.angle_deg + angle_deg),
        )

    def mirrored(self) -> "Pupil":
        """Return the pupil with x negated."""
        mirror = self.telescope
        # An odd number of arms does not map onto itself: the first then points along −x.
        flip_deg = 180.0 * (mirror.n_spiders % 2) if mirror else 0.0
        return self._changed(
            "mirrored",
            (),
            holes_m=self.holes_m * [-1, 1],
            angle_deg=0.0 - self.angle_deg,
            telescope=mirror and replace(mirror, angle_deg=flip_deg - mirror.angle_deg),
        )

    def filter(self, name: str) -> Filter:
        """Return one of the pupil's filters by its name, in any case."""
        known = {band.name.casefold(): band for band in self.filters}
        if str(name).casefold() not in known:
            choices = ", ".join(band.name for band in self.filters) or "none"
            raise InputError(
                f"{self.name} has no filter {name!r} (it has: {choices}). "
                "Give kp.Filter(name, wavelength_um, bandwidth_um)."
            )
        return known[str(name).casefold()]

    @property
    def n_holes(self) -> int:
        """0 for a full aperture."""
        return len(self.holes_m)

    @property
    def area_m2(self) -> float:
        """The area that lets light through."""
        if self.telescope and not self.n_holes:
            return self.telescope.area_m2
        return float(unit_area(self.shape) * np.sum(self.diameter_m**2))

    @property
    def throughput(self) -> float:
        """The share of the telescope's light that gets through; NaN with no telescope."""
        return self.area_m2 / self.telescope.area_m2 if self.telescope else math.nan

    def transmission(self, xy_m: ArrayLike) -> np.ndarray:
        """Return 1 where light gets through and 0 elsewhere. A hole is open all over."""
        if self.telescope and not self.n_holes:
            return self.telescope.transmission(xy_m)
        lit = np.zeros(np.shape(xy_m)[:-1], dtype=bool)
        for centre_m, diameter_m in zip(self.holes_m, self.diameter_m, strict=True):
            lit |= reach(np.subtract(xy_m, centre_m), self.shape, self.angle_deg) <= diameter_m / 2
        return lit.astype(float)

    def outlines_m(self) -> np.ndarray:
        """Return a closed line round each hole, shape (n_holes, n_corners, 2)."""
        edge = outline(self.shape, self.angle_deg)
        return self.holes_m[:, None] + self.diameter_m[:, None, None] * edge

    @cached_property
    def _samples(self) -> tuple[np.ndarray, np.ndarray]:
        if self.telescope and self.pitch_m and not self.n_holes:
            return sample_aperture(self.telescope, self.pitch_m)
        return sample_holes(self.holes_m, self.diameter_m, self.shape, self.angle_deg, self.pitch_m)

    @property
    def points_m(self) -> np.ndarray:
        """The points that stand for the pupil, shape (n_points, 2)."""
        return self._samples[0]

    @property
    def weights(self) -> np.ndarray:
        """The grey transmission of each point, at most 1."""
        return self._samples[1]

    @cached_property
    def _pairs(self) -> Baselines:
        pairs = find_baselines(*self._samples)
        if len(pairs.uv_m) > MAX_BASELINES:
            raise InputError(
                f"The pupil has {len(pairs.uv_m):,} baselines, and the limit is "
                f"{MAX_BASELINES:,}. Use a larger pitch_m."
            )
        return pairs

    @cached_property
    def _kept(self) -> np.ndarray:
        """Grey cells at the edge form baselines that the real pupil does not. Leave those out."""
        if self.pitch_m is None:
            return np.ones(len(self._pairs.uv_m), dtype=bool)
        if self.telescope and not self.n_holes:
            return lit_in_aperture(self._pairs.uv_m, self.telescope, self.pitch_m)
        return lit_in_holes(self._pairs.uv_m, self.holes_m, self.diameter_m)

    @cached_property
    def baselines_m(self) -> np.ndarray:
        """The distinct baselines, shape (n_baselines, 2): from hole i to hole j, for i < j."""
        return self._pairs.uv_m[self._kept]

    @property
    def redundancy(self) -> np.ndarray:
        """How many pairs of points form each baseline, weighted by their transmission."""
        return self._pairs.redundancy[self._kept]

    @cached_property
    def phase_matrix(self) -> np.ndarray:
        """The paper's A, which takes the phases at `points_m` to Fourier phases."""
        return self._pairs.phase_matrix(len(self.points_m))[self._kept]

    @cached_property
    def kernel(self) -> np.ndarray:
        """The paper's K, shape (n_kernel_phases, n_baselines): orthonormal, with K·A = 0."""
        return kernel_matrix(self.phase_matrix)

    def independent_kernel(self, covariance_rad2: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return K_S, whose kernel phases are uncorrelated, and their variances (section 3.1).

        `covariance_rad2` is that of the Fourier phases, shape (n_baselines, n_baselines).
        """
        covariance = check_array("covariance_rad2", covariance_rad2, (self.n_baselines,) * 2)
        return independent_kernel(self.kernel, covariance)

    @cached_property
    def triangles(self) -> np.ndarray:
        """Every three holes, in rising order, shape (n_closure_phases, 3)."""
        return np.array(list(combinations(range(self.n_holes), 3)), dtype=int).reshape(-1, 3)

    @cached_property
    def closure_matrix(self) -> np.ndarray:
        """The paper's T, which takes Fourier phases to the closure phases of `triangles`."""
        return layout.closure_matrix(self.holes_m, self.triangles, self.baselines_m)

    @property
    def n_baselines(self) -> int:
        """Baselines that coincide count once."""
        return len(self.baselines_m)

    @property
    def n_closure_phases(self) -> int:
        """The number of triangles of holes."""
        return math.comb(self.n_holes, 3)

    @cached_property
    def n_kernel_phases(self) -> int:
        """(M−1)(M−2)/2 for a non-redundant mask of M holes."""
        singular = np.linalg.svd(self.phase_matrix, compute_uv=False)
        # Far quicker than counting the rows of K, which needs the singular vectors too.
        return self.n_baselines - int(np.sum(singular > RANK_TOLERANCE * singular.max(initial=0)))

    @cached_property
    def non_redundant(self) -> bool:
        """Whether no two pairs of holes form the very same baseline. See `overlapping`."""
        if not self.n_holes:
            return False
        return (self.sampled(None) if self.pitch_m else self).n_baselines == len(self.overlapping)

    @cached_property
    def overlapping(self) -> np.ndarray:
        """For each pair of holes (i < j): is another baseline within a hole's diameter of it?"""
        return layout.overlapping_baselines(self.holes_m, self.diameter_m)

    @property
    def holes_touching(self) -> np.ndarray:
        """For each hole: does it overlap another?"""
        return layout.touching(self.holes_m, self.diameter_m, self.shape, self.angle_deg)

    @property
    def holes_outside(self) -> np.ndarray:
        """For each hole: does it leave the mirror by more than a twentieth of its diameter?"""
        if not self.telescope:
            return np.zeros(self.n_holes, dtype=bool)
        probes = np.concatenate([0.9 * outline("round"), [[0, 0]]])
        probes_m = self.holes_m[:, None] + self.diameter_m[:, None, None] * probes
        return np.logical_not(self.telescope.covers(probes_m).all(axis=1))

    def summary(self) -> str:
        kernel = f"{self.n_kernel_phases} kernel phases"
        if not self.n_holes:
            points = f"{len(self.points_m)} points {self.pitch_m:.3g} m apart"
            return f"{self.name}: full aperture, {points}, {self.n_baselines} baselines, {kernel}."
        faults = {
            "baselines lie within a hole's diameter of another": self.overlapping.sum(),
            "holes overlap": self.holes_touching.sum(),
            "of the holes off the mirror": self.holes_outside.sum(),
        }
        return (
            f"{self.name}: {self.n_holes} holes, {self.n_baselines} baselines, "
            f"{self.n_closure_phases} closure phases, {kernel}; "
            + ("non-redundant." if self.non_redundant else "redundant.")
            + (f" Throughput {self.throughput:.1%}." if self.telescope else "")
            + "".join(f" {count} {fault}." for fault, count in faults.items() if count)
        )

    def to_dict(self) -> dict[str, Any]:
        lengths_m = np.hypot(*self.baselines_m.T)
        names = "name holes_m diameter_m shape n_holes n_baselines n_closure_phases n_kernel_phases"
        names += " non_redundant throughput pitch_m pixel_scale_mas source notes"
        return plain(
            {name: getattr(self, name) for name in names.split()}
            | {
                "n_overlapping_baselines": self.overlapping.sum(),
                "baseline_m": [lengths_m.min(), lengths_m.max()],
                "filters": [vars(band) for band in self.filters],
            }
        )

    def _columns(self) -> dict[str, Any]:
        if not self.n_holes:
            return {"n_points": [len(self.points_m)], "pitch_m": [self.pitch_m]}
        return {"x_m": self.holes_m[:, 0], "y_m": self.holes_m[:, 1], "diameter_m": self.diameter_m}


# What a user may give for a pupil: one, the name of a preset, or the path of a mask table.
PupilLike = Pupil | PathLike


def as_pupil(pupil: PupilLike) -> Pupil:
    """Accept a `Pupil`, the name of a preset or the path of a mask table."""
    if isinstance(pupil, Pupil):
        return pupil
    from kpwidgets.io.mask_table import find_pupil

    return find_pupil(pupil)


def reach_m(pupil: Pupil) -> float:
    """Return the radius that holds the mirror and every hole."""
    holes_m = np.hypot(*pupil.holes_m.T) + pupil.diameter_m / 2
    return float(np.max(holes_m, initial=pupil.telescope.diameter_m / 2 if pupil.telescope else 0))


def pairs_of(pupil: Pupil) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two holes of each pair, and their baseline, in the order of `overlapping`."""
    first, second = np.triu_indices(pupil.n_holes, 1)
    return first, second, pupil.holes_m[second] - pupil.holes_m[first]
