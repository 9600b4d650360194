"""Files of scenarios: FOQUS's sample files, and tables with or without a column of probabilities."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from madsopt.problem.arrays import Array
from madsopt.problem.cells import SPACES
from madsopt.problem.errors import InputError
from madsopt.problem.tables import Table, read_table
from madsopt.problem.text import quote
from madsopt.settings.declare import Context, Kind, Words
from madsopt.settings.kinds import expected, input_path
from madsopt.settings.vectors import LARGEST, indices

_FORM = "a variable or a range of them, then the name of a file"
_PROBABILITY = ("probability", "probabilities", "prob", "p", "pi")
_WEIGHT = ("weight", "weights", "count", "frequency")
ROUNDING = 0.011
"""Probabilities may miss their total by this share, as three times 0.33 does."""


@dataclass(frozen=True, eq=False)
class Scenarios:
    variables: tuple[int, ...]
    points: Array
    """(scenarios, variables)."""
    probabilities: Array
    """Above 0, and adding up to 1."""
    notes: tuple[str, ...]
    """What was passed over in the file."""


def scenarios() -> Kind[Scenarios]:
    def parse(words: Words, context: Context) -> Scenarios:
        if len(words) < 2:
            raise expected(_FORM, words)
        variables = indices().parse(words[:-1], context)
        return read_scenarios(read_table(input_path().parse(words[-1:], context)), variables, context.names)

    return Kind(_FORM, parse)


def read_scenarios(table: Table, variables: tuple[int, ...], names: tuple[str, ...]) -> Scenarios:
    table = _without_counts(table, len(variables))
    columns, weighing = _columns(table, [names[i] for i in variables])
    points = table.numbers(columns)
    for row, column in np.argwhere(np.abs(points) > LARGEST)[:1]:
        raise InputError(f"{table.place(table.rows[row], columns[column])}: this is too large to compute with")
    weights = np.ones(len(points)) if weighing is None else _weights(table, weighing)
    unused = [quote(table.names[j]) for j in table.numeric_columns() if table.names and j not in (*columns, weighing)]
    notes = (*table.notes, *([f"{table.path}: not used: column {', '.join(unused[:5])}"] if unused else []))
    return Scenarios(variables, points[weights > 0], weights[weights > 0] / weights.sum(), notes)


def _without_counts(table: Table, size: int) -> Table:
    """FOQUS's first line counts the rows and the variables. In a table of two columns it might be a scenario."""
    first, *rest = table.rows
    if not (rest and len(first.cells) == 2 and all(cell.isdecimal() and len(cell) < 10 for cell in first.cells)):
        return table
    rows, variables = map(int, first.cells)
    widths = [len(row.cells) for row in rest]
    usual = max(set(widths), key=widths.count)
    announced = table.path.suffix.lower() == ".smp" and (rows == len(rest) or variables == size)
    if not (usual != 2 or (not table.names and (announced or (rows, variables) == (len(rest), size)))):
        return table
    if variables != size:
        raise InputError(f"{table.place(first)}: the file has {variables} variable(s), and this line names {size}")
    if rows != len(rest):
        raise InputError(f"{table.place(first)}: it announces {rows} row(s), but {len(rest)} follow")
    names = table.names if len(table.names) == usual else ()
    return replace(table, rows=rest, names=names, width=usual if table.separator == SPACES else max(widths))


def _columns(table: Table, names: list[str]) -> tuple[list[int], int | None]:
    """The column of each variable and that of the probabilities: by name if the header has them, or else by order."""
    named = [table.find(name) for name in names]
    labelled = (table.find(word) for word in (*_PROBABILITY, *_WEIGHT))
    weighing = next((j for j in labelled if j is not None and j not in named), None)
    if weighing is None:
        weighing = next((j for j, name in enumerate(table.names) if name.lower().startswith("probabilit")), None)
    numeric = table.numeric_columns() if table.names or table.width > len(names) + 1 else range(table.width)
    others = [j for j in numeric if j != weighing]
    if None not in named:
        columns, spare = [j for j in named if j is not None], [j for j in others if j not in named]
        if weighing is None and spare and _adds_up(np.nansum(table.numbers(spare[-1:], missing=True))):
            weighing = spare[-1]
        return columns, weighing
    if weighing is None and len(others) == len(names) + 1:
        weighing = others.pop()
    if len(others) != len(names):
        raise InputError(
            f"{table.place(table.rows[0])}: expected {len(names)} column(s) of values ({', '.join(names[:5])}) and "
            f"perhaps one of probabilities, found {len(others)} of values"
        )
    if any(found not in (None, placed) for found, placed in zip(named, others, strict=True)):
        raise InputError(f"{table.path}: no column is called {quote(names[named.index(None)])}")
    return others, weighing


def _weights(table: Table, column: int) -> Array:
    rows = [row._replace(cells=[cell.removesuffix("%").strip() for cell in row.cells]) for row in table.rows]
    weights = replace(table, rows=rows).numbers([column])[:, 0]
    for row in np.flatnonzero((weights < 0) | (weights > LARGEST))[:1]:
        raise InputError(f"{table.place(table.rows[row], column)}: {weights[row]:g} cannot be a probability")
    relative = column < len(table.names) and table.names[column].lower() in _WEIGHT
    if not (weights.any() if relative else _adds_up(weights.sum())):
        raise InputError(
            f"{table.path}, lines {table.rows[0].line} to {table.rows[-1].line}: the probabilities in column "
            f"{column + 1} add up to {weights.sum():.6g}, not 1; for relative weights, head that column 'weight'"
        )
    return weights


def _adds_up(total: float) -> bool:
    return abs(total - 1) <= ROUNDING or abs(total / 100 - 1) <= ROUNDING
