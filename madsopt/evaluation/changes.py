"""Whether results that were paid for earlier are results of today's problem."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from madsopt.evaluation.entries import Entry, Finished, Known
from madsopt.evaluation.gate import judge
from madsopt.problem.outputs import Output, Outputs, Role
from madsopt.problem.problem import Problem


def difference(then: Problem, now: Problem) -> str:
    """Why the evaluations of one problem mean nothing for another, or nothing if they can be used."""
    if len(then.variables) != len(now.variables):
        return f"DIMENSION was {len(then.variables)} and is now {len(now.variables)}"
    if not same_outputs(then.outputs.items, now.outputs.items):
        old, new = (" ".join(item.role.name for item in problem.outputs.items) for problem in (then, now))
        return f"the outputs (BB_OUTPUT_TYPE) were {old} and are now {new}"
    times = [problem.outputs.times.values for problem in (then, now) if problem.outputs.times]
    for was, item in zip(then.outputs.items, now.outputs.items, strict=True):
        same = was.in_order == item.in_order and np.array_equal(was.observed, item.observed, equal_nan=True)
        if not same or times[:1] != times[-1:]:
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


def same_outputs(then: Sequence[Output], now: Sequence[Output]) -> bool:
    """Limits may come and go. An objective that moves suggests another order of outputs, unless names rule that out."""

    def same(was: Output, item: Output) -> bool:
        changed = {was.role, item.role} if was.role is not item.role else set()
        return Role.CNT_EVAL not in changed and (Role.OBJ not in changed or was.name == item.name != "")

    return len(then) == len(now) and all(map(same, then, now))


def rescored(entries: Iterable[Entry], outputs: Outputs) -> Iterator[Entry]:
    """A result fails if it lacks an output that was only recorded then, and has a goal now."""
    for entry in entries:
        if isinstance(entry, Finished | Known) and (old := entry.evaluation).values is not None:
            failure = judge(old.trial, old.values.tolist(), outputs).failure
            entry = replace(entry, evaluation=replace(old, values=None, failure=failure)) if failure else entry
        yield entry
