"""Collects what is wrong with the settings, so that the user learns all of it at once."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress

from madsopt.problem.errors import InputError
from madsopt.problem.text import quote
from madsopt.settings.declare import Findings, Mistake, Undecided
from madsopt.settings.lines import Line, Place

MOST_MISTAKES = 100
"""Beyond this, it is probably not a parameter file, and reading ends."""

_Remark = tuple[Place, str]


class Report:
    def __init__(self, source: str = "") -> None:
        self.given: dict[str, tuple[Line, ...]] = {}
        """The lines of each keyword, at which findings are placed."""
        self.unread: set[str] = set()
        """Keywords with a mistake in their own lines. What is found from their defaults would only mislead."""
        self._nowhere = Place(source)
        self._mistakes: dict[_Remark, None] = {}
        self._notices: dict[_Remark, None] = {}

    @property
    def notices(self) -> tuple[str, ...]:
        return self._in_order(self._notices)

    def mistake(self, place: Place, keyword: str, text: str) -> None:
        self._mistakes[place, _labelled(keyword, text)] = None
        if len(self._mistakes) >= MOST_MISTAKES:
            self.raise_mistakes()

    def notice(self, place: Place, keyword: str, text: str) -> None:
        self._notices[place, _labelled(keyword, text)] = None

    def add(self, findings: Findings) -> bool:
        """Place findings at the lines of their keywords. Returns whether any was a mistake."""
        wrong = False
        with suppress(Undecided):
            for finding in findings:
                lines = self.given.get(finding.keyword, ())
                if isinstance(finding, Mistake):
                    wrong, record, line = True, self.mistake, _at_fault(finding, lines)
                else:
                    record, line = self.notice, lines[-1] if lines else None
                if finding.keyword not in self.unread:
                    record(line.place if line else self._nowhere, (line or finding).keyword, finding.text)
        return wrong

    def raise_mistakes(self) -> None:
        lines = self._in_order(self._mistakes)
        if len(lines) > 1:
            title = f"{len(lines)} mistakes" + ", and reading ended there" * (len(lines) >= MOST_MISTAKES)
            raise InputError("\n  ".join((f"{title}:", *lines)))
        if lines:
            raise InputError(lines[0])

    @staticmethod
    def _in_order(remarks: Mapping[_Remark, None]) -> tuple[str, ...]:
        ordered = sorted(remarks, key=lambda remark: (not remark[0].number, remark[0].number))
        return tuple(f"{place}: {text}" if place.source else text for place, text in ordered)


def _labelled(keyword: str, text: str) -> str:
    """An unknown keyword is the user's text, of any length."""
    return f"{keyword if keyword.isidentifier() and len(keyword) < 60 else quote(keyword)}: {text}" if keyword else text


def _at_fault(mistake: Mistake, lines: tuple[Line, ...]) -> Line | None:
    if mistake.about:
        word = re.compile(rf"(?<![\w.]){re.escape(mistake.about)}(?![\w.])")
        lines = tuple(line for line in lines if word.search(" ".join(line.words))) or lines
    return lines[min(mistake.nth, len(lines) - 1)] if lines else None
