"""Optimisation in which the caller evaluates."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any, Self

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from madsopt.api.exchange import Exchange
from madsopt.api.functions import asked_for, journal_at
from madsopt.api.result import final_result
from madsopt.api.session import begin
from madsopt.api.statement import settings_of
from madsopt.evaluation.function import numbers, returned
from madsopt.problem.arrays import Array


class Optimizer:
    """Asks for points and is told their results, in any order and with any number outstanding.

    The arguments are those of :func:`madsopt.minimize`. Result files are complete, and a journal is released, after
    :meth:`close` or at the end of a ``with`` block. Calls from several threads need a lock.
    """

    def __init__(
        self,
        x0: ArrayLike | None = None,
        *,
        bounds: Any = None,
        outputs: str | Sequence[str] | None = None,
        integrality: ArrayLike | None = None,
        max_evals: int | None = None,
        seed: int | None = None,
        options: Mapping[str, Any] | None = None,
        journal: str | os.PathLike[str] | None = None,
        resume: bool = False,
    ) -> None:
        settings = settings_of(x0, bounds, outputs, integrality, max_evals, seed, options)
        with ExitStack() as stack:
            driver = begin(settings, asked_for, stack.enter_context(journal_at(journal, resume)), resume)
            self._orphans = list(driver.running.values())  # Outstanding when an earlier process ended.
            self._exchange = Exchange(driver)
            stack.callback(self._exchange.close)
            self._closing = stack.pop_all()

    def ask(self) -> Array | None:
        """A point to evaluate. None if the run is :attr:`done`, or if it needs an outstanding result first."""
        running = self._exchange.driver.running
        self._orphans = [task for task in self._orphans if task.number in running]
        task = self._orphans.pop(0) if self._orphans else self._exchange.ask()
        return None if task is None else task.trial.x.copy()

    def tell(self, x: ArrayLike, values: ArrayLike | None) -> None:
        """Give the outputs at a point; NaN or None if it failed. A point that was not asked for costs no budget."""
        outputs = self._exchange.driver.settings.problem.outputs
        self._exchange.tell(self._exchange.at(numbers(x)), lambda trial: returned(trial, values, outputs))

    @property
    def done(self) -> bool:
        """Whether a stop rule has been met and no result is outstanding."""
        return self._exchange.stop() is not None

    def result(self) -> OptimizeResult:
        """The result so far, in the form that ``minimize`` returns."""
        return final_result(self._exchange.driver.settings.problem, self._exchange.outcome())

    def close(self) -> None:
        self._closing.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
