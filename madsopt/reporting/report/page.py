"""The sections of a report, and the page that its template makes of them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice, takewhile
from typing import Any

import jinja2
import numpy as np

from madsopt.arrays import strict
from madsopt.evaluation.saved import SavedRun
from madsopt.evaluation.simulator.folders import name_of
from madsopt.io.text import escape_controls
from madsopt.postoptimal.analysis import slices
from madsopt.problem import Problem
from madsopt.problem.outputs import Role
from madsopt.problem.proposer import Answer, Evaluation, Outcome
from madsopt.reporting.answer import (
    SHOWN,
    Findings,
    alternatives_table,
    front_table,
    is_violated,
    limits_table,
    outputs_table,
    ranges_table,
    state_of,
    variables_table,
)
from madsopt.reporting.fit import correlations, fit_figures
from madsopt.reporting.formatting import (
    CONSTRAINTS,
    cell,
    clock,
    counted,
    date,
    number,
    objective_names,
    percent,
    reason,
    size,
    title,
)
from madsopt.reporting.report import plots
from madsopt.reporting.report.analysis import Influence, RunData, influence, is_widespread, regions, splits
from madsopt.reporting.report.series import series_of
from madsopt.reporting.result import ResultTable, findings_tables, is_telling
from madsopt.reporting.saved import from_one_reference, is_search, outcome_so_far, residuals_of, usable_steps
from madsopt.version import __version__


@dataclass(frozen=True)
class Gauge:
    """Places between a variable's bounds, from 0 to 1: the answer's, and the ends of what was explored."""

    at: float
    first: float
    last: float


@dataclass(frozen=True)
class Share:
    share: float


@dataclass(frozen=True)
class Plot:
    address: str
    description: str


@dataclass(frozen=True)
class Listing:
    """Text whose lines are kept, shown on request."""

    title: str
    text: str


@dataclass(frozen=True)
class BarTable:
    """A table with further columns that are drawn and not written."""

    table: ResultTable
    columns: Sequence[tuple[str, Sequence[Gauge | Share | None]]]


Part = str | ResultTable | BarTable | Plot | Listing
"""A string is a paragraph."""


@dataclass(frozen=True)
class PageSection:
    title: str
    parts: Sequence[Part]

    @classmethod
    def of(cls, tables: Iterator[ResultTable]) -> PageSection:
        """Of one table, whose title it takes. It is empty if there is none."""
        table = next(tables, None)
        return cls(table.title, [replace(table, title="")]) if table else cls("", [])


TRUSTED_FIT = 0.5
MAX_EXPLAINED = 5


def answer_sections(run: SavedRun, answer: Answer, findings: Findings, sample: RunData) -> Iterator[PageSection]:
    problem = run.problem
    yield _best_point(problem, answer, findings, sample)
    yield PageSection.of(limits_table(problem, answer, findings))
    ranges = PageSection.of(ranges_table(problem, answer, findings))
    evaluations = [step.evaluation for step in usable_steps(run)] if "ranges" in findings and is_search(run) else []
    if found := slices(problem, evaluations, answer) if evaluations else []:
        text = (
            "Each plot moves one variable and holds the others. The bands are a model's margins of error. The green "
            "stretch is the range within which the objective is less than 1% worse and the constraints hold."
            + f" Only {plots.MAX_SLICES} of the {len(found)} variables are drawn."
            * (len(found) > plots.MAX_SLICES)
        )
        plot = Plot(
            plots.slices(problem, answer, found[: plots.MAX_SLICES], findings["ranges"]), "Slices at the answer"
        )
        ranges = PageSection(ranges.title or "Along each variable", [*ranges.parts, plot, text])
    yield ranges
    yield PageSection.of(alternatives_table(problem, findings))


def _best_point(problem: Problem, answer: Answer, findings: Findings, sample: RunData) -> PageSection:
    variables, outputs, explored = problem.variables, problem.outputs, np.vstack([sample.x, answer.x])
    places = (np.array([answer.x, explored.min(axis=0), explored.max(axis=0)]) - variables.lower) / (
        variables.upper - variables.lower
    )
    bounded = variables.free & np.isfinite(variables.upper - variables.lower)
    gauges = [Gauge(*np.clip(column, 0, 1)) if ok else None for column, ok in zip(places.T, bounded, strict=True)]
    inputs, results = variables_table(problem, answer, findings), outputs_table(outputs, answer, findings)
    usable = sample.values[~sample.failed]
    violated = [
        Share(is_violated(outputs, item, usable[:, j]).sum() / max(len(usable), 1))
        if item.role in CONSTRAINTS
        else None
        for j, item in enumerate(outputs.items)
        if not np.isnan(answer.values[j])
    ]
    return PageSection(
        "Best point" if answer.feasible else "Least infeasible point",
        [
            BarTable(inputs, [("Between its bounds (shaded: explored)", gauges)]) if bounded.any() else inputs,
            BarTable(results, [("Evaluations that violated it", violated)]) if any(violated) else results,
        ],
    )


def _influences(problem: Problem, answer: Answer, findings: Findings, sample: RunData) -> PageSection:
    title, outputs, names = "Which variables mattered", problem.outputs, problem.outputs.names
    binding = [j for j in outputs.columns(*CONSTRAINTS).tolist() if state_of(outputs, j, answer, findings)]
    columns = [*outputs.columns(Role.OBJ), *([] if answer.front else binding)][:MAX_EXPLAINED]
    found = {names[j]: influence(sample.x, sample.values[:, j]) for j in columns}
    trusted: dict[str, Influence] = {name: one for name, one in found.items() if one and one.fit >= TRUSTED_FIT}
    if not trusted:
        return PageSection(title, ["The evaluations are too few, or too irregular, to tell."])

    order = [i for i in np.argsort(-next(iter(trusted.values())).shares, kind="stable") if problem.variables.free[i]]
    fits = ", ".join(f"{one.fit:.2f} for {name}" for name, one in trusted.items())
    untold = ", ".join(name for name in found if name not in trusted)
    return PageSection(
        title,
        [
            "Each variable's share of the variation over the points evaluated, according to a model fitted to them "
            f"(cross-validated R² {fits})." + f" No model explains {untold}." * bool(untold),
            BarTable(
                ResultTable("", ["Variable"], [[problem.variables.names[i]] for i in order]),
                [(name, [Share(one.shares[i]) for i in order]) for name, one in trusted.items()],
            ),
        ],
    )


MAX_REASONS = 8
MAX_REGIONS = 3
_NUMBER = re.compile(r"(?<!status )(?<![\d.])[-+]?\d[\d.]*(e[-+]?\d+)?")


def failures_section(run: SavedRun, sample: RunData) -> PageSection:
    variables, found = run.problem.variables, islice(regions(sample.x, sample.failed), MAX_REGIONS)
    clear = list(takewhile(lambda split: is_widespread(split, sample.x, sample.failed), found))
    suspects = list(dict.fromkeys(split.variable for split in (*clear, *splits(sample.x, sample.failed))))[:3]
    sentences = [f"{sample.failed.sum()} of {counted(len(sample.failed), 'evaluation')} failed."]
    sentences += [
        f"{'Of the rest, where' if i else 'Where'} {variables.names[split.variable]} is {number(split.value, 4)} or "
        f"{'more' if split.above else 'less'}, {split.failures} of {split.points} failed "
        f"({percent(split.failures / split.points)}), against {percent(split.elsewhere)} elsewhere."
        for i, split in enumerate(clear)
    ]
    if suspects and not clear:
        sentences.append("No single variable clearly parts them from the rest.")
    plot = [Plot(plots.failures(variables.names, sample, suspects, clear), "Where they failed")] if suspects else []

    kinds = _kinds(run)
    rows = [[str(len(kind)), reason(kind[0])] for kind in kinds[:MAX_REASONS]]
    if rest := sum(map(len, kinds[MAX_REASONS:])):
        rows.append([str(rest), "other reasons"])
    first = kinds[0][0]
    example = f"( {' '.join(variables.formatted(first.trial.x))} )\n{first.failure}\n{first.details}".strip()
    reasons = ResultTable("", ["Failures", "Reason, as first given"], rows)
    return PageSection("Failures", [" ".join(sentences), *plot, reasons, Listing("One of them in full", example)])


def _kinds(run: SavedRun) -> list[list[Evaluation]]:
    """Failures whose reasons differ only in a number, other than the exit status, are one kind. Commonest first."""
    kinds: dict[str, list[Evaluation]] = {}
    for evaluation in (step.evaluation for step in run.progress):
        if evaluation.values is None and not evaluation.trial.cheap:
            kinds.setdefault(_NUMBER.sub("#", reason(evaluation)), []).append(evaluation)
    return sorted(kinds.values(), key=len, reverse=True)


def render(run: SavedRun) -> str:
    """The page. Every text in it passes through the template's escaping."""
    run = from_one_reference(run)
    outcome = outcome_so_far(run)
    with np.errstate(all="ignore"):  # Simulators return infinities, and bounds may be missing.
        sections = list(_sections(run, outcome, RunData.of(run)))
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
        folder=outcome.folder and name_of(outcome.folder, run.path.absolute().parent),
        headlines=_headlines(run, outcome),
        sections=sections,
        version=__version__,
    )
    return escape_controls(page, lines=True)


