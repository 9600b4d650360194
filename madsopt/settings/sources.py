"""The lines of each source of settings: the text of a file, ``--set``, or a mapping from Python."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from madsopt.problem.errors import InputError
from madsopt.problem.text import quote
from madsopt.settings.declare import Kind
from madsopt.settings.kinds import words as any_words
from madsopt.settings.lines import Line, Place, keyword_of, printable, split_words
from madsopt.settings.report import Report
from madsopt.settings.table import keywords

MOST_LINES = 20_000
"""Comments and blank lines do not count."""


def lines_of_text(whole: str, source: str, report: Report, numbered: bool = True) -> list[Line]:
    lines: list[Line] = []
    for number, text in enumerate(whole.split("\n"), 1):
        if not text or text.lstrip()[:1] in ("", "#"):
            continue
        place = Place(source, number if numbered else 0)
        if len(lines) == MOST_LINES:
            raise InputError(f"{place}: there are more than the limit of {MOST_LINES} lines of settings")
        keyword, rest = keyword_of(text)
        try:
            if not keyword[:1].isalpha():
                raise _no_keyword(text.strip())
            lines.append(Line(keyword, split_words(rest), place))
        except InputError as error:
            _unreadable(keyword if keyword in keywords() else "", place, error, report)
    return lines


def lines_of_mapping(options: Mapping[str, Any], report: Report) -> list[Line]:
    """A value of None leaves its keyword unset."""
    if not isinstance(options, Mapping):
        raise InputError(f"expected a mapping from keywords to values, found {type(options).__name__}")
    place, lines = Place(""), []
    for key, value in options.items():
        keyword = str(key).strip().upper()
        kind = keywords()[keyword].kind if keyword in keywords() else any_words()
        try:
            lines += [Line(keyword, tuple(words), place) for words in _spelt(value, kind)]
        except InputError as error:
            _unreadable(keyword, place, error, report)
    return lines


def _no_keyword(text: str) -> InputError:
    advice = "a comment starts with #" if text[0] in "%!;/" else "a keyword and all its values go on one line"
    return InputError(f"expected a keyword, found {quote(text)}; {advice}")


def _unreadable(keyword: str, place: Place, error: InputError, report: Report) -> None:
    report.mistake(place, keyword, str(error))
    if keyword in keywords():
        report.unread.add(keywords()[keyword].name)


def _spelt(value: Any, kind: Kind[Any]) -> Iterator[Iterable[str]]:
    """The words of the lines that a value stands for. A list of lists, or of phrases, is several lines."""
    if isinstance(value, str) and not kind.one_word:
        yield split_words(value)
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from ((_word(key), *words) for words in _spelt(item, any_words()))
    elif (items := _items(value)) is None:
        yield from [[_word(value)]] if value is not None else []
    elif any(_is_line(item, kind) for item in items):
        for item in items:
            yield from _spelt(item if _is_line(item, kind) or not kind.bracketed else [item], kind)
    elif items:
        words = [_word(item) for item in items]
        yield ["(", *words, ")"] if kind.bracketed else words


def _is_line(item: Any, kind: Kind[Any]) -> bool:
    if isinstance(item, str):
        return kind.merge is not None and (not kind.bracketed or len(item.split()) > 1)
    return kind.merge is not None and _items(item) is not None


def _items(value: Any) -> list[Any] | None:
    if isinstance(value, list | tuple | range):
        return list(value)
    return np.asarray(value).tolist() if hasattr(value, "__array__") and np.ndim(value) else None


def _word(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic) and not value.ndim:
        value = value.item()
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return str(value) if abs(int(value)) < 10**400 else "1e400"
    if isinstance(value, Real):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, str | os.PathLike):
        return printable(os.fsdecode(value))
    raise InputError(f"expected text, a number, a path or a list of them, found {type(value).__name__}")
