"""The observers that the settings ask for."""

from __future__ import annotations

from typing import TextIO

from madsopt.problem.progress import Observer
from madsopt.reporting.files import CacheFile, EvalStatsFile, HistoryFile, SolutionFile, StatsFile
from madsopt.settings.settings import Settings

_WRITERS = {
    "HISTORY_FILE": HistoryFile,
    "STATS_FILE": StatsFile,
    "SOLUTION_FILE": SolutionFile,
    "EVAL_STATS_FILE": EvalStatsFile,
}


def observers(settings: Settings, screen: TextIO | None) -> list[Observer]:
    """The result files, and then the display, whose summary names the files that the others wrote."""
    paths = settings.display.paths(settings.general.seed)
    found: list[Observer] = [_WRITERS[keyword](settings, path) for keyword, path in paths.items()]
    if settings.storage.cache_file:
        found.append(CacheFile(settings, settings.storage.cache_file))
    if screen is not None and settings.display.display_degree > 0:
        from madsopt.reporting.display import Display  # A silent run need not wait for rich to load.

        found.append(Display(settings, screen))
    return found
