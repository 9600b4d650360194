"""Files of starting points: NOMAD's bare numbers, a history or solution file, or a table from a spreadsheet."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from madsopt.problem.arrays import Array
from madsopt.problem.cells import SPACES
from madsopt.problem.columns import by_name, data_columns, match, rows_are_points, without_cheap_rows
from madsopt.problem.errors import InputError
from madsopt.problem.tables import Row, Table, read_table
from madsopt.problem.text import quote, read_text, to_number
from madsopt.settings.declare import Context, Words
from madsopt.settings.kinds import path
from madsopt.settings.vectors import UNDEFINED, number_entry, rows_of_file

MOST_COORDINATES = 1_000_000
"""In all the starting points together."""


def read_points(words: Words, context: Context) -> tuple[Array, tuple[str, ...]]:
    """The points, one per row, and notes on what else the file holds.

    It is read as a table if it has names or a spreadsheet's numbers. Otherwise each DIMENSION numbers make a point.
    """
    n, file = context.dimension, path().parse(words, context)
    name, rows = quote(file.name), rows_of_file(words, context, 10 * MOST_COORDINATES)
    if rows and rows[0][0] == "CACHE_HITS":
        raise InputError(f"{name} is a cache file; give it to CACHE_FILE and leave out X0 to start from its best point")
    table = _table(file, rows, context)
    values, notes = _of_table(table, context) if table else _of_rows(rows, name, context)
    if not table and re.fullmatch(r"(?:\s*+[-+]?\d++,\d++)++\s*", read_text(file)) and len(rows) % n == 0:
        notes += (f"in {name}, each comma is taken to part two numbers, and not as a decimal mark",)
    if not values.size or values.size % n:
        raise InputError(f"expected {n} numbers for each point (DIMENSION {n}), but {name} holds {values.size}")
    return values.reshape(-1, n), notes


def _table(file: Path, rows: list[list[str]], context: Context) -> Table | None:
    """None if the file has NOMAD's layout. A comment that names a variable is a header."""
    n = context.dimension
    bare = all(word == UNDEFINED or to_number(word) is not None for row in rows for word in row[:n])
    try:
        table = read_table(file)
    except InputError:
        if bare:
            return None
        raise
    mentioned = set(re.findall(r"\w+", " ".join([*table.names, *table.above]).casefold()))
    named = table.width > 1 and not mentioned.isdisjoint(name.casefold() for name in context.names)
    wide = table.separator != SPACES and table.width > n  # A spreadsheet has one point on each row.
    return table if not bare or wide or (named and table.width >= n) else None


def _of_rows(rows: list[list[str]], name: str, context: Context) -> tuple[Array, tuple[str, ...]]:
    """A history or solution file is known by its width, and loses its outputs."""
    n, widths, notes = context.dimension, {len(row) for row in rows}, []
    if n + context.output_count in widths and min(widths) >= n:
        rows = [row[:n] for row in rows]
        notes.append(f"in {name}, what follows the first {n} numbers of a line is taken as outputs")
    elif len(rows) > 1 and len(widths) == 1 and max(widths) > n and max(widths) % n:
        raise InputError(f"expected {n} numbers on each line (DIMENSION {n}), but {name} has {max(widths)}")
    elif any(len(row) > n for row in rows):
        notes.append(f"in {name}, a line with more than {n} numbers is taken as several points")
    entries = (word for row in rows for word in row)
    try:
        return np.array([number_entry(word, i % n, context) for i, word in enumerate(entries)]), tuple(notes)
    except InputError as error:
        raise InputError(f"in {name}, {error}") from None


def _of_table(table: Table, context: Context) -> tuple[Array, tuple[str, ...]]:
    """A point is a row or, in a table with a row for each variable, a column."""
    n, table = context.dimension, without_cheap_rows(table)
    numeric = data_columns(table)
    named = any(column is not None for column in by_name(table, context.names))
    if n > 1 and len(numeric) == 1 and not named and not rows_are_points(table):
        labels = [] if numeric == [0] else table.column(0)
        cells = table.column(numeric[0])
        if not labels:
            return table.numbers(numeric), table.notes
        table = replace(table, names=tuple(labels), rows=[Row(table.rows[0].line, cells)], width=len(cells), above=())
    elif n > 1 and not named and {*map(str.casefold, context.names)} <= {*map(str.casefold, table.column(0))}:
        raise InputError(f"{table.path} has a row for each variable, and {len(numeric)} columns of numbers; keep one")
    history = table.as_history(n, n + context.output_count)
    outputs = () if table.names else range(n, table.width) if table.width == n + context.output_count else ()
    columns, guesses = match(history, context.names, context.output_names, outputs, whole=True)
    return (history if columns == list(range(n)) else table).numbers(columns), (*table.notes, *guesses)
