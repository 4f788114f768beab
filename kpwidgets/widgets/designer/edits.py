"""Where an edit puts a hole, and the history that lets it be undone."""

from collections import deque

import numpy as np

from kpwidgets.base.errors import InputError
from kpwidgets.plots.pupils import pairs_of, reach_m
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.pupils.shapes import outline, square_grid

_MOST_UNDONE = 200
_CORNER_PER_WIDTH = 1 / np.sqrt(3)  # how far a hexagon reaches from its centre


def has_segments(pupil: Pupil) -> bool:
    """Whether the mirror is segmented."""
    return pupil.telescope is not None and pupil.telescope.segment_rings > 0


def free_segments_m(pupil: Pupil, others_m: np.ndarray) -> np.ndarray:
    """Return the centres of the segments that hold none of the holes `others_m`."""
    assert pupil.telescope is not None
    centres_m, taken_m = pupil.telescope.segments_m, pupil.telescope.snap(others_m)
    free = (centres_m[:, None] != taken_m).any(axis=-1).all(axis=1)
    if not free.any():
        raise InputError("Every segment holds a hole already. Turn snapping off.")
    return centres_m[free]


def snapped(pupil: Pupil, xy_m: np.ndarray, others_m: np.ndarray) -> np.ndarray:
    """Return the centre of the nearest free segment."""
    centres_m = free_segments_m(pupil, others_m)
    return centres_m[np.hypot(*(centres_m - xy_m).T).argmin()]


def roomiest_place_m(pupil: Pupil, diameter_m: float, snap: bool) -> np.ndarray:
    """Return the place on the mirror whose new baselines keep farthest from all others."""
    half_m = reach_m(pupil)
    grid_m = square_grid(np.linspace(-half_m, half_m, 35))
    places_m = free_segments_m(pupil, pupil.holes_m) if snap else grid_m
    edges_m = places_m[:, None] + diameter_m * outline("round")[::4]
    inside = np.linalg.norm(edges_m, axis=-1) <= half_m
    fits = (pupil.telescope.covers(edges_m) if pupil.telescope else inside).all(axis=1)
    apart_m = np.linalg.norm(places_m[:, None] - pupil.holes_m, axis=-1)
    is_free = (apart_m > _CORNER_PER_WIDTH * (diameter_m + pupil.diameter_m)).all(axis=1)
    places_m = next((places_m[good] for good in (fits & is_free, fits) if good.any()), places_m)
    uv_m = pairs_of(pupil)[2] @ [1, 1j]
    taken_m = np.concatenate([uv_m, -uv_m, [0]])
    gaps_m = [
        min(np.abs(new_m[:, None] - taken_m).min(), np.abs(new_m[:, None] + new_m).min())
        for new_m in (places_m[:, None] - pupil.holes_m) @ [1, 1j]
    ]
    return places_m[np.argmax(gaps_m)]


class History:
    """Pupils to go back and forward to. The steps of one gesture, such as a drag, count as one."""

    def __init__(self) -> None:
        self.past: deque[Pupil] = deque(maxlen=_MOST_UNDONE)
        self.future: deque[Pupil] = deque()
        self.present: Pupil | None = None
        self._gesture: object = None

    def record(self, pupil: Pupil, gesture: object) -> None:
        """Make `pupil` the present. The gestures "undo" and "redo" move along the history."""
        if self.present is not None and pupil is not self.present:
            if gesture == "undo":
                self.past.pop()
                self.future.append(self.present)
            elif gesture == "redo":
                self.future.pop()
                self.past.append(self.present)
            elif gesture is None or gesture != self._gesture:
                self.past.append(self.present)
                self.future.clear()
            self._gesture = gesture
        self.present = pupil
