"""The sections about the answer: where it lies, what holds it there, and what it depends on."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from madsopt.problem.arrays import Array
from madsopt.problem.outputs import Output, Role
from madsopt.problem.problem import Problem
from madsopt.problem.proposer import Answer
from madsopt.reporting.report.influence import Influence, influence
from madsopt.reporting.report.parts import Gauge, Marked, Section, Share
from madsopt.reporting.report.sample import Sample, well_spread
from madsopt.reporting.tables import Table, is_violated, outputs_table, variables_table
from madsopt.reporting.words import CONSTRAINTS, aim, number

ACTIVE = 1e-3
"""A constraint is active within this share of its median distance from its limit, over well-spread points."""
TRUSTED_FIT = 0.5
MOST_EXPLAINED = 5


def answer_sections(problem: Problem, answer: Answer, sample: Sample) -> Iterator[Section]:
    outputs = problem.outputs
    constraints = [] if answer.front else outputs.columns(*CONSTRAINTS).tolist()
    typical = sample.values[well_spread(sample.x)]
    states = {j: _state(problem, outputs.items[j], answer.values[j], typical[:, j]) for j in constraints}
    if not answer.front:
        yield _best_point(problem, answer, sample)
    if states:
        yield _constraints(problem, answer, sample, states)
    binding = [j for j, state in states.items() if state in ("violated", "active")]
    yield _influences(problem, sample, [*outputs.columns(Role.OBJ), *binding][:MOST_EXPLAINED])


def _best_point(problem: Problem, answer: Answer, sample: Sample) -> Section:
    variables, explored = problem.variables, np.vstack([sample.x, answer.x])
    places = (np.array([answer.x, explored.min(axis=0), explored.max(axis=0)]) - variables.lower) / (
        variables.upper - variables.lower
    )
    bounded = variables.free & np.isfinite(variables.upper - variables.lower)
    gauges = [Gauge(*np.clip(column, 0, 1)) if ok else None for column, ok in zip(places.T, bounded, strict=True)]
    table = variables_table(variables, answer)
    others = [
        row
        for row in outputs_table(problem.outputs, answer).rows
        if not row[2]  # Those of which nothing is asked.
    ]
    return Section(
        "Best point" if answer.feasible else "Least infeasible point",
        [
            Marked(table, [("Between its bounds (shaded: explored)", gauges)]) if bounded.any() else table,
            *([Table("", ["Other output", "Value"], [row[:2] for row in others])] if others else []),
        ],
    )


def _state(problem: Problem, item: Output, value: float, seen: Array) -> str:
    if is_violated(problem.outputs, item, value):
        return "violated"
    if item.role is Role.EQPB:
        return "active"
    seen = np.append(seen[np.isfinite(seen)], value)
    if len(np.unique(seen)) <= 2:  # A yes or no has no margin to measure.
        return "met"
    margins = np.abs(np.minimum(seen - item.low, item.high - seen))
    return "active" if margins[-1] <= ACTIVE * np.median(margins) else "slack"


def _constraints(problem: Problem, answer: Answer, sample: Sample, states: dict[int, str]) -> Section:
    outputs, names, usable = problem.outputs, problem.outputs.names, sample.values[~sample.failed]
    order = sorted(states, key=lambda j: ("violated", "active", "met", "slack").index(states[j]))
    rows = [[names[j], number(answer.values[j]), aim(outputs.items[j]), states[j]] for j in order]
    violated = [Share(is_violated(outputs, outputs.items[j], usable[:, j]).sum() / max(len(usable), 1)) for j in order]
    return Section(
        "Constraints",
        [
            "An active constraint is at its limit, so relaxing it is likely to improve the answer.",
            Marked(Table("", ["Constraint", "Value", "Limit", ""], rows), [("Evaluations that violated it", violated)]),
        ],
    )


def _influences(problem: Problem, sample: Sample, columns: list[int]) -> Section:
    title, names = "Which variables mattered", problem.outputs.names
    found = {names[j]: influence(sample.x, sample.values[:, j]) for j in columns}
    trusted: dict[str, Influence] = {name: one for name, one in found.items() if one and one.fit >= TRUSTED_FIT}
    if not trusted:
        return Section(title, ["The evaluations are too few, or too irregular, to tell."])

    order = [i for i in np.argsort(-next(iter(trusted.values())).shares, kind="stable") if problem.variables.free[i]]
    fits = ", ".join(f"{one.fit:.2f} for {name}" for name, one in trusted.items())
    untold = ", ".join(name for name in found if name not in trusted)
    return Section(
        title,
        [
            "Each variable's share of the variation over the points evaluated, according to a model fitted to them "
            f"(cross-validated R² {fits})." + f" No model explains {untold}." * bool(untold),
            Marked(
                Table("", ["Variable"], [[problem.variables.names[i]] for i in order]),
                [(name, [Share(one.shares[i]) for i in order]) for name, one in trusted.items()],
            ),
        ],
    )
