"""Ways to split the calibrators into a pretended target and its calibrators, for null tests."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

import numpy as np

from kpwidgets.base.errors import Seed, make_rng
from kpwidgets.extraction.image_set import ImageSet, star_key

KINDS = ("star", "run", "random", "halves")
# The halves of one set share all its slow errors, so they are the weakest test. They are used only
# if whole sets give fewer splits than this, which is a rule of thumb.
ENOUGH_SPLITS_OF_WHOLE_SETS = 10
# Each half needs two frames, to have a scatter.
MIN_FRAMES_TO_HALVE = 4

Item = TypeVar("Item")
# Some of the sets or frames, by their rising indices.
Indices = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Split:
    """One way to treat some calibrators as a target. Use ``calibrate(sets, roles=roles)``.

    Attributes
    ----------
    kind : {"star", "run", "random", "halves"}
        How the pretended target was chosen. `null_splits` describes each.
    targets, calibrators : tuple of ImageSet
        The sets on each side. Their own `role` is unchanged.
    """

    kind: str
    targets: tuple[ImageSet, ...]
    calibrators: tuple[ImageSet, ...]

    @property
    def sets(self) -> tuple[ImageSet, ...]:
        """The sets of both sides."""
        return (*self.targets, *self.calibrators)

    @property
    def roles(self) -> dict[str, str]:
        """Each set's role in this split, by its name."""
        roles = {each.name: "target" for each in self.targets}
        return roles | {each.name: "calibrator" for each in self.calibrators}


def null_splits(
    calibrators: Iterable[ImageSet], most_target_sets: int, n_splits: int = 40, seed: Seed = 0
) -> list[Split]:
    """Split calibrator sets into a pretended target and its calibrators, in many different ways.

    The first three kinds take turns, and so do the sizes of the pretended target.

    - "star": sets of one star, against all the sets of the other stars.
    - "run": two or more sets that follow one another, against all the rest.
    - "random": any other choice of sets, against all the rest.
    - "halves": a random half of one set's frames, against the other half. These make up the
      number, but only if the other kinds give fewer than ten splits.

    Parameters
    ----------
    calibrators : sequence of ImageSet
        The sets to split. All are used, whatever their `role`. If any has no date, their order
        stands in for time.
    most_target_sets : int
        A pretended target has from one set up to this many.
    n_splits : int, default 40
        How many splits are wanted.
    seed : int, numpy.random.Generator or None, default 0
        For the random choices.

    Returns
    -------
    list of Split
        No two are the same, so there may be fewer than `n_splits`, or none.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> calibrators = [each for each in kp.datasets.simulated_sets() if each.role == "calibrator"]
    >>> [split.kind for split in null_splits(calibrators, 3, n_splits=4)]
    ['star', 'run', 'random', 'star']
    """
    rng = make_rng(seed)
    sets = _in_order_of_time(calibrators)
    splits = list(islice(_splits_of_whole_sets(sets, most_target_sets, rng), n_splits))
    if len(splits) < ENOUGH_SPLITS_OF_WHOLE_SETS:
        halves = _take_turns(_halves(sets[index], rng) for index in rng.permutation(len(sets)))
        splits += islice(halves, n_splits - len(splits))
    return splits


def _in_order_of_time(sets: Iterable[ImageSet]) -> list[ImageSet]:
    """Sort the sets by date if all have one, and otherwise keep their order."""
    listed = list(sets)
    if all(math.isfinite(each.mjd) for each in listed):
        listed.sort(key=lambda each: each.mjd)
    return listed


