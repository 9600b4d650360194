"""Views of a run from its journal: its outcome so far, its status, and an export of every evaluation."""

from __future__ import annotations

import csv
import io
import json
import logging
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, TextIO

import numpy as np

from madsopt.arrays import strict
from madsopt.evaluation.saved import SavedRun
from madsopt.evaluation.simulator.folders import folder_of
from madsopt.io.columns import ABOUT, distinct
from madsopt.io.layouts import scalar_words
from madsopt.io.text import escape_controls
from madsopt.problem.outputs import Outputs
from madsopt.problem.proposer import Answer, Evaluation, Outcome, Progress, Stop
from madsopt.problem.residuals import Residuals
from madsopt.problem.variables import format_number
from madsopt.reporting.display import seconds_left
from madsopt.reporting.formatting import clock, date, reason
from madsopt.reporting.progress import as_answer, status_of
from madsopt.reporting.result import as_json, coordinates
from madsopt.reporting.summary import Screen, print_line, print_summary, print_text
from madsopt.settings.sections.display import DisplaySettings
from madsopt.settings.sections.run import LimitSettings

State = Literal["running", "ended", "unfinished"]

_STOPS = {
    "running": Stop("RUNNING", "The run is going on."),
    "unfinished": Stop("UNFINISHED", "The run has not ended, but nothing is running it; --resume continues it."),
}


def state(run: SavedRun) -> State:
    return "ended" if run.outcome else "running" if run.active else "unfinished"


def outcome_so_far(run: SavedRun) -> Outcome:
    """A method gives its findings only at the end. Until then, the evaluations tell part of them."""
    if outcome := run.outcome:
        findings = outcome.findings
        if is_search(run) and "outlook" not in findings:  # One from an earlier release has no analysis.
            run = from_one_reference(run)
            findings = {**_analysis(run, run.answer), **findings}
        return replace(outcome, findings=findings, folder=_best_folder(run))
    paid = [step for step in run.progress if step.source != "known" and not step.evaluation.trial.cheap]
    used = Counter(step.evaluation.trial.origin for step in paid)
    improved = Counter(step.evaluation.trial.origin for step in paid if step.improved)
    searches = [
        {"search": origin, "evaluations": count, "improvements": improved[origin], "gain": None}
        for origin, count in used.items()
    ]
    run = from_one_reference(run)
    answer = run.answer and replace(run.answer, front=_front(run))
    findings = {"searches": searches, **_analysis(run, answer)}
    return Outcome(_STOPS[state(run)], run.counts, answer, findings, (run.path,), run.number, _best_folder(run))


def _has(run: SavedRun, *keywords: str) -> bool:
    return any(line.partition(" ")[0] in keywords for line in run.parameters)


def _is_of_evaluations(run: SavedRun) -> bool:
    """In a study of uncertainty or a calibration, the answer is not the result of one point."""
    is_calibration = bool(run.answer and "combinations" in run.answer.figures)
    return not (is_calibration or _has(run, "UNCERTAIN_VARIABLE", "SCENARIO_FILE"))


def is_search(run: SavedRun) -> bool:
    """Whether its evaluations are those of a search for its answer."""
    return _is_of_evaluations(run) and not _has(run, "LH_EVAL", "SOBOL_EVAL")


def residuals_of(run: SavedRun) -> Residuals | None:
    """If the run is a fit."""
    return Residuals.of(run.problem.outputs) if _is_of_evaluations(run) else None


def usable_steps(run: SavedRun) -> list[Progress]:
    """Those of the true simulator, if it has any, that today's bounds and known constraints allow."""
    true, problem = [step for step in run.progress if not step.evaluation.trial.cheap], run.problem
    points = ((step, step.evaluation.trial.x) for step in true or run.progress)
    return [
        replace(step, evaluation=replace(step.evaluation, trial=replace(step.evaluation.trial, cheap=False)))
        for step, x in points
        if (problem.variables.lower <= x).all() and (x <= problem.variables.upper).all() and problem.meets_known(x)
    ]


def _analysis(run: SavedRun, answer: Answer | None) -> dict[str, Any]:
    from madsopt.studies.analysed import analysis

    steps = usable_steps(run)
    answers = [*(step.answer for step in steps[:-1]), answer] if steps else []
    return analysis(run.problem, residuals_of(run), is_search(run), [step.evaluation for step in steps], answers)


