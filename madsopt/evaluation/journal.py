"""The journal as a file: one writer, who only ever appends, and any number of readers."""

from __future__ import annotations

import errno
import itertools
import json
import logging
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import FileIO
from pathlib import Path

from filelock import FileLock, Timeout

from madsopt.evaluation.codec import DAMAGE, decode, encode
from madsopt.evaluation.entries import Asked, Dropped, Entry, Finished, Started
from madsopt.problem.errors import InputError
from madsopt.problem.problem import Problem

VERSION = 1
SECONDS_AT_RISK = 1.0
"""The most simulator time that a power cut can cost. Forcing every line to the disk would slow a quick simulator."""

_FORMAT = "madsopt journal"
_HEADER = json.dumps({"format": _FORMAT, "version": VERSION}).encode() + b"\n"
_LOCK_SECONDS = 1.0  # A reader holds the lock for an instant to see whether it is free.

log = logging.getLogger(__name__)


def journal_path(parameter_file: Path) -> Path:
    return beside(parameter_file, "journal")


def beside(path: Path, suffix: str) -> Path:
    return path.with_name(f"{path.name}.{suffix}")


def is_journal(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return _version(file.readline(1000)) is not None
    except OSError:
        return False


def is_active(path: Path) -> bool:
    """Whether some process has this journal open for writing."""
    lock = beside(path, "lock")
    try:
        if lock.exists():
            with FileLock(lock, timeout=0):
                pass
    except Timeout:
        return True
    except (OSError, NotImplementedError):
        pass  # Someone else's folder, or one without locks: we cannot tell.
    return False


def request_stop(path: Path, at_once: bool) -> bool:
    """Ask through a file, which any machine can do. Returns whether the stop is at once, as a second request is."""
    file = beside(path, "stop")
    at_once = at_once or file.exists()
    file.write_bytes(b"now" if at_once else b"")
    return at_once


def read_entries(path: Path, warn: bool = True) -> Iterator[Entry]:
    """The entries, of which the first is a start. A torn last line is passed over, and a damaged one with a warning."""
    with path.open("rb") as file:
        _check_header(file.readline(1000), path)
        problem: Problem | None = None
        damaged = []
        for number, line in enumerate(file, start=2):
            try:
                entry = decode(line, problem) if line.strip() else None
                if isinstance(entry, Started):
                    if problem and _shape(entry.problem) != _shape(problem):
                        raise ValueError("another problem")
                    problem = entry.problem
            except DAMAGE:
                if not line.endswith(b"\n"):
                    break
                if problem is None:
                    raise InputError(f"{path}, line {number}: the description of the problem is damaged") from None
                damaged.append(number)
                continue
            if entry:
                yield entry
    if damaged and warn:
        log.warning("%s: passed over %d damaged line(s), the first being line %d.", path, len(damaged), damaged[0])


def _shape(problem: Problem) -> tuple[int, int]:
    return len(problem.variables), len(problem.outputs)


def _version(line: bytes) -> int | None:
    with suppress(*DAMAGE):
        header = json.loads(line)
        if header["format"] == _FORMAT:
            return int(header["version"])
    return None


def _check_header(line: bytes, path: Path) -> None:
    version = _version(line)
    if version is None and not _HEADER.startswith(line):  # A run may be killed before its first line is whole.
        raise InputError(f"{path} is not a madsopt journal, or was saved again in another encoding than UTF-8")
    if version is not None and version > VERSION:
        raise InputError(f"{path} is in format {version}, which needs a later release of madsopt")


@contextmanager
def _locked(path: Path, suffix: str, patience: float) -> Iterator[bool]:
    """Hold one of a journal's locks. A patience of -1 never ends. Gives False on a file system without locks."""
    lock = FileLock(beside(path, suffix), timeout=patience)
    try:
        with suppress(NotImplementedError):
            lock.acquire()
    except Timeout:
        raise InputError(f"another run is using {path}; wait for it, or end it with 'madsopt stop'") from None
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):
            raise InputError(f"cannot write the journal {path}: {error.strerror}") from None
    try:
        yield lock.is_locked
    finally:
        lock.release()


class Journal:
    """A journal that this process alone may write. The file is not touched before the first append."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._stop_file = beside(path, "stop")
        self._file: FileIO | None = None
        self._unsynced_seconds = 0.0

    @classmethod
    @contextmanager
    def open(cls, path: Path) -> Iterator[Journal]:
        with _locked(path, "lock", _LOCK_SECONDS) as held:
            if not held:
                log.warning("%s cannot be locked, so other commands will not know that this one is running.", path)
            journal = cls(path)
            try:
                journal._stop_file.unlink(missing_ok=True)
                yield journal
            finally:
                journal._close()

    @classmethod
    @contextmanager
    def take_turn(cls, path: Path) -> Iterator[Journal]:
        """Open it for a moment. Others who do the same are waited for, though a run is not."""
        with _locked(path, "turn", -1), cls.open(path) as journal:
            yield journal

    @property
    def run_name(self) -> str:
        """The same for every start of this run, and different for a copy of its folder."""
        return f"{zlib.crc32(os.fsencode(self.path.resolve())):08x}"

    def entries(self) -> Iterator[Entry]:
        return read_entries(self.path) if self.path.exists() else iter(())

    def unfinished(self) -> set[int]:
        """The numbers of the tasks that were running when the last writer was killed."""
        numbers: set[int] = set()
        with suppress(OSError, InputError):
            for entry in read_entries(self.path, warn=False):
                if isinstance(entry, Asked):
                    numbers.add(entry.task.number)
                elif isinstance(entry, Finished | Dropped):
                    numbers.discard(entry.number)
        return numbers

    def stop_request(self) -> bool | None:
        """None if nobody has asked for a stop, and otherwise whether it is to be at once."""
        try:
            return self._stop_file.read_bytes() == b"now"
        except OSError:
            return None

    def set_aside(self) -> Path | None:
        """Rename the file, if there is one, to the first free name of the form NAME.1, NAME.2."""
        if not self.path.is_file():
            return None
        names = (beside(self.path, str(n)) for n in itertools.count(1))
        return self.path.rename(next(name for name in names if not name.exists()))

    def append(self, *entries: Entry) -> None:
        """Write all of the entries or, raising OSError, none of them."""
        file = self._file = self._file or self._open_for_appending()
        size = file.seek(0, os.SEEK_END)
        data = memoryview((b"" if size else _HEADER) + b"".join(map(encode, entries)))
        try:
            while data:
                data = data[file.write(data) :]
        except OSError as error:
            with suppress(OSError):
                file.truncate(size)
            raise OSError(error.errno, error.strerror, str(self.path)) from None
        self._unsynced_seconds += sum(entry.evaluation.seconds for entry in entries if isinstance(entry, Finished))
        if self._unsynced_seconds >= SECONDS_AT_RISK:
            self._sync()

    def _open_for_appending(self) -> FileIO:
        """A last line with no end is ended if it is whole, and cut off if it is torn."""
        file = FileIO(self.path, "a")
        with self.path.open("rb") as lines:
            last = next((line for line in lines if not line.endswith(b"\n")), b"")
        if last:
            try:
                json.loads(last)
                file.write(b"\n")
            except DAMAGE:
                file.truncate(file.seek(0, os.SEEK_END) - len(last))
        return file

    def _sync(self) -> None:
        self._unsynced_seconds = 0.0
        if self._file:
            with suppress(OSError):  # Not every file system can.
                os.fsync(self._file.fileno())

    def _close(self) -> None:
        self._sync()
        with suppress(OSError):
            self._stop_file.unlink(missing_ok=True)
            if self._file:
                self._file.close()
