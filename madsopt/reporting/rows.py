"""The lines of progress on the screen: a table for people, or NOMAD's fields for scripts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from madsopt.problem.plain import plain
from madsopt.problem.problem import Problem
from madsopt.problem.variables import spell
from madsopt.reporting.picks import Pick
from madsopt.reporting.stats import stats_header, stats_line
from madsopt.reporting.words import CONSTRAINTS, number, objective_names
from madsopt.settings.stats_fields import DEFAULT_FIELDS, Field

_LONGEST_TITLE = 20


class Row(NamedTuple):
    header: str
    line: Text


class _Cell(NamedTuple):
    title: str
    text: str
    width: int
    style: str = ""
    left: bool = False


def stats_row(problem: Problem, fields: Sequence[Field], pick: Pick) -> Row:
    """The fields that the user chose, or else the default ones and the method's figures."""
    figures = {} if fields else _figures(pick)
    header, line = stats_header(problem, fields or DEFAULT_FIELDS), stats_line(problem, fields or DEFAULT_FIELDS, pick)
    return Row(plain(" ".join([header, *figures])), Text(" ".join([line, *map(spell, figures.values())])))


def table_row(problem: Problem, console: Console, pick: Pick) -> Row:
    """As many columns as the terminal has room for. Their widths are fixed, so rows can scroll away one by one."""
    header, line, room = "", Text(), console.width
    for count, cell in enumerate(_cells(problem, pick)):
        title = plain(cell.title)[:_LONGEST_TITLE]
        width = max(cell.width, cell_len(title))
        room -= width + 2
        if room < 0 and count >= 2:
            break
        header += _padded(title, width, cell.left)
        line.append(_padded(cell.text, width, cell.left), cell.style if pick.progress.improved else "dim")
    return Row(header, line)


def _cells(problem: Problem, pick: Pick) -> Iterator[_Cell]:
    progress, point, variables = pick.progress, pick.point, problem.variables
    failed = progress.evaluation.values is None and not progress.improved
    yield _Cell("Eval", str(progress.number), 5)
    for name, value in zip(objective_names(problem.outputs), pick.objectives, strict=True):
        yield _Cell(name, "failed" if failed else number(value), 13, "green" if point.feasible else "yellow")
    if len(problem.outputs.columns(*CONSTRAINTS)):
        yield _Cell("Violation", "" if failed else number(point.h, 3), 9, "dim" if point.feasible else "yellow")
    for name, value in _figures(pick).items():
        yield _Cell(name.replace("_", " ").capitalize(), number(value, 5), 10)
    yield _Cell("Found by", plain(progress.evaluation.trial.origin)[:20], 20, "cyan", left=True)
    for i in variables.free.nonzero()[0]:
        yield _Cell(variables.names[i], number(point.x[i], 4), 10)


def _figures(pick: Pick) -> Mapping[str, float]:
    answer = pick.progress.answer
    if answer is None:
        return {}
    return {"front": len(answer.front), **answer.figures} if answer.front else answer.figures


def _padded(text: str, width: int, left: bool) -> str:
    padding = " " * (width - cell_len(text))
    return (text + padding if left else padding + text) + "  "
