"""The section about failures: how many, where and why."""

from __future__ import annotations

import re
from itertools import islice

from madsopt.evaluation.saved import SavedRun
from madsopt.problem.evaluation import Evaluation
from madsopt.reporting.report import plots
from madsopt.reporting.report.clusters import regions, splits
from madsopt.reporting.report.parts import Listing, Plot, Section
from madsopt.reporting.report.sample import Sample
from madsopt.reporting.tables import Table
from madsopt.reporting.words import counted, number, percent, reason

MOST_REASONS = 8
MOST_REGIONS = 3
_NUMBER = re.compile(r"(?<!status )(?<![\d.])[-+]?\d[\d.]*(e[-+]?\d+)?")


def failures_section(run: SavedRun, sample: Sample) -> Section:
    variables, clear = run.problem.variables, list(islice(regions(sample.x, sample.failed), MOST_REGIONS))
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
    rows = [[str(len(kind)), reason(kind[0])] for kind in kinds[:MOST_REASONS]]
    if rest := sum(map(len, kinds[MOST_REASONS:])):
        rows.append([str(rest), "other reasons"])
    first = kinds[0][0]
    example = f"( {' '.join(variables.spell(first.trial.x))} )\n{first.failure}\n{first.details}".strip()
    reasons = Table("", ["Failures", "Reason, as first given"], rows)
    return Section("Failures", [" ".join(sentences), *plot, reasons, Listing("One of them in full", example)])


def _kinds(run: SavedRun) -> list[list[Evaluation]]:
    """Failures whose reasons differ only in a number, other than the exit status, are one kind. Commonest first."""
    kinds: dict[str, list[Evaluation]] = {}
    for evaluation in (step.evaluation for step in run.progress):
        if evaluation.values is None and not evaluation.trial.cheap:
            kinds.setdefault(_NUMBER.sub("#", reason(evaluation)), []).append(evaluation)
    return sorted(kinds.values(), key=len, reverse=True)
