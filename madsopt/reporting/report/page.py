"""Puts the report together."""

from __future__ import annotations

from collections.abc import Iterator

import jinja2
import numpy as np

from madsopt.evaluation.saved import SavedRun
from madsopt.problem.plain import plain
from madsopt.problem.progress import Outcome
from madsopt.reporting.report import plots, study_plots
from madsopt.reporting.report.answer import answer_sections
from madsopt.reporting.report.failures import failures_section
from madsopt.reporting.report.parts import Listing, Marked, Plot, Section, Share
from madsopt.reporting.report.sample import Sample
from madsopt.reporting.result import strict
from madsopt.reporting.so_far import outcome_so_far
from madsopt.reporting.tables import Table, findings_tables, front_table
from madsopt.reporting.words import cell, clock, counted, date, number, objective_names, percent, size, title
from madsopt.version import __version__


def render(run: SavedRun) -> str:
    """The page. Every text in it passes through the template's escaping."""
    outcome = outcome_so_far(run)
    with np.errstate(all="ignore"):  # Simulators return infinities, and bounds may be missing.
        sections = list(_sections(run, outcome, Sample.of(run)))
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"percent": percent, "kind": lambda part: type(part).__name__}
    page = templates.get_template("page.html").render(
        name=run.path.name.removesuffix(".journal"),
        about=f"{size(run.problem)}, seed {run.seed}, started {date(run.started)}",
        outcome=outcome,
        headlines=_headlines(run, outcome),
        sections=sections,
        version=__version__,
    )
    return plain(page, lines=True)


def _headlines(run: SavedRun, outcome: Outcome) -> dict[str, str]:
    answer, counts, found = outcome.answer, outcome.counts, {}
    calibrated = bool(answer and "combinations" in answer.figures)  # Its result is a set of values, and no one point.
    if answer and answer.front:
        found["Points on the front"] = str(len(answer.front))
    elif answer and not calibrated:
        found[f"{'Best' if answer.feasible else 'Its'} {objective_names(run.problem.outputs)[0]}"] = number(answer.f)
    if answer and not (answer.feasible or calibrated):
        found = {"Least violation": number(answer.h, 4)} | found
    found |= {title(name): number(value, 5) for name, value in (answer.figures if answer else {}).items()}
    found["Evaluations"] = f"{counts.evaluations} of {run.budget}" if run.budget else str(counts.evaluations)
    if counts.cheap:
        found["Cheap evaluations"] = str(counts.cheap)
    return found | {"Failed": str(counts.failures), "Time": clock(counts.seconds)}


def _sections(run: SavedRun, outcome: Outcome, sample: Sample) -> Iterator[Section]:
    problem, answer, findings = run.problem, outcome.answer, strict(outcome.findings)
    if answer and answer.front:
        plot = Plot(study_plots.front(problem.outputs, answer, sample), "The front, for each pair of objectives")
        yield Section("Front", [plot, front_table(problem, answer)])
    if answer and (spread := findings.pop("outcomes", None)):
        plot = Plot(study_plots.outcomes(objective_names(problem.outputs)[0], spread, answer.f), "The distribution")
        figures = {key: value for key, value in spread.items() if key not in ("values", "weights")}
        yield Section("Outcomes at the answer", [plot, *findings_tables(figures)])
    if rows := findings.pop("calibration", None):
        plot = Plot(study_plots.calibration(rows, findings.get("reliability_threshold")), "Reliability of each value")
        result = findings_tables({key: findings.pop(key, []) for key in ("surviving", "validation")})
        yield Section("Calibration", [*result, plot, *findings_tables({"reliability_of_each_value": rows})])

    if len(sample.x):
        yield Section("Convergence", [Plot(plots.convergence(run, sample), "The objective against evaluations")])
    if answer:
        yield from answer_sections(problem, answer, sample)
    if sample.failed.any():
        yield failures_section(run, sample)
    if searches := findings.pop("searches", None):
        yield _searches(searches)
    if busy := sum(step.evaluation.seconds for step in run.progress if step.source != "known"):
        yield _workers(run, busy)
    listing = Listing("Parameters", "\n".join(run.parameters))
    yield Section("Details", [*findings_tables(findings), *([listing] if run.parameters else [])])


def _searches(searches: list[dict[str, float]]) -> Section:
    total = sum(row["evaluations"] for row in searches) or 1
    rows = [[cell(row[key]) for key in ("search", "evaluations", "improvements")] for row in searches]
    shares = [("Share of evaluations", [Share(row["evaluations"] / total) for row in searches])]
    if all(row["gain"] is not None for row in searches):
        shares.append(("Share of gain", [Share(row["gain"]) for row in searches]))
    return Section("Searches", [Marked(Table("", ["Search", "Evaluations", "Improvements"], rows), shares)])


def _workers(run: SavedRun, busy: float) -> Section:
    seconds = [step.evaluation.seconds for step in run.progress if step.source != "known"]
    share = min(busy / (run.workers * run.counts.seconds), 1.0) if run.counts.seconds else 1.0
    text = (
        f"{counted(run.workers, 'worker')}, busy {percent(share)} of the time. The median evaluation took "
        f"{number(float(np.median(seconds)), 3)} s and the longest {number(max(seconds), 3)} s."
    )
    return Section("Workers", [text, Plot(plots.workers(run), "When each worker was busy")])
