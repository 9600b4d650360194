"""Tables of observed or simulated values, with a column for each output, and the distance between two of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from madsopt.problem.arrays import Array, Indices
from madsopt.problem.cells import SPACES, is_missing
from madsopt.problem.columns import by_name, is_index
from madsopt.problem.errors import InputError
from madsopt.problem.outputs import Output, Times
from madsopt.problem.tables import Row, Table
from madsopt.problem.text import quote

SAME_TIME = 0.005
"""As a share of the simulator's step there. Times that are printed with few digits still meet."""


def series(table: Table, names: Sequence[str], columns: Sequence[int], gaps: bool) -> list[Array]:
    """The values in each column. One may end before another; a value that it lacks before that is NaN, if ``gaps``."""
    found = []
    for name, column in zip(names, columns, strict=True):
        cells = [_cell(table, row, column) for row in table.rows]
        length = max((i + 1 for i, cell in enumerate(cells) if cell), default=0)
        rows = [i for i in range(length) if not (gaps and (is_missing(cells[i]) or cells[i].lower() == "nan"))]
        if not rows:
            raise InputError(f"{table.path}: there is no value for {quote(name)}")
        values = np.full(length, np.nan)
        values[rows] = replace(table, rows=[table.rows[i] for i in rows]).numbers([column])[:, 0]
        found.append(values)
    return found


def times_of(table: Table, outputs: Sequence[int]) -> Times | None:
    """What each row is for: the first column that is no output, unless it only numbers the rows."""
    column = next((j for j in range(table.width) if j not in outputs and not is_index(table, j)), None)
    if column is None or not table.names:
        return None
    values = _values(table, column)
    if column > min(outputs) and not (isinstance(values[0], float) and (np.diff(np.array(values)) > 0).all()):
        return None  # After the outputs, a column that does not rise is just another measurement.
    return Times(table.names[column], values)


def matching_rows(table: Table, outputs: Sequence[int], times: Times | None, count: int) -> tuple[Indices | None, str]:
    """The simulated row for each observed time, or None if rows go by their order; and any doubt about that."""
    spare = [j for j in range(table.width) if j not in outputs]
    if times is None or not spare:
        return None, ""
    named = [j for j in by_name(table, [times.name]) if j in spare and j is not None]
    candidates = named or [j for j in spare if not is_index(table, j)][:1]
    for column in candidates:
        simulated = _values(table, column)
        rows = _rows_at(times.values[:count], simulated)
        if (rows >= 0).all():
            return rows, ""
        time = times.values[int(rows.argmin())]
        fault = (
            f"the observations have a row at {times.name} {f'{time:g}' if isinstance(time, float) else quote(time)}, "
            f"and the simulator's column {quote(table.names[column]) if table.names else column + 1} has not"
        )
        if named and isinstance(time, float) and isinstance(simulated[0], float):
            raise InputError(f"{fault}; have it print a row at each observed {times.name}")
        return None, f"Rows are compared in their order, although {fault}."
    return None, ""


def distance(simulated: Array, output: Output) -> float:
    """The root mean square of the differences: row by row, or else between the sorted values.

    If there are not as many simulated values as observed ones, their quantiles stand in for them.
    """
    observed = np.array(output.observed)
    if not output.in_order:
        simulated = np.quantile(simulated, (np.arange(len(observed)) + 0.5) / len(observed), method="hazen")
    with np.errstate(over="ignore"):
        return float(np.sqrt(np.nanmean((simulated[: len(observed)] - observed) ** 2)))


def _cell(table: Table, row: Row, column: int) -> str:
    """Between spaces, a short row does not show which of its values it lacks, so it is left to be refused."""
    if table.separator == SPACES and len(row.cells) != table.width:
        return "ragged"
    return row.cells[column] if column < len(row.cells) else ""


def _values(table: Table, column: int) -> tuple[float, ...] | tuple[str, ...]:
    """Numbers, or else text such as dates."""
    try:
        return tuple(table.numbers([column])[:, 0].tolist())
    except InputError:
        return tuple(table.column(column))


def _rows_at(wanted: Sequence[float | str], found: Sequence[float | str]) -> Indices:
    """For each wanted time, its row among those found, or -1. A time found twice has no one row."""
    if len(wanted) == len(found) and list(wanted) == list(found):
        return np.arange(len(found))
    if len(set(found)) < len(found):
        return np.full(len(wanted), -1)
    if isinstance(wanted[0], str) or isinstance(found[0], str):
        places = {time: row for row, time in enumerate(found)}
        return np.array([places.get(time, -1) for time in wanted])
    order = np.argsort(np.array(found))
    rising, times = np.array(found)[order], np.array(wanted)
    nearest = np.searchsorted((rising[1:] + rising[:-1]) / 2, times)
    steps = np.gradient(rising)[nearest] if len(rising) > 1 else np.abs(times)
    return np.where(np.abs(rising[nearest] - times) <= SAME_TIME * steps, order[nearest], -1)
