"""Every evaluation of a run, for a spreadsheet or a script."""

from __future__ import annotations

import csv
import io
import json
import math
import re
from typing import Any

from madsopt.evaluation.saved import SavedRun
from madsopt.problem.columns import ABOUT
from madsopt.problem.layouts import result_words
from madsopt.problem.plain import plain
from madsopt.problem.problem import Problem
from madsopt.problem.progress import Progress
from madsopt.problem.variables import spell
from madsopt.reporting.picks import as_answer
from madsopt.reporting.result import coordinates, strict
from madsopt.reporting.status import status_json

# A spreadsheet runs a cell that starts so. One that expects the other separator starts a cell after each , or ; too.
_FORMULA = re.compile(r"(^|[,;\t])(?=[\s\"]*[-=+@\uff0b\uff0d\uff1d\uff20])")


def export_json(run: SavedRun) -> str:
    history = [strict(_row(run.problem, step)) for step in run.progress]
    return json.dumps(status_json(run) | {"history": history}, allow_nan=False) + "\n"


def export_csv(run: SavedRun, decimal_comma: bool = False) -> str:
    problem, text = run.problem, io.StringIO()
    writer = csv.writer(text, delimiter=";" if decimal_comma else ",")
    titles = _distinct([*problem.variables.names, *problem.outputs.names, "number", *ABOUT])
    titles.insert(0, titles.pop(-len(ABOUT) - 1))
    writer.writerow(_cell(title, decimal_comma) for title in titles)
    for step in run.progress:
        row = _row(problem, step)
        cells = [
            step.number,
            *row["x"],
            *(row["outputs"] or [None] * len(problem.outputs)),
            *(row[key] for key in ABOUT),
        ]
        writer.writerow(_cell(value, decimal_comma) for value in cells)
    return text.getvalue()


def _row(problem: Problem, step: Progress) -> dict[str, Any]:
    evaluation, failed = step.evaluation, step.evaluation.values is None
    point = as_answer(problem.outputs, evaluation)
    words = result_words(point.text, point.values, len(problem.outputs))
    outputs = [
        word if math.isnan(value) and word.lower() != "nan" else value
        for value, word in zip(point.values.tolist(), words, strict=True)
    ]
    return {
        "number": step.number,
        "x": coordinates(problem.variables, point.x),
        "outputs": None if failed else outputs,
        "h": None if failed else point.h,
        "status": "failed" if failed else "feasible" if point.feasible else "infeasible",
        "improved": step.improved,
        "origin": evaluation.trial.origin,
        "source": "cheap" if evaluation.trial.cheap else "file" if step.source == "known" else "simulator",
        "seconds": round(evaluation.seconds, 6),
        "ended": round(step.counts.seconds, 6),
        "worker": evaluation.worker,
        "failure": evaluation.failure,
    }


def _cell(value: str | float | None, decimal_comma: bool) -> str:
    if isinstance(value, str):
        return _FORMULA.sub(r"\1'", plain(value))
    if value is None or math.isnan(value):
        return ""
    if value == -math.inf:
        return "'-inf"
    text = str(int(value)) if isinstance(value, int) else spell(value)
    return text.replace(".", ",") if decimal_comma else text


def _distinct(titles: list[str]) -> list[str]:
    """The user's names come first and stay as they are. A later title that is taken gains an underscore."""
    found: dict[str, None] = {}
    for title in titles:
        while title in found:
            title += "_"
        found[title] = None
    return list(found)