def _best_folder(run: SavedRun) -> Path | None:
    answer = run.answer
    is_one = answer and len(run.problem.outputs.signs) == 1 and not answer.figures and _is_of_evaluations(run)
    return folder_of(next((s.evaluation for s in run.progress if is_one and s.number == run.number), None), run.path)


def _entrants(run: SavedRun) -> dict[int, Answer]:
    """The points that have been on a front, by their place in the progress. Each changed the answer when it came."""
    steps = enumerate(run.progress)
    points = {k: as_answer(run.problem.outputs, step.evaluation) for k, step in steps if step.improved}
    return {k: point for k, point in points.items() if point.feasible}


def from_one_reference(run: SavedRun) -> SavedRun:
    """With every past hypervolume measured from the last reference. A recorded one also grows when that moves.

    The run is left as it is unless its evaluations give its last hypervolume again. They do not if the answer is an
    estimate, if a stand-in has left the front, or if the user chose the reference, which then never moved.
    """
    from madsopt.subsolvers.acquisition import default_reference, new_hypervolume

    if not run.answer or run.answer.reference is not None:  # A journal keeps no reference, so this one is measured.
        return run
    if not ("hypervolume" in run.answer.figures and (entrants := _entrants(run))):
        return run
    f = run.problem.outputs.objectives(np.array([point.values for point in entrants.values()]))
    reference, volume = default_reference(f.max(axis=0), np.ptp(f, axis=0)), new_hypervolume(f.shape[1])
    progress, objectives, figures = [], dict(zip(entrants, f, strict=True)), {}
    for k, step in enumerate(run.progress):
        if k in objectives:
            volume.add(objectives[k])
            figures = {"hypervolume": volume.volume(reference)}
        progress.append(replace(step, answer=step.answer and replace(step.answer, figures=figures)))
    if not math.isclose(figures["hypervolume"], run.answer.figures["hypervolume"]):
        return run
    return replace(run, progress=tuple(progress), answer=replace(run.answer, reference=reference))


def _front(run: SavedRun) -> tuple[Answer, ...]:
    """An answer that is an estimate from many evaluations has a front that only its method knows."""
    outputs, answer = run.problem.outputs, run.answer
    if len(outputs.signs) < 2 or not answer or answer.figures.keys() - {"hypervolume"}:
        return ()
    points = list(_entrants(run).values())
    if not any(np.array_equal(p.x, answer.x) and np.array_equal(p.values, answer.values, True) for p in points):
        return ()
    f = np.array([outputs.objectives(point.values) for point in points])
    return tuple(p for p, own in zip(points, f, strict=True) if not ((f <= own).all(1) & (f < own).any(1)).any())


def status_json(run: SavedRun) -> dict[str, Any]:
    """What ``run --json`` would print now, and how the run stands."""
    return as_json(run.problem, outcome_so_far(run)) | {
        "state": state(run),
        "budget": run.budget,
        "pending": len(run.running),
        "seconds_left": _seconds_left(run),
        "started": run.started.isoformat(timespec="seconds"),
        "updated": run.updated.isoformat(timespec="seconds"),
    }


def print_status(run: SavedRun, stream: TextIO) -> None:
    console, outcome = Screen(stream).console, outcome_so_far(run)
    print_summary(console, run.problem, outcome, DisplaySettings().point_display_limit)

    left = _seconds_left(run)
    failure = next((step.evaluation for step in reversed(run.progress) if step.evaluation.values is None), None)
    lines = {
        "State": state(run),
        "Started": date(run.started),
        "Last written": f"{date(run.updated)}, {clock(_seconds_idle(run))} ago",
        "Budget used": run.budget and f"{run.counts.evaluations} of {run.budget}",
        "Pending evaluations": len(run.running),
        "Time left": left is not None and f"{clock(left)}, if the budget is spent at this pace",
        "Last failure": failure and reason(failure),
    }
    console.print()
    for label, value in lines.items():
        if value:
            print_line(console, label, str(value))
    for warning in outcome.findings.get("warnings", ()):
        print_text(console, f"Warning: {escape_controls(str(warning))}", "yellow")


def _seconds_idle(run: SavedRun) -> float:
    return max((datetime.now(UTC) - run.updated).total_seconds(), 0.0)


def _seconds_left(run: SavedRun) -> float | None:
    if state(run) != "running":
        return None
    return seconds_left(LimitSettings(max_bb_eval=run.budget), run.counts, _seconds_idle(run))


