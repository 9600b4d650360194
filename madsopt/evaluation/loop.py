"""The one loop that keeps the workers busy until the run ends."""

from __future__ import annotations

import itertools
import math
import time
from contextlib import suppress
from queue import Empty, SimpleQueue

from madsopt.evaluation.driver import Driver
from madsopt.evaluation.job import Job, Task
from madsopt.evaluation.limits import budget_spent
from madsopt.evaluation.pools import Pending, Pool
from madsopt.evaluation.warm import ORIGIN
from madsopt.problem.evaluation import Evaluation
from madsopt.problem.proposer import Stop

GLANCE_SECONDS = 0.1
"""How often a waiting loop looks at the clock, the stop file and the size of the pool."""
LEAST_GRACE_SECONDS = 5.0
LEAST_BLOCKS = 20
"""The budget is spread over this many blocks, unless they are modest ones."""
MODEST_BLOCK = 16

STOPPED = Stop("STOP", "Stopped by 'madsopt stop'; use --resume to carry on.")


class Loop:
    def __init__(self, driver: Driver, pool: Pool) -> None:
        self.driver, self._pool = driver, pool
        self._jobs: dict[Pending, tuple[Job, float]] = {}  # With the time at which each began.
        self._finished: SimpleQueue[Pending] = SimpleQueue()
        self._busy: set[int] = set()
        self._held: Task | None = None  # Taken, but of another kind than the block that was being filled.
        self._deadline = math.inf  # When running jobs are no longer waited for.
        self._longest = max((evaluation.seconds for evaluation in driver.done.values()), default=0.0)

    def run(self) -> Stop:
        self.driver.drop_all()  # Whoever was running them has gone.
        try:
            while True:
                self._look_around()
                while len(self._jobs) < self._pool.size() and self._finished.empty() and (tasks := self._block()):
                    self._launch(tasks)
                if (stop := self._stop()) and (not self._jobs or time.monotonic() >= self._deadline):
                    return stop
                with suppress(Empty):
                    self._collect(self._finished.get(timeout=GLANCE_SECONDS))
        finally:
            self._wind_up()

    def halt(self, stop: Stop, at_once: bool) -> float:
        """Start nothing more. Returns for how many seconds running jobs are waited for. A signal handler may call it.

        They are given twice the time of the longest job so far: work is saved, and a hung one holds nobody up.
        """
        self.driver.halted = stop
        now = time.monotonic()
        due = max((began + 2 * self._longest for _, began in list(self._jobs.values())), default=now)
        self._deadline = min(self._deadline, now if at_once else max(due, now + LEAST_GRACE_SECONDS))
        return self._deadline - now if self._jobs else 0.0

    def _look_around(self) -> None:
        driver = self.driver
        if late := driver.out_of_time:
            self.halt(driver.halted or late, at_once=True)
        if driver.journal and (at_once := driver.journal.stop_request()) is not None:
            self.halt(driver.halted or STOPPED, at_once)
        if driver.halted and driver.halted.keyword == "ERROR":
            self.halt(driver.halted, at_once=True)  # What finishes now could not be recorded.

    def _stop(self) -> Stop | None:
        """Why nothing more will be started, unless a result changes that."""
        return self.driver.halted or self._calls_spent() or (None if self._held else self.driver.stop)

    def _calls_spent(self) -> Stop | None:
        most = self.driver.settings.limits.max_block_eval
        spent = most is not None and self.driver.tally.calls + len(self._jobs) >= most
        return budget_spent("MAX_BLOCK_EVAL", most, "calls") if most and spent else None

    def _block(self) -> list[Task]:
        """As many tasks of one kind as the simulator takes at once, or as there are."""
        if self.driver.halted or self._calls_spent():
            return []
        task, self._held = self._held or self.driver.take(), None
        if task is None:
            assert self.driver.running or self.driver.stop, "the proposer waits, but nothing is running"
            return []
        block, size = [task], self._block_size(task.trial.cheap)
        while len(block) < size and (task := self.driver.take()):
            if task.trial.cheap != block[0].trial.cheap:
                self._held = task
                break
            block.append(task)
        return block

    def _block_size(self, cheap: bool) -> int:
        """A proposer can fill any block, blindly. One that is allowed to be huge must not take the whole budget."""
        settings = self.driver.settings
        allowed = settings.simulator.surrogate_max_block_size if cheap else settings.simulator.bb_max_block_size
        whole_poll = 2 * len(settings.problem.variables)
        share = (settings.limits.max_bb_eval or len(self.driver.done)) // LEAST_BLOCKS
        return min(allowed, max(whole_poll, share, MODEST_BLOCK))

    def _launch(self, tasks: list[Task]) -> None:
        if self.driver.halted:
            return
        job = Job(tuple(tasks), next(slot for slot in itertools.count() if slot not in self._busy))
        began = time.monotonic()
        future = self._pool.submit(job)
        self._jobs[future] = job, began
        self._busy.add(job.worker)
        future.add_done_callback(self._finished.put)

    def _collect(self, future: Pending) -> None:
        job, began = self._jobs.pop(future)
        self._busy.discard(job.worker)
        self._longest = max(self._longest, time.monotonic() - began)
        evaluations = future.result()
        if evaluations[0].unstarted and not self._has_worked(job.cheap):  # Then no point is to blame.
            self.halt(self.driver.halted or _cannot_start(evaluations[0]), at_once=True)
        else:
            self.driver.finish(job.tasks, evaluations)

    def _has_worked(self, cheap: bool) -> bool:
        done = (each for each in self.driver.done.values() if each.trial.cheap == cheap)
        return any(each.values is not None and each.trial.origin != ORIGIN for each in done)

    def _wind_up(self) -> None:
        """However the run ended, no process is left and no finished evaluation is lost."""
        self._pool.close(self._jobs)
        for future in list(self._jobs):
            if future.done() and not future.cancelled() and future.exception() is None:
                self._collect(future)
        self.driver.drop_all()


def _cannot_start(evaluation: Evaluation) -> Stop:
    keyword = "SURROGATE_EXE" if evaluation.trial.cheap else "BB_EXE"
    sentence = (
        f"{keyword} ended with {evaluation.failure}, by which a shell says that it cannot find or run a program. "
        f"Nothing was charged for it; mend that and use --resume.\n{evaluation.details}"
    )
    return Stop("ERROR", sentence.rstrip())