def _splits_of_whole_sets(
    sets: Sequence[ImageSet], most_target_sets: int, rng: np.random.Generator
) -> Iterator[Split]:
    """Yield a split of each of the first three kinds in turn, until there are no more."""
    everything = tuple(range(len(sets)))
    stars = _indices_of_each_star(sets)
    largest = min(most_target_sets, len(sets) - 1)  # one set must be left to calibrate with

    def split(kind: str, chosen: Indices, not_calibrators: Indices) -> Split:
        rest = sorted(set(everything) - set(not_calibrators))
        return Split(kind, tuple(sets[j] for j in chosen), tuple(sets[j] for j in rest))

    def of_star(star: Indices) -> Iterator[Split]:
        # The star's other sets are left out, since they would cancel what is peculiar to it.
        for chosen in _subsets(star, largest, rng):
            yield split("star", chosen, not_calibrators=star)

    # A choice that fits two kinds belongs to the first of them, so that none comes twice.
    def runs() -> Iterator[Split]:
        for chosen in _runs(len(sets), largest, rng):
            if chosen not in stars:
                yield split("run", chosen, not_calibrators=chosen)

    def others() -> Iterator[Split]:
        for chosen in _subsets(everything, largest, rng):
            if chosen not in stars and not _is_run(chosen):
                yield split("random", chosen, not_calibrators=chosen)

    return _take_turns([_take_turns(map(of_star, stars)), runs(), others()])


def _indices_of_each_star(sets: Sequence[ImageSet]) -> list[Indices]:
    """Group the sets that name a star. There are no groups unless there are several stars."""
    by_star: dict[str, list[int]] = {}
    for index, each in enumerate(sets):
        if each.star:
            by_star.setdefault(star_key(each.star), []).append(index)
    if len(by_star) < 2:
        return []
    return [tuple(indices) for indices in by_star.values()]


def _is_run(chosen: Indices) -> bool:
    """Return whether these are two or more indices with no gap."""
    return len(chosen) > 1 and chosen[-1] - chosen[0] == len(chosen) - 1


def _runs(n_sets: int, largest: int, rng: np.random.Generator) -> Iterator[Indices]:
    """Yield every run of 2 to `largest` indices once. The sizes take turns."""

    def of_size(size: int) -> Iterator[Indices]:
        for first in rng.permutation(n_sets - size + 1).tolist():
            yield tuple(range(first, first + size))

    return _take_turns(map(of_size, _sizes(2, largest, rng)))


def _subsets(indices: Indices, largest: int, rng: np.random.Generator) -> Iterator[Indices]:
    """Yield every choice of 1 to `largest` of the indices once. The sizes take turns."""
    sizes = _sizes(1, min(largest, len(indices)), rng)
    return _take_turns(_subsets_of_size(indices, size, rng) for size in sizes)


def _sizes(smallest: int, largest: int, rng: np.random.Generator) -> list[int]:
    """Return the largest size, which is most like the real target, and then the rest shuffled."""
    if largest < smallest:
        return []
    return [largest, *rng.permutation(np.arange(smallest, largest)).tolist()]


def _subsets_of_size(indices: Indices, size: int, rng: np.random.Generator) -> Iterator[Indices]:
    """Yield every choice of `size` of the indices once, in random order.

    There may be far too many to list, so we draw them one at a time and pass over repeats.
    """
    n_possible = math.comb(len(indices), size)
    seen: set[Indices] = set()
    while len(seen) < n_possible:
        chosen = tuple(sorted(rng.choice(indices, size, replace=False).tolist()))
        if chosen not in seen:
            seen.add(chosen)
            yield chosen


def _halves(whole: ImageSet, rng: np.random.Generator) -> Iterator[Split]:
    """Yield every way to halve one set's frames once, in random order."""
    if whole.n_frames < MIN_FRAMES_TO_HALVE:
        return
    # Swapping the halves only changes the sign of the phases. So frame 0 always calibrates.
    later_frames = tuple(range(1, whole.n_frames))
    choices = _subsets_of_size(later_frames, whole.n_frames // 2, rng)
    for number, chosen in enumerate(choices, start=1):
        is_target = np.isin(np.arange(whole.n_frames), chosen)
        target = whole.with_frames(is_target, f"{whole.name} (half {number}a)")
        calibrator = whole.with_frames(~is_target, f"{whole.name} (half {number}b)")
        yield Split("halves", (target,), (calibrator,))


def _take_turns(sources: Iterable[Iterator[Item]]) -> Iterator[Item]:
    """Yield one item from each source in turn, until all are used up."""
    waiting = deque(sources)
    while waiting:
        source = waiting.popleft()
        try:
            yield next(source)
        except StopIteration:
            continue
        waiting.append(source)
