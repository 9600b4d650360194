"""Lines of progress in the layout of DISPLAY_STATS and STATS_FILE."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from madsopt.problem.arrays import Array
from madsopt.problem.evaluation import Frame
from madsopt.problem.layouts import result_words
from madsopt.problem.problem import Problem
from madsopt.problem.variables import spell
from madsopt.reporting.entries import Entry
from madsopt.reporting.result import coordinates
from madsopt.reporting.words import is_named, objective_names
from madsopt.settings.stats_fields import UNCOUNTED, Field

_COUNTERS: dict[str, Callable[[Entry], int]] = {
    "BBE": lambda e: e.progress.counts.evaluations,
    "EVAL": lambda e: e.progress.counts.points + e.progress.counts.cache_hits,
    "SIM_BBE": lambda e: e.progress.counts.evaluations + e.tally.known,
    "TAG": lambda e: e.progress.counts.points,
    "TIME": lambda e: int(e.progress.counts.seconds),
    "ITER_NUM": lambda e: frame.iteration if (frame := e.progress.evaluation.trial.frame) else 0,
    "BLK_EVA": lambda e: e.progress.counts.calls,
    "BLK_SIZE": lambda e: e.progress.block_size,
    "CACHE_HITS": lambda e: e.progress.counts.cache_hits,
    "CACHE_SIZE": lambda e: e.progress.counts.points + e.tally.known,
    "FEAS_BBE": lambda e: e.tally.feasible,
    "INF_BBE": lambda e: e.tally.infeasible,
    "REL_SUCC": lambda e: e.tally.improvements,
    "SURROGATE_EVAL": lambda e: e.progress.counts.cheap,
    "THREAD_NUM": lambda e: e.progress.evaluation.worker,
    **dict.fromkeys(UNCOUNTED, lambda _: 0),
}
_NUMBERS: dict[str, Callable[[Entry], list[float]]] = {
    "OBJ": lambda e: e.objectives,
    "CONS_H": lambda e: [e.point.h],
    "H_MAX": lambda e: [frame.h_max if (frame := e.progress.evaluation.trial.frame) else math.inf],
    "STAT_SUM": lambda e: [e.tally.stat_sum],
    "STAT_AVG": lambda e: [e.tally.stat_avg],
}
_FRAME_VECTORS: dict[str, Callable[[Frame, Array], Array]] = {
    "MESH_SIZE": lambda frame, _: frame.mesh_size,
    "FRAME_SIZE": lambda frame, _: frame.frame_size,
    "MESH_INDEX": lambda frame, _: frame.mesh_index,
    "FRAME_CENTER": lambda frame, _: frame.centre,
    "DIRECTION": lambda frame, x: x - frame.centre,
}


def stats_line(problem: Problem, fields: Sequence[Field], entry: Entry) -> str:
    return _join(fields, [" ".join(_words(problem, field, entry)) for field in fields])


def stats_header(problem: Problem, fields: Sequence[Field]) -> str:
    """The names of the fields, or those of the variables and outputs if the user gave any."""
    variables = problem.variables.names
    names = {"SOL": variables, "BBO": problem.outputs.names, "OBJ": objective_names(problem.outputs)}

    def heading(field: Field) -> str:
        if field.name == "VAR":
            return variables[field.index]
        return " ".join(names[field.name]) if field.name in names and is_named(problem) else field.name or field.word

    return _join(fields, [heading(field).rjust(field.width) for field in fields])


def formatted(value: float, field: Field) -> str:
    """Without a format, the number reads back exactly. NOMAD's ``g`` is the shorter of ``f`` and ``e``."""
    if not field.letter or not math.isfinite(value):
        text = str(value) if isinstance(value, int) else spell(value)
    elif field.letter in "di":
        text = str(math.floor(value + 0.5) if value >= 0 else math.ceil(value - 0.5))
    else:
        letters = {"g": "fe", "G": "fE"}.get(field.letter, field.letter)
        text = min((f"{value:.{field.decimals}{letter}}" for letter in letters), key=len)
    return text.rjust(field.width)


def _words(problem: Problem, field: Field, entry: Entry) -> list[str]:
    evaluation, point = entry.progress.evaluation, entry.point
    failed = evaluation.values is None and not entry.progress.improved
    match field.name:
        case "":
            return [field.word]
        case "GEN_STEP":
            return [evaluation.trial.origin]
        case "SUCCESS_TYPE":
            return ["Failed" if failed else "Full success" if entry.progress.improved else "Unsuccessful"]
        case "BBO":
            return result_words(point.text, None if failed else point.values, len(problem.outputs))
        case "SOL":
            numbers = coordinates(problem.variables, point.x)
        case "VAR":
            numbers = [coordinates(problem.variables, point.x)[field.index]]
        case name if name in _COUNTERS:
            return [str(_COUNTERS[name](entry)).rjust(field.width)]
        case name if name in _NUMBERS:
            numbers = _NUMBERS[name](entry)
        case name:
            frame = evaluation.trial.frame
            numbers = _FRAME_VECTORS[name](frame, evaluation.trial.x).tolist() if frame else []
    return [formatted(value, field) for value in numbers]


def _join(fields: Sequence[Field], texts: list[str]) -> str:
    """NOMAD puts a tab before ``(`` and after ``)``, and a space between all else."""
    line, previous = "", ""
    for field, text in zip(fields, texts, strict=True):
        if previous:
            line += "\t" if field.word == "(" or previous == ")" else " "
        line, previous = line + text, field.word
    return line
