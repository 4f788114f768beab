"""The part of `MaskDesigner`'s state that moves, adds, removes and resizes holes, with undo."""

from collections import deque
from typing import Any

import numpy as np
import traitlets

from kpwidgets.base.errors import InputError, check_array, check_count, collect_warnings
from kpwidgets.prediction.mask_search import best_new_hole_m, free_segments_m
from kpwidgets.pupils.pupil import Pupil, PupilLike, as_pupil
from kpwidgets.widgets.designer.search import SearchingState

_MAX_UNDO_STEPS = 200  # bounds the memory that a long session takes


class PupilTrait(traitlets.Instance):
    """A `Pupil`, which may be given as a preset's name or a table's path."""

    klass = Pupil

    def validate(self, obj: object, value: PupilLike) -> Pupil:
        """Return the pupil that `value` names."""
        with collect_warnings():  # the widget shows them, from the pupil's notes
            return as_pupil(value)


class History:
    """Pupils to go back and forward to. The steps of one gesture, such as a drag, count as one."""

    def __init__(self) -> None:
        self.past: deque[Pupil] = deque(maxlen=_MAX_UNDO_STEPS)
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


class EditingState(SearchingState):
    """A pupil whose holes can be edited. `MaskDesigner` describes the traits."""

    pupil: Any = PupilTrait(allow_none=True).tag(setting=True)
    selected = traitlets.Int(0, help="The index of the hole last touched.").tag(setting=True)
    snap = traitlets.Bool(False, help="Put moved holes at segments' centres.").tag(setting=True)

    def __init__(self) -> None:
        super().__init__()
        self._history = History()

    def move_hole(self, index: int, x_m: float, y_m: float) -> None:
        """Move a hole, and select it. With `snap` it goes to the nearest free segment.

        Parameters
        ----------
        index : int
            The hole, counted from 0. The labels on screen count from 1.
        x_m, y_m : float
            Its new centre in the pupil, in metres.

        Raises
        ------
        InputError
            If the pupil has no such hole, or another hole has the same centre.
        """
        self._move(index, x_m, y_m, gesture=None)

    def _move(self, index: int, x_m: float, y_m: float, gesture: object) -> None:
        """Move a hole as one step of `gesture`."""
        self._check_is_mask()
        index = self._hole_index(index)
        holes_m = self.pupil.holes_m.copy()
        others_m = np.delete(holes_m, index, axis=0)
        holes_m[index] = self._position_m(x_m, y_m, others_m)

        # A hole that snaps back to where it was leaves the pupil, and so the history, alone.
        pupil = self.pupil
        if not np.array_equal(holes_m, pupil.holes_m):
            pupil = pupil.with_holes(holes_m)
        self._edit(gesture, pupil=pupil, selected=index)

    def add_hole(self, x_m: float | None = None, y_m: float | None = None) -> None:
        """Add a hole of the median diameter, and select it.

        Parameters
        ----------
        x_m, y_m : float, optional
            Its centre in the pupil, in metres. Give both or neither. By default the hole goes
            where its baselines lie farthest from all others.

        Raises
        ------
        InputError
            If the pupil is a full aperture, or another hole has the same centre.
        """
        self._check_is_mask()
        holes_m = self.pupil.holes_m
        diameter_m = float(np.median(self.pupil.diameter_m))
        if x_m is None and y_m is None:
            xy_m = best_new_hole_m(self.pupil, diameter_m, self._snaps)
        else:
            xy_m = self._position_m(x_m, y_m, holes_m)
        pupil = self.pupil.with_holes([*holes_m, xy_m], [*self.pupil.diameter_m, diameter_m])
        self._edit(None, pupil=pupil, selected=len(holes_m))

    def remove_hole(self, index: int | None = None) -> None:
        """Remove a hole.

        Parameters
        ----------
        index : int, optional
            The hole, counted from 0. By default it is `selected`.

        Raises
        ------
        InputError
            If the pupil has no such hole, or fewer than three holes would be left.
        """
        self._check_is_mask()
        index = self._hole_index(index)
        is_kept = np.arange(self.pupil.n_holes) != index
        pupil = self.pupil.with_holes(self.pupil.holes_m[is_kept], self.pupil.diameter_m[is_kept])
        self._edit(None, pupil=pupil)

    def resize_holes(self, diameter_m: float) -> None:
        """Give every hole the same diameter. One `undo` reverts a whole run of these calls.

        Parameters
        ----------
        diameter_m : float
            The diameter, in metres.

        Raises
        ------
        InputError
            If the pupil is a full aperture.
        """
        self._check_is_mask()
        pupil = self.pupil.with_holes(self.pupil.holes_m.copy(), diameter_m)
        self._edit("resize", pupil=pupil)

    def undo(self) -> None:
        """Go back to the pupil before the last change, drag or search, if there was one."""
        with self._lock:
            if self._history.past:
                self._edit("undo", pupil=self._history.past[-1])

    def redo(self) -> None:
        """Bring back the pupil that the last `undo` left, unless there has been an edit since."""
        with self._lock:
            if self._history.future:
                self._edit("redo", pupil=self._history.future[-1])

    def _check_is_mask(self) -> None:
        if not self.pupil.n_holes:
            raise InputError(f"{self.pupil.name} is a full aperture, with no holes. Choose a mask.")

    def _hole_index(self, index: int | None) -> int:
        """Return a checked index, by default that of the selected hole."""
        if index is None:
            index = self.selected
        return check_count("index", index, 0, self.pupil.n_holes - 1)

    def _position_m(self, x_m: float | None, y_m: float | None, others_m: np.ndarray) -> np.ndarray:
        """Return where a hole goes: to the point asked for, or to the nearest free segment."""
        xy_m = check_array("The position", (x_m, y_m), (2,))
        if not self._snaps:
            return xy_m
        centres_m = free_segments_m(self.pupil, others_m)
        distances_m = np.hypot(*(centres_m - xy_m).T)
        return centres_m[distances_m.argmin()]

    @property
    def _snaps(self) -> bool:
        return self.snap and has_segments(self.pupil)


def has_segments(pupil: Pupil) -> bool:
    """Return whether the mirror is segmented."""
    return pupil.telescope is not None and pupil.telescope.segment_rings > 0
