"""The stream that progress and summary go to."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, TextIO, cast

from rich.console import Console


class Screen:
    """A stream that may be lost, to a closed pipe or a full disk, without ending the run."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.encoding = getattr(stream, "encoding", None) or "utf-8"
        self.lost: OSError | None = None
        # Text is never read as markup, and lines are left whole for the terminal to wrap.
        self.console = Console(file=cast(IO[str], self), markup=False, emoji=False, highlight=False, soft_wrap=True)
        self.interactive = self.isatty() and self.console.is_interactive
        if not self.isatty():
            self.console.size = (10_000, 25)

    def write(self, text: str) -> int:
        with self._guard():
            self._stream.write(text.encode(self.encoding, "backslashreplace").decode(self.encoding))
        return len(text)

    def flush(self) -> None:
        with self._guard():
            self._stream.flush()

    def isatty(self) -> bool:
        return self._stream.isatty()

    def fileno(self) -> int:
        return self._stream.fileno()

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.lost = error
            # Python flushes the stream again as it exits, and would turn that failure into the exit status.
            with suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self.fileno())
