"""Runs jobs on a Dask cluster, whose workers may come and go."""

from __future__ import annotations

import errno
import json
import logging
import math
import sys
import threading
import time
import uuid
from collections.abc import Collection, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from pathlib import Path
from queue import Empty, Queue
from typing import Any

from madsopt.errors import InputError, needs_extra
from madsopt.evaluation.blackbox import Job, Work
from madsopt.evaluation.pools import Pending, Pool
from madsopt.evaluation.simulator.process import Abandoned, Lost
from madsopt.evaluation.simulator.program import Program
from madsopt.problem.proposer import Evaluation

with needs_extra("dask", "--scheduler"):
    import dask
    import distributed
    from dask.utils import parse_timedelta

CONNECT_SECONDS = 5
CLOSE_SECONDS = 2
FETCH_SECONDS = 10
MAX_PLACEHOLDERS = 2000
CENSUS_SECONDS = 0.5
"""How often the workers are counted."""

_Event: Any = distributed.Event

log = logging.getLogger(__name__)


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at an address, or of the one that wrote a scheduler file."""
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)  # We say what went wrong, once.
    connection: Future[Any] = Future()
    threading.Thread(target=_connect, args=(address, connection), daemon=True).start()
    try:
        client = connection.result(3 * CONNECT_SECONDS)  # Dask's own limit does not cover a scheduler that is frozen.
    except Exception as error:  # Dask raises many kinds for a bad address.
        raise InputError(f"cannot reach a Dask scheduler at {address}: {str(error) or 'it does not answer'}") from None
    try:
        yield client
    finally:
        with suppress(Exception):
            client.close(timeout=CLOSE_SECONDS)


def _connect(address: str, connection: Future[Any]) -> None:
    client_of: Any = distributed.Client
    try:
        if address.endswith(".json"):  # Dask would wait for ever for a file that is missing.
            try:
                address = json.loads(Path(address).read_bytes())["address"]
            except (ValueError, LookupError, TypeError):
                raise ValueError("the file holds no scheduler's address") from None
        connection.set_result(client_of(address, timeout=CONNECT_SECONDS, set_as_default=False))
    except Exception as error:
        connection.set_exception(error)


class Cluster(Pool):
    """Every call that waits for the scheduler is made in a thread of its own, so a frozen one holds nobody up."""

    def __init__(self, work: Work, client: Any, most: int | None) -> None:
        self._work, self._client, self._most = work, client, most
        self._patience = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
        self._remote: dict[Pending, Any] = {}
        self._finished: Queue[Pending | None] = Queue()
        self._placeholders: list[Any] = []
        self._threads: int | None = None
        self._is_shared = False
        self._began: dict[Pending, float] = {}
        self._seconds = parse_timedelta(dask.config.get("distributed.scheduler.unknown-task-duration"))
        self._wanted = self._is_lost = False
        self._heard = time.monotonic()
        self._thread = threading.Thread(target=self._serve, name="madsopt-dask", daemon=True)
        self._thread.start()

    def size(self) -> int:
        if self._is_lost:
            raise _lost()
        if time.monotonic() - self._heard > self._patience:
            heard = self._heard
            self._thread.join(4 * CENSUS_SECONDS)  # It may be we who were suspended.
            if heard == self._heard:
                raise OSError(errno.ETIMEDOUT, f"the scheduler has not answered for {self._patience:g} s", "Dask")
        return min(self._threads or 0, self._most or sys.maxsize)

    def submit(self, job: Job) -> Pending:
        future: Pending = Future()
        key, self._began[future] = _new_key(), time.monotonic()
        try:
            remote = self._remote[future] = self._client.submit(_on_worker, self._work, job, key, key=key)
        except Exception:
            raise _lost() from None
        remote.add_done_callback(lambda _: self._finished.put(future))
        return future

    def is_shared(self) -> bool:
        return self._is_shared

    def want_more(self, wanted: bool) -> None:
        self._wanted = wanted

    def close(self, unfinished: Collection[Pending]) -> None:
        self._finished.put(None)
        self._thread.join(CLOSE_SECONDS)

    def _serve(self) -> None:
        try:
            while True:
                if self._threads is None or time.monotonic() - self._heard >= CENSUS_SECONDS:
                    self._take_census()
                with suppress(Empty):
                    if (future := self._finished.get(timeout=CENSUS_SECONDS)) is None:
                        break
                    self._receive(future)
            for future in [future for future, remote in self._remote.items() if remote.done()]:
                self._receive(future)
            self._client.cancel([*self._remote.values(), *self._placeholders])
        except BaseException:  # Dask raises many kinds for a scheduler that has gone.
            self._is_lost = True

    def _take_census(self) -> None:
        workers = self._client.nthreads().values()
        if not workers and self._threads != 0:
            log.info("The cluster has no workers; waiting for some to join.")
        self._threads, self._is_shared, self._heard = sum(workers), max(workers, default=0) > 1, time.monotonic()
        self._ask_for(self._most or max(2 * self._threads, 1) if self._wanted else 0)

    def _ask_for(self, threads: int) -> None:
        """An adaptive cluster grows with the tasks that wait. Points would go stale there, so placeholders wait.

        It gives a thread to each task, or to each 5 s of short ones.
        """
        running = list(self._began.values())
        seconds = max(self._seconds, time.monotonic() - min(running, default=math.inf), 0.1)
        target = parse_timedelta(dask.config.get("distributed.adaptive.target-duration"))
        tasks = min(int(threads * max(target / seconds, 1)), MAX_PLACEHOLDERS)
        count = max(tasks - len(running), 0) if threads > (self._threads or 0) else 0
        del self._placeholders[count:]
        while len(self._placeholders) < count:  # No worker has this resource, so they never run.
            self._placeholders.append(self._client.submit(int, key=_new_key(), resources={"madsopt-demand": 1}))

    def _receive(self, future: Pending) -> None:
        remote = self._remote[future]
        if remote.cancelled():  # As all are when the scheduler goes.
            self._client.nthreads()
        try:
            outcome = remote.result(timeout=FETCH_SECONDS)
        except (distributed.KilledWorker, Abandoned, CancelledError):
            outcome = Lost()
        except Exception as error:
            if remote.status != "error" and isinstance(error, TimeoutError):
                outcome = Lost()  # Its worker is frozen, or has just died. The job's record may have the result.
            elif remote.status != "error":
                raise
            elif isinstance(error, OSError | InputError | Lost):
                outcome = error
            else:
                outcome = OSError(errno.EIO, f"{error!r}; the workers must have this release of madsopt", "Dask")
        seconds = time.monotonic() - self._began.pop(future, time.monotonic())
        self._seconds = (self._seconds + seconds) / 2  # As Dask estimates it.
        if isinstance(outcome, Exception):
            future.set_exception(outcome)
        else:
            future.set_result(outcome)
        del self._remote[future]
        _Event(remote.key, self._client).clear()


def _lost() -> OSError:
    return OSError(errno.ECONNRESET, "the connection to the scheduler was lost", "Dask")


def _new_key() -> str:
    """Dask learns how long tasks take from the part before the dash."""
    return f"madsopt-{uuid.uuid4().hex}"


def _on_worker(work: Work, job: Job, key: str) -> list[Evaluation]:
    """The simulator is killed if its job is cancelled, as it is when the run dies, or if the worker is closing."""
    worker = distributed.get_worker()

    def cancelled() -> bool:
        task = worker.state.tasks.get(key)
        return task is None or task.state == "cancelled" or worker.status.name in ("closing", "closed")

    if isinstance(program := work.blackbox, Program):
        if (begun := _Event(key, distributed.get_client())).is_set():
            # Dask has passed on the job of a worker that died. The loop counts that, and decides what comes next.
            program.family(job.tasks[0].number).end()
            raise Lost
        begun.set()
    return work(job, cancelled)
