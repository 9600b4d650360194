"""Tables of observed or simulated values, with a column for each output, and the distance between two of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from madsopt.problem.arrays import Array
from madsopt.problem.cells import SPACES, is_missing
from madsopt.problem.errors import InputError
from madsopt.problem.outputs import Output
from madsopt.problem.tables import Row, Table
from madsopt.problem.text import quote


def series(table: Table, names: Sequence[str], gaps: bool) -> list[Array]:
    """The column of each name. One may end before another; a value that it lacks before that is NaN, if ``gaps``."""
    found = []
    for name, column in zip(names, _columns(table, names), strict=True):
        cells = [_cell(table, row, column) for row in table.rows]
        length = max((i + 1 for i, cell in enumerate(cells) if cell), default=0)
        rows = [i for i in range(length) if not (gaps and (is_missing(cells[i]) or cells[i].lower() == "nan"))]
        if not rows:
            raise InputError(f"{table.path}: there is no value for {quote(name)}")
        values = np.full(length, np.nan)
        values[rows] = replace(table, rows=[table.rows[i] for i in rows]).numbers([column])[:, 0]
        found.append(values)
    return found


def distance(simulated: Array, output: Output) -> float:
    """The root mean square of the differences: row by row, or else between the sorted values.

    If there are not as many simulated values as observed ones, their quantiles stand in for them.
    """
    observed = np.array(output.observed)
    if not output.in_order:
        simulated = np.quantile(simulated, (np.arange(len(observed)) + 0.5) / len(observed), method="hazen")
    elif len(simulated) < len(observed):
        raise InputError(f"expected {len(observed)} values of {quote(output.name)}, found {len(simulated)}")
    with np.errstate(over="ignore"):
        return float(np.sqrt(np.nanmean((simulated[: len(observed)] - observed) ** 2)))


def _cell(table: Table, row: Row, column: int) -> str:
    """Between spaces, a short row does not show which of its values it lacks, so it is left to be refused."""
    if table.separator == SPACES and len(row.cells) != table.width:
        return "ragged"
    return row.cells[column] if column < len(row.cells) else ""


def _columns(table: Table, names: Sequence[str]) -> list[int]:
    """By name if the header has every name, and by order if it has none out of place."""
    named = [table.find(name) for name in names]
    if None not in named:
        return [column for column in named if column is not None]
    columns = list(range(table.width)) if table.width == len(names) else table.numeric_columns()
    if len(columns) != len(names) or any(at not in (None, placed) for at, placed in zip(named, columns, strict=True)):
        absent = quote(names[named.index(None)])
        found = f"none is called {absent}" if table.names else f"found {len(columns)}"
        listed = ", ".join(names[:10])
        raise InputError(f"{table.place(table.rows[0])}: expected a column for each of {listed}, but {found}")
    return columns
