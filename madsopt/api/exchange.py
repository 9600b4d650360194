"""Hands points to whoever evaluates them by other means, and takes their results back."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from madsopt.evaluation.driver import Driver
from madsopt.evaluation.job import Task
from madsopt.evaluation.warm import ORIGIN
from madsopt.problem.arrays import Array
from madsopt.problem.errors import InputError
from madsopt.problem.evaluation import Evaluation, Trial
from madsopt.problem.progress import Outcome
from madsopt.problem.proposer import Stop

UNFINISHED = Stop("UNFINISHED", "No stop rule has been met yet.")


class Exchange:
    def __init__(self, driver: Driver) -> None:
        self.driver = driver

    def ask(self) -> Task | None:
        task = self.driver.take()
        self._check_recorded()
        return task

    def numbered(self, number: int) -> Task:
        if number not in self.driver.running:
            waiting = " ".join(map(str, list(self.driver.running)[:20])) or "none"
            raise InputError(f"point {number} was told already, or never asked for; outstanding: {waiting}")
        return self.driver.running[number]

    def at(self, x: Array) -> Task | Trial:
        """The outstanding task at a point, allowing for rounding on the way; or else a new trial."""
        size = len(self.driver.settings.problem.variables)
        if len(x) != size or not np.isfinite(x).all():
            raise InputError(f"expected a point of {size} finite coordinate(s), found {x}")
        trial, tasks = Trial(x.copy(), ORIGIN), self.driver.running.values()
        nearest = min(tasks, key=lambda task: np.abs(task.trial.x - x).max(), default=None)
        if nearest and np.array_equal(nearest.trial.x, x):
            return nearest
        if trial.key in self.driver.done:
            raise InputError(f"the point {x} was told already")
        if nearest and np.allclose(nearest.trial.x, x, rtol=1e-12, atol=0):
            return nearest
        if not self.driver.settings.problem.variables.allows(x):
            raise InputError(f"the point {x} was not asked for, and is outside the bounds or off the grid")
        return trial

    def tell(self, what: Task | Trial, evaluate: Callable[[Trial], Evaluation]) -> None:
        if isinstance(what, Task):
            self.driver.finish([what], [evaluate(what.trial)])
        else:
            self.driver.know(evaluate(what))
        self._check_recorded()

    def stop(self) -> Stop | None:
        """Why the run has ended, if it has. Only the proposer knows whether it has more, so it may be asked."""
        if self.driver.running or self.driver.has_more():
            return None
        return self.driver.stop

    def outcome(self) -> Outcome:
        return self.driver.outcome(self.stop() or UNFINISHED)

    def close(self) -> Outcome:
        stop = self.stop()
        return self.driver.close(stop or UNFINISHED, ended=stop is not None)

    def _check_recorded(self) -> None:
        if self.driver.halted:
            raise OSError(self.driver.halted.sentence)
