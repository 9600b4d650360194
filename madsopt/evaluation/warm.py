"""Reads points that were evaluated elsewhere: NOMAD's cache and history files, tables, and journals."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from madsopt.evaluation.entries import Finished, Known, Started
from madsopt.evaluation.gate import judge
from madsopt.evaluation.journal import is_journal, read_entries
from madsopt.evaluation.replay import difference
from madsopt.evaluation.simulator.printed import read_line
from madsopt.problem.arrays import Array
from madsopt.problem.cells import SPACES
from madsopt.problem.errors import InputError
from madsopt.problem.evaluation import Evaluation, Trial
from madsopt.problem.outputs import Role
from madsopt.problem.problem import Problem
from madsopt.problem.tables import Row, Table, read_table
from madsopt.problem.text import quote, read_text, to_number

ORIGIN = "known point"

log = logging.getLogger(__name__)

_CACHE_RESULT = re.compile(r"(BB_|SURROGATE_|MODEL_|)EVAL_(\w++)\s*\(((?:[^()]|\(\w*\))*+)\)")  # C prints nan(ind).
_CACHE_POINT = re.compile(rf"\(([^()]*)\)((?:\s*{_CACHE_RESULT.pattern})+)")
_SAME_ROLE = {"CSTR": "PB", "PEB": "PB", "F": "PB", "EB": "PB"} | dict.fromkeys(
    ("NOTHING", "-", "BBO_UNDEFINED"), "EXTRA_O"
)


def read_points(path: Path, problem: Problem) -> list[Evaluation]:
    """The kind of file shows in its content."""
    if is_journal(path):
        return list(_from_journal(path, problem))
    text = read_text(path)
    if re.match(r"(?:\s*#.*\n)*+\s*(\(|CACHE_HITS|BB_OUTPUT_TYPE)", text):
        return list(_from_cache(text, path, problem))
    return list(_from_table(path, problem))


def read_cache(path: Path, problem: Problem) -> list[Evaluation]:
    """Only a cache will do, since the run overwrites the file. It need not exist."""
    return list(_from_cache(read_text(path), path, problem)) if path.exists() else []


def _from_journal(path: Path, problem: Problem) -> Iterator[Evaluation]:
    for entry in read_entries(path):
        if isinstance(entry, Started) and (fault := difference(entry.problem, problem)):
            raise InputError(f"{path} is the journal of another problem: {fault}")
        if isinstance(entry, Finished | Known):
            yield replace(entry.evaluation, trial=replace(entry.evaluation.trial, origin=ORIGIN), seconds=0.0, worker=0)


def _from_cache(text: str, path: Path, problem: Problem) -> Iterator[Evaluation]:
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        try:
            if line.startswith("BB_OUTPUT_TYPE"):
                _check_roles(line.split()[1:], problem)
            elif line and not line.startswith(("CACHE_HITS", "#")):
                yield from _cached(line, problem)
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None


def _check_roles(words: list[str], problem: Problem) -> None:
    roles = [item.role.name for item in problem.outputs.items]
    theirs, ours = ([_SAME_ROLE.get(word, word) for word in each] for each in (map(str.upper, words), roles))
    if theirs != ours:
        raise InputError(f"this cache has the outputs {quote(' '.join(words))}, and the problem {' '.join(roles)}")


def _cached(line: str, problem: Problem) -> Iterator[Evaluation]:
    if not (match := _CACHE_POINT.fullmatch(line)):
        raise InputError(f"expected a point of a cache, as in '( 1 2 ) BB_EVAL_OK ( 0.5 )', found {quote(line)}")
    x = _point(match[1].split(), problem)
    for simulator, status, result in _CACHE_RESULT.findall(match[2]):
        trial = Trial(x, ORIGIN, cheap=simulator == "SURROGATE_")
        if simulator == "MODEL_":
            continue
        if status == "OK":
            if len(result.replace(",", " ").split()) != len(problem.outputs):
                raise InputError(f"expected {len(problem.outputs)} output(s), found {quote(result.strip())}")
            yield read_line(result.strip(), trial, problem.outputs)
        elif status in ("FAILED", "ERROR"):
            yield Evaluation(trial, None, "it failed in an earlier run")


def _point(words: list[str], problem: Problem) -> Array:
    if len(words) != len(problem.variables):
        raise InputError(f"expected {len(problem.variables)} coordinate(s) (DIMENSION), found {len(words)}")
    values = [to_number(word) for word in words]
    for word, value in zip(words, values, strict=True):
        if value is None or not math.isfinite(value):
            raise InputError(f"expected a coordinate, found {quote(word)}")
    return _tidied(np.array(values, dtype=float), problem)


def _tidied(x: Array, problem: Problem) -> Array:
    """A coordinate within rounding of its grid or bound is put there."""
    allowed = problem.variables.snap(x)
    return np.where(np.isclose(x, allowed, rtol=1e-12, atol=0), allowed, x)


def _from_table(path: Path, problem: Problem) -> Iterator[Evaluation]:
    """Columns are found by name if the header has every name. If not, coordinates come first and then outputs."""
    table, size = read_table(path), len(problem.variables)
    width = size + len(problem.outputs)
    if table.separator == SPACES and table.width < width and any(len(row.cells) == width for row in table.rows):
        table = replace(table, names=(), width=width)  # A history in which nearly all points failed.
    columns = _columns(table, problem)
    for note in table.notes:
        log.info("%s", note)
    if table.separator == SPACES and columns == list(range(table.width)):
        # A failure in a history file has its coordinates, and then whatever was printed.
        table = replace(table, rows=[_failure_blanked(row, size, table) for row in table.rows])
    values = np.full((len(table.rows), len(problem.outputs)), np.nan)
    for j, (column, output) in enumerate(zip(columns[size:], problem.outputs.items, strict=True)):
        with suppress(InputError) if output.role is Role.EXTRA_O else nullcontext():  # That one may hold text.
            values[:, j] = table.numbers([column], missing=True)[:, 0]
    points = table.numbers(columns[:size])
    source = table.find("source")  # Our own export marks the cheap simulator's rows there.
    for row, x, outputs in zip(table.rows, points, values.tolist(), strict=True):
        cheap = source is not None and row.cells[source : source + 1] == ["cheap"]
        yield judge(Trial(_tidied(x, problem), ORIGIN, cheap=cheap), outputs, problem.outputs)


def _columns(table: Table, problem: Problem) -> list[int]:
    names = [*problem.variables.names, *problem.outputs.names]
    found = [table.find(name) for name in names]
    if None not in found:
        return [column for column in found if column is not None]
    columns = list(range(table.width)) if table.width == len(names) else table.numeric_columns()
    missing = ", ".join([name for name, column in zip(names, found, strict=True) if column is None][:5])
    if len(columns) != len(names):
        raise InputError(
            f"{table.path}: expected {len(problem.variables)} column(s) of coordinates and then {len(problem.outputs)}"
            f" of outputs, found {len(columns)}" + f", and none called {missing}" * bool(table.names)
        )
    if problem.variables.names[0] != "x0" and any(
        named not in (None, placed) for named, placed in zip(found, columns, strict=True)
    ):
        raise InputError(
            f"{table.path}: the columns are in another order than the problem's, and none is called {missing}"
        )
    return columns


def _failure_blanked(row: Row, size: int, table: Table) -> Row:
    if len(row.cells) == table.width or len(row.cells) < size:
        return row
    return Row(row.line, row.cells[:size] + ["nan"] * (table.width - size))
