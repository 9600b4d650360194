"""The kinds of value that describe outputs: roles, names and constraints. Nothing here is evaluated as code."""

from __future__ import annotations

import math
import re
from collections import Counter
from dataclasses import dataclass
from operator import add

from madsopt.problem.errors import InputError
from madsopt.problem.outputs import Role
from madsopt.problem.text import quote, to_number
from madsopt.settings.declare import Context, Kind, Words
from madsopt.settings.kinds import bare, expected, suggestion

ROLES = {
    **Role.__members__,
    **dict.fromkeys(("CSTR", "PEB", "F"), Role.PB),
    **dict.fromkeys(("NOTHING", "-", "BBO_UNDEFINED"), Role.EXTRA_O),
}
_NAME = re.compile(r"[^\W\d][\w.]{0,99}")
_RELATION = re.compile(r"(<=|>=|==|=<|=>|[<>=\u2264\u2265])")
_CONSTRAINT = "a name and its limits, as in 'gain >= 75', '45 <= phase <= 90' or 'drift = 0'"


@dataclass(frozen=True)
class Limit:
    """One line of CONSTRAINT. It has a role only if it is an equality or names one."""

    name: str
    low: float = -math.inf
    high: float = math.inf
    role: Role | None = None


def output_types(most: int) -> Kind[tuple[Role, ...]]:
    form = f"one of {', '.join(Role.__members__)} for each output"

    def role(word: str) -> Role:
        name = word.upper().removesuffix("-R")  # The suffix is for DiscoMADS.
        if name not in ROLES:
            raise expected(form, [word], suggestion(word, ROLES))
        return ROLES[name]

    return Kind(form, lambda words, _: tuple(map(role, _at_most(most, words))), bracketed=True)


def name_list(most: int) -> Kind[tuple[str, ...]]:
    form = "names made of letters, digits, _ and ., each starting with a letter"

    def parse(words: Words, _: Context) -> tuple[str, ...]:
        names = _at_most(most, words)
        for name, times in Counter(names).items():
            if not _is_name(name):
                raise expected(form, [name])
            if times > 1:
                raise InputError(f"the name {quote(name)} is given twice")
        return tuple(names)

    return Kind(form, parse, bracketed=True)


def constraints() -> Kind[tuple[Limit, ...]]:
    return Kind(_CONSTRAINT, lambda words, _: (_limit(words),), add, amends=lambda words, context: True)


def _limit(words: Words) -> Limit:
    parts = _RELATION.sub(r" \1 ", " ".join(words)).split()
    role = Role[parts.pop().upper()] if len(parts) in (4, 6) and parts[-1].upper() in ("PB", "EB") else None
    terms = [word if (number := to_number(word)) is None else number for word in parts[::2]]
    sense = "".join({_sense(word) for word in parts[1::2]}) if len(parts) % 2 else "?"
    if sense == ">":
        sense, terms = "<", terms[::-1]
    match sense, terms:
        case "<", [str(name), float(high)]:
            limit = Limit(name, high=high, role=role)
        case "<", [float(low), str(name)]:
            limit = Limit(name, low=low, role=role)
        case "<", [float(low), str(name), float(high)]:
            limit = Limit(name, low, high, role)
        case "=", [str(name), float(target)] | [float(target), str(name)]:
            limit = Limit(name, target, target, role)
        case _:
            raise expected(_CONSTRAINT, words)
    if not _is_name(limit.name):
        raise expected(_CONSTRAINT, words, "; arithmetic belongs in the simulator")
    if not (limit.low <= limit.high and (math.isfinite(limit.low) or math.isfinite(limit.high))):
        raise InputError(f"{quote(' '.join(words))} needs a finite limit, and the lower must not exceed the upper")
    return limit


def _sense(word: str) -> str:
    """``<``, ``>`` or ``=``, and ``?`` for what is no relation. A simulator's digits cannot tell < from <=."""
    if not _RELATION.fullmatch(word):
        return "?"
    return "<" if {"<", "\u2264"} & set(word) else ">" if {">", "\u2265"} & set(word) else "="


def _is_name(word: str) -> bool:
    return bool(_NAME.fullmatch(word)) and to_number(word) is None


def _at_most(most: int, words: Words) -> list[str]:
    entries = bare(words)
    if not 1 <= len(entries) <= most:
        raise InputError(f"expected from 1 to {most} entries, found {len(entries)}")
    return entries
