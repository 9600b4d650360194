"""Runs jobs on a Dask cluster, whose workers may come and go."""

from __future__ import annotations

import errno
import logging
import time
import uuid
from collections.abc import Collection, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any

from madsopt.evaluation.job import Abandoned, Job, Work
from madsopt.evaluation.pools import Pending
from madsopt.evaluation.simulator.program import Program
from madsopt.problem.errors import InputError
from madsopt.problem.evaluation import Evaluation
from madsopt.problem.extras import needs_extra

with needs_extra("dask", "--scheduler"):
    import distributed

CONNECT_SECONDS = 5
CENSUS_SECONDS = 0.5
"""How often the workers are counted."""

log = logging.getLogger(__name__)


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at an address, or of the one that wrote a scheduler file."""
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # We say what went wrong, once.
    where = {"scheduler_file" if address.endswith(".json") else "address": address}
    client_of: Any = distributed.Client
    try:
        if "scheduler_file" in where:
            open(address).close()  # Dask would wait for ever for it.
        client = client_of(**where, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # Dask raises many kinds for a bad address.
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    try:
        yield client
    finally:
        with suppress(Exception):
            client.close(timeout=CONNECT_SECONDS)


class Cluster:
    """Dask itself gives the job of a lost worker to another. If it gives up, the job is submitted again."""

    def __init__(self, work: Work, client: Any, most: int | None) -> None:
        self._work, self._client, self._most = work, client, most
        self._remote: dict[Pending, Any] = {}
        self._threads: int | None = None
        self._counted = -CENSUS_SECONDS

    def size(self) -> int:
        if time.monotonic() - self._counted >= CENSUS_SECONDS:
            try:
                threads = sum(self._client.nthreads().values())
            except Exception:
                raise _lost() from None
            if threads == 0 and self._threads != 0:
                log.info("The cluster has no workers; waiting for some to join.")
            self._threads, self._counted = threads, time.monotonic()
        return min(self._threads or 0, self._most or self._threads or 0)

    def submit(self, job: Job) -> Pending:
        future: Pending = Future()
        self._send(job, future)
        return future

    def close(self, unfinished: Collection[Pending]) -> None:
        remote, self._remote = list(self._remote.values()), {}
        with suppress(Exception):
            self._client.cancel(remote)

    def _send(self, job: Job, future: Pending) -> None:
        key = f"madsopt-{uuid.uuid4().hex}"
        try:
            remote = self._remote[future] = self._client.submit(_on_worker, self._work, job, key, key=key)
        except Exception:
            raise _lost() from None
        remote.add_done_callback(lambda _: self._receive(job, future))

    def _receive(self, job: Job, future: Pending) -> None:
        if (remote := self._remote.pop(future, None)) is None:
            return
        try:
            try:
                future.set_result(remote.result())
            except (distributed.KilledWorker, Abandoned):
                self._send(job, future)
        except (OSError, InputError) as error:
            future.set_exception(error)
        except BaseException as error:
            advice = f"{error!r}; the scheduler and workers must be up, and have this release of madsopt"
            future.set_exception(OSError(errno.EIO, advice, "Dask"))


def _on_worker(work: Work, job: Job, key: str) -> list[Evaluation]:
    """The simulator is killed if its job is cancelled, as it is when the run dies, or if the worker is closing."""
    worker = distributed.get_worker()

    def cancelled() -> bool:
        task = worker.state.tasks.get(key)
        return task is None or task.state == "cancelled" or worker.status.name in ("closing", "closed")

    if isinstance(work.blackbox, Program):
        work.blackbox.kill([job.tasks[0].number])  # A worker that was lost on this machine may have left it running.
    return work(job, cancelled)


def _lost() -> OSError:
    return OSError(errno.ECONNRESET, "the connection to the scheduler was lost", "Dask")
