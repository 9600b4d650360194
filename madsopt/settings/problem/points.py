"""The grammar of X0, in which one line may hold a point, a file of points, or some coordinates of one point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from operator import add

import numpy as np

from madsopt.problem.arrays import Array
from madsopt.problem.errors import InputError
from madsopt.problem.text import to_number
from madsopt.settings.declare import Context, Kind, Words
from madsopt.settings.problem.point_files import MOST_COORDINATES, read_points
from madsopt.settings.vectors import (
    has_index,
    is_bracketed,
    is_index,
    names_file,
    overlay,
    vector,
)

MOST_POINTS = 10_000


@dataclass(frozen=True, eq=False)
class Entry:
    """One line of X0."""

    rows: Array
    """Points, with NaN for coordinates that are not given."""
    number: int | None = None
    """The point that the line is about. Without one, its rows are added."""
    alone: Array | None = None
    """The meaning of ``X0 0 5`` if there is no other line: a point without brackets, since indices leave gaps."""
    first: int = 0
    """The coordinate at which the row of a numbered line starts."""
    notes: tuple[str, ...] = ()
    """What was passed over in its file."""


def points() -> Kind[tuple[Entry, ...]]:
    form = "a number for each variable, or the name of a file of points"
    return Kind(form, lambda words, at: (_entry(words, at),), add, bracketed=True, amends=_sets_coordinates)


def assemble(entries: Sequence[Entry], dimension: int) -> Array:
    """The points that the lines make together, one per row."""
    if len(entries) == 1 and entries[0].alone is not None:
        return entries[0].alone
    rows: dict[int, Array] = {}
    unused = (number for number in count() if number not in rows)
    for entry in entries:
        if len(rows) + len(entry.rows) - (entry.number in rows) > min(MOST_POINTS, MOST_COORDINATES / dimension):
            raise InputError(f"the limit is {MOST_POINTS} starting points, with {MOST_COORDINATES} coordinates in all")
        for row in entry.rows:
            number = next(unused) if entry.number is None else entry.number
            stretch = rows.setdefault(number, np.full(dimension, np.nan))[entry.first :][: len(row)]
            stretch[:] = overlay(stretch, row)
    if missing := set(range(len(rows))) - set(rows):
        raise InputError(f"point {max(rows)} is given but point {min(missing)} is not; points are numbered from 0")
    return np.array([rows[number] for number in range(len(rows))]).reshape(-1, dimension)


def _entry(words: Words, context: Context) -> Entry:
    def point(words: Words) -> Array:
        return vector().parse(words, context)[np.newaxis]

    if len(words) == 1 and (names_file(words[0], context) or _is_word(words[0], context)):
        rows, notes = read_points(words, context)
        return Entry(rows, notes=notes)
    alone = point(["(", *words, ")"]) if _may_be_bare(words, context) else None
    if _starts_with_number(words, context):
        return _numbered(int(words[0]), point(words[1:]), alone)
    if has_index(words, context):
        return _numbered(0, point(words), alone)
    return Entry(point(words) if alone is None else alone)


def _numbered(number: int, rows: Array, alone: Array | None) -> Entry:
    """Only the stretch that is given is kept, since there may be a line for each coordinate."""
    given = np.flatnonzero(~np.isnan(rows[0]))
    first, last = (int(given[0]), int(given[-1])) if given.size else (0, 0)
    return Entry(rows[:, first : last + 1].copy(), number, alone, first)


def _may_be_bare(words: Words, context: Context) -> bool:
    """Whether the words look like indices and a value, and yet are as many as the coordinates of a point."""
    *indices, last = words
    return len(words) == context.dimension and all(map(str.isdecimal, indices)) and to_number(last) is not None


def _is_word(word: str, context: Context) -> bool:
    return word.isidentifier() and to_number(word) is None and word not in context.index_of


def _sets_coordinates(words: Words, context: Context) -> bool:
    return len(words) != context.dimension and (has_index(words, context) or _starts_with_number(words, context))


def _starts_with_number(words: Words, context: Context) -> bool:
    """``1 ( 4 5 6 )``, ``1 * 4`` and ``1 0-2 4`` are about point 1."""
    if len(words) < 2 or not (words[0].isdecimal() and len(words[0]) < 10):
        return False
    return is_bracketed(words[1:]) or words[1].startswith("*") or (len(words) == 3 and is_index(words[1], context))
