"""Counts what a run has spent."""

from __future__ import annotations

from dataclasses import dataclass, field

from madsopt.evaluation.entries import Finished
from madsopt.problem.evaluation import Key, Trial
from madsopt.problem.progress import Counts
from madsopt.problem.proposer import Answer


@dataclass
class Tally:
    cheap_cost: int | None = None
    """This many cheap evaluations are charged as one true one. With None they are free."""
    counted: int = 0
    points: int = 0
    failures: int = 0
    cheap: int = 0
    calls: int = 0
    cache_hits: int = 0
    loaded_hits: int = 0
    """The cache hits on points that came from a file."""
    uncharged_in_a_row: int = 0
    _numbers: dict[Key, int] = field(default_factory=dict)

    def add(self, entry: Finished) -> None:
        evaluation = entry.evaluation
        self.calls += entry.block_position == 0
        self._numbers[Trial(evaluation.trial.x, "", cheap=evaluation.trial.cheap).key] = entry.number
        if evaluation.trial.cheap:
            self.cheap += 1
        else:
            self.points += 1
            self.counted += evaluation.counted
            self.failures += evaluation.values is None
            self.uncharged_in_a_row = 0 if evaluation.counted else self.uncharged_in_a_row + 1

    def number_of(self, answer: Answer | None) -> int:
        """Of the latest evaluation at its point: a true one, or a cheap one in a run that has no others."""
        return self._numbers.get(Trial(answer.x, "", cheap=not self.points).key, 0) if answer else 0

    def charged(self, more_true: int = 0, more_cheap: int = 0) -> int:
        """What counts against MAX_BB_EVAL, or would after some more evaluations."""
        return self.counted + more_true + ((self.cheap + more_cheap) // self.cheap_cost if self.cheap_cost else 0)

    def counts(self, seconds: float) -> Counts:
        return Counts(self.charged(), self.points, self.failures, self.cache_hits, self.cheap, self.calls, seconds)
