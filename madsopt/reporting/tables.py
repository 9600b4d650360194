"""The tables that describe a result. The terminal and the report each draw them in their own way."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from madsopt.problem.arrays import Array, Mask
from madsopt.problem.outputs import Output, Outputs, Role
from madsopt.problem.plain import plain
from madsopt.problem.problem import Problem
from madsopt.problem.proposer import Answer
from madsopt.problem.variables import Variables
from madsopt.reporting.result import strict
from madsopt.reporting.words import CONSTRAINTS, aim, between, cell, number, percent, title

_NUMERIC = re.compile(r"[<>]?-?([\d.]+(e[-+]\d+)?%?|inf|nan)?")
LONGEST_LIST = 12
"""A longer list of numbers is data for a plot or a script, and is left to the JSON."""


@dataclass(frozen=True)
class Table:
    """Without a header, the rows are labels and values."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    @property
    def numeric(self) -> list[bool]:
        """Which columns hold numbers, and so are aligned on the right."""
        return [all(_NUMERIC.fullmatch(row[j]) for row in self.rows) for j in range(len(self.header))]


def variables_table(variables: Variables, answer: Answer) -> Table:
    rows = []
    for name, x, low, high in zip(variables.names, answer.x, variables.lower, variables.upper, strict=True):
        note = "fixed" if low == high else "at lower bound" if x <= low else "at upper bound" if x >= high else ""
        rows.append([plain(name), number(x), between(low, high) if low < high else "", note])
    return Table("", ["Variable", "Value", "Bounds", ""], rows)


def outputs_table(outputs: Outputs, answer: Answer) -> Table:
    rows = [
        [plain(name), number(value), aim(item), "violated" if is_violated(outputs, item, value) else ""]
        for name, item, value in zip(outputs.names, outputs.items, answer.values.tolist(), strict=True)
        if not math.isnan(value)
    ]
    return Table("", ["Output", "Value", "Aim", ""], rows)


def is_violated(outputs: Outputs, item: Output, values: Array | float) -> Mask:
    """Whether values of one output break its limits, if it has any."""
    values = np.asarray(values)
    if item.role is Role.EQPB:
        return np.asarray(np.abs(values - item.high) > outputs.equality_tolerance)
    return np.asarray((item.role in CONSTRAINTS) & ((values < item.low) | (values > item.high)))


def front_table(problem: Problem, answer: Answer) -> Table:
    objectives, names = problem.outputs.columns(Role.OBJ), problem.outputs.names
    header = [*(names[j] for j in objectives), *problem.variables.names]
    rows = sorted([*point.values[objectives], *point.x] for point in answer.front)
    return Table(f"Front of {len(rows)}", [plain(name) for name in header], [[number(v) for v in row] for row in rows])


def searches_table(searches: Sequence[Mapping[str, Any]]) -> Table:
    total = sum(row["evaluations"] for row in searches) or 1
    rows = [
        [
            cell(row["search"]),
            cell(row["evaluations"]),
            percent(row["evaluations"] / total),
            cell(row["improvements"]),
            "-" if row["gain"] is None else percent(row["gain"]),
        ]
        for row in searches
    ]
    return Table("", ["Search", "Evaluations", "Share", "Improvements", "Share of gain"], rows)


def findings_tables(findings: Mapping[str, Any], heading: str = "") -> Iterator[Table]:
    """Lists of rows and mappings each give a table. What fits on a line is gathered in a last one."""
    lines = []
    for key, value in strict(findings).items():
        name = f"{heading}: {plain(key)}" if heading else title(key)
        if value == [] or value == {}:
            continue
        if key == "searches" and not heading:
            yield searches_table(value)
        elif isinstance(value, dict):
            yield from findings_tables(value, name)
        elif isinstance(value, list) and all(isinstance(row, dict) for row in value):
            columns = list(dict.fromkeys(column for row in value for column in row))
            yield Table(name, [title(c) for c in columns], [[cell(row.get(c)) for c in columns] for row in value])
        elif not isinstance(value, list) or len(value) <= LONGEST_LIST or isinstance(value[0], str):
            lines.append([plain(key) if heading else name, cell(value)])  # An inner key may be a variable's name.
    if lines:
        yield Table(heading, [], lines)
