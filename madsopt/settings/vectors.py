"""The kinds of value that range over the variables: one entry for each, or a set of their indices."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable

import numpy as np

from madsopt.problem.arrays import Array
from madsopt.problem.errors import InputError
from madsopt.problem.text import MEGABYTE, quote, read_text, to_number
from madsopt.settings.declare import Context, Kind, Words
from madsopt.settings.kinds import bare, expected, path, suggestion

MOST_POINT_FILE_BYTES = 20 * MEGABYTE
UNDEFINED = "-"
_CLOSER = {"(": ")", "[": "]"}
_RANGE = re.compile(r"([0-9]{1,9})(?:-([0-9]{1,9}))?")

Entries = dict[int, str]
"""The word given for each variable that a line mentions."""


def vector(*, positive: bool = False, relative: bool = False) -> Kind[Array]:
    """One number per variable, NaN where none is given. Lines add up.

    ``positive`` allows no number below 0. With ``relative``, ``r0.1`` is a tenth of the variable's range.
    """
    form = "a number" + " of 0 or more" * positive + " for each variable" + "; r0.1 is a tenth of its range" * relative

    def entry(word: str, index: int, context: Context) -> float:
        if relative and word[0] in "rR" and to_number(word[1:]) is not None:
            return _share_of_range(entry(word[1:], index, context), index, context)
        value = number_entry(word, index, context)
        if positive and (value < 0 or value == math.inf):
            raise expected(f"a finite number of 0 or more for {variable(index, context)}", [word])
        return value

    return vector_of(form, entry)


def vector_of(form: str, entry: Callable[[str, int, Context], float]) -> Kind[Array]:
    """A vector whose entries are read one by one from their word and index."""

    def parse(words: Words, context: Context) -> Array:
        values = np.full(context.dimension, np.nan)
        for index, word in entries(words, context).items():
            values[index] = entry(word, index, context)
        return values

    return Kind(form, parse, overlay, bracketed=True, amends=has_index)


def indices() -> Kind[tuple[int, ...]]:
    """A set of variables in rising order, from indices, ranges such as ``2-4``, names and ``*``."""

    def parse(words: Words, context: Context) -> tuple[int, ...]:
        return tuple(sorted({index for word in set(bare(words)) for index in index_range(word, context)}))

    return Kind("indices from 0, ranges such as 2-4, or names of variables", parse, bracketed=True)


def index_range(word: str, context: Context) -> range:
    """The variables meant by one word: ``3``, ``2-4``, a name, or ``*`` for all."""
    n = context.dimension
    if word == "*":
        return range(n)
    if match := _RANGE.fullmatch(word):
        first, last = int(match[1]), int(match[2] or match[1])
        if first > last:
            raise InputError(f"the range {word} runs backwards; write {last}-{first}")
        if last >= n:
            raise InputError(f"there is no variable {last}: with DIMENSION {n}, indices go from 0 to {n - 1}")
        return range(first, last + 1)
    if word not in context.index_of:
        raise expected("an index from 0, a range such as 2-4 or a name", [word], suggestion(word, context.names))
    index = context.index_of[word]
    return range(index, index + 1)


def entries(words: Words, context: Context) -> Entries:
    """Read ``( a b c )``, ``* a``, ``i a``, ``i-j a``, one value for all, a list without brackets, or a file name."""
    n = context.dimension
    if len(words) == 1 and names_file(words[0], context):
        return _one_each([word for row in rows_of_file(words, context) for word in row], n)
    if is_bracketed(words):
        return _one_each(inside_brackets(words), n)
    parts = listed(re.sub(r"^\*", "* ", " ".join(words)))
    if len(parts) == 1 and parts != ["*"]:
        return dict.fromkeys(range(n), parts[0])
    if len(parts) == 2 and (is_index(parts[0], context) or n != 2):
        return dict.fromkeys(index_range(parts[0], context), parts[1])
    if len(parts) == 2 and parts[0].isdecimal():
        raise InputError(f"there is no variable {parts[0][:20]}; for one value per variable, write them in ( )")
    return _one_each(parts, n)


def is_index(word: str, context: Context) -> bool:
    """Whether a word names variables that exist, or is a range and so cannot be a value."""
    match = _RANGE.fullmatch(word)
    return word == "*" or word in context.index_of or bool(match and (match[2] or int(word) < context.dimension))


def has_index(words: Words, context: Context) -> bool:
    """Whether a line is about some of the variables only: ``2-4 0``."""
    return len(words) == 2 and words[0] != "*" and is_index(words[0], context)


def is_bracketed(words: Words) -> bool:
    return words[0][:1] in _CLOSER


def inside_brackets(words: Words) -> list[str]:
    text = " ".join(words)
    closer = _CLOSER[text[0]]
    if not text.endswith(closer) or re.search(r"[()\[\]]", text[1:-1]):
        raise expected(f"one list that ends with '{closer}' on the same line", words)
    return listed(text[1:-1])


def names_file(word: str, context: Context) -> bool:
    """A lone word that is not a value is a file name if there is such a file, or if it looks like one."""
    if is_bracketed([word]) or word[:1] in ("*", "") or to_number(word.lstrip("rR")) is not None:
        return False
    return bool(re.search(r"\.[A-Za-z]|[/\\]", word)) or _is_file(word, context)


def rows_of_file(words: Words, context: Context) -> list[list[str]]:
    """The entries on each line of a file, whatever brackets, commas and comments surround them."""
    return rows_of(read_text(path().parse(words, context), MOST_POINT_FILE_BYTES))


def rows_of(text: str) -> list[list[str]]:
    lines = (re.sub(r"[()\[\]\"]", " ", line.partition("#")[0]) for line in text.split("\n"))
    return [row for line in lines if (row := listed(line))]


def number_entry(word: str, index: int, context: Context) -> float:
    value = math.nan if word == UNDEFINED else to_number(word)
    if value is None:
        hint = "; write decimals with a point" if to_number(word.replace(",", ".")) is not None else ""
        raise expected(f"a number or - for {variable(index, context)}", [word], hint)
    return value


def variable(index: int, context: Context) -> str:
    """A variable as messages call it."""
    name = context.names[index]
    return f"variable {index}" if name == f"x{index}" else f"variable {quote(name)}"


def overlay(earlier: Array, later: Array) -> Array:
    """A later line has the last word on the entries that it gives: ``* 0`` and then ``3 -1``."""
    return np.where(np.isnan(later), earlier, later)


def listed(text: str) -> list[str]:
    """Split at spaces, commas and semicolons. In ``1,5 2,5`` the commas may be decimal, so they are left to refuse."""
    fields = text.replace(";", " ").split()
    if len(fields) > 1 and not any(field.endswith(",") or field.startswith(",") for field in fields):
        return fields
    return " ".join(fields).replace(",", " ").split()


def _one_each(parts: list[str], n: int) -> Entries:
    if len(parts) != n:
        raise InputError(f"expected {n} values, one for each variable (DIMENSION {n}), found {len(parts)}")
    return dict(enumerate(parts))


def _is_file(word: str, context: Context) -> bool:
    return os.path.isfile(path().parse([word], context))


def _share_of_range(share: float, index: int, context: Context) -> float:
    variables = context.problem.variables
    width = float(variables.upper[index]) - float(variables.lower[index])
    if math.isinf(width):
        raise InputError(f"a size that starts with r is a share of the range, but {variable(index, context)} has none")
    return share * width if width > 0 else math.nan
