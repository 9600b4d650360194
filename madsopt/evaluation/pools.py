"""Where jobs run: in this thread, on threads of our own, or on the caller's executor."""

from __future__ import annotations

import threading
from collections.abc import Collection
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Protocol

from madsopt.evaluation.job import Job, Work
from madsopt.problem.evaluation import Evaluation

Pending = Future[list[Evaluation]]


class Pool(Protocol):
    def size(self) -> int:
        """How many jobs can run at once. It may change."""

    def submit(self, job: Job) -> Pending: ...

    def close(self, unfinished: Collection[Pending]) -> None:
        """End what is still running, where that is possible."""


class Inline:
    """Does each job as it is submitted, so that a function runs in its caller's thread."""

    def __init__(self, work: Work) -> None:
        self._work = work

    def size(self) -> int:
        return 1

    def submit(self, job: Job) -> Pending:
        future: Pending = Future()
        future.set_result(self._work(job))
        return future

    def close(self, unfinished: Collection[Pending]) -> None:
        pass


class Threads:
    """Threads of our own, each of which looks after one simulator at a time."""

    def __init__(self, work: Work, size: int) -> None:
        self._work, self._size = work, size
        self._executor = ThreadPoolExecutor(size, thread_name_prefix="madsopt")
        self._closed = threading.Event()

    def size(self) -> int:
        return self._size

    def submit(self, job: Job) -> Pending:
        return self._executor.submit(self._work, job, self._closed.is_set)

    def close(self, unfinished: Collection[Pending]) -> None:
        self._closed.set()
        self._executor.shutdown(cancel_futures=True)


class Borrowed:
    """The caller's executor, which is left open."""

    def __init__(self, work: Work, executor: Executor, size: int) -> None:
        self._work, self._executor, self._size = work, executor, size

    def size(self) -> int:
        return self._size

    def submit(self, job: Job) -> Pending:
        return self._executor.submit(self._work, job)

    def close(self, unfinished: Collection[Pending]) -> None:
        for future in unfinished:
            future.cancel()
