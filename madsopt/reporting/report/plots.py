"""The plots of any run: convergence, failures and workers."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from madsopt.evaluation.saved import SavedRun
from madsopt.problem.arrays import Array
from madsopt.problem.outputs import Role
from madsopt.problem.proposer import Answer
from madsopt.reporting.report import canvas
from madsopt.reporting.report.canvas import BLUE, GREY, INK, ORANGE, RED, dots, drawable, label, panels, picture
from madsopt.reporting.report.clusters import Split
from madsopt.reporting.report.sample import Sample
from madsopt.reporting.words import objective_names

_FAILED = {"marker": "x", "markersize": 4.5, "markeredgewidth": 1.1, "alpha": 0.8}
_TIME_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))


@picture
def convergence(run: SavedRun, sample: Sample) -> Figure:
    """The objective of each evaluation and of the answer, and beside it the measure that shows late gains."""
    steps = [(step.counts.spent, step.answer) for step in run.progress if step.improved and step.answer]
    steps += [(run.counts.spent, run.answer)] if run.answer else []
    spent, answers = np.array([count for count, _ in steps]), [answer for _, answer in steps]
    best = drawable([answer.f if answer.feasible else np.nan for answer in answers])
    name, measure, logarithmic = _measure(answers, best)

    figure, (left, *right) = panels(2 if np.isfinite(measure).sum() > 1 else 1, 3.1)
    left.set_title(label(objective_names(run.problem.outputs)[0]))
    _objectives(left, sample, sample.values[:, run.problem.outputs.columns(Role.OBJ)[0]], best)
    if np.isfinite(best).any() and len(run.problem.outputs.columns(Role.OBJ)) == 1:
        left.step(spent, best, where="post", color=INK, linewidth=1.6, label="best so far")
    for axes in right:
        axes.sharex(left)
        axes.set_title(name)
        axes.step(spent, measure, where="post", color=INK, linewidth=1.6)
        if logarithmic:
            canvas.log_scale(axes)
    for axes in figure.axes:
        axes.set_xlabel("evaluations")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    canvas.legend(figure)
    return figure


def _measure(answers: Sequence[Answer], best: Array) -> tuple[str, Array, bool]:
    for name in ("hypervolume", "combinations"):
        if any(name in answer.figures for answer in answers):
            return name, drawable([answer.figures.get(name, np.nan) for answer in answers]), False
    if np.isfinite(best).any():
        name, distance = "gap to the final best", np.abs(best - best[np.isfinite(best)][-1])
    else:
        name, distance = "least violation", drawable([answer.h for answer in answers])
    return name, np.where(distance > 0, distance, np.nan), True


def _objectives(axes: Axes, sample: Sample, f: Array, best: Array) -> None:
    """A few wild values would flatten all the rest, so the axis leaves them out."""
    infeasible = ~sample.feasible & ~sample.failed
    dots(axes, sample.spent[infeasible], f[infeasible], ORANGE, "infeasible")
    dots(axes, sample.spent[sample.feasible], f[sample.feasible], BLUE, "feasible")
    failed = sample.spent[sample.failed]
    dots(axes, failed, np.full(len(failed), 0.98), RED, "failed", transform=axes.get_xaxis_transform(), **_FAILED)

    f, best = f[np.isfinite(drawable(f))], best[np.isfinite(best)]
    if len(f) >= 10:
        low, high = np.quantile(f, [0.1, 0.9], method="nearest")
        usual = np.concatenate([f[(f >= 2 * low - high) & (f <= 2 * high - low)], best[len(best) // 10 :]])
        if margin := 0.07 * np.ptp(usual):
            axes.set_ylim(usual.min() - margin, usual.max() + margin)
    elif not len(f):
        axes.set_yticks([])


@picture
def failures(names: Sequence[str], sample: Sample, variables: Sequence[int], regions: Sequence[Split]) -> Figure:
    """The points, seen along each pair of these variables, and the edges of the regions where they fail."""
    pairs: list[tuple[int, int | None]] = list(combinations(variables, 2)) or [(variables[0], None)]
    figure, all_axes = panels(len(pairs), 3.0)
    for axes, (across, up) in zip(all_axes, pairs, strict=True):
        x, y = sample.x[:, across], sample.spent if up is None else sample.x[:, up]
        dots(axes, x[~sample.failed], y[~sample.failed], BLUE, "evaluated")
        dots(axes, x[sample.failed], y[sample.failed], RED, "failed", **_FAILED)
        axes.set(xlabel=label(names[across]), ylabel="evaluations" if up is None else label(names[up]))
        axes.locator_params(nbins=5)
        for region in regions:
            if draw := {across: axes.axvline, up: axes.axhline}.get(region.variable):
                draw(region.value, color=RED, linewidth=0.8, linestyle="--")
    canvas.legend(figure)
    return figure


@picture
def workers(run: SavedRun) -> Figure:
    """A bar for each call of the simulator, in its worker's lane."""
    unit, seconds = next((pair for pair in _TIME_UNITS if run.counts.seconds >= 3 * pair[1]), _TIME_UNITS[-1])
    calls = {step.counts.calls: step for step in run.progress if step.source != "known"}.values()
    lanes = max(run.workers, *(step.evaluation.worker + 1 for step in calls))
    figure, (axes,) = panels(1, min(0.75 + 0.22 * lanes, 4.0))

    bars: dict[tuple[str, str], list[list[tuple[float, float]]]] = {}
    for step in calls:
        evaluation, end = step.evaluation, step.counts.seconds / seconds
        start, lane = end - evaluation.seconds * step.block_size / seconds, evaluation.worker
        usable = ("cheap simulator", GREY) if evaluation.trial.cheap else ("evaluated", BLUE)
        corners = [(start, lane - 0.36), (start, lane + 0.36), (end, lane + 0.36), (end, lane - 0.36)]
        bars.setdefault(("failed", RED) if evaluation.values is None else usable, []).append(corners)
    for (name, colour), shapes in bars.items():
        many = len(calls) > canvas.MOST_SHAPES
        axes.add_collection(PolyCollection(shapes, facecolors=colour, linewidths=0, label=name, rasterized=many))

    axes.set(xlim=(0, run.counts.seconds / seconds), ylim=(lanes - 0.5, -0.5), xlabel=unit, ylabel="worker")
    axes.yaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    axes.grid(visible=False)
    canvas.legend(figure)
    return figure
