"""What ``madsopt check`` shows."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TextIO

import numpy as np

from madsopt.arrays import Array
from madsopt.evaluation.simulator.printed import sources_of
from madsopt.evaluation.simulator.program import Call, last_lines
from madsopt.io.text import decode, escape_controls
from madsopt.problem.formulas import Undefined
from madsopt.problem.outputs import Role
from madsopt.problem.proposer import Answer, Evaluation, Trial
from madsopt.problem.variables import Variables
from madsopt.reporting.answer import outputs_table
from madsopt.reporting.formatting import aim, between, clock, counted, label, number, size
from madsopt.reporting.result import ResultTable
from madsopt.reporting.summary import Screen, print_table, print_text
from madsopt.settings.settings import Settings

SHOWN_LINES = 20
SHOWN_ROWS = 60
_ROLES = {
    Role.OBJ: "objective (OBJ)",
    Role.PB: "constraint (PB)",
    Role.EB: "hard constraint (EB)",
    Role.EQPB: "equality (EQPB)",
    Role.CNT_EVAL: "whether it is counted (CNT_EVAL)",
    Role.STAT_SUM: "summed over the run (STAT_SUM)",
    Role.STAT_AVG: "averaged over the run (STAT_AVG)",
    Role.EXTRA_O: "recorded (EXTRA_O)",
}

log = logging.getLogger(__name__)


class CheckReport:
    def __init__(self, settings: Settings, stream: TextIO) -> None:
        self._settings, self._console = settings, Screen(stream).console

    def problem(self, start: Array | None) -> None:
        problem = self._settings.problem
        variables, outputs = problem.variables, problem.outputs
        starts = [""] * len(variables) if start is None else [number(value) for value in start]
        self._say(f"The problem has {size(problem)}.", "bold")
        parts = _parts_in_a_study(self._settings)
        rows = [
            [
                escape_controls(name),
                parts.get(i) or _kind(variables, i),
                between(variables.lower[i], variables.upper[i]) or "none",
                starts[i],
            ]
            for i, name in enumerate(variables.names)
        ]
        self._table(ResultTable("", ["Variable", "Kind", "Bounds", "Start"], rows))
        rows = [
            [label(outputs, j), "known constraint" if item.known else _ROLES[item.role], aim(item)]
            for j, item in enumerate(outputs.items)
        ]
        rows += [[name, "vector", ""] for name in outputs.declared() if name.endswith("]")]
        self._table(ResultTable("", ["Output", "Role", "Aim"], rows))
        if outputs.data:
            self._say("")
        for name, column in list(outputs.data.items())[:SHOWN_ROWS]:
            self._say(f"{name} = {_in_brief(column)}")
        templates = self._settings.simulator.bb_template if start is not None else ()
        with suppress(Undefined):  # The evaluation of the start will say why.
            if rows := [[text, number(v)] for each in templates for text, v in each.values(np.asarray(start)).items()]:
                self._table(ResultTable("", ["In a template", "Start"], rows))
        if (options := self._settings.uncertainty).uncertain:
            self._say(f"\nEach design is judged by {options.risk_measure} over {options.realisations} realisations.")

    def trying(self, trial: Trial) -> None:
        self._say(f"\nEvaluating the starting point with {'SURROGATE_EXE' if trial.cheap else 'BB_EXE'}.", "bold")

    def tried(self, recipe: str, call: Call, seconds: float) -> Evaluation:
        evaluation, outputs = call.evaluations[0], self._settings.problem.outputs
        status = "" if call.ended.status is None else f", with exit status {call.ended.status}"
        self._say(f"Command: {recipe}\nIt took {_duration(seconds)}{status}.")
        for name, stream in (("Standard output", call.ended.stdout), ("Standard error", call.ended.stderr)):
            text = last_lines(stream, SHOWN_LINES, 120 * SHOWN_LINES)
            self._say(f"{name} ended with:\n{text}" if text else f"{name} was empty.")
        if evaluation.values is None:
            self._say(f"\nThe evaluation failed: {evaluation.failure}.", "bold red")
            self._say("Its input is kept, so the command above replays it.")
        else:
            read = Answer(evaluation.trial.x, evaluation.values, math.nan, math.nan, False)
            self._table(replace(outputs_table(outputs, read, {}, "Value"), title="It was read as:"))
        if evaluation.values is not None or evaluation.given:
            sources = call.sources or sources_of(decode(call.ended.stdout), outputs)
            self._say("")
            for name, source in list(zip(outputs.simulated_names, sources, strict=False))[:SHOWN_ROWS]:
                self._say(f"{name} is from {source}")
            for vector, values in list(zip(outputs.vectors, evaluation.vectors, strict=False))[:SHOWN_ROWS]:
                self._say(f"{vector.name} = {_in_brief(values)}")
        for doubt in evaluation.details.splitlines() if evaluation.values is not None else ():
            log.warning("%s", doubt)
        return replace(evaluation, seconds=seconds)

    def verdict(self, evaluations: Sequence[Evaluation]) -> None:
        outputs = self._settings.problem.outputs
        if any(evaluation.details for evaluation in evaluations):
            self._say("\nThe values were read, but may not be the ones that you mean; see the warnings.", "bold yellow")
        else:
            self._say("\nThe parameter file and the simulator agree.", "bold green")
        for first in evaluations[:1]:
            assert first.values is not None
            if outputs.violation(outputs.constraints(first.values)) > outputs.h_min:
                self._say("The starting point is not feasible; the run will look for one that is.")
            self._say(self._estimate(first.seconds))

    def _estimate(self, seconds: float) -> str:
        limits, workers = self._settings.limits, self._settings.simulator.workers
        budget = limits.max_bb_eval or limits.max_eval or self._settings.ego.lh_eval or self._settings.ego.sobol_eval
        evaluations = budget or 100 * int(self._settings.problem.variables.free.sum())
        if self._settings.uncertainty.uncertain and not (limits.max_bb_eval or limits.max_eval):
            evaluations = (budget or evaluations // 4) * self._settings.uncertainty.realisations
        length = _duration(seconds * math.ceil(evaluations / workers))
        estimate = f"{counted(evaluations, 'evaluation')} on {counted(workers, 'worker')} would take about {length}."
        if limits.max_time:
            return f"{estimate} MAX_TIME ends the run after {_duration(limits.max_time)}."
        return estimate if budget else f"There is no budget (MAX_BB_EVAL). As a guide, {estimate}"

    def _table(self, table: ResultTable) -> None:
        self._console.print()
        print_table(self._console, table, SHOWN_ROWS)

    def _say(self, text: str, style: str = "") -> None:
        print_text(self._console, escape_controls(text, lines=True), style)


def _parts_in_a_study(settings: Settings) -> dict[int, str]:
    if settings.calibration.on:
        lists = enumerate(settings.calibration.values(settings.problem.variables))
        return {i: " ".join(["one of", *map(number, values)]) for i, values in lists if len(values) > 1}
    options = settings.uncertainty
    return dict.fromkeys(options.uncertain, "uncertain") | dict.fromkeys(options.recourse, "recourse")


def _kind(variables: Variables, i: int) -> str:
    step = variables.granularity[i]
    if not variables.free[i]:
        return "fixed"
    if variables.categorical[i]:
        return "categorical"
    kind = "real" if step == 0 else "integer" if step == 1 else f"steps of {number(step)}"
    return f"{kind}, periodic" if variables.periodic[i] else kind


def _in_brief(values: Array) -> str:
    shown = list(map(number, values)) if len(values) <= 6 else [*map(number, values[:3]), "...", number(values[-1])]
    extremes = f", from {number(values.min())} to {number(values.max())}" if len(values) > 6 else ""
    return f"( {' '.join(shown)} ): {counted(len(values), 'value')}{extremes}"


def _duration(seconds: float) -> str:
    return f"{seconds:.2g} s" if seconds < 60 else clock(seconds)
