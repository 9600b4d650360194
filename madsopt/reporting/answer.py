"""The answer as an engineer reads it: beside the start, with what limits it, its ranges and its alternatives."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from madsopt.arrays import Array, Mask
from madsopt.io.text import escape_controls
from madsopt.problem import Problem
from madsopt.problem.outputs import Output, Outputs, Role
from madsopt.problem.proposer import Answer
from madsopt.reporting.fit import error_cells
from madsopt.reporting.formatting import CONSTRAINTS, aim, between, label, number, objective_names
from madsopt.reporting.result import ResultTable

Findings = Mapping[str, Any]
SHOWN = ("start", "active", "ranges", "alternatives", "caveats", "outlook", "fit")
"""The findings that have a place of their own."""
PRICE_DIGITS, MOVE_DIGITS = 3, 2
NO_MOVE = 1e-5
"""As a share of a variable's value or of its move to the other side, a move that is shown as 0."""

_RELATIONS = {"upper": "<=", "lower": ">=", "equality": "="}
_SIDES = ("lower", "upper")
_UNKNOWN = " A move is unknown if the model is unsure of any of these, or if the simulator failed on that side."


def variables_table(problem: Problem, answer: Answer, findings: Findings) -> ResultTable:
    variables, start, fit = problem.variables, findings.get("start"), findings.get("fit")
    bound = {each["name"]: f"at {each['kind']}" for each in findings.get("active", ()) if "bound" in each["kind"]}
    ordered = ~(variables.categorical | variables.periodic)
    sides = list(zip(variables.names, answer.x, variables.lower, variables.upper, ordered, strict=True))
    notes = [
        "fixed" if low == high else bound.get(name) or _at_bound(x, low, high) * int(is_ordered)
        for name, x, low, high, is_ordered in sides
    ]
    columns = {
        "Variable": list(map(escape_controls, variables.names)),
        "Start": start and list(map(number, start["x"])),
        "Best": list(map(number, answer.x)),
        "Standard error": fit and error_cells(fit),
        "Bounds": [between(low, high) if low < high else "" for _, _, low, high, _ in sides],
        "": notes,
    }
    return ResultTable.of_columns(columns)


def _at_bound(x: float, low: float, high: float) -> str:
    return "at lower bound" if x <= low else "at upper bound" if x >= high else ""


def outputs_table(outputs: Outputs, answer: Answer, findings: Findings, heading: str = "Best") -> ResultTable:
    shown, start = [j for j, value in enumerate(answer.values.tolist()) if not math.isnan(value)], findings.get("start")
    columns = {
        "Output": [label(outputs, j) for j in shown],
        "Start": start and [_at_start(start, outputs.names[j]) for j in shown],
        heading: [number(answer.values[j]) for j in shown],
        "Aim": [aim(outputs.items[j]) for j in shown],
        "": [state_of(outputs, j, answer, findings) for j in shown],
    }
    return ResultTable.of_columns(columns)


def _at_start(start: Findings, name: str) -> str:
    if start["values"] is None:
        return "failed"
    return "" if (value := start["values"].get(name)) is None else number(value)


def state_of(outputs: Outputs, j: int, answer: Answer, findings: Findings) -> str:
    """``violated``, ``active`` or nothing."""
    item = outputs.items[j]
    if is_violated(outputs, item, answer.values[j]):
        return "violated"
    active = (each["name"] for each in findings.get("active", ()) if "bound" not in each["kind"])
    return "active" if (item.role in CONSTRAINTS or item.known) and outputs.label(j) in active else ""


def is_violated(outputs: Outputs, item: Output, values: Array | float) -> Mask:
    """Whether values of one output break its limits, if it has any."""
    values = np.asarray(values)
    if item.role is Role.EQPB:
        return np.asarray(np.abs(values - item.high) > outputs.equality_tolerance)
    return np.asarray((item.role in CONSTRAINTS) & ((values < item.low) | (values > item.high)))


