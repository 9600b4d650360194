"""Reads the table that a simulator printed, and compares it with the observations."""

from __future__ import annotations

from pathlib import Path

from madsopt.evaluation.gate import judge
from madsopt.problem.cells import is_number
from madsopt.problem.errors import InputError
from madsopt.problem.evaluation import Evaluation, Trial
from madsopt.problem.observations import distance, series
from madsopt.problem.outputs import Outputs
from madsopt.problem.tables import parse_table


def compare_results(text: str, trial: Trial, outputs: Outputs) -> Evaluation:
    try:
        table = parse_table(text, Path("the output"))
        while not any(map(is_number, table.rows[-1].cells)):  # A log may follow the table, as one may precede it.
            table.rows.pop()
        columns = series(table, outputs.names, gaps=False)
        return judge(trial, list(map(distance, columns, outputs.items)), outputs)
    except InputError as error:
        return Evaluation(trial, None, str(error))
