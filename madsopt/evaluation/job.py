"""The work that is handed to a worker."""

from __future__ import annotations

import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace

from madsopt.problem.evaluation import Evaluation, Trial


@dataclass(frozen=True)
class Task:
    """A trial that has been started. Numbers count from 1 and are never used twice in a journal."""

    number: int
    trial: Trial

    def seed(self, run_seed: int) -> int:
        """From 1 to 2**31 - 2, which any generator takes. It depends on the trial alone, so a resumed run agrees."""
        return zlib.crc32(repr((run_seed, self.trial.key)).encode()) % (2**31 - 2) + 1


@dataclass(frozen=True)
class Job:
    """One call of a simulator: a block of tasks, which are all cheap or all not."""

    tasks: tuple[Task, ...]
    worker: int = 0

    @property
    def cheap(self) -> bool:
        return self.tasks[0].trial.cheap


Cancelled = Callable[[], bool]
"""Says whether a job is no longer wanted."""
Blackbox = Callable[[Job, Cancelled], list[Evaluation]]
"""Gives one evaluation per task. What it raises is no fault of the point, and ends the run."""


class Abandoned(Exception):
    """A job was cut short because it was no longer wanted."""


def never() -> bool:
    return False


@dataclass(frozen=True)
class Work:
    """What a worker does with a job: evaluate it, try its failures again, and time it. It can be pickled."""

    blackbox: Blackbox
    retries: int = 0

    def __call__(self, job: Job, cancelled: Cancelled = never) -> list[Evaluation]:
        began = time.perf_counter()
        evaluations = self.blackbox(job, cancelled)
        for _ in range(self.retries):
            failed = [i for i, evaluation in enumerate(evaluations) if evaluation.values is None]
            if not failed:
                break
            again = self.blackbox(Job(tuple(job.tasks[i] for i in failed), job.worker), cancelled)
            for i, evaluation in zip(failed, again, strict=True):
                evaluations[i] = evaluation
        share = (time.perf_counter() - began) / len(evaluations)
        return [replace(evaluation, seconds=share, worker=job.worker) for evaluation in evaluations]
