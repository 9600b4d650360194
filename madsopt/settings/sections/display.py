"""Keywords: progress and result files."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from madsopt.settings.declare import Section, keyword
from madsopt.settings.kinds import (
    boolean,
    count,
    output_path,
    words,
)


@dataclass(frozen=True, eq=False)
class DisplaySettings(Section):
    """Progress and result files."""

    display_degree: int = keyword(count(), 2, "How much is shown: 0 nothing, 1 the summary, 2 progress too.")
    display_stats: tuple[str, ...] = keyword(words(), (), "The fields of each line of progress.")
    display_all_eval: bool = keyword(boolean(), False, "Show every evaluation, and not only the improvements.")
    stats_file: tuple[str, ...] = keyword(words(), (), "A file of progress lines: its name, then its fields.")
    history_file: Path | None = keyword(output_path(), None, "A file with one line for each evaluation.")
    solution_file: Path | None = keyword(output_path(), None, "A file with the best feasible point.")
    add_seed_to_file_names: bool = keyword(boolean(), True, "Put the seed before the extension of result files.")
