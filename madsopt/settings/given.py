"""Sorts lines by keyword, and gives each keyword the value that its lines make together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from madsopt.problem.errors import InputError
from madsopt.problem.text import quote
from madsopt.settings.declare import Context, Kind, Section, Undecided
from madsopt.settings.kinds import SWITCH, nearest
from madsopt.settings.lines import Line
from madsopt.settings.nomad import NO_EFFECT, REFUSED
from madsopt.settings.report import MOST_MISTAKES, Report
from madsopt.settings.shorthands import SHORTHANDS, Force
from madsopt.settings.table import keywords, names

MOST_ENTRIES = 25_000_000
"""The lines of one vector keyword times DIMENSION: one line for each variable at the largest dimension."""
_SURELY_MEANT = 0.8
"""A mistyped keyword this like a real one is read as that one, so that the typo causes no other complaint."""

S = TypeVar("S", bound=Section)


class _Ranked(NamedTuple):
    rank: tuple[int, Force]
    """The layer first. Lines of a higher rank replace those of a lower."""
    line: Line


class Given:
    """Lines come in layers: those of a file, then those of ``--set``."""

    def __init__(self, layers: Sequence[Sequence[Line]], report: Report) -> None:
        self._report = report
        self._lines: dict[str, list[_Ranked]] = defaultdict(list)
        self._unknown: list[_Ranked] = []
        self._guessed: set[str] = set()
        self._unsupported: dict[str, Line] = {}
        for layer, lines in enumerate(layers):
            for line in lines:
                self._take(_Ranked((layer, Force.EQUAL), line))
        for name, line in self._unsupported.items():
            if SWITCH.get(" ".join(line.words).upper(), True):
                report.mistake(line.place, name, f"cannot be honoured: {REFUSED[name]}")
        report.given.update({name: tuple(each.line for each in lines) for name, lines in self._lines.items()})

    def report_unknown(self, reject: bool) -> None:
        for count, (rank, line) in enumerate(self._unknown):
            meant = nearest(line.keyword, names()) if count < MOST_MISTAKES else ""
            hint = f"did you mean {meant}?" if meant else "'madsopt help' lists the keywords"
            if not reject:
                self._report.notice(line.place, line.keyword, f"unknown keyword, so the line has no effect; {hint}")
                continue
            self._report.mistake(line.place, line.keyword, f"unknown keyword; {hint}")
            sure = meant in keywords() and nearest(line.keyword, [meant], _SURELY_MEANT)
            if sure and (name := keywords()[meant].name) not in self._lines:
                self._guessed.add(name)
                self._lines[name].append(_Ranked(rank, Line(name, line.words, line.place)))

    def section(self, section: type[S], context: Context) -> S:
        given = (keyword.name for keyword in section.keywords() if keyword.name in self._lines)
        return section(**{name.lower(): self.value(name, context) for name in given})

    def has_unread(self, section: type[Section]) -> bool:
        return any(keyword.name in self._report.unread for keyword in section.keywords())

    def value(self, name: str, context: Context) -> Any:
        """The default, unless the keyword has lines and they can all be read."""
        keyword = keywords()[name]
        value: Any = None
        previous: _Ranked | None = None
        for each in self._in_force(name, context):
            try:
                later = _parse(keyword.kind, each.line, context)
                value = _merge(keyword.kind, value, later, previous, each, context) if previous else later
                previous = each
            except Undecided:
                self._report.unread.add(name)
            except InputError as error:
                self._fail(name, each.line, str(error))
        return value if previous and name not in self._report.unread else keyword.default

    def _in_force(self, name: str, context: Context) -> list[_Ranked]:
        """The lines left once each rank has replaced those below it, unless it only amends them."""
        lines, kind = sorted(self._lines.get(name, []), key=lambda each: each.rank), keywords()[name].kind
        if kind.bracketed and len(lines) * len(context.known_names or ()) > MOST_ENTRIES:
            self._fail(
                name, lines[-1].line, f"with this DIMENSION, the limit is {MOST_ENTRIES // context.dimension} lines"
            )
            return []
        try:
            replacing = [rank for rank, line in lines if not (line.words and kind.amends(line.words, context))]
        except Undecided:
            return lines
        if replacing:
            lines = [each for each in lines if each.rank >= replacing[-1]]
        lines = [each for each in lines if not (kind.one_word and each.line.words == ("",))]  # Which unsets a file.
        self._report.given.pop(name, None)
        if lines:
            self._report.given[name] = tuple(each.line for each in lines)
        return lines

    def _fail(self, name: str, line: Line, text: str) -> None:
        self._report.unread.add(name)
        if name not in self._guessed:
            self._report.mistake(line.place, line.keyword, text)

    def _take(self, ranked: _Ranked) -> None:
        (layer, _), line = ranked
        if line.keyword in keywords():
            self._lines[keywords()[line.keyword].name].append(ranked)
        elif line.keyword in SHORTHANDS:
            try:
                meaning = list(SHORTHANDS[line.keyword].expand(line.words))
            except InputError as error:
                self._fail(line.keyword, line, str(error))
                return
            for name, value, force in meaning:
                self._take(_Ranked((layer, force), Line(name, (value,), line.place)))
        elif line.keyword in NO_EFFECT:
            self._report.notice(line.place, line.keyword, f"has no effect: {NO_EFFECT[line.keyword]}")
        elif line.keyword in REFUSED:
            self._unsupported[line.keyword] = line  # The last line counts, so that --set can switch it off.
        else:
            self._unknown.append(ranked)


def _parse(kind: Kind[Any], line: Line, context: Context) -> Any:
    if not line.words:
        raise InputError(f"expected {kind.form}, found nothing")
    return kind.parse(line.words, context)


def _merge(kind: Kind[Any], earlier: Any, later: Any, previous: _Ranked, this: _Ranked, context: Context) -> Any:
    """Within a rank, a line may add to the earlier ones or refine them. One that cancels them is a mistake."""
    merged = kind.merge(earlier, later) if kind.merge else later
    cancels = _same(merged, later) and not _same(earlier, later)
    refines = kind.amends(this.line.words, context) and not kind.amends(previous.line.words, context)
    if cancels and not refines and this.rank == previous.rank and this.line.words != previous.line.words:
        other = quote(" ".join((previous.line.keyword, *previous.line.words)))
        where = f" on line {previous.line.place.number}" if previous.line.place.number else ""
        raise InputError(f"given twice, with different values; keep either this or {other}{where}")
    return merged


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray):
        return np.array_equal(one, other, equal_nan=True)
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    return bool(one == other)
