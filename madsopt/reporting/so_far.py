"""The outcome of a saved run, whether or not it has ended."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Literal

import numpy as np

from madsopt.evaluation.saved import SavedRun
from madsopt.problem.outputs import Role
from madsopt.problem.progress import Outcome
from madsopt.problem.proposer import Answer, Stop
from madsopt.reporting.picks import as_answer

State = Literal["running", "ended", "unfinished"]

_STOPS = {
    "running": Stop("RUNNING", "The run is going on."),
    "unfinished": Stop("UNFINISHED", "The run has not ended, but nothing is running it; --resume continues it."),
}


def state(run: SavedRun) -> State:
    return "ended" if run.outcome else "running" if run.active else "unfinished"


def outcome_so_far(run: SavedRun) -> Outcome:
    """A method gives its findings only at the end. Until then, the evaluations tell part of them."""
    if run.outcome:
        return run.outcome
    paid = [step for step in run.progress if step.source != "known" and not step.evaluation.trial.cheap]
    used = Counter(step.evaluation.trial.origin for step in paid)
    improved = Counter(step.evaluation.trial.origin for step in paid if step.improved)
    searches = [
        {"search": origin, "evaluations": count, "improvements": improved[origin], "gain": None}
        for origin, count in used.items()
    ]
    answer = run.answer and replace(run.answer, front=_front(run))
    return Outcome(_STOPS[state(run)], run.counts, answer, {"searches": searches}, (run.path,), run.number)


def _front(run: SavedRun) -> tuple[Answer, ...]:
    """Each point of a front changed the answer when it came, so only those need comparing."""
    outputs = run.problem.outputs
    if len(outputs.columns(Role.OBJ)) < 2 or (run.answer and "combinations" in run.answer.figures):
        return ()
    candidates = (as_answer(outputs, step.evaluation) for step in run.progress if step.improved)
    points = [point for point in candidates if point.feasible]
    f = np.array([outputs.objectives(point.values) for point in points])
    return tuple(p for p, own in zip(points, f, strict=True) if not ((f <= own).all(1) & (f < own).any(1)).any())
