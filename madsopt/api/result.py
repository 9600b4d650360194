"""The result of a run as scipy's users expect it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from madsopt.problem.problem import Problem
from madsopt.problem.progress import STATUS_CODES, Counts, Outcome
from madsopt.problem.proposer import Answer


def final_result(problem: Problem, outcome: Outcome) -> OptimizeResult:
    result = result_so_far(problem, outcome.answer, outcome.counts)
    remark = {"failed": "No evaluation was usable. ", "infeasible": "No feasible point was found. "}
    result.update(
        success=outcome.status == "feasible",
        status=STATUS_CODES[outcome.status],
        message=remark.get(outcome.status, "") + outcome.stop.sentence,
        stop_keyword=outcome.stop.keyword,
    )
    return OptimizeResult({**outcome.findings, **result})


def result_so_far(problem: Problem, answer: Answer | None, counts: Counts) -> OptimizeResult:
    """Until an evaluation is usable, the point and its values are NaN."""
    if answer is None:
        answer = Answer(
            np.full(len(problem.variables), np.nan), np.full(len(problem.outputs), np.nan), math.nan, math.nan, False
        )
    result = OptimizeResult(_point(answer), nfev=counts.evaluations, failures=counts.failures, **answer.figures)
    if counts.cheap:
        result["cheap_evaluations"] = counts.cheap
    if answer.front:
        result["front"] = [OptimizeResult(_point(point)) for point in answer.front]
    return result


def _point(answer: Answer) -> dict[str, Any]:
    point = {"x": answer.x.copy(), "fun": float(answer.f), "h": float(answer.h)}
    return point | {"feasible": bool(answer.feasible), "outputs": answer.values.copy()}
