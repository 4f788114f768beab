"""The part of `MaskDesigner`'s state that lets the optimiser edit the pupil from its thread."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import traitlets

from kpwidgets.prediction.mask_search import MaskSearch
from kpwidgets.pupils.pupil import Pupil
from kpwidgets.widgets.background import Job
from kpwidgets.widgets.state import State

# What a search yields: the fraction of it that is done, and the best mask so far.
SearchStep = tuple[float, Pupil]


class SearchingState(State):
    """A state with the setting `pupil`, which both the user and a search may change.

    One lock guards every change, because the search runs in a thread of its own.
    """

    running = traitlets.Bool(False, read_only=True)
    progress = traitlets.Float(read_only=True, help="The fraction of the search that is done.")

    _job: Job | None = None
    _search: MaskSearch | None = None  # the only search that may still change the pupil
    _gesture: object = None  # the drag, search or undo that the change under way belongs to

    def __init__(self) -> None:
        super().__init__()
        self._lock = threading.RLock()

    def __setattr__(self, name: str, value: object) -> None:
        # A trait is set before its observers run. Between the two the search could replace it.
        guard = self._lock if name == "pupil" else nullcontext()
        with guard:
            super().__setattr__(name, value)

    @contextmanager
    def _changing(self) -> Iterator[dict[str, Any]]:
        with self._lock, super()._changing() as before:  # the search's thread sets `pupil` too
            yield before

    def _edit(self, gesture: object, **settings: object) -> None:
        """Change settings as one step of `gesture`. Undo reverts all of a gesture's steps at once.

        A gesture of None is a change that stands alone.
        """
        with self._lock:
            self._gesture = gesture
            try:
                self.update(**settings)
            finally:
                self._gesture = None

    def _launch(self, search: MaskSearch) -> None:
        """Run `search` in the background, instead of any search that is running."""
        self._abandon_search()
        self._job = self._job_for(search)
        self._search = search
        self._announce(running=True, progress=0.0)
        self._job.start()

    def _job_for(self, search: MaskSearch) -> Job:
        """Return a job that copies the search's best mask to `pupil` as it goes."""
        # A job reports only some of the steps, so the last one is kept for the end.
        last_step: SearchStep | None = None

        def steps() -> Iterator[SearchStep]:
            nonlocal last_step
            for step in search.run():
                last_step = step
                yield step

        def report(step: SearchStep) -> None:
            fraction_done, best_pupil = step
            with self._lock:
                if search is self._search:
                    self._edit(search, pupil=best_pupil)
                    self._announce(progress=float(fraction_done))

        def finish(error: Exception | None) -> None:
            with self._lock:
                if search is not self._search:
                    return
                try:
                    if last_step is not None and error is None:
                        report(last_step)
                finally:
                    self._search = None
                    self._announce(running=False)
                    self._report(error)

        return Job(steps(), report, finish)

    def _abandon_search(self) -> None:
        """End the search, and ignore whatever it still finds."""
        self._search = None
        if self._job:
            self._job.stop(wait=False)  # its thread may be waiting for the lock that we hold

    def stop(self) -> None:
        """Stop the search that `optimise` started, and keep the best mask so far."""
        if self._job:
            self._job.stop()

    def wait(self) -> None:
        """Wait until the search that `optimise` started ends, and raise any error that it met."""
        if self._job:
            self._job.wait()
