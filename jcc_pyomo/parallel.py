"""One map over independent tasks: in series, on local processes or on a Dask cluster."""

from __future__ import annotations

import itertools
import multiprocessing
import os
import pickle
import signal
import threading
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

Task = TypeVar("Task")
Result = TypeVar("Result")

_CONNECT_SECONDS = 10
_FIRST_WORKER_SECONDS = 120
# Tasks sent ahead for each worker: enough to keep it busy, few enough to bound the memory.
_AHEAD = 2
# Pyomo and the solvers are not thread-safe, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.RLock()
_local_worker: dict[str, Any] = {}


class WorkerLostError(RuntimeError):
    """A worker ended without an answer, and its task could not be run again."""


def run_tasks(
    function: Callable[[Any, Task], Result],
    tasks: Iterable[Task],
    *,
    shared: Any = None,
    then: Callable[[Task, Result], Task | None] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Generator[tuple[int, Result], None, None]:
    """Call ``function(shared, task)`` for each task, and yield the results as they finish.

    Every task runs on one BLAS thread, so its arithmetic is the same wherever it runs. Tasks and
    results travel by pickle: workers need the same packages, and no shared disk.

    Parameters
    ----------
    function
        A top-level function that the workers can import. It must not change ``shared``.
    tasks
        Read only a few ahead of the workers, so a generator keeps the memory bounded.
    shared
        What all tasks need. It is sent to each worker once.
    then
        For work that must stay in order: ``then(task, result)`` runs here, and returns the task
        that had to wait for this one, or None. That task inherits the position.
    jobs
        The number of local processes; 1 runs the tasks here, in order.
    scheduler
        The address of a Dask scheduler, which runs a lost worker's tasks again.

    Yields
    ------
    position, result
        The task's position in ``tasks``, and what ``function`` returned.

    Examples
    --------
    >>> dict(run_tasks(pow, [3, 4], shared=2))
    {0: 8, 1: 16}
    """
    check_workers(jobs, scheduler)
    if scheduler is not None:
        return _drive(_on_dask(function, shared, scheduler), tasks, then)
    if jobs > 1:
        return _drive(_on_processes(function, shared, jobs), tasks, then)
    return _drive(_in_series(function, shared), tasks, then)


def check_workers(jobs: int, scheduler: str | None) -> None:
    """Refuse settings that `run_tasks` cannot use."""
    if isinstance(jobs, bool) or not isinstance(jobs, int) or jobs < 1:
        raise ValueError(f"jobs must be a whole number of at least 1, got {jobs!r}")
    if scheduler is not None and jobs > 1:
        raise ValueError("give jobs for local processes or scheduler for a Dask cluster, not both")


@dataclass(frozen=True)
class _Workers:
    """Somewhere to run tasks: how many it takes now, how to start one, and which have ended."""

    capacity: Callable[[], int]
    submit: Callable[[Any], Any]
    finished: Callable[[Collection[Any]], Iterable[Any]]


def _drive(
    connection: AbstractContextManager[_Workers],
    tasks: Iterable[Task],
    then: Callable[[Task, Any], Task | None] | None,
) -> Generator[tuple[int, Any], None, None]:
    fresh = enumerate(tasks)
    released: deque[tuple[int, Task]] = deque()
    running: dict[Any, tuple[int, Task]] = {}
    with connection as workers:
        while True:
            ready = itertools.chain((released.popleft() for _ in range(len(released))), fresh)
            for position, task in itertools.islice(
                ready, max(workers.capacity() - len(running), 0)
            ):
                running[workers.submit(task)] = position, task
            if not running:
                return
            for future in workers.finished(list(running)):
                position, task = running.pop(future)
                result = future.result()
                yield position, result
                if then is not None and (follower := then(task, result)) is not None:
                    released.append((position, follower))


def _call(function: Callable[[Any, Task], Result], shared: Any, task: Task) -> Result:
    with _ONE_AT_A_TIME, threadpool_limits(limits=1):
        return function(shared, task)


@contextmanager
def _in_series(function: Callable[..., Any], shared: Any) -> Iterator[_Workers]:
    def submit(task: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(_call(function, shared, task))
        return future

    yield _Workers(capacity=lambda: 1, submit=submit, finished=list)


@contextmanager
def _on_processes(function: Callable[..., Any], shared: Any, jobs: int) -> Iterator[_Workers]:
    context = multiprocessing.get_context("spawn")
    stop, keep_going = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(jobs, context, _start_local_worker, (function, shared, stop))
    try:
        yield _Workers(
            capacity=lambda: _AHEAD * jobs,
            submit=lambda task: pool.submit(_call_on_local_worker, task),
            finished=lambda futures: wait(futures, return_when=FIRST_COMPLETED).done,
        )
        pool.shutdown()
    except BrokenProcessPool as error:
        raise WorkerLostError(
            "a worker process ended without an answer. It may have run out of memory (use fewer "
            "jobs), or the calling script lacks the guard `if __name__ == '__main__':`"
        ) from error
    finally:
        keep_going.close()
        pool.shutdown()
        stop.close()


def _start_local_worker(function: Callable[..., Any], shared: Any, stop: Any) -> None:
    def end_with_parent() -> None:
        # The pipe closes when the parent gives up or is killed: leave no orphan at work.
        try:
            stop.poll(None)
        finally:
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    _local_worker.update(function=function, shared=shared)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _call_on_local_worker(task: Any) -> Any:
    return _call(_local_worker["function"], _local_worker["shared"], task)


@contextmanager
def _on_dask(function: Callable[..., Any], shared: Any, scheduler: str) -> Iterator[_Workers]:
    try:
        import distributed
    except ImportError:
        raise ValueError("a scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"no Dask scheduler answers at {scheduler!r} ({error}). "
            "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise ValueError(
                f"the Dask scheduler has no workers: start some with `dask worker {scheduler}`"
            ) from None
        # Made by a task, not scattered, so that it is made again if its worker is lost. It and
        # the tasks go as bytes, in which Dask does not look for keys of its own.
        common = client.submit(pickle.loads, pickle.dumps((function, shared)), pure=False)
        try:
            yield _Workers(
                capacity=lambda: _AHEAD * max(len(client.nthreads()), 1),
                submit=lambda task: client.submit(
                    _call_on_dask_worker, common, pickle.dumps(task), pure=False
                ),
                finished=lambda futures: distributed.wait(futures, None, FIRST_COMPLETED).done,
            )
        except (distributed.KilledWorker, CancelledError) as error:
            raise WorkerLostError(f"the Dask cluster gave up on a task: {error}") from None


def _call_on_dask_worker(common: tuple[Callable[..., Any], Any], task: bytes) -> Any:
    return _call(*common, pickle.loads(task))
