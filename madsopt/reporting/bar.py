"""The line under the progress table: how far the run has come, and how long it has left."""

from __future__ import annotations

import time

from rich.console import RenderableType
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from madsopt.problem.progress import Counts
from madsopt.reporting.words import clock, counted
from madsopt.settings.sections.limits import LimitSettings


def seconds_left(limits: LimitSettings, counts: Counts, since: float = 0.0) -> float | None:
    """Until the first budget runs out at the pace so far, ``since`` seconds after the counts were taken."""
    left = [counts.seconds * (1 / share - 1) for share in _shares_of_budgets(limits, counts) if share > 0]
    if limits.max_time:
        left.append(limits.max_time - counts.seconds)
    return max(min(left) - since, 0.0) if left else None


def _shares_of_budgets(limits: LimitSettings, counts: Counts) -> list[float]:
    budgets = ((counts.evaluations, limits.max_bb_eval), (counts.points + counts.cache_hits, limits.max_eval))
    return [used / budget for used, budget in budgets if budget]


class Bar:
    """Drawn several times a second, so that the clocks run while a slow simulator does."""

    def __init__(self, limits: LimitSettings) -> None:
        self._limits = limits
        self.update(Counts())

    def update(self, counts: Counts) -> None:
        self._latest = counts, time.monotonic()  # One assignment, since another thread draws.

    def __rich__(self) -> RenderableType:
        (counts, then), limits = self._latest, self._limits
        since = time.monotonic() - then
        shares = _shares_of_budgets(limits, counts)
        if limits.max_time:
            shares.append((counts.seconds + since) / limits.max_time)

        budget = limits.max_bb_eval
        parts = [f"{counts.evaluations}/{budget} evaluations" if budget else counted(counts.evaluations, "evaluation")]
        if counts.failures:
            parts.append(f"{counts.failures} failed")
        parts.append(f"{clock(counts.seconds + since)} gone")
        if (left := seconds_left(limits, counts, since)) is not None:
            parts.append(f"{clock(left)} left")

        line = Table.grid(padding=(0, 1))
        line.add_row(
            ProgressBar(1.0 if shares else None, max(shares, default=0.0), width=16, complete_style="green"),
            Text(", ".join(parts), no_wrap=True),
        )
        return line
