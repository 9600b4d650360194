"""Runs one process, and can kill it with all its descendants."""

from __future__ import annotations

import math
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from madsopt.evaluation.job import Abandoned, Cancelled
from madsopt.evaluation.simulator.pipes import Drain, Ends

GLANCE_SECONDS = 0.25
"""How often a job looks up. With hundreds of workers, a shorter time takes the processor from the method."""
LINGERING_GLANCES = 3
"""For how long output is awaited after the process has ended, if something that it started still holds its pipes."""
TERM_SECONDS = 0.5
"""Between SIGTERM, on which a simulator may hand back its licence, and SIGKILL."""
STDERR_BYTES = 4000

Marked = Callable[[Mapping[str, str]], bool]
"""Tells from a process's environment whether it belongs to an evaluation."""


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
    process = _start(command, folder, {**os.environ, **variables})
    deadline = time.monotonic() + (timeout or math.inf)
    stdout, stderr = Ends(stdout_bytes), Ends(STDERR_BYTES)
    assert process.stdout
    assert process.stderr
    drain, lingering = Drain({process.stdout: stdout, process.stderr: stderr}), 0
    try:
        while True:
            glance = GLANCE_SECONDS if lingering else min(GLANCE_SECONDS, deadline - time.monotonic())
            if drain.wait(glance) and _has_ended(process, glance):
                break
            if process.poll() is not None:
                if (lingering := lingering + 1) == LINGERING_GLANCES:
                    break
            elif cancelled():
                raise Abandoned
            elif time.monotonic() >= deadline:
                kill(marked, process)
                return Exit(None, stdout, stderr)
    except BaseException:
        kill(marked, process)
        raise
    finally:
        drain.leave()
    status = process.wait()
    if status < 0 or status > 128:
        # A queue that ends our job signals the simulator too. That is no fault of the point, so wait to hear of it.
        time.sleep(GLANCE_SECONDS / 2)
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


def _has_ended(process: subprocess.Popen[bytes], seconds: float) -> bool:
    """A process whose pipes have closed is nearly always about to end, and Popen.wait would sleep a millisecond."""
    pause = 2e-5
    while process.poll() is None and pause < seconds:
        time.sleep(pause)
        pause *= 2
    return process.returncode is not None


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
