"""Turns Ctrl-C and SIGTERM into a clean stop."""

from __future__ import annotations

import logging
import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from madsopt.evaluation.loop import Loop
from madsopt.problem.proposer import Stop

log = logging.getLogger(__name__)


@contextmanager
def stopping_on_signals(loop: Loop) -> Iterator[None]:
    """A first Ctrl-C lets running evaluations finish. A second does not, nor does SIGTERM, which SIGKILL follows."""

    def handle(number: int, _: object) -> None:
        name = signal.Signals(number).name
        gentle = name == "SIGINT" and not loop.driver.halted
        cause = "Ctrl-C (SIGINT)" if name == "SIGINT" else name
        seconds = loop.halt(Stop(name, f"Stopped by {cause}; use --resume to carry on."), at_once=not gentle)
        if gentle and seconds:
            # The handler may have interrupted a write to the terminal, so the message is left to another thread.
            message = "Stopping: waiting at most %d s for running evaluations. Press Ctrl-C again to stop at once."
            threading.Thread(target=log.info, args=(message, math.ceil(seconds))).start()
        elif not gentle and loop.driver.thinking:
            raise KeyboardInterrupt

    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup ignores it.
        numbers.append(signal.SIGHUP)
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
