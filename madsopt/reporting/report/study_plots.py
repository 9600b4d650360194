"""The plots of particular studies: a front, a distribution of outcomes, a calibration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from madsopt.problem.outputs import Outputs, Role
from madsopt.problem.proposer import Answer
from madsopt.reporting.report import canvas
from madsopt.reporting.report.canvas import BLUE, GREY, INK, RED, dots, drawable, label, panels, picture
from madsopt.reporting.report.sample import Sample
from madsopt.reporting.words import aim, cell

MOST_OBJECTIVES = 5
MOST_PANELS = 30


@picture
def front(outputs: Outputs, answer: Answer, sample: Sample) -> Figure:
    """Each pair of objectives, over the range of the front."""
    names, points = outputs.names, drawable([point.values for point in answer.front])
    pairs = list(combinations(outputs.columns(Role.OBJ)[:MOST_OBJECTIVES], 2))
    figure, all_axes = panels(len(pairs), 3.8 if len(pairs) == 1 else 3.0)
    for axes, (a, b) in zip(all_axes, pairs, strict=True):
        dots(axes, points[:, a], points[:, b], BLUE, "front", markersize=5, alpha=1, zorder=3)
        if len(points) > 1:
            axes.margins(0.1)
            axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
        dots(axes, sample.values[sample.feasible, a], sample.values[sample.feasible, b], GREY, "other feasible points")
        axes.set_xlabel(f"{label(names[a])} ({aim(outputs.items[a])})")
        axes.set_ylabel(f"{label(names[b])} ({aim(outputs.items[b])})")
    canvas.legend(figure)
    return figure


@picture
def outcomes(name: str, distribution: Mapping[str, Any], f: float) -> Figure:
    """A histogram and the cumulative distribution. A realisation that failed is in neither, so that may end below 1."""
    values = drawable(distribution["values"])
    weights = np.array(distribution.get("weights") or np.ones(len(values)), dtype=float)
    order = np.argsort(values)[: np.isfinite(values).sum()]
    values, weights = values[order], weights[order] / weights.sum()

    figure, (histogram, cumulative) = panels(2, 2.9)
    if len(values):
        bins = int(np.clip(2 * np.sqrt(len(values)), 8, 40))
        margin = 1e-9 * np.abs(values).max() or 1.0  # Values that are all but equal still need room for the bins.
        span = (values[0] - margin, values[-1] + margin)
        histogram.hist(values, bins, range=span, weights=weights, color=BLUE, rwidth=0.92)
        cumulative.step([values[0], *values], [0, *np.cumsum(weights)], where="post", color=BLUE)
    for axes, title in ((histogram, "probability"), (cumulative, "probability of this value or less")):
        axes.axvline(float(drawable(f)), color=INK, linestyle="--", linewidth=1.2, label="risk measure")
        axes.set(title=title, xlabel=label(name))
        axes.yaxis.set_major_formatter(PercentFormatter(1.0))
    canvas.legend(figure)
    return figure


@picture
def calibration(rows: Sequence[Mapping[str, Any]], threshold: float | None) -> Figure:
    """The reliability of each value with its interval: a panel for each parameter, and for each output if given."""
    groups: dict[str, list[Mapping[str, Any]]] = {}
    for row in rows:
        title = " on ".join(label(cell(row[key])) for key in ("parameter", "output") if row.get(key) is not None)
        groups.setdefault(title, []).append(row)

    figure, all_axes = panels(min(len(groups), MOST_PANELS), 2.2)
    for axes, (title, group) in zip(all_axes, groups.items(), strict=False):
        middle, low, high = (drawable([row.get(key) for row in group]) for key in ("reliability", "low", "high"))
        places, kept = np.arange(len(group)), np.array([bool(row["kept"]) for row in group])
        for chosen, colour, name, marker in ((kept, BLUE, "kept", "o"), (~kept, RED, "rejected", "X")):
            axes.vlines(places[chosen], low[chosen], high[chosen], color=colour, linewidth=1.4)
            dots(axes, places[chosen], middle[chosen], colour, name, markersize=6.5, alpha=1, marker=marker)
        if threshold is not None:
            axes.axhline(threshold, color=INK, linestyle="--", linewidth=0.9, label="threshold")
        ticks = places[:: -(-len(group) // 7)]
        axes.set_xticks(ticks, [label(cell(group[i]["value"]))[:8] for i in ticks])
        axes.set(title=title, xlim=(-0.5, len(group) - 0.5), ylim=(-0.05, 1.05))
        axes.yaxis.set_major_formatter(PercentFormatter(1.0, decimals=0))
    canvas.legend(figure)
    return figure
