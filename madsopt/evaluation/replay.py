"""Resuming is a replay: a fresh proposer is asked and told the same things in the same order."""

from __future__ import annotations

from collections.abc import Iterable

from madsopt.evaluation.changes import rescored
from madsopt.evaluation.driver import Driver
from madsopt.evaluation.entries import Asked, Dropped, Ended, Entry, Finished, Known, Looked, Started
from madsopt.evaluation.job import Task


def replay(driver: Driver, entries: Iterable[Entry]) -> bool:
    """Bring a new driver to where the journal ends. Tasks that never finished are left running.

    Once the proposer asks for something else (other settings, release or BLAS), it is asked no more, and is told the
    remaining results as known points. Whoever carried on from there had a proposer in that same state, so at the next
    start the two may be in step again. Returns whether they are at the end.
    """
    in_step, elapsed = True, 0.0
    for entry in rescored(entries, driver.settings.problem.outputs):
        match entry:
            case Started():
                in_step = True
            case Asked(task):
                trial = driver.upcoming() if in_step else None
                in_step = trial is not None and trial.key == task.trial.key
                driver.start(Task(task.number, trial) if trial and in_step else task)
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
    return in_step
