"""The one store of evaluated points: a row for each point and fidelity, with the statistics of its replications."""

from typing import Any

import numpy as np

from madsopt.arrays import Array, Indices, Mask
from madsopt.mads.dummies import Dummies
from madsopt.mads.space import Space
from madsopt.problem.composition import Composition
from madsopt.problem.formulas import OPEN, Given
from madsopt.problem.outputs import SUSPECT, Outputs, usable_limits
from madsopt.problem.proposer import Evaluation, Purpose, Trial

WORKING_SET = 1000
"""Searches look at no more points of one fidelity than this, so that their cost does not grow with the run."""
OVERFLOW = 1e150
"""The searches square outputs without rescaling them, so they can use none beyond this, sentinel or not."""


class Archive:
    """A point gets its row when it is first proposed. Rows never move, and the arrays have spare ones at their end.

    Outputs are in standard form: the objectives, to be minimised, and then constraints c <= 0 or c = 0. They and the
    violation are infinite until a result comes, and if it is a failure. So is an output that the simulator has skipped.

    Unless the archive is ``averaging``, a point's first result stands for it. If it is ``exact``, points that differ
    only beyond their 15th digit have rows of their own.
    """

    def __init__(self, space: Space, outputs: Outputs, averaging: bool = False, exact: bool = False) -> None:
        self._space, self._outputs, self._averaging, self._exact = space, outputs, averaging, exact
        self._digits_of = space
        self.objectives = len(outputs.signs)
        width = self.objectives + len(outputs.hard)
        self.x: Array = np.empty((0, len(space.variables)))
        self.u: Array = np.empty((0, space.n))
        self.cheap: Mask = np.empty(0, dtype=bool)
        self.y: Array = np.empty((0, width))
        """The mean of each output."""
        self.squared_deviations: Array = np.empty((0, width))
        """Their sum, about that mean."""
        self.count: Array = np.empty(0)
        self.failures: Array = np.empty(0)
        self.h: Array = np.empty(0)
        self.usable: Mask = np.empty(0, dtype=bool)
        """Whether its means are all real, and it has worked at least as often as it has failed."""
        self.explained: Mask = np.empty(0, dtype=bool)
        """Whether some were skipped, and a real constraint is violated, which is then taken for the reason."""
        self.reasons: Mask = np.zeros(width, dtype=bool)
        """The outputs that have been such a constraint."""
        self.learns_dummies = True
        """Not from steps that may be too short to have any effect."""
        self.revisions = 0
        """How often a dummy value has been recognised, or has turned out to be real, so that earlier rows changed."""

        self.results: list[dict[int, Evaluation | None]] = []
        """For each row, by the number of the repeat. None stands for one that is running."""
        self.pending: dict[tuple[int, int], Trial] = {}
        """The trials that are running, by row and repeat."""
        self.finished: list[int] = []
        """The rows of the true simulator, in the order of their first results."""
        self.true_points = 0
        """How many rows are the true simulator's."""
        self.two_valued: Mask = np.ones(width, dtype=bool)
        """The outputs that have only ever taken two values, as a yes/no constraint does."""
        self.composition: Composition | None = None
        """How formulas make the outputs, once a result has shown the lengths of the vectors."""
        self.parts: dict[int, list[Array]] = {}
        """The mean of each part of those formulas, for the true rows whose results have what the simulator gave."""

        self._rows: dict[tuple[bytes, bool], int] = {}
        self._working = [np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp)]  # True, and cheap.
        self._limits, self._suspect = np.full(width, SUSPECT), False
        self._extremes = np.outer([np.inf, -np.inf], np.ones(width))
        self._digits = 1
        self._dummies = Dummies(self.objectives, width)
        self._printed: dict[int, Array] = {}
        """The outputs of the rows in which a dummy has been made infinite."""

    def __len__(self) -> int:
        return len(self.results)

    @property
    def f(self) -> Array:
        """The first objective."""
        return self.y[:, 0]

    @property
    def c(self) -> Array:
        return self.y[:, self.objectives :]

    def find(self, x: Array, cheap: bool = False) -> int | None:
        return self._rows.get(self._key(x, cheap))

    def first_result(self, row: int) -> Evaluation:
        return next(filter(None, self.results[row].values()))

    def next_repeat(self, x: Array) -> int:
        """The number of a repeat at this point that has not been proposed."""
        return 0 if (row := self.find(x)) is None else max(self.results[row]) + 1

    def running(self) -> Indices:
        """The rows at which the true simulator is running."""
        return np.array(sorted({row for (row, _), trial in self.pending.items() if not trial.cheap}), dtype=np.intp)

    def working_set(self, usable: bool = True, cheap: bool = False) -> Indices:
        """The rows that searches learn from, oldest first: those that are usable, or those that are not."""
        rows = self._working[cheap]
        return np.asarray(rows[self.usable[rows] == usable])

    def resolution(self, f: float) -> float:
        """The least change of an objective near f that the digits printed so far can show, for a middling mantissa."""
        return abs(f) * 10.0 ** (1 - self._digits) / 3

    def reserve(self, trial: Trial) -> tuple[int, bool]:
        """The trial's row, and whether the trial is new. If so, it is now pending."""
        row = self._row(trial)
        is_new = trial.repeat not in self.results[row]
        if is_new:
            self.results[row][trial.repeat], self.pending[row, trial.repeat] = None, trial
        return row, is_new

    def record(self, evaluation: Evaluation) -> int | None:
        """Take a result, whether or not it was reserved. Returns its row if that has changed."""
        trial, row = evaluation.trial, self._row(evaluation.trial)
        if self.results[row].get(trial.repeat):
            return None
        self.results[row][trial.repeat] = evaluation
        self.pending.pop((row, trial.repeat), None)
        is_first = not (self.count[row] or self.failures[row])
        if trial.purpose is Purpose.NEIGHBOURS or not (is_first or self._averaging):
            return None
        values = evaluation.remains if evaluation.values is None else evaluation.values
        y = None if values is None else self._outputs.standard(values)
        if y is not None and evaluation.values is None:
            y = np.where(np.isnan(y), np.inf, y) if np.isnan(y).any() else None
        self._accumulate(row, y, is_first and not trial.cheap)
        if is_first and not trial.cheap:
            self.finished.append(row)
        if self.usable[row] and not trial.cheap and is_first:
            self._update_statistics(self.y[row], evaluation.given)
        if self.usable[row] and not trial.cheap and evaluation.given and evaluation.values is not None:
            self._update_parts(row, tuple(map(len, evaluation.vectors)))
        return row

    def add_to_working_set(self, row: int, merits: Array | None = None) -> None:
        """If that overfills it, keep the newest half and, of the older half, the best and an even spread.

        ``merits`` has one for each row of the archive. Without them, the best are those of least violation and then f.
        """
        rows = np.append(self._working[int(self.cheap[row])], row)
        if len(rows) > max(WORKING_SET, 8 * self._space.n):
            old, new = np.array_split(rows, 2)
            best = old[np.lexsort(((self.f if merits is None else merits)[old], self.h[old]))[: len(old) // 4]]
            rows = np.concatenate([np.union1d(best, old[::3]), new])
        self._working[int(self.cheap[row])] = rows

    def rescale(self, space: Space) -> None:
        """Points are told apart by the finer of the old and the new units, so that no two rows become one."""
        finer = np.minimum(*(each.with_fixed(each.scale) for each in (space, self._digits_of)))
        self._space, self._digits_of = space, Space(space.variables, finer, space.x0[None])
        self.u[: len(self)] = space.scaled(self.x[: len(self)])
        self._rows = {self._key(self.x[row], bool(self.cheap[row])): row for row in range(len(self))}

    def _key(self, x: Array, cheap: bool) -> tuple[bytes, bool]:
        return (x + 0.0 if self._exact else self._digits_of.canonical(x)).tobytes(), cheap

    def _row(self, trial: Trial) -> int:
        row = self._rows.setdefault(self._key(trial.x, trial.cheap), len(self.results))
        if row == len(self.results):
            if row == len(self.h):
                self.x, self.u, self.y, self.h = (_doubled(a, np.inf) for a in (self.x, self.u, self.y, self.h))
                self.squared_deviations, self.count, self.failures = (
                    _doubled(a, 0) for a in (self.squared_deviations, self.count, self.failures)
                )
                self.usable, self.explained, self.cheap = (
                    _doubled(a, 0) for a in (self.usable, self.explained, self.cheap)
                )
            self.results.append({})
            self.x[row], self.u[row], self.cheap[row] = trial.x, self._space.scaled(trial.x), trial.cheap
            self.true_points += not trial.cheap
        return row

    def _accumulate(self, row: int, y: Array | None, is_new: bool) -> None:
        """Welford's update. A result that lacks some outputs is kept only until a usable one comes."""
        if y is not None and not self.cheap[row]:
            if is_new and self.learns_dummies:
                self._learn_dummies(row, y)
            printed, y = y, self._without_dummies(y)
            if is_new and y is not printed:
                self._printed[row] = printed
        if y is not None and (self._suspect or (np.isfinite(y) & (np.abs(y) >= SUSPECT)).any()):
            self._suspect, self._limits = True, np.minimum(usable_limits(np.vstack([self.y[: len(self)], y])), OVERFLOW)
        if y is None or (self.count[row] and not self.is_usable(y)):
            self.failures[row] += 1
        elif self.count[row] and self.is_usable(self.y[row]):
            self.count[row] += 1
            deviation = y - self.y[row]
            self.y[row] += deviation / self.count[row]
            self.squared_deviations[row] += deviation * (y - self.y[row])
        else:
            self.failures[row] += self.count[row]
            self.y[row], self.count[row] = y, 1
        if y is not None:
            self.h[row] = self._violation(row)
        self._classify(slice(len(self)) if self._suspect else slice(row, row + 1))  # New limits apply to all rows.

    def _classify(self, rows: slice) -> None:
        real, works = self.real(self.y[rows]), self.count[rows] >= self.failures[rows]
        self.usable[rows], self.explained[rows] = real.all(axis=1) & works, False
        if not real.all():
            reasons = self.violated(self.y[rows]) & real & (self.y[rows] == np.inf).any(axis=1, keepdims=True)
            self.explained[rows] = reasons.any(axis=1)
            self.reasons |= reasons.any(axis=0)

    def _learn_dummies(self, row: int, y: Array) -> None:
        if self._dummies.add(self.u[row], y, self.violated(y)):
            self.revisions += 1
            for each in self.finished:
                if self.count[each]:
                    printed = self._printed.setdefault(each, self.y[each].copy())
                    self.y[each] = self._without_dummies(printed)
                    self.h[each] = self._violation(each)
                    if np.array_equal(printed, self.y[each]):
                        del self._printed[each]
            self.reasons[:] = False
            self._classify(slice(len(self)))

    def _without_dummies(self, y: Array) -> Array:
        is_dummy = self._dummies.among(y, self.violated(y))
        return np.where(is_dummy, np.inf, y) if is_dummy.any() else y

    def violated(self, y: Array) -> Mask:
        """Which of these outputs are constraints that are violated."""
        violated = np.zeros(y.shape, dtype=bool)
        if y.shape[-1] > self.objectives:
            violated[..., self.objectives :] = self._outputs.excess(y[..., self.objectives :]) > 0
        return violated

    def _violation(self, row: int) -> float:
        """No mean is exact, so a noisy equality holds within one standard error, by the pooled variance of repeats."""
        c, equality = self.c[row], self._outputs.equality
        if self._averaging and equality.any() and not self.cheap[row]:
            freedom = max(np.maximum(self.count - 1, 0).sum(), 1.0)
            variance = self.squared_deviations[:, self.objectives :].sum(axis=0) / freedom
            slack = np.where(equality, np.sqrt(variance / self.count[row]), 0.0)
            c = c - np.clip(c, -slack, slack)
        return float(self._outputs.violation(c))

    def is_usable(self, y: Array) -> Mask:
        return np.asarray(self.real(y).all(axis=-1))

    def real(self, y: Array) -> Mask:
        """Which of these outputs are finite and no sentinel, by the limits that the results so far give."""
        return np.abs(y) < self._limits

    def _update_parts(self, row: int, lengths: tuple[int, ...]) -> None:
        """Once a vector's length has varied, the formulas are cut again above it."""
        old, rows = self.composition, [row]
        if old and len(old.lengths) == len(lengths):
            lengths = tuple(new if new == was else OPEN for new, was in zip(lengths, old.lengths, strict=True))
        if old is None or (lengths != old.lengths and len(lengths) >= len(old.lengths)):
            self.composition, rows, self.parts = Composition(self._outputs, lengths), [*self.parts, row], {}
        assert self.composition
        for each in rows:
            results = [result for result in self.results[each].values() if result and result.values is not None]
            given = [result.given for result in results[: None if self._averaging else 1] if result.given]
            fitting = (one for one in given if len(one.vectors) == len(self.composition.lengths))
            found = (self.composition.of(self.x[each], one) for one in fitting)
            if draws := [parts for parts in found if parts is not None]:
                self.parts[each] = (
                    draws[0] if len(draws) == 1 else [np.mean(part, axis=0) for part in zip(*draws, strict=True)]
                )

    def _update_statistics(self, y: Array, given: Given | None) -> None:
        """A formula has all the digits of a float, so those of its inputs are counted instead."""
        if self.two_valued.any():
            low, high = self._extremes
            self.two_valued &= (low >= high) | (y == low) | (y == high)
            self._extremes = np.array([np.minimum(low, y), np.maximum(high, y)])
        printed = [y[0]]
        if (
            given
            and (formula := self._outputs.items[self._outputs.standard_form[0][0]].formula)
            and formula.root.of_outputs
        ):
            printed = [given.scalars[j] for j in formula.inputs("scalar")]
            printed += [given.vectors[k][len(given.vectors[k]) // 2] for k in formula.inputs("vector")]
        while self._digits < 16 and any(float(f"{value:.{self._digits}g}") != value for value in printed):
            self._digits += 1


def _doubled(array: Any, fill: float) -> Any:
    return np.concatenate([array, np.full((max(len(array), 64), *array.shape[1:]), fill, dtype=array.dtype)])
