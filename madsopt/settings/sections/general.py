"""Keywords: the seed, and how the file itself is read."""

from __future__ import annotations

import secrets
from dataclasses import dataclass
from pathlib import Path

from madsopt.problem.errors import InputError
from madsopt.settings.declare import Context, Section, Words, keyword
from madsopt.settings.kinds import boolean, count, custom, expected, folder_path

_SEED = "a whole number, or -1 for a new seed each time"
_NOMAD_3_SEEDS = {"DIFF": "-1", "NONE": "0"}
_FRESH_SEEDS = 1_000_000


def _seed(words: Words, context: Context) -> int:
    try:
        seed = count(least=-1).parse([_NOMAD_3_SEEDS.get(word.upper(), word) for word in words], context)
    except InputError:
        raise expected(_SEED, words) from None
    return secrets.randbelow(_FRESH_SEEDS) if seed == -1 else seed


@dataclass(frozen=True, eq=False)
class GeneralSettings(Section):
    """General."""

    seed: int = keyword(custom(_SEED, _seed), 0, "The same seed gives the same run.")
    problem_dir: Path | None = keyword(
        folder_path(), None, "Where the other relative paths start.", default_text="the parameter file's folder"
    )
    reject_unknown_parameters: bool = keyword(boolean(), True, "If no, an unknown keyword only gets a notice.")
