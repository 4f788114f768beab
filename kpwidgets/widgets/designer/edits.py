"""Where an edit puts a hole, and the history that lets it be undone."""

from collections import deque

import numpy as np

from kpwidgets.prediction.mask_search import free_segments_m
from kpwidgets.pupils.pupil import Pupil

_MOST_UNDONE = 200


def has_segments(pupil: Pupil) -> bool:
    """Whether the mirror is segmented."""
    return pupil.telescope is not None and pupil.telescope.segment_rings > 0


def snapped(pupil: Pupil, xy_m: np.ndarray, others_m: np.ndarray) -> np.ndarray:
    """Return the centre of the nearest free segment."""
    centres_m = free_segments_m(pupil, others_m)
    return centres_m[np.hypot(*(centres_m - xy_m).T).argmin()]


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
