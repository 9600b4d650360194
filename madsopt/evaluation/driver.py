"""Stands between a proposer and whoever evaluates: numbers the trials, keeps the cache and budget, and replays."""

from __future__ import annotations

import logging
import time
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal

from madsopt.arrays import Array
from madsopt.errors import InputError, shortage
from madsopt.evaluation.blackbox import Task
from madsopt.evaluation.blas import OneThread
from madsopt.evaluation.changes import rescored
from madsopt.evaluation.entries import (
    Asked,
    Dropped,
    Ended,
    Entry,
    Finished,
    Improved,
    Known,
    Listed,
    Looked,
    Probed,
    Started,
    Withdrawn,
)
from madsopt.evaluation.journal import Journal
from madsopt.evaluation.limits import Limits, Tally
from madsopt.evaluation.simulator.folders import folder_of
from madsopt.evaluation.simulator.launch import list_neighbours
from madsopt.evaluation.simulator.process import Abandoned
from madsopt.problem.proposer import (
    Answer,
    Evaluation,
    Key,
    Observer,
    Outcome,
    Progress,
    Proposer,
    Purpose,
    Stop,
    Trial,
)
from madsopt.settings.settings import Settings

log = logging.getLogger(__name__)

Source = Literal["simulator", "journal", "known"]

MAX_HITS_IN_A_ROW = 100_000
EXHAUSTED = Stop("EXHAUSTED", "The method proposes only points that have been evaluated already.")


