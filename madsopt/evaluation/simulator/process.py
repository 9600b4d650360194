"""Runs one process, keeps a bounded part of what it prints, and can kill it with all its descendants."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import psutil

from madsopt.evaluation.job import Abandoned, Cancelled

GLANCE_SECONDS = 0.05
LINGERING_GLANCES = 10
"""For how long output is awaited after the process has ended, if something that it started still holds its pipes."""
TERM_SECONDS = 0.5
"""Between SIGTERM, on which a simulator may hand back its licence, and SIGKILL."""
STDERR_BYTES = 4000

Marked = Callable[[Mapping[str, str]], bool]
"""Tells from a process's environment whether it belongs to an evaluation."""


class Ends:
    """The first and the last ``size`` bytes of a stream of any length."""

    def __init__(self, size: int) -> None:
        self._size, self._head, self._tail, self._total = size, bytearray(), bytearray(), 0

    def read(self, stream: IO[bytes]) -> Ends:
        with stream:
            while chunk := stream.read(1 << 16):
                self._total += len(chunk)
                if len(self._head) < self._size:
                    self._head += chunk
                else:
                    self._tail += chunk
                    del self._tail[: -self._size]
        return self

    @property
    def whole(self) -> bool:
        return self._total == len(self._head) + len(self._tail)

    def data(self) -> bytes:
        """If the middle is missing, so are the lines that were cut at its edges."""
        head, tail = bytes(self._head), bytes(self._tail)
        if self.whole:
            return head + tail
        return head[: head.rfind(b"\n") + 1] + b"[...]\n" + tail.partition(b"\n")[2]


@dataclass(frozen=True)
class Exit:
    status: int | None
    """None if it ran out of time."""
    stdout: Ends
    stderr: Ends


def run(
    command: Sequence[str] | str,
    folder: Path | None,
    variables: Mapping[str, str],
    marked: Marked,
    timeout: float | None,
    cancelled: Cancelled,
    stdout_bytes: int,
) -> Exit:
    """Run a list of words, or a line for the shell, with ``variables`` added to the environment."""
    began = time.monotonic()
    process = _start(command, folder, {**os.environ, **variables})
    stdout, stderr = Ends(stdout_bytes), Ends(STDERR_BYTES)
    try:
        threads = [_follow(process, stdout, process.stdout), _follow(process, stderr, process.stderr)]
        lingering = 0
        while (waited := [thread for thread in threads if thread.is_alive()]) and lingering < LINGERING_GLANCES:
            if process.poll() is not None:
                lingering += 1
            elif cancelled():
                raise Abandoned
            elif timeout is not None and time.monotonic() - began > timeout:
                kill(marked, process)
                return Exit(None, stdout, stderr)
            waited[0].join(GLANCE_SECONDS)
    except BaseException:
        kill(marked, process)
        raise
    status = process.wait()
    if status < 0 or status > 128:
        # A queue that ends our job signals the simulator too. That is no fault of the point, so wait to hear of it.
        time.sleep(3 * GLANCE_SECONDS)
        if cancelled():
            raise Abandoned
    return Exit(status, stdout, stderr)


def _start(
    command: Sequence[str] | str, folder: Path | None, environment: Mapping[str, str]
) -> subprocess.Popen[bytes]:
    """In a group of its own, so that Ctrl-C at the terminal reaches us alone."""
    return subprocess.Popen(
        command,
        bufsize=0,
        shell=isinstance(command, str),
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def _follow(process: subprocess.Popen[bytes], ends: Ends, pipe: IO[bytes] | None) -> threading.Thread:
    """Joining a thread wakes us the moment that the process ends, where a wait with a timeout would poll."""

    def read_and_wait() -> None:
        assert pipe
        ends.read(pipe)
        process.wait()

    thread = threading.Thread(target=read_and_wait, daemon=True)
    thread.start()
    return thread


def kill(marked: Marked, root: subprocess.Popen[bytes] | None = None) -> int:
    """End a process, its descendants, its group, and the marked processes that have left both. Returns how many."""
    found = _family(marked, root)
    for member in found:
        with suppress(psutil.Error):
            member.terminate()
    _await_end(found)
    for _ in range(10):  # They may be starting others even now.
        alive = set(filter(_alive, found)) | _family(marked, root)
        if root and sys.platform != "win32":
            with suppress(OSError):
                os.killpg(root.pid, signal.SIGKILL)
        if not alive:
            break
        for member in alive:
            with suppress(psutil.Error):
                member.kill()
        _await_end(alive)
    if root:
        root.poll()
    return len(found)


def _family(marked: Marked, root: subprocess.Popen[bytes] | None) -> set[psutil.Process]:
    family = set()
    for pid in psutil.pids():
        with suppress(psutil.Error, OSError):
            member = psutil.Process(pid)
            is_root = root is not None and root.returncode is None and pid == root.pid
            if member not in family and (is_root or marked(member.environ())):
                family |= {member, *member.children(recursive=True)}
    return {member for member in family if member.pid != os.getpid() and _alive(member)}


def _alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _await_end(processes: set[psutil.Process]) -> None:
    deadline = time.monotonic() + TERM_SECONDS
    while any(map(_alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.01)
