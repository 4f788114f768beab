"""Run a generator in a thread, so that the notebook stays usable."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from contextlib import suppress
from typing import Any

from kpwidgets.base.errors import collect_warnings

_REPORT_INTERVAL_S = 0.15
_CALM_S = 0.25  # with no new request, before an errand begins: it would slow a drag


class Job:
    """Drains `steps`, calling `report` with the latest item now and then, and `finish` at the end.

    `finish` gets the exception that ended the job, or None.
    """

    def __init__(
        self,
        steps: Iterator[Any],
        report: Callable[[Any], None],
        finish: Callable[[Exception | None], None],
    ) -> None:
        self._stopping = threading.Event()
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._run, args=(steps, report, finish), daemon=True)

    def start(self) -> None:
        """Begin the work."""
        self._thread.start()

    def _run(self, steps: Any, report: Any, finish: Any) -> None:
        due = 0.0
        with collect_warnings():
            try:
                for item in steps:
                    if self._stopping.is_set():
                        break
                    if time.monotonic() >= due:
                        report(item)
                        due = time.monotonic() + _REPORT_INTERVAL_S
            except Exception as error:
                self._error = error
            finish(self._error)

    def stop(self, *, wait: bool = True) -> None:
        """End the job after its current step, and by default wait for that."""
        self._stopping.set()
        if wait and threading.current_thread() is not self._thread:
            self._thread.join()

    def wait(self) -> None:
        """Wait for the end, and raise what the job raised."""
        try:
            self._thread.join()
        except KeyboardInterrupt:
            self.stop()
            raise
        if self._error:
            raise self._error


class Errand(Executor):
    """Slow work that a later request may replace. A subclass writes `_work`.

    It is also the executor of its own injections, so that it can give up between any two. Its last
    word to `announce` is ``pending=False``.
    """

    def __init__(
        self, announce: Callable[..., None], report: Callable[[Exception | None], None], turn: Any
    ) -> None:
        self._announce, self._report = announce, report
        self._turn = turn  # a lock, so that one errand of a widget works at a time
        self._speaking, self._hurry = threading.RLock(), threading.Event()
        self._is_cancelled = self._is_started = False
        self._job = Job(self._steps(), lambda _: None, self._finish)

    def _work(self) -> Iterator[None]:
        raise NotImplementedError

    def start(self) -> None:
        """Begin, unless that has happened."""
        if not self._is_started:
            self._is_started = True
            self._job.start()

    def cancel(self) -> None:
        """Give up soon. Nothing is announced once this returns."""
        with self._speaking:
            self._is_cancelled = True
        self._hurry.set()

    def wait(self) -> None:
        """Wait for the end, and raise what the work raised."""
        self.start()
        self._hurry.set()
        self._job.wait()

    def submit(self, work: Any, /, *args: Any, **options: Any) -> Future:
        done: Future = Future()
        done.set_result(self._do(work, *args, **options))
        return done

    def _do(self, work: Any, /, *args: Any, **options: Any) -> Any:
        if self._is_cancelled:
            raise CancelledError
        return work(*args, **options)

    def _say(self, **results: Any) -> None:
        with self._speaking:
            if not self._is_cancelled:
                self._announce(**results)

    def _steps(self) -> Iterator[None]:
        self._hurry.wait(_CALM_S)
        with self._turn, suppress(CancelledError):
            yield from self._work()

    def _finish(self, error: Exception | None) -> None:
        if error and not self._is_cancelled:
            self._report(error)
        self._say(pending=False)