class Driver:
    """Every change of state is an entry, which is journalled and then applied. A replay applies the same entries.

    The driver evaluates nothing itself: :meth:`take` gives a task, and :meth:`finish` takes its result, in any order.
    """

    def __init__(self, settings: Settings, proposer: Proposer, observers: Sequence[Observer] = ()) -> None:
        self.settings, self.observers = settings, list(observers)
        self.journal: Journal | None = None
        self.tally = Tally(settings.limits.eval_surrogate_cost)
        self.answer: Answer | None = None
        self.running: dict[int, Task] = {}
        self.external: set[int] = set()
        """The numbers of those that ``madsopt ask`` handed out."""
        self.last_number = 0
        self.done: dict[Key, Evaluation] = {}
        self.recorded: dict[Key, Evaluation] = {}
        """For a rerun: a trial that is here is charged like any other, but is not handed out."""
        self.neighbours: dict[bytes, Array] = {}
        """What NEIGHBORS_EXE has listed for each point."""
        self.halted: Stop | None = None
        """Set from outside, or when the journal cannot be written. Nothing more is started."""
        self.thinking = False
        """Whether the proposer is choosing a point, which may take long and is safe to interrupt."""
        self._proposer = proposer
        self._limits = Limits(settings, self.tally)
        self._one_thread = OneThread()
        self._awaited: dict[Key, list[Trial]] = {}  # What the proposer has asked for and not yet been told.
        self._queue: deque[Trial] = deque()  # Those of them that have yet to be started.
        self._running_keys: set[Key] = set()
        self._running_cheap = 0
        self._neighbours_failed = False
        self._loaded: set[Key] = set()
        self._dropped: set[Key] = set()
        self._idle = False  # Whether the proposer has nothing more to give until it is told something.
        self._ended: Stop | None = None  # Why, if it says that it has ended.
        self._began = self._origin = time.monotonic()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._origin

    @elapsed.setter
    def elapsed(self, seconds: float) -> None:
        self._origin = time.monotonic() - seconds

    @property
    def stop(self) -> Stop | None:
        """Why no task can be taken. It is final only when nothing is running."""
        return self._limit() or self._ended

    @property
    def out_of_time(self) -> Stop | None:
        most = self.settings.limits.max_time
        if most is None or time.monotonic() - self._began < most:
            return None
        return Stop("MAX_TIME", f"The time limit of {most:g} s has passed; raise MAX_TIME, or use --resume for more.")

    def take(self, external: bool = False) -> Task | None:
        """The next task, or None if there is none now."""
        while trial := self._next_in_line():
            task = Task(self.last_number + 1, trial)
            self.record(Asked(task, external))
            self.start(task, external)
            if not (found := self.recorded.get(trial.key) if self.recorded else None) or self._is_outdated(found):
                return task
            self.finish([task], [replace(found, trial=trial)])
        return None

    def has_more(self) -> bool:
        """Whether a task could be taken now. Only the proposer knows, so it may be asked."""
        was_queued = bool(self._queue)
        trial = self._next_in_line()
        if trial and not was_queued:
            self.record(Looked())
        return trial is not None

    def finish(self, tasks: Sequence[Task], evaluations: Sequence[Evaluation]) -> None:
        """Take the results of one call of the simulator. All are safe in the journal before any is used."""
        entries = self.results(zip(tasks, evaluations, strict=True), 0, len(tasks))
        self.record(*entries)
        for entry in entries:
            self.apply(entry, "simulator")

    def results(self, pairs: Iterable[tuple[Task, Evaluation]], first: int, block_size: int) -> list[Finished]:
        """The entries for a block's results from position ``first`` on. Any thread may make and record them."""
        return [
            Finished(task.number, evaluation, self.elapsed, block_size, position)
            for position, (task, evaluation) in enumerate(pairs, start=first)
        ]

    def probe(self, trial: Trial, suspects: tuple[int, ...]) -> Task:
        """A task that only tries the simulator. It is not charged, and the proposer never hears of it."""
        self.last_number += 1
        self.record(Probed(self.last_number, suspects))
        return Task(self.last_number, trial)

    def withdraw(self, numbers: tuple[int, ...]) -> None:
        """Take back failures. A proposer cannot forget them, so only a new driver can go on from here."""
        assert self.journal
        self.record(Withdrawn(numbers))
        old = self.tally
        self.tally = Tally(old.cheap_cost, cache_hits=old.cache_hits)
        for entry in self.journal.entries(self.settings.problem, warn=False):
            if isinstance(entry, Finished):
                self.tally.add(entry)
        for observer in self.observers:
            observer.withdrawn(numbers)

    def take_over(self, old: Driver) -> None:
        self.journal, self.observers, self.recorded = old.journal, old.observers, old.recorded
        self._began, self._origin = old._began, old._origin
        self.pass_over_external()

    def know(self, evaluation: Evaluation) -> None:
        """Take a point that was evaluated elsewhere, at no cost to the budget, unless it is known already."""
        if evaluation.trial.key not in self.done and not self._is_outdated(evaluation):
            self.record(entry := Known(evaluation))
            self.apply(entry, "known")

    def own_tasks(self) -> set[int]:
        return self.running.keys() - self.external

    def pass_over_external(self) -> None:
        """Tell the proposer that those have no result, or it would wait for days. The next replay knows better.

        That would distort an estimate, so a method that makes one is left to wait.
        """
        for number in () if self.settings.answer_is_estimated else sorted(self.external):
            for trial in self._awaited.pop(self.running[number].trial.key, ()):
                self._tell(Evaluation(trial, None, counted=False))

    def drop(self, numbers: Iterable[int]) -> None:
        """Give up on running tasks. Their trials will be taken again."""
        for entry in map(Dropped, sorted(numbers)):
            self.record(entry)
            self.apply(entry, "simulator")

    def outcome(self, stop: Stop) -> Outcome:
        with self._one_thread:
            findings = self._proposer.findings()
        counts, number = self.tally.counts(self.elapsed), self.tally.number_of(self.answer)
        best = self.done.get(Trial(self.answer.x, "").key) if self.answer and not self.answer.front else None
        folder = folder_of(best, self.journal.path) if self.journal and not self.settings.answer_is_estimated else None
        return Outcome(stop, counts, self.answer, findings, number=number, folder=folder)

    def close(self, stop: Stop, ended: bool = True) -> Outcome:
        """Have the observers write their files. Each learns of those that the ones before it wrote."""
        if self.journal:
            self.journal.check_lock()  # Otherwise the files are another run's by now.
        outcome = replace(self.outcome(stop), files=(self.journal.path,) if self.journal else ())
        if ended:
            self.record(Ended(outcome))
        for observer in self.observers:
            outcome = replace(outcome, files=outcome.files + observer.finished(outcome))
        return outcome

    def record(self, *entries: Entry) -> bool:
        """Returns whether they are safe."""
        if self.journal and entries:
            try:
                self.journal.append(entries)
            except OSError as error:
                self.halted = cannot_go_on(error)
                return False
        return True

    # The steps below are shared with a replay.

    def upcoming(self, limited: bool = False) -> Trial | None:
        """The trial that is next in line, which stays there until it is started. Cache hits are answered on the way."""
        for _ in range(MAX_HITS_IN_A_ROW):
            while self._queue:
                key = self._queue[0].key
                if key not in self.done and key not in self._running_keys:
                    return self._queue[0]
                self._queue.popleft()
            if self._idle or (limited and self._limit()):
                return None
            self._ask()
        self._idle, self._ended = True, EXHAUSTED
        return None

    def start(self, task: Task, external: bool) -> None:
        self.running[task.number] = task
        self.external.update([task.number] if external else [])
        self._running_keys.add(task.trial.key)
        self._running_cheap += task.trial.cheap
        self.last_number = max(self.last_number, task.number)
        if self._queue and self._queue[0] is task.trial:
            self._queue.popleft()

    def apply(self, entry: Finished | Known | Dropped, source: Source) -> None:
        match entry:
            case Dropped(number):
                if task := self._release(number):
                    self._requeue(task.trial)
            case Known(evaluation):
                self._loaded.add(evaluation.trial.key)
                self._learn(evaluation, self.elapsed, 1, source, 0)
            case Finished(number, evaluation, elapsed, block_size):
                if self.journal:
                    self.journal.told(number)
                self._release(number)
                self.last_number = max(self.last_number, number)
                self.tally.add(entry)
                self._learn(evaluation, elapsed, block_size, source, number)

    def _limit(self) -> Stop | None:
        running = len(self.running) - self._running_cheap, self._running_cheap
        return self.halted or self.out_of_time or self._limits.reached(*running)

    def _next_in_line(self) -> Trial | None:
        was_idle = self._idle
        trial = None if self._limit() else self.upcoming(limited=True)
        if self._idle and not was_idle:
            self.record(Looked())
        return trial

    def _ask(self) -> None:
        self.thinking = True
        try:
            with self._one_thread:
                proposal = self._proposer.ask()
        finally:
            self.thinking = False
        if not isinstance(proposal, Trial):
            self._idle, self._ended = True, proposal
            self._refresh_answer()
        elif proposal.purpose is Purpose.NEIGHBOURS:
            self._tell(Evaluation(proposal, self._neighbours_of(proposal.x), counted=False))
        elif not self.settings.problem.meets_known(proposal.x):  # Methods keep to them, but none is relied on to.
            self._tell(Evaluation(proposal, None, "it breaks a constraint on the variables", counted=False))
        elif (key := proposal.key) in self.done:
            self.tally.cache_hits += 1
            self.tally.loaded_hits += key in self._loaded
            self._tell(replace(self.done[key], trial=proposal))
            self._refresh_answer()
        else:
            self.tally.cache_hits += key in self._awaited
            self._awaited.setdefault(key, []).append(proposal)
            self._queue.append(proposal)

    def _neighbours_of(self, x: Array) -> Array | None:
        """A failure is not journalled, so that a program that has been mended is run again."""
        if x.tobytes() not in self.neighbours:
            try:
                listed = list_neighbours(self.settings, x, lambda: bool(self.halted or self.out_of_time))
            except (InputError, OSError, Abandoned) as error:
                if not (self._neighbours_failed or self.halted or self.out_of_time):
                    log.warning("NEIGHBORS_EXE %s. The run goes on without those neighbours.", error)
                self._neighbours_failed = True
                return None
            self.record(Listed(x, listed))
            self.neighbours[x.tobytes()] = listed
        return self.neighbours[x.tobytes()].ravel()

    def _requeue(self, trial: Trial) -> None:
        """It is tried again even if the proposer has since taken another path, unless the settings now rule it out."""
        self._dropped.add(trial.key)
        settings = self.settings
        in_use = settings.simulator.surrogate_exe if trial.cheap else not settings.cheap.eval_surrogate_optimization
        if askers := self._awaited.get(trial.key):
            self._queue.append(askers[0])
        elif in_use and settings.allows(trial.x) and (settings.answer_is_estimated or not trial.repeat):
            self._queue.append(trial)

    def _is_outdated(self, evaluation: Evaluation) -> bool:
        """A cache file may still hold a failure that has been withdrawn."""
        return evaluation.values is None and evaluation.trial.key in self._dropped

    def _release(self, number: int) -> Task | None:
        self.external.discard(number)
        if task := self.running.pop(number, None):
            self._running_keys.discard(task.trial.key)
            self._running_cheap -= task.trial.cheap
        return task

    def _learn(self, evaluation: Evaluation, elapsed: float, block_size: int, source: Source, number: int) -> None:
        key = evaluation.trial.key
        if askers := self._awaited.pop(key, None):
            if evaluation.trial is not askers[0]:
                evaluation = replace(evaluation, trial=askers[0])
            self._tell(evaluation)
            for twin in askers[1:]:
                self._tell(replace(evaluation, trial=twin))
        elif key not in self.done and self.settings.allows(evaluation.trial.x):
            # A point from elsewhere may lie outside today's bounds, and must then not become the answer.
            self._tell(replace(evaluation, counted=False) if source == "known" else evaluation)
        self.done[key] = evaluation
        improved = self._refresh_answer()
        self._limits.note(evaluation, spent=source != "known")
        if self.observers:
            counts = self.tally.counts(elapsed)
            progress = Progress(evaluation, counts, self.answer, improved, block_size, source, number)
            for observer in self.observers:
                observer.evaluated(progress)

    def _tell(self, evaluation: Evaluation) -> None:
        self._idle, self._ended = False, None
        with self._one_thread:
            self._proposer.tell(evaluation)

    def _refresh_answer(self) -> bool:
        with self._one_thread:
            answer = self._proposer.answer()
        if answer is self.answer:
            return False
        self.answer = self._limits.answer = answer
        if answer:
            self.record(Improved(answer))
        return True


