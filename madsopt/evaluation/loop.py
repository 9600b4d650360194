"""The one loop that keeps the workers busy until the run ends, or a signal ends it."""

from __future__ import annotations

import itertools
import logging
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from queue import Empty, Queue

from madsopt.evaluation.blackbox import Job, Task, Work
from madsopt.evaluation.driver import Driver
from madsopt.evaluation.entries import Finished, Probed
from madsopt.evaluation.limits import budget_spent
from madsopt.evaluation.pools import Pending, Pool, Threads
from madsopt.evaluation.signals import on_ending_signals
from madsopt.evaluation.simulator.orphans import Orphans
from madsopt.evaluation.simulator.process import Abandoned, Lost
from madsopt.evaluation.verdicts import Outages, Verdict, Verdicts, is_doubted
from madsopt.problem.proposer import Evaluation, Stop

GLANCE_SECONDS = 0.1
"""How often a waiting loop looks at the clock, the stop file and the size of the pool."""
MIN_GRACE_SECONDS = 5.0
MIN_BLOCKS = 20
"""The budget is spread over this many blocks, unless they are modest ones."""
MODEST_BLOCK = 16

STOPPED = Stop("STOP", "Stopped by 'madsopt stop'; use --resume to carry on.")
AWAITING = Stop(
    "OUTSTANDING", "The method needs the results of the points from 'madsopt ask'; tell them, and --resume."
)


@dataclass(frozen=True)
class Recovery:
    """How a run of a program gets over outages and kills. A run of a function has none of this."""

    outages: Outages
    orphans: Orphans
    rewound: Callable[[Driver], Driver]
    """Gives a driver whose proposer has never heard of the failures that have been withdrawn."""


