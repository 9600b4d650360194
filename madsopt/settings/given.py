"""Sorts lines by keyword, and gives each keyword the value that its lines make together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any, TypeVar

import numpy as np

from madsopt.problem.errors import InputError
from madsopt.problem.text import quote
from madsopt.settings import nomad
from madsopt.settings.declare import Context, Kind, Section, Undecided
from madsopt.settings.lines import Line
from madsopt.settings.report import MOST_MISTAKES, Report
from madsopt.settings.table import keywords

S = TypeVar("S", bound=Section)
_SURELY_MEANT = 0.8
"""A mistyped keyword this like a real one is read as that one, so that the typo causes no other complaint."""


class Given:
    """Lines come in layers: those of a file, then those of ``--set``. A later layer overrides an earlier one."""

    def __init__(self, layers: Sequence[Sequence[Line]], report: Report) -> None:
        self._report = report
        self._lines: dict[str, list[tuple[int, Line]]] = defaultdict(list)
        self._unknown: list[tuple[int, Line]] = []
        self._guessed: set[str] = set()
        for layer, lines in enumerate(layers):
            for line in lines:
                self._take(layer, line)
        self._given = {name: tuple(line for _, line in lines) for name, lines in self._lines.items()}
        report.given = self._given

    def report_unknown(self, reject: bool) -> None:
        known = [*keywords(), *nomad.names()]
        for count, (layer, line) in enumerate(self._unknown):
            nearest = get_close_matches(line.keyword[:80], known, n=1) if count < MOST_MISTAKES else []
            hint = f"did you mean {nearest[0]}?" if nearest else "'madsopt help' lists them"
            text = f"there is no such keyword{'' if reject else ', so the line has no effect'}; {hint}"
            (self._report.mistake if reject else self._report.notice)(line.place, quote(line.keyword)[1:-1], text)
            if reject and get_close_matches(line.keyword[:80], nearest, cutoff=_SURELY_MEANT):
                self._guess(nearest[0], layer, line)

    def section(self, section: type[S], context: Context) -> S:
        names = (keyword.name for keyword in section.keywords() if keyword.name in self._lines)
        return section(**{name.lower(): self.value(name, context) for name in names})

    def has_unread(self, section: type[Section]) -> bool:
        return any(keyword.name in self._report.unread for keyword in section.keywords())

    def value(self, name: str, context: Context) -> Any:
        """The default, unless the keyword has lines and they can all be read."""
        keyword = keywords()[name]
        value: Any = None
        previous: tuple[int, Line] | None = None
        for layer, line in self._in_force(name, context):
            try:
                later = _parse(keyword.kind, line, context)
                value = _merge(keyword.kind, value, later, previous, layer) if previous else later
                previous = layer, line
            except Undecided:
                self._report.unread.add(name)
            except InputError as error:
                self._report.unread.add(name)
                if name not in self._guessed:
                    self._report.mistake(line.place, line.keyword, str(error))
        return value if previous and name not in self._report.unread else keyword.default

    def _in_force(self, name: str, context: Context) -> list[tuple[int, Line]]:
        """The lines left once each layer has replaced those before it, unless it only amends them."""
        lines, amends = self._lines.get(name, []), keywords()[name].kind.amends
        try:
            last = max((layer for layer, line in lines if not (line.words and amends(line.words, context))), default=0)
        except Undecided:
            return lines
        lines = [(layer, line) for layer, line in lines if layer >= last]
        if lines:
            self._given[name] = tuple(line for _, line in lines)
        return lines

    def _take(self, layer: int, line: Line) -> None:
        if line.keyword in keywords():
            self._lines[keywords()[line.keyword].name].append((layer, line))
        elif line.keyword not in nomad.names():
            self._unknown.append((layer, line))
        else:
            for name, words in nomad.translate(line, self._report):
                self._lines[name].append((layer, Line(line.keyword, words, line.place)))

    def _guess(self, name: str, layer: int, line: Line) -> None:
        if name in keywords() and (name := keywords()[name].name) not in self._lines:
            self._guessed.add(name)
            self._lines[name].append((layer, Line(name, line.words, line.place)))


def _parse(kind: Kind[Any], line: Line, context: Context) -> Any:
    if not line.words:
        raise InputError(f"expected {kind.form}, found nothing")
    return kind.parse(line.words, context)


def _merge(kind: Kind[Any], earlier: Any, later: Any, previous: tuple[int, Line], layer: int) -> Any:
    """Within a layer, a line may add to the earlier ones or refine them. One that cancels them is a mistake."""
    merged = kind.merge(earlier, later) if kind.merge else later
    earlier_layer, line = previous
    if layer == earlier_layer and _same(merged, later) and not _same(earlier, later):
        where = f" on line {line.place.number}" if line.place.number else ""
        raise InputError(f"it is given twice, with different values; keep this or {quote(' '.join(line.words))}{where}")
    return merged


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray):
        return np.array_equal(one, other, equal_nan=True)
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    return bool(one == other)
