"""NOMAD's keywords that are another way to set ours, with other values. A plain second name is an ``also``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum

from madsopt.problem.text import to_number
from madsopt.settings.declare import Words
from madsopt.settings.kinds import SWITCH, expected


class Force(IntEnum):
    """How a setting fares against another line of the same file."""

    YIELDS = -1
    EQUAL = 0
    PREVAILS = 1


Meaning = Iterator[tuple[str, str, Force]]
"""Keywords, with their values."""


@dataclass(frozen=True)
class Shorthand:
    help: str
    expand: Callable[[Words], Meaning]


def _model_search(words: Words) -> Meaning:
    value = " ".join(words).upper()
    if value == "SGTELIB":
        yield "SGTELIB_MODEL_SEARCH", "yes", Force.EQUAL
        yield "QUAD_MODEL_SEARCH", "no", Force.YIELDS
    elif value in ("QUADRATIC", "QUAD") or SWITCH.get(value):
        yield "QUAD_MODEL_SEARCH", "yes", Force.EQUAL
    elif value in SWITCH:
        yield "QUAD_MODEL_SEARCH", "no", Force.EQUAL
        yield "SGTELIB_MODEL_SEARCH", "no", Force.YIELDS
    else:
        raise expected("yes, no, QUADRATIC or SGTELIB", words)


def _disable(words: Words) -> Meaning:
    for word in words or [""]:
        if word.upper() == "MODELS":
            for keyword in ("QUAD_MODEL_SEARCH", "SGTELIB_MODEL_SEARCH", "MODEL_EVAL_SORT"):
                yield keyword, "no", Force.PREVAILS
        elif word.upper() == "EVAL_SORT":
            yield "EVAL_QUEUE_SORT", "LEXICOGRAPHICAL", Force.PREVAILS
        else:
            raise expected("MODELS or EVAL_SORT", words)


def _vns_search(words: Words) -> Meaning:
    value = " ".join(words).upper()
    if value in SWITCH:
        yield "VNS_MADS_SEARCH", value, Force.EQUAL
    elif (share := to_number(value)) is not None and 0 <= share <= 1:
        yield "VNS_MADS_SEARCH", "yes" if share else "no", Force.EQUAL
        if share:
            yield "VNS_MADS_SEARCH_TRIGGER", value, Force.EQUAL
    else:
        raise expected("yes, no, or a share of the evaluations from 0 to 1", words)


def _variant_of(keyword: str) -> Shorthand:
    """NOMAD wants the plain search off while a variant of it is on. Here one search stands for them all."""

    def expand(words: Words) -> Meaning:
        if (on := SWITCH.get(" ".join(words).upper())) is None:
            raise expected("yes or no", words)
        if on:
            yield keyword, "yes", Force.PREVAILS

    return Shorthand(f"Yes switches on {keyword}.", expand)


SHORTHANDS = {
    "MODEL_SEARCH": Shorthand(
        "QUADRATIC or yes switches on QUAD_MODEL_SEARCH, SGTELIB switches on SGTELIB_MODEL_SEARCH, and no neither.",
        _model_search,
    ),
    "DISABLE": Shorthand(
        "MODELS switches off QUAD_MODEL_SEARCH, SGTELIB_MODEL_SEARCH and MODEL_EVAL_SORT. "
        "EVAL_SORT means EVAL_QUEUE_SORT LEXICOGRAPHICAL.",
        _disable,
    ),
    "VNS_SEARCH": Shorthand("Sets VNS_MADS_SEARCH. A number also sets VNS_MADS_SEARCH_TRIGGER.", _vns_search),
    "VNSMART_MADS_SEARCH": _variant_of("VNS_MADS_SEARCH"),
    "QP_SEARCH": _variant_of("QUAD_MODEL_SEARCH"),
    "QUAD_MODEL_SEARCH_SIMPLE_MADS": _variant_of("QUAD_MODEL_SEARCH"),
    "QUAD_MODEL_SLD_SEARCH": _variant_of("QUAD_MODEL_SEARCH"),
}
