"""Keywords: the simulator."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from madsopt.settings.declare import Section, keyword
from madsopt.settings.kinds import (
    boolean,
    count,
    duration,
    path,
    words,
)


@dataclass(frozen=True, eq=False)
class SimulatorSettings(Section):
    """The simulator."""

    bb_exe: tuple[str, ...] = keyword(words("a command"), (), "The command that evaluates the points of an input file.")
    bb_redirection: bool = keyword(boolean(), True, "Read results from standard output; if no, from INPUT.output.")
    bb_max_block_size: int = keyword(count(least=1), 1, "The most points in one input file.")
    bb_timeout: float | None = keyword(duration(), None, "Kill an evaluation that takes longer, and fail its point.")
    tmp_dir: Path | None = keyword(path("the name of a folder"), None, "Where input files are written.")
    nb_threads_parallel_eval: int = keyword(
        count(least=-1), 1, "How many evaluations run at once; below 1, one per core."
    )