def limits_table(problem: Problem, answer: Answer, findings: Findings) -> Iterator[ResultTable]:
    """Those with the greatest effect come first."""
    if not (answer.feasible and "active" in findings):
        return
    title, objective = "What limits the answer", escape_controls(problem.outputs.objective_in_words)
    active = sorted(findings["active"], key=lambda each: -(_gain(each, answer.f) or 0.0))
    gains = [_gain(each, answer.f) for each in active]
    columns = {
        "Limit": [
            f"{escape_controls(each['name'])} {_RELATIONS[each['kind'].split()[0]]} {number(each['limit'])}"
            for each in active
        ],
        "Price": ["unknown" if each["price"] is None else _rounded(each["price"], PRICE_DIGITS) for each in active],
        "Gain if eased by 1%": any(gains) and ["" if gain is None else f"{gain:.2g}%" for gain in gains],
    }
    note = f"The price is the change in {objective} for each unit by which that limit is raised."
    caveats = [escape_controls(str(each)) for each in findings.get("caveats", ())]
    if any(each["price"] is None for each in active) and not caveats:
        note += " It is unknown where the evaluations do not show it clearly."
    bounds = [problem.variables.lower, problem.variables.upper]
    if active:
        yield ResultTable.of_columns(columns, title, " ".join([note, *caveats]))
    elif caveats or len(problem.outputs.limited) or problem.known or np.isfinite(bounds).any():
        yield ResultTable(title, [], [], " ".join(["No bound or constraint was found to limit it.", *caveats]))


def _rounded(value: float, digits: int) -> str:
    return number(float(f"{value:.{digits}g}"))


def _gain(limit: Findings, f: float) -> float | None:
    """In per cent of the objective."""
    return abs(limit["price"] * limit["limit"] / f) if limit["price"] and limit["limit"] and f else None


def ranges_table(problem: Problem, answer: Answer, findings: Findings) -> Iterator[ResultTable]:
    """There is none if the evaluations show no more than that a variable is at a bound."""
    x, ranges = dict(zip(problem.variables.names, answer.x.tolist(), strict=True)), findings.get("ranges", ())
    ends = ((each[side] == x[each["name"]], each[f"{side}_reason"]) for each in ranges for side in _SIDES)
    if any(reason and not (reason == "bound" and is_there) for is_there, reason in ends):
        objective = escape_controls(problem.outputs.objective_in_words)
        unknown = _UNKNOWN * any(each[side] is None for each in ranges for side in _SIDES)
        yield ResultTable(
            "How far each variable may move alone",
            ["Variable", "Down by", "Stopped by", "Up by", "Stopped by"],
            [[escape_controls(each["name"]), *_moves(each, x[each["name"]], objective)] for each in ranges],
            f"These are a model's estimates of the move at which {objective} is 1% worse, or a limit is reached. "
            f"They may be out by a factor of two.{unknown}",
        )


def _moves(ends: Findings, x: float, objective: str) -> Iterator[str]:
    moves = [abs(ends[side] - x) if ends[side] is not None else 0.0 for side in _SIDES]
    for side, move in zip(_SIDES, moves, strict=True):
        reason = ends[f"{side}_reason"] or ""
        move = 0.0 if reason != "objective" and move < NO_MOVE * max(abs(x), *moves) else move
        yield "unknown" if ends[side] is None else _rounded(move, MOVE_DIGITS)
        yield objective if reason == "objective" else escape_controls(reason)


def alternatives_table(problem: Problem, findings: Findings) -> Iterator[ResultTable]:
    free = problem.variables.free.nonzero()[0]
    if rows := [[each["f"], *(each["x"][i] for i in free)] for each in findings.get("alternatives", ())]:
        names = [objective_names(problem.outputs)[0], *(problem.variables.names[i] for i in free)]
        yield _points("The best points of other basins", names, rows)


def front_table(problem: Problem, answer: Answer) -> ResultTable:
    objectives, names = problem.outputs.columns(Role.OBJ), problem.outputs.names
    rows = sorted([*point.values[objectives], *point.x] for point in answer.front)
    table = _points(f"Front of {len(rows)}", [*(names[j] for j in objectives), *problem.variables.names], rows)
    return replace(table, is_sampled=True)


def _points(title: str, names: Sequence[str], rows: Sequence[Sequence[float]]) -> ResultTable:
    return ResultTable(title, list(map(escape_controls, names)), [list(map(number, row)) for row in rows])
