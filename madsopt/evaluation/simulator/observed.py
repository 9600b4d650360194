"""Reads the table that a simulator printed, and compares it with the observations."""

from __future__ import annotations

from pathlib import Path

from madsopt.evaluation.gate import judge
from madsopt.evaluation.simulator.pipes import CUT
from madsopt.evaluation.simulator.printed import Reading
from madsopt.problem.cells import is_meant_as_number, is_number
from madsopt.problem.columns import match
from madsopt.problem.errors import InputError
from madsopt.problem.evaluation import Evaluation, Trial
from madsopt.problem.observations import distance, matching_rows, series
from madsopt.problem.outputs import Outputs
from madsopt.problem.tables import Table, parse_table
from madsopt.problem.text import quote


def compare_results(text: str, trial: Trial, outputs: Outputs) -> Reading:
    try:
        table = _table(text)
        columns, guesses = match(table, outputs.names)
        simulated, doubts = series(table, outputs.names, columns, gaps=False), [f"In {guess}." for guess in guesses]
        lines = f"{len(table.rows)} rows, from line {table.rows[0].line} to line {table.rows[-1].line}"
        if outputs.items[0].in_order:
            count = max(len(item.observed) for item in outputs.items)
            rows, doubt = matching_rows(table, columns, outputs.times, count)
            doubts += [doubt] * bool(doubt)
            if rows is not None and outputs.times:
                simulated = [values[rows[rows < len(values)]] for values in simulated]
                lines += f", of which {count} are at an observed {outputs.times.name}"
            for values, item in zip(simulated, outputs.items, strict=True):
                if len(values) not in (len(item.observed), count, outputs.times and len(outputs.times.values)):
                    raise InputError(
                        f"expected {len(item.observed)} values of {quote(item.name)}, found {len(values)}; print one "
                        "row for each observed row, or give both tables a first column of times under the same name"
                    )
        evaluation = judge(trial, list(map(distance, simulated, outputs.items)), outputs)
    except InputError as error:
        return Reading(Evaluation(trial, None, str(error)))
    titles = [quote(table.names[j]) if table.names else j + 1 for j in columns]
    return Reading.of(evaluation, [f"column {title} of {lines}" for title in titles], doubts)


def _table(text: str) -> Table:
    """A log may follow the table, as one may precede it. A row whose fields overflowed is no part of that log."""
    if f"\n{CUT}\n" in text:
        raise InputError("the output is too long to be kept whole; print less")
    table = parse_table(text, Path("the output"))
    while _is_log(table.rows[-1].cells, table):
        table.rows.pop()
    return table


def _is_log(cells: list[str], table: Table) -> bool:
    if any(map(is_number, cells)):
        starts_with_word = cells[0][:1].isalpha() and not is_number(cells[0])
        return len(cells) != table.width and starts_with_word and is_number(table.rows[0].cells[0])
    return len(cells) != table.width or not all(map(is_meant_as_number, cells))
