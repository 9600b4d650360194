"""Files of starting points: NOMAD's bare numbers, a history or solution file, or a table from a spreadsheet."""

from __future__ import annotations

import numpy as np

from madsopt.problem.arrays import Array
from madsopt.problem.errors import InputError
from madsopt.problem.tables import Table, read_table
from madsopt.problem.text import quote
from madsopt.settings.declare import Context, Words
from madsopt.settings.kinds import path
from madsopt.settings.vectors import number_entry, rows_of_file

MOST_COORDINATES = 1_000_000
"""In all the starting points together."""


def read_points(words: Words, context: Context) -> tuple[Array, tuple[str, ...]]:
    """The points, one per row, and notes on what else the file holds. Each DIMENSION numbers make a point."""
    n, file = context.dimension, path().parse(words, context)
    if file.suffix.lower() in (".csv", ".tsv"):
        values, notes = _of_table(read_table(file), context)
    else:
        values, notes = _of_rows(rows_of_file(words, context, MOST_COORDINATES), quote(file.name), context)
    if not values.size or values.size % n:
        raise InputError(
            f"expected {n} numbers for each point (DIMENSION {n}), but {quote(file.name)} holds {values.size}"
        )
    return values.reshape(-1, n), notes


def _of_rows(rows: list[list[str]], name: str, context: Context) -> tuple[Array, tuple[str, ...]]:
    """A history or solution file is known by its width, and loses its outputs."""
    n, notes = context.dimension, []
    if rows and rows[0][0] == "CACHE_HITS":
        raise InputError(f"{name} is a cache file; give it to CACHE_FILE and leave out X0 to start from its best point")
    if rows and tuple(rows[0][:n]) == context.names:
        del rows[0]
    widths = {len(row) for row in rows}
    if n + context.output_count in widths and min(widths) >= n:
        rows = [row[:n] for row in rows]
        notes.append(f"in {name}, what follows the first {n} numbers of a line is taken as outputs")
    entries = (word for row in rows for word in row)
    try:
        return np.array([number_entry(word, i % n, context) for i, word in enumerate(entries)]), tuple(notes)
    except InputError as error:
        raise InputError(f"in {name}, {error}") from None


def _of_table(table: Table, context: Context) -> tuple[Array, tuple[str, ...]]:
    """Columns go by name if the header names any variable, and otherwise by their order."""
    named = {name: table.find(name) for name in context.names}
    columns = [column for column in named.values() if column is not None]
    if 0 < len(columns) < len(named):
        missing = next(name for name, column in named.items() if column is None)
        raise InputError(f"{table.path} has no column {quote(missing)}")
    columns = columns or table.numeric_columns()
    if len(columns) not in (1, len(named)):
        raise InputError(f"expected {len(named)} columns of numbers (DIMENSION), but {table.path} has {len(columns)}")
    return table.numbers(columns), table.notes