def _headlines(run: SavedRun, outcome: Outcome) -> dict[str, str]:
    answer, counts, found = outcome.answer, outcome.counts, {}
    calibrated = bool(answer and "combinations" in answer.figures)  # Its result is a set of values, and no one point.
    if answer and answer.front:
        found["Points on the front"] = str(len(answer.front))
    elif answer and not calibrated:
        found[f"{'Best' if answer.feasible else 'Its'} {objective_names(run.problem.outputs)[0]}"] = number(answer.f)
        if (start := outcome.findings.get("start")) and start["f"] is not None:
            found["At the start" + ", not feasible" * (start["h"] != 0)] = number(start["f"])
    if answer and not (answer.feasible or calibrated):
        found = {"Least violation": number(answer.h, 4)} | found
    found |= {title(name): number(value, 5) for name, value in (answer.figures if answer else {}).items()}
    found["Evaluations"] = f"{counts.evaluations} of {run.budget}" if run.budget else str(counts.evaluations)
    if counts.cheap:
        found["Cheap evaluations"] = str(counts.cheap)
    return found | ({"Failed": str(counts.failures)} if counts.failures else {}) | {"Time": clock(counts.seconds)}


def _sections(run: SavedRun, outcome: Outcome, sample: RunData) -> Iterator[PageSection]:
    problem, answer, findings = run.problem, outcome.answer, strict(outcome.findings)
    findings.pop("warnings", None)  # They are in the header.
    if answer and answer.front:
        plot = Plot(plots.front(problem.outputs, answer, sample), "The front, for each pair of objectives")
        yield PageSection("Front", [plot, front_table(problem, answer)])
    if rows := findings.pop("calibration", None):
        plot = Plot(plots.calibration(rows, findings.get("reliability_threshold")), "Reliability of each value")
        result = findings_tables({key: findings.pop(key, []) for key in ("surviving", "validation")})
        yield PageSection("Calibration", [*result, plot, *findings_tables({"reliability_of_each_value": rows})])

    shown = {key: findings.pop(key) for key in SHOWN if key in findings}
    if answer and not answer.front:
        best, *others = answer_sections(run, answer, shown, sample)
        yield from (best, _fit_section(run, answer, shown.get("fit")), *others)
    if answer and (spread := findings.pop("outcomes", None)):
        plot = Plot(plots.outcomes(objective_names(problem.outputs)[0], spread, answer.f), "The distribution")
        figures = {key: value for key, value in spread.items() if key not in ("values", "weights")}
        yield PageSection("Outcomes at the answer", [plot, *findings_tables(figures)])

    if len(sample.x):
        yield PageSection("Convergence", [Plot(plots.convergence(run, sample), "The objective against evaluations")])
    if answer:
        yield _influences(problem, answer, shown, sample)
    if sample.failed.any():
        yield failures_section(run, sample)
    if is_telling(searches := findings.pop("searches", ())):
        yield _searches(searches)
    if run.workers > 1 and (busy := sum(step.evaluation.seconds for step in run.progress if step.source != "known")):
        yield _workers(run, busy)
    listing = Listing("Parameters", "\n".join(run.parameters))
    yield PageSection("Details", [*findings_tables(findings), *([listing] if run.parameters else [])])


