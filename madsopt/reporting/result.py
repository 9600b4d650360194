"""The result of a run as JSON data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from madsopt.problem.arrays import Array
from madsopt.problem.problem import Problem
from madsopt.problem.progress import Outcome
from madsopt.problem.proposer import Answer
from madsopt.problem.variables import Variables


def as_json(problem: Problem, outcome: Outcome) -> dict[str, Any]:
    """What ``--json`` prints. Every run has the keys written out here; figures and findings follow them."""
    answer, counts = outcome.answer, outcome.counts
    result = {
        "status": outcome.status,
        "stop": outcome.stop.sentence,
        "stop_keyword": outcome.stop.keyword,
        **(_point(problem, answer) if answer else dict.fromkeys(("x", "f", "h", "outputs"))),
        "variable_names": problem.variables.names,
        "output_names": problem.outputs.names,
        "evaluations": counts.evaluations,
        "failures": counts.failures,
        "cache_hits": counts.cache_hits,
        "cheap_evaluations": counts.cheap,
        "seconds": round(counts.seconds, 3),
        "files": [str(path) for path in outcome.files],
    }
    if answer and answer.front:
        result["front"] = [_point(problem, point) for point in answer.front]
    for key, value in {**(answer.figures if answer else {}), **outcome.findings}.items():
        result.setdefault(key, value)
    return {key: strict(value) for key, value in result.items()}


def strict(data: Any) -> Any:
    """The data in JSON's own types. JSON has no NaN or infinity, so they become None."""
    if isinstance(data, np.ndarray | np.generic):
        data = data.tolist()
    if isinstance(data, Mapping):
        return {str(key): strict(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [strict(item) for item in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data


def coordinates(variables: Variables, x: Array) -> list[float]:
    """The point, with the value of each integer variable as an ``int``."""
    steps = variables.granularity.tolist()
    return [int(v) if step > 0 and step % 1 == 0 else v for v, step in zip(x.tolist(), steps, strict=True)]


def _point(problem: Problem, answer: Answer) -> dict[str, Any]:
    return {"x": coordinates(problem.variables, answer.x), "f": answer.f, "h": answer.h, "outputs": answer.values}