class Loop:
    """A result is journalled by the thread that receives it. All else happens in the thread that calls :meth:`run`."""

    def __init__(self, driver: Driver, pool: Pool, recovery: Recovery | None = None) -> None:
        self.driver, self._pool, self._recovery = driver, pool, recovery
        self._adopter: Pool | None = None
        self._jobs: dict[Pending, tuple[Job, float]] = {}  # With the time at which each began.
        self._again: list[Job] = []
        self._arrivals: Queue[tuple[Pending, Verdict, list[Finished]]] = Queue()
        self._arriving, self._closed = threading.Lock(), False
        self._held: Task | None = None  # Taken, but of another kind than the block that was being filled.
        self._deadline = math.inf  # When running jobs are no longer waited for.
        self._longest = max((evaluation.seconds for evaluation in driver.done.values()), default=0.0)
        self.verdicts = Verdicts(driver.settings.simulator.bb_retries, driver.done.values())

    def run(self) -> Stop:
        try:
            self._take_up()
            return self._run()
        finally:
            self._wind_up()

    def halt(self, stop: Stop, at_once: bool) -> float:
        """Start nothing more. Returns for how many seconds running jobs are waited for. A signal handler may call it.

        They are given twice the time of the longest job so far: work is saved, and a hung one holds nobody up.
        """
        self.driver.halted = stop
        now = time.monotonic()
        due = max((began + 2 * self._longest for _, began in list(self._jobs.values())), default=now)
        self._deadline = min(self._deadline, now if at_once else max(due, now + MIN_GRACE_SECONDS))
        return self._deadline - now if self._jobs else 0.0

    def _take_up(self) -> None:
        """The tasks that were running when the last run was killed are adopted, or else dropped."""
        driver = self.driver
        left = {number: driver.running[number] for number in driver.own_tasks()}
        jobs = self._recovery.orphans.claim(left) if self._recovery else []
        driver.drop(left.keys() - {task.number for job in jobs for task in job.tasks})
        driver.pass_over_external()
        if self._recovery and jobs:
            self._adopter = Threads(Work(self._recovery.orphans), len(jobs))
            for job in jobs:
                self._launch(job, self._adopter)

    def _run(self) -> Stop:
        pool = self._pool
        while True:
            self._look_around()
            while (room := len(self._jobs) < pool.size()) and self._arrivals.empty() and (job := self._next_job()):
                self._launch(job, pool)
            stop = self._stop()
            if stop and not self._jobs and (probe := self._probe(ending=True)):
                self._launch(probe, pool)
            elif stop and (not self._jobs or time.monotonic() >= self._deadline):
                return stop
            elif room and self._has_nothing_to_await():
                assert self.driver.external, "the proposer waits, but nothing is running"
                return AWAITING
            pool.want_more(not (room or stop))
            with suppress(Empty):
                self._collect(*self._arrivals.get(timeout=GLANCE_SECONDS))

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
        if self._recovery and self._recovery.outages.is_down:
            return self.driver.halted or self._recovery.outages.stop
        if self.driver.halted or self._again:
            return self.driver.halted
        return self._calls_spent() or (None if self._held else self.driver.stop)

    def _has_nothing_to_await(self) -> bool:
        return not (self._jobs or self._again or self._held or self._is_paused() or self.verdicts.signals())

    def _is_paused(self) -> bool:
        running = (job.tasks[0].number for job, _ in self._jobs.values())
        return bool(self._recovery and self._recovery.outages.is_likely(running))

    def _calls_spent(self) -> Stop | None:
        most = self.driver.settings.limits.max_block_eval
        spent = most is not None and self.driver.tally.calls + len(self._jobs) + len(self._again) >= most
        return budget_spent("MAX_BLOCK_EVAL", most, "calls") if most and spent else None

    # Starting jobs.

    def _next_job(self) -> Job | None:
        if self.driver.halted or self.verdicts.signals():
            return None
        # Where jobs share a process, one that may be killing it runs alone, so that no other is blamed.
        alone = is_doubted if self._pool.is_shared() else lambda _: False
        if any(alone(job) for job, _ in self._jobs.values()):
            return None
        for job in self._again:
            if job.probe or not self._is_paused():
                if alone(job) and self._jobs:
                    return None
                self._again.remove(job)
                return replace(job, worker=self._free_slot())
        if (probe := self._probe()) or self._is_paused():
            return probe
        tasks = self._block()
        return Job(tuple(tasks), self._free_slot()) if tasks and not self.driver.halted else None

    def _probe(self, ending: bool = False) -> Job | None:
        due = self._recovery.outages.probe(ending) if self._recovery and not self.driver.halted else None
        if due is None or any(job.probe for job in (*self._again, *(job for job, _ in self._jobs.values()))):
            return None
        return Job((self.driver.probe(*due),), self._free_slot(), probe=True)

    def _free_slot(self) -> int:
        busy = {job.worker for job, _ in self._jobs.values()}
        return next(slot for slot in itertools.count() if slot not in busy)

    def _block(self) -> list[Task]:
        """As many tasks of one kind as the simulator takes at once, or as there are."""
        if self._calls_spent():
            return []
        task, self._held = self._held or self.driver.take(), None
        if task is None:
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
        share = (settings.limits.max_bb_eval or len(self.driver.done)) // MIN_BLOCKS
        return min(allowed, max(whole_poll, share, MODEST_BLOCK))

    def _launch(self, job: Job, pool: Pool) -> None:
        began, settings, answer = time.monotonic(), self.driver.settings, self.driver.answer
        outputs = settings.problem.outputs
        if settings.simulator.has_own_folder and len(outputs.signs) == 1 and not settings.answer_is_estimated:
            job = replace(job, to_beat=None if job.probe else outputs.rank(answer.values if answer else None))
        future = pool.submit(job)
        self._jobs[future] = job, began
        future.add_done_callback(partial(self._arrive, job))

    # What comes of them.

    def _arrive(self, job: Job, future: Pending) -> None:
        """The proposer is told results in the order in which they are journalled here."""
        if self._closed:
            return
        outcome = self._outcome(job, future)
        with self._arriving:
            if not self._closed:
                self._settle(job, future, outcome)

    def _settle(self, job: Job, future: Pending, outcome: list[Evaluation] | BaseException) -> None:
        try:
            verdict = self.verdicts.on(job, outcome)
            entries = self.driver.results(verdict.results, job.settled, job.settled + len(job.tasks))
            if not self.driver.record(*entries) and self.driver.journal:
                self.driver.journal.check_lock()  # If it is lost, the result files are not ours either.
            elif self._recovery:
                self._recovery.orphans.release(job)
        except Exception as error:  # The future would swallow it.
            verdict, entries = Verdict(error=error), []
        self._arrivals.put((future, verdict, entries))

    def _outcome(self, job: Job, future: Pending) -> list[Evaluation] | BaseException:
        """If the job's worker is lost or cannot be waited for, its record may still have the results."""
        over = future.done() and not future.cancelled()
        outcome = future.exception() or future.result() if over else Abandoned()
        if self._recovery and (isinstance(outcome, Lost) or not over):
            with suppress(OSError):
                return self._recovery.orphans.salvage(job) or outcome
        return outcome

    def _collect(self, future: Pending, verdict: Verdict, entries: list[Finished]) -> None:
        job, began = self._jobs.pop(future)
        self._longest = max(self._longest, time.monotonic() - began)
        for entry in entries:
            self.driver.apply(entry, "simulator")
        if verdict.error and not self._closed:
            raise verdict.error
        if verdict.stop:
            self.halt(self.driver.halted or verdict.stop, at_once=True)
        elif verdict.again:
            self._again.append(verdict.again)
        elif verdict.probe and not (self.driver.halted or self._closed):
            self._probed(job.tasks[0].number, verdict.probe)
        else:
            self.driver.drop(task.number for task in job.tasks if task.number in self.driver.running)

    def _collect_all(self) -> None:
        while not self._arrivals.empty():
            self._collect(*self._arrivals.get())

    def _probed(self, number: int, evaluation: Evaluation) -> None:
        assert self._recovery
        outages, was_down = self._recovery.outages, self._recovery.outages.is_down
        if not was_down and evaluation.values is None:
            with self._arriving:
                self.verdicts.excused = math.inf
            self._collect_all()
        outages.probed(evaluation)
        if outages.is_down and not was_down:
            self.driver.withdraw(outages.suspects)
        elif not was_down:
            self.driver.record(Probed(number))
        elif not outages.is_down:
            old, self.driver = self.driver, self._recovery.rewound(self.driver)
            self.verdicts.excused = self.driver.last_number
            self.driver.halted = self.driver.halted or old.halted

    def _wind_up(self) -> None:
        """However the run ended, no process is left and no finished evaluation is lost.

        If it ended by an error, such as a lost scheduler, the jobs that the pool could not end are left for adoption.
        """
        try:
            for pool in filter(None, (self._pool, self._adopter)):
                pool.close(list(self._jobs))
        finally:
            with self._arriving:
                self._closed = True
        self._collect_all()
        adoptable = self._recovery and isinstance(sys.exception(), Exception)
        for future, (job, _) in self._jobs.items():
            if future.done() or not adoptable:
                self._settle(job, future, self._outcome(job, future))
        self._collect_all()
        if not adoptable:
            self.driver.drop(self.driver.own_tasks())


log = logging.getLogger(__name__)


@contextmanager
def stopping_on_signals(loop: Loop) -> Iterator[None]:
    """A first Ctrl-C lets running evaluations finish. A second does not, nor does a signal that SIGKILL follows."""

    def handle(number: signal.Signals) -> None:
        name = number.name
        gentle = name == "SIGINT" and not loop.driver.halted
        cause = {"SIGINT": "Ctrl-C (SIGINT)", "SIGBREAK": "Ctrl-Break (SIGBREAK)"}.get(name, name)
        stop = Stop(name, f"Stopped by {cause}; use --resume to carry on.")
        seconds = loop.halt(stop, at_once=not gentle)
        if gentle and seconds:
            # The handler may have interrupted a write to the terminal, so the message is left to another thread.
            message = "Stopping: waiting at most %d s for running evaluations. Press Ctrl-C again to stop at once."
            threading.Thread(target=log.info, args=(message, math.ceil(seconds))).start()
        elif loop.driver.thinking:
            raise KeyboardInterrupt

    with on_ending_signals(handle) as loop.verdicts.signals:
        yield
