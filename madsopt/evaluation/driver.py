"""Stands between a proposer and whoever evaluates: numbers the trials, keeps the cache and budget, and records all."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from madsopt.evaluation.blas import OneThread
from madsopt.evaluation.entries import Asked, Dropped, Ended, Entry, Finished, Improved, Known, Looked
from madsopt.evaluation.job import Task
from madsopt.evaluation.journal import Journal
from madsopt.evaluation.limits import Limits
from madsopt.evaluation.tally import Tally
from madsopt.problem.evaluation import Evaluation, Key, Trial
from madsopt.problem.progress import Observer, Outcome, Progress
from madsopt.problem.proposer import Answer, Proposer, Stop
from madsopt.settings.settings import Settings

Source = Literal["simulator", "journal", "known"]

MOST_HITS_IN_A_ROW = 100_000
EXHAUSTED = Stop("EXHAUSTED", "The method proposes only points that have been evaluated already.")


class Driver:
    """Every change of state is an entry, which is journalled and then applied. A replay applies the same entries.

    The driver runs nothing itself: :meth:`take` gives a task, and :meth:`finish` takes its result, in any order.
    """

    def __init__(self, settings: Settings, proposer: Proposer, observers: Sequence[Observer] = ()) -> None:
        self.settings, self.observers = settings, list(observers)
        self.journal: Journal | None = None
        self.tally = Tally(settings.limits.eval_surrogate_cost)
        self.answer: Answer | None = None
        self.running: dict[int, Task] = {}
        self.done: dict[Key, Evaluation] = {}
        self.recorded: dict[Key, Evaluation] = {}
        """For a rerun: a trial that is here is charged like any other, but is not handed out."""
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
        self._loaded: set[Key] = set()
        self._idle = False  # Whether the proposer has nothing more to give until it is told something.
        self._ended: Stop | None = None  # Why, if it says that it has ended.
        self._last_number = 0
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

    def take(self) -> Task | None:
        """The next task, or None if there is none now."""
        while trial := self._next_in_line():
            task = Task(self._last_number + 1, trial)
            self.record(Asked(task))
            self.start(task)
            if not (found := self.recorded and self.recorded.get(trial.key)):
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
        entries = [
            Finished(task.number, evaluation, self.elapsed, len(tasks), position)
            for position, (task, evaluation) in enumerate(zip(tasks, evaluations, strict=True))
        ]
        self.record(*entries)
        for entry in entries:
            self.apply(entry, "simulator")

    def know(self, evaluation: Evaluation) -> None:
        """Take a point that was evaluated elsewhere, at no cost to the budget, unless it is known already."""
        if evaluation.trial.key not in self.done:
            self.record(entry := Known(evaluation))
            self.apply(entry, "known")

    def drop_all(self) -> None:
        """Give up on the running tasks. Their trials will be taken again."""
        for entry in map(Dropped, list(self.running)):
            self.record(entry)
            self.apply(entry, "simulator")

    def outcome(self, stop: Stop) -> Outcome:
        with self._one_thread:
            findings = self._proposer.findings()
        counts, number = self.tally.counts(self.elapsed), self.tally.number_of(self.answer)
        return Outcome(stop, counts, self.answer, findings, number=number)

    def close(self, stop: Stop, ended: bool = True) -> Outcome:
        """Have the observers write their files. Each learns of those that the ones before it wrote."""
        outcome = replace(self.outcome(stop), files=(self.journal.path,) if self.journal else ())
        if ended:
            self.record(Ended(outcome))
        for observer in self.observers:
            outcome = replace(outcome, files=outcome.files + observer.finished(outcome))
        return outcome

    def record(self, *entries: Entry) -> None:
        if self.journal:
            try:
                self.journal.append(*entries)
            except OSError as error:
                self.halted = cannot_go_on(error)

    # The steps below are shared with a replay.

    def upcoming(self, limited: bool = False) -> Trial | None:
        """The trial that is next in line, which stays there until it is started. Cache hits are answered on the way."""
        for _ in range(MOST_HITS_IN_A_ROW):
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

    def start(self, task: Task) -> None:
        self.running[task.number] = task
        self._running_keys.add(task.trial.key)
        self._running_cheap += task.trial.cheap
        self._last_number = max(self._last_number, task.number)
        if self._queue and self._queue[0] is task.trial:
            self._queue.popleft()

    def apply(self, entry: Finished | Known | Dropped, source: Source) -> None:
        match entry:
            case Dropped(number):
                if (task := self._release(number)) and task.trial.key in self._awaited:
                    self._queue.append(self._awaited[task.trial.key][0])
            case Known(evaluation):
                self._loaded.add(evaluation.trial.key)
                self._learn(evaluation, self.elapsed, 1, source, 0)
            case Finished(number, evaluation, elapsed, block_size):
                self._release(number)
                self._last_number = max(self._last_number, number)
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
        elif (key := proposal.key) in self.done:
            self.tally.cache_hits += 1
            self.tally.loaded_hits += key in self._loaded
            self._tell(replace(self.done[key], trial=proposal))
            self._refresh_answer()
        else:
            self.tally.cache_hits += key in self._awaited
            self._awaited.setdefault(key, []).append(proposal)
            self._queue.append(proposal)

    def _release(self, number: int) -> Task | None:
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
            self._tell(evaluation)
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


def cannot_go_on(error: OSError) -> Stop:
    what = f"{error.filename}: {error.strerror}" if error.filename else error.strerror or error
    return Stop("ERROR", f"The run cannot go on ({what}); mend that and use --resume.")