def cannot_go_on(error: BaseException) -> Stop:
    if reason := shortage(error):
        return Stop("ERROR", f"The run cannot go on: {reason}, and use --resume.")
    filename, text = getattr(error, "filename", None), getattr(error, "strerror", None) or error
    what = f"{filename}: {text}" if filename else text
    return Stop("ERROR", f"The run cannot go on ({what}); mend that and use --resume.")


def replay(driver: Driver, entries: Iterable[Entry], asking: bool = True) -> bool:
    """Bring a new driver to where the journal ends. Tasks that never finished are left running.

    Once the proposer asks for something else (other settings, release or BLAS), it is asked no more, and is told the
    remaining results as known points. Whoever carried on from there had a proposer in that same state, so at the next
    start the two may be in step again. Returns whether they are at the end. Without ``asking`` it is only
    told the results, which is quick, and leaves it fit to give an answer but no further point.
    """
    in_step, elapsed = asking, 0.0
    for entry in rescored(entries, driver.settings.problem.outputs):
        match entry:
            case Started() | Withdrawn():
                in_step = asking
            case Probed(number):
                driver.last_number = max(driver.last_number, number)
            case Asked(task, external):
                trial = driver.upcoming() if in_step else None
                in_step = trial is not None and trial.key == task.trial.key
                driver.start(Task(task.number, trial) if trial and in_step else task, external)
            case Listed(x, neighbours):
                driver.neighbours[x.tobytes()] = neighbours
            case Looked() if in_step:
                driver.upcoming()
            case Finished():
                elapsed = entry.elapsed
                driver.apply(entry, "journal")
            case Dropped():
                driver.apply(entry, "journal")
            case Known():
                driver.elapsed = elapsed
                driver.apply(entry, "known")
            case Ended(outcome):
                elapsed = outcome.counts.seconds
    driver.elapsed = elapsed
    return in_step or not asking
