"""Resuming is a replay: a fresh proposer is asked and told the same things in the same order."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from madsopt.evaluation.driver import Driver
from madsopt.evaluation.entries import Asked, Dropped, Ended, Entry, Finished, Known, Looked, Started
from madsopt.evaluation.job import Task
from madsopt.problem.problem import Problem


def replay(driver: Driver, entries: Iterable[Entry]) -> bool:
    """Bring a new driver to where the journal ends. Tasks that never finished are left running.

    Once the proposer asks for something else (other settings, release or BLAS), it is asked no more, and is told the
    remaining results as known points. Whoever carried on from there had a proposer in that same state, so at the next
    start the two may be in step again. Returns whether they are at the end.
    """
    in_step, elapsed = True, 0.0
    for entry in entries:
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


def difference(then: Problem, now: Problem) -> str:
    """Why the evaluations of one problem mean nothing for another, or nothing if they can be used."""
    if len(then.variables) != len(now.variables):
        return f"DIMENSION was {len(then.variables)} and is now {len(now.variables)}"
    old, new = (" ".join(item.role.name for item in problem.outputs.items) for problem in (then, now))
    if old != new:
        return f"the outputs (BB_OUTPUT_TYPE) were {old} and are now {new}"
    for was, item in zip(then.outputs.items, now.outputs.items, strict=True):
        if was.in_order != item.in_order or not np.array_equal(was.observed, item.observed, equal_nan=True):
            return "the outputs were compared with other observations (OBSERVED_FILE)"
    names = {
        "variable": (then.variables.names, now.variables.names),
        "output": tuple(tuple(item.name for item in problem.outputs.items) for problem in (then, now)),
    }
    for what, (before, after) in names.items():
        places = {name: place for place, name in enumerate(before) if name}
        for place, name in enumerate(after):
            if places.get(name, place) != place:
                return f"{name} was {what} {places[name]} and is now {what} {place}"
    return ""
