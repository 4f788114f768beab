"""Search for the non-redundant mask with the deepest predicted contrast, by annealing."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kpwidgets.base.errors import (
    InputError,
    check_count,
    check_positive,
    collect_warnings,
    make_rng,
)
from kpwidgets.base.jobs import progress_bar
from kpwidgets.base.sky import RAD_PER_MAS
from kpwidgets.prediction.budget import error_budget
from kpwidgets.prediction.error_terms import baseline_variance_rad2
from kpwidgets.prediction.observation import Observation, fill_defaults
from kpwidgets.pupils.holes import MAX_HOLES
from kpwidgets.pupils.pupil import Pupil, as_pupil, pairs_of, reach_m
from kpwidgets.pupils.shapes import outline, square_grid
from kpwidgets.pupils.telescope import Telescope

_N_RESTARTS = 8
_STEPS_PER_RESTART = 540
_N_SCORED = 6
_MARGIN = 1.002  # so that rounding the result to 0.1 mm keeps it valid
_CORNER_PER_WIDTH = 1 / np.sqrt(3)  # how far a hexagon reaches from its centre


def _xy(positions_m: np.ndarray) -> np.ndarray:
    return np.stack([positions_m.real, positions_m.imag], axis=-1)


class MaskSearch:
    """The search behind `optimise_mask`, which takes the same arguments. Places are x + iy.

    Each step offers one hole many new places. Those that crowd the uv plane least are scored, and
    one is drawn, ever more greedily and with an ever higher price on crowding.
    """

    def __init__(
        self,
        pupil: Any,
        observation: Observation | None = None,
        n_holes: int | None = None,
        min_sep_mas: float = 50.0,
        max_sep_mas: float = 150.0,
        in_segments: bool = True,
        seed: int | None = 0,
    ) -> None:
        self.pupil = pupil = as_pupil(pupil)
        if not pupil.n_holes:
            raise InputError("A full aperture has no holes to move. Start from a mask.")
        n_holes = pupil.n_holes if n_holes is None else n_holes
        self.n_holes = check_count("n_holes", n_holes, 3, MAX_HOLES)
        if check_positive("min_sep_mas", min_sep_mas) >= check_positive("max_sep_mas", max_sep_mas):
            raise InputError("max_sep_mas must be above min_sep_mas.")
        self._range = {"min_sep_mas": min_sep_mas, "max_sep_mas": max_sep_mas}
        self._observation, self._rng = observation, make_rng(seed)
        self._size_m = float(np.median(pupil.diameter_m))
        reach_m = np.max(np.hypot(*pupil.holes_m.T) + pupil.diameter_m / 2)
        self._mirror = pupil.telescope or Telescope("", 2 * float(reach_m))
        self._in_segments = in_segments
        self._edge_m = _MARGIN * self._size_m * outline(pupil.shape, pupil.angle_deg)[1:]
        self._sites_m = self._find_sites()

        ring_m = np.exp(2j * np.pi * np.arange(n_holes) / n_holes) * self._mirror.diameter_m / 2
        self._lengths_m = np.linspace(0, self._mirror.diameter_m, 64)
        with collect_warnings():
            like = pupil.with_holes(_xy(ring_m), self._size_m)
            self._weights = 1 / baseline_variance_rad2(like, self._lengths_m, observation)
        rad_per_m_mas = (
            2e6 * np.pi * RAD_PER_MAS / fill_defaults(pupil, observation)[1].wavelength_um
        )
        # Each ring of test positions is turned a little, so that no lattice is favoured.
        angles_rad = np.pi * (np.arange(15) + np.arange(10)[:, None] * 0.382) / 15
        rings = np.linspace(min_sep_mas, max_sep_mas, 10)[:, None] * np.exp(1j * angles_rad)
        self._slopes = rad_per_m_mas * _xy(rings.ravel()).T
        self._first, self._second = np.triu_indices(n_holes, 1)
        self._pistons = np.eye(n_holes)[self._second, 1:] - np.eye(n_holes)[self._first, 1:]

    def _fits(self, positions_m: np.ndarray) -> np.ndarray:
        """Whether a hole at each place is on the mirror, clear of its arms, and in a segment."""
        centres_m, mirror = _xy(positions_m), self._mirror
        edges_m = centres_m[:, None] + self._edge_m[:: max(len(self._edge_m) // 24, 1)] * 1.009
        fits = mirror.covers(edges_m).all(axis=1) & mirror.covers(centres_m)
        fits &= mirror.spider_clearance_m(centres_m) >= np.hypot(*self._edge_m[0])
        if self._in_segments and mirror.segment_rings:
            aligned = self.pupil.shape == "round" or self.pupil.angle_deg == mirror.angle_deg
            needed_m = _MARGIN * self._size_m / 2 if aligned else np.hypot(*self._edge_m[0])
            fits &= mirror.segment_clearance_m(centres_m) >= needed_m
        return fits

    def _find_sites(self) -> np.ndarray:
        drawn_m = self._rng.uniform(-0.5, 0.5, (20_000, 2)) * self._mirror.diameter_m
        positions_m = np.concatenate([drawn_m, self._mirror.segments_m]) @ [1, 1j]
        sites_m = positions_m[self._fits(positions_m)]
        if len(sites_m) < self.n_holes:
            raise InputError(
                f"Holes of {self._size_m:g} m do not fit on this mirror. Make them smaller, or let "
                "them cross the edges of segments."
            )
        return sites_m

    def _crowding(self, others_m: np.ndarray, positions_m: np.ndarray) -> np.ndarray:
        """Return how far, in diameters, a hole at each place pushes baselines into one another."""
        first, second = np.triu_indices(len(others_m), 1)
        uv_m = others_m[second] - others_m[first]
        # A new baseline p − h meets an old one u if p is near h ± u, and another new one if p is
        # near the middle of two holes.
        taken_m = (others_m[:, None] + np.concatenate([uv_m, -uv_m, [0]])).ravel()
        middles_m = (others_m[first] + others_m[second]) / 2
        crowding = np.zeros(len(positions_m))
        for points_m, stretch in ((taken_m, 1), (middles_m, 2)):
            gaps = np.abs(positions_m.astype(np.complex64)[:, None] - points_m.astype(np.complex64))
            crowding += np.maximum(_MARGIN - gaps * (stretch / self._size_m), 0).sum(axis=1)
        return crowding

    def _quick_dmag(self, layouts_m: np.ndarray) -> np.ndarray:
        """Return each layout's mean limit, but for a constant, with independent baselines."""
        uv_m = layouts_m[:, self._second] - layouts_m[:, self._first]
        weights = np.interp(np.abs(uv_m), self._lengths_m, self._weights)[..., None]
        signals = np.sin((_xy(uv_m) @ self._slopes).astype(np.float32)).astype(float)
        # Kernel phases keep all of a signal but what pistons can explain.
        weighted = (weights * self._pistons).transpose(0, 2, 1)
        pulls = weighted @ signals
        explained = np.sum(pulls * (np.linalg.inv(weighted @ self._pistons) @ pulls), axis=1)
        power = np.maximum(np.sum(weights * signals**2, axis=1) - explained, 1e-30)
        middle = np.sort(np.log10(power).reshape(len(uv_m), 10, 15), axis=2)[..., 4:11]
        return 1.25 * middle.mean(axis=(1, 2))

    def _anneal(self, holes_m: np.ndarray) -> Iterator[np.ndarray | None]:
        """Yield, at each step, the layout if it is the best valid one so far, and else None."""
        rng, best = self._rng, -np.inf
        n_offers = int(np.clip(2e5 / self.n_holes**3, 8, 96))
        for step in range(_STEPS_PER_RESTART):
            hole, cooled = step % self.n_holes, step / _STEPS_PER_RESTART
            steps_m = self._size_m * 10 ** rng.uniform(-2, -0.3, n_offers // 3)
            near_m = holes_m[hole] + steps_m * np.exp(2j * np.pi * rng.random(len(steps_m)))
            offers_m = np.concatenate(
                [holes_m[[hole]], near_m[self._fits(near_m)], rng.choice(self._sites_m, n_offers)]
            )
            crowding = self._crowding(np.delete(holes_m, hole), offers_m)
            heat = 0.3 * 0.01**cooled
            order = np.argsort(crowding[1:] - heat * rng.gumbel(size=len(offers_m) - 1)) + 1
            scored = np.concatenate([[0], order[:_N_SCORED]])
            layouts_m = np.repeat(holes_m[None], len(scored), axis=0)
            layouts_m[:, hole] = offers_m[scored]
            dmag = self._quick_dmag(layouts_m)
            merit = 6 * dmag - (1 + 8 * cooled**2) * crowding[scored]
            chosen = np.argmax(merit + heat * rng.gumbel(size=len(scored)))
            holes_m = layouts_m[chosen]
            is_best = dmag[chosen] > best and not crowding[scored[chosen]] and self._clear(holes_m)
            best = dmag[chosen] if is_best else best
            yield holes_m if is_best else None

    def _clear(self, holes_m: np.ndarray) -> bool:
        uv_m = holes_m[self._second] - holes_m[self._first]
        gaps_m = np.abs(uv_m[:, None] - np.concatenate([uv_m, -uv_m, [0]]))
        np.fill_diagonal(gaps_m, np.inf)
        return bool(gaps_m.min() >= self._size_m * (1 + _MARGIN) / 2)

    def _judge(self, pupil: Pupil) -> float:
        with collect_warnings():
            curve = error_budget(pupil, self._observation).contrast_curve(1, **self._range)
        return float(curve.dmag.mean())

    def run(self) -> Iterator[tuple[float, Pupil]]:
        """Yield the fraction done and the best mask so far; the given one, until a better."""
        best, best_dmag = self.pupil, -np.inf
        given_m = best.holes_m @ [1, 1j]
        same_holes = len(given_m) == self.n_holes and not np.ptp(best.diameter_m)
        if same_holes and self._clear(given_m) and self._fits(given_m).all():
            best_dmag = self._judge(best)
        for restart in range(_N_RESTARTS):
            found_m = None
            start_m = self._rng.choice(self._sites_m, self.n_holes, replace=False)
            for step, holes_m in enumerate(self._anneal(start_m)):
                found_m = found_m if holes_m is None else holes_m
                if step % 20 == 0:
                    yield (restart + step / _STEPS_PER_RESTART) / _N_RESTARTS, best
            if found_m is not None:
                found = self.pupil.with_holes(_xy(found_m).round(4), self._size_m)
                if (dmag := self._judge(found)) > best_dmag:
                    best, best_dmag = found, dmag
        if best_dmag == -np.inf:
            raise InputError(
                f"No non-redundant layout of {self.n_holes} holes of {self._size_m:g} m was found. "
                "Use fewer or smaller holes."
            )
        yield 1.0, best


def optimise_mask(
    pupil: Any,
    observation: Observation | None = None,
    *,
    n_holes: int | None = None,
    min_sep_mas: float = 50.0,
    max_sep_mas: float = 150.0,
    in_segments: bool = True,
    seed: int | None = 0,
    progress: bool = True,
) -> Pupil:
    """Return the non-redundant mask with the deepest mean predicted limit over a range.

    Its holes lie on the mirror, clear of the arms, and its baselines are at least a hole's
    diameter apart. If the given mask is valid and none is better, it comes back.

    Parameters
    ----------
    pupil : Pupil, or the name of a preset
        Gives the telescope, the camera, and the shape and median size of the holes. With no
        telescope, the holes stay inside the circle that holds them now.
    n_holes : int, optional
        By default as many as `pupil` has.
    in_segments : bool
        Whether each hole must lie within one segment, if the mirror has any.
    """
    search = MaskSearch(pupil, observation, n_holes, min_sep_mas, max_sep_mas, in_segments, seed)
    n_reports = _N_RESTARTS * _STEPS_PER_RESTART // 20 + 1
    *_, (_, best) = progress_bar(search.run(), "Optimising", n_reports, progress)
    return best


def free_segments_m(pupil: Pupil, others_m: np.ndarray) -> np.ndarray:
    """Return the centres of the segments that hold none of the holes `others_m`."""
    assert pupil.telescope is not None
    centres_m, taken_m = pupil.telescope.segments_m, pupil.telescope.snap(others_m)
    free = (centres_m[:, None] != taken_m).any(axis=-1).all(axis=1)
    if not free.any():
        raise InputError("Every segment holds a hole already. Turn snapping off.")
    return centres_m[free]


def best_new_hole_m(pupil: Pupil, diameter_m: float, snap: bool) -> np.ndarray:
    """Return the place on the mirror whose new baselines keep farthest from all others."""
    half_m = reach_m(pupil)
    grid_m = square_grid(np.linspace(-half_m, half_m, 35))
    positions_m = free_segments_m(pupil, pupil.holes_m) if snap else grid_m
    edges_m = positions_m[:, None] + diameter_m * outline("round")[::4]
    inside = np.linalg.norm(edges_m, axis=-1) <= half_m
    fits = (pupil.telescope.covers(edges_m) if pupil.telescope else inside).all(axis=1)
    apart_m = np.linalg.norm(positions_m[:, None] - pupil.holes_m, axis=-1)
    is_free = (apart_m > _CORNER_PER_WIDTH * (diameter_m + pupil.diameter_m)).all(axis=1)
    positions_m = next(
        (positions_m[good] for good in (fits & is_free, fits) if good.any()), positions_m
    )
    uv_m = pairs_of(pupil)[2] @ [1, 1j]
    taken_m = np.concatenate([uv_m, -uv_m, [0]])
    gaps_m = [
        min(np.abs(new_m[:, None] - taken_m).min(), np.abs(new_m[:, None] + new_m).min())
        for new_m in (positions_m[:, None] - pupil.holes_m) @ [1, 1j]
    ]
    return positions_m[np.argmax(gaps_m)]
