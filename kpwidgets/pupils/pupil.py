"""`Pupil`: a mask or a full aperture, with its baselines and kernel phases (sections 1.1 and 3)."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kpwidgets.base.errors import InputError, PathLike, check_array
from kpwidgets.base.result import plain
from kpwidgets.core.kernel import RANK_TOLERANCE, independent_kernel, kernel_matrix
from kpwidgets.pupils.aperture import Aperture
from kpwidgets.pupils.grid import lit_in_aperture, lit_in_holes
from kpwidgets.pupils.holes import closure_matrix
from kpwidgets.pupils.kernel import Baselines, find_baselines
from kpwidgets.pupils.telescope import Filter, Telescope

# The kernel needs a square matrix of this size, which then takes 290 MB.
MAX_BASELINES = 6000

# The attributes that `to_dict` reports as they are.
_REPORTED = (
    *("name", "holes_m", "diameter_m", "shape"),
    *("n_holes", "n_baselines", "n_closure_phases", "n_kernel_phases", "non_redundant"),
    *("throughput", "pitch_m", "pixel_scale_mas", "source", "notes"),
)

# The presets and the reader of mask tables are built on `Pupil`. So the few methods that offer
# them import them when called, and pyproject.toml lists those imports as exceptions.


@dataclass(frozen=True, eq=False, repr=False)
class Pupil(Aperture):
    """A mask or a full aperture, in metres on the primary mirror and in the detector's axes.

    Start from `named`, `read` or `full`, or give the holes. A pupil never changes: `with_holes`,
    `sampled`, `scaled`, `turned` (which rotates it) and `mirrored` return new ones.

    Parameters
    ----------
    holes_m : array_like, shape (n_holes, 2)
        The centres of 3 to 64 holes: x along FITS axis 1, y along axis 2. A full aperture has none.
    diameter_m : float or array_like, shape (n_holes,)
        The diameter of each hole, flat to flat for a hexagon. It is always an array once built.
    shape : {"round", "hexagon"}, default "round"
        The shape of every hole.
    angle_deg : float, default 0
        The rotation of each hexagon, from +x towards +y. At 0 its flats face ±y.
    telescope : Telescope, optional
        The mirror behind the mask. A full aperture needs one.
    pitch_m : float, optional
        The step of the grid that samples a full aperture, or the inside of each hole. Without it
        a hole is one point.
    filters : tuple of Filter, optional
        The camera's filters. The first is the default.
    pixel_scale_mas : float, optional
        The camera's scale, in milliarcseconds per pixel.
    name : str, default "custom"
        What summaries and plots call the pupil.
    source : str, optional
        Where its dimensions come from.
    notes : tuple of str, optional
        Warnings about the model, such as a dimension that is uncertain.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> mask = kp.Pupil([(0, 0), (2, 0), (0.5, 3), (-2, 1.3)], diameter_m=0.8)
    >>> mask.n_baselines, mask.n_closure_phases, mask.n_kernel_phases
    (6, 4, 3)

    The kernel removes any phase errors of the holes, since K·A = 0.

    >>> bool(abs(mask.kernel @ mask.phase_matrix).max() < 1e-12)
    True
    """

    if TYPE_CHECKING:
        # The fields hold arrays, but type checkers must let users give lists and numbers.
        def __init__(
            self,
            holes_m: ArrayLike,
            diameter_m: ArrayLike,
            shape: str = ...,
            angle_deg: float = ...,
            telescope: Telescope | None = ...,
            pitch_m: float | None = ...,
            filters: tuple[Filter, ...] = ...,
            pixel_scale_mas: float | None = ...,
            name: str = ...,
            source: str = ...,
            notes: tuple[str, ...] = ...,
        ) -> None: ...

    @staticmethod
    def named(name: str) -> "Pupil":
        """Return a preset, with its telescope, filters and pixel scale.

        Parameters
        ----------
        name : str
            One of `presets`, such as ``"keck-9"``. Case and hyphens do not matter.

        Returns
        -------
        Pupil
            The preset. Its `source` says where each number comes from.
        """
        from kpwidgets.instruments.presets import named_pupil

        return named_pupil(name)

    @staticmethod
    def presets() -> tuple[str, ...]:
        """List the presets.

        Returns
        -------
        tuple of str
            The names that `named` takes.
        """
        from kpwidgets.instruments.presets import preset_names

        return preset_names()

    @staticmethod
    def read(path: PathLike, unit: str | None = None) -> "Pupil":
        """Read a mask table with the columns x, y and diameter.

        Parameters
        ----------
        path : str or path-like
            The text file, such as one from `write_mask`.
        unit : {"m", "cm", "mm"}, optional
            The unit of the columns that state none. By default they are taken as metres, and the
            table is refused if its numbers make that unlikely.

        Returns
        -------
        Pupil
            The mask.
        """
        from kpwidgets.io.mask_table import read_mask

        return read_mask(path, unit)

    @classmethod
    def full(cls, telescope: Telescope, pitch_m: float, **options: object) -> "Pupil":
        """Return a telescope's whole aperture, sampled on a grid with grey transmission.

        Parameters
        ----------
        telescope : Telescope
            The primary mirror.
        pitch_m : float
            The step of the grid, in metres.
        **options
            Other fields of `Pupil`, such as `filters`. The name is the telescope's by default.

        Returns
        -------
        Pupil
            A pupil with no holes.
        """
        others: dict[str, Any] = {"name": telescope.name, **options}
        return cls((), (), telescope=telescope, pitch_m=pitch_m, **others)

    @cached_property
    def _pairs(self) -> Baselines:
        """Every baseline that two of the points form."""
        pairs = find_baselines(self.points_m, self.weights)
        if len(pairs.uv_m) > MAX_BASELINES:
            raise InputError(
                f"The pupil has {len(pairs.uv_m):,} baselines, and the limit is "
                f"{MAX_BASELINES:,}. Use a larger pitch_m."
            )
        return pairs

    @cached_property
    def _kept(self) -> np.ndarray:
        """Which of `_pairs` to use: grey cells at an edge form some that the real pupil lacks."""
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
        """The paper's A, shape (n_baselines, n_points): phases at `points_m` to Fourier phases."""
        return self._pairs.phase_matrix(len(self.points_m))[self._kept]

    @cached_property
    def kernel(self) -> np.ndarray:
        """The paper's K, shape (n_kernel_phases, n_baselines): orthonormal, with K·A = 0."""
        return kernel_matrix(self.phase_matrix)

    def independent_kernel(self, covariance_rad2: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return K_S, whose kernel phases are uncorrelated, and their variances (section 3.1).

        Parameters
        ----------
        covariance_rad2 : array_like, shape (n_baselines, n_baselines)
            The covariance of the Fourier phases, in square radians.

        Returns
        -------
        kernel : ndarray, shape (n_kernel_phases, n_baselines)
            K_S, with orthonormal rows.
        variance_rad2 : ndarray, shape (n_kernel_phases,)
            The variance of each of its kernel phases, the least first.
        """
        shape = (self.n_baselines, self.n_baselines)
        covariance_rad2 = check_array("covariance_rad2", covariance_rad2, shape)
        return independent_kernel(self.kernel, covariance_rad2)

    @cached_property
    def triangles(self) -> np.ndarray:
        """The indices of every three holes, in rising order, shape (n_closure_phases, 3)."""
        triples = list(combinations(range(self.n_holes), 3))
        return np.array(triples, dtype=int).reshape(-1, 3)

    @cached_property
    def closure_matrix(self) -> np.ndarray:
        """The paper's T, which takes Fourier phases to the closure phases of `triangles`."""
        return closure_matrix(self.holes_m, self.triangles, self.baselines_m)

    @property
    def n_baselines(self) -> int:
        """The number of baselines. Those that coincide count once."""
        return len(self.baselines_m)

    @property
    def n_closure_phases(self) -> int:
        """The number of triangles of holes."""
        return math.comb(self.n_holes, 3)

    @cached_property
    def n_kernel_phases(self) -> int:
        """The number of kernel phases: (M−1)(M−2)/2 for a non-redundant mask of M holes."""
        # This counts the rows of `core.kernel_matrix` far more quickly, as it needs no singular
        # vectors. tests/core/test_pupils_and_core.py holds the two together.
        singular = np.linalg.svd(self.phase_matrix, compute_uv=False)
        rank = int(np.sum(singular > RANK_TOLERANCE * singular.max(initial=0)))
        return self.n_baselines - rank

    @cached_property
    def non_redundant(self) -> bool:
        """Whether no two pairs of holes form the very same baseline. See also `overlapping`."""
        if not self.n_holes:
            return False
        centres_only = self.sampled(None) if self.pitch_m else self
        return centres_only.n_baselines == math.comb(self.n_holes, 2)

    def summary(self) -> str:
        """Describe the pupil in words.

        Returns
        -------
        str
            The numbers of baselines and phases and, for a mask, its throughput and any faults.
        """
        kernel = f"{self.n_kernel_phases} kernel phases"
        if not self.n_holes:
            points = f"{len(self.points_m)} points {self.pitch_m:.3g} m apart"
            return f"{self.name}: full aperture, {points}, {self.n_baselines} baselines, {kernel}."
        kind = "non-redundant" if self.non_redundant else "redundant"
        sentences = [
            f"{self.name}: {self.n_holes} holes, {self.n_baselines} baselines, "
            f"{self.n_closure_phases} closure phases, {kernel}; {kind}."
        ]
        if self.telescope:
            sentences.append(f"Throughput {self.throughput:.1%}.")
        return " ".join(sentences + self._fault_sentences())

    def to_dict(self) -> dict[str, Any]:
        """Return the pupil as plain values, ready for JSON.

        Returns
        -------
        dict
            The holes, the filters and the counts. "baseline_m" holds the shortest and the longest.
        """
        lengths_m = np.hypot(*self.baselines_m.T)
        values = {name: getattr(self, name) for name in _REPORTED}
        values["n_overlapping_baselines"] = self.overlapping.sum()
        values["baseline_m"] = [lengths_m.min(), lengths_m.max()]
        values["filters"] = [vars(band) for band in self.filters]
        return plain(values)

    def _columns(self) -> dict[str, Any]:
        if not self.n_holes:
            return {"n_points": [len(self.points_m)], "pitch_m": [self.pitch_m]}
        return {"x_m": self.holes_m[:, 0], "y_m": self.holes_m[:, 1], "diameter_m": self.diameter_m}


# What a user may give for a pupil: one, the name of a preset, or the path of a mask table.
PupilLike = Pupil | PathLike


def as_pupil(pupil: PupilLike) -> Pupil:
    """Return the `Pupil` that a user means by a pupil, a preset's name or a mask table's path."""
    if isinstance(pupil, Pupil):
        return pupil
    from kpwidgets.io.mask_table import find_pupil

    return find_pupil(pupil)


def outer_radius_m(pupil: Pupil) -> float:
    """Return the radius, in metres, of the centred circle that holds the mirror and every hole."""
    mirror_radius_m = pupil.telescope.diameter_m / 2 if pupil.telescope else 0
    far_edges_m = np.hypot(*pupil.holes_m.T) + pupil.diameter_m / 2
    return float(np.max(far_edges_m, initial=mirror_radius_m))


def pairs_of(pupil: Pupil) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List a mask's pairs of holes, in the order of `Pupil.overlapping`.

    Parameters
    ----------
    pupil : Pupil
        The mask.

    Returns
    -------
    first, second : ndarray of int, shape (n_pairs,)
        The two holes of each pair, with first < second.
    baselines_m : ndarray, shape (n_pairs, 2)
        The baseline from the first hole to the second. Those that coincide are not merged.
    """
    first, second = np.triu_indices(pupil.n_holes, 1)
    return first, second, pupil.holes_m[second] - pupil.holes_m[first]
