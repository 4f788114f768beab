"""Do slow work in a thread, so that the notebook stays usable.

A `Job` runs a generator until it ends or is stopped, as for a Markov chain. A `BackgroundState`
keeps slow results in step with its settings: it asks a `Task` for them, and each new request
cancels the one before.
"""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from contextlib import suppress
from typing import Any, Generic, TypeVar

import traitlets

from kpwidgets.base.errors import collect_warnings
from kpwidgets.widgets.state import State

_REPORT_INTERVAL_S = 0.15  # each report redraws the widget, so they are spaced out
_START_DELAY_S = 0.25  # a task waits this long before it begins, since working would slow a drag

RequestType = TypeVar("RequestType")
Returned = TypeVar("Returned")


class Job:
    """A thread that runs through a generator.

    Parameters
    ----------
    steps : iterator
        The work. The job can stop after any item.
    report : callable
        Called now and then, in the thread, with the latest item.
    finish : callable
        Called at the end, in the thread, with the exception that ended the job or None.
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

    def _run(
        self,
        steps: Iterator[Any],
        report: Callable[[Any], None],
        finish: Callable[[Exception | None], None],
    ) -> None:
        next_report_s = 0.0
        with collect_warnings():
            try:
                for item in steps:
                    if self._stopping.is_set():
                        break
                    if time.monotonic() >= next_report_s:
                        report(item)
                        next_report_s = time.monotonic() + _REPORT_INTERVAL_S
            except Exception as error:
                self._error = error
            finish(self._error)

    def stop(self, *, wait: bool = True) -> None:
        """End the job after its current step, and by default wait for that."""
        self._stopping.set()
        if wait and threading.current_thread() is not self._thread:
            self._thread.join()

    def wait(self) -> None:
        """Wait for the end, and raise what the job raised. An interrupt stops the job."""
        try:
            self._thread.join()
        except KeyboardInterrupt:
            self.stop()
            raise
        if self._error:
            raise self._error


class Task(Executor, Generic[RequestType]):
    """The work on one request, which a later request may cancel. A subclass writes `_work`.

    A task is also the executor of its own injections, so that it can give up between any two.
    Unless it is cancelled, the last result that it announces is ``pending=False``.

    Parameters
    ----------
    state : BackgroundState
        Receives the results, and any error.
    request : object
        All that the work needs. The thread must not read the settings, which may be changing.
    """

    def __init__(self, state: "BackgroundState", request: RequestType) -> None:
        self.request = request
        self._state = state
        self._announcing = threading.RLock()
        self._skip_delay = threading.Event()
        self._is_started = False
        self._is_cancelled = False
        self._job = Job(self._steps(), lambda _: None, self._finish)

    def _work(self) -> Iterator[None]:
        """Compute the results and `_announce` them. Yield wherever an interrupt may stop it."""
        raise NotImplementedError

    def start(self) -> None:
        """Begin, unless that has happened."""
        if not self._is_started:
            self._is_started = True
            self._job.start()

    def cancel(self) -> None:
        """Give up soon. Nothing is announced once this returns."""
        with self._announcing:
            self._is_cancelled = True
        self._skip_delay.set()

    def wait(self) -> None:
        """Wait for the end, and raise what the work raised."""
        self.start()
        self._skip_delay.set()
        self._job.wait()

    def submit(self, work: Callable[..., Any], /, *args: Any, **options: Any) -> Future:
        """Make a call at once, in this thread, and return its result as a finished future."""
        done: Future = Future()
        done.set_result(self._call(work, *args, **options))
        return done

    def _call(self, work: Callable[..., Returned], /, *args: Any, **options: Any) -> Returned:
        """Make a slow call, or end the task here if it has been cancelled."""
        if self._is_cancelled:
            raise CancelledError
        return work(*args, **options)

    def _announce(self, **results: Any) -> None:
        """Set results on the state, unless the task has been cancelled."""
        with self._announcing:
            if not self._is_cancelled:
                self._state._announce(**results)

    def _steps(self) -> Iterator[None]:
        self._skip_delay.wait(_START_DELAY_S)
        with self._state._task_lock, suppress(CancelledError):
            yield from self._work()

    def _finish(self, error: Exception | None) -> None:
        if error and not self._is_cancelled:
            self._state._report(error)
        self._announce(pending=False)


class BackgroundState(State):
    """A state whose slow results are computed in a thread, for the latest settings only.

    A subclass writes `_new_task`, and sets `_request` as the last step of `_compute`, when nothing
    more can fail. A request that differs from the last one cancels that one's task. A request of
    None asks for no work.

    Attributes
    ----------
    pending : bool
        Whether the slow results are still being computed.
    """

    pending = traitlets.Bool(read_only=True, help="Whether slow results are still being computed.")

    _request: Any = None
    _task: Task | None = None

    def __init__(self) -> None:
        super().__init__()
        # A cancelled task holds this until it has given up, so only one task works at a time.
        self._task_lock = threading.Lock()

    def _new_task(self, kept: dict[str, Any]) -> Task:
        """Return a task for `_request`. It need not compute the `kept` results again."""
        raise NotImplementedError

    def _kept_results(self, last_request: Any) -> dict[str, Any]:
        """Return what the slow results should hold while `_request` replaces `last_request`."""
        return {}

    def _needs_new_task(self, last_request: Any, results: dict[str, Any]) -> bool:
        """Whether the last task no longer serves, now that `_compute` has returned `results`."""
        return self._request != last_request

    def _publish(self, results: dict[str, Any], changed: set[str] | None = None) -> None:
        last_request = self._task.request if self._task else None
        if self._needs_new_task(last_request, results):
            # Cancel first, so that the old task changes no result while we choose what to keep.
            if self._task:
                self._task.cancel()
            kept = self._kept_results(last_request)
            self._task = None if self._request is None else self._new_task(kept)
            results = {**results, **kept, "pending": self._task is not None}
        try:
            super()._publish(results, changed)
        finally:
            # Start last, so that the quick results cannot overwrite what the task announces.
            if self._task:
                self._task.start()

    def wait(self) -> None:
        """Wait until the results that are computed in the background match the settings.

        `pending` is false afterwards. An error in the background work is raised here.
        """
        finished = None
        while True:
            task = self._task  # the settings may change while we wait, and bring a new task
            if task is None or task is finished:
                return
            task.wait()
            finished = task