def _fit_section(run: SavedRun, answer: Answer, fit: Mapping[str, Any] | None) -> PageSection:
    """It is empty unless the run is a fit."""
    problem, residuals, parts = run.problem, residuals_of(run), list[Part]()
    if series := series_of(problem.outputs, residuals, answer) if residuals else []:
        parts.append(Plot(plots.fit(series[: plots.MAX_SERIES]), "Measured and fitted values, and the residuals"))
        parts.append(
            "The residuals are as the formula states them. A pattern in them means that the model misses something."
            + f" Only {plots.MAX_SERIES} of the {len(series)} series are drawn." * (len(series) > plots.MAX_SERIES)
        )
    if fit:
        parts += [fit_figures(fit), *correlations(problem.variables.names, fit)]
    return PageSection("Fit", parts)


def _searches(searches: list[dict[str, float]]) -> PageSection:
    total = sum(row["evaluations"] for row in searches) or 1
    rows = [[cell(row[key]) for key in ("search", "evaluations", "improvements")] for row in searches]
    shares = [("Share of evaluations", [Share(row["evaluations"] / total) for row in searches])]
    if all(row["gain"] is not None for row in searches):
        shares.append(("Share of gain", [Share(row["gain"]) for row in searches]))
    return PageSection("Searches", [BarTable(ResultTable("", ["Search", "Evaluations", "Improvements"], rows), shares)])


def _workers(run: SavedRun, busy: float) -> PageSection:
    seconds = [step.evaluation.seconds for step in run.progress if step.source != "known"]
    share = min(busy / (run.workers * run.counts.seconds), 1.0) if run.counts.seconds else 1.0
    text = (
        f"{counted(run.workers, 'worker')}, busy {percent(share)} of the time. The median evaluation took "
        f"{number(float(np.median(seconds)), 3)} s and the longest {number(max(seconds), 3)} s."
    )
    return PageSection("Workers", [text, Plot(plots.workers(run), "When each worker was busy")])
