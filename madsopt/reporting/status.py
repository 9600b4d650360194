"""How a run stands, from its journal."""

from __future__ import annotations

from datetime import UTC, datetime
from typing import Any, TextIO

from madsopt.evaluation.saved import SavedRun
from madsopt.reporting.bar import seconds_left
from madsopt.reporting.result import as_json
from madsopt.reporting.screen import Screen
from madsopt.reporting.so_far import outcome_so_far, state
from madsopt.reporting.summary import print_line, print_summary
from madsopt.reporting.words import clock, date, reason
from madsopt.settings.sections.display import DisplaySettings
from madsopt.settings.sections.limits import LimitSettings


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
    console = Screen(stream).console
    print_summary(console, run.problem, outcome_so_far(run), DisplaySettings().point_display_limit)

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


def _seconds_idle(run: SavedRun) -> float:
    return max((datetime.now(UTC) - run.updated).total_seconds(), 0.0)


def _seconds_left(run: SavedRun) -> float | None:
    if state(run) != "running":
        return None
    return seconds_left(LimitSettings(max_bb_eval=run.budget), run.counts, _seconds_idle(run))
