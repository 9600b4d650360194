"""The fields of DISPLAY_STATS and STATS_FILE."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches

from madsopt.problem.errors import InputError
from madsopt.problem.text import quote
from madsopt.settings.declare import Context, Words
from madsopt.settings.kinds import split_brackets

NAMES = frozenset({
    "BBE", "EVAL", "OBJ", "CONS_H", "H_MAX", "SOL", "VAR", "BBO", "TIME", "ITER_NUM", "TAG", "BLK_EVA", "BLK_SIZE",
    "CACHE_HITS", "CACHE_SIZE", "MESH_SIZE", "FRAME_SIZE", "MESH_INDEX", "FRAME_CENTER", "DIRECTION", "GEN_STEP",
    "SUCCESS_TYPE", "FEAS_BBE", "INF_BBE", "REL_SUCC", "SIM_BBE", "SURROGATE_EVAL", "THREAD_NUM", "STAT_SUM",
    "STAT_AVG",
})  # fmt: skip
UNCOUNTED = frozenset({"LAP", "MODEL_EVAL", "PHASE_ONE_SUCC", "THREAD_ALGO", "TOTAL_MODEL_EVAL"})
"""NOMAD's counters of its own internals. They keep their column, and hold 0."""
_ALIASES = {"DELTA_M": "MESH_SIZE", "ALGO_BBE": "BBE", "SGTE": "SURROGATE_EVAL"} | dict.fromkeys(
    ("DELTA_F", "DELTA_P", "POLL_SIZE"), "FRAME_SIZE"
)
_FORMAT = r"%(?P<width>\d{0,2})(?:\.(?P<decimals>\d{1,2}))?(?P<letter>[eEfgGdi]??)"
_FIELD = re.compile(
    rf"(?:{_FORMAT})?(?i:VAR(?P<index>\d{{1,9}})|(?P<name>{'|'.join(sorted({*NAMES, *UNCOUNTED, *_ALIASES}))}))", re.A
)


@dataclass(frozen=True)
class Field:
    word: str
    """As it was written."""
    name: str = ""
    """Empty for a word that is printed as it is."""
    index: int = 0
    """Which coordinate VAR shows."""
    width: int = 0
    decimals: int = 6
    letter: str = ""
    """The conversion of a format such as ``%.2e``; empty if there is no format."""


DEFAULT_FIELDS = (Field("BBE", "BBE"), Field("OBJ", "OBJ"))


def read_fields(words: Words, context: Context) -> tuple[Field, ...]:
    joined: list[str] = []
    for word in split_brackets(words):
        if word.isdecimal() and joined and joined[-1].upper().endswith("VAR"):  # NOMAD 3 allows ``VAR 2``.
            word = joined.pop() + word
        joined.append(word)
    return tuple(_field(word, context) for word in joined)


def doubts(fields: tuple[Field, ...]) -> Iterator[str]:
    """What will not be printed as the user probably meant."""
    absent = NAMES - {field.name for field in fields}
    for field in fields:
        if field.name in UNCOUNTED:
            yield f"{field.name} has no counterpart here, and is printed as 0"
        elif not field.name and (inside := absent.intersection(re.findall("[A-Z_]+", field.word))):
            yield f"{quote(field.word)} is printed as it is; for the value of {min(inside)}, put spaces around it"
        elif not field.name and re.match(r"%[-+.\d]", field.word):
            yield f"{quote(field.word)} is printed as it is; a format is joined to its field, as in %.2fOBJ"
        elif not field.name and (near := get_close_matches(field.word[:80].upper(), NAMES, n=1, cutoff=0.8)):
            yield f"{quote(field.word)} is printed as it is; did you mean the field {near[0]}?"


def _field(word: str, context: Context) -> Field:
    match = _FIELD.fullmatch(word)
    if not match or (match["name"] or "").upper() == "VAR":
        return Field(word)
    name, index = (match["name"] or "VAR").upper(), int(match["index"] or 0)
    if name == "VAR" and index >= context.dimension:
        raise InputError(f"{quote(word)} names no variable; indices run from 0 to {context.dimension - 1}")
    letter = (match["letter"] or "f") if word.startswith("%") else ""
    return Field(word, _ALIASES.get(name, name), index, int(match["width"] or 0), int(match["decimals"] or 6), letter)
