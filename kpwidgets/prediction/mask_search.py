"""Search for the non-redundant mask with the deepest predicted contrast, by annealing."""

from collections.abc import Iterator

import numpy as np

from kpwidgets.base.errors import (
    InputError,
    Seed,
    check_count,
    check_positive,
    collect_warnings,
    make_rng,
)
from kpwidgets.base.jobs import progress_bar
from kpwidgets.prediction.budget import error_budget
from kpwidgets.prediction.mask_merit import (
    SIZE_MARGIN,
    QuickLimit,
    crowding,
    is_non_redundant,
    to_xy,
)
from kpwidgets.prediction.observation import Observation
from kpwidgets.pupils.holes import MAX_HOLES
from kpwidgets.pupils.pupil import Pupil, PupilLike, as_pupil, outer_radius_m, pairs_of
from kpwidgets.pupils.shapes import outline, square_grid
from kpwidgets.pupils.telescope import Telescope

# The schedule of the search. All of these are rules of thumb.
_N_RESTARTS = 8
_STEPS_PER_RESTART = 540
_STEPS_PER_REPORT = 20
_N_SITES = 20_000  # random positions on the mirror; holes jump between those where one fits
_JUMP_WORK = 2e5  # the jumps offered in a step, times n_holes³, which is the cost of each
_JUMPS_RANGE = (8, 96)  # the fewest and the most jumps offered in a step
_JUMPS_PER_NUDGE = 3
_NUDGE_LOG10_RANGE = (-2, -0.3)  # a nudge is from a hundredth to half of a hole's diameter
_N_SCORED = 6  # the offers in a step whose limit is computed
_FIRST_TEMPERATURE = 0.3
_LAST_OVER_FIRST_TEMPERATURE = 0.01
_MERIT_PER_MAG = 6
_CROWDING_PRICE_RISE = 8  # the merit lost for each diameter of crowding rises from 1 by this much

_N_EDGE_POINTS = 24  # a round hole's edge is tested against the mirror at this many points
_EDGE_MARGIN = 1.009  # just over 1/cos(π/24), so that the polygon of those points holds the hole
_CORNER_PER_WIDTH = 1 / np.sqrt(3)  # how far a hexagon reaches from its centre
_NEW_HOLE_GRID_POINTS = 35  # across the mirror, where `best_new_hole_m` looks


