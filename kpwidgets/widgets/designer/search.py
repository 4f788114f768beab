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


class SearchingState(State):
    """A state with the setting `pupil`, which both the user and a search may change."""

    running = traitlets.Bool(False, read_only=True)
    progress = traitlets.Float(read_only=True, help="The share of the search that is done.")

    _job: Job | None = None
    _search: MaskSearch | None = None
    _gesture: object = None

    def __init__(self) -> None:
        super().__init__()
        self._lock = threading.RLock()

    def __setattr__(self, name: str, value: Any) -> None:
        # A trait is set before its observers run. Between the two the search could replace it.
        with self._lock if name == "pupil" else nullcontext():
            super().__setattr__(name, value)

    @contextmanager
    def _changing(self) -> Iterator[dict[str, Any]]:
        with self._lock, super()._changing() as before:  # the search's thread sets `pupil` too
            yield before

    def _edit(self, gesture: object, **settings: Any) -> None:
        """Update, as a step of `gesture`: undo takes all its steps back together."""
        with self._lock:
            self._gesture = gesture
            try:
                self.update(**settings)
            finally:
                self._gesture = None

    def _launch(self, search: MaskSearch) -> None:
        self._abandon_search()
        self._search, self._job = search, self._job_for(search)
        self._announce(running=True, progress=0.0)
        self._job.start()

    def _job_for(self, search: MaskSearch) -> Job:
        latest: list[Any] = []

        def steps() -> Iterator[Any]:
            for step in search.run():
                latest[:] = [step]
                yield step

        def report(step: tuple[float, Pupil]) -> None:
            with self._lock:
                if search is self._search:
                    self._edit(search, pupil=step[1])
                    self._announce(progress=float(step[0]))

        def finish(error: Exception | None) -> None:
            with self._lock:
                if search is not self._search:
                    return
                try:
                    if latest and error is None:
                        report(latest[0])
                finally:
                    self._search = None
                    self._announce(running=False)
                    self._report(error)

        return Job(steps(), report, finish)

    def _abandon_search(self) -> None:
        self._search = None
        if self._job:
            self._job.stop(wait=False)  # its thread may be waiting for the lock that we hold

    def stop(self) -> None:
        """Stop the search, and keep the best mask so far."""
        if self._job:
            self._job.stop()

    def wait(self) -> None:
        """Wait until the search ends."""
        if self._job:
            self._job.wait()
