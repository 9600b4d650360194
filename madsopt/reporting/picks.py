"""Which evaluations get a line of progress, and what there is to say about each."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from madsopt.problem.evaluation import Evaluation
from madsopt.problem.outputs import Outputs, Role
from madsopt.problem.progress import Progress
from madsopt.problem.proposer import Answer
from madsopt.settings.sections.display import DisplaySettings


def as_answer(outputs: Outputs, evaluation: Evaluation) -> Answer:
    """One evaluation, judged alone. As in NOMAD, a failure has infinite f and h."""
    x, values = evaluation.trial.x, evaluation.values
    if values is None:
        return Answer(x, np.full(len(outputs), np.nan), math.inf, math.inf, False, evaluation.text)
    h = float(outputs.violation(outputs.constraints(values)))
    return Answer(x, values, float(values[outputs.columns(Role.OBJ)[0]]), h, h <= outputs.h_min, evaluation.text)


@dataclass
class Counters:
    """Counters that only the lines of progress and EVAL_STATS_FILE need."""

    feasible: int = 0
    infeasible: int = 0
    improvements: int = 0
    known: int = 0
    stat_sum: float = 0.0
    stat_avg: float = 0.0

    def add(self, outputs: Outputs, progress: Progress, point: Answer) -> None:
        self.improvements += progress.improved
        if progress.source == "known":
            self.known += 1
        elif progress.evaluation.values is not None and not progress.evaluation.trial.cheap:
            self.feasible += point.feasible
            self.infeasible += not point.feasible
            summed, averaged = (sum(point.values[outputs.columns(r)].tolist()) for r in (Role.STAT_SUM, Role.STAT_AVG))
            self.stat_sum += summed
            self.stat_avg += (averaged - self.stat_avg) / (self.feasible + self.infeasible)


@dataclass(frozen=True)
class Pick:
    progress: Progress
    point: Answer
    objectives: list[float]
    counters: Counters


class Picker:
    """Is told every evaluation, and picks those that the DISPLAY keywords ask for."""

    def __init__(self, outputs: Outputs, display: DisplaySettings) -> None:
        self._outputs, self._display = outputs, display
        self._objectives = outputs.columns(Role.OBJ)
        self.counters = Counters()

    def pick(self, progress: Progress) -> Pick | None:
        evaluation, answer, display = progress.evaluation, progress.answer, self._display
        point = as_answer(self._outputs, evaluation)
        self.counters.add(self._outputs, progress, point)

        failed = evaluation.values is None
        if progress.improved and answer:
            # Where the answer is an estimate from many evaluations, it is the answer that has improved.
            if not answer.front and (failed or not display.display_all_eval):
                point, failed = answer, False
            wanted = point.feasible or display.display_infeasible or display.display_all_eval
        elif progress.source == "known" or evaluation.trial.cheap:
            wanted = False
        elif failed:
            wanted = display.display_failed
        else:
            allowed = point.feasible or display.display_infeasible
            wanted = display.display_all_eval or (display.display_unsuccessful and allowed)
        if not wanted:
            return None
        others = [math.inf if failed else float(point.values[j]) for j in self._objectives[1:]]
        return Pick(progress, point, [point.f, *others], self.counters)