class MaskSearch:
    """The search behind `optimise_mask`, which takes the same arguments. Positions are x + iy.

    Each step offers one hole many new positions. Those that crowd the uv plane least are scored,
    and one is drawn, ever more greedily and with an ever higher price on crowding.
    """

    def __init__(
        self,
        pupil: PupilLike,
        observation: Observation | None = None,
        n_holes: int | None = None,
        min_sep_mas: float = 50.0,
        max_sep_mas: float = 150.0,
        in_segments: bool = True,
        seed: Seed = 0,
    ) -> None:
        pupil = as_pupil(pupil)
        self.pupil = pupil
        if not pupil.n_holes:
            raise InputError("A full aperture has no holes to move. Start from a mask.")
        n_holes = pupil.n_holes if n_holes is None else n_holes
        self.n_holes = check_count("n_holes", n_holes, 3, MAX_HOLES)
        if check_positive("min_sep_mas", min_sep_mas) >= check_positive("max_sep_mas", max_sep_mas):
            raise InputError("max_sep_mas must be above min_sep_mas.")
        self._range = {"min_sep_mas": min_sep_mas, "max_sep_mas": max_sep_mas}
        self._observation = observation
        self._rng = make_rng(seed)
        self._size_m = float(np.median(pupil.diameter_m))
        self._mirror = pupil.telescope or Telescope("", 2 * outer_radius_m(pupil))
        self._in_segments = in_segments
        self._edge_m = SIZE_MARGIN * self._size_m * outline(pupil.shape, pupil.angle_deg)[1:]
        self._sites_m = self._find_sites()
        self._quick_limit = QuickLimit(
            pupil, observation, self.n_holes, self._size_m, self._mirror.diameter_m, **self._range
        )

    def _fits(self, positions_m: np.ndarray) -> np.ndarray:
        """Return whether each hole would be on the mirror, clear of spiders, and in a segment."""
        mirror = self._mirror
        centres_m = to_xy(positions_m)
        stride = max(len(self._edge_m) // _N_EDGE_POINTS, 1)
        edges_m = centres_m[:, None] + self._edge_m[::stride] * _EDGE_MARGIN
        fits = mirror.covers(edges_m).all(axis=1) & mirror.covers(centres_m)
        corner_m = np.hypot(*self._edge_m[0])
        fits &= mirror.spider_clearance_m(centres_m) >= corner_m
        if self._in_segments and mirror.segment_rings:
            # A hexagon that is rotated against the segments may meet their edges with a corner.
            aligned = self.pupil.shape == "round" or self.pupil.angle_deg == mirror.angle_deg
            needed_m = SIZE_MARGIN * self._size_m / 2 if aligned else corner_m
            fits &= mirror.segment_clearance_m(centres_m) >= needed_m
        return fits

    def _find_sites(self) -> np.ndarray:
        """Return the random positions, and the centres of segments, at which a hole fits."""
        drawn_m = self._rng.uniform(-0.5, 0.5, (_N_SITES, 2)) * self._mirror.diameter_m
        positions_m = np.concatenate([drawn_m, self._mirror.segments_m]) @ [1, 1j]
        sites_m = positions_m[self._fits(positions_m)]
        if len(sites_m) < self.n_holes:
            raise InputError(
                f"Holes of {self._size_m:g} m do not fit on this mirror. Make them smaller, or let "
                "them cross the edges of segments."
            )
        return sites_m

    def _offers(self, position_m: complex, n_jumps: int) -> np.ndarray:
        """Return positions for one hole: where it is, then small nudges, then jumps to any site."""
        n_nudges = n_jumps // _JUMPS_PER_NUDGE
        distances_m = self._size_m * 10 ** self._rng.uniform(*_NUDGE_LOG10_RANGE, n_nudges)
        nudged_m = position_m + distances_m * np.exp(2j * np.pi * self._rng.random(n_nudges))
        jumps_m = self._rng.choice(self._sites_m, n_jumps)
        return np.concatenate([[position_m], nudged_m[self._fits(nudged_m)], jumps_m])

    def _anneal(self, holes_m: np.ndarray) -> Iterator[np.ndarray | None]:
        """Yield, after each step, the best valid layout so far, or None if there is none yet."""
        best_m = None
        best_dmag = -np.inf
        n_jumps = int(np.clip(_JUMP_WORK / self.n_holes**3, *_JUMPS_RANGE))
        for step in range(_STEPS_PER_RESTART):
            hole = step % self.n_holes
            done = step / _STEPS_PER_RESTART
            temperature = _FIRST_TEMPERATURE * _LAST_OVER_FIRST_TEMPERATURE**done
            offers_m = self._offers(holes_m[hole], n_jumps)
            crowded = crowding(np.delete(holes_m, hole), offers_m, self._size_m)

            # The best of scores plus Gumbel noise is a draw in proportion to exp(score/T).
            noise = temperature * self._rng.gumbel(size=len(offers_m) - 1)
            least_crowded = np.argsort(crowded[1:] - noise)[:_N_SCORED] + 1
            scored = np.concatenate([[0], least_crowded])  # the hole may always stay where it is
            layouts_m = np.repeat(holes_m[None], len(scored), axis=0)
            layouts_m[:, hole] = offers_m[scored]
            dmag = self._quick_limit.dmag(layouts_m)
            price = 1 + _CROWDING_PRICE_RISE * done**2
            merit = _MERIT_PER_MAG * dmag - price * crowded[scored]
            chosen = np.argmax(merit + temperature * self._rng.gumbel(size=len(scored)))
            holes_m = layouts_m[chosen]

            # Crowding tests the moved hole alone, so a promising layout is then tested whole.
            is_promising = dmag[chosen] > best_dmag and not crowded[scored[chosen]]
            if is_promising and is_non_redundant(holes_m, self._size_m):
                best_m = holes_m
                best_dmag = dmag[chosen]
            yield best_m

    def _budget_dmag(self, pupil: Pupil) -> float:
        """Return a mask's mean 1σ limit by the full error budget, which picks among restarts."""
        with collect_warnings():
            curve = error_budget(pupil, self._observation).contrast_curve(1, **self._range)
        return float(curve.dmag.mean())

    def _given_mask_is_valid(self) -> bool:
        """Return whether the mask that the search starts from meets all of its conditions."""
        holes_m = self.pupil.holes_m @ [1, 1j]
        if len(holes_m) != self.n_holes or np.ptp(self.pupil.diameter_m) > 0:
            return False
        return is_non_redundant(holes_m, self._size_m) and bool(self._fits(holes_m).all())

    def run(self) -> Iterator[tuple[float, Pupil]]:
        """Search, and report every few steps.

        Yields
        ------
        done : float
            The share of the search that is done. The last is 1.
        best : Pupil
            The best mask so far, which is the given one until a better is found.

        Raises
        ------
        InputError
            If the search ends with no valid layout.
        """
        best = self.pupil
        best_dmag = self._budget_dmag(best) if self._given_mask_is_valid() else -np.inf
        for restart in range(_N_RESTARTS):
            start_m = self._rng.choice(self._sites_m, self.n_holes, replace=False)
            found_m = None
            for step, best_so_far_m in enumerate(self._anneal(start_m)):
                found_m = best_so_far_m
                if step % _STEPS_PER_REPORT == 0:
                    yield (restart + step / _STEPS_PER_RESTART) / _N_RESTARTS, best
            if found_m is None:
                continue
            found = self.pupil.with_holes(to_xy(found_m).round(4), self._size_m)
            dmag = self._budget_dmag(found)
            if dmag > best_dmag:
                best = found
                best_dmag = dmag
        if best_dmag == -np.inf:
            raise InputError(
                f"No non-redundant layout of {self.n_holes} holes of {self._size_m:g} m was found. "
                "Use fewer or smaller holes."
            )
        yield 1.0, best


def optimise_mask(
    pupil: PupilLike,
    observation: Observation | None = None,
    *,
    n_holes: int | None = None,
    min_sep_mas: float = 50.0,
    max_sep_mas: float = 150.0,
    in_segments: bool = True,
    seed: Seed = 0,
    progress: bool = True,
) -> Pupil:
    """Return the non-redundant mask with the deepest mean predicted limit over a range.

    Its holes lie on the mirror, clear of the spiders, and its baselines are at least a hole's
    diameter apart. If the given mask is valid and none is better, it comes back. The search is by
    simulated annealing, so another seed may find a slightly better mask.

    Parameters
    ----------
    pupil : Pupil, str or path
        A mask, the name of a preset or the path of a mask table. It gives the telescope, the
        camera, and the shape and median size of the holes. With no telescope, the holes stay
        inside the circle that holds the given ones.
    observation : Observation, optional
        The conditions for which the limit is predicted, as for `error_budget`. If neither they
        nor the pupil give a filter, Keck's Kp is assumed.
    n_holes : int, optional
        The number of holes, at least 3. By default as many as `pupil` has.
    min_sep_mas, max_sep_mas : float, default 50 and 150
        The range of separations over which the limit is averaged.
    in_segments : bool, default True
        Whether each hole must lie within one segment, if the mirror has any.
    seed : int, Generator or None, default 0
        One seed gives the same mask. None gives a fresh search.
    progress : bool, default True
        Show a bar if the work takes over a second.

    Returns
    -------
    Pupil
        The best mask found, on the same telescope and with the same camera.

    Raises
    ------
    InputError
        If the pupil has no holes, or no valid layout is found.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> mask = kp.optimise_mask("naco-7", n_holes=4, progress=False)
    >>> mask.n_holes, mask.non_redundant
    (4, True)
    """
    search = MaskSearch(pupil, observation, n_holes, min_sep_mas, max_sep_mas, in_segments, seed)
    n_reports = _N_RESTARTS * _STEPS_PER_RESTART // _STEPS_PER_REPORT + 1
    reports = list(progress_bar(search.run(), "Optimising", n_reports, progress))
    _, best = reports[-1]
    return best


def free_segments_m(pupil: Pupil, others_m: np.ndarray) -> np.ndarray:
    """Return the centres of the segments that hold no hole.

    Parameters
    ----------
    pupil : Pupil
        Its telescope must have segments.
    others_m : ndarray, shape (n_holes, 2)
        The holes. Each takes the segment nearest to it.

    Returns
    -------
    ndarray, shape (n_free, 2)
        The centres of the other segments.
    """
    assert pupil.telescope is not None
    centres_m = pupil.telescope.segments_m
    taken_m = pupil.telescope.snap(others_m)
    free = (centres_m[:, None] != taken_m).any(axis=-1).all(axis=1)
    if not free.any():
        raise InputError("Every segment holds a hole already. Turn snapping off.")
    return centres_m[free]


def _new_hole_candidates_m(pupil: Pupil, diameter_m: float, snap: bool) -> np.ndarray:
    """Return positions for a new hole: on the mirror and clear of the others, if there are any."""
    radius_m = outer_radius_m(pupil)
    if snap:
        positions_m = free_segments_m(pupil, pupil.holes_m)
    else:
        positions_m = square_grid(np.linspace(-radius_m, radius_m, _NEW_HOLE_GRID_POINTS))
    edges_m = positions_m[:, None] + diameter_m * outline("round")[::4]
    if pupil.telescope:
        on_mirror = pupil.telescope.covers(edges_m).all(axis=1)
    else:
        on_mirror = (np.linalg.norm(edges_m, axis=-1) <= radius_m).all(axis=1)
    distances_m = np.linalg.norm(positions_m[:, None] - pupil.holes_m, axis=-1)
    is_free = (distances_m > _CORNER_PER_WIDTH * (diameter_m + pupil.diameter_m)).all(axis=1)
    for good in (on_mirror & is_free, on_mirror):
        if good.any():
            return positions_m[good]
    return positions_m


def best_new_hole_m(pupil: Pupil, diameter_m: float, snap: bool) -> np.ndarray:
    """Return the position on the mirror whose new baselines keep farthest from all others.

    Parameters
    ----------
    pupil : Pupil
        The mask that gains a hole.
    diameter_m : float
        The diameter of the new hole.
    snap : bool
        Whether it must lie at the centre of a free segment.

    Returns
    -------
    ndarray, shape (2,)
        Its centre (x, y).
    """
    positions_m = _new_hole_candidates_m(pupil, diameter_m, snap)
    _, _, baselines_m = pairs_of(pupil)
    uv_m = baselines_m @ [1, 1j]
    taken_m = np.concatenate([uv_m, -uv_m, [0]])
    gaps_m = []
    for new_uv_m in (positions_m[:, None] - pupil.holes_m) @ [1, 1j]:
        from_old_m = np.abs(new_uv_m[:, None] - taken_m).min()
        from_new_m = np.abs(new_uv_m[:, None] + new_uv_m).min()  # each has a mirror image too
        gaps_m.append(min(from_old_m, from_new_m))
    return positions_m[np.argmax(gaps_m)]
