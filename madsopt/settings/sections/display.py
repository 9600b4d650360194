"""Keywords: progress and result files."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from madsopt.settings.declare import Context, Findings, Kind, Mistake, Notice, Section, Words, keyword
from madsopt.settings.kinds import boolean, custom, expected, limit, output_path
from madsopt.settings.stats_fields import DEFAULT_FIELDS, Field, doubts, read_fields

if TYPE_CHECKING:
    from madsopt.settings.settings import Settings

_DEGREES = {"NO_DISPLAY": 0, "MINIMAL_DISPLAY": 1, "NORMAL_DISPLAY": 2, "FULL_DISPLAY": 3}
_DEGREE_FORM = "a digit from 0 to 5"


@dataclass(frozen=True)
class ResultFile:
    path: Path
    relative: bool
    """Whether it was written as a relative path. NOMAD puts the seed only in those."""
    fields: tuple[Field, ...] = ()

    def with_seed(self, seed: int) -> Path:
        if not self.relative or self.path.stem.endswith(str(seed)):
            return self.path
        return self.path.with_name(f"{self.path.stem}.{seed}{self.path.suffix}")


def _degree(words: Words, _: Context) -> int:
    """NOMAD 3 also takes a word, or four digits of which the first is the general degree."""
    text = " ".join(words).upper()
    if text in _DEGREES:
        return _DEGREES[text]
    if len(text) not in (1, 4) or not set(text) <= set("012345"):
        raise expected(_DEGREE_FORM, words)
    return int(text[0])


def _file(words: Words, context: Context) -> ResultFile:
    return ResultFile(output_path().parse(words, context), not os.path.isabs(os.path.expanduser(words[0])))


def _file_and_fields(words: Words, context: Context) -> ResultFile:
    return replace(_file(words[:1], context), fields=read_fields(words[1:], context) or DEFAULT_FIELDS)


_FILE = Kind("a file name", _file, one_word=True)


@dataclass(frozen=True, eq=False)
class DisplaySettings(Section):
    """Progress and result files."""

    display_degree: int = keyword(
        custom(_DEGREE_FORM, _degree), 2, "How much is shown: 0 nothing, 1 the summary, 2 or more the progress too."
    )
    display_stats: tuple[Field, ...] = keyword(
        custom("fields such as BBE ( SOL ) %.4eOBJ", read_fields),
        (),
        "The fields of each line of progress. A word that is not a field is printed as it is.",
        default_text="a table on a terminal, otherwise BBE OBJ",
    )
    display_all_eval: bool = keyword(
        boolean(), False, "Give a line of progress to every evaluation that did not fail, and not only to improvements."
    )
    display_unsuccessful: bool = keyword(boolean(), False, "As DISPLAY_ALL_EVAL, but it obeys DISPLAY_INFEASIBLE.")
    display_infeasible: bool = keyword(boolean(), True, "Give lines of progress to infeasible points too.")
    display_failed: bool = keyword(boolean(), False, "Give a line of progress to each failed evaluation.")
    display_header: int | None = keyword(limit(), 40, "Repeat the titles after this many lines; 0 shows none.")
    point_display_limit: int | None = keyword(
        limit(least=1), 20, "The most rows in each table of the summary. The line with the best point is never cut."
    )
    stats_file: ResultFile | None = keyword(
        custom("a file name, then fields as in DISPLAY_STATS", _file_and_fields),
        None,
        "A file for the lines of progress. Its fields are BBE OBJ unless others follow the name.",
    )
    history_file: ResultFile | None = keyword(
        _FILE, None, "A file with a line for each evaluation: the coordinates, then the outputs."
    )
    solution_file: ResultFile | None = keyword(
        _FILE, None, "A file with the best feasible point, or a line for each point of the front, as in HISTORY_FILE."
    )
    solution_file_final: bool = keyword(boolean(), False, "Write SOLUTION_FILE at the end, not at each improvement.")
    solution_file_feas_only: bool = keyword(
        boolean(), True, "If no, SOLUTION_FILE holds the best infeasible point until a feasible one is found."
    )
    eval_stats_file: ResultFile | None = keyword(_FILE, None, "A file for the run's counters, written at its end.")
    add_seed_to_file_names: bool = keyword(
        boolean(),
        True,
        "Write history.txt as history.SEED.txt. As in NOMAD, this applies to relative names of STATS_FILE, "
        "HISTORY_FILE and EVAL_STATS_FILE, and to SOLUTION_FILE only if HISTORY_FILE is set too.",
    )

    def paths(self, seed: int) -> dict[str, Path]:
        """Where each result file that was asked for is written, by its keyword."""
        files = {
            "HISTORY_FILE": self.history_file,
            "STATS_FILE": self.stats_file,
            "SOLUTION_FILE": self.solution_file,
            "EVAL_STATS_FILE": self.eval_stats_file,
        }
        seeded = set(files) if self.add_seed_to_file_names else set()
        if not self.history_file:
            seeded.discard("SOLUTION_FILE")
        return {name: file.with_seed(seed) if name in seeded else file.path for name, file in files.items() if file}

    def check(self, settings: Settings) -> Findings:
        yield from (Notice("DISPLAY_STATS", doubt) for doubt in doubts(self.display_stats))
        if self.stats_file:
            yield from (Notice("STATS_FILE", doubt) for doubt in doubts(self.stats_file.fields))

        uses = {os.path.realpath(settings.file): "the parameter file"} if settings.file else {}
        for name, path in {"CACHE_FILE": settings.storage.cache_file, **self.paths(settings.general.seed)}.items():
            if path and (use := uses.setdefault(os.path.realpath(path), name)) != name:
                yield Mistake(name, f"{path} is {use} too; give it a name of its own")
