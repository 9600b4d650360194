"""The kinds of value of BB_INPUT_TYPE and FIXED_VARIABLE. Both are vectors, so their lines add up like any other's."""

from __future__ import annotations

import math
from dataclasses import replace
from enum import IntEnum

import numpy as np

from madsopt.problem.arrays import Array
from madsopt.settings.declare import Context, Kind, Words
from madsopt.settings.kinds import expected
from madsopt.settings.vectors import UNDEFINED, has_index, indices, is_index, number_entry, variable, vector_of

AT_START = math.inf
"""Stands in FIXED_VARIABLE for the value that X0 gives."""


class InputType(IntEnum):
    REAL = 0
    INTEGER = 1
    BINARY = 2
    CATEGORICAL = 3


_TYPES: dict[str, float] = {
    **{spelling: kind for kind in InputType for spelling in (kind.name[0], kind.name[:3], kind.name)},
    "CONTINUOUS": InputType.REAL,
    UNDEFINED: math.nan,
}


def input_types() -> Kind[Array]:
    def entry(word: str, index: int, context: Context) -> float:
        if word.upper() not in _TYPES:
            raise expected(f"R, I, B or C for {variable(index, context)}", [word])
        return _TYPES[word.upper()]

    return vector_of("R, I, B or C for each variable", entry)


def fixed_values() -> Kind[Array]:
    def entry(word: str, index: int, context: Context) -> float:
        value = number_entry(word, index, context)
        if math.isinf(value):
            raise expected(f"a finite number for {variable(index, context)}", [word])
        return value

    values = vector_of(
        "a number or - for each variable; or only an index, a range or names, to keep X0's values", entry
    )

    def parse(words: Words, context: Context) -> Array:
        if not _only_variables(words, context):
            return values.parse(words, context)
        held = np.full(context.dimension, np.nan)
        held[list(indices().parse(words, context))] = AT_START
        return held

    return replace(values, parse=parse, amends=lambda words, at: has_index(words, at) or _only_variables(words, at))


def _only_variables(words: Words, context: Context) -> bool:
    lone_index = len(words) == 1 and (words[0].isdecimal() or is_index(words[0], context))
    return lone_index or all(word in context.index_of for word in words)