# A spreadsheet runs a cell that starts so. One that expects the other separator starts a cell after each , or ; too.
_FORMULA = re.compile(r"(^|[,;\t])(?=[\s\"]*[-=+@\uff0b\uff0d\uff1d\uff20])")


MAX_COLUMNS = 16_384
"""Of Excel and LibreOffice."""

log = logging.getLogger(__name__)


def export_json(run: SavedRun) -> str:
    history = [strict(_row(run, step)) for step in run.progress]
    return json.dumps(status_json(run) | {"history": history}, allow_nan=False) + "\n"


def export_csv(run: SavedRun, decimal_comma: bool = False) -> str:
    problem, text = run.problem, io.StringIO()
    writer = csv.writer(text, delimiter=";" if decimal_comma else ",")
    outputs, formulas = problem.outputs, problem.outputs.names[len(problem.outputs.scalars) :]
    vectors = zip(*(step.evaluation.vectors for step in run.progress if step.evaluation.vectors), strict=True)
    longest = [max(each, key=len) for each in vectors]
    if len(problem.variables) + len(outputs) + sum(map(len, longest)) + len(ABOUT) >= MAX_COLUMNS:
        log.info("The vectors are left out, since no spreadsheet has so many columns; --format json has them.")
        longest = [np.empty(0)] * len(longest)
    titles = distinct([*problem.variables.names, *outputs.number_names(longest), *formulas, "number", *ABOUT])
    titles.insert(0, titles.pop(-len(ABOUT) - 1))
    writer.writerow(_cell(title, decimal_comma) for title in titles)
    for step in run.progress:
        row = _row(run, step, [len(each) for each in outputs.filled(longest)])
        cells = [
            step.number,
            *row["x"],
            *(row["outputs"] or [None] * (len(titles) - len(row["x"]) - len(formulas) - len(ABOUT) - 1)),
            *((row.get("formulas") or {}).get(name) for name in formulas),
            *(row[key] for key in ABOUT),
        ]
        writer.writerow(_cell(value, decimal_comma) for value in cells)
    return text.getvalue()


def _given(outputs: Outputs, evaluation: Evaluation, lengths: Sequence[int]) -> list[Any] | None:
    """What the simulator gave, with text where it gave that. Vectors are cut or padded to any ``lengths``."""
    if (values := evaluation.given.scalars if evaluation.given else evaluation.values) is None:
        return None
    words = zip(values.tolist(), scalar_words(outputs, evaluation.text, values), strict=True)
    scalars = [word if math.isnan(value) and word.lower() != "nan" else value for value, word in words]
    vectors = [each.tolist() for each in outputs.filled(evaluation.vectors)]
    for vector, length in zip(vectors, lengths, strict=False):
        vector[:] = vector[:length] + [None] * (length - len(vector))
    return outputs.in_order(scalars, vectors)


def _row(run: SavedRun, step: Progress, lengths: Sequence[int] = ()) -> dict[str, Any]:
    problem = run.problem
    evaluation, failed, outputs = step.evaluation, step.evaluation.values is None, problem.outputs
    point = as_answer(outputs, evaluation)
    return {
        "number": step.number,
        "x": coordinates(problem.variables, point.x),
        "outputs": _given(outputs, evaluation, lengths),
        **({} if outputs.is_plain else {"formulas": None if failed else outputs.formula_values(point.values)}),
        "h": None if failed else point.h,
        "status": status_of(problem, evaluation, point),
        "improved": step.improved,
        "origin": evaluation.trial.origin,
        "source": "cheap" if evaluation.trial.cheap else "file" if step.source == "known" else "simulator",
        "seconds": round(evaluation.seconds, 6),
        "ended": round(step.counts.seconds, 6),
        "worker": evaluation.worker,
        "failure": evaluation.failure,
        "folder": evaluation.folder if folder_of(evaluation, run.path) else "",
    }


def _cell(value: str | float | None, decimal_comma: bool) -> str:
    if isinstance(value, str):
        return _FORMULA.sub(r"\1'", escape_controls(value))
    if value is None or math.isnan(value):
        return ""
    if value == -math.inf:
        return "'-inf"
    text = str(int(value)) if isinstance(value, int) else format_number(value)
    return text.replace(".", ",") if decimal_comma else text
