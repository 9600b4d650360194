"""Files of scenarios: FOQUS's sample files, and tables with or without a column of probabilities."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from madsopt.problem.arrays import Array
from madsopt.problem.cells import SPACES
from madsopt.problem.columns import by_name, data_columns, match, without_cheap_rows
from madsopt.problem.errors import InputError
from madsopt.problem.tables import Table, read_table
from madsopt.problem.text import quote
from madsopt.settings.declare import Context, Kind, Undecided, Words
from madsopt.settings.kinds import expected, input_path
from madsopt.settings.vectors import LARGEST, indices

_FORM = "a variable or a range of them, then the name of a file, and perhaps SAMPLE"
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
    """What was passed over in the file, or assumed."""
    name: str
    discrete: bool
    """Whether it shows that its rows are scenarios, by their probabilities or by a variable that is categorical."""
    sample: bool = False
    """Whether the user has marked it as a sample of continuous inputs."""


def scenarios() -> Kind[Scenarios]:
    def parse(words: Words, context: Context) -> Scenarios:
        sample = len(words) > 2 and words[-1].upper() == "SAMPLE"
        if len(words := words[:-1] if sample else words) < 2:
            raise expected(_FORM, words)
        variables = indices().parse(words[:-1], context)
        table = read_table(input_path().parse(words[-1:], context))
        found = read_scenarios(table, variables, context.names)
        with suppress(Undecided):
            if context.problem.variables.categorical[list(variables)].any():
                if sample:
                    raise InputError("a SAMPLE is of continuous inputs, and one of these is categorical")
                return replace(found, discrete=True)
        return replace(found, sample=sample)

    return Kind(_FORM, parse)


def read_scenarios(table: Table, variables: tuple[int, ...], names: tuple[str, ...]) -> Scenarios:
    table = _without_counts(without_cheap_rows(table), len(variables))
    own, others = [names[i] for i in variables], [name for i, name in enumerate(names) if name != f"x{i}"]
    weighing, assumed = _weighing(table, own, others)
    columns, guesses = match(table, own, others, () if weighing is None else (weighing,))
    points = table.numbers(columns)
    for row, column in np.argwhere(np.abs(points) > LARGEST)[:1]:
        raise InputError(f"{table.place(table.rows[row], columns[column])}: this is too large to compute with")
    weights = np.ones(len(points)) if weighing is None else _weights(table, weighing)
    unused = [quote(table.names[j]) for j in table.numeric_columns() if table.names and j not in (*columns, weighing)]
    notes = (*table.notes, *guesses, *assumed)
    notes += (f"{table.path}: not used: column {', '.join(unused[:5])}",) * bool(unused)
    kept = weights > 0
    return Scenarios(
        variables, points[kept], weights[kept] / weights.sum(), notes, table.path.name, weighing is not None
    )


def _without_counts(table: Table, size: int) -> Table:
    """FOQUS's first line counts the rows and the variables. In a table of two columns it might be a scenario."""
    first, *rest = table.rows
    if not (rest and len(first.cells) == 2 and all(cell.isdecimal() and len(cell) < 10 for cell in first.cells)):
        return table
    rows, variables = map(int, first.cells)
    widths = [len(row.cells) for row in rest]
    usual = max(set(widths), key=widths.count)
    if usual == 2 and (table.names or (rows, variables) != (len(rest), size)):
        # Counts that do not fit, as in a file that was cut short, are refused where they are unlikely to be data.
        unlike = not any(cell.isdecimal() for row in rest for cell in row.cells)
        if table.names or table.separator != SPACES or not (rows == len(rest) or variables == size):
            return table
        if not ((unlike and len(rest) > 2) or table.path.suffix.lower() == ".smp"):
            note = f"{table.place(first)}: it is taken as a scenario, since it does not count the rows and variables"
            return replace(table, notes=(*table.notes, note))
    if variables != size:
        raise InputError(f"{table.place(first)}: the file has {variables} variable(s), and this line names {size}")
    if rows != len(rest):
        raise InputError(f"{table.place(first)}: it announces {rows} row(s), but {len(rest)} follow")
    names = table.names if len(table.names) == usual else ()
    return replace(table, rows=rest, names=names, width=usual if table.separator == SPACES else max(widths))


def _weighing(table: Table, names: list[str], others: list[str]) -> tuple[int | None, tuple[str, ...]]:
    """The column of probabilities, if there is one; and a note if its heading does not say so."""
    named = by_name(table, [*names, *_PROBABILITY, *_WEIGHT])
    headed = [j for j, name in enumerate(table.names) if name.lower().startswith("probabilit") and j not in named]
    if (column := next((j for j in (*named[len(names) :], *headed) if j is not None), None)) is not None:
        return column, ()
    if not table.names and table.width == len(names) + 1 and 0 in table.numeric_columns():
        return table.width - 1, ()
    spare = [j for j in data_columns(table, (), [name for name in others if name not in names]) if j not in named]
    if None in named[: len(names)]:
        weighs = len(spare) == named[: len(names)].count(None) + 1
    else:
        weighs = bool(spare) and _adds_up(np.nansum(table.numbers(spare[-1:], missing=True)))
    if not weighs:
        return None, ()
    return spare[-1], (f"{table.path}: column {spare[-1] + 1} is taken as the probabilities",)


def _weights(table: Table, column: int) -> Array:
    rows = [row._replace(cells=[cell.removesuffix("%").strip() for cell in row.cells]) for row in table.rows]
    weights = replace(table, rows=rows).numbers([column])[:, 0]
    for row in np.flatnonzero((weights < 0) | (weights > LARGEST))[:1]:
        raise InputError(f"{table.place(table.rows[row], column)}: {weights[row]:g} cannot be a probability")
    relative = column in by_name(table, _WEIGHT)
    if not (weights.any() if relative else _adds_up(weights.sum())):
        raise InputError(
            f"{table.path}, lines {table.rows[0].line} to {table.rows[-1].line}: the probabilities in column "
            f"{column + 1} add up to {weights.sum():.6g}, not 1; for relative weights, head that column 'weight'"
        )
    return weights


def _adds_up(total: float) -> bool:
    return abs(total - 1) <= ROUNDING or abs(total / 100 - 1) <= ROUNDING
