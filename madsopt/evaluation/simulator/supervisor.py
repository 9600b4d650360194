"""A small process that starts the simulators of a run, and outlives madsopt for as long as any of them is running.

It reads their output, enforces their time limit, and writes their records, from which ``--resume`` adopts them.
"""

from __future__ import annotations

import errno
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from queue import Empty, Queue
from typing import IO, Any

import psutil

from madsopt.evaluation.signals import Cancelled, Heard, on_ending_signals
from madsopt.evaluation.simulator.family import MARK
from madsopt.evaluation.simulator.process import GLANCE_SECONDS, Exit, Launch, Lost, Process, Step, start
from madsopt.evaluation.simulator.records import Fields, Record, family_of, run_recorded

_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve()"
_STACK_BYTES = 1 << 19

Reply = Queue[Exit | Exception]


class Supervisor:
    """madsopt's end of it. Any number of threads may call :meth:`run`."""

    def __init__(self) -> None:
        self.name = f"supervisor-{os.urandom(8).hex()}"
        self._lock = threading.Lock()
        self._connect()

    def run(self, launch: Launch, record: Record | None, cancelled: Cancelled) -> Exit:
        reply = Reply()
        with self._lock:
            if self._replies is None:
                self.close()
                self._connect()
            assert self._replies is not None
            self._replies[launch.mark] = reply
            self._tell((launch, record))
        outcome = None
        while outcome is None:
            try:
                outcome = reply.get(timeout=GLANCE_SECONDS)
            except Empty:
                if cancelled():
                    with self._lock:
                        self._tell(launch.mark)
                    outcome = reply.get()
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def close(self) -> None:
        with suppress(OSError):
            assert self._process.stdin
            self._process.stdin.close()
        self._process.wait()

    def _connect(self) -> None:
        """It starts quickly without the site packages' hooks. On Windows it gets a hidden console of its own."""
        paths = [*sys.path, str(Path(__file__).parents[3]), str(Path(psutil.__file__).parents[1])]
        self._process = subprocess.Popen(
            [sys.executable, "-S", "-c", _PROGRAM, self.name, *paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        self._replies: dict[str, Reply] | None = {}
        threading.Thread(target=self._listen, args=(self._process.stdout, self._replies), daemon=True).start()

    def _tell(self, message: object) -> None:
        with suppress(OSError, ValueError):  # If it has died, the listener hears of that.
            assert self._process.stdin
            _send(self._process.stdin, message)

    def _listen(self, stream: IO[bytes], replies: dict[str, Reply]) -> None:
        ready = False
        try:
            for mark, outcome in _received(stream):
                ready = True
                if reply := replies.pop(mark, None):
                    reply.put(outcome)
        finally:
            stream.close()
            with self._lock:
                self._replies = None
            for reply in replies.values():
                reason = "it ended as soon as it was started"
                reply.put(Lost() if ready else OSError(errno.ECHILD, reason, "the simulators' supervisor"))


def is_running(fields: Fields) -> bool:
    """Whether the supervisor that a record names is alive on this machine."""
    with suppress(LookupError, psutil.Error):
        family = family_of(fields)
        candidates = [psutil.Process(fields["parent"])] if family else psutil.process_iter()
        for candidate in candidates:
            with suppress(psutil.Error):
                if (fields["supervisor"] or None) in candidate.cmdline():
                    return True
    return False


def serve() -> None:
    threading.stack_size(_STACK_BYTES)
    with on_ending_signals(lambda _: None) as heard, open(0, "rb") as requests, open(1, "wb") as replies:
        _Server(heard, replies).serve(requests)
        os._exit(0)  # Python would complain of what it could not send to a madsopt that has gone.


class _Server:
    """The supervisor's own end. A request is a launch with its record, or the mark of a launch that is cancelled."""

    def __init__(self, heard: Heard, replies: IO[bytes]) -> None:
        self._heard, self._replies = heard, replies
        self._cancelled: dict[str, bool] = {}  # For each call that has not ended.
        self._calls: Queue[tuple[Launch, Record | None, int] | None] = Queue()
        self._threads: list[threading.Thread] = []
        self._sending, self._starting = threading.Lock(), threading.Lock()

    def serve(self, requests: IO[bytes]) -> None:
        self._reply("", None)
        for request in _received(requests):
            if not isinstance(request, str):
                self._accept(*request)
                continue
            with self._sending:
                if request in self._cancelled:
                    self._cancelled[request] = True
        for _ in self._threads:
            self._calls.put(None)
        for thread in self._threads:
            thread.join()

    def _accept(self, launch: Launch, record: Record | None) -> None:
        self._cancelled[launch.mark] = False
        if len(self._threads) < len(self._cancelled):
            _allow_files(3 * len(self._cancelled) + 100)  # Two pipes and a record for each.
            try:
                (thread := threading.Thread(target=self._work)).start()
            except RuntimeError as error:
                self._reply(launch.mark, error)
                return
            self._threads.append(thread)
        self._calls.put((launch, record, len(self._heard())))

    def _work(self) -> None:
        while call := self._calls.get():
            self._reply(call[0].mark, self._outcome(*call))

    def _outcome(self, launch: Launch, record: Record | None, signals_before: int) -> Exit | Exception:
        def signalled() -> bool:
            return len(self._heard()) > signals_before

        try:
            return run_recorded(
                launch, record, lambda: self._cancelled[launch.mark] or signalled(), signalled, self._start
            )
        except Exception as error:
            return error

    def _start(self, launch: Launch, step: Step) -> Process:
        """Changing our own environment is much quicker than copying it."""
        variables = {**launch.variables, MARK: launch.mark}
        with self._starting:
            for name, value in variables.items():
                os.putenv(name, value)
            try:
                return start(launch, step, inherit=True)
            finally:
                for name in variables:
                    os.unsetenv(name)

    def _reply(self, mark: str, outcome: Exit | Exception | None) -> None:
        with self._sending, suppress(OSError):
            self._cancelled.pop(mark, None)
            _send(self._replies, (mark, outcome))


def _allow_files(count: int) -> None:
    """The limit is raised only at need, since simulators inherit it."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(OSError, ValueError):
            if 0 <= soft < count:
                resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))


def _send(stream: IO[bytes], message: object) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()


def _received(stream: IO[bytes]) -> Iterator[Any]:
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            yield pickle.load(stream)
